"""Sources of a dense Jacobian: autodiff, the caller, finite differences."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import NO, NONE, finite_or_zero, largest, namespace
from jaxho._core.problem import Point, Problem
from jaxho._jax.jacobians import CHUNK_ENTRIES, VectorFunction, forward_jacobian, reverse_jacobian
from jaxho._jax.separable import separable_jacobian

# A difference step is relative to its unknown, or to this share of its size if that is more.
_LEAST_SHARE = 1e-2
# A step whose effect drowns in rounding grows by this factor, and then to √eps outright.
_GROWTH = 1e3
_MAX_ROUNDS = 3


class Jacobian(NamedTuple):
    """The model's output, its Jacobian, and the evaluations spent on differences."""

    output: Array
    matrix: Array
    evaluations: Array


class Source(abc.ABC):
    """Where the Jacobian of a model comes from. It is frozen."""

    needs_output: ClassVar[bool] = True  # it does not evaluate the point itself

    @abc.abstractmethod
    def __call__(self, problem: Problem, point: Point, size: Array) -> Jacobian:
        """The Jacobian at `point`, for unknowns of this natural `size`."""

    def accuracy(self, eps: float) -> float:
        """The relative error of the entries."""
        return eps

    def most_accurate(self) -> "Source":
        """The variant for the one Jacobian that a covariance comes from."""
        return self

    def thorough_if(self, condition: Array) -> "Source":
        """The variant for one call, which spares no evaluation if `condition` holds."""
        return self


