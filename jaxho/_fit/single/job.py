"""One fit as a job, for a driver or for a lane of a batch."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxho._arguments.starts import as_trees, read_starts
from jaxho._core.arrays import namespace
from jaxho._core.state import Setup, State
from jaxho._core.status import Status
from jaxho._derivatives.tools import final_point
from jaxho._fit.reading.inputs import Inputs
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.plan import Plan
from jaxho._fit.single.statistics import Summary, summarise
from jaxho._fit.single.task import Task, make_task
from jaxho._run.batch import factors_matrices
from jaxho._run.drive import Jit, drive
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

    def conclude(self, setup: Setup, state: State, history: History | None) -> Numbers:
        plan, parameters = self.plan, self.plan.parameters
        task = Task(setup.problem, parameters.layout.flatten(self.inputs.p0), setup.status)
        if history is not None:
            path = parameters.put(history.x, task.start)
            history = history._replace(x=parameters.layout.unflatten(path))
        summary = summarise(plan, task, final_point(state))
        if not plan.method.probes:  # the quick stage has failed if its errors are in doubt
            doubted = (state.status > 0) & ~summary.reliable
            status = namespace(doubted).where(doubted, np.int32(Status.STALLED), state.status)
            state = state._replace(status=status)
        return package(plan, summary, state, history)

    def run(self, starts: Starts | None, jit: Jit) -> Numbers:
        if starts is None:
            return drive(self, jit, self.plan.workload)
        numbers, minima = drive_from(self, starts, jit, self.plan.workload)
        return with_minima(self.plan, self.inputs, numbers, minima)


def read_fit_starts(starts: Any, plan: Plan, batch: int | None = None) -> Starts | None:
    parameters = plan.parameters
    return read_starts(starts, parameters.layout, plan.method, plan.traits, parameters.take, batch)


def with_minima(plan: Plan, inputs: Inputs, numbers: Numbers, minima: Minima) -> Numbers:
    """Add `minima` of the free parameters to the results of one fit."""
    parameters, layout = plan.parameters, plan.parameters.layout
    start = layout.flatten(inputs.p0)
    minima = as_trees(minima, lambda free: layout.unflatten(parameters.put(free, start)))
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
