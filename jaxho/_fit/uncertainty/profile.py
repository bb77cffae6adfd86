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
# A lifetime or a half-saturation has a pole at zero, and may have another valley behind it. So a
# trial that would cross zero stops at this share of the last value inside.
_BEFORE_ZERO = 0.1
# It may cross once only this share of the way to zero is left,
_AT_ZERO = 2e-4
# or if τ has been within this share of what the linear error says.
_LINEAR = 0.1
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


class Endpoints(NamedTuple):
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


class _Bracket(NamedTuple):
    """For each lane, the points between which τ meets its threshold, and the next trial."""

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
    ends: Endpoints
    rounds: Array


def find_ends(refits: Refits, rays: Rays) -> Endpoints:
    """Move each lane until τ meets its threshold, a bound is reached, or τ levels off."""
    xp, zero = namespace(rays.origin), 0 * rays.threshold
    no, start = xp.zeros_like(rays.wanted), _Point(zero, zero, rays.origin, rays.wanted)
    bracket = _Bracket(
        inner=start,
        outer=start._replace(distance=zero + np.inf),
        latest=start,
        slopes=rays.tangent,
        trial=_not_past_zero(rays, start, xp.minimum(first_step(rays), rays.room)),
        moves=xp.stack([zero, zero], axis=1) + np.inf,
        level=no,
        confirming=no,
        crossing=no,
        released=no,
        going=rays.wanted,
        ends=Endpoints(zero + np.nan, no, rays.origin, zero),
        rounds=xp.int32(0),
    )

    def going(bracket: _Bracket) -> Array:
        return xp.any(bracket.going) & (bracket.rounds < _MAX_ROUNDS)

    def advance(bracket: _Bracket) -> _Bracket:
        after = _where(bracket.going, _round(refits, rays, bracket), bracket)
        return after._replace(rounds=bracket.rounds + 1)

    return xp.while_loop(going, advance, bracket).ends


def first_step(rays: Rays) -> Array:
    xp, size = namespace(rays.origin), abs(rays.pick(rays.origin))
    known = (rays.stderr > 0) & (rays.stderr < np.inf)
    linear = xp.minimum(rays.threshold, _FIRST_STEP) * rays.stderr
    return xp.where(known, linear, _BLIND_STEP * xp.where(size > 0, size, 1))


def _not_past_zero(rays: Rays, inner: _Point, trial: Array) -> Array:
    """`trial`, or a distance short of zero if the way there from `inner` may hold a barrier."""
    xp, to_zero = namespace(trial), -rays.pick(rays.origin) * rays.pick(rays.tangent)
    left = to_zero - inner.distance
    linear = abs(inner.tau * rays.stderr - inner.distance) < _LINEAR * inner.distance
    crosses = (trial > to_zero) & (left > _AT_ZERO * xp.maximum(to_zero, first_step(rays)))
    return xp.where(crosses & ~linear, to_zero - _BEFORE_ZERO * left, trial)


def _round(refits: Refits, rays: Rays, bracket: _Bracket) -> _Bracket:
    """Refit at the trial distance, and either end the lane or choose the next one."""
    xp, trial, latest = namespace(rays.origin), bracket.trial, bracket.latest
    line = latest.params + bracket.slopes * (trial - latest.distance)[:, None]
    starts = [bracket.inner.params, _where(bracket.crossing, bracket.inner.params, line)]
    starts = [_where(bracket.confirming, rays.origin, start) for start in starts]
    let_go = _where(bracket.ends.fall > 0, bracket.ends.lowest, latest.params)
    starts = [_where(bracket.released, let_go, start) for start in starts]
    refit = rays.refit(refits, xp.where(bracket.released, np.nan, trial), starts, bracket.going)
    rise = rays.baseline.rise(refit.norm)
    tau = xp.where(xp.isfinite(rise), xp.sqrt(xp.maximum(rise, 0)), np.inf)
    point = _Point(trial, tau, refit.params, refit.settled)

    lower = -rise > xp.maximum(bracket.ends.fall, NEGLIGIBLE_FALL + 10 * rays.baseline.blur)
    lowest, fall = _where(lower, (refit.params, -rise), bracket.ends[2:])
    bracket = bracket._replace(ends=bracket.ends._replace(lowest=lowest, fall=fall))

    checking = bracket.confirming | bracket.crossing
    slack = _AGREEMENT * rays.threshold + 4 * rays.baseline.blur / rays.threshold
    refuted = checking & (tau < rays.threshold - slack)
    # What lay beyond a refuted end is in doubt too.
    far = bracket.outer._replace(distance=0 * trial + np.inf)
    reopened = bracket._replace(outer=far, latest=bracket.inner, moves=bracket.moves + np.inf)
    onward = _go_on(rays, _where(refuted, reopened, bracket), point, refuted)
    after = _where(checking & ~refuted, _conclude(rays, bracket, point, slack), onward)
    release = ~after.going & (xp.isfinite(after.ends.value) | (fall > 0))
    after = after._replace(released=release, going=after.going | release)
    return _where(bracket.released, bracket._replace(going=xp.zeros_like(release)), after)


