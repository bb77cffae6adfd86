"""The damped inverse from the normal equations: the fastest for a few, well-separated columns.

JᵀJ has the square of J's condition number. `Newton.reliable` reports when that loses too
many digits, and the caller must then go on with an SVD.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxho._core.arrays import namespace
from jaxho._core.lane_array import LaneArray
from jaxho._core.linear import (
    CANCELLATION,
    CovarianceRoot,
    Linear,
    Lineariser,
    Newton,
    Trial,
    rounding_error,
)
from jaxho._core.problem import Point, Problem, Rows
from jaxho._jax.jacobians import VectorFunction
from jaxho._jax.lanes import UNROLLED
from jaxho._linear.dense import FromSource, in_units
from jaxho._linear.sources import Source

# The share of the digits that must be left: six in float64, and nearly three in float32.
_DIGITS = 0.4


def diagonal_of(matrix: Array) -> Array:
    """The diagonal, as a strided slice: it fuses where a gather does not."""
    if not namespace(matrix).traced:
        return matrix.diagonal()
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def inverse_cholesky(matrix: Array) -> tuple[Array, Array]:
    """`(W, d)` with `Wᵀ diag(d) W = matrix⁻¹`, by elimination in place."""
    xp, size, (row, column) = namespace(matrix), len(matrix), np.indices(matrix.shape)

    def eliminate(k: Any, matrix: Array) -> Array:
        multiples = xp.where(row[:, 0] > k, matrix[:, k] * (1 / matrix[k, k]), 0)
        line = xp.where(column[0] == k, 1, matrix[k])
        cleared = xp.where((row > k) & (column == k), 0, matrix)
        return xp.barrier(cleared - multiples[:, None] * line[None, :])

    matrix = xp.barrier(matrix)
    if xp.traced and size > UNROLLED:
        matrix = lax.fori_loop(0, size - 1, eliminate, matrix)
    else:
        for k in range(size - 1):
            matrix = eliminate(k, matrix)
    unit_lower = xp.where(row > column, matrix, (row == column).astype(matrix.dtype))
    return xp.barrier((unit_lower, 1 / diagonal_of(matrix)))


def _inner_products(matrix: Array, vector: Array) -> tuple[Array, Array, Array]:
    """JᵀJ, Jᵀr and the square of `Linear.scatter`; for a few columns, in one pass over the rows."""
    xp, count = namespace(matrix), matrix.shape[1]
    if not xp.traced or count > UNROLLED:
        rows = xp.barrier(xp.concatenate([matrix.T, vector[None]]))
        products, reach = xp.gram(rows, in_batch=True), xp.sum(abs(rows[:count]), axis=0)
        square = xp.sum(xp.minimum(abs(vector), reach) ** 2)
        return products[:count, :count], products[count, :count], square
    pairs = [(i, j) for i in range(count + 1) for j in range(min(i + 1, count))]
    # The reduction is vectorised only if the work of making the columns is kept out of it.
    columns = [*xp.unstack(xp.barrier(matrix.T)), xp.barrier(vector)]
    reachable = xp.minimum(abs(columns[-1]), sum(map(abs, columns[:-1])))
    *found, square = xp.joint_sums(*(columns[i] * columns[j] for i, j in pairs), reachable**2)
    sums = dict(zip(pairs, found, strict=True))
    flat = xp.stack([sums[max(i, j), min(i, j)] for i in range(count + 1) for j in range(count)])
    products = flat.reshape(count + 1, count)
    return products[:count], products[count], square


def _factors(gram: Array, weights: Array, damping: Array | float) -> tuple[Array, Array]:
    """`inverse_cholesky(JᵀJ + λI)`. A held unknown gets a one on the diagonal."""
    xp = namespace(gram)
    diagonal = xp.where(weights == 0, 1, damping).astype(gram.dtype)
    return inverse_cholesky(gram + xp.where(np.eye(diagonal.size), diagonal[None, :], 0))


def _is_reliable(gram: Array, lower: Array, diagonal: Array, eps: float) -> Array:
    """Whether enough digits are left, going by the variance inflation factors."""
    xp = namespace(gram)
    inflation = xp.vecmat(diagonal, lower**2) * diagonal_of(gram)
    return xp.all((diagonal > 0) & (inflation * eps < eps**_DIGITS))


class Normal(NamedTuple):
    """JᵀJ with weighted columns: as much of an `Inverse` as straight steps need."""

    weights: Array
    gram: Array
    projected_residual: Array
    eps: Array
    undamped: Newton
    length: Array  # of the undamped step d
    halving: Array  # ‖d‖² / dᵀ(JᵀJ)⁻¹d, about the λ that halves d; infinite if JᵀJ is singular

    @classmethod
    def of(cls, linear: "_NormalLinear", weights: Array) -> "Normal":
        xp, eps, rounding = linear.xp, linear.problem.traits.eps, linear.rounding
        gram, gradient = linear.weighted_gram(weights), weights * linear.gradient
        lower, diagonal = _factors(gram, weights, 0.0)
        rotated = xp.matvec(lower, gradient)
        projected = xp.sqrt(xp.sum(diagonal * rotated**2))
        step = -xp.vecmat(diagonal * rotated, lower)
        reliable = _is_reliable(gram, lower, diagonal, eps)
        newton = Newton(step, projected, projected <= rounding, rounding, reliable, ~reliable)
        square = xp.sum(step**2)
        halving = square / xp.sum(diagonal * xp.matvec(lower, step) ** 2)
        halving = xp.where(xp.all(diagonal > 0), halving, np.inf)
        unit = xp.asarray(eps, gram.dtype)
        return cls(weights, gram, gradient, unit, newton, xp.sqrt(square), halving)

    @property
    def xp(self) -> Any:
        return namespace(self.gram)

    @property
    def max_eigenvalue(self) -> Array:
        return self.xp.max(diagonal_of(self.gram))

    @property
    def min_eigenvalue(self) -> Array:
        return self.eps * self.max_eigenvalue

    def damped(self, damping: Array) -> VectorFunction:
        def invert(projected: Array) -> Array:  # it factors only if called, as a trial never does
            lower, diagonal = _factors(self.gram, self.weights, damping)
            return -self.xp.vecmat(diagonal * self.xp.matvec(lower, projected), lower)

        return invert

    def damping_for(self, radius: Array) -> Array:
        """One step of Hebden's iteration from λ = 0, or infinity if JᵀJ is singular."""
        damping = self.halving * self.xp.maximum(self.length / radius - 1, 0)
        return self.xp.where(damping < np.inf, damping, np.inf)

    def step(self, damping: Array, curvature: Array | None) -> tuple[Array, Array]:
        step = self.xp.skip_unless(
            damping != 0, lambda: self.damped(damping)(self.projected_residual), self.undamped.step
        )
        return self.xp.barrier(step), 0 * damping

    def predicted_reduction(self, step: Array) -> Array:
        return -self.xp.sum(step * (2 * self.projected_residual + self.xp.matvec(self.gram, step)))

    def newton(self) -> Newton:
        return self.undamped


