"""Seeded random noisy curves, in random units, to fit without a start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from jaxho import models

# A fit has reached the reference if its χ² exceeds that by no more than this share.
TOLERANCE = 1e-4


class Curve(NamedTuple):
    model: Any
    x: np.ndarray
    y: np.ndarray
    chi2: float  # what SciPy reaches from the truth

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


_OFFSET = models.Polynomial(0)
# The model, and its true parameters for x between 0 and 1 and a least height of 1.
FAMILIES: dict[str, tuple[Any, Callable[[np.random.Generator], list[float]]]] = {
    "peak or dip on a slope": (models.Gaussian() + models.Polynomial(1), _peak_on_slope),
    "two peaks": (models.Gaussian("a") + models.Gaussian("b") + _OFFSET, _two_peaks),
    "two decays": (models.Exponential("a") + models.Exponential("b") + _OFFSET, _two_decays),
    "sigmoid": (models.Logistic() + _OFFSET, _sigmoid),
    "ringing": (models.DampedSine() + _OFFSET, _ringing),
}


def draw(family: str, seed: int, points: int = 200) -> Curve:
    """The noise is 0.5% to 10% of the least height, and every other x is uneven and unsorted."""
    (model, parameters), rng = FAMILIES[family], np.random.default_rng(seed)
    x = rng.uniform(0, 1, points) if seed % 2 else np.linspace(0, 1, points)
    truth = parameters(rng)

    def curve(values: Any) -> np.ndarray:
        return model(dict(zip(model.parameters, values, strict=True)), x)

    y = rng.normal(curve(truth), _between(rng, 0.005, 0.1))
    with np.errstate(all="ignore"):
        reference = scipy.optimize.least_squares(lambda values: curve(values) - y, truth)
    x_unit, y_unit = 10 ** rng.uniform(-9, 6, 2)
    return Curve(model, x * x_unit, y * y_unit, 2 * reference.cost * y_unit**2)
