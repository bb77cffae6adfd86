"""The data as a guess sees them: flat, sorted, weighted and thinned; and their periodogram."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._fit.reading.named import Limits
from jaxho._fit.reading.noise import deviations

# Longer data are thinned to this many points, which bounds the time and memory of a guess.
_MAX_POINTS = 8192
# Running medians over this many points expose spikes of up to half that length,
_MEDIAN_POINTS = (5, 11, 31)
# which depart from them by more than this many standard deviations of the noise.
_SPIKE = 5.0
# For normal noise, the standard deviation over the median magnitude.
SD_PER_MEDIAN = 1.4826
# This many lines of a periodogram are tried, since gaps in x give each several aliases.
_LINES = 5
# Its frequencies are this many to a cycle over the range, which ranks those aliases to 1%.
_OVERSAMPLING = 8
# It is taken in bands of so many frequencies, which stay in cache,
_BAND_SIZES = 2**9, 2**14
# and has no more in all than this, which take seconds.
_MAX_FREQUENCIES = 2**21
# Bounds open up this many multiples of the Nyquist frequency at most,
_MAX_NYQUISTS = 32
# where a line must be this much stronger. On an even grid it is only an alias of a lower one.
_ALIAS_MARGIN = 1.1
# Near zero and the Nyquist frequency, a sine and a cosine are taken to differ by at least this.
_LEAST_INDEPENDENCE = 0.05


class Samples(NamedTuple):
    """In two dimensions `x`, `low` and `span` are pairs, and nothing is sorted."""

    x: Any  # ascending
    y: Any
    weight: Any  # proportional to 1 / sigma, at most 1, and zero where a point is missing
    low: Any  # the least x
    span: Any  # the range of x
    spacing: Any  # the usual distance between neighbours, in one dimension
    size: int  # the number of points before any thinning
    rows: Any  # where each point is in the flattened data
    limits: Limits  # the bounds of the component that is looked for, by its own names
    inliers: Any = None  # under a robust loss, a row of flags for each way to leave out spikes

    def within(self, xp: Any, name: str) -> tuple[Any, Any]:
        """`low` and `span`, cut to the bounds of the position called `name`."""
        if name not in self.limits:
            return self.low, self.span
        low, high = (xp.clip(end, *self.limits[name]) for end in (self.low, self.low + self.span))
        return low, xp.where(high > low, high - low, self.span)


def read_samples(xp: Any, x: Any, y: Any, sigma: Any, poisson: bool, robust: bool) -> Samples:
    """`x` is an array, a pair of them, or None. A NaN or an unusable sigma gets no weight."""
    x = xp.arange(y.size, dtype=y.dtype).reshape(y.shape) if x is None else x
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
        data = Samples(axes, y, weight, low, span, None, y.size, xp.arange(y.size), {})
    else:
        rows = xp.argsort(axes[0], stable=True)
        x, y, weight = axes[0][rows], y[rows], weight[rows]
        data = Samples(x, y, weight, low[0], span[0], _spacing(xp, x), y.size, rows, {})
    chosen, weight = _thinned(xp, data)
    if robust:
        data = data._replace(inliers=_inliers(xp, data, xp.arange(y.size)[chosen]))
    x, y, rows = jax.tree.map(lambda values: values[chosen], (data.x, data.y, data.rows))
    return data._replace(x=x, y=y, weight=weight, rows=rows)


def median(xp: Any, values: Any, valid: Any) -> Any:
    """The upper median of the `valid` entries along the last axis; infinite if there are none."""
    middle = xp.sum(xp.broadcast_to(valid, values.shape), axis=-1)[..., None] // 2
    ordered = xp.sort(xp.where(valid, values, np.inf), axis=-1)
    return xp.take_along_axis(ordered, middle, axis=-1)[..., 0]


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
    gaps = xp.diff(x, prepend=x[:1])
    return positive(xp, median(xp, gaps, gaps > 0))


def _inliers(xp: Any, data: Samples, chosen: Any) -> Any:
    """Flags for the `chosen` points: all of them, then those close to each running median."""
    reach, last = max(_MEDIAN_POINTS) // 2, data.size - 1
    around = abs(chosen[:, None] + np.arange(-reach, reach + 1))
    around = xp.maximum(last - abs(last - around), 0)  # mirrored at both ends
    windows, known = data.y[around], data.weight[around] > 0
    y, weight = data.y[chosen], data.weight[chosen]
    bends = abs(y - (windows[:, reach - 1] + windows[:, reach + 1]) / 2) * weight
    noise = median(xp, bends, xp.all(known[:, reach - 1 : reach + 2], axis=1))
    limit, flags = _SPIKE * SD_PER_MEDIAN * noise / math.sqrt(1.5), [weight > 0]
    for points in _MEDIAN_POINTS:
        window = slice(reach - points // 2, reach + points // 2 + 1)
        level = median(xp, windows[:, window], known[:, window])
        flags.append(flags[0] & (abs(y - level) * weight <= limit))
    return xp.stack(flags)


def _thinned(xp: Any, data: Samples) -> tuple[Any, Any]:
    """The indices and weights of a stratified sample, whose sums estimate those of all the data.

    The points that stand out most are all kept, so a narrow peak survives. The others are
    drawn at random, so no oscillation is aliased.
    """
    if data.size <= _MAX_POINTS:
        return slice(None), data.weight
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
    return chosen[order], weight[order]


def highest_lines(xp: Any, data: Samples, rates: Any) -> tuple[Any, Any]:
    """The frequencies and phases of the oscillations that explain most, in a row for each rate.

    They lie within the bounds of "frequency" and, unless those say otherwise, below the Nyquist
    frequency of the usual spacing. A phase is that of a cosine at `data.low`.
    """
    nyquist = 0.5 / data.spacing
    if "frequency" not in data.limits:
        return _periodogram(xp, data, rates, 0 * nyquist, nyquist)[1:]
    lower, upper = data.limits["frequency"]
    sign = xp.where(upper > 0, 1, -1).astype(data.y.dtype)
    lower, upper = xp.select(upper > 0, (xp.maximum(lower, 0), upper), (-upper, -lower))
    fold = xp.minimum((xp.floor(lower / nyquist) + 1) * nyquist, upper)
    top = xp.where(upper < np.inf, upper, xp.where(lower > 0, fold + nyquist, fold))
    first = _periodogram(xp, data, rates, lower, fold)
    others = _periodogram(xp, data, rates, fold, xp.minimum(top, fold + _MAX_NYQUISTS * nyquist))
    is_higher = xp.max(others[0]) > _ALIAS_MARGIN * xp.max(first[0])
    _, frequency, angle = xp.select(is_higher, others, first)
    return sign * frequency, sign * angle


def _periodogram(xp: Any, data: Samples, rates: Any, lower: Any, upper: Any) -> tuple[Any, ...]:
    """The power, frequency and phase of the highest lines between two frequencies.

    The power is the fall in χ² from fitting a damped sine and cosine beside a constant, as in the
    generalised Lomb–Scargle periodogram. Its sums are FFTs of the points, spread over a grid by
    cubic B-splines.
    """
    dtype, count = data.y.dtype, len(rates)
    lower, upper = lower * data.span, upper * data.span
    wanted = xp.clip((upper - lower) * _OVERSAMPLING, 0, _MAX_FREQUENCIES)
    # A compiled program cannot know that number, and expects that of an even grid.
    expected = _OVERSAMPLING * data.size // 2 if xp.traced else int(np.fmax(wanted, 1))
    size = int(np.clip(1 << (expected - 1).bit_length(), *_BAND_SIZES))
    cells, lines = 2 * size, np.arange(-size // 2 - 1, size // 2 + 1)
    since = xp.clip((data.x - data.low) / data.span, 0, 1)
    decays = (rates * data.span)[:, None]
    envelopes = data.weight * xp.exp(xp.minimum(decays, 0) - decays * since)
    total = xp.sum(envelopes**2, axis=1)[:, None]
    envelopes = envelopes / xp.sqrt(positive(xp, total))
    level = data.weight / xp.sqrt(positive(xp, xp.sum(data.weight**2)))
    centred = data.weight * data.y - level * xp.sum(level * data.weight * data.y)
    # The inner products of a wave with the data, with the constant, and with its own conjugate.
    signals = envelopes * xp.stack(xp.broadcast_arrays(centred, level, envelopes))
    times = xp.stack([since, since, 2 * since])[:, None]
    place = times * (cells / _OVERSAMPLING)
    nearby = xp.floor(place)[..., None] + np.arange(-1, 3, dtype=dtype)
    distance = abs(nearby - place[..., None])
    spline = ((2 - distance) ** 3 - 4 * xp.maximum(1 - distance, 0) ** 3) / 6
    starts = cells * np.arange(3 * count, dtype=np.int32).reshape(3, count, 1, 1)
    index = (nearby.astype(np.int32) % cells + starts).ravel()
    sharpen = (np.sinc(lines / cells) ** -4).astype(dtype)

    def band(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        number, best = carry
        middle = lower + (number + 0.5) * (size / _OVERSAMPLING)
        shifted = (signals * xp.exp(-2j * math.pi * middle * times))[..., None] * spline
        real, imaginary = (
            histogram(xp, index, part.ravel(), 3 * count * cells)
            for part in (shifted.real, shifted.imag)
        )
        grid = xp.join(real, imaginary).reshape(3, count, cells)
        sums, mean, overlap = xp.fft.fft(grid)[..., lines] * sharpen
        length, overlap = 1 - abs(mean) ** 2, overlap - mean * mean
        independence = xp.maximum(length**2 - abs(overlap) ** 2, _LEAST_INDEPENDENCE)
        power = (length * abs(sums) ** 2 - (sums * sums * overlap.conj()).real) / independence
        # The top of each line is that of the parabola through it and its neighbours.
        left, top, right = power[:, :-2], power[:, 1:-1], power[:, 2:]
        is_line = (top >= left) & (top > right)
        shift = (right - left) / xp.where(is_line, 2 * (2 * top - left - right), np.inf)
        frequency = middle + (lines[1:-1].astype(dtype) + shift) / _OVERSAMPLING
        top = xp.where(is_line & (frequency <= upper), top + shift * (right - left) / 4, 0)
        new = xp.stack([top, frequency, xp.angle(sums[:, 1:-1])])
        every = xp.concatenate([best, new], axis=-1)
        highest = xp.argpartition(-every[0], _LINES, axis=-1)[:, :_LINES]
        return number + 1, xp.take_along_axis(every, highest[None], axis=-1)

    start = xp.asarray(0, dtype), xp.zeros((3, count, _LINES), dtype)
    power, frequency, angle = xp.while_loop(lambda carry: carry[0] * size < wanted, band, start)[1]
    return power, xp.where(power > 0, frequency, (lower + upper) / 2) / data.span, angle
