"""Many small blocks that a few shared unknowns couple, in time and memory linear in the blocks.

Arrays have the blocks along their last axis, which is the long one, so that it vectorises.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import finite_or_zero, largest, namespace, norm
from jaxho._core.linear import ROUNDING_MARGIN, CovarianceRoot, Linear, Lineariser, Trial
from jaxho._core.problem import Box, Link, Point, Rows, Traits
from jaxho._jax.context import static
from jaxho._linear.caution import Forecast, Record
from jaxho._linear.dense import along_steps
from jaxho._linear.elimination import Elimination
from jaxho._linear.sources import Source
from jaxho._linear.stacks import Partition, combine, dots, project

T = TypeVar("T")


class BlockJacobian(NamedTuple):
    """All that is not zero in J."""

    residual: Array  # (rows, blocks)
    columns: Array  # (shared + own, rows, blocks)
    evaluations: Array


class BlockModel(Protocol):
    """The residuals of all blocks. It is a pytree, whose leaves are every array that it uses."""

    @property
    def partition(self) -> Partition: ...

    def residual(self, x: Array) -> Array:
        """Shaped `(rows, blocks)`. On the host `x` may have leading axes."""

    def jacobian(self, source: Any, x: Array, size: Array, unit: Array) -> BlockJacobian:
        """From a `Source`, for residuals in multiples of `unit` and unknowns in those of `size`."""

    def magnitudes(self, x: Array) -> Array:
        """What the rounding error of each unknown is relative to."""

    def map_links(self, change: Callable[[Any], Link]) -> "BlockModel":
        """The same model behind other links."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupled:
    """Minimise `‖model.residual(x)‖`."""

    model: BlockModel
    box: Box | None
    traits: Traits = static()

    def residual(self, x: Array) -> Array:
        return self.model.residual(x)

    def evaluate(self, x: Array, keep_output: bool, wanted: Array | bool = True) -> Point:
        xp, residual = namespace(x), self.residual(x)
        unit = xp.power_of_two(xp.max(largest(residual)))
        return Point(x, unit * xp.sqrt(xp.sum((residual * (1 / unit)) ** 2)), None)

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(self, *arguments)

    def total(self, function: Callable[..., T], *twins: Any) -> T:
        return function(self, *twins)

    def collect(self, function: Callable[[Any], Array]) -> Array:
        return function(self)

    def map_links(self, change: Callable[[Any], Link]) -> "Coupled":
        return dataclasses.replace(self, model=self.model.map_links(change))


# A step holds about four arrays of the size of the blocks' Jacobians.
_MAX_ENTRIES = 2**28
# The work for each row grows with the square of these.
_MAX_OWN, _MAX_SHARED = 64, 1024


def check_size(rows: int, own: int, shared: int, instead: str) -> None:
    """Refuse a problem with this many rows in all, and name what to do `instead`."""
    if own > _MAX_OWN or shared > _MAX_SHARED:
        raise ValueError(
            f"{own} unknowns in each block and {shared} shared ones are past the limits of "
            f"{_MAX_OWN} and {_MAX_SHARED}. Use solve with jacobian=Sparse(pattern)."
        )
    if rows * (own + shared) > _MAX_ENTRIES:
        raise ValueError(
            f"{rows} residuals that each depend on {own + shared} unknowns are past the limit of "
            f"{_MAX_ENTRIES} entries in the Jacobian. {instead}"
        )


