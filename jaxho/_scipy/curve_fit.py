"""`curve_fit`, with SciPy's arguments and results."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from jaxho._core.problem import Box
from jaxho._scipy import arguments, functions
from jaxho._scipy.arguments import EPS, Request, first_entry, numbers, one_of
from jaxho._scipy.minimise import Start, minimise
from jaxho._scipy.results import Minimum, covariance

# SciPy hands further keywords to `leastsq` for "lm", and otherwise to `least_squares`.
_TOLERANCES = ("ftol", "xtol", "gtol")
_LM_KEYWORDS = {*_TOLERANCES, "maxfev", "epsfcn", "factor", "diag", "col_deriv"}
_TRF_KEYWORDS = {*Request._fields, "maxfev"} - {"jac", "method"}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """`scipy.optimize.curve_fit`, solved by jaxho. docs/scipy.md lists what differs.

    Example:
        >>> import numpy as np
        >>> def decay(t, height, rate):
        ...     return height * np.exp(-rate * t)
        >>> best, covariance = curve_fit(decay, [0, 1, 2, 3], [3.0, 1.5, 0.7, 0.4])
        >>> print(best.round(2))
        [3.  0.7]
    """
    if p0 is not None:
        p0 = arguments.start("p0", numbers("p0", p0).ravel())
    size = _count_parameters(f) if p0 is None else p0.size
    box = arguments.bounds(bounds, size)
    p0 = _default_start(box, size) if p0 is None else p0
    method = method or ("lm" if box is None else "trf")
    request = _read_keywords(method, "2-point" if jac is None else jac, kwargs, size)
    arguments.check(request, "p0", p0, box)
    xdata, ydata, sigma = read_data(xdata, ydata, sigma, check_finite, nan_policy)
    if method == "lm" and ydata.size != 1:
        _check_counts(ydata.size, size)

    values = functions.as_array("f", f(xdata, *p0))
    first = functions.as_residual(misfit(values, ydata))
    if not np.isfinite(first).all():
        raise ValueError(
            f"{first_entry('(f(xdata, *p0) - ydata)', first, ~np.isfinite(first))} for "
            f"p0={arguments.shown(p0)}. Choose a p0 at which f is real and finite, and check the "
            "data for NaNs."
        )
    if method == "lm":
        _check_counts(first.size, size)
    weighted = Weighted(f, xdata, ydata, noise_factor(sigma, first.size))
    if callable(jac):
        by_columns = bool(kwargs.get("col_deriv"))
        request = request._replace(jac=functools.partial(weighted.jacobian, jac, by_columns))
    start = Start(p0, whiten(weighted.factor, first), functions.rounding_unit(values))
    minimum = minimise(weighted, start, box, request, is_fit=True)
    result = minimum.result
    if not result.success:
        error = RuntimeError(f"The fit failed. {result.message}")
        error.add_note(f"The best parameters seen were {result.x.tolist()}.")
        raise error
    answer = result.x, covariance(minimum, absolute_sigma)
    if not full_output:
        return answer
    return *answer, _details(minimum, method), result.message, result.status


def _count_parameters(function: Callable[..., Any]) -> int:
    signature = inspect.signature(function)
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1:
        raise ValueError(
            f"f{signature} names no parameter after the data. Write it as f(x, a, b), or pass p0."
        )
    return count


def _default_start(box: Box | None, size: int) -> np.ndarray:
    """SciPy's start: 1, or one unit inside a single bound, or midway between two."""
    if box is None:
        return np.ones(size)
    lower, upper = np.asarray(box)
    above, below = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select(
            [above & below, above, below], [lower / 2 + upper / 2, lower + 1, upper - 1], 1.0
        )


def _check_counts(points: int, size: int) -> None:
    if points < size:
        raise TypeError(
            f"There are {points} data points for {size} parameters, which is too few for "
            "method='lm'. Add data, remove parameters, or pass method='trf'."
        )


