"""The data as a guess sees them: flat, sorted, weighted, and not too many."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._fit.reading.noise import deviations

# Longer data are thinned to this many points, which bounds the time and memory of a guess.
_MAX_POINTS = 8192
# Under a robust loss, a running median over this many points removes isolated outliers.
_MEDIAN_POINTS = 5


class Samples(NamedTuple):
    """In two dimensions `x`, `low` and `span` are pairs, and nothing is sorted."""

    x: Any  # ascending
    y: Any
    weight: Any  # proportional to 1 / sigma, at most 1, and zero where a point is missing
    low: Any  # the least x
    span: Any  # the range of x
    spacing: Any  # the usual distance between neighbours, in one dimension
    size: int  # the number of points before any thinning


def coordinates(xp: Any, x: Any, dimensions: int) -> Any:
    """An array or, in two dimensions, a pair of them."""
    if dimensions == 1:
        if isinstance(x, Mapping) or (isinstance(x, tuple) and any(map(np.ndim, x))):
            raise ValueError("This model has one predictor, so x must be one array.")
        return xp.asarray(x)
    if isinstance(x, Mapping):
        x = tuple(x[key] for key in sorted(x))
    if not isinstance(x, tuple):
        x = xp.asarray(x)
        x = xp.moveaxis(x, -1, 0) if x.shape[:1] != (2,) and x.shape[-1:] == (2,) else x
    if (isinstance(x, tuple) and len(x) == 2) or getattr(x, "shape", ())[:1] == (2,):
        return xp.asarray(x[0]), xp.asarray(x[1])
    raise ValueError(
        "This model has two predictors, so x must be a pair of arrays, "
        "or an array whose first or last axis has length 2."
    )


def read_samples(xp: Any, x: Any, y: Any, sigma: Any, poisson: bool, robust: bool) -> Samples:
    """`x` comes from `coordinates`. Points with a NaN or an unusable sigma get no weight."""
    axes = x if isinstance(x, tuple) else (x,)
    shape = np.broadcast_shapes(*(axis.shape for axis in axes))
    if shape != y.shape or not y.size:
        raise ValueError(
            f"x has points in shape {shape} and y in shape {y.shape}. "
            "They must match, and not be empty."
        )
    axes = tuple(xp.broadcast_to(axis, shape).ravel() for axis in axes)
    weight, y = _weights(xp, y, sigma, poisson).ravel(), y.ravel()
    for axis in axes:
        weight = xp.where(xp.isfinite(axis), weight, 0)
    axes = tuple(xp.where(xp.isfinite(axis), axis, _largest(xp, axis)) for axis in axes)
    y = xp.where(weight > 0, y, 0)
    weight = weight / positive(xp, xp.max(weight))
    low = tuple(-_largest(xp, xp.where(weight > 0, -axis, np.nan)) for axis in axes)
    high = tuple(_largest(xp, xp.where(weight > 0, axis, np.nan)) for axis in axes)
    span = tuple(positive(xp, top - bottom) for top, bottom in zip(high, low, strict=True))
    if isinstance(x, tuple):
        return _thinned(xp, Samples(axes, y, weight, low, span, None, y.size))

    order = xp.argsort(axes[0], stable=True)
    x, y, weight = axes[0][order], y[order], weight[order]
    y = _running_median(xp, y, weight > 0) if robust else y
    return _thinned(xp, Samples(x, y, weight, low[0], span[0], _spacing(xp, x), y.size))


def positive(xp: Any, value: Any) -> Any:
    """`value` where it can serve as a unit, and 1 elsewhere."""
    return xp.where((value > 0) & (value < np.inf), value, 1)


def histogram(xp: Any, cells: Any, values: Any, count: int) -> Any:
    """The sum of the `values` in each of `count` cells."""
    cells = xp.clip(cells, 0, count - 1).astype(np.int32)
    return xp.bincount(cells, values, **{"length" if xp.traced else "minlength": count})


def _largest(xp: Any, values: Any) -> Any:
    found = xp.max(xp.where(xp.isfinite(values), values, -np.inf))
    return xp.where(xp.isfinite(found), found, 0)


def _weights(xp: Any, y: Any, sigma: Any, poisson: bool) -> Any:
    known = xp.isfinite(y)
    if poisson:
        # The mean keeps the points that happen to be low from ruling the guess.
        counts = xp.where(known, abs(y), 0)
        sigma = xp.sqrt(counts + positive(xp, xp.mean(counts)))
    elif sigma is None:
        return known.astype(y.dtype)
    else:
        try:
            sigma = deviations(sigma, y)
        except ValueError as error:
            raise ValueError(
                f"sigma has shape {sigma.shape}, but must be a scalar, shaped like y {y.shape}, "
                "or a covariance matrix."
            ) from error
    return xp.where(known & (sigma > 0), 1 / sigma, 0)


def _spacing(xp: Any, x: Any) -> Any:
    """The median gap between distinct values."""
    gaps = xp.sort(xp.diff(x, prepend=x[:1]))
    return positive(xp, gaps[x.size - 1 - xp.sum(gaps > 0) // 2])


def _running_median(xp: Any, y: Any, known: Any) -> Any:
    """Missing neighbours take the value of the point itself, and the ends are mirrored."""
    padded = xp.pad(xp.where(known, y, np.nan), _MEDIAN_POINTS // 2, mode="reflect")
    windows = xp.stack([padded[k : k + y.size] for k in range(_MEDIAN_POINTS)])
    return xp.median(xp.where(xp.isnan(windows), y, windows), axis=0)


def _thinned(xp: Any, data: Samples) -> Samples:
    """A stratified sample, whose weighted sums estimate those of all the data.

    The points that stand out most are all kept, so a narrow peak survives. The others are
    drawn at random, so no oscillation is aliased.
    """
    if data.size <= _MAX_POINTS:
        return data
    kept, drawn = _MAX_POINTS // 4, _MAX_POINTS - _MAX_POINTS // 4
    mean = xp.sum(data.weight**2 * data.y) / positive(xp, xp.sum(data.weight**2))
    rank = xp.where(data.weight > 0, abs(data.y - mean) * data.weight, -1)
    standing_out = xp.argpartition(-rank, kept)[:kept]
    others = xp.put(data.weight + 0, standing_out, 0)
    lots = np.random.default_rng(0).choice(data.size, drawn, replace=False)
    chosen = xp.concatenate([standing_out, lots])
    share = (drawn / data.size) ** 0.5
    weight = xp.concatenate([data.weight[standing_out] * share, others[lots]])
    order = xp.argsort(chosen)
    x, y = jax.tree.map(lambda values: values[chosen[order]], (data.x, data.y))
    return data._replace(x=x, y=y, weight=weight[order])
