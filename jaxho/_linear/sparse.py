"""`Sparse`, and the plug-in that evaluates a Jacobian on its pattern."""

import dataclasses
import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import cachetools
import numpy as np
from jax import Array

from jaxho._core.arrays import namespace
from jaxho._core.linear import Lineariser
from jaxho._core.problem import Point, Problem, Rows, Traits
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear import compressed
from jaxho._linear.dense import Dense
from jaxho._linear.ldl import SparseLDL
from jaxho._linear.pattern import Pattern, read_pattern
from jaxho._linear.sources import Automatic, Differences, Jacobian, Source
from jaxho._linear.sparse_model import Factored, SparseLinear

_SOURCES = ("auto", "2-point", "3-point")
# A dense J of at most this many entries gives the covariance,
_MAX_COVARIANCE_ENTRIES, _MAX_COVARIANCE_UNKNOWNS = 2**25, 2048
# and one of this many the derivatives of the solution.
_MAX_DERIVATIVE_ENTRIES, _MAX_DERIVATIVE_UNKNOWNS = 2**18, 256
# What is known of patterns is kept for this many of their entries, at about 100 bytes each.
_MAX_KEPT_ENTRIES = 2**22
_MAX_KEPT_PATTERNS = 16


@dataclasses.dataclass(frozen=True)
class Sparse:
    """A Jacobian that is zero outside `pattern`.

    It comes from one derivative for each group of unknowns that share no residual, and is
    factored by a sparse LDLᵀ on the host. Every Jacobian is checked against the derivative
    along a random direction, so a pattern that lacks an entry is an error.

    Args:
        pattern: a SciPy sparse matrix or a boolean array, with a row for each residual and a
            column for each unknown. Pytrees count in the order of their flattened leaves.
            It may hold more entries than the Jacobian has.
        source: "2-point" or "3-point" for finite differences. "auto" uses them only for a
            model that JAX cannot differentiate.

    Example:
        >>> import jaxho, numpy as np
        >>> sol = jaxho.solve(lambda x: x**2 - 4, np.ones(3), jacobian=Sparse(np.eye(3)))
        >>> print(sol.x)
        [2. 2. 2.]
    """

    pattern: Any
    source: str | Differences = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.source, Differences) and self.source not in _SOURCES:
            raise ValueError(f"source must be one of {_SOURCES}, not {self.source!r}.")
        object.__setattr__(self, "pattern", read_pattern(self.pattern))

    def check_shape(self, shape: tuple[int, int]) -> None:
        if self.pattern.shape != shape:
            raise ValueError(
                f"The sparsity pattern has shape {self.pattern.shape}. Make it {shape}: a row for "
                "each residual and a column for each unknown. A complex value counts twice."
            )

    def first_rows(self, rows: int) -> "Sparse":
        """Without any further rows, which are those of the constraints."""
        return Sparse(self.pattern.matrix()[:rows], self.source)

    def for_fit(self, rows: int, free: np.ndarray, priors: Sequence[int]) -> "Sparse":
        """With a further row for each unknown in `priors`, and only the `free` columns."""
        from scipy import sparse

        self.check_shape((rows, free.size))
        below = sparse.eye_array(free.size, dtype=bool, format="csr")[np.array(priors, int)]
        whole = sparse.vstack([self.pattern.matrix(), below], format="csr")
        return Sparse(whole[:, free], self.source)


class Analysis:
    """All that follows from a pattern alone, worked out when it is first needed."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.equations = pattern, SparseLDL(pattern)

    @functools.cached_property
    def colouring(self) -> compressed.Colouring:
        return compressed.Colouring(self.pattern)


def _kept_size(analysis: Analysis) -> int:
    least = _MAX_KEPT_ENTRIES // _MAX_KEPT_PATTERNS
    return min(max(analysis.pattern.size, least), _MAX_KEPT_ENTRIES)


@cachetools.cached(cachetools.LRUCache(_MAX_KEPT_ENTRIES, _kept_size), lock=threading.Lock())
def analyse(pattern: Pattern) -> Analysis:
    return Analysis(pattern)


@dataclasses.dataclass(frozen=True)
class Coloured(Lineariser):
    """A sparse Jacobian by autodiff, or by `differences`."""

    pattern: Pattern
    differences: Differences | None

    @property
    def keeps_output(self) -> bool:
        return True

    @property
    def prefers_host(self) -> bool:
        return True

    def entries(self, rows: int, columns: int) -> int:
        return self.pattern.size

    def first_memory(self, point: Point) -> Array:
        return namespace(point.x).asarray(False)

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> SparseLinear:
        assert isinstance(problem, Problem)
        analysis = analyse(self.pattern)
        jacobian, missing = compressed.entries(
            analysis.colouring, self.differences, problem, point, size
        )
        missing.refuse()
        linear = SparseLinear(analysis.equations, problem, point, jacobian, memory, size, unit)
        linear.wrong_pattern = missing.found
        return linear

    def _within(self, entries: int, unknowns: int) -> bool:
        return math.prod(self.pattern.shape) <= entries and self.pattern.shape[1] <= unknowns

    def for_covariance(self) -> Lineariser | None:
        if not self._within(_MAX_COVARIANCE_ENTRIES, _MAX_COVARIANCE_UNKNOWNS):
            return None
        return Dense(_Expanded(self.pattern, self.differences and self.differences.most_accurate()))

    def for_derivatives(self, traits: Traits) -> Lineariser | None:
        small = self._within(_MAX_DERIVATIVE_ENTRIES, _MAX_DERIVATIVE_UNKNOWNS)
        return Dense(Automatic(traits.forward, repair=False)) if small else None

    def preconditioner(
        self, problem: Rows, point: Point, size: Array, unit: Array, free: Array
    ) -> VectorFunction:
        inverse = Factored(free.astype(size.dtype), self(problem, point, None, size, unit))
        return lambda gradient: -inverse.solve(0 * unit, gradient, "gradient")[0]


@dataclasses.dataclass(frozen=True)
class _Expanded(Source):
    """A sparse Jacobian, with its zeros filled in."""

    pattern: Pattern
    differences: Differences | None

    def accuracy(self, eps: float) -> float:
        return self.differences.accuracy(eps) if self.differences else eps

    def __call__(self, problem: Problem, point: Point, size: Array) -> Jacobian:
        xp, pattern = namespace(size), self.pattern
        found, _ = compressed.entries(
            analyse(pattern).colouring, self.differences, problem, point, size
        )
        blank = xp.zeros(pattern.shape, size.dtype)
        return found._replace(matrix=xp.put(blank, (pattern.rows, pattern.columns), found.matrix))
