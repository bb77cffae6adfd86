"""The linear model of a coupled problem, in time and memory that are linear in its blocks."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxho._base.arrays import finite_or_zero, namespace
from jaxho._base.coupled import Coupled
from jaxho._base.linear import ROUNDING_MARGIN, CovarianceRoot, Linear, Lineariser, rounding_error
from jaxho._base.problem import Point, Rows
from jaxho._linear.dense import along_steps
from jaxho._linear.elimination import Elimination
from jaxho._linear.sources import Source
from jaxho._linear.stacks import dots, project

# A step holds about four arrays of the size of the blocks' Jacobians.
_MAX_ENTRIES = 2**28
# The work for each row grows with the square of these.
_MAX_OWN, _MAX_SHARED = 64, 1024


def check_size(rows: int, own: int, shared: int, instead: str) -> None:
    """Refuse a problem with this many rows in all, and name what to do `instead`."""
    if own > _MAX_OWN or shared > _MAX_SHARED:
        raise ValueError(
            f"{own} unknowns in each block and {shared} shared ones are past the limits of "
            f"{_MAX_OWN} and {_MAX_SHARED}. Use solve with jacobian=Sparse(pattern)."
        )
    if rows * (own + shared) > _MAX_ENTRIES:
        raise ValueError(
            f"{rows} residuals that each depend on {own + shared} unknowns are past the limit of "
            f"{_MAX_ENTRIES} entries in the Jacobian. {instead}"
        )


class _SchurLinear(Linear):
    def __init__(
        self, source: Source, problem: Coupled, point: Point, size: Array, unit: Array
    ) -> None:
        self.source, self.problem, self.point = source, problem, point
        self.size, self.unit, self.xp = size, unit, namespace(size)
        model, eps = problem.model, problem.traits.eps
        self.residual, matrix, self.residual_evals = model.jacobian(source, point.x, size, unit)
        self.gradient = self._gathered(project(matrix, self.residual))
        self.columns = self.xp.sqrt(self._gathered(dots(matrix, matrix)))
        # LAPACK may not return from a matrix that is not finite.
        broken = ~self.xp.all(self.xp.isfinite(self.columns))
        self.matrix = self.xp.skip_unless(broken, lambda: finite_or_zero(matrix), matrix)
        self.accuracy = ROUNDING_MARGIN * source.accuracy(eps)
        length = point.norm / unit
        self.rounding = rounding_error(eps, self.columns, model.magnitudes(point.x) / size, length)
        self.noise = self.rounding * length

    def _gathered(self, by_block: Array) -> Array:
        parts = self.problem.model.partition
        return parts.join(self.xp.sum(by_block[: parts.shared], axis=-1), by_block[parts.shared :])

    def factor(self, weights: Array) -> Elimination:
        eps, parts = self.problem.traits.eps, self.problem.model.partition
        return Elimination.of(self.matrix, weights, self.residual, self.rounding, eps, parts)

    def probe(self, inverse: Elimination, x: Array, wanted: Array) -> tuple[Point, Array]:
        xp = self.xp
        asked = xp.where(wanted[..., None], x, np.nan) if self.problem.traits.opaque else x
        residual = self.problem.residual(asked) * (1 / self.unit)
        point = Point(x, self.unit * xp.sqrt(xp.sum(dots(residual, residual), axis=-1)), None)
        step = (x - self.point.x) / self.size * xp.reciprocal(inverse.weights)
        return point, inverse.project(residual - self.residual) - inverse.image(step)

    def derive(
        self, inverse: Elimination, function: Callable[..., Array], steps: Sequence[Array]
    ) -> Array:
        vector = self.xp.call(along_steps, function, self.problem, self.point.x, each=tuple(steps))
        return inverse.project(vector * (1 / self.unit))

    def covariance_root(self, weights: Array) -> CovarianceRoot:
        return self.factor(weights).covariance_root(self.source.accuracy(self.problem.traits.eps))


@dataclasses.dataclass(frozen=True)
class Schur(Lineariser):
    """The Jacobian of each block from `source`. Its `covariance_root` has one for each block."""

    source: Source

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> Linear:
        assert isinstance(problem, Coupled)
        return _SchurLinear(self.source, problem, point, size, unit)

    def for_covariance(self) -> Lineariser:
        return Schur(self.source.most_accurate())
