"""A global fit in rounds, so that one hopeless curve neither fails the rest nor passes unseen.

The iteration judges the batch as a whole. So after it has run, each curve is judged on its own
scale, and a doubtful one is fitted alone with the shared parameters held. If that fails, the
curve is left out with that status. If anything changed, the joint fit goes on from there.
Usually no curve is in doubt, and one round is all.
"""

import dataclasses
import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxho._core import bounds, on_jax
from jaxho._core.arrays import namespace, norm
from jaxho._core.problem import Box
from jaxho._core.state import Method, Setup, State
from jaxho._core.status import Status
from jaxho._derivatives.tools import FinalPoint, final_point
from jaxho._fit.coupled.curves import Members, SharingCurves, block_of, couple, is_shared
from jaxho._fit.reading.inputs import Inputs
from jaxho._linear.schur import SchurLinear
from jaxho._run import drive
from jaxho._run.watch import Watch

# Stragglers are looked for after this many steps, and then each time that the steps double.
_FIRST_STEPS = 24
_MAX_ROUNDS = 12
# Fitting more curves than this alone takes the host longer than compiling their loop.
_MAX_ALONE_ON_HOST = 64
# A column or a singular value is in doubt under this many √eps of the residual or of the largest.
_FAINT = 10


class Outcome(NamedTuple):
    """Where the rounds have got to."""

    params: Array  # as in `Members`
    faults: Array
    attempts: Array  # how often each curve has failed alone
    norm: Array
    size: Array  # as in `FinalPoint`
    unit: Array
    status: Array
    steps: Array
    jacobian_evals: Array
    residual_evals: Array
    rounds: Array
    going: Array


def run(curves: SharingCurves, members: Members, method: Method, watch: Watch) -> Outcome:
    """Fit the members jointly. Nothing may carry a derivative."""
    xp, settings = namespace(members.params), curves.plan.settings
    if settings.scale is not None:
        scale = curves.flat(xp.broadcast_to(settings.scale, members.params.shape))
        settings = settings._replace(scale=scale)

    def advance(now: Outcome) -> Outcome:
        problem, x0, status = couple(curves, members._replace(params=now.params, faults=now.faults))
        steps = xp.minimum(settings.max_steps - now.steps, xp.maximum(now.steps, _FIRST_STEPS))
        setup = Setup(problem, method, settings._replace(max_steps=steps), x0, status)
        state = _iterate(setup, watch)
        final, fitted = final_point(state), (now.faults == 0)[:, None] | is_shared(curves.plan)
        now = now._replace(
            params=xp.where(fitted & final.valid, curves.by_curve(state.point.x), now.params),
            norm=state.point.norm,
            size=final.size,
            unit=final.unit,
            status=state.status,
            steps=now.steps + state.steps,
            jacobian_evals=now.jacobian_evals + state.jacobian_evals,
            residual_evals=now.residual_evals + state.residual_evals,
            rounds=now.rounds + 1,
            going=xp.asarray(False),
        )
        spent = (state.status == Status.MAX_STEPS.value) & (now.steps >= settings.max_steps)
        ran = final.valid | (state.status == Status.NONFINITE_JACOBIAN.value)
        ran &= (state.status != Status.UNFINISHED.value) & (state.status != Status.ROOT.value)
        return xp.when(ran & ~spent, lambda: _review(curves, members, setup, final, now), now)

    none, one = xp.int32(0), xp.asarray(1, members.params.dtype)
    attempts, size = xp.zeros_like(members.faults), xp.ones_like(curves.flat(members.params))
    start = members.params, members.faults, attempts, one, size, one, *(none,) * 5, xp.asarray(True)
    return xp.while_loop(lambda now: now.going, advance, Outcome(*start))


def _iterate(setup: Setup, watch: Watch) -> State:
    if namespace(setup.x0).traced:
        return drive.run_loop(setup, watch)[0]
    return drive.run_on_host(setup, watch, lambda _: True)[0]


