"""Finished fits, run again from other starts, within other bounds or on other data.

A lane is one refit. Lanes run in turn, on the host or compiled; very many go to the batch engine.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._arguments.blackbox import BlackBox
from jaxho._core.arrays import namespace, namespace_of_tree
from jaxho._core.problem import Box, Problem, Rows
from jaxho._core.state import Setup
from jaxho._core.status import Status
from jaxho._fit.batch.schedule import Batch, fit_batch
from jaxho._fit.coupled.orthogonal import Distance, with_shifts
from jaxho._fit.reading.inputs import Inputs, merge
from jaxho._fit.reading.priors import noise_of
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.single.job import FitJob, calls_lapack, excess_cost, run_silently
from jaxho._fit.single.plan import Plan, make_plan
from jaxho._fit.uncertainty.optimum import Optimum
from jaxho._jax.context import is_traced, is_transformed, static
from jaxho._run import drive
from jaxho._run.watch import Watch

# A refit starts near its solution. One that takes longer than this is running away.
_MAX_STEPS = 200
# Unless the fit had its own rtol, refits stop within this share of a standard error.
_ACCURACY = 1e-5
# Lanes in lockstep are faster than a compiled loop over them, but take far longer to compile:
# about as long as this many refits in turn.
_LOCKSTEP_REFITS = 2**18
_EVALUATION_WIDTH = 128
# Two evaluations of one model at one point agree to this share of ‖r‖, unless it has changed.
_REPRODUCIBLE = 1e-3
# This share of a standard error raises a smooth χ² by only its square.
_SHORT_STEP = 0.03


class Refit(NamedTuple):
    """Where refits ended."""

    params: Array
    norm: Array  # of the residual
    settled: Array

    @classmethod
    def of(cls, params: Array, norm: Array, status: Array) -> "Refit":
        """Where the constraints cannot be met, the norm is infinite, and that is settled."""
        xp, barred = namespace(norm), status == Status.INFEASIBLE.value
        settled = barred | (has_settled(status) & xp.isfinite(norm))
        return cls(params, xp.where(barred, np.inf, norm), settled)


class Baseline(NamedTuple):
    """The scale on which a rise in cost is judged."""

    norm: Array  # of the residual at the fit
    unit: Array  # a rise of 1 in (‖r‖ / unit)² is one standard error
    blur: Array  # the rounding error of such a rise
    stale: Array  # the model or the data no longer give the fit's cost

    def rise(self, norm: Any) -> Array:
        return (norm - self.norm) / self.unit * ((norm + self.norm) / self.unit)


def has_settled(status: Any) -> Array:
    """Whether a refit ended at a minimum, or on a plateau where the cost has reached its limit."""
    return (status > 0) | (status == Status.NO_RESPONSE.value)


def plan_again(fit: Estimates) -> tuple[Plan, Batch]:
    """The plan and the inputs of a fit or a batch, which now start at their solutions."""
    if fit._request.spec.shared:
        raise ValueError(
            "Curves with shared parameters cannot be refitted one by one, so they have no profile "
            "or bootstrap. Use method='linear', which includes the coupling."
        )
    if fit._request.spec.uncertain is not None and is_transformed():
        raise TypeError(
            "A fit with sigma_x has no profile inside jit or vmap. Return the fit first."
        )
    model, start = fit._request.model, fit.params
    if isinstance(model, BlackBox):  # it runs in float64, even if the result could not be kept so
        start = jax.tree.map(lambda leaf: leaf.astype(np.result_type(leaf, np.float64)), start)
    inputs, numeric = fit._inputs._replace(p0=start), fit._numeric_options
    blank = jax.tree.map(lambda _: None, inputs)
    if fit._batch_shape:
        batch = Batch(inputs, blank)
        inputs, numeric = jax.tree.map(lambda leaf: leaf[0], (inputs, numeric))
    else:
        batch = Batch(blank._replace(y=inputs.y[None]), inputs._replace(y=None))
    choices = dataclasses.replace(fit._request.choices, watch=Watch())
    options = numeric._replace(choices=choices, derivative=fit._request.derivative)
    if options.max_steps is None:
        options = options._replace(max_steps=_MAX_STEPS)
    plan = make_plan(fit._request, inputs, options)
    return plan if plan.spec.uncertain is None else with_shifts(plan, options), batch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Refits:
    """The plan and data of some fits. In its methods, `owners` gives the fit of each lane."""

    plan: Plan
    batch: Batch
    lockstep: bool = static()

    @classmethod
    def of(cls, fit: Estimates, expected: int) -> "Refits":
        """For one fit or a batch, and about `expected` refits in all."""
        plan, batch = plan_again(fit)
        if fit._numeric_options.rtol is None:
            # rtol is a share of ‖r‖, which is about √dof standard errors.
            xp = namespace_of_tree((fit.dof, plan.settings))
            dof = xp.maximum(xp.max(xp.asarray(fit.dof)), 1).astype(plan.data.dtype)
            rtol = xp.maximum(_ACCURACY / xp.sqrt(dof), plan.settings.rtol)
            settings = plan.settings._replace(rtol=rtol.astype(plan.data.dtype))
            plan = dataclasses.replace(plan, settings=settings)
        return cls(plan, batch, expected >= _LOCKSTEP_REFITS)

    @property
    def needs_host(self) -> bool:
        """Whether refits cannot be compiled: for plain Python, errors in x, or very long data."""
        plan = self.plan
        special = plan.in_blocks or plan.spec.uncertain is not None
        return plan.workload.opaque or plan.workload.prefers_host or special

    def inputs(self, owner: Any) -> Inputs:
        return merge(jax.tree.map(lambda leaf: leaf[owner], self.batch.own), self.batch.shared)

    def each(self, function: Callable[..., Any], owners: Array, *rows: Any) -> Any:
        """`function(job, *row)` for each lane."""

        def one(lane: tuple[Any, ...]) -> Any:
            return function(FitJob(self.plan, self.inputs(lane[0])), *lane[1:])

        if namespace(owners).traced:
            width = None if self._serial else min(_EVALUATION_WIDTH, len(owners))
            return lax.map(one, (owners, *rows), batch_size=width)
        lanes = (jax.tree.map(operator.itemgetter(i), (owners, *rows)) for i in range(len(owners)))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(one, lanes))

    def solve(self, owners: Array, starts: Array, box: Box, wanted: Array) -> Refit:
        """Refit each `wanted` lane, inside its box, from the best of its `starts`."""
        starts = namespace(starts).clip(starts, box.lower[:, None], box.upper[:, None])
        if namespace(starts).traced and not self._serial:
            return self._solve_in_lockstep(owners, starts, box, wanted)
        return self.each(self._solve_one, owners, starts, box, wanted)

    def baseline(self, optimum: Optimum) -> Baseline:
        """The `Baseline` of each fit, from its model evaluated again at the solution."""
        params, scatter, cost = optimum.params, optimum.scatter, optimum.cost
        owners = namespace(params).arange(len(params), dtype=np.int32)
        eps = max(float(np.finfo(cost.dtype).eps), self.plan.traits.eps)
        rows = params, scatter, cost, optimum.root
        return self.each(functools.partial(self._baseline, eps), owners, *rows)

    @functools.cached_property
    def _serial(self) -> bool:
        return not self.lockstep or calls_lapack(self.plan, self.inputs(0))

    def _solve_one(self, job: FitJob, starts: Array, box: Box, wanted: Array) -> Refit:
        xp, parameters = namespace(starts), self.plan.parameters
        box, setup = Box(*map(parameters.take, box)), _setup(job)

        def refit() -> Refit:
            params, status = _best(job, starts, setup), xp.int32(Status.CONVERGED.value)
            if xp.traced or self.plan.is_constrained or (box.lower < box.upper).any():
                if isinstance(problem := setup.problem, Distance):
                    own = problem.setup(params, box)
                else:
                    problem = dataclasses.replace(problem, box=box)  # type: ignore[type-var]
                    own = setup._replace(problem=problem, x0=parameters.take(params))
                state = drive.iterate(job, own, run_silently)[0]
                free = state.point.x[: parameters.free.sum()]  # any shifts of x follow
                params, status = parameters.put(free, params), state.status
            return Refit.of(params, _norm(job, params, setup), status)

        return xp.when(wanted, refit, Refit(starts[0], starts[0, 0] * np.nan, xp.asarray(False)))

    def _solve_in_lockstep(self, owners: Array, starts: Array, box: Box, wanted: Array) -> Refit:
        layout = self.plan.parameters.layout
        # A start of NaN fails at once.
        start = jnp.where(wanted[:, None], self.each(_best, owners, starts), np.nan)
        own = jax.tree.map(lambda leaf: leaf[owners], self.batch.own)
        own = own._replace(p0=layout.unflatten(start), bounds=tuple(map(layout.unflatten, box)))
        p0, bounds = jax.tree.map(lambda _: None, (own.p0, own.bounds))
        lanes = Batch(own, self.batch.shared._replace(p0=p0, bounds=bounds))
        solution = fit_batch(self.plan, lanes, len(owners), Watch(), False).solution
        params = jax.vmap(layout.flatten)(solution.x)
        return Refit.of(params, self.each(_norm, owners, params), solution.status)

    def _baseline(
        self, eps: float, job: FitJob, params: Array, scatter: Array, cost: Array, root: Array
    ) -> Baseline:
        xp, plan, problem = namespace(params), self.plan, _setup(job).problem
        x, box = plan.parameters.take(params), problem.box
        norm = problem.evaluate(x, False).norm
        unit = scatter.astype(norm.dtype)
        if plan.loss.rho is not None:
            # A loss flattens the cost by its mean ψ′ (Schrader and Hettmansperger, 1980).
            unit = unit * xp.sqrt(problem.run(_mean_stiffness, x))
        found = Baseline(norm, unit, xp.zeros_like(norm), xp.asarray(False))
        nudged = x * (1 + 4 * eps * (-1) ** np.arange(x.size)).astype(x.dtype)
        nudged = nudged if box is None else xp.clip(nudged, *box)
        blur = abs(found.rise(problem.evaluate(nudged, False).norm))
        if plan.spec.poisson and x.dtype == np.float32 and plan.spec.uncertain is None:
            blur = xp.maximum(blur, _roughness(problem, found, x, plan.parameters.take(root.T)))
        blur = blur + 4 * plan.traits.eps * (norm / unit) ** 2
        excess = problem.run(excess_cost) if plan.spec.poisson else 0
        reported = xp.sqrt(2 * (cost.astype(norm.dtype) + excess))
        comparable = (cost > np.finfo(cost.dtype).tiny / eps) & (cost < np.inf)
        same = abs(reported - norm) <= _REPRODUCIBLE * reported
        same = same | (abs(found.rise(reported)) <= 10 * blur)
        return found._replace(blur=blur, stale=comparable & ~same & (unit < np.inf))


def _roughness(problem: Rows, baseline: Baseline, x: Array, directions: Array) -> Array:
    """The largest second difference of the cost, over short steps where it is smooth in theory.

    Differences of cumulative counts move in jumps, which a nudge of a few rounding units misses.
    """
    xp, box = namespace(x), problem.box

    def bend(largest: Array, direction: Array) -> tuple[Array, int]:
        ends = xp.stack([x + _SHORT_STEP * direction, x - _SHORT_STEP * direction])
        inside = ends if box is None else xp.clip(ends, *box)
        up, down = (baseline.rise(problem.evaluate(end, False).norm) for end in inside)
        negative = problem.run(_negative_means, inside[0]) + problem.run(_negative_means, inside[1])
        smooth = xp.all(ends == inside) & (negative == 0)
        return xp.fmax(largest, xp.where(smooth, abs(up + down) / 2, 0)), 0

    return xp.scan(bend, xp.zeros_like(baseline.norm), directions)[0]


def _negative_means(problem: Rows, x: Array) -> Array:
    def count(block: Problem) -> Array:
        noise = noise_of(block.link)
        mean = noise.replace_omitted(block.model(x)[: noise.y.size])
        return noise.is_below_zero(mean).sum(dtype=np.int32)

    return problem.total(count)


def _setup(job: FitJob) -> Setup:
    """The job's setup. With errors in x, its problem fits every point at each evaluation."""
    setup = job.setup()
    if job.plan.spec.uncertain is None:
        return setup
    distance: Any = Distance(job.plan, job.inputs, setup.problem.box)
    return setup._replace(problem=distance)


