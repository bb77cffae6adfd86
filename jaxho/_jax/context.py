"""Asking JAX what is being traced, and what can be."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import find_top_trace


def static() -> Any:
    """A dataclass field that is part of a pytree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True})


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_concrete(tree: Any) -> bool:
    """Whether every leaf is an array of known values, and neither a tracer nor just a shape."""
    arrays = (np.ndarray, np.generic, jax.Array)
    return all(isinstance(leaf, arrays) for leaf in jax.tree.leaves(tree)) and not is_traced(tree)


def is_transformed() -> bool:
    """Whether this runs inside `jit`, `vmap`, `grad`, `scan` or the like."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def traces(compute: Callable[..., Any], *examples: Any) -> bool:
    """Whether JAX has the derivative rules that `compute` needs."""
    try:
        jax.eval_shape(compute, *examples)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def calls_lapack(function: Callable[..., Any], *examples: Any) -> bool:
    """Whether `function` factors a matrix."""
    names = "cholesky|eigh?|geq..|hessenberg|lu|qr|schur|svd|triangular_solve|tridiagonal\\w*"
    return bool(re.search(rf"= ({names})\b", str(jax.make_jaxpr(function)(*examples))))
