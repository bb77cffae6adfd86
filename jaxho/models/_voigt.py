"""The Voigt peak."""

import importlib
import math
from typing import Any

import numpy as np

from jaxho.models._gaussian import FWHM_PER_WIDTH
from jaxho.models._peak import Peak
from jaxho.models._samples import Samples, positive

# This many Gaussian widths out, the derivative of the Faddeeva function starts to cancel, and
# this many terms of its asymptotic series are exact to rounding.
_FAR = 10.0
_TERMS = 15
# Each pass gains at least a digit on the FWHM, which starts with four.
_FWHM_PASSES = 10


class Voigt(Peak):
    """A Gaussian of standard deviation `width` convolved with a Lorentzian of half width `gamma`.

    It is exact, through the Faddeeva function, and scaled to reach `height` at `centre`.
    Either width may be zero.
    """

    nonlinear = ("centre", "width", "gamma")
    even = ("width", "gamma")
    nonnegative = ("gamma",)

    def curve(self, xp: Any, x: Any, height: Any, centre: Any, width: Any, gamma: Any) -> Any:
        unit, width, gamma = _shares(xp, width, gamma)
        profile = _profile(xp, (x - centre) / unit, width, gamma)
        return height / _top(xp, width, gamma) * profile

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        found = super().candidates(xp, data)
        return found | {"width": 0.7 * found["width"], "gamma": 0.5 * found["width"]}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        both = abs(params["width"]) + abs(params["gamma"])
        return {"centre": both, "width": both, "gamma": both / 2}

    def measures(self, xp: Any, height: Any, centre: Any, width: Any, gamma: Any) -> dict[str, Any]:
        unit, width, gamma = _shares(xp, width, gamma)
        top = _top(xp, width, gamma)
        # Olivero and Longbothum, JQSRT 17(2), 1977, refined along a chord.
        half = 0.5346 * gamma + xp.sqrt(0.2166 * gamma**2 + (FWHM_PER_WIDTH / 2 * width) ** 2)
        # There, -d(profile / top) / d(log x) runs from log 2 for a Gaussian to ½ for a Lorentzian.
        slope = math.log(2) + (0.5 - math.log(2)) * gamma / half

        def refine(half: Any, _: Any) -> tuple[Any, int]:
            return half * (1 + (_profile(xp, half, width, gamma) / top - 0.5) / slope), 0

        half = xp.scan(refine, half, np.arange(_FWHM_PASSES))[0]
        return {"fwhm": 2 * half * unit, "area": height * unit / top}


def _shares(xp: Any, width: Any, gamma: Any) -> tuple[Any, Any, Any]:
    """The sum of the widths, and each as a share of it."""
    width, gamma = (xp.where(value < 0, -value, value) for value in (width, gamma))
    unit = xp.stop_gradient(positive(xp, width + gamma))
    return unit, width / unit, xp.where(width + gamma == 0, 1, gamma / unit)


def _profile(xp: Any, distance: Any, width: Any, gamma: Any) -> Any:
    """The convolution with unit area."""
    point = distance + 1j * gamma
    far = xp.maximum(abs(distance), gamma) >= _FAR * width
    inverse = 1 / (math.sqrt(2) * xp.where(far, 1, width))
    core = _special(xp).wofz(xp.where(far, 0, point) * inverse).real * inverse / math.sqrt(math.pi)
    inverse = 1 / xp.where(far, point, 1j)
    return xp.where(far, -(inverse * _series(xp, (width * inverse) ** 2)).imag / math.pi, core)


def _top(xp: Any, width: Any, gamma: Any) -> Any:
    """`_profile` at the centre, in real arithmetic."""
    far = gamma >= _FAR * width
    inverse = 1 / xp.where(far, gamma, math.sqrt(2) * width)
    core = _special(xp).erfcx(xp.where(far, 0, gamma * inverse)) * math.sqrt(math.pi)
    tail = _series(xp, xp.where(far, -((width * inverse) ** 2), 0))
    return xp.where(far, tail, core) * inverse / math.pi


def _series(xp: Any, square: Any) -> Any:
    """`Σ (2k − 1)!!·squareᵏ`. As a loop it compiles several times faster than written out."""

    def nest(total: Any, odd: Any) -> tuple[Any, int]:
        return 1 + odd * square * total, 0

    odds = np.arange(2 * _TERMS - 1, 0, -2, dtype=square.real.dtype)
    return xp.scan(nest, xp.ones_like(square), odds)[0]


def _special(xp: Any) -> Any:
    """SciPy's special functions are slow to import, and rarely needed."""
    return importlib.import_module("jax.scipy.special" if xp.traced else "scipy.special")
