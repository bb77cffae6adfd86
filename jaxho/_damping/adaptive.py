"""One damping at a time."""

import dataclasses
from typing import ClassVar

from jaxho._base.damping import Damping


@dataclasses.dataclass(frozen=True)
class Adaptive(Damping):
    """Take the plain step, and spend more only when it disappoints.

    A step that gains most of what the linear model predicts is accepted as it is.
    Otherwise it is corrected, and only if that fails are further dampings tried, one
    after another. This needs the fewest evaluations, which suits CPUs and costly models.
    """

    lazy: ClassVar[bool] = True
