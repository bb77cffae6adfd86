"""Pytrees of real or complex arrays, as one real vector."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._core.arrays import namespace, namespace_of_tree
from jaxho._core.problem import Box


def working_dtype(*trees: Any, on_numpy: bool = False) -> np.dtype:
    """The real dtype to compute in: that of the widest float given, or else float64.

    JAX may allow only float32, which is no limit `on_numpy`.
    """
    sizes = [
        _float_bits(leaf.dtype)
        for leaf in jax.tree.leaves(trees)
        if hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
    ]
    widest = np.dtype(np.float32 if 0 < max(sizes, default=0) <= 32 else np.float64)
    return widest if on_numpy else jax.dtypes.canonicalize_dtype(widest)


@functools.cache
def _float_bits(dtype: Any) -> int:
    """Of a real number or of a complex one's parts; zero for any other type."""
    return jnp.finfo(dtype).bits if jnp.issubdtype(dtype, jnp.inexact) else 0


def rounding_unit(dtype: np.dtype, output: Any) -> float:
    """The coarser of the rounding units of the unknowns and of a model's `output`."""
    return float(max(np.finfo(dtype).eps, np.finfo(working_dtype(output, on_numpy=True)).eps))


def with_parts(dtype: np.dtype, is_complex: bool) -> np.dtype:
    """`dtype`, or the complex one whose parts have it."""
    return np.result_type(dtype, np.complex64) if is_complex else dtype


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree sits in a flat real vector.

    A complex leaf takes two runs: its real parts, then its imaginary parts.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: Any, dtype: np.dtype) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        return cls(structure, shapes, tuple(map(np.iscomplexobj, leaves)), dtype)

    @property
    def sizes(self) -> list[int]:
        """How many entries of the vector each leaf takes."""
        return [math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def flatten(self, tree: Any, both_parts: bool = False) -> Array:
        """The vector for `tree`. With `both_parts`, a real leaf serves a complex one twice."""
        leaves, runs = self.structure.flatten_up_to(tree), []
        xp = namespace_of_tree(leaves)
        for leaf, is_complex in zip(leaves, self.is_complex, strict=True):
            leaf = xp.asarray(leaf).ravel()
            runs.append(leaf.real)
            if is_complex:
                runs.append(leaf if both_parts and not np.iscomplexobj(leaf) else leaf.imag)
        return xp.concatenate([run.astype(self.dtype) for run in runs])

    def unflatten(self, vector: Any) -> Any:
        """The pytree for a NumPy or JAX `vector`, whose leading axes are kept."""
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            size = math.prod(shape)
            leaf = vector[..., start : start + size]
            if is_complex:
                leaf = namespace(leaf).join(leaf, vector[..., start + size : start + 2 * size])
            leaves.append(leaf.reshape(vector.shape[:-1] + shape))
            start += size * (1 + is_complex)
        return self.structure.unflatten(leaves)

    def unflatten_marks(self, marks: Array) -> Any:
        """Integer marks as a pytree. A complex entry takes the mark of either part."""
        if not any(self.is_complex):
            return self.unflatten(marks)
        xp, tree = namespace(marks), self.unflatten(marks.astype(self.dtype))
        either = jax.tree.map(lambda leaf: xp.where(leaf.real != 0, leaf.real, leaf.imag), tree)
        return jax.tree.map(lambda leaf: leaf.astype(marks.dtype), either)

    def example(self, complex_too: bool = False) -> Any:
        """The shapes of the leaves, all real unless `complex_too`."""
        dtypes = (with_parts(self.dtype, flag and complex_too) for flag in self.is_complex)
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, dtypes))

    def spread(self, value: Any, default: float, name: str, noun: str = "parameter") -> Array:
        """A vector from a scalar, or from anything shaped like the tree or part of it."""
        return self.flatten(fill(value, self.example(), default, name, noun), both_parts=True)

    def box(self, bounds: Any) -> Box | None:
        if bounds is None:
            return None
        lower, upper = bounds
        return Box(
            self.spread(lower, -np.inf, "The lower bound"),
            self.spread(upper, np.inf, "The upper bound"),
        )

    def names(self) -> list[str]:
        """A label for each entry of the vector, such as `peak.width` or `p[2]`."""
        labels = []
        paths = jax.tree_util.tree_flatten_with_path(self.example())[0]
        for (path, leaf), is_complex in zip(paths, self.is_complex, strict=True):
            stem = "".join(map(_label, path))
            stem = stem[1:] if stem.startswith(".") else f"p{stem}"
            entries = [stem + (str(list(i)) if i else "") for i in np.ndindex(leaf.shape)]
            parts = (".real", ".imag") if is_complex else ("",)
            labels += [entry + part for part in parts for entry in entries]
        return labels


def _label(key: Any) -> str:
    if isinstance(key, jax.tree_util.SequenceKey):
        return f"[{key.idx}]"
    return f".{key.name if isinstance(key, jax.tree_util.GetAttrKey) else key.key}"


def fill(value: Any, example: Any, default: Any, name: str, noun: str = "parameter") -> Any:
    """Extend `value` to the structure and shapes of `example`.

    A scalar covers a whole branch, lists and arrays stand in for each other, a mapping
    may name just some children, and `None` means `default`. Errors call the value `name`,
    and a leaf of the example a `noun`.
    """
    if example is None:
        return None
    value = default if value is None else value
    if jax.tree_util.all_leaves([example]):
        xp = namespace_of_tree(value)
        if isinstance(value, list | tuple) and len(value) == (example.shape or (-1,))[0]:
            row = jax.ShapeDtypeStruct(example.shape[1:], float)
            return xp.stack([fill(entry, row, default, name, noun) for entry in value])
        try:
            return xp.broadcast_to(xp.asarray(value), example.shape)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} does not match a {noun} of shape {example.shape}.") from error

    pairs, structure = jax.tree_util.tree_flatten_with_path(
        example, is_leaf=lambda n: n is not example
    )
    keys = [_label(path[0])[1:] for path, _ in pairs]
    if isinstance(value, Mapping):
        given = {str(key): entry for key, entry in value.items()}
        if unknown := set(given) - set(keys):
            raise ValueError(f"{name} names {sorted(unknown)}, but the {noun}s are {keys}.")
        parts = [given.get(key) for key in keys]
    elif jax.tree_util.all_leaves([value]) and np.ndim(value) == 0:
        parts = [value] * len(keys)
    elif isinstance(example, list | tuple):
        parts = list(value)
    elif type(value) is type(example):
        parts = jax.tree.leaves(value, is_leaf=lambda node: node is not value)
    else:
        raise ValueError(f"{name} must be a scalar, or give the {noun}s by name: {keys}.")
    if len(parts) != len(keys):
        raise ValueError(f"{name} has {len(parts)} entries where the {noun}s have {len(keys)}.")
    children = (
        fill(part, child, default, name, noun)
        for part, (_, child) in zip(parts, pairs, strict=True)
    )
    return jax.tree.unflatten(structure, children)
