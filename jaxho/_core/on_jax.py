"""The array layer inside a traced program. Names not defined here are those of `jax.numpy`."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from jaxho._jax.programs import replaced
from jaxho._jax.regions import MAX_ENTRIES

T = TypeVar("T")

traced = True
scan, stop_gradient = lax.scan, lax.stop_gradient
barrier = lax.optimization_barrier

# Up to this many rows or columns, a fused multiply-and-sum beats a library call.
FUSED_WIDTH = 16
# XLA fuses a concatenation of up to this many parts, and a selection among any number.
_FUSED_PARTS = 8
# Up to this many rows and columns, a matrix times a long one is written out, which takes one pass.
_WRITTEN_OUT = 8
# A library's product adds its terms in turn. Past this many, float32 keeps under five digits.
_LONG_SUM = 8192


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)


def select(condition: ArrayLike, yes: T, no: T) -> T:
    """`where` on every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def while_loop(going: Callable[[T], Array], advance: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, with the scalars in one vector: XLA makes a kernel of each output.

    Counts stay exact up to 2²⁴ in float32.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(carry)
    kinds = [jax.typeof(leaf) for leaf in leaves]
    scalar = [not kind.shape and kind.dtype.kind in "fib" for kind in kinds]
    dtypes = [kind.dtype for kind in itertools.compress(kinds, scalar)]
    floats, count = [dtype for dtype in dtypes if dtype.kind == "f"], len(dtypes)
    if not floats or count < 2:
        return lax.while_loop(going, advance, carry)
    dtype = np.result_type(*floats)

    def pack(tree: T) -> tuple[Array, list[Any]]:
        leaves = jax.tree.leaves(tree)
        values = (lax.convert_element_type(a, dtype) for a in itertools.compress(leaves, scalar))
        if count <= _FUSED_PARTS:
            vector = lax.concatenate([lax.broadcast(value, (1,)) for value in values], 0)
        else:
            cases = (lax.broadcast(value, (count,)) for value in values)
            vector = lax.select_n(lax.iota(np.int32, count), *cases)
        return vector, replaced(leaves, scalar, itertools.repeat(None))

    def unpack(packed: tuple[Array, list[Any]]) -> T:
        values = (lax.index_in_dim(packed[0], k, keepdims=False) for k in range(count))
        return structure.unflatten(
            replaced(packed[1], scalar, map(lax.convert_element_type, values, dtypes))
        )

    return unpack(
        lax.while_loop(lambda p: going(unpack(p)), lambda p: pack(advance(unpack(p))), pack(carry))
    )


def sums(*arrays: Array, axis: int = -1) -> Sequence[Array]:
    """The sums of several like arrays along an axis, in one pass if they are small."""
    if arrays[0].size > MAX_ENTRIES and arrays[0].shape[axis] > FUSED_WIDTH:
        return [jnp.sum(array, axis) for array in arrays]
    return joint_sums(*arrays, axis=axis)


def joint_sums(*arrays: Array, axis: int = -1) -> Sequence[Array]:
    """`sums`, in one pass whatever their size, unless adding in turn would lose their digits."""
    if _is_long(arrays[0], axis):
        return [jnp.sum(array, axis) for array in arrays]
    zeros = (np.zeros((), arrays[0].dtype),) * len(arrays)
    return lax.reduce(arrays, zeros, _add_all, (axis % arrays[0].ndim,))


def _add_all(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, first, second))


def maxima(*arrays: Array) -> Sequence[Array]:
    """The largest entry of each of several like vectors, in one kernel."""
    dtype = np.result_type(*(array.dtype for array in arrays))
    found = jnp.unstack(jnp.max(jnp.stack([array.astype(dtype) for array in arrays]), -1))
    return [largest.astype(array.dtype) for largest, array in zip(found, arrays, strict=True)]


@jax.custom_batching.custom_vmap
def _any_lane(condition: Array) -> Array:
    """Whether `condition` holds in any lane of the enclosing `vmap`s."""
    return condition


@_any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _any_lane(jnp.any(condition)), False


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds. Under `vmap` it is skipped unless a lane needs it."""
    return lax.cond(
        _any_lane(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )


def either(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """One of two cheap computations. A compiled program runs both, which beats a branch."""
    return select(condition, yes(), no())


def skip_unless(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """A cheap `compute()` that is known to equal `otherwise` unless `condition` holds."""
    return compute()


def unless_it_fails(compute: Callable[[], T], otherwise: T, opaque: bool) -> T:
    """`compute()`. Only the host can fall back on `otherwise` if compiled code raises an error.

    What an `opaque` model raises is the caller's own exception, and is never caught.
    """
    return compute()


def map_trials(function: Callable[[Any], T], trials: Any) -> T:
    """`function` of each entry along the leading axis of `trials`, side by side."""
    return jax.vmap(function)(trials)


def call(
    function: Callable[..., T], *arguments: Any, each: tuple[Array, ...] = (), tuned: bool = False
) -> T:
    """`function(*arguments, *each)`, for a function that needs JAX. See `call_compiled`."""
    return function(*arguments, *each)


def fuse(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, for a function that makes many passes over the data."""
    return function(*arguments)


