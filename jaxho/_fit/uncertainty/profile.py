"""Profile intervals: how far a parameter can go while refitting the others keeps the cost low.

τ is the root of the rise in χ², in units of the noise (Bates and Watts, 1988, chapter 6). It is
the distance in standard errors if the model is linear, so secants find its threshold quickly.
A refit can only overstate τ. So a point found inside is certain, and an end gets a second look.
Last of all the parameter is released, to see whether that end slides into a lower minimum.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._core.arrays import namespace
from jaxho._core.problem import Box
from jaxho._fit.uncertainty.optimum import Optimum, regression
from jaxho._fit.uncertainty.refits import Baseline, Refit, Refits, has_settled

# Every parameter takes a dozen refits, each with a Jacobian of all the others.
MAX_PROFILED = 500
# The first trial goes at most this many standard errors, so that it stays in the fit's valley.
_FIRST_STEP = 2.5
# Without an error it goes this share of the value. A round one would land on zero, or on a pole.
_BLIND_STEP = 0.618
# The limits of the factor by which the distance may grow in one round.
_GROWTH = 3, 30
# τ has levelled off if it grows more slowly than this power of the distance.
_LEVEL_POWER = 0.05
# Enough to walk across the range of a float, and then to bisect to the last bit.
_MAX_ROUNDS = 200
_COARSEST_TOLERANCE = 1e-3
# Refits whose τ agree to this share of the threshold have found the same minimum.
_AGREEMENT = 3e-3
# Rounding may make up this share of the threshold's rise in χ², which is 2.5% of a width.
_MAX_BLUR = 0.05
# A fall in χ² below this, in units of the noise, moves no parameter noticeably.
NEGLIGIBLE_FALL = 1e-3


class Rays(NamedTuple):
    """Each lane moves one parameter one way from a minimum."""

    owners: Array
    origin: Array
    axis: Array  # flags the parameter
    tangent: Array  # the change of all parameters for a unit distance, if the model is linear
    box: Box
    stderr: Array
    baseline: Baseline
    threshold: Array
    wanted: Array

    @classmethod
    def of(cls, optimum: Optimum, baseline: Baseline, threshold: Any, free: np.ndarray) -> "Rays":
        """For each fit, each of the `free` parameters downwards and then each upwards."""
        xp, fits, axes = namespace(threshold), len(threshold), np.eye(len(free), dtype=bool)[free]
        owners = xp.repeat(xp.arange(fits, dtype=np.int32), 2 * len(axes))
        axis = xp.asarray(np.tile(axes, (2 * fits, 1)))
        tangent = regression(optimum.root[:, None], xp.asarray(axes))
        usable = has_settled(optimum.status) & ~baseline.stale & resolves(baseline, threshold)
        origin, stderr, box, baseline, threshold, wanted = jax.tree.map(
            lambda leaf: leaf[owners],
            (optimum.params, optimum.stderr, optimum.box, baseline, threshold, usable),
        )
        tangent = xp.concatenate([-tangent, tangent], axis=1).reshape(origin.shape)
        stderr = xp.sum(xp.where(axis, stderr, 0), axis=1)
        return cls(owners, origin, axis, tangent, box, stderr, baseline, threshold, wanted)

    def pick(self, params: Array) -> Array:
        """Each lane's own parameter."""
        xp = namespace(self.origin)
        return xp.sum(xp.where(self.axis, params, 0), axis=1)

    @property
    def limit(self) -> Array:
        """The bound that each lane moves towards."""
        upwards = self.pick(self.tangent) > 0
        return namespace(self.origin).where(upwards, *map(self.pick, self.box[::-1]))

    @property
    def room(self) -> Array:
        return abs(self.limit - self.pick(self.origin))

    def value(self, distance: Array) -> Array:
        moved = self.pick(self.origin) + self.pick(self.tangent) * distance
        return namespace(self.origin).where(distance >= self.room, self.limit, moved)

    def refit(self, refits: Refits, distance: Array, starts: list[Array], wanted: Array) -> Refit:
        """Pin each lane's parameter at `distance`, unless that is NaN, and fit the others."""
        xp, value = namespace(self.origin), self.value(distance)[:, None]
        box = Box(*(xp.where(self.axis & ~xp.isnan(value), value, side) for side in self.box))
        return refits.solve(self.owners, xp.stack(starts, axis=1), box, wanted)


def resolves(baseline: Baseline, threshold: Any) -> Array:
    """Whether the noise is known, and large enough for its threshold to stand out of rounding."""
    return (baseline.blur < _MAX_BLUR * threshold**2) & (baseline.unit < np.inf)


class Ends(NamedTuple):
    """Where each lane's interval ends."""

    value: Array  # NaN if the refits failed
    at_edge: Array  # the model stops being finite before the threshold is reached
    lowest: Array  # the lane's best point, if that is clearly below the origin
    fall: Array  # of χ² at that point, in units of the noise


