"""The solve that both drop-ins share: from checked arguments to SciPy's result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxho._arguments import options as solver_options
from jaxho._arguments.layout import Layout
from jaxho._arguments.losses import Loss
from jaxho._arguments.method import choose_method
from jaxho._core import iteration
from jaxho._core.problem import Box, Problem, Traits
from jaxho._core.state import Setup, State
from jaxho._core.status import Status
from jaxho._core.subproblem import sizes
from jaxho._linear.checked import CheckedDifferences
from jaxho._linear.sources import Differences, Supplied
from jaxho._linear.sparse import Sparse
from jaxho._run import drive
from jaxho._run.watch import Watch
from jaxho._scipy import arguments, functions
from jaxho._scipy.arguments import Request
from jaxho._scipy.functions import Form, Model
from jaxho._scipy.jacobians import Jacobians
from jaxho._scipy.results import Minimum, Progress, Reporter, describe


class Start(NamedTuple):
    """The start, the residual there, and the rounding unit of the caller's function."""

    x: Any
    residual: np.ndarray
    eps: float


def minimise(
    function: Callable[[np.ndarray], Any],
    start: Start,
    box: Box | None,
    request: Request,
    is_fit: bool,
) -> Minimum:
    """Minimise `function`. Both it and a callable `request.jac` take the unknowns alone."""
    rows, size = shape = start.residual.size, start.x.size
    limit = arguments.limit(request.max_nfev, size)
    steps = arguments.relative_steps(request.diff_step, size)
    with np.errstate(all="ignore"):
        form = Form(request, start.x, rows, is_fit)
    pattern, rtol = form.pattern, arguments.tolerance(request, form.pattern is not None)
    derivative = _derivative(function, form, steps)
    # A caller's own steps stand, unless a covariance rests on them.
    kind = CheckedDifferences if steps is None or is_fit else Differences
    rule = Supplied() if derivative else kind(request.jac == "3-point", steps)
    options = solver_options.read_options(
        jacobian="2-point" if pattern is None else Sparse(pattern),
        loss_scale=arguments.loss_scale(request),
        rtol=rtol,
        max_steps=np.inf,
    )
    traits = Traits(start.eps, forward=False, opaque=True)
    layout = Layout.of(start.x, start.x.dtype)
    settings, loss, fault = solver_options.settings(options, layout, start.eps)
    settings = settings._replace(scale=arguments.scale("x_scale", request.x_scale, size))  # type: ignore[arg-type]
    if is_fit:  # data set the scale of the residual, and they may be far smaller than the start
        settings = settings._replace(negligible=0 * settings.negligible)
    method = choose_method(options.choices, traits, shape, lean=True)
    rho, offset = arguments.read_loss(request.loss, rows)
    loss, residual = Loss(loss.scale, rho), functions.Residual(function, rows)
    trials = Model(residual, rows, map, limit, first=start.residual)
    reporter = Reporter(request.callback, request.verbose, float(loss.scale) ** 2 * offset / 2)

    with functions.mapper(request.workers) as mapper, np.errstate(all="ignore"):
        jacobians = Jacobians(rule, pattern, Model(residual, rows, mapper))
        problem = Problem(trials, loss, derivative, box, traits)
        method = method._replace(lineariser=jacobians.lineariser(rtol, start.eps))
        end, status = _run(Setup(problem, method, settings, start.x, fault), trials, reporter)
        jacobian = jacobians.final(problem, end.point, sizes(end.point.x, end.typical), is_fit)
        result = describe(end.point, jacobian, loss, box)
    result.nfev, result.njev = trials.calls, jacobians.count
    progress = Progress(end.point, int(end.steps), trials.calls)
    result.status, result.message = reporter.ending(status, progress, rtol, limit)
    result.cost, result.success = reporter.cost(end.point), result.status > 0
    if request.method == "lm" and not callable(request.jac):
        result.njev = None
    jacobian, result.jac = result.jac, form.restore(result.jac)
    reporter.summarise(result)
    return Minimum(result, jacobian, jacobians.errors)


def _derivative(function: Callable[..., Any], form: Form, steps: tuple[float, ...] | None) -> Any:
    """The Jacobian as a function, or None for differences."""
    if callable(form.request.jac):
        return (
            form.supplied
            if form.pattern is None
            else functions.Widening(form.supplied, form.pattern)
        )
    if form.request.jac != "cs":
        return None
    rule = functions.ComplexStep(function, steps)
    if form.pattern is None:
        return rule
    return functools.partial(functions.by_complex_steps, rule, form.pattern)


def _run(setup: Setup, trials: Model, reporter: Reporter) -> tuple[State, Status]:
    """Iterate until the solver, the caller's callback or the limit on evaluations ends it."""

    def go_on(state: State) -> bool:
        return (
            reporter(Progress(state.point, int(state.steps), trials.calls)) and not trials.refused
        )

    state, _, ended = drive.run_on_host(setup, Watch(), go_on)
    status = Status.MAX_STEPS if trials.refused else Status(int(state.status))
    status = Status.UNFINISHED if reporter.stopped else status
    return state if ended else iteration.finish(state), status
