"""Which parts of a start are unknowns: not what is fixed, and not what is no number."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout, fill
from jaxho._core.arrays import namespace
from jaxho._jax.context import is_traced, static

# Past this many runs of fixed and free entries, one gather compiles faster than their slices.
_MAX_RUNS = 16


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The free parameters as one vector, and the way back to the caller's pytree."""

    layout: Layout
    fixed: tuple[bool, ...] | None

    @functools.cached_property
    def free(self) -> np.ndarray:
        return np.ones(self.layout.size, bool) if self.fixed is None else ~np.array(self.fixed)

    def take(self, full: Any) -> Any:
        """The free entries along the last axis."""
        return full if self.fixed is None else full[..., np.flatnonzero(self.free)]

    def put(self, free: Array, rest: Any) -> Array:
        """The vector `rest` with its free entries replaced. `free` may have leading axes."""
        if self.fixed is None:
            return free
        xp, places = namespace(free), np.cumsum(self.free) - self.free
        rest = xp.broadcast_to(rest, (*free.shape[:-1], rest.shape[-1]))
        edges = [0, *(np.flatnonzero(np.diff(self.free)) + 1).tolist(), self.free.size]
        if len(edges) > _MAX_RUNS:
            return xp.where(self.free, free[..., np.where(self.free, places, 0)], rest)
        runs = [
            free[..., places[a] : places[a] + b - a] if self.free[a] else rest[..., a:b]
            for a, b in itertools.pairwise(edges)
        ]
        return xp.concatenate(runs, axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OfFree:
    """A function of all parameters, as one of the free ones. A Jacobian loses the other columns."""

    function: Callable[..., Array]
    start: Array
    parameters: Parameters = static()
    is_jacobian: bool = static()
    inputs: tuple[Any, ...] = ()  # further arguments, such as the x of a fit

    def __call__(self, free: Array) -> Array:
        result = self.function(self.parameters.put(free, self.start), *self.inputs)
        return self.parameters.take(result) if self.is_jacobian else result


def of_free(function: Any, parameters: Parameters, start: Array, is_jacobian: bool = False) -> Any:
    """`OfFree`, if there is a `function` and anything is fixed."""
    if function is None or parameters.fixed is None:
        return function
    return OfFree(function, start, parameters, is_jacobian)


def entries_named(name: str, labels: list[str], argument: str) -> np.ndarray:
    """Which of the `labels` are `name`, or lie inside it."""
    flags = np.array(
        [label == name or label.startswith((f"{name}.", f"{name}[")) for label in labels]
    )
    if not flags.any():
        raise ValueError(f"{argument} names {name!r}, but the parameters are {labels}.")
    return flags


def read_flags(chosen: Any, layout: Layout, argument: str) -> np.ndarray:
    """Which entries of the flat parameters are chosen, by name or by booleans."""
    if is_traced(chosen):
        raise TypeError(f"{argument} decides the shape of the problem, so it cannot be traced.")
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if isinstance(chosen, list | tuple | set) and all(isinstance(name, str) for name in chosen):
        labels = layout.names()
        covered = [entries_named(name, labels, argument) for name in chosen]
        return np.any([*covered, np.zeros(len(labels), bool)], axis=0)
    leaves = jax.tree.leaves(fill(chosen, layout.example(), False, argument))
    if any(leaf.dtype != bool for leaf in leaves):
        raise TypeError(
            f"{argument} must hold names, or booleans shaped like the start. "
            "The values come from the start."
        )
    pairs = zip(leaves, layout.is_complex, strict=True)
    return np.concatenate([np.tile(leaf.ravel(), 1 + twice) for leaf, twice in pairs])


class Bystanders:
    """The leaves of a pytree that take no part in a computation, and are put back after it.

    They may be any object of the caller's, so they never enter the key of a program.
    """

    def __init__(self, tree: Any, chosen: Sequence[bool]) -> None:
        self.structure: Any
        leaves, self.structure = jax.tree.flatten(tree)
        self.leaves = {i: leaf for i, leaf in enumerate(leaves) if chosen[i]}

    def remove(self, tree: Any) -> Any:
        """`tree` with None in their places, if it has the structure that they came from."""
        structure: Any
        leaves, structure = jax.tree.flatten(tree)
        if not self.leaves or structure != self.structure:
            return tree
        return structure.unflatten(None if i in self.leaves else v for i, v in enumerate(leaves))

    def restore(self, tree: Any) -> Any:
        """The reverse of `remove`."""
        if not self.leaves:
            return tree
        supply, places = iter(jax.tree.leaves(tree)), range(self.structure.num_leaves)
        return self.structure.unflatten(
            self.leaves[i] if i in self.leaves else next(supply) for i in places
        )

    def hidden_from(self, function: Any) -> Any:
        """A function of the whole tree, as one of the tree without them."""
        if function is None or not self.leaves:
            return function
        return functools.partial(self._call, function)

    def _call(self, function: Callable[..., Any], tree: Any, *args: Any) -> Any:
        return function(self.restore(tree), *args)


def number_kind(leaf: Any) -> str | None:
    """The letter i for integers, f for real or complex floats, and None for anything else."""
    if isinstance(leaf, jax.Array):
        dtype = leaf.dtype
    elif isinstance(leaf, int | float | complex | range) or hasattr(leaf, "__array__"):
        dtype = np.dtype(object) if isinstance(leaf, type) else np.asarray(leaf).dtype
    else:
        return None
    if jax.dtypes.issubdtype(dtype, np.integer):
        return "i"
    return "f" if jax.dtypes.issubdtype(dtype, np.inexact) else None


def split_start(x0: Any, fixed: Any) -> tuple[Bystanders, tuple[bool, ...] | None]:
    """The leaves that are no numbers or are fixed integers; and which other entries are fixed."""
    kinds = [number_kind(leaf) for leaf in jax.tree.leaves(x0)]
    if kinds and not any(kinds):
        raise TypeError(f"x0 must hold numbers, not {jax.tree.leaves(x0)[0]!r}.")
    idle = [kind is None for kind in kinds]
    if fixed is None or not kinds:
        return Bystanders(x0, idle), None
    layout = Layout.of(Bystanders(x0, idle).remove(x0), np.dtype(float))
    flags = read_flags(fixed, layout, "fixed")
    if flags.all():
        raise ValueError("Every unknown is fixed: there is nothing to solve for.")
    kept: list[bool] = []
    numbers = [i for i, kind in enumerate(kinds) if kind]
    for i, own in zip(numbers, np.split(flags, np.cumsum(layout.sizes)[:-1]), strict=True):
        idle[i] = kinds[i] == "i" and bool(own.all())
        kept += [] if idle[i] else own.tolist()
    return Bystanders(x0, idle), tuple(kept) if any(kept) else None
