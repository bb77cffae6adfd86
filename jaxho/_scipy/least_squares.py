"""`least_squares`, with SciPy's arguments and result."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxho._base.status import Status
from jaxho._damping.adaptive import Adaptive
from jaxho._inputs.losses import Rho
from jaxho._inputs.options import LEAN_CORRECTION, read_options
from jaxho._scipy import arguments, driver
from jaxho._scipy.driver import Outcome
from jaxho._scipy.losses import gradient_and_jacobian, read_loss

_STOPPED, _FAILED, _OUT_OF_EVALUATIONS = -2, -1, 0
_CODES = {Status.ROOT: 1, Status.CONVERGED: 2, Status.PRECISION_LIMIT: 3}


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """`scipy.optimize.least_squares`, solved by jaxho. docs/scipy.md lists what differs.

    Example:
        >>> result = least_squares(lambda p: [10 * (p[1] - p[0] ** 2), 1 - p[0]], [-1.2, 1])
        >>> print(result.success, result.x.round(6))
        True [1. 1.]
    """
    x0 = arguments.start(x0)
    lower, upper = arguments.bounds(bounds, x0.size)
    arguments.check(x0, jac, lower, upper, method, loss, tr_solver, max_nfev, verbose)
    rtol = arguments.tolerance(ftol, xtol, gtol, method)
    if tr_solver == "lsmr" or tr_options or jac_sparsity is not None:
        warnings.warn(
            "jaxho.scipy uses a dense Jacobian, so tr_solver='lsmr', tr_options and jac_sparsity "
            "have no effect. For many unknowns use jaxho.solve(..., jacobian='matrix-free').",
            stacklevel=2,
        )

    call = arguments.Call(fun, tuple(args), dict(kwargs or {}))
    first = arguments.Residual(call)(x0.copy())
    if not np.all(np.isfinite(first)):
        raise ValueError("Residuals are not finite in the initial point.")
    if method == "lm" and first.size < x0.size:
        raise ValueError(
            f"Method 'lm' needs at least as many residuals ({first.size}) as variables ({x0.size})."
        )

    rho = read_loss(loss)
    source: Any = arguments.differences(jac, diff_step, x0.size)
    if source is None:
        source = (
            arguments.ComplexStep(call, diff_step)
            if jac == "cs"
            else arguments.Matrix(dataclasses.replace(call, function=jac), (first.size, x0.size))
        )
    options = read_options(
        correction=LEAN_CORRECTION,
        damping=Adaptive(),
        jacobian=source,
        x_scale=arguments.scale(x_scale, x0.size),
        loss_scale=float(f_scale),
        rtol=rtol,
        max_steps=np.inf,
    )
    if callable(loss) and np.shape(loss((first / f_scale) ** 2)) != (3, first.size):
        raise ValueError(f"`loss` must return an array of shape (3, {first.size}).")
    watcher = _Watcher(callback, verbose)
    limit = 1000 * x0.size if max_nfev is None else max_nfev
    box = (lower, upper) if np.isfinite([lower, upper]).any() else None
    with arguments.executor(workers) as executor:
        end = driver.run(
            arguments.Residual(call), x0, first, box, options, rho, limit, executor, watcher
        )
    result = _result(end, watcher, rho, float(f_scale), lower, upper)
    if verbose:
        print(result.message)
        print(
            f"Function evaluations {result.nfev}, initial cost {watcher.first_cost:.4e}, "
            f"final cost {result.cost:.4e}, first-order optimality {result.optimality:.2e}."
        )
    return result


class _Watcher:
    """Reports each step, and decides whether another may follow."""

    def __init__(self, callback: Callable[..., Any] | None, verbose: int) -> None:
        self.callback, self.verbose = callback, verbose
        self.last: Outcome | None = None
        self.first_cost = np.nan
        self.stopped = False

    def __call__(self, now: Outcome) -> bool:
        last, self.last = self.last, now
        if last is None:
            self.first_cost = now.cost
            self._print("Iteration", "Total nfev", "Cost", "Cost reduction", "Step norm")
            self._print(0, now.trials, f"{now.cost:.4e}")
        elif now.steps > last.steps:
            fall, length = last.cost - now.cost, np.linalg.norm(now.x - last.x)
            self._print(now.steps, now.trials, f"{now.cost:.4e}", f"{fall:.2e}", f"{length:.2e}")
            self._call_back(now)
        return not self.stopped

    def _print(self, *cells: Any) -> None:
        if self.verbose == 2:
            print("".join(f"{cell:^15}" for cell in cells))

    def _call_back(self, now: Outcome) -> None:
        if self.callback is None:
            return
        try:
            names = set(inspect.signature(self.callback).parameters)
        except ValueError:  # some built-in functions have no signature
            names = set()
        try:
            if names == {"intermediate_result"}:
                so_far = OptimizeResult(
                    x=now.x.copy(), fun=now.residual, cost=now.cost, nit=now.steps, nfev=now.trials
                )
                self.callback(intermediate_result=so_far)
            else:
                self.callback(now.x.copy())
        except StopIteration:
            self.stopped = True


def _result(
    end: Outcome,
    watcher: _Watcher,
    rho: Rho | None,
    scale: float,
    lower: np.ndarray,
    upper: np.ndarray,
) -> OptimizeResult:
    if watcher.stopped:
        status, message = _STOPPED, "Stopped because the callback raised `StopIteration`."
    elif end.status == Status.MAX_STEPS:
        status, message = (
            _OUT_OF_EVALUATIONS,
            "The maximum number of function evaluations is exceeded.",
        )
    else:
        status, message = _CODES.get(end.status, _FAILED), end.status.message
    assert end.jacobian is not None
    gradient, jacobian = gradient_and_jacobian(rho, scale, end.residual, end.jacobian)
    active = (end.x >= upper).astype(int) - (end.x <= lower)
    return OptimizeResult(
        x=end.x,
        cost=end.cost,
        fun=end.residual,
        jac=jacobian,
        grad=gradient,
        optimality=float(np.abs(np.where(active * gradient < 0, 0, gradient)).max()),
        active_mask=active,
        nfev=end.trials,
        njev=end.jacobians,
        status=status,
        message=message,
        success=status > 0,
    )
