"""The linear model with a sparse Jacobian. Each damping costs a factorisation on the host."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxho._core import bounds
from jaxho._core.arrays import largest, namespace, norm
from jaxho._core.linear import ROUNDING_MARGIN, Inverse, Linear, Newton, Trial
from jaxho._core.problem import Point, Problem
from jaxho._jax.context import static
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear import stiffness
from jaxho._linear.dense import along_steps
from jaxho._linear.ldl import Mode, SparseLDL
from jaxho._linear.sources import Jacobian

# Up to this many unknowns a factorisation costs next to nothing, and steps are as careful as
# those with a dense J.
FEW_UNKNOWNS = 100
# Near a root, a stop is looked for once steps change no unknown by more than this share.
_SHORT_STEP = 1e-3
# The search along an undamped step shortens it by this factor at a time.
_BACKTRACK = 8
# Damping assumes that moving an unknown by this many times its size matters to its residuals.
_LONG_MOVE = 4


def _solve_lanes(equations: SparseLDL, eps: float, mode: Mode, *arrays: np.ndarray) -> np.ndarray:
    """Each step, and then 1 if it converged. The arguments broadcast over leading axes."""
    lanes = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    result = np.empty((*lanes, equations.pattern.shape[1] + 1), arrays[0].dtype)
    for lane, index in enumerate(np.ndindex(lanes)):
        entries, weights, damping, vector = (
            array if array.ndim == 1 else np.broadcast_to(array, (*lanes, array.shape[-1]))[index]
            for array in arrays
        )
        solved = equations.solve(lane, entries, weights, float(damping[0]), vector, eps, mode)
        result[index][:-1], result[index][-1] = solved
    return result


def _on_host(function: Callable[..., Any], size: int, *arrays: Array) -> Array:
    """`function(*arrays)`, a vector of this `size`, even from inside compiled code."""
    if not namespace(arrays[0]).traced:
        return function(*arrays)
    # Values cross as 32-bit words: a callback's thread may not have float64 switched on.
    dtype = arrays[0].dtype

    def callback(*words: Any) -> np.ndarray:
        return function(*(np.array(part).view(dtype) for part in words)).view(np.uint32)

    words = [lax.bitcast_convert_type(array.astype(dtype), np.uint32).ravel() for array in arrays]
    shape = jax.ShapeDtypeStruct((size * dtype.itemsize // 4,), np.uint32)
    result = jax.pure_callback(callback, shape, *words, vmap_method="expand_dims")
    return lax.bitcast_convert_type(result.reshape(size, -1), dtype).reshape(size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factored:
    """J with weighted columns, factored when a damping is asked for. A projection of v is v."""

    weights: Array
    linear: "SparseLinear" = static()

    @property
    def projected_residual(self) -> Array:
        return self.linear.reachable

    @property
    def max_eigenvalue(self) -> Array:
        return self.linear.xp.max(self.linear.columns * self.weights) ** 2

    @property
    def min_eigenvalue(self) -> Array:
        xp, squares = self.linear.xp, (self.linear.columns * self.weights) ** 2
        return self.linear.eps * xp.min(xp.where(squares > 0, squares, self.max_eigenvalue))

    def below(self, damping: Array) -> Array:
        return 0 * damping

    def image(self, step: Array) -> Array:
        return self.linear.pattern.matvec(self.linear.entries, self.weights * step)

    def solve(self, damping: Array, vector: Array, mode: Mode) -> tuple[Array, Array]:
        linear = self.linear
        solve = functools.partial(_solve_lanes, linear.equations, linear.eps, mode)
        arguments = linear.entries, self.weights, linear.xp.asarray(damping)[..., None], vector
        result = _on_host(solve, self.weights.size + 1, *arguments)
        return result[..., :-1], result[..., -1] > 0

    def damped(self, damping: Array) -> VectorFunction:
        """Corrections are small, so one back-substitution serves for each."""
        return lambda vector: self.solve(damping, vector, "rough")[0]

    def step(self, damping: Array, curvature: Array | None) -> tuple[Array, Array]:
        return self.solve(damping, self.projected_residual, "full")[0], 0 * damping

    def predicted_reduction(self, step: Array) -> Array:
        image = self.image(step)
        return -self.linear.xp.sum(image * (2 * self.projected_residual + image), axis=-1)

    def newton(self) -> Newton:
        step, converged = self.solve(0 * self.max_eigenvalue, self.projected_residual, "full")
        linear, projected = self.linear, norm(self.image(step))
        # The rounding of large rows must not excuse the slope of an unknown that has none of them.
        slope_noise = linear.pattern.vecmat(linear.row_noise, abs(linear.entries))
        level = linear.xp.all((abs(linear.gradient) <= slope_noise) | (self.weights == 0))
        noise_only = level & (projected <= linear.rounding)
        return Newton(step, projected, noise_only, linear.rounding, converged)

    def null_part(self, step: Array, floor: Array) -> Array:
        return step + self.solve(floor, self.image(step), "full")[0]


class SparseLinear(Linear):
    """J as the entries of a pattern."""

    def __init__(
        self,
        equations: SparseLDL,
        problem: Problem,
        point: Point,
        jacobian: Jacobian,
        closing: Array,
        size: Array,
        unit: Array,
    ) -> None:
        self.problem, self.point, self.size, self.unit = problem, point, size, unit
        self.pattern, self.equations = pattern, _ = equations.pattern, equations
        self.xp, self.eps, self.closing = namespace(size), problem.traits.eps, closing
        self.cheap_to_damp = size.size <= FEW_UNKNOWNS
        xp, output = self.xp, jacobian.output
        residual, slopes = problem.link.linearise(output, xp.ones((output.size, 1), size.dtype))
        slopes = slopes[:, 0][pattern.rows]
        self.residual = residual * (1 / unit)
        scaled = jacobian.matrix * slopes * (size * (1 / unit))[pattern.columns]
        self.entries = xp.where(slopes == 0, 0, scaled)
        self.residual_evals = jacobian.evaluations
        self.gradient = pattern.vecmat(self.residual, self.entries)
        self.columns = xp.sqrt(pattern.column_sums(self.entries**2))
        slopes, magnitude = abs(self.entries), abs(self.residual)
        terms, reach = (
            pattern.matvec(slopes, v) for v in (abs(point.x) / size, xp.ones_like(size))
        )
        # A row that nothing moves, however large, adds no rounding to any change in the cost.
        self.reach, self.reachable = reach, xp.where(reach > 0, self.residual, 0)
        self.row_noise = ROUNDING_MARGIN * self.eps * (terms + abs(self.reachable))
        self.scatter = norm(xp.minimum(magnitude, reach))
        self.rounding, self.noise = norm(self.row_noise), xp.sum(self.row_noise * magnitude)

    def factor(self, weights: Array) -> Inverse:
        return Factored(weights, self)

    def is_stiff(self, newton: Newton, wanted: Array) -> Array:
        parts = self.reach, self.residual, self.columns, self.eps
        return stiffness.is_stiff(*parts, stiffness.WITHOUT_RANK)

    def scale(self, size: Array, columns: Array, lightest: Array, first_norm: Array) -> Array:
        """Marquardt's scaling. The size of a coordinate says little: its origin is arbitrary.

        That alone would leave an unknown undamped where its column fades, so the residuals
        that it affects set a floor.
        """
        xp = self.xp
        if self.point.x.size <= FEW_UNKNOWNS:
            return super().scale(size, columns, lightest, first_norm)
        affected = xp.sqrt(self.pattern.column_sums((self.reachable**2)[self.pattern.rows]))
        floor = affected / (_LONG_MOVE * xp.maximum(size, xp.mean(size)))
        scale = (first_norm / self.unit) / xp.maximum(self.columns / self.size, floor)
        return xp.where(xp.isfinite(scale), scale, size)

    def newton(self, inverse: Factored, root_damping: Array, rtol: Array) -> Newton:
        """Factor without damping only if the damped step cannot rule out a stop."""
        xp, no, residual = self.xp, self.xp.asarray(False), self.reachable
        least = xp.maximum(rtol, self.eps**0.25) * self.scatter

        def promises() -> tuple[Array, Array, Array]:
            step = inverse.step(root_damping**2, None)[0]
            image, step = inverse.image(step), inverse.weights * step
            at_least = abs(xp.sum(image * residual)) * xp.reciprocal(norm(image))
            at_root = (at_least > self.scatter / 2) & (largest(step) <= _SHORT_STEP)
            far = ~at_root & (at_least > least + self.rounding / self.eps**0.25)
            # The model is convex, so its tangent plane at this step bounds it everywhere.
            slope = self.pattern.vecmat(residual + image, self.entries)
            slope = xp.where(inverse.weights > 0, slope, 0)
            nearby = 2 * xp.sum(abs(slope) + slope * step) - xp.sum(image * (2 * residual + image))
            return far, at_least, nearby <= least**2

        far, at_least, settled = xp.when(~self.closing, promises, (no, self.scatter, no))
        unknown = Newton(xp.full_like(self.size, np.inf), at_least, no, self.rounding, ~no)
        newton = Newton(*xp.when(~far, lambda: inverse.newton()[:5], unknown[:5]))
        self.closing = ~far & (newton.projected <= least)
        # A minimum at infinity, like the place of a star in a photograph: no step within the
        # unknowns' own sizes gains enough, and the undamped one is longer. Since an unknown near
        # its zero looks just the same, the model itself must confirm that this step is no use.
        move = inverse.weights * newton.step
        suspected = settled & ~far & (largest(move) > 1)
        gains = self._gains_along(inverse, move * self.size, newton.projected, least, suspected)
        return newton._replace(recedes=suspected & ~gains)

    def _gains_along(
        self, inverse: Factored, move: Array, projected: Array, least: Array, wanted: Array
    ) -> Array:
        """Whether any share of the undamped `move` lowers the sum of squares by `least` squared."""
        xp = self.xp

        def going(now: tuple[Array, Array]) -> Array:
            share, gains = now
            return wanted & ~gains & (2 * share * projected**2 > least**2)

        def shorten(now: tuple[Array, Array]) -> tuple[Array, Array]:
            end = bounds.clip(self.problem.box, self.point.x + now[0] * move)
            return now[0] / _BACKTRACK, self.evaluate(inverse, end, wanted).reduction > least**2

        share, gains = xp.while_loop(going, shorten, (xp.asarray(1, move.dtype), xp.asarray(False)))
        self.residual_evals += xp.round(-xp.log(share) / math.log(_BACKTRACK)).astype(np.int32)
        return gains

    def probe(self, inverse: Any, x: Array, wanted: Array) -> tuple[Trial, Array]:
        output = self.problem.output(x, wanted)
        residual = self.problem.link(output) * (1 / self.unit)
        predicted = self.pattern.matvec(self.entries, (x - self.point.x) / self.size)
        point = Point(x, self.unit * norm(residual), None if self.point.output is None else output)
        change = residual - self.residual
        reduction = -self.xp.sum(change * (residual + self.residual), axis=-1)
        return Trial.of(point, reduction, wanted), change - predicted

    def derive(self, inverse: Any, function: Callable[..., Array], steps: Sequence[Array]) -> Array:
        vector = self.xp.call(along_steps, function, self.problem, self.point.x, each=tuple(steps))
        return vector * (1 / self.unit)

    def memory(self, end: Point, scale: Array, doubted: Array) -> Array:
        """Whether the last undamped step showed a stop to be near."""
        return self.closing
