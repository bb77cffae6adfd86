"""Comparing where several starts have ended."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._base.arrays import finite_or_zero, namespace
from jaxho._base.status import Status

# Two ends are one minimum if no unknown differs by more than this share of its size,
_SAME_POINT = 1e-2
# which is at least this share of its usual size among the starts.
_LEAST_SIZE = 1e-3
# Norms tie if they differ by no more than this many rounding units of the data.
_TIE = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Minima:
    """The distinct minima that the starts reached, lowest first. `minima[i]` is one of them.

    In a batch and under a transformation the list has a fixed length, and ends in rows of NaN
    with an infinite cost and a count of zero.

    Attributes:
        x: the minima, shaped like the start with a leading axis.
        cost: their costs.
        count: how many starts reached each. One that failed or was dropped counts nowhere.
    """

    x: Any
    cost: Array
    count: Array

    def __len__(self) -> int:
        return len(self.cost)

    def __getitem__(self, index: Any) -> "Minima":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator["Minima"]:
        return (self[i] for i in range(len(self)))


class Ends(NamedTuple):
    """Where each start has got to."""

    x: Array
    norm: Array  # infinite if the start was unusable
    success: Array

    @classmethod
    def of(cls, x: Array, norm: Array, status: Array) -> "Ends":
        usable = (status > Status.NONFINITE_START.value) | (
            status == Status.NONFINITE_JACOBIAN.value
        )
        return cls(x, namespace(x).where(usable & (norm < np.inf), norm, np.inf), status > 0)


def enter(ends: Ends, row: Array, new: Ends, first: Array) -> Ends:
    """`ends`, after the full method has gone on from one of them or has run the `first` start."""
    xp = namespace(ends.x)
    here = (xp.arange(len(ends.x)) == row) & (first | new.success | (new.norm <= ends.norm))
    rest = (xp.where(here, *pair) for pair in zip(new[1:], ends[1:], strict=True))
    return Ends(xp.where(here[:, None], new.x, ends.x), *rest)


def beats(new: Ends, old: Ends, floor: Array, eps: float) -> Array:
    """Whether one end is the better answer. In a tie a success wins, and then the older end.

    Rounding errors are judged against `floor`, the smallest norm of the residual at a start.
    """
    xp = namespace(floor)
    margin = _TIE * eps * finite_or_zero(floor) + eps**0.75 * xp.minimum(new.norm, old.norm)
    worse = ~(new.norm <= old.norm + margin)
    return (new.norm < old.norm - margin) | (~worse & new.success & ~old.success)


def near(points: Array, point: Array, starts: Array) -> Array:
    """Which rows of `points` are as good as `point`."""
    xp = namespace(point)
    usual = xp.max(xp.where(xp.isfinite(starts[:1]), abs(starts[:1]), 0), axis=0)
    usual = xp.where(usual > 0, usual, xp.min(xp.where(abs(starts) > 0, abs(starts), 1), axis=0))
    size = xp.maximum(xp.maximum(abs(points), abs(point)), _LEAST_SIZE * usual)
    return xp.all(abs(points - point) <= _SAME_POINT * size, axis=-1)


def distinct(ends: Ends, winner: Ends, starts: Array, length: int) -> Minima:
    """At most `length` minima. The `winner` leads them if it is a success."""
    xp = namespace(ends.x)

    def claim(left: Array, rank: Array) -> tuple[Array, Array]:
        index = xp.argmin(xp.where(left & ends.success, ends.norm, np.inf))
        lowest = Ends(ends.x[index], ends.norm[index], left[index] & ends.success[index])
        x, norm, found = xp.select((rank == 0) & winner.success, winner, lowest)
        members = left & found & near(ends.x, x, starts)
        count = xp.where(found, xp.maximum(xp.sum(members, dtype=np.int32), 1), 0)
        row = xp.where(found, x, np.nan), xp.where(found, norm**2 / 2, np.inf)[None], count[None]
        return left & ~members, xp.concatenate([part.astype(x.dtype) for part in row])

    _, rows = xp.scan(claim, ends.norm < np.inf, xp.arange(length))
    return Minima(rows[:, :-2], rows[:, -2], rows[:, -1].astype(np.int32))


def merge_copies(minima: Minima) -> Minima:
    """Count as one the minima that have become equal. `x` is flat, after any batch axes."""
    xp, x, used = namespace(minima.x), minima.x, minima.count > 0
    size = xp.maximum(abs(x), _LEAST_SIZE * xp.max(finite_or_zero(abs(x)), axis=-2)[..., None, :])
    same = xp.all(abs(x[..., None, :, :] - x[..., None, :]) <= _SAME_POINT * size[..., None, :], -1)
    rows = xp.arange(used.shape[-1])
    leader = xp.where(used, xp.argmax(same, axis=-1), -1)
    count = xp.sum(
        (leader[..., None, :] == rows[:, None]) * minima.count[..., None, :], -1, np.int32
    )
    order = xp.argsort(count == 0, axis=-1, stable=True)
    x, cost = xp.where(count[..., None] > 0, x, np.nan), xp.where(count > 0, minima.cost, np.inf)
    cost, count = (xp.take_along_axis(column, order, axis=-1) for column in (cost, count))
    merged = Minima(xp.take_along_axis(x, order[..., None], axis=-2), cost, count)
    return merged if xp.traced or count.ndim > 1 else merged[: np.count_nonzero(count)]
