"""Many small blocks that a few shared unknowns couple, in time and memory linear in the blocks.

Arrays have the blocks along their last axis, which is the long one, so that it vectorises.

The iteration judges a step by the total cost, in which one block of thousands does not show. It
could be thrown into another valley unseen, or force heavy damping on all the rest. So a block that
a trial would harm stays behind, and one whose cost was badly predicted gets a `block_damping`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import NO, finite_or_zero, largest, namespace, norm
from jaxho._core.linear import ROUNDING_MARGIN, CovarianceRoot, Linear, Lineariser, Newton, Trial
from jaxho._core.problem import Box, Link, Point, Rows, Traits
from jaxho._jax.context import static
from jaxho._linear import stiffness
from jaxho._linear.dense import along_steps
from jaxho._linear.elimination import Elimination
from jaxho._linear.sources import Source
from jaxho._linear.stacks import Partition, combine, dots, project

T = TypeVar("T")

# A rise in a block's cost by this share is worth an evaluation, to see if staying does better.
_HARM = 1e-2
# A move of more than this many sizes may land on a plateau, unless its cost is foreseen so well.
_LONG_STEP, _FORESEEN = 2.0, 0.1
# A prediction is poor if it misses by this share of the change. The block's next step is halved.
_POOR = 0.75
# Otherwise its damping falls by this factor.
_FALL = 0.1
# After staying behind, its damping is at least this, and this many times what it was.
_FIRST_DAMPING, _RAISE = 0.03, 8.0
# Past this a block could no longer move at all.
_MAX_DAMPING = 1e8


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

    def offset_terms(self, slopes: Array, size: Array) -> Any:
        """The terms in each row from any numbers that the unknowns are added to, and round with."""

    def may_be_symmetric(self, x: Array, start: Array) -> Any:
        """As for a `Linear`."""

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


class _Prediction(NamedTuple):
    """What the linear model says of each block after a step."""

    residual: Array
    cost: Array
    reduction: Array  # by the move of its own unknowns, after that of the shared ones
    change: Array  # the scale on which a miss in the cost is judged
    image: Array  # ‖J·step‖², for its own unknowns


class _Memory(NamedTuple):
    """Each block's next damping is `raised` if the norm of its residual is above the `limit`."""

    limit: Array
    raised: Array
    relaxed: Array


