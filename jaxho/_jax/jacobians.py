"""Jacobians by autodiff, in memory like the Jacobian's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxho._jax.context import traces

VectorFunction = Callable[[Array], Array]

# Unit vectors are made in chunks of at most this many entries, and never as one large square.
CHUNK_ENTRIES = 2**22
# A pass through a model costs about the same in either mode, so take the mode with fewer
# passes. Forward mode is a little cheaper and stores nothing, so it wins a near tie.
_REVERSE_HANDICAP = 4
_FEW_PASSES = 64


def prefers_forward(rows: int, columns: int) -> bool:
    return columns <= max(_REVERSE_HANDICAP * rows, _FEW_PASSES)


def map_unit_vectors(function: Callable[[Array], Any], like: Array) -> Any:
    """`function` of each unit vector shaped `like` this one, stacked."""
    indices = jnp.arange(like.size, dtype=jnp.int32)
    if like.size**2 <= CHUNK_ENTRIES:
        return jax.vmap(function)(jnp.eye(like.size, dtype=like.dtype))
    return lax.map(
        lambda index: function((indices == index).astype(like.dtype)),
        indices,
        batch_size=max(CHUNK_ENTRIES // like.size, 1),
    )


def forward_jacobian(function: VectorFunction, x: Array) -> tuple[Array, Array]:
    """A function's value and its Jacobian, by forward mode."""
    if x.size**2 > CHUNK_ENTRIES:
        return function(x), map_unit_vectors(lambda v: jax.jvp(function, (x,), (v,))[1], x).T
    basis = jnp.eye(x.size, dtype=x.dtype)
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 1))(basis)


def transposed_pullback(pull: Callable[[Array], Any], value: Array) -> Callable[..., Any] | None:
    """The forward derivative of a model that has only `pull`, if JAX can transpose that."""

    def push(*tangents: Any) -> Array:
        return jax.linear_transpose(pull, value)(tangents)[0]

    try:
        return push if traces(lambda: jax.vmap(lambda v: push(*pull(v)))(value[None])) else None
    except AssertionError:  # how JAX reports a rule that is not linear
        return None


def reverse_jacobian(function: VectorFunction, x: Array) -> tuple[Array, Array]:
    """A function's value and its Jacobian, from its reverse-mode rules alone."""
    value, pull = jax.vjp(function, x)
    tall = not prefers_forward(x.size, value.size)
    if tall and (push := transposed_pullback(pull, value)) is not None:
        return value, map_unit_vectors(push, x).T
    return value, map_unit_vectors(pull, value)[0]
