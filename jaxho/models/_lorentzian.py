"""The Lorentzian peak."""

import math
from typing import Any

from jaxho.models._peak import Peak
from jaxho.models._samples import positive


class Lorentzian(Peak):
    """`height / (1 + ((x − centre) / width)²)`. The width is half the FWHM."""

    def curve(self, xp: Any, x: Any, height: Any, centre: Any, width: Any) -> Any:
        # In units of the larger of the two, no square overflows.
        unit = xp.stop_gradient(positive(xp, xp.maximum(abs(x - centre), abs(width))))
        core, tail = (width / unit) ** 2, ((x - centre) / unit) ** 2
        return height * core / xp.where(core + tail == 0, 1, core + tail)

    def measures(self, xp: Any, height: Any, centre: Any, width: Any) -> dict[str, Any]:
        return {"fwhm": 2 * abs(width), "area": math.pi * height * abs(width)}
