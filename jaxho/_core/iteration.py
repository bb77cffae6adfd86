"""The one iteration behind every front end: `start`, `step` until it stops, `finish`."""

import numpy as np
from jax import Array

from jaxho._core import bounds, secant, stopping
from jaxho._core.arrays import namespace
from jaxho._core.dampings import Control
from jaxho._core.problem import lower_of
from jaxho._core.search import search
from jaxho._core.state import Setup, State
from jaxho._core.status import Status, first_of
from jaxho._core.subproblem import linearise


def start(setup: Setup) -> State:
    """Check and evaluate the start."""
    problem, method, settings, x0, status = setup
    xp, inside = namespace(x0), bounds.clip(problem.box, x0)
    status = first_of(status, (~xp.all(xp.isfinite(x0)), Status.NONFINITE_START))
    if problem.box is not None:
        valid = xp.all((problem.box.lower <= x0) & (x0 <= problem.box.upper))
        status = first_of(status, (~valid, Status.INVALID_BOUNDS))
    point = problem.evaluate(inside, method.lineariser.keeps_output)
    zero, none = xp.asarray(0, x0.dtype), xp.int32(0)
    status = first_of(status, (~xp.isfinite(point.norm), Status.NONFINITE_START))
    return State(
        point=point,
        best=None if method.damping.descends else point,
        first_norm=point.norm,
        typical=abs(inside),
        least_unit=zero,
        control=Control(zero, zero),
        projected=zero + np.inf,
        least_nullity=zero + (np.inf if settings.least_nullity is None else settings.least_nullity),
        absent=zero,
        idle=none,
        secant=secant.first(method, point),
        memory=method.lineariser.first_memory(point),
        status=stopping.at_limits(settings, status, point, none),
        steps=none,
        jacobian_evals=none,
        residual_evals=none + 1,
    )


def running(state: State) -> Array:
    return state.status == 0


def step(setup: Setup, state: State) -> State:
    """Linearise and factor once, test for a stop, and search for a lower point."""
    sub = linearise(setup, state)
    xp, linear = sub.xp, sub.linear
    hints, learnt = secant.learn(sub, state)
    tests = stopping.assess(setup, sub, state, hints)
    found = search(setup, sub, state.control, hints, tests)
    status = stopping.verdict(sub, tests, found.moved, found.plateau, found.coarse)

    # A stop that rests on an estimate of J waits for a true one.
    doubted = (status != 0) & linear.estimated
    point, steps = found.trial.point, state.steps + found.moved.astype(np.int32)
    status = stopping.at_limits(setup.settings, xp.where(doubted, 0, status), point, steps)
    headroom = float(np.finfo(sub.unit.dtype).tiny) ** 0.25  # fourth powers stay in range
    return State(
        point=point,
        best=state.best and lower_of(state.best, point),
        first_norm=state.first_norm,
        typical=sub.next_typical(state.first_norm),
        least_unit=headroom * sub.largest_column * sub.unit,
        control=found.control,
        projected=xp.where(doubted | (found.control.radius == 0), np.inf, tests.projected),
        least_nullity=stopping.least_nullity(sub, state, found.trial.reduction),
        absent=xp.asarray(sub.newton.absent, point.x.dtype),
        idle=stopping.count_idle(setup.settings, sub, state.idle, found.trial.reduction),
        secant=secant.after_step(sub, learnt, point),
        memory=linear.memory(point, sub.scale, doubted),
        status=status,
        steps=steps,
        jacobian_evals=state.jacobian_evals + linear.jacobian_evals,
        residual_evals=state.residual_evals + linear.residual_evals + found.trial.evaluations,
    )


def finish(state: State) -> State:
    """Drop what only further steps need. After a failure, go back to the lowest point."""
    point = namespace(state.point.x).select(
        state.status <= 0, state.best or state.point, state.point
    )
    return state._replace(point=point, best=None, secant=None, memory=None)