def _read_keywords(method: str, jac: Any, given: dict[str, Any], size: int) -> Request:
    """Check the further keywords, and translate those of `leastsq`."""
    one_of("method", method, ("trf", "dogbox", "lm"))
    if "args" in given:
        raise ValueError(
            f"curve_fit cannot pass args={arguments.shown(given['args'])} on to f. "
            "Bind them with a lambda or functools.partial."
        )
    known = _LM_KEYWORDS if method == "lm" else _TRF_KEYWORDS
    for name in sorted(given.keys() - known):
        other = "trf" if name in _TRF_KEYWORDS else "lm" if name in _LM_KEYWORDS else None
        raise TypeError(
            f"{name}={arguments.shown(given[name])} is not an option of method={method!r}. "
            + (f"Pass method={other!r} to use it." if other else f"Choose from {sorted(known)}.")
        )
    options = {name: value for name, value in given.items() if name in Request._fields}
    if given.get("maxfev"):
        options.setdefault("max_nfev", given["maxfev"])
    if method == "lm":
        options |= _from_leastsq(given, size)
    return Request(jac, method, **options)


def _from_leastsq(given: dict[str, Any], size: int) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name in given.keys() & _TOLERANCES:
        tolerance = float(numbers(name, given[name]))
        if not tolerance >= 0:
            raise TypeError(f"{name} is {given[name]}. Give a tolerance of zero or more.")
        # A gtol of zero is the default, and any other zero asks for full precision.
        unset = name == "gtol" and tolerance == 0
        options[name] = arguments.DEFAULT_TOLERANCE if unset else max(tolerance, EPS)
    if given.get("epsfcn"):
        options["diff_step"] = max(float(numbers("epsfcn", given["epsfcn"])), EPS) ** 0.5
    if (weights := arguments.scale("diag", given.get("diag"), size)) is not None:
        options["x_scale"] = 1 / weights
    if given.get("factor") is not None:
        warnings.warn(
            f"factor={given['factor']} has no effect, since jaxho puts no bound on the first "
            "step. Leave it out.",
            stacklevel=4,
        )
    return options


def _details(minimum: Minimum, method: str) -> dict[str, Any]:
    """SciPy's `infodict`."""
    result = minimum.result
    details = {"nfev": result.nfev, "fvec": result.fun}
    if method != "lm":
        return details
    if result.njev is not None:
        details["njev"] = result.njev
    rows, size = minimum.jacobian.shape
    q, r, pivots = linalg.qr(minimum.jacobian, mode="economic", pivoting=True, check_finite=False)
    fjac = np.pad(r.T, ((0, 0), (0, rows - size)))
    return details | {"fjac": fjac, "ipvt": pivots, "qtf": q.T @ result.fun}


def read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, np.ndarray, np.ndarray | None]:
    """Arrays of float64 without the omitted points. Other types of `xdata` stay as they are."""
    one_of("nan_policy", nan_policy, (None, "raise", "omit"))
    arrays = {"ydata": numbers("ydata", ydata)}
    if isinstance(xdata, list | tuple | np.ndarray):
        xdata = arrays["xdata"] = numbers("xdata", xdata)
    ydata, sigma = arrays["ydata"], None if sigma is None else numbers("sigma", sigma)
    if ydata.size == 0:
        raise ValueError(f"ydata has shape {ydata.shape}, so there is nothing to fit. Pass data.")
    if check_finite or (check_finite is None and nan_policy is None):
        advice = "Remove that point; nan_policy='omit' without check_finite does so for NaNs"
        _refuse(arrays, lambda array: ~np.isfinite(array), advice)
    elif nan_policy is not None:
        arrays["xdata"] = numbers("With nan_policy, xdata", xdata)
        if nan_policy == "raise":
            _refuse(arrays, np.isnan, "Remove that point, or pass nan_policy='omit'")
        elif any(np.isnan(array).any() for array in arrays.values()):
            return _without_nans(arrays["xdata"], ydata, sigma)
    return xdata, ydata, sigma


