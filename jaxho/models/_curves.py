"""Backgrounds, steps, decays and oscillations, and a plain function as a component."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxho._arguments.losses import series_or
from jaxho.models._model import Component, Symmetry
from jaxho.models._samples import Samples, highest_lines, positive

# The decays to try run from this many e-foldings over the range to one over the first few points.
_SLOWEST, _DECAYS = 0.3, 16
_GROWTHS = 0.3, 1, 2, 4, 8, 16, 32
# Gentle steps are tried all over the data, and ever steeper ones where the level changes most.
_GENTLE_PLACES, _GENTLE_RATES, _STEEP_RATES = 7, (6.0, 20.0), 6
# No gentle power is a whole number, which a polynomial beside it could imitate.
_EXPONENTS = -4.25, 4.5, 0.5  # from, up to and by
_STEEP, _STEEP_EXPONENTS = 5.5, 8
# A periodogram is taken under each of these envelopes, in e-foldings over the range.
_ENVELOPES = (-3.0, 0.0, 3.0, 10.0, 40.0)
# A background hides so few cycles from a periodogram, so they are always tried.
_FEW_CYCLES = (0.4, 0.8, 1.3) * 2
_FEW_DECAYS = (0.5,) * 3 + (4.0,) * 3
# Below this z, these series of expm1(z) / z and log1p(z) / z are exact to rounding.
_SERIES_RANGE = 0.01
_EXPM1_RATIO = tuple(1 / math.factorial(k + 1) for k in range(7))
_LOG1P_RATIO = tuple((-1) ** k / (k + 1) for k in range(8))


class Polynomial(Component):
    """`c0 + c1·x + …`, up to `degree`. `Polynomial(0)` is an offset, in two dimensions too."""

    offset = "c0"

    def __init__(self, degree: int, name: str | None = None) -> None:
        if isinstance(degree, bool) or not isinstance(degree, int | np.integer):
            raise TypeError(f"The degree comes first, and must be an integer, not {degree!r}.")
        if degree < 0:
            raise ValueError(f"The degree of a polynomial cannot be negative, as {degree} is.")
        super().__init__(name)
        self.linear = tuple(f"c{power}" for power in range(degree + 1))
        self.dimensions = 1 if degree else None

    def curve(self, xp: Any, x: Any, **coefficients: Any) -> Any:
        value = coefficients[self.linear[-1]]
        for name in reversed(self.linear[:-1]):
            value = value * x + coefficients[name]
        return value

    def _integral(self, xp: Any, lower: Any, upper: Any, **p: Any) -> Any:
        nodes, weights = np.polynomial.legendre.leggauss(len(self.linear) // 2 + 1)
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        pairs = zip(nodes.tolist(), weights.tolist(), strict=True)
        return half * sum(w * self.curve(xp, middle + node * half, **p) for node, w in pairs)

    @property
    def _is_polynomial(self) -> bool:  # type: ignore[override]
        return len(self.linear) > 1 and type(self).curve is Polynomial.curve

    def __repr__(self) -> str:
        return f"Polynomial({len(self.linear) - 1}{f', {self.name!r}' if self.name else ''})"


class Exponential(Component):
    """`height·exp(−rate·x)`. A negative rate is growth."""

    nonlinear = ("rate",)

    def curve(self, xp: Any, x: Any, height: Any, rate: Any) -> Any:
        return height * xp.exp(-rate * x)

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        early = data.x[min(2, len(data.x) - 1)] - data.low
        fastest = data.span / xp.where(early > 0, early, data.spacing)
        decays = _SLOWEST * (fastest / _SLOWEST) ** np.linspace(0, 1, _DECAYS)
        return {"rate": xp.concatenate([decays, -np.array(_GROWTHS)]) / data.span}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"rate": abs(params["rate"]) + 1 / span}

    def _integral(self, xp: Any, lower: Any, upper: Any, **p: Any) -> Any:
        return p["height"] * _exponential_integral(xp, -p["rate"], lower, upper)


class Logistic(Component):
    """`height / (1 + exp(−rate·(x − centre)))`: a step from 0 to `height`, of either sign.

    With a negative rate it runs from `height` to 0.
    """

    nonlinear = ("centre", "rate")
    rather_positive = ("rate",)

    def curve(self, xp: Any, x: Any, height: Any, centre: Any, rate: Any) -> Any:
        return height * xp.exp(-xp.logaddexp(0, -rate * (x - centre)))

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        power, last = data.weight**2, len(data.x) - 1
        share = xp.cumsum(power) / positive(xp, xp.sum(power))
        excess = xp.cumsum(power * data.y)
        change = abs(excess - share * excess[-1]) / xp.sqrt(
            abs(share * (1 - share)) + 1 / data.size
        )
        low, span = data.within(xp, "centre")
        at = xp.argmax(xp.where((low <= data.x) & (data.x <= low + span), change, 0))
        edge = (data.x[at] + data.x[xp.minimum(at + 1, last)]) / 2
        gap = data.x[xp.minimum(at + 2, last)] - data.x[xp.maximum(at - 1, 0)]
        steepest = 4 * data.span / xp.where(gap > 0, gap, data.spacing)
        steep = _GENTLE_RATES[0] * (steepest / _GENTLE_RATES[0]) ** np.linspace(0, 1, _STEEP_RATES)
        places = np.tile(np.linspace(0, 1, _GENTLE_PLACES), len(_GENTLE_RATES))
        centres = xp.concatenate([low + span * places, edge + 0 * steep])
        rates = xp.concatenate([np.repeat(_GENTLE_RATES, _GENTLE_PLACES), steep]) / data.span
        return {"centre": centres, "rate": xp.stack([rates, -rates])}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        rate = abs(params["rate"]) + 1 / span
        return {"centre": 2 / rate, "rate": rate}

    def _integral(self, xp: Any, lower: Any, upper: Any, **p: Any) -> Any:
        # The difference of log(1 + exp(u)) at the edges, divided by that of u.
        ends = [p["rate"] * (edge - p["centre"]) for edge in (lower, upper)]
        least, length = xp.minimum(*ends), abs(p["rate"]) * (upper - lower)
        is_long = length > 1
        long, short = xp.where(is_long, length, 1), xp.where(is_long, 0, length)
        steep = (xp.logaddexp(0, least + long) - xp.logaddexp(0, least)) / long
        level = xp.exp(-xp.logaddexp(0, -least)) * _expm1_ratio(xp, short)
        gentle = level * series_or(
            level * short < _SERIES_RANGE, level * short, _LOG1P_RATIO, lambda z: xp.log1p(z) / z
        )
        return p["height"] * (upper - lower) * xp.where(is_long, steep, gentle)


class PowerLaw(Component):
    """`height·x^exponent`, for `x ≥ 0`."""

    nonlinear = ("exponent",)

    def curve(self, xp: Any, x: Any, height: Any, exponent: Any) -> Any:
        # At zero the value is a constant, so that no derivative there is `0 · log 0`.
        at_zero = xp.where(exponent < 0, np.inf, 1.0 * (exponent == 0))
        power = xp.where(x == 0, 1.0, x) ** exponent
        return height * xp.where(x == 0, xp.asarray(at_zero, power.dtype), power)

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """Gentle powers, and ever steeper ones until only the last point is left."""
        steepest = xp.maximum(abs(data.low + data.span) / data.spacing, 2 * _STEEP)
        steep = _STEEP * (steepest / _STEEP) ** np.linspace(0, 1, _STEEP_EXPONENTS)
        return {"exponent": xp.concatenate([np.arange(*_EXPONENTS), steep, -steep])}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"exponent": 1 + abs(params["exponent"]) / 4}

    def _integral(self, xp: Any, lower: Any, upper: Any, **p: Any) -> Any:
        # In log x it is an exponential. A bin that starts at zero has no such lower edge.
        power, at_zero = p["exponent"] + 1, lower == 0
        length = xp.log1p((upper - lower) / xp.where(at_zero, upper, lower))
        inner = _exponential_integral(xp, power, -length, 0 * length)
        first = xp.where(power > 0, 1 / xp.where(power > 0, power, 1), np.inf)
        return p["height"] * upper**power * xp.where(at_zero, first, inner)


class DampedSine(Component):
    """`height·exp(−rate·x)·sin(2π·frequency·x + phase)`.

    Height and frequency are reported positive, and the phase between −π and π.
    """

    nonlinear = ("frequency", "rate", "phase")
    phase = "phase"

    def curve(self, xp: Any, x: Any, height: Any, frequency: Any, rate: Any, phase: Any) -> Any:
        return height * xp.exp(-rate * x) * xp.sin(2 * math.pi * frequency * x + phase)

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """The highest lines of a periodogram under each of several envelopes, and a few cycles."""
        dtype = data.y.dtype
        rates = xp.asarray(_ENVELOPES, dtype) / data.span
        rates = xp.clip(rates, *data.limits.get("rate", (-np.inf, np.inf)))
        frequency, angle = highest_lines(xp, data, rates)
        rate = xp.broadcast_to(rates[:, None], frequency.shape).ravel()
        frequency = xp.concatenate([frequency.ravel(), np.array(_FEW_CYCLES) / data.span])
        angle = xp.concatenate([angle.ravel(), np.zeros(len(_FEW_CYCLES))])
        return {
            "frequency": frequency,
            "rate": xp.concatenate([rate, np.array(_FEW_DECAYS) / data.span]),
            "phase": angle + math.pi / 2 - 2 * math.pi * frequency * data.low,
        }

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        rate = abs(params["rate"]) + 2 / span
        return {"frequency": rate / 4, "rate": rate, "phase": 1.0}

    def _integral(self, xp: Any, lower: Any, upper: Any, **p: Any) -> Any:
        growth = 2j * math.pi * p["frequency"] - p["rate"]
        wave = xp.exp(1j * p["phase"]) * _exponential_integral(xp, growth, lower, upper)
        return p["height"] * wave.imag

    @property
    def symmetries(self) -> list[Symmetry]:
        return [_forwards, _upright, _within_a_turn]


class Function(Component):
    """A plain `function(params, x)` as a component. `params` is a dict with the keys of `start`.

    `start` gives a number for each parameter. A guess sets out from there, and `p0` overrides
    it. With a `name`, the parameters are called `name_key` in the model, but not in `function`.
    """

    linear = ()
    dimensions = None
    _is_opaque = True

    def __init__(
        self, function: Callable[[dict[str, Any], Any], Any], /, name: Any = None, **start: float
    ) -> None:
        if not callable(function):
            raise TypeError(f"Function needs a function(params, x) first, not {function!r}.")
        for key, value in start.items():
            if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
                raise TypeError(f"The start of {key} must be one real number, not {value!r}.")
            if not np.isfinite(value):
                raise ValueError(f"The start of {key} must be finite, not {value}.")
        super().__init__(name)
        self.function, self.nonlinear = function, tuple(start)
        self._start = tuple((key, float(value)) for key, value in start.items())

    def curve(self, xp: Any, x: Any, /, **params: Any) -> Any:
        try:
            return self.function(params, x)
        except KeyError as error:
            error.add_note(f"Function was given a start for {list(params)}, and for nothing else.")
            raise

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        return dict(self._start)

    def measures(self, xp: Any, /, **params: Any) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        label = getattr(self.function, "__name__", type(self.function).__name__)
        start = [f"{key}={value!r}" for key, value in self._start]
        return f"Function({', '.join([label, *[repr(self.name)] * bool(self.name), *start])})"


def _expm1_ratio(xp: Any, z: Any) -> Any:
    """`(exp(z) − 1) / z`."""
    return series_or(abs(z) < _SERIES_RANGE, z, _EXPM1_RATIO, lambda z: xp.expm1(z) / z)


def _exponential_integral(xp: Any, growth: Any, lower: Any, upper: Any) -> Any:
    """The integral of `exp(growth·x)`, taken from the edge where that is larger."""
    rises, length = xp.real(growth) > 0, upper - lower
    mean = _expm1_ratio(xp, xp.where(rises, -growth, growth) * length)
    return xp.exp(growth * xp.where(rises, upper, lower)) * length * mean


def _forwards(xp: Any, p: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    return p["frequency"] < 0, {"frequency": (-1, 0), "phase": (-1, math.pi)}


def _upright(xp: Any, p: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    return p["height"] < 0, {"height": (-1, 0), "phase": (1, math.pi)}


def _within_a_turn(xp: Any, p: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    turns = xp.rint(p["phase"] / (2 * math.pi))
    return turns != 0, {"phase": (1, -2 * math.pi * turns)}
