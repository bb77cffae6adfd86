"""Rows so heavy that a factorisation loses the others in their rounding.

A tiny sigma that forces a curve through a point makes such a stiff problem, and so does a vast
penalty. The heavy rows are met, the rest goes unseen, and the point looks like a minimum.
"""

from typing import NamedTuple

from jax import Array

from jaxho._core.arrays import namespace

# The ratio of light rows to heavy ones that is out of reach, as a power of eps: where an SVD has
# lost a direction, for a method that cannot tell that, and for one that squares J.
WITH_LOST_RANK, WITHOUT_RANK, SQUARED = 2 / 3, 3 / 4, 0.45
# A row is unmet if its residual and its reach are within this power of eps of each other.
_COMPARABLE = 1 / 3


class Census(NamedTuple):
    """Sums over rows, so those of several blocks add up."""

    heavy: Array  # how many rows are within the ratio of the longest column
    light: Array  # the squared reach of the others
    unmet: Array  # how many of those are

    @classmethod
    def of(
        cls, reach: Array, residual: Array, longest: Array, eps: float, power: float
    ) -> "Census":
        """For rows that the sizes of all unknowns move by `reach`, given J's `longest` column."""
        xp, limit = namespace(reach), eps**power * longest
        unmet = abs(residual * reach) > eps**_COMPARABLE * (residual**2 + reach**2)
        light = (xp.where(reach < limit, part, 0) for part in (reach**2, unmet.astype(reach.dtype)))
        return cls(*xp.sums((reach >= limit).astype(reach.dtype), *light))

    def is_stiff(self, columns: Array, eps: float, power: float) -> Array:
        """Whether the heavy rows swamp more columns than they can determine, and hide a misfit."""
        xp = namespace(columns)
        swamped = xp.sum(eps**power * columns > xp.sqrt(self.light), dtype=self.heavy.dtype)
        return (swamped > self.heavy) & (self.unmet > 0)


def is_stiff(reach: Array, residual: Array, columns: Array, eps: float, power: float) -> Array:
    """The verdict of a `Census` of all rows."""
    census = Census.of(reach, residual, namespace(reach).max(columns), eps, power)
    return census.is_stiff(columns, eps, power)
