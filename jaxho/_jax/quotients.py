"""Division whose derivative stays in range for as long as the quotient does.

JAX differentiates x / y by way of y⁻², which in float32 is zero past y = 1e19. The usual formula of
a Gaussian gets there at a width of 1e10, and that of a resonance at 100 kHz. The width then seems
to have no effect. So a model's divisions become a twin primitive, with the same value and the
derivative (dx − dy · x / y) / y. Negative powers, which divide too, get twins likewise.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxho._jax.inlining import CONTROL_FLOW, map_jaxprs, with_equations
from jaxho._jax.primitives import walk

# What these hold is differentiated operation by operation, and by no rule of its own.
_CONTAINERS = CONTROL_FLOW | {"closed_call", "jit", "remat2"}


def with_safe_quotients(equations: list[Any]) -> list[Any]:
    """These equations, with the twin of each division of floats and of each negative power."""

    @functools.cache  # a function that is called many times is still lowered once
    def within(closed: Any) -> Any:
        return with_equations(closed, list(map(changed, closed.jaxpr.eqns)))

    def changed(equation: Any) -> Any:
        if _divides(equation):
            return equation.replace(primitive=_TWINS[equation.primitive])
        nested = equation.primitive.name in _CONTAINERS and any(map(_divides, walk([equation])))
        return map_jaxprs(within, equation) if nested else equation

    return list(map(changed, equations))


def _divides(equation: Any) -> bool:
    if (primitive := equation.primitive) is lax.pow_p:
        exponent = equation.invars[1]
        return isinstance(exponent, core.Literal) and bool(np.all(np.real(exponent.val) < 0))
    if primitive is lax.div_p:
        return bool(jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact))
    return primitive is lax.rsqrt_p or (primitive is lax.integer_pow_p and equation.params["y"] < 0)


def _push_quotient(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value = _quotient.bind(x, y)
    if type(dy) is not ad.Zero:
        loss = lax.mul(dy, value)
        dx = lax.neg(loss) if type(dx) is ad.Zero else lax.sub(dx, loss)
    return value, _quotient.bind(dx, y)


def _pull_quotient(cotangent: Any, x: Any, y: Any) -> list[Any]:
    """JAX's own rule is left only the sum over any axes along which x is broadcast."""
    if type(cotangent) is not ad.Zero:
        cotangent = _quotient.bind(cotangent, y)
    return list(ad.get_primitive_transpose(lax.div_p)(cotangent, x, lax.full_like(y, 1)))


def _push_power(original: Any, primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    """n · xⁿ · dx / x, for a constant n: an operand, a parameter, or the −½ of `rsqrt`."""
    value, (x, *operand) = _TWINS[original].bind(*primals, **params), primals
    exponent = operand[0] if operand else params.get("y", -0.5)
    share = _quotient.bind(ad.instantiate_zeros(tangents[0]), x)
    return value, lax.mul(share, value * jnp.asarray(exponent).astype(value.dtype))


def _twin(original: Any) -> Any:
    """A primitive that computes the same. It has the same name too, for the interpreters."""
    twin = core.Primitive(original.name)
    twin.def_impl(original.bind)
    twin.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(twin, mlir.lower_fun(original.bind, multiple_results=False))
    binary = original in (lax.div_p, lax.pow_p)
    (batching.defbroadcasting if binary else batching.defvectorized)(twin)
    ad.primitive_jvps[twin] = functools.partial(_push_power, original)
    return twin


_TWINS = {one: _twin(one) for one in (lax.div_p, lax.integer_pow_p, lax.pow_p, lax.rsqrt_p)}
_quotient = _TWINS[lax.div_p]
ad.primitive_jvps[_quotient], ad.primitive_transposes[_quotient] = _push_quotient, _pull_quotient
