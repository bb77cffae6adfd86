"""Where to look for a peak, and the peaks with simple formulas."""

import importlib
import math
from typing import Any

import numpy as np

from jaxho.models._model import Component
from jaxho.models._samples import Samples, histogram, positive

FWHM_PER_WIDTH = math.sqrt(8 * math.log(2))
# Beyond this many widths a Gaussian underflows, even in float64.
_REACH = 39.0
# Each window is this much longer than the last. A peak's shape is forgiving enough for that.
_WINDOW_RATIO = 1.7
# The window that best matches a Gaussian covers this many standard deviations.
_WIDTHS_IN_WINDOW = 2.8
# A background can hide a peak that fills the range, so these are always tried, as shares of it.
_BROAD_CENTRES = (0.0, 0.25, 0.5, 0.75, 1.0) * 2
_BROAD_WIDTHS = (0.15,) * 5 + (0.3,) * 5
# A spot's widths are tried from one pixel up, doubling while this many of them fit in the frame.
_WIDTHS_IN_FRAME = 3
# Wider spots are looked for in cells of this many widths, where noise averages out.
_WIDTHS_IN_CELL = 2


class Peak(Component):
    """A component with a `height`, a `centre` and a `width`. A subclass only needs `curve`."""

    nonlinear: tuple[str, ...] = ("centre", "width")
    even: tuple[str, ...] = ("width",)
    is_local = True

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """For windows of each length, the most significant excess and the most significant lack."""
        count, x = len(data.x), data.x
        steps = np.arange(max(np.log(count / 2) / np.log(_WINDOW_RATIO), 1))
        lengths = np.rint(2 * _WINDOW_RATIO**steps).astype(int)

        def window_sums(values: Any) -> Any:
            running = xp.cumsum(xp.pad(values, (1, lengths[-1])))
            return xp.stack([running[n : n + count] for n in lengths]) - running[:count]

        power = data.weight**2
        # The floor keeps the rounding of the running sums from passing for a signal.
        floor = np.finfo(power.dtype).eps * positive(xp, xp.sum(power))
        signal = window_sums(power * data.y) / xp.sqrt(abs(window_sums(power)) + floor)
        first = xp.concatenate([xp.argmax(signal, axis=1), xp.argmin(signal, axis=1)])
        edges = xp.concatenate([x[:1], x[:-1] + xp.diff(x) / 2, x[-1:]])
        left, right = edges[first], edges[xp.minimum(first + np.tile(lengths, 2), count)]
        widths = xp.where(right > left, right - left, data.spacing) / _WIDTHS_IN_WINDOW
        low, span = data.within(xp, "centre")
        return {
            "centre": xp.concatenate([(left + right) / 2, low + span * np.array(_BROAD_CENTRES)]),
            "width": xp.concatenate([widths, span * np.array(_BROAD_WIDTHS)]),
        }

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"centre": params["width"]}


def widths_away(xp: Any, distance: Any, width: Any) -> Any:
    """`distance / width`, held constant in the far tail so that no derivative is `0 · inf`."""
    far = abs(distance) >= _REACH * abs(width)
    width = xp.where(width == 0, 1, width)
    unit = xp.stop_gradient(1 / width)  # the slope of 1 / width itself can be out of range
    return xp.where(far, _REACH, distance * unit * (1 / (width * unit)))


def _signed_widths(xp: Any, distance: Any, width: Any) -> Any:
    away = widths_away(xp, distance, width)
    return xp.where((distance < 0) & (away > 0), -away, away)


def _normal_mass(xp: Any, lower: Any, upper: Any) -> Any:
    """The probability that a standard normal number lies in an interval, in either tail too."""
    side = xp.where(lower + upper < 0, -1, 1).astype(lower.dtype)
    first, second = (special(xp).erfc(side * end * math.sqrt(0.5)) for end in (lower, upper))
    return side * (first - second) / 2


def special(xp: Any) -> Any:
    """SciPy's special functions are slow to import, and rarely needed."""
    return importlib.import_module("jax.scipy.special" if xp.traced else "scipy.special")


class Gaussian(Peak):
    """`height·exp(−½((x − centre) / width)²)`. The width is the standard deviation."""

    def curve(self, xp: Any, x: Any, height: Any, centre: Any, width: Any) -> Any:
        return height * xp.exp(-0.5 * widths_away(xp, x - centre, width) ** 2)

    def measures(self, xp: Any, height: Any, centre: Any, width: Any) -> dict[str, Any]:
        area = math.sqrt(2 * math.pi) * height * abs(width)
        return {"fwhm": FWHM_PER_WIDTH * abs(width), "area": area}

    def _integral(self, xp: Any, lower: Any, upper: Any, **p: Any) -> Any:
        distances = lower - p["centre"], upper - p["centre"]
        ends = (_signed_widths(xp, d, abs(p["width"])) for d in distances)
        return self.measures(xp, **p)["area"] * _normal_mass(xp, *ends)


