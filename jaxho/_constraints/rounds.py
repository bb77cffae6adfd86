"""The method of multipliers: rounds of the one iteration, with the constraints as further rows.

Each round minimises the penalised residual, and then moves each row's shift by what its
constraint still lacks. The rows start light, which finds the active constraints in few steps,
and end so heavy that a round or two take the violation to rounding.

A round on the constraints alone closes a gap that is too small for the residual to notice. If a
larger one stops falling, such a round shows whether they can be met at all: first from where the
solve is, and then from its start.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._constraints.constraint import Limits
from jaxho._constraints.ending import Ending, blank, join_histories, resize
from jaxho._constraints.penalty import Constraints, Scales, measure, penalised
from jaxho._core.arrays import largest, namespace
from jaxho._core.problem import Point, Problem
from jaxho._core.state import Setup
from jaxho._core.status import Status, first_of
from jaxho._derivatives.tools import is_differentiable
from jaxho._run.drive import detach
from jaxho._run.watch import History, Watch

# The strength and the rtol of the opening rounds. They only have to bring the multipliers near.
_OPENING = (3.0, 0.3), (100.0, 0.1)
# Later rows weigh this power of eps: two rounds then reach rounding, and J keeps three quarters
# of its digits. Normal equations square the weight, so they get less.
_POWER, _SQUARED_POWER = -1 / 4, -1 / 6
# A round has stalled unless it cuts the violation by this factor. The rows at fault then grow by
# it, to no more than the square of their usual strength.
_PROGRESS = 10
# At this strength a round still makes that progress.
_LEAST_STRENGTH = 5
# After this many stalls in a row, the constraints are as nearly met as this route will get them.
_MAX_STALLS = 2
# A constraint is met within this many of its rounding errors,
_MET = 2
# or, if no round gets it there, within this power of eps of them, since its terms may cancel.
_CANCELLATION_POWER = -1 / 5
# Closing a gap may move the residual by this many times the estimate, and leave a minimum one.
_CLOSING_MARGIN = 100
# The residual's Jacobian is measured again after this many steps,
_STALE_STEPS = 8
# and a round is broken off for that after this many.
_ROUND_STEPS = 50
# Enough rounds to gain every digit at the slowest rate that counts as progress. After them the
# solve only looks for a feasible point to fail at.
_MAX_ROUNDS = 24

# What a round minimises: nothing, since it only evaluates the start; the penalised residual; the
# gaps at a minimum; or the violation, from the last point or from the start.
_START, _PENALISED, _CLOSING, _RESTORING, _RESTORING_FROM_START = np.arange(5, dtype=np.int32)


class _Round(NamedTuple):
    """The next round, and what the last one left."""

    last: Ending
    history: History | None
    aim: Array
    finished: Array
    rounds: Array  # those that ran to their end
    stalls: Array
    age: Array  # steps since the columns were measured
    rtol: Array
    atol: Array
    alone: Array  # the weights for a round on the constraints alone
    gap: Array  # what the constraints lacked
    reached: Array  # the norm that the last round ended with
    status: Array  # and its status
    slack: Array  # a change in the residual that leaves its point as good a minimum


class _Findings(NamedTuple):
    """The constraints at the point where a round ended."""

    scales: Scales
    violation: Array
    shift: Array  # with the round's correction
    gap: Array  # the violation or, while a multiplier is not zero, the distance to its side
    lacking: Array  # the gaps that exceed rounding, relative to their reach
    leeway: Array  # the violation that passes if no round can remove it
    loosened: Array  # the constraints that were held on a side, and pull away from it
    blocked: Array  # the round stalled at the kink of one that was not held, and now is


def iterate(
    setup: Setup, constraints: Constraints, watch: Watch, run: Callable[[Setup], Any]
) -> tuple[Ending, History | None]:
    """Solve `setup` within the constraints. `run` iterates, and is traced just once."""
    xp = namespace(setup.x0)
    if xp.traced:
        setup, constraints = detach(setup), xp.stop_gradient(constraints)
    invalid = ~constraints.limits.is_valid()
    setup = setup._replace(status=first_of(setup.status, (invalid, Status.INVALID_BOUNDS)))

    def advance(now: _Round) -> _Round:
        state, history = run(_setup_of(now, setup, constraints))
        after = _review(now._replace(history=None), state, setup, constraints)
        return after._replace(history=join_histories(now.history, history, now.last))

    last, history = blank(setup, constraints, watch)
    none, no, zero, rows = xp.int32(0), xp.asarray(False), last.norm, (last.weights, last.shift)
    first = _Round(
        last, history, none + _START, no, none, none, none, zero, zero, *rows, zero, none, zero
    )
    end = xp.while_loop(lambda now: ~now.finished, advance, first)
    return end.last, end.history


def _setup_of(now: _Round, setup: Setup, constraints: Constraints) -> Setup:
    """The problem that the next round hands to the iteration."""
    xp, last, settings, whole = namespace(setup.x0), now.last, setup.settings, now.aim <= _PENALISED
    assert isinstance(setup.problem, Problem)
    rows = xp.where(whole, last.weights, now.alone), xp.where(whole, last.shift, 0)
    limits, share = _sides(now, constraints.limits), whole.astype(setup.x0.dtype)
    steps = xp.minimum(settings.max_steps - last.steps, _ROUND_STEPS)
    settings = settings._replace(
        atol=now.atol,
        rtol=now.rtol,
        max_steps=xp.where(now.aim == _START, 0, steps),
        least_nullity=xp.where(whole, last.least_nullity, np.inf),
    )
    return setup._replace(
        problem=penalised(setup.problem, limits, *rows, share),
        method=constraints.method,
        settings=settings,
        x0=xp.select(now.aim == _RESTORING_FROM_START, setup.x0, last.point.x),
    )


def _sides(now: _Round, limits: Limits) -> Limits:
    """The limits of a round. Those with a multiplier are held as equalities, which have no kink."""
    xp = namespace(now.last.shift)
    shift = xp.where(now.aim < _RESTORING, now.last.shift, 0)
    lower = xp.where(shift > 0, limits.upper, limits.lower)
    upper = xp.where(shift < 0, limits.lower, limits.upper)
    return dataclasses.replace(limits, lower=lower, upper=upper)


def _review(now: _Round, state: Any, setup: Setup, constraints: Constraints) -> _Round:
    """Judge the point at which a round ended, and plan the next round."""
    xp, settings, status = namespace(setup.x0), setup.settings, state.status
    began, restoring, age = now.aim == _START, now.aim >= _RESTORING, now.age + state.steps
    ended = ~began & (status != Status.MAX_STEPS.value)
    solved = ended & (now.aim == _PENALISED)
    stale = began | ((now.rounds == 0) & (age > 0)) | (age >= _STALE_STEPS)
    last, found = _inspect(now, state, stale & is_differentiable(status), setup, constraints)

    feasible, spoilt = xp.all(last.unmet == 0), solved & xp.any(found.loosened)
    slow = _PROGRESS * largest(found.lacking) > largest(now.gap / found.scales.reach)
    stalled = solved & slow & (now.rounds >= len(_OPENING))
    stalls = xp.where(stalled, now.stalls + 1, xp.where(ended, 0, now.stalls))
    rounds, steps = now.rounds + ended.astype(np.int32), last.steps + state.steps
    tight = (now.rtol <= settings.rtol) | (status == Status.ROOT.value)
    minimum = solved & ~spoilt & ~found.blocked & tight
    slack, closable = _closable(last, found, status, stalled, setup, constraints)
    # An attempt from the start that is broken off goes on only if it has got much further.
    given_up = ended | ~(_PROGRESS * state.point.norm < now.reached)
    verdict = first_of(
        xp.int32(0),
        (~is_differentiable(status), status),
        (minimum & xp.all(found.lacking == 0), status),
        (ended & feasible & _has_closed(now, last, settings.atol), now.status),
        (steps >= settings.max_steps, Status.MAX_STEPS),
        (given_up & (now.aim == _RESTORING_FROM_START) & ~feasible, Status.INFEASIBLE),
        (ended & restoring & feasible & (rounds >= _MAX_ROUNDS), Status.STALLED),
    )

    aim = xp.where(stalls >= _MAX_STALLS, _RESTORING, _PENALISED)
    aim = xp.where(rounds >= _MAX_ROUNDS, _RESTORING, xp.where(minimum & closable, _CLOSING, aim))
    further = xp.where(ended, xp.where(feasible, _PENALISED, _RESTORING_FROM_START), _RESTORING)
    shift = xp.where(solved, found.shift, xp.where(restoring, 0, last.shift))
    after = now._replace(
        last=last._replace(point=last.point.only_if(feasible), status=verdict, shift=shift),
        aim=xp.where(restoring, further, aim),
        finished=(verdict != 0) | (status == Status.UNFINISHED.value),
        rounds=rounds,
        stalls=stalls,
        age=xp.where(stale, 0, age),
        gap=xp.where(restoring, np.inf, xp.where(solved, found.gap, now.gap)),
        reached=state.point.norm,
        status=status,
        slack=slack,
    )
    planned = _plan(after, found, began, stalled | (now.aim == _CLOSING), setup, constraints)
    # A round that held too many constraints goes on without them, and more carefully.
    released = now.last._replace(point=last.point, shift=xp.where(found.loosened, 0, last.shift))
    again = now._replace(last=released, rtol=xp.maximum(now.rtol / _PROGRESS, settings.rtol))
    # That is not counted as a round, so it must use up steps or tolerance, or it might never end.
    repeats = spoilt & ((state.steps > 0) | (now.rtol > settings.rtol))
    after = xp.select(after.finished, after, xp.select(repeats, again, planned))
    unsettled = (now.aim == _PENALISED) & (status < 0)
    counted = after.last._replace(
        least_nullity=xp.where(unsettled | began, state.least_nullity, np.inf),
        steps=steps,
        jacobian_evals=last.jacobian_evals + state.jacobian_evals,
        residual_evals=last.residual_evals + state.residual_evals + 1,
    )
    return after._replace(last=counted)


def _inspect(
    now: _Round, state: Any, stale: Array, setup: Setup, constraints: Constraints
) -> tuple[Ending, _Findings]:
    """Evaluate the residual and the constraints at the point where a round ended."""
    xp, limits, began = namespace(setup.x0), constraints.limits, now.aim == _START
    # Of two attempts to meet the constraints, the better one counts.
    worse = (now.aim == _RESTORING_FROM_START) & ~(state.point.norm < now.reached)
    # Nearly parallel constraints may all be met exactly only far from the minimum.
    moved = largest(now.last.columns * (state.point.x - now.last.point.x) / now.last.size)
    strayed = (now.aim == _CLOSING) & ~(moved <= _CLOSING_MARGIN * now.slack)
    x = xp.select(worse | strayed, now.last.point.x, state.point.x)
    point, values = setup.problem.evaluate(x, True), limits.function(x)
    last = resize(setup, constraints, now.last, point, began, stale)
    scales = measure(limits, setup.problem.box, point, values, last.size, last.columns)
    violation, shift = abs(limits.excess(values)), limits.excess(values, last.shift)
    gap, tolerance = abs(shift - last.shift), _MET * scales.rounding
    lacking = xp.where(gap <= tolerance, 0, gap / scales.reach)
    leeway = tolerance * _eps(setup, limits) ** _CANCELLATION_POWER
    pull = xp.sign(last.shift) * _sides(now, limits).excess(values, last.shift)
    loosened = (pull < 0) & (limits.lower < limits.upper)
    below, above = values - limits.lower <= leeway, limits.upper - values <= leeway
    blocking = (state.status == Status.STALLED.value) & (below != above) & (shift == 0)
    shift = xp.where(blocking, xp.where(below, -scales.rounding, scales.rounding), shift)
    last = last._replace(
        point=Point(x, point.norm, None),
        first_norm=xp.where(began, point.norm, last.first_norm),
        norm=point.norm,
        unmet=xp.where(violation <= leeway, 0, violation),
        output=point.output,
    )
    return last, _Findings(
        scales, violation, shift, gap, lacking, leeway, loosened, xp.any(blocking)
    )


def _closable(
    last: Ending,
    found: _Findings,
    status: Array,
    stalled: Array,
    setup: Setup,
    constraints: Constraints,
) -> tuple[Array, Array]:
    """A change in the residual that the tolerances allow, and whether the gaps need no more."""
    xp, eps = namespace(setup.x0), _eps(setup, constraints.limits)
    (weight, _, rounding), rtol = found.scales, setup.settings.rtol
    # Where rounding limits the iteration, costs tell points apart only to √eps.
    blurred = stalled | (status == Status.PRECISION_LIMIT.value)
    coarse = xp.maximum(rtol, eps**0.5)
    slack = xp.where(blurred, coarse, rtol) * last.norm
    slack = xp.maximum(slack, xp.where(status == Status.ROOT.value, setup.settings.atol, 0))
    unavoidable = largest(weight * xp.minimum(found.gap, found.leeway))
    slack = xp.maximum(slack, xp.where(stalled, unavoidable, 0))
    small = (weight * found.gap <= slack) & (eps * found.gap <= coarse * rounding)
    return slack, xp.all(small | (found.lacking == 0))


def _has_closed(now: _Round, last: Ending, atol: Array) -> Array:
    """Whether this was a round to close the gaps, and its point is still the minimum found."""
    within = (now.status != Status.ROOT.value) | (last.norm <= atol) | (atol == 0)
    return (now.aim == _CLOSING) & within


def _plan(
    now: _Round,
    found: _Findings,
    first: Array,
    stalled: Array,
    setup: Setup,
    constraints: Constraints,
) -> _Round:
    """`now`, with the weights, shifts and tolerances for its aim."""
    xp, last, scales = namespace(setup.x0), now.last, found.scales
    eps, power = _eps(setup, constraints.limits), _POWER if constraints.dense else _SQUARED_POWER
    # The rounding unit that counts is that of each row, against the residual.
    coarse = xp.maximum(scales.weight * scales.rounding * xp.reciprocal(last.norm), eps)
    top = xp.maximum(coarse**power, _LEAST_STRENGTH)
    stage = xp.minimum(now.rounds, len(_OPENING))
    opening, loose = xp.asarray([*_OPENING, (np.inf, 0)], top.dtype)[stage]
    at_fault = stalled & (_PROGRESS * found.lacking >= largest(found.lacking))
    strength = xp.where(at_fault, _PROGRESS * last.strength, last.strength)
    strength = xp.clip(strength, xp.minimum(opening, top), eps ** (2 * power))
    # At a start far from its constraint, the gradient may be no guide.
    trusted = xp.where(first, xp.minimum(_PROGRESS * scales.reach / found.violation, 1), 1)
    weights = trusted * strength * scales.weight
    # The multipliers carry over, unless the weights fall so far that they were mostly rounding.
    shift = last.shift * xp.minimum(last.weights / weights, _PROGRESS) ** 2
    heavier = last._replace(weights=weights, strength=strength, shift=shift)
    alone = 1 / xp.maximum(scales.reach, found.violation)
    enough = xp.where(now.aim == _CLOSING, xp.min(alone * scales.rounding), 0)
    opens = (now.aim == _PENALISED) & (first | xp.any(found.lacking > 0))
    return now._replace(
        last=xp.select(now.aim == _CLOSING, last, heavier),
        rtol=xp.maximum(xp.where(opens, loose, 0), setup.settings.rtol),
        atol=xp.where(now.aim == _PENALISED, setup.settings.atol, enough),
        alone=xp.where(now.aim == _RESTORING_FROM_START, now.alone, alone),
    )


def _eps(setup: Setup, limits: Limits) -> float:
    return max(setup.problem.traits.eps, limits.traits.eps)
