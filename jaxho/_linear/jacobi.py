"""An SVD for a few columns, written in array operations so that it needs no library call.

Gram–Schmidt reduces the matrix to a square, and one-sided Jacobi rotations finish it.
Unlike bidiagonalisation, both keep the small singular values of a badly scaled matrix.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxho._core.arrays import norm
from jaxho._core.on_jax import matvec, reciprocal, vecmat

_MAX_SWEEPS = 20


def jacobi_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """`(left, values, right)` with one value for each column, in no particular order."""
    basis, square = _orthonormalise(matrix.T)
    rotated, right = _rotate(square)
    values = norm(rotated, axis=1)
    directions = rotated * reciprocal(values)[:, None]
    return jnp.sum(basis[:, :, None] * directions.T[:, None, :], axis=0), values, right


def _orthonormalise(columns: Array) -> tuple[Array, Array]:
    """Orthonormal rows Q and a square S with `columns = S @ Q`."""
    size = len(columns)

    def add(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, square = carry
        first = matvec(basis, columns[k])
        once = columns[k] - vecmat(first, basis)
        second = matvec(basis, once)
        twice = once - vecmat(second, basis)
        # If the second pass removes much more, only rounding error was left.
        length = norm(twice)
        length = jnp.where(length > norm(second), length, 0)
        weights = first + second + jnp.where(jnp.arange(size) == k, length, 0)
        return basis.at[k].set(twice * reciprocal(length)), square.at[k].set(weights)

    empty = jnp.zeros_like(columns), jnp.zeros((size, size), columns.dtype)
    return lax.fori_loop(0, size, add, empty)


def _rotate(square: Array) -> tuple[Array, Array]:
    """Make the rows of `square` orthogonal: `(V @ square, V)` for an orthogonal V."""
    size, eps = len(square), jnp.finfo(square.dtype).eps
    half = (size + 1) // 2
    rounds = 2 * half - 1
    rows = jnp.concatenate([square, jnp.eye(size, dtype=square.dtype)], axis=1)
    rows = jnp.pad(rows, ((0, 2 * half - size), (0, 0)))

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        upper, lower, quiet, count = carry
        a, b = upper[:, :size], lower[:, :size]
        aa, bb, ab = (jnp.sum(u * v, axis=1) for u, v in ((a, a), (b, b), (a, b)))
        skewed = jnp.abs(ab) > size * eps * jnp.sqrt(aa) * jnp.sqrt(bb)
        ratio = (bb - aa) / (2 * ab)
        tangent = jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.sqrt(1 + ratio**2))
        tangent = jnp.where(skewed, tangent, 0)[:, None]
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        upper, lower = cosine * (upper - tangent * lower), cosine * (tangent * upper + lower)
        if half > 1:  # a round-robin tournament: every two rows meet once a sweep
            upper, lower = (
                jnp.concatenate([upper[:1], lower[:1], upper[1:-1]]),
                jnp.concatenate([lower[1:], upper[-1:]]),
            )
        return upper, lower, jnp.where(jnp.any(tangent != 0), 0, quiet + 1), count + 1

    def going(carry: tuple[Array, ...]) -> Array:
        *_, quiet, count = carry
        return ((quiet < rounds) | (count % rounds != 0)) & (count < _MAX_SWEEPS * rounds)

    start: tuple[Array, ...] = rows[:half], rows[half:], jnp.int32(0), jnp.int32(0)
    upper, lower, *_ = lax.while_loop(going, turn, start)
    rows = jnp.concatenate([upper, lower])[:size]
    return rows[:, :size], rows[:, size:]
