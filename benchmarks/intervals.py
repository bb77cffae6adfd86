"""Confidence intervals: a published case, their coverage, and their speed against lmfit."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxho
from benchmarks import tools

# Marske's biochemical oxygen demand, in Bates and Watts (1988).
DAYS = np.array([1.0, 2, 3, 4, 5, 7])
DEMAND = np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
SIMULATIONS = 2000


class Case(NamedTuple):
    name: str
    formula: Callable[[Any, Any, Any], Any]  # of the parameters, x, and NumPy or JAX
    truth: dict[str, float]
    x: np.ndarray
    noise: float

    def model(self, p: Any, x: Any) -> Any:
        return self.formula(p, x, jnp)

    def simulate(self, count: int) -> np.ndarray:
        mean = self.formula(self.truth, self.x, np)
        return np.random.default_rng(0).normal(mean, self.noise, (count, len(mean)))


SATURATION = Case(
    "Oxygen demand, 6 points",
    lambda p, t, xp: p["a"] * (1 - xp.exp(-p["k"] * t)),
    {"a": 19.14, "k": 0.531},
    DAYS,
    2.55,
)
ARRHENIUS = Case(
    "Arrhenius law, 12 points",
    lambda p, t, xp: p["A"] * xp.exp(-p["E"] / t),
    {"A": 1e7, "E": 5000.0},
    np.linspace(300, 340, 12),
    0.25,
)
DECAYS = Case(
    "Two decays, 60 points",
    lambda p, t, xp: p["a"] * xp.exp(-p["k"] * t) + p["b"] * xp.exp(-p["q"] * t),
    {"a": 5.0, "k": 1.2, "b": 2.0, "q": 0.3},
    np.linspace(0, 8, 60),
    0.05,
)


def oxygen() -> None:
    """The rate k of a·(1 − exp(−kt)) on Marske's data."""
    fit = jaxho.fit(SATURATION.model, DAYS, DEMAND, SATURATION.truth)
    tools.print_table(
        ["Level", "Linear", "Profile"],
        (
            [f"{100 * level:g}%"]
            + [
                "{:.5f} to {:.5f}".format(*(end["k"] for end in fit.interval(level, method)))
                for method in ("linear", "profile")
            ]
            for level in (0.9, 0.999)
        ),
    )


def coverage() -> None:
    """The share of simulated 95% intervals that hold the truth. A failed fit counts as a miss."""
    rows = []
    for case in (SATURATION, ARRHENIUS):
        fit = functools.partial(jaxho.fit, case.model, case.x, p0=case.truth)
        fits = jax.lax.map(fit, case.simulate(SIMULATIONS))
        with warnings.catch_warnings(action="ignore"):
            intervals = [fits.interval(method=method) for method in ("linear", "profile")]
        for name, truth in case.truth.items():
            row, shares = [case.name, name], []
            for lower, upper in intervals:
                low, high = np.asarray(lower[name]), np.asarray(upper[name])
                shares.append(np.mean((low <= truth) & (truth <= high)))
                misses = f"{np.mean(high < truth):.1%} low, {np.mean(low > truth):.1%} high"
                row.append(f"{shares[-1]:.1%} ({misses})")
            rows.append([*row, "yes" if 0.93 <= shares[1] <= 0.97 else "no"])
    tools.print_table(["Model", "Parameter", "Linear", "Profile", "93 to 97%"], rows)


def speed() -> None:
    """All 90% profile intervals of one fit, against lmfit's `conf_interval` at that one level."""
    times = "lmfit, ms", "On the host, ms", "Compiling, s", "Compiled, ms"
    tools.print_table(
        ["Model", "Ends differ by", *times, "lmfit / compiled", "Target", "Met"],
        [_race(SATURATION, DEMAND), _race(DECAYS, DECAYS.simulate(1)[0])],
    )


def _race(case: Case, y: np.ndarray) -> list[Any]:
    import lmfit

    def residual(parameters: Any) -> np.ndarray:
        return case.formula(parameters.valuesdict(), case.x, np) - y

    minimizer = lmfit.Minimizer(residual, lmfit.create_params(**case.truth))
    result, fit = minimizer.minimize(), jaxho.fit(case.model, case.x, y, case.truth)
    runs = {
        "lmfit": lambda: lmfit.conf_interval(minimizer, result, sigmas=[0.9]),
        "host": lambda: fit.interval(0.9, jit=False),
        "compiled": lambda: fit.interval(0.9, jit=True),
    }
    theirs, (ours, compiling) = runs["lmfit"](), tools.timed(runs["compiled"])
    difference = max(
        abs(end[name] / theirs[name][side][1] - 1)
        for name in case.truth
        for side, end in zip((0, -1), ours, strict=True)
    )
    lmfit_ms, host_ms, compiled_ms = (1e3 * time for time in tools.race(runs, 5).values())
    row = [case.name, f"{difference:.0e}", f"{lmfit_ms:.0f}", f"{host_ms:.0f}", compiling]
    return [*row, compiled_ms, *tools.against(lmfit_ms / compiled_ms, 10, at_most=False)]


if __name__ == "__main__":
    tools.main(__doc__, {"oxygen": oxygen, "coverage": coverage, "speed": speed})
