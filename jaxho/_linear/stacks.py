"""Linear algebra on many small matrices at once, with the matrices along the last axis.

A stack is shaped `(columns, rows, blocks)`. LAPACK takes microseconds for each matrix, however
small, so these are array operations across the blocks, on NumPy or on JAX.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._core.arrays import NONE, namespace, norm
from jaxho._core.linear import ROUNDING_MARGIN

# A direction may be a null one if its singular value is under this many √eps of its columns.
WEAK = 10
# For a covariance, a singular value counts as zero below this many errors of J's entries.
RANK_MARGIN = 30
# An unknown with more than this share in a null direction is undetermined in any case.
MAX_TILT = 1e-2
# Jacobi rotations converge in far fewer sweeps, unless a matrix is not finite.
_MAX_SWEEPS = 20
# NumPy's `einsum` adds in turn, so sums of more float32 terms than this are made in float64.
_LONG_SUM = 1024


class Partition(NamedTuple):
    """The order of the unknowns: the shared ones, the first of each block's own, and so on."""

    shared: int
    own: int
    blocks: int

    def split(self, x: Array) -> tuple[Array, Array]:
        """`(shared, own)`, shaped `(..., shared)` and `(..., own, blocks)`."""
        own = x[..., self.shared :].reshape(*x.shape[:-1], self.own, self.blocks)
        return x[..., : self.shared], own

    def join(self, shared: Array, own: Array) -> Array:
        own = own.reshape(*own.shape[:-2], self.own * self.blocks)
        return namespace(own).concatenate([shared, own], axis=-1)

    def by_block(self, x: Array) -> Array:
        """A column for each block: its copy of the shared entries, then its own."""
        xp, (shared, own) = namespace(x), self.split(x)
        copies = xp.broadcast_to(shared[..., None], (*shared.shape, self.blocks))
        return xp.concatenate([copies, own], axis=-2)


def project(stack: Array, vectors: Array) -> Array:
    """Aᵀv in each block: from `(..., rows, blocks)` to `(..., columns, blocks)`."""
    xp = namespace(vectors)
    if xp.traced:
        return xp.sum(stack[(None,) * (vectors.ndim - 2)] * vectors[..., None, :, :], axis=-2)
    return xp.einsum("crb,...rb->...cb", stack, vectors)


def combine(stack: Array, weights: Array) -> Array:
    """Aw in each block: from `(..., columns, blocks)` to `(..., rows, blocks)`."""
    return project(stack.swapaxes(0, 1), weights)


def dots(first: Array, second: Array) -> Array:
    """The products of matching columns: from `(..., rows, blocks)` to `(..., blocks)`."""
    xp = namespace(first)
    if xp.traced:
        return xp.sum(first * second, axis=-2)
    exact = np.float64 if first.shape[-2] > _LONG_SUM else first.dtype
    return xp.einsum("...rb,...rb->...b", first, second, dtype=exact).astype(
        first.dtype, copy=False
    )


