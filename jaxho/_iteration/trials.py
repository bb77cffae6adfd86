"""One set of trials on a subproblem: a corrected step for each damping."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._base.arrays import largest
from jaxho._base.correction import Trial, count
from jaxho._base.problem import Point
from jaxho._base.state import Method
from jaxho._iteration.subproblem import Subproblem, damped_step

# A step needs no correction if it gains this share of what the linear model predicts.
_GOOD_RATIO = 0.9
# Steps are short or long by their largest change to an unknown, relative to its size.
_SHORT_STEP = 0.1
_LONG_STEP = 2.0


class Winner(NamedTuple):
    """The best trial of a set."""

    point: Point
    predicted: Array  # the gain that the linear model promised it
    damping: Array
    least_damped: Array
    least_gain: Array  # promised to the most damped trial
    evaluations: Array  # of the whole set


def run_trials(
    sub: Subproblem, method: Method, damping: Array, undamped: Array, wanted: Array
) -> Winner:
    """Trials around `damping`, or one plain Gauss–Newton step if `undamped`."""
    xp, factors = sub.xp, method.damping.factors().astype(damping.dtype)
    if factors.size == 1:
        damping = damping * factors[0]
        trial, predicted = _corrected(sub, method, damping, undamped, wanted)
        point = trial.point
        if method.damping.guarded and sub.self_scaled:
            point = point.only_if(_trusted(sub, point, predicted))
        return Winner(point, predicted, damping, xp.asarray(True), predicted, trial.evaluations)

    def sweep() -> Winner:
        dampings = damping * factors
        trials, predicted = xp.map_trials(
            lambda trial: _corrected(sub, method, trial[0], np.False_, trial[1]),
            (dampings, xp.broadcast_to(sweeping, factors.shape)),
        )
        index = xp.argmin(trials.point.norm)
        point = jax.tree.map(lambda leaf: leaf[index], trials.point)
        evaluations = xp.sum(trials.evaluations, dtype=np.int32)
        return Winner(
            point, predicted[index], dampings[index], index == 0, predicted[-1], evaluations
        )

    def gauss_newton() -> Point:
        first, model = damped_step(sub, 0 * damping, False)
        return model.probe(first, closing)[0]

    closing, sweeping = wanted & undamped, wanted & ~undamped
    plain = xp.when(closing, gauss_newton, sub.point.only_if(np.False_))
    alone = Winner(plain, sub.norm, damping, xp.asarray(True), sub.norm, count(closing))
    return xp.when(sweeping, sweep, alone)


def _corrected(
    sub: Subproblem, method: Method, damping: Array, undamped: Any, wanted: Array
) -> tuple[Trial, Array]:
    """The trial at one damping, and its predicted gain."""
    xp, rule, correction = sub.xp, method.damping, method.correction
    first, model = damped_step(sub, xp.where(undamped, 0, damping), rule.guarded & ~undamped)
    predicted = sub.inverse.gain(first)
    if not rule.lazy:
        return correction.trial(model, first, wanted), predicted
    enough = sub.unit * xp.sqrt(xp.maximum(sub.norm**2 - _GOOD_RATIO * predicted, 0))
    enough = xp.where(undamped, np.finfo(enough.dtype).max, enough)
    if sub.linear.stores_matrix:
        return correction.lazy_trial(model, first, wanted, enough), predicted
    # Here the guard is costly, so a short step that gains enough goes without it.
    short = wanted & (largest(first * sub.scale / sub.size) <= _SHORT_STEP)
    plain = xp.when(short, lambda: model.probe(first, short)[0], model.no_point)
    more = wanted & (plain.norm > enough)
    point, evaluations = xp.when(
        more, lambda: correction.lazy_trial(model, first, more, enough), Trial(plain, count(more))
    )
    return Trial(point, evaluations + count(short)), predicted


def _trusted(sub: Subproblem, point: Point, predicted: Array) -> Array:
    """Whether a lone trial is short, or gains what the linear model foresaw.

    Any other can lower the cost and yet land where the model no longer responds to some
    unknown, like a peak thrown out of the data. No later step could bring it back.
    """
    foreseen = abs(sub.cost_change(point) - predicted) <= (1 - _GOOD_RATIO) * predicted
    return foreseen | (largest((point.x - sub.point.x) / sub.size) <= _LONG_STEP)
