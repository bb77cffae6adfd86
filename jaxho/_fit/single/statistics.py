"""What a fit reports once the iteration has ended: its residual and its uncertainties."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._core import bounds, on_jax
from jaxho._core.arrays import largest, namespace, norm, safe_root
from jaxho._core.linear import CovarianceRoot, Lineariser, rounding_error
from jaxho._core.problem import Problem, Rows
from jaxho._core.state import Method
from jaxho._derivatives import implicit
from jaxho._derivatives.tools import (
    FinalPoint,
    differentiate_as,
    mask_derivatives,
    model_output,
    require_derivatives,
    residual_jacobian,
    secants,
)
from jaxho._fit.reading.noise import Information, Noise
from jaxho._fit.reading.priors import information, noise_of, priors_of, sandwich, with_priors
from jaxho._fit.single.plan import Plan
from jaxho._fit.single.task import Task
from jaxho._jax.context import traces
from jaxho._run import batch

# Rounding limits a fit if it makes up this share of the residual,
_ROUNDING_SHARE = 0.3
# unless that residual is under this share of the data's variation, and so the fit exact,
_EXACT_FIT = 1e-4
# or if correlations magnify it to this relative error in a parameter.
_COARSE_PARAMETER = 1e-3
# Past this many known standard deviations a residual is an outlier, and not normal noise.
_OUTLIER = 4.0


class Uncertainty(NamedTuple):
    """The covariance as `root @ root.T`, over the columns of `root` that are `ranked`.

    The other columns are directions that the data do not determine. `root` has one row for
    each parameter, fixed ones too.
    """

    root: Array
    ranked: Array
    scatter: Array  # the standard deviation of a weighted residual


class Summary(NamedTuple):
    """The numbers of a fit. Parameters are flat vectors that include the fixed ones."""

    params: Array
    stderr: Array
    active: Array
    residual: Array
    cost: Array
    dof: Array
    uncertainty: Uncertainty | None
    coarse: Array  # rounding limits the result
    reliable: Array  # false if the normal equations were too inaccurate


class Sums(NamedTuple):
    cost: Array
    points: Array
    influence: Array  # Σψ², where ψ is the slope of the loss; in the final unit unless absolute
    stiffness: Array  # Σψ′
    variation: Array  # of the weighted data about their mean, in the final unit


def summarise(plan: Plan, task: Task, final: FinalPoint) -> Summary:
    """Evaluate a finished fit. Every float in the result is differentiable."""
    problem, start = mask_derivatives(final.valid, (task.problem, task.start))
    xp, parameters = namespace(final.point.x), plan.parameters
    x = implicit.solution(plan.method.lineariser, problem, final)
    residual, sums = problem.run(_residual_and_sums, plan.data, plan.spec.absolute, x, final)
    zeros, params, box = xp.zeros_like(start), parameters.put(x, start), problem.box
    # Equal bounds that were not known beforehand fix a parameter too.
    pinned = xp.zeros(x.shape, bool) if box is None else box.lower == box.upper
    active = xp.where(pinned, 0, bounds.side(box, final.point.x))
    unknowns, cost, points = xp.sum(~pinned, dtype=np.int32), sums.cost, sums.points
    priors, indices = priors_of(problem) if plan.spec.priors else None, np.array(plan.spec.priors)
    if priors is not None:
        cost = cost + xp.sum(((params[indices] - priors.mean) * priors.weights()) ** 2) / 2
        points = points + priors.points()
    summary = Summary(
        params=params,
        stderr=zeros + np.nan,
        active=parameters.put(active, zeros.astype(np.int8)),
        residual=residual,
        cost=cost,
        dof=points - unknowns,
        uncertainty=None,
        coarse=xp.asarray(False),
        reliable=xp.asarray(True),
    )
    lineariser = plan.method.lineariser.for_covariance()
    if lineariser is None:
        return mask_derivatives(final.valid, summary)

    slope = _mean_slope(sums)
    if priors is not None:  # a loss flattens the cost of the data, and not that of the priors
        priors = priors._replace(sd=priors.sd * xp.sqrt(slope)) if plan.loss.rho else priors
        problem = with_priors(problem, priors)
    problem = problem.map_links(information)
    found, root, rounding = _covariance_root(plan.method, lineariser, problem, x, final, pinned)
    rank = xp.sum(found.ranked, dtype=np.int32)
    dof = points - rank
    scatter = scatter_of(sums, dof, plan.spec.absolute, final.unit)
    if priors is not None and not plan.spec.absolute:
        scatter = xp.where(priors.used & (sums.stiffness > 0), priors.scatter, scatter)
    if priors is not None and plan.loss.rho:
        rows = parameters.put(root.T, zeros).T[indices] * priors.weights()[:, None]
        ratio = xp.where(
            (scatter > 0) & (scatter < np.inf), priors.scatter * xp.reciprocal(scatter), 1
        )
        root = sandwich(root, xp.where(found.ranked[None, :], rows, 0), ratio**2 / slope - 1)
    stderr = standard_errors(root, found.ranked, found.undetermined, pinned, final.size, scatter)
    summary = summary._replace(
        stderr=parameters.put(xp.where(final.valid, stderr, np.nan), zeros),
        dof=dof,
        uncertainty=Uncertainty(parameters.put(root.T, zeros).T, found.ranked, scatter),
        coarse=is_coarse(plan, final, sums, rounding, found.directions) | (rank < unknowns),
        reliable=found.reliable,
    )
    return mask_derivatives(final.valid, summary)


def standard_errors(
    root: Array, ranked: Array, undetermined: Array, pinned: Array, size: Array, scatter: Array
) -> Array:
    """From the root of a covariance for a unit scatter. It may have leading axes."""
    xp = namespace(root)
    relative = xp.where(ranked[..., None, :], root, 0) / size[..., None]
    # Scaled by the largest entry, since squares of a root for tiny residuals can overflow.
    peak = xp.stop_gradient(largest(relative))
    errors = safe_root(xp.sum((relative * xp.reciprocal(peak)[..., None]) ** 2, axis=-1)) * peak
    known = ~undetermined & xp.isfinite(scatter)
    return xp.where(known | pinned, errors * xp.where(known, scatter, 0) * size, np.inf)


def is_coarse(
    plan: Plan, final: FinalPoint, sums: Sums, rounding: Array, directions: Array
) -> Array:
    """Whether rounding limits a fit. `directions` are those of a `CovarianceRoot`."""
    xp, length = namespace(rounding), final.point.norm / final.unit
    drowned = (rounding > _ROUNDING_SHARE * length) & (
        length > _EXACT_FIT * xp.sqrt(sums.variation)
    )
    return drowned | (xp.max(norm(directions), axis=-1) * plan.traits.eps > _COARSE_PARAMETER)


def _residual_and_sums(
    problem: Rows, data: Layout, absolute: bool, x: Array, final: FinalPoint
) -> tuple[Array, Sums]:
    def standardised(block: Problem) -> Array:
        return noise_of(block.link).standardise(
            model_output(block, x, final.point.output)[: data.size]
        )

    def sums(block: Problem, residual: Array) -> Sums:
        return sums_of(noise_of(block.link), residual, absolute, final.unit)

    if isinstance(problem, Problem):  # one evaluation serves both
        residual = standardised(problem)
        return data.unflatten(residual), sums(problem, residual)
    return (
        problem.collect(lambda block: data.unflatten(standardised(block))),
        problem.total(lambda block: sums(block, standardised(block))),
    )


def sums_of(noise: Noise, residual: Array, absolute: bool, unit: Array) -> Sums:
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
    variation = xp.asarray(0, residual.dtype)
    if residual.dtype == np.float32:
        mean = total(noise.y) / xp.maximum(points, 1).astype(residual.dtype)
        flat = Information(noise)(xp.full_like(noise.y, mean)) - Information(noise)(noise.y)
        variation = xp.stop_gradient(xp.sum((flat / unit) ** 2))
    cost = xp.sum(noise.loss(residual) ** 2) / 2
    return Sums(cost, points, total(squares), total(slopes), variation)


def _mean_slope(sums: Sums) -> Array:
    xp = namespace(sums.stiffness)
    slope = sums.stiffness / xp.maximum(sums.points, 1).astype(sums.stiffness.dtype)
    return xp.where(slope > 0, slope, 1)  # otherwise the scatter is infinite


def scatter_of(sums: Sums, dof: Array, absolute: bool, unit: Array) -> Array:
    """Huber's estimate (Robust Statistics, 1981). Without a loss it is √(χ²/dof), or 1."""
    xp, count = namespace(unit), sums.points if absolute else dof
    mean_square = sums.influence / xp.maximum(count, 1).astype(unit.dtype)
    scatter = (1 if absolute else unit) * safe_root(mean_square) / _mean_slope(sums)
    return xp.where((sums.stiffness > 0) & (count > 0), scatter, np.inf)


