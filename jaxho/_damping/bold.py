"""The rule of a batch's first stage."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxho._base.arrays import namespace
from jaxho._base.damping import Damping

# The first λ as a share of the largest eigenvalue, and the limits on its change in a step.
_FIRST_SHARE = 1e-4
_FASTEST_FALL, _FASTEST_RISE = 0.01, 2


@dataclasses.dataclass(frozen=True)
class Bold(Damping):
    """Starts close to Gauss–Newton: a fit that this upsets gets a second stage."""

    guarded: ClassVar[bool] = False

    def first(self, top: Array, unit: Array) -> Array:
        return top * _FIRST_SHARE

    def after_success(self, chosen: Array, lowest: Array, ratio: Array, below: Array) -> Array:
        factor = 4 * (1 - ratio) * abs(1 - ratio)
        return chosen * namespace(chosen).clip(factor, _FASTEST_FALL, _FASTEST_RISE)
