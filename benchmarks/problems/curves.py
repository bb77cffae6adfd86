"""Seeded random noisy curves, in random units, to fit without a start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jaxho
from jaxho import models

# A fit has reached the reference if its χ² exceeds that by no more than this share.
TOLERANCE = 1e-4


class Curve(NamedTuple):
    model: Any
    x: np.ndarray
    y: np.ndarray
    chi2: float  # what SciPy reaches from the truth; under a loss, twice its cost
    options: dict[str, Any]  # of the fit

    def is_fitted(self) -> bool:
        """Whether a fit with no start succeeds, and gets as low."""
        if "shared" in self.options:
            fit = jaxho.fit_many(self.model, self.x, self.y, **self.options)
        else:
            fit = jaxho.fit(self.model, self.x, self.y, jit=False, **self.options)
        total = 2 * fit.solution.cost if "loss" in self.options else np.sum(fit.chi2)
        return bool(np.all(fit.success)) and self.is_reached(total)

    def is_reached(self, chi2: Any) -> bool:
        return bool(chi2 <= self.chi2 * (1 + TOLERANCE))


def _sign(rng: np.random.Generator) -> float:
    return rng.choice([-1.0, 1.0])


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _peak_on_slope(rng: np.random.Generator) -> list[float]:
    peak = _sign(rng), rng.uniform(0.1, 0.9), _between(rng, 0.01, 0.2)
    return [*peak, rng.uniform(-3, 3), rng.uniform(-3, 3)]


def _two_peaks(rng: np.random.Generator) -> list[float]:
    """They may overlap to any degree."""
    heights = _sign(rng) * np.array([1, _between(rng, 1, 5)])
    peaks = [(h, rng.uniform(0.15, 0.85), _between(rng, 0.015, 0.1)) for h in heights]
    return [*peaks[0], *peaks[1], rng.uniform(-3, 3)]


def _two_decays(rng: np.random.Generator) -> list[float]:
    slow, sign = _between(rng, 1.5, 6), _sign(rng)
    fast = slow * _between(rng, 3, 15)
    return [sign * rng.uniform(1, 4), slow, sign * rng.uniform(1, 4), fast, rng.uniform(-1, 1)]


def _sigmoid(rng: np.random.Generator) -> list[float]:
    return [_sign(rng), rng.uniform(0.15, 0.85), _between(rng, 6, 100), rng.uniform(-3, 3)]


def _ringing(rng: np.random.Generator) -> list[float]:
    shape = _between(rng, 1.5, 25), _between(rng, 0.3, 8), rng.uniform(-np.pi, np.pi)
    return [1, *shape, rng.uniform(-3, 3)]


def _peak_on_parabola(rng: np.random.Generator) -> list[float]:
    return [_sign(rng), rng.uniform(0.1, 0.9), _between(rng, 0.01, 0.1), *rng.uniform(-3, 3, 3)]


def _power_law(rng: np.random.Generator) -> list[float]:
    return [_sign(rng) * rng.uniform(1, 5), _between(rng, 0.3, 30), rng.uniform(-3, 3)]


def _fast_wave(rng: np.random.Generator) -> list[float]:
    """Two to twelve cycles in each burst."""
    shape = rng.uniform(200, 1200), rng.uniform(0, 1.5), rng.uniform(-np.pi, np.pi)
    return [1, *shape, rng.uniform(-3, 3)]


def _line_on_continuum(rng: np.random.Generator) -> list[float]:
    level = rng.uniform(1.5, 5)
    line = _sign(rng), rng.uniform(0.1, 0.9), _between(rng, 0.01, 0.1)
    return [1, rng.uniform(-0.6, 2), level, *line]


def _lopsided(rng: np.random.Generator) -> list[float]:
    width = _between(rng, 0.01, 0.05)
    peak = 2 * _sign(rng), rng.uniform(0.3, 0.7), width, _sign(rng) * width * _between(rng, 0.7, 5)
    return [*peak, rng.uniform(-3, 3)]


def _skewed(rng: np.random.Generator) -> list[float]:
    peak = _sign(rng), rng.uniform(0.3, 0.7), _between(rng, 0.03, 0.15)
    return [*peak, _sign(rng) * _between(rng, 1.5, 8), rng.uniform(-3, 3)]


def _two_binned_peaks(rng: np.random.Generator) -> list[float]:
    return list(np.multiply(_two_peaks(rng), [_POINTS, 1, 1, _POINTS, 1, 1, _POINTS]))


_POINTS = 200
_OFFSET, _LINE, _BELL = models.Polynomial(0), models.Polynomial(1), models.Gaussian()
_PAIR, _WAVE = models.Gaussian("a") + models.Gaussian("b") + _OFFSET, models.DampedSine() + _OFFSET
_RESPONSE = np.r_[np.zeros(20), np.exp(-np.arange(21) / 5)] / 5.4
# The model, and its true parameters for x between 0 and 1 and a least height of 1.
FAMILIES: dict[str, tuple[Any, Callable[[np.random.Generator], list[float]]]] = {
    "peak or dip on a slope": (_BELL + _LINE, _peak_on_slope),
    "two peaks": (_PAIR, _two_peaks),
    "two decays": (models.Exponential("a") + models.Exponential("b") + _OFFSET, _two_decays),
    "sigmoid": (models.Logistic() + _OFFSET, _sigmoid),
    "ringing": (_WAVE, _ringing),
    "power law": (models.PowerLaw() + _OFFSET, _power_law),
    "far from zero": (_BELL + models.Polynomial(2), _peak_on_parabola),
    "gaps": (_WAVE, _fast_wave),
    "spikes": (_BELL + _LINE, _peak_on_slope),
    "products": (_LINE * (_OFFSET + _BELL), _line_on_continuum),
    "bands": (_WAVE, _ringing),
    "blanks": (_BELL + _OFFSET, lambda rng: _peak_on_slope(rng)[:4]),
    "tailed peak": (models.ExGaussian() + _OFFSET, _lopsided),
    "skewed peak": (models.SkewGaussian() + _OFFSET, _skewed),
    "convolved": (_PAIR.convolve(_RESPONSE), _two_peaks),
    "binned": (_PAIR.binned(), _two_binned_peaks),
}


def draw(family: str, seed: int) -> Curve:
    """The noise is 0.5% to 10% of the least height, and every other x is uneven and unsorted."""
    (model, parameters), rng = FAMILIES[family], np.random.default_rng(seed)
    x = _axis(family, seed, rng)
    truth, noise = parameters(rng), _between(rng, 0.005, 0.1)
    if family == "blanks":
        return _mostly_blank(model, x, truth, noise, rng)

    def curve(values: Any) -> np.ndarray:
        return model(dict(zip(model.parameters, values, strict=True)), x)

    extra, known, band = np.zeros_like(curve(truth)), {}, np.zeros(2)
    if family == "spikes":  # up to three, of one to four points each
        known = {"loss": "cauchy", "f_scale": 2 * noise}
        for first in rng.integers(0, _POINTS, rng.integers(1, 4)):
            extra[np.argsort(x)[first : first + rng.integers(1, 5)]] = _between(rng, 5, 500)
    if family == "bands":  # beside two stronger lines; on uneven x, even past the Nyquist frequency
        truth[1:3] = rng.uniform(30, 250 if seed % 2 else 70), rng.uniform(0, 1)
        band = truth[1] + rng.uniform(2, 8, 2) * [-1, 1]
        outside = band + rng.uniform(5, 15, 2) * [-1, 1]
        extra = np.sin(2 * np.pi * outside * x[:, None] + rng.uniform(0, 6, 2)) @ [1.5, 1.2]
    y = rng.normal(curve(truth) + extra, noise)
    with np.errstate(all="ignore"):
        reference = scipy.optimize.least_squares(lambda values: curve(values) - y, truth, **known)

    x_unit, y_unit = 10 ** rng.uniform(-9, 6, 2)
    options: dict[str, Any] = {}
    if family == "spikes":
        options = {"loss": "cauchy", "loss_scale": 2 * noise * y_unit}
    if family == "bands":
        options = {"bounds": tuple({"frequency": side / x_unit} for side in band)}
    if family in ("far from zero", "products"):
        x = x + _sign(rng) * _between(rng, 1, 1e4)
    return Curve(model, x * x_unit, y * y_unit, 2 * reference.cost * y_unit**2, options)


def _axis(family: str, seed: int, rng: np.random.Generator) -> np.ndarray:
    if family == "gaps":  # four bursts, which cover a twenty-fifth of the range
        starts = np.r_[0, rng.uniform(0.02, 0.97, 2), 0.99]
        return (starts[:, None] + np.linspace(0, 0.01, _POINTS // 4)).ravel()
    if family == "binned":
        widths = rng.uniform(0.5, 1.5, _POINTS) if seed % 2 else np.ones(_POINTS)
        return np.r_[0, np.cumsum(widths)] / np.sum(widths)
    uneven = seed % 2 and family != "convolved"
    return rng.uniform(0, 1, _POINTS) if uneven else np.linspace(0, 1, _POINTS)


def _mostly_blank(
    model: Any, x: np.ndarray, truth: list[float], noise: float, rng: np.random.Generator
) -> Curve:
    """Eight curves that share a centre and a width, of which only one to three have the peak."""
    heights = rng.permutation(np.arange(8) < rng.integers(1, 4)) * rng.uniform(1, 3, 8) * truth[0]

    def bell(shape: Any) -> np.ndarray:
        return _BELL({"height": 1, "centre": shape[0], "width": shape[1]}, x)

    def residual(shape: Any) -> np.ndarray:
        basis = np.stack([bell(shape), np.ones_like(x)], axis=1)
        return np.ravel(ys.T - basis @ np.linalg.lstsq(basis, ys.T)[0])

    ys = rng.normal(np.outer(heights, bell(truth[1:3])) + rng.uniform(-3, 3, (8, 1)), noise)
    chi2 = 2 * scipy.optimize.least_squares(residual, truth[1:3]).cost
    x_unit, y_unit = 10 ** rng.uniform(-9, 6, 2)
    return Curve(model, x * x_unit, ys * y_unit, chi2 * y_unit**2, {"shared": ["centre", "width"]})
