"""`solve`: nonlinear least squares on pytrees."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Never

import numpy as np
from jax import Array

from jaxho._arguments.auxiliary import aux_at, part_of
from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.options import MAX_STEPS, read_bounds, read_options
from jaxho._arguments.residuals import (
    Task,
    make_task,
    read_args,
    read_start,
    runs_on_numpy,
)
from jaxho._arguments.starts import read_starts
from jaxho._arguments.unknowns import Bystanders, split_start
from jaxho._constraints import kkt, rounds
from jaxho._constraints.constraint import list_constraints, read_limits
from jaxho._constraints.ending import Ending, blank, final_of
from jaxho._constraints.penalty import Constraints, constrain
from jaxho._constraints.sparsity import with_given_rows
from jaxho._core import bounds as box
from jaxho._core.arrays import without_compiling
from jaxho._core.corrections import Correction
from jaxho._core.dampings import Damping
from jaxho._core.problem import Problem
from jaxho._core.state import Setup, State
from jaxho._derivatives import implicit
from jaxho._derivatives.tools import (
    FinalPoint,
    final_point,
    is_differentiable,
    mask_derivatives,
    model_output,
)
from jaxho._jax.context import is_traced
from jaxho._jax.programs import call_compiled
from jaxho._linear.broyden import Broyden
from jaxho._linear.sparse import Sparse
from jaxho._run import devices
from jaxho._run.drive import Jit, drive, read_jit
from jaxho._run.multistart import drive_from
from jaxho._run.solution import Solution, raise_for_input
from jaxho._run.watch import History, Watch


def solve(
    residual: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    correction: Correction | None = None,
    damping: Damping | None = None,
    jacobian: str | Callable[..., Any] | Broyden | Sparse = "auto",
    x_scale: Any = "auto",
    bounds: tuple[Any, Any] | None = None,
    constraints: Any = None,
    fixed: Any = None,
    loss: Any = None,
    loss_scale: Any = 1.0,
    loss_axis: Any = None,
    has_aux: bool = False,
    atol: Any = 0.0,
    rtol: Any = None,
    max_steps: Any = MAX_STEPS,
    history: bool = False,
    progress: bool | None = None,
    jit: Jit = "auto",
    starts: Any = None,
    **unknown: Never,
) -> Solution:
    """Minimise `½‖residual(x, *args)‖²` by Levenberg–Marquardt steps that bend.

    Each step is `c1 + … + cn`: the damped Gauss–Newton step, and corrections that follow
    the curve on which the residual shrinks evenly (Brooks, arXiv:2307.03820). It
    works under `jit`, `vmap`, `scan` and every derivative. Those of the results are implicit,
    for `args` and closed-over values alike.

    Args:
        residual: maps a pytree shaped like `x0` to any pytree of real or complex arrays.
            Without `has_aux`, a tuple is all residual. Wrap the function in `BlackBox` if JAX
            cannot trace it.
        x0: the start: any pytree, such as an Equinox or NNX module. Its dtype sets the
            precision. Leaves that are no numbers, such as functions, booleans and random keys,
            pass through. Integers are unknowns like any other, unless `fixed`.
        args: further arguments. Arrays and numbers are traced; other objects are fixed.
        correction: `Autodiff(n)`, `Stencil(n)` or `Chord(n)`. One that is given is used on
            every step. By default steps are bent only where they need it.
        damping: `Sweep(trials)`, `Sweep.paper()`, `Adaptive()` or `Undamped()`. One that is
            given is used on every step.
        jacobian: "auto", "forward", "reverse", "2-point", "3-point", "matrix-free",
            `Broyden(refresh)`, `Sparse(pattern)`, or a function of `(x, *args)`.
        x_scale: "auto", or the typical size of each unknown. 1.0 turns scaling off.
        bounds: `(lower, upper)`, each a scalar or shaped like `x0`. The residual is never
            evaluated outside them.
        constraints: a list of `Constraint`, or of SciPy's `LinearConstraint` and
            `NonlinearConstraint`. The start need not meet them, and steps may leave them on
            their way. A success meets each to near rounding.
        fixed: unknowns to hold at `x0`: a list of names, or booleans shaped like `x0`. An
            integer leaf that is fixed passes through, with its type.
        loss: "huber", "soft_l1", "cauchy" or "arctan", as in SciPy; "tukey"; a function
            `rho(z)` of one number; or a pytree of these, with one for each block of the
            residual. The cost is `½ Σ loss_scale² · rho(z)`, with `z = (r / loss_scale)²`.
        loss_scale: the size of residual at which the loss starts to soften: a scalar, or shaped
            like the residual.
        loss_axis: the axis or axes of the residual over which z is summed, so that the loss
            judges a whole observation by its length.
        has_aux: the function returns `(residual, aux)`. `Solution.aux` is that at the solution.
        atol: stop once `‖residual‖ <= atol`.
        rtol: stop once the undamped step would remove less than this share of the residual.
            About 1e-11 in float64 and 1e-5 in float32.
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
        solve,
        correction=correction,
        damping=damping,
        jacobian=jacobian,
        x_scale=x_scale,
        loss=loss,
        loss_scale=loss_scale,
        loss_axis=loss_axis,
        atol=atol,
        rtol=rtol,
        max_steps=max_steps,
        history=history,
        progress=progress,
        **unknown,
    )
    others, held = split_start(x0, fixed)
    x0, args, jit = read_start(others.remove(x0), "x0"), read_args(args), read_jit(jit)
    function = _without(others, residual)
    options = options._replace(derivative=others.hidden_from(options.derivative))
    residual = part_of(function, 0) if has_aux else function
    bounds, constraints = read_bounds(bounds), list_constraints(constraints)
    task, workload = make_task(residual, x0, args, bounds, options, held, bool(constraints))
    job: Any = _Solve(task, options.choices.watch)
    setup, starts = task.setup, others.remove(starts)
    starts = list(map(others.remove, starts)) if isinstance(starts, list) else starts
    starts = read_starts(
        starts, task.unknowns, setup.method, setup.problem.traits, task.parameters.take
    )
    if constraints:
        adapt = functools.partial(_without, others)
        limits = read_limits(constraints, task.unknowns, x0, runs_on_numpy(residual), adapt)
        limits, rows = limits.of_free(task.parameters, task.start), task.residuals.size
        limits = with_given_rows(limits, options.choices.source, rows, task.parameters.free)
        job = _Constrained(task, job.watch, constrain(setup, limits, task.choices, rows))
        workload = workload._replace(opaque=workload.opaque or limits.traits.opaque)
        starts = starts and starts._replace(scout=None)  # scouts know of no constraints
    if jit and not (workload.opaque or workload.prefers_host):
        setup = setup._replace(x0=devices.beside(x0, setup.x0))
        job = job._replace(task=task._replace(setup=setup))
    if starts is None:
        solution = drive(job, jit, workload)
    else:
        solution, minima = drive_from(job, starts, jit, workload)
        minima = dataclasses.replace(minima, x=task.unflatten(minima.x))
        solution = dataclasses.replace(solution, minima=minima)
    raise_for_input(solution.status)
    if has_aux:
        valid = without_compiling(is_differentiable, solution.status)
        run = functools.partial(call_compiled, _masked_call, valid)
        aux = aux_at(function, task.unknowns, solution.x, args, run)
        solution = dataclasses.replace(solution, aux=aux)
    return dataclasses.replace(solution, x=others.restore(solution.x))


