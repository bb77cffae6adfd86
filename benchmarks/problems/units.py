"""Random curves in shifted and scaled units, and every way to fit them."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxho

# Each family is height · shape((x − centre) / width) + offset.
SHAPES: dict[str, Callable[[Any, Any], Any]] = {
    "Gaussian": lambda u, xp: xp.exp(-(u**2) / 2),
    "Lorentzian": lambda u, xp: 1 / (1 + u**2),
    "step": lambda u, xp: xp.tanh(u),
    "transit": lambda u, xp: xp.tanh(2 * u - 3) - xp.tanh(2 * u + 3),
    "wave packet": lambda u, xp: xp.cos(u) * xp.exp(-(u**2) / 8),
}
POINTS, NOISE = 48, 0.03
MAX_SHIFT = {np.dtype(np.float64): 1e10, np.dtype(np.float32): 1e4}  # in widths
MAX_SCALE = 1e6
TOLERANCE = 0.25  # of a variance, in χ²


class Curves(NamedTuple):
    """Curves of one family, each in units of its own. Arrays lead with the curves."""

    family: str
    free: np.ndarray  # which of height, centre, width and offset
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    origin: np.ndarray  # the parameters are origin + unit · (those in plain units)
    unit: np.ndarray

    def plain(self, index: int, params: Any) -> np.ndarray:
        return (np.asarray(params, float) - self.origin[index]) / self.unit[index]

    def residual(self, index: int, plain: np.ndarray) -> np.ndarray:
        """In units of the noise, in float64, for the data as they were rounded."""
        u = (self.x[index].astype(float) - self.origin[index, 1]) / self.unit[index, 1]
        return (_curve(self.family, plain, u, np) - self.y[index] / self.unit[index, 0]) / NOISE

    def excess(self, index: int, params: Any) -> float:
        """How far χ² at `params` is above what SciPy reaches in plain units."""
        start = self.plain(index, self.start[index])

        def residual(free: np.ndarray) -> np.ndarray:
            return self.residual(index, np.where(self.free, free[np.cumsum(self.free) - 1], start))

        best = optimize.least_squares(residual, start[self.free], ftol=1e-12)
        return float(np.sum(self.residual(index, self.plain(index, params)) ** 2) - 2 * best.cost)


def _curve(family: str, p: Any, x: Any, xp: Any = jnp) -> Any:
    return p[0] * SHAPES[family]((x - p[1]) / p[2], xp) + p[3]


MODELS = {family: functools.partial(_curve, family) for family in SHAPES}


def draw(seed: int, family: str, subset: int, dtype: Any, count: int) -> Curves:
    """`count` curves, of whose parameters the bits of `subset` say which are free."""
    rng, free = np.random.default_rng(seed), (subset >> np.arange(4)) % 2 == 1
    truth = rng.uniform((0.5, -1, 0.8, -1), (2, 1, 1.2, 1), (count, 4))
    start = truth + free * rng.uniform(-1, 1, (count, 4)) * (0.3, 0.7, 0.25, 0.3)
    u = np.linspace(-6, 6, POINTS)
    y = rng.normal(_curve(family, truth.T[..., None], u, np), NOISE)
    x_unit, y_unit = MAX_SCALE ** rng.uniform(-1, 1, (2, count, 1))
    widths = MAX_SHIFT[np.dtype(dtype)] ** rng.uniform(0, 1, (count, 1)) ** 0.5
    shift = rng.choice([-1, 1], (count, 1)) * widths * x_unit
    origin, unit = shift * (0, 1, 0, 0), np.hstack([y_unit, x_unit, x_unit, y_unit])
    x, y, start = map(dtype, (shift + x_unit * u, y_unit * y, origin + unit * start))
    return Curves(family, free, x, y, start, origin, unit)


def _residual(p: Any, model: Any, x: Any, y: Any) -> Any:
    return model(p, x) - y


def _solve(curves: Curves, i: int, **options: Any) -> tuple[Any, Any]:
    args = MODELS[curves.family], curves.x[i], curves.y[i]
    solution = jaxho.solve(_residual, curves.start[i], args, fixed=~curves.free, **options)
    return solution.x, solution.success


def _fit(curves: Curves, i: int, **options: Any) -> tuple[Any, Any]:
    data = curves.x[i], curves.y[i], curves.start[i]
    fit = jaxho.fit(MODELS[curves.family], *data, fixed=~curves.free, **options)
    return fit.params, fit.success


def _starts(curves: Curves, i: int) -> tuple[Any, Any]:
    box = curves.origin[i] + curves.unit[i] * np.array([[0, -3, 0.3, -2], [3, 3, 3, 2]])
    return _fit(curves, i, starts=4, bounds=tuple(box.astype(curves.x.dtype)))


def _shared(curves: Curves, i: int) -> tuple[Any, Any]:
    """The curve twice over, with its first free parameter shared: the minimum is the same."""
    ys, shared = np.stack([curves.y[i]] * 2), np.arange(4) == np.argmax(curves.free)
    fits = jaxho.fit_many(
        MODELS[curves.family], curves.x[i], ys, curves.start[i], fixed=~curves.free, shared=shared
    )
    return fits.params[0], fits.success[0]


def _many(curves: Curves) -> Any:
    data = curves.x, curves.y, curves.start
    fits = jaxho.fit_many(MODELS[curves.family], *data, fixed=~curves.free, per_fit="x")
    return zip(fits.params, fits.success, strict=True)


def _each(run: Callable[..., Any], **options: Any) -> Callable[[Curves], Any]:
    return lambda curves: [run(curves, i, **options) for i in range(len(curves.x))]


PATHS: dict[str, Callable[[Curves], Any]] = {
    "solve": _each(_solve),
    "fit": _each(_fit),
    "fit_many": _many,
    "shared": _each(_shared),
    "Sparse": _each(_solve, jacobian=jaxho.Sparse(np.ones((POINTS, 4), bool))),
    "starts": _each(_starts),
    "2-point": _each(_fit, jacobian="2-point"),
}


def verdicts(path: str, curves: Curves) -> list[str]:
    """For each curve: "right", "failed", or "wrong" for a success that misses the minimum."""
    with warnings.catch_warnings(action="ignore"):
        return [
            "failed" if not success else "right" if curves.excess(i, x) <= TOLERANCE else "wrong"
            for i, (x, success) in enumerate(PATHS[path](curves))
        ]
