"""What the steps taken show, where Gauss–Newton alone converges only linearly.

With a large residual the Hessian has a term `S = Σ rᵢ∇²rᵢ` that JᵀJ lacks. It is estimated from
how J turns, as in NL2SOL (Dennis, Gay and Welsch, 1981), but by symmetric rank-one updates.
At a root where J is singular each step covers a fixed share of the way, so the secant of the
steps gives the multiple that covers all of it.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._core.arrays import NO, namespace
from jaxho._core.problem import Point
from jaxho._core.state import Method, Secant, State
from jaxho._core.subproblem import Subproblem, sizes

# S is a square matrix, and each trial solves a system of its size.
_MAX_UNKNOWNS = 64
# The residual is large if the last step left this share of it, and the next can remove no more,
_LARGE = 0.95
# or the last needed a λ above this share of the largest eigenvalue. A narrow valley does not.
_HEAVY_DAMPING = 1e-4
# A root is near if the undamped step would remove this share of the residual,
_NEAR_ROOT = 0.999
# and ‖r‖ is down to this share of its first value, or of 1 if that is less. From afar, any
# polynomial looks like a multiple root at the origin.
_CLOSE = 0.1
# A multiplicity is measured only over steps that change no unknown by more than this share.
_LOCAL = 0.3
# Outside this range, it is taken for a regular root or for noise.
_MULTIPLICITIES = 1.2, 20.0
# An extrapolation stops this share short. Right on the root J vanishes, and would hide that the
# residual only looked like a power from afar.
_SHORTFALL = 1e-5
# An update is skipped if its cosine with the step is below this, since it divides by that.
_LEAST_COSINE = 1e-4


class Hints(NamedTuple):
    """What a search may add to the linear model. Steps are in multiples of the scale."""

    curvature: Array | None  # S, or zeros
    shift: Array | None  # from the Gauss–Newton step to a singular root
    at_singular_root: Array  # the shift is worth taking
    relative: Array  # the largest change of an unknown in the undamped step, over its size


def first(method: Method, point: Point) -> Secant | None:
    """The record before any step, if the method keeps one."""
    if not method.secants:
        return None
    xp, x = namespace(point.x), point.x
    zero, unknown = xp.zeros_like(x), xp.asarray(np.inf, x.dtype)
    if not method.lineariser.takes_curvature or x.size > _MAX_UNKNOWNS:
        return Secant(zero, zero, unknown, None, None)
    return Secant(zero, zero, unknown, zero, xp.zeros((x.size, x.size), x.dtype))


def learn(sub: Subproblem, state: State) -> tuple[Hints, Secant | None]:
    """The hints for this step, and the record with what the last step has added to it."""
    xp, old, norm, projected = sub.xp, state.secant, sub.point.norm, sub.newton.projected
    newton = sub.newton.step * sub.scale
    plain = abs(newton) * sub.per_size
    if old is None:
        return Hints(None, None, NO, xp.max(plain)), None
    near_root = (projected > _NEAR_ROOT * sub.norm) & (
        norm <= _CLOSE * xp.minimum(state.first_norm, 1)
    )

    def extrapolated() -> Hints:
        multiples = old.move / (old.newton - newton)
        multiple = (_MULTIPLICITIES[0] < multiples) & (multiples < _MULTIPLICITIES[1])
        extra = xp.where(multiple, (1 - _SHORTFALL) * multiples - 1, 0)
        added, whole, last = xp.maxima(extra * plain, plain, abs(old.move) * sub.per_size)
        leads = near_root & (added > (_MULTIPLICITIES[0] - 1) * whole) & (last <= _LOCAL)
        return Hints(None, extra * sub.newton.step, leads, whole)

    hints = extrapolated() if xp.traced or near_root else Hints(None, None, NO, xp.max(plain))
    record = Secant(old.move, newton, norm, old.slope, old.curvature)
    if old.curvature is None:
        return hints, record
    heavy = (state.control.root_damping * sub.per_unit) ** 2 > (
        _HEAVY_DAMPING * sub.inverse.max_eigenvalue
    )
    large = (norm > _LARGE * old.norm) & ((projected < _LARGE * sub.norm) | heavy)
    if not (xp.traced or large):
        return hints, record._replace(curvature=0 * old.curvature)
    estimate = xp.where(large & ~hints.at_singular_root, _updated(sub, state.typical, old), 0)
    units = xp.where(sub.free, sub.scale * sub.per_size, 0) * sub.norm
    curvature = estimate * units[:, None] * units[None, :]
    return hints._replace(curvature=curvature), record._replace(curvature=estimate)


def after_step(sub: Subproblem, record: Secant | None, point: Point) -> Secant | None:
    """Apply this step's J to the residual where it ends, since the next step has only its own."""
    if record is None:
        return None
    slope = None if record.slope is None else sub.linear.pull(point) * sub.growth
    if slope is not None:  # relative to the square of the new norm, which is the next step's
        slope = slope * (sub.unit / point.norm) ** 2
    return Secant(point.x - sub.point.x, record.newton, record.norm, slope, record.curvature)


def _updated(sub: Subproblem, typical: Array, old: Secant) -> Array:
    """The estimate of S, changed so that it maps the last step to the change in Jᵀ times r."""
    assert old.curvature is not None and old.slope is not None
    xp, step = sub.xp, old.move * sub.per_size
    growth = sub.size / sizes(sub.point.x - old.move, typical)
    estimate = old.curvature * growth[:, None] * growth[None, :]
    turn = sub.linear.gradient * sub.growth / sub.norm**2 - old.slope * growth
    missed = turn - xp.matvec(estimate, step)
    # Over a tiny step, the turn is no more than the error in J.
    visible = xp.where(abs(missed) * sub.norm > sub.linear.accuracy * sub.columns, missed, 0)
    error, length = visible * sub.scale * sub.per_size, old.move * sub.per_scale
    product, error, length = xp.sums(missed * step, error * error, length * length)
    useful = (product**2 > _LEAST_COSINE**2 * error * length) & (error > 0)
    return xp.where(useful, estimate + missed[:, None] * missed[None, :] / product, estimate)
