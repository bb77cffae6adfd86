"""Finite differences whose steps are chosen by trial where the usual ones fail.

A step relative to its unknown is too long if that lies far from its zero: a peak at a Unix time is
narrower than the step. It is too short if the model rounds coarsely, or if two columns agree to
more digits than a forward difference has. Both have one cure. Central differences are taken on a
ladder of steps, from the bottom up, and each unknown gets the rung that agrees best with the next.
Below that rung rounding spoils them, and above it truncation.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import NO, NONE, finite_or_zero, largest, namespace
from jaxho._core.problem import Point, Problem
from jaxho._linear.sources import Differences, Jacobian, step_base

# Forward steps are checked if together they change some residual by this share of itself.
_FELT = 1e-3
# Half a step misses the line through a whole one by this much less than that misses the tangent.
_HALF_STEP_SHARE = 4
# The ratio of neighbouring rungs, and the ratio while the model does not respond at all.
_RUNG, _SILENT_RUNG = 8, 32
# The lowest rung is this power of eps times its unknown: 90 rounding units, or 7 in float32.
_LOWEST_POWER = 7 / 8
# No step is longer than this share of the size of its unknown. That is up to 40 rungs up.
_LONGEST, _MAX_RUNGS = 0.05, 48
# Rungs that differ by more than this share have not resolved the column at all.
_UNRESOLVED = 0.1
# Rounding scatters the agreement, so only one that is this many times the best ends the climb.
_WORSE = 4
# Unless it is thorough, it also ends within this factor of the rule's usual accuracy.
_ENOUGH = 100


class _Ladder(NamedTuple):
    slopes: Array  # the best so far
    errors: Array  # their relative difference from the next rung's; infinite if there are none
    below: Array  # the slopes on the last rung
    steps: Array  # of the next
    climbing: Array
    rungs: Array
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class CheckedDifferences(Differences):
    """`Differences`, with the ladder for each unknown whose step spans a bend in the model.

    Attributes:
        thorough: every unknown climbs the ladder, at a dozen evaluations each.
    """

    thorough: Any = NO

    def most_accurate(self) -> Differences:
        return CheckedDifferences(central=True)

    def thorough_if(self, condition: Array) -> "CheckedDifferences":
        return self if condition is self.thorough else dataclasses.replace(self, thorough=condition)

    def __call__(self, problem: Problem, point: Point, size: Array) -> Jacobian:
        return self.with_errors(problem, point, size)[0]

    def unchecked(self, problem: Problem, point: Point, size: Array) -> Jacobian:
        return super().__call__(problem, point, size)

    def with_errors(self, problem: Problem, point: Point, size: Array) -> tuple[Jacobian, Array]:
        """The Jacobian, and an estimate of the relative error in each of its columns."""
        x, eps, xp = point.x, problem.traits.eps, namespace(size)
        steps = self.steps(x, size, eps)
        usual = self.with_steps(problem, point, steps)
        slopes, errors = usual.matrix.T, 0 * size + self.accuracy(eps)

        def checked() -> tuple[Jacobian, Array]:
            # Forward, since a central step can span a whole peak and show no change at all.
            shorter = eps**0.5 * step_base(x, size) if self.central else steps / 2
            forward, every = dataclasses.replace(self, central=False), xp.ones(x.shape, bool)
            second = forward.slopes(problem, point, shorter, xp.asarray(False), every)
            failed = self._total(slopes - second) > eps**0.25 * self._total(slopes)
            end = self._climb(problem, point, size, slopes, failed)
            evaluations = usual.evaluations + self.cost(every) + end.evaluations
            found = xp.where(end.errors < np.inf, end.errors, errors)
            return Jacobian(usual.output, end.slopes.T, evaluations), found

        if self.central:
            return checked()
        bends, spent = self._bends(problem, point, finite_or_zero(slopes), steps)
        usual = Jacobian(usual.output, usual.matrix, usual.evaluations + spent)
        return xp.when(bends | self.thorough, checked, (usual, errors))

    def _bends(
        self, problem: Problem, point: Point, slopes: Array, steps: Array
    ) -> tuple[Array, Array]:
        """Whether the `slopes` miss the model after half of all their `steps`, and what that cost.

        One evaluation tells, and none is spent if the steps hardly change the residual.
        """
        x, output, box, xp = point.x, point.output, problem.box, namespace(steps)
        assert output is not None
        residual, reach = problem.link(output), self.sum_by_row(abs(slopes), steps)
        felt = xp.any(abs(problem.link(output + reach) - residual) > _FELT * abs(residual))

        def misses() -> Array:
            inward = steps if box is None else xp.where(x + steps > box.upper, -steps, steps)
            end = bounds.clip(box, x + inward / 2)
            missed = problem.output(end) - output - self.sum_by_row(slopes, end - x)
            least = problem.traits.eps**0.25 / _HALF_STEP_SHARE * self._total(self.of_rows(reach))
            return xp.any(self._total(self.of_rows(missed)) > least)

        return xp.when(felt, misses, NO), xp.where(felt, NONE + 1, NONE)

    def _total(self, slopes: Array) -> Array:
        """For each unknown, the sum of the magnitudes. An overflow counts, and a NaN does not."""
        return self.sum_by_unknown(namespace(slopes).fmax(abs(slopes), 0))

    def _climb(
        self, problem: Problem, point: Point, size: Array, usual: Array, failed: Array
    ) -> _Ladder:
        """Climb from the bottom if the `usual` step has `failed`, and otherwise from that step."""
        x, eps, xp, base = point.x, problem.traits.eps, namespace(size), step_base(point.x, size)
        output = point.output
        assert output is not None
        central, own_eps = dataclasses.replace(self, central=True), float(np.finfo(x.dtype).eps)
        enough = xp.where(self.thorough, 0, _ENOUGH * self.accuracy(eps))

        def rise(now: _Ladder) -> _Ladder:
            slopes = central.slopes(problem, point, now.steps, xp.asarray(False), now.climbing)
            height = self._total(slopes)
            whole = self.for_all_rows(xp.isfinite(slopes - now.below) | exempt)
            gap = xp.where(whole, self._total(slopes - now.below) / height, np.inf)
            # Two rungs can agree by chance, but the lower never beats the rounding of its unknown.
            errors = xp.maximum(gap, own_eps * _RUNG * abs(x) / now.steps)
            errors = xp.where(gap <= _UNRESOLVED, errors, np.inf)
            better = now.climbing & (errors < now.errors)
            steps = now.steps * xp.where(height > 0, _RUNG, _SILENT_RUNG).astype(x.dtype)
            climbing = (errors <= _WORSE * now.errors) & ~(gap < enough) & (steps <= longest)
            # Until a rung resolves a failed column, the highest has the least rounding.
            stands_in = now.climbing & failed & whole & (now.errors == np.inf)
            kept = xp.where(self.of_unknowns(stands_in), slopes, now.slopes)
            return _Ladder(
                xp.where(self.of_unknowns(better), now.below, kept),
                xp.where(better, errors, now.errors),
                slopes,
                steps,
                now.climbing & climbing & (now.rungs < _MAX_RUNGS),
                now.rungs + 1,
                now.evaluations + 2 * self.cost(now.climbing),
            )

        # A start that the model does not feel, or one of zero, says nothing of its unknown's size.
        largest_seen = xp.maximum(largest(x), largest(finite_or_zero(output)))
        far = xp.where(self._total(usual) == 0, own_eps ** (1 / 3) * largest_seen, 0)
        exempt, longest = self.of_rows(~xp.isfinite(output)), xp.maximum(_LONGEST * size, far)
        lowest = own_eps**_LOWEST_POWER * xp.where(x == 0, own_eps**2 * base, abs(x))
        first = xp.where(failed, lowest, _RUNG * eps**0.5 * base)
        # A power of two is added exactly, even by a function that rounds its arguments to float32.
        first = xp.ldexp(xp.full_like(x, 0.5), xp.frexp(first)[1])
        below = xp.where(self.of_unknowns(failed), np.nan, usual)
        unknown, climbing = xp.full_like(x, np.inf), failed | self.thorough
        start = _Ladder(usual, unknown, below, first, climbing, NONE, NONE)
        return xp.while_loop(lambda now: xp.any(now.climbing), rise, start)
