"""The rows that constraints add to a sparsity pattern."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._constraints.constraint import Limits
from jaxho._core import bounds, on_numpy
from jaxho._core.problem import Box
from jaxho._jax.context import is_traced
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear.pattern import read_pattern
from jaxho._linear.sparse import Sparse

# Probes move an unknown by about this share of its size: far above rounding, and still nearby.
_MOVE = 0.02


def with_given_rows(limits: Limits, source: Any, rows: int, free: np.ndarray) -> Limits:
    """`limits`, with any part of the caller's pattern below the `rows` of the residual."""
    if not isinstance(source, Sparse) or source.pattern.shape[0] == rows:
        return limits
    source.check_shape((rows + limits.lower.size, free.size))
    return dataclasses.replace(limits, pattern=read_pattern(source.pattern.matrix()[rows:, free]))


def with_constraint_rows(source: Sparse, limits: Limits, x0: Array, box: Box | None) -> Sparse:
    """The pattern of the residual, with that of the constraints below it."""
    from scipy import sparse  # slow to import

    box = None if is_traced(box) else box
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        below = _probe(limits, x0, box) if limits.pattern is None else limits.pattern.matrix()
    return Sparse(sparse.vstack([source.pattern.matrix(), below]), source.source)


def _probe(limits: Limits, x0: Array, box: Box | None) -> Any:
    """Which values change with which unknowns, from about 3√n evaluations.

    The unknowns are put in groups in three ways, such that two share at most one group. An entry
    is kept if its value responds to all three of its unknown's groups. The solve checks every
    Jacobian against the pattern, so an entry that is missed here gives an error.
    """
    from scipy import sparse

    random, count = np.random.default_rng(0), x0.size
    traced = [leaf for leaf in jax.tree.leaves(limits.function) if is_traced(leaf)]
    if any(leaf.dtype.kind not in "fc" for leaf in traced):  # indices that are not known yet
        return sparse.csr_array(np.ones((limits.lower.size, count), bool))

    def known(leaf: Any) -> Any:
        return random.uniform(0.5, 1, leaf.shape).astype(leaf.dtype) if is_traced(leaf) else leaf

    def nudged(x: Any, size: Any) -> Any:
        move: Any = (_MOVE * random.uniform(0.5, 1, count) * size).astype(x.dtype)
        return bounds.clip(box, x + bounds.inward(box, x, move))

    function, start = jax.tree.map(known, limits.function), bounds.clip(box, known(x0))
    base = nudged(start, np.where(start == 0, 1, abs(start)))
    # The solve may give a small unknown a size of up to 1.
    values, moved = function(base), nudged(base, np.maximum(abs(base), 1))

    def responds(x: Any) -> Any:
        """A derivative shows a term that a difference would lose in the rounding of its value."""
        slopes = on_numpy.call(_slopes, function, base, x - base) if limits.traits.forward else 0
        return (function(x) != values) | (slopes != 0)

    def responses(groups: np.ndarray) -> Any:
        points = (np.where(groups == group, moved, base) for group in range(groups.max() + 1))
        return sparse.vstack([sparse.csr_array([responds(x)]) for x in points]).T.tocsr()

    width, index = math.isqrt(count) + 1, np.arange(count)
    rows, blocks = responses(index // width).nonzero()
    pairs, places = responses(index % width)[rows].nonzero()
    rows, columns = rows[pairs], blocks[pairs] * width + places
    kept = (columns < count) & responses(index % (width + 1)).toarray()[rows, columns % (width + 1)]
    return sparse.csr_array((kept[kept], (rows[kept], columns[kept])), (values.size, count))


def _slopes(function: VectorFunction, x: Array, direction: Array) -> Any:
    return jax.jvp(function, (x,), (direction,))[1]
