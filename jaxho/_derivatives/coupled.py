"""Derivatives of a coupled problem's solution and covariance, a block at a time.

A `basis` is a stack of directions, as in `Elimination.covariance_root`: the shared ones move
every block, and the others only their own. Their images under J are orthonormal, or they are
zero. One pass through the model moves all blocks along a direction each, so the number of
passes does not grow with the blocks.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxho._core.arrays import finite_or_zero
from jaxho._core.linear import Lineariser
from jaxho._core.on_jax import reciprocal
from jaxho._derivatives.tools import FinalPoint, Perturbation, require_derivatives
from jaxho._linear.schur import Coupled
from jaxho._linear.stacks import Partition, combine, project


def tangent(
    change: Perturbation,
    x: Array,
    carried: Array,
    lineariser: Lineariser,
    final: FinalPoint,
    free: Array,
) -> Array:
    """The move of the `free` unknowns, when the problem changes and the bounds carry the rest."""
    rebuild, values, changes = change
    problem = lax.stop_gradient(rebuild(values))
    _require_forward_mode(problem)
    parts = problem.model.partition
    linear = lineariser(problem, final.point, None, final.size, final.unit)
    weights = jnp.where(free, reciprocal(linear.columns), 0)
    found = linear.covariance_root(weights)
    basis = jnp.where(found.ranked[:, None], found.directions, 0)
    basis = basis * parts.by_block(weights * final.size)

    def slopes(x: Array, values: list[Array]) -> Array:
        def costs(x: Array) -> Array:
            return jnp.sum((rebuild(values).residual(x) / final.unit) ** 2, axis=0) / 2

        return _along(costs, x, basis, parts)

    hessian = finite_or_zero(_along(lambda x: slopes(x, values), x, basis, parts))
    push = jax.jvp(slopes, (x, values), (carried, changes))[1]
    root = _inverse_root(hessian, found.ranked, parts)
    push = project(root, push)
    push = push.at[: parts.shared].set(jnp.sum(push[: parts.shared], axis=-1, keepdims=True))
    return -_flat(combine(basis, combine(root, push)), parts)


def reorthonormalise(inputs: tuple[Coupled, Array, Array, Array]) -> Array:
    """The root R of the covariance, as a function that keeps the columns of JR orthonormal."""
    problem, x, root, ranked = inputs
    _require_forward_mode(problem)
    parts, basis = problem.model.partition, jnp.where(ranked[:, None], root, 0)
    images = finite_or_zero(_along(problem.residual, x, basis, parts))
    return combine(root, _inverse_root(project(images, images), ranked, parts))


def _require_forward_mode(problem: Coupled) -> None:
    require_derivatives(problem)
    if not problem.traits.forward:
        raise TypeError(
            "To differentiate a fit with shared or sigma_x, the model needs forward-mode "
            "derivatives. With Diffrax, pass adjoint=diffrax.ForwardMode()."
        )


def _flat(by_block: Array, parts: Partition) -> Array:
    return parts.join(by_block[..., : parts.shared, 0], by_block[..., parts.shared :, :])


def _along(function: Callable[[Array], Array], x: Array, basis: Array, parts: Partition) -> Array:
    """The slopes of `function` along the directions of `basis`."""
    return jax.vmap(lambda step: jax.jvp(function, (x,), (step,))[1])(_flat(basis, parts))


def _inverse_root(matrices: Array, ranked: Array, parts: Partition) -> Array:
    """A stack W with `WᵀHW = I`, where the blocks' `matrices` add up to H in the shared corner.

    A direction that is not `ranked`, or in which H is not positive, is left as it is.
    """
    size = len(matrices)
    index = jnp.arange(size)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrices.dtype)[:, :, None], matrices.shape)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        matrices, root = carry
        row = jnp.where(k < parts.shared, jnp.sum(matrices[k], -1, keepdims=True), matrices[k])
        usable = ranked[k] & (row[k] > 0)
        pivot = jnp.where(usable, row[k], 1)
        multiples = jnp.where(usable & (index < k)[:, None], row / pivot, 0)
        # Applied to both sides of each block's matrix, so that their sum stays that of H.
        matrices = matrices - multiples[:, None] * matrices[k][None]
        matrices = matrices - multiples[None] * matrices[:, k][:, None]
        root = root - multiples[:, None] * root[k][None]
        return (matrices, root.at[k].multiply(1 / jnp.sqrt(pivot))), None

    return lax.scan(eliminate, (matrices, identity), index[::-1])[0][1]
