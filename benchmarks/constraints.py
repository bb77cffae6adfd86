"""Constrained solves against SLSQP. Run as `python -m benchmarks.constraints`."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxho
from benchmarks.problems.constrained import PROBLEMS, Problem
from benchmarks.tools import in_new_process, main, print_table

# The optima are published to eight digits or more.
AGREEMENT = 1e-7


class Outcome(NamedTuple):
    solved: bool  # a success, at the published optimum
    objective: float
    violation: float
    jacobians: int


def judge(problem: Problem, x: Any, success: Any, jacobians: Any) -> Outcome:
    objective = problem.offset + float(np.sum(np.square(problem.squares(*np.asarray(x)))))
    equalities, inequalities = (
        np.array(rows(*np.asarray(x)) if rows else [0.0])
        for rows in (problem.equalities, problem.inequalities)
    )
    violation = max(abs(equalities).max(), -inequalities.min(), 0)
    agrees = abs(objective - problem.optimum) <= AGREEMENT * max(abs(problem.optimum), 1)
    return Outcome(bool(success) and agrees, objective, float(violation), int(jacobians))


def by_jaxho(problem: Problem, **options: Any) -> Outcome:
    options |= {"bounds": problem.bounds, "constraints": problem.constraints(), "jit": False}
    sol = jaxho.solve(problem.residual, problem.x0(), **options)
    return judge(problem, sol.x, sol.success, sol.jacobian_evals)


def by_slsqp(problem: Problem) -> Outcome:
    """With exact derivatives, and a tolerance on the objective that gives x about six digits."""
    objective = jax.jit(jax.value_and_grad(lambda x: (problem.residual(x) ** 2).sum()))
    constraints = [
        {
            "type": "ineq" if constraint.upper is None else "eq",
            "fun": jax.jit(constraint.function),
            "jac": jax.jit(jax.jacfwd(constraint.function)),
        }
        for constraint in problem.constraints()
    ]
    found = optimize.minimize(
        lambda x: jax.device_get(objective(x)),
        problem.x0(),
        method="SLSQP",
        jac=True,
        bounds=problem.bounds and optimize.Bounds(*problem.bounds),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return judge(problem, found.x, found.success, found.njev)


def hock_schittkowski() -> None:
    """The objective, the violation and the Jacobians. ✗ marks a failure, or another minimum."""
    pairs = {number: (by_jaxho(problem), by_slsqp(problem)) for number, problem in PROBLEMS.items()}

    def cells(outcome: Outcome) -> list[Any]:
        objective = f"{outcome.objective:.8g}{'' if outcome.solved else ' ✗'}"
        return [objective, f"{outcome.violation:.0e}", outcome.jacobians]

    print_table(
        [
            "Problem",
            "Published",
            "jaxho",
            "Violation",
            "Jacobians",
            "SLSQP",
            "Violation",
            "Jacobians",
        ],
        (
            [number, f"{PROBLEMS[number].optimum:.8g}", *cells(ours), *cells(theirs)]
            for number, (ours, theirs) in pairs.items()
        ),
    )
    for name, outcomes in zip(("jaxho", "SLSQP"), zip(*pairs.values(), strict=True), strict=True):
        solved, work = sum(o.solved for o in outcomes), sum(o.jacobians for o in outcomes)
        print(f"{name}: {solved} of {len(outcomes)} at the published optimum, in {work} Jacobians")


def _first_call(constrained: bool) -> float:
    t = np.linspace(0, 4, 50)
    area = [jaxho.Constraint(lambda p: p[0] / p[1], upper=4.0)] if constrained else None

    def solve(y: Any) -> Any:
        return jaxho.solve(lambda p: p[0] * jnp.exp(-p[1] * t) - y, np.ones(2), constraints=area)

    began = time.process_time()
    assert jax.jit(solve)(3 * np.exp(-0.7 * t)).success
    return time.process_time() - began


def first_call() -> None:
    """CPU seconds to the first jitted solution of a decay, without and with a limit on its area."""
    plain, constrained = (in_new_process(_first_call, flag) for flag in (False, True))
    print_table(["Without", "With", "Ratio"], [[plain, constrained, constrained / plain]])


if __name__ == "__main__":
    main(__doc__, {"problems": hock_schittkowski, "first": first_call})