def _refuse(arrays: dict[str, np.ndarray], is_faulty: Callable[..., Any], advice: str) -> None:
    for name, array in arrays.items():
        if (faulty := is_faulty(array)).any():
            raise ValueError(f"{first_entry(name, array, faulty)}. {advice}.")


def _without_nans(
    xdata: np.ndarray, ydata: np.ndarray, sigma: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    if ydata.ndim != 1 or xdata.shape[-1:] != ydata.shape:
        raise ValueError(
            f"Points cannot be omitted from xdata of shape {xdata.shape} and ydata of shape "
            f"{ydata.shape}. Make ydata flat, and give xdata its points along the last axis."
        )
    kept = ~(np.isnan(ydata) | np.isnan(xdata).reshape(-1, ydata.size).any(axis=0))
    if not kept.any():
        raise ValueError(f"All {kept.size} points hold a NaN, so none is left. Check the data.")
    if sigma is not None and sigma.size > 1:
        _check_shape(sigma, kept.size)
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    return xdata[..., kept], ydata[kept], sigma


def _check_shape(sigma: np.ndarray, points: int) -> None:
    if sigma.size != 1 and sigma.shape not in ((points,), (points, points)):
        raise ValueError(
            f"sigma has shape {sigma.shape}. Give one standard deviation, a list of {points}, "
            f"or a covariance matrix of shape {(points, points)}."
        )


def noise_factor(sigma: np.ndarray | None, points: int) -> np.ndarray | None:
    """Standard deviations, or the Cholesky factor of a covariance matrix."""
    if sigma is None:
        return None
    _check_shape(sigma, points)
    if sigma.size == 1 or sigma.ndim == 1:
        advice = "Give a positive standard deviation, or inf to ignore the point"
        _refuse({"sigma": sigma}, lambda array: ~(abs(array) > 0), advice)
        return np.full(points, sigma.ravel())
    _refuse({"sigma": sigma}, lambda array: ~np.isfinite(array), "Give finite covariances")
    try:
        return linalg.cholesky(sigma, lower=True)
    except linalg.LinAlgError:
        raise ValueError(
            f"The matrix sigma has an eigenvalue of {linalg.eigvalsh(sigma)[0]:.3g}. Give a "
            "covariance whose eigenvalues are all clearly positive, or standard deviations."
        ) from None


def misfit(values: np.ndarray, ydata: np.ndarray) -> np.ndarray:
    """The model's `values` less the data, as a vector. A single `ydata` serves every value."""
    if values.shape != ydata.shape and ydata.size != 1:
        pairs = zip(values.shape[::-1], ydata.shape[::-1] + (1,) * values.ndim, strict=False)
        if any(ours not in (1, theirs) for ours, theirs in pairs):
            raise ValueError(
                f"f returned shape {values.shape}, but ydata has shape {ydata.shape}. "
                "Make them match: check the shape of xdata."
            )
    return (values - ydata).ravel()


def whiten(factor: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    if factor is None:
        return rows
    if factor.ndim == 1:
        return (rows.T / factor).T
    return linalg.solve_triangular(factor, rows, lower=True, check_finite=False)


@dataclasses.dataclass(frozen=True)
class Weighted:
    """The residual of a fit, as a function of its parameters."""

    function: Callable[..., Any]
    xdata: Any
    ydata: np.ndarray
    factor: np.ndarray | None

    def __call__(self, params: np.ndarray) -> np.ndarray:
        values = functions.as_array("f", self.function(self.xdata, *params))
        return whiten(self.factor, misfit(values, self.ydata))

    def jacobian(self, jac: Callable[..., Any], by_columns: bool, params: np.ndarray) -> Any:
        matrix = jac(self.xdata, *params)
        if self.factor is None and not by_columns and np.ndim(matrix) == 2:
            return matrix
        matrix = functions.as_array("jac", matrix)
        matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix.T if by_columns else matrix
        if self.factor is not None and len(matrix) != len(self.factor):
            return matrix  # to be refused for its shape
        return whiten(self.factor, matrix)
