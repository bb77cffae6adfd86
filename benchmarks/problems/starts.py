"""Seeded families of exact data with starts that are symmetric, or where the model is flat."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

RIGHT = 1e-6  # the data are exact, so the residual is below this share of them at the truth
CURVED = 1e-10  # a smaller share of the largest curvature may be rounding
STATIONARY = 1e-6  # the share of the cost that Newton's step may still promise at a minimum

POINTS = 5
_PAIRS = np.array(np.triu_indices(POINTS, 1))


def decays(p: Any, x: Any, xp: Any = jnp) -> Any:
    return sum(p[i] * xp.exp(-p[i + 1] * x) for i in range(0, len(p), 2))


def peaks(p: Any, x: Any, xp: Any = jnp) -> Any:
    return sum(p[i] * xp.exp(-0.5 * ((x - p[i + 1]) / p[i + 2]) ** 2) for i in range(0, len(p), 3))


def squared_distances(p: Any, x: Any, xp: Any = jnp) -> Any:
    """Between all pairs of points in a plane. `x` only numbers the pairs."""
    first, second = p.reshape(POINTS, 2)[_PAIRS]
    return xp.sum((first - second) ** 2, axis=1)


def distances(p: Any, x: Any, xp: Any = jnp) -> Any:
    return xp.sqrt(squared_distances(p, x, xp))


def decay_on_offset(p: Any, x: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * x) + p[2]


def sigmoid(p: Any, x: Any, xp: Any = jnp) -> Any:
    return p[0] / (1 + xp.exp(-p[1] * (x - p[2])))


@functools.cache
def _derivatives(model: Callable[..., Any]) -> Callable[..., Any]:
    def cost(p: Any, x: Any, y: Any) -> Any:
        return jnp.sum((model(p, x) - y) ** 2) / 2

    return jax.jit(lambda *at: (jax.grad(cost)(*at), jax.hessian(cost)(*at)))


class Family(NamedTuple):
    model: Callable[..., Any]  # model(p, x, xp=jax.numpy)
    x: np.ndarray
    start: tuple[float, ...]
    lower: tuple[float, ...]  # the truths are uniform between these
    upper: tuple[float, ...]
    redundant: int = 0  # directions along which the model never changes

    def data(self, count: int) -> list[np.ndarray]:
        truths = np.random.default_rng(0).uniform(self.lower, self.upper, (count, len(self.start)))
        return [self.model(truth, self.x, np) for truth in truths]

    def judge(self, p: Any, y: np.ndarray) -> str:
        """Whether `p` is "right", another strict "local" minimum, or "wrong"."""
        p = np.asarray(p)
        with np.errstate(all="ignore"):
            misfit = np.linalg.norm(self.model(p, self.x, np) - y)
        if misfit <= RIGHT * np.linalg.norm(y):
            return "right"
        gradient, hessian = map(np.asarray, _derivatives(self.model)(p, self.x, y))
        sizes = np.maximum(np.abs(p), 1)
        hessian = hessian * np.outer(sizes, sizes)
        if not np.isfinite(hessian).all():
            return "wrong"
        curvatures, axes = np.linalg.eigh(hessian)
        curved = curvatures > CURVED * curvatures[-1]
        if curved.sum() < len(p) - self.redundant or curvatures[0] < -STATIONARY * curvatures[-1]:
            return "wrong"
        promised = np.sum(((gradient * sizes) @ axes[:, curved]) ** 2 / curvatures[curved])
        return "local" if promised <= STATIONARY * misfit**2 else "wrong"


_TIMES, _CHANNELS = np.linspace(0, 8, 60), np.linspace(0, 10, 101)
_LENGTHS = np.arange(_PAIRS.shape[1], dtype=float)
_PLANE = _LENGTHS, (1,) * 2 * POINTS, (-3,) * 2 * POINTS, (3,) * 2 * POINTS
SYMMETRIC = {
    "two decays": Family(decays, _TIMES, (1,) * 4, (1, 1.5, 1, 0.1), (6, 4, 6, 0.6)),
    "three decays": Family(decays, _TIMES, (1,) * 6, (1, 4, 1, 1, 1, 0.1), (6, 7, 6, 2, 6, 0.4)),
    "two peaks": Family(
        peaks, _CHANNELS, (1, 5, 1) * 2, (1, 3, 0.4, 1, 5.5, 0.4), (3, 4.5, 1, 3, 7, 1)
    ),
    "three peaks": Family(
        peaks,
        _CHANNELS,
        (1, 5, 1) * 3,
        (1, 2.5, 0.4, 1, 4.5, 0.4, 1, 6.5, 0.4),
        (3, 3.5, 0.8, 3, 5.5, 0.8, 3, 7.5, 0.8),
    ),
    "points, by squared distances": Family(squared_distances, *_PLANE, redundant=3),
    "points, by distances": Family(distances, *_PLANE, redundant=3),
}
FLAT = {
    "a far decay": Family(
        decay_on_offset, np.arange(100.0, 131), (1, 1, 1), (5e5, 0.08, 2), (5e6, 0.12, 8)
    ),
    "a steep sigmoid": Family(
        sigmoid, np.linspace(40, 100, 61), (1, 1, 1), (2, 0.5, 55), (9, 2, 85)
    ),
}
FAMILIES = SYMMETRIC | FLAT


def _curve(model: Callable[..., Any], *truth: float) -> Family:
    return Family(model, np.linspace(0.2, 10, 40), truth, truth, truth)


# Everyday curves, each with its truth as `start`.
CURVES = {
    "decay": _curve(decays, 3, 0.7),
    "decay on an offset": _curve(decay_on_offset, 3, 0.7, 1),
    "two decays on an offset": _curve(
        lambda p, x, xp=jnp: decays(p[:4], x, xp) + p[4], 4, 2, 2, 0.3, 1
    ),
    "lifetime": _curve(lambda p, x, xp=jnp: p[0] * xp.exp(-x / p[1]) + p[2], 3, 2, 1),
    "rise": _curve(lambda p, x, xp=jnp: p[0] * (1 - xp.exp(-p[1] * x)), 5, 0.4),
    "power": _curve(lambda p, x, xp=jnp: p[0] * x ** p[1] + p[2], 2, 0.5, 1),
    "saturation": _curve(lambda p, x, xp=jnp: p[0] * x / (p[1] + x), 5, 2),
    "sigmoid": _curve(sigmoid, 4, 1.2, 5),
    "hyperbola": _curve(lambda p, x, xp=jnp: p[0] + p[1] / (x + p[2]), 1, 6, 2),
    "Lorentzian": _curve(lambda p, x, xp=jnp: p[0] / (1 + ((x - p[1]) / p[2]) ** 2), 4, 5, 1),
}


def wild_starts(family: Family, count: int) -> list[np.ndarray]:
    """Each parameter is off by a factor of up to 20, and one in seven has the wrong sign."""
    rng, shape = np.random.default_rng(0), (count, len(family.start))
    signs = np.where(rng.uniform(size=shape) < 1 / 7, -1, 1)
    starts = np.array(family.start) * signs * 20 ** rng.uniform(-1, 1, shape)
    with np.errstate(all="ignore"):
        return [p for p in starts if np.isfinite(family.model(p, family.x, np)).all()]
