"""The drop-ins' Jacobians: dense or CSR arrays, counted as SciPy counts them."""

import dataclasses
from typing import Any

import numpy as np

from jaxho._core.arrays import NO, YES
from jaxho._core.linear import Lineariser
from jaxho._core.problem import Point, Problem
from jaxho._linear import compressed
from jaxho._linear.checked import CheckedDifferences
from jaxho._linear.dense import Dense
from jaxho._linear.pattern import Pattern
from jaxho._linear.provisional import ProvisionalColoured, ProvisionalDense
from jaxho._linear.sources import Differences, Jacobian, Source
from jaxho._linear.sparse import analyse
from jaxho._scipy.functions import Model

# A fit is exact if its residual is within this many rounding units of its terms.
_EXACT = 1e3


@dataclasses.dataclass(frozen=True)
class _Stored(ProvisionalColoured):
    """The sparse linear model, for a source of CSR arrays. `pattern` is that of the first."""

    improves: bool = True  # the source has thorough differences to go on with

    def __call__(self, problem: Any, point: Point, memory: Any, size: Any, unit: Any) -> Any:
        return super().__call__(
            problem, point, memory if self.improves else (memory[0], YES), size, unit
        )

    def evaluate(self, source: Any, problem: Problem, point: Point, size: Any) -> Any:
        found = source(problem, point, size)
        equations = analyse(Pattern(found.matrix)).equations
        return equations, found._replace(matrix=found.matrix.data), NO


class Jacobians(Source):
    """The Jacobians of `rule`, with any differences taken of `model`.

    That model is not the problem's own, since SciPy neither counts nor limits these calls.

    Attributes:
        count: how many Jacobians were evaluated. The last is kept, since the result needs it.
        errors: the relative error in each column of the last.
    """

    def __init__(self, rule: Source, pattern: Pattern | None, model: Model) -> None:
        self.rule, self.pattern, self.model, self.count = rule, pattern, model, 0
        self.errors: Any = None
        self.last: Any = None, None, None  # the rule, the bytes of x, and the Jacobian there

    def lineariser(self, rtol: float, eps: float) -> Lineariser:
        """Plain differences cannot certify a tolerance much below their error, which is √eps."""
        trusted, checked = 2 * rtol >= eps**0.5, isinstance(self.rule, CheckedDifferences)
        if self.pattern is not None:
            return _Stored(self.pattern, self, trusted, checked)  # type: ignore[arg-type]
        return ProvisionalDense(self, trusted) if checked else Dense(self)

    def accuracy(self, eps: float) -> float:
        return self.rule.accuracy(eps)

    def thorough_if(self, condition: Any) -> Source:
        self.rule = self.rule.thorough_if(condition)
        return self

    def __call__(self, problem: Problem, point: Point, size: Any) -> Jacobian:
        rule, where = self.rule, point.x.tobytes()
        if rule is self.last[0] and where == self.last[1]:
            return self.last[2]
        problem = Problem(self.model, problem.link, problem.derivative, problem.box, problem.traits)
        self.count, self.errors = self.count + 1, rule.accuracy(problem.traits.eps)
        if self.pattern is not None and isinstance(rule, Differences):
            colouring = analyse(self.pattern).colouring
            found, missing = compressed.entries(colouring, rule, problem, point, size)
            missing.refuse()
            found = found._replace(matrix=self.pattern.matrix(found.matrix))
        elif isinstance(rule, CheckedDifferences):
            found, self.errors = rule.with_errors(problem, point, size)
        else:
            found = rule(problem, point, size)
        self.last = rule, where, found
        return found

    def final(self, problem: Problem, point: Point, size: Any, is_fit: bool) -> Any:
        """The matrix at the answer. A root passes on any differences, but not its covariance."""
        matrix = self(problem, point, size).matrix
        terms = np.linalg.norm(abs(matrix) @ abs(point.x))
        if is_fit and point.norm <= _EXACT * problem.traits.eps * terms:
            return self.thorough_if(YES)(problem, point, size).matrix
        return matrix
