"""A loss given as a function: a snapshot of it, and its derivatives by autodiff."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._core.arrays import namespace
from jaxho._jax.tracing import Program, trace

# A caller's ρ(z) may lose its digits while ρ′ is within this share of ρ′(0),
_NEARLY_LINEAR = 0.1
# and by this many rounding units of the z at which it bends.
_CANCELLATION = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedRho:
    """The caller's ρ less ρ(0), with the members of `Rho` by autodiff."""

    program: Program
    tail: ClassVar[None] = None

    @classmethod
    def of(cls, function: Callable[[Array], Any], dtype: np.dtype) -> "TracedRho":
        def checked(value: Any) -> Array:
            if jnp.shape(value) or jnp.iscomplexobj(value):
                raise ValueError(
                    f"A loss must map a number z to one real number, not to {jax.typeof(value)}. "
                    "Return rho(z) alone: its derivatives are found for you."
                )
            return jnp.asarray(value, dtype)

        with _precision(dtype):
            return cls(trace(function, (jax.ShapeDtypeStruct((), dtype),), (), checked)[0])

    def ratio(self, z: Array) -> Array:
        return self._each(_mean_slope, z)

    def slope(self, z: Array) -> Array:
        return self._each(_slope, z)

    def bend(self, z: Array) -> Array:
        return self._each(_bend, z)

    def _each(self, function: Callable[[Program, Array], Array], z: Array) -> Array:
        with _precision(z.dtype):
            return namespace(z).call(_entrywise, function, self.program, z)


def _precision(dtype: np.dtype) -> Any:
    """A `BlackBox` is solved in float64 even if JAX has that switched off."""
    return jax.enable_x64(jax.config.read("jax_enable_x64") or dtype == np.float64)


def _entrywise(function: Callable[[Program, Array], Array], rho: Program, z: Array) -> Array:
    # Formulas with √z have no derivatives at zero itself. Just above it, three are in range.
    z = jnp.maximum(z, _least(z))
    return jax.vmap(lambda z: function(rho, z))(z.ravel()).reshape(z.shape)


def _least(z: Array) -> Array:
    return jnp.asarray(np.finfo(z.dtype).tiny ** (1 / 3), z.dtype)


def _slope(rho: Callable[[Array], Array], z: Array) -> Array:
    return jax.jvp(rho, (z,), (jnp.ones_like(z),))[1]


def _bend(rho: Program, z: Array) -> Array:
    return _slope(lambda z: _slope(rho, z), z)


def _mean_slope(rho: Program, z: Array) -> Array:
    """(ρ(z) − ρ(0)) / z. Where that cancels, as log(1 + z) does, it is an integral of ρ′."""
    nodes, weights = (part.astype(z.dtype) / 2 for part in np.polynomial.legendre.leggauss(4))
    points = jnp.concatenate([(nodes + 0.5) * z, jnp.stack([_least(z), z])])
    slopes = jax.vmap(lambda z: _slope(rho, z))(points)
    integral, first, change = jnp.sum(weights * slopes[:-2]), slopes[-2], slopes[-1] - slopes[-2]
    quotient = (rho(z) - rho(jnp.zeros_like(z))) / z
    rounding = _CANCELLATION * np.finfo(z.dtype).eps * first**2
    agrees = abs((integral - quotient) * change) <= rounding
    return jnp.where(agrees & (abs(change) <= _NEARLY_LINEAR * first), integral, quotient)
