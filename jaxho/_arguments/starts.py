"""Reading the `starts` option."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._arguments.method import lockstep
from jaxho._core.arrays import namespace_of_tree
from jaxho._core.problem import Traits
from jaxho._core.state import Method
from jaxho._run.starts import Starts, design

MAX_STARTS = 65_536
_MAX_ENTRIES = 2**26
_EXPECTED = "starts must be a count, or starts shaped like the given one with a leading axis"


def read_starts(
    starts: Any,
    layout: Layout,
    method: Method,
    traits: Traits,
    take: Callable[[Any], Any] = lambda full: full,
    batch: int | None = None,
) -> Starts | None:
    """`take` picks the free entries. In a `batch`, each fit may have its own starts."""
    if starts is None:
        return None
    unknowns = take(np.empty(layout.size)).size
    scout = None if traits.opaque else lockstep(method, unknowns)
    if isinstance(starts, numbers.Number) or getattr(starts, "shape", None) == ():
        whole = isinstance(starts, numbers.Integral) or np.asarray(starts).dtype.kind in "iu"
        if isinstance(starts, bool) or not whole or starts < 1:
            raise ValueError(f"{_EXPECTED}. A count is a whole number from 1 up, not {starts!r}.")
        _check_size(int(starts), unknowns)
        return Starts(design(int(starts) - 1, unknowns, layout.dtype), scout)
    rows = take(_stacked(starts, layout, batch))
    _check_size(rows.shape[-2], unknowns)
    return Starts(rows, scout)


def _check_size(count: int, unknowns: int) -> None:
    if count > MAX_STARTS or count * unknowns > _MAX_ENTRIES:
        raise ValueError(
            f"{count} starts of {unknowns} unknowns are past the limit of {MAX_STARTS} starts and "
            f"{_MAX_ENTRIES} entries. Use fewer, or give fit_many one row for each start."
        )


def _stacked(starts: Any, layout: Layout, batch: int | None) -> Array:
    """A row for each start, after any batch axis."""
    xp, count = namespace_of_tree(starts), len(layout.shapes)
    candidates: list[Callable[[], list[Any]]] = [
        lambda: layout.structure.flatten_up_to(starts),
        # A list of starts, or for a start that is a list of numbers, an array of rows.
        lambda: list(zip(*map(layout.structure.flatten_up_to, starts), strict=True)),
        lambda: list(xp.moveaxis(xp.asarray(starts), -1, 0)),
    ]
    if isinstance(starts, list | tuple) and not any(hasattr(row, "shape") for row in starts):
        candidates.insert(0, candidates.pop(1))
    for read in candidates:
        try:
            leaves = [xp.asarray(leaf) for leaf in read()]
        except (TypeError, ValueError):
            continue
        if len(leaves) != count or any(leaf.dtype.kind not in "iufc" for leaf in leaves):
            continue
        lead = leaves[0].shape[: max(leaves[0].ndim - len(layout.shapes[0]), 0)]
        shaped = all(a.shape == lead + s for a, s in zip(leaves, layout.shapes, strict=True))
        if shaped and (len(lead) == 1 or (len(lead) == 2 and lead[0] == batch)):
            runs = []
            for leaf, shape, is_complex in zip(
                leaves, layout.shapes, layout.is_complex, strict=True
            ):
                leaf = leaf.reshape(*lead, int(np.prod(shape)))
                runs += [leaf.real, leaf.imag] if is_complex else [leaf.real]
            return xp.concatenate([run.astype(layout.dtype) for run in runs], axis=-1)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(starts)][:8]
    raise ValueError(
        f"{_EXPECTED}. The given start has arrays of shapes {list(layout.shapes)[:8]}, "
        f"and starts has {shapes}."
    )
