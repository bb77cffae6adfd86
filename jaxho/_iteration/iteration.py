"""The one iteration behind every front end: `start`, `step` until it stops, `finish`."""

import numpy as np
from jax import Array

from jaxho._base import bounds
from jaxho._base.arrays import namespace
from jaxho._base.problem import lower_of
from jaxho._base.state import Polish, Setup, State
from jaxho._base.status import Status, first_of
from jaxho._iteration import stopping
from jaxho._iteration.plateau import check_plateau
from jaxho._iteration.search import Search, search
from jaxho._iteration.stopping import Optimality
from jaxho._iteration.subproblem import Subproblem, linearise


def start(setup: Setup) -> State:
    """Evaluate the start."""
    problem, method, settings, x0, status = setup
    xp, inside = namespace(x0), bounds.clip(problem.box, x0)
    status = first_of(status, (~xp.all(xp.isfinite(x0)), Status.NONFINITE_START))
    if problem.box is not None:
        valid = xp.all((problem.box.lower <= x0) & (x0 <= problem.box.upper))
        status = first_of(status, (~valid, Status.INVALID_BOUNDS))
    point = problem.evaluate(inside, method.lineariser.keeps_output)
    zero, none, no = xp.asarray(0, x0.dtype), xp.int32(0), xp.asarray(False)
    state = State(
        point=point,
        previous=point,
        lowest=None if method.damping.descends else point,
        typical=abs(inside),
        least_unit=zero,
        root_damping=zero,
        failures=none,
        was_small=no,
        polish=Polish(none, zero + np.inf, zero + np.inf, no),
        sensitivity=xp.full_like(x0, np.inf),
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
    optimality = stopping.assess(sub, settings, state)
    status = stopping.before_search(optimality, state)
    status = stopping.after_search(status, optimality, sub.linear.judges_only)
    # Lanes in lockstep compute a trial in any case, so they keep it after converging too.
    wanted = (status == 0) | (optimality.converged & (not method.retries))
    found = search(sub, method, optimality, state, wanted)
    status = stopping.after_search(status, optimality, found.exhausted)
    state = _advance(state, sub, optimality, found, status)
    return state._replace(status=stopping.at_limits(settings, state))


def finish(setup: Setup, state: State) -> State:
    """Check a success for a plateau, and fall back on the best point after a failure."""
    state = check_plateau(setup.problem, state)
    best = lower_of(state.point, state.lowest or state.previous)
    return state._replace(point=namespace(best.x).select(state.status <= 0, best, state.point))


def _advance(
    state: State, sub: Subproblem, optimality: Optimality, found: Search, status: Array
) -> State:
    """Move to the point that was found, or back from a closing step that did harm."""
    xp, linear = sub.xp, sub.linear
    undo = stopping.regressed(optimality, state) & ~optimality.converged
    point = xp.select(undo, state.previous, found.point)
    # A stop that rests on an estimate of J waits for a true one.
    doubted = (status != 0) & linear.estimated
    polish = Polish(
        steps=xp.where(found.polished & ~doubted, state.polish.steps + 1, 0),
        decrement=optimality.decrement,
        length=optimality.length,
        stationary=optimality.stationary & xp.logical_not(linear.estimated),
    )
    headroom = float(np.finfo(sub.unit.dtype).tiny) ** 0.25  # fourth powers stay in range
    return State(
        point=point,
        previous=state.point,
        lowest=state.lowest and lower_of(state.lowest, found.point),
        typical=sub.typical,
        least_unit=headroom * xp.max(sub.columns) * sub.unit,
        root_damping=xp.sqrt(found.damping) * sub.unit,
        failures=found.failures,
        was_small=optimality.small,
        polish=polish,
        sensitivity=optimality.sensitivity,
        memory=linear.memory(point, sub.scale, doubted),
        status=xp.where(doubted, 0, status),
        steps=state.steps + found.accepted.astype(np.int32),
        jacobian_evals=state.jacobian_evals + linear.jacobian_evals,
        residual_evals=state.residual_evals + linear.residual_evals + found.evaluations,
    )
