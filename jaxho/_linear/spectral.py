"""The damped inverse from a singular value decomposition: one factorisation for all λ."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._base.arrays import finite_or_zero, namespace, norm
from jaxho._base.linear import ROUNDING_MARGIN, CovarianceRoot, Newton
from jaxho._base.problem import VectorFunction

Decomposition = Callable[[Array], tuple[Array, Array, Array]]

# For a covariance, a singular value counts as zero below this many errors of J's entries.
RANK_MARGIN = 30
# An unknown with more than this share in a null direction is undetermined in any case.
MAX_TILT = 1e-2
# Two matrix products beat LAPACK's reflections from this ratio of rows to columns on,
_TALL = 4
# and from this many multiplications in each.
_GRAM_OPERATIONS = 1e6


def library_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. That of a large, tall matrix comes from JᵀJ if its condition allows."""
    xp, (rows, columns) = namespace(matrix), matrix.shape
    if rows < _TALL * columns or rows * columns**2 < _GRAM_OPERATIONS:
        return xp.svd(matrix)
    gram, eps = xp.matmul(matrix.T, matrix), np.finfo(matrix.dtype).eps
    squares = xp.diagonal(gram)
    # A column of zeros gets a stand-in, whose left vector comes out as zero.
    root = xp.lower_root(gram + xp.diag(xp.where(squares == 0, xp.max(squares), 0)))
    _, values, right = xp.svd(finite_or_zero(root.T))
    inverse = right.T * (1 / values)[None, :]
    inflation = xp.max(xp.sum(inverse**2, axis=1) * squares)
    # Two thirds of the digits of the factors are then right. The gradient loses none.
    limit = eps ** (-1 / 3)
    accurate = (inflation < limit) & (xp.max(values) < limit * xp.min(values))
    return xp.when(~accurate, lambda: xp.svd(matrix), (xp.matmul(matrix, inverse), values, right))


class Spectral(NamedTuple):
    """`J = left · diag(values) · right`. Values lost in rounding are set to zero."""

    left: Array
    values: Array
    right: Array
    target: Array
    target_noise: Array

    @classmethod
    def of(
        cls,
        matrix: Array,
        residual: Array,
        row_noise: Array,
        eps: float,
        decompose: Decomposition = library_svd,
    ) -> "Spectral":
        """Factor `matrix`, given the rounding error in each row of `residual`."""
        xp = namespace(matrix)
        left, values, right = decompose(matrix)
        # Each direction is judged against the columns that it mixes, so a column that is
        # merely small does not count as dependent.
        columns = norm(matrix, axis=0)
        mixed = xp.matvec(abs(right), columns)
        floor = eps * xp.maximum(ROUNDING_MARGIN * mixed, eps**0.5 * xp.max(values))
        # A column of zeros, such as that of a held unknown, still leaves a value of noise.
        kept = (values > floor) & (xp.matvec(right**2, (columns > 0).astype(right.dtype)) > 0.5)
        target = xp.where(kept, xp.vecmat(residual, left), 0)
        target_noise = xp.vecmat(row_noise, abs(left))
        return cls(left, xp.where(kept, values, 0), right, target, target_noise)

    @property
    def top(self) -> Array:
        return namespace(self.values).max(self.values) ** 2

    @property
    def bottom(self) -> Array:
        xp = namespace(self.values)
        return xp.min(xp.where(self.values > 0, self.values**2, self.top))

    def below(self, damping: Array) -> Array:
        xp, squares = namespace(self.values), self.values**2
        return xp.max(xp.where(squares < damping, squares, 0))

    def project(self, vector: Array) -> Array:
        return namespace(vector).vecmat(vector, self.left)

    def damped(self, damping: Array) -> VectorFunction:
        xp = namespace(self.values)
        filtered = -xp.reciprocal(self.values + damping[..., None] * xp.reciprocal(self.values))
        return lambda projected: xp.vecmat(filtered * projected, self.right)

    def curved(self, damping: Array, curvature: Array) -> tuple[VectorFunction, Array]:
        # In a basis where JᵀJ + λI is the identity, so that J's condition is not squared.
        xp, squares = namespace(self.values), self.values**2 + damping
        lengths = xp.where(self.values > 0, 1 / xp.sqrt(squares), 0)
        basis, identity = lengths[:, None] * self.right, xp.eye(lengths.size, dtype=lengths.dtype)
        hessian = identity + xp.matmul(basis, xp.matmul(curvature, basis.T))
        inverse, definite = xp.invert_definite(hessian)
        images = xp.where(definite, xp.matmul(inverse, basis), basis)
        return lambda projected: -xp.vecmat(lengths * self.values * projected, images), definite

    def gain(self, step: Array) -> Array:
        xp = namespace(step)
        change = self.values * xp.matvec(self.right, step)
        return -xp.sum(change * (2 * self.target + change), axis=-1)

    def newton(self) -> Newton:
        xp = namespace(self.values)
        step = xp.vecmat(-xp.reciprocal(self.values) * self.target, self.right)
        noise_only = xp.all(abs(self.target) <= self.target_noise)
        return Newton(step, norm(self.target), noise_only, xp.asarray(True))

    def null_part(self, step: Array, floor: Array) -> Array:
        xp = namespace(step)
        kept = 1 - xp.where(self.values > 0, floor / (self.values**2 + floor), 1) ** 2
        return step - xp.vecmat(kept * xp.matvec(self.right, step), self.right)

    def covariance_root(self, accuracy: float) -> CovarianceRoot:
        """For a J whose columns have unit length, and entries of this relative `accuracy`."""
        xp = namespace(self.values)
        ranked = self.values > RANK_MARGIN * accuracy * xp.max(self.values)
        lengths = xp.where(ranked, xp.reciprocal(self.values), 1)
        # Rounding tilts a null direction by about `accuracy` over the gap to the others.
        tilt = xp.minimum(RANK_MARGIN * accuracy * xp.max(lengths), MAX_TILT)
        share = xp.vecmat((~ranked).astype(lengths.dtype), self.right**2)
        undetermined = share > xp.maximum(tilt**2, accuracy)
        directions = xp.where(
            ranked[None, :] | undetermined[:, None], self.right.T * lengths[None, :], 0
        )
        return CovarianceRoot(directions, ranked, undetermined, xp.asarray(True))
