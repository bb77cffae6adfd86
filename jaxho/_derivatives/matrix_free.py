"""The derivative of a solution from Hessian products alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxho._base.arrays import largest
from jaxho._base.on_jax import power_of_two
from jaxho._base.problem import Rows


def solution_tangent(
    rebuild: Callable[[list[Array]], Rows],
    values: list[Array],
    changes: list[Array],
    x: Array,
    carried: Array,
    scale: Array,
    preconditioner: Callable[[Array], Array] | None,
) -> Array:
    """The move of the free unknowns, by conjugate gradients. `scale` is zero for the rest."""
    problem = rebuild(values)

    def gradient(x: Array, values: list[Array]) -> Array:
        def cost(x: Array) -> Array:
            return rebuild(values).total(lambda block: jnp.sum(block.residual(x) ** 2) / 2)

        return scale * jax.grad(cost)(x)

    def conjugate_gradients(product: Callable[[Array], Array], right: Array) -> Array:
        unit = power_of_two(largest(lax.stop_gradient(right)))
        tolerance = problem.traits.eps**0.75
        solved, _ = jax.scipy.sparse.linalg.cg(
            product, right / unit, tol=tolerance, M=preconditioner
        )
        return unit * solved

    _, push = jax.jvp(gradient, (x, values), (carried, changes))
    _, hessian = jax.linearize(lambda x: gradient(x, values), x)
    step = lax.custom_linear_solve(
        lambda v: hessian(scale * v), push, conjugate_gradients, symmetric=True
    )
    return -scale * step
