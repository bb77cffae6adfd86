"""A constrained solution and its multipliers, differentiable by the KKT conditions.

Along the surface of the active constraints the problem has none, so the ordinary implicit
derivative applies there: that is the null-space method. A problem too large for a basis, or with
no forward mode, has a few more rounds of the method of multipliers differentiated instead.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxho._constraints.constraint import Limits, joint
from jaxho._constraints.ending import Ending, final_of
from jaxho._constraints.penalty import Constraints, as_problem, linearised, penalised
from jaxho._constraints.surface import Chart, Surface, along, chart, lift_at
from jaxho._core import bounds
from jaxho._core.arrays import namespace
from jaxho._core.linear import Lineariser
from jaxho._core.on_jax import power_of_two, vecmat
from jaxho._core.problem import Point, Problem
from jaxho._core.state import Setup
from jaxho._derivatives import implicit
from jaxho._derivatives.tools import (
    FinalPoint,
    differentiate_as,
    mask_derivatives,
    model_jacobian,
    model_output,
    require_derivatives,
    residual_jacobian,
)
from jaxho._jax.context import traces
from jaxho._linear.dense import Dense
from jaxho._linear.sources import Automatic

# Each round that is differentiated divides the error by about the square of the rows' strength.
_ROUNDS = 4


def solution(setup: Setup, constraints: Constraints, ending: Ending) -> tuple[Array, Array, Array]:
    """The solution and its flat multipliers, which are differentiable; and the Jacobians spent."""
    xp, final = namespace(ending.size), final_of(ending)
    problem, limits = mask_derivatives(final.valid, (setup.problem, constraints.limits))
    traits, x, spent = joint(problem.traits, limits.traits), final.point.x, xp.int32(0)
    multipliers = ending.weights * (ending.weights * ending.shift)
    derive: Callable[[_Inputs], tuple[Array, Array]]
    derive, around = functools.partial(_through_rounds, constraints.method.lineariser), None
    if constraints.small:
        around = chart(limits, problem.box, ending, bounds.side(problem.box, x) != 0)
        # The rounds leave the multipliers with the rounding of x times the weights squared.
        still = setup._replace(problem=xp.stop_gradient(problem))
        force, spent = _gradient(still, final, constraints.autodiff)
        force = force + xp.vecmat(multipliers, around.slopes)
        balanced = multipliers - xp.vecmat(force, around.lift)
        multipliers = xp.where((ending.status > 0) & xp.isfinite(balanced), balanced, multipliers)
        derive = _on_surface if traits.forward else derive
    found = differentiate_as(
        derive, (problem, limits, ending, around, multipliers), (x, multipliers)
    )
    return *mask_derivatives(final.valid, found), spent


def _gradient(setup: Setup, final: FinalPoint, autodiff: bool) -> tuple[Array, Array]:
    """The gradient of the cost, and the Jacobians spent on it: none, if reverse mode serves."""
    xp, x = namespace(final.size), final.point.x
    if autodiff and traces(_cost_gradient, setup.problem, x):
        return xp.call(_cost_gradient, setup.problem, x), xp.int32(0)
    slope = linearised(setup, final.point, final.size, final.unit).gradient
    return slope * final.unit * (final.unit / final.size), xp.int32(1)


def _cost_gradient(problem: Problem, x: Array) -> Array:
    residual, pull = jax.vjp(problem.residual, x)
    return pull(residual)[0]


_Inputs = tuple[Problem, Limits, Ending, Chart, Array]


def _on_surface(inputs: _Inputs) -> tuple[Array, Array]:
    problem, limits, ending, around, estimate = inputs
    final = final_of(ending)
    origin, side = final.point.x, bounds.side(problem.box, final.point.x)
    if problem.box is not None:
        origin = jnp.where(
            side < 0, problem.box.lower, jnp.where(side > 0, problem.box.upper, origin)
        )
    surface, zeros = Surface.of(limits, ending, around, origin), jnp.zeros_like(origin)
    final = final._replace(point=Point(zeros, ending.norm, None), size=zeros + 1)
    reduced = along(problem, limits, surface, ending)
    x = surface(implicit.solution(Dense(Automatic(forward=True)), reduced, final))
    force = vecmat(*residual_jacobian(problem, x))
    force = force + vecmat(estimate, model_jacobian(as_problem(limits), x)[1])
    return x, estimate - vecmat(force, lift_at(limits.function, around, x))


def _through_rounds(lineariser: Lineariser, inputs: _Inputs) -> tuple[Array, Array]:
    problem, limits, ending = inputs[:3]
    final, shift = final_of(ending), ending.shift
    whole = penalised(problem, limits, ending.weights, shift)
    require_derivatives(whole)
    point = jax.lax.stop_gradient(whole).evaluate(final.point.x, True)
    final = final._replace(point=point, unit=jnp.maximum(final.unit, power_of_two(point.norm)))
    for _ in range(_ROUNDS):
        x = implicit.solution(lineariser, penalised(problem, limits, ending.weights, shift), final)
        moved = limits.excess(model_output(as_problem(limits), x, None), shift)
        shift = _in_place_of(ending.shift, moved)
    return x, ending.weights * (ending.weights * shift)


def _in_place_of(value: Array, function: Array) -> Array:
    """`value`, with the derivatives of `function`."""
    return value + (function - jax.lax.stop_gradient(function))
