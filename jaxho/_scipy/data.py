"""The data of `curve_fit`, and the weighted residual that they make with a model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from jaxho._scipy.arguments import first_entry, numbers, one_of
from jaxho._scipy.functions import as_array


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
        values = as_array("f", self.function(self.xdata, *params))
        return whiten(self.factor, misfit(values, self.ydata))

    def jacobian(self, jac: Callable[..., Any], by_columns: bool, params: np.ndarray) -> Any:
        matrix = jac(self.xdata, *params)
        if self.factor is None and not by_columns and np.ndim(matrix) == 2:
            return matrix
        matrix = as_array("jac", matrix)
        matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix.T if by_columns else matrix
        if self.factor is not None and len(matrix) != len(self.factor):
            return matrix  # to be refused for its shape
        return whiten(self.factor, matrix)