def _review(
    curves: SharingCurves, members: Members, setup: Setup, final: FinalPoint, now: Outcome
) -> Outcome:
    """Fit the doubtful curves alone, and decide whether another round follows."""
    xp, usable, paused = (
        namespace(now.params),
        now.faults == 0,
        now.status == Status.MAX_STEPS.value,
    )
    doubtful = _doubts(setup, final)
    # While most curves are still moving, none is a straggler.
    doubtful &= usable & (~paused | (2 * xp.sum(doubtful & usable) <= xp.sum(usable)))
    # A curve may have failed for the shared values of the time, so it starts once more.
    again = ~usable & (now.attempts == 1) & ~paused
    starts = xp.where(again[:, None] & ~is_shared(curves.plan), members.params, now.params)
    wanted = doubtful | again
    params, endings, gained = _fit_alone(curves, starts, wanted)
    failed = wanted & (endings <= 0)
    faults = xp.where(wanted, xp.minimum(endings, 0), now.faults)
    changed = xp.any((faults != now.faults) | (gained & ~failed))
    hopeless = xp.all(faults != 0)
    going = (paused | changed) & ~hopeless & (now.rounds < _MAX_ROUNDS)

    status = xp.where(changed & (now.status > 0), np.int32(Status.STALLED), now.status)
    return now._replace(
        params=xp.where(going, params, now.params),
        faults=xp.where(going, faults, now.faults),
        attempts=now.attempts + failed.astype(np.int32),
        status=xp.where(hopeless, xp.max(xp.where(usable, faults, -128)), status),
        going=going,
    )


def _doubts(setup: Setup, final: FinalPoint) -> Array:
    """Which curves are worth a fit of their own: they can still gain, or J has a weak direction."""
    problem, (point, size, unit, _) = setup.problem, final
    linear = setup.method.lineariser(problem, point, None, size, unit)
    assert isinstance(linear, SchurLinear)
    xp, parts, eps = namespace(size), linear.parts, problem.traits.eps
    free = ~bounds.blocked(problem.box, point.x, -linear.gradient)
    inverse = linear.factor(xp.where(free, xp.reciprocal(linear.columns), 0))
    projected, columns, free = (
        parts.split(array)[1] for array in (inverse.projected_residual, linear.columns, free)
    )
    level = norm(projected, axis=0) <= eps**0.25 * linear.scatters + linear.roundings
    faint = free & ~(columns > _FAINT * eps**0.5 * xp.sqrt(linear.costs))
    deficient = xp.sum(inverse.own.values > _FAINT * eps**0.5, axis=0) < xp.sum(free, axis=0)
    return ~level | xp.any(faint, axis=0) | deficient | ~xp.all(xp.isfinite(linear.squares), axis=0)


class _Alone(NamedTuple):
    """For each curve, how its own fit ended."""

    params: Array
    status: Array
    gained: Array


def _fit_alone(curves: SharingCurves, starts: Array, wanted: Array) -> _Alone:
    xp, own = namespace(starts), curves.batch.own
    found = _Alone(starts, xp.zeros_like(curves.faults), xp.zeros_like(wanted))
    if xp.traced or wanted.sum() > _MAX_ALONE_ON_HOST:
        return xp.when(xp.any(wanted), lambda: xp.call(_map_alone, curves, found, wanted), found)
    found = found._replace(params=starts.copy())
    for i in np.flatnonzero(wanted):
        one = _one_alone(curves, jax.tree.map(operator.itemgetter(i), own), starts[i])
        if one.status == Status.UNFINISHED:
            raise KeyboardInterrupt
        found.params[i], found.status[i], found.gained[i] = one
    return found


def _map_alone(curves: SharingCurves, found: _Alone, wanted: Array) -> _Alone:
    def one(lane: tuple[Inputs, _Alone, Array]) -> _Alone:
        own, blank, wanted = lane
        return on_jax.when(wanted, lambda: _one_alone(curves, own, blank.params), blank)

    return lax.map(one, (curves.batch.own, found, wanted))


def _one_alone(curves: SharingCurves, own: Inputs, start: Array) -> _Alone:
    xp, plan, block = namespace(start), curves.plan, block_of(curves.task(own))
    box = Box(*(xp.where(is_shared(plan), start, side) for side in block.box or (-np.inf, np.inf)))
    problem = dataclasses.replace(block, box=box)
    state = _iterate(Setup(problem, plan.method, plan.settings, start, xp.int32(0)), Watch())
    gained = state.point.norm < state.first_norm * (1 - plan.traits.eps**0.5)
    return _Alone(state.point.x, state.status, gained)
