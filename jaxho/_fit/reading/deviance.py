"""The deviance of Poisson counts as a residual."""

import numpy as np
from jax import Array

from jaxho._arguments.losses import series_or
from jaxho._core.arrays import namespace

# Below this relative excess of a mean over its count, the deviance is summed as a series.
_SERIES_RANGE = 0.03


def least_mean(values: Array) -> float:
    """Keeps the slope of √mean finite where a mean is exactly zero."""
    return float(np.finfo(values.dtype).eps) ** 2


def deviance(mean: Array, count: Array, lift: Array | None) -> tuple[Array, Array]:
    """The signed root of `2(μ − y + y·log(y/μ))`, and its slope in μ.

    Its squares sum to −2 log likelihood, unless empty bins get a `lift`: the δ of `Noise`.
    """
    xp, seen = namespace(mean), count > 0
    safe = xp.where(seen, count, 1)
    excess = xp.where(seen, mean - count, 0) / safe
    coefficients = tuple(2 * (-1) ** k / (k + 2) for k in range(11))
    most = 1 / np.finfo(excess.dtype).tiny
    shape = series_or(
        abs(excess) < _SERIES_RANGE,
        excess,
        coefficients,
        # u² could overflow, and a vast mean would then pass for a perfect fit.
        lambda u: (u - _log_ratio(u, mean / safe)) / u * (2 / xp.minimum(u, most)),
    )
    raised = xp.where(mean < 0, 0, mean) + (least_mean(mean) if lift is None else lift)
    root = xp.sqrt(safe) * xp.sqrt(xp.where(seen, shape, 2 * raised))
    slope = safe / xp.where(seen, mean * root, root)
    empty = root if lift is None else root + xp.where(mean < 0, mean, 0) * slope
    return xp.where(seen, excess * root, empty), slope


def _log_ratio(excess: Array, ratio: Array) -> Array:
    """`log(1 + excess)`, accurate for a mean far below the count too."""
    xp, low = namespace(excess), excess < -0.5
    return xp.where(low, xp.log(xp.where(low, ratio, 1)), xp.log1p(xp.where(low, 0, excess)))
