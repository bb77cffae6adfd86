"""Robust losses, as smooth maps of the residual.

Minimising `Σ ρ(r²)` is least squares on `r·√(ρ(r²)/r²)`. That is a vector function like
any other, so every correction applies to it. The ρ are SciPy's.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxho._core.arrays import namespace
from jaxho._jax.context import static

# Below this z, the series of a ratio is exact to rounding and its derivatives do not cancel.
_SERIES_RANGE = 0.01


class Rho(NamedTuple):
    """A loss, as functions of the squared residual z."""

    ratio: Callable[[Array], Array]  # ρ(z) / z
    slope: Callable[[Array], Array]  # ρ′(z)
    bend: Callable[[Array], Array]  # ρ″(z)


def series_or(
    small: Array, z: Array, coefficients: tuple[float, ...], exact: Callable[[Array], Array]
) -> Array:
    """A power series where `small`, and otherwise `exact`, whose derivatives cancel at 0."""
    xp = namespace(z)
    near, series = xp.where(small, z, 0), xp.zeros_like(z)
    for coefficient in reversed(coefficients):
        series = series * near + coefficient
    return xp.where(small, series, exact(xp.where(small, 1, z)))


def _past_one(inside: float, outside: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda z: series_or(z <= 1, z, (inside,), outside)


def _root(z: Array) -> Array:
    return namespace(z).sqrt(z)


def _cauchy(z: Array) -> Array:
    coefficients = tuple((-1) ** k / (k + 1) for k in range(8))
    return series_or(z < _SERIES_RANGE, z, coefficients, lambda z: namespace(z).log1p(z) / z)


def _arctan(z: Array) -> Array:
    coefficients = (1.0, 0.0, -1 / 3, 0.0, 1 / 5, 0.0, -1 / 7)
    return series_or(z < _SERIES_RANGE, z, coefficients, lambda z: namespace(z).arctan(z) / z)


LOSSES = {
    "huber": Rho(
        _past_one(1.0, lambda z: (2 * _root(z) - 1) / z),
        _past_one(1.0, lambda z: 1 / _root(z)),
        _past_one(0.0, lambda z: -0.5 / (z * _root(z))),
    ),
    "soft_l1": Rho(
        lambda z: 2 / (_root(1 + z) + 1),
        lambda z: 1 / _root(1 + z),
        lambda z: -0.5 / ((1 + z) * _root(1 + z)),
    ),
    "cauchy": Rho(_cauchy, lambda z: 1 / (1 + z), lambda z: -1 / (1 + z) ** 2),
    "arctan": Rho(_arctan, lambda z: 1 / (1 + z**2), lambda z: -2 * z / (1 + z**2) ** 2),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """The link to the vector whose sum of squares is `scale² · Σ ρ((residual / scale)²)`."""

    scale: Array
    rho: Rho | None = static()

    def __call__(self, residual: Array) -> Array:
        if self.rho is None:
            return residual
        return residual * _root(self.rho.ratio((residual / self.scale) ** 2))

    def linearise(self, residual: Array, matrix: Array) -> tuple[Array, Array]:
        if self.rho is None:
            return residual, matrix
        z = (residual / self.scale) ** 2
        factor = _root(self.rho.ratio(z))
        return residual * factor, matrix * (self.rho.slope(z) / factor)[:, None]

    def influence(self, residual: Array) -> tuple[Array, Array]:
        """ψ and ψ′: the first two derivatives of the cost in each residual."""
        if self.rho is None:
            return residual, namespace(residual).ones_like(residual)
        z = (residual / self.scale) ** 2
        slope = self.rho.slope(z)
        return residual * slope, slope + 2 * z * self.rho.bend(z)
