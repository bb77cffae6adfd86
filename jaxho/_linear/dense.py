"""The linear model with the whole Jacobian in memory."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxho._base.arrays import finite_or_zero, namespace, norm
from jaxho._base.linear import ROUNDING_MARGIN, CovarianceRoot, Linear, Lineariser
from jaxho._base.problem import Point, Problem, Rows, Traits
from jaxho._linear.sources import Automatic, Jacobian, Source
from jaxho._linear.spectral import Decomposition, Spectral, library_svd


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
