"""Many starts: where they lie, which of them wins, and the distinct minima that they reach."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import finite_or_zero, namespace
from jaxho._core.problem import Box, Rows
from jaxho._core.state import Method, Setup
from jaxho._core.status import Status

# Each start has its own spread, the standard deviation of the logarithm of its factors.
_SPREADS = 0.3, 2.0
# In every third start, each unknown changes sign with this probability.
_FLIPS = 0.3
# A range of one sign whose ends differ by more than this factor is covered by decades.
_DECADES = 100
# A range this many times the start may stand for no bounds, so half the starts stay near.
# All do if the square of that ratio overflows.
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
    """A scrambled Sobol sequence, so a larger `count` keeps the starts of a smaller one."""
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
    vast = float(np.finfo(x0.dtype).max) ** 0.5
    loose = xp.where(xp.arange(len(shares))[:, None] % 2 == 0, _LOOSE, vast).astype(x0.dtype)
    near = (upper - lower) / loose > size
    return xp.where(xp.isfinite(inside) & ~near, inside, around)


# A search from many starts cannot tell apart norms that agree to this share.
SAME_NORM = 1e-4
# Two ends may be one minimum if their norms agree to this share, since rounding can part them.
_LIKE_NORM = 1e-2
# They are, unless the cost is higher at this share of the way between them. It is irrational, so
# that it does not meet a third minimum of a periodic model.
_BETWEEN = (3 - 5**0.5) / 2
# Points are equal within this many rounding units.
_SAME_POINT = 8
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
    """The point that the solve from each start has reached."""

    x: Array
    norm: Array  # infinite if the start was unusable
    success: Array

    @classmethod
    def of(cls, x: Array, norm: Array, status: Array) -> "Ends":
        usable = (status > Status.NONFINITE_START.value) | (
            status == Status.NONFINITE_JACOBIAN.value
        )
        return cls(x, namespace(x).where(usable & (norm < np.inf), norm, np.inf), status > 0)


class Contest(NamedTuple):
    """The search for one problem's best start. In a batch, each fit has its own.

    The full method runs once a turn: from the given start, and then from each finalist. In one
    last turn it runs for the winner again.
    """

    starts: Array
    ends: Ends  # of all starts
    floor: Array  # the smallest norm of the residual at a start, which sets the rounding error
    rows: Array  # for each turn, its start; negative if no more are worth a solve
    origins: Array  # for each turn, where the solve begins; NaN if there is none
    winner: Array  # the turn that has done best so far
    best: Ends

    @classmethod
    def of(cls, starts: Array, ends: Ends, finalists: Array, floor: Array) -> "Contest":
        """Before the first turn. The `finalists` are rows of `ends`."""
        xp = namespace(starts)
        rows = xp.concatenate([xp.zeros(1, np.int32), finalists])
        onward = xp.where(finalists[:, None] < 0, np.nan, ends.x[xp.maximum(finalists, 0)])
        origins, first = xp.concatenate([starts[:1], onward]), Ends(*(part[0] for part in ends))
        return cls(starts, ends, floor, rows, origins, xp.int32(0), first)

    def after(self, turn: Array, new: Ends, eps: float) -> "Contest":
        """The standings once the solve of `turn` has reached `new`."""
        xp, ends, first = namespace(self.floor), self.ends, turn == 0
        last = turn == len(self.rows)
        turn = xp.where(last, self.winner, turn).astype(np.int32)
        better = first | last | _beats(new, self.best, self.floor, eps)
        winner, best = xp.select(better, (turn, new), (self.winner, self.best))
        here = xp.arange(len(ends.x)) == self.rows[turn]
        here &= first | new.success | (new.norm <= ends.norm)
        rest = (xp.where(here, *pair) for pair in zip(new[1:], ends[1:], strict=True))
        ends = Ends(xp.where(here[:, None], new.x, ends.x), *rest)
        return self._replace(ends=ends, winner=winner, best=best)

    def minima(self, problem: Rows, most: int) -> Minima:
        """The lowest of the distinct minima. The winner leads them if it is a success."""
        xp, ends = namespace(self.floor), self.ends

        def claim(left: Array, rank: Array) -> tuple[Array, Array]:
            index = xp.argmin(xp.where(left & ends.success, ends.norm, np.inf))
            lowest = Ends(ends.x[index], ends.norm[index], left[index] & ends.success[index])
            x, norm, found = best = xp.select((rank == 0) & self.best.success, self.best, lowest)
            members = _same_minimum(problem, self, left & found, best)
            count = xp.where(found, xp.maximum(xp.sum(members, dtype=np.int32), 1), 0)
            cost = xp.where(found, norm**2 / 2, np.inf)
            row = xp.where(found, x, np.nan), cost[None], count[None]
            return left & ~members, xp.concatenate([part.astype(x.dtype) for part in row])

        _, rows = xp.scan(claim, ends.norm < np.inf, xp.arange(min(len(self.starts), most)))
        return Minima(rows[:, :-2], rows[:, -2], rows[:, -1].astype(np.int32))


def _beats(new: Ends, old: Ends, floor: Array, eps: float) -> Array:
    """Whether one end is the better answer. In a tie a success wins, and then the older end."""
    xp = namespace(floor)
    margin = _TIE * eps * finite_or_zero(floor) + eps**0.75 * xp.minimum(new.norm, old.norm)
    worse = ~(new.norm <= old.norm + margin)
    return (new.norm < old.norm - margin) | (~worse & new.success & ~old.success)


def _same_minimum(problem: Rows, contest: Contest, wanted: Array, best: Ends) -> Array:
    """Which `wanted` ends are as low as `best`, with no hill in the cost between them and it.

    This is the hill-valley test of Ursem (1999). It depends neither on the units of the unknowns
    nor on where they have their zero.
    """
    starts, ends, floor = contest[:3]
    xp, eps, apart = namespace(best.x), problem.traits.eps, ends.x - best.x
    # At a root the norms are mere rounding errors, but the ends agree to most digits of their way.
    way = xp.max(finite_or_zero(abs(starts - best.x)), axis=0)
    equal = xp.all(abs(apart) <= eps**0.5 * way + _SAME_POINT * eps * abs(best.x), axis=-1)
    higher, slack = xp.maximum(ends.norm, best.norm), _TIE * eps * finite_or_zero(floor)
    tested = wanted & ~equal & (abs(ends.norm - best.norm) <= _LIKE_NORM * higher + slack)

    def norm_at(_: None, row: Array) -> tuple[None, Array]:
        def evaluate() -> Array:
            return problem.evaluate(best.x + _BETWEEN * apart[row], False).norm

        unknown = xp.asarray(np.inf, higher.dtype)
        return None, xp.when(
            tested[row],
            lambda: xp.unless_it_fails(evaluate, unknown, problem.traits.opaque),
            unknown,
        )

    def no_hill() -> Array:
        between = xp.scan(norm_at, None, xp.arange(len(apart)))[1]
        return between <= (1 + SAME_NORM) * higher + slack

    return (wanted & equal) | xp.when(xp.any(tested), no_hill, tested)


def merge_copies(minima: Minima, errors: Array | None = None) -> Minima:
    """Count as one the minima that have become equal. `x` is flat, after any batch axes.

    Copies differ by less than the `errors` of the lowest minimum, or without those, agree to half
    their digits.
    """
    xp, x, used = namespace(minima.x), minima.x, minima.count > 0
    eps = float(np.finfo(x.dtype).eps)
    close = eps**0.5 * abs(x)
    if errors is not None:  # one that is infinite says nothing of how far apart minima lie
        close = xp.where(xp.isfinite(errors)[..., None, :], errors[..., None, :], close)
        close += _SAME_POINT * eps * abs(x)
    same = xp.all(abs(x[..., None, :, :] - x[..., None, :]) <= close[..., None, :], -1)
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
