"""Jacobians that are never dense: their answers in any units, and their speed at scale."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxho
import jaxho.scipy
from benchmarks import tools
from benchmarks.problems import single

SEEDS = 40
# The noise of the mean of a peak's points, so that its errors do not depend on their number.
NOISE = 0.008
# A fit is right if its χ² is within this many variances of the one in plain units.
MARGIN = 0.25
# The most widths by which x is shifted, as powers of ten.
SHIFTS: dict[type, int] = {np.float64: 10, np.float32: 4}


def peaks(p: Any, x: Any, xp: Any = jnp) -> Any:
    """A Gaussian on a level for each equal run of x."""
    height, centre, width, level = p.reshape(-1, 4).T[..., None]
    return (
        height * xp.exp(-(((x.reshape(len(centre), -1) - centre) / width) ** 2) / 2) + level
    ).ravel()


def _misfit(p: Any, x: Any, y: Any, xp: Any = jnp) -> Any:
    return peaks(p, x, xp) - y


class Peaks(NamedTuple):
    """Data and a start in odd units, and the map `zero + unit * p` from the plain ones."""

    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    zero: np.ndarray
    unit: np.ndarray

    @classmethod
    def draw(cls, seed: int, count: int, points: int, dtype: type) -> "Peaks":
        rng, u = np.random.default_rng(seed), np.tile(np.linspace(-5, 5, points), count)
        width, height = 10 ** rng.uniform(-6, 6, 2)
        shift = width * 10 ** rng.uniform(0, SHIFTS[dtype])
        zero, unit = np.tile([[0, shift, 0, 0], [height, width, width, height]], count)
        truth = rng.uniform([1, -1, 0.7, 0.2], [3, 1, 1.3, 1], (count, 4))
        start = truth * rng.uniform(0.7, 1.4, truth.shape)
        start[:, 1] = truth[:, 1] + rng.uniform(-0.7, 0.7, count)
        y = height * rng.normal(peaks(truth, u, np), NOISE * points**0.5)
        rounded = (a.astype(dtype) for a in (shift + width * u, y, zero + unit * start.ravel()))
        return cls(*rounded, zero, unit)  # type: ignore[call-arg]

    def pattern(self) -> Any:
        count = self.start.size // 4
        return sparse.block_diag([np.ones((self.x.size // count, 4))] * count)

    def excess(self, found: Any) -> float:
        """χ² at `found`, less that of SciPy's fit of each peak in plain units."""
        u, y = (self.x - self.zero[1]) / self.unit[1], self.y / self.unit[0]
        start, found = ((np.asarray(p) - self.zero) / self.unit for p in (self.start, found))
        count = start.size // 4
        each = zip(*(values.reshape(count, -1) for values in (start, u, y)), strict=True)
        best = np.concatenate([optimize.leastsq(_misfit, p, (*data, np))[0] for p, *data in each])
        ours, least = (np.sum(_misfit(p, u, y, np) ** 2) for p in (found, best))
        return float(ours - least) / (NOISE**2 * u.size / count)


def _by_sparse(case: Peaks) -> tuple[Any, bool]:
    sol = jaxho.solve(_misfit, case.start, case[:2], jacobian=jaxho.Sparse(case.pattern()))
    return sol.x, bool(sol.success)


def _by_products(case: Peaks) -> tuple[Any, bool]:
    sol = jaxho.solve(_misfit, case.start, case[:2], jacobian="matrix-free", jit=False)
    return sol.x, bool(sol.success)


def _one_peak(p: Any, x: Any) -> Any:
    return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]


def _by_blocks(case: Peaks) -> tuple[Any, bool]:
    fit = jaxho.fit(_one_peak, *case[:3], pointwise=True, jit=False)
    return fit.params, bool(fit.success)


def _by_drop_in(case: Peaks) -> tuple[Any, bool]:
    pattern = case.pattern() if case.start.size > 4 else None
    result = jaxho.scipy.least_squares(
        lambda p: _misfit(p.astype(case.x.dtype), case.x, case.y, np),
        case.start,
        jac_sparsity=pattern,
    )
    return result.x, result.success


# Each way to solve, its number of peaks, and their points. Few would make a single block.
PATHS: dict[str, tuple[Callable[[Peaks], tuple[Any, bool]], int, int]] = {
    "`Sparse`, 4 unknowns": (_by_sparse, 1, 40),
    "`Sparse`, 120 unknowns": (_by_sparse, 30, 40),
    "matrix-free, 4 unknowns": (_by_products, 1, 40),
    "matrix-free, 120 unknowns": (_by_products, 30, 40),
    "`pointwise=True`": (_by_blocks, 1, 8000),
    "`least_squares`": (_by_drop_in, 1, 40),
    "`least_squares` with `jac_sparsity`": (_by_drop_in, 30, 40),
}


def endings(path: str, dtype: type, seeds: range) -> dict[str, list[int]]:
    """The seeds that end in each way."""
    run, count, points = PATHS[path]
    found: dict[str, list[int]] = {"right": [], "failure": [], "wrong": []}
    for seed in seeds:
        case = Peaks.draw(seed, count, points, dtype)
        with warnings.catch_warnings(action="ignore"):
            x, success = run(case)
        ending = "failure" if not success else "right" if case.excess(x) <= MARGIN else "wrong"
        found[ending].append(seed)
    return found


def units() -> None:
    """Peaks with x shifted by up to 1e10 widths (1e4 in float32), and x and y scaled by 1e±6."""
    rows = (
        [path, dtype.__name__, *map(len, endings(path, dtype, range(SEEDS)).values())]
        for path in PATHS
        for dtype in SHIFTS
    )
    tools.print_table(["Path", "Precision", "Right", "Failures", "Wrong successes"], rows)


def bratu(u: Any) -> Any:
    """u″ + exp(u) = 0 on a grid, with u = 0 at both ends."""
    return jnp.diff(jnp.pad(u, 1), 2) * (u.size + 1) ** 2 + jnp.exp(u)


def band() -> None:
    """Bratu's equation by `Sparse`, first calls. The exact maximum is 0.1405392144."""

    def rows() -> Iterator[list[Any]]:
        for size in (25_000, 100_000, 400_000):
            pattern = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(size, size))
            began = time.process_time()
            sol = jaxho.solve(bratu, np.zeros(size), jacobian=jaxho.Sparse(pattern), progress=False)
            ending = jaxho.Status(int(sol.status)).name, f"{sol.x.max():.10f}", int(sol.steps)
            yield [f"{size:,}", *ending, time.process_time() - began]

    tools.print_table(["Unknowns", "Status", "Maximum", "Steps", "CPU seconds"], rows())


def tall() -> None:
    """1e6 points and 6 parameters, warm and with errors, beside SciPy's `curve_fit`."""
    model, x, y, start = single.long_data(10**6)
    runs = {
        "`pointwise=True`": lambda: jaxho.fit(model, x, y, start, pointwise=True).params,
        "SciPy": lambda: optimize.curve_fit(lambda x, *p: model(p, x, np), x, y, start)[0],
    }
    ours, theirs = (run() for run in runs.values())
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    clock, rows = tools.race(runs, 5), []
    for name, run in runs.items():
        began = time.process_time()
        run()
        rows.append([name, clock[name], time.process_time() - began, clock["SciPy"] / clock[name]])
    tools.print_table(["Solver", "Seconds", "CPU seconds", "Speed by the clock"], rows)


if __name__ == "__main__":
    tools.main(__doc__, {part.__name__: part for part in (units, band, tall)})
