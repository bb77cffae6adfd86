"""The linear model of a problem with many rows, built from sums over row blocks.

One pass gives JᵀJ and from it a square R with `J = QR`. If J is ill-conditioned that R is
poor, but `J·R⁻¹` is far better conditioned, so a second or third pass on it restores the
accuracy of an orthogonal factorisation. Only sums cross between blocks and devices.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxho._base.arrays import finite_or_zero, namespace, norm
from jaxho._base.blocks import Blocks
from jaxho._base.linear import CovarianceRoot, Linear, Lineariser, rounding_error
from jaxho._base.on_jax import FUSED_WIDTH, matmul
from jaxho._base.problem import Point, Problem, Rows, Traits
from jaxho._linear.separable import separable_jacobian
from jaxho._linear.spectral import Spectral

_MAX_PASSES = 3


class _Reduction(NamedTuple):
    square: Array  # R
    basis: Array  # R⁻¹
    target: Array  # Qᵀr
    accurate: Array
    passes: Array


class _Pass(NamedTuple):
    """What a pass over the blocks needs to form r, and J times each row of `steps`."""

    x: Array
    steps: Array  # or just its diagonal
    per_unit: Array

    def images(self, block: Problem) -> tuple[Array, Array]:
        residual, matrix = block.link.linearise(*separable_jacobian(block.model, self.x))
        steps, rows = self.steps * self.per_unit, finite_or_zero(matrix.T)
        images = steps[:, None] * rows if steps.ndim == 1 else matmul(steps, rows)
        return residual * self.per_unit, images


def _products(problem: Blocks, sweep: _Pass) -> tuple[Array, Array]:
    def part(block: Problem) -> tuple[Array, Array]:
        residual, images = sweep.images(block)
        return _gram_matrix(images), matmul(images, residual)

    return problem.total(part)


def _probe(problem: Blocks, sweep: _Pass, x: Array) -> tuple[Array, Array]:
    def part(block: Problem) -> tuple[Array, Array]:
        before, images = sweep.images(block)
        after = block.residual(x) * sweep.per_unit
        return jnp.sum(after**2), matmul(images, after - before)

    return problem.total(part)


def _derive(problem: Blocks, sweep: _Pass, function: Callable[..., Array], *steps: Array) -> Array:
    def part(block: Problem) -> Array:
        vector = function(block.residual, sweep.x, *steps)
        return matmul(sweep.images(block)[1], vector * sweep.per_unit)

    return problem.total(part)


def _gram_matrix(rows: Array) -> Array:
    """`rows @ rows.T`. For a few long rows, a CPU is twice as fast one row at a time."""
    if len(rows) > FUSED_WIDTH or jax.default_backend() != "cpu":
        return matmul(rows, rows.T)
    return lax.map(lambda row: matmul(rows, row), rows)


class _TallLinear(Linear):
    stores_matrix = False

    def __init__(self, problem: Blocks, point: Point, size: Array, unit: Array) -> None:
        self.problem, self.point, self.size, self.unit = problem, point, size, unit
        self.xp = xp = namespace(size)
        identity = xp.eye(size.size, dtype=size.dtype)
        start = _Reduction(identity, identity, xp.zeros_like(size), xp.asarray(False), xp.int32(0))
        self.reduction = xp.while_loop(
            lambda now: ~now.accurate & (now.passes < _MAX_PASSES), self._refine, start
        )
        self.gradient = xp.vecmat(self.reduction.target, self.reduction.square)
        self.columns = norm(self.reduction.square, axis=0)
        length = point.norm / unit
        self.rounding = rounding_error(problem.traits.eps, self.columns, point.x / size, length)
        self.noise = self.rounding * length

    def _pass(self, basis: Array) -> _Pass:
        return _Pass(self.point.x, basis.T * self.size[None, :], 1 / self.unit)

    def _refine(self, now: _Reduction) -> _Reduction:
        xp, eps = self.xp, self.problem.traits.eps
        sweep = self._pass(now.basis)
        if not xp.traced and now.passes == 0:  # the basis is still the identity
            sweep = sweep._replace(steps=self.size)
        gram, projected = self.problem.add_up(_products, sweep)
        lengths = xp.sqrt(xp.diagonal(gram))
        per_length = xp.reciprocal(lengths)
        cosines = finite_or_zero(gram * per_length[:, None] * per_length[None, :])
        squares, axes = xp.linalg.eigh(cosines + xp.diag(lengths == 0).astype(gram.dtype))
        values = xp.sqrt(xp.maximum(squares, eps * squares.size))
        change = per_length[:, None] * axes / values[None, :]
        return _Reduction(
            square=xp.matmul(values[:, None] * axes.T * lengths[None, :], now.square),
            basis=xp.matmul(now.basis, change),
            target=xp.vecmat(projected, change),
            # The least eigenvalue, and so R, then has two thirds of its digits.
            accurate=squares[0] > eps ** (1 / 3),
            passes=now.passes + 1,
        )

    def factor(self, weights: Array) -> Spectral:
        square = finite_or_zero(self.reduction.square * weights[None, :])
        noise = self.xp.full_like(weights, self.rounding / weights.size)
        return Spectral.of(square, self.reduction.target, noise, self.problem.traits.eps)

    def evaluate(self, inverse: Spectral, x: Array, wanted: Array) -> Point:
        _, squares = self.problem.sizes(x, 1 / self.unit)
        return Point(x, self.unit * self.xp.sqrt(squares), None)

    def probe(self, inverse: Spectral, x: Array, wanted: Array) -> tuple[Point, Array]:
        xp, sweep = self.xp, self._pass(self.reduction.basis)
        squares, change = self.problem.add_up(_probe, sweep, each=(x,))
        predicted = xp.matvec(self.reduction.square, (x - self.point.x) / self.size)
        return Point(x, self.unit * xp.sqrt(squares), None), inverse.project(change - predicted)

    def derive(
        self, inverse: Spectral, function: Callable[..., Array], steps: Sequence[Array]
    ) -> Array:
        sweep = self._pass(self.reduction.basis)
        return inverse.project(self.problem.add_up(_derive, sweep, function, each=tuple(steps)))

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
