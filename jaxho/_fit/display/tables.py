"""Fits as a pandas table or as xarray maps."""

import importlib
from typing import Any

import numpy as np

from jaxho._fit.reading.coordinates import Coordinate, Labels
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.uncertainty.propagation import measures


def to_dataframe(fit: Estimates) -> Any:
    """A row for each fit, indexed by the labels of every axis of the batch."""
    pandas, (_, coordinates) = _library("pandas"), _labels(fit)
    levels = [entry for entry in coordinates if entry.is_index]
    arrays = [
        np.broadcast_to(_spread(entry, len(fit._batch_shape)), fit._batch_shape).ravel()
        for entry in levels
    ]
    names, index = [entry.name for entry in levels], None
    if len(levels) > 1:
        index = pandas.MultiIndex.from_arrays(arrays, names=names)
    elif levels and fit._request.labels:
        index = pandas.Index(arrays[0], name=names[0], tupleize_cols=False)
    columns = _columns(fit, names)
    return pandas.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def to_xarray(fit: Estimates) -> Any:
    """A map of each quantity, on the dimensions and coordinates of the batch."""
    xarray, (dims, coordinates) = _library("xarray"), _labels(fit, count=False)
    coords: dict[Any, Any] = {}
    stacked: dict[Any, list[Any]] = {}
    for entry in coordinates:
        axes, name = entry.axes, entry.name
        if name is None:
            name = dims[axes[0]] if axes and dims[axes[0]] not in coords else f"level_{len(coords)}"
        coords[name] = tuple(dims[axis] for axis in axes), entry.values, entry.attrs
        if entry.is_index and len(axes) == 1:
            stacked[dims[axes[0]]] = [*stacked.get(dims[axes[0]], ()), name]
    columns = _columns(fit, [*dims, *coords])
    maps = xarray.Dataset({name: (dims, values) for name, values in columns.items()}, coords)
    several = {dim: names for dim, names in stacked.items() if len(names) > 1}
    return maps.set_index({dim: names for dim, names in several.items() if dim not in names})


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This table needs {name}: pip install {name}") from error


def _columns(fit: Estimates, taken: list[Any]) -> dict[str, np.ndarray]:
    """Each quantity, shaped like the batch. A name that is `taken` gains an underscore."""
    good = np.asarray(fit.success)

    def number(values: Any) -> np.ndarray:
        return np.where(good, np.asarray(values, np.float64), np.nan)

    values, errors = (
        np.moveaxis(np.asarray(fit._flat(tree)), -1, 0) for tree in (fit.params, fit.stderr)
    )
    estimates = [*zip(fit.names, values, errors, strict=True), *measures(fit)]
    status = np.array(fit._numbers.solution.status)
    own = {"chi2": number(fit.chi2), "dof": number(fit.dof), "success": good, "status": status}
    columns: dict[str, np.ndarray] = {}

    def add(name: str, values: np.ndarray, reserved: Any = ()) -> str:
        while name in columns or name in taken or name in reserved:
            name += "_"
        columns[name] = values
        return name

    for name, value, error in estimates:
        add(f"{add(name, number(value), own)}_stderr", number(error), fit.names)
    for name, column in own.items():
        add(name, column)
    return columns


def _labels(fit: Estimates, count: bool = True) -> tuple[list[Any], list[Coordinate]]:
    """The names of the batch's axes and its coordinates, after any indexing.

    With `count`, an axis that has no index is numbered.
    """
    batch, labels, places = fit._batch_shape, fit._request.labels, fit._places
    if labels is None:
        labels = Labels(tuple(f"dim_{k}" for k in range(len(batch))), batch, ())
        places = np.arange(np.prod(batch, dtype=int)).reshape(batch)
    # For each of the original axes: the position on it, and the present axes that change that.
    at = np.unravel_index(np.asarray(places), labels.shape) if labels.shape else ()
    varies = [{k for k in range(len(batch)) if np.diff(place, axis=k).any()} for place in at]

    origins: list[int | None] = []
    for k, size in enumerate(batch):
        found = [a for a, axes in enumerate(varies) if axes == ({k} if size > 1 else set())]
        found = [a for a in found if a not in origins]
        if size <= 1:
            found = sorted(found, key=lambda a: (labels.shape[a] != 1, a != k))[:1]
        origins.append(found[0] if len(found) == 1 else None)
    dims = [f"fit_{k}" if a is None else labels.dims[a] for k, a in enumerate(origins)]

    coordinates = list(labels.coordinates)
    for a, (name, size) in enumerate(zip(labels.dims, labels.shape, strict=True)):
        if count and not any(entry.is_index and entry.axes == (a,) for entry in coordinates):
            coordinates.append(Coordinate(name, (a,), np.arange(size), True, {}))
    selected, empty = [], {k for k, size in enumerate(batch) if size == 0}
    for entry in sorted(coordinates, key=lambda entry: entry.axes):
        axes = [k for k, a in enumerate(origins) if a in entry.axes]
        axes = sorted(empty.union(axes, *(varies[a] for a in entry.axes)))
        one = tuple(slice(None) if k in axes else 0 for k in range(len(batch)))
        index: list[Any] = [np.asarray(at[a])[one] for a in entry.axes]
        values = entry.values[*index, ...]
        is_index = entry.is_index and bool(axes or not batch)
        selected.append(entry._replace(axes=tuple(axes), values=values, is_index=is_index))
    return dims, selected


def _spread(coordinate: Coordinate, ndim: int) -> np.ndarray:
    """Its values, with an axis of length one for each that it does not run along."""
    return np.expand_dims(coordinate.values, [k for k in range(ndim) if k not in coordinate.axes])
