"""A batch of curves that share some parameters, as one coupled problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxho._core.arrays import YES, namespace, namespace_of_tree
from jaxho._core.problem import Box, Link, Point, Problem
from jaxho._core.state import Setup
from jaxho._core.status import Status, first_of
from jaxho._fit.batch.schedule import Batch
from jaxho._fit.reading.inputs import Inputs, merge
from jaxho._fit.reading.noise import with_noise
from jaxho._fit.reading.priors import noise_of
from jaxho._fit.single.job import FitJob, calls_lapack
from jaxho._fit.single.plan import Plan
from jaxho._jax.context import static
from jaxho._jax.lanes import map_lanes
from jaxho._linear.schur import BlockJacobian, Coupled
from jaxho._linear.sources import Automatic, Source
from jaxho._linear.stacks import Partition
from jaxho._run import devices


def is_shared(plan: Plan) -> np.ndarray:
    """Flags the shared ones among the free parameters."""
    return np.asarray(plan.parameters.take(np.array(plan.spec.shared)))


def shared_first(plan: Plan) -> np.ndarray:
    """The order of the free parameters that puts the shared ones first, as a block has them."""
    return np.argsort(~is_shared(plan), kind="stable")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SharingCurves:
    """A `BlockModel` with a block for each curve. One that has a fault has no residual."""

    plan: Plan
    batch: Batch
    faults: Array  # a status for each curve
    mesh: Mesh | None = static()
    serial: bool = static()  # the model must not be batched
    changes: tuple[Callable[[Any], Link], ...] = static()  # to apply to each curve's link
    softness: Array | None = None  # as in `Noise`

    @property
    def partition(self) -> Partition:
        flags = is_shared(self.plan)
        return Partition(int(flags.sum()), int((~flags).sum()), len(self.faults))

    def residual(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.call(_residual, self, not xp.traced and x.ndim == 1, each=(x,))

    def jacobian(self, source: Source, x: Array, size: Array, unit: Array) -> BlockJacobian:
        xp = namespace(x)
        if not xp.traced and isinstance(source, Automatic):
            # Repairs take long to compile, and the host can see first that none is needed.
            exact = dataclasses.replace(source, repair=False)
            found: BlockJacobian = xp.call(_jacobian, self, exact, x, size, unit)
            if np.isfinite(found.columns).all():
                return found
        return xp.call(_jacobian, self, source, x, size, unit)

    def offset_terms(self, slopes: Array, size: Array) -> int:
        return 0

    def may_be_symmetric(self, x: Array, start: Array) -> Any:
        return YES

    def map_links(self, change: Callable[[Any], Link]) -> "SharingCurves":
        return dataclasses.replace(self, changes=(*self.changes, change))

    def by_curve(self, x: Array) -> Array:
        """A row for each curve, in the order of the free parameters."""
        return self.partition.by_block(x)[np.argsort(shared_first(self.plan))].T

    def flat(self, rows: Array) -> Array:
        """The inverse of `by_curve`."""
        shared, own = np.split(shared_first(self.plan), [self.partition.shared])
        return self.partition.join(rows[0, shared], rows[:, own].T)

    def setup(self, own: Inputs) -> Setup:
        """The fit of one curve on its own."""
        setup = FitJob(self.plan, merge(own, self.batch.shared)).setup()
        if self.softness is not None:
            setup = setup._replace(problem=with_noise(setup.problem, softness=self.softness))
        for change in self.changes:
            setup = setup._replace(problem=setup.problem.map_links(change))
        return setup

    def each(self, function: Callable[..., Any], *rows: Array, fast: bool = False) -> Any:
        """`function(setup, *row)` for each curve, stacked. It needs JAX.

        The `fast` way keeps the curves innermost throughout, but drops custom derivative rules.
        """

        def one(own: Inputs, *row: Array) -> Any:
            return function(self.setup(own), *row)

        lanes = devices.split_rows(self.mesh, (self.batch.own, *rows))
        if self.serial:
            return lax.map(lambda lane: one(*lane), lanes)
        if not fast:
            return devices.split_rows(self.mesh, jax.vmap(one)(*lanes))
        found = map_lanes(one)(*jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), lanes))
        return devices.split_rows(
            self.mesh, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)
        )

    def unless_faulty(self, stack: Array) -> Array:
        """From a leading axis of curves to a trailing one, with zeros for those left out."""
        return jnp.where(self.faults == 0, jnp.moveaxis(stack, 0, -1), 0)


def block_of(setup: Setup) -> Problem:
    assert isinstance(setup.problem, Problem)
    return setup.problem


def _residual(curves: SharingCurves, fast: bool, x: Array) -> Array:
    found = curves.each(
        lambda setup, free: block_of(setup).residual(free), curves.by_curve(x), fast=fast
    )
    return curves.unless_faulty(found)


def _jacobian(
    curves: SharingCurves, source: Source, x: Array, size: Array, unit: Array
) -> BlockJacobian:
    def one(setup: Setup, free: Array, size: Array) -> tuple[Array, Array, Array]:
        block = block_of(setup)
        point = Point(free, unit, block.model(free) if source.needs_output else None)
        output, matrix, evaluations = source(block, point, size)
        residual, matrix = block.link.linearise(output, matrix)
        columns = [matrix[:, j] * (size[j] * (1 / unit)) for j in shared_first(curves.plan)]
        return residual * (1 / unit), jnp.stack(columns), evaluations

    *stacks, evaluations = curves.each(one, curves.by_curve(x), curves.by_curve(size), fast=True)
    residual, columns = map(curves.unless_faulty, stacks)
    return BlockJacobian(residual, columns, jnp.max(evaluations))


class CurveTable(NamedTuple):
    """The free parameters, bounds, status and number of points of each curve, a row for each."""

    params: Array
    box: Box
    faults: Array  # not zero if the curve is left out
    points: Array


def survey_curves(plan: Plan, batch: Batch, mesh: Mesh | None) -> tuple[SharingCurves, CurveTable]:
    """Find the usable curves, and start each shared parameter at the median of their starts."""
    xp, flags = namespace_of_tree(batch), is_shared(plan)
    curves, table = xp.call(_survey, plan, batch, mesh)
    curves = dataclasses.replace(curves, plan=plan, batch=batch)
    starts, usable = xp.stop_gradient(table.params), table.faults == 0
    votes = xp.sort(xp.where(usable[:, None], starts[:, flags], np.inf), axis=0)
    middle = votes[(xp.sum(usable) - 1) // 2]
    if flags.any():
        starts = xp.where(flags & xp.any(usable), middle[np.cumsum(flags) - 1], starts)
    starts = xp.where(usable[:, None], xp.clip(starts, *_in_common(flags, table)), starts)
    faults = first_of(table.faults, (~xp.call(_is_defined, curves, starts), Status.NONFINITE_START))
    return curves, table._replace(params=xp.stop_gradient(starts), faults=faults)


def _survey(plan: Plan, batch: Batch, mesh: Mesh | None) -> tuple[SharingCurves, CurveTable]:
    def one(setup: Setup) -> CurveTable:
        start, points = setup.x0, noise_of(block_of(setup).link).count()
        box = setup.problem.box or Box(jnp.full_like(start, -np.inf), jnp.full_like(start, np.inf))
        status = first_of(
            setup.status,
            (points == 0, Status.TOO_FEW_POINTS),
            (~jnp.all(jnp.isfinite(start)), Status.NONFINITE_START),
        )
        return CurveTable(start, box, status, points)

    serial = calls_lapack(plan, merge(jax.tree.map(lambda leaf: leaf[0], batch.own), batch.shared))
    curves = SharingCurves(plan, batch, jnp.zeros(len(batch.own.y), np.int32), mesh, serial, ())
    blank: Any = None
    return dataclasses.replace(curves, plan=blank, batch=blank), curves.each(one)


def _is_defined(curves: SharingCurves, starts: Array) -> Array:
    return curves.each(lambda setup, x: jnp.isfinite(block_of(setup).residual(x)).all(), starts)


def _in_common(flags: np.ndarray, table: CurveTable) -> Box:
    """Each curve's bounds, with those of a shared parameter intersected over the usable curves."""
    xp, box, usable = namespace(table.params), table.box, (table.faults == 0)[:, None]
    lower = xp.max(xp.where(usable, box.lower, -np.inf), axis=0)
    upper = xp.min(xp.where(usable, box.upper, np.inf), axis=0)
    return Box(xp.where(flags, lower, box.lower), xp.where(flags, upper, box.upper))


