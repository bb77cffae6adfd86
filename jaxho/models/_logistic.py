"""The logistic step."""

from typing import Any

import numpy as np

from jaxho.models._model import Component
from jaxho.models._samples import Samples, positive

# Gentle steps are tried all over the data, and ever steeper ones where the level changes most.
_GENTLE_PLACES = np.tile(np.linspace(0, 1, 7), 2)
_GENTLE_RATES = np.repeat([6.0, 20.0], 7)
_STEEPNESS = np.linspace(0, 1, 6)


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
        at = xp.argmax(change)
        edge = (data.x[at] + data.x[xp.minimum(at + 1, last)]) / 2
        gap = data.x[xp.minimum(at + 2, last)] - data.x[xp.maximum(at - 1, 0)]
        steepest = 4 * data.span / xp.where(gap > 0, gap, data.spacing)
        steep = _GENTLE_RATES[0] * (steepest / _GENTLE_RATES[0]) ** _STEEPNESS
        centres = xp.concatenate([data.low + data.span * _GENTLE_PLACES, edge + 0 * steep])
        rates = xp.concatenate([_GENTLE_RATES, steep]) / data.span
        return {"centre": centres, "rate": xp.stack([rates, -rates])}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"centre": 2 / (abs(params["rate"]) + 1 / span)}
