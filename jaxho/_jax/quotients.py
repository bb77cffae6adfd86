"""Division whose derivative stays in range for as long as the quotient does.

JAX differentiates x / y by way of y⁻², which in float32 is zero past y = 1e19. The usual formula of
a Gaussian gets there at a width of 1e10, and that of a resonance at 100 kHz. The width then seems
to have no effect. So a model's divisions become a twin primitive, with the same value and the
derivative (dx − dy · x / y) / y.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxho._jax.inlining import CONTROL_FLOW, map_jaxprs, with_equations
from jaxho._jax.primitives import walk

# What these hold is differentiated operation by operation, and by no rule of its own.
_CONTAINERS = CONTROL_FLOW | {"closed_call", "jit", "remat2"}


def with_safe_quotients(equations: list[Any]) -> list[Any]:
    """These equations, with the twin for each division of floats."""

    @functools.cache  # a function that is called many times is still lowered once
    def within(closed: Any) -> Any:
        return with_equations(closed, list(map(changed, closed.jaxpr.eqns)))

    def changed(equation: Any) -> Any:
        if _divides_floats(equation):
            return equation.replace(primitive=_quotient)
        nested = equation.primitive.name in _CONTAINERS and any(
            map(_divides_floats, walk([equation]))
        )
        return map_jaxprs(within, equation) if nested else equation

    return list(map(changed, equations))


def _divides_floats(equation: Any) -> bool:
    is_division = equation.primitive is lax.div_p
    return is_division and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)


def _push(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value = _quotient.bind(x, y)
    if type(dy) is not ad.Zero:
        loss = lax.mul(dy, value)
        dx = lax.neg(loss) if type(dx) is ad.Zero else lax.sub(dx, loss)
    return value, _quotient.bind(dx, y)


def _pull(cotangent: Any, x: Any, y: Any) -> list[Any]:
    """JAX's own rule is left only the sum over any axes along which x is broadcast."""
    if type(cotangent) is not ad.Zero:
        cotangent = _quotient.bind(cotangent, y)
    return list(ad.get_primitive_transpose(lax.div_p)(cotangent, x, lax.full_like(y, 1)))


# It has the name of JAX's own, so that the interpreters treat both alike.
_quotient = core.Primitive(lax.div_p.name)
_quotient.def_impl(lax.div)
_quotient.def_effectful_abstract_eval(lax.div_p.abstract_eval)
mlir.register_lowering(_quotient, mlir.lower_fun(lax.div, multiple_results=False))
batching.defbroadcasting(_quotient)
ad.primitive_jvps[_quotient], ad.primitive_transposes[_quotient] = _push, _pull
