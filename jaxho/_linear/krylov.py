"""The damped inverse from Jacobian products alone, for problems with many unknowns.

The solver is conjugate gradients on the damped normal equations, preconditioned by an estimate
of their diagonal.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._core.arrays import largest, namespace, norm, scramble
from jaxho._core.linear import Inverse, Linear, Lineariser, Newton, Trial, rounding_error
from jaxho._core.on_jax import reciprocal, select
from jaxho._core.problem import Point, Problem, Rows
from jaxho._jax.context import static
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear import stiffness

# Random vectors from which the norms of J's columns are estimated.
_PROBES = 4
_MAX_ITERATIONS = 2000
# A damped step may be rough: the next one makes up for it.
_STEP_TOLERANCE = 1e-3
# A stop is out of the question while steepest descent removes this share of the residual.
_FAR = 0.1
# An undamped solve that leaves more than this share of the gradient has not converged.
_UNSOLVED = 0.1
# A step that rounding explains moves no unknown by more than this many of its rounding units.
_STILL = 1e3
# The estimated diagonal is noisy, so entries within this factor of the typical one count as equal.
_ESTIMATE_SPREAD = 30


class _Iterate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    error: Array  # the square of the residual, in the norm of the preconditioner
    iterations: Array
    best: Array
    least: Array
    idle: Array  # iterations since the error was least


def conjugate_gradients(
    product: VectorFunction,
    inverse: VectorFunction,
    right: Array,
    tolerance: Any,
    limit: int,
    patience: int | None = None,
) -> tuple[Array, Array]:
    """Solve `product(x) = right`, preconditioned by `inverse`, whose null space is ignored.

    It stops at a relative residual of `tolerance`, or after `limit` iterations. With `patience`
    it also stops once so many in a row fail to halve the error, and returns the last that did.

    Returns:
        The solution, and its relative residual in the norm of the preconditioner.
    """

    def advance(now: _Iterate) -> _Iterate:
        image = product(now.direction)
        length = now.error * reciprocal(jnp.sum(now.direction * image))
        step, residual = now.step + length * now.direction, now.residual - length * image
        descent = inverse(residual)
        error = jnp.sum(residual * descent)
        kept = step, abs(error), 0 * now.idle
        if patience is not None:
            kept = select(abs(error) < now.least / 2, kept, (now.best, now.least, now.idle + 1))
        direction = descent + error / now.error * now.direction
        return _Iterate(step, residual, direction, error, now.iterations + 1, *kept)

    def going(now: _Iterate) -> Array:
        unsolved = now.least > tolerance**2 * abs(first)
        return unsolved & (now.iterations < limit) & (now.idle < (patience or limit))

    descent, zero, none = inverse(right), jnp.zeros_like(right), jnp.int32(0)
    first = jnp.sum(right * descent)
    start = _Iterate(zero, right, descent, first, none, zero, abs(first), none)
    end = lax.while_loop(going, advance, start)
    return end.best, jnp.sqrt(end.least * reciprocal(abs(first)))


def _normalised(vector: Array) -> tuple[Array, Array]:
    """The direction and norm of a vector like Jᵀr, whose squares may be out of range."""
    xp = namespace(vector)
    unit = xp.power_of_two(largest(vector))
    length = norm(vector / unit)
    return vector / unit * xp.reciprocal(length), unit * length


def _smoothed(diagonal: Array, scale: Array) -> Array:
    """A noisy `diagonal` for steps in multiples of `scale`, without its noise. Zeros become 1.

    The true one is often even: for those steps, or else in the caller's units, as for the pixels
    of an image. What little it departs from the more even of the two is taken for noise.
    """
    live = diagonal > 0

    def departures(values: Array) -> Array:
        logs = jnp.log(jnp.where(live, values, 1))
        mean = jnp.sum(logs) / jnp.maximum(jnp.sum(live, dtype=logs.dtype), 1)
        return jnp.where(live, logs - mean, 0)

    scaled = departures(diagonal)
    plain = scaled - 2 * departures(scale)
    logs, most = jnp.where(norm(plain) < norm(scaled), plain, scaled), math.log(_ESTIMATE_SPREAD)
    return jnp.exp(scaled - jnp.clip(logs, -most, most))


def _compare(before: Array, after: Array, unit: Array) -> tuple[Array, Array]:
    """A row that does not change adds no rounding to the fall in the sum of squares."""
    return unit * norm(after), jnp.sum((before - after) * (before + after))


class _Operator(NamedTuple):
    """The products with J. Each method is traced, and linearises the model afresh."""

    problem: Problem
    x: Array
    size: Array
    unit: Array

    @property
    def per_unit(self) -> Array:
        """XLA would join two divisions by the unit into one by its square, which can overflow."""
        return 1 / self.unit

    def _linearise(self) -> tuple[Array, VectorFunction, VectorFunction]:
        residual, unscaled = jax.linearize(self.problem.residual, self.x)

        def push(step: Array) -> Array:
            return unscaled(step * self.size) * self.per_unit

        transposed = jax.linear_transpose(push, self.x)
        return residual * self.per_unit, push, lambda vector: transposed(vector)[0]

    def survey(self) -> tuple[Array, ...]:
        """Jᵀr, the norms of J's columns and of the rows that it moves, `scatter`, `is_stiff`."""
        residual, push, pull = self._linearise()

        # For white noise z, the mean of (Jᵀz)² is the squared norm of each column, and that of
        # (Jz)² of each row. A column is also no shorter than its component along r.
        def sample(totals: tuple[Array, Array], seed: Array) -> tuple[tuple[Array, Array], None]:
            columns, rows = pull(scramble(residual, seed)), push(scramble(self.x, seed))
            return (totals[0] + columns**2, totals[1] + abs(rows)), None

        zeros = jnp.zeros_like(self.x), jnp.zeros_like(residual)
        (squares, reach), _ = lax.scan(sample, zeros, jnp.arange(_PROBES))
        gradient, length = pull(residual), norm(jnp.where(reach > 0, residual, 0))
        columns = jnp.maximum(jnp.sqrt(squares / _PROBES), abs(gradient) * reciprocal(length))
        eps = self.problem.traits.eps
        stiff = stiffness.is_stiff(reach / _PROBES, residual, columns, eps, stiffness.SQUARED)
        return gradient, columns, length, norm(jnp.minimum(abs(residual), reach)), stiff

    def image(self, step: Array) -> tuple[Array, Array]:
        """‖J·step‖, and JᵀJ·step."""
        _, push, pull = self._linearise()
        image = push(step)
        return norm(image), pull(image)

    def solve(
        self, weights: Array, squares: Array, tolerance: Array, damping: Array, projected: Array
    ) -> Array:
        """`−(JᵀJ + λI)⁻¹·projected`, given the `squares` of the weighted columns' norms."""
        _, push, pull = self._linearise()
        # Each unknown is damped by at least the rounding of its own column, not of the largest.
        penalty = jnp.maximum(damping[0], self.problem.traits.eps * squares)
        right, length = _normalised(projected)
        diagonal = _smoothed(jnp.where(squares > 0, squares + penalty, 0), weights * self.size)
        step, _ = conjugate_gradients(
            lambda step: weights * pull(push(weights * step)) + penalty * step,
            lambda residual: residual / diagonal,
            right,
            tolerance,
            _MAX_ITERATIONS,
        )
        return -length * step

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """‖r‖ at `x`, and the fall in its square."""
        before, after = (self.problem.residual(at) * self.per_unit for at in (self.x, x))
        return _compare(before, after, self.unit)

    def probe(self, x: Array) -> tuple[Array, Array, Array]:
        """The same, and Jᵀ times what the linear model missed."""
        before, push, pull = self._linearise()
        after = self.problem.residual(x) * self.per_unit
        return *_compare(before, after, self.unit), pull(
            after - before - push((x - self.x) / self.size)
        )

    def derive(self, function: Callable[..., Array], *steps: Array) -> Array:
        return self._linearise()[2](function(self.problem.residual, self.x, *steps) * self.per_unit)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Krylov:
    """J with weighted columns, as an operator. A projection of v is Jᵀv."""

    weights: Array
    projected_residual: Array
    max_eigenvalue: Array
    linear: "_ProductLinear" = static()

    @property
    def min_eigenvalue(self) -> Array:
        return self.max_eigenvalue * self.linear.eps

    def below(self, damping: Array) -> Array:
        return 0 * damping

    def _image(self, step: Array) -> tuple[Array, Array]:
        return self.linear.call(_Operator.image, each=(self.weights * step,))

    def _solve(self, damping: Array, projected: Array, tolerance: float) -> Array:
        each = damping[..., None], projected
        squares = (self.linear.columns * self.weights) ** 2
        return self.linear.call(_Operator.solve, self.weights, squares, tolerance, each=each)

    def damped(self, damping: Array) -> VectorFunction:
        return lambda projected: self._solve(damping, projected, _STEP_TOLERANCE)

    def step(self, damping: Array, curvature: Array | None) -> tuple[Array, Array]:
        return self.damped(damping)(self.projected_residual), 0 * damping

    def predicted_reduction(self, step: Array) -> Array:
        return -2 * (self.projected_residual * step).sum(axis=-1) - self._image(step)[0] ** 2

    def newton(self) -> Newton:
        """Solve in full only near a stop: before that, steepest descent rules one out."""
        linear, eps, xp = self.linear, self.linear.eps, namespace(self.projected_residual)
        direction, slope = _normalised(self.projected_residual)
        per_image = xp.reciprocal(self._image(direction)[0])
        at_least = slope * per_image
        descent = -direction * at_least * per_image
        far = (at_least > _FAR * linear.scatter) & (at_least > linear.rounding / eps**0.75)
        step = xp.when(
            ~far,
            lambda: self._solve(0 * slope, self.projected_residual, eps**0.5),
            descent,
        )
        decrement, product = self._image(step)
        reliable = far | (
            _normalised(self.weights * product + self.projected_residual)[1] <= _UNSOLVED * slope
        )
        # Steepest descent understates the step, so it must not pass for a small one.
        step = xp.where(far, np.inf, step)
        # The rounding of large rows must not excuse the slope of an unknown that has none of them.
        still = xp.all(abs(self.weights * step) <= _STILL * eps * abs(linear.point.x) / linear.size)
        noise_only = ~far & (decrement <= linear.rounding) & still
        return Newton(step, decrement, noise_only, linear.rounding, reliable)

    def null_part(self, step: Array, floor: Array) -> Array:
        product = self.weights * self._image(step)[1]
        return step + self._solve(floor, product, self.linear.eps**0.5)


