"""The one iteration behind every front end: `start`, `step` until it stops, `finish`."""

import numpy as np
from jax import Array

from jaxho._core import bounds, escape, secant, stopping
from jaxho._core.arrays import namespace
from jaxho._core.problem import Point, lower_of
from jaxho._core.search import Search, new_search, search
from jaxho._core.state import Incumbent, Polish, Setup, State
from jaxho._core.status import Status, first_of
from jaxho._core.stopping import Optimality
from jaxho._core.subproblem import Subproblem, linearise

# A doubtful stop is left uphill at most this often,
_MAX_CLIMBS = 4
# and each time the solve has this many steps to get below it.
_STEPS_TO_IMPROVE = 50


def start(setup: Setup) -> State:
    """Evaluate the start."""
    problem, method, settings, x0, status = setup
    xp, inside = namespace(x0), bounds.clip(problem.box, x0)
    status = first_of(status, (~xp.all(xp.isfinite(x0)), Status.NONFINITE_START))
    if problem.box is not None:
        valid = xp.all((problem.box.lower <= x0) & (x0 <= problem.box.upper))
        status = first_of(status, (~valid, Status.INVALID_BOUNDS))
    point = problem.evaluate(inside, method.lineariser.keeps_output)
    zero, none = xp.asarray(0, x0.dtype), xp.int32(0)
    state = State(
        point=point,
        previous=point,
        lowest=None if method.damping.descends else point,
        first_norm=point.norm,
        typical=abs(inside),
        least_unit=zero,
        root_damping=zero,
        failures=none,
        was_small=xp.asarray(False),
        polish=_no_polish(point),
        secants=secant.no_secants(method, x0) if method.retries else None,
        incumbent=Incumbent(point.only_if(np.False_), none, none, none) if method.retries else None,
        search=new_search(method, point, zero) if method.yields else None,
        idle=none if method.yields else None,
        memory=method.lineariser.first_memory(point),
        status=first_of(status, (~xp.isfinite(point.norm), Status.NONFINITE_START)),
        steps=none,
        jacobian_evals=none,
        residual_evals=none + 1,
    )
    return state._replace(status=stopping.at_limits(settings, state))


def running(state: State) -> Array:
    return state.status == 0


def step(setup: Setup, state: State) -> State:
    """Linearise and factor once, test for a stop, and search for a better point."""
    method, settings = setup.method, setup.settings
    sub = linearise(setup, state)
    optimality, proposal, secants = stopping.assess(setup, sub, state)
    status = first_of(state.status, (sub.linear.wrong_pattern, Status.INVALID_PATTERN))
    status = stopping.before_search(optimality, status, state)
    status = stopping.after_search(status, optimality, sub.linear.judges_only)
    # Lanes in lockstep compute a trial in any case, so they keep it after converging too.
    wanted = (status == 0) | (optimality.converged & (not method.retries))
    found = search(sub, method, optimality, proposal, state, wanted)
    status = stopping.after_search(status, optimality, found.exhausted)
    status = first_of(status, (optimality.last & found.accepted, Status.CONVERGED))
    after = _advance(state, sub, optimality, found, status)
    if method.yields:
        after = stopping.after_drift(settings, sub, optimality, after)
    after = after._replace(secants=secant.at_new_point(sub, secants, after.point))
    if method.retries:
        # A lane that had already stopped must not make the others wait for another review.
        after = _review(setup, sub, optimality, after, running(state))
    else:
        after = _defer(setup, sub, optimality, after)
    after = after._replace(status=stopping.at_limits(settings, after))
    if found.paused is None:
        return after
    return sub.xp.select(found.paused, state, after)._replace(search=found)


def finish(setup: Setup, state: State) -> State:
    """Fall back on the best point after a failure, or after a restart that gained nothing."""
    xp, best = namespace(state.point.x), lower_of(state.point, state.lowest or state.previous)
    state = state._replace(point=xp.select(state.status <= 0, best, state.point))
    if state.incumbent is None:
        return state
    back = (state.incumbent.status != 0) & ~_has_improved(setup, state)
    point, status = xp.select(back, state.incumbent[:2], (state.point, state.status))
    return state._replace(point=point, status=status)


def _no_polish(point: Point) -> Polish:
    xp = namespace(point.x)
    none, unknown = xp.int32(0), xp.asarray(np.inf, point.x.dtype)
    return Polish(none, none, unknown, unknown, xp.asarray(False))


