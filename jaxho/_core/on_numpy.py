"""The array layer on the host. Names not defined here are NumPy's; `on_jax` documents the rest.

A step on a small problem is a few hundred calls on scalars and short vectors. So reductions
go straight to their ufuncs, and scalars skip NumPy's array machinery. Any array may also be a
`LaneArray`, which holds one for each member of a batch.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from numpy import abs as abs
from numpy import isfinite as isfinite
from numpy import matmul as matmul
from numpy import sqrt as sqrt

from jaxho._core import lane_control
from jaxho._core.lane_array import LaneArray, entrywise, lanes_of, one_at_a_time
from jaxho._jax.programs import CALLBACK_ERRORS, call_compiled, is_callback_error

T = TypeVar("T")

traced = False
_FLOATS = (np.float64, np.float32)
_ARRAYS = (np.ndarray, LaneArray)
# Pairs of scalar types that NumPy promotes to the first.
_ABSORBS: set[Any] = {(kind, other) for kind in _FLOATS for other in (kind, int, float)}
_ABSORBS |= {(np.int32, np.int32), (np.int32, int), (np.bool_, np.bool_), (np.bool_, bool)}


def __getattr__(name: str) -> Any:
    globals()[name] = found = getattr(np, name)
    return found


def sum(array: Any, axis: Any = None, dtype: Any = None) -> Any:
    return np.add.reduce(array, axis, dtype)


def _is_one_run(array: Any, axis: Any) -> bool:
    """Whether a reduction gives one number. A search for its place is then the quicker way."""
    return type(array) is np.ndarray and array.ndim == 1 and axis in (None, 0, -1)


def max(array: Any, axis: Any = None, keepdims: Any = False) -> Any:
    if _is_one_run(array, axis) and not keepdims:
        return array[array.argmax()]
    return np.maximum.reduce(array, axis, keepdims=keepdims)


def min(array: Any, axis: Any = None) -> Any:
    return array[array.argmin()] if _is_one_run(array, axis) else np.minimum.reduce(array, axis)


def any(array: Any, axis: Any = None) -> Any:
    if axis is None and type(array) is not LaneArray:
        return np.True_ if np.count_nonzero(array) else np.False_
    return np.logical_or.reduce(array, axis)


def all(array: Any, axis: Any = None) -> Any:
    if axis is None and type(array) is np.ndarray:
        return np.True_ if np.count_nonzero(array) == array.size else np.False_
    return np.logical_and.reduce(array, axis)


def maximum(first: Any, second: Any) -> Any:
    if (kind := type(first), type(second)) in _ABSORBS:
        return first if first > second or first != first else kind(second)
    return np.maximum(first, second)


def minimum(first: Any, second: Any) -> Any:
    if (kind := type(first), type(second)) in _ABSORBS:
        return first if first < second or first != first else kind(second)
    return np.minimum(first, second)


def sums(*arrays: Any, axis: int = -1) -> list[Any]:
    return [np.add.reduce(array, axis) for array in arrays]


joint_sums = sums


def maxima(*arrays: Any) -> list[Any]:
    return [max(array, -1) for array in arrays]


def asarray(value: Any, dtype: Any = None) -> Any:
    if type(value) is LaneArray:
        return value.astype(dtype or value.dtype)
    return np.asarray(value, dtype)[()]


def where(condition: Any, yes: Any, no: Any) -> Any:
    if type(condition) in _ARRAYS:
        return np.where(condition, yes, no)
    chosen, other = (yes, no) if condition else (no, yes)
    kind, rival = type(chosen), type(other)
    if (kind, rival) in _ABSORBS:
        return chosen
    if (rival, kind) in _ABSORBS:
        return rival(chosen)
    if kind is np.ndarray and (chosen.dtype.type, rival) in _ABSORBS:
        return chosen
    return np.where(condition, yes, no)[()]


def clip(array: Any, lower: Any, upper: Any) -> Any:
    return minimum(maximum(array, lower), upper)


def select(condition: Any, yes: T, no: T) -> T:
    if type(condition) is LaneArray:
        return jax.tree.map(lambda a, b: a if a is b else np.where(condition, a, b), yes, no)
    if type(condition) is not np.ndarray or not condition.ndim:
        return yes if condition else no

    def choose(a: Any, b: Any) -> Any:
        extra = np.broadcast(a, b).ndim - condition.ndim
        return np.where(condition.reshape(condition.shape + (1,) * extra), a, b)

    return jax.tree.map(choose, yes, no)


def when(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    if type(condition) not in _ARRAYS:
        return compute() if condition else otherwise
    return select(condition, compute(), otherwise) if _ever(condition) else otherwise


def _ever(condition: Any) -> Any:
    """Whether `condition` holds for any trial, or in any lane."""
    return (condition.data if type(condition) is LaneArray else condition).any()


def either(condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    if type(condition) is not LaneArray:
        return yes() if condition else no()
    return when(condition, yes, no()) if _ever(np.invert(condition)) else yes()


def skip_unless(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    needed = _ever(condition) if type(condition) is LaneArray else condition
    return compute() if needed else otherwise


def unless_it_fails(compute: Callable[[], T], otherwise: T, opaque: bool) -> T:
    try:
        return compute()
    except CALLBACK_ERRORS as error:
        # Among lanes there is no telling whose trial it was.
        if opaque or not is_callback_error(error) or lanes_of(jax.tree.leaves(otherwise)):
            raise
        return otherwise


def while_loop(going: Callable[[T], Any], advance: Callable[[T], T], carry: T) -> T:
    """With a condition for each trial, those that have ended keep their values."""
    while True:
        condition = going(carry)
        if type(condition) is LaneArray:
            return lane_control.while_loop(going, advance, carry)  # type: ignore[no-any-return]
        if type(condition) is np.ndarray and condition.any():
            carry = select(condition, advance(carry), carry)
        elif type(condition) is not np.ndarray and condition:
            carry = advance(carry)
        else:
            return carry


def scan(advance: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any) -> tuple[T, Any]:
    results = []
    for row in rows:
        carry, result = advance(carry, row)
        results.append(result)
    return carry, np.stack(results)


def map_trials(function: Callable[[Any], T], trials: Any) -> T:
    """`function` gets all trials at once, so it must broadcast over leading axes."""
    return function(trials)


def call(
    function: Callable[..., T], *arguments: Any, each: tuple[Any, ...] = (), tuned: bool = False
) -> T:
    """Compile `function`. The vectors in `each` may have leading axes, which go under `vmap`."""
    if LaneArray in map(type, (*arguments, *each)):
        return fuse(function, *arguments, *each)
    if not (leading := [vector.shape[:-1] for vector in each if vector.ndim > 1]):
        results = call_compiled(function, *arguments, *each, tuned=tuned, eager=True)
        leaves, structure = jax.tree_util.tree_flatten(results)
        return jax.tree_util.tree_unflatten(structure, map(asarray, leaves))
    trials = np.broadcast_shapes(*leading)
    rows = [np.broadcast_to(v, (*trials, v.shape[-1])).reshape(-1, v.shape[-1]) for v in each]
    results = call_compiled(_mapped, function, arguments, rows, tuned=tuned, eager=True)
    return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(trials + leaf.shape[1:]), results)


def _mapped(function: Callable[..., T], arguments: tuple[Any, ...], rows: list[Any]) -> T:
    return jax.vmap(lambda *row: function(*arguments, *row))(*rows)


def fuse(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. For lanes it is compiled, which spares NumPy's passes over memory."""
    if LaneArray in map(type, arguments):
        return lane_control.call(function, *arguments)  # type: ignore[no-any-return]
    return function(*arguments)


