"""The linear model of a problem with many rows, built from sums over blocks of them.

One pass gives JᵀJ and from it a square R with `J = QR`. If J is ill-conditioned that R is
poor, but `J·R⁻¹` is far better conditioned, so a second or third pass on it restores the
accuracy of an orthogonal factorisation. Only sums cross between blocks and devices.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxho._core.arrays import finite_or_zero, largest, namespace, norm
from jaxho._core.linear import (
    ROUNDING_MARGIN,
    CovarianceRoot,
    Linear,
    Lineariser,
    Trial,
    rounding_error,
)
from jaxho._core.on_jax import FUSED_WIDTH, matmul
from jaxho._core.problem import Box, Link, Point, Problem, Rows, Traits
from jaxho._jax.context import static
from jaxho._jax.separable import separable_jacobian
from jaxho._jax.threads import cores, side_by_side
from jaxho._linear.dense import Spectral

T = TypeVar("T")

# Starting a thread takes about as long as a block does, so each is given at least this many.
_BLOCKS_PER_THREAD = 8
# Each pass gains half the digits, so this many resolve any J that the precision can.
_MAX_PASSES = 3
# Rows that J cannot move swamp a difference of two norms once the others are under this share.
_SWAMPED = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Blocks:
    """`count` rows in blocks of `height`, split over the one axis of any `mesh`.

    `make(rows, fresh)` is the problem for one block. The last block overlaps the one before
    it, so all have one shape, and `make` must zero the residual of rows that are not `fresh`.
    """

    make: Callable[[Any, Array], Problem]
    rows: Any  # a pytree whose leaves have a leading row axis, which the mesh divides evenly
    box: Box | None
    traits: Traits = static()
    count: int = static()
    height: int = static()
    mesh: Mesh | None = static()
    changes: tuple[Callable[[Any], Link], ...] = static()  # to apply to each block's link
    repeats: Any = 0  # the leading rows that belong to another thread's share

    def evaluate(self, x: Array, keep_output: bool, wanted: Array | bool = True) -> Point:
        xp, limits = namespace(x), np.finfo(x.dtype)
        squares = self.add_up(_squares, xp.ones((), x.dtype), each=(x,))

        def rescaled() -> Array:
            unit = xp.power_of_two(self.add_up(_peaks, each=(x,)))
            return unit * xp.sqrt(self.add_up(_squares, 1 / unit, each=(x,)))

        extreme = (squares < limits.tiny**0.5) | (squares > limits.max**0.5)
        return Point(x, xp.when(extreme, rescaled, xp.sqrt(squares)), None)

    def add_up(
        self, function: Callable[..., T], *arguments: Any, each: tuple[Array, ...] = ()
    ) -> T:
        """`function(self, *arguments, *each)`, which is a `total`. The host uses all its cores."""
        xp = namespace(jax.tree.leaves(self.rows)[0])

        def of(share: Blocks) -> T:
            return xp.call(function, share, *arguments, each=each, tuned=True)

        threads = min(cores(), self.count // (_BLOCKS_PER_THREAD * self.height))
        if xp.traced or self.mesh is not None or threads < 2 or jax.default_backend() != "cpu":
            return of(self)
        return jax.tree.map(lambda *parts: sum(parts), *side_by_side(of, self._shares(threads)))

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        return namespace(jax.tree.leaves(self.rows)[0]).call(function, self, *arguments, tuned=True)

    def total(self, function: Callable[..., T], *twins: "Blocks") -> T:
        def own_total(*shares: Blocks) -> T:
            # Reverse mode recomputes each block, and so keeps none of them.
            @jax.checkpoint
            def part(index: Array) -> T:
                return function(*(share._block(index)[0] for share in shares))

            parts = lax.map(part, shares[0]._indices())
            sums = jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), parts)
            return sums if self.mesh is None else lax.psum(sums, self.mesh.axis_names)

        return self._on_each_device(own_total, (self, *twins), by_row=False)

    def collect(self, function: Callable[[Problem], Array]) -> Array:
        """`function` must return an array with a leading row axis."""

        def own_rows(share: Blocks) -> Array:
            def write(result: Array, index: Array) -> tuple[Array, None]:
                block, start = share._block(index)
                return lax.dynamic_update_slice_in_dim(result, function(block), start, 0), None

            one = jax.eval_shape(lambda: function(share._block(jnp.int32(0))[0]))
            blank = jnp.zeros((share._own_rows(), *one.shape[1:]), one.dtype)
            # Backwards, so that the rows that the last block repeats are written again.
            return lax.scan(write, blank, share._indices(), reverse=True)[0]

        rows = self._on_each_device(own_rows, (self,), by_row=True)
        if self.mesh is None:
            return rows
        whole = NamedSharding(self.mesh, PartitionSpec())
        return lax.with_sharding_constraint(rows[: self.count], whole)

    def map_links(self, change: Callable[[Any], Link]) -> "Blocks":
        return dataclasses.replace(self, changes=(*self.changes, change))

    def _on_each_device(
        self, function: Callable[..., T], problems: tuple["Blocks", ...], by_row: bool
    ) -> T:
        if self.mesh is None:
            return function(*problems)
        split: Any = PartitionSpec(self.mesh.axis_names)
        whole: Any = PartitionSpec()
        specs = tuple(
            dataclasses.replace(p, make=whole, rows=split, box=whole, repeats=whole)
            for p in problems
        )
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=specs,
            out_specs=split if by_row else whole,
            check_vma=False,
        )(*problems)

    def _shares(self, count: int) -> list["Blocks"]:
        """Parts of one length, and so of one program. The last overlaps the one before it."""
        length = -(-self.count // count)

        def share(first: int) -> Blocks:
            start = min(first, self.count - length)
            rows = jax.tree.map(lambda leaf: leaf[start : start + length], self.rows)
            return dataclasses.replace(self, rows=rows, count=length, repeats=first - start)

        return [share(first) for first in range(0, self.count, length)]

    def _own_rows(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def _indices(self) -> Array:
        return jnp.arange(-(-self._own_rows() // self.height), dtype=jnp.int32)

    def _block(self, index: Array) -> tuple[Problem, Array]:
        start = jnp.minimum(index * self.height, self._own_rows() - self.height)
        rows = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, start, self.height), self.rows
        )
        position = start + jnp.arange(self.height, dtype=jnp.int32)
        device = 0 if self.mesh is None else lax.axis_index(self.mesh.axis_names)
        fresh = (position >= jnp.maximum(index * self.height, self.repeats)) & (
            device * self._own_rows() + position < self.count
        )
        block = self.make(rows, fresh)
        for change in self.changes:
            block = block.map_links(change)
        return block, start


def _peaks(problem: Blocks, x: Array) -> Array:
    """The sum of each block's largest residual."""
    return problem.total(lambda block: largest(block.residual(x)))


