"""A global fit in rounds, so that one hopeless curve neither fails the rest nor passes unseen.

The iteration judges the batch as a whole. So when it ends or pauses, each curve that is in doubt is
handed to it alone, with the shared parameters held. If that fails, the curve is left out with that
status. If anything changed, the joint fit goes on from there. Usually one round is all.

A Poisson mean below zero meets a quadratic penalty, which each further round makes stiffer.
"""

import dataclasses
import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxho._core import bounds, on_jax
from jaxho._core.arrays import NO, namespace, norm
from jaxho._core.problem import Box
from jaxho._core.state import Method, Setup
from jaxho._core.status import Status
from jaxho._derivatives.tools import FinalPoint, final_point
from jaxho._fit.coupled.curves import CurveTable, SharingCurves, block_of, couple, is_shared
from jaxho._fit.reading.inputs import Inputs
from jaxho._fit.reading.priors import noise_of
from jaxho._fit.single.job import run_silently
from jaxho._linear.schur import SchurLinear
from jaxho._run import drive
from jaxho._run.watch import Watch

# Stragglers are looked for after this many steps, and then each time that the steps double.
_FIRST_STEPS = 24
# Curves that still come and go after this many rounds never settle.
_MAX_ROUNDS = 12
# A straggler has this many times an average curve's share of what is left to gain.
_STRAGGLING = 10
# Fitting more curves than this alone takes the host longer than compiling their loop.
_MAX_SEPARATE_ON_HOST = 64
# A column or a singular value is in doubt under this many √eps of the residual or of the largest.
_FAINT = 10
# The penalty on a negative mean grows by this factor, until the cost gains under this power of eps
# from such means. A curve that needs it to grow by more than that power of 1 / eps is left out.
_STIFFENING, _TRESPASS_POWER, _STIFFEST_POWER = 100, 0.4, 0.75


class Round(NamedTuple):
    """The state of a global fit after a round."""

    params: Array  # as in `CurveTable`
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
    softness: Array | None  # as in `Noise`


def run(curves: SharingCurves, table: CurveTable, method: Method, watch: Watch) -> Round:
    """Fit the usable curves jointly. No argument may carry a derivative."""
    xp, settings = namespace(table.params), curves.plan.settings
    if settings.scale is not None:
        scale = curves.flat(xp.broadcast_to(settings.scale, table.params.shape))
        settings = settings._replace(scale=scale)

    def advance(now: Round) -> Round:
        these = dataclasses.replace(curves, softness=now.softness)
        problem, x0, status = couple(these, table._replace(params=now.params, faults=now.faults))
        steps = xp.minimum(settings.max_steps - now.steps, xp.maximum(now.steps, _FIRST_STEPS))
        setup = Setup(problem, method, settings._replace(max_steps=steps), x0, status)
        if xp.traced:
            state = drive.run_loop(setup, watch)[0]
        else:
            state = drive.run_on_host(setup, watch, lambda _: True)[0]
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
        return xp.when(ran & ~spent, lambda: _review(these, table, setup, final, now), now)

    none, one = xp.int32(0), xp.asarray(1, table.params.dtype)
    attempts, size = xp.zeros_like(table.faults), xp.ones_like(curves.flat(table.params))
    start = table.params, table.faults, attempts, one, size, one, *(none,) * 5, xp.asarray(True)
    softness = one if curves.plan.spec.poisson else None
    return xp.while_loop(lambda now: now.going, advance, Round(*start, softness))


def _review(
    curves: SharingCurves, table: CurveTable, setup: Setup, final: FinalPoint, now: Round
) -> Round:
    """Fit the doubtful curves alone, and decide whether another round follows."""
    xp, usable, shared = namespace(now.params), now.faults == 0, is_shared(curves.plan)
    paused, margin = now.status == Status.MAX_STEPS.value, 1 - curves.plan.traits.eps**0.5
    doubtful, straggling = (flags & usable for flags in _screen(setup, final))
    # If most curves are in doubt, the fault may lie with the shared values. Then all start afresh
    # and alone, once, and the joint fit goes on from there if that is lower.
    most = 2 * xp.sum(doubtful) > xp.sum(usable)
    afresh = most & (now.rounds == 1)
    resumed = xp.where(paused, (doubtful | straggling) & ~most, doubtful)
    # A curve may have gone astray for the shared values of the time, so it starts once more.
    restarted = xp.where(paused, resumed, ~usable & (now.attempts == 1))
    starts = xp.stack([now.params, xp.where(shared & ~afresh, now.params, table.params)])
    both = _fit_separately(curves, starts, xp.stack([resumed, restarted | (afresh & usable)]))
    first, second = (jax.tree.map(operator.itemgetter(i), both) for i in range(2))

    lower = (second.status > 0) & ((first.status <= 0) | (second.norm < margin * first.norm))
    taken = restarted & (lower | ~resumed)
    params = xp.where(taken[:, None], second.params, first.params)
    endings = xp.where(taken, second.status, first.status)
    # After a stall any gain is worth a round: one curve a hair off its minimum can be the cause.
    enough = xp.where(now.status == Status.STALLED.value, 1, margin) * first.first_norm
    wanted, gained = resumed | restarted, first.norm < enough.astype(first.norm.dtype)
    afresh &= norm(second.norm / now.unit) < margin * now.norm / now.unit
    params, wanted = xp.where(afresh, second.params, params), wanted & ~afresh
    failed = wanted & (endings <= 0)
    faults = xp.where(wanted, xp.minimum(endings, 0), now.faults)
    stiffen = NO
    if now.softness is not None:
        below, lost = (usable & ~paused & a for a in xp.call(_bad_means, curves, now.params))
        stiffen = xp.any(below) & (now.softness > curves.plan.traits.eps**_STIFFEST_POWER)
        faults = xp.where(lost | (below & ~stiffen), np.int32(Status.INFEASIBLE), faults)
    changed = xp.any((faults != now.faults) | (gained & ~failed)) | afresh | stiffen
    hopeless = xp.all(faults != 0)
    going = (paused | changed) & ~hopeless & (now.rounds < _MAX_ROUNDS)

    status = xp.where(changed & (now.status > 0), np.int32(Status.STALLED), now.status)
    if now.softness is not None:
        now = now._replace(
            softness=xp.where(going & stiffen, now.softness / _STIFFENING, now.softness)
        )
    return now._replace(
        params=xp.where(going, params, now.params),
        faults=xp.where(going, faults, now.faults),
        attempts=now.attempts + failed.astype(np.int32),
        status=xp.where(hopeless, xp.max(xp.where(usable, faults, -128)), status),
        going=going,
    )