@dataclasses.dataclass(frozen=True)
class Automatic(Source):
    """Autodiff. With `repair`, differences replace entries such as 0 · ∞."""

    needs_output: ClassVar[bool] = False
    forward: bool
    repair: bool = True
    separable: bool = False  # spend time on tracing, to skip derivatives that are always zero

    def __call__(self, problem: Problem, point: Point, size: Array) -> Jacobian:
        xp, mode = namespace(size), forward_jacobian if self.forward else reverse_jacobian
        mode = separable_jacobian if self.forward and self.separable else mode
        output, exact = xp.call(_by_unknown, mode, problem.model, point.x)
        if not self.repair:
            return Jacobian(output, exact.T, xp.int32(0))
        eps, columns = problem.traits.eps, np.arange(size.size, dtype=np.int32)

        def repair(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            known, j = carry
            step = xp.where(columns == j, eps ** (1 / 3) * step_base(point.x, size), 0)
            ends = bounds.clip(problem.box, xp.stack([point.x + step, point.x - step]))
            # A side on which the model is undefined gives way to the point itself.
            changes = xp.map_trials(problem.model, ends) - output[None]
            moves = xp.where(xp.isfinite(changes), (ends - point.x[None])[:, j, None], 0)
            changes = finite_or_zero(changes)
            slopes = (changes[0] - changes[1]) / (moves[0] - moves[1])
            broken = (columns == j)[:, None] & ~xp.isfinite(known)
            return xp.where(broken, slopes[None, :], known), j + 1

        def is_broken(carry: tuple[Array, Array]) -> Array:
            """A test outside the loop would make XLA compute J a second time."""
            return (carry[1] < size.size) & ~xp.isfinite(xp.sum(carry[0]))

        slopes, turns = xp.while_loop(is_broken, repair, (exact, xp.int32(0)))
        return Jacobian(output, slopes.T, 2 * turns)


def _by_unknown(mode: Callable[..., Any], model: VectorFunction, x: Array) -> tuple[Array, Array]:
    """The output and Jᵀ. Loops over a tall J are several times as fast if it is stored so."""
    output, matrix = mode(model, x)
    return output, matrix.T


@dataclasses.dataclass(frozen=True)
class Supplied(Source):
    """The caller's own function."""

    def __call__(self, problem: Problem, point: Point, size: Array) -> Jacobian:
        assert problem.derivative is not None and point.output is not None
        return Jacobian(point.output, problem.derivative(point.x), namespace(size).int32(0))


def step_base(x: Array, size: Array) -> Array:
    """What the default step of a difference is relative to."""
    return namespace(x).maximum(abs(x), _LEAST_SHARE * size)


class _Columns(NamedTuple):
    slopes: Array
    steps: Array
    unsettled: Array
    rounds: Array
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class Differences(Source):
    """Finite differences that stay inside the bounds.

    Each step is relative to its unknown. One whose effect drowns in rounding is
    lengthened, and one that leaves the model's domain is turned round. A
    `relative_step` too short to move its unknown gives way to the default. The methods from
    `unknown_slopes` on say how slopes are stored: here, in one row for each unknown.
    """

    central: bool = False
    relative_step: tuple[float, ...] | None = None

    def accuracy(self, eps: float) -> float:
        return eps ** (2 / 3 if self.central else 1 / 2)

    def most_accurate(self) -> "Differences":
        return Differences(central=True)

    def __call__(self, problem: Problem, point: Point, size: Array) -> Jacobian:
        return self.with_steps(problem, point, self.steps(point.x, size, problem.traits.eps))

    def with_steps(self, problem: Problem, point: Point, steps: Array) -> Jacobian:
        x, output, eps = point.x, point.output, problem.traits.eps
        assert output is not None
        xp = namespace(x)
        resolvable, every = eps**0.75 * largest(finite_or_zero(output)), xp.ones(x.shape, bool)
        first = None if xp.traced else self.slopes(problem, point, steps, NO, every)
        if first is not None and xp.all(xp.isfinite(first)):
            felt = abs(first) * self.of_unknowns(steps) > resolvable
            if xp.all(self.sum_by_unknown(felt)):  # so the host can skip the loop
                return Jacobian(output, first.T, (1 + self.central) * self.cost(every))
        exempt = self.of_rows(~xp.isfinite(output))

        def refine(now: _Columns) -> _Columns:
            one_sided, slopes = now.rounds > 0, first
            if slopes is None or one_sided:
                slopes = self.slopes(problem, point, now.steps, one_sided, now.unsettled)
            defined = self.for_all_rows(xp.isfinite(slopes) | exempt)
            drowned = self.for_all_rows(abs(slopes * self.of_unknowns(now.steps)) <= resolvable)
            longer = xp.select(one_sided, eps**0.5 * xp.sign(now.steps), _GROWTH * now.steps)
            grow = drowned & (abs(longer) > abs(now.steps))
            return _Columns(
                xp.where(self.of_unknowns(now.unsettled & defined), slopes, now.slopes),
                xp.where(defined, longer, xp.select(one_sided, -now.steps, now.steps)),
                now.unsettled & (~defined | grow) & (now.rounds + 1 < _MAX_ROUNDS),
                now.rounds + 1,
                now.evaluations + (1 + self.central) * self.cost(now.unsettled),
            )

        start = _Columns(self.unknown_slopes(point), steps, every, NONE, NONE)
        end = xp.while_loop(lambda now: xp.any(now.unsettled), refine, start)
        return Jacobian(output, end.slopes.T, end.evaluations)

    def steps(self, x: Array, size: Array, eps: float) -> Array:
        """The step that each unknown takes first."""
        xp, base = namespace(x), step_base(x, size)
        steps = eps ** (1 / 3 if self.central else 1 / 2) * base
        if self.relative_step is None:
            return steps
        chosen = xp.asarray(self.relative_step, x.dtype) * xp.where(x == 0, base, abs(x))
        return xp.where(x + chosen == x, steps, chosen)

    def slopes(
        self, problem: Problem, point: Point, steps: Array, one_sided: Array, wanted: Array
    ) -> Array:
        """One round of differences, with a row for each unknown."""
        x, box, xp = point.x, problem.box, namespace(steps)
        if box is not None:
            up, down, length = box.upper - x, x - box.lower, abs(steps)
            tight = xp.minimum(up, down) < 2 * length
            room = xp.minimum(length, xp.maximum(up, down) / 2)
            steps = xp.where(tight, xp.where(up >= down, room, -room), steps)
            one_sided = one_sided | tight
        if not self.central:
            return self.secants(problem, point, bounds.clip(box, x + steps)[None], wanted)[0]
        ends = bounds.clip(box, xp.stack([x + steps, x + xp.where(one_sided, 2 * steps, -steps)]))
        first, second = self.secants(problem, point, ends, wanted)
        a, b = map(self.of_unknowns, ends - x[None])
        return (b * first - a * second) * xp.reciprocal(b - a)

    def unknown_slopes(self, point: Point) -> Array:
        assert point.output is not None
        return namespace(point.x).full((point.x.size, point.output.size), np.nan, point.x.dtype)

    def of_unknowns(self, values: Array) -> Array:
        """A value for each unknown, as one for each slope."""
        return values[:, None]

    def of_rows(self, values: Array) -> Array:
        return values[None, :]

    def for_all_rows(self, holds: Array) -> Array:
        """The unknowns for all of whose slopes a condition `holds`."""
        return namespace(holds).all(holds, axis=1)

    def sum_by_unknown(self, values: Array) -> Array:
        return namespace(values).sum(values, axis=1)

    def sum_by_row(self, slopes: Array, weights: Array) -> Array:
        """The matrix of these `slopes` times a weight for each unknown."""
        return namespace(weights).vecmat(weights, slopes)

    def cost(self, wanted: Array) -> Array:
        """The evaluations for one secant along each `wanted` unknown."""
        return namespace(wanted).sum(wanted, dtype=np.int32)

    def secants(self, problem: Problem, point: Point, ends: Array, wanted: Array) -> Array:
        """Entry k holds the slopes of the model when each unknown j moves to `ends[k, j]`."""
        x, output, xp = point.x, point.output, namespace(ends)
        assert output is not None
        indices, per_step = xp.arange(x.size, dtype=np.int32), xp.reciprocal(ends - x[None])
        if not xp.traced and ends.size * x.size <= CHUNK_ENTRIES and xp.all(wanted):
            shifted = xp.where(indices[:, None] == indices, ends[:, None], x).reshape(-1, x.size)
            changes = problem.model(shifted).reshape(*ends.shape, -1) - output
            return changes * per_step[..., None]

        def slope(entry: Array) -> Array:
            k, j = entry // x.size, entry % x.size
            shifted = xp.where(indices == j[..., None], ends[k, j][..., None], x)
            return (problem.output(shifted, wanted[j]) - output) * per_step[k, j][..., None]

        return map_in_chunks(slope, ends.size, x).reshape(*ends.shape, -1)


def map_in_chunks(function: Callable[[Array], Array], count: int, x: Array) -> Array:
    """A row for each index below `count`, by a `function` that makes a point like `x` of it."""
    xp = namespace(x)
    entries, chunks = xp.arange(count, dtype=np.int32), -(-count * x.size // CHUNK_ENTRIES)
    if chunks == 1:
        return xp.map_trials(function, entries)
    padded = xp.resize(entries, (chunks, -(-count // chunks)))
    _, rows = xp.scan(lambda _, chunk: (None, xp.map_trials(function, chunk)), None, padded)
    return rows.reshape(padded.size, -1)[:count]
