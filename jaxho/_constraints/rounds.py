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
    lacking: Array  # the gaps that exceed rounding, relative to their reach
    stalled: Array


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
    xp, limits, settings = namespace(setup.x0), constraints.limits, setup.settings
    status, began, eps = state.status, now.aim == _START, _eps(setup, limits)
    ended = ~began & (status != Status.MAX_STEPS.value)
    solved = ended & (now.aim == _PENALISED)
    # Of two attempts to meet the constraints, the better one counts.
    worse = (now.aim == _RESTORING_FROM_START) & ~(state.point.norm < now.reached)
    x = xp.select(worse, now.last.point.x, state.point.x)
    point, values, age = setup.problem.evaluate(x, True), limits.function(x), now.age + state.steps
    stale = began | ((now.rounds == 0) & (age > 0)) | (age >= _STALE_STEPS)
    last = resize(setup, constraints, now.last, point, began, stale & is_differentiable(status))
    scales = measure(limits, setup.problem.box, point, values, last.size, last.columns)

    # The gap is the violation or, while a multiplier is not zero, the distance to its side.
    violation, shift = abs(limits.excess(values)), limits.excess(values, last.shift)
    gap, tolerance = abs(shift - last.shift), _MET * scales.rounding
    lacking = xp.where(gap <= tolerance, 0, gap / scales.reach)
    leeway = tolerance * eps**_CANCELLATION_POWER
    unmet = xp.where(violation <= leeway, 0, violation)
    feasible, met = xp.all(unmet == 0), xp.all(lacking == 0)
    slow = _PROGRESS * largest(lacking) > largest(now.gap / scales.reach)
    stalled = solved & slow & (now.rounds >= len(_OPENING))
    stalls = xp.where(stalled, now.stalls + 1, xp.where(ended, 0, now.stalls))
    # A constraint that was held on its side, and pulls away from it, is released for another try.
    loosened = _sides(now, limits).excess(values, last.shift) != shift
    spoilt = solved & xp.any(loosened)

    root = status == Status.ROOT.value
    exact = solved & ~spoilt & ((now.rtol <= settings.rtol) | root)
    # Where rounding limits the iteration, costs tell points apart only to √eps.
    blurred = stalled | (status == Status.PRECISION_LIMIT.value)
    slack = xp.maximum(settings.rtol, xp.where(blurred, eps**0.5, 0 * settings.rtol)) * point.norm
    slack = xp.maximum(slack, xp.where(root, settings.atol, 0))
    slack = xp.maximum(
        slack, xp.where(stalled, largest(scales.weight * xp.minimum(gap, leeway)), 0)
    )
    near = largest(scales.weight * xp.where(lacking == 0, 0, gap)) <= slack
    near &= xp.all(eps * gap <= xp.maximum(settings.rtol, eps**0.5) * scales.rounding)
    moved = largest(last.columns * (x - now.last.point.x) / last.size)
    closed = ended & (now.aim == _CLOSING) & feasible & (moved <= _CLOSING_MARGIN * now.slack)
    closed &= (
        (now.status != Status.ROOT.value) | (point.norm <= settings.atol) | (settings.atol == 0)
    )
    rounds, steps = now.rounds + ended.astype(np.int32), last.steps + state.steps
    verdict = first_of(
        xp.int32(0),
        (~is_differentiable(status), status),
        (exact & met, status),
        (closed, now.status),
        (ended & (now.aim == _RESTORING_FROM_START) & ~feasible, Status.INFEASIBLE),
        (steps >= settings.max_steps, Status.MAX_STEPS),
        (ended & (now.aim >= _RESTORING) & feasible & (rounds >= _MAX_ROUNDS), Status.STALLED),
    )
    aim = xp.where(exact & near, _CLOSING, xp.where(stalls >= _MAX_STALLS, _RESTORING, _PENALISED))
    aim = xp.where(rounds >= _MAX_ROUNDS, _RESTORING, aim)
    further = xp.where(ended, xp.where(feasible, _PENALISED, _RESTORING_FROM_START), _RESTORING)
    aim = xp.where(now.aim >= _RESTORING, further, aim)
    after = now._replace(
        last=last._replace(
            point=Point(x, point.norm, None).only_if(feasible),
            status=verdict,
            first_norm=xp.where(began, point.norm, last.first_norm),
            norm=point.norm,
            shift=xp.where(solved, shift, xp.where(now.aim >= _RESTORING, 0, last.shift)),
            unmet=unmet,
            output=point.output,
        ),
        aim=aim,
        finished=(verdict != 0) | (status == Status.UNFINISHED.value),
        rounds=rounds,
        stalls=stalls,
        age=xp.where(stale, 0, age),
        gap=xp.where(now.aim >= _RESTORING, np.inf, xp.where(solved, gap, now.gap)),
        reached=state.point.norm,
        status=status,
        slack=slack,
    )
    planned = _plan(
        after,
        _Findings(scales, violation, lacking, stalled | (now.aim == _CLOSING)),
        began,
        setup,
        constraints,
    )
    released = now.last._replace(point=after.last.point, shift=xp.where(loosened, 0, last.shift))
    again = now._replace(last=released, rtol=xp.maximum(now.rtol / _PROGRESS, settings.rtol))
    after = xp.select(after.finished, after, xp.select(spoilt, again, planned))
    return after._replace(
        last=after.last._replace(
            steps=steps,
            jacobian_evals=last.jacobian_evals + state.jacobian_evals,
            residual_evals=last.residual_evals + state.residual_evals + 1,
        )
    )


def _plan(
    now: _Round, found: _Findings, first: Array, setup: Setup, constraints: Constraints
) -> _Round:
    """`now`, with the weights, shifts and tolerances for its aim."""
    xp, last, scales = namespace(setup.x0), now.last, found.scales
    eps, power = _eps(setup, constraints.limits), _POWER if constraints.dense else _SQUARED_POWER
    # The rounding unit that counts is that of each row, against the residual.
    coarse = xp.maximum(scales.weight * scales.rounding * xp.reciprocal(last.norm), eps)
    top = xp.maximum(coarse**power, _LEAST_STRENGTH)
    stage = xp.minimum(now.rounds, len(_OPENING))
    opening, loose = xp.asarray([*_OPENING, (np.inf, 0)], top.dtype)[stage]
    at_fault = found.stalled & (_PROGRESS * found.lacking >= largest(found.lacking))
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
