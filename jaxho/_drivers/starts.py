"""Many starts, spread around the given one."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._base import bounds
from jaxho._base.arrays import namespace
from jaxho._base.problem import Box
from jaxho._base.state import Method, Setup

# Each start has its own spread, the standard deviation of the logarithm of its factors.
_SPREADS = 0.3, 2.0
# In every third start, each unknown changes sign with this probability.
_FLIPS = 0.3
# A range of one sign whose ends differ by more than this factor is covered by decades.
_DECADES = 100
# A range this many times the start may stand for no bounds, so half the starts stay near.
_LOOSE = 100
_SEED = 0


class Design(NamedTuple):
    """Low-discrepancy numbers, with a row for each start after the first."""

    shares: Array  # uniform between 0 and 1
    factors: Array  # log-normal
    signs: Array


class Starts(NamedTuple):
    """Where to start besides the given point, and how to scout from there."""

    others: Array | Design
    scout: Method | None  # for lanes in lockstep; None if each start needs a solve of its own


@functools.lru_cache(maxsize=16)
def design(count: int, unknowns: int, dtype: np.dtype) -> Design:
    """From a scrambled Sobol sequence, so more starts only add to fewer."""
    from scipy import special, stats  # slow to import

    def sobol(seed: int) -> np.ndarray:
        engine = stats.qmc.Sobol(min(unknowns, stats.qmc.Sobol.MAXDIM), rng=seed)
        points = engine.random_base2(max(count - 1, 0).bit_length())[:count]
        return points[:, np.arange(unknowns) % engine.d].clip(1e-6, 1 - 1e-6)

    shares, index = sobol(_SEED), np.arange(count)[:, None]
    golden = index * (5**0.5 - 1) / 2 % 1
    spreads = _SPREADS[0] * (_SPREADS[1] / _SPREADS[0]) ** golden
    signs = np.where((index % 3 == 2) & (sobol(_SEED + 1) < _FLIPS), -1, 1)
    parts: tuple[Any, ...] = shares, np.exp(spreads * special.ndtri(shares)), signs
    return Design(*(part.astype(dtype) for part in parts))


def spread(setup: Setup, others: Array | Design) -> Array:
    """All starts as rows, with the given one first. They lie within the bounds."""
    box, xp = setup.problem.box, namespace(setup.x0)
    x0 = xp.where(xp.isfinite(setup.x0), setup.x0, 0)
    if isinstance(others, Design):
        size = xp.where(x0 == 0, 1 if setup.settings.scale is None else setup.settings.scale, x0)
        # A start of zero has no sign of its own.
        signs = xp.where((x0 == 0) & (xp.arange(len(others.signs))[:, None] % 2 == 1), -1, 1)
        around = size * others.factors * others.signs * signs.astype(x0.dtype)
        others = around if box is None else _within(box, x0, abs(size), around, others)
    return xp.concatenate([setup.x0[None], bounds.clip(box, others)])


def _within(box: Box, x0: Array, size: Array, around: Array, numbers: Design) -> Array:
    xp, (lower, upper), (shares, factors, _) = namespace(x0), box, numbers
    by_decades = (lower * upper > 0) & (abs(xp.log(upper / lower)) > np.log(_DECADES))
    inside = xp.where(
        by_decades, lower * (upper / lower) ** shares, lower * (1 - shares) + upper * shares
    )
    # A point past a bound comes back to a multiple of the start's distance from it.
    above = lower + xp.where(x0 > lower, x0 - lower, size) * factors
    below = upper - xp.where(x0 < upper, upper - x0, size) * factors
    around = xp.where(around < lower, above, xp.where(around > upper, below, around))
    near = (upper - lower > _LOOSE * size) & (xp.arange(len(shares))[:, None] % 2 == 0)
    return xp.where(xp.isfinite(inside) & ~near, inside, around)
