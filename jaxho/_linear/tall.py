"""The linear model of a problem with many rows, built from sums over blocks of them.

One pass gives JᵀJ and from it a square R with `J = QR`. If J is ill-conditioned that R is
poor, but `J·R⁻¹` is far better conditioned, so a second or third pass on it restores the
accuracy of an orthogonal factorisation. Only sums cross between blocks and devices.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxho._core.arrays import NO, finite_or_zero, namespace, norm
from jaxho._core.linear import (
    ROUNDING_MARGIN,
    CovarianceRoot,
    Linear,
    Lineariser,
    Newton,
    Trial,
    rounding_error,
)
from jaxho._core.on_jax import gram, matmul
from jaxho._core.problem import Point, Problem, Rows, Traits
from jaxho._jax.separable import separable_jacobian
from jaxho._linear.blocks import Blocks, squared_norm, sum_of_squares
from jaxho._linear.dense import Spectral
from jaxho._linear.stiffness import WITH_LOST_RANK, Census

# Each pass gains half the digits, so this many resolve any J that the precision can.
_MAX_PASSES = 3
# Rows that J cannot move swamp a difference of two norms once the others are under this share.
_SWAMPED = 0.1


class _Reduction(NamedTuple):
    square: Array  # R
    basis: Array  # R⁻¹
    projected_residual: Array  # Qᵀr
    accurate: Array
    passes: Array
    squares: Array  # of the norm of the rows that J moves, and of `Linear.scatter`


class _Pass(NamedTuple):
    """What a pass over the blocks needs to form r, and J times each row of `steps`."""

    x: Array
    steps: Array  # or just its diagonal
    per_unit: Array

    def images(self, block: Problem) -> tuple[Array, Array]:
        residual, matrix = block.link.linearise(*separable_jacobian(block.model, self.x))
        # Or XLA would evaluate the model's derivatives again for each use.
        residual, rows = lax.optimization_barrier((residual, matrix.T))
        steps, rows = self.steps * self.per_unit, finite_or_zero(rows)
        images = steps[:, None] * rows if steps.ndim == 1 else matmul(steps, rows)
        return residual * self.per_unit, images


def _products(problem: Blocks, visit: _Pass) -> tuple[Array, Array, Array]:
    """JᵀJ and Jᵀr in the basis of `visit`, and `_Reduction.squares` if that is the identity."""

    def part(block: Problem) -> tuple[Array, Array, Array]:
        residual, images = visit.images(block)
        reach = matmul(jnp.ones(len(images), images.dtype), abs(images))
        parts = jnp.where(reach > 0, residual, 0), jnp.minimum(abs(residual), reach)
        squares = lax.map(squared_norm, jnp.stack(parts))
        return gram(images), matmul(images, residual), squares

    return problem.total(part)


def _census(problem: Blocks, visit: _Pass, columns: Array) -> Census:
    def part(block: Problem) -> Census:
        residual, images = visit.images(block)
        reach = jnp.sum(abs(images), axis=0)
        return Census.of(reach, residual, jnp.max(columns), problem.traits.eps, WITH_LOST_RANK)

    return problem.total(part)


def _probe(problem: Blocks, visit: _Pass, x: Array) -> tuple[Array, Array, Array]:
    """The sum of squares at `x`, its fall, and Qᵀ times the change in r."""

    def part(block: Problem) -> tuple[Array, Array, Array]:
        before, images = visit.images(block)
        after = block.residual(x) * visit.per_unit
        change = after - before  # exactly zero in a row that the step leaves alone
        return squared_norm(after), -matmul(change, after + before), matmul(images, change)

    return problem.total(part)


def _derive(problem: Blocks, visit: _Pass, function: Callable[..., Array], *steps: Array) -> Array:
    def part(block: Problem) -> Array:
        vector = function(block.residual, visit.x, *steps)
        return matmul(visit.images(block)[1], vector * visit.per_unit)

    return problem.total(part)


class _TallLinear(Linear):
    stores_matrix = False

    def __init__(self, problem: Blocks, point: Point, size: Array, unit: Array) -> None:
        self.problem, self.point, self.size, self.unit = problem, point, size, unit
        self.xp = xp = namespace(size)
        identity = xp.eye(size.size, dtype=size.dtype)
        start = _Reduction(
            identity,
            identity,
            xp.zeros_like(size),
            xp.asarray(False),
            xp.int32(0),
            xp.zeros(2, size.dtype),
        )
        self.reduction = xp.while_loop(
            lambda now: ~now.accurate & (now.passes < _MAX_PASSES), self._refine, start
        )
        self.gradient = xp.vecmat(self.reduction.projected_residual, self.reduction.square)
        self.columns = norm(self.reduction.square, axis=0)
        self.length, self.scatter = xp.sqrt(self.reduction.squares)
        eps = problem.traits.eps
        self.rounding = rounding_error(eps, self.columns, point.x / size, self.length)
        self.noise = self.rounding * self.length

    def _pass(self, basis: Array) -> _Pass:
        return _Pass(self.point.x, basis.T * self.size[None, :], 1 / self.unit)

    def _refine(self, now: _Reduction) -> _Reduction:
        xp, eps = self.xp, self.problem.traits.eps
        visit = self._pass(now.basis)
        if not xp.traced and now.passes == 0:  # the basis is still the identity
            visit = visit._replace(steps=self.size)
        products, projected, sums = self.problem.add_up(_products, visit)
        lengths = xp.sqrt(xp.diagonal(products))
        per_length = xp.reciprocal(lengths)
        cosines = finite_or_zero(products * per_length[:, None] * per_length[None, :])
        squares, axes = xp.linalg.eigh(cosines + xp.diag(lengths == 0).astype(lengths.dtype))
        values = xp.sqrt(xp.maximum(squares, eps * squares.size))
        change = per_length[:, None] * axes / values[None, :]
        return _Reduction(
            square=xp.matmul(values[:, None] * axes.T * lengths[None, :], now.square),
            basis=xp.matmul(now.basis, change),
            projected_residual=xp.vecmat(projected, change),
            # The least eigenvalue, and so R, then has two thirds of its digits.
            accurate=squares[0] > eps ** (1 / 3),
            passes=now.passes + 1,
            squares=xp.where(now.passes == 0, sums, now.squares),
        )

    def factor(self, weights: Array) -> Spectral:
        square = finite_or_zero(self.reduction.square * weights[None, :])
        eps, terms = self.problem.traits.eps, self.reduction.square * (self.point.x / self.size)
        noise = ROUNDING_MARGIN * eps * (norm(terms) + self.length) / weights.size
        return Spectral.of(
            square, norm(square, axis=0), self.reduction.projected_residual, noise, eps
        )

    def is_stiff(self, newton: Newton, wanted: Array) -> Array:
        def test() -> Array:
            visit = _Pass(self.point.x, self.size, 1 / self.unit)
            census = self.problem.add_up(_census, visit, self.columns)
            return census.is_stiff(self.columns, self.problem.traits.eps, WITH_LOST_RANK)

        return self.xp.when(wanted & (newton.nullity > 0), test, NO)

    def evaluate(self, inverse: Spectral, x: Array, wanted: Array) -> Trial:
        if self.xp.traced or self.scatter < _SWAMPED * self.point.norm / self.unit:
            return self.probe(inverse, x, wanted)[0]
        squares = self.problem.add_up(sum_of_squares, 1 / self.unit, each=(x,))
        return self.trial(Point(x, self.unit * self.xp.sqrt(squares), None), wanted)

    def probe(self, inverse: Spectral, x: Array, wanted: Array) -> tuple[Trial, Array]:
        xp, visit = self.xp, self._pass(self.reduction.basis)
        squares, reduction, change = self.problem.add_up(_probe, visit, each=(x,))
        predicted = xp.matvec(self.reduction.square, (x - self.point.x) / self.size)
        trial = Trial.of(Point(x, self.unit * xp.sqrt(squares), None), reduction, wanted)
        return trial, inverse.project(change - predicted)

    def derive(
        self, inverse: Spectral, function: Callable[..., Array], steps: Sequence[Array]
    ) -> Array:
        visit = self._pass(self.reduction.basis)
        return inverse.project(self.problem.add_up(_derive, visit, function, each=tuple(steps)))

    def covariance_root(self, weights: Array) -> CovarianceRoot:
        return self.factor(weights).covariance_root(self.problem.traits.eps)


@dataclasses.dataclass(frozen=True)
class Tall(Lineariser):
    """Only one block of J exists at a time."""

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> Linear:
        assert isinstance(problem, Blocks)
        return _TallLinear(problem, point, size, unit)

    def entries(self, rows: int, columns: int) -> int:
        return rows  # the data, which cross to the device for each pass

    def for_covariance(self) -> Lineariser:
        return self

    def for_derivatives(self, traits: Traits) -> Lineariser:
        return self
