"""The caller's functions, with checks on what they return.

They are wrapped in classes, not closures, so that a process pool can pickle them.
"""

import concurrent.futures
import contextlib
import dataclasses
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxho._linear import compressed
from jaxho._linear.pattern import Pattern, canonical, read_pattern
from jaxho._linear.sparse import analyse
from jaxho._scipy.arguments import EPS, Request, numbers, shown

# An imaginary step cancels nothing, so it can be far below the rounding unit.
_IMAGINARY_STEP = 1e-20
_LSMR_OPTIONS = ("atol", "btol", "conlim", "damp", "maxiter", "regularize", "show", "x0")
_DENSE, _SPARSE, _OPERATOR = "a dense array", "a sparse matrix", "a LinearOperator"


@dataclasses.dataclass(frozen=True)
class Call:
    """A function with its further arguments bound."""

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
    """A function that must return this number of `rows` every time."""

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


class Model:
    """A function of a vector, extended to leading axes. Points that hold a NaN are skipped.

    Past the `limit` of calls it makes none, and so every trial fails. The `first` call is
    not made if its result is given.
    """

    def __init__(
        self,
        function: Callable[..., np.ndarray],
        rows: int,
        mapper: Any,
        limit: float = np.inf,
        first: Any = None,
    ) -> None:
        self.function, self.rows, self.mapper, self.limit = function, rows, mapper, limit
        self.first, self.calls, self.refused = first, 0, False

    def __call__(self, x: Any) -> Any:
        if self.first is not None and not self.calls:
            self.calls = 1
            return self.first.astype(float)
        if x.ndim == 1 and self.calls < self.limit and not np.count_nonzero(np.isnan(x)):
            self.calls += 1
            return self.function(x.copy()).astype(float, copy=False)
        points = x.reshape(-1, x.shape[-1])
        if np.count_nonzero(gaps := np.isnan(points)):
            results, wanted = np.full((len(points), self.rows), np.nan), ~gaps.any(axis=1)
            results[wanted] = self(points[wanted])
        elif self.calls + len(points) > self.limit:
            results, self.refused = np.full((len(points), self.rows), np.nan), True
        else:
            self.calls += len(points)
            results = np.array(list(self.mapper(self.function, [*points.copy()])), float)
        return results.reshape(*x.shape[:-1], self.rows)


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


class Form:
    """The form in which the caller gives the Jacobian, and so expects it back.

    Attributes:
        pattern: None if the solver gets a dense array, as it must for a fit's covariance.
    """

    def __init__(self, request: Request, x0: np.ndarray, rows: int, is_fit: bool) -> None:
        self.request, self.shape, self.kind = request, (rows, x0.size), _DENSE
        self.pattern: Pattern | None = None
        self._first: dict[bytes, Any] = {}
        given = request.jac_sparsity
        if callable(request.jac):
            given = self._first[x0.tobytes()] = self._evaluate(x0)
        elif given is not None:
            self._adopt(_SPARSE, "jac_sparsity asks for")
            given = given if sparse.issparse(given) else np.atleast_2d(given)
            self._check_shape("jac_sparsity has", given.shape)
        if request.tr_solver == "lsmr":
            self._check_lsmr_options()
        if self.kind == _SPARSE and not is_fit:
            self.pattern = read_pattern(given)
        elif request.tr_solver == "lsmr" or request.tr_options or request.jac_sparsity is not None:
            warnings.warn(
                "This call uses a dense Jacobian, so tr_solver='lsmr', tr_options and "
                "jac_sparsity have no effect. For many unknowns call least_squares with "
                "jac_sparsity or a sparse jac.",
                stacklevel=4,
            )

    def supplied(self, x: np.ndarray) -> Any:
        """The caller's Jacobian at `x`, as the solver takes it."""
        matrix = self._first.pop(x.tobytes(), None)
        matrix = self._evaluate(x) if matrix is None else matrix
        if self.pattern is None and not isinstance(matrix, np.ndarray):
            matrix = matrix @ np.eye(x.size)
        if self.pattern is None:
            return np.array(numbers("The result of jac", matrix))
        matrix = canonical(matrix)
        matrix.data = numbers("The result of jac", matrix.data)
        return matrix

    def restore(self, matrix: Any) -> Any:
        if self.kind == _DENSE:
            return matrix
        return canonical(matrix) if self.kind == _SPARSE else aslinearoperator(matrix)

    def _evaluate(self, x: np.ndarray) -> Any:
        matrix = self.request.jac(x.copy())
        if sparse.issparse(matrix) or isinstance(matrix, LinearOperator):
            self._adopt(_SPARSE if sparse.issparse(matrix) else _OPERATOR, "jac returned")
        else:
            matrix = np.atleast_2d(as_array("jac", matrix))
        self._check_shape("jac returned", matrix.shape)
        return matrix

    def _adopt(self, kind: str, cause: str) -> None:
        request, self.kind = self.request, kind
        clashes = {
            "method='lm'": request.method == "lm",
            "tr_solver='exact'": request.tr_solver == "exact",
            "x_scale='jac'": kind == _OPERATOR and isinstance(request.x_scale, str),
        }
        for option, clash in clashes.items():
            if clash:
                raise ValueError(
                    f"{cause} {kind}, which does not go with {option}. "
                    f"Leave that option out, or use {_DENSE}."
                )
        self._check_lsmr_options()

    def _check_lsmr_options(self) -> None:
        if unknown := set(self.request.tr_options or ()).difference(_LSMR_OPTIONS):
            raise TypeError(f"tr_options holds {sorted(unknown)}. Keep to {_LSMR_OPTIONS}.")

    def _check_shape(self, cause: str, found: tuple[int, ...]) -> None:
        if found != self.shape:
            raise ValueError(
                f"{cause} shape {found}. Make it {self.shape}: "
                "a row for each residual and a column for each unknown."
            )


def by_complex_steps(rule: ComplexStep, pattern: Pattern, x: np.ndarray) -> Any:
    """One imaginary step for each colour, and one in a random direction as a check."""
    colouring, steps = analyse(pattern).colouring, rule.steps(x)

    def along(direction: Any) -> Any:
        return rule.along(x, direction * steps)

    changes = np.stack([along(colouring.colours == label) for label in range(colouring.count)])
    entries, eps = changes.ravel()[colouring.places], float(np.finfo(float).eps)
    direction: Any = np.random.default_rng(0).uniform(0.5, 1, x.size)
    compressed.check(pattern, entries, direction, along(direction), along, eps, eps, 0).refuse()
    return pattern.matrix(entries / steps[pattern.columns])


class Widening:
    """The caller's sparse Jacobians, on the union of their patterns so far.

    SciPy drops entries that happen to be zero, and each new pattern needs a new ordering.
    """

    def __init__(self, jac: Callable[[np.ndarray], Any], pattern: Pattern) -> None:
        self.jac, self.pattern = jac, pattern

    def __call__(self, x: np.ndarray) -> Any:
        matrix = self.jac(x)
        if (found := Pattern(matrix)) == self.pattern:
            return matrix
        self.pattern = Pattern(canonical(self.pattern.matrix() + found.matrix()))
        return self.pattern.matrix(matrix[self.pattern.rows, self.pattern.columns])
