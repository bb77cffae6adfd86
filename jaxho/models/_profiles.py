"""Peaks that need the error function and its kin: the Voigt, and two lopsided Gaussians."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxho.models._peaks import FWHM_PER_WIDTH, Gaussian, Peak, special, widths_away
from jaxho.models._samples import Samples, positive

# This many Gaussian widths out, the derivative of the Faddeeva function starts to cancel, and
# this many terms of its asymptotic series are exact to rounding.
_FAR = 10.0
_TERMS = 15
# Each pass gains at least a digit on the FWHM, which starts with four.
_FWHM_PASSES = 10
# Where gamma / width is below this power of the rounding unit, a cubic in it is exact enough.
_CLOSE_POWER = 0.2
# The skews to try, and the tails in widths. At zero either only repeats a shift of the centre.
_SKEWS = -2.5, 2.5
_TAILS = -4.0, -1.3, 1.3, 4.0
# A lopsided peak of unit size has its maximum and its half maxima well within this distance.
_BRACKET = 3.0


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


class SkewGaussian(Peak):
    """`height·exp(−½u²)·(1 + erf(skew·u / √2))` with `u = (x − centre) / width`: a skew normal.

    A positive `skew` lengthens the right side. The area is that of the Gaussian.
    """

    nonlinear = ("centre", "width", "skew")

    def curve(self, xp: Any, x: Any, height: Any, centre: Any, width: Any, skew: Any) -> Any:
        u = widths_away(xp, x - centre, abs(width))
        return height * xp.exp(-0.5 * u**2) * special(xp).erfc(-skew * u * math.sqrt(0.5))

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """Leaning either way, with the mean and the variance of a symmetric candidate."""
        found, skews = super().candidates(xp, data), np.array(_SKEWS)[:, None]
        mean = math.sqrt(2 / math.pi) * skews / np.hypot(1, skews)
        width = found["width"] / np.sqrt(1 - mean**2)
        return {"centre": found["centre"] - mean * width, "width": width, "skew": skews}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"centre": params["width"], "skew": 1 + abs(params["skew"]) / 4}

    def measures(self, xp: Any, height: Any, centre: Any, width: Any, skew: Any) -> dict[str, Any]:
        fwhm = _fwhm(xp, lambda u: self.curve(xp, u, 1, 0, 1.0, skew), skew)
        return {"fwhm": fwhm * abs(width), "area": math.sqrt(2 * math.pi) * height * abs(width)}


class ExGaussian(Peak):
    """A Gaussian convolved with the unit-area decay `exp(−x / tail) / tail`.

    `height`, `centre` and `width` are those of the Gaussian, whose area it keeps. A negative
    `tail` lies on the left, and with a `tail` of zero it is the Gaussian.
    """

    nonlinear = ("centre", "width", "tail")

    def curve(self, xp: Any, x: Any, height: Any, centre: Any, width: Any, tail: Any) -> Any:
        # With k = width / |tail| and u in widths towards the tail, the curve is
        # k·√(π/2)·exp(k²/2 − k·u)·erfc((k − u) / √2). Each form below is that, without overflow.
        unit = xp.where(width == 0, 1, abs(width))
        u, length = (xp.where(tail < 0, -value, value) / unit for value in (x - centre, tail))
        bell = xp.exp(-0.5 * widths_away(xp, x - centre, width) ** 2)
        far = 1 - u * length >= _FAR * length
        inverse = 1 / xp.where(far, 1 - u * length, 1)
        series = inverse * _series(xp, -((xp.where(far, length, 0) * inverse) ** 2))
        k = 1 / xp.where(far, 1, length)
        z, past = xp.where(far, 0, k - u) * math.sqrt(0.5), ~far & (u > k)
        before = bell * special(xp).erfcx(xp.where(past, 0, z))
        after = xp.exp(xp.where(past, k * (k / 2 - u), 0)) * special(xp).erfc(z)
        near = k * math.sqrt(math.pi / 2) * xp.where(past, after, before)
        return height * xp.where(width == 0, 0, xp.where(far, bell * series, near))

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """With a short and a long tail on either side."""
        found, tails = super().candidates(xp, data), np.array(_TAILS)[:, None]
        width = found["width"] / np.sqrt(1 + tails**2 / 2)
        tail = tails * width
        return {"centre": found["centre"] - 0.7 * tail, "width": width, "tail": tail}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"centre": params["width"], "tail": (abs(params["width"]) + abs(params["tail"])) / 2}

    def measures(self, xp: Any, height: Any, centre: Any, width: Any, tail: Any) -> dict[str, Any]:
        unit = xp.stop_gradient(positive(xp, abs(width) + abs(tail)))
        fwhm = _fwhm(xp, lambda u: self.curve(xp, u, 1, 0, width / unit, tail / unit), unit)
        return {"fwhm": fwhm * unit, "area": math.sqrt(2 * math.pi) * height * abs(width)}

    def _integral(self, xp: Any, lower: Any, upper: Any, **p: Any) -> Any:
        # The curve f and its Gaussian g obey tail·f′ = g − f.
        tail, height, shape = p["tail"], p["height"], (1, p["centre"], p["width"])
        bell = Gaussian()._integral(xp, lower, upper, height=1, centre=shape[1], width=shape[2])
        rise = self.curve(xp, upper, *shape, tail) - self.curve(xp, lower, *shape, tail)
        return height * xp.maximum(bell - tail * rise, 0)


def _fwhm(xp: Any, curve: Callable[[Any], Any], like: Any) -> Any:
    """The full width at half maximum of a peak that lies within `_BRACKET` of zero.

    `like` has the shape of its parameters. The bisections have no derivative, so a last Newton
    step supplies it.
    """
    zero = xp.zeros_like(xp.asarray(like) * 1.0)
    eps = float(np.finfo(zero.dtype).eps)

    def slope(at: Any, step: Any) -> Any:
        return (curve(at + step) - curve(at - step)) / (2 * step)

    def bisect(is_inside: Callable[[Any], Any], start: Any, length: Any) -> Any:
        def halve(at: Any, step: Any) -> tuple[Any, int]:
            return xp.where(is_inside(at + step), at + step, at), 0

        shares = 0.5 ** np.arange(1, np.finfo(zero.dtype).nmant, dtype=zero.dtype)
        return xp.scan(lambda at, share: halve(at, share * length), start, shares)[0]

    def is_rising(at: Any) -> Any:
        rise = slope(at, eps**0.5)
        return xp.where(rise == 0, at < 0, rise > 0)

    mode = xp.stop_gradient(bisect(is_rising, zero - _BRACKET, 2 * _BRACKET))
    half = curve(mode) / 2
    reach = xp.stack([zero - _BRACKET, zero + _BRACKET])
    ends = xp.stop_gradient(bisect(lambda at: curve(at) > half, mode + 0 * reach, reach))
    ends = ends - (curve(ends) - half) * xp.stop_gradient(xp.reciprocal(slope(ends, eps**0.4)))
    return ends[1] - ends[0]


def _shares(xp: Any, width: Any, gamma: Any) -> tuple[Any, Any, Any]:
    """The sum of the widths, and each as a share of it."""
    width, gamma = (xp.where(value < 0, -value, value) for value in (width, gamma))
    unit = xp.stop_gradient(positive(xp, width + gamma))
    return unit, width / unit, xp.where(width + gamma == 0, 1, gamma / unit)


def _profile(xp: Any, distance: Any, width: Any, gamma: Any) -> Any:
    """The convolution of unit area: `Re w(z) / (√(2π)·width)`, for the Faddeeva function w.

    `w(z) = exp(−z²) + i·L(z)`, where L is real on the real axis. Close to that axis the two parts
    are taken separately, since the error of w there exceeds the tail of a Gaussian.
    """
    point = distance + 1j * gamma
    far = xp.maximum(abs(distance), gamma) >= _FAR * width
    close = gamma < float(np.finfo(point.dtype).eps) ** _CLOSE_POWER * width
    inverse = 1 / (math.sqrt(2) * xp.where(far & ~close, 1, width))
    u, v = xp.where(far, 0, distance) * inverse, xp.where(far, 0, gamma) * inverse
    faddeeva = special(xp).wofz(u + 1j * xp.where(close, 0, v))
    slope = 2 / math.sqrt(math.pi) - 2 * u * faddeeva.imag  # L′, whence the higher derivatives
    third = 4 * (u * faddeeva.imag + (u * u - 1) * slope)
    core = xp.where(far, 0, xp.where(close, v * (v * v * third / 6 - slope), faddeeva.real))
    u, v = widths_away(xp, distance, width) / math.sqrt(2), xp.where(close, gamma, 0) * inverse
    core = core + xp.where(close, xp.exp(v * v - u * u) * xp.cos(2 * u * v), 0)
    reciprocal = 1 / xp.where(far, point, 1j)
    tail = -(reciprocal * _series(xp, (width * reciprocal) ** 2)).imag / math.pi
    return core * inverse / math.sqrt(math.pi) + xp.where(far, tail, 0)


def _top(xp: Any, width: Any, gamma: Any) -> Any:
    """`_profile` at the centre, in real arithmetic."""
    far = gamma >= _FAR * width
    inverse = 1 / xp.where(far, gamma, math.sqrt(2) * width)
    core = special(xp).erfcx(xp.where(far, 0, gamma * inverse)) * math.sqrt(math.pi)
    tail = _series(xp, xp.where(far, -((width * inverse) ** 2), 0))
    return xp.where(far, tail, core) * inverse / math.pi


def _series(xp: Any, square: Any) -> Any:
    """`Σ (2k − 1)!!·squareᵏ`. As a loop it compiles several times faster than written out."""

    def nest(total: Any, odd: Any) -> tuple[Any, int]:
        return 1 + odd * square * total, 0

    odds = np.arange(2 * _TERMS - 1, 0, -2, dtype=square.real.dtype)
    return xp.scan(nest, xp.ones_like(square), odds)[0]
