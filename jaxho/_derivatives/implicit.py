"""The derivative of a solution, from the condition Jᵀr = 0 that it satisfies.

The condition is differentiated with the full Hessian, `JᵀJ + Σ rᵢ∇²rᵢ`. It is written in
a basis P in which the columns of JP are orthonormal, so JᵀJ is never formed and the
condition number is not squared. The rule calls the function that it differentiates, and
uses only differentiable operations, which makes it exact at every order.

There is one rule, and a way to solve with that Hessian for each structure of J: dense, by
conjugate gradients, or by eliminating blocks.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._core import bounds
from jaxho._core.arrays import largest, namespace
from jaxho._core.linear import Lineariser
from jaxho._core.on_jax import (
    FUSED_WIDTH,
    gram,
    invert_definite,
    matmul,
    matvec,
    power_of_two,
    reciprocal,
    vecmat,
)
from jaxho._core.problem import Problem, Rows
from jaxho._derivatives import coupled
from jaxho._derivatives.tools import (
    FinalPoint,
    Perturbation,
    contract,
    instantiate,
    perturbed,
    require_derivatives,
    residual_jacobian,
    secants,
)
from jaxho._jax.context import traces
from jaxho._jax.fences import fenced
from jaxho._jax.jacobians import VectorFunction
from jaxho._jax.regions import in_regions
from jaxho._linear.dense import Spectral
from jaxho._linear.krylov import conjugate_gradients
from jaxho._linear.normal import diagonal_of
from jaxho._linear.schur import Coupled

# Up to this many unknowns, the Hessian is taken by forward mode alone.
_FORWARD_HESSIAN = 16
# Preconditioned iterations end once this many in a row have failed to halve the error.
_PATIENCE = 50
# Without rounding they would need at most one for each unknown. This many are allowed.
_MAX_SWEEPS = 10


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
    return x, fenced(lambda: _tangent(lineariser, problem, final, x, tangents[0]), primals)


def _tangent(
    lineariser: Lineariser, problem: Rows, final: FinalPoint, x: Array, changes: Any
) -> Array:
    """The move of the solution `x`, when the leaves of the `problem` have these `changes`."""
    side = bounds.side(problem.box, final.point.x)
    carried = jnp.zeros_like(x)
    if problem.box is not None:
        lower, upper = map(instantiate, changes.box)
        carried = jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))
    change, still, free = perturbed(problem, changes), lax.stop_gradient(problem), side == 0
    if isinstance(problem, Coupled):
        tangent = coupled.tangent(change, x, carried, lineariser, final, free)
    elif (dense := lineariser.for_derivatives(problem.traits)) is not None:
        basis = in_regions(lambda: _basis(dense, still, final, free))
        tangent = _dense_tangent(change, x, carried, basis)
    else:
        inverse = lineariser.preconditioner(still, final.point, final.size, final.unit, free)
        tangent = _iterated_tangent(change, x, carried, jnp.where(free, final.size, 0), inverse)
    return carried + tangent


def _iterated_tangent(
    change: Perturbation, x: Array, carried: Array, scale: Array, preconditioner: Any
) -> Array:
    """The move of the unknowns with a nonzero `scale`, from Hessian products; NaN if unsolved."""
    rebuild, values, changes = change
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


def _basis(lineariser: Lineariser, problem: Rows, final: FinalPoint, free: Array) -> Basis:
    unit = final.unit
    linear = lineariser(problem, final.point, None, final.size, unit)
    spectrum = linear.factor(free.astype(unit.dtype))
    assert isinstance(spectrum, Spectral)
    ranked = spectrum.values > 0
    lengths = jnp.where(ranked, reciprocal(spectrum.values), 1)
    directions = jnp.where(free, final.size, 0)[:, None] * spectrum.right.T * lengths[None, :]
    return Basis(directions, ranked, spectrum.values, final.size, unit)


def _dense_tangent(change: Perturbation, x: Array, carried: Array, basis: Basis) -> Array:
    """The move of the free unknowns, when the problem changes and the bounds carry the rest."""
    rebuild, values, _ = change
    problem, directions, per_unit = rebuild(values), basis.directions, 1 / basis.unit
    eps = problem.traits.eps

    def linearise(block: Problem) -> tuple[Array, Array, Array]:
        """r, and J and JP with a row for each unknown."""
        residual, matrix = residual_jacobian(block, x)
        slopes = matrix.T * per_unit
        return residual * per_unit, slopes, matmul(directions.T, slopes)

    # J is kept if it is one block, since each use would otherwise be a copy of the model.
    kept = in_regions(lambda: linearise(problem)) if isinstance(problem, Problem) else None

    def images(block: Problem) -> tuple[Array, Array, Array]:
        return kept or linearise(block)

    def products(block: Problem) -> tuple[Array, Array]:
        residual, slopes, image = images(block)
        rows = image if problem.box is None else jnp.concatenate([image, slopes])
        return gram(rows)[: x.size], matvec(image, residual)

    def first_terms() -> tuple[Array, Array, Array]:
        inner, projected = problem.total(products)
        normal, coupling = inner[:, : x.size], inner[:, x.size :]
        # What one more tiny Newton step would remove from r is rounding error. In a narrow
        # valley it would pass for a huge curvature, so leave it out.
        negligible = basis.ranked & (jnp.abs(projected) <= eps ** (1 / 3) * basis.values)
        return normal, coupling, matvec(_invert_within(negligible, normal), projected)

    normal, coupling, leftover = in_regions(first_terms)

    def weights(block: Problem) -> Array:
        residual, _, image = images(block)
        return (residual - vecmat(leftover, image)) * per_unit

    def first_order(values: list[Array]) -> Array:
        def part(block: Problem, varied: Problem) -> Array:
            return matvec(images(block)[2], varied.residual(x) * per_unit)

        return problem.total(part, rebuild(values))

    terms = _forward_terms if problem.traits.forward else _reverse_terms
    curvature, push = terms(problem, change, weights, first_order, x, basis)

    def responses() -> Array:
        hessian = normal + matmul(curvature, directions)
        # A direction that neither J nor the curvature determines does not move.
        bends = jnp.abs(diagonal_of(hessian)) > eps**0.25
        return -matmul(directions, _invert_within(basis.ranked | bends, hessian))

    if problem.box is not None:
        push += matvec(coupling + curvature, carried)
    return matvec(in_regions(responses), push)


def _invert_within(kept: Array, matrix: Array) -> Array:
    """The inverse of the `kept` rows and columns of a Hessian, with zeros for the others."""
    both = kept[:, None] & kept[None, :]
    matrix = jnp.where(both, matrix, np.eye(kept.size, dtype=matrix.dtype))
    # At a minimum it is positive definite, so elimination needs no pivoting.
    inverse = invert_definite(matrix)[0] if kept.size <= FUSED_WIDTH else jnp.linalg.inv(matrix)
    return jnp.where(both, inverse, 0)


def _forward_terms(
    problem: Rows,
    change: Perturbation,
    weights: Callable[[Problem], Array],
    first_order: Callable[[list[Array]], Array],
    x: Array,
    basis: Basis,
) -> tuple[Array, Array]:
    """`Pᵀ Σ rᵢ∇²rᵢ`, and the change in `PᵀJᵀr` at fixed x."""
    rebuild, values, changes = change

    def slope(by_reverse: bool, values: list[Array], x: Array) -> Array:
        def part(block: Problem, varied: Problem) -> Array:
            if by_reverse:
                return jax.vjp(varied.residual, x)[1](weights(block))[0]
            return matvec(residual_jacobian(varied, x)[1].T, weights(block))

        return vecmat(problem.total(part, rebuild(values)), basis.directions)

    def terms(by_reverse: bool) -> tuple[Array, Array]:
        def condition(values: list[Array]) -> Array:
            return first_order(values) + slope(by_reverse, values, x)

        def moved(shares: Array) -> Array:  # in the caller's units it could be out of range
            return slope(by_reverse, values, x + shares * basis.size)

        curvature = in_regions(lambda: jax.jacfwd(moved)(jnp.zeros_like(x)) / basis.size[None, :])
        return curvature, jax.jvp(condition, (values,), (changes,))[1]

    return terms(x.size > _FORWARD_HESSIAN and traces(lambda: slope(True, values, x)))


def _reverse_terms(
    problem: Rows,
    change: Perturbation,
    weights: Callable[[Problem], Array],
    first_order: Callable[[list[Array]], Array],
    x: Array,
    basis: Basis,
) -> tuple[Array, Array]:
    """The same as `_forward_terms`, from explicit matrices that need no transposition."""
    rebuild, values, changes = change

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
