"""Damping rules: which values of λ a step tries."""

import dataclasses
import operator
from typing import ClassVar

import numpy as np
from jax import Array

from jaxho._core.arrays import namespace

# After a success λ falls at most twentyfold, and at worst doubles.
_FASTEST_FALL, _FASTEST_RISE = 0.05, 2
# Within a step it falls by a factor between these from one trial to the next.
_RETRY_FALLS = 10, 1e3
# Failures in a row raise it ever faster, up to this factor.
_MAX_RAISE = 100


@dataclasses.dataclass(frozen=True)
class Damping:
    """The base of all rules: one trial, steered by how well its gain was predicted."""

    lazy: ClassVar[bool] = False  # correct only a step that disappoints
    descends: ClassVar[bool] = True  # accept only a step that lowers the cost
    guarded: ClassVar[bool] = True  # drop a trial that bends too sharply
    halves: ClassVar[bool] = False  # a failed step may be tried at half its length: see `halve`

    def factors(self) -> np.ndarray:
        """The multiples of λ that are tried together, in rising order."""
        return np.ones(1)

    def first(self, top: Array, unit: Array) -> Array:
        """The first λ, from the largest eigenvalue of JᵀJ. Both are in `unit`²."""
        return top / 10

    def after_success(self, chosen: Array, lowest: Array, ratio: Array, below: Array) -> Array:
        """The next λ.

        Args:
            chosen: λ of the winning trial.
            lowest: whether that was the least damped trial.
            ratio: its gain, as a share of the predicted gain.
            below: the largest eigenvalue of JᵀJ under `chosen`.
        """
        return chosen * namespace(chosen).clip(2 * (1 - ratio), _FASTEST_FALL, _FASTEST_RISE)

    def further(self, chosen: Array, below: Array) -> Array:
        """A lower λ for the same step, after `chosen` has done well. `below` is as above."""
        # Between two distant eigenvalues λ hardly changes the step, so it crosses the gap fast.
        return namespace(chosen).clip(below, chosen / _RETRY_FALLS[1], chosen / _RETRY_FALLS[0])

    def halve(self, fraction: Array, damping: Array, top: Array) -> Array:
        """Whether to halve this `fraction` of the step, which failed, and keep λ."""
        raise NotImplementedError

    def least_retry(self, damping: Array, top: Array) -> Array:
        """A lower limit on the next λ, when every trial at `damping` has failed."""
        return 0 * top

    def after_failure(self, damping: Array, failures: Array) -> Array:
        """The next λ, when every trial failed for the `failures`-th time in a row."""
        return damping * namespace(damping).minimum(4 * failures**2, _MAX_RAISE)


@dataclasses.dataclass(frozen=True)
class Adaptive(Damping):
    """Take the plain step, and spend more only when it disappoints.

    A step that gains most of what the linear model predicts is accepted as it is.
    Otherwise it is corrected, and only if that fails are further dampings tried, one
    after another. This needs the fewest evaluations, which suits CPUs and costly models.
    """

    lazy: ClassVar[bool] = True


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


@dataclasses.dataclass(frozen=True)
class Undamped(Damping):
    """λ = 0: Newton's method for a square system, and Gauss–Newton otherwise.

    Every finite step is taken, even uphill. A solve that fails returns its best point.
    """

    descends: ClassVar[bool] = False
    guarded: ClassVar[bool] = False

    def factors(self) -> np.ndarray:
        return np.zeros(1)


# The first λ as a share of the largest eigenvalue, and the limits on its change in a step.
_FIRST_SHARE = 1e-4
_QUICKEST_FALL, _QUICKEST_RISE = 0.01, 2


@dataclasses.dataclass(frozen=True)
class Bold(Damping):
    """Starts close to Gauss–Newton: a fit that this upsets gets a second stage."""

    guarded: ClassVar[bool] = False

    def first(self, top: Array, unit: Array) -> Array:
        return top * _FIRST_SHARE

    def after_success(self, chosen: Array, lowest: Array, ratio: Array, below: Array) -> Array:
        factor = 4 * (1 - ratio) * abs(1 - ratio)
        return chosen * namespace(chosen).clip(factor, _QUICKEST_FALL, _QUICKEST_RISE)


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