def stop_gradient(tree: T) -> T:
    return tree


barrier = stop_gradient


def rows_at(array: Any, index: Any) -> Any:
    return array[index]


def put(array: Any, index: Any, value: Any) -> Any:
    """Writes in place, so the caller must own `array`."""
    array[index] = value
    return array


def gram(rows: Any, in_batch: bool = False) -> Any:
    return matmul(rows, rows.T)


def matvec(matrix: Any, vector: Any) -> Any:
    return vecmat(vector, matrix.T)


def vecmat(vector: Any, matrix: Any) -> Any:
    return vector.dot(matrix) if vector.ndim == 1 and matrix.ndim == 2 else vector @ matrix


def reciprocal(array: Any) -> Any:
    plain = type(array) is not LaneArray and all(array)
    return 1 / array if plain else where(array != 0, 1 / array, 0)


def power_of_two(value: Any) -> Any:
    tiny, kind = np.finfo(value.dtype).tiny, value.dtype.type
    if type(value) is LaneArray:
        usable = np.where((tiny <= value.data) & (value.data < math.inf), value.data, 1)
        exponents = np.frexp(np.minimum(usable, 1 / tiny))[1]
        return LaneArray(np.ldexp(kind(0.5), exponents), value.lanes)
    if not tiny <= value < math.inf:
        return kind(1)
    return kind(math.ldexp(0.5, math.frexp(value if value * tiny < 1 else 1 / tiny)[1]))


def join(real: Any, imaginary: Any) -> Any:
    if type(real) is LaneArray:
        return entrywise(join, real, imaginary)
    return np.stack([real, imaginary], axis=-1).view(np.result_type(real, np.complex64))[..., 0]


def svd(matrix: Any) -> tuple[Any, Any, Any]:
    return np.linalg.svd(matrix, full_matrices=False)


@one_at_a_time
def cholesky(matrix: Any) -> Any:
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


lower_root = cholesky


@one_at_a_time
def solve_lower(lower: Any, right: Any) -> Any:
    from scipy import linalg  # slow to import, and rarely needed

    return linalg.solve_triangular(lower, right, lower=True, check_finite=False)


def invert_definite(matrix: Any) -> tuple[Any, Any]:
    try:
        root = np.linalg.inv(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        return matrix, np.False_
    return root.swapaxes(-1, -2) @ root, all(np.isfinite(root))