def _masked_call(valid: Array, program: Callable[[Any], Any], x: Any) -> Any:
    return mask_derivatives(valid, mask_derivatives(valid, program)(x))


def _without(others: Bystanders, function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the caller's whole pytree, as one of its unknowns."""
    if not isinstance(function, BlackBox):
        return others.hidden_from(function)
    if is_traced(others.leaves):
        raise TypeError(
            "A BlackBox cannot be given a traced leaf of x0 that is no unknown. Pass it in args."
        )
    return dataclasses.replace(function, function=others.hidden_from(function.function))


class _Solve(NamedTuple):
    """The job for a driver."""

    task: Task
    watch: Watch

    def setup(self) -> Setup:
        return self.task.setup

    def conclude(self, setup: Setup, state: State, history: History | None) -> Solution:
        final = final_point(state)
        problem = mask_derivatives(final.valid, setup.problem)
        x = implicit.solution(setup.method.lineariser, problem, final)
        return _report(self.task, problem, x, final, state, history)


class _Constrained(NamedTuple):
    """The job for a driver, if there are constraints."""

    task: Task
    watch: Watch
    constraints: Constraints

    def setup(self) -> Setup:
        return self.task.setup

    def blank(self, setup: Setup) -> tuple[Ending, History | None]:
        return blank(setup, self.constraints, self.watch)

    def iterate(self, setup: Setup, run: Callable[[Setup], Any]) -> tuple[Ending, History | None]:
        return rounds.iterate(setup, self.constraints, self.watch, run)

    def conclude(self, setup: Setup, ending: Ending, history: History | None) -> Solution:
        final, limits = final_of(ending), self.constraints.limits
        x, multipliers, spent = kkt.solution(setup, self.constraints, ending)
        ending = ending._replace(jacobian_evals=ending.jacobian_evals + spent)
        problem = mask_derivatives(final.valid, setup.problem)
        return dataclasses.replace(
            _report(self.task, problem, x, final, ending, history),
            multipliers=limits.unflatten(multipliers),
            _unmet=limits.worst(ending.unmet),
        )


def _report(
    task: Task, problem: Problem, x: Array, final: FinalPoint, work: Any, history: History | None
) -> Solution:
    """The results at the differentiable solution `x`, in the caller's shapes."""
    known = final.point.output
    if task.reported is not None:
        problem, known = mask_derivatives(final.valid, task.reported), None
    output = model_output(problem, x, known)
    cost = (problem.link(output) ** 2).sum() / 2
    x, output, cost = mask_derivatives(final.valid, (x, output, cost))
    sides = box.side(problem.box, final.point.x)
    sides = task.parameters.put(sides, np.zeros(task.unknowns.size, sides.dtype))
    return Solution(
        x=task.unflatten(x),
        residual=task.residuals.unflatten(output),
        cost=cost,
        status=work.status,
        active_bounds=task.unknowns.unflatten_marks(sides),
        steps=work.steps,
        jacobian_evals=work.jacobian_evals,
        residual_evals=work.residual_evals,
        history=history and history._replace(x=task.unflatten(history.x)),
    )
