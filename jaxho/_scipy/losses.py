"""Losses in SciPy's form: ρ(z) of the squared residual, with its first two derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxho._inputs.losses import LOSSES, Rho

# Below this z the quotient ρ(z) / z cancels, so the start of its series stands in.
_TINY = 1e-6


def read_loss(loss: str | Callable[[Any], Any]) -> Rho | None:
    """A loss given by name, or as a function that returns the rows ρ, ρ′ and ρ″."""
    if not callable(loss):
        return None if loss == "linear" else LOSSES[loss]

    def ratio(z: Any) -> Any:
        value, slope, bend = np.asarray(loss(z), dtype=float)
        return np.where(z < _TINY, slope - bend * z / 2, value / z)

    return Rho(ratio, lambda z: loss(z)[1], lambda z: loss(z)[2])


def gradient_and_jacobian(
    rho: Rho | None, scale: float, residual: Any, jacobian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the cost, and the J whose JᵀJ approximates its Hessian."""
    if rho is None:
        return jacobian.T @ residual, jacobian
    z = (residual / scale) ** 2
    slope, bend = np.asarray(rho.slope(z)), np.asarray(rho.bend(z))
    weights = np.sqrt(np.maximum(slope + 2 * bend * z, np.finfo(float).eps))
    return jacobian.T @ (slope * residual), jacobian * weights[:, None]