class _Point(NamedTuple):
    distance: Array
    tau: Array
    params: Array
    settled: Array


class _Search(NamedTuple):
    inner: _Point  # the farthest point known to be inside
    outer: _Point  # the nearest that seemed to be outside; infinitely far if there is none
    latest: _Point  # the last with a finite cost
    slopes: Array  # of the parameters in the distance, up to that point
    trial: Array
    moves: Array  # the lengths of the last two
    level: Array  # τ has stopped growing with the distance
    confirming: Array  # the trial repeats an end from the origin
    crossing: Array  # the trial repeats the outer point from an inner one right beside it
    released: Array  # the end is known, and the trial pins nothing
    going: Array
    ends: Ends
    rounds: Array


def find_ends(refits: Refits, rays: Rays) -> Ends:
    """Move each lane until τ meets its threshold, a bound is reached, or τ levels off."""
    xp, zero = namespace(rays.origin), 0 * rays.threshold
    no, start = xp.zeros_like(rays.wanted), _Point(zero, zero, rays.origin, rays.wanted)
    search = _Search(
        inner=start,
        outer=start._replace(distance=zero + np.inf),
        latest=start,
        slopes=rays.tangent,
        trial=xp.minimum(first_step(rays), rays.room),
        moves=xp.stack([zero, zero], axis=1) + np.inf,
        level=no,
        confirming=no,
        crossing=no,
        released=no,
        going=rays.wanted,
        ends=Ends(zero + np.nan, no, rays.origin, zero),
        rounds=xp.int32(0),
    )

    def going(search: _Search) -> Array:
        return xp.any(search.going) & (search.rounds < _MAX_ROUNDS)

    def advance(search: _Search) -> _Search:
        after = _where(search.going, _round(refits, rays, search), search)
        return after._replace(rounds=search.rounds + 1)

    return xp.while_loop(going, advance, search).ends


def first_step(rays: Rays) -> Array:
    xp, size = namespace(rays.origin), abs(rays.pick(rays.origin))
    known = (rays.stderr > 0) & (rays.stderr < np.inf)
    linear = xp.minimum(rays.threshold, _FIRST_STEP) * rays.stderr
    return xp.where(known, linear, _BLIND_STEP * xp.where(size > 0, size, 1))


def _round(refits: Refits, rays: Rays, search: _Search) -> _Search:
    """Refit at the trial distance, and either end the lane or choose the next one."""
    xp, trial, latest = namespace(rays.origin), search.trial, search.latest
    line = latest.params + search.slopes * (trial - latest.distance)[:, None]
    starts = [search.inner.params, _where(search.crossing, search.inner.params, line)]
    starts = [_where(search.confirming, rays.origin, start) for start in starts]
    let_go = _where(search.ends.fall > 0, search.ends.lowest, latest.params)
    starts = [_where(search.released, let_go, start) for start in starts]
    refit = rays.refit(refits, xp.where(search.released, np.nan, trial), starts, search.going)
    rise = rays.baseline.rise(refit.norm)
    tau = xp.where(xp.isfinite(rise), xp.sqrt(xp.maximum(rise, 0)), np.inf)
    point = _Point(trial, tau, refit.params, refit.settled)

    lower = -rise > xp.maximum(search.ends.fall, NEGLIGIBLE_FALL + 10 * rays.baseline.blur)
    lowest, fall = _where(lower, (refit.params, -rise), search.ends[2:])
    search = search._replace(ends=search.ends._replace(lowest=lowest, fall=fall))

    checking = search.confirming | search.crossing
    slack = _AGREEMENT * rays.threshold + 4 * rays.baseline.blur / rays.threshold
    refuted = checking & (tau < rays.threshold - slack)
    # What lay beyond a refuted end is in doubt too.
    far = search.outer._replace(distance=0 * trial + np.inf)
    reopened = search._replace(outer=far, latest=search.inner, moves=search.moves + np.inf)
    onward = _go_on(rays, _where(refuted, reopened, search), point, refuted)
    after = _where(checking & ~refuted, _conclude(rays, search, point, slack), onward)
    release = ~after.going & (xp.isfinite(after.ends.value) | (fall > 0))
    after = after._replace(released=release, going=after.going | release)
    return _where(search.released, search._replace(going=xp.zeros_like(release)), after)


