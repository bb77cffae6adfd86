"""The labels of a batch, taken from xarray or pandas and kept as plain arrays."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np


class Coordinate(NamedTuple):
    """Labels that run along some `axes` of a batch."""

    name: Any  # None for a pandas index that has none
    axes: tuple[int, ...]
    values: np.ndarray
    is_index: bool  # it is the index of its axis, or one level of that
    attrs: dict[Any, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The names and coordinates of the axes of a batch of this `shape`."""

    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    coordinates: tuple[Coordinate, ...]

    @classmethod
    def of_array(cls, array: Any, dims: tuple[Any, ...]) -> "Labels":
        """Those of a `DataArray` along `dims`."""
        found = []
        for name, coordinate in array.coords.items():
            index = array.indexes.get(name) if coordinate.ndim == 1 else None
            stacked = getattr(index, "nlevels", 1) > 1 and name in dims  # its levels follow
            if set(coordinate.dims) <= set(dims) and not stacked:
                axes, values = tuple(map(dims.index, coordinate.dims)), coordinate.to_numpy()
                is_index = index is not None
                found.append(Coordinate(name, axes, values, is_index, dict(coordinate.attrs)))
        return cls(dims, tuple(array.sizes[dim] for dim in dims), tuple(found))

    @classmethod
    def of_index(cls, index: Any) -> "Labels":
        """Those of a pandas index, with a coordinate for each level."""
        found = tuple(
            Coordinate(name, (0,), index.get_level_values(level).to_numpy(), True, {})
            for level, name in enumerate(index.names)
        )
        return cls(("dim_0" if index.name is None else index.name,), (len(index),), found)

    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __eq__(self, other: object) -> bool:
        """By content, since labels are part of a pytree's structure."""
        if not isinstance(other, Labels):
            return False
        mine, theirs = self.coordinates, other.coordinates
        if (self.dims, self.shape, len(mine)) != (other.dims, other.shape, len(theirs)):
            return False
        return all(
            a[:2] == b[:2] and (a.values is b.values or np.array_equal(a.values, b.values))
            for a, b in zip(mine, theirs, strict=True)
        )


def is_data_array(value: Any) -> bool:
    return _comes_from(value, "xarray") and hasattr(value, "dtype") and hasattr(value, "coords")


def is_pandas(value: Any) -> bool:
    """Whether it is a series or a data frame."""
    return _comes_from(value, "pandas") and hasattr(value, "axes")


def is_grouped(value: Any) -> bool:
    """Whether it is the result of pandas' `groupby`."""
    return _comes_from(value, "pandas") and hasattr(value, "ngroups")


def _comes_from(value: Any, package: str) -> bool:
    """Without importing the package, which is optional."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)
