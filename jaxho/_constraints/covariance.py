"""The covariance of a solution that keeps its active constraints met.

Let A be their Jacobian, with any weights, and R a root of `(JᵀJ + AᵀA)⁻¹`. The covariance is then
`R (I − P) Rᵀ`, where P projects onto the rows of AR.
That holds even if J alone is singular, as it is for a unit quaternion.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._constraints.constraint import Limits
from jaxho._constraints.ending import Ending
from jaxho._constraints.penalty import Constraints, gradients, penalised
from jaxho._constraints.surface import chart, is_active
from jaxho._core import on_jax
from jaxho._core.arrays import finite_or_zero, namespace, safe_norm
from jaxho._core.problem import Box, Problem, Rows
from jaxho._core.state import Method
from jaxho._derivatives.tools import FinalPoint, differentiate_as, mask_derivatives

# An error that the constraints cut to this power of eps of what it was is only rounding.
_ROUNDING_POWER = 0.75


class Active(NamedTuple):
    """Some constraints where a solve ended."""

    limits: Limits
    ending: Ending  # with the rows of those alone
    method: Method
    small: bool

    @classmethod
    def of(cls, limits: Limits, constraints: Constraints, ending: Ending) -> "Active":
        """For the `limits` that make the first rows of `constraints`."""
        names, rows = ("weights", "strength", "shift", "unmet"), limits.lower.size
        own = ending._replace(**{name: getattr(ending, name)[:rows] for name in names})
        return cls(limits, own, constraints.method, constraints.small)

    @property
    def weights(self) -> Array:
        """They make each active row as steep as the residual, and the others zero."""
        end = self.ending
        found = finite_or_zero(end.weights / end.strength)
        return namespace(found).where(is_active(self.limits, end), found, 0)

    def rank(self, box: Box | None, pinned: Array) -> Array:
        """How many are active and independent. In a very large problem all are taken to be so."""
        xp = namespace(self.ending.size)
        if not self.small:
            return xp.sum(self.weights > 0, dtype=np.int32)
        free = chart(self.limits, box, self.ending, pinned).free
        return xp.sum(~pinned, dtype=np.int32) - xp.sum(free, dtype=np.int32)

    def stacked(self, problem: Rows, final: FinalPoint) -> tuple[Problem, FinalPoint]:
        """`problem` with A below its Jacobian, and `final` as a point of that."""
        assert isinstance(problem, Problem)
        xp, weights, point = namespace(final.size), self.weights, final.point
        zeros, limits = xp.zeros_like(weights), mask_derivatives(final.valid, self.limits)
        values = xp.stop_gradient(limits).function(point.x)
        limits = dataclasses.replace(limits, lower=values, upper=values)
        point = point._replace(output=xp.concatenate([point.output, values]))
        return penalised(problem, limits, weights, zeros), final._replace(point=point)

    def confine(self, root: Array, ranked: Array, x: Array, box: Box | None, count: Array) -> Array:
        """`R (I − P)`, from the `root` R for the `stacked` problem and the `count` of A's rank."""
        xp = namespace(root)
        inputs = self.limits, box, x, self.ending.size, self.weights, root, ranked
        still = xp.stop_gradient(inputs)
        left, values, right = xp.svd(finite_or_zero(_images(*still)))
        kept, root = xp.arange(len(values), dtype=np.int32) < count, xp.stop_gradient(root)
        normals = xp.where(kept[:, None] & ranked[None, :], right, 0)
        confined = root - xp.matmul(xp.matmul(root, normals.T), normals)
        rounding = self.limits.traits.eps**_ROUNDING_POWER * safe_norm(root)
        confined = xp.where((safe_norm(confined) <= rounding)[:, None], 0, confined)
        mixing = xp.where(kept, xp.reciprocal(values), 0)[:, None] * left.T
        return differentiate_as(_confined, (inputs, mixing, kept), confined)


def _images(
    limits: Limits,
    box: Box | None,
    x: Array,
    size: Array,
    weights: Array,
    root: Array,
    ranked: Array,
) -> Array:
    """AR, over the columns of R that are `ranked`."""
    xp, slopes = namespace(x), weights[:, None] * gradients(limits, box, x, size)
    return xp.matmul(slopes, xp.where(ranked[None, :], root, 0))


def _confined(arguments: Any) -> Array:
    """`R (I − P)` with no SVD, whose derivative is infinite where two values are equal."""
    inputs, mixing, kept = arguments
    normals, root = on_jax.matmul(mixing, _images(*inputs)), inputs[-2]
    gram = on_jax.matmul(normals, normals.T) + jnp.diag((~kept).astype(root.dtype))
    normals = on_jax.solve_lower(on_jax.cholesky(gram), normals)
    return root - on_jax.matmul(on_jax.matmul(root, normals.T), normals)
