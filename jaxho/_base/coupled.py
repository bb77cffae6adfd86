"""A problem of many small blocks that are coupled only by a few shared unknowns.

Arrays have the blocks along their last axis, which is the long one, so that it vectorises.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
from jax import Array

from jaxho._base.arrays import largest, namespace
from jaxho._base.problem import Box, Link, Point, Traits, static

T = TypeVar("T")


class Partition(NamedTuple):
    """The order of the unknowns: the shared ones, the first of each block's own, and so on."""

    shared: int
    own: int
    blocks: int

    def split(self, x: Array) -> tuple[Array, Array]:
        """`(shared, own)`, shaped `(..., shared)` and `(..., own, blocks)`."""
        own = x[..., self.shared :].reshape(*x.shape[:-1], self.own, self.blocks)
        return x[..., : self.shared], own

    def join(self, shared: Array, own: Array) -> Array:
        own = own.reshape(*own.shape[:-2], self.own * self.blocks)
        return namespace(own).concatenate([shared, own], axis=-1)

    def by_block(self, x: Array) -> Array:
        """A column for each block: its copy of the shared entries, then its own."""
        xp, (shared, own) = namespace(x), self.split(x)
        copies = xp.broadcast_to(shared[..., None], (*shared.shape, self.blocks))
        return xp.concatenate([copies, own], axis=-2)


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
