"""What a fit reports once the iteration has ended: its residual and its uncertainties."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._constraints.covariance import Active
from jaxho._core import bounds
from jaxho._core.arrays import NO, namespace, norm, safe_root
from jaxho._core.problem import Problem, Rows
from jaxho._core.status import Status
from jaxho._derivatives import implicit
from jaxho._derivatives.tools import (
    FinalPoint,
    is_differentiable,
    mask_derivatives,
    model_output,
)
from jaxho._fit.reading.information import Information
from jaxho._fit.reading.noise import Noise
from jaxho._fit.reading.priors import information, noise_of, priors_of, with_priors
from jaxho._fit.single.covariance import Covariance, count, covariance_at, sandwich
from jaxho._fit.single.estimates import Numbers, Uncertainty
from jaxho._fit.single.plan import Plan
from jaxho._run.solution import Solution

# Rounding limits a fit if it makes up this share of the residual,
_ROUNDING_SHARE = 0.3
# unless that residual is under this share of the data's variation, and so the fit exact,
_EXACT_FIT = 1e-4
# or if correlations magnify it to this relative error in a parameter.
_COARSE_PARAMETER = 1e-3
# A fit that rounding limits has failed if its residual is still this share of the data.
_UNFITTED = 0.1
# So has one whose terms cancel, if the bound on their rounding is this many times the residual,
# and that residual this share of the data's variation. Rounding then makes a tenth of χ² or more.
_CANCELLED, _VISIBLE = 5, 3e-3
# Past this many known standard deviations a residual is an outlier, and not normal noise.
_OUTLIER = 4.0


class Sums(NamedTuple):
    """Totals over the data points, from which the noise level is estimated."""

    cost: Array
    points: Array
    influence: Array  # Σψ², where ψ is the slope of the loss; in the final unit unless absolute
    stiffness: Array  # Σψ′
    variation: Array  # of the weighted data about their mean, in the final unit
    magnitude: Array  # the same about zero


def summarise(
    plan: Plan,
    problem: Rows,
    start: Array,
    end: Any,
    final: FinalPoint,
    x: Array | None = None,
    held: Active | None = None,
) -> Numbers:
    """The results of a fit that has ended. Every float in them is differentiable.

    Args:
        start: supplies the fixed parameters.
        end: the last state of the iteration, or of the method of multipliers.
        x, held: with constraints, the differentiable solution and those that the errors respect.
    """
    problem, start = mask_derivatives(final.valid, (problem, start))
    xp, parameters, absolute = namespace(final.point.x), plan.parameters, plan.spec.absolute
    x = implicit.solution(plan.method.lineariser, problem, final) if x is None else x
    residual, sums, negative = problem.run(_residual_and_sums, plan.data, absolute, x, final)
    # Equal bounds that were not known beforehand fix a parameter too.
    box, cost, points = problem.box, sums.cost, sums.points
    pinned = xp.zeros(x.shape, bool) if box is None else box.lower == box.upper
    active = xp.where(pinned, 0, bounds.side(box, final.point.x))
    priors, indices = priors_of(problem) if plan.spec.priors else None, np.array(plan.spec.priors)
    if priors is not None:
        misses = (parameters.put(x, start)[indices] - priors.mean) * priors.weights()
        cost, points = cost + xp.sum(misses**2) / 2, points + priors.points()
    restricted = None if held is None else held.rank(box, pinned)
    points = points if restricted is None else points + restricted
    numbers = results(plan, end, start, x, active, residual, cost, points - count(~pinned))
    numbers = numbers._replace(restricted=restricted)
    method = plan.method if held is None else held.method
    if (lineariser := method.lineariser.for_covariance()) is None:
        return mask_derivatives(final.valid, _checked(plan, numbers, negative > 0, NO))

    slope = _mean_slope(sums)
    if priors is not None:  # a loss flattens the cost of the data, and not that of the priors
        priors = priors._replace(sd=priors.sd * xp.sqrt(slope)) if plan.loss.rho else priors
        problem = with_priors(problem, priors)
    problem, at = problem.map_links(information), final
    if held is not None:
        problem, at = held.stacked(problem, final)
    found, reliable = covariance_at(method, lineariser, problem, x, at, pinned, sums.magnitude)
    root, ranked, dof = found.root, found.ranked, points - count(found.ranked)
    if held is not None and restricted is not None:
        root = held.confine(root, ranked, x, box, restricted)
    scatter = scatter_of(sums, dof, absolute, final.unit)
    if priors is not None and not absolute:
        scatter = xp.where(priors.used & (sums.stiffness > 0), priors.scatter, scatter)
    if priors is not None and plan.loss.rho:
        rows = _with_fixed_rows(plan, root)[indices] * priors.weights()[:, None]
        ratio = xp.where(
            (scatter > 0) & (scatter < np.inf), priors.scatter * xp.reciprocal(scatter), 1
        )
        root = sandwich(root, xp.where(ranked[None, :], rows, 0), ratio**2 / slope - 1)
    stderr = found._replace(root=root).standard_errors(scatter)
    coarse = is_coarse(plan, final, sums, found, stderr)
    # The quick stage leaves all that is in doubt to the full method.
    doubtful = NO if plan.method.probes else ~reliable | (negative > 0)
    if x.dtype == np.float32:  # where rounding may hide the data themselves, or cost a rank
        least = xp.minimum(found.rounding / _ROUNDING_SHARE, final.point.norm / final.unit)
        doubtful |= (least > _UNFITTED * xp.sqrt(sums.magnitude)) & (sums.magnitude > 0)
        doubtful |= _is_cancellation(plan, final, sums, found)
        coarse |= found.is_deficient
    stderr, uncertainty = xp.where(final.valid, stderr, np.nan), Uncertainty(root, ranked, scatter)
    numbers = with_errors(plan, numbers._replace(dof=dof), stderr, uncertainty, coarse)
    return mask_derivatives(final.valid, _checked(plan, numbers, negative > 0, doubtful))


def results(
    plan: Plan, end: Any, start: Array, x: Array, active: Array, residual: Any, cost: Any, dof: Any
) -> Numbers:
    """Results in the caller's shapes, as yet without errors, from flat free parameters `x`."""
    xp, parameters, layout = namespace(x), plan.parameters, plan.parameters.layout
    active = parameters.put(active, xp.zeros(layout.size, np.int8))
    solution = Solution(
        x=layout.unflatten(parameters.put(x, start)),
        residual=residual,
        cost=cost,
        status=end.status,
        active_bounds=layout.unflatten_marks(active),
        steps=end.steps,
        jacobian_evals=end.jacobian_evals,
        residual_evals=end.residual_evals,
        history=None,
    )
    unknown = layout.unflatten(xp.full(start.shape, np.nan, x.dtype))
    return Numbers(solution, unknown, dof, None, xp.asarray(False))


