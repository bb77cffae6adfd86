"""The Gaussian spot."""

import math
from typing import Any

import numpy as np

from jaxho.models._gaussian import FWHM_PER_WIDTH, widths_away
from jaxho.models._model import Component
from jaxho.models._samples import Samples, histogram, positive

# Widths are tried from one pixel up, doubling while this many of them fit in the frame.
_WIDTHS_IN_FRAME = 3
# Wider spots are looked for in cells of this many widths, where noise averages out.
_WIDTHS_IN_CELL = 2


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
