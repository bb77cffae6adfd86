"""Losses in SciPy's form: ρ(z) of the squared residual, with its first two derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxho._arguments.losses import LOSSES, Rho
from jaxho._scipy.arguments import EPS, first_entry, numbers

# While ρ′ is within this share of ρ′(0), its integral is more accurate than ρ(z) − ρ(0).
_NEARLY_LINEAR = 1e-4
# ρ is taken to be right to this many rounding units.
_ROUNDING = 4


def read_loss(loss: str | Callable[[Any], Any], rows: int) -> tuple[Rho | None, float]:
    """A loss given by name or as a function, less its value at zero; and the sum of that."""
    if not callable(loss):
        return None if loss == "linear" else LOSSES[loss], 0.0

    def table(z: Any) -> np.ndarray:
        found = numbers("The result of loss", loss(z.copy()))
        if found.shape != (3, rows):
            raise ValueError(
                f"loss returned shape {found.shape}. Make it {(3, rows)}: rho(z) and its first "
                "two derivatives, as rows."
            )
        return found

    with np.errstate(all="ignore"):
        offset, first_slope, first_bend = table(np.zeros(rows)).copy()
    if not np.isfinite(offset).all():
        raise ValueError(
            f"At z = 0, {first_entry('loss(z)[0]', offset, ~np.isfinite(offset))}. "
            "Use a loss that is finite for a residual of zero."
        )
    # A row that is exactly zero adds nothing to the gradient, so any weight serves for it.
    at_zero = np.where((first_slope > 0) & (first_slope < np.inf), first_slope, 1)

    def ratio(z: Any) -> Any:
        value, slope, bend = table(z)
        quotient = (value - offset) / z
        mean_slope = (first_slope + slope) / 2 + z * (first_bend - bend) / 12  # Hermite's rule
        curved = np.maximum(abs(slope - first_slope), abs(bend * z))
        cancels = abs(quotient - mean_slope) * z <= _ROUNDING * EPS * abs(offset)
        linear = (curved <= _NEARLY_LINEAR * first_slope) & np.isfinite(mean_slope)
        return np.where(z == 0, at_zero, np.where(linear | cancels, mean_slope, quotient))

    def slope(z: Any) -> Any:
        return np.where(z == 0, at_zero, table(z)[1])

    def bend(z: Any) -> Any:
        return np.where(z == 0, 0, table(z)[2])

    return Rho(ratio, slope, bend), float(offset.sum())


def weights(rho: Rho, z: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each row's factor in the gradient, and in the J whose JᵀJ approximates the Hessian."""
    slope, bend = np.asarray(rho.slope(z)), np.asarray(rho.bend(z))
    return slope, np.sqrt(np.maximum(slope + 2 * bend * z, EPS))
