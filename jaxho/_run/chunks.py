"""Loops over the rows of a batch, a chunk at a time, with the rows along the last axis."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._jax.lanes import computed_once

# A chunk is put back once no more than one in this many of its rows is unfinished.
_REPACK = 3


def run_to_end(
    begin: Callable[[Any], Any],
    step: Callable[[Any, Any], Any],
    going: Callable[[Any], Array],
    own: Any,
    width: int,
) -> Any:
    """For each row of `own`: `carry = begin(row)`, then `step(row, carry)` while `going(carry)`.

    The three functions take chunks of `width` rows, along the last axis, and `step` must leave
    alone those that have ended. Unfinished rows are repacked into full chunks, so the work is that
    of the mean row and not of the slowest. The carries are returned along the first axis.
    """
    count = len(jax.tree.leaves(own)[0])
    shape = min(width, count)
    chunk = jax.tree.map(lambda a: jax.ShapeDtypeStruct((*a.shape[1:], shape), a.dtype), own)
    packing = _Packing(jax.eval_shape(begin, chunk))

    def advance(lanes: Any, packed: Array, real: Array, least: Array | int) -> Array:
        def busy(packed: Array) -> Array:
            return _separate_kernels(jnp.sum(going(packing.unpack(packed)) & real) > least)

        return lax.while_loop(
            busy, lambda now: packing.pack(step(lanes, packing.unpack(now))), packed
        )

    def resume(rows: tuple[Any, Array], real: Array) -> Array:
        return advance(*rows, real, jnp.sum(real) // _REPACK)

    def unfinished(table: Array) -> tuple[Array, Array]:
        return table, going(packing.unpack(table.T))

    def sweep(queue: tuple[Array, Array]) -> tuple[Array, Array]:
        return unfinished(update_rows(resume, queue[1], width, lambda now: (own, now), queue[0]))

    if count <= width:
        lanes = _move(own, 0, -1)
        table = advance(lanes, packing.pack(begin(lanes)), jnp.asarray(True), 0).T
    else:
        table = in_order(lambda lanes: packing.pack(begin(lanes)), own, width)
        table, _ = lax.while_loop(lambda queue: jnp.any(queue[1]), sweep, unfinished(table))
    return _move(packing.unpack(table.T), -1, 0)


def _move(tree: Any, source: int, destination: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)


def in_order(function: Callable[[Any], Any], own: Any, width: int) -> Any:
    """`function` of each chunk of `width` rows of `own`, which it gets along the last axis."""
    count, function = len(jax.tree.leaves(own)[0]), jax.jit(function)

    def lanes(first: Any) -> Any:
        rows = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, width), own)
        return jax.tree.map(computed_once, _move(rows, 0, -1))  # or XLA keeps the old layout

    def chunk(index: Array, results: Any) -> Any:
        first = jnp.minimum(_separate_kernels(index * width), count - width)  # the last overlaps
        found = _move(function(lanes(first)), -1, 0)
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), results, found
        )

    shapes = jax.eval_shape(lambda: function(lanes(0)))
    blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[:-1]), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // width)), chunk, blank)


def _separate_kernels(value: Array) -> Array:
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
        rows = lax.dynamic_slice_in_dim(order, _separate_kernels(index * width), width)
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


class _Packing:
    """Packs a pytree of small arrays into one vector, so that a row moves in one copy.

    Integers are stored as floats, which is exact up to 2²⁴ even in float32.
    """

    def __init__(self, example: Any) -> None:
        self.leaves, self.structure = jax.tree.flatten(example)
        self.dtype = np.result_type(*(a.dtype for a in self.leaves if a.dtype.kind == "f"))
        self.ends = np.cumsum([math.prod(leaf.shape[:-1]) for leaf in self.leaves])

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
            [part.reshape(*leaf.shape[:-1], -1).astype(leaf.dtype) for part, leaf in parts],
        )