def with_errors(
    plan: Plan, numbers: Numbers, stderr: Array, uncertainty: Uncertainty, coarse: Array
) -> Numbers:
    """`numbers` with these errors of the free parameters, and zeros for the fixed ones."""
    layout, root = plan.parameters.layout, _with_fixed_rows(plan, uncertainty.root)
    stderr = layout.unflatten(plan.parameters.put(stderr, np.zeros(layout.size, stderr.dtype)))
    return numbers._replace(
        stderr=stderr, uncertainty=uncertainty._replace(root=root), coarse=coarse
    )


def _with_fixed_rows(plan: Plan, root: Array) -> Array:
    """The root of a covariance, with a row of zeros for each fixed parameter."""
    zeros = np.zeros(plan.parameters.layout.size, root.dtype)
    return plan.parameters.put(root.swapaxes(-1, -2), zeros).swapaxes(-1, -2)


def _checked(plan: Plan, numbers: Numbers, negative: Array, doubtful: Array) -> Numbers:
    """Turn a success into a failure if it is `doubtful`, or a Poisson mean is `negative`."""
    xp, status = namespace(numbers.solution.cost), numbers.solution.status

    def fail(condition: Array, failure: Status) -> Array:
        return xp.where(condition, np.int32(failure), status)

    if plan.data.dtype == np.float32 or not plan.method.probes:  # nothing else is ever in doubt
        status = fail(doubtful & (status > 0), Status.STALLED)
    if plan.spec.poisson and plan.method.probes:
        ran = is_differentiable(status) & (status != Status.UNFINISHED.value)
        status = fail(ran & ~xp.isfinite(numbers.solution.cost), Status.NONFINITE_START)
        if not plan.limits_mean:
            status = fail((status > 0) & negative, Status.INFEASIBLE)
    return numbers.with_solution(status=status)


