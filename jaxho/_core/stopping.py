"""When to stop, and whether to call it a success.

Every test asks the undamped model. A short damped step or a small gradient proves
nothing: on the floor of a narrow valley both occur far from the solution.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._core.arrays import largest, namespace
from jaxho._core.secant import Proposal, propose
from jaxho._core.state import Secants, Settings, Setup, State
from jaxho._core.status import Status, first_of
from jaxho._core.subproblem import Subproblem

# Closing steps converge linearly at worst, and this many exhaust what they can gain.
_MAX_POLISH = 16
# Quasi-Newton steps do not improve steadily, so this many may fail to.
_MAX_SETBACKS = 2
# An unknown is insensitive if changing it by its size moves r by less than this many √eps
# of ‖r‖: the cost then changes by little more than its rounding error.
_INSENSITIVE = 10
# That says nothing once rounding is this share of the cost, as it is near a root.
_NOISY_COST = 1e-2
# A gain lost in rounding passes for none if the step removes under this share of ‖r‖.
_SMALL_DECREMENT = 0.1
# In low precision, a step must still be this short to pass for none.
_SHORT_STEP = 1e-3
# A step is the last if the rate so far would take it this far below rtol.
_MARGIN = 0.5
# That rate is believed once it starts from a decrement under this share of ‖r‖.
_SETTLED = 1e-3
# Terms that cancel inside a model make its rounding error up to this many times what J implies.
_CANCELLATION = 100
# A step is idle if it gains under this many rtol of the cost, and this share of the promised gain.
_IDLE_GAIN, _IDLE_SHARE = 1e-1, 1e-3
# A fit is given up after this many in a row. A few from far starts recover after half as many.
_MAX_IDLE = 20


class Optimality(NamedTuple):
    """What the undamped model promises from the current point."""

    decrement: Array  # the norm of the residual that its step would remove
    length: Array  # the largest relative change in that step
    small: Array  # the step is within rtol
    converged: Array  # the tolerances are met
    unresolved: Array  # its gain is below the rounding error of the cost
    stationary: Array  # close enough to pass, should no step succeed
    singular: Array  # the gradient vanishes although the model promises much
    exact: Array  # the residual is so near its rounding error that no point can be much lower
    root: Array  # it is zero for any purpose, though steps still shrink it
    last: Array  # the next step will meet the tolerances
    setbacks: Array  # closing steps that made things worse. Costs are too close to tell
    regressed: Array  # the last one did, and no more are to follow
    finite: Array
    reliable: Array
    sensitivity: Array  # ‖column of J‖ / ‖r‖ where that is next to nothing, otherwise infinite


def default_rtol(eps: float) -> float:
    """About 1e-11 in float64 and 1e-5 in float32."""
    return float(eps**0.7)


def default_negligible(eps: float) -> float:
    """About 3e-24 in float64, so that the cost has fallen by a factor of 1e47."""
    return float(eps**1.5)


def assess(
    setup: Setup, sub: Subproblem, state: State
) -> tuple[Optimality, Proposal | None, Secants | None]:
    """Judge the current point by the undamped step, and propose an improvement to that step."""
    settings, before = setup.settings, state.polish
    xp, eps, norm, noise = sub.xp, sub.problem.traits.eps, sub.norm, sub.linear.noise
    newton, magnitude = sub.linear.newton(sub.inverse, sub.damping, settings.rtol), abs(sub.point.x)
    decrement, step = newton.decrement, xp.where(sub.free, newton.step * sub.scale, 0)
    length = largest(step / sub.size)
    small = xp.all(abs(step) <= settings.rtol * magnitude + eps**2 * sub.size)

    # Near a root a small step still removes most of the residual. Take one, or as many as
    # keep paying while atol is not met.
    paying = (settings.atol > 0) & (decrement * sub.unit < state.polish.decrement / 2)
    finished = small & ((decrement <= norm / 2) | (state.was_small & ~paying))

    # A column too small for the factorisation to see must not pass for a solved one.
    insensitive = sub.free & (sub.columns <= _INSENSITIVE * eps**0.5 * norm)
    exact = noise >= _NOISY_COST * norm**2
    insensitive = insensitive & ~exact
    slopes = abs(sub.gradient) * xp.reciprocal(sub.columns)
    steepest = xp.max(xp.where(sub.free & ~insensitive, slopes, 0))
    seen = steepest <= 2 * decrement + eps**0.5 * norm + noise / norm

    unresolved = decrement**2 <= noise
    close = (decrement <= eps**0.25 * norm) | (unresolved & (decrement <= _SMALL_DECREMENT * norm))
    stationary = close | newton.noise_only | (length <= min(eps ** (1 / 3), _SHORT_STEP))

    # Where J loses rank at a minimum, the model promises a gain that is not there. Then a
    # level gradient counts, provided that rounding cannot be why the trials failed.
    rounding = eps * xp.sum(sub.columns * magnitude / sub.size)
    singular = (steepest <= eps**0.25 * norm) & (rounding <= eps ** (1 / 3) * norm)

    # A start can be far off, so residuals above 1 say nothing of what is small.
    reference = xp.minimum(state.first_norm, 1) / sub.unit
    floor = norm <= _CANCELLATION * xp.minimum(rounding, eps * reference)
    proposal, secants, root, level = None, None, xp.asarray(False), xp.asarray(False)
    if state.secants is not None:
        proposal, secants = propose(sub, state, step, decrement)
        root = proposal.multiple_root & (length <= _SHORT_STEP)
        root = root & (norm <= settings.negligible * reference)
        # If a column of J vanishes at a minimum, only the quasi-Newton model sees that minimum.
        level = proposal.unresolved & xp.any(insensitive) & (steepest <= eps**0.5 * norm)

    better = (decrement * sub.unit < before.decrement) | (length < before.length)
    setback = (before.steps > 0) & ~better
    setbacks = before.setbacks + setback.astype(np.int32)
    hopeful = (setbacks <= _MAX_SETBACKS) & ~newton.noise_only & setup.method.accelerated
    # Where convergence is this fast, another Jacobian would only confirm it.
    rate = decrement * sub.unit / before.decrement
    last = before.decrement <= _SETTLED * sub.point.norm
    last &= rate * decrement <= _MARGIN * settings.rtol * norm
    last &= seen & stationary & (decrement <= eps**0.4 * norm) & setup.method.accelerated
    optimality = Optimality(
        decrement=decrement * sub.unit,
        length=length,
        small=small,
        converged=level
        | (seen & ((decrement <= settings.rtol * norm) | finished | newton.recedes)),
        unresolved=seen & (unresolved | (stationary & (state.polish.steps > 0))),
        stationary=seen & stationary,
        singular=singular | floor,
        exact=exact | floor,
        root=root,
        last=last,
        setbacks=setbacks,
        regressed=setback & ~hopeful,
        finite=xp.all(xp.isfinite(sub.columns)),
        reliable=newton.reliable,
        sensitivity=xp.where(insensitive, sub.columns / norm, np.inf),
    )
    return optimality, proposal, secants


def _at_floor(stationary: Array) -> Array:
    ends = np.int32(Status.PRECISION_LIMIT), np.int32(Status.STALLED)
    return namespace(stationary).where(stationary, *ends)


def before_search(optimality: Optimality, status: Array, state: State) -> Array:
    """The status once the point has been judged."""
    converged, unresolved = optimality.converged, optimality.unresolved
    return first_of(
        status,
        (~optimality.finite, Status.NONFINITE_JACOBIAN),
        (~optimality.reliable & (converged | unresolved), Status.STALLED),
        (converged, Status.CONVERGED),
        (optimality.root, Status.ROOT),
        (optimality.regressed, _at_floor(state.polish.stationary)),
        ((state.polish.steps >= _MAX_POLISH) & unresolved, _at_floor(optimality.stationary)),
    )


def after_search(status: Array, optimality: Optimality, exhausted: Array | bool) -> Array:
    """The status once the search has ended."""
    if exhausted is False:
        return status
    passes = optimality.reliable & (optimality.stationary | optimality.singular)
    return first_of(status, (exhausted, _at_floor(passes)))


def after_drift(settings: Settings, sub: Subproblem, optimality: Optimality, state: State) -> State:
    """Give up on a drift down a valley that levels out, as a fit to pure noise does."""
    assert state.idle is not None
    promised = (optimality.decrement / sub.unit) ** 2
    least = sub.xp.minimum(_IDLE_GAIN * settings.rtol * sub.norm**2, _IDLE_SHARE * promised)
    idle = sub.xp.where(sub.cost_change(state.point) < least, state.idle + 1, 0)
    status = first_of(state.status, (idle >= _MAX_IDLE, Status.STALLED))
    return state._replace(idle=sub.xp.where(status == 0, idle, 0), status=status)


def at_limits(settings: Settings, state: State) -> Array:
    """The status by the tests that need no Jacobian."""
    spent = state.steps >= settings.max_steps
    return first_of(
        state.status,
        (state.point.norm <= settings.atol, Status.ROOT),
        (spent & (state.polish.steps > 0) & state.polish.stationary, Status.PRECISION_LIMIT),
        (spent, Status.MAX_STEPS),
    )
