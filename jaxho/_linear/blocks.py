"""A problem whose rows are evaluated a block at a time, on threads or on a mesh of devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxho._core.arrays import largest, namespace
from jaxho._core.on_jax import matmul
from jaxho._core.problem import Box, Link, Point, Problem, Traits
from jaxho._jax.context import static
from jaxho._jax.threads import cores, side_by_side

T = TypeVar("T")

# Starting a thread takes about as long as a block does, so each is given at least this many.
_BLOCKS_PER_THREAD = 8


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
        squares = self.add_up(sum_of_squares, xp.ones((), x.dtype), each=(x,))

        def rescaled() -> Array:
            unit = xp.power_of_two(self.add_up(_peaks, each=(x,)))
            return unit * xp.sqrt(self.add_up(sum_of_squares, 1 / unit, each=(x,)))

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


def sum_of_squares(problem: Blocks, per_unit: Array, x: Array) -> Array:
    """`‖per_unit · r(x)‖²`, over all blocks."""
    return problem.total(lambda block: squared_norm(block.residual(x) * per_unit))


def squared_norm(vector: Array) -> Array:
    """`vector · vector`, as a product: XLA does not vectorise a model that is fused into a sum."""
    return matmul(vector, vector)
