"""A Jacobian that is estimated from the steps taken."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._core.arrays import namespace
from jaxho._core.linear import Linear
from jaxho._core.problem import Point, Problem, Rows
from jaxho._linear.dense import Dense, SpectralLinear
from jaxho._linear.sources import Jacobian


@dataclasses.dataclass(frozen=True)
class Broyden:
    """Estimate the Jacobian from the steps taken, by Broyden's rank-one update.

    An estimate cannot certify a minimum, so unless `atol` is met the Jacobian is
    evaluated once more to judge the final point.

    Args:
        refresh: evaluate the true Jacobian every `refresh` steps, and whenever the
            estimate stalls. `None` never replaces the estimate.
        source: where true Jacobians come from: any dense choice of `jacobian`.

    Example:
        >>> Broyden(refresh=16)
        Broyden(refresh=16, source='auto')
    """

    refresh: int | None = None
    source: str | Callable[..., Any] = "auto"

    def __post_init__(self) -> None:
        if self.refresh is not None and operator.index(self.refresh) < 1:
            raise ValueError(f"refresh must be None or at least 1, not {self.refresh}.")


class _Estimate(NamedTuple):
    matrix: Array
    age: Array  # updates since the last true Jacobian
    due: Array  # the next step must evaluate a true one
    final: Array  # that one only judges the point, and no step follows


@dataclasses.dataclass(frozen=True)
class Updated(Dense):
    """Broyden's estimate, replaced from `source` when that is due."""

    refresh: int | None = None

    def first_memory(self, point: Point) -> _Estimate:
        assert point.output is not None
        xp = namespace(point.x)
        matrix = xp.zeros((point.output.size, point.x.size), point.x.dtype)
        return _Estimate(matrix, xp.int32(0), xp.asarray(True), xp.asarray(False))

    def __call__(
        self, problem: Rows, point: Point, memory: _Estimate, size: Array, unit: Array
    ) -> Linear:
        assert isinstance(problem, Problem) and point.output is not None
        xp = namespace(size)
        due = memory.due if self.refresh is None else memory.due | (memory.age >= self.refresh)
        estimate = Jacobian(point.output, memory.matrix, xp.int32(0))
        jacobian = xp.when(due, lambda: self.source(problem, point, size), estimate)
        now = _Estimate(jacobian.matrix, xp.where(due, xp.int32(0), memory.age), due, memory.final)
        return _UpdatedLinear(now, self, problem, point, jacobian, size, unit)


class _UpdatedLinear(SpectralLinear):
    def __init__(self, estimate: _Estimate, lineariser: Updated, *arguments: Any) -> None:
        super().__init__(lineariser, *arguments)
        self.estimate, self.refreshes = estimate, lineariser.refresh is not None
        self.jacobian_evals = estimate.due.astype(np.int32)
        self.estimated, self.judges_only = estimate.age > 0, estimate.final

    def memory(self, end: Point, scale: Array, doubted: Array) -> _Estimate:
        """The least change, measured in `scale`, that reproduces the step to `end`."""
        assert self.point.output is not None and end.output is not None
        xp, (matrix, age, *_) = self.xp, self.estimate
        step = end.x - self.point.x
        missed = end.output - self.point.output - xp.matvec(matrix, step)
        scaled = step / scale
        change = missed[:, None] * (scaled / scale * xp.reciprocal(xp.sum(scaled**2)))[None, :]
        matrix, age = xp.select(xp.any(step != 0), (matrix + change, age + 1), (matrix, age))
        # At a non-zero residual an estimate leads to its own minimum, and crawls there.
        stalled = end.norm > self.point.norm * (1 - self.problem.traits.eps**0.25)
        due = doubted | (stalled & self.refreshes)
        return _Estimate(matrix, age, due, doubted & (not self.refreshes))
