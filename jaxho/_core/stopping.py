"""When to stop, and whether to call it a success.

The measure is the projected residual: the part of r that an undamped step would remove, against
the scatter of r (the relative offset of Bates and Watts, 1981). It depends neither on the units
of the unknowns nor on where they have their zero. A short step or a small gradient proves
nothing: on the floor of a narrow valley both occur far from the solution.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import NO, NONE
from jaxho._core.linear import CANCELLATION
from jaxho._core.problem import Point
from jaxho._core.secant import Hints
from jaxho._core.state import Settings, Setup, State
from jaxho._core.status import Status, first_of
from jaxho._core.subproblem import INSENSITIVE, Subproblem

# Nothing counts as insensitive once rounding is this share of the cost, as it is near a root.
_NOISY_COST = 1e-2
# Changes under this many rounding units are none, in an unknown or in its slope.
_UNCHANGED = 1e3
# A saddle magnifies that rounding at every step. Such a drift is within this many times the step
# that remains, and under this share of the way that another unknown has come.
_DRIFT_STEPS, _DRIFT_SHARE = 100, 1e-2
# The rate of convergence is believed once the projected residual is under this share of r.
_SETTLED = 1e-3
# A gain that is lost in rounding passes for none if the step removes under this share of r.
_NEGLIGIBLE_GAIN = 1e-2
# At a level point where J is singular, it is no progress either if that share is under this.
_SMALL_GAIN = 1e-1
# A step is idle if it gains under this many rtol of the cost, and this share of what was promised.
_IDLE_GAIN, _IDLE_SHARE = 1e-1, 1e-3
# This many in a row end a solve. A few from far starts recover after half as many.
_MAX_IDLE = 20
# A valley has levelled out if a step along it gains under this share of the cost, and J promises
# under that one. Noise alone seldom offers to halve the cost.
_LEVELLED, _FORGONE = 1e-3, 0.5
# An unknown that enters as a square can have a minimum where its column vanishes but its cosine
# with r does not. So a gradient is level if it is under this many times the cost's rounding over
# √eps: a curvature like the model's own magnitude would leave nothing of its gain.
_CURVED = 0.3
# Terms have merged if they agree to this share. In float32, rounding stops them not much closer.
_TWINS = 0.1
# A model on a few points has left the data if it reaches under this share of the residual.
_REACHED = 0.1


class Tests(NamedTuple):
    """What the undamped model says of the current point."""

    projected: Array  # the norm of the projected residual; the least so far, if `unresolved`
    status: Array  # of a fault or a root, which end the solve at once
    converged: Array  # the tolerance is met, or will be after the last step
    finished: Array  # no step is worth a trial
    last: Array  # one more undamped step is all that is left to do
    unresolved: Array  # the cost cannot show that step's gain, so it is taken on trust
    stationary: Array  # close enough to pass, should no step succeed
    level: Array  # the gradient vanishes, although the model may promise much
    movable: Array  # for each unknown: it is free, or on a bound that nothing presses it against
    insensitive: Array  # likewise
    unmoved: Array  # likewise: its gradient has vanished all the way, as it does by symmetry
    symmetric: Array  # one of those has an effect, so the start may have been symmetric
    sloped: Array  # a gradient is left, so a stop may be beside a saddle that J cannot show
    doubtful: Array  # a stop here could be a saddle or a plateau
    lost_rank: Array  # J has a wider null space than it once had, or is about to
    least_gain: Array  # a trial must lower the sum of squares by more

    @property
    def unclear(self) -> Array:
        """Whether J alone cannot show that a stop here is a minimum."""
        return self.doubtful | self.sloped | ~(self.converged | self.stationary)


def default_rtol(eps: float) -> float:
    """About 1e-11 in float64 and 1e-5 in float32."""
    return float(eps**0.7)


def default_negligible(eps: float) -> float:
    """About 3e-24 in float64, so that the cost has fallen by a factor of 1e47."""
    return float(eps**1.5)


def assess(setup: Setup, sub: Subproblem, state: State, hints: Hints) -> Tests:
    """Judge the current point by its Gauss–Newton step."""
    xp, eps, settings, linear = sub.xp, sub.problem.traits.eps, setup.settings, sub.linear
    newton, x, norm, noise = sub.newton, sub.point.x, sub.norm, linear.noise
    exact, scatter = noise >= _NOISY_COST * norm**2, linear.scatter
    slopes, movable, box = abs(linear.gradient) / linear.columns, sub.free, sub.problem.box
    if box is not None:
        movable = movable | bounds.unpressed(box, slopes, _UNCHANGED * eps * scatter)
        slopes = xp.where(sub.free, slopes, 0)
    insensitive = movable & ~exact & (sub.columns <= INSENSITIVE * eps**0.5 * linear.norms(norm))
    unmoved = movable & _unmoved(sub, slopes)
    own_eps = float(np.finfo(x.dtype).eps)  # the unknowns may be finer than the model's output
    moves = sub.free & ~(abs(newton.step * sub.scale) <= own_eps * (abs(x) + eps * sub.size))
    slopes = xp.where(insensitive | ~(slopes < np.inf), 0, slopes)
    steepest, steepest_felt, moving, dead, symmetric = xp.maxima(
        slopes,
        xp.where(slopes * sub.columns * eps**0.5 > _CURVED * noise, slopes, 0),
        moves,
        insensitive,
        unmoved & ~insensitive & linear.may_be_symmetric(x, sub.start),
    )

    # A column too small for the factorisation to see must not pass for a solved one.
    seen = (steepest / 2 - newton.projected) * norm <= noise
    projected, before = xp.where(seen, newton.projected, steepest), state.projected * sub.per_unit
    converged = (projected <= settings.rtol * scatter) | newton.recedes
    rounded = seen & (~moving | newton.noise_only)
    unresolved, shrinking = projected**2 <= cost_rounding(settings, sub), projected < before
    doubtful = (dead | symmetric | newton.deficient) & ~exact
    # Where convergence is this fast, another Jacobian would only confirm it.
    fast = (before <= _SETTLED * scatter) & (projected**2 <= settings.rtol * scatter * before / 2)
    # While atol is not met, steps at the rounding unit go on for as long as they pay.
    paying = (settings.atol > 0) & (projected < before / 2)
    last = (fast | (rounded & ~paying)) & ~doubtful & ~converged
    at_floor = ~shrinking & (rounded | (unresolved & (projected <= eps ** (1 / 3) * scatter)))

    stationary = rounded | (projected <= eps**0.25 * scatter)
    stationary |= unresolved & (projected <= _NEGLIGIBLE_GAIN * scatter)
    stationary |= (norm <= CANCELLATION * linear.rounding) & (
        projected <= CANCELLATION * newton.rounding
    )
    # Where J loses rank at a minimum, the model promises a gain that is not there. Then a
    # level gradient counts, provided that rounding cannot be why the trials failed.
    level = (steepest_felt <= eps**0.25 * scatter) & (linear.rounding <= eps ** (1 / 3) * norm)
    # Such a point may also lie far down a valley, though, where J has yet to lose the direction.
    forgoes = level & ~stationary & (projected**2 > _FORGONE * scatter**2) & linear.cheap_to_damp
    # Where J has lost a direction, and most would be lost with the faint ones, those count too.
    fading = (newton.nullity > 0) & (newton.nullity + newton.faint > x.size / 2)
    nullity = newton.nullity + xp.where(fading, newton.faint, 0)
    # A start can be far off, so residuals above 1 say nothing of what is small.
    negligible = sub.point.norm <= settings.negligible * xp.minimum(state.first_norm, 1)
    status = first_of(
        NONE,
        (linear.wrong_pattern, Status.INVALID_PATTERN),
        (sub.largest_column == np.inf, Status.NONFINITE_JACOBIAN),
        (hints.at_singular_root & negligible, Status.ROOT),
    )
    return Tests(
        projected=xp.where(unresolved, xp.minimum(projected, before), projected) * sub.unit,
        status=status,
        converged=converged | (fast & last) | (exact & rounded),
        finished=converged | at_floor | (state.idle >= _MAX_IDLE) | linear.judges_only,
        last=last,
        unresolved=(unresolved & shrinking) | last,
        stationary=stationary,
        level=level,
        movable=movable,
        insensitive=insensitive,
        unmoved=unmoved,
        symmetric=symmetric,
        sloped=(stationary | level) & ~(rounded | converged | last | exact | dead),
        doubtful=doubtful,
        lost_rank=(doubtful & (nullity > _known_nullity(sub, state))) | forgoes,
        least_gain=xp.where(level & doubtful & (projected < _SMALL_GAIN * scatter), noise, 0),
    )


def _unmoved(sub: Subproblem, slopes: Array) -> Array:
    """The unknowns that only rounding has moved from their start, and that have no slope."""
    xp, travelled = sub.xp, abs(sub.point.x - sub.start) * sub.per_scale
    remaining = sub.newton.projected / (sub.columns * (sub.scale * sub.per_size))
    rounding, most = _UNCHANGED * sub.problem.traits.eps, _DRIFT_SHARE * xp.max(travelled)
    drift = xp.fmin(_DRIFT_STEPS * remaining, most)
    return (travelled <= rounding + drift) & (slopes <= (rounding + most) * sub.norm)


def cost_rounding(settings: Settings, sub: Subproblem) -> Array:
    """A change in the sum of squares that may be all rounding, so that J must judge the step."""
    if settings.cost_rounding is None:
        return sub.linear.noise
    return sub.linear.noise + settings.cost_rounding * sub.per_unit**2


def verdict(sub: Subproblem, tests: Tests, moved: Array, plateau: Array, coarse: Array) -> Array:
    """The status after a search, from what `search.Found` says of it."""
    xp, stopped = sub.xp, ~moved | tests.last
    if stopped is NO:
        return tests.status
    plateau |= xp.skip_unless(tests.doubtful, lambda: has_collapsed(sub, tests.doubtful), NO)
    passes = tests.converged | tests.stationary | tests.level | coarse
    passes &= sub.newton.reliable & ~sub.linear.is_stiff(sub.newton, stopped)
    return first_of(
        tests.status,
        (stopped & plateau, Status.NO_RESPONSE),
        (stopped & ~passes, Status.STALLED),
        (stopped & tests.converged, Status.CONVERGED),
        (stopped, Status.PRECISION_LIMIT),
    )


def has_collapsed(sub: Subproblem, doubtful: Array) -> Array:
    """Whether a `doubtful` model has shrunk onto a few points of the data, or cancels itself.

    A spike in one column would not do as the sign: most small systems of equations have one.
    """
    remote = doubtful & (sub.linear.scatter < _REACHED * sub.norm)
    return (remote & sub.linear.reaches_few_rows(remote)) | (doubtful & terms_have_merged(sub))


def terms_have_merged(sub: Subproblem) -> Array:
    """Whether two like terms coincide and cancel, with opposite heights that run to infinity.

    The pair then does the work of one term, and its parameters mean nothing. Two unknowns are twins
    if they have the same magnitude and their effects cancel. The heights are twins of opposite
    sign, and at least one parameter of the shape has a twin too.
    """
    xp, x, newton = sub.xp, sub.point.x, sub.newton
    if newton.root is None or not 4 <= x.size <= len(newton.root):  # a wide J affords no square
        return NO
    effects = newton.root * (x * sub.per_scale)[None, :]
    squares = xp.sum(effects * effects, axis=0)[:, None]
    twins = squares + squares.T + 2 * xp.matmul(effects.T, effects) < _TWINS**2 * squares
    ratios = x[:, None] / x[None, :]
    twins &= abs(abs(ratios) - 1) < _TWINS
    diverges = (newton.nullity > 0) | (sub.lengths(newton.step)[1] > _TWINS)
    return diverges & xp.any(twins & (ratios < 0)) & (xp.sum(twins, dtype=x.dtype) >= 4)


def _known_nullity(sub: Subproblem, state: State) -> Array:
    """`least_nullity` so far. It is no loss if a column that was absent proves redundant."""
    return state.least_nullity + sub.xp.maximum(state.absent - sub.newton.absent, 0)


def least_nullity(sub: Subproblem, state: State, reduction: Array) -> Array:
    """The nullity of J that a stop may have without counting as a plateau.

    A step that gains much and loses rank has leapt over what the lost direction had to offer. One
    that gains next to nothing has followed a valley until its cost levelled out, at infinity. That
    is as good as a minimum, unless the model has given up what the data need. Then the direction
    still promises much, as when a hyperbola becomes a line; or most directions go, as when a peak
    becomes a constant; or the data drop out of reach, as when a peak shrinks between its points.
    """
    xp, newton, before = sub.xp, sub.newton, _known_nullity(sub, state)
    cost = sub.linear.scatter**2
    levelled = (reduction < _LEVELLED * cost) & (newton.projected**2 < _FORGONE * cost)
    levelled &= ~sub.linear.has_spike(levelled)
    least = xp.minimum(before, newton.nullity + newton.faint)
    tolerated = xp.maximum(least, sub.point.x.size / 2)
    return xp.where(levelled & (newton.nullity <= before), tolerated, least)


def count_idle(settings: Settings, sub: Subproblem, before: Array, reduction: Array) -> Array:
    """Count the steps of a drift down a valley that levels out, as in a fit to pure noise."""
    xp, eps = sub.xp, sub.problem.traits.eps
    least = _IDLE_GAIN * xp.maximum(settings.rtol, eps**0.5) * sub.linear.scatter**2
    promised = sub.newton.projected**2
    # A creep by single rounding units of the unknowns is idle too, whatever share it gains.
    creep = xp.where(promised > sub.linear.noise, CANCELLATION * eps * sub.linear.scatter**2, 0)
    idle = (reduction < least) & (reduction < _IDLE_SHARE * promised + creep)
    return xp.where(idle & (before < _MAX_IDLE), before + 1, 0)


def at_limits(settings: Settings, status: Array, point: Point, steps: Array) -> Array:
    """`status`, after the tests that need no Jacobian."""
    return first_of(
        status,
        (point.norm <= settings.atol, Status.ROOT),
        (steps >= settings.max_steps, Status.MAX_STEPS),
    )
