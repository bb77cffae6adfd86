"""Points with errors in x, as one coupled problem.

Each point is a block. Its own unknowns are the shifts of its predictors, and its residuals are
those of y at the shifted x, and the shifts over their errors. The model sees all points at once.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._arguments.blackbox import HostFunction
from jaxho._arguments.layout import Layout
from jaxho._arguments.unknowns import OfFree
from jaxho._core import iteration
from jaxho._core.arrays import finite_or_zero, namespace
from jaxho._core.problem import Box, Link, Point, Problem
from jaxho._core.state import Setup, State
from jaxho._core.status import Status, first_of
from jaxho._fit.reading.inputs import Inputs
from jaxho._fit.reading.priors import noise_of
from jaxho._fit.single.job import FitJob
from jaxho._fit.single.plan import Plan, as_floats
from jaxho._jax.context import static
from jaxho._linear.schur import BlockJacobian, Coupled, Schur
from jaxho._linear.sources import Differences, Source
from jaxho._linear.stacks import Partition, combine, dots
from jaxho._run.drive import detach

# The fit with the points held only gives a start, so it stops at this tolerance or these steps.
_HELD_RTOL, _HELD_STEPS = 1e-2, 30
# The stages of `iterate`: the points held; free, from where that ended; free, from the start.
_HELD, _RELEASED, _DIRECT = range(3)


def by_column(x: Any) -> Array:
    """A row for each column of each array in `x`."""
    leaves = jax.tree.leaves(x)
    rows = [leaf.real.reshape(len(leaf), -1).T for leaf in leaves]
    return namespace(leaves[0]).concatenate(rows)


def _is_curve(node: Any) -> bool:
    return isinstance(node, OfFree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UncertainPoints:
    """A `BlockModel`. Arrays have a row for each column of x that has errors."""

    ordinary: Problem  # the fit with an exact x
    measured: Array
    errors: Array  # zero where x is exact, or the point is left out
    spans: Array  # the unit of the shifts: how far the column's values range
    row_weights: Array  # multiplies each point's residuals in y; 1 unless the points are held
    uncertain: tuple[bool, ...] = static()  # for each column of x
    data: Layout = static()
    unknowns: int = static()

    @property
    def partition(self) -> Partition:
        return Partition(self.unknowns, *self.errors.shape)

    def output(self, params: Array, shifts: Array) -> Array:
        """The model's output for shifts in the units of x."""
        xp, flags = namespace(shifts), np.array(self.uncertain)
        shifts = xp.concatenate([shifts, xp.zeros((1, shifts.shape[1]), shifts.dtype)])
        places = np.where(flags, np.cumsum(flags) - 1, -1)

        def moved(curve: Any) -> Any:
            if not _is_curve(curve):
                return curve
            leaves, structure = jax.tree.flatten(curve.inputs[0])
            ends = np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])
            pairs = zip(leaves, np.split(places, ends[:-1]), strict=True)
            leaves = [a + shifts[i].T.reshape(a.shape) if (i >= 0).any() else a for a, i in pairs]
            x, function = jax.tree.unflatten(structure, leaves), curve.function
            function = function.given(x) if isinstance(function, HostFunction) else function
            return dataclasses.replace(curve, function=function, inputs=(x,))

        return jax.tree.map(moved, self.ordinary.model, is_leaf=_is_curve)(params)

    def shifts(self, own: Array) -> Array:
        return namespace(own).where(self.errors > 0, own * self.spans, 0)

    @property
    def weights(self) -> Array:
        """The factors that turn each shift into its residual, the shift over its error."""
        return self.spans * namespace(self.errors).reciprocal(self.errors)

    def by_point(self, rows: Array) -> Array:
        """From the rows of `ordinary`, along the last axis, to `(..., rows, points)`."""
        xp, points, lead = namespace(rows), self.partition.blocks, rows.shape[:-1]
        values = rows[..., : self.data.size].reshape(*lead, 1 + self.data.is_complex[0], points, -1)
        values = values.swapaxes(-1, -2).reshape(*lead, -1, points) * self.row_weights
        priors = rows[..., self.data.size :, None] * points**-0.5  # each point carries a part
        return xp.concatenate([values, xp.broadcast_to(priors, (*priors.shape[:-1], points))], -2)

    def residual(self, x: Array) -> Array:
        if x.ndim > 1:
            return np.stack([self.residual(row) for row in x])  # type: ignore[return-value]
        params, own = self.partition.split(x)
        rows = self.by_point(self.ordinary.link(self.output(params, self.shifts(own))))
        return namespace(x).concatenate([rows, own * self.weights])

    def jacobian(self, source: Source, x: Array, size: Array, unit: Array) -> BlockJacobian:
        xp, parts = namespace(x), self.partition
        (params, own), (sizes, own_sizes) = parts.split(x), parts.split(size)
        steps = self._natural_steps(source)
        model, ones = _Together(self, self.shifts(own), steps), xp.ones(parts.own, x.dtype)
        box = self.ordinary.box
        box = box and Box(
            *(xp.concatenate([s, way * np.inf * ones]) for s, way in zip(box, (-1, 1), strict=True))
        )
        joint, z = (
            dataclasses.replace(self.ordinary, model=model, box=box),
            xp.concatenate([params, ones]),
        )
        point = Point(z, unit, model(z) if source.needs_output else None)
        output, matrix, evaluations = source(joint, point, xp.concatenate([sizes, ones]))
        residual, matrix = joint.link.linearise(output, matrix)

        per_step = parts.join(sizes, own_sizes * self.spans * xp.reciprocal(steps))
        above = self.by_point(matrix.T) * parts.by_block(per_step / unit)[:, None]
        diagonal = np.eye(len(z), parts.own, -parts.shared, dtype=bool)[:, :, None]
        below = xp.where(diagonal, self.weights * own_sizes / unit, 0)
        residual = xp.concatenate([self.by_point(residual), own * self.weights]) * (1 / unit)
        return BlockJacobian(residual, xp.concatenate([above, below], axis=1), evaluations)

    def _natural_steps(self, source: Source) -> Array:
        """What a difference in x is relative to: |x|, unless that is tiny or mostly an offset."""
        xp, at = namespace(self.errors), abs(self.measured)
        # Far from the origin, this balances the rounding of x against the error of the formula.
        power = 1 / 3 if isinstance(source, Differences) and source.central else 1 / 2
        far, near = self.spans * (at / self.spans) ** power, xp.clip(self.errors, at, self.spans)
        return xp.stop_gradient(xp.where(self.errors > 0, xp.where(at > self.spans, far, near), 0))

    def offset_terms(self, slopes: Array, size: Array) -> Array:
        """The model sees a shift only in its sum with x. The shift's own row is exact."""
        parts, rows = self.partition, slopes.shape[1]
        offsets = abs(self.measured) / (self.spans * parts.split(size)[1])
        in_y = np.arange(rows)[:, None] < rows - parts.own
        return namespace(size).where(in_y, combine(slopes[parts.shared :], offsets), 0)

    def may_be_symmetric(self, x: Array, start: Array) -> Any:
        """Among so many shifts, some are tiny by mere chance."""
        return (np.arange(x.size) < self.unknowns) | (x == start)

    def map_links(self, change: Callable[[Any], Link]) -> "UncertainPoints":
        return dataclasses.replace(self, ordinary=self.ordinary.map_links(change))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Together:
    """The model, as a function of the parameters and of one number for each column of x.

    That number moves all points at once. None feels another's move, so one slope serves them all.
    """

    points: UncertainPoints
    shifts: Array
    steps: Array

    def __call__(self, z: Array) -> Array:
        if z.ndim > 1:
            return np.stack([self(row) for row in z])  # type: ignore[return-value]
        params, moves = z[: self.points.unknowns], z[self.points.unknowns :]
        return self.points.output(params, self.shifts + (moves[:, None] - 1) * self.steps)


