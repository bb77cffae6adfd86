"""A batch of curves that share some parameters, as one coupled problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxho._base.arrays import namespace
from jaxho._base.coupled import BlockJacobian, Coupled, Partition
from jaxho._base.problem import Box, Link, Point, Problem, static
from jaxho._base.status import Status, first_of
from jaxho._drivers import devices
from jaxho._fitting.engine import Batch
from jaxho._fitting.inputs import Inputs, merge
from jaxho._fitting.job import calls_lapack
from jaxho._fitting.priors import noise_of
from jaxho._fitting.task import Plan, Task, make_task
from jaxho._linear.sources import Automatic, Source


def is_shared(plan: Plan) -> np.ndarray:
    """For each free parameter."""
    return np.asarray(plan.parameters.take(np.array(plan.spec.shared)))


def shared_first(plan: Plan) -> np.ndarray:
    """The places among the free parameters of a block's unknowns."""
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

    @property
    def partition(self) -> Partition:
        flags = is_shared(self.plan)
        return Partition(int(flags.sum()), int((~flags).sum()), len(self.faults))

    def residual(self, x: Array) -> Array:
        return namespace(x).call(_residual, self, each=(x,))

    def jacobian(self, source: Source, x: Array, size: Array, unit: Array) -> BlockJacobian:
        xp = namespace(x)
        if not xp.traced and isinstance(source, Automatic):
            # Repairs take long to compile, and the host can see first that none is needed.
            exact = dataclasses.replace(source, repair=False)
            found: BlockJacobian = xp.call(_jacobian, self, exact, x, size, unit)
            if np.isfinite(found.columns).all():
                return found
        return xp.call(_jacobian, self, source, x, size, unit)

    def magnitudes(self, x: Array) -> Array:
        return x

    def map_links(self, change: Callable[[Any], Link]) -> "SharingCurves":
        return dataclasses.replace(self, changes=(*self.changes, change))

    def by_curve(self, x: Array) -> Array:
        """A row for each curve, in the order of the free parameters."""
        return self.partition.by_block(x)[np.argsort(shared_first(self.plan))].T

    def each(self, function: Callable[..., Any], *rows: Array) -> Any:
        """`function(task, *row)` for each curve, stacked. It needs JAX."""

        def one(own: Inputs, *row: Array) -> Any:
            task = make_task(self.plan, merge(own, self.batch.shared))
            for change in self.changes:
                task = task._replace(problem=task.problem.map_links(change))
            return function(task, *row)

        lanes = devices.split_rows(self.mesh, (self.batch.own, *rows))
        if self.serial:
            return lax.map(lambda lane: one(*lane), lanes)
        return devices.split_rows(self.mesh, jax.vmap(one)(*lanes))

    def unless_faulty(self, stack: Array) -> Array:
        """From a leading axis of curves to a trailing one, with zeros for those left out."""
        return jnp.where(self.faults == 0, jnp.moveaxis(stack, 0, -1), 0)


def block_of(task: Task) -> Problem:
    assert isinstance(task.problem, Problem)
    return task.problem


def _residual(curves: SharingCurves, x: Array) -> Array:
    found = curves.each(lambda task, free: block_of(task).residual(free), curves.by_curve(x))
    return curves.unless_faulty(found)


def _jacobian(
    curves: SharingCurves, source: Source, x: Array, size: Array, unit: Array
) -> BlockJacobian:
    def one(task: Task, free: Array, size: Array) -> tuple[Array, Array, Array]:
        block = block_of(task)
        point = Point(free, unit, block.model(free) if source.needs_output else None)
        output, matrix, evaluations = source(block, point, size)
        residual, matrix = block.link.linearise(output, matrix)
        columns = [matrix[:, j] * (size[j] * (1 / unit)) for j in shared_first(curves.plan)]
        return residual * (1 / unit), jnp.stack(columns), evaluations

    *stacks, evaluations = curves.each(one, curves.by_curve(x), curves.by_curve(size))
    residual, columns = map(curves.unless_faulty, stacks)
    return BlockJacobian(residual, columns, jnp.max(evaluations))


def couple(plan: Plan, batch: Batch, mesh: Mesh | None) -> tuple[Coupled, Array, Array]:
    """The problem, its start and its status. It needs JAX."""
    serial = calls_lapack(plan, merge(jax.tree.map(lambda leaf: leaf[0], batch.own), batch.shared))
    curves = SharingCurves(plan, batch, jnp.zeros(len(batch.own.y), np.int32), mesh, serial, ())
    parts, order, flags = curves.partition, shared_first(plan), is_shared(plan)
    starts, box, faults, points = curves.each(lambda task: _survey(plan, task))
    starts = lax.stop_gradient(starts)

    def in_common(box: Box, faults: Array) -> Box:
        counted = (faults == 0)[:, None]
        lower = jnp.max(jnp.where(counted, box.lower, -np.inf), axis=0)
        upper = jnp.min(jnp.where(counted, box.upper, np.inf), axis=0)
        return Box(jnp.where(flags, lower, box.lower), jnp.where(flags, upper, box.upper))

    if parts.shared:
        votes = jnp.where((faults == 0)[:, None], starts[:, flags], np.nan)
        middle = jnp.nanquantile(votes, 0.5, axis=0, method="lower")
        starts = starts.at[:, np.flatnonzero(flags)].set(middle)
        starts = jnp.clip(starts, *lax.stop_gradient(in_common(box, faults)))
    defined = curves.each(lambda task, x: jnp.isfinite(block_of(task).residual(x)).all(), starts)
    faults = first_of(faults, (~defined, Status.NONFINITE_START))
    box, usable = in_common(box, faults), faults == 0

    def replaced(leaf: Array) -> Array:
        """A curve that is left out stands in for a good one, so that it spreads no NaN."""
        return jnp.where(usable.reshape(-1, *(1,) * (leaf.ndim - 1)), leaf, leaf[usable.argmax()])

    own, starts = jax.tree.map(replaced, (batch.own, starts))
    if own.priors is not None:  # the curves carry equal parts of a shared parameter's prior
        once = np.array(plan.spec.shared)[list(plan.spec.priors)]
        parts_of_one = jnp.where(once, jnp.maximum(usable.sum(), 1), 1).astype(starts.dtype)
        own = own._replace(priors=own.priors._replace(sd=own.priors.sd * jnp.sqrt(parts_of_one)))

    def flat(rows: Array) -> Array:
        return parts.join(rows[0, order[: parts.shared]], rows[:, order[parts.shared :]].T)

    box = Box(*(flat(jnp.where(usable[:, None] | flags, side, starts)) for side in box))
    curves = dataclasses.replace(curves, batch=Batch(own, batch.shared), faults=faults)
    known = len(plan.spec.priors) * usable.sum() + jnp.sum(jnp.where(usable, points, 0))
    status = first_of(
        jnp.where(usable.any(), 0, faults[0]),
        (known < jnp.sum(box.lower < box.upper), Status.TOO_FEW_POINTS),
    )
    return Coupled(curves, box, plan.traits), flat(starts), status


def _survey(plan: Plan, task: Task) -> tuple[Array, Box, Array, Array]:
    """One curve's start, bounds, status and number of points."""
    start, points = plan.parameters.take(task.start), noise_of(block_of(task).link).count()
    box = task.problem.box or Box(jnp.full_like(start, -np.inf), jnp.full_like(start, np.inf))
    status = first_of(
        task.status,
        (points == 0, Status.TOO_FEW_POINTS),
        (~jnp.all(jnp.isfinite(start)), Status.NONFINITE_START),
    )
    return start, box, status, points
