"""The search for a lower point on one linear model.

Every trial is a turn of one loop, and turns differ only in the step that they propose: first the
undamped step, then ever more damped ones, and at a doubtful stop the probes. So a compiled solve
holds one copy of the model for all of them.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._core import bounds, probes
from jaxho._core.arrays import NO, NONE, YES
from jaxho._core.corrections import DampedModel
from jaxho._core.dampings import Control, Outcome
from jaxho._core.linear import ROUNDING_MARGIN, Trial
from jaxho._core.problem import Point
from jaxho._core.secant import Hints
from jaxho._core.state import Fallback, Setup
from jaxho._core.stopping import Tests, cost_rounding
from jaxho._core.subproblem import Subproblem

# The stages of a search. If gains vanish before a damped trial succeeds, the damping may have been
# too high all along, so it rises once more from the bottom. The probes count on from the last.
_UNDAMPED, _DAMPED, _AGAIN, _PROBING = np.arange(4, dtype=np.int32)
# The estimate of the curvature is set aside after this many failures. As many suffice to show that
# no damping helps at a point that already passes for stationary.
_FEW_FAILURES = 2
# This many take any step to the rounding unit.
_MAX_FAILURES = 60
# The model rounds coarsely inside if the cost does not change at all over a short step that was to
# gain this share of what the undamped one promises. That is then the limit of precision.
_COARSE_GAIN, _COARSE_STEP = 1e-4, 1e-3
# A longer step is worth a trial while this one promises under this share of the undamped gain.
_NEARLY_UNDAMPED = 0.9


class Found(NamedTuple):
    """The result of a search."""

    trial: Trial  # with the evaluations of all trials; the current point if none was accepted
    moved: Array
    control: Control  # zero after a probe, since that starts the solve afresh
    plateau: Array
    coarse: Array


class _Turn(NamedTuple):
    best: Trial
    moved: Array
    control: Control
    stage: Array
    failures: Array
    coarse: Array
    findings: Any  # `probes.Findings`, if the method has probes
    going: Array


class _Search(NamedTuple):
    """What all turns of a search have in common."""

    setup: Setup
    sub: Subproblem
    hints: Hints
    tests: Tests

    @property
    def probes_wanted(self) -> Array:
        certain = self.sub.xp.logical_not(self.sub.linear.estimated)
        return self.tests.unclear & self.setup.method.probes & certain

    def advance(self, now: _Turn) -> _Turn:
        """Propose a step, correct and evaluate it, and decide what follows."""
        sub, method, xp = self.sub, self.setup.method, self.sub.xp
        direct, probing = now.stage == _UNDAMPED, (now.stage >= _PROBING) & method.probes
        damping = xp.where(direct | probing, 0, method.damping.damping(now.control, sub.inverse))
        if sub.problem.box is not None:
            sub = sub._replace(free=xp.where(probing, self.tests.movable, sub.free))
        least = self._least_reduction
        probe: Any = probes.nowhere(sub) if xp.traced and method.probes else None

        def index() -> Array:
            return probes.due(self.tests, now.stage - _PROBING)

        if method.probes:
            probe = xp.when(
                probing,
                lambda: probes.probe(sub, self.tests, index(), now.findings, least()),
                probe,
            )
        descent = functools.partial(self._descent, now, damping)
        step, curving = (
            xp.either(probing, lambda: (probe.step, 0 * damping), descent) if probe else descent()
        )
        step, moving = sub.within_bounds(step)
        outcome = self._forecast(sub, step, damping, curving, direct, now.failures)
        if method.probes and sub.linear.cheap_to_damp:
            damping = xp.where(probing, probes.damping(sub), damping)
        model = sub.model(damping, moving, probe and probe.held)
        trial, outcome = self._trial(now, model, step, outcome, probing, probe)
        changed = xp.any(trial.point.x != sub.point.x)

        def probed() -> _Turn:
            lower, findings = probes.judge(
                sub, now.findings, probe, trial.reduction, changed, least()
            )
            forecast = outcome.predicted
            if sub.problem.box is not None:  # a check that a bound cuts short must miss
                forecast = sub.inverse.predicted_reduction(probe.step)
            surplus = trial.reduction - forecast
            following, more = probes.following(probe, findings, index(), surplus, least())
            stage = _PROBING + following
            return now._replace(moved=lower, stage=stage, findings=findings, going=more & ~lower)

        def descended() -> _Turn:
            return self._after_descent(now, trial, outcome, changed, curving)

        after = xp.either(probing, probed, descended) if method.probes else descended()
        better = after.moved & (~now.moved | (trial.reduction > now.best.reduction))
        best, spent = xp.select(better, trial, now.best), now.best.evaluations + trial.evaluations
        return after._replace(best=Trial(best.point, best.reduction, spent))

    def _descent(self, now: _Turn, damping: Array) -> tuple[Array, Array]:
        """The straight step d at this damping, and dᵀSd for any estimate S of the curvature."""
        sub, xp, (curvature, shift, at_root, _) = self.sub, self.sub.xp, self.hints
        if curvature is not None:
            curvature = xp.where(
                (now.failures < _FEW_FAILURES) & (now.stage < _AGAIN), curvature, 0
            )
        step, curving = sub.inverse.step(damping, curvature)

        def undamped() -> tuple[Array, Array]:
            return step if shift is None else xp.where(at_root, step + shift, step), curving

        def damped() -> tuple[Array, Array]:
            fraction = self.setup.method.damping.fraction(now.control, step)
            return step * fraction, curving * fraction**2

        return xp.either(now.stage == _UNDAMPED, undamped, damped)

    def _forecast(
        self,
        sub: Subproblem,
        step: Array,
        damping: Array,
        curving: Any,
        direct: Any,
        failures: Array,
    ) -> Outcome:
        """What the linear model says of a step."""
        predicted = sub.inverse.predicted_reduction(step) - curving
        at_root = direct & self.hints.at_singular_root
        predicted = sub.xp.where(at_root, sub.newton.projected**2, predicted)
        length, relative = sub.lengths(step)
        return Outcome(damping, predicted, predicted, predicted, length, relative, failures, direct)

    def _trial(
        self,
        now: _Turn,
        model: DampedModel,
        step: Array,
        outcome: Outcome,
        probing: Array,
        probe: probes.Probe | None,
    ) -> tuple[Trial, Outcome]:
        """The corrected step, or else the best trial of a sweep."""
        sub, xp, method, fallback = (
            self.sub,
            self.sub.xp,
            self.setup.method,
            self.setup.method.fallback,
        )
        bare = outcome.undamped & (self.tests.unresolved | self.hints.at_singular_root)
        enough = xp.where(bare, -np.inf, method.damping.enough(outcome.predicted, sub.linear))
        if probe is not None:  # a large problem cannot afford to refit, and a check must not
            refits = (probe.tolerance == 0) & sub.linear.cheap_to_damp
            enough = xp.where(probing, xp.where(refits, self._least_reduction(), -np.inf), enough)
        guarded = method.damping.guards(outcome, sub.inverse, sub.norm**2) & ~probing & ~bare
        hard: Any = NO
        if fallback is not None:
            hard = ~outcome.undamped & ~probing
            if fallback.failures is not None:
                hard &= now.failures == fallback.failures

        def lone() -> tuple[Trial, Outcome]:
            if not (xp.traced or sub.linear.stores_matrix or guarded) and enough < np.inf:
                trial = model.evaluate(step, now.going)  # which spares a pass over J
                if trial.reduction >= enough:
                    return trial, outcome._replace(actual=trial.reduction)
            # A rule that takes any step has no use for a look at the straight one.
            target = enough if method.damping.descends else None
            trial = method.correction.trial(model, step, now.going & ~hard, guarded, target)
            return trial, outcome._replace(actual=trial.reduction)

        # If a check inside the model raises an error at a trial point, that trial has failed.
        failed = (
            model.failed._replace(evaluations=NONE + 1),
            outcome._replace(actual=model.failed.reduction),
        )
        opaque = sub.problem.traits.opaque
        found = xp.skip_unless(~hard, lambda: xp.unless_it_fails(lone, failed, opaque), failed)
        if fallback is None:
            return found
        return xp.when(
            hard,
            lambda: xp.unless_it_fails(
                lambda: self._sweep(fallback, outcome, hard), failed, opaque
            ),
            found,
        )

    def _sweep(self, fallback: Fallback, lone: Outcome, wanted: Array) -> tuple[Trial, Outcome]:
        """The best of the trials around the damping of a `lone` one, side by side."""
        sub, xp, rule = self.sub, self.sub.xp, fallback.sweep

        def corrected(lane: tuple[Array, Array]) -> tuple[Trial, Array, Array, Array]:
            step, moving = sub.within_bounds(sub.inverse.step(lane[0], None)[0])
            model = sub.model(lane[0], moving, None)
            trial = fallback.correction.trial(model, step, lane[1], rule.guarded, None)
            return trial, sub.inverse.predicted_reduction(step), *sub.lengths(step)

        dampings = lone.damping * rule.factors().astype(lone.damping.dtype)
        lanes = xp.map_trials(corrected, (dampings, xp.broadcast_to(wanted, dampings.shape)))
        index = xp.argmax(lanes[0].reduction)
        trial, predicted, length, relative = jax.tree.map(lambda leaf: leaf[index], lanes)
        won = trial.reduction > 0
        outcome = lone._replace(
            damping=xp.where(won, dampings[index], lone.damping),
            predicted=predicted,
            least_predicted=lanes[1][-1],
            actual=trial.reduction,
            length=xp.where(won, length, lone.length),
            relative=relative,
            least_damped=index == 0,
        )
        return trial._replace(evaluations=xp.sum(lanes[0].evaluations, dtype=np.int32)), outcome

    def _after_descent(
        self, now: _Turn, trial: Trial, outcome: Outcome, changed: Array, curving: Array
    ) -> _Turn:
        """Accept the trial, or go on to more damping or the next stage."""
        sub, xp, tests, rule = self.sub, self.sub.xp, self.tests, self.setup.method.damping
        direct, promised = outcome.undamped, sub.newton.projected**2
        on_trust = direct & tests.unresolved
        accepted = (
            changed
            & self._is_acceptable(trial, outcome)
            & (~now.moved | (trial.reduction > now.best.reduction))
        )

        def succeeded() -> _Turn:
            # In a narrow valley the estimate of the curvature is mostly that of the walls. If the
            # gain is nearer to the forecast without it, the step is tried again without it.
            surplus = outcome.actual - outcome.predicted
            hindered = (curving > 0) & (surplus > curving / 2) & ~on_trust
            after = rule.after_success(now.control, outcome, sub.inverse)
            after = xp.select(on_trust | hindered, now.control, after)
            # A step that did well at the first try is tried at greater length too.
            longer = (
                (now.stage == _DAMPED) & (now.failures == 0) & rule.lengthens(now.control, after)
            )
            longer &= outcome.predicted < _NEARLY_UNDAMPED * promised
            failures = xp.where(hindered, _FEW_FAILURES, now.failures)
            return now._replace(
                moved=YES, control=after, failures=failures, going=longer | hindered
            )

        def failed() -> _Turn:
            after = rule.after_failure(now.control, outcome, sub.inverse)
            # That the hints misled says nothing of the plain step.
            hinted = (curving != 0) | self.hints.at_singular_root
            after = xp.select(direct & hinted, now.control, after)
            gain, eps = outcome.least_predicted, sub.problem.traits.eps
            spent = ~(gain > eps * sub.linear.scatter**2) | (~changed & (trial.reduction == 0))
            spent |= tests.stationary & (now.failures >= _FEW_FAILURES) & (gain < sub.linear.noise)
            spent |= (now.failures >= _MAX_FAILURES) | (not rule.descends)
            spent = xp.where(direct, sub.is_blind, spent)
            again = spent & (now.stage == _DAMPED) & ~tests.stationary & rule.descends
            stage = xp.where(direct & ~spent, _DAMPED, xp.where(again, _AGAIN, _PROBING))
            stage = xp.where(direct | spent, stage, now.stage)
            unfelt = (trial.reduction == 0) & (outcome.predicted > _COARSE_GAIN * promised)
            return now._replace(
                control=xp.select(again, rule.from_bottom(now.control, sub.inverse), after),
                stage=xp.where(now.moved, now.stage, stage),
                failures=xp.where(direct | spent, 0, now.failures + 1),
                coarse=now.coarse | (unfelt & (outcome.relative < _COARSE_STEP)),
                going=((stage < _PROBING) | self.probes_wanted) & ~tests.last & ~now.moved,
            )

        return xp.either(accepted, succeeded, failed)

    def _is_acceptable(self, trial: Trial, outcome: Outcome) -> Array:
        sub, xp, rule, box = self.sub, self.sub.xp, self.setup.method.damping, self.sub.problem.box
        noise, reduction = sub.linear.noise, trial.reduction
        accepted = reduction > (self.tests.least_gain if rule.descends else -np.inf)
        accepted &= rule.accepts(outcome, sub.norm**2, noise, self.setup.settings.scale is None)
        hidden = ROUNDING_MARGIN * cost_rounding(self.setup.settings, sub)
        hidden += sub.problem.traits.eps**0.5 * sub.linear.scatter**2
        accepted |= outcome.undamped & self.tests.unresolved & (reduction >= -hidden)
        if box is not None:
            # The last hair's breadth to a bound gains nothing measurable, but frees the rest.
            landed = (bounds.side(box, trial.point.x) != 0) & (bounds.side(box, sub.point.x) == 0)
            accepted |= xp.any(landed) & (abs(reduction) <= noise)
        return accepted & ~self._underflows(trial.point)

    def _underflows(self, end: Point) -> Array:
        """Whether a fall to about zero removed so vast a residual that the rest passes for none."""
        xp, info = self.sub.xp, np.finfo(end.x.dtype)
        unseen = float(info.tiny / info.eps) ** 0.5 * self.sub.unit
        lost = (end.norm < unseen) & (unseen > info.eps)
        x = self.sub.point.x
        return xp.skip_unless(lost, lambda: lost & xp.any(abs(end.x) <= info.eps * abs(x)), lost)

    def _least_reduction(self) -> Array:
        """The fall in the sum of squares that tells a better minimum from the same one."""
        linear, share = self.sub.linear, self.sub.problem.traits.eps**0.5
        noise = linear.noise
        if self.setup.settings.cost_rounding is not None:  # or a step on trust could lead back
            noise = ROUNDING_MARGIN * cost_rounding(self.setup.settings, self.sub)
        return (share + self.setup.settings.rtol**2) * linear.scatter**2 + noise


def search(setup: Setup, sub: Subproblem, carried: Control, hints: Hints, tests: Tests) -> Found:
    """Try steps until one is accepted, or none is left to try."""
    xp, method, rule = sub.xp, setup.method, setup.method.damping
    control = rule.prepare(carried, sub.inverse, sub.per_unit)
    direct = tests.unresolved | sub.is_blind | rule.tries_undamped(control, hints.relative)
    if sub.problem.box is not None:
        damping = xp.where(direct, 0, rule.damping(control, sub.inverse))
        sub = sub.holding_outbound(damping)
    turns = _Search(setup, sub, hints, tests)
    start = _Turn(
        best=Trial(sub.point, sub.norm.dtype.type(0), NONE),
        moved=NO,
        control=control,
        stage=xp.where(tests.finished, _PROBING, xp.where(direct, _UNDAMPED, _DAMPED)),
        failures=NONE,
        coarse=NO,
        findings=probes.no_findings(sub) if method.probes else None,
        going=(tests.status == 0) & (~tests.finished | turns.probes_wanted),
    )
    end = xp.while_loop(lambda now: now.going, turns.advance, start)
    if method.probes:
        plateau = end.findings.plateau | (tests.lost_rank & ~end.findings.curved)
    else:
        plateau = tests.unclear
    kept = (~end.moved | (end.stage < _PROBING)).astype(sub.unit.dtype)
    control = Control(
        end.control.root_damping * sub.unit * kept, xp.where(kept > 0, end.control.radius, 0)
    )
    return Found(end.best, end.moved, control, plateau, end.coarse)