def _conclude(rays: Rays, bracket: _Bracket, point: _Point, slack: Array) -> _Bracket:
    """End the lanes whose second look found nothing lower."""
    xp, inner, outer, latest = namespace(rays.origin), bracket.inner, bracket.outer, bracket.latest
    confirmed = latest.settled | (abs(point.tau - latest.tau) <= slack)
    value = xp.where(confirmed, bracket.ends.value, np.nan)

    # τ jumps across the threshold, as it does at a constraint, or the model breaks down.
    undefined, jumps = point.tau == np.inf, point.settled | (point.tau <= rays.threshold + slack)
    beside = xp.where(outer.distance >= rays.room, outer.distance, inner.distance)
    edge = xp.where(undefined | jumps, rays.value(beside), np.nan)
    # A breakdown after τ has levelled off is overflow, and says nothing about the data.
    is_open = bracket.level & ~jumps
    ends = bracket.ends._replace(
        value=xp.where(bracket.crossing, xp.where(is_open, rays.limit, edge), value),
        at_edge=bracket.crossing & undefined & ~point.settled & ~is_open & (beside < rays.room),
    )
    return bracket._replace(going=xp.zeros_like(bracket.going), ends=ends)


def _go_on(rays: Rays, bracket: _Bracket, point: _Point, refuted: Array) -> _Bracket:
    xp, threshold, latest = namespace(rays.origin), rays.threshold, bracket.latest
    eps, size = float(np.finfo(threshold.dtype).eps), abs(rays.pick(rays.origin))
    tolerance, distance = min(eps ** (1 / 3), _COARSEST_TOLERANCE), point.distance
    inside, finite = point.tau < threshold, point.tau < np.inf
    inner, outer = _where(inside, (point, bracket.outer), (bracket.inner, point))
    first = first_step(rays)
    striding = inside & (distance > 2 * bracket.inner.distance) & (distance > first)
    level = xp.where(striding, _has_levelled(rays, bracket.inner, point), bracket.level)

    move = distance - latest.distance
    secant = distance + (threshold - point.tau) * move / (point.tau - latest.tau)
    # Brent's safeguard: a secant must stay in the bracket, and its moves must shrink.
    between = (inner.distance < secant) & (secant < outer.distance)
    shrinks = abs(secant - distance) < bracket.moves[:, 0] / 2
    within = xp.where(between & shrinks, secant, _middle(inner, outer, bracket.rounds))
    farthest = distance * xp.clip(distance / first, *_GROWTH)
    beyond = xp.minimum(xp.where(between, xp.minimum(secant, farthest), farthest), rays.room)
    trial = xp.where(outer.distance < np.inf, within, _not_past_zero(rays, inner, beyond))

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
    return bracket._replace(
        inner=inner,
        outer=outer,
        latest=_where(finite, point, latest),
        slopes=_where(finite & (move != 0), slopes, bracket.slopes),
        trial=xp.where(met, distance, xp.where(closed, outer.distance, trial)),
        moves=xp.stack([bracket.moves[:, 1], abs(trial - distance)], axis=1),
        level=level,
        confirming=met,
        crossing=closed,
        going=~is_open,
        ends=bracket.ends._replace(value=xp.where(is_open | met, end, np.nan)),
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