class SchurLinear(Linear):
    """J as a small matrix for each block, factored by an `Elimination`."""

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
        # Rounding follows the terms of each row, and a row that nothing moves has none.
        slopes, magnitudes = abs(self.matrix), abs(point.x) / size
        reach, rows = xp.sum(slopes, axis=0), abs(self.residual)
        self.reachable, felt = xp.where(reach > 0, self.residual, 0), xp.minimum(rows, reach)
        terms = combine(slopes, self.parts.by_block(magnitudes)) + abs(self.reachable)
        terms += model.offset_terms(slopes, size)
        self.roundings = ROUNDING_MARGIN * eps * xp.sqrt(dots(terms, terms))
        self.scatters = xp.sqrt(dots(felt, felt))
        self.rounding, self.scatter = norm(self.roundings), norm(self.scatters)
        self.noise = ROUNDING_MARGIN * eps * xp.sum(dots(terms, rows))
        self.block_damping = xp.zeros_like(self.costs)
        if memory is not None:
            poor = xp.sqrt(self.costs) * unit > memory.limit
            self.block_damping = xp.where(poor, memory.raised, memory.relaxed)

    def _gathered(self, by_block: Array) -> Array:
        shared = self.parts.shared
        return self.parts.join(self.xp.sum(by_block[:shared], axis=-1), by_block[shared:])

    def norms(self, norm: Array) -> Array:
        """Only the shared unknowns are judged by the whole, in which one block hardly shows."""
        return self.xp.where(np.arange(self.size.size) < self.parts.shared, norm, 0)

    def may_be_symmetric(self, x: Array, start: Array) -> Any:
        return self.problem.model.may_be_symmetric(x, start)

    def factor(self, weights: Array) -> Elimination:
        rest = self.block_damping, self.roundings, self.problem.traits.eps, self.parts
        return Elimination.of(self.matrix, weights, self.reachable, *rest)

    def is_stiff(self, newton: Newton, wanted: Array) -> Array:
        def test() -> Array:
            rows = self.xp.sum(abs(self.matrix), axis=0).ravel(), self.residual.ravel()
            eps = self.problem.traits.eps
            return stiffness.is_stiff(*rows, self.columns, eps, stiffness.WITHOUT_RANK)

        return self.xp.when(wanted, test, NO)

    def _predict(self, x: Array) -> _Prediction:
        step, shared = self.parts.by_block((x - self.point.x) / self.size), self.parts.shared
        carried = combine(self.matrix[:shared], step[..., :shared, :])
        own = combine(self.matrix[shared:], step[..., shared:, :])
        residual, image = self.residual + carried + own, dots(own, own)
        reduction = abs(image - 2 * dots(own, residual))
        change = reduction + dots(carried, carried)
        return _Prediction(residual, dots(residual, residual), reduction, change, image)

    def _evaluate(self, x: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """The residual, and each block's sum of squares and the fall in it."""
        asked = self.xp.where(wanted[..., None], x, np.nan) if self.problem.traits.opaque else x
        residual = self.problem.residual(asked) * (1 / self.unit)
        reductions = dots(self.residual - residual, self.residual + residual)
        return residual, dots(residual, residual), reductions

    def probe(self, inverse: Elimination, x: Array, wanted: Array) -> tuple[Trial, Array]:
        """A block that the step would harm stays behind, so the point need not be `x`."""
        xp, parts, (residual, costs, reductions) = self.xp, self.parts, self._evaluate(x, wanted)
        predicted, (shared, own) = self._predict(x), parts.split(x)
        before, sizes = parts.split(self.point.x)[1], self.size * xp.maximum(inverse.weights, 1)
        long = xp.any(abs(own - before) > _LONG_STEP * parts.split(sizes)[1], axis=-2)
        excess, missed = costs - predicted.cost, residual - predicted.residual
        leaps = long & ~(abs(excess) <= _FORESEEN * predicted.change)
        harm = predicted.reduction + _HARM * (self.costs + self.roundings**2)
        suspect = leaps | ~(excess <= harm)
        needed = wanted & xp.any(suspect, axis=-1)

        def leaving_behind() -> tuple[Array, Array, Array, Array]:
            held = parts.join(shared, xp.broadcast_to(before, own.shape))
            _, held_costs, held_reductions = self._evaluate(held, needed)
            stays = leaps | (suspect & ~(reductions >= held_reductions))
            return (
                parts.join(shared, xp.where(stays[..., None, :], before, own)),
                xp.where(stays, held_costs, costs),
                xp.where(stays, held_reductions, reductions),
                xp.where(stays[..., None, :], 0, missed),
            )

        end, *sums, missed = xp.when(needed, leaving_behind, (x, costs, reductions, missed))
        cost, reduction = (xp.sum(by_block, axis=-1) for by_block in sums)
        point = Point(end, self.unit * xp.sqrt(cost), None)
        return Trial.of(point, reduction, wanted), inverse.project(missed)

    def memory(self, end: Point, scale: Array, doubted: Array) -> _Memory:
        xp, parts, x, damping = self.xp, self.parts, self.point.x, self.block_damping
        predicted, own = self._predict(end.x), parts.split((end.x - x) / self.size)[1]
        free, lengths = ~bounds.blocked(self.problem.box, x, -self.gradient), xp.sqrt(self.costs)
        slopes = parts.split(xp.where(free, abs(self.gradient) * xp.reciprocal(self.columns), 0))[1]
        pulled = xp.any(slopes > self.roundings + self.problem.traits.eps**0.25 * lengths, axis=0)
        stayed = pulled & xp.all(own == 0, axis=0)
        # A λ equal to the curvature along a step halves that step.
        trace = xp.sum(self.squares[parts.shared :], axis=0)
        halving = predicted.image * xp.reciprocal(dots(own, own) * trace) + 2 * damping
        raised = xp.where(stayed, xp.maximum(_RAISE * damping, _FIRST_DAMPING), halving)
        # A miss says nothing of a move whose gain is lost in rounding.
        shown = predicted.reduction > ROUNDING_MARGIN * self.roundings * lengths
        limit = self.unit * xp.sqrt(predicted.cost + _POOR * predicted.change)
        limit = xp.where(stayed, 0, xp.where(shown, limit, np.inf))
        return _Memory(limit, xp.fmin(raised, _MAX_DAMPING), _FALL * damping)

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

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> SchurLinear:
        assert isinstance(problem, Coupled)
        return SchurLinear(self.source, problem, point, memory, size, unit)

    def first_memory(self, point: Point) -> _Memory:
        zeros = namespace(point.x).zeros(self.blocks, point.x.dtype)
        return _Memory(zeros, zeros, zeros)

    def for_covariance(self) -> Lineariser:
        return Schur(self.source.most_accurate(), self.blocks)
