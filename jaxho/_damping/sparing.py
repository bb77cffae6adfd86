"""The rule for large problems, where each damping costs a factorisation."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxho._base.arrays import namespace
from jaxho._base.damping import Damping

# As shares of the largest eigenvalue: a λ that changes no step, one that changes few, and the
# one to go on with once such a step has failed. Raising λ by degrees takes a factorisation each.
_NEGLIGIBLE, _SLIGHT, _FIRST_RETRY = 1e-16, 1e-10, 1e-4
# Before that, the step is halved down to this share.
_LEAST_FRACTION = 1 / 32
# Failures in a row raise λ by powers of this.
_RISE = 8


@dataclasses.dataclass(frozen=True)
class Sparing(Damping):
    """Gauss–Newton for as long as that succeeds, and any step that lowers the cost.

    Among thousands of unknowns some always bend sharply, so a guard would drop most trials.
    Halving a step needs no factorisation. Nor does it freeze the soft directions, as damping
    does, along which a long chain has to unbend.
    """

    lazy: ClassVar[bool] = True
    guarded: ClassVar[bool] = False
    halves: ClassVar[bool] = True

    def first(self, top: Array, unit: Array) -> Array:
        return top * _NEGLIGIBLE

    def after_failure(self, damping: Array, failures: Array) -> Array:
        return damping * _RISE ** namespace(damping).minimum(failures, 3)

    def halve(self, fraction: Array, damping: Array, top: Array) -> Array:
        return (fraction > _LEAST_FRACTION) & (damping <= _SLIGHT * top)

    def least_retry(self, damping: Array, top: Array) -> Array:
        return top * _FIRST_RETRY * (damping <= _SLIGHT * top)
