"""SciPy's arguments: their checks, and their translation to the solver's."""

import concurrent.futures
import contextlib
import dataclasses
import multiprocessing
import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from jaxho._inputs.losses import LOSSES
from jaxho._linear.sources import Differences

_EPS = float(np.finfo(float).eps)


def start(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0):
        raise ValueError("`x0` must be real.")
    x0 = np.atleast_1d(np.array(x0, dtype=float))
    if x0.ndim > 1:
        raise ValueError("`x0` must have at most 1 dimension.")
    return x0


def bounds(given: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(given, Bounds):
        given = np.squeeze(given.lb), np.squeeze(given.ub)
    if len(given) != 2:
        raise ValueError("`bounds` must contain 2 elements.")
    lower, upper = (np.asarray(side, dtype=float) for side in given)
    if {lower.shape, upper.shape} - {(), (size,)}:
        raise ValueError("Inconsistent shapes between bounds and `x0`.")
    return np.resize(lower, size), np.resize(upper, size)


def check(
    x0: np.ndarray,
    jac: Any,
    lower: np.ndarray,
    upper: np.ndarray,
    method: str,
    loss: Any,
    tr_solver: Any,
    max_nfev: Any,
    verbose: Any,
) -> None:
    """Refuse what SciPy refuses, with the same exception."""
    faults = {
        "`method` must be 'trf', 'dogbox' or 'lm'.": method not in ("trf", "dogbox", "lm"),
        "`jac` must be '2-point', '3-point', 'cs' or callable.": not callable(jac)
        and jac not in ("2-point", "3-point", "cs"),
        "`tr_solver` must be None, 'exact' or 'lsmr'.": tr_solver not in (None, "exact", "lsmr"),
        f"`loss` must be one of {['linear', *LOSSES]} or a callable.": not callable(loss)
        and loss not in ("linear", *LOSSES),
        "method='lm' supports only 'linear' loss function.": method == "lm" and loss != "linear",
        "`verbose` must be in [0, 1, 2].": verbose not in (0, 1, 2),
        "`max_nfev` must be None or positive integer.": max_nfev is not None and max_nfev <= 0,
        "Method 'lm' doesn't support bounds.": method == "lm" and np.isfinite([lower, upper]).any(),
        "Each lower bound must be strictly less than each upper bound.": not np.all(lower < upper),
        "Initial guess is outside of provided bounds": not np.all((lower <= x0) & (x0 <= upper)),
    }
    for message, faulty in faults.items():
        if faulty:
            raise ValueError(message)


def tolerance(ftol: float | None, xtol: float | None, gtol: float | None, method: str) -> float:
    """SciPy stops at the first tolerance that is met, so the loosest one counts."""
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    active = [value for value in given.values() if value is not None and value >= _EPS]
    if method == "lm" and len(active) < len(given):
        raise ValueError(
            f"All tolerances must be higher than machine epsilon ({_EPS:.2e}) for method 'lm'."
        )
    for name, value in given.items():
        if value is not None and value < _EPS:
            warnings.warn(
                f"`{name}` is below the machine epsilon ({_EPS:.2e}), which disables it.",
                stacklevel=3,
            )
    if not active:
        raise ValueError(
            f"At least one of the tolerances must be higher than machine epsilon ({_EPS:.2e})."
        )
    return float(max(active))


def scale(x_scale: Any, size: int) -> Any:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return "auto"
    try:
        sizes = np.asarray(x_scale, dtype=float)
    except (TypeError, ValueError):
        sizes = np.zeros(())
    if not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise ValueError("`x_scale` must be 'jac' or array_like with positive numbers.")
    if sizes.shape not in ((), (size,)):
        raise ValueError("Inconsistent shapes between `x_scale` and `x0`.")
    return np.resize(sizes, size)


def differences(jac: Any, diff_step: Any, size: int) -> Differences | None:
    if callable(jac) or jac == "cs":
        return None
    steps = (
        None
        if diff_step is None
        else tuple(np.broadcast_to(np.abs(diff_step), size).astype(float).tolist())
    )
    return Differences(central=jac == "3-point", relative_step=steps)


class _MapExecutor(concurrent.futures.Executor):
    def __init__(self, mapper: Callable[..., Any]) -> None:
        self.mapper = mapper

    def map(self, fn: Callable[..., Any], *iterables: Any, **_: Any) -> Any:
        return self.mapper(fn, *iterables)


def executor(workers: Any) -> contextlib.AbstractContextManager[concurrent.futures.Executor | None]:
    """SciPy's `workers`: a function like `map`, or a number of processes."""
    if workers is None or workers == 1:
        return contextlib.nullcontext()
    if callable(workers):
        return _MapExecutor(workers)
    # Forking is not safe beside JAX's threads.
    count = None if operator.index(workers) == -1 else workers
    return concurrent.futures.ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


# Callables below are classes, not closures, so that a process pool can pickle them.


@dataclasses.dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, x: np.ndarray) -> Any:
        return self.function(x, *self.args, **self.kwargs)


@dataclasses.dataclass(frozen=True)
class Residual:
    call: Call

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = np.atleast_1d(np.asarray(self.call(x)))
        if values.ndim > 1:
            raise ValueError(f"`fun` must return at most 1-d array_like, not shape {values.shape}.")
        if np.iscomplexobj(values):
            return np.where(values.imag, np.nan, values.real)
        return values.copy() if values.dtype.kind == "f" else values.astype(float)


@dataclasses.dataclass(frozen=True)
class Matrix:
    """The caller's Jacobian, as a dense array."""

    call: Call
    shape: tuple[int, int]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        matrix = self.call(x)
        if sparse.issparse(matrix) or isinstance(matrix, LinearOperator):
            matrix = matrix @ np.eye(x.size)
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape != self.shape:
            raise ValueError(
                f"`jac` returned the wrong shape: {matrix.shape} where {self.shape} is needed."
            )
        return matrix


@dataclasses.dataclass(frozen=True)
class ComplexStep:
    """The Jacobian of an analytic function, from steps along the imaginary axis."""

    call: Call
    relative_step: Any

    def __call__(self, x: np.ndarray) -> np.ndarray:
        steps = (1e-20 if self.relative_step is None else self.relative_step) * np.where(
            x == 0, 1, np.abs(x)
        )
        columns = [np.atleast_1d(self.call(x + 1j * step)).imag for step in np.diag(steps)]
        return np.stack(columns, axis=1) / steps
