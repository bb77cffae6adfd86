"""How a solve ended, and what to try when it failed."""

import enum
from typing import Any

import numpy as np
from jax import Array

from jaxho._core.arrays import namespace


class Status(enum.IntEnum):
    """The ending of a solve. Positive values are successes.

    A solution's `status` is an integer array that compares equal to these members.
    """

    ROOT = 1
    CONVERGED = 2
    PRECISION_LIMIT = 3
    UNFINISHED = 0
    MAX_STEPS = -1
    STALLED = -2
    NO_RESPONSE = -3
    NONFINITE_START = -4
    NONFINITE_JACOBIAN = -5
    INVALID_BOUNDS = -6
    INVALID_OPTIONS = -7
    INVALID_DATA = -8
    INVALID_SIGMA = -9
    TOO_FEW_POINTS = -10
    INVALID_PATTERN = -11
    INFEASIBLE = -12

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """The member for a status that is held in an array."""
        is_array = getattr(value, "shape", None) == () and value.dtype.kind in "iu"
        return cls(int(value)) if is_array else None

    @property
    def message(self) -> str:
        """What the status means and, for a failure, what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.ROOT: "Found a root: the residual is within atol, or too small to matter.",
    Status.CONVERGED: "Converged: no step can improve the result by more than rtol.",
    Status.PRECISION_LIMIT: (
        "Converged as far as floating-point precision allows: "
        "rounding hides any further gain before rtol is met."
    ),
    Status.UNFINISHED: (
        "Interrupted, or skipped by `where`. Continue from the returned point, or run it again."
    ),
    Status.MAX_STEPS: (
        "Reached max_steps before converging. Continue from the returned point, "
        "raise max_steps, or try a higher order such as correction=Chord(12)."
    ),
    Status.STALLED: (
        "Stalled: steps no longer lower the cost, yet this is not a stationary point. Check "
        "that the model is smooth and finite nearby and that the Jacobian is right (refresh a "
        "Broyden one); use float64, tighter tolerances inside the model, or bounds."
    ),
    Status.NO_RESPONSE: (
        "The model does not respond to one or more parameters here, or two of its terms have "
        "merged and cancel. This is a flat region and not a minimum. Start closer to the data, "
        "set bounds, or use fewer terms."
    ),
    Status.NONFINITE_START: (
        "The start, or the residual at the start, is NaN or infinite. "
        "Choose a start at which the model is defined."
    ),
    Status.NONFINITE_JACOBIAN: (
        "The Jacobian is NaN or infinite at the returned point. "
        "Set bounds that keep the parameters where the model is smooth."
    ),
    Status.INVALID_BOUNDS: (
        "The start lies outside the bounds, or a lower bound exceeds its upper bound. "
        "Give bounds with lower <= start <= upper."
    ),
    Status.INVALID_OPTIONS: (
        "An option is out of range. Give positive, finite values for x_scale and "
        "loss_scale, non-negative ones for atol, rtol and max_steps, and each prior a finite "
        "mean and a positive standard deviation."
    ),
    Status.INVALID_DATA: (
        "The data hold NaNs, infinities or negative counts. "
        "Mend them, or pass nan_policy='omit' to leave out NaNs."
    ),
    Status.INVALID_SIGMA: (
        "sigma is not usable. Give positive standard deviations "
        "or a symmetric, positive definite covariance matrix."
    ),
    Status.TOO_FEW_POINTS: (
        "There are fewer data points than free parameters. Add data, or fix some parameters."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be met, and the returned point violates them least. "
        "Check that they agree with each other and with the bounds, or start closer to them. "
        "In a Poisson fit this can also be a mean below zero: bound the background at zero."
    ),
    Status.INVALID_PATTERN: (
        "A residual depends on an unknown that the sparsity pattern leaves out. "
        "Solve outside jit, and with jit=False, for an error that names the row."
    ),
}


def first_of(status: Any, *cases: tuple[Any, Status | Array]) -> Array:
    """Keep `status` if it is final; otherwise take the first case whose condition holds."""
    for condition, ending in cases:
        if condition is np.False_:
            continue
        code, holds = np.int32(ending) if isinstance(ending, Status) else ending, status == 0
        holds = holds & condition
        status = namespace(holds).select(holds, code, status)
    return status