def rows_at(array: Array, index: Array) -> Array:
    """`array[index]`, for indices from zero that are known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, index: Any, value: Array) -> Array:
    """`array`, with `value` at `index`."""
    return array.at[index].set(value)


def matmul(a: Array, b: Array) -> Array:
    """A product in full precision: accelerators round float32 operands by default."""
    if a.ndim == b.ndim == 2 and a.size * b.shape[1] <= FUSED_WIDTH**3:
        return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)
    if a.ndim == b.ndim == 2 and max(a.shape) <= _WRITTEN_OUT:
        first, *rest = (a[:, k, None] * b[None, k] for k in range(len(b)))
        return sum(rest, first)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def gram(rows: Array, in_batch: bool = False) -> Array:
    """`rows @ rows.T`. For a few long rows alone, a CPU is twice as fast one row at a time."""
    on_cpu = jax.default_backend() == "cpu"
    if _is_long(rows, 1):
        padded = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % _LONG_SUM)))
        blocks = padded.reshape(len(rows), -1, _LONG_SUM).swapaxes(0, 1)
        return jnp.sum(lax.map(gram, blocks) if on_cpu else jax.vmap(gram)(blocks), axis=0)
    if on_cpu and not in_batch and len(rows) <= FUSED_WIDTH and rows.size > MAX_ENTRIES:
        return lax.map(lambda row: matmul(rows, row), rows)
    return matmul(rows, rows.T)


def _is_long(matrix: Array, axis: int) -> bool:
    return matrix.dtype == np.float32 and matrix.shape[axis] > _LONG_SUM


def _is_summed(matrix: Array, axis: int) -> bool:
    """Whether a product along `axis` is better made by `sum`, which fuses and adds in pairs."""
    small = matrix.size <= MAX_ENTRIES
    return min(matrix.shape) <= FUSED_WIDTH and (small or _is_long(matrix, axis))


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    if _is_summed(matrix, 1):
        return jnp.sum(matrix * vector[None, :], axis=1)
    return matmul(matrix, vector)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`."""
    if _is_summed(matrix, 0):
        return jnp.sum(matrix * vector[:, None], axis=0)
    return matmul(vector, matrix)


def reciprocal(array: Array) -> Array:
    """`1 / array`, and zero where `array` is."""
    return jnp.where(array != 0, 1 / jnp.where(array != 0, array, 1), 0)


def power_of_two(value: Array) -> Array:
    """The power of two at or below `value`, or 1. Dividing by it rounds nothing."""
    info = jnp.finfo(value.dtype)
    value = jnp.where((value >= info.tiny) & (value < jnp.inf), value, 1)
    bits = lax.bitcast_convert_type(jnp.minimum(value, 1 / info.tiny), f"int{info.bits}")
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)


def join(real: Array, imaginary: Array) -> Array:
    """A complex array whose parts may be infinite."""
    return lax.complex(real, imaginary)


def _unbatched_on_cpu(function: Callable[[Array], T], matrix: Array) -> T:
    # jaxlib spreads a batch of LAPACK calls over its threads and waits for them. That
    # deadlocks when as many batches as there are threads run at once, so make no batches.
    return lax.platform_dependent(matrix, cpu=sequential_vmap(function), default=function)


def lone_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of one matrix, by LAPACK or its counterpart on the device."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """`lone_svd`, for a matrix that has no derivative and may be one of a batch."""
    return _unbatched_on_cpu(lone_svd, matrix)


def lower_root(matrix: Array) -> Array:
    """`cholesky`, for a matrix that has no derivative and may be one of a batch."""
    return _unbatched_on_cpu(jnp.linalg.cholesky, matrix)


def cholesky(matrix: Array) -> Array:
    """The lower factor, or NaNs."""
    return jnp.linalg.cholesky(matrix)


def solve_lower(lower: Array, right: Array) -> Array:
    """`lower⁻¹ @ right`, for a lower triangular matrix."""
    return jax.scipy.linalg.solve_triangular(lower, right, lower=True)


def invert_definite(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a small symmetric matrix, and whether that is positive definite."""
    indices = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, definite = carry
        here, row, column = indices == k, rows_at(matrix, k), rows_at(matrix.T, k)
        line = jnp.where(here, 1, row) / (pivot := rows_at(row, k))
        rest = jnp.where(here[None, :], 0, matrix) - column[:, None] * line[None, :]
        return jnp.where(here[:, None], line[None, :], rest), definite & (pivot > 0)

    return lax.fori_loop(np.int32(0), np.int32(len(matrix)), eliminate, (matrix, True))
