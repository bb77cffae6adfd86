"""The surface on which the active constraints hold, and coordinates along it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._constraints.constraint import Limits, joint
from jaxho._constraints.ending import Ending
from jaxho._constraints.penalty import gradients, penalised
from jaxho._core.arrays import finite_or_zero, largest, namespace, safe_norm
from jaxho._core.on_jax import matmul, matvec
from jaxho._core.problem import Box, Problem
from jaxho._derivatives.tools import perturbed
from jaxho._jax.jacobians import VectorFunction, forward_jacobian
from jaxho._linear.sources import Differences
from jaxho._linear.stacks import RANK_MARGIN


class Chart(NamedTuple):
    """The active constraints at one point, to first order. Nothing in it has a derivative."""

    tangents: Array  # n × n: a basis of the moves that keep them met, and columns of zeros
    free: Array  # the columns that belong to that basis
    slopes: Array  # their Jacobian, with zeros for the constraints that are not active
    lift: Array  # a right inverse of that: from a change in their values to a move that makes it
    active: Array


def is_active(limits: Limits, ending: Ending) -> Array:
    """The equalities, and the inequalities that have a multiplier."""
    return (ending.shift != 0) | (limits.lower == limits.upper)


def chart(limits: Limits, box: Box | None, ending: Ending, held: Array) -> Chart:
    """At the point where a solve ended. The unknowns that are `held` take part in no move.

    Unknowns are scaled by the columns of the penalised Jacobian, so that neither their units nor
    their origins decide which constraints are independent. Each tangent is as long as moves some
    unknown by its size.
    """
    xp, x, size = namespace(ending.size), ending.point.x, ending.size
    limits, box = xp.stop_gradient((limits, box))
    active = is_active(limits, ending)
    slopes = xp.where(active[:, None], gradients(limits, box, x, size), 0)
    weights = ending.weights / ending.strength
    matrix = weights[:, None] * slopes * size[None, :]
    columns = xp.hypot(safe_norm(matrix.T), ending.columns)
    scale = xp.where(held, 0, 1 / xp.where(columns > 0, columns, 1))
    rows = xp.reciprocal(safe_norm(matrix * scale[None, :]))
    # Below the constraints go rows that keep the held unknowns out of the null space.
    matrix = rows[:, None] * matrix * scale[None, :]
    matrix = xp.concatenate([finite_or_zero(matrix), xp.diag(held.astype(x.dtype))])
    left, values, right = xp.svd(matrix)
    eps = limits.traits.eps
    accuracy = Differences(central=True).accuracy(eps) if limits.traits.opaque else eps
    free = values <= RANK_MARGIN * accuracy * xp.max(values)
    moves = scale[None, :] * right
    tangents = xp.where(free, xp.reciprocal(largest(moves)), 0)[:, None] * moves
    inverse = xp.where(free, 0, xp.reciprocal(values))[:, None] * moves
    lift = xp.matmul(left[: rows.size], inverse) * (rows * weights)[:, None]
    return Chart((tangents * size[None, :]).T, free, slopes, (lift * size[None, :]).T, active)


def lift_at(function: VectorFunction, around: Chart, x: Array) -> Array:
    """The chart's `lift`, for the Jacobian at a nearby `x`. It is differentiable."""
    change = jnp.where(around.active[:, None], forward_jacobian(function, x)[1], 0) - around.slopes
    identity = jnp.eye(x.size, dtype=x.dtype)
    return jnp.linalg.solve(identity + matmul(around.lift, change), around.lift)


class Surface(NamedTuple):
    """The map from coordinates along a chart's tangents to the point that meets its constraints.

    Its value is for coordinates of zero, where its derivatives of every order are exact, those
    in the function and the sides included.
    """

    function: VectorFunction
    sides: Array  # the one that each active constraint is on
    origin: Array
    around: Chart

    @classmethod
    def of(cls, limits: Limits, ending: Ending, around: Chart, origin: Array) -> "Surface":
        # An equality moves with the mean of its sides.
        either = jnp.where(ending.shift < 0, limits.lower, limits.upper)
        sides = jnp.where(limits.lower == limits.upper, (limits.lower + limits.upper) / 2, either)
        return cls(limits.function, jnp.where(around.active, sides, 0), origin, around)

    def __call__(self, z: Array) -> Array:
        y = self.origin + matvec(self.around.tangents, z)
        return _onto(self.function, self.sides, y, self.around)


@jax.custom_jvp
def _onto(function: VectorFunction, sides: Array, y: Array, around: Chart) -> Array:
    """`y`, which is on the surface. Its derivatives are those of a projection along `lift`."""
    return y


@functools.partial(_onto.defjvp, symbolic_zeros=True)
def _onto_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (function, sides, _, around), x = primals, _onto(*primals)
    rebuild, values, changes = perturbed((function, sides, x), tuple(tangents[:3]))

    def point_and_miss(values: list[Array]) -> tuple[Array, Array]:
        function, sides, x = rebuild(values)
        return x, jnp.where(around.active, function(x) - sides, 0)

    move, miss = jax.jvp(point_and_miss, (values,), (changes,))[1]
    return x, move - matvec(lift_at(function, around, x), miss)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Along:
    model: VectorFunction
    surface: Surface

    def __call__(self, z: Array) -> Array:
        return self.model(self.surface(z))


def along(problem: Problem, limits: Limits, surface: Surface, ending: Ending) -> Problem:
    """`problem` in the coordinates of `surface`, whose minimum is at zero. It has no constraints.

    Its box pins the coordinates that are not in use.
    """
    around, traits = surface.around, joint(problem.traits, limits.traits)
    reach = jnp.where(around.free, np.inf, 0).astype(surface.origin.dtype)
    inner = Problem(_Along(problem.model, surface), problem.link, None, Box(-reach, reach), traits)
    # Along a tangent that the residual ignores, rounding would pass for a slope. These rows are
    # far above that, and too light to change anything that the residual determines.
    steepness = largest(around.tangents.T * (ending.columns / ending.size)[None, :])
    zeros = jnp.zeros_like(reach)
    still = Limits(_Identity(), zeros, zeros, (), traits)
    return penalised(inner, still, traits.eps**0.75 * steepness, zeros)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Identity:
    def __call__(self, z: Array) -> Array:
        return z
