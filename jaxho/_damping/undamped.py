"""No damping."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxho._base.damping import Damping


@dataclasses.dataclass(frozen=True)
class Undamped(Damping):
    """λ = 0: Newton's method for a square system, and Gauss–Newton otherwise.

    Every finite step is taken, even uphill. A solve that fails returns its best point.
    """

    descends: ClassVar[bool] = False
    guarded: ClassVar[bool] = False

    def factors(self) -> np.ndarray:
        return np.zeros(1)