def _bad_means(curves: SharingCurves, params: Array) -> tuple[Array, Array]:
    """Which curves gain from a negative mean, and which have a count without a mean."""

    def one(setup: Setup, free: Array) -> tuple[Array, Array]:
        block = block_of(setup)
        noise = noise_of(block.link)
        mean = noise.replace_omitted(block.model(free)[: noise.y.size])
        below = noise.trespass(mean) > block.traits.eps**_TRESPASS_POWER
        return below, noise.is_unexplained(mean).any()

    return curves.each(one, params)


def _screen(setup: Setup, final: FinalPoint) -> tuple[Array, Array]:
    """Flag the curves worth a fit of their own, and those with most of the projected residual.

    The first kind can still lower its cost, or has a Jacobian that is nearly singular or not
    finite. This only selects curves: every status comes from the iteration.
    """
    problem, (point, size, unit, _) = setup.problem, final
    linear = setup.method.lineariser(problem, point, None, size, unit)
    assert isinstance(linear, SchurLinear)
    xp, parts, eps = namespace(size), linear.parts, problem.traits.eps
    free = ~bounds.blocked(problem.box, point.x, -linear.gradient)
    if problem.box is not None:
        free |= bounds.unpressed(problem.box, abs(linear.gradient), 0)
    inverse = linear.factor(xp.where(free, xp.reciprocal(linear.columns), 0))
    projected, columns, free = (
        parts.split(array)[1] for array in (inverse.projected_residual, linear.columns, free)
    )
    left = norm(projected, axis=0)
    level = left <= eps**0.25 * linear.scatters + linear.roundings
    faint = free & ~(columns > _FAINT * eps**0.5 * xp.sqrt(linear.costs))
    deficient = xp.sum(inverse.own.values > _FAINT * eps**0.5, axis=0) < xp.sum(free, axis=0)
    broken = ~xp.all(xp.isfinite(linear.squares), axis=0)
    straggling = left**2 >= xp.minimum(_STRAGGLING * xp.mean(left**2), xp.max(left**2))
    return ~level | xp.any(faint, axis=0) | deficient | broken, straggling & (left > 0)


class _SeparateFit(NamedTuple):
    """How the fit of one curve ended. All but `params` are zero if there was none."""

    params: Array
    status: Array
    norm: Array
    first_norm: Array


def _fit_separately(curves: SharingCurves, starts: Array, wanted: Array) -> _SeparateFit:
    """Fit the `wanted` curves one by one, with the shared parameters held.

    `starts` and `wanted` have an axis of tries, and then one of curves.
    """
    xp, own = namespace(starts), curves.batch.own
    norms = (xp.zeros(wanted.shape, starts.dtype) for _ in range(2))
    found = _SeparateFit(starts, xp.zeros(wanted.shape, np.int32), *norms)
    if xp.traced or wanted.sum() > _MAX_SEPARATE_ON_HOST:
        return xp.when(
            xp.any(wanted), lambda: xp.call(_map_separately, curves, found, wanted), found
        )
    for place in zip(*np.nonzero(wanted), strict=True):
        one = _fit_one(curves, jax.tree.map(operator.itemgetter(place[1]), own), starts[place])
        for table, value in zip(found, one, strict=True):
            xp.put(table, place, value)
    return found


def _map_separately(curves: SharingCurves, found: _SeparateFit, wanted: Array) -> _SeparateFit:
    def one(lane: tuple[Inputs, _SeparateFit, Array]) -> _SeparateFit:
        own, blank, wanted = lane
        return on_jax.when(wanted, lambda: _fit_one(curves, own, blank.params), blank)

    return lax.map(lambda tries: lax.map(one, (curves.batch.own, *tries)), (found, wanted))


def _fit_one(curves: SharingCurves, own: Inputs, start: Array) -> _SeparateFit:
    xp, plan, block = namespace(start), curves.plan, block_of(curves.setup(own))
    box = Box(*(xp.where(is_shared(plan), start, side) for side in block.box or (-np.inf, np.inf)))
    problem = dataclasses.replace(block, box=box)
    state = run_silently(Setup(problem, plan.method, plan.settings, start, xp.int32(0)))[0]
    return _SeparateFit(state.point.x, state.status, state.point.norm, state.first_norm)
