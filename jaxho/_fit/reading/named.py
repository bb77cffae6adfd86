"""What a fit asks of a model with named parameters, and reading arguments by those names."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np

from jaxho._arguments.layout import Layout
from jaxho._arguments.options import read_bounds
from jaxho._arguments.unknowns import read_flags
from jaxho._fit.reading.values import read_array
from jaxho._jax.context import is_traced

MAX_LISTED = 10


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def listed(names: list[str], flags: np.ndarray) -> str:
    chosen = [printable(names[i]) for i in np.flatnonzero(flags)]
    more = f" and {len(chosen) - MAX_LISTED} more" if len(chosen) > MAX_LISTED else ""
    return ", ".join(chosen[:MAX_LISTED]) + more


Limits = dict[str, tuple[Any, Any]]  # the lower and upper bound, for the parameters that have any
# For each parameter: its value, the place in `parameters` that it came from, and its sign since.
Moved = dict[str, tuple[Any, Any, Any]]


@runtime_checkable
class NamedModel(Protocol):
    """A `model(params, x)` for a flat dict of numbers. `models.Model` explains each member."""

    @property
    def parameters(self) -> tuple[str, ...]: ...

    @property
    def is_built_in(self) -> bool: ...

    @property
    def _is_pointwise(self) -> bool: ...

    @property
    def _is_lone_peak(self) -> bool: ...

    @property
    def _own_start(self) -> dict[str, float]: ...

    def _positions(self, x: Any) -> Any: ...

    def _check(self, x: Any, shape: tuple[int, ...] | None = None) -> None: ...

    def __call__(self, params: Mapping[str, Any], x: Any) -> Any: ...

    def guess(self, *arguments: Any, **options: Any) -> dict[str, Any]: ...

    def _guess_in_haste(self, *arguments: Any, **options: Any) -> dict[str, Any]: ...

    def limit(self, limits: Limits, start: Mapping[str, Any]) -> Limits: ...

    def redundant(self, fixed: Collection[str]) -> list[str]: ...

    def standardise(
        self,
        params: dict[str, Any],
        limits: Limits,
        held: Collection[str],
        labelled: Collection[str],
    ) -> Moved: ...

    def components(self, params: Mapping[str, Any], x: Any) -> dict[str, Any]: ...

    def peaks(self, params: Mapping[str, Any]) -> dict[str, Any]: ...


def is_named(model: Any) -> TypeGuard[NamedModel]:
    """`isinstance(model, NamedModel)`, which is slow, with a quick answer for a plain function."""
    return hasattr(model, "standardise") and isinstance(model, NamedModel)


def read_given(names: Sequence[str], p0: Any) -> dict[str, Any]:
    """The part of the start that the caller gave. Plain numbers stay so, and set no precision."""
    if not isinstance(p0, Mapping | None):
        raise TypeError(f"The start must be a dict with some of the keys {list(names)}.")
    return {
        key: float(value) if type(value) in (int, float) else read_array(value, f"The start {key}")
        for key, value in _by_name(names, p0, "The start").items()
    }


def read_limits(names: Sequence[str], bounds: Any) -> Limits:
    sides = read_bounds(bounds) or (None, None)
    lower, upper = (
        {key: read_array(value, what) for key, value in _by_name(names, side, what).items()}
        for side, what in zip(sides, ("The lower bound", "The upper bound"), strict=True)
    )
    pairs = {key: (lower.get(key, -np.inf), upper.get(key, np.inf)) for key in names}
    return {key: pair for key, pair in pairs.items() if not _is_open(*pair)}


def _is_open(lower: Any, upper: Any) -> bool:
    if is_traced((lower, upper)) or np.ndim(lower) or np.ndim(upper):
        return False
    return bool(np.asarray(lower) == -np.inf and np.asarray(upper) == np.inf)


def as_bounds(limits: Limits) -> tuple[Any, Any] | None:
    lower, upper = ({key: pair[side] for key, pair in limits.items()} for side in (0, 1))
    return (lower, upper) if limits else None


def read_chosen(names: Sequence[str], chosen: Any, argument: str) -> list[str]:
    if chosen is None:
        return []
    flags = read_flags(chosen, Layout.of(dict.fromkeys(names, 0.0), np.dtype(np.float64)), argument)
    return [key for key, flag in zip(sorted(names), flags, strict=True) if flag]


def read_partial_start(model: NamedModel, p0: Any, fixed: Any) -> tuple[dict[str, Any], list[str]]:
    """The values that a guess must keep, and the names of the fixed parameters."""
    held, own = read_chosen(model.parameters, fixed, "fixed"), model._own_start
    given = {key: own[key] for key in held if key in own} | read_given(model.parameters, p0)
    if missing := [key for key in held if key not in given]:
        raise ValueError(f"fixed holds {missing} at the start, so the start must give them.")
    return given, held


def _by_name(names: Sequence[str], value: Any, what: str) -> dict[str, Any]:
    """A dict may name some parameters, anything else covers all, and None stands for nothing."""
    named = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    if unknown := [key for key in named if key not in names]:
        raise ValueError(f"{what} names {unknown}, but the parameters are {list(names)}.")
    return {key: entry for key, entry in named.items() if entry is not None}
