"""The Gaussian peak."""

import math
from typing import Any

from jaxho.models._peak import Peak

FWHM_PER_WIDTH = math.sqrt(8 * math.log(2))
# Beyond this many widths the curve underflows, even in float64.
_REACH = 39.0


def widths_away(xp: Any, distance: Any, width: Any) -> Any:
    """`distance / width`, held constant in the far tail so that no derivative is `0 · inf`."""
    far = abs(distance) >= _REACH * abs(width)
    return xp.where(far, _REACH, distance * (1 / xp.where(width == 0, 1, width)))


class Gaussian(Peak):
    """`height·exp(−½((x − centre) / width)²)`. The width is the standard deviation."""

    def curve(self, xp: Any, x: Any, height: Any, centre: Any, width: Any) -> Any:
        return height * xp.exp(-0.5 * widths_away(xp, x - centre, width) ** 2)

    def measures(self, xp: Any, height: Any, centre: Any, width: Any) -> dict[str, Any]:
        area = math.sqrt(2 * math.pi) * height * abs(width)
        return {"fwhm": FWHM_PER_WIDTH * abs(width), "area": area}
