"""The damped inverse from the normal equations: the fastest for a few, well-separated columns.

JᵀJ has the square of J's condition number. `Newton.reliable` reports when that loses too
many digits, and the caller must then go on with an SVD.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._base.linear import CovarianceRoot, Linear, Lineariser, Newton, rounding_error
from jaxho._base.on_jax import matvec, vecmat
from jaxho._base.problem import VectorFunction
from jaxho._linear.dense import DenseLinear, FromSource


def diagonal_of(matrix: Array) -> Array:
    """The diagonal, as a strided slice: it fuses where a gather does not."""
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """`(W, d)` with `Wᵀ diag(d) W = matrix⁻¹`, by unrolled elimination in place."""
    row, column = np.indices(matrix.shape)
    matrix = lax.optimization_barrier(matrix)
    for k in range(len(matrix) - 1):
        multiples = jnp.where(row[:, 0] > k, matrix[:, k] * (1 / matrix[k, k]), 0)
        line = jnp.where(column[0] == k, 1, matrix[k])
        matrix = (
            jnp.where((row > k) & (column == k), 0, matrix) - multiples[:, None] * line[None, :]
        )
        matrix = lax.optimization_barrier(matrix)
    unit_lower = jnp.where(row > column, matrix, (row == column).astype(matrix.dtype))
    return lax.optimization_barrier((unit_lower, 1 / diagonal_of(matrix)))


def inner_products(columns: list[Array]) -> Array:
    """The matrix of products of `columns`, in one pass over the rows."""
    pairs = [(i, j) for i in range(len(columns)) for j in range(i + 1)]
    # The reduction is not vectorised, so keep the work of making the columns out of it.
    columns = [lax.optimization_barrier(column) for column in columns]
    terms = tuple(columns[i] * columns[j] for i, j in pairs)
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    sums = dict(zip(pairs, lax.reduce(terms, zeros, _add_all, (0,)), strict=True))
    indices = range(len(columns))
    flat = jnp.stack([sums[max(i, j), min(i, j)] for i in indices for j in indices])
    return flat.reshape(len(columns), -1)


def _add_all(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, first, second))


class Normal(NamedTuple):
    """JᵀJ with weighted columns. A projection of v is Jᵀv."""

    matrix: Array
    weights: Array
    gram: Array
    target: Array
    rounding: Array
    eps: Array

    @property
    def top(self) -> Array:
        return jnp.max(diagonal_of(self.gram))

    @property
    def bottom(self) -> Array:
        return self.eps * self.top

    def below(self, damping: Array) -> Array:
        return jnp.zeros_like(damping)

    def project(self, vector: Array) -> Array:
        return self.weights * vecmat(vector, self.matrix)

    def factors(self, damping: Array | float) -> tuple[Array, Array]:
        """The inverse of `JᵀJ + λI`, factored. A held unknown gets a one on the diagonal."""
        diagonal = jnp.where(self.weights == 0, 1, damping).astype(self.gram.dtype)
        return inverse_cholesky(self.gram + jnp.where(np.eye(diagonal.size), diagonal[None, :], 0))

    def reliable(self, lower: Array, diagonal: Array) -> Array:
        """Whether half of the digits are left, going by the variance inflation factors."""
        inflation = vecmat(diagonal, lower**2) * diagonal_of(self.gram)
        return jnp.all((diagonal > 0) & (inflation**2 * self.eps < 1))

    def damped(self, damping: Array) -> VectorFunction:
        lower, diagonal = self.factors(damping)
        return lambda projected: -vecmat(diagonal * matvec(lower, projected), lower)

    def gain(self, step: Array) -> Array:
        return -jnp.sum(step * (2 * self.target + matvec(self.gram, step)))

    def newton(self) -> Newton:
        lower, diagonal = self.factors(0.0)
        rotated = matvec(lower, self.target)
        decrement = jnp.sqrt(jnp.sum(diagonal * rotated**2))
        step = -vecmat(diagonal * rotated, lower)
        return Newton(step, decrement, decrement <= self.rounding, self.reliable(lower, diagonal))

    def null_part(self, step: Array, floor: Array) -> Array:
        return step + self.damped(floor)(matvec(self.gram, step))


class _NormalLinear(DenseLinear):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        count = self.point.x.size
        products = inner_products([*(self.matrix[:, j] for j in range(count)), self.residual])
        self.gram, self.gradient = products[:count, :count], products[count, :count]
        self.columns = jnp.sqrt(diagonal_of(self.gram))
        length = self.point.norm / self.unit
        eps = self.problem.traits.eps
        self.rounding = rounding_error(eps, self.columns, self.point.x / self.size, length)
        self.noise = self.rounding * length

    def factor(self, weights: Array) -> Normal:
        gram = self.gram * weights[:, None] * weights[None, :]
        eps = jnp.asarray(self.problem.traits.eps, gram.dtype)
        return Normal(self.matrix, weights, gram, weights * self.gradient, self.rounding, eps)

    def covariance_root(self, weights: Array) -> CovarianceRoot:
        inverse = self.factor(weights)
        lower, diagonal = inverse.factors(0.0)
        reliable = inverse.reliable(lower, diagonal) & jnp.all(weights > 0)
        every = jnp.ones(weights.shape, bool)
        return CovarianceRoot(lower.T * jnp.sqrt(diagonal)[None, :], every, ~every, reliable)


@dataclasses.dataclass(frozen=True)
class NormalEquations(FromSource):
    """A dense Jacobian, reduced to JᵀJ. It runs on JAX only."""

    def linear(self, *arguments: Any) -> Linear:
        return _NormalLinear(*arguments)

    def for_covariance(self) -> Lineariser:
        return self
