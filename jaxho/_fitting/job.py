"""One fit as a job, for a driver or for a lane of a batch."""

import re
from typing import Any, NamedTuple

import jax

from jaxho._base.state import Setup, State
from jaxho._derivatives.outcome import final_point
from jaxho._drivers.watch import History, Watch
from jaxho._fitting.estimates import Numbers
from jaxho._fitting.inputs import Inputs
from jaxho._fitting.statistics import Summary, summarise
from jaxho._fitting.task import Plan, Task, make_task
from jaxho._solution import Solution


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
        return package(plan, summarise(plan, task, final_point(state)), state, history)


def package(
    plan: Plan, summary: Summary, state: State | Solution, history: History | None = None
) -> Numbers:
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
    """jaxlib spreads batched LAPACK calls over its threads, and deadlocks if all do so at once."""

    def residual() -> Any:
        task = make_task(plan, inputs)
        return task.problem.total(lambda block: block.residual(plan.parameters.take(task.start)))

    names = "cholesky|eigh?|geq..|hessenberg|lu|qr|schur|svd|triangular_solve|tridiagonal\\w*"
    return bool(re.search(rf"= ({names})\b", str(jax.make_jaxpr(residual)())))