def couple(plan: Plan, inputs: Inputs) -> Setup:
    """The setup of an orthogonal distance regression: the parameters, then the shifts of x."""
    exact, uncertain = FitJob(plan, inputs).setup(), plan.spec.uncertain
    ordinary, x0 = exact.problem, exact.x0
    assert isinstance(ordinary, Problem) and uncertain is not None
    xp, noise = namespace(noise_of(ordinary.link).y), noise_of(ordinary.link)
    columns, count = np.flatnonzero(uncertain), len(inputs.y)
    tables = as_floats((inputs.x, inputs.sigma_x), plan.data.dtype)
    measured, errors = (by_column(table)[columns] for table in tables)
    kept = np.ones(count, bool)
    if noise.kept is not None:
        kept = xp.any(noise.kept.reshape(1 + plan.data.is_complex[0], count, -1), axis=(0, 2))
    errors, measured = xp.where(kept, errors, 0), xp.stop_gradient(xp.where(kept, measured, 0))
    status = first_of(
        exact.status, (~xp.all((errors >= 0) & (errors < np.inf)), Status.INVALID_SIGMA)
    )
    spans = xp.max(xp.where(kept, measured, -np.inf), 1) + xp.max(
        xp.where(kept, -measured, -np.inf), 1
    )
    spans = xp.where(spans > 0, spans, xp.max(abs(measured), axis=1))
    spans = xp.where((spans > 0) & (spans < np.inf), spans, 1)[:, None]
    arrays = measured, errors, spans, xp.ones(count, errors.dtype)
    points = UncertainPoints(ordinary, *arrays, uncertain, plan.data, x0.size)

    parts, zeros, box = points.partition, xp.zeros_like(errors), None
    if xp.traced or ordinary.box is not None or not errors.all():
        room, far = xp.where(errors > 0, np.inf, zeros), xp.full_like(x0, np.inf)
        lower, upper = ordinary.box or (-far, far)
        box = Box(parts.join(lower, -room), parts.join(upper, room))
    settings = plan.settings
    if settings.scale is not None:
        settings = settings._replace(scale=parts.join(xp.asarray(settings.scale), zeros + 1))
    problem = Coupled(points, box, plan.traits)
    return Setup(problem, plan.method, settings, parts.join(xp.asarray(x0), zeros), status)


