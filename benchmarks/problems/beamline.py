"""Neutron and muon spectra from ISIS, with the starts and ranges of FitBenchmarking."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from benchmarks.problems import data_directory
from jaxho import models

LISTED_PRECISION = 1e-6  # χ² is listed to seven digits


def precession(p: Any, x: Any, xp: Any = jnp) -> Any:
    """Offset, amplitude, Gaussian relaxation rate, frequency, phase."""
    return p[0] + p[1] * xp.exp(-((p[2] * x) ** 2)) * xp.cos(2 * np.pi * p[3] * x + p[4])


def damped_cosines(p: Any, x: Any, xp: Any = jnp) -> Any:
    """An offset, then amplitude, rate, frequency and phase for each term."""
    return p[0] + sum(
        p[i] * xp.exp(-p[i + 1] * x) * xp.cos(2 * np.pi * p[i + 2] * x + p[i + 3])
        for i in range(1, len(p), 4)
    )


def peaks_on_line(p: Any, x: Any, xp: Any = jnp) -> Any:
    """Offset and slope, then height, centre and width for each Gaussian."""
    peaks = (p[i] * xp.exp(-0.5 * ((x - p[i + 1]) / p[i + 2]) ** 2) for i in range(2, len(p), 3))
    return p[0] + p[1] * x + sum(peaks)


def _blurred_decay(rate: Any, distance: Any, width: Any, xp: Any) -> Any:
    """`exp(u)·erfc(z)`, summed in logarithms since the factors overflow and underflow."""
    log_ndtr: Any = scipy.special.log_ndtr if xp is np else jax.scipy.special.log_ndtr
    tail = log_ndtr(-(rate * width**2 + distance) / width)
    return 2 * xp.exp(rate * (rate * width**2 + 2 * distance) / 2 + tail)


def back_to_back(p: Any, x: Any, xp: Any = jnp) -> Any:
    """Offset, slope, intensity, rising rate, falling rate, centre, width."""
    offset, slope, intensity, rise, fall, centre, width = p
    sides = _blurred_decay(rise, x - centre, width, xp) + _blurred_decay(
        fall, centre - x, width, xp
    )
    return offset + slope * x + intensity * rise * fall / (2 * (rise + fall)) * sides


_MUSR = {"fwd": 1176.054, "bkwd": 1197.279, "top": 1089.235, "bottom": 1035.015}
# By file: the model, the range of x, the start, and the lowest χ² known from that start.
_FITS: dict[str, tuple[Any, tuple[float, float], list[float], float]] = {
    **{
        f"MUSR62260_{bank}": (precession, (0.1, 15), [0, 0.2, 0.2, 1, 0], chi2)
        for bank, chi2 in _MUSR.items()
    },
    "EMU_67068_coadd_67108": (
        damped_cosines,
        (0.1, 10),
        [0.05, 0.2, 0.2, 0.1, 0, 0.2, 0.2, 1, 0, 0.2, 0.2, 5, 0],
        806.127,
    ),
    "EVS14188-90_peaks": (
        peaks_on_line,
        (-np.inf, np.inf),
        [0, 0, 0.01, 3.7e-4, 1e-5, 0.098, 1.67e-4, 1e-5],
        991.41,
    ),
    "WISH17701_calibration_panel103_tube3": (
        peaks_on_line,
        (106.233 - 15, 106.233 + 15),
        [7263, 0, 23020, 106.233, 1],
        7013649,
    ),
    "ENGINX193749_calibration_spec651": (
        back_to_back,
        (26047.3, 26393.72),
        [0, 0, 3527.31, 1, 0.05, 26185.9, 29.4219],
        56.37702,
    ),
}
NAMES = tuple(_FITS)


class Precession(models.DampedSine):
    """The oscillation of `precession`, whose envelope is Gaussian."""

    def curve(self, xp: Any, x: Any, height: Any, frequency: Any, rate: Any, phase: Any) -> Any:
        return super().curve(xp, x, height, frequency, rate**2 * x, phase)


_PEAK_ON_LINE = models.Gaussian("a") + models.Polynomial(1)
# The same fits in terms of `jaxho.models`: the file and the model.
GUESSED: list[tuple[str, Any]] = [
    ("EVS14188-90_peaks", _PEAK_ON_LINE + models.Gaussian("b")),
    ("WISH17701_calibration_panel103_tube3", _PEAK_ON_LINE),
    *((f"MUSR62260_{bank}", Precession() + models.Polynomial(0)) for bank in _MUSR),
]


class Spectrum(NamedTuple):
    name: str
    model: Callable[..., Any]  # model(p, x, xp=jax.numpy)
    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray
    start: np.ndarray
    chi2: float

    def residual(self, p: Any, xp: Any = jnp) -> Any:
        return (self.model(p, self.x, xp) - self.y) / self.sigma

    def is_reached(self, chi2: Any) -> bool:
        return bool(chi2 <= self.chi2 * (1 + LISTED_PRECISION))


@functools.cache
def load(name: str) -> Spectrum:
    model, (lower, upper), start, chi2 = _FITS[name]
    table = np.loadtxt(data_directory() / "beamline" / f"{name}.txt")
    x, y, sigma = table[(lower <= table[:, 0]) & (table[:, 0] <= upper)].T.copy()
    return Spectrum(name, model, x, y, sigma, np.array(start, float), chi2)