class SchurLinear(Linear):
    def __init__(
        self, source: Source, problem: Coupled, point: Point, memory: Any, size: Array, unit: Array
    ) -> None:
        self.source, self.problem, self.point = source, problem, point
        self.size, self.unit, self.xp = size, unit, namespace(size)
        xp, model, eps = self.xp, problem.model, problem.traits.eps
        self.parts = model.partition
        self.residual, matrix, self.residual_evals = model.jacobian(source, point.x, size, unit)
        self.costs, self.squares = dots(self.residual, self.residual), dots(matrix, matrix)
        self.gradient = self._gathered(project(matrix, self.residual))
        self.columns = xp.sqrt(self._gathered(self.squares))
        # LAPACK may not return from a matrix that is not finite.
        broken = ~xp.all(xp.isfinite(self.columns))
        self.matrix = xp.skip_unless(broken, lambda: finite_or_zero(matrix), matrix)
        self.accuracy = ROUNDING_MARGIN * source.accuracy(eps)
        # As for a dense J: rounding follows each row's terms, and a row that nothing moves has none.
        slopes, magnitudes = abs(self.matrix), abs(model.magnitudes(point.x)) / size
        reach, rows = xp.sum(slopes, axis=0), abs(self.residual)
        self.reachable, felt = xp.where(reach > 0, self.residual, 0), xp.minimum(rows, reach)
        terms = combine(slopes, self.parts.by_block(magnitudes)) + abs(self.reachable)
        self.roundings = ROUNDING_MARGIN * eps * xp.sqrt(dots(terms, terms))
        self.scatters = xp.sqrt(dots(felt, felt))
        self.rounding, self.scatter = norm(self.roundings), norm(self.scatters)
        self.noise = ROUNDING_MARGIN * eps * xp.sum(dots(terms, rows))
        self.caution = xp.zeros_like(self.costs)
        if memory is not None:
            self.caution = memory.caution_after(self.costs, self.roundings, unit)

    def _gathered(self, by_block: Array) -> Array:
        shared = self.parts.shared
        return self.parts.join(self.xp.sum(by_block[:shared], axis=-1), by_block[shared:])

    def _spread(self, whole: Array, by_block: Array) -> Array:
        """`whole` for each shared unknown, and for any other the entry of its block."""
        xp, parts = self.xp, self.parts
        own = xp.broadcast_to(by_block, (parts.own, parts.blocks))
        return parts.join(xp.broadcast_to(whole, (parts.shared,)), own)

    def norms(self, norm: Array) -> Array:
        """A block's own unknowns are not judged by the batch, in which any one hardly shows."""
        return self._spread(norm, 0 * norm)

    def factor(self, weights: Array) -> Elimination:
        rest = self.reachable, self.caution, self.roundings, self.problem.traits.eps, self.parts
        return Elimination.of(self.matrix, weights, *rest)

    def _forecast(self, x: Array) -> Forecast:
        step = self.parts.by_block((x - self.point.x) / self.size)
        return Forecast.of(self.matrix, self.residual, step, self.parts.shared)

    def _evaluate(self, x: Array, wanted: Array) -> tuple[Array, Array]:
        asked = self.xp.where(wanted[..., None], x, np.nan) if self.problem.traits.opaque else x
        residual = self.problem.residual(asked) * (1 / self.unit)
        return residual, dots(residual, residual)

    def probe(self, inverse: Elimination, x: Array, wanted: Array) -> tuple[Trial, Array]:
        """A block that the step would harm stays behind, so the point need not be `x`."""
        xp, parts, (residual, costs) = self.xp, self.parts, self._evaluate(x, wanted)
        forecast, (shared, own) = self._forecast(x), parts.split(x)
        before, sizes = parts.split(self.point.x)[1], self.size * xp.maximum(inverse.weights, 1)
        leaps = forecast.leaps(costs, (own - before) / parts.split(sizes)[1])
        suspect = leaps | forecast.harms(costs, self.costs + self.roundings**2)
        missed, needed = residual - forecast.residual, wanted & xp.any(suspect, axis=-1)

        def with_fallback() -> tuple[Array, Array, Array]:
            _, staying = self._evaluate(
                parts.join(shared, xp.broadcast_to(before, own.shape)), needed
            )
            stays = leaps | (suspect & ~(costs <= staying))
            end = parts.join(shared, xp.where(stays[..., None, :], before, own))
            return end, xp.where(stays, staying, costs), xp.where(stays[..., None, :], 0, missed)

        end, costs, missed = xp.when(needed, with_fallback, (x, costs, missed))
        point = Point(end, self.unit * xp.sqrt(xp.sum(costs, axis=-1)), None)
        return Trial.of(point, xp.sum(self.costs - costs, axis=-1), wanted), inverse.project(missed)

    def memory(self, end: Point, scale: Array, doubted: Array) -> Record:
        xp, parts, x = self.xp, self.parts, self.point.x
        forecast, own = self._forecast(end.x), parts.split((end.x - x) / self.size)[1]
        free = ~bounds.blocked(self.problem.box, x, -self.gradient)
        slopes = xp.where(free, abs(self.gradient) * xp.reciprocal(self.columns), 0)
        pulled = xp.any(
            parts.split(slopes)[1]
            > self.roundings + self.problem.traits.eps**0.25 * xp.sqrt(self.costs),
            0,
        )
        stayed = pulled & xp.all(own == 0, axis=0)
        return Record.of(
            forecast, own, self.squares[parts.shared :], stayed, self.caution, self.unit
        )

    def derive(
        self, inverse: Elimination, function: Callable[..., Array], steps: Sequence[Array]
    ) -> Array:
        vector = self.xp.call(along_steps, function, self.problem, self.point.x, each=tuple(steps))
        return inverse.project(vector * (1 / self.unit))

    def covariance_root(self, weights: Array) -> CovarianceRoot:
        return self.factor(weights).covariance_root(self.source.accuracy(self.problem.traits.eps))


@dataclasses.dataclass(frozen=True)
class Schur(Lineariser):
    """The Jacobian of each block from `source`. Its `covariance_root` has one for each block."""

    source: Source
    blocks: int
    caution: float = 0.0  # that of every block at the start

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> SchurLinear:
        assert isinstance(problem, Coupled)
        return SchurLinear(self.source, problem, point, memory, size, unit)

    def first_memory(self, point: Point) -> Record:
        return Record.first(self.blocks, self.caution, point.x)

    def for_covariance(self) -> Lineariser:
        return Schur(self.source.most_accurate(), self.blocks)