def _conclude(rays: Rays, search: _Search, point: _Point, slack: Array) -> _Search:
    """End the lanes whose second look found nothing lower."""
    xp, inner, outer, latest = namespace(rays.origin), search.inner, search.outer, search.latest
    confirmed = latest.settled | (abs(point.tau - latest.tau) <= slack)
    value = xp.where(confirmed, search.ends.value, np.nan)

    # τ jumps across the threshold here, or the model breaks down.
    undefined, jumps = point.tau == np.inf, point.settled | (point.tau <= rays.threshold + slack)
    beside = xp.where(outer.distance >= rays.room, outer.distance, inner.distance)
    edge = xp.where(undefined | jumps, rays.value(beside), np.nan)
    # A breakdown after τ has levelled off is overflow, and says nothing about the data.
    is_open = search.level & ~jumps
    ends = search.ends._replace(
        value=xp.where(search.crossing, xp.where(is_open, rays.limit, edge), value),
        at_edge=search.crossing & undefined & ~is_open & (beside < rays.room),
    )
    return search._replace(going=xp.zeros_like(search.going), ends=ends)


def _go_on(rays: Rays, search: _Search, point: _Point, refuted: Array) -> _Search:
    xp, threshold, latest = namespace(rays.origin), rays.threshold, search.latest
    eps, size = float(np.finfo(threshold.dtype).eps), abs(rays.pick(rays.origin))
    tolerance, distance = min(eps ** (1 / 3), _COARSEST_TOLERANCE), point.distance
    inside, finite = point.tau < threshold, point.tau < np.inf
    inner, outer = _where(inside, (point, search.outer), (search.inner, point))
    first = first_step(rays)
    striding = inside & (distance > 2 * search.inner.distance) & (distance > first)
    level = xp.where(striding, _has_levelled(rays, search.inner, point), search.level)

    move = distance - latest.distance
    secant = distance + (threshold - point.tau) * move / (point.tau - latest.tau)
    # Brent's safeguard: a secant must stay in the bracket, and its moves must shrink.
    between = (inner.distance < secant) & (secant < outer.distance)
    shrinks = abs(secant - distance) < search.moves[:, 0] / 2
    within = xp.where(between & shrinks, secant, _middle(inner, outer, search.rounds))
    farthest = distance * xp.clip(distance / first, *_GROWTH)
    beyond = xp.minimum(xp.where(between, xp.minimum(secant, farthest), farthest), rays.room)
    trial = xp.where(outer.distance < np.inf, within, beyond)

    met = abs(point.tau - threshold) <= tolerance * threshold + rays.baseline.blur / threshold
    met = met & ~refuted
    close = between & (abs(secant - distance) <= tolerance**0.5 * abs(move) + tolerance * distance)
    least = xp.maximum(4 * eps * size, eps**0.75 * distance)
    width = tolerance * xp.minimum(distance, abs(rays.value(distance)))
    closed = ~met & (outer.distance - inner.distance <= xp.maximum(width, least))
    typical = xp.maximum(xp.maximum(first, size), xp.where(rays.stderr < np.inf, 0, 1))
    # Any farther, and rounding in the model would pass for a rise.
    is_open = inside & ((distance >= rays.room) | (level & (distance > eps**-0.25 * typical)))
    end = xp.where(is_open, rays.limit, rays.value(xp.where(close, secant, distance)))

    slopes = (point.params - latest.params) / move[:, None]
    return search._replace(
        inner=inner,
        outer=outer,
        latest=_where(finite, point, latest),
        slopes=_where(finite & (move != 0), slopes, search.slopes),
        trial=xp.where(met, distance, xp.where(closed, outer.distance, trial)),
        moves=xp.stack([search.moves[:, 1], abs(trial - distance)], axis=1),
        level=level,
        confirming=met,
        crossing=closed,
        going=~is_open,
        ends=search.ends._replace(value=xp.where(is_open | met, end, np.nan)),
    )


def _has_levelled(rays: Rays, before: _Point, point: _Point) -> Array:
    """Whether τ, at its present gain for each e-fold of distance, stays short of the threshold."""
    xp, horizon = namespace(rays.origin), -float(np.log(np.finfo(point.tau.dtype).eps))
    gain = (point.tau - before.tau) / xp.log(point.distance / before.distance)
    slow = gain <= _LEVEL_POWER * point.tau + xp.sqrt(rays.baseline.blur)
    return slow & (point.tau + gain * horizon < rays.threshold) & (before.distance > 0)


def _middle(inner: _Point, outer: _Point, rounds: Array) -> Array:
    """Bisect the bracket, by its logarithm if it is wide."""
    xp, low, high = namespace(inner.distance), inner.distance, outer.distance
    wide = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / (2 + rounds).astype(low.dtype))
    return xp.where(high > 4 * low, wide, (low + high) / 2)


def _where(condition: Array, yes: Any, no: Any) -> Any:
    """For each lane, one of two pytrees."""
    xp = namespace(condition)

    def choose(a: Array, b: Array) -> Array:
        return a if a is b else xp.where(condition.reshape(-1, *(1,) * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, yes, no)
