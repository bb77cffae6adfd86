"""The caller's functions, with checks on what they return.

They are wrapped in classes, not closures, so that a process pool can pickle them.
"""

import concurrent.futures
import contextlib
import dataclasses
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxho._scipy.arguments import EPS, numbers, shown

# An imaginary step cancels nothing, so it can be far below the rounding unit.
_IMAGINARY_STEP = 1e-20


@dataclasses.dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, x: np.ndarray) -> Any:
        return self.function(x, *self.args, **self.kwargs)


def as_array(name: str, returned: Any) -> np.ndarray:
    """What the function `name` has `returned`, as real or complex floats of its own precision."""
    if returned is None:
        raise ValueError(f"{name} returned None. End it with a return statement.")
    try:
        values = np.asarray(returned)
    except ValueError:
        raise ValueError(
            f"{name} returned parts of unequal shape: {shown(returned)}. Join them with np.hstack."
        ) from None
    return values if values.dtype.kind in "fc" else numbers(f"The result of {name}", values)


def rounding_unit(values: np.ndarray) -> float:
    return max(EPS, float(np.finfo(values.dtype).eps))


def as_residual(returned: Any) -> np.ndarray:
    """A real vector. An entry that has left the real line counts as undefined."""
    values = as_array("fun", returned)
    if values.ndim > 1:
        raise ValueError(f"fun returned shape {values.shape}. Flatten the result with .ravel().")
    if values.dtype.kind == "c":
        values = np.where(values.imag, np.nan, values.real)
    return np.array(values, ndmin=1)


@dataclasses.dataclass(frozen=True)
class Residual:
    function: Callable[[np.ndarray], Any]
    rows: int

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = as_residual(self.function(x))
        if len(values) != self.rows:
            raise ValueError(
                f"There were {self.rows} residuals at the start, but {len(values)} at {shown(x)}. "
                "Return the same number every time."
            )
        return values


@dataclasses.dataclass(frozen=True)
class ComplexStep:
    """The Jacobian of an analytic function, from steps along the imaginary axis."""

    function: Callable[[np.ndarray], Any]
    relative_steps: tuple[float, ...] | None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        steps = self.steps(x)
        return np.stack([self.along(x, step) for step in np.diag(steps)], axis=1) / steps

    def along(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.atleast_1d(self.function(x + 1j * step)).imag

    def steps(self, x: np.ndarray) -> np.ndarray:
        shares = np.maximum(self.relative_steps or 0, _IMAGINARY_STEP)
        return shares * np.where(abs(x) * _IMAGINARY_STEP < np.finfo(float).tiny, 1, abs(x))


@contextlib.contextmanager
def mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    """A function like `map` for SciPy's `workers`, which is one or a number of processes."""
    if workers is None or callable(workers) or workers == 1:
        yield workers if callable(workers) else map
        return
    if not isinstance(workers, int | np.integer) or not (workers > 0 or workers == -1):
        raise ValueError(
            f"workers is {shown(workers)}. Pass a number of processes, -1 for one on each core, "
            "or a function like map."
        )
    # Forking is not safe beside JAX's threads.
    count, context = None if workers == -1 else int(workers), multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(count, context) as pool:
        yield pool.map
