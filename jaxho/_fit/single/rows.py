"""A function of one data set, applied to each of a batch."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxho._fit.reading.values import widen_integers
from jaxho._jax.context import is_traced
from jaxho._jax.programs import call_compiled
from jaxho._jax.tracing import Program, trace
from jaxho._run import stream

# Values in one streamed block. This bounds the working memory.
_BLOCK_VALUES = 2**18


def map_rows(function: Callable[[Any, Any], Any], rows: Any, shared: Any, serial: bool) -> Any:
    """`function(row, shared)` for each row, streamed unless traced.

    Rows run side by side unless `serial`, which a function that calls LAPACK needs.
    """
    leaves, shared = jax.tree.leaves(rows), widen_integers(shared)
    size = sum(math.prod(leaf.shape[1:]) for leaf in leaves)
    block = min(len(leaves[0]), max(_BLOCK_VALUES // size, 1))
    some = widen_integers(rows) if is_traced(rows) else stream.take(rows, 0, 1, 1)
    program, _ = trace(function, (jax.tree.map(lambda leaf: leaf[0], some), shared))
    lanes = None if serial else range(block)  # a range is not traced, as a number would be
    if is_traced((program, rows, shared)):
        return _map(program, widen_integers(rows), shared, lanes)

    def run(rows: Any, count: int) -> Any:
        return call_compiled(_map, program, rows, shared, lanes)

    return stream.stream(run, rows, None, block, 1, False)


def _map(program: Program, rows: Any, shared: Any, lanes: range | None) -> Any:
    width = None if lanes is None else len(lanes)
    return lax.map(lambda row: program(row, shared), rows, batch_size=width)
