"""Constraints as further rows of the residual, and the weights of those rows.

A row is `K · excess(c(x) + shift)`, whose square is the augmented Lagrangian's term for a
multiplier of `K² · shift` (Powell, 1969; Rockafellar, 1973). A heavy row is a narrow valley
along the constraint, which the corrections follow.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxho._arguments.losses import Loss
from jaxho._arguments.method import choose_method
from jaxho._arguments.options import Choices
from jaxho._constraints.constraint import Limits, Stacked, joint
from jaxho._constraints.sparsity import with_constraint_rows
from jaxho._core.arrays import finite_or_zero, largest, namespace, safe_norm, scramble
from jaxho._core.problem import Box, Point, Problem
from jaxho._core.state import Method, Setup
from jaxho._core.subproblem import sizes
from jaxho._derivatives.tools import model_jacobian
from jaxho._jax.context import static
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear.sources import Differences
from jaxho._linear.sparse import Sparse

# Past this many entries, the lengths of the constraints' gradients are estimated,
_MAX_ENTRIES = 2**20
# from this many random directions. That is right to about a fifth, which is enough.
_PROBES = 8
# The SVD for a basis of this many unknowns takes about a second.
_MAX_BASIS = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """Limits on the unknowns of a `Setup`, and the method for its rows with theirs below."""

    limits: Limits
    method: Method = static()
    outputs: int = static()  # of the model
    dense: bool = static()  # that method factors J itself, so it can bear heavy rows
    autodiff: bool = static()  # the caller trusts the derivatives that JAX finds
    small: bool = static()  # there is room for a dense basis of the unknowns


def constrain(setup: Setup, limits: Limits, choices: Choices, rows: int) -> Constraints:
    """For a `setup` with this many `rows`, whose method came from `choices`.

    The default corrections are chords: a Taylor series knows nothing of an inequality's kink.
    """
    source, problem = choices.source, setup.problem
    if isinstance(source, Sparse):
        source = with_constraint_rows(source, limits, setup.x0, problem.box)
    shape, traits = (rows + limits.lower.size, setup.x0.size), joint(problem.traits, limits.traits)
    method = choose_method(dataclasses.replace(choices, source=source), traits, shape, lean=True)
    dense = not isinstance(source, Sparse) and source != "matrix-free"
    small = shape[1] <= _MAX_BASIS and (dense or shape[0] * shape[1] <= _MAX_ENTRIES)
    named = source.source if isinstance(source, Sparse) else source
    autodiff = named in ("auto", "forward", "reverse", "matrix-free") and not problem.traits.opaque
    return Constraints(limits, method, rows, dense, autodiff, small)


class Penalty(NamedTuple):
    """The link for a model's output with the values of the constraints after it."""

    link: Any
    sides: Limits
    weights: Array
    shift: Array
    share: Array  # of the model's own rows: zero while only the constraints matter

    def __call__(self, output: Array) -> Array:
        own, values = output[..., : -self.shift.size], output[..., -self.shift.size :]
        rows = self.share * self.link(own), self.weights * self.sides.excess(values, self.shift)
        return namespace(output).concatenate(rows, axis=-1)

    def linearise(self, output: Array, matrix: Array) -> tuple[Array, Array]:
        xp, first = namespace(output), output.size - self.shift.size
        residual, slopes = self.link.linearise(output[:first], matrix[:first])
        excess = self.sides.excess(output[first:], self.shift)
        active = (excess != 0) | (self.sides.lower == self.sides.upper)
        below = xp.where(active[:, None], self.weights[:, None] * matrix[first:], 0)
        return (
            xp.concatenate([self.share * residual, self.weights * excess]),
            xp.concatenate([self.share * slopes, below]),
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _StackedSlopes:
    """The caller's Jacobian of the model, with that of the constraints below it."""

    derivative: VectorFunction
    limits: Limits
    box: Box | None

    def __call__(self, x: Array) -> Array:
        below = gradients(self.limits, self.box, x, sizes(x, abs(x)))
        return namespace(x).concatenate([self.derivative(x), below])


def penalised(
    problem: Problem, limits: Limits, weights: Array, shift: Array, share: Any = 1
) -> Problem:
    """`problem`, with a row for each value of the constraints."""
    sides, share = dataclasses.replace(limits, function=Stacked([])), share + 0 * weights[0]
    return Problem(
        Stacked([problem.model, limits.function]),
        Penalty(problem.link, sides, weights, shift, share),
        problem.derivative and _StackedSlopes(problem.derivative, limits, problem.box),
        problem.box,
        joint(problem.traits, limits.traits),
    )


def as_problem(limits: Limits, box: Box | None = None) -> Problem:
    """The constraints' function as a model, for what differentiates one."""
    return Problem(limits.function, Loss(None, None), None, box, limits.traits)


def gradients(limits: Limits, box: Box | None, x: Array, size: Array) -> Array:
    """The Jacobian of the constraints. Undefined entries are zero."""
    problem = as_problem(limits, box)
    if not limits.traits.opaque:
        return namespace(x).call(model_jacobian, problem, x)[1]
    point = Point(x, size[0], limits.function(x))
    return finite_or_zero(Differences(central=True)(problem, point, size).matrix)


class Scales(NamedTuple):
    """For each value of the constraints, in its own units."""

    weight: Array  # K, at which its row is as steep as the residual along its gradient
    reach: Array  # its change when the unknowns change by their sizes, or its distance to a side
    rounding: Array  # its rounding error


def measure(
    limits: Limits, box: Box | None, point: Point, values: Array, size: Array, columns: Array
) -> Scales:
    """The scales at `point`, where the residual changes by `columns` for each unknown's `size`."""
    xp, x, eps = namespace(values), point.x, limits.traits.eps
    steepest = largest(columns)
    factors = xp.stack([xp.ones_like(x), columns * xp.reciprocal(steepest), x / size])
    if x.size * values.size <= _MAX_ENTRIES or not limits.traits.forward:
        matrix = gradients(limits, box, x, size) * size[None, :]
        slope, weighted, terms = safe_norm(matrix[None] * factors[:, None, :])
    else:
        slope, weighted, terms = xp.call(_estimate_lengths, limits.function, x, factors * size)
    # Until a constraint is met with, its gradient may say little, as at the centre of a ball.
    room = xp.minimum(values - limits.lower, limits.upper - values)
    reach = xp.where(slope > 0, xp.maximum(slope, finite_or_zero(room)), finite_or_zero(abs(room)))
    reach = xp.where(reach > 0, reach, 1)
    # Where the residual does not respond along the gradient, any size that it has will serve.
    gentlest = xp.min(xp.where(columns > 0, columns, steepest))
    usual, along = xp.maximum(point.norm, gentlest), steepest * (weighted * xp.reciprocal(slope))
    weight = xp.where(along > 0, along, xp.where(usual > 0, usual, 1)) / reach
    # A value that is to be zero has no rounding error of its own, but the residual has.
    unseen = xp.minimum((point.norm + largest(columns * factors[2])) / weight, slope) + eps * reach
    own = terms + abs(values)
    return Scales(weight, reach, eps * xp.where(own > eps**0.5 * unseen, own, unseen))


def _estimate_lengths(function: VectorFunction, x: Array, factors: Array) -> Array:
    """For each row of `factors`, about the length of each gradient times that row."""

    def lengths(factor: Array) -> Array:
        def slope(seed: Array) -> Array:
            return jax.jvp(function, (x,), (factor * scramble(x, seed),))[1]

        return safe_norm(jax.vmap(slope, out_axes=1)(jnp.arange(_PROBES))) / _PROBES**0.5

    return finite_or_zero(jax.lax.map(lengths, factors))


def linearised(setup: Setup, point: Point, size: Array, unit: Array) -> Any:
    """The linear model of the residual alone, by the caller's choice of Jacobian."""
    lineariser = setup.method.lineariser
    return lineariser(setup.problem, point, lineariser.first_memory(point), size, unit)
