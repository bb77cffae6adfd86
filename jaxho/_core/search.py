"""The search for a better point on one linear model."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import namespace
from jaxho._core.linear import ROUNDING_MARGIN
from jaxho._core.problem import Point
from jaxho._core.secant import Proposal
from jaxho._core.state import Method, State
from jaxho._core.stopping import Optimality
from jaxho._core.subproblem import Subproblem, hold_outbound, within_range
from jaxho._core.trials import Undamped, Winner, no_winner, run_sweep, run_trials

# An accelerated method first tries an undamped step. Then λ rises from where it was. If gains
# vanish before a trial succeeds, it may have been too high all along, so it rises once more
# from the bottom of the spectrum. Where costs no longer tell points apart, one undamped step
# is tried instead. If the very first damping does well, λ falls while that gains more.
_PHASES: list[Any] = list(np.arange(7, dtype=np.int32))
_UNDAMPED, _RISING, _RISING_AGAIN, _POLISHING, _EXHAUSTED, _FALLING, _DONE = _PHASES

# At a point that already passes for stationary, damping gets this many tries.
_TRIES_WHEN_STATIONARY = 3
# A method with a fallback hands a step over after this many failures.
_FAILURES_BEFORE_FALLBACK = 3
# The estimate of the curvature is set aside after this many.
_FAILURES_WITH_CURVATURE = 2
# The next step starts at least this far above a λ that was too low for this one.
_SAFE_RISE = 4
# An undamped step is tried first if it changes no unknown by more than this share.
_LONGEST_UNDAMPED = 0.5
# One that aims at a root may be this long, since the gain then tells whether it came close.
_LONGEST_TO_ROOT = 1.0
# A trial has done well if it gains this share of what was predicted.
_FAIR_RATIO = 0.75
# An extrapolation must gain more than the plain step would, which is 15/16 at a double root.
_EXTRAPOLATION_GAIN = 0.95
# Less damping is worth a trial while the model promises under this share of its undamped gain.
_NEARLY_UNDAMPED = 0.9
# Most steps need no more attempts than this, so lanes in lockstep wait for no more.
_ATTEMPTS_BEFORE_PAUSE = 2


class Search(NamedTuple):
    """The progress of a search, and in the end its result."""

    point: Point
    damping: Array
    lower: Array  # the next λ while it falls
    phase: Array
    failures: Array
    accepted: Array
    evaluations: Array
    fraction: Array | None  # of the step, if the rule halves it
    paused: Array | None  # the next step is to go on with it, from the same state

    @property
    def polished(self) -> Array:
        return self.accepted & (self.phase == _POLISHING)

    @property
    def exhausted(self) -> Array:
        return self.phase == _EXHAUSTED


def new_search(method: Method, point: Point, damping: Array) -> Search:
    xp = namespace(damping)
    no, none = xp.asarray(False), xp.int32(0)
    whole = xp.ones_like(damping) if method.damping.halves and method.retries else None
    paused = no if method.yields else None
    return Search(point, damping, damping, xp.asarray(_RISING), none, no, none, whole, paused)


def search(
    sub: Subproblem,
    method: Method,
    optimality: Optimality,
    proposal: Proposal | None,
    state: State,
    wanted: Array,
) -> Search:
    """Try dampings until a step is accepted or none is left to try."""
    xp, damping = sub.xp, sub.damping
    phase, proposal = _RISING, proposal if method.accelerated else None
    if proposal is not None:
        longest = xp.where(proposal.solves, _LONGEST_TO_ROOT, _LONGEST_UNDAMPED)
        phase = xp.where(proposal.length <= longest, _UNDAMPED, _RISING)
    phase = xp.where(optimality.unresolved, _POLISHING, phase)
    start = new_search(method, sub.point, damping)._replace(phase=phase, failures=state.failures)
    if not method.retries:
        return xp.select(wanted, _attempt(sub, method, optimality, None, start, wanted), start)
    sub = hold_outbound(sub, xp.where(optimality.unresolved, 0, damping))

    def going(now: Search) -> Array:
        return wanted & (~now.accepted | (now.phase == _FALLING)) & ~now.exhausted

    def advance(now: Search) -> Search:
        after = _attempt(sub, method, optimality, proposal, now, going(now))
        if now.fraction is None:
            return after
        # If the very first step fails, its direction is no guide.
        halve = (now.phase == _RISING) & ~after.accepted & ~optimality.stationary
        halve &= (state.steps > 0) & method.damping.halve(
            now.fraction, now.damping, sub.inverse.top
        )
        halved = now._replace(fraction=now.fraction / 2, evaluations=after.evaluations)
        return xp.select(halve, halved, after._replace(fraction=start.fraction))

    if state.search is None:
        return xp.while_loop(going, advance, start)
    end, _ = xp.while_loop(
        lambda carry: going(carry[0]) & (carry[1] < _ATTEMPTS_BEFORE_PAUSE),
        lambda carry: (advance(carry[0]), carry[1] + 1),
        (xp.select(state.search.paused, state.search, start), xp.int32(0)),
    )
    return end._replace(paused=going(end))


def _attempt(
    sub: Subproblem,
    method: Method,
    optimality: Optimality,
    proposal: Proposal | None,
    now: Search,
    wanted: Array,
) -> Search:
    """Run one set of trials, and decide what follows."""
    xp, rule = sub.xp, method.damping
    polishing, direct, falling = (now.phase == p for p in (_POLISHING, _UNDAMPED, _FALLING))
    undamped, extrapolating = Undamped(polishing, polishing), xp.asarray(False)
    if proposal is not None:
        extrapolating, lost = direct & proposal.multiple_root, direct & proposal.unresolved
        curvature = proposal.curvature
        if curvature is not None:
            trusted = (now.failures < _FAILURES_WITH_CURVATURE) & (now.phase != _RISING_AGAIN)
            curvature = xp.where(trusted, curvature, 0)
            curvature = curvature if xp.traced or curvature.any() else None
        shift, bare = xp.where(direct, proposal.shift, 0), polishing | extrapolating | lost
        undamped = Undamped(polishing | direct, bare, shift, curvature)
    winner = _trials(sub, method, now, undamped._replace(fraction=now.fraction), wanted)
    gain = sub.cost_change(winner.point)
    ratio = gain / winner.predicted
    accepted = _is_successful(sub, winner.point, gain, rule.descends, polishing)
    if proposal is not None:
        fair = ratio >= _FAIR_RATIO
        enough = xp.where(extrapolating, gain >= _EXTRAPOLATION_GAIN * sub.norm**2, fair)
        accepted = accepted & (~direct | enough) & (~falling | (winner.point.norm < now.point.norm))
        accepted |= lost & (gain >= -sub.linear.noise) & xp.any(winner.point.x != sub.point.x)

    def succeeded() -> Search:
        below = sub.inverse.below(winner.damping)
        onward = rule.after_success(winner.damping, winner.least_damped, ratio, below)
        onward = xp.where(polishing | (not rule.descends), now.damping, onward)
        after = now._replace(point=winner.point, damping=onward, failures=xp.int32(0))
        if proposal is None or not (sub.linear.shares_factor and sub.linear.stores_matrix):
            return after
        more = (falling | ((now.phase == _RISING) & (now.failures == 0))) & fair
        more &= winner.predicted < _NEARLY_UNDAMPED * (optimality.decrement / sub.unit) ** 2
        lower = within_range(sub, rule.further(winner.damping, below))
        more &= lower < winner.damping
        phase = xp.where(more, _FALLING, xp.where(falling, _DONE, now.phase))
        return after._replace(lower=lower, phase=phase)

    def failed() -> Search:
        after = _after_failure(sub, method, optimality, now, winner.least_gain)
        if proposal is None:
            return after
        back = now._replace(phase=_DONE, damping=xp.maximum(now.damping, _SAFE_RISE * now.lower))
        return xp.select(direct, now._replace(phase=_RISING), xp.select(falling, back, after))

    after = xp.either(accepted, succeeded, failed)
    evaluations = now.evaluations + winner.evaluations
    return after._replace(accepted=accepted | now.accepted, evaluations=evaluations)


def _trials(
    sub: Subproblem, method: Method, now: Search, undamped: Undamped, wanted: Array
) -> Winner:
    xp, fallback = sub.xp, method.fallback
    damping = xp.where(now.phase == _FALLING, now.lower, now.damping)
    if fallback is None:
        return run_trials(sub, method, damping, undamped, wanted)
    hard = wanted & (now.failures >= _FAILURES_BEFORE_FALLBACK) & ~undamped.chosen
    usual, none = wanted & ~hard, no_winner(sub, damping)
    winner = xp.skip_unless(usual, lambda: run_trials(sub, method, damping, undamped, usual), none)
    return xp.when(hard, lambda: run_sweep(sub, fallback, damping, hard), winner)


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
    raised = rule.after_failure(now.damping, failures.astype(now.damping.dtype))
    raised = within_range(sub, xp.maximum(raised, rule.least_retry(now.damping, sub.inverse.top)))
    tried = stationary & (failures >= _TRIES_WHEN_STATIONARY) & (now.damping > sub.inverse.bottom)
    spent = ~(least_gain > eps * sub.norm**2) | ~(raised > now.damping) | (not rule.descends)
    spent = spent | (now.phase == _POLISHING) | tried

    again = (now.phase == _RISING) & ~stationary & rule.descends
    polish = (now.phase < _POLISHING) & stationary
    following = xp.where(again, _RISING_AGAIN, xp.where(polish, _POLISHING, _EXHAUSTED))
    restart = within_range(sub, sub.inverse.bottom)
    return now._replace(
        damping=xp.where(spent, xp.where(again, restart, now.damping), raised),
        phase=xp.where(spent, following, now.phase),
        failures=xp.where(spent, 0, failures),
    )
