"""The search for a better point on one linear model."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._base import bounds
from jaxho._base.linear import ROUNDING_MARGIN
from jaxho._base.problem import Point
from jaxho._base.state import Method, State
from jaxho._iteration.stopping import Optimality
from jaxho._iteration.subproblem import Subproblem, hold_outbound
from jaxho._iteration.trials import run_trials

# λ first rises from where it was. If gains vanish before a trial succeeds, it may have been
# too high all along, so it rises once more from the bottom of the spectrum. Where costs no
# longer tell points apart, one undamped step is tried instead.
_RISING, _RISING_AGAIN, _POLISHING, _EXHAUSTED = map(np.int32, range(4))

# At a point that already passes for stationary, damping gets this many tries.
_TRIES_WHEN_STATIONARY = 3


class Search(NamedTuple):
    """The progress of a search, and in the end its result."""

    point: Point
    damping: Array
    phase: Array
    failures: Array
    accepted: Array
    evaluations: Array

    @property
    def polished(self) -> Array:
        return self.accepted & (self.phase == _POLISHING)

    @property
    def exhausted(self) -> Array:
        return self.phase == _EXHAUSTED


def search(
    sub: Subproblem, method: Method, optimality: Optimality, state: State, wanted: Array
) -> Search:
    """Try dampings until a step is accepted or none is left to try."""
    xp, carried = sub.xp, (state.root_damping / sub.unit) ** 2
    first = method.damping.first(sub.inverse.top, sub.unit)
    damping = _within_range(sub, xp.where(state.root_damping > 0, carried, first))
    phase = xp.where(optimality.unresolved, _POLISHING, _RISING)
    start = Search(sub.point, damping, phase, state.failures, xp.asarray(False), xp.int32(0))
    if not method.retries:
        return xp.select(wanted, _attempt(sub, method, optimality, start, wanted), start)
    sub = hold_outbound(sub, xp.where(optimality.unresolved, 0, damping))

    def going(now: Search) -> Array:
        return wanted & ~now.accepted & ~now.exhausted

    return xp.while_loop(
        going, lambda now: _attempt(sub, method, optimality, now, going(now)), start
    )


def _within_range(sub: Subproblem, damping: Array) -> Array:
    """Outside these limits the step no longer changes, or no longer moves."""
    eps, info = sub.problem.traits.eps, np.finfo(damping.dtype)
    damping = sub.xp.clip(damping, sub.inverse.bottom * eps**0.5, sub.inverse.top / eps)
    return sub.xp.clip(damping, info.tiny, info.max)


def _attempt(
    sub: Subproblem, method: Method, optimality: Optimality, now: Search, wanted: Array
) -> Search:
    """Run one set of trials, and decide what follows."""
    xp, rule, polishing = sub.xp, method.damping, now.phase == _POLISHING
    winner = run_trials(sub, method, now.damping, polishing, wanted)
    gain = sub.cost_change(winner.point)
    accepted = _is_successful(sub, winner.point, gain, rule.descends, polishing)

    def succeeded() -> Search:
        below, ratio = sub.inverse.below(winner.damping), gain / winner.predicted
        onward = rule.after_success(winner.damping, winner.least_damped, ratio, below)
        onward = xp.where(polishing | (not rule.descends), now.damping, onward)
        return now._replace(point=winner.point, damping=onward, failures=xp.int32(0))

    after = xp.either(
        accepted, succeeded, lambda: _after_failure(sub, method, optimality, now, winner.least_gain)
    )
    return after._replace(accepted=accepted, evaluations=now.evaluations + winner.evaluations)


def _is_successful(
    sub: Subproblem, point: Point, gain: Array, descends: bool, polishing: Array
) -> Array:
    xp, noise, box = sub.xp, sub.linear.noise, sub.problem.box
    hidden = xp.maximum(ROUNDING_MARGIN * noise, sub.problem.traits.eps**0.5 * sub.norm**2)
    accepted = (gain > (0 if descends else -np.inf)) | (polishing & (gain >= -hidden))
    if box is not None:
        # The last hair's breadth to a bound gains nothing measurable, but frees the rest.
        landed = (bounds.side(box, point.x) != 0) & (bounds.side(box, sub.point.x) == 0)
        accepted = accepted | (xp.any(landed) & (gain >= -noise))
    return accepted & xp.any(point.x != sub.point.x)


def _after_failure(
    sub: Subproblem, method: Method, optimality: Optimality, now: Search, least_gain: Array
) -> Search:
    """Raise λ, or go on to the next phase if that cannot help."""
    xp, rule, eps = sub.xp, method.damping, sub.problem.traits.eps
    failures, stationary = now.failures + 1, optimality.stationary
    raised = _within_range(sub, rule.after_failure(now.damping, failures.astype(now.damping.dtype)))
    tried = stationary & (failures >= _TRIES_WHEN_STATIONARY) & (now.damping > sub.inverse.bottom)
    spent = ~(least_gain > eps * sub.norm**2) | ~(raised > now.damping) | (not rule.descends)
    spent = spent | (now.phase == _POLISHING) | tried

    again = (now.phase == _RISING) & ~stationary & rule.descends
    polish = (now.phase < _POLISHING) & stationary
    following = xp.where(again, _RISING_AGAIN, xp.where(polish, _POLISHING, _EXHAUSTED))
    restart = _within_range(sub, sub.inverse.bottom)
    return now._replace(
        damping=xp.where(spent, xp.where(again, restart, now.damping), raised),
        phase=xp.where(spent, following, now.phase),
        failures=xp.where(spent, 0, failures),
    )
