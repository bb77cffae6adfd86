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
from jaxho._core.linear import CovarianceRoot, Newton
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear import stacks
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
    roundings: Array
    deficient: Array  # as in `Newton`
    nullity: Array  # of the shared unknowns alone
    absent: Array  # likewise

    @classmethod
    def of(
        cls,
        columns: Array,
        weights: Array,
        residual: Array,
        block_damping: Array,
        roundings: Array,
        eps: float,
        parts: Partition,
    ) -> "Elimination":
        """Factor `columns` times `weights`, given each block's `roundings` in `residual`.

        A block is damped by at least its `block_damping` times its largest eigenvalue.
        """
        xp = namespace(weights)
        beside, blocks = xp.split(columns * parts.by_block(weights)[:, None], [parts.shared])
        lengths = xp.sqrt(xp.sum(dots(beside, beside), axis=-1))
        own, own_weak, _ = _truncated(*stacks.svd(blocks), xp.sqrt(dots(blocks, blocks)), eps)
        coupling, rest, _ = stacks.split_off(own.left, beside)
        rest = rest.reshape(parts.shared, residual.size)
        shared, weak, lost = _truncated(*_shared_svd(rest), lengths, eps)
        coupling = xp.matmul(shared.right, coupling.reshape(parts.shared, own.values.size))
        max_eigenvalue = xp.max(parts.join(lengths**2 / parts.blocks, own.values**2))
        coupling = coupling.reshape(parts.shared, *own.values.shape)
        floor = block_damping * stacks.most(own.values) ** 2
        counts = (xp.sum(flags, dtype=weights.dtype) for flags in (lost, lengths == 0))
        rank = xp.any(weak) | xp.any(own_weak), *counts
        found = cls(
            own, shared, coupling, floor, weights, weights, max_eigenvalue, roundings, *rank
        )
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
        xp, projected = namespace(self.max_eigenvalue), self.projected_residual
        undamped = self._inverse(xp.zeros_like(self.max_eigenvalue), xp.zeros_like(self.floor))
        (shared, own), rounding = self.parts.split(abs(projected)), norm(self.roundings)
        return Newton(
            step=undamped(projected),
            projected=norm(projected),
            noise_only=xp.all(shared <= rounding) & xp.all(own <= self.roundings),
            rounding=rounding,
            deficient=self.deficient,
            nullity=self.nullity,
            absent=self.absent,
        )

    def null_part(self, step: Array, floor: Array) -> Array:
        invert = self._inverse(floor, floor[None])
        once = step + invert(self.image(step))
        return once + invert(self.image(once))

    def covariance_root(self, accuracy: float) -> CovarianceRoot:
        """For each block: of its own unknowns and the shared ones, with the other blocks fitted.

        The columns of J must have unit length. `directions` is a stack, with the shared ones first.
        """
        xp, parts = namespace(self.max_eigenvalue), self.parts
        own_ranked, own_lengths, own_tilt = stacks.rank(self.own.values, accuracy)
        ranked, lengths, tilt = stacks.rank(self.shared.values, accuracy)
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


def _shared_svd(rest: Array) -> tuple[Array, Array, Array]:
    """As `stacks.svd`, for one matrix with a long row for each of its columns."""
    xp = namespace(rest)
    if len(rest) <= 1:
        values = norm(rest)
        return rest * xp.reciprocal(values)[:, None], values, xp.eye(len(rest), dtype=rest.dtype)
    left, values, right = xp.svd(rest.T)
    return left.T, values, right


def _truncated(
    left: Array, values: Array, right: Array, lengths: Array, eps: float
) -> tuple[Factor, Array, Array]:
    """The SVD of columns of these `lengths`, and which of its values are weak, and lost."""
    xp, longest = namespace(values), stacks.most(lengths)
    kept, weak, lost = stacks.resolved(values, right, lengths, longest, eps)
    left = xp.skip_unless(~xp.all(kept), lambda: xp.where(kept[:, None], left, 0), left)
    return Factor(left, xp.where(kept, values, 0), right), weak, lost