def split_off(basis: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """The coordinates of `vectors` in an orthonormal `basis`, and the rest, by two passes.

    Also returns what the second pass removed, which is the rounding error of the first.
    """
    first = project(basis, vectors)
    once = vectors - combine(basis, first)
    second = project(basis, once)
    return first + second, once - combine(basis, second), second


def svd(stack: Array) -> tuple[Array, Array, Array]:
    """`(left, values, right)`: two stacks of singular vectors, and the values in no order.

    Gram–Schmidt reduces each matrix to a square, and one-sided Jacobi rotations finish it.
    """
    xp, (size, _, blocks) = namespace(stack), stack.shape
    if size <= 1:
        values = xp.sqrt(dots(stack, stack))
        ones = xp.ones((size, size, blocks), stack.dtype)
        return stack * xp.reciprocal(values)[:, None], values, ones
    basis, square = _orthonormalise(stack)
    left, values, right = jacobi(square)
    return combine(basis, left), values, right


def most(values: Array) -> Array:
    """The largest along the first axis, which may be empty."""
    return namespace(values).amax(values, axis=0, initial=0)


def resolved(
    values: Array, right: Array, lengths: Array, largest: Array, eps: float
) -> tuple[Array, Array, Array]:
    """Which singular values stand out of rounding, which are weak, and which are lost in it.

    Each is judged against the `lengths` of the columns that its `right` vector mixes, so a column
    that is merely small does not count as dependent, until it is vastly smaller than the `largest`.
    The axis of blocks may be left out.
    """
    xp = namespace(values)
    parts = abs(right) * lengths[None], xp.where(lengths[None] > 0, right**2, 0)
    mixed, live = xp.sums(*parts) if right.ndim == 2 else (xp.sum(part, axis=1) for part in parts)
    # A column of zeros, such as that of a held unknown, still leaves a value of noise.
    live = live > 0.5
    kept = live & (values > eps * xp.maximum(ROUNDING_MARGIN * mixed, eps**0.5 * largest))
    return kept, live & (values <= WEAK * eps**0.5 * mixed), live & ~kept


def rank(values: Array, accuracy: float) -> tuple[Array, Array, Array]:
    """The singular values that count in a covariance, for unit columns of this `accuracy`.

    Also returns their reciprocals, and the squared share in the other directions above which an
    unknown is undetermined. The axis of blocks may be left out.
    """
    xp = namespace(values)
    ranked = values > RANK_MARGIN * accuracy * xp.maximum(most(values), 1)
    lengths = xp.where(ranked, xp.reciprocal(values), 1)
    # Rounding tilts a null direction by about `accuracy` over the gap to the others.
    tilt = xp.minimum(RANK_MARGIN * accuracy * most(lengths), MAX_TILT)
    return ranked, lengths, xp.maximum(tilt**2, accuracy)


def _orthonormalise(stack: Array) -> tuple[Array, Array]:
    xp, (size, _, blocks) = namespace(stack), stack.shape

    def add(basis: Array, k: Any) -> tuple[Array, Array]:
        # Columns still to come are zero. Only the host can leave them out.
        weights, rest, error = split_off(basis if xp.traced else basis[:k], stack[k])
        length = xp.sqrt(dots(rest, rest))
        length = xp.where(length**2 > dots(error, error), length, 0)
        column = xp.put(xp.zeros((size, blocks), stack.dtype), slice(len(weights)), weights)
        return xp.put(basis, k, rest * xp.reciprocal(length)[None]), xp.put(column, k, length)

    return xp.scan(add, xp.zeros(stack.shape, stack.dtype), xp.arange(size))


class _Rotated(NamedTuple):
    columns: Array  # those of A·V, each followed by that of V
    rounds: Array
    needed: Array  # rounds in all, up to a whole sweep after the last rotation that matters


def jacobi(stack: Array) -> tuple[Array, Array, Array]:
    """`svd` by one-sided Jacobi rotations alone. The axis of blocks may be left out.

    In each round the first half of the columns meets the second. Then all but the first move on by
    one place, so that every two meet once in a sweep (Brent and Luk, 1985).
    """
    xp, (size, rows, *blocks) = namespace(stack), stack.shape
    tolerance = max(size, rows**0.5) * float(np.finfo(stack.dtype).eps)
    half, spare = (size + 1) // 2, size % 2
    sweep = 2 * half - 1

    def turn(now: _Rotated) -> _Rotated:
        a, b = now.columns[:half], now.columns[half:]
        first, second = a[:, :rows], b[:, :rows]
        aa, bb, ab = xp.sums(first * first, second * second, first * second, axis=1)
        shorter, longer = xp.sqrt(xp.minimum(aa, bb)), xp.sqrt(xp.maximum(aa, bb))
        # A column whose square has underflowed could never be made orthogonal.
        skewed = (abs(ab) > tolerance * shorter * longer) & (shorter > 0)
        ratio = (bb - aa) / (2 * ab)
        steepness = xp.where(skewed, 1 / (abs(ratio) + xp.sqrt(1 + ratio**2)), 0)
        tangent = xp.where(ratio < 0, -steepness, steepness)[:, None]
        cosine = 1 / xp.sqrt(1 + tangent**2)
        a, b = (a - tangent * b) * cosine, (b + tangent * a) * cosine
        moved = [a[:1], b[:1], a[1:-1], b[1:], a[-1:]] if half > 1 else [a, b]
        # A sweep of rotations this slight leaves errors of about their square.
        matters = xp.any(steepness * longer > (tolerance / size) ** 0.5 * shorter)
        rounds = now.rounds + 1
        needed = xp.where(matters & (rounds < _MAX_SWEEPS * sweep), rounds + sweep, now.needed)
        return _Rotated(xp.concatenate(moved), rounds, needed)

    identity = xp.eye(size, dtype=stack.dtype).reshape(size, size, *[1] * len(blocks))
    columns = xp.concatenate([stack, xp.broadcast_to(identity, (size, size, *blocks))], axis=1)
    # An odd number of columns gets one of zeros, in the place that never moves.
    start = _Rotated(xp.concatenate([xp.zeros_like(columns[:spare]), columns]), NONE, NONE + sweep)
    columns = xp.while_loop(lambda now: now.rounds < now.needed, turn, start).columns[spare:]
    values = norm(columns[:, :rows], 1)
    return columns[:, :rows] * xp.reciprocal(values)[:, None], values, columns[:, rows:]
