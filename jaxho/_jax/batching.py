"""Giving a function a rule of its own under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxho._jax.primitives import needs_x64
from jaxho._jax.programs import is_number, replaced
from jaxho._jax.sharding import on_each_share


class Members(NamedTuple):
    """The arguments of a batch of calls."""

    own: list[Array]  # the arrays that differ between members, along their first axis
    size: int
    rebuild: Callable[[list[Array]], Any]  # from one member's share of them to its arguments
    alone: Callable[[list[Array]], Any]  # from that share to its result with no batch rule

    def apply(self, function: Callable[[Any], Any]) -> Callable[[list[Array]], Any]:
        """`function` of the arguments, as one of a member's own arrays."""
        return lambda own: function(self.rebuild(own))

    def example(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in self.own]


def with_batch_rule(
    function: Callable[[Any], Any], batched: Callable[[Members], Any], arguments: Any
) -> Any:
    """`function(arguments)`, which `vmap` turns into `batched`. Nested batches become one.

    Neither may close over a traced value, and the arguments must carry no derivative.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    if any(isinstance(leaf, jax.core.Tracer) and needs_x64(leaf) for leaf in leaves):
        return function(arguments)  # a rule would round it; plain `vmap` does not
    fixed = [None if is_number(leaf) else leaf for leaf in leaves]

    def rebuild(arrays: list[Array]) -> Any:
        return structure.unflatten(replaced(fixed, (leaf is None for leaf in fixed), arrays))

    traced_once = jax.jit(lambda *arrays: function(rebuild(list(arrays))), inline=True)

    def plain(*arrays: Array) -> Any:
        # A rule runs under an empty mesh, which JAX's cache of traces would tell from none.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return traced_once(*arrays)

    def for_batch(mapped: list[bool]) -> Callable[..., Any]:
        @custom_vmap
        def run(*arrays: Array) -> Any:
            own = [array for array, flag in zip(arrays, mapped, strict=True) if flag]
            merged = functools.partial(replaced, arrays, mapped)
            return batched(
                Members(own, len(own[0]), lambda a: rebuild(merged(a)), lambda a: plain(*merged(a)))
            )

        def as_one_batch(flags: list[bool], *arrays: Array) -> Any:
            first, outer = mapped.index(True), len(arrays[flags.index(True)])
            inner = arrays[first].shape[flags[first]]

            def merge(array: Array, has_outer: bool, has_inner: bool) -> Array:
                if not (has_outer or has_inner):
                    return array
                array = array if has_outer else array[None]
                array = array if has_inner else array[:, None]
                array = jnp.broadcast_to(array, (outer, inner, *array.shape[2:]))
                return array.reshape(outer * inner, *array.shape[2:])

            either = [a or b for a, b in zip(flags, mapped, strict=True)]
            merged = map(merge, arrays, flags, mapped)
            results = batch_of(outer * inner, either, *merged)
            return jax.tree.map(lambda a: a.reshape(outer, inner, *a.shape[1:]), results)

        @run.def_vmap
        def nested(count: int, flags: list[bool], *arrays: Array) -> tuple[Any, Any]:
            results = on_each_share(functools.partial(as_one_batch, flags), arrays, flags)
            return results, jax.tree.map(lambda _: True, results)

        return run

    single = custom_vmap(plain)

    def batch_of(count: int, mapped: list[bool], *arrays: Array) -> Any:
        if count == 0 or not any(mapped):
            axes = tuple(0 if flag else None for flag in mapped)
            return jax.vmap(plain, axes, axis_size=count)(*arrays)
        return on_each_share(for_batch(list(mapped)), arrays, mapped)

    @single.def_vmap
    def rule(count: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        results = batch_of(count, mapped, *arrays)
        return results, jax.tree.map(lambda _: True, results)

    return single(*(jnp.asarray(leaf) for leaf in leaves if is_number(leaf)))
