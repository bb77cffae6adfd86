"""Jacobians that stay sparse. Each is a CSR array, whose pattern the solver reads from it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxho._core.problem import Point, Problem, Rows
from jaxho._linear import compressed
from jaxho._linear.pattern import Pattern, canonical
from jaxho._linear.sources import Differences, Jacobian, Source
from jaxho._linear.sparse import Coloured, analyse
from jaxho._linear.sparse_model import SparseLinear
from jaxho._scipy.functions import ComplexStep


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


@dataclasses.dataclass(frozen=True)
class Grouped(Source):
    """Differences along the colours of a pattern."""

    pattern: Pattern
    rule: Differences

    def accuracy(self, eps: float) -> float:
        return self.rule.accuracy(eps)

    def most_accurate(self) -> Source:
        return Grouped(self.pattern, Differences(central=True))

    def __call__(self, problem: Problem, point: Point, size: Any) -> Jacobian:
        colouring = analyse(self.pattern).colouring
        found, missing = compressed.entries(colouring, self.rule, problem, point, size)
        missing.refuse()
        return found._replace(matrix=self.pattern.matrix(found.matrix))


def by_complex_steps(rule: ComplexStep, pattern: Pattern, x: np.ndarray) -> Any:
    """One imaginary step for each colour, and one in a random direction as a check."""
    colouring, steps = analyse(pattern).colouring, rule.steps(x)

    def along(direction: Any) -> Any:
        return rule.along(x, direction * steps)

    changes = np.stack([along(colouring.colours == label) for label in range(colouring.count)])
    entries, eps = changes.ravel()[colouring.places], float(np.finfo(float).eps)
    direction: Any = np.random.default_rng(0).uniform(0.5, 1, x.size)
    compressed.check(pattern, entries, direction, along(direction), along, eps, eps, 0).refuse()
    return pattern.matrix(entries / steps[pattern.columns])


class Widening:
    """The caller's sparse Jacobians, on the union of their patterns so far.

    SciPy drops entries that happen to be zero, and each new pattern needs a new ordering.
    """

    def __init__(self, jac: Callable[[np.ndarray], Any], pattern: Pattern) -> None:
        self.jac, self.pattern = jac, pattern

    def __call__(self, x: np.ndarray) -> Any:
        matrix = self.jac(x)
        if (found := Pattern(matrix)) == self.pattern:
            return matrix
        self.pattern = Pattern(canonical(self.pattern.matrix() + found.matrix()))
        return self.pattern.matrix(matrix[self.pattern.rows, self.pattern.columns])
