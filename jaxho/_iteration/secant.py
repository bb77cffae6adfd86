"""Improvements to the Gauss–Newton step, where that alone converges only linearly.

With a large residual, the Hessian has a term `Σ rᵢ∇²rᵢ` that JᵀJ lacks. Symmetric rank-one
updates to `(JᵀJ)⁻¹` supply it from the steps taken. At a root where J is singular, each step
covers a fixed share of the way, so the secant of the steps gives the multiple that covers all.
Neither needs more than a few vectors, so both serve every kind of factorisation.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._base.arrays import finite_or_zero, largest, namespace
from jaxho._base.state import Secants, State
from jaxho._iteration.subproblem import Subproblem

# The memory starts afresh after this many updates, by when the first are out of date.
_MAX_UPDATES = 8
# The residual is large if a step leaves this share of it, and near a root if the undamped
# model would remove this share.
_MOST = 0.9
# Curvature is measured only over steps that change no unknown by more than this share.
_LOCAL = 0.3
# An update is skipped if JᵀJ was right to this share, since it would divide by next to nothing.
_LEAST_UPDATE = 1e-4
# The updates may multiply the promised gain by this much at most.
_MAX_BOOST = 1e3
# Outside this range, a multiplicity is taken for a regular root or for noise.
_MULTIPLICITIES = 1.2, 20.0


class Proposal(NamedTuple):
    """A step to try before any damped one: the Gauss–Newton step plus `shift`."""

    shift: Array  # in multiples of the scale
    gain: Array  # the fall in the sum of squares that it promises
    length: Array  # its largest relative change
    multiple_root: Array  # the steps are closing in on a root where J is singular


def no_secants(x: Array) -> Secants:
    xp, rows = namespace(x), min(x.size + 2, _MAX_UPDATES)
    zero = xp.zeros_like(x)
    return Secants(zero, zero, xp.zeros((rows, x.size), x.dtype), xp.zeros(rows, x.dtype))


def propose(
    sub: Subproblem, state: State, newton: Array, decrement: Array
) -> tuple[Proposal, Secants]:
    """Learn from the last step. `newton` is the Gauss–Newton step, in the units of x."""
    xp, old = sub.xp, state.secants
    assert old is not None
    taken, change = sub.point.x - state.previous.x, newton - old.newton
    slope = sub.gradient / (sub.size * sub.norm**2)
    local, near_root = largest(taken / sub.size) <= _LOCAL, decrement > _MOST * sub.norm
    blank = Secants(newton, slope, xp.zeros_like(old.updates), xp.zeros_like(old.signs))
    plain = xp.zeros_like(newton), decrement**2, xp.asarray(False), blank

    def extrapolated() -> tuple[Array, Array, Array, Secants]:
        multiples = -taken / change
        multiple = (_MULTIPLICITIES[0] < multiples) & (multiples < _MULTIPLICITIES[1])
        shift = xp.where(multiple, (multiples - 1) * newton, 0)
        leads = largest(shift / sub.size) > (_MULTIPLICITIES[0] - 1) * largest(newton / sub.size)
        return xp.where(leads, shift, 0), decrement**2, leads, blank

    def quasi_newton() -> tuple[Array, Array, Array, Secants]:
        signs = xp.where(old.signs[-1] == 0, old.signs, 0)
        new = _updated(blank._replace(updates=old.updates, signs=signs), taken, change, old.slope)
        shift = -_apply(new, slope)
        gain = decrement**2 - xp.sum(slope * shift) * sub.norm**2
        sound = (gain > 0) & (gain <= _MAX_BOOST * decrement**2)
        return xp.select(sound, (shift, gain, plain[2], new), plain)

    slow = sub.point.norm > _MOST * state.previous.norm
    shift, gain, multiple_root, secants = xp.either(
        local & (near_root | slow),
        lambda: xp.either(near_root, extrapolated, quasi_newton),
        lambda: plain,
    )
    length = largest((newton + shift) / sub.size)
    return Proposal(shift / sub.scale, gain, length, multiple_root), secants


def _apply(secants: Secants, slope: Array) -> Array:
    """What the updates add to the inverse Hessian, times `slope`."""
    xp = namespace(slope)
    return xp.vecmat(secants.signs * xp.matvec(secants.updates, slope), secants.updates)


def _updated(secants: Secants, taken: Array, change: Array, old_slope: Array) -> Secants:
    """The SR1 update. `change`, that of the Gauss–Newton step, stands in for −(JᵀJ)⁻¹·y."""
    xp, y = namespace(taken), secants.slope - old_slope
    missed = taken + change - _apply(secants, y)
    product = xp.sum(missed * y)
    useful = (abs(product) > _LEAST_UPDATE * abs(xp.sum(taken * y))) & (abs(product) < np.inf)
    update = finite_or_zero(missed / xp.sqrt(abs(product)))
    added = secants._replace(
        updates=xp.concatenate([update[None], secants.updates[:-1]]),
        signs=xp.concatenate([xp.sign(product)[None], secants.signs[:-1]]),
    )
    return xp.select(useful & xp.any(taken != 0), added, secants)
