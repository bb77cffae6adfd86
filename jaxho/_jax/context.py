"""Asking JAX what is being traced, and what can be."""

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

with jax.core.eval_context():  # this module may be imported inside a transformation
    _UNTRANSFORMED = get_opaque_trace_state()


def static() -> Any:
    """A dataclass field that is part of a pytree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True})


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
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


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
            try:
                traced, function = jax.jit(derivative).trace(*examples), derivative
                break
            except Exception:  # a rule may raise anything to say that it is missing
                continue
    return _factors(traced)


def _factors(traced: Any) -> bool:
    # `lojax` has JAX's compound primitives written out in plain ones.
    return any(equation.primitive.name in _LAPACK for equation in walk(traced.lojax.jaxpr.eqns))


def _pushed(function: Callable[..., Any], *inputs: Any) -> Any:
    """A derivative by forward mode. Tracing alone accepts a `custom_vjp`; `vmap` does not."""

    def push(*tangents: Any) -> Any:
        return jax.jvp(function, inputs, tangents)[1]

    return jax.vmap(push)(*jax.tree.map(lambda leaf: _direction(leaf)[None], inputs))


def _pulled(function: Callable[..., Any], *inputs: Any) -> Any:
    value, pull = jax.vjp(function, *inputs)
    return pull(jax.tree.map(_direction, value))


def _direction(leaf: Any) -> Any:
    """Some tangent for `leaf`. That of an integer has a type of its own."""
    inexact = jax.dtypes.issubdtype(leaf.dtype, np.inexact)
    return leaf if inexact else np.zeros(leaf.shape, jax.dtypes.float0)
