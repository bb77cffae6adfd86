"""Loops over the rows of a batch, a chunk at a time, with the rows along the last axis."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def in_order(function: Callable[[Any], Any], own: Any, count: int, width: int, one: Any) -> Any:
    """`function` of each chunk of members, with the lanes last. `one` shows a member's result."""

    def chunk(index: Array, results: Any) -> Any:
        first = jnp.minimum(separate_kernels(index * width), count - width)  # the last overlaps
        lanes = jax.tree.map(
            lambda a: jnp.moveaxis(lax.dynamic_slice_in_dim(a, first, width), 0, -1), own
        )
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, jnp.moveaxis(b, -1, 0), first, 0),
            results,
            function(lanes),
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // width)), chunk, blank)


def separate_kernels(value: Array) -> Array:
    """`value`, unchanged. It keeps XLA from compiling the enclosing loop as one CPU kernel.

    That path is meant for tiny loops and does not vectorise, which halves the speed of these.
    XLA never takes it for a loop that holds a sort.
    """
    return lax.platform_dependent(
        value,
        cpu=lambda v: jnp.sort(lax.optimization_barrier(jnp.stack([v, v])))[0],
        default=lambda v: v,
    )


def indices_of(chosen: Array, length: int) -> Array:
    """The indices at which `chosen` is true, padded to `length` with one that is out of range."""
    places = jnp.where(chosen, jnp.cumsum(chosen, dtype=jnp.int32) - 1, length)
    padding = jnp.full(length, chosen.size, jnp.int32)
    return padding.at[places].set(jnp.arange(chosen.size, dtype=jnp.int32), mode="drop")


def update_rows(
    function: Callable[[Any, Array], Any], chosen: Array, width: int, sources: Any, targets: Any
) -> Any:
    """Overwrite the `chosen` rows of `targets`, packed into chunks of `width` lanes.

    `function(rows, real)` gets rows of `sources(targets)` with the lanes last, and which lanes
    are not padding. Its cost is paid only for as many chunks as the chosen rows fill.
    """
    size = chosen.size
    order = indices_of(chosen, -(-size // width) * width)

    def chunk(index: Array, targets: Any) -> Any:
        rows = lax.dynamic_slice_in_dim(order, separate_kernels(index * width), width)
        # Padding repeats the first lane, so it never keeps a chunk waiting.
        read = jnp.where(rows < size, rows, rows[0])
        lanes = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.at[read].get(mode="promise_in_bounds"), 0, -1),
            sources(targets),
        )
        results = function(lanes, rows < size)
        return jax.tree.map(
            lambda target, result: target.at[rows].set(jnp.moveaxis(result, -1, 0), mode="drop"),
            targets,
            results,
        )

    chunks = (jnp.sum(chosen, dtype=jnp.int32) + width - 1) // width
    return lax.fori_loop(jnp.int32(0), chunks, chunk, targets)


class Packing:
    """Packs a pytree of small arrays into one vector, so that a row moves in one copy.

    Integers are stored as floats, which is exact up to 2²⁴ even in float32.
    """

    def __init__(self, example: Any, dtype: np.dtype) -> None:
        self.leaves, self.structure = jax.tree.flatten(example)
        self.dtype = dtype
        self.ends = np.cumsum([math.prod(leaf.shape) for leaf in self.leaves])
        self.size = int(self.ends[-1])

    def pack(self, tree: Any) -> Array:
        """From leaves with the lanes last to one array, (size, lanes)."""
        rows = (
            leaf.reshape(-1, leaf.shape[-1]).astype(self.dtype) for leaf in jax.tree.leaves(tree)
        )
        return jnp.concatenate(list(rows))

    def unpack(self, packed: Array) -> Any:
        """The inverse of `pack`."""
        parts = zip(jnp.split(packed, self.ends[:-1]), self.leaves, strict=True)
        return jax.tree.unflatten(
            self.structure,
            [part.reshape(*leaf.shape, -1).astype(leaf.dtype) for part, leaf in parts],
        )
