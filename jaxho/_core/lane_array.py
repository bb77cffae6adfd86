"""`vmap` for the host: an array that stands for one NumPy array in each lane of a batch.

Code that was written for one problem runs on these unchanged, and nothing is traced. The lanes lie
along a hidden last axis, so that each NumPy call works on long rows. An array may hold only some of
the lanes. A result then has the fewest that any of its operands has.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np


class Lanes:
    """The members of a batch that are being worked on: all of them, or some of a wider set."""

    def __init__(self, count: int, width: int) -> None:
        self.count, self.width = count, width  # a compiled function takes `width` lanes at a time
        self.places: dict[Lanes, np.ndarray] = {}  # of these lanes, within each wider set

    def some(self, chosen: np.ndarray) -> "Lanes":
        """Those at the `chosen` indices."""
        subset = Lanes(len(chosen), self.width)
        subset.places = {wider: places[chosen] for wider, places in self.places.items()}
        subset.places[self] = chosen
        return subset


class LaneArray:
    """Its shape, indices and axes are those of one lane's array. It cannot be written to."""

    __slots__ = ("_narrowed", "data", "lanes")
    __hash__ = object.__hash__

    def __init__(self, data: np.ndarray, lanes: Lanes) -> None:
        self.data, self.lanes = data, lanes
        self._narrowed = lanes, data  # the last result of `among`, after its argument

    def among(self, lanes: Lanes) -> np.ndarray:
        """The data of these `lanes`, which are its own or a subset."""
        if lanes is self.lanes:
            return self.data
        if self._narrowed[0] is not lanes:
            self._narrowed = lanes, self.data.take(lanes.places[self.lanes], -1, mode="clip")
        return self._narrowed[1]

    def _like(self, data: np.ndarray) -> "LaneArray":
        return LaneArray(data, self.lanes)

    shape = property(lambda self: self.data.shape[:-1])
    ndim = property(lambda self: self.data.ndim - 1)
    size = property(lambda self: math.prod(self.shape))
    dtype = property(lambda self: self.data.dtype)
    real = property(lambda self: self._like(self.data.real))
    imag = property(lambda self: self._like(self.data.imag))
    T = property(lambda self: self._like(self.data.transpose(*range(self.ndim)[::-1], -1)))

    def __bool__(self) -> bool:
        raise TypeError("The lanes of a batch have no one truth value.")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("The lanes of a batch are no one array.")

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Iterator["LaneArray"]:
        return map(self._like, self.data)

    def __getitem__(self, index: Any) -> "LaneArray":
        return self._like(self.data[(*np.index_exp[index], slice(None))])

    def astype(self, dtype: Any) -> "LaneArray":
        return self._like(self.data.astype(dtype, copy=False))

    def reshape(self, *shape: Any) -> "LaneArray":
        return self._like(self.data.reshape(*np.hstack(shape).astype(int), self.lanes.count))

    def ravel(self) -> "LaneArray":
        return self.reshape(self.size)

    def swapaxes(self, first: int, second: int) -> "LaneArray":
        return self._like(self.data.swapaxes(first % self.ndim, second % self.ndim))

    def diagonal(self) -> "LaneArray":
        return self._like(self.data.diagonal().T)

    def sum(self, axis: Any = None, keepdims: bool = False) -> Any:
        return np.add.reduce(self, axis, keepdims=keepdims)  # type: ignore[call-overload]

    def dot(self, other: Any) -> "LaneArray":
        return _product(self, other)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        options.pop("out", None)  # so `a += b` makes a new array, as it does in JAX
        if method == "reduce":
            axis = options.pop("axis", 0)
            axes = range(self.ndim) if axis is None else np.atleast_1d(axis) % self.ndim
            return self._like(ufunc.reduce(self.data, tuple(axes), **options))
        if method != "__call__":
            return NotImplemented
        return _product(*operands) if ufunc is np.matmul else entrywise(ufunc, *operands)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        rule = _RULES.get(function) or one_at_a_time(function)
        return rule(*arguments, **options)


def lanes_of(values: Any) -> Any:
    """The fewest lanes among these values; None if all are plain."""
    lanes = None
    for value in values:
        if type(value) is LaneArray and (lanes is None or lanes in value.lanes.places):
            lanes = value.lanes
    return lanes


def with_lanes(value: Any, lanes: Lanes) -> Any:
    """What NumPy should get for `value`. A scalar stays one, and so keeps its weak type."""
    if type(value) is LaneArray:
        return value.among(lanes)
    return np.asarray(value)[..., None] if getattr(value, "ndim", 0) else value


