"""The Fisher information of a fit's data, from which its errors come."""

from typing import NamedTuple

from jax import Array

from jaxho._core.arrays import largest, namespace, safe_root
from jaxho._fit.reading.deviance import least_mean
from jaxho._fit.reading.noise import Noise


class Information(NamedTuple):
    """The link whose Jacobian J gives the Fisher information JᵀJ.

    The variance of a count is its mean, but no less than the error that one parameter gives that
    mean: a mean of zero would pass for infinite information. So a background that ends at zero
    has an error of one count over its bins.
    """

    noise: Noise

    def __call__(self, values: Array) -> Array:
        if not self.noise.poisson:
            return self.noise.standardise(values)
        xp, mean = namespace(values), self.noise.replace_omitted(values)
        variance = xp.maximum(mean, 1 / self.noise.y.size)
        return (mean + variance) / xp.sqrt(variance)  # 2√μ, and its tangent below one count in all

    def linearise(self, values: Array, matrix: Array) -> tuple[Array, Array]:
        if not self.noise.poisson:
            return self.noise.linearise_standardised(values, matrix)
        xp, mean = namespace(values), self.noise.replace_omitted(values)
        matrix = self.noise.zero_omitted(matrix)
        slopes = matrix * xp.stop_gradient(xp.reciprocal(largest(matrix.T)))[None, :]
        first = xp.sum(slopes**2 / xp.maximum(mean, 1 / mean.size)[:, None], axis=0)
        error = largest(slopes * xp.reciprocal(safe_root(first))[None, :])
        variance = xp.maximum(xp.maximum(mean, error), least_mean(mean))
        return self(values), matrix / xp.sqrt(variance)[:, None]
