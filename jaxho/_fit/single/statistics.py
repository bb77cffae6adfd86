"""What a fit reports once the iteration has ended: its residual and its uncertainties."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._constraints.covariance import Active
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
# A fit that rounding limits has failed if its residual is still this share of the data.
_UNFITTED = 0.1
# Within this many rounding errors of the data, a residual or a parameter's effect is zero.
_ZERO = 8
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
    swamped: Any = False  # rounding hides the data themselves
    negative: Any = False  # a Poisson mean is below zero
    restricted: Array | None = None  # the caller's constraints that are active and independent


class Sums(NamedTuple):
    cost: Array
    points: Array
    influence: Array  # Σψ², where ψ is the slope of the loss; in the final unit unless absolute
    stiffness: Array  # Σψ′
    variation: Array  # of the weighted data about their mean, in the final unit
    magnitude: Array  # the same about zero


def summarise(
    plan: Plan, task: Task, final: FinalPoint, x: Array | None = None, held: Active | None = None
) -> Summary:
    """Evaluate a finished fit. Every float in the result is differentiable.

    With constraints, `x` is the differentiable solution, and the errors respect those `held`.
    """
    problem, start = mask_derivatives(final.valid, (task.problem, task.start))
    xp, parameters = namespace(final.point.x), plan.parameters
    x = implicit.solution(plan.method.lineariser, problem, final) if x is None else x
    residual, sums, negative = problem.run(
        _residual_and_sums, plan.data, plan.spec.absolute, x, final
    )
    zeros, params, box = xp.zeros_like(start), parameters.put(x, start), problem.box
    # Equal bounds that were not known beforehand fix a parameter too.
    pinned = xp.zeros(x.shape, bool) if box is None else box.lower == box.upper
    active = xp.where(pinned, 0, bounds.side(box, final.point.x))
    unknowns, cost, points = xp.sum(~pinned, dtype=np.int32), sums.cost, sums.points
    priors, indices = priors_of(problem) if plan.spec.priors else None, np.array(plan.spec.priors)
    if priors is not None:
        cost = cost + xp.sum(((params[indices] - priors.mean) * priors.weights()) ** 2) / 2
        points = points + priors.points()
    restricted = None if held is None else held.rank(box, pinned)
    summary = Summary(
        params=params,
        stderr=zeros + np.nan,
        active=parameters.put(active, zeros.astype(np.int8)),
        residual=residual,
        cost=cost,
        dof=points - unknowns if restricted is None else points - unknowns + restricted,
        uncertainty=None,
        coarse=xp.asarray(False),
        reliable=xp.asarray(True),
        negative=negative > 0,
        restricted=restricted,
    )
    method = plan.method if held is None else held.method
    lineariser = method.lineariser.for_covariance()
    if lineariser is None:
        return mask_derivatives(final.valid, summary)

    slope = _mean_slope(sums)
    if priors is not None:  # a loss flattens the cost of the data, and not that of the priors
        priors = priors._replace(sd=priors.sd * xp.sqrt(slope)) if plan.loss.rho else priors
        problem = with_priors(problem, priors)
    problem = problem.map_links(information)
    at = final
    if held is not None:
        problem, at = held.stacked(problem, final)
    found, root, rounding = _covariance_root(method, lineariser, problem, x, at, pinned, sums)
    rank = xp.sum(found.ranked, dtype=np.int32)
    dof = points - rank
    if held is not None and restricted is not None:
        root, dof = held.confine(root, found.ranked, x, box, restricted), dof + restricted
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
    coarse = is_coarse(plan, final, sums, rounding, found.directions, stderr)
    if x.dtype == np.float32:  # where a lost rank may be rounding too
        least = xp.minimum(rounding / _ROUNDING_SHARE, final.point.norm / final.unit)
        swamped = (least > _UNFITTED * xp.sqrt(sums.magnitude)) & (sums.magnitude > 0)
        summary, coarse = summary._replace(swamped=swamped), coarse | (rank < unknowns)
    summary = summary._replace(
        stderr=parameters.put(xp.where(final.valid, stderr, np.nan), zeros),
        dof=dof,
        uncertainty=Uncertainty(parameters.put(root.T, zeros).T, found.ranked, scatter),
        coarse=coarse,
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
    plan: Plan,
    final: FinalPoint,
    sums: Sums,
    rounding: Array,
    directions: Array,
    stderr: Array | None = None,
) -> Array:
    """Whether rounding limits a fit. `directions` are those of a `CovarianceRoot`.

    It does if it drowns the residual, if an unknown's rounding unit exceeds its `stderr`, or if
    correlations magnify it. In an exact fit only the last counts, and in float64 it does not.
    """
    xp, length = namespace(rounding), final.point.norm / final.unit
    drowned = rounding > _ROUNDING_SHARE * length
    if stderr is not None:
        drowned |= xp.any((stderr > 0) & (stderr < plan.traits.eps * abs(final.point.x)))
    drowned &= length > _EXACT_FIT * xp.sqrt(sums.variation)
    if rounding.dtype != np.float32:
        return drowned
    return drowned | (xp.max(norm(directions), axis=-1) * plan.traits.eps > _COARSE_PARAMETER)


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
    sums: Sums,
) -> tuple[CovarianceRoot, Array, Array]:
    """Factor the information matrix, with every column scaled to unit length.

    Returns:
        That factor, the root in the units of x for a unit scatter, and the rounding error
        in the weighted residual.
    """
    xp, (_, size, unit, _), eps = namespace(x), final, problem.traits.eps

    def factor(lineariser: Lineariser, arguments: Any) -> tuple[CovarianceRoot, Array, Array]:
        problem, (point, size, unit, _), pinned, magnitude = arguments
        linear = lineariser(problem, point, None, size, unit)
        columns, x, length = linear.columns, point.x / size, point.norm / unit
        rounding = rounding_error(eps, columns, x, length)
        blur = rounding + eps * xp.sqrt(magnitude)
        lost = _only_rounding(columns, x, length, blur, eps)
        weights = xp.where(pinned | lost, 0, xp.reciprocal(columns))
        return linear.covariance_root(weights), weights, rounding

    def quickly(arguments: Any) -> tuple[Any, Array]:
        found = factor((method.quick or method).lineariser, arguments)
        return found, ~found[0].reliable & arguments[1].valid

    arguments, full = (
        xp.stop_gradient((problem, final, pinned, sums.magnitude)),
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


def _only_rounding(columns: Array, x: Array, length: Array, blur: Array, eps: float) -> Array:
    """Flags the columns of J that would be zero but for rounding. All is per size of an unknown.

    An exact fit leaves a factor that should vanish, such as the height of an absent peak, at the
    rounding error `blur`. The columns of all that it multiplies are then as faint as that.
    """
    faint = columns * eps**0.5 <= blur
    vanished = ~faint & (columns * abs(x) <= _ZERO * blur)
    return faint & namespace(x).any(vanished) & (length <= _ZERO * blur)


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
