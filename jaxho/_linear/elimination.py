"""The damped inverse of a block-angular Jacobian, by eliminating the blocks.

Block i has the columns `[Bᵢ Aᵢ]`, for the shared unknowns and for its own. With the SVD
`Aᵢ = UᵢΣᵢVᵢᵀ`, write `Bᵢ = UᵢCᵢ + Tᵢ`. At a damping λ the Schur complement of the blocks is

    TᵀT + Σ Cᵢᵀ · λ / (Σᵢ² + λ) · Cᵢ + λI.

No term cancels, the undamped step needs only the SVD of T, and one factorisation serves every λ.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._core.arrays import namespace, norm
from jaxho._core.linear import ROUNDING_MARGIN, CovarianceRoot, Newton
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear import stacks
from jaxho._linear.dense import MAX_TILT, RANK_MARGIN
from jaxho._linear.stacks import Partition, combine, dots, project


class Factor(NamedTuple):
    """An SVD, with a column of `left` and of `right` for each value. Lost values are zero."""

    left: Array
    values: Array
    right: Array


class Elimination(NamedTuple):
    """A projection of v is `(Wᵀv, Uᵢᵀv)`, where W holds the left vectors of T."""

    own: Factor  # stacks
    shared: Factor  # of T, with the rows of all blocks in one vector
    coupling: Array  # C, for the right vectors of T: (shared, own, blocks)
    floor: Array  # each block's least damping
    weights: Array
    projected_residual: Array
    max_eigenvalue: Array
    rounding: Array

    @classmethod
    def of(
        cls,
        columns: Array,
        weights: Array,
        residual: Array,
        caution: Array,
        rounding: Array,
        eps: float,
        parts: Partition,
    ) -> "Elimination":
        """Factor `columns` times `weights`, given the norm of the `rounding` in `residual`.

        A block is damped by at least its `caution` times its largest eigenvalue.
        """
        xp = namespace(weights)
        beside, blocks = xp.split(columns * parts.by_block(weights)[:, None], [parts.shared])
        own, lengths = _own_factor(blocks, eps), xp.sqrt(xp.sum(dots(beside, beside), axis=-1))
        coupling, rest, _ = stacks.split_off(own.left, beside)
        shared = _shared_factor(rest.reshape(parts.shared, residual.size), lengths, eps)
        coupling = xp.matmul(shared.right, coupling.reshape(parts.shared, own.values.size))
        max_eigenvalue = xp.max(parts.join(lengths**2 / parts.blocks, own.values**2))
        coupling = coupling.reshape(parts.shared, *own.values.shape)
        floor = caution * _most(own.values) ** 2
        found = cls(own, shared, coupling, floor, weights, weights, max_eigenvalue, rounding)
        return found._replace(projected_residual=found.project(residual))

    @property
    def parts(self) -> Partition:
        return Partition(*self.coupling.shape)

    def _eigenvalues(self) -> Array:
        """Estimates for JᵀJ. A shared direction is longer by what the blocks do to follow it."""
        xp, parts = namespace(self.max_eigenvalue), self.parts
        following = self.coupling * xp.reciprocal(self.own.values)
        lengths = parts.blocks + xp.sum(dots(following, following), axis=-1)
        return parts.join(self.shared.values**2 / lengths, self.own.values**2)

    @property
    def min_eigenvalue(self) -> Array:
        xp, squares = namespace(self.max_eigenvalue), self._eigenvalues()
        return xp.min(xp.where(squares > 0, squares, self.max_eigenvalue))

    def below(self, damping: Array) -> Array:
        xp, squares = namespace(self.max_eigenvalue), self._eigenvalues()
        return xp.max(xp.where(squares < damping, squares, 0))

    def project(self, vectors: Array) -> Array:
        flat = vectors.reshape(*vectors.shape[:-2], -1)
        shared = namespace(vectors).matmul(flat, self.shared.left.T)
        return self.parts.join(shared, project(self.own.left, vectors))

    def image(self, step: Array) -> Array:
        """The projection of J·step."""
        xp, (shared, own) = namespace(step), self.parts.split(step)
        shared = xp.matmul(shared, self.shared.right.T)
        own = self.own.values * project(self.own.right, own) + self._pushed(shared)
        return self.parts.join(self.shared.values * shared, own)

    def _pushed(self, shared: Array) -> Array:
        return combine(self.coupling, shared[..., None])

    def damped(self, damping: Array) -> VectorFunction:
        return self._inverse(
            damping, namespace(self.max_eigenvalue).maximum(damping[..., None], self.floor)
        )

    def _inverse(self, damping: Array, by_block: Array) -> VectorFunction:
        """Shared unknowns are damped once for each block, so more blocks change no step."""
        xp, parts, values = namespace(self.max_eigenvalue), self.parts, self.own.values
        each = by_block[..., None, :]
        per_square = xp.reciprocal(values**2 + each)
        left_over = each * per_square  # the share of its rows that a damped block cannot remove
        # In a basis where TᵀT + λI is the identity, so that the condition of T is not squared.
        lengths = xp.reciprocal(xp.sqrt(self.shared.values**2 + parts.blocks * damping[..., None]))
        coupling = self.coupling.reshape(parts.shared, values.size)
        rows = lengths[..., None] * coupling * xp.sqrt(left_over).reshape(*damping.shape, 1, -1)
        identity = xp.eye(parts.shared, dtype=values.dtype)
        complement = identity + xp.matmul(rows, rows.swapaxes(-1, -2))
        inverse = xp.invert_definite(complement)[0] if parts.shared else complement

        def solve(projected: Array) -> Array:
            shared, own = parts.split(projected)
            slope = xp.sum(project(self.coupling, left_over * own), axis=-1)
            slope = lengths * (slope + self.shared.values * shared)
            shared = -lengths * xp.sum(inverse * slope[..., None, :], axis=-1)
            own = -values * per_square * (own + self._pushed(shared))
            return parts.join(xp.matmul(shared, self.shared.right), combine(self.own.right, own))

        return solve

    def step(self, damping: Array, curvature: Array | None) -> tuple[Array, Array]:
        return self.damped(damping)(self.projected_residual), 0 * damping

    def predicted_reduction(self, step: Array) -> Array:
        change = self.image(step)
        return -namespace(step).sum(change * (2 * self.projected_residual + change), axis=-1)

    def newton(self) -> Newton:
        xp, decrement = namespace(self.max_eigenvalue), norm(self.projected_residual)
        step = self._inverse(xp.zeros_like(self.max_eigenvalue), xp.zeros_like(self.floor))(
            self.projected_residual
        )
        return Newton(step, decrement, decrement <= self.rounding, self.rounding)

    def null_part(self, step: Array, floor: Array) -> Array:
        invert = self._inverse(floor, floor[None])
        once = step + invert(self.image(step))
        return once + invert(self.image(once))

    def covariance_root(self, accuracy: float) -> CovarianceRoot:
        """For each block: of its own unknowns and the shared ones, with the other blocks fitted.

        The columns of J must have unit length. `directions` is a stack, with the shared ones first.
        """
        xp, parts = namespace(self.max_eigenvalue), self.parts
        own_ranked, own_lengths, own_tilt = _rank(self.own.values, accuracy)
        ranked, lengths, tilt = _rank(self.shared.values, accuracy)
        following = -combine(self.own.right, self.coupling * xp.where(own_ranked, own_lengths, 0))
        copies = xp.broadcast_to(self.shared.right[:, :, None], (*lengths.shape * 2, parts.blocks))
        moving_all = xp.concatenate([copies, following], axis=1)
        still = xp.zeros((parts.own, parts.shared, parts.blocks), lengths.dtype)
        moving_one = xp.concatenate([still, self.own.right], axis=1)

        # A block has about one part in `blocks` of the square of a shared column.
        boost = np.repeat([1, parts.blocks], parts[:2]).astype(lengths.dtype)[:, None]
        share = boost * xp.sum(xp.where(ranked[:, None, None], 0, moving_all**2), axis=0)
        own_share = xp.sum(xp.where(own_ranked[:, None], 0, moving_one**2), axis=0)
        undetermined = (share > tilt) | (own_share > own_tilt)
        ranked = parts.by_block(parts.join(ranked, own_ranked))
        lengths = parts.by_block(parts.join(lengths, own_lengths))
        directions = xp.concatenate([moving_all, moving_one]) * lengths[:, None]
        directions = xp.where(ranked[:, None] | undetermined, directions, 0)
        return CovarianceRoot(directions, ranked, undetermined, xp.asarray(True))


def _own_factor(columns: Array, eps: float) -> Factor:
    xp, (left, values, right) = namespace(columns), stacks.svd(columns)
    lengths = xp.sqrt(dots(columns, columns))
    kept = _resolved(values, right, lengths, eps)
    left = xp.skip_unless(~xp.all(kept), lambda: xp.where(kept[:, None], left, 0), left)
    return Factor(left, xp.where(kept, values, 0), right)


def _shared_factor(rest: Array, lengths: Array, eps: float) -> Factor:
    """`rest` is what the blocks leave of columns that had these `lengths`."""
    xp = namespace(rest)
    if not len(rest):
        return Factor(rest, lengths, xp.zeros((0, 0), rest.dtype))
    if len(rest) == 1:
        values, right = norm(rest), xp.ones((1, 1), rest.dtype)
        kept = _resolved(values, right, lengths, eps)
        return Factor(
            rest * xp.where(kept, 1 / values, 0)[:, None], xp.where(kept, values, 0), right
        )
    left, values, right = xp.svd(rest.T)
    kept = _resolved(values, right, lengths, eps)
    return Factor(xp.where(kept[:, None], left.T, 0), xp.where(kept, values, 0), right)


def _resolved(values: Array, right: Array, lengths: Array, eps: float) -> Array:
    """Which values stand out of the rounding error of the columns that they mix."""
    xp = namespace(values)
    mixed = xp.sum(abs(right) * lengths, axis=1)
    # A column of zeros, such as that of a held unknown, still leaves a value of noise.
    live = xp.sum(xp.where(lengths > 0, right**2, 0), axis=1) > 0.5
    return live & (values > eps * xp.maximum(ROUNDING_MARGIN * mixed, eps**0.5 * _most(lengths)))


def _rank(values: Array, accuracy: float) -> tuple[Array, Array, Array]:
    """Which values count, their reciprocals, and the squared tilt that rounding gives the rest."""
    xp, ranked = namespace(values), values > RANK_MARGIN * accuracy
    lengths = xp.where(ranked, xp.reciprocal(values), 1)
    tilt = xp.minimum(RANK_MARGIN * accuracy * _most(lengths), MAX_TILT)
    return ranked, lengths, xp.maximum(tilt**2, accuracy)


def _most(values: Array) -> Array:
    """The largest along the first axis, which may be empty."""
    return namespace(values).amax(values, axis=0, initial=0)
