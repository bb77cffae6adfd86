"""Loops and compiled calls on `LaneArray`s, and the way into and out of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxho._core.lane_array import LaneArray, Lanes, in_full, lanes_of, map_arrays, with_lanes
from jaxho._jax.lanes import map_lanes
from jaxho._jax.programs import call_compiled, replaced

_OWN = object()  # marks an argument that differs between lanes


def from_rows(rows: Any, width: int) -> Any:
    """A lane for each entry along the first axis of a pytree's leaves. See `Lanes` for `width`."""
    lanes = Lanes(len(jax.tree.leaves(rows)[0]), width)
    return jax.tree.map(lambda a: LaneArray(np.moveaxis(a, 0, -1).copy(), lanes), rows)


def to_rows(tree: Any) -> Any:
    """The inverse of `from_rows`. A plain leaf is repeated."""
    lanes = lanes_of(jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: np.moveaxis(in_full(leaf, lanes), -1, 0), tree)


def while_loop(going: Callable[[Any], Any], advance: Callable[[Any], Any], carry: Any) -> Any:
    """`advance` each lane for as long as it is `going`. One that has ended costs nothing."""
    condition = going(carry)
    lanes = everyone = lanes_of(jax.tree.leaves((condition, carry)))
    subsets, carries = [], []  # each time that lanes end: those that go on, and the carry before
    while (flags := in_full(condition, lanes)).any():
        if not flags.all():
            lanes = lanes.some(np.flatnonzero(flags))
            subsets.append(lanes)
            carries.append(carry)
        carry = advance(map_arrays(functools.partial(_narrow, lanes), carry))
        condition = going(carry)

    def merge(first: Any, *later: Any) -> LaneArray:
        whole = np.array(in_full(first, everyone), later[-1].dtype)
        for some, leaf in zip(subsets, later, strict=True):
            whole[..., some.places[everyone]] = with_lanes(leaf, some)
        return LaneArray(whole, everyone)

    return jax.tree.map(merge, *carries, carry) if carries else carry


def _narrow(lanes: Lanes, array: LaneArray) -> LaneArray:
    return LaneArray(array.among(lanes), lanes)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as one program, which gets the lanes a chunk at a time."""
    leaves, structure = jax.tree.flatten(arguments)
    own = [leaf for leaf in leaves if type(leaf) is LaneArray]
    shared, lanes = map_arrays(lambda _: _OWN, leaves), lanes_of(own)
    count, width, results = lanes.count, lanes.width, list[np.ndarray]()

    def begin(first: int) -> Any:
        chunks = [_chunk(array, lanes, first) for array in own]
        return call_compiled(_in_lanes, function, structure, shared, chunks, tuned=True)

    running = begin(0)
    for first in range(0, count, width):
        parts, returned = jax.tree.flatten(running)
        running = begin(first + width) if first + width < count else None  # it runs meanwhile
        results = results or [np.empty((*a.shape[:-1], count), a.dtype) for a in parts]
        for whole, part in zip(results, parts, strict=True):
            whole[..., first : first + width] = np.asarray(part)[..., : count - first]
    return jax.tree.unflatten(returned, [LaneArray(whole, lanes) for whole in results])


def _chunk(array: LaneArray, lanes: Lanes, first: int) -> np.ndarray:
    """A chunk's worth of these `lanes`, from the `first` on. The last lane fills it up."""
    if array.lanes is lanes and first + lanes.width <= lanes.count:
        return array.data[..., first : first + lanes.width]
    places = np.minimum(first + np.arange(lanes.width), lanes.count - 1)
    places = places if array.lanes is lanes else lanes.places[array.lanes][places]
    return array.data.take(places, -1, mode="clip")


def _in_lanes(
    function: Callable[..., Any], structure: Any, shared: list[Any], own: list[Any]
) -> Any:
    def one(own: list[Any]) -> Any:
        return function(*structure.unflatten(replaced(shared, (a is _OWN for a in shared), own)))

    return map_lanes(one)(own)