def _squares(problem: Blocks, per_unit: Array, x: Array) -> Array:
    return problem.total(lambda block: _square(block.residual(x) * per_unit))


def _square(vector: Array) -> Array:
    """As a product: XLA does not vectorise a model that is fused into a sum."""
    return matmul(vector, vector)


class _Reduction(NamedTuple):
    square: Array  # R
    basis: Array  # R⁻¹
    target: Array  # Qᵀr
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


def _products(problem: Blocks, sweep: _Pass) -> tuple[Array, Array, Array]:
    """JᵀJ and Jᵀr in the basis of `sweep`, and `_Reduction.squares` if that is the identity."""

    def part(block: Problem) -> tuple[Array, Array, Array]:
        residual, images = sweep.images(block)
        reach = matmul(jnp.ones(len(images), images.dtype), abs(images))
        parts = jnp.where(reach > 0, residual, 0), jnp.minimum(abs(residual), reach)
        squares = lax.map(_square, jnp.stack(parts))
        return _gram_matrix(images), matmul(images, residual), squares

    return problem.total(part)


def _probe(problem: Blocks, sweep: _Pass, x: Array) -> tuple[Array, Array, Array]:
    """The sum of squares at `x`, its fall, and Qᵀ times the change in r."""

    def part(block: Problem) -> tuple[Array, Array, Array]:
        before, images = sweep.images(block)
        after = block.residual(x) * sweep.per_unit
        change = after - before  # exactly zero in a row that the step leaves alone
        return _square(after), -matmul(change, after + before), matmul(images, change)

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
        self.gradient = xp.vecmat(self.reduction.target, self.reduction.square)
        self.columns = norm(self.reduction.square, axis=0)
        self.length, self.scatter = xp.sqrt(self.reduction.squares)
        eps = problem.traits.eps
        self.rounding = rounding_error(eps, self.columns, point.x / size, self.length)
        self.noise = self.rounding * self.length

    def _pass(self, basis: Array) -> _Pass:
        return _Pass(self.point.x, basis.T * self.size[None, :], 1 / self.unit)

    def _refine(self, now: _Reduction) -> _Reduction:
        xp, eps = self.xp, self.problem.traits.eps
        sweep = self._pass(now.basis)
        if not xp.traced and now.passes == 0:  # the basis is still the identity
            sweep = sweep._replace(steps=self.size)
        gram, projected, sums = self.problem.add_up(_products, sweep)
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
            squares=xp.where(now.passes == 0, sums, now.squares),
        )

    def factor(self, weights: Array) -> Spectral:
        square = finite_or_zero(self.reduction.square * weights[None, :])
        eps, terms = self.problem.traits.eps, self.reduction.square * (self.point.x / self.size)
        noise = ROUNDING_MARGIN * eps * (norm(terms) + self.length) / weights.size
        return Spectral.of(square, norm(square, axis=0), self.reduction.target, noise, eps)

    def evaluate(self, inverse: Spectral, x: Array, wanted: Array) -> Trial:
        if self.xp.traced or self.scatter < _SWAMPED * self.point.norm / self.unit:
            return self.probe(inverse, x, wanted)[0]
        squares = self.problem.add_up(_squares, 1 / self.unit, each=(x,))
        return self.trial(Point(x, self.unit * self.xp.sqrt(squares), None), wanted)

    def probe(self, inverse: Spectral, x: Array, wanted: Array) -> tuple[Trial, Array]:
        xp, sweep = self.xp, self._pass(self.reduction.basis)
        squares, reduction, change = self.problem.add_up(_probe, sweep, each=(x,))
        predicted = xp.matvec(self.reduction.square, (x - self.point.x) / self.size)
        trial = Trial.of(Point(x, self.unit * xp.sqrt(squares), None), reduction, wanted)
        return trial, inverse.project(change - predicted)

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
