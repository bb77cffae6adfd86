"""The solve that both drop-ins share: from checked arguments to SciPy's result."""

import dataclasses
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
from jaxho._linear.dense import Dense
from jaxho._linear.sources import Differences
from jaxho._linear.sparse import Sparse
from jaxho._run import drive
from jaxho._run.watch import Watch
from jaxho._scipy import arguments, functions
from jaxho._scipy.arguments import Request
from jaxho._scipy.functions import Form, Model
from jaxho._scipy.jacobians import Jacobians, Stored
from jaxho._scipy.results import Minimum, Progress, Reporter, describe

# A solve goes on with refined differences at most this many times. An unknown on its way to a tiny
# value needs several, since each gains only so many digits.
_MAX_REFINEMENTS = 16
# A success is withdrawn if refined differences lower ‖r‖ by this share, and then fail.
_CLEAR_FALL = 1e-3
# A function that rounds to float32 inside leaves at least this error in every column.
_SINGLE_PRECISION = 1e-8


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
    derivative, rule = (
        _derivative(function, form, steps),
        Differences(request.jac == "3-point", steps),
    )
    options = solver_options.read_options(
        jacobian=(derivative or rule) if pattern is None else Sparse(pattern),
        loss_scale=arguments.loss_scale(request),
        rtol=rtol,
        max_steps=np.inf,
    )
    traits = Traits(start.eps, forward=False, opaque=True)
    layout = Layout.of(start.x, start.x.dtype)
    settings, loss, status = solver_options.settings(options, layout, start.eps)
    settings = settings._replace(scale=arguments.scale("x_scale", request.x_scale, size))  # type: ignore[arg-type]
    if is_fit:  # data set the scale of the residual, and they may be far smaller than the start
        settings = settings._replace(negligible=0 * settings.negligible)
    method = choose_method(options.choices, traits, shape, lean=True)
    rho, offset = arguments.read_loss(request.loss, rows)
    loss, residual = Loss(loss.scale, rho), functions.Residual(function, rows)
    trials = Model(residual, rows, map, limit)
    reporter = Reporter(request.callback, request.verbose, float(loss.scale) ** 2 * offset / 2)

    with functions.mapper(request.workers) as mapper, np.errstate(all="ignore"):
        model, may_refine = Model(residual, rows, mapper), steps is None or is_fit
        jacobians = Jacobians(None if derivative else rule, pattern, model, may_refine)
        lineariser = Dense(jacobians) if pattern is None else Stored(pattern, None, jacobians)
        problem = Problem(trials, loss, derivative, box, traits)
        setup = Setup(problem, method._replace(lineariser=lineariser), settings, start.x, status)
        tight, first = rtol < arguments.DEFAULT_TOLERANCE, start.residual.astype(float)
        end, jacobian = _solve(setup, first, jacobians, reporter, tight, is_fit)
        result = describe(end.point, jacobian, loss, box)
    result.nfev, result.njev = trials.calls, jacobians.count
    progress = Progress(end.point, int(end.steps), trials.calls)
    result.status, result.message = reporter.ending(Status(int(end.status)), progress, rtol, limit)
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


def _solve(
    setup: Setup, first: Any, jacobians: Jacobians, reporter: Reporter, tight: bool, is_fit: bool
) -> tuple[State, Any]:
    """Iterate, and again from the end if the differences there were too rough.

    Returns:
        The last state, and the model's Jacobian there.
    """
    problem: Any = setup.problem
    problem.model.calls = 1
    end = _iterate(setup, first, 0, reporter)
    for _ in range(_MAX_REFINEMENTS):
        before, at = end, (problem, end.point, sizes(end.point.x, end.typical))
        if not jacobians.are_too_rough(*at, Status(int(end.status)), tight, is_fit):
            break
        jacobians.refine(*at)
        resolved = np.isfinite(jacobians.steps).all()
        if end.status < 0 and resolved and jacobians.errors.min() > _SINGLE_PRECISION:
            eps = max(problem.traits.eps, float(np.finfo(np.float32).eps))
            problem = dataclasses.replace(problem, traits=problem.traits._replace(eps=eps))
        again = setup._replace(problem=problem, x0=end.point.x)
        end = _iterate(again, end.point.output, int(end.steps), reporter)
        if (
            end.status < 0 < before.status
            and end.point.norm > (1 - _CLEAR_FALL) * before.point.norm
        ):
            end = end._replace(status=before.status)
            break
    return end, jacobians(problem, end.point, sizes(end.point.x, end.typical)).matrix


def _iterate(setup: Setup, first: Any, steps: int, reporter: Reporter) -> State:
    """One run after so many `steps`, from a start where the model is `first`."""
    trials: Model = setup.problem.model  # type: ignore[attr-defined]

    def go_on(state: State) -> bool:
        now = Progress(state.point, steps + int(state.steps), trials.calls)
        return reporter(now) and not trials.refused

    trials.known = first
    state, _, ended = drive.run_on_host(setup, Watch(), go_on)
    state = state if ended else iteration.finish(state)
    status: Any = Status.MAX_STEPS if trials.refused else state.status
    status = Status.UNFINISHED if reporter.stopped else status
    return state._replace(status=status, steps=steps + state.steps)
