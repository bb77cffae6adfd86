"""The drop-ins' Jacobians: dense or CSR arrays, from the caller or from finite differences.

Plain differences can be too rough. A line through Unix times has two columns that agree to eight
digits, and a forward difference has no more. A peak at such a time is narrower than the step. So
they can be refined: central differences are taken on a ladder of steps, and each unknown gets the
step at which neighbouring rungs agree best. Above it truncation spoils them, below it rounding.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxho._core.problem import Point, Problem, Rows
from jaxho._core.status import Status
from jaxho._linear import compressed
from jaxho._linear.pattern import Pattern
from jaxho._linear.sources import Differences, Jacobian, Source, Supplied, step_base
from jaxho._linear.sparse import Coloured, analyse
from jaxho._linear.sparse_model import SparseLinear
from jaxho._scipy.functions import Model

# The ratio of neighbouring rungs. Rung 0 is the forward step.
_RUNG = 32.0
# No step is longer than this share of its unknown, nor shorter than this many rounding units.
_LONGEST, _SHORTEST = 0.05, 16
# Rungs that differ by more than this share have not resolved the column at all.
_UNRESOLVED = 0.1
# An error in J shifts the answer by about error / (least singular value) standard errors.
# Past this much, refinement is worth its evaluations.
_TOLERATED_SHIFT = 1e-3
# A residual within this many rounding units of its terms is a root, which no error in J shifts.
_ROOT = 100
# A step may have left the linear range if it changes the residual by more than this share.
_COARSE = 1e-2
# Such a step may also be longer than the solver's own, as it is near any root, this often in a row.
_MAX_OVERSTEPS = 2
# Refined steps hold until an unknown has moved by this share.
_FAR = 0.1
# Endings that poor differences can cause.
_STUCK = Status.STALLED, Status.NO_RESPONSE


@dataclasses.dataclass(frozen=True)
class Stored(Coloured):
    """The sparse linear model, for a `source` of CSR arrays. `pattern` is that of the first."""

    source: Source

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Any, unit: Any
    ) -> SparseLinear:
        assert isinstance(problem, Problem)
        found: Any = self.source(problem, point, size)
        equations, entries = analyse(Pattern(found.matrix)).equations, found.matrix.data
        return SparseLinear(
            equations, problem, point, found._replace(matrix=entries), memory, size, unit
        )


class Jacobians(Source):
    """The caller's Jacobian if `rule` is None, or else differences of `model`.

    That model is not the problem's own, since SciPy neither counts nor limits these calls.

    Attributes:
        count: how many Jacobians were evaluated. The last is kept, since the result needs it.
        errors: the relative error in each column.
    """

    def __init__(
        self, rule: Differences | None, pattern: Pattern | None, model: Model, may_refine: bool
    ) -> None:
        self.rule, self.pattern, self.model = rule, pattern, model
        self.may_refine = may_refine and rule is not None
        self.count, self.oversteps = 0, 0
        self.errors: Any = None
        self.last: Any = None  # x, and the Jacobian there
        self.steps: Any = None  # once refined; NaN for a column that keeps to `rule`
        self.refined_at: Any = None  # x, and what the steps were relative to

    def __call__(self, problem: Problem, point: Point, size: Any) -> Jacobian:
        if self.last is not None and self.last[0].tobytes() == point.x.tobytes():
            return self.last[1]
        if self.errors is None:
            self.errors = np.full(size.size, (self.rule or Supplied()).accuracy(problem.traits.eps))
        if self.may_refine and self.last is not None and self._is_stale(point):
            # On such differences the iteration would creep on without ever stalling.
            steps = self._steps(problem, point, size)
            short = abs(point.x - self.last[0]) < steps
            overstepped = (
                short.any() and (short & _is_coarse(point, self.last[1].matrix, steps)).any()
            )
            self.oversteps = self.oversteps + 1 if overstepped else 0
            if self.oversteps > _MAX_OVERSTEPS:
                self.refine(problem, point, size)
        self.count += 1
        self.last = point.x, self._evaluate(self._uncounted(problem), point, size)
        return self.last[1]

    def are_too_rough(
        self, problem: Problem, point: Point, size: Any, status: Status, tight: bool, is_fit: bool
    ) -> bool:
        """Whether refined differences could change this ending, or the covariance of a fit."""
        matrix, stalled = self(problem, point, size).matrix, status in _STUCK
        if not (self.may_refine and (stalled or status > 0) and self._is_stale(point)):
            return False
        columns, terms = _column_maxima(matrix), np.max(abs(matrix) @ abs(point.x))
        if stalled or not np.isfinite(columns).all():
            return bool(np.isfinite(columns).all())
        noise = _ROOT * problem.traits.eps * terms
        at_root = status == Status.ROOT or np.max(np.abs(np.asarray(point.output))) <= noise
        if at_root and not is_fit:
            return False
        coarse = not at_root and _is_coarse(point, matrix, self._steps(problem, point, size)).any()
        if tight or coarse or self.pattern is not None:
            return bool(tight or coarse)
        # Rounding leaves this relative error in each column that is not zero.
        used = columns > 0
        errors = self.errors * np.fmax(terms / (columns * step_base(point.x, size)), 1)
        if not 0 < np.count_nonzero(used) <= len(matrix):
            return False
        least = np.linalg.svdvals(unit_columns(np.asarray(matrix)[:, used])[0])[-1]
        return bool(errors[used].max() > _TOLERATED_SHIFT * least)

    def refine(self, problem: Problem, point: Point, size: Any) -> None:
        """Choose the steps for later Jacobians, by climbing the ladder at `point`."""
        x, steps = point.x, self._steps(problem, point, size)
        shrunk = _is_coarse(point, self.last[1].matrix, steps) & (steps > _UNRESOLVED * abs(x))
        base = np.where(shrunk & (x != 0), abs(x), step_base(x, size))
        problem, share = self._uncounted(problem), problem.traits.eps**0.5
        best, rung = np.full(base.shape, np.inf), np.zeros(base.shape)
        middle = self._central(problem, point, share * base, np.ones(base.shape, bool))
        shortest = _SHORTEST * np.finfo(float).eps
        for direction in (1, -1):
            last, level = middle, direction
            going = (rung <= 1 / 2) | (best > _UNRESOLVED)
            while going.any() and shortest <= share * _RUNG**level <= _LONGEST:
                slopes = self._central(problem, point, share * _RUNG**level * base, going)
                gap = _column_maxima(slopes - last) / _column_maxima(slopes)
                # Two rungs can agree by chance, but never beat the rounding of the model.
                gap = np.maximum(gap, share / _RUNG ** (level - direction / 2))
                better = going & (gap < best)
                best[better], rung[better] = gap[better], level - direction / 2
                going &= better | (best > _UNRESOLVED)
                last, level = slopes, level + direction
        resolved = best <= _UNRESOLVED
        self.steps = np.where(resolved, share * _RUNG**rung * base, np.nan)
        self.errors = np.where(resolved, best, self.errors)
        self.refined_at, self.last, self.oversteps = (x, base), None, 0

    def _is_stale(self, point: Point) -> bool:
        """Whether the steps were not chosen near this point."""
        at = self.refined_at
        return at is None or bool(np.any(abs(point.x - at[0]) > _FAR * at[1]))

    def _steps(self, problem: Problem, point: Point, size: Any) -> np.ndarray:
        """About the length of each unknown's step."""
        assert self.rule is not None
        share = problem.traits.eps ** (1 / 3 if self.rule.central else 1 / 2)
        plain = np.asarray(share * step_base(point.x, size))
        return plain if self.steps is None else np.where(np.isnan(self.steps), plain, self.steps)

    def _uncounted(self, problem: Problem) -> Problem:
        return Problem(self.model, problem.link, problem.derivative, problem.box, problem.traits)

    def _evaluate(self, problem: Problem, point: Point, size: Any) -> Jacobian:
        if self.steps is None:
            return self._plain(problem, point, size)
        matrix = self._central(problem, point, self.steps, np.isfinite(self.steps))
        defined = np.isfinite(_column_maxima(matrix))
        if not defined.all():
            plain: Any = self._plain(problem, point, size).matrix
            if self.pattern is None:
                matrix = np.where(defined, matrix, plain)
            else:
                matrix.data = np.where(defined[self.pattern.columns], matrix.data, plain.data)
        return Jacobian(point.output, matrix, np.int32(0))  # type: ignore[arg-type]

    def _plain(self, problem: Problem, point: Point, size: Any) -> Jacobian:
        if self.rule is None or self.pattern is None:
            return (self.rule or Supplied())(problem, point, size)
        colouring = analyse(self.pattern).colouring
        found, missing = compressed.entries(colouring, self.rule, problem, point, size)
        missing.refuse()
        return found._replace(matrix=self.pattern.matrix(found.matrix))

    def _central(self, problem: Problem, point: Point, steps: Any, wanted: Any) -> Any:
        """Central differences. Only the `wanted` columns mean anything."""
        # A power of two is added exactly, even by a function that rounds its arguments to float32.
        arguments: Any = problem, point, 2 ** np.round(np.log2(steps)), np.False_, wanted
        if self.pattern is None:
            return Differences(central=True).slopes(*arguments).T
        rule = compressed.ColouredDifferences(True, None, analyse(self.pattern).colouring)
        return self.pattern.matrix(rule.slopes(*arguments))


def _column_maxima(matrix: Any) -> np.ndarray:
    maxima = abs(matrix).max(axis=0)
    return maxima if isinstance(maxima, np.ndarray) else maxima.toarray().ravel()


def _is_coarse(point: Point, matrix: Any, steps: np.ndarray) -> np.ndarray:
    """The unknowns whose `steps` change their rows of the residual by a fair share."""
    sizes = np.abs(np.asarray(point.output))
    typical = np.sort(sizes)[sizes.size // 2]  # a few rows can be tiny by chance
    level = np.maximum(_column_maxima((matrix != 0) * sizes[:, None]), typical)
    return _column_maxima(matrix) * steps > _COARSE * level


def unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`matrix` with columns of length one or zero, and the lengths that it was divided by."""
    largest = abs(matrix).max(axis=0)
    largest[largest == 0] = 1
    lengths = largest * np.maximum(np.linalg.norm(matrix / largest, axis=0), 1)
    return matrix / lengths, lengths