class Lorentzian(Peak):
    """`height / (1 + ((x − centre) / width)²)`. The width is half the FWHM."""

    def curve(self, xp: Any, x: Any, height: Any, centre: Any, width: Any) -> Any:
        # In units of the larger of the two, no square overflows.
        unit = xp.stop_gradient(positive(xp, xp.maximum(abs(x - centre), abs(width))))
        core, tail = (width / unit) ** 2, ((x - centre) / unit) ** 2
        return height * core / xp.where(core + tail == 0, 1, core + tail)

    def measures(self, xp: Any, height: Any, centre: Any, width: Any) -> dict[str, Any]:
        return {"fwhm": 2 * abs(width), "area": math.pi * height * abs(width)}

    def _integral(self, xp: Any, lower: Any, upper: Any, **p: Any) -> Any:
        # The difference of two arctangents, as one angle that does not cancel in the tails.
        width, left, right = abs(p["width"]), lower - p["centre"], upper - p["centre"]
        unit = xp.stop_gradient(positive(xp, width + abs(left) + abs(right)))
        share, along = width / unit, (left / unit) * (right / unit)
        return p["height"] * width * xp.arctan2(share * (upper - lower) / unit, share**2 + along)


class Gaussian2D(Component):
    """`height·exp(−½((x − centre_x) / width_x)² − ½((y − centre_y) / width_y)²)`.

    The predictors are a pair of arrays, or an array whose first or last axis has length 2.
    A `circular` spot has a single `width`.
    """

    dimensions = 2
    is_local = True

    def __init__(self, name: str | None = None, *, circular: bool = False) -> None:
        super().__init__(name)
        self.even = ("width",) if circular else ("width_x", "width_y")
        self.nonlinear = ("centre_x", "centre_y", *self.even)

    def curve(
        self, xp: Any, x: Any, height: Any, centre_x: Any, centre_y: Any, **widths: Any
    ) -> Any:
        across = widths_away(xp, x[0] - centre_x, widths[self.even[0]])
        along = widths_away(xp, x[1] - centre_y, widths[self.even[-1]])
        return height * xp.exp(-0.5 * (across**2 + along**2))

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """For each width, the brightest place and the darkest."""
        side = math.sqrt(data.size)
        doublings = max(math.floor(math.log2(side / _WIDTHS_IN_FRAME)), 0)
        power, centres, shares = data.weight**2, [], []
        for pixels in 2.0 ** np.arange(doublings + 1):
            signal = data.weight * data.y
            if pixels > 1:
                count = math.ceil(side / (_WIDTHS_IN_CELL * pixels))
                column, row = (
                    xp.clip(xp.floor((axis - low) / span * count), 0, count - 1)
                    for axis, low, span in zip(data.x, data.low, data.span, strict=True)
                )
                cells = (column * count + row).astype(np.int32)
                total = positive(xp, histogram(xp, cells, power, count**2))
                signal = (histogram(xp, cells, power * data.y, count**2) / xp.sqrt(total))[cells]
            for extreme in (xp.max(signal), xp.min(signal)):
                chosen = (signal == extreme) & (data.weight > 0)
                # Among equal points, as in a saturated spot, keep to those beside the first.
                for axis, span in zip(data.x, data.span, strict=True):
                    edge = xp.min(xp.where(chosen, axis, np.inf))
                    chosen = chosen & (
                        axis <= edge + span * (_WIDTHS_IN_CELL * float(pixels) / side)
                    )
                number = xp.maximum(xp.sum(chosen.astype(signal.dtype)), 1)
                centres.append([xp.sum(xp.where(chosen, axis, 0)) / number for axis in data.x])
                shares.append(pixels / max(side - 1, 1))
        spans = (
            data.span if len(self.even) == 2 else [xp.sqrt(data.span[0]) * xp.sqrt(data.span[1])]
        )
        return {
            "centre_x": xp.stack([centre[0] for centre in centres]),
            "centre_y": xp.stack([centre[1] for centre in centres]),
            **{name: span * np.array(shares) for name, span in zip(self.even, spans, strict=True)},
        }

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"centre_x": params[self.even[0]], "centre_y": params[self.even[-1]]}

    def measures(self, xp: Any, height: Any, **shape: Any) -> dict[str, Any]:
        found = {
            name.replace("width", "fwhm"): FWHM_PER_WIDTH * abs(shape[name]) for name in self.even
        }
        spread = abs(shape[self.even[0]] * shape[self.even[-1]])
        return found | {"volume": 2 * math.pi * height * spread}

    def __repr__(self) -> str:
        options = [repr(self.name)] * bool(self.name) + ["circular=True"] * (len(self.even) == 1)
        return f"Gaussian2D({', '.join(options)})"
