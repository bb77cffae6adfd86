"""One fit as a job, for a driver or for a lane of a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxho._arguments.starts import as_trees, read_starts
from jaxho._constraints import ending, kkt
from jaxho._constraints.covariance import Active
from jaxho._core.arrays import namespace
from jaxho._core.state import Setup
from jaxho._core.status import Status
from jaxho._derivatives.tools import final_point, is_differentiable
from jaxho._fit.reading.inputs import Inputs
from jaxho._fit.single import constrained
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.plan import Plan
from jaxho._fit.single.statistics import Summary, summarise
from jaxho._fit.single.task import Task, excess_cost, make_task
from jaxho._jax.context import is_transformed
from jaxho._run.batch import factors_matrices
from jaxho._run.drive import Carry, Jit, drive
from jaxho._run.multistart import drive_from
from jaxho._run.solution import Solution
from jaxho._run.starts import Minima, Starts
from jaxho._run.watch import History, Watch


class FitJob(NamedTuple):
    """One fit, as a job for a driver."""

    plan: Plan
    inputs: Inputs
    watch: Watch

    def setup(self) -> Setup:
        return make_task(self.plan, self.inputs).setup(self.plan)

    @property
    def iterate(self) -> Callable[[Setup, Callable[[Setup], Carry]], constrained.Result]:
        """The rounds around the iteration. Only a constrained fit has this attribute."""
        if not self.plan.is_constrained:
            raise AttributeError("A fit without constraints is one run of the iteration.")
        return self._iterate

    @property
    def blank(self) -> Callable[[Setup], constrained.Result]:
        """The result of `iterate` before any work."""
        if not self.plan.is_constrained:
            raise AttributeError("A fit without constraints starts from the iteration's state.")
        return self._blank

    def _iterate(self, setup: Setup, run: Callable[[Setup], Carry]) -> constrained.Result:
        return constrained.iterate(self.plan, self._task(setup), self.watch, setup, run)

    def _blank(self, setup: Setup) -> constrained.Result:
        constraints = constrained.constraints_of(self.plan, self._task(setup), setup)
        return ending.blank(setup, constraints, self.watch)

    def _task(self, setup: Setup) -> Task:
        if self.plan.limits is not None:
            return make_task(self.plan, self.inputs)
        return Task(
            setup.problem, self.plan.parameters.layout.flatten(self.inputs.p0), setup.status
        )

    def conclude(self, setup: Setup, state: Any, history: History | None) -> Numbers:
        plan, parameters, task = self.plan, self.plan.parameters, self._task(setup)
        if history is not None:
            path = parameters.layout.unflatten(parameters.put(history.x, task.start))
            history = history._replace(x=path, cost=_own_cost(plan, self.inputs, history.cost))
        if plan.is_constrained:
            return self._conclude_rounds(task, setup, state, history)
        summary = summarise(plan, task, final_point(state))
        return package(plan, summary, _reviewed(plan, summary, state), history)

    def _conclude_rounds(
        self, task: Task, setup: Setup, end: ending.Ending, history: History | None
    ) -> Numbers:
        plan, final = self.plan, ending.final_of(end)
        constraints = constrained.constraints_of(plan, task, setup)
        if task.limits is None:  # a mean at zero counts as a bound does, and has no multiplier
            x = kkt.solution(setup, constraints, end)[0] if is_transformed() else final.point.x
            summary = summarise(plan, task, final, x)
            return package(plan, summary, _reviewed(plan, summary, end), history)

        x, multipliers, spent = kkt.solution(setup, constraints, end)
        summary = summarise(plan, task, final, x, Active.of(task.limits, constraints, end))
        end = _reviewed(plan, summary, end)._replace(jacobian_evals=end.jacobian_evals + spent)
        numbers = package(plan, summary, end, history)
        solution = dataclasses.replace(
            numbers.solution,
            multipliers=task.limits.unflatten(multipliers),
            _unmet=task.limits.worst(end.unmet),
        )
        return numbers._replace(solution=solution, restricted=summary.restricted)

    def run(self, starts: Starts | None, jit: Jit) -> Numbers:
        if starts is None:
            return drive(self, jit, self.plan.workload)
        numbers, minima = drive_from(self, starts, jit, self.plan.workload)
        return with_minima(self.plan, self.inputs, numbers, minima)


def _reviewed(plan: Plan, summary: Summary, state: Any) -> Any:
    """`state`, with no success that the `summary` belies."""
    xp, status = namespace(summary.cost), state.status

    def fail(condition: Array, failure: Status) -> Array:
        return xp.where(condition, np.int32(failure), status)

    if plan.data.dtype == np.float32:
        status = fail((status > 0) & summary.swamped, Status.STALLED)
    if not plan.method.probes:  # the quick stage leaves all that is in doubt to the full method
        status = fail((status > 0) & (~summary.reliable | summary.negative), Status.STALLED)
    elif plan.spec.poisson:
        ran = is_differentiable(status) & (status != Status.UNFINISHED.value)
        status = fail(ran & ~xp.isfinite(summary.cost), Status.NONFINITE_START)
        if not plan.limits_mean:
            status = fail((status > 0) & summary.negative, Status.INFEASIBLE)
    return state._replace(status=status)


def _own_cost(plan: Plan, inputs: Inputs, cost: Array) -> Array:
    """The fit's cost, from that of the iteration."""
    if not plan.spec.poisson:
        return cost
    with np.errstate(all="ignore"):
        return cost - make_task(plan, inputs).problem.run(excess_cost)


def read_fit_starts(starts: Any, plan: Plan, batch: int | None = None) -> Starts | None:
    parameters = plan.parameters
    found = read_starts(starts, parameters.layout, plan.method, plan.traits, parameters.take, batch)
    # Scouts know of no constraints.
    return found if found is None or plan.limits is None else found._replace(scout=None)


def with_minima(plan: Plan, inputs: Inputs, numbers: Numbers, minima: Minima) -> Numbers:
    """Add `minima` of the free parameters to the results of one fit."""
    parameters, layout = plan.parameters, plan.parameters.layout
    start = layout.flatten(inputs.p0)
    minima = as_trees(minima, lambda free: layout.unflatten(parameters.put(free, start)))
    minima = dataclasses.replace(minima, cost=_own_cost(plan, inputs, minima.cost))
    return numbers._replace(solution=dataclasses.replace(numbers.solution, minima=minima))


class Ending(Protocol):
    """How a solve ended, and the work that it took."""

    @property
    def status(self) -> Array: ...

    @property
    def steps(self) -> Array: ...

    @property
    def jacobian_evals(self) -> Array: ...

    @property
    def residual_evals(self) -> Array: ...


def package(plan: Plan, summary: Summary, state: Ending, history: History | None = None) -> Numbers:
    """The results in the caller's shapes."""
    layout = plan.parameters.layout
    solution = Solution(
        x=layout.unflatten(summary.params),
        residual=summary.residual,
        cost=summary.cost,
        status=state.status,
        active_bounds=layout.unflatten_marks(summary.active),
        steps=state.steps,
        jacobian_evals=state.jacobian_evals,
        residual_evals=state.residual_evals,
        history=history,
    )
    return Numbers(
        solution, layout.unflatten(summary.stderr), summary.dof, summary.uncertainty, summary.coarse
    )


def calls_lapack(plan: Plan, inputs: Inputs) -> bool:
    """Whether the model or its derivatives factor a matrix, which must not be done in a batch."""
    task = make_task(plan, inputs)
    return factors_matrices(task.problem, plan.parameters.take(task.start))
