"""How often the intervals of Poisson fits cover the truth, from sparse counts to plenty."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxho
from benchmarks.tools import command_line, print_table

BINS = 2000
COUNTS_A_BIN = 0.01, 0.1, 1, 10, 100
LEVELS = 0.6827, 0.95
PRECISIONS = "float64", "float32"


class Family(NamedTuple):
    model: Callable[[Any, Any], Any]
    x: np.ndarray
    truth: Callable[[float], list[float]]  # for a mean count
    start: list[float]  # as multiples of the truth


def histogram(p: Any, edges: Any) -> Any:
    """Its tails round to zero in float32."""
    return p[0] * jnp.diff(norm.cdf(edges, p[1], p[2]))


def line(p: Any, x: Any) -> Any:
    """It truly ends at a fiftieth of its height, so many fits touch zero."""
    return p[0] + p[1] * x


FAMILIES = {
    "histogram": Family(
        histogram, np.linspace(3, 7, BINS + 1), lambda mean: [BINS * mean, 5, 0.3], [0.5, 1.04, 1.7]
    ),
    "line": Family(
        line, np.linspace(0, 1, BINS), lambda mean: [mean / 0.51, -0.98 * mean / 0.51], [0.5, 0.1]
    ),
}


def coverage(family: Family, mean: float, dtype: Any, sets: int, profiled: int) -> list[str]:
    """The failures, and for each method and level the range of coverage over the parameters."""
    truth = np.array(family.truth(mean))
    ys = np.random.default_rng(0).poisson(family.model(truth, family.x), (sets, BINS))
    x, ys, start = (np.asarray(array, dtype) for array in (family.x, ys, truth * family.start))
    starts = np.tile(start, (sets, 1))
    fits = jaxho.fit_many(family.model, x, ys, starts, noise="poisson", progress=False)
    cells = [str(np.sum(~np.asarray(fits.success)))]
    for method, some in (("linear", fits), ("profile", fits[:profiled])):
        for level in LEVELS if len(some.dof) else ():
            lower, upper = map(np.asarray, some.interval(level, method))
            shares = 100 * np.mean((lower <= truth) & (truth <= upper), axis=0)
            cells.append(f"{shares.min():.0f} to {shares.max():.0f}%")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500, help="simulated data sets in each row")
    parser.add_argument("--profiled", type=int, default=0, help="how many of them get a profile")
    parser.add_argument("--precision", choices=PRECISIONS, help="only this one")
    options = command_line(parser, FAMILIES)
    methods = ["Linear", "Profile"][: 1 + bool(options.profiled)]
    columns = [f"{method}, {level:.0%}" for method in methods for level in LEVELS]
    rows = (
        [name, dtype, mean, *coverage(FAMILIES[name], mean, dtype, options.sets, options.profiled)]
        for name in options.parts
        for dtype in ([options.precision] if options.precision else PRECISIONS)
        for mean in COUNTS_A_BIN
    )
    print_table(["Model", "Precision", "Counts a bin", "Failed", *columns], rows)


if __name__ == "__main__":
    main()
