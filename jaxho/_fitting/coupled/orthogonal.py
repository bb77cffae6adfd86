"""A fit with errors in x: orthogonal distance regression (Boggs, Byrd and Schnabel, 1987)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._base import bounds
from jaxho._base.arrays import is_traced, is_transformed, namespace, safe_root, scramble
from jaxho._base.coupled import Coupled
from jaxho._base.problem import Box, Point
from jaxho._base.state import Setup, State
from jaxho._base.status import Status
from jaxho._derivatives.outcome import final_point, mask_derivatives
from jaxho._drivers import host
from jaxho._drivers.watch import History, Watch
from jaxho._fitting.coupled.coupling import (
    block_roots,
    count,
    differentiable,
    eliminating,
    with_default_rtol,
)
from jaxho._fitting.coupled.points import UncertainPoints, couple
from jaxho._fitting.reading.inputs import Inputs
from jaxho._fitting.reading.priors import noise_of, priors_of
from jaxho._fitting.single import statistics
from jaxho._fitting.single.estimates import Numbers
from jaxho._fitting.single.job import package
from jaxho._fitting.single.plan import Plan
from jaxho._fitting.single.statistics import Summary, Uncertainty
from jaxho._fitting.single.task import make_task
from jaxho._inputs.options import Options
from jaxho._linear.dense import FromSource
from jaxho._linear.schur import check_size
from jaxho._linear.sources import Automatic, Differences

# Past this many entries in the points' Jacobians, a compiled loop is no faster than NumPy.
_HOST_ENTRIES = 100_000
# The points start with this much caution, so the first steps are nearly those for an exact x.
# Otherwise they slide towards a poor first curve, and can hold it in a local minimum.
_FIRST_CAUTION = 1e5
# A point feels the others if it changes by this share of what they do when they move.
_CROSSTALK = 1e-3


def with_shifts(plan: Plan, options: Options) -> Plan:
    """The plan of a fit with an exact x, for one whose points may move."""
    own, shared = sum(plan.spec.uncertain or ()), int(plan.parameters.free.sum())
    rows = plan.data.size + plan.rows * (own + len(plan.spec.priors))
    check_size(rows, own, shared, "Fit a sample of the points, or leave out sigma_x.")
    plan = with_default_rtol(plan, plan.rows) if options.rtol is None else plan
    method, entries = plan.method, rows * (own + shared)
    assert isinstance(method.lineariser, FromSource)
    if isinstance(method.lineariser.source, Automatic):  # reverse mode takes a pass for each point
        source = Automatic(forward=True) if plan.traits.forward else Differences(central=True)
        method = method._replace(lineariser=dataclasses.replace(method.lineariser, source=source))
    on_host = entries > _HOST_ENTRIES and jax.default_backend() == "cpu"
    workload = plan.workload._replace(entries=entries, prefers_host=on_host)
    method = eliminating(method, plan.rows, _FIRST_CAUTION)
    return dataclasses.replace(plan, method=method, workload=workload)


class OrthogonalJob(NamedTuple):
    """The fit, as a job for a driver."""

    plan: Plan
    inputs: Inputs
    watch: Watch

    def setup(self) -> Setup:
        return couple(self.plan, self.inputs)

    def conclude(self, setup: Setup, state: State, history: History | None) -> Numbers:
        assert isinstance(setup.problem, Coupled)
        plan, final, parameters = self.plan, final_point(state), self.plan.parameters
        problem, x = differentiable(plan.method.lineariser, setup.problem, final)
        xp, points, absolute = namespace(x), problem.model, plan.spec.absolute
        assert isinstance(points, UncertainPoints)
        (params, own), noise = points.partition.split(x), noise_of(points.ordinary.link)
        output = points.output(params, points.shifts(own))
        residual = _distances(points, noise.standardise(output[: plan.data.size]), own)
        sums = statistics.sums_of(noise, residual, absolute, final.unit)

        roots = block_roots(plan, plan.method.lineariser, problem, x, final).first(params.size)
        priors = priors_of(points.ordinary) if plan.spec.priors else None
        dof = sums.points + (0 if priors is None else priors.points()) - count(roots.ranked)
        scatter = statistics.scatter_of(sums, dof, absolute, final.unit)
        if priors is not None and not absolute:
            scatter = xp.where(priors.used, priors.scatter, scatter)
        stderr = xp.where(final.valid, statistics.standard_errors(*roots[:5], scatter), np.nan)
        coarse = statistics.is_coarse(plan, final, sums, roots.rounding, roots.directions)

        start = xp.asarray(parameters.layout.flatten(self.inputs.p0))
        side, zeros = bounds.side(problem.box, final.point.x)[: params.size], xp.zeros_like(start)
        summary = Summary(
            params=parameters.put(params, start),
            stderr=parameters.put(stderr, zeros),
            active=parameters.put(xp.where(roots.pinned, 0, side), zeros.astype(np.int8)),
            residual=plan.data.unflatten(residual),
            cost=sums.cost + xp.sum(points.ordinary.link(output)[plan.data.size :] ** 2) / 2,
            dof=dof,
            uncertainty=Uncertainty(parameters.put(roots.root.T, zeros).T, roots.ranked, scatter),
            coarse=coarse | (count(roots.ranked) < count(~roots.pinned)),
            reliable=xp.asarray(True),
        )
        return package(plan, mask_derivatives(final.valid, summary), state)


def _distances(points: UncertainPoints, residual: Array, own: Array) -> Array:
    """The residual of y, stretched to each point's whole distance from the curve."""
    xp = namespace(own)
    by_point = residual.reshape(1 + points.data.is_complex[0], own.shape[1], -1)
    peak = xp.stop_gradient(xp.max(abs(by_point), axis=(0, 2)))  # squares may overflow
    along_y = xp.sum((by_point * xp.reciprocal(peak)[:, None]) ** 2, axis=(0, 2))
    along_x = own * points.weights
    stretch = 1 + xp.sum((along_x * xp.reciprocal(peak)) ** 2, axis=0) * xp.reciprocal(along_y)
    # Where y is met to the last bit, the whole distance lies along x.
    alone = (peak == 0)[:, None] & (
        np.arange(by_point[:, 0].size).reshape(len(by_point), 1, -1) == 0
    )
    sideways = safe_root(xp.sum(along_x**2, axis=0))
    return xp.where(alone, sideways[:, None], by_point * xp.sqrt(stretch)[:, None]).ravel()


