"""What the iteration asks of a damping rule."""

import dataclasses
from typing import ClassVar

import numpy as np
from jax import Array

from jaxho._base.arrays import namespace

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