def in_full(value: Any, lanes: Lanes) -> np.ndarray:
    """`value` with an entry for each of these `lanes`, even if it is plain."""
    return np.broadcast_to(with_lanes(value, lanes), (*np.shape(value), lanes.count))


def entrywise(function: Callable[..., Any], *operands: Any) -> Any:
    """`function` of the operands' data. It must broadcast over one more axis at the end."""
    if (lanes := lanes_of(operands)) is None:
        return function(*operands)
    return LaneArray(function(*[with_lanes(value, lanes) for value in operands]), lanes)


def _product(first: Any, second: Any) -> LaneArray:
    rows, columns = "i" * (first.ndim - 1), "k" * (second.ndim - 1)
    formula = f"{rows}jz,j{columns}z->{rows}{columns}z"
    return entrywise(functools.partial(np.einsum, formula), first, second)


def _define_operators() -> None:
    def define(name: str, function: Callable[..., Any], reflected: bool = False) -> None:
        def method(self: LaneArray, *other: Any) -> LaneArray:
            return function(*other, self) if reflected else function(self, *other)  # type: ignore[no-any-return]

        setattr(LaneArray, f"__{'r' * reflected}{name}__", method)

    for name in ("neg", "abs", "invert", "lt", "le", "eq", "ne", "ge", "gt"):
        define(name, functools.partial(entrywise, getattr(operator, f"__{name}__")))
    for reflected in (False, True):
        define("matmul", _product, reflected)
        for name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
            define(name, functools.partial(entrywise, getattr(operator, f"__{name}__")), reflected)


_define_operators()


def _joined(function: Any, arrays: Sequence[Any], axis: int = 0) -> LaneArray:
    lanes = lanes_of(arrays)
    if function is np.concatenate and len(arrays) == 1:
        return arrays[0]  # type: ignore[no-any-return]
    return LaneArray(function([in_full(a, lanes) for a in arrays], axis - (axis < 0)), lanes)


def _broadcast(array: LaneArray, shape: tuple[int, ...]) -> LaneArray:
    return array._like(np.broadcast_to(array.data, (*shape, array.lanes.count)))


def _expand(array: LaneArray, axes: Any) -> LaneArray:
    return array.reshape(np.expand_dims(np.broadcast_to(0, array.shape), axes).shape)


def _filled(like: LaneArray, value: Any) -> Any:
    return np.broadcast_to(value, like.shape).astype(like.dtype)


def _where(condition: Any, yes: Any, no: Any) -> np.ndarray:
    """`np.where`, but quicker for the many conditions that are the same in every lane."""
    condition, dtype = np.asarray(condition, bool), np.result_type(yes, no)
    shape = np.broadcast(condition, yes, no).shape
    holds = np.count_nonzero(condition)
    if holds in (0, condition.size):
        chosen = np.asarray(yes if holds else no, dtype)
        return chosen if chosen.shape == shape else np.broadcast_to(chosen, shape)
    if condition.shape[-1] > 1:
        return np.where(condition, yes, no)
    result = np.empty(shape, dtype)
    rows = np.broadcast_to(condition[..., 0], shape[:-1])
    result[...] = no
    result[rows] = np.broadcast_to(yes, shape)[rows]
    return result


_RULES: dict[Any, Callable[..., Any]] = {
    np.broadcast_to: _broadcast,
    np.concatenate: functools.partial(_joined, np.concatenate),
    np.diagonal: LaneArray.diagonal,
    np.expand_dims: _expand,
    np.full_like: _filled,
    np.iscomplexobj: lambda array: array.dtype.kind == "c",
    np.ndim: lambda array: array.ndim,
    np.ones_like: functools.partial(_filled, value=1),
    np.shape: lambda array: array.shape,
    np.stack: functools.partial(_joined, np.stack),
    np.where: functools.partial(entrywise, _where),
    np.zeros_like: functools.partial(_filled, value=0),
}


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which is called for each lane in turn if any argument has lanes."""

    @functools.wraps(function)
    def each(*arguments: Any, **options: Any) -> Any:
        if (lanes := lanes_of(jax.tree.leaves(arguments))) is None:
            return function(*arguments, **options)

        def lane(k: int) -> Any:
            own = map_arrays(lambda leaf: leaf.among(lanes)[..., k], arguments)
            return function(*own, **options)

        return LaneArray(np.stack([lane(k) for k in range(lanes.count)], -1), lanes)

    return each


def map_arrays(function: Callable[[LaneArray], Any], tree: Any) -> Any:
    """`tree`, with `function` of each `LaneArray` in its place."""
    return jax.tree.map(lambda leaf: function(leaf) if type(leaf) is LaneArray else leaf, tree)