def _products(
    source: Source, problem: Problem, point: Point, size: Array, unit: Array, keep: bool
) -> tuple[Any, ...]:
    """r if it is to be kept, the evaluations spent on J, and their `_inner_products`."""
    jacobian = source(problem, point, size)
    residual, matrix = in_units(problem, jacobian, size, unit)
    return residual if keep else None, jacobian.evaluations, *_inner_products(matrix, residual)


def _trial(
    problem: Problem, start: Point, x: Array, wanted: Array, before: Array | None, unit: Array
) -> Trial:
    xp = namespace(x)
    before = problem.residual(start.x) * (1 / unit) if before is None else before
    output = problem.output(xp.barrier(x), wanted)
    after, before = xp.barrier((problem.link(output) * (1 / unit), before))
    square, reduction = xp.joint_sums(after * after, (before - after) * (before + after))
    point = Point(x, unit * xp.sqrt(square), None if start.output is None else output)
    return Trial.of(point, reduction, wanted)


class _NormalLinear(Linear):
    """JᵀJ and Jᵀr. J itself is not kept, so steps cannot be corrected."""

    def __init__(
        self,
        source: Source,
        problem: Problem,
        point: Point,
        nonlinearity: Array | None,
        size: Array,
        unit: Array,
    ) -> None:
        self.xp, self.problem, self.point = namespace(size), problem, point
        self.nonlinearity, self.size, self.unit = nonlinearity, size, unit
        # For lanes on the host, r is found again sooner than it is copied out and back.
        keep = not isinstance(size, LaneArray)
        found = self.xp.fuse(_products, source, problem, point, size, unit, keep)
        self.residual, self.residual_evals, self.gram, self.gradient, square = found
        self.columns = self.xp.sqrt(diagonal_of(self.gram))
        self.scatter = self.xp.sqrt(square)
        # A row that nothing moves, however large, adds no rounding to any change in the cost.
        self.rounding = rounding_error(
            problem.traits.eps, self.columns, point.x / size, self.scatter
        )
        self.noise = self.rounding * self.scatter

    def evaluate(self, inverse: Any, x: Array, wanted: Array) -> Trial:
        return self.xp.fuse(_trial, self.problem, self.point, x, wanted, self.residual, self.unit)

    def weighted_gram(self, weights: Array) -> Array:
        return self.gram * weights[:, None] * weights[None, :]

    def factor(self, weights: Array) -> Any:
        return Normal.of(self, weights)

    def memory(self, end: Point, scale: Array, doubted: Array) -> Array | None:
        if self.nonlinearity is None:
            return None
        xp, step = self.xp, (end.x - self.point.x) * (1 / self.size)
        predicted = -xp.sum(step * (2 * self.gradient + xp.matvec(self.gram, step)))
        before, after = (self.point.norm / self.unit) ** 2, (end.norm / self.unit) ** 2
        error = abs(before - after - predicted) - CANCELLATION * self.noise
        return self.nonlinearity + xp.where(error > 0, error / before, 0)

    def covariance_root(self, weights: Array) -> CovarianceRoot:
        xp, gram = self.xp, self.weighted_gram(weights)
        lower, diagonal = _factors(gram, weights, 0.0)
        reliable = _is_reliable(gram, lower, diagonal, self.problem.traits.eps) & xp.all(
            weights > 0
        )
        every = xp.ones(weights.shape, bool)
        return CovarianceRoot(lower.T * xp.sqrt(diagonal)[None, :], every, ~every, reliable)


@dataclasses.dataclass(frozen=True)
class NormalEquations(FromSource):
    """A dense Jacobian, reduced to JᵀJ.

    If it is `watchful`, its memory says how nonlinear the path has been: the sum, over all steps,
    of the difference between the actual and the predicted reduction, as a share of the cost.
    """

    watchful: bool = True

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> Linear:
        assert isinstance(problem, Problem)
        return _NormalLinear(self.source, problem, point, memory, size, unit)

    def first_memory(self, point: Point) -> Array | None:
        return namespace(point.x).zeros_like(point.norm) if self.watchful else None

    def for_covariance(self) -> Lineariser:
        return self
