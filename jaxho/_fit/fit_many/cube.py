"""A batch of any shape, with labels and with fits to skip, as blocks of rows."""

import dataclasses
import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxho._arguments.layout import with_parts, working_dtype
from jaxho._core.arrays import namespace
from jaxho._fit.reading.coordinates import Labels, is_data_array, is_grouped, is_pandas
from jaxho._fit.reading.inputs import Inputs
from jaxho._fit.reading.values import has_entries, map_predictors, read_array
from jaxho._jax.context import is_traced


def ungroup(given: Inputs, per_fit: tuple[str, ...]) -> tuple[Inputs, tuple[str, ...], Any]:
    """pandas groups, and series of arrays, as lists. Also the index of the curves, if any."""

    def curves(value: Any) -> tuple[Any, Any]:
        if is_grouped(value):
            return [part for _, part in value if len(part)], value.size().loc[
                lambda size: size > 0
            ].index
        if is_pandas(value) and value.ndim == 1 and len(value) and has_entries(value.iloc[0]):
            return list(value), value.index
        return value, None

    ys, index = curves(given.y)
    if index is None:
        return given, per_fit, None
    changes = {"y": ys}
    for name in ("x", "sigma"):
        changes[name], own = curves(getattr(given, name))
        if own is not None and not own.equals(index):
            raise ValueError(f"{name} and ys must have the same groups, in the same order.")
        per_fit += (name,) * (own is not None and name not in per_fit)
    return given._replace(**changes), per_fit, index


class Cube(NamedTuple):
    """The arguments of `fit_many`, where all that differs between fits leads with `shape`."""

    given: Inputs
    per_fit: tuple[str, ...]
    shape: tuple[int, ...]
    where: Any
    labels: Labels | None
    starts: Any = None
    lengths: list[int] | None = None  # of the curves, if they were padded

    def leads(self, leaf: Any) -> bool:
        return tuple(np.shape(leaf)[: len(self.shape)]) == self.shape

    @property
    def needs_copy(self) -> bool:
        """Whether the data cannot be viewed as one row for each fit."""
        y, axes = self.given.y, [k for k, size in enumerate(self.shape) if size > 1]
        return isinstance(y, np.ndarray) and any(
            y.strides[a] != y.strides[b] * y.shape[b] for a, b in itertools.pairwise(axes)
        )

    def take(self, leaf: Any, rows: np.ndarray | None) -> Any:
        """Those `rows` of a leaf, or all. One that serves all fits stays as it is."""
        if not self.leads(leaf):
            return leaf
        leaf = _array(leaf, "An argument for each fit")
        if rows is None:
            return leaf.reshape(math.prod(self.shape), *leaf.shape[len(self.shape) :])
        return leaf[np.unravel_index(rows, self.shape)]

    def block(self, rows: np.ndarray | None) -> "Cube":
        """The fits in those `rows`, or all, with one batch axis."""
        # If every fit is skipped, one is made to learn the shapes of the results.
        rows = rows if rows is None or len(rows) else np.zeros(1, int)
        given, starts, lengths = self.given, self.starts, self.lengths
        if rows is not None or len(self.shape) > 1:
            # Further starts that differ between fits have one axis more than a start for each.
            own = 1 + max(len(self.shape), *map(len, self.start_shapes()[:1]), 0)
            given = self._inputs(rows)
            starts = jax.tree.map(lambda a: self.take(a, rows) if np.ndim(a) == own else a, starts)
        if rows is None and self.where is not None:  # traced: a fit is skipped by failing at once
            y = read_array(given.y, "ys")
            wanted = self.where.reshape(-1, *(1,) * (y.ndim - 1))
            given = given._replace(y=jnp.where(wanted, y, np.inf))
        if rows is not None and lengths is not None:
            lengths = [lengths[row] for row in rows]
        return Cube(given, self.per_fit, (len(given.y),), None, None, starts, lengths)

    def _inputs(self, rows: np.ndarray | None) -> Inputs:
        changes = {}
        for name in ("y", "p0", *self.per_fit):
            value = getattr(self.given, name)
            if name in ("x", "y", "sigma"):
                changes[name] = map_predictors(lambda leaf, _: self._own(leaf, rows), value)
            else:
                changes[name] = jax.tree.map(
                    lambda leaf: self.take(leaf, rows), value, is_leaf=self._is_listed
                )
        return self.given._replace(**changes)

    def _own(self, leaf: Any, rows: np.ndarray | None) -> Any:
        if not self.leads(leaf):
            raise ValueError(
                f"An argument in per_fit has shape {np.shape(leaf)}, but must be shaped like ys "
                f"or start with the axes of the batch, {self.shape}."
            )
        return self.take(leaf, rows)

    def _is_listed(self, node: Any) -> bool:
        return _is_numbers(node) and len(node) == self.shape[0]

    def with_starts(self, one_start: bool) -> "Cube":
        """With a start for each fit. A leaf that lacks the batch axes serves all fits, and with
        `one_start` so does every leaf."""
        leaves, structure = jax.tree.flatten(self.given.p0, is_leaf=_is_numbers)
        arrays = [read_array(leaf, "p0s") for leaf in leaves]
        own = [self.leads(array) and not one_start for array in arrays]
        # Plain numbers that serve all fits take the precision of the rest.
        plain = [
            not mine and (not array.ndim or isinstance(leaf, list))
            for leaf, array, mine in zip(leaves, arrays, own, strict=True)
        ]
        firm = [array for array, is_plain in zip(arrays, plain, strict=True) if not is_plain]
        dtype = working_dtype(_sample(self.given.y), firm)
        for k, array in enumerate(arrays):
            if plain[k]:
                array = array.astype(with_parts(dtype, np.iscomplexobj(array)))
            if not own[k]:
                arrays[k] = namespace(array).broadcast_to(array, self.shape + array.shape)
        return self._replace(given=self.given._replace(p0=jax.tree.unflatten(structure, arrays)))

    def start_shapes(self) -> list[tuple[int, ...]]:
        return list(map(np.shape, jax.tree.leaves(self.given.p0, is_leaf=_is_numbers)))


