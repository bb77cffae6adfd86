"""One set of trials on a subproblem: a corrected step for each damping."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._core.arrays import largest
from jaxho._core.corrections import Trial, count
from jaxho._core.problem import Point
from jaxho._core.state import Method
from jaxho._core.subproblem import Subproblem, damped_step

# A step needs no correction if it gains this share of what the linear model predicts. A
# correction costs far less than the next Jacobian, unless each one needs a pass over J.
_ENOUGH = 0.999
_ENOUGH_IF_COSTLY = 0.9
# A gain was foreseen if the prediction is off by no more than this share.
_FORESEEN = 0.1
# A gain under this share of the prediction is luck, and justifies only a short step.
_MEAGRE = 0.1
# Steps are judged by their largest change to an unknown, relative to its size. A short one is
# tried before any costly guard. A moderate one cannot leap, so its gain decides however it bends.
_SHORT_STEP, _MODERATE_STEP, _LONG_STEP = 0.1, 1.0, 2.0


class Winner(NamedTuple):
    """The best trial of a set."""

    point: Point
    predicted: Array  # the gain that the linear model promised it
    damping: Array
    least_damped: Array
    least_gain: Array  # promised to the most damped trial
    evaluations: Array  # of the whole set


class Undamped(NamedTuple):
    """Whether a trial is the Gauss–Newton step instead, and how to take it if so."""

    chosen: Array
    bare: Array  # with no guard and no correction
    shift: Array | None = None
    curvature: Array | None = None  # to add to JᵀJ, for a damped trial too
    fraction: Array | None = None  # of the step to take, likewise


_DAMPED = Undamped(np.False_, np.False_)  # type: ignore[arg-type]


def no_winner(sub: Subproblem, damping: Array) -> Winner:
    nowhere, xp = sub.point.only_if(np.False_), sub.xp
    return Winner(nowhere, sub.norm, damping, xp.asarray(True), sub.norm, xp.int32(0))


def run_trials(
    sub: Subproblem, method: Method, damping: Array, undamped: Undamped, wanted: Array
) -> Winner:
    """Trials around `damping`, or the one `undamped` step."""
    xp, factors = sub.xp, method.damping.factors().astype(damping.dtype)

    def single() -> Winner:
        chosen = damping * factors[0]
        trial, predicted = _corrected(sub, method, chosen, undamped, wanted)
        point = trial.point
        if method.damping.guarded and sub.self_scaled:
            point = point.only_if(_trusted(sub, point, predicted))
        return Winner(point, predicted, chosen, xp.asarray(True), predicted, trial.evaluations)

    def gauss_newton() -> Winner:
        first, _, model = damped_step(sub, 0 * damping, False)
        return none._replace(point=model.evaluate(first, closing), evaluations=count(closing))

    if factors.size == 1:
        return _unless_it_fails(sub, single, damping)
    closing, sweeping = wanted & undamped.chosen, wanted & ~undamped.chosen
    none = no_winner(sub, damping)
    alone = xp.when(closing, lambda: _unless_it_fails(sub, gauss_newton, damping), none)
    return xp.when(sweeping, lambda: run_sweep(sub, method, damping, sweeping), alone)


def run_sweep(sub: Subproblem, method: Method, damping: Array, wanted: Array) -> Winner:
    """All of the rule's dampings, side by side."""
    xp, dampings = sub.xp, damping * method.damping.factors().astype(damping.dtype)

    def sweep() -> Winner:
        trials, predicted = xp.map_trials(
            lambda trial: _corrected(sub, method, trial[0], _DAMPED, trial[1]),
            (dampings, xp.broadcast_to(wanted, dampings.shape)),
        )
        index = xp.argmin(trials.point.norm)
        point = jax.tree.map(lambda leaf: leaf[index], trials.point)
        evaluations = xp.sum(trials.evaluations, dtype=np.int32)
        return Winner(
            point, predicted[index], dampings[index], index == 0, predicted[-1], evaluations
        )

    return _unless_it_fails(sub, sweep, damping)


def _unless_it_fails(sub: Subproblem, trials: Callable[[], Winner], damping: Array) -> Winner:
    """If a check inside the model raises an error at some trial point, the trials have failed."""
    winner = sub.xp.unless_it_fails(trials, None, sub.problem.traits.opaque)
    return winner or no_winner(sub, damping)._replace(evaluations=sub.xp.int32(1))


def _corrected(
    sub: Subproblem, method: Method, damping: Array, undamped: Undamped, wanted: Array
) -> tuple[Trial, Array]:
    """The trial at one damping, and its predicted gain."""
    xp, rule, correction = sub.xp, method.damping, method.correction
    chosen, bare, shift, curvature, fraction = undamped
    damping = xp.where(chosen, 0, damping)
    first, predicted, model = damped_step(
        sub, damping, rule.guarded & ~bare, shift, curvature, fraction
    )
    if not rule.lazy:
        return correction.trial(model, first, wanted), predicted
    length, is_small = largest(first * sub.scale / sub.size), model.bend_is_small
    moderate = length <= _MODERATE_STEP
    model = model._replace(bend_is_small=lambda c1, c2: is_small(c1, c2) | moderate)
    share = _ENOUGH if sub.linear.stores_matrix else _ENOUGH_IF_COSTLY
    enough = sub.unit * xp.sqrt(xp.maximum(sub.norm**2 - share * predicted, 0))
    enough = xp.where(bare, np.finfo(enough.dtype).max, enough)
    if sub.linear.stores_matrix:
        return correction.lazy_trial(model, first, wanted, enough), predicted
    # Here the guard is costly, so a short step that gains enough goes without it.
    short = wanted & (length <= _SHORT_STEP)
    plain = xp.when(short, lambda: model.evaluate(first, short), model.no_point)
    more = wanted & (plain.norm > enough)
    point, evaluations = xp.when(
        more, lambda: correction.lazy_trial(model, first, more, enough), Trial(plain, count(more))
    )
    return Trial(point, evaluations + count(short)), predicted


def _trusted(sub: Subproblem, point: Point, predicted: Array) -> Array:
    """Whether a lone trial is short, or the linear model foresaw its gain well enough.

    Any other can lower the cost and yet land where the model no longer responds to some
    unknown, like a peak thrown out of the data. No later step could bring it back.
    """
    gain, length = sub.cost_change(point), largest((point.x - sub.point.x) / sub.size)
    foreseen = abs(gain - predicted) <= _FORESEEN * predicted
    earned = (gain >= _MEAGRE * predicted) & (length <= _LONG_STEP)
    return foreseen | earned | (length <= _SHORT_STEP)
