"""What the steps taken show, where Gauss–Newton alone converges only linearly.

With a large residual the Hessian has a term `S = Σ rᵢ∇²rᵢ` that JᵀJ lacks. It is estimated from
how J turns, as in NL2SOL (Dennis, Gay and Welsch, 1981), but by symmetric rank-one updates.
At a root where J is singular each step covers a fixed share of the way, so the secant of the
steps gives the multiple that covers all of it.
"""

from typing import NamedTuple

from jax import Array

from jaxho._core.arrays import largest, namespace, norm
from jaxho._core.problem import Point
from jaxho._core.state import Method, Secants, State
from jaxho._core.subproblem import Subproblem, sizes

# S is a square matrix, and each trial inverts one of its size.
_MAX_UNKNOWNS = 64
# The residual is large if a step leaves this share of it.
_LARGE = 0.9
# A root is near if the undamped model would remove this share of it.
_NEAR_ROOT = 0.999
# The model has one, if it would remove this share.
_AT_ROOT = 1 - 1e-6
# A root is close once ‖r‖ is this share of its first value, or of 1 if that is less.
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
# A quasi-Newton step whose gain is lost in rounding is taken on trust, this many times in a row.
_MAX_UNRESOLVED = 4


class Proposal(NamedTuple):
    """The undamped step, improved by secants. It is tried before any damped one."""

    curvature: Array | None  # S, for steps in multiples of the scale
    shift: Array  # takes the Gauss–Newton step to a multiple root; zero if none is in sight
    length: Array  # the largest relative change in the step
    solves: Array  # the linear model has a root, as that of a square system does
    unresolved: Array  # S is in use, and with it the gain is below the rounding error

    @property
    def multiple_root(self) -> Array:
        return namespace(self.shift).any(self.shift != 0)


def no_secants(method: Method, x: Array) -> Secants:
    xp, zero = namespace(x), namespace(x).zeros_like(x)
    fits = method.accelerated and method.lineariser.takes_curvature and x.size <= _MAX_UNKNOWNS
    return Secants(zero, zero, xp.zeros((x.size, x.size), x.dtype) if fits else None, xp.int32(0))


def propose(
    sub: Subproblem, state: State, newton: Array, decrement: Array
) -> tuple[Proposal, Secants]:
    """Learn from the last step. `newton` is the Gauss–Newton step, in the units of x."""
    xp, old, taken = sub.xp, state.secants, sub.point.x - state.previous.x
    assert old is not None

    def extrapolation() -> Array:
        multiples = taken / (old.newton - newton)
        multiple = (_MULTIPLICITIES[0] < multiples) & (multiples < _MULTIPLICITIES[1])
        shift = xp.where(multiple, ((1 - _SHORTFALL) * multiples - 1) * newton, 0)
        leads = largest(shift / sub.size) > (_MULTIPLICITIES[0] - 1) * largest(newton / sub.size)
        return xp.where(leads & (largest(taken / sub.size) <= _LOCAL), shift, 0)

    near_root, zero = decrement > _NEAR_ROOT * sub.norm, xp.zeros_like(newton)
    # From afar, any polynomial looks like a multiple root at the origin.
    close = sub.point.norm <= _CLOSE * xp.minimum(state.first_norm, 1)
    shift = xp.either(near_root & close, extrapolation, lambda: zero)
    length, solves = largest((newton + shift) / sub.size), decrement > _AT_ROOT * sub.norm
    proposal = Proposal(None, shift / sub.scale, length, solves, xp.asarray(False))
    secants = Secants(newton, zero, None, xp.int32(0))
    if old.curvature is None:
        return proposal, secants

    def quasi_newton() -> tuple[Proposal, Secants]:
        estimate, units = _updated(sub, state, old), xp.where(sub.free, sub.scale / sub.size, 0)
        curvature = estimate * sub.norm**2 * units[:, None] * units[None, :]
        invert, definite = sub.inverse.curved(0 * decrement, curvature)
        step = invert(sub.inverse.target) * units
        lost = definite & (-xp.sum(step * sub.gradient) <= sub.linear.noise)
        return (
            Proposal(
                curvature, zero, largest(step), solves, lost & (old.unresolved < _MAX_UNRESOLVED)
            ),
            secants._replace(curvature=estimate, unresolved=xp.where(lost, old.unresolved + 1, 0)),
        )

    large = (
        (sub.point.norm > _LARGE * state.previous.norm) & xp.any(taken != 0) & ~(near_root & close)
    )
    none = xp.zeros_like(old.curvature)
    plain = proposal._replace(curvature=none), secants._replace(curvature=none)
    return xp.when(large, quasi_newton, plain)


def at_new_point(sub: Subproblem, secants: Secants | None, point: Point) -> Secants | None:
    """Apply this step's J to the residual where it ends, since the next step has only its own."""
    if secants is None or secants.curvature is None:
        return secants
    slope = sub.linear.pull(point) * sub.growth / sub.size
    return secants._replace(slope=slope * (sub.unit / point.norm) ** 2)


def _updated(sub: Subproblem, state: State, old: Secants) -> Array:
    """S / ‖r‖² for steps relative to the sizes, such that it maps the last step to ΔJᵀr."""
    xp, before = sub.xp, state.previous
    assert old.curvature is not None
    growth = sub.size / sizes(before.x, state.typical)
    estimate = old.curvature * growth[:, None] * growth[None, :]
    step = (sub.point.x - before.x) / sub.size
    turn = sub.gradient / sub.norm**2 - old.slope * sub.size
    missed = turn - xp.matvec(estimate, step)
    product = xp.sum(missed * step)
    useful = abs(product) > _LEAST_COSINE * norm(missed) * norm(step)
    # Over a tiny step, the turn is no more than the error in J.
    useful &= xp.any(abs(missed) * sub.norm > sub.linear.accuracy * sub.columns)
    return xp.where(useful, estimate + missed[:, None] * (missed / product)[None, :], estimate)
