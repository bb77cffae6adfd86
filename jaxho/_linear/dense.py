"""The linear model with the whole Jacobian in memory. One SVD serves every damping."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._core.arrays import finite_or_zero, namespace, norm
from jaxho._core.linear import ROUNDING_MARGIN, CovarianceRoot, Linear, Lineariser, Newton
from jaxho._core.problem import Point, Problem, Rows, Traits
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear.sources import Automatic, Jacobian, Source

Decomposition = Callable[[Array], tuple[Array, Array, Array]]

# For a covariance, a singular value counts as zero below this many errors of J's entries.
RANK_MARGIN = 30
# An unknown with more than this share in a null direction is undetermined in any case.
MAX_TILT = 1e-2
# Two matrix products beat LAPACK's reflections from this ratio of rows to columns on,
_TALL = 4
# and from this many multiplications in each.
_GRAM_OPERATIONS = 1e6


def library_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. That of a large, tall matrix comes from JᵀJ if its condition allows."""
    xp, (rows, columns) = namespace(matrix), matrix.shape
    if rows < _TALL * columns or rows * columns**2 < _GRAM_OPERATIONS:
        return xp.svd(matrix)
    gram, eps = xp.matmul(matrix.T, matrix), np.finfo(matrix.dtype).eps
    squares = xp.diagonal(gram)
    # A column of zeros gets a stand-in, whose left vector comes out as zero.
    root = xp.lower_root(gram + xp.diag(xp.where(squares == 0, xp.max(squares), 0)))
    _, values, right = xp.svd(finite_or_zero(root.T))
    inverse = right.T * (1 / values)[None, :]
    inflation = xp.max(xp.sum(inverse**2, axis=1) * squares)
    # Two thirds of the digits of the factors are then right. The gradient loses none.
    limit = eps ** (-1 / 3)
    accurate = (inflation < limit) & (xp.max(values) < limit * xp.min(values))
    return xp.when(~accurate, lambda: xp.svd(matrix), (xp.matmul(matrix, inverse), values, right))


class Spectral(NamedTuple):
    """`J = left · diag(values) · right`. Values lost in rounding are set to zero."""

    left: Array
    values: Array
    right: Array
    target: Array
    target_noise: Array

    @classmethod
    def of(
        cls,
        matrix: Array,
        residual: Array,
        row_noise: Array,
        eps: float,
        decompose: Decomposition = library_svd,
    ) -> "Spectral":
        """Factor `matrix`, given the rounding error in each row of `residual`."""
        xp = namespace(matrix)
        left, values, right = decompose(matrix)
        # Each direction is judged against the columns that it mixes, so a column that is
        # merely small does not count as dependent.
        columns = norm(matrix, axis=0)
        mixed = xp.matvec(abs(right), columns)
        floor = eps * xp.maximum(ROUNDING_MARGIN * mixed, eps**0.5 * xp.max(values))
        # A column of zeros, such as that of a held unknown, still leaves a value of noise.
        kept = (values > floor) & (xp.matvec(right**2, (columns > 0).astype(right.dtype)) > 0.5)
        target = xp.where(kept, xp.vecmat(residual, left), 0)
        target_noise = xp.vecmat(row_noise, abs(left))
        return cls(left, xp.where(kept, values, 0), right, target, target_noise)

    @property
    def top(self) -> Array:
        return namespace(self.values).max(self.values) ** 2

    @property
    def bottom(self) -> Array:
        xp = namespace(self.values)
        return xp.min(xp.where(self.values > 0, self.values**2, self.top))

    def below(self, damping: Array) -> Array:
        xp, squares = namespace(self.values), self.values**2
        return xp.max(xp.where(squares < damping, squares, 0))

    def project(self, vector: Array) -> Array:
        return namespace(vector).vecmat(vector, self.left)

    def damped(self, damping: Array) -> VectorFunction:
        xp = namespace(self.values)
        filtered = -xp.reciprocal(self.values + damping[..., None] * xp.reciprocal(self.values))
        return lambda projected: xp.vecmat(filtered * projected, self.right)

    def curved(self, damping: Array, curvature: Array) -> tuple[VectorFunction, Array]:
        # In a basis where JᵀJ + λI is the identity, so that J's condition is not squared.
        xp, squares = namespace(self.values), self.values**2 + damping
        lengths = xp.where(self.values > 0, 1 / xp.sqrt(squares), 0)
        basis, identity = lengths[:, None] * self.right, xp.eye(lengths.size, dtype=lengths.dtype)
        hessian = identity + xp.matmul(basis, xp.matmul(curvature, basis.T))
        inverse, definite = xp.invert_definite(hessian)
        images = xp.where(definite, xp.matmul(inverse, basis), basis)
        return lambda projected: -xp.vecmat(lengths * self.values * projected, images), definite

    def gain(self, step: Array) -> Array:
        xp = namespace(step)
        change = self.values * xp.matvec(self.right, step)
        return -xp.sum(change * (2 * self.target + change), axis=-1)

    def newton(self) -> Newton:
        xp = namespace(self.values)
        step = xp.vecmat(-xp.reciprocal(self.values) * self.target, self.right)
        noise_only = xp.all(abs(self.target) <= self.target_noise)
        return Newton(step, norm(self.target), noise_only, xp.asarray(True))

    def null_part(self, step: Array, floor: Array) -> Array:
        xp = namespace(step)
        kept = 1 - xp.where(self.values > 0, floor / (self.values**2 + floor), 1) ** 2
        return step - xp.vecmat(kept * xp.matvec(self.right, step), self.right)

    def covariance_root(self, accuracy: float) -> CovarianceRoot:
        """For a J whose columns have unit length, and entries of this relative `accuracy`."""
        xp = namespace(self.values)
        ranked = self.values > RANK_MARGIN * accuracy * xp.max(self.values)
        lengths = xp.where(ranked, xp.reciprocal(self.values), 1)
        # Rounding tilts a null direction by about `accuracy` over the gap to the others.
        tilt = xp.minimum(RANK_MARGIN * accuracy * xp.max(lengths), MAX_TILT)
        share = xp.vecmat((~ranked).astype(lengths.dtype), self.right**2)
        undetermined = share > xp.maximum(tilt**2, accuracy)
        directions = xp.where(
            ranked[None, :] | undetermined[:, None], self.right.T * lengths[None, :], 0
        )
        return CovarianceRoot(directions, ranked, undetermined, xp.asarray(True))


