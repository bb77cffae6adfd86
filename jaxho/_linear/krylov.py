"""The damped inverse from Jacobian products alone, for problems with many unknowns.

The solver is JAX's conjugate gradients on the damped normal equations. Lineax's LSMR has
no damping term and would add Equinox to the dependencies, to do the same arithmetic.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._core.arrays import namespace, norm, scramble
from jaxho._core.linear import Inverse, Linear, Lineariser, Newton, Trial, rounding_error
from jaxho._core.on_jax import reciprocal
from jaxho._core.problem import Point, Problem, Rows
from jaxho._jax.context import static
from jaxho._jax.jacobians import VectorFunction

# Random vectors from which the norms of J's columns are estimated.
_PROBES = 4
_MAX_ITERATIONS = 2000
# A damped step may be rough: the next one makes up for it.
_STEP_TOLERANCE = 1e-3
# A stop is out of the question while steepest descent removes this share of the residual.
_FAR = 0.1
# An undamped solve that leaves more than this share of the gradient has not converged.
_UNSOLVED = 0.1


class _Operator(NamedTuple):
    """The products with J. Each method is traced, and linearises the model afresh."""

    problem: Problem
    x: Array
    size: Array
    unit: Array

    def _linearise(self) -> tuple[Array, VectorFunction, VectorFunction]:
        residual, unscaled = jax.linearize(self.problem.residual, self.x)

        def push(step: Array) -> Array:
            return unscaled(step * self.size) / self.unit

        transposed = jax.linear_transpose(push, self.x)
        return residual / self.unit, push, lambda vector: transposed(vector)[0]

    def survey(self) -> tuple[Array, Array]:
        """Jᵀr, and the norms of J's columns."""
        residual, _, pull = self._linearise()

        # For white noise z, the mean of (Jᵀz)² is the squared norm of each column. A column
        # is also no shorter than its component along r.
        def sample(total: Array, seed: Array) -> tuple[Array, None]:
            return total + pull(scramble(residual, seed)) ** 2, None

        squares, _ = lax.scan(sample, jnp.zeros_like(self.x), jnp.arange(_PROBES))
        gradient = pull(residual)
        along = jnp.abs(gradient) * reciprocal(norm(residual))
        return gradient, jnp.maximum(jnp.sqrt(squares / _PROBES), along)

    def image(self, step: Array) -> tuple[Array, Array]:
        """‖J·step‖, and JᵀJ·step."""
        _, push, pull = self._linearise()
        image = push(step)
        return norm(image), pull(image)

    def solve(self, weights: Array, tolerance: Array, damping: Array, projected: Array) -> Array:
        _, push, pull = self._linearise()

        def product(step: Array) -> Array:
            return weights * pull(push(weights * step)) + damping[0] * step

        length = norm(projected)
        step, _ = jax.scipy.sparse.linalg.cg(
            product, projected * reciprocal(length), tol=tolerance, maxiter=_MAX_ITERATIONS
        )
        return -length * step

    def probe(self, x: Array) -> tuple[Array, Array]:
        before, push, pull = self._linearise()
        after = self.problem.residual(x) / self.unit
        return self.unit * norm(after), pull(after - before - push((x - self.x) / self.size))

    def derive(self, function: Callable[..., Array], *steps: Array) -> Array:
        return self._linearise()[2](function(self.problem.residual, self.x, *steps) / self.unit)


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
        return self.linear.call(_Operator.solve, self.weights, tolerance, each=each)

    def damped(self, damping: Array) -> VectorFunction:
        return lambda projected: self._solve(damping, projected, _STEP_TOLERANCE)

    def step(self, damping: Array, curvature: Array | None) -> tuple[Array, Array]:
        return self.damped(damping)(self.projected_residual), 0 * damping

    def predicted_reduction(self, step: Array) -> Array:
        return -2 * (self.projected_residual * step).sum(axis=-1) - self._image(step)[0] ** 2

    def newton(self) -> Newton:
        """Solve in full only near a stop: before that, steepest descent rules one out."""
        linear, eps, xp = self.linear, self.linear.eps, namespace(self.projected_residual)
        slope, per_image = (
            norm(self.projected_residual),
            xp.reciprocal(self._image(self.projected_residual)[0]),
        )
        descent, at_least = (
            -self.projected_residual * (slope * per_image) ** 2,
            slope**2 * per_image,
        )
        far = (at_least > _FAR * linear.length) & (at_least > linear.rounding / eps**0.75)
        step = xp.when(
            ~far,
            lambda: self._solve(self.min_eigenvalue, self.projected_residual, eps**0.5),
            descent,
        )
        decrement, product = self._image(step)
        reliable = far | (
            norm(self.weights * product + self.projected_residual) <= _UNSOLVED * slope
        )
        # Steepest descent understates the step, so it must not pass for a small one.
        step = xp.where(far, np.inf, step)
        return Newton(
            step, decrement, ~far & (decrement <= linear.rounding), linear.rounding, reliable
        )

    def null_part(self, step: Array, floor: Array) -> Array:
        product = self.weights * self._image(step)[1]
        return step + self._solve(floor, product, self.linear.eps**0.5)


class _ProductLinear(Linear):
    stores_matrix = shares_factor = False

    def __init__(self, problem: Problem, point: Point, size: Array, unit: Array) -> None:
        self.operator, self.xp = _Operator(problem, point.x, size, unit), namespace(size)
        self.eps, self.length = problem.traits.eps, point.norm / unit
        self.gradient, self.columns = self.call(_Operator.survey)
        self.rounding = rounding_error(self.eps, self.columns, point.x / size, self.length)
        self.point, self.unit, self.scatter = point, unit, self.length
        self.noise = self.rounding * self.length

    def call(self, method: Callable[..., Any], *arguments: Any, each: Any = ()) -> Any:
        return self.xp.call(method, self.operator, *arguments, each=tuple(each))

    def factor(self, weights: Array) -> Inverse:
        max_eigenvalue = self.xp.max(self.columns * weights) ** 2
        return Krylov(weights, weights * self.gradient, max_eigenvalue, self)

    def probe(self, inverse: Krylov, x: Array, wanted: Array) -> tuple[Trial, Array]:
        length, missed = self.call(_Operator.probe, each=(x,))
        return self.trial(Point(x, length, None), wanted), inverse.weights * missed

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
