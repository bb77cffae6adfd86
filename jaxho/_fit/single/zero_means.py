"""Whether a Poisson mean that ends at or below zero is the fit's doing, or the model's rounding.

A difference of cumulative counts rounds to zero far sooner than its slope does. So the slopes tell
a mean that is merely small from one that is negligible, and how much its count matters.
"""

from jax import Array

from jaxho._constraints.ending import Ending
from jaxho._core.arrays import largest, namespace
from jaxho._core.problem import Problem
from jaxho._core.state import Setup
from jaxho._core.status import Status
from jaxho._derivatives.tools import is_differentiable
from jaxho._fit.reading.noise import Noise
from jaxho._fit.reading.priors import noise_of
from jaxho._linear.dense import FromSource

# A mean of zero is put down to rounding only if its slope is this share of that of a mean of one
# rounding unit. Otherwise its count lies far beyond the last mean that can be told from zero.
_LEAST_SLOPE = 1e-5
# All such counts together may be able to move the fit by this share of a standard error.
_MAX_PULL = 0.3
# A negative mean is rounding if one standard error changes it by under this share of itself.
_INERT = 0.03
# Up to this many rounding units, a step of one in a mean is a jump in the cost. It is at most the
# 2·log 2 of a doubling, for each count.
_FEW_UNITS, _JUMP = 8, 1.4


def is_suspect(setup: Setup, end: Ending) -> Array:
    """Whether a solve ended with a negative mean, or with a count that has none."""
    noise, mean = _means(setup, end)
    return noise.is_negative(mean) & _has_run(end)


def jumps(setup: Setup, end: Ending) -> Array:
    """If a solve stalled, the jumps in the sum of squares that may have held it up; else zero."""
    noise, mean = _means(setup, end)
    xp, units = namespace(mean), mean / noise.quantum()
    coarse = (units > 1 / _FEW_UNITS) & (units < _FEW_UNITS) & (end.status == Status.STALLED.value)
    return _JUMP * xp.sum(xp.where(coarse, noise.y, 0))


def has_lost_counts(setup: Setup, end: Ending) -> Array:
    """Whether a solve ended with a count that has no mean."""
    noise, mean = _means(setup, end)
    return namespace(mean).any(noise.is_unexplained(mean)) & _has_run(end)


def faults(setup: Setup, end: Ending) -> tuple[Array, Array]:
    """Whether some mean is negative, and whether some count has none, other than by rounding.

    A count pulls on the fit by the slope of the logarithm of its mean. Where that is unknown, it is
    taken to be the largest among the other means.
    """
    problem, lineariser, (noise, mean) = setup.problem, setup.method.lineariser, _means(setup, end)
    assert isinstance(problem, Problem) and isinstance(lineariser, FromSource)
    xp, unit = namespace(mean), noise.quantum()
    matrix = lineariser.source(problem, end.point._replace(output=end.output), end.size).matrix
    slopes, known = noise.zero_omitted(matrix[: mean.size]) * end.size, xp.maximum(mean, unit)
    information = slopes**2 / known[:, None]
    total = xp.sum(information, axis=0)
    changes = slopes * xp.reciprocal(xp.sqrt(total))[None, :]  # for one standard error
    change, lost = largest(changes), noise.is_unexplained(mean)
    harmless = xp.sum(lost, dtype=mean.dtype) * xp.max(change / known) <= _MAX_PULL

    # A background at zero has a slope everywhere, which says nothing of how small a mean is.
    is_background = 2 * xp.sum(xp.where(mean[:, None] < unit, information, 0), axis=0) > total
    tail = largest(xp.where(is_background[None, :], 0, changes))
    reached = xp.all(~lost | (tail > _LEAST_SLOPE * unit * xp.max(tail / known)))
    inert = noise.may_be_rounding(mean) & (change < _INERT * -mean)
    excused = (end.status > 0) & reached & harmless
    return xp.any(noise.is_below_zero(mean) & ~inert), xp.any(lost) & ~excused


def _means(setup: Setup, end: Ending) -> tuple[Noise, Array]:
    assert isinstance(setup.problem, Problem) and end.output is not None
    noise = noise_of(setup.problem.link)
    return noise, noise.replace_omitted(end.output[: noise.y.size])


def _has_run(end: Ending) -> Array:
    return is_differentiable(end.status) & (end.status != Status.UNFINISHED.value)
