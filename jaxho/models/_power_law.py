"""The power law."""

from typing import Any

import numpy as np

from jaxho.models._model import Component
from jaxho.models._samples import Samples

# None is a whole number, which a polynomial beside it could imitate.
_EXPONENTS = np.arange(-4.25, 4.5, 0.5)


class PowerLaw(Component):
    """`height·x^exponent`, for `x ≥ 0`."""

    nonlinear = ("exponent",)

    def curve(self, xp: Any, x: Any, height: Any, exponent: Any) -> Any:
        # At zero the value is a constant, so that no derivative there is `0 · log 0`.
        at_zero = xp.where(exponent < 0, np.inf, 1.0 * (exponent == 0))
        power = xp.where(x == 0, 1.0, x) ** exponent
        return height * xp.where(x == 0, xp.asarray(at_zero, power.dtype), power)

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        return {"exponent": _EXPONENTS}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"exponent": 1.0}
