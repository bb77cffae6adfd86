"""What a run says: its steps, to the screen and the callback, and how it ended."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxho._core.problem import Point
from jaxho._core.status import Status
from jaxho._scipy.driver import Progress

_STOPPED, _FAILED = -2, -1
# SciPy's number for each ending, and what it means in terms of SciPy's arguments.
_ENDINGS = {
    Status.ROOT: (1, "Found a root: the norm of the residual is {norm:.3g}."),
    Status.CONVERGED: (2, "Converged: no step can improve the result by more than {rtol:.3g}."),
    Status.PRECISION_LIMIT: (
        3,
        "Converged as far as rounding allows: it hides any gain on a cost of {cost:.6g}.",
    ),
    Status.MAX_STEPS: (
        0,
        "Used all {limit:.0f} evaluations allowed, and the cost is {cost:.6g}. "
        "Raise max_nfev (maxfev in curve_fit), or start again from the best point.",
    ),
    Status.STALLED: (
        _FAILED,
        "Stalled at a cost of {cost:.6g}, which is not a minimum. Check that the function is "
        "smooth and finite nearby and that any jac is right; if it is noisy, raise diff_step.",
    ),
    Status.NO_RESPONSE: (
        _FAILED,
        "Stopped on a plateau at a cost of {cost:.6g}: the function does not respond to some "
        "unknown here. Start closer to the answer, or set bounds.",
    ),
    Status.NONFINITE_JACOBIAN: (
        _FAILED,
        "The Jacobian is NaN or infinite at a cost of {cost:.6g}. Check any jac, or set bounds "
        "that keep the unknowns where the function is smooth.",
    ),
    Status.NONFINITE_START: (
        _FAILED,
        "The cost at the start is {cost}. Start closer to the answer, and check that any loss "
        "is finite and rises with z.",
    ),
}


class Reporter:
    """Reports each step, and decides whether another may follow."""

    def __init__(self, callback: Callable[..., Any] | None, verbose: int, offset: float) -> None:
        """`offset` is the cost of a residual of zero."""
        self.callback, self.verbose, self.offset = callback, verbose, offset
        self.last: Progress | None = None
        self.first_cost = np.nan
        self.stopped = False

    def cost(self, point: Point) -> float:
        return float(point.norm) * float(point.norm) / 2 + self.offset

    def __call__(self, now: Progress) -> bool:
        last, self.last = self.last, now
        if last is None:
            self.first_cost = self.cost(now.point)
            self._print_row("step", "evaluations", "cost", "fall in cost", "step length")
            self._print_row(0, now.evaluations, f"{self.first_cost:.6g}")
        elif now.steps > last.steps and (self.verbose or self.callback is not None):
            cost, length = self.cost(now.point), np.linalg.norm(now.point.x - last.point.x)
            fall = self.cost(last.point) - cost
            self._print_row(
                now.steps, now.evaluations, f"{cost:.6g}", f"{fall:.3g}", f"{length:.3g}"
            )
            self._call_back(now, cost)
        return not self.stopped

    def ending(self, status: Status, end: Progress, rtol: float, limit: float) -> tuple[int, str]:
        """SciPy's `status`, and a message."""
        if self.stopped:
            return (
                _STOPPED,
                f"Your callback ended the run at step {end.steps}. x is the best so far.",
            )
        number, text = _ENDINGS.get(status, (_FAILED, status.message))
        return number, text.format(
            norm=float(end.point.norm), cost=self.cost(end.point), rtol=rtol, limit=limit
        )

    def summarise(self, result: OptimizeResult) -> None:
        if self.verbose:
            print(result.message)
            print(
                f"The cost went from {self.first_cost:.6g} to {result.cost:.6g} in {result.nfev} "
                f"evaluations. The largest slope that remains is {result.optimality:.3g}."
            )

    def _print_row(self, *cells: Any) -> None:
        if self.verbose == 2:
            print(f"{cells[0]:>5}" + "".join(f"{cell:>14}" for cell in cells[1:]))

    def _call_back(self, now: Progress, cost: float) -> None:
        if self.callback is None:
            return
        try:
            names = set(inspect.signature(self.callback).parameters)
        except ValueError:  # some built-in functions have no signature
            names = set()
        x, fun = np.array(now.point.x), np.array(now.point.output)
        try:
            if names == {"intermediate_result"}:
                so_far = OptimizeResult(
                    x=x, fun=fun, cost=cost, nit=now.steps, nfev=now.evaluations
                )
                self.callback(intermediate_result=so_far)
            else:
                self.callback(x)
        except StopIteration:
            self.stopped = True