def _advance(
    state: State, sub: Subproblem, optimality: Optimality, found: Search, status: Array
) -> State:
    """Move to the point that was found, or back from a closing step that did harm."""
    xp, linear = sub.xp, sub.linear
    point = xp.select(optimality.regressed & ~optimality.converged, state.previous, found.point)
    # A stop that rests on an estimate of J waits for a true one.
    doubted = (status != 0) & linear.estimated
    polishing = found.polished & ~doubted
    polish = Polish(
        steps=xp.where(polishing, state.polish.steps + 1, 0),
        setbacks=xp.where(polishing, optimality.setbacks, 0),
        decrement=optimality.decrement,
        length=optimality.length,
        stationary=optimality.stationary & xp.logical_not(linear.estimated),
    )
    headroom = float(np.finfo(sub.unit.dtype).tiny) ** 0.25  # fourth powers stay in range
    return state._replace(
        point=point,
        previous=state.point,
        lowest=state.lowest and lower_of(state.lowest, found.point),
        typical=sub.typical,
        least_unit=headroom * xp.max(sub.columns) * sub.unit,
        root_damping=xp.sqrt(found.damping) * sub.unit,
        failures=found.failures,
        was_small=optimality.small,
        polish=polish,
        memory=linear.memory(point, sub.scale, doubted),
        status=xp.where(doubted, 0, status),
        steps=state.steps + found.accepted.astype(np.int32),
        jacobian_evals=state.jacobian_evals + linear.jacobian_evals,
        residual_evals=state.residual_evals + linear.residual_evals + found.evaluations,
    )


def _has_improved(setup: Setup, state: State) -> Array:
    assert state.incumbent is not None
    return state.point.norm < state.incumbent.point.norm * (1 - escape.least_fall(setup))


def _defer(setup: Setup, sub: Subproblem, optimality: Optimality, state: State) -> State:
    """Lanes in lockstep cannot look around, so they fail a stop that would need it."""
    doubtful = sub.xp.isfinite(optimality.sensitivity)
    doubtful |= sub.free & escape.never_moved(setup, state.point.x, sub.size)
    doubtful = sub.xp.any(doubtful) | ~(optimality.converged | optimality.stationary)
    failed = doubtful & ~optimality.exact & (state.status > 0)
    return state._replace(status=sub.xp.where(failed, np.int32(Status.STALLED), state.status))


def _review(
    setup: Setup, sub: Subproblem, optimality: Optimality, state: State, wanted: Array
) -> State:
    """Start again from beside a saddle or a plateau, and keep the stop in case that fails."""
    xp, before = sub.xp, state.incumbent
    assert before is not None
    success, improved = state.status > Status.ROOT.value, _has_improved(setup, state)
    stopped = (success | (state.status == Status.STALLED.value)) & improved & ~optimality.exact
    stopped &= wanted

    def reviewed() -> State:
        found = escape.survey(setup, sub, optimality, success & stopped)
        verdict = xp.where(found.downhill, np.int32(Status.STALLED), state.status)
        verdict = xp.where(found.plateau, np.int32(Status.NO_RESPONSE), verdict)
        ended = state._replace(
            status=verdict, residual_evals=state.residual_evals + found.evaluations
        )
        climbs = before.climbs + (~found.downhill).astype(np.int32)
        # A large problem pays for a new start only with a plateau, or a way down in sight.
        allowed = found.plateau | sub.linear.shares_factor
        allowed = found.downhill | (allowed & (climbs <= _MAX_CLIMBS) & setup.method.climbs)
        again = ended._replace(
            point=found.point,
            previous=found.point,
            root_damping=xp.zeros_like(state.root_damping),
            failures=xp.int32(0),
            was_small=xp.asarray(False),
            polish=_no_polish(found.point),
            incumbent=Incumbent(state.point, verdict, state.steps + _STEPS_TO_IMPROVE, climbs),
            memory=setup.method.lineariser.first_memory(found.point),
            status=xp.int32(0),
            steps=state.steps + 1,
        )
        room = state.steps < setup.settings.max_steps
        return xp.select(allowed & room & (found.point.norm < np.inf), again, ended)

    overdue = (before.status != 0) & ~improved & (state.steps >= before.deadline)
    state = state._replace(status=first_of(state.status, (overdue, Status.MAX_STEPS)))
    return xp.when(stopped, reviewed, state)