def read_cube(given: Inputs, per_fit: tuple[str, ...], axis: Any, where: Any, index: Any) -> Cube:
    """Move the data's axes to the end. `index` labels a list of curves."""
    ys, x = given.y, given.x
    dims = tuple(ys.dims) if is_data_array(ys) else None
    if isinstance(x, str) and dims is not None:
        if x not in ys.coords:
            raise ValueError(f"x names {x!r}, but the coordinates are {list(ys.coords)}.")
        x = ys.coords[x]
    values = _array(ys, "ys")
    data = _data_axes(axis, values.ndim, dims)
    order = [k for k in range(values.ndim) if k not in data] + data
    count, original = values.ndim - len(data), values.shape
    if count < 1 or 0 in [original[k] for k in order[:count]]:
        raise ValueError("ys is empty: it needs a batch axis with one entry for each fit.")
    values = values if order == sorted(order) else values.transpose(order)
    shape, labels = values.shape[:count], None
    if dims is not None:
        dims = tuple(dims[k] for k in order)
        labels = Labels.of_array(ys, dims[:count])
    elif index is not None or (is_pandas(ys) and count == 1):
        labels = Labels.of_index(ys.axes[order[0]] if index is None else index)
    given = given._replace(x=x, y=values)

    def by_name(leaf: Any, name: str) -> Any:
        labelled = dims is not None and is_data_array(leaf)
        return _by_name(leaf, name, ys, dims, count) if labelled else None

    if axis is not None:
        found = set()

        def arranged(name: str, leaf: Any) -> Any:
            if (own := by_name(leaf, name)) is not None:
                found.update([name] if set(leaf.dims) & batch_dims else [])
                return own
            if name in ("x", "sigma") and getattr(leaf, "shape", None) == original:
                # A square sigma is also a covariance matrix, and is that unless it is named.
                square = name == "sigma" and original == (math.prod(values.shape[count:]),) * 2
                if name in per_fit or (name == "sigma" and not square):
                    found.add(name)
                    return _array(leaf, name).transpose(order)
            return leaf

        batch_dims = set((dims or ())[:count])
        for name in ("x", "sigma", "p0", "bounds", "priors"):
            value, arrange = getattr(given, name), functools.partial(arranged, name)
            value = jax.tree.map(arrange, value, is_leaf=_is_numbers)
            given = given._replace(**{name: value})
        per_fit += tuple(sorted(found - {"p0", *per_fit}))
    if where is not None:
        aligned = by_name(where, "where")
        where = _read_where(where if aligned is None else aligned, shape)
    return Cube(given, per_fit, shape, where, labels)


def _array(value: Any, name: str) -> Any:
    """An array that keeps any mask."""
    return value if np.ma.isMaskedArray(value) else read_array(value, name)


