"""From the containers that hold a caller's data to arrays of numbers."""

import contextlib
import datetime
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxho._jax.context import is_traced

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


@jax.tree_util.register_pytree_node_class
class Columns(dict[Any, Any]):
    """The columns of a table, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"Columns {list(self)} have no attribute {name!r}.")
        return self[name]

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str | int):
            raise TypeError(f"Columns are read one at a time, by name: {list(self)}.")
        return super().__getitem__(name)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], values: list[Any]) -> "Columns":
        return cls(zip(names, values, strict=True))


def column_names(value: Any) -> tuple[Any, ...]:
    """The names of a data frame's columns, or none if they cannot be told apart by name."""
    names = tuple(getattr(value, "columns", ()))
    usable = any(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if usable else ()


def read_array(value: Any, name: str) -> Any:
    """An array of numbers, without a copy where possible. Masked entries become NaN."""
    if isinstance(value, jax.Array) or (
        type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "fc"
    ):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        numbers = read_array(value.data, name)
        numbers = numbers.astype(np.result_type(numbers.dtype, np.float32), copy=False)
        return np.where(np.ma.getmaskarray(value), np.nan, numbers)
    if names := column_names(value):
        return np.stack([read_array(value[key], f"{name}[{key!r}]") for key in names], axis=1)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind in "Mm" or (array.dtype.kind == "O" and _holds_times(array)):
        raise TypeError(
            f"{name} must hold numbers, not dates or durations. Convert them first, to a unit "
            "of your choice: (t - t.min()) / np.timedelta64(1, 'D') counts days."
        )
    try:
        if array.dtype.kind == "O" and hasattr(value, "to_numpy"):
            return value.to_numpy(dtype=float, na_value=np.nan)
        if array.dtype.kind == "O" and array.ndim:
            return array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(_not_numbers(name, array)) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(_not_numbers(name, array))
    return array


def _holds_times(array: np.ndarray) -> bool:
    kinds = set(map(type, array.flat))
    return any(issubclass(kind, _TIMES) or kind.__name__ == "Period" for kind in kinds)


def _not_numbers(name: str, array: np.ndarray) -> str:
    return (
        f"{name} must hold numbers, not {array.dtype} values. Convert them first, or leave them "
        "out. np.unique(labels, return_inverse=True) numbers the labels of groups."
    )


def map_predictors(function: Callable[[Any, str], Any], x: Any, name: str = "x") -> Any:
    """`function(array, its name)` for an array, or for each in a dict or tuple of them."""
    if fields := getattr(getattr(x, "dtype", None), "names", None):
        x = {field: x[field] for field in fields}
    if isinstance(x, Mapping):
        entries = {key: map_predictors(function, x[key], f"{name}[{key!r}]") for key in x}
        return Columns(entries) if isinstance(x, Columns) else entries
    if (isinstance(x, tuple) and any(map(has_entries, x))) or _is_uneven(x):
        parts = [map_predictors(function, part, f"{name}[{i}]") for i, part in enumerate(x)]
        return type(x)(*parts) if hasattr(x, "_fields") else tuple(parts)
    return None if x is None else function(x, name)


def has_entries(value: Any) -> bool:
    """Whether `value` is a container or an array, rather than one number."""
    return isinstance(value, Mapping | list | tuple) or len(getattr(value, "shape", ())) > 0


def _is_uneven(value: Any) -> bool:
    """Whether a list holds things that cannot be the rows of one array."""
    if not (isinstance(value, list) and value and has_entries(value[0])):
        return False
    return isinstance(value[0], Mapping) or lengths_differ(value)


def lengths_differ(parts: Any) -> bool:
    return len({len(part) if has_entries(part) else None for part in parts}) > 1


def read_predictors(x: Any) -> Any:
    """An array, or a dict or tuple of arrays for several predictors. A table is a matrix."""
    return map_predictors(read_array, x)


@contextlib.contextmanager
def numeric_columns(x: Any) -> Iterator[Any]:
    """`x` without its columns of text or dates. They are an error only if the model needs them."""
    refusals: dict[Any, TypeError] = {}
    x = _without_text(x, "x", refusals)
    try:
        yield x
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        # An error that mentions `Columns` comes from a model that takes the table as a matrix.
        blamed = [key for key in refusals if repr(key) in str(error)]
        for key in blamed or (refusals if "Columns" in str(error) else ()):
            raise refusals[key] from error
        if refusals:
            error.add_note(f"x was passed without {list(refusals)}, which hold no numbers.")
        raise


def _without_text(x: Any, name: str, refusals: dict[Any, TypeError]) -> Any:
    if isinstance(x, list | tuple) and len(x) and _names(x[0]):
        parts = [_without_text(part, name, refusals) for part in x]
        return getattr(type(x), "_make", type(x))(parts) if refusals else x
    kept, changed = {}, False
    for key in _names(x):
        column, label = x[key], f"{name}[{key!r}]"
        try:
            kept[key] = _without_text(column, label, refusals)
            map_predictors(read_array, kept[key], label)
        except TypeError as error:
            refusals[key] = error
            kept.pop(key, None)
        changed = changed or kept.get(key) is not column
    if not changed:
        return x
    if not kept:
        raise refusals[_names(x)[0]]
    return Columns(kept) if column_names(x) or isinstance(x, Columns) else kept


def _names(x: Any) -> tuple[Any, ...]:
    """The keys of a dict, a data frame or a structured array."""
    if isinstance(x, Mapping):
        return tuple(x)
    return column_names(x) or getattr(getattr(x, "dtype", None), "names", None) or ()


def holds_masks(*values: Any) -> bool:
    """Whether there is a masked array anywhere in these dicts, tuples and lists of arrays."""

    def is_leaf(node: Any) -> bool:
        return isinstance(node, list) and not (node and has_entries(node[0]))

    return any(map(np.ma.isMaskedArray, jax.tree.leaves(values, is_leaf=is_leaf)))


def widen_integers(tree: Any) -> Any:
    """Integers as floats, before JAX can truncate them or a model can overflow them."""

    def widen(leaf: Any) -> Any:
        return (
            leaf.astype(np.float64)
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu"
            else leaf
        )

    return jax.tree.map(widen, tree)
