"""The covariance that `curve_fit` returns."""

import warnings

import numpy as np
from scipy.optimize import OptimizeWarning

from jaxho._scipy.arguments import EPS
from jaxho._scipy.minimise import Minimum
from jaxho._scipy.refinement import unit_columns

# A singular value counts as zero within this many times the error of J along its direction,
_MARGIN = 3
# which is never less than the SVD's own.
_LEAST_ERROR = 16 * EPS
# A parameter with more than this share in a null direction is undetermined in any case.
_MAX_TILT = 1e-2


def covariance(minimum: Minimum, absolute_sigma: bool) -> np.ndarray:
    """Infinite, with a warning, for what the data do not determine."""
    rows, size = minimum.jacobian.shape
    if not np.isfinite(minimum.jacobian).all():
        return _unknown(size, "the Jacobian is not finite at the answer. Check jac, or set bounds")
    if rows <= size and not absolute_sigma:
        return _unknown(
            size,
            f"{rows} points for {size} parameters leave none to measure the noise. "
            "Add data, or pass sigma with absolute_sigma=True",
        )
    matrix, lengths = unit_columns(minimum.jacobian)
    errors = np.where(matrix.any(axis=0), minimum.errors, 0)
    if rows < size:
        matrix = np.pad(matrix, ((0, size - rows), (0, 0)))
    _, values, right = np.linalg.svd(matrix, full_matrices=False)
    noise = _MARGIN * (np.linalg.norm(right * errors, axis=1) + _LEAST_ERROR * values[0])
    ranked = values > noise
    variance = 1 if absolute_sigma else 2 * minimum.result.cost / (rows - ranked.sum())
    root = right[ranked] / values[ranked, None] * (np.sqrt(abs(variance)) / lengths)
    result = root.T @ root
    if ranked.all():
        return result
    # The error of J tilts a null direction by about that error over the gap to the others.
    tilt = min(noise[~ranked].max() / values[ranked].min(initial=np.inf), _MAX_TILT)
    undetermined = np.linalg.norm(right[~ranked], axis=0) > max(tilt, _LEAST_ERROR)
    result[undetermined, :] = result[:, undetermined] = np.inf
    _warn(
        f"pcov is infinite for the parameters at {np.flatnonzero(undetermined).tolist()}, which "
        "the data do not determine. Fix or remove one, centre xdata, or try another p0.",
        stacklevel=4,
    )
    return result


def _unknown(size: int, reason: str) -> np.ndarray:
    _warn(f"pcov is infinite, since {reason}.", stacklevel=5)
    return np.full((size, size), np.inf)


def _warn(message: str, stacklevel: int) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=stacklevel)
