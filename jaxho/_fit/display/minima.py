"""Other minima that describe the data about as well as the fit does."""

from typing import Any

import jax
import numpy as np

from jaxho._fit.single.estimates import Estimates
from jaxho._fit.uncertainty.predict import predict

# A minimum competes if its χ² is within this many variances: the 99% level of one parameter.
_ABOUT_AS_WELL = 6.63
# Costs closer than this share are equal, as far as a search from many starts can tell.
_EQUAL_COST = 1e-4
# Two minima are one curve in other words, such as with two like peaks swapped, if they differ
# by less than this many standard deviations of the noise, or this share of the curve's range.
_SAME_BY_NOISE, _SAME_BY_RANGE = 0.1, 1e-3
_MAX_COMPARED = 16
# Where the curves are also compared between neighbouring points, which tells an alias.
_BETWEEN = (5**0.5 - 1) / 2


def competing_minima(fit: Estimates) -> list[tuple[int, float]]:
    """The rows of `minima` that give another curve at about the best χ², and their χ²."""
    minima = fit.solution.minima
    if minima is None or not fit.success:
        return []
    chi2, best = 2 * np.asarray(minima.cost), float(fit.chi2)
    variance = 1.0 if fit._request.spec.absolute else best / max(int(fit.dof), 1)
    # With exact data, all that fit to a few digits are equal.
    y = np.asarray(fit._inputs.y)
    exact = 0 if fit._inputs.sigma is not None else (1e-7 * np.nanmax(abs(y))) ** 2 * y.size
    limit = best * (1 + _EQUAL_COST) + _ABOUT_AS_WELL * variance + exact
    close = np.flatnonzero(chi2 <= limit)[1 : _MAX_COMPARED + 1]
    if not close.size:
        return []
    try:
        curves = [_curve(fit, fit.params)]
    except (ValueError, TypeError, RuntimeError):  # a pickled fit may have lost its model
        return [(int(i), float(chi2[i])) for i in close if chi2[i] > best * (1 + _EQUAL_COST)]
    at_data = curves[0][: y.size]
    noise = np.sqrt(np.nanmean(abs(at_data - y.ravel()) ** 2))
    tolerance = max(
        _SAME_BY_NOISE * noise, _SAME_BY_RANGE * np.nanmax(abs(at_data - np.nanmean(at_data)))
    )
    found = []
    for i in close:
        curve = _curve(fit, minima[i].x)
        if all(np.sqrt(np.nanmean(abs(curve - other) ** 2)) > tolerance for other in curves):
            curves.append(curve)
            found.append((int(i), float(chi2[i])))
    return found


def _curve(fit: Estimates, params: Any) -> np.ndarray:
    """The model at the data and, along a plain axis of floats, between the points."""
    moved, x = fit._with_solution(x=params), fit._inputs.x
    places: list[Any] = [None]
    if getattr(x, "shape", None) == fit._inputs.y.shape and x.ndim == 1 and x.dtype.kind == "f":
        x = np.sort(x)
        places.append(x + _BETWEEN * np.diff(x, append=2 * x[-1] - x[-2:][0]))
    values = [predict(moved, place, None, 0.95, None) for place in places]
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(values)])
