"""The solve that both drop-ins share: from checked arguments to SciPy's result."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from jaxho._arguments import options as solver_options
from jaxho._arguments.layout import Layout
from jaxho._arguments.losses import Loss
from jaxho._arguments.method import choose_method
from jaxho._core.problem import Box, Problem, Traits
from jaxho._core.state import Setup
from jaxho._linear.sources import Differences, Supplied
from jaxho._linear.sparse import Sparse
from jaxho._scipy import arguments, functions, losses, sparsity
from jaxho._scipy.arguments import Request
from jaxho._scipy.driver import Model, Progress, Run
from jaxho._scipy.matrices import Form
from jaxho._scipy.report import Reporter


class Start(NamedTuple):
    """The start, the residual there, and the rounding unit of the caller's function."""

    x: Any
    residual: np.ndarray
    eps: float


class Minimum(NamedTuple):
    """The result, its `jac` as the solver had it, and the relative error in each column of that."""

    result: OptimizeResult
    jacobian: np.ndarray
    errors: np.ndarray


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
    if pattern is not None:
        source = Supplied() if derivative else sparsity.Grouped(pattern, rule)
        method = method._replace(lineariser=sparsity.Stored(pattern, None, source))
    rho, offset = losses.read_loss(request.loss, rows)
    loss, residual = Loss(loss.scale, rho), functions.Residual(function, rows)
    problem = Problem(Model(residual, rows, map, limit), loss, derivative, box, traits)
    setup = Setup(problem, method, settings, start.x, status)

    reporter = Reporter(request.callback, request.verbose, float(loss.scale) ** 2 * offset / 2)
    with functions.mapper(request.workers) as mapper, np.errstate(all="ignore"):
        run = Run(setup, start.residual.astype(float), Model(residual, rows, mapper), reporter)
        if derivative is None and (steps is None or is_fit) and not reporter.stopped:
            run.refine(tight=rtol < arguments.DEFAULT_TOLERANCE, for_covariance=is_fit)
        result = _result(run, loss, box)
    end = Progress(run.point, run.steps, result.nfev)
    result.status, result.message = reporter.ending(run.status, end, rtol, limit)
    result.cost, result.success = reporter.cost(run.point), result.status > 0
    if request.method == "lm" and not callable(request.jac):
        result.njev = None
    jacobian, result.jac = result.jac, form.restore(result.jac)
    reporter.summarise(result)
    return Minimum(result, jacobian, run.errors)


def _derivative(function: Callable[..., Any], form: Form, steps: tuple[float, ...] | None) -> Any:
    """The Jacobian as a function, or None for differences."""
    if callable(form.request.jac):
        return (
            form.supplied
            if form.pattern is None
            else sparsity.Widening(form.supplied, form.pattern)
        )
    if form.request.jac != "cs":
        return None
    rule = functions.ComplexStep(function, steps)
    if form.pattern is None:
        return rule
    return functools.partial(sparsity.by_complex_steps, rule, form.pattern)


def _result(run: Run, loss: Loss, box: Box | None) -> OptimizeResult:
    x, residual, jacobian = np.array(run.point.x), np.array(run.point.output), run.jacobian
    if loss.rho is None:
        gradient, jacobian = residual @ jacobian, jacobian.copy()
    else:
        slopes, weights = losses.weights(loss.rho, (residual / loss.scale) ** 2)
        gradient, jacobian = (slopes * residual) @ jacobian, jacobian * weights[:, None]
    active = np.zeros(x.size, int)
    if box is not None:
        active = (x >= box.upper).astype(int) - (x <= box.lower)
    return OptimizeResult(
        x=x,
        fun=residual,
        jac=jacobian,
        grad=gradient,
        optimality=float(abs(np.where(active * gradient < 0, 0, gradient)).max()),
        active_mask=active,
        nfev=run.trials.calls,
        njev=run.jacobians.count,
    )
