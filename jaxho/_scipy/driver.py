"""The iteration on a NumPy function, with SciPy's count of evaluations."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxho._core import iteration
from jaxho._core.problem import Point, Problem
from jaxho._core.state import Setup, State
from jaxho._core.status import Status
from jaxho._core.subproblem import sizes
from jaxho._linear.dense import Dense
from jaxho._linear.sources import Jacobian, Source
from jaxho._run import drive
from jaxho._run.watch import Watch
from jaxho._scipy import refinement
from jaxho._scipy.sparsity import Grouped, Stored

# Steps for differences are chosen again if an unknown has since moved by this share,
_FAR = 0.1
# up to this many times in all.
_MAX_REFINEMENTS = 3
# An unknown that has shrunk below its step gains about ten digits each time.
_MAX_SHRINKINGS = 16
# A success is withdrawn if refined differences lower ‖r‖ by this share, and then fail.
_CLEAR_FALL = 1e-3
# A function that rounds to float32 inside leaves at least this error in every column.
_SINGLE_PRECISION = 1e-8


class Progress(NamedTuple):
    """Where a run stands."""

    point: Point
    steps: int
    evaluations: int  # of the residual, apart from those for differences


class Model:
    """A function of a vector, extended to leading axes. Points that hold a NaN are skipped.

    Past the `limit` of calls it makes none, and so every trial fails.
    """

    def __init__(
        self, function: Callable[..., np.ndarray], rows: int, mapper: Any, limit: float = np.inf
    ) -> None:
        self.function, self.rows, self.mapper, self.limit = function, rows, mapper, limit
        self.known: Any = None  # the result of the next call, which the caller has counted
        self.calls, self.refused = 0, False

    def __call__(self, x: Any) -> Any:
        if self.known is not None:
            known, self.known = self.known, None
            return known
        points = x.reshape(-1, x.shape[-1])
        if np.count_nonzero(gaps := np.isnan(points)):
            results, wanted = np.full((len(points), self.rows), np.nan), ~gaps.any(axis=1)
            results[wanted] = self(points[wanted])
        elif self.calls + len(points) > self.limit:
            results, self.refused = np.full((len(points), self.rows), np.nan), True
        else:
            self.calls += len(points)
            results = np.array(list(self.mapper(self.function, list(points.copy()))), float)
        return results.reshape(*x.shape[:-1], self.rows)


class _Jacobians(Source):
    """Takes differences of another `model`, since SciPy neither counts nor limits those calls.

    It remembers the last Jacobian, which is usually the one that the result needs.
    """

    def __init__(self, source: Source, model: Model) -> None:
        self.source, self.model, self.count = source, model, 0
        self.last: tuple[bytes, Source, Jacobian] | None = None

    def __call__(self, problem: Problem, point: Point, size: Any) -> Jacobian:
        key = point.x.tobytes(), self.source
        if self.last is None or self.last[:2] != key:
            self.count += 1
            self.last = *key, self.source(self.uncounted(problem), point, size)
        return self.last[2]

    def uncounted(self, problem: Problem) -> Problem:
        return Problem(self.model, problem.link, problem.derivative, problem.box, problem.traits)


class Run:
    """One solve. `go_on` sees the start and every step, and may end it.

    Attributes:
        status: how it ended: MAX_STEPS if out of evaluations, UNFINISHED if `go_on` ended it.
        jacobian: the model's, at `point`.
        errors: the relative error in each column of that.
    """

    status: Status
    point: Point
    size: Any
    jacobian: Any

    def __init__(
        self, setup: Setup, first: Any, for_differences: Model, go_on: Callable[[Progress], bool]
    ) -> None:
        """Minimise from `setup.x0`, where the model is `first`."""
        problem, lineariser = setup.problem, setup.method.lineariser
        assert isinstance(problem, Problem) and isinstance(problem.model, Model)
        assert isinstance(lineariser, Dense | Stored)
        self.problem, self.trials, self.plain = problem, problem.model, lineariser.source
        self.jacobians, self.go_on = _Jacobians(self.plain, for_differences), go_on
        lineariser = dataclasses.replace(lineariser, source=self.jacobians)
        self.setup = setup._replace(method=setup.method._replace(lineariser=lineariser))
        self.steps, self.trials.calls = 0, 1
        self.errors = np.full(setup.x0.size, self.plain.accuracy(problem.traits.eps))
        self._iterate(setup.x0, first)

    def refine(self, tight: bool, for_covariance: bool) -> None:
        """Go on with better differences if plain ones stalled, or are too rough for the answer."""
        stalled, eps = self.status == Status.STALLED, self.problem.traits.eps
        if isinstance(self.plain, Grouped):
            if stalled or (tight and self.status > Status.ROOT):
                self._go_on_with(self.plain.most_accurate())
            return
        if not (stalled or self.status > 0) or not np.isfinite(self.jacobian).all():
            return
        at_root = self.status == Status.ROOT or refinement.is_root(self.point, self.jacobian, eps)
        solved = at_root and not stalled
        if solved and not for_covariance:
            return
        accuracy = self.plain.accuracy(eps)
        expected = refinement.expected_errors(self.point.x, self.size, self.jacobian, accuracy)
        overstepped = not solved and refinement.oversteps(
            self.point, self.size, self.jacobian, accuracy
        )
        rough = overstepped or refinement.is_too_rough(self.jacobian, expected)
        if not (stalled or tight or rough):
            return
        for _ in range(_MAX_SHRINKINGS if overstepped else _MAX_REFINEMENTS):
            before, size = self.point, self.size
            problem = self.jacobians.uncounted(self.problem)
            refined = refinement.refine(self.plain, problem, before, size, self.errors)
            self.jacobians.source, self.errors = refined, refined.errors
            if solved:
                self.jacobian = self.jacobians(self.problem, before, size).matrix
                return
            if stalled and np.isfinite(refined.steps).all():
                self._allow_for_rounding(refined.errors.min())
            self._go_on_with(refined)
            ended = self.trials.refused or self.status == Status.UNFINISHED
            size = abs(before.x) if overstepped else size
            if ended or np.all(abs(self.point.x - before.x) <= _FAR * size):
                return

    def _go_on_with(self, source: Source) -> None:
        before, status, self.jacobians.source = self.point, self.status, source
        self._iterate(before.x, before.output)
        if self.status < 0 < status and self.point.norm > (1 - _CLEAR_FALL) * before.norm:
            self.status = status

    def _allow_for_rounding(self, least_error: float) -> None:
        if least_error > _SINGLE_PRECISION:
            traits = self.problem.traits
            traits = traits._replace(eps=max(traits.eps, float(np.finfo(np.float32).eps)))
            self.problem = dataclasses.replace(self.problem, traits=traits)

    def _iterate(self, x0: Any, first: Any) -> None:
        setup, trials = self.setup._replace(problem=self.problem, x0=x0), self.trials

        def go_on(state: State) -> bool:
            now = Progress(state.point, self.steps + int(state.steps), trials.calls)
            return self.go_on(now) and not trials.refused

        trials.known = first
        state, _, ended = drive.run_on_host(setup, Watch(), go_on)
        state = state if ended else iteration.finish(state)
        self.status = Status.MAX_STEPS if trials.refused else Status(int(state.status))
        self.point, self.size = state.point, sizes(state.point.x, state.typical)
        self.steps += int(state.steps)
        self.jacobian = self.jacobians(self.problem, self.point, self.size).matrix
