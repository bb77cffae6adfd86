"""The derivative of a solution from Hessian products alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxho._core.arrays import largest
from jaxho._core.on_jax import power_of_two
from jaxho._core.problem import Rows
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear.krylov import conjugate_gradients

# Preconditioned iterations end once this many in a row have failed to halve the error.
_PATIENCE = 50
# Without rounding they would need at most one for each unknown. This many are allowed.
_MAX_SWEEPS = 10


def solution_tangent(
    rebuild: Callable[[list[Array]], Rows],
    values: list[Array],
    changes: list[Array],
    x: Array,
    carried: Array,
    scale: Array,
    preconditioner: VectorFunction | None,
) -> Array:
    """The move of the free unknowns, whose `scale` is not zero. NaN if it cannot be found."""
    problem = rebuild(values)

    def gradient(x: Array, values: list[Array]) -> Array:
        def cost(x: Array) -> Array:
            return rebuild(values).total(lambda block: jnp.sum(block.residual(x) ** 2) / 2)

        return scale * jax.grad(cost)(x)

    def solve(product: VectorFunction, right: Array) -> Array:
        unit, tolerance = power_of_two(largest(lax.stop_gradient(right))), problem.traits.eps**0.75
        step, error = conjugate_gradients(
            product,
            preconditioner or (lambda residual: residual),
            right / unit,
            tolerance,
            _MAX_SWEEPS * right.size,
            _PATIENCE if preconditioner else None,
        )
        return jnp.where(error <= tolerance**0.25, unit * step, jnp.nan)

    _, push = jax.jvp(gradient, (x, values), (carried, changes))
    _, hessian = jax.linearize(lambda x: gradient(x, values), x)
    step = lax.custom_linear_solve(lambda v: hessian(scale * v), push, solve, symmetric=True)
    return -scale * step
