"""Asking JAX what is being traced, and what can be."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxho._jax.primitives import walk
from jaxho._jax.rules import custom_rule

# The primitives that jaxlib hands to LAPACK on a CPU.
_LAPACK = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "  # noqa: SIM905
    "triangular_solve tridiagonal tridiagonal_solve".split()
)
# The highest derivative of a model that a solve takes, with `Autodiff(7)`.
_MAX_DERIVATIVE = 7
_NO_RULE = (TypeError, ValueError, NotImplementedError)

with jax.core.eval_context():  # this module may be imported inside a transformation
    _UNTRANSFORMED = get_opaque_trace_state()


def static(**options: Any) -> Any:
    """A dataclass field that is part of a pytree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, which stands for an array inside a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(tree: Any) -> bool:
    """Whether every leaf is an array of known values, and neither a tracer nor just a shape."""
    arrays = (np.ndarray, np.generic, jax.Array)
    return all(isinstance(leaf, arrays) for leaf in jax.tree.leaves(tree)) and not is_traced(tree)


def is_transformed() -> bool:
    """Whether this runs inside `jit`, `vmap`, `grad`, `scan` or the like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def traces(compute: Callable[..., Any], *examples: Any) -> bool:
    """Whether JAX has the derivative rules that `compute` needs."""
    try:
        jax.eval_shape(compute, *examples)
    except _NO_RULE:
        return False
    return True


def pushes_tangents(function: Callable[..., Any], first: Any, *rest: Any) -> bool:
    """Whether forward mode works on `function`, for a batch of tangents of its first input."""

    def push(x: Any, tangent: Any, rest: Any) -> Any:
        return jax.jvp(lambda x: function(x, *rest), (x,), (tangent,))

    def push_batch(x: Any, rest: Any) -> Any:
        return jax.vmap(push, (None, 0, None))(x, jax.tree.map(lambda leaf: leaf[None], x), rest)

    # Look for the usual obstacle first, since JAX never frees a trace that an error has ended.
    try:
        if _is_reverse_only(jax.jit(push).trace(first, first, rest)):
            return False
    except _NO_RULE:
        return False
    return traces(push_batch, first, rest)


def calls_lapack(function: Callable[..., Any], *examples: Any) -> bool:
    """Whether `function`, or a derivative of it by its inputs, factors a matrix.

    Only a custom rule can bring a factorisation into a derivative. So this differentiates
    again for as long as that uncovers rules that it has not yet seen.
    """
    seen: set[str | None] = {None}
    traced = jax.jit(functools.partial(function)).trace(*examples)
    for _ in range(_MAX_DERIVATIVE):
        if _factors(traced):
            return True
        rules = set(map(custom_rule, walk(traced.jaxpr.eqns)))
        if rules <= seen:
            return False
        seen |= rules
        for differentiate in (_pushed, _pulled):
            derivative = functools.partial(differentiate, function)
            with contextlib.suppress(Exception):  # a rule may raise anything to say it is missing
                if not _is_reverse_only(found := jax.jit(derivative).trace(*examples)):
                    traced, function = found, derivative
                    break
    return _factors(traced)


def _factors(traced: Any) -> bool:
    # `lojax` has JAX's compound primitives written out in plain ones.
    return any(equation.primitive.name in _LAPACK for equation in walk(traced.lojax.jaxpr.eqns))


def _is_reverse_only(traced: Any) -> bool:
    """Whether tangents met a `custom_vjp`, which leaves a map that can only be transposed."""
    return any(equation.primitive.name == "custom_lin" for equation in walk(traced.jaxpr.eqns))


def _pushed(function: Callable[..., Any], *inputs: Any) -> Any:
    return jax.jvp(function, inputs, jax.tree.map(_direction, inputs))[1]


def _pulled(function: Callable[..., Any], *inputs: Any) -> Any:
    value, pull = jax.vjp(function, *inputs)
    return pull(jax.tree.map(_direction, value))


def _direction(leaf: Any) -> Any:
    """Some tangent for `leaf`. That of an integer has a type of its own."""
    inexact = jax.dtypes.issubdtype(leaf.dtype, np.inexact)
    return leaf if inexact else np.zeros(leaf.shape, jax.dtypes.float0)