def couple(curves: SharingCurves, table: CurveTable) -> tuple[Coupled, Array, Array]:
    """The problem for the curves without a fault, its start and its status."""
    xp, plan, usable = namespace(table.params), curves.plan, table.faults == 0
    flags, own = is_shared(plan), curves.batch.own

    def replaced(leaf: Array) -> Array:
        """A curve that is left out is a copy of a good one, so that it spreads no NaN."""
        rows = usable.reshape(-1, *(1,) * (leaf.ndim - 1))
        return xp.skip_unless(
            ~xp.all(usable), lambda: xp.where(rows, leaf, leaf[usable.argmax()]), leaf
        )

    own, starts = jax.tree.map(replaced, (own, table.params))
    points = xp.sum(xp.where(usable, table.points, 0))
    if own.priors is not None:  # the curves carry equal parts of a shared parameter's prior
        once = np.array(plan.spec.shared)[list(plan.spec.priors)]
        points = points + xp.sum(xp.where(once, 1, xp.sum(usable)))
        copies = xp.where(once, xp.maximum(xp.sum(usable), 1), 1).astype(starts.dtype)
        own = own._replace(priors=own.priors._replace(sd=own.priors.sd * xp.sqrt(copies)))

    moving = usable[:, None] | flags
    box = Box(*(curves.flat(xp.where(moving, side, starts)) for side in _in_common(flags, table)))
    status = first_of(
        xp.where(xp.any(usable), 0, table.faults[0]),
        (points < xp.sum(box.lower < box.upper), Status.TOO_FEW_POINTS),
    )
    bounded = xp.traced or not np.isinf(box).all() or (box.lower >= box.upper).any()
    curves = dataclasses.replace(curves, batch=Batch(own, curves.batch.shared), faults=table.faults)
    return Coupled(curves, box if bounded else None, plan.traits), curves.flat(starts), status