class _ProductLinear(Linear):
    stores_matrix = cheap_to_damp = False

    def __init__(self, problem: Problem, point: Point, size: Array, unit: Array) -> None:
        self.operator, self.xp = _Operator(problem, point.x, size, unit), namespace(size)
        self.eps, self.point, self.size, self.unit = problem.traits.eps, point, size, unit
        survey = self.call(_Operator.survey)
        self.gradient, self.columns, self.length, self.scatter, self.stiff = survey
        self.rounding = rounding_error(self.eps, self.columns, point.x / size, self.length)
        self.noise = self.rounding * self.length

    def call(self, method: Callable[..., Any], *arguments: Any, each: Any = ()) -> Any:
        return self.xp.call(method, self.operator, *arguments, each=tuple(each))

    def factor(self, weights: Array) -> Inverse:
        max_eigenvalue = self.xp.max(self.columns * weights) ** 2
        return Krylov(weights, weights * self.gradient, max_eigenvalue, self)

    def is_stiff(self, newton: Newton, wanted: Array) -> Any:
        return self.stiff

    def evaluate(self, inverse: Krylov, x: Array, wanted: Array) -> Trial:
        length, reduction = self.call(_Operator.evaluate, each=(x,))
        return Trial.of(Point(x, length, None), reduction, wanted)

    def probe(self, inverse: Krylov, x: Array, wanted: Array) -> tuple[Trial, Array]:
        length, reduction, missed = self.call(_Operator.probe, each=(x,))
        return Trial.of(Point(x, length, None), reduction, wanted), inverse.weights * missed

    def derive(
        self, inverse: Krylov, function: Callable[..., Array], steps: Sequence[Array]
    ) -> Array:
        return inverse.weights * self.call(_Operator.derive, function, each=steps)


@dataclasses.dataclass(frozen=True)
class MatrixFree(Lineariser):
    """J is never formed: memory grows with rows plus columns, not their product."""

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> Linear:
        assert isinstance(problem, Problem)
        return _ProductLinear(problem, point, size, unit)

    def entries(self, rows: int, columns: int) -> int:
        return rows + columns
