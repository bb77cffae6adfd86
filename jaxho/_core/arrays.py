"""The array layer: code that takes `xp = namespace(array)` runs on NumPy and on JAX alike.

`xp` has NumPy's functions, and `when`, `while_loop`, `map_trials`, `put` and `call`. On the
host these are plain control flow, so a branch that is not taken costs nothing. Code that
runs inside `map_trials` reduces over the last axis only, and broadcasts over any others.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxho._core import on_jax, on_numpy
from jaxho._core.lane_array import LaneArray
from jaxho._jax.context import is_traced

T = TypeVar("T")

# Constants that serve on either layer, and let the host skip NumPy's array machinery.
NO: Any = np.False_
YES: Any = np.True_
NONE: Any = np.int32(0)

_ON_HOST = (np.ndarray, np.generic, float, int, complex, LaneArray)


def namespace(array: Any) -> Any:
    """The array layer that `array` belongs to."""
    return on_numpy if isinstance(array, _ON_HOST) else on_jax


def namespace_of_tree(tree: Any) -> Any:
    """NumPy unless a leaf is traced, so that concrete values stay concrete."""
    return on_jax if is_traced(tree) else on_numpy


def without_compiling(function: Callable[..., T], *trees: Any) -> T:
    """`function(*trees)` by NumPy if they are concrete. JAX arrays in give JAX arrays out."""
    leaves = jax.tree.leaves(trees)
    on_device = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if not on_device or is_traced(leaves) or any(len(leaf.devices()) > 1 for leaf in on_device):
        return function(*trees)
    return to_device(function(*jax.tree.map(np.asarray, trees)))


def to_device(tree: T) -> T:
    """NumPy values as JAX arrays. Unlike any `jax.numpy` call, this compiles nothing."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)


def norm(array: Array, axis: int = -1) -> Array:
    """The Euclidean norm of values whose squares are in range."""
    xp = namespace(array)
    return xp.sqrt(xp.sum(array * array, axis=axis))


def safe_norm(array: Array) -> Array:
    """The Euclidean norm along the last axis, whatever the range of its squares."""
    xp = namespace(array)
    peak = xp.stop_gradient(largest(array))
    return safe_root(xp.sum((array * xp.reciprocal(peak)[..., None]) ** 2, axis=-1)) * peak


def largest(array: Array, axis: int = -1) -> Array:
    """The largest magnitude."""
    return namespace(array).max(abs(array), axis=axis)


def finite_or_zero(array: Array) -> Array:
    """`array` with zeros in place of NaNs and infinities."""
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def safe_root(value: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    xp = namespace(value)
    return xp.where(value == 0, 0, xp.sqrt(xp.where(value == 0, 1, value)))


def scramble(like: Array, seed: Any) -> Array:
    """Repeatable noise in (−√3, √3), with unit variance. A hash is far cheaper than a key."""
    xp = namespace(like)
    bits = xp.arange(1, like.size + 1, dtype=np.uint32)
    bits = bits + xp.asarray(seed).astype(np.uint32) * np.uint32(0x632BE5AB)
    for multiplier in (0x9E3779B1, 0x85EBCA6B):
        bits = bits * np.uint32(multiplier)
        bits = bits ^ (bits >> 15)
    return (bits.astype(like.dtype) / 2.0**31 - 1) * 3**0.5
