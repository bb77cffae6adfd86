"""A trust region for each block of a coupled problem.

The iteration judges a step by the total cost, in which one block of thousands does not show. It
could be thrown into another valley unseen, or force its own heavy damping on all the rest. So
a block that a step would harm stays behind, and each has a least damping of its own, its
caution, which follows how well the linear model foretold its cost.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._core.arrays import namespace
from jaxho._linear.stacks import combine, dots

# A rise in a block's cost by this share is worth an evaluation, to see if staying does better.
_HARM = 1e-2
# A move of more than this many sizes is a leap, unless the cost is foreseen to this share.
_LONG_STEP, _FORESEEN = 2.0, 0.1
# A forecast is poor if it misses by this share of the change. Then the next step is halved.
_POOR = 0.75
# Otherwise caution changes by twice that share, but within these factors.
_FASTEST_FALL, _FASTEST_RISE = 0.02, 2.0
# A miss is laid to a block's own move if that made this share of the change,
_OWN_SHARE = 0.1
# and was to gain this many times the rounding error of the cost.
_CLEAR = 8
# After staying behind it is at least this, and this many times what it was.
_FIRST_CAUTION, _RAISE = 0.03, 8.0
# Past this a block could no longer move at all.
_MAX_CAUTION = 1e8


class Forecast(NamedTuple):
    """What the linear model says of each block after a step."""

    residual: Array
    cost: Array
    gain: Array  # from the move of its own unknowns, after that of the shared ones
    change: Array  # the scale on which a miss in the cost is judged
    image: Array  # ‖J·step‖², for its own unknowns

    @classmethod
    def of(cls, columns: Array, residual: Array, step: Array, shared: int) -> "Forecast":
        carried = combine(columns[:shared], step[..., :shared, :])
        own = combine(columns[shared:], step[..., shared:, :])
        residual, image = residual + carried + own, dots(own, own)
        gain = image - 2 * dots(own, residual)
        return cls(
            residual, dots(residual, residual), gain, abs(gain) + dots(carried, carried), image
        )

    def harms(self, costs: Array, before: Array) -> Array:
        """Which blocks seem to have lost by their own move, going by their true `costs`."""
        return ~(costs - self.cost <= abs(self.gain) + _HARM * before)

    def leaps(self, costs: Array, step: Array) -> Array:
        """Which may have landed where the model no longer responds, even at a lower cost."""
        long = namespace(step).any(abs(step) > _LONG_STEP, axis=-2)
        return long & ~(abs(costs - self.cost) <= _FORESEEN * self.change)


class Record(NamedTuple):
    """What the next step needs to judge the last one, for each block."""

    caution: Array
    halving: Array  # the caution that would have halved the step
    cost: Array  # as in `Forecast`
    gain: Array
    change: Array  # zero if there is nothing to judge
    unit: Array  # of the residuals in those

    @classmethod
    def first(cls, blocks: int, caution: float, like: Array) -> "Record":
        xp = namespace(like)
        zeros = xp.zeros(blocks, like.dtype)
        return cls(zeros + caution, zeros, zeros, zeros, zeros, xp.asarray(0, like.dtype))

    @classmethod
    def of(
        cls,
        forecast: Forecast,
        step: Array,
        squares: Array,
        stayed: Array,
        caution: Array,
        unit: Array,
    ) -> "Record":
        """`squares` are those of the columns for the blocks' own `step`."""
        xp = namespace(step)
        curvature = forecast.image * xp.reciprocal(dots(step, step) * xp.sum(squares, axis=0))
        caution = xp.where(stayed, xp.maximum(_RAISE * caution, _FIRST_CAUTION), caution)
        change = xp.where(stayed, 0, forecast.change)
        return cls(
            caution, curvature + 2 * caution, forecast.cost, abs(forecast.gain), change, unit
        )

    def caution_after(self, costs: Array, roundings: Array, unit: Array) -> Array:
        """The new caution, given the true `costs` and the rounding errors of the residuals."""
        xp, growth = namespace(costs), (self.unit / unit) ** 2
        missed = (costs - self.cost * growth) * xp.reciprocal(self.change * growth)
        adapted = self.caution * xp.clip(2 * missed, _FASTEST_FALL, _FASTEST_RISE)
        adapted = xp.where(missed > _POOR, self.halving, adapted)
        # Only a move of its own that stands out of rounding can show that a block needs caution.
        shown = (self.gain * growth > _CLEAR * roundings * xp.sqrt(costs)) & (adapted < np.inf)
        shown &= self.gain > _OWN_SHARE * self.change
        relaxed = xp.where(self.change > 0, _FASTEST_FALL, 1).astype(costs.dtype) * self.caution
        return xp.minimum(xp.where(shown, adapted, relaxed), _MAX_CAUTION)
