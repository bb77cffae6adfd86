"""The rows that constraints add to a sparsity pattern."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._constraints.constraint import Limits
from jaxho._core import bounds
from jaxho._core.problem import Box
from jaxho._jax.context import is_traced
from jaxho._linear.sparse import Sparse

# Probes move an unknown by about this share of its size: far above rounding, and still nearby.
_MOVE = 0.02


def with_constraint_rows(
    source: Sparse, rows: int, limits: Limits, x0: Array, box: Box | None
) -> Sparse:
    """The pattern for the constraints below the `rows` of the residual, unless it has them."""
    from scipy import sparse  # slow to import

    if source.pattern.shape[0] > rows:
        return source
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        below = _probe(limits, x0, None if is_traced(box) else box)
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

    def nudged(x: Any) -> Any:
        move: Any = (_MOVE * random.uniform(0.5, 1, count) * np.where(x == 0, 1, abs(x))).astype(
            x.dtype
        )
        return bounds.clip(box, x + bounds.inward(box, x, move))

    function, base = jax.tree.map(known, limits.function), nudged(bounds.clip(box, known(x0)))
    values, moved = function(base), nudged(base)

    def responses(groups: np.ndarray) -> Any:
        points = (np.where(groups == group, moved, base) for group in range(groups.max() + 1))
        return sparse.vstack([sparse.csr_array([function(x) != values]) for x in points]).T.tocsr()

    width, index = math.isqrt(count) + 1, np.arange(count)
    rows, blocks = responses(index // width).nonzero()
    pairs, places = responses(index % width)[rows].nonzero()
    rows, columns = rows[pairs], blocks[pairs] * width + places
    kept = (columns < count) & responses(index % (width + 1)).toarray()[rows, columns % (width + 1)]
    return sparse.csr_array((kept[kept], (rows[kept], columns[kept])), (values.size, count))
