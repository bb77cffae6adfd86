"""`least_squares`, with SciPy's arguments and result."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxho._scipy import arguments, functions
from jaxho._scipy.arguments import DEFAULT_TOLERANCE, Request
from jaxho._scipy.minimise import Start, minimise


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = DEFAULT_TOLERANCE,
    xtol: float | None = DEFAULT_TOLERANCE,
    gtol: float | None = DEFAULT_TOLERANCE,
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
    x0 = arguments.start("x0", x0)
    box = arguments.bounds(bounds, x0.size)
    if not np.iterable(args):
        raise TypeError(f"args is {arguments.shown(args)}. Pass a tuple: write args=(value,).")
    extra = tuple(args), dict(kwargs or {})
    request = Request(
        jac=functions.Call(jac, *extra) if callable(jac) else jac,
        method=method,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        x_scale=x_scale,
        loss=loss,
        f_scale=f_scale,
        diff_step=diff_step,
        tr_solver=tr_solver,
        tr_options=tr_options,
        jac_sparsity=jac_sparsity,
        max_nfev=max_nfev,
        verbose=verbose,
        callback=callback,
        workers=workers,
    )
    arguments.check(request, "x0", x0, box)

    function = functions.Call(fun, *extra)
    first = functions.as_residual(function(x0.copy()))
    if not np.isfinite(first).all():
        raise ValueError(
            f"{arguments.first_entry('fun(x0)', first, ~np.isfinite(first))}. "
            "Choose an x0 at which fun is real and finite, and check its data for NaNs."
        )
    if not first.size:
        raise ValueError("fun returned an empty array. Return one residual or more.")
    if method == "lm" and first.size < x0.size:
        raise ValueError(
            f"fun returned {first.size} residuals for {x0.size} unknowns, which is too few for "
            "method='lm'. Use 'trf'."
        )
    start = Start(x0, first, functions.rounding_unit(first))
    return minimise(function, start, box, request, is_fit=False).result
