"""What a fit reports once the iteration has ended: its residual and its uncertainties."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._base import bounds, on_jax
from jaxho._base.arrays import largest, namespace, norm, safe_root, traces
from jaxho._base.linear import CovarianceRoot, Lineariser, rounding_error
from jaxho._base.problem import Problem, Rows
from jaxho._derivatives import implicit
from jaxho._derivatives.outcome import FinalPoint, mask_derivatives
from jaxho._derivatives.tools import (
    differentiate_as,
    model_output,
    require_derivatives,
    residual_jacobian,
    secants,
)
from jaxho._fitting.noise import Information, Noise
from jaxho._fitting.task import Plan, Task
from jaxho._inputs.layout import Layout

# Rounding limits a fit if it makes up this share of the residual,
_ROUNDING_SHARE = 0.3
# unless that residual is under this share of the data's variation, and so the fit exact,
_EXACT_FIT = 1e-4
# or if correlations magnify it to this relative error in a parameter.
_COARSE_PARAMETER = 1e-3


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


class _Sums(NamedTuple):
    cost: Array
    points: Array
    influence: Array  # Σψ², in the final unit, where ψ is the slope of the loss
    stiffness: Array  # Σψ′
    variation: Array  # of the weighted data about their mean, in the final unit


def summarise(plan: Plan, task: Task, final: FinalPoint) -> Summary:
    """Evaluate a finished fit. Every float in the result is differentiable."""
    problem, start = mask_derivatives(final.valid, (task.problem, task.start))
    xp, parameters = namespace(final.point.x), plan.parameters
    x = implicit.solution(plan.method.lineariser, problem, final)
    residual, sums = problem.run(_residual_and_sums, plan.data, x, final)
    zeros = xp.zeros_like(start)
    summary = Summary(
        params=parameters.put(x, start),
        stderr=zeros + np.nan,
        active=parameters.put(bounds.side(problem.box, final.point.x), zeros.astype(np.int8)),
        residual=residual,
        cost=sums.cost,
        dof=sums.points - x.size,
        uncertainty=None,
        coarse=xp.asarray(False),
        reliable=xp.asarray(True),
    )
    lineariser = plan.method.lineariser.for_covariance()
    if lineariser is None:
        return mask_derivatives(final.valid, summary)

    found, root, rounding = _covariance_root(lineariser, problem.map_links(Information), x, final)
    dof = sums.points - xp.sum(found.ranked, dtype=np.int32)
    scatter = _scatter(sums, dof, plan.spec.absolute, final.unit)
    relative = xp.where(found.ranked[None, :], root, 0) / final.size[:, None]
    # Scaled by the largest entry, since squares of a root for tiny residuals can overflow.
    peak = xp.stop_gradient(largest(relative))
    errors = safe_root(xp.sum((relative * xp.reciprocal(peak)[:, None]) ** 2, axis=1)) * peak
    known = ~found.undetermined & xp.isfinite(scatter)
    stderr = xp.where(known, errors * xp.where(known, scatter, 0) * final.size, np.inf)

    length, signal = final.point.norm / final.unit, xp.sqrt(sums.variation)
    drowned = (rounding > _ROUNDING_SHARE * length) & (length > _EXACT_FIT * signal)
    magnified = xp.max(norm(found.directions)) * plan.traits.eps > _COARSE_PARAMETER
    summary = summary._replace(
        stderr=parameters.put(xp.where(final.valid, stderr, np.nan), zeros),
        dof=dof,
        uncertainty=Uncertainty(parameters.put(root.T, zeros).T, found.ranked, scatter),
        coarse=drowned | magnified | ~xp.all(found.ranked),
        reliable=found.reliable,
    )
    return mask_derivatives(final.valid, summary)


def _residual_and_sums(
    problem: Rows, data: Layout, x: Array, final: FinalPoint
) -> tuple[Array, _Sums]:
    def standardised(block: Problem) -> Array:
        return block.link.standardise(model_output(block, x, final.point.output))

    if isinstance(problem, Problem):  # one evaluation serves both
        residual = standardised(problem)
        return data.unflatten(residual), _sums(problem.link, residual, final.unit)
    return (
        problem.collect(lambda block: data.unflatten(standardised(block))),
        problem.total(lambda block: _sums(block.link, standardised(block), final.unit)),
    )


def _sums(noise: Noise, residual: Array, unit: Array) -> _Sums:
    xp, points = namespace(residual), noise.count()

    def total(values: Array) -> Array:
        return xp.sum(values if noise.kept is None else xp.where(noise.kept, values, 0))

    influence, slopes = noise.loss.influence(residual)
    variation = xp.asarray(0, residual.dtype)
    if residual.dtype == np.float32:
        mean = total(noise.y) / xp.maximum(points, 1).astype(residual.dtype)
        flat = Information(noise)(xp.full_like(noise.y, mean)) - Information(noise)(noise.y)
        variation = xp.stop_gradient(xp.sum((flat / unit) ** 2))
    cost = xp.sum(noise.loss(residual) ** 2) / 2
    return _Sums(cost, points, xp.sum((influence / unit) ** 2), total(slopes), variation)


def _scatter(sums: _Sums, dof: Array, absolute: bool, unit: Array) -> Array:
    """Huber's estimate (Robust Statistics, 1981), which is √(χ²/dof) without a loss."""
    xp = namespace(unit)
    slope = sums.stiffness / sums.points.astype(unit.dtype)
    usable = (slope > 0) & (absolute | (dof > 0))
    slope, dof = xp.where(usable, slope, 1), xp.maximum(dof, 1).astype(unit.dtype)
    scatter = slope**-0.5 if absolute else unit * safe_root(sums.influence / dof) / slope
    return xp.where(usable, scatter, np.inf)


def _covariance_root(
    lineariser: Lineariser, problem: Rows, x: Array, final: FinalPoint
) -> tuple[CovarianceRoot, Array, Array]:
    """Factor the information matrix, with every column scaled to unit length.

    Returns:
        That factor, the root in the units of x for a unit scatter, and the rounding error
        in the weighted residual.
    """
    xp, (point, size, unit, _) = namespace(x), final
    linear = lineariser(xp.stop_gradient(problem), point, None, size, unit)
    weights = xp.reciprocal(linear.columns)
    found = linear.covariance_root(weights)
    root = (size * xp.where(weights > 0, weights, 1) / unit)[:, None] * found.directions
    root = differentiate_as(_reorthonormalise, (problem, x, root, found.ranked, size), root)
    eps = problem.traits.eps
    return found, root, rounding_error(eps, linear.columns, point.x / size, point.norm / unit)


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