def is_coarse(plan: Plan, final: FinalPoint, sums: Sums, found: Covariance, stderr: Array) -> Array:
    """Whether rounding limits a fit.

    It does if it drowns the residual, if an unknown's rounding unit exceeds its `stderr`, or if
    correlations magnify it. In an exact fit only the last counts, and in float64 it does not.
    """
    xp, length, eps = namespace(found.rounding), final.point.norm / final.unit, plan.traits.eps
    drowned = found.rounding > _ROUNDING_SHARE * length
    drowned |= xp.any((stderr > 0) & (stderr < eps * abs(final.point.x)))
    drowned &= length > _EXACT_FIT * xp.sqrt(sums.variation)
    if found.rounding.dtype != np.float32:
        return drowned
    return drowned | _is_correlated(found, eps)


def _is_correlated(found: Covariance, eps: float) -> Array:
    xp = namespace(found.rounding)
    return xp.max(norm(found.directions), axis=-1) * eps > _COARSE_PARAMETER


def _is_cancellation(plan: Plan, final: FinalPoint, sums: Sums, found: Covariance) -> Array:
    """Whether the residual is the rounding of large terms, as in a polynomial far from zero."""
    xp, length = namespace(found.rounding), final.point.norm / final.unit
    drowned = (found.rounding > _CANCELLED * length) & (length > _VISIBLE * xp.sqrt(sums.variation))
    return drowned & (found.is_deficient | _is_correlated(found, plan.traits.eps))


def _residual_and_sums(
    problem: Rows, data: Layout, absolute: bool, x: Array, final: FinalPoint
) -> tuple[Array, Sums, Array]:
    """The residual, its sums, and how many blocks have a negative Poisson mean."""

    def evaluate(block: Problem) -> tuple[Array, Sums, Array]:
        noise, values = noise_of(block.link), model_output(block, x, final.point.output)
        residual = noise.standardise(values[: data.size])
        negative: Any = noise.is_negative(values) if noise.poisson else np.False_
        sums = sums_of(noise, residual, absolute, final.unit)
        return data.unflatten(residual), sums, negative.astype(np.int32)

    if isinstance(problem, Problem):  # one evaluation serves all
        return evaluate(problem)
    sums, negative = problem.total(lambda block: evaluate(block)[1:])
    return problem.collect(lambda block: evaluate(block)[0]), sums, negative


def sums_of(noise: Noise, residual: Array, absolute: bool, unit: Array) -> Sums:
    """The `Sums` of a standardised `residual`, before any loss."""
    xp, points = namespace(residual), noise.count()

    def total(values: Array) -> Array:
        return xp.sum(values if noise.kept is None else xp.where(noise.kept, values, 0))

    influence, slopes = noise.loss.influence(residual)
    squares = (influence if absolute else influence / unit) ** 2
    if absolute and noise.loss.rho:
        # Where the noise is known, so are the means of ψ² and ψ′, but for the outliers.
        outlying = abs(residual) > _OUTLIER
        square, slope = noise.loss.normal_means()
        squares, slopes = xp.where(outlying, squares, square), xp.where(outlying, slopes, slope)
    elif absolute:
        squares = slopes

    def about(level: Any) -> Array:
        flat = Information(noise)(xp.full_like(noise.y, level)) - Information(noise)(noise.y)
        return xp.stop_gradient(xp.sum((flat / unit) ** 2))

    variation = magnitude = about(0)  # float64 has digits to spare for a large mean
    if residual.dtype == np.float32:
        variation = about(total(noise.y) / xp.maximum(points, 1).astype(residual.dtype))
    cost = xp.sum(noise.loss(residual) ** 2) / 2
    return Sums(cost, points, total(squares), total(slopes), variation, magnitude)


def _mean_slope(sums: Sums) -> Array:
    xp = namespace(sums.stiffness)
    slope = sums.stiffness / xp.maximum(sums.points, 1).astype(sums.stiffness.dtype)
    return xp.where(slope > 0, slope, 1)  # otherwise the scatter is infinite


def scatter_of(sums: Sums, dof: Array, absolute: bool, unit: Array) -> Array:
    """Huber's estimate (Robust Statistics, 1981). Without a loss it is √(χ²/dof), or 1."""
    xp, number = namespace(unit), sums.points if absolute else dof
    mean_square = sums.influence / xp.maximum(number, 1).astype(unit.dtype)
    scatter = (1 if absolute else unit) * safe_root(mean_square) / _mean_slope(sums)
    return xp.where((sums.stiffness > 0) & (number > 0), scatter, np.inf)