def _norm(job: FitJob, params: Array, setup: Setup | None = None) -> Array:
    problem = (setup or _setup(job)).problem
    return problem.evaluate(job.plan.parameters.take(params), False).norm


def _best(job: FitJob, starts: Array, setup: Setup | None = None) -> Array:
    """The start with the lowest cost."""
    if len(starts) == 1:
        return starts[0]
    xp, setup = namespace(starts), setup or _setup(job)
    norms = xp.stack([_norm(job, start, setup) for start in starts])
    return starts[xp.argmin(xp.where(xp.isnan(norms), np.inf, norms))]


def _mean_stiffness(problem: Rows, x: Array) -> Array:
    def sums(block: Problem) -> tuple[Array, Array]:
        noise, xp = noise_of(block.link), namespace(x)
        slopes = noise.loss.influence(noise.standardise(block.model(x)[: noise.y.size]))[1]
        kept = True if noise.kept is None else noise.kept
        return xp.sum(xp.where(kept, slopes, 0)), noise.count()

    total, points = problem.total(sums)
    return total / points.astype(total.dtype)


def on_host(fit: Any) -> Any:
    """The fit on NumPy unless it is traced, so that small operations need no compilation."""
    return fit if is_traced(fit) else jax.tree.map(np.asarray, fit)