def _with_points_held(setup: Setup) -> Coupled:
    """The problem with no shifts, and the effective variance σy² + (slope·σx)² of the start."""
    problem, x0, lineariser = setup.problem, setup.x0, setup.method.lineariser
    assert isinstance(problem, Coupled) and isinstance(lineariser, Schur)
    xp, points = namespace(x0), problem.model
    assert isinstance(points, UncertainPoints)
    parts, ones = points.partition, xp.ones_like(x0)
    columns = points.jacobian(lineariser.source, x0, ones, ones[0]).columns[parts.shared :]
    slopes = columns[:, : columns.shape[1] - parts.own] * (points.errors / points.spans)[:, None]
    inflation = finite_or_zero(xp.sum(dots(slopes, slopes), axis=0))
    points = dataclasses.replace(points, row_weights=1 / xp.sqrt(1 + inflation))
    shared, sides = np.arange(x0.size) < parts.shared, problem.box or (-np.inf, np.inf)
    return Coupled(points, Box(*(xp.where(shared, side, x0) for side in sides)), problem.traits)


class _Progress(NamedTuple):
    stage: Array
    best: State  # with the evaluations of all stages


def iterate(setup: Setup, run: Callable[[Setup], State]) -> State:
    """The lower of two fits. `run` iterates, and is traced just once.

    From a poor start the points slide towards a wrong curve, and hold it in a local minimum. So
    one fit begins with the points held. But held points can drag a good start away, so the other
    lets them move at once.
    """
    xp = namespace(setup.x0)
    setup = detach(setup) if xp.traced else setup
    held, settings = _with_points_held(setup), setup.settings
    tolerance = held.traits.eps**0.5
    rough = settings._replace(
        rtol=xp.maximum(settings.rtol, _HELD_RTOL),
        max_steps=xp.minimum(settings.max_steps // 2, _HELD_STEPS),
    )

    def advance(now: _Progress) -> _Progress:
        before, released = now.best, now.stage == _RELEASED
        spent = xp.where(released, before.steps, 0)
        rest = settings._replace(max_steps=settings.max_steps - spent)
        problem, limits = xp.select(now.stage == _HELD, (held, rough), (setup.problem, rest))
        x0 = xp.where(released & (before.steps > 0), before.point.x, setup.x0)
        state = run(setup._replace(problem=problem, settings=limits, x0=x0))
        # Of two fits that end equally low, a success is kept.
        tie = abs(state.point.norm - before.point.norm) <= tolerance * before.point.norm
        better = xp.where(tie, before.status <= 0, state.point.norm < before.point.norm)
        keep = (now.stage == _DIRECT) & ~better
        interrupted = state.status == Status.UNFINISHED.value
        best = xp.select(keep, before, state._replace(steps=state.steps + spent))._replace(
            jacobian_evals=before.jacobian_evals + state.jacobian_evals,
            residual_evals=before.residual_evals + state.residual_evals,
        )
        return _Progress(xp.where(interrupted, _DIRECT, now.stage) + 1, best)

    first = _Progress(xp.int32(_HELD), iteration.finish(iteration.start(setup)))
    return xp.while_loop(lambda now: now.stage <= _DIRECT, advance, first).best
