"""The rule for large problems, where each damping costs a factorisation."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxho._base.arrays import namespace
from jaxho._base.damping import Damping

# As shares of the largest eigenvalue: a λ that changes no step, and the one to go on with
# once such a step has failed. Raising λ by degrees would take a factorisation for each.
_NEGLIGIBLE, _FIRST_RETRY = 1e-16, 1e-4
# Failures in a row raise λ by powers of this.
_RISE = 8


@dataclasses.dataclass(frozen=True)
class Sparing(Damping):
    """Gauss–Newton for as long as that succeeds, and any step that lowers the cost.

    Among thousands of unknowns some always bend sharply, so a guard would drop most trials.
    """

    lazy: ClassVar[bool] = True
    guarded: ClassVar[bool] = False

    def first(self, top: Array, unit: Array) -> Array:
        return top * _NEGLIGIBLE

    def after_failure(self, damping: Array, failures: Array) -> Array:
        return damping * _RISE ** namespace(damping).minimum(failures, 3)

    def least_retry(self, damping: Array, top: Array) -> Array:
        return top * _FIRST_RETRY * (damping <= _RISE * _NEGLIGIBLE * top)
