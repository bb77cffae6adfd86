"""Sparsity patterns: reading and colouring them, products on them, and the limits on their fill."""

import functools
import hashlib
import itertools
import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._core.arrays import namespace
from jaxho._jax.context import is_traced


class Pattern:
    """The entries row by row, as in a CSR matrix. Patterns with the same entries are equal."""

    def __init__(self, matrix: Any) -> None:
        """`matrix` is a CSR array with sorted indices and no duplicates."""
        self.shape: tuple[int, int] = matrix.shape
        self.starts, self.columns = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
        digest = hashlib.sha256(self.starts.data)
        digest.update(self.columns.data)
        self.key = self.shape, digest.digest()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self.key == other.key

    def __repr__(self) -> str:
        return f"<{self.shape[0]} × {self.shape[1]} pattern of {self.size} entries>"

    @property
    def size(self) -> int:
        return self.columns.size

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return np.arange(self.shape[0], dtype=np.int32).repeat(np.diff(self.starts))

    def matrix(self, entries: Any = None) -> Any:
        """A SciPy array of these `entries`, or of True."""
        from scipy import sparse  # slow to import, and rarely needed

        entries = np.ones(self.size, bool) if entries is None else entries
        return sparse.csr_array((entries, self.columns, self.starts), self.shape)

    def matvec(self, entries: Array, vector: Array) -> Array:
        """`J @ vector`. On the host, `vector` may have leading axes."""
        if namespace(vector).traced:
            products = entries * vector[self.columns]
            return jax.ops.segment_sum(products, self.rows, self.shape[0], indices_are_sorted=True)
        return _apply(self.matrix(entries), vector)

    def vecmat(self, vector: Array, entries: Array) -> Array:
        """`vector @ J`."""
        if namespace(vector).traced:
            return self.column_sums(entries * vector[self.rows])
        return _apply(self.matrix(entries).T, vector)

    def column_sums(self, entries: Array) -> Array:
        if namespace(entries).traced:
            return jax.ops.segment_sum(entries, self.columns, self.shape[1])
        return self.matrix(entries).T @ np.ones(self.shape[0], entries.dtype)


def _apply(matrix: Any, vectors: Any) -> Any:
    products = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
    return products.T.reshape(*vectors.shape[:-1], -1)


def canonical(matrix: Any) -> Any:
    """A CSR copy with sorted indices and no duplicates. Stored zeros stay."""
    from scipy import sparse

    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    return matrix


def read_pattern(pattern: Any) -> Pattern:
    """The stored entries of a sparse matrix, or the nonzero ones of an array."""
    from scipy import sparse

    if isinstance(pattern, Pattern):
        return pattern
    if is_traced(pattern):
        raise TypeError("A sparsity pattern must be known before tracing: build it with NumPy.")
    matrix = pattern if sparse.issparse(pattern) else np.asarray(pattern)
    if matrix.dtype.kind not in "biufc":
        raise TypeError(
            "A sparsity pattern must be a SciPy sparse matrix or a boolean array, "
            f"not {type(pattern).__name__}."
        )
    if matrix.ndim != 2:
        raise ValueError(
            f"A sparsity pattern needs the shape (residuals, unknowns), not {matrix.shape}."
        )
    return Pattern(canonical(matrix if sparse.issparse(matrix) else matrix != 0))


def colour(pattern: Pattern) -> np.ndarray:
    """Number the columns so that those of one colour share no row.

    One directional derivative then gives them all (Curtis, Powell and Reid, 1974). Each
    column in turn takes the lowest colour that none of its rows has seen.
    """
    by_column = pattern.matrix().tocsc()
    rows, ends = by_column.indices.tolist(), by_column.indptr.tolist()
    seen, colours = [0] * pattern.shape[0], []  # one bit for each colour
    for first, last in itertools.pairwise(ends):
        own = rows[first:last]
        taken = functools.reduce(operator.or_, map(seen.__getitem__, own), 0)
        lowest = ~taken & (taken + 1)
        for row in own:
            seen[row] |= lowest
        colours.append(lowest.bit_length() - 1)
    return np.array(colours, np.int32)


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
