"""Many dampings side by side."""

import dataclasses
import operator
from typing import ClassVar

import numpy as np
from jax import Array

from jaxho._base.arrays import namespace
from jaxho._base.damping import Damping

_MAX_TRIALS = 1001
# The published sweep: this many trials, up to this factor on either side of λ.
_PAPER_TRIALS, _PAPER_SPAN = 21, 1e4
# A λ this far above an eigenvalue still all but freezes its direction.
_GAP_MARGIN = 100


@dataclasses.dataclass(frozen=True)
class Sweep(Damping):
    """Try several dampings side by side under `vmap`, and keep the best.

    With 21 trials the dampings are `λ · 10000^((k/10)³)` for k = −10 … 10, around the
    last winner λ (Brooks, arXiv:2307.03820). Fewer trials cover a narrower range, and
    a single trial is classic Levenberg–Marquardt.

    Example:
        >>> Sweep(trials=5)
        Sweep(trials=5)
    """

    trials: int = _PAPER_TRIALS

    def __post_init__(self) -> None:
        if not 1 <= operator.index(self.trials) <= _MAX_TRIALS:
            raise ValueError(f"trials must be from 1 to {_MAX_TRIALS}, not {self.trials}.")

    @staticmethod
    def paper() -> "Sweep":
        """The published rule: 21 trials from λ = 1, with no guard on the corrections."""
        return _PaperSweep()

    @property
    def _span(self) -> float:
        return _PAPER_SPAN ** min(1.0, ((self.trials - 1) / (_PAPER_TRIALS - 1)) ** 0.5)

    def factors(self) -> np.ndarray:
        return self._span ** (np.linspace(-1, 1, self.trials) ** 3)

    def first(self, top: Array, unit: Array) -> Array:
        return top if self.trials > 1 else super().first(top, unit)

    def after_success(self, chosen: Array, lowest: Array, ratio: Array, below: Array) -> Array:
        if self.trials == 1:
            return super().after_success(chosen, lowest, ratio, below)
        # Between two distant eigenvalues λ hardly changes the step: cross the gap at once.
        xp = namespace(chosen)
        across = xp.minimum(chosen, below * self._span * _GAP_MARGIN)
        return xp.where(lowest & (below > 0), across, chosen)

    def after_failure(self, damping: Array, failures: Array) -> Array:
        if self.trials == 1:
            return super().after_failure(damping, failures)
        # A small sweep is narrow, so it moves by its whole width and not by half.
        return damping * self._span ** (1 if 2 * self.trials >= _PAPER_TRIALS else 2)


@dataclasses.dataclass(frozen=True)
class _PaperSweep(Sweep):
    guarded: ClassVar[bool] = False

    def __repr__(self) -> str:
        return "Sweep.paper()"

    def first(self, top: Array, unit: Array) -> Array:
        return 1 / unit**2

    def after_success(self, chosen: Array, lowest: Array, ratio: Array, below: Array) -> Array:
        return chosen