@dataclasses.dataclass(frozen=True)
class _Distance:
    """The norm of the residual as a function of the parameters, with every point fitted to them."""

    plan: Plan
    inputs: Inputs
    box: Box | None

    def setup(self, start: Array, box: Box | None) -> Setup:
        parameters, layout = self.plan.parameters, self.plan.parameters.layout
        sides = box and tuple(layout.unflatten(parameters.put(side, start)) for side in box)
        return couple(self.plan, self.inputs._replace(p0=layout.unflatten(start), bounds=sides))

    def evaluate(self, x: Array, keep_output: bool) -> Point:
        parameters = self.plan.parameters
        start = parameters.put(x, parameters.layout.flatten(self.inputs.p0))
        state = host.run(self.setup(start, Box(x, x)), Watch(), lambda _: True)[0]
        if state.status == Status.UNFINISHED:
            raise KeyboardInterrupt
        return Point(x, state.point.norm * (1 if state.status > 0 else np.nan), None)


class OrthogonalTask(NamedTuple):
    """Stands for a `Task` in refits, on the host. The parameters come first in its solution."""

    problem: _Distance
    start: Array

    @classmethod
    def of(cls, plan: Plan, inputs: Inputs) -> "OrthogonalTask":
        task = make_task(plan, inputs)
        return cls(_Distance(plan, inputs, task.problem.box), task.start)

    def setup(self, plan: Plan) -> Setup:
        return self.problem.setup(self.start, self.problem.box)


def check_pointwise(plan: Plan, inputs: Inputs, params: Any) -> None:
    """Refuse a model in which points feel each other at `params`, since its slopes were wrong."""
    if is_transformed() or is_traced((plan, inputs, params)):
        return
    with np.errstate(all="ignore"):
        setup = couple(plan, inputs._replace(p0=jax.device_get(params), bounds=None))
        assert isinstance(setup.problem, Coupled)
        points = setup.problem.model
        assert isinstance(points, UncertainPoints)
        free, own = points.partition.split(setup.x0)
        shifts = points.shifts(own + plan.traits.eps**0.25)
        half = scramble(setup.x0[:1].repeat(plan.rows), 0) > 0

        def values(moving: Any) -> Array:
            return points.by_point(points.output(free, shifts * moving))

        before = values(False)
        rounding = plan.traits.eps**0.75 * abs(before)
        for moving in (half, ~half):
            change = np.nan_to_num(abs(values(moving) - before) - rounding, posinf=0).clip(0)
            if change[:, ~moving].max(initial=0) > _CROSSTALK * change[:, moving].max(initial=0):
                raise ValueError(
                    "This model is not pointwise: its value at one point depends on the x of "
                    "others, so it cannot be fitted with sigma_x. Compute any mean, first value or "
                    "grid of x beforehand, outside the model."
                )
