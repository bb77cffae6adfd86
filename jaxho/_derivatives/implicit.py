"""The derivative of a solution, from the condition Jᵀr = 0 that it satisfies.

The condition is differentiated with the full Hessian, `JᵀJ + Σ rᵢ∇²rᵢ`. It is written in
a basis P in which the columns of JP are orthonormal, so JᵀJ is never formed and the
condition number is not squared. The rule calls the function that it differentiates, and
uses only differentiable operations, which makes it exact at every order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxho._core import bounds
from jaxho._core.arrays import namespace
from jaxho._core.linear import Lineariser
from jaxho._core.on_jax import matmul, matvec, reciprocal, vecmat
from jaxho._core.problem import Problem, Rows
from jaxho._derivatives.matrix_free import solution_tangent
from jaxho._derivatives.tools import (
    FinalPoint,
    contract,
    instantiate,
    perturbed,
    require_derivatives,
    residual_jacobian,
    secants,
)
from jaxho._jax.context import traces
from jaxho._linear.dense import Spectral

# Up to this many unknowns, the Hessian is taken by forward mode alone.
_FORWARD_HESSIAN = 16


class Basis(NamedTuple):
    """Directions in x whose images under J are orthonormal, as far as J has rank."""

    directions: Array  # one in each column
    ranked: Array  # which of them J responds to
    values: Array  # the singular values of J, for steps measured in `size`
    size: Array
    unit: Array


def solution(lineariser: Lineariser, problem: Rows, final: FinalPoint) -> Array:
    """The solution, as a differentiable function of `problem`."""
    if not namespace(final.point.x).traced:
        return final.point.x
    return _solution(lineariser, problem, final)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(lineariser: Lineariser, problem: Rows, final: FinalPoint) -> Array:
    return final.point.x


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(lineariser: Lineariser, primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, final = primals
    require_derivatives(problem)
    x = _solution(lineariser, problem, final)
    side = bounds.side(problem.box, final.point.x)
    carried = jnp.zeros_like(x)
    if problem.box is not None:
        lower, upper = map(instantiate, tangents[0].box)
        carried = jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))
    rebuild, values, changes = perturbed(problem, tangents[0])
    still, free = lax.stop_gradient(problem), side == 0
    if (dense := lineariser.for_derivatives(problem.traits)) is None:
        inverse = lineariser.preconditioner(still, final.point, final.size, final.unit, free)
        scale = jnp.where(free, final.size, 0)
        tangent = solution_tangent(rebuild, values, changes, x, carried, scale, inverse)
    else:
        basis = _basis(dense, still, final, free)
        tangent = _dense_tangent(rebuild, values, changes, x, carried, basis)
    return x, carried + tangent


def _basis(lineariser: Lineariser, problem: Rows, final: FinalPoint, free: Array) -> Basis:
    unit = final.unit
    linear = lineariser(problem, final.point, None, final.size, unit)
    spectrum = linear.factor(free.astype(unit.dtype))
    assert isinstance(spectrum, Spectral)
    ranked = spectrum.values > 0
    lengths = jnp.where(ranked, reciprocal(spectrum.values), 1)
    directions = jnp.where(free, final.size, 0)[:, None] * spectrum.right.T * lengths[None, :]
    return Basis(directions, ranked, spectrum.values, final.size, unit)


def _dense_tangent(
    rebuild: Callable[[list[Array]], Rows],
    values: list[Array],
    changes: list[Array],
    x: Array,
    carried: Array,
    basis: Basis,
) -> Array:
    """The move of the free unknowns, when the problem changes and the bounds carry the rest."""
    problem, directions, per_unit = rebuild(values), basis.directions, 1 / basis.unit
    eps = problem.traits.eps

    def images(block: Problem) -> tuple[Array, Array, Array]:
        residual, matrix = residual_jacobian(block, x)
        return residual * per_unit, matrix * per_unit, matmul(matrix * per_unit, directions)

    def products(block: Problem) -> tuple[Array, Array, Array]:
        residual, matrix, image = images(block)
        return matmul(image.T, image), matmul(image.T, matrix), vecmat(residual, image)

    gram, coupling, projected = problem.total(products)
    # What one more tiny Newton step would remove from r is rounding error. In a narrow
    # valley it would pass for a huge curvature, so leave it out.
    negligible = basis.ranked & (jnp.abs(projected) <= eps ** (1 / 3) * basis.values)
    leftover = _solve_within(negligible, gram, projected)

    def weights(block: Problem) -> Array:
        residual, _, image = images(block)
        return (residual - matvec(image, leftover)) * per_unit

    def first_order(values: list[Array]) -> Array:
        def part(block: Problem, varied: Problem) -> Array:
            return vecmat(varied.residual(x) * per_unit, images(block)[2])

        return problem.total(part, rebuild(values))

    terms = _forward_terms if problem.traits.forward else _reverse_terms
    curvature, push = terms(problem, rebuild, weights, first_order, values, changes, x, basis)
    hessian = gram + matmul(curvature, directions)
    # A direction that neither J nor the curvature determines does not move.
    bends = jnp.abs(jnp.diagonal(hessian)) > eps**0.25
    push = push + matvec(coupling + curvature, carried)
    inverse = _solve_within(basis.ranked | bends, hessian, jnp.eye(push.size, dtype=x.dtype))
    return -matvec(matmul(directions, inverse), push)


def _solve_within(kept: Array, matrix: Array, right: Array) -> Array:
    """Solve with the `kept` rows and columns only; the other unknowns are zero."""
    both = kept[:, None] & kept[None, :]
    matrix = jnp.where(both, matrix, jnp.eye(kept.size, dtype=matrix.dtype))
    return jnp.linalg.solve(matrix, jnp.where(both if right.ndim == 2 else kept, right, 0))


def _forward_terms(
    problem: Rows,
    rebuild: Callable[[list[Array]], Rows],
    weights: Callable[[Problem], Array],
    first_order: Callable[[list[Array]], Array],
    values: list[Array],
    changes: list[Array],
    x: Array,
    basis: Basis,
) -> tuple[Array, Array]:
    """`Pᵀ Σ rᵢ∇²rᵢ`, and the change in `PᵀJᵀr` at fixed x."""

    def slope(by_reverse: bool, values: list[Array], x: Array) -> Array:
        def part(block: Problem, varied: Problem) -> Array:
            if by_reverse:
                return jax.vjp(varied.residual, x)[1](weights(block))[0]
            return vecmat(weights(block), residual_jacobian(varied, x)[1])

        return vecmat(problem.total(part, rebuild(values)), basis.directions)

    def terms(by_reverse: bool) -> tuple[Array, Array]:
        def condition(values: list[Array]) -> Array:
            return first_order(values) + slope(by_reverse, values, x)

        curvature = jax.jacfwd(lambda x: slope(by_reverse, values, x))(x)
        return curvature, jax.jvp(condition, (values,), (changes,))[1]

    return terms(x.size > _FORWARD_HESSIAN and traces(lambda: slope(True, values, x)))


def _reverse_terms(
    problem: Rows,
    rebuild: Callable[[list[Array]], Rows],
    weights: Callable[[Problem], Array],
    first_order: Callable[[list[Array]], Array],
    values: list[Array],
    changes: list[Array],
    x: Array,
    basis: Basis,
) -> tuple[Array, Array]:
    """The same as `_forward_terms`, from explicit matrices that need no transposition."""

    def weighted(x: Array, values: list[Array]) -> Array:
        def part(block: Problem, varied: Problem) -> Array:
            return jnp.sum(weights(block) * varied.residual(x))

        return problem.total(part, rebuild(values))

    def gradients(x: Array) -> Any:
        return jax.grad(weighted, (0, 1))(x, values)

    def forward_over_reverse(direction: Array) -> Any:
        return jax.jvp(gradients, (x,), (direction,))[1]

    def reverse_over_reverse(direction: Array) -> Any:
        return jax.grad(lambda *at: jnp.sum(jax.grad(weighted)(*at) * direction), (0, 1))(x, values)

    for exact in (forward_over_reverse, reverse_over_reverse):
        if traces(compute := functools.partial(jax.vmap(exact), basis.directions.T)):
            curvature, mixed = compute()
            break
    else:
        curvature, mixed = secants(gradients, problem, x, basis.directions, basis.size)
    direct = jax.vmap(jax.vjp(first_order, values)[1])(jnp.eye(len(curvature), dtype=x.dtype))[0]
    return curvature, contract(mixed, changes) + contract(direct, changes)
