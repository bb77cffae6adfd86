"""Walking and running jaxprs, JAX's traced programs: what the interpreters share."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj "  # noqa: SIM905
    "convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag "
    "integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow real rem round "
    "rsqrt select_n shift_left shift_right_arithmetic sign sin sinh sqrt square stop_gradient sub "
    "tan tanh xor".split()
)


def needs_x64(var: Any) -> bool:
    """Whether a variable has 64 bits while x64 is off: the model switched it on for a while."""
    dtype = getattr(var.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype != jax.dtypes.canonicalize_dtype(dtype)


def apply(equation: Any, *operands: Any) -> list[Any]:
    """The results of one equation, under the settings with which it was traced.

    The mesh is the exception: a model traced once may run inside a `shard_map`.
    """
    primitive, mesh = equation.primitive, jax.sharding.get_abstract_mesh()
    wide = any(map(needs_x64, [*equation.invars, *equation.outvars]))
    x64 = jax.enable_x64(True) if wide else contextlib.nullcontext()
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh), x64:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def walk(equations: Any) -> Iterator[Any]:
    """These equations, and those inside their loops, branches and calls."""
    for equation in equations:
        yield equation
        for jaxpr in jaxprs_in_params(equation.params):
            yield from walk(jaxpr.eqns)
