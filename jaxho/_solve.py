"""`solve`: nonlinear least squares on pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxho._arguments.options import (
    DEFAULT_CORRECTION,
    DEFAULT_DAMPING,
    MAX_STEPS,
    read_bounds,
    read_options,
)
from jaxho._arguments.residuals import Task, make_task, read_args, read_start
from jaxho._arguments.starts import as_trees, read_starts
from jaxho._core import bounds as box
from jaxho._core.corrections import Correction
from jaxho._core.dampings import Damping
from jaxho._core.state import Setup, State
from jaxho._derivatives import implicit
from jaxho._derivatives.tools import final_point, mask_derivatives, model_output
from jaxho._linear.broyden import Broyden
from jaxho._linear.sparse import Sparse
from jaxho._run.drive import Jit, drive, read_jit
from jaxho._run.multistart import drive_from
from jaxho._run.solution import Solution, raise_for_input
from jaxho._run.watch import History, Watch


def solve(
    residual: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    correction: Correction = DEFAULT_CORRECTION,
    damping: Damping = DEFAULT_DAMPING,
    jacobian: str | Callable[..., Any] | Broyden | Sparse = "auto",
    x_scale: Any = "auto",
    bounds: tuple[Any, Any] | None = None,
    loss: str | None = None,
    loss_scale: Any = 1.0,
    atol: Any = 0.0,
    rtol: Any = None,
    max_steps: Any = MAX_STEPS,
    history: bool = False,
    progress: bool | None = None,
    jit: Jit = "auto",
    starts: Any = None,
) -> Solution:
    """Minimise `½‖residual(x, *args)‖²` by Levenberg–Marquardt steps that bend.

    Each step is `c1 + … + cn`: the damped Gauss–Newton step, and corrections that follow
    the curve on which the residual shrinks evenly (Brooks, arXiv:2307.03820). It
    works under `jit`, `vmap`, `scan` and every derivative; those of
    `x`, `cost` and `residual` are implicit, for `args` and closed-over values alike.

    Args:
        residual: maps a pytree shaped like `x0` to any pytree of real or complex arrays.
            Wrap it in `BlackBox` if JAX cannot trace it.
        x0: the start. Its dtype sets the precision.
        args: further arguments. Arrays and numbers are traced; other objects are fixed.
        correction: `Autodiff(n)`, `Stencil(n)` or `Chord(n)`. The default gives way to
            `Chord` for a model without forward-mode derivatives.
        damping: `Sweep(trials)`, `Sweep.paper()`, `Adaptive()` or `Undamped()`. The default
            gives way to `Adaptive()` for a serial `BlackBox` and a matrix-free Jacobian.
        jacobian: "auto", "forward", "reverse", "2-point", "3-point", "matrix-free",
            `Broyden(refresh)`, `Sparse(pattern)`, or a function of `(x, *args)`.
        x_scale: "auto", or the typical size of each unknown. 1.0 turns scaling off.
        bounds: `(lower, upper)`, each a scalar or shaped like `x0`. The residual is never
            evaluated outside them.
        loss: "huber", "soft_l1", "cauchy" or "arctan", as in SciPy.
        loss_scale: the size of residual at which the loss starts to soften.
        atol: stop once `‖residual‖ <= atol`.
        rtol: stop once the undamped step would remove less than this share of the residual,
            or change every unknown by less. About 1e-11 in float64 and 1e-5 in float32.
        max_steps: the limit on accepted steps.
        history: record every step in `Solution.history`.
        progress: show the step and cost on standard error, under `jit` too. By default a
            sparse solve on the host does so after five seconds.
        jit: True for one compiled loop, or False to step from the host with only the model
            compiled. "auto" starts on the host and compiles once that pays. Under a JAX
            transformation the loop is always compiled; otherwise a `BlackBox` never is.
        starts: how many starts to try, or further starts stacked on a leading axis. `x0` is
            always one of them. The result is the lowest, and `minima` lists the others.

    Returns:
        A `Solution`. Check its `success`: failing to converge raises nothing.

    Raises:
        ValueError: for unusable input. Under `jit` or `vmap`, `status` says so instead.

    Example:
        >>> import jax.numpy as jnp
        >>> def rosenbrock(p):
        ...     return jnp.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]])
        >>> sol = solve(rosenbrock, jnp.array([-1.2, 1.0]))
        >>> print(sol.success, sol.x.round(4))
        True [1. 1.]
    """
    options = read_options(
        correction=correction,
        damping=damping,
        jacobian=jacobian,
        x_scale=x_scale,
        loss=loss,
        loss_scale=loss_scale,
        atol=atol,
        rtol=rtol,
        max_steps=max_steps,
        history=history,
        progress=progress,
    )
    x0, args, jit = read_start(x0, "x0"), read_args(args), read_jit(jit)
    task, workload = make_task(residual, x0, args, read_bounds(bounds), options)
    job, setup = _Solve(task, options.choices.watch), task.setup
    starts = read_starts(starts, task.unknowns, setup.method, setup.problem.traits)
    if starts is None:
        solution = drive(job, jit, workload)
    else:
        solution, minima = drive_from(job, starts, jit, workload)
        solution = dataclasses.replace(solution, minima=as_trees(minima, task.unknowns.unflatten))
    raise_for_input(solution.status)
    return solution


class _Solve(NamedTuple):
    """The job for a driver."""

    task: Task
    watch: Watch

    def setup(self) -> Setup:
        return self.task.setup

    def conclude(self, setup: Setup, state: State, history: History | None) -> Solution:
        final, unknowns = final_point(state), self.task.unknowns
        problem = mask_derivatives(final.valid, setup.problem)
        x = implicit.solution(setup.method.lineariser, problem, final)
        output = model_output(problem, x, state.point.output)
        cost = (problem.link(output) ** 2).sum() / 2
        x, output, cost = mask_derivatives(final.valid, (x, output, cost))
        return Solution(
            x=unknowns.unflatten(x),
            residual=self.task.residuals.unflatten(output),
            cost=cost,
            status=state.status,
            active_bounds=unknowns.unflatten_marks(box.side(problem.box, state.point.x)),
            steps=state.steps,
            jacobian_evals=state.jacobian_evals,
            residual_evals=state.residual_evals,
            history=history and history._replace(x=unknowns.unflatten(history.x)),
        )
