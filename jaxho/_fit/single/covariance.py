"""The covariance of fitted parameters, as a root of the inverse information matrix."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._core import on_jax
from jaxho._core.arrays import namespace, safe_norm
from jaxho._core.linear import CovarianceRoot, Lineariser, rounding_error
from jaxho._core.problem import Problem, Rows
from jaxho._core.state import Method
from jaxho._derivatives.tools import (
    FinalPoint,
    differentiate_as,
    model_output,
    require_derivatives,
    residual_jacobian,
    secants,
)
from jaxho._jax.context import traces
from jaxho._linear.normal import inverse_cholesky
from jaxho._run import batch

# Within this many rounding errors of the data, a residual or a parameter's effect is zero.
_ZERO = 8


class Covariance(NamedTuple):
    """The inverse information matrix of the free parameters, factored. It may have leading axes."""

    root: Array  # as in `Uncertainty`, for a unit scatter
    ranked: Array
    undetermined: Array
    pinned: Array  # by equal bounds
    size: Array  # the typical size of each parameter
    directions: Array  # `root`, for columns of J that have unit length
    rounding: Array  # the norm of the rounding error in the whole weighted residual

    @property
    def is_deficient(self) -> Array:
        return count(self.ranked) < count(~self.pinned)

    def standard_errors(self, scatter: Array) -> Array:
        """The length of each row of the root, times `scatter`; infinite where undetermined."""
        xp, size = namespace(self.root), self.size
        errors = safe_norm(xp.where(self.ranked[..., None, :], self.root, 0) / size[..., None])
        known = ~self.undetermined & xp.isfinite(scatter)
        return xp.where(known | self.pinned, errors * xp.where(known, scatter, 0) * size, np.inf)


def count(flags: Array) -> Array:
    return namespace(flags).sum(flags, axis=-1, dtype=np.int32)


def covariance_at(
    method: Method,
    lineariser: Lineariser,
    problem: Rows,
    x: Array,
    final: FinalPoint,
    pinned: Array,
    magnitude: Array,
) -> tuple[Covariance, Array]:
    """Factor the information matrix, with every column scaled to unit length.

    `magnitude` is the squared norm of the weighted data, which sets their rounding error.
    Also returns whether the factorisation was accurate, as normal equations may not be.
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
        xp.stop_gradient((problem, final, pinned, magnitude)),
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
    rest = pinned, size, found.directions, rounding
    return Covariance(root, found.ranked, found.undetermined, *rest), found.reliable


def sandwich(root: Array, rows: Array, excess: Array) -> Array:
    """The root of `root @ M @ root.T`, for `M = I + excess · rowsᵀ rows`, with no LAPACK call."""
    xp = namespace(root)
    middle = np.eye(root.shape[1], dtype=root.dtype) + excess * xp.gram(rows.T)
    lower, diagonal = inverse_cholesky(middle)  # so that M's Cholesky factor is M·Wᵀ·√d
    return xp.matmul(root, xp.matmul(middle, lower.T) * xp.sqrt(diagonal)[None, :])


def _only_rounding(columns: Array, x: Array, length: Array, blur: Array, eps: float) -> Array:
    """Flags the columns of J that would be zero but for rounding. All is per size of an unknown.

    An exact fit leaves a factor that should vanish, such as the height of an absent peak, at the
    rounding error `blur`. The columns of all that it multiplies are then as faint as that.
    """
    faint = columns * eps**0.5 <= blur
    vanished = ~faint & (columns * abs(x) <= _ZERO * blur)
    return faint & namespace(x).any(vanished) & (length <= _ZERO * blur)


def _reorthonormalise(inputs: tuple[Rows, Array, Array, Array, Array]) -> Array:
    """`R·L⁻ᵀ`, where `L·Lᵀ = (JR)ᵀ(JR)`: equal to the root R, but with its true derivative."""
    problem, x, root, ranked, size = inputs
    require_derivatives(problem)

    def gram(block: Problem) -> Array:
        def residual(x: Array) -> Array:
            return block.link(model_output(block, x, None))

        if block.traits.forward and traces(lambda: jax.grad(lambda x: block.model(x).sum())(x)):
            images = on_jax.matmul(root.T, residual_jacobian(block, x)[1].T)
        else:
            images = secants(residual, problem, x, root, size)
        return on_jax.gram(images)

    identity = np.eye(x.size, dtype=x.dtype)
    gram_matrix = jnp.where(ranked[:, None] & ranked[None, :], problem.total(gram), identity)
    return on_jax.solve_lower(on_jax.cholesky(gram_matrix), root.T).T