def _covariance_root(
    method: Method,
    lineariser: Lineariser,
    problem: Rows,
    x: Array,
    final: FinalPoint,
    pinned: Array,
) -> tuple[CovarianceRoot, Array, Array]:
    """Factor the information matrix, with every column scaled to unit length.

    Returns:
        That factor, the root in the units of x for a unit scatter, and the rounding error
        in the weighted residual.
    """
    xp, (_, size, unit, _), eps = namespace(x), final, problem.traits.eps

    def factor(lineariser: Lineariser, arguments: Any) -> tuple[CovarianceRoot, Array, Array]:
        problem, (point, size, unit, _), pinned = arguments
        linear = lineariser(problem, point, None, size, unit)
        weights = xp.where(pinned, 0, xp.reciprocal(linear.columns))
        found = linear.covariance_root(weights)
        return (
            found,
            weights,
            rounding_error(eps, linear.columns, point.x / size, point.norm / unit),
        )

    def quickly(arguments: Any) -> tuple[Any, Array]:
        found = factor((method.quick or method).lineariser, arguments)
        return found, ~found[0].reliable & arguments[1].valid

    arguments, full = (
        xp.stop_gradient((problem, final, pinned)),
        functools.partial(factor, lineariser),
    )
    if xp.traced and (method.quick or not method.probes):
        quick = batch.once_in_lanes(quickly, x.size)
        found, weights, rounding = batch.in_stages(
            full, quick, arguments, problem, x, not method.probes
        )
    else:
        found, weights, rounding = full(arguments)
    root = (size * xp.where(weights > 0, weights, 1) / unit)[:, None] * found.directions
    root = xp.where(pinned[:, None], 0, root)
    root = differentiate_as(_reorthonormalise, (problem, x, root, found.ranked, size), root)
    return found, root, rounding


def _reorthonormalise(inputs: tuple[Rows, Array, Array, Array, Array]) -> Array:
    """Keep the images of `root` orthonormal as the problem and the solution change."""
    problem, x, root, ranked, size = inputs
    require_derivatives(problem)

    def gram(block: Problem) -> Array:
        def residual(x: Array) -> Array:
            return block.link(model_output(block, x, None))

        if block.traits.forward and traces(lambda: jax.grad(lambda x: block.model(x).sum())(x)):
            images = on_jax.matmul(residual_jacobian(block, x)[1], root).T
        else:
            images = secants(residual, problem, x, root, size)
        return on_jax.matmul(images, images.T)

    identity = np.eye(x.size, dtype=x.dtype)
    gram_matrix = jnp.where(ranked[:, None] & ranked[None, :], problem.total(gram), identity)
    return on_jax.solve_lower(on_jax.cholesky(gram_matrix), root.T).T