def _sample(y: Any) -> Any:
    """An array with the dtype that `y` is read as, made without copying masked data."""
    return read_array(y[:0], "ys") if np.ma.isMaskedArray(y) else y


def _is_numbers(node: Any) -> bool:
    """Whether `node` is a nested list of plain numbers, which counts as one array."""
    return isinstance(node, list) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))


def _data_axes(axis: Any, ndim: int, dims: tuple[Any, ...] | None) -> list[int]:
    if axis is None:
        return list(range(1, ndim))
    axes = []
    for entry in axis if isinstance(axis, tuple | list) else [axis]:
        if isinstance(entry, int | np.integer) and not isinstance(entry, bool):
            if not -ndim <= entry < ndim:
                raise ValueError(f"axis is {entry}, but ys has {ndim} axes.")
            axes.append(operator.index(entry) % ndim)
        elif dims is None:
            raise TypeError(f"axis is {entry!r}. It must be a number, unless ys is a DataArray.")
        elif entry not in dims:
            raise ValueError(f"axis names {entry!r}, but the dimensions of ys are {list(dims)}.")
        else:
            axes.append(dims.index(entry))
    if len(set(axes)) < len(axes):
        raise ValueError(f"axis names an axis twice: {axis}.")
    if len(axes) == ndim:
        raise ValueError("axis names every axis of ys, and leaves none for the batch. Use fit.")
    return axes


def _by_name(array: Any, name: str, ys: Any, dims: Any, count: int) -> np.ndarray:
    """A `DataArray` with its axes in the order `dims`. If it has a batch axis, it gets all."""
    for dim in set(array.dims) & set(dims):
        indexed = dim in array.indexes and dim in ys.indexes
        if array.sizes[dim] != ys.sizes[dim] or (
            indexed and name != "x" and not array.indexes[dim].equals(ys.indexes[dim])
        ):
            raise ValueError(f"{name} and ys differ along {dim!r}. Use reindex_like to align them.")
    wanted = dims[:count] if set(array.dims) & set(dims[:count]) else ()
    if name == "sigma" and array.ndim and set(array.dims) <= set(dims):
        wanted += dims[count:]
    missing = {dim: ys.sizes[dim] for dim in wanted if dim not in array.dims}
    array = array.variable.set_dims(missing | dict(array.sizes))
    return np.asarray(array.transpose(*(dim for dim in dims if dim in array.dims), ...))


def _read_where(where: Any, shape: tuple[int, ...]) -> Any:
    where = jnp.asarray(where) if is_traced(where) else np.ma.filled(np.asanyarray(where), False)
    if where.dtype != bool:
        raise TypeError(f"where must hold booleans, true for the fits to make, not {where.dtype}.")
    stretches = where.ndim == len(shape) and all(
        size in (1, full) for size, full in zip(where.shape, shape, strict=True)
    )
    if where.ndim and not stretches:
        raise ValueError(f"where has shape {where.shape}, but the batch has shape {shape}.")
    return namespace(where).broadcast_to(where, shape)


def blank(numbers: Any, wanted: Any) -> Any:
    """The results of a flat batch, with NaN or zero for each fit that is not `wanted`."""

    def hide(leaf: Any) -> Any:
        mask = wanted.reshape(-1, *(1,) * (leaf.ndim - 1))
        return jnp.where(mask, leaf, _filler(leaf))

    return jax.tree.map(hide, numbers)


def _filler(leaf: Any) -> np.ndarray:
    """The value of `leaf` for a skipped fit: NaN, or zero, which as a status is `UNFINISHED`."""
    return np.array(np.nan if leaf.dtype.kind in "fc" else 0, leaf.dtype)


@dataclasses.dataclass
class Maps:
    """Gathers pytrees for blocks of rows into one that is shaped like the batch."""

    shape: tuple[int, ...]
    compact: bool  # leaves that are broadcast along the rows, as a shared x is, stay so
    tree: Any = None

    def put(self, rows: np.ndarray, part: Any) -> None:
        def allocate(leaf: Any) -> np.ndarray:
            full = self.shape + leaf.shape[1:]
            if self.compact and isinstance(leaf, np.ndarray) and not leaf.strides[0]:
                return np.broadcast_to(leaf[0], full)
            return np.full(full, _filler(leaf))

        self.tree = jax.tree.map(allocate, part) if self.tree is None else self.tree
        for target, leaf in zip(*map(jax.tree.leaves, (self.tree, part)), strict=True):
            if target.flags.writeable:
                target[np.unravel_index(rows, self.shape)] = np.asarray(leaf)[: len(rows)]
