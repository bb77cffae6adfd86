"""Bounds by an active set: unknowns are held on a bound or kept from crossing one."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxho._core.arrays import namespace
from jaxho._core.problem import Box


def clip(box: Box | None, x: Array) -> Array:
    """The nearest point in the box."""
    if box is None:
        return x
    leading = (None,) * (x.ndim - box.lower.ndim)
    return namespace(x).clip(x, box.lower[leading], box.upper[leading])


def move(box: Box | None, x: Array, step: Array) -> Array:
    """`x + step` inside the box. A step that reaches a bound ends exactly on it."""
    if box is None:
        return x + step
    xp = namespace(x)
    end = xp.where(step <= box.lower - x, box.lower, clip(box, x + step))
    return xp.where(step >= box.upper - x, box.upper, end)


def side(box: Box | None, x: Array) -> Array:
    """−1 on a lower bound, +1 on an upper bound, otherwise 0."""
    xp = namespace(x)
    if box is None:
        return xp.zeros(x.shape, np.int8)
    return xp.where(x <= box.lower, -1, (x >= box.upper).astype(np.int8))


def blocked(box: Box | None, x: Array, direction: Array) -> Array:
    """Which unknowns sit on a bound that `direction` does not lead away from."""
    if box is None:
        return namespace(x).zeros(x.shape, bool)
    return ((x <= box.lower) & (direction <= 0)) | ((x >= box.upper) & (direction >= 0))


def inward(box: Box | None, x: Array, step: Array) -> Array:
    """`step`, turned round for each unknown that it would push through the bound it sits on."""
    return step if box is None else namespace(step).where(blocked(box, x, step), -step, step)


def unpressed(box: Box, slopes: Array, least: Array | float) -> Array:
    """Which unknowns have room, and no more slope than this, so that a bound may hide a saddle."""
    return ~(slopes > least) & (box.lower < box.upper)


def confine(box: Box, x: Array, step: Array, gain: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Fit a step into the box, and say which unknowns it leaves on a bound.

    Clipping can meet many bounds at once but may leave a narrow valley; stopping at the
    first bound stays in it. The linear model's `gain` decides between the two.
    """
    xp = namespace(x)
    clipped = xp.clip(step, box.lower - x, box.upper - x)
    crossing = clipped != step
    shares = xp.where(crossing, clipped / step, 1)
    share = xp.min(shares, axis=-1)[..., None]
    first = crossing & (shares <= share)
    shortened = xp.where(first, clipped, share * step)
    return xp.select(gain(shortened) > gain(clipped), (shortened, first), (clipped, crossing))
