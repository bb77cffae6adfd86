"""The derivative of a solution from Hessian products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxho._core.arrays import largest
from jaxho._core.on_jax import power_of_two, select
from jaxho._core.problem import Rows
from jaxho._jax.jacobians import VectorFunction

# Preconditioned iterations end once this many in a row have failed to halve the error.
_PATIENCE = 50


def solution_tangent(
    rebuild: Callable[[list[Array]], Rows],
    values: list[Array],
    changes: list[Array],
    x: Array,
    carried: Array,
    scale: Array,
    preconditioner: VectorFunction | None,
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
        if preconditioner is not None:
            return unit * _within_range(product, preconditioner, right / unit, tolerance)
        return unit * jax.scipy.sparse.linalg.cg(product, right / unit, tol=tolerance)[0]

    _, push = jax.jvp(gradient, (x, values), (carried, changes))
    _, hessian = jax.linearize(lambda x: gradient(x, values), x)
    step = lax.custom_linear_solve(
        lambda v: hessian(scale * v), push, conjugate_gradients, symmetric=True
    )
    return -scale * step


class _Iterate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    error: Array  # the square of the residual, in the norm of the preconditioner
    best: Array
    least: Array
    idle: Array  # iterations since the error was least


def _within_range(
    product: VectorFunction, inverse: VectorFunction, right: Array, tolerance: float
) -> Array:
    """Conjugate gradients that ignore the null space of `inverse`. NaN if they do not converge."""

    def advance(now: _Iterate) -> _Iterate:
        image = product(now.direction)
        length = now.error / jnp.sum(now.direction * image)
        step, residual = now.step + length * now.direction, now.residual - length * image
        descent = inverse(residual)
        error = jnp.sum(residual * descent)
        kept = select(
            abs(error) < now.least / 2,
            (step, abs(error), 0 * now.idle),
            (now.best, now.least, now.idle + 1),
        )
        return _Iterate(step, residual, descent + error / now.error * now.direction, error, *kept)

    def going(now: _Iterate) -> Array:
        return (now.least > tolerance**2 * abs(first)) & (now.idle < _PATIENCE)

    descent, zero = inverse(right), jnp.zeros_like(right)
    first = jnp.sum(right * descent)
    start = _Iterate(zero, right, descent, first, zero, abs(first), jnp.int32(0))
    end = lax.while_loop(going, advance, start)
    return jnp.where(end.least <= tolerance**0.5 * abs(first), end.best, jnp.nan)
