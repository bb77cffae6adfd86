"""Exponential decay and growth."""

from typing import Any

import numpy as np

from jaxho.models._model import Component
from jaxho.models._samples import Samples

# The decays to try run from this many e-foldings over the range to one over the first few points.
_SLOWEST = 0.3
_DECAYS = np.linspace(0, 1, 16)
_GROWTHS = np.array([0.3, 1, 2, 4, 8, 16, 32])


class Exponential(Component):
    """`height·exp(−rate·x)`. A negative rate is growth."""

    nonlinear = ("rate",)

    def curve(self, xp: Any, x: Any, height: Any, rate: Any) -> Any:
        return height * xp.exp(-rate * x)

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        early = data.x[min(2, len(data.x) - 1)] - data.low
        fastest = data.span / xp.where(early > 0, early, data.spacing)
        decays = _SLOWEST * (fastest / _SLOWEST) ** _DECAYS
        return {"rate": xp.concatenate([decays, -_GROWTHS]) / data.span}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"rate": abs(params["rate"]) + 1 / span}
