"""The limits of a sparse solve, judged before its factorisation, which nothing can interrupt."""

from typing import Any

import numpy as np

from jaxho._linear.pattern import Pattern

# A dense block of this many unknowns takes minutes to factor.
_MAX_FRONT = 8192
# The products that form JᵀJ, and the values of the derivatives along all colours.
_MAX_PRODUCTS, _MAX_COMPRESSED_ENTRIES = 2**33, 2**28
# An unknown with more neighbours than this multiple of √n is eliminated last, as in AMD.
_HUB = 10
# Cheap eliminations are tried for this many rounds, while JᵀJ grows by no more than this factor.
_MAX_ROUNDS, _MAX_GROWTH = 40, 3


def _refuse(cause: str) -> ValueError:
    return ValueError(
        f"This pattern is too dense for Sparse: {cause}. "
        "Use jaxho.solve(..., jacobian='matrix-free'), which stores and factors nothing."
    )


def check_rows(pattern: Pattern) -> None:
    """A row couples all of its unknowns, and needs a colour for each."""
    widths = np.diff(pattern.starts).astype(float)
    row, widest = int(widths.argmax()), int(widths.max())
    if widest > _MAX_FRONT:
        raise _refuse(f"row {row} has {widest} entries, and the limit is {_MAX_FRONT}")
    check_colours(pattern, widest)
    if (products := np.sum(widths**2)) > _MAX_PRODUCTS:
        raise _refuse(f"JᵀJ takes {products:.3g} products, and the limit is {_MAX_PRODUCTS:.3g}")


def check_colours(pattern: Pattern, count: int) -> None:
    if count * pattern.shape[0] > _MAX_COMPRESSED_ENTRIES:
        raise _refuse(
            f"it needs {count} derivatives of {pattern.shape[0]} residuals, and the limit is "
            f"{_MAX_COMPRESSED_ENTRIES} values in all"
        )


def check_fill(graph: Any) -> None:
    """Estimate the largest dense block in the factor of a symmetric boolean CSR `graph`.

    The front of a banded ordering bounds that block. It overstates it for trees and for
    many small blocks, so those are eliminated first. `graph` has a full diagonal.
    """
    most = _MAX_GROWTH * graph.nnz
    for _ in range(_MAX_ROUNDS):
        if graph.shape[0] <= _MAX_FRONT or (front := _front(graph)) <= _MAX_FRONT:
            return
        if graph.nnz > most or (graph := _eliminate_some(graph, most)) is None:
            break
    raise _refuse(
        f"its factor fills in to a dense block of about {front} unknowns, "
        f"and the limit is {_MAX_FRONT}"
    )


def _front(graph: Any) -> int:
    """The most unknowns that wait, coupled to eliminated ones, in Cuthill and McKee's order."""
    from scipy.sparse import csgraph

    size = graph.shape[0]
    usual = np.flatnonzero(np.diff(graph.indptr) <= _HUB * size**0.5)
    if not usual.size:
        return size
    graph = graph[usual][:, usual]
    places = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    joins = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    waiting = np.cumsum(np.bincount(joins, minlength=usual.size) - 1)
    return int(waiting.max()) + size - usual.size


def _eliminate_some(graph: Any, most: int) -> Any:
    """Without the unknowns of lower degree than their neighbours, unless that adds too much."""
    degrees = np.diff(graph.indptr)
    ranks = degrees + np.random.default_rng(0).random(degrees.size)
    chosen = ranks == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
    if np.sum(degrees[chosen] ** 2.0) > most:
        return None
    rest = graph[~chosen]
    links = rest[:, chosen]
    return rest[:, ~chosen] + links @ links.T
