"""Guards for integer predictors that a model indexes with."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import Literal

from jaxho._jax.context import is_traced
from jaxho._jax.programs import call_compiled
from jaxho._jax.tracing import Program, trace

# These mean the same on floats as on integers.
_ARITHMETIC = frozenset({"add", "sub", "mul", "neg", "abs", "square", "integer_pow", "reduce_sum"})
_MOVES = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "unstack"})


def without_overflow(function: Callable[[Any, Any], Any], params: Any, x: Any) -> Any:
    """`function(params, x)`, with arithmetic on the integers in `x` repeated on floats.

    Where the model turns such a result into a float, it gets the one that cannot overflow.
    The compiler drops whichever is not used.
    """
    closed, shape = jax.make_jaxpr(lambda x: function(params, x), return_shape=True)(x)
    leaves = jax.tree.leaves(x)
    twins = [leaf.astype(float) if leaf.dtype.kind == "i" else None for leaf in leaves]
    results = _run_twice(closed, list(zip(leaves, twins, strict=True)))
    return jax.tree.unflatten(jax.tree.structure(shape), [value for value, _ in results])


def _run_twice(closed: Any, inputs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Run a jaxpr on pairs of a value and its float twin, or None."""
    jaxpr, constants = closed.jaxpr, [(value, None) for value in closed.consts]
    pairs = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))

    def read(var: Any) -> tuple[Any, Any]:
        return (var.val, None) if isinstance(var, Literal) else pairs[var]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit" and any(twin is not None for _, twin in operands):
            results = _run_twice(equation.params["jaxpr"], operands)
        else:
            results = _bind_twice(equation, operands)
        pairs.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _bind_twice(equation: Any, operands: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    primitive = equation.primitive

    def bind(values: list[Any]) -> Any:
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
        return results if primitive.multiple_results else [results]

    plain = [value for value, _ in operands]
    if any(twin is not None for _, twin in operands):
        if primitive.name in _ARITHMETIC | _MOVES:
            floats = [jnp.asarray(v, float) if twin is None else twin for v, twin in operands]
            return list(zip(bind(plain), bind(floats), strict=True))
        if primitive.name == "convert_element_type":
            twin, kind = operands[0][1], equation.outvars[0].aval.dtype.kind
            return [(bind([twin] if kind in "fc" else plain)[0], twin if kind == "i" else None)]
    return [(value, None) for value in bind(plain)]


def check_labels(
    model: Callable[[Any, Any], Any], params: Any, x: Any, labels: list[Any], dtype: np.dtype
) -> None:
    """Refuse an index past the end of an array, for which JAX would silently take the last entry.

    `params` gives shapes only. `x` is concrete, and `labels` marks its integers.
    """
    leaves, structure = jax.tree.flatten(x)
    largest = max(np.nanmax(np.abs(leaf) * mask) for leaf, mask in zip(leaves, labels, strict=True))
    if largest > 2 / np.finfo(dtype).eps:
        raise ValueError(f"x holds labels up to {largest:.0f}, too large to keep exact in {dtype}.")
    params = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), params)
    program, _ = trace(model, (params, x))
    if is_traced(program):
        return
    zeros = [np.where(mask, 0, leaf) for leaf, mask in zip(leaves, labels, strict=True)]

    def fault(x: Any) -> str | None:
        with jax.ensure_compile_time_eval():
            return call_compiled(_index_error, program, params, x).get()

    try:
        # A library may index out of range on purpose, whatever the labels are.
        message = fault(x)
        message = None if message and fault(jax.tree.unflatten(structure, zeros)) else message
    except (TypeError, ValueError, NotImplementedError):  # checkify cannot follow every model
        return
    if message:
        raise IndexError(
            f"A label in x is out of range for the array that the model indexes with it: {message}"
            "Labels count from 0; np.unique(labels, return_inverse=True) renumbers them."
        )


def _index_error(program: Program, params: Any, x: Any) -> Any:
    return checkify.checkify(program.__call__, checkify.index_checks)(params, x)[0]