def along_steps(function: Callable[..., Array], problem: Problem, *arguments: Array) -> Array:
    """The body of `Linear.derive`."""
    return function(problem.residual, *arguments)


class DenseLinear(Linear):
    """J as a matrix. Subclasses choose the factorisation."""

    def __init__(
        self, problem: Problem, point: Point, jacobian: Jacobian, size: Array, unit: Array
    ) -> None:
        self.problem, self.point, self.size, self.unit = problem, point, size, unit
        self.xp = namespace(size)
        residual, matrix = problem.link.linearise(jacobian.output, jacobian.matrix)
        self.residual = residual * (1 / unit)
        self.matrix = matrix * (size * (1 / unit))[None, :]
        self.residual_evals = jacobian.evaluations

    def probe(self, inverse: Any, x: Array, wanted: Array) -> tuple[Point, Array]:
        output = self.problem.output(x, wanted)
        residual = self.problem.link(output) * (1 / self.unit)
        predicted = self.xp.matvec(self.matrix, (x - self.point.x) / self.size)
        point = Point(x, self.unit * norm(residual), None if self.point.output is None else output)
        return point, inverse.project(residual - self.residual - predicted)

    def derive(self, inverse: Any, function: Callable[..., Array], steps: Sequence[Array]) -> Array:
        vector = self.xp.call(along_steps, function, self.problem, self.point.x, each=tuple(steps))
        return inverse.project(vector * (1 / self.unit))


class SpectralLinear(DenseLinear):
    """J as a matrix, factored by an SVD."""

    def __init__(self, lineariser: "Dense", *arguments: Any) -> None:
        super().__init__(*arguments)
        xp, self.lineariser = self.xp, lineariser
        self.gradient = xp.vecmat(self.residual, self.matrix)
        self.accuracy = ROUNDING_MARGIN * lineariser.source.accuracy(self.problem.traits.eps)
        self.columns = norm(self.matrix, axis=0)
        # Rounding x alone moves row i by eps·Σ|Jij·xj|; the model can do no better.
        terms = xp.matvec(abs(self.matrix), abs(self.point.x) / self.size)
        magnitude = abs(self.residual)
        self.row_noise = ROUNDING_MARGIN * self.problem.traits.eps * (terms + magnitude)
        self.noise = xp.sum(self.row_noise * magnitude)

    def factor(self, weights: Array) -> Spectral:
        # LAPACK may not return from a matrix that is not finite.
        matrix, eps = finite_or_zero(self.matrix * weights[None, :]), self.problem.traits.eps
        return Spectral.of(matrix, self.residual, self.row_noise, eps, self.lineariser.decompose)

    def pull(self, other: Point) -> Array:
        return self.xp.vecmat(self.problem.link(other.output) * (1 / self.unit), self.matrix)

    def covariance_root(self, weights: Array) -> CovarianceRoot:
        accuracy = self.lineariser.source.accuracy(self.problem.traits.eps)
        return self.factor(weights).covariance_root(accuracy)


@dataclasses.dataclass(frozen=True)
class FromSource(Lineariser):
    """A dense Jacobian from `source` at every step."""

    source: Source

    @property
    def keeps_output(self) -> bool:
        return self.source.needs_output

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> Linear:
        assert isinstance(problem, Problem)
        return self.linear(problem, point, self.source(problem, point, size), size, unit)

    def linear(self, *arguments: Any) -> Linear:
        """The model for the arguments of `DenseLinear`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Dense(FromSource):
    """A dense Jacobian, factored by an SVD."""

    decompose: Decomposition = library_svd

    @property
    def keeps_output(self) -> bool:
        return True

    @property
    def takes_curvature(self) -> bool:
        return True

    def linear(self, *arguments: Any) -> Linear:
        return SpectralLinear(self, *arguments)

    def for_covariance(self) -> Lineariser:
        return Dense(self.source.most_accurate(), self.decompose)

    def for_derivatives(self, traits: Traits) -> Lineariser:
        return Dense(Automatic(traits.forward, repair=False), self.decompose)
