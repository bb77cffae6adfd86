"""Damped linear least squares with a sparse J, in float64 on the host.

QDLDL factors the normal equations, which resolve only half the digits of J. So the factor is
of a slightly regularised matrix, which is definite whatever the rank of J, and conjugate
gradients with J itself remove the regularisation where it matters.

That takes an iteration for each singular value that the regularisation hides, and a long chain,
such as a differential equation on a fine grid, has hundreds. Its factors are thin, so it can
afford a pivoted LU of the augmented system, in which J is never squared (Björck, 1967).
"""

import threading
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxho._linear.pattern import Pattern, check_fill, check_rows

_EPS = float(np.finfo(np.float64).eps)
# The diagonal of JᵀJ grows by this many of its own rounding errors,
_REGULARISATION = 64
# or by enough to hide a singular value that is only the rounding of a coarser J: this share
# of that rounding unit.
_COARSE_REGULARISATION = 1e-2
# An unknown is held still by this multiple of its diagonal entry.
_HELD = 1e40
# So is one whose entry is so small that its regularisation would underflow.
_LEAST_DIAGONAL = float(np.finfo(np.float64).tiny) / _EPS**2
# A damped step may miss this share of its gain: the next one makes up for it.
_STEP_TOLERANCE = 1e-2
_MAX_ITERATIONS = 300
# A pivoted LU of a chain costs about this many of those iterations.
_ITERATIONS_BEFORE_LU = 12
# A chain has at most this many entries in a row or column of J, and on average in one of the
# factor; apart from this many hubs, such as the coefficients of the equation.
_THIN, _MAX_HUBS = 32, 16
# The trials of a sweep and the lanes of a `vmap` each keep a factor, up to this much in all.
_MAX_KEPT_FACTORS, _MAX_KEPT_ENTRIES = 64, 2**25

Mode = Literal["full", "rough", "gradient"]


class Solved(NamedTuple):
    step: np.ndarray
    converged: bool


class _Jacobian:
    """One J, and the upper triangle of JᵀJ."""

    def __init__(self, system: "SparseLDL", entries: np.ndarray) -> None:
        self.entries = entries
        # A J that is not finite ends the solve, so what is solved with it does not matter.
        finite = entries if np.isfinite(entries).all() else np.zeros_like(entries)
        self.matrix = system.pattern.matrix(finite.astype(np.float64, copy=False))
        self.transposed = self.matrix.T
        self.gram = system.upper_entries(_gram(self.matrix))
        self.diagonal = self.gram[system.diagonal]


class _Augmented:
    """Solves with `JᵀJ + diag(shift)` by an LU of `[[αI, J], [Jᵀ, −diag(shift) / α]]`.

    That matrix is quasi-definite, but an LDLᵀ without pivoting may well eliminate the rows first,
    and so form JᵀJ after all.
    """

    def __init__(self, jacobian: _Jacobian, shift: np.ndarray, lengths: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.rows, self.scale = jacobian.matrix.shape[0], (jacobian.diagonal + shift) ** -0.5
        matrix, shift = jacobian.matrix * self.scale, shift * self.scale**2
        alpha = np.sqrt(shift.min())  # near the least singular value, which conditions it best
        # The equation of a hub would fill the factor if it became a pivot early, so it is shrunk.
        shrink = np.where(lengths > _THIN, _EPS**2, 1)
        whole = [
            [alpha * sparse.eye_array(self.rows), matrix],
            [(matrix * shrink).T, sparse.diags_array(-shrink * shift / alpha)],
        ]
        self.factor = splu(sparse.block_array(whole, format="csc"), relax=1, panel_size=1)
        self.weights = -shrink * self.scale / alpha

    def solve(self, right: np.ndarray) -> np.ndarray:
        padded = np.concatenate([np.zeros(self.rows), self.weights * right])
        return self.scale * self.factor.solve(padded)[self.rows :]


class _Accuracy(NamedTuple):
    """When conjugate gradients may stop."""

    eps: float  # the rounding unit of J
    noise: float  # the share of a squared residual that rounding alone lets the factor promise
    share: float  # the least part of its shift that is true damping; it understates no gain by more
    limit: int  # of iterations


class _Factor:
    """One workspace of QDLDL. It keeps its ordering and its symbolic factor for good."""

    def __init__(self) -> None:
        self.solver: Any = None
        self.jacobian: _Jacobian | None = None
        self.shift: np.ndarray | None = None
        self.is_chain = False
        self.last: tuple[np.ndarray, np.ndarray, Solved] | None = None  # a refined solve


def _gram(matrix: Any) -> Any:
    """JᵀJ by columns, with sorted rows."""
    return (matrix.T.tocsr() @ matrix).tocsc()


def _same(first: np.ndarray | None, second: np.ndarray) -> bool:
    return first is second or (first is not None and np.array_equal(first, second))


class SparseLDL:
    """The solver for every J of one pattern.

    Results depend on the arguments alone, as a callback from compiled code needs. A factor
    is reused for as long as the same matrix is asked for.
    """

    def __init__(self, pattern: Pattern) -> None:
        from scipy import sparse

        self.pattern, unknowns = pattern, pattern.shape[1]
        check_rows(pattern)
        gram = _gram(pattern.matrix())
        graph = gram + sparse.eye_array(unknowns, dtype=bool)
        check_fill(graph.T)
        self.upper = sparse.triu(graph, format="csc")
        self.upper.sort_indices()
        self.diagonal = self.upper.indptr[1:] - 1
        self._gram_size = gram.nnz
        gram.data = np.arange(1, gram.nnz + 1)
        self._places = self._sample(gram)
        self.lengths = np.bincount(pattern.columns, minlength=unknowns)
        self.width = int(np.diff(pattern.starts).max(initial=1))
        self.factorisations = 0
        self._factors, self._capacity = [_Factor()], 1
        self._lock = threading.Lock()

    def _sample(self, gram: Any) -> np.ndarray:
        columns = np.arange(self.upper.shape[1]).repeat(np.diff(self.upper.indptr))
        return gram[self.upper.indices, columns]

    def upper_entries(self, gram: Any) -> np.ndarray:
        """The entries of `gram` in the order of `upper`. SciPy drops those that are zero."""
        if gram.nnz != self._gram_size:
            return self._sample(gram)
        return np.concatenate([[0.0], gram.data])[self._places]

    def solve(
        self,
        lane: int,
        entries: np.ndarray,
        weights: np.ndarray,
        damping: float,
        vector: np.ndarray,
        eps: float,
        mode: Mode,
    ) -> Solved:
        """Minimise `‖J·(weights·d) + vector‖² + damping·‖d‖²`, for a J with this rounding unit.

        `mode` is "full"; "rough" to leave the regularisation in, as a little more damping; or
        "gradient", which is rough too and takes Jᵀ·vector in place of `vector`. Its part in the
        null space of J is dropped.
        """
        if not (vector.any() and np.isfinite(vector).all() and np.isfinite(damping)):
            return Solved(np.full(weights.size, np.nan if vector.any() else 0.0), True)
        weights, vector = weights.astype(np.float64), vector.astype(np.float64)
        with self._lock, np.errstate(all="ignore"):
            factor = self._workspace(lane)
            jacobian = self._jacobian(factor, entries)
            moving = (weights > 0) & (jacobian.diagonal > _LEAST_DIAGONAL)
            held = _HELD * np.maximum(jacobian.diagonal, 1)
            penalty = np.where(moving, np.minimum(damping / weights**2, held), held)
            share = np.maximum(
                _REGULARISATION * _EPS * np.sqrt(np.maximum(self.lengths, 1)),
                _COARSE_REGULARISATION * eps,
            )
            if mode == "gradient":  # far above rounding, so that J's null space stands out
                share = np.maximum(share, eps ** (2 / 3))
            shift = np.maximum(penalty, share * jacobian.diagonal)
            self._factorise(factor, jacobian, shift)
            system = _System(jacobian, factor.solver, moving, np.where(moving, penalty, 0))
            if mode == "gradient":
                vector = jacobian.matrix @ (moving * factor.solver.solve(moving * vector))
            if mode != "full":
                solved = Solved(system.descent(vector, 0)[1], True)
            elif factor.last and _same(factor.last[0], vector) and _same(factor.last[1], penalty):
                solved = factor.last[2]
            else:
                limit = _ITERATIONS_BEFORE_LU if factor.is_chain else _MAX_ITERATIONS
                solved = system.refine(vector, self._accuracy(eps, share, penalty, shift, limit))
                if factor.is_chain and not solved.converged:
                    share = eps**1.5  # singular values count from eps^¾, well clear of rounding
                    shift = np.maximum(penalty, share * jacobian.diagonal)
                    system = system._replace(solver=_Augmented(jacobian, shift, self.lengths))
                    accuracy = self._accuracy(eps, share, penalty, shift, _MAX_ITERATIONS)
                    solved = system.refine(vector, accuracy)
                factor.last = vector, penalty, solved
            return solved._replace(step=np.where(moving, solved.step / weights, 0))

    def _accuracy(
        self, eps: float, share: Any, penalty: np.ndarray, shift: np.ndarray, limit: int
    ) -> _Accuracy:
        """For a factor whose diagonal grew by `shift`: the `penalty`, or this `share` of itself."""
        noise = self.width * np.max((eps + _EPS * np.sqrt(self.lengths)) ** 2 / share)
        return _Accuracy(eps, noise, np.min(penalty / shift), limit)

    def _workspace(self, lane: int) -> _Factor:
        while len(self._factors) < min(lane + 1, self._capacity):
            self._factors.append(_Factor())
        return self._factors[min(lane, len(self._factors) - 1)]

    def _jacobian(self, factor: _Factor, entries: np.ndarray) -> _Jacobian:
        for known in (factor.jacobian, self._factors[0].jacobian):
            if known is not None and _same(known.entries, entries):
                return known
        return _Jacobian(self, entries)

    def _factorise(self, factor: _Factor, jacobian: _Jacobian, shift: np.ndarray) -> None:
        import qdldl

        if factor.jacobian is jacobian and _same(factor.shift, shift):
            return
        factor.shift = factor.last = None  # an interrupt must not leave a stale label
        values = jacobian.gram.copy()
        values[self.diagonal] += shift
        matrix = type(self.upper)((values, self.upper.indices, self.upper.indptr), self.upper.shape)
        if factor.solver is None:
            factor.solver = qdldl.Solver(matrix, upper=True)
            fill = factor.solver.factors()[0].nnz
            size = fill + self.pattern.size + 1
            self._capacity = min(_MAX_KEPT_ENTRIES // size, _MAX_KEPT_FACTORS)
            factor.is_chain = bool(
                max(self.width, fill / shift.size) <= _THIN
                and np.count_nonzero(self.lengths > _THIN) <= _MAX_HUBS
            )
        else:
            factor.solver.update(matrix, upper=True)
        factor.jacobian, factor.shift = jacobian, shift
        self.factorisations += 1


class _System(NamedTuple):
    """`‖J·d + v‖² + Σ penalty·d²` over the `moving` unknowns, and a factor close to its own."""

    jacobian: _Jacobian
    solver: Any
    moving: np.ndarray
    penalty: np.ndarray

    def descent(self, residual: np.ndarray, step: Any) -> tuple[float, np.ndarray]:
        """The factor's own step from `step`, and what that would gain."""
        slope = self.moving * (self.jacobian.transposed @ residual + self.penalty * step)
        direction = self.moving * -self.solver.solve(slope)
        return -_dot(slope, direction), direction

    def refine(self, vector: np.ndarray, accuracy: _Accuracy) -> Solved:
        """The minimum itself, free of the factor's regularisation."""
        step, converged = self._conjugate_gradients(vector, accuracy)
        if self.penalty.any() or not converged:
            return Solved(step, converged)
        # Along J's null space the step is noise in proportion to the whole residual. Solving
        # again for just the part that it removes leaves noise in proportion to that.
        image = self.jacobian.matrix @ step
        if _dot(image, image) < _dot(vector, vector) / 2:
            step, converged = self._conjugate_gradients(-image, accuracy)
        return Solved(step, converged)

    def _conjugate_gradients(self, vector: np.ndarray, accuracy: _Accuracy) -> Solved:
        """CGLS: the residual is updated through J, so that no digit is lost to JᵀJ."""
        step, residual = np.zeros(self.moving.size), vector
        eps, noise, share, limit = accuracy
        promised, descent = self.descent(residual, step)
        direction, gained, whole = descent, 0.0, _dot(vector, vector)
        if share >= 1 - _STEP_TOLERANCE:
            return Solved(descent, True)
        for _ in range(limit):
            left = _dot(residual, residual)
            enough = max(noise * left, _STEP_TOLERANCE * share * gained)
            if abs(promised) <= enough or left <= eps * whole:
                return Solved(step + descent, True)
            image = self.jacobian.matrix @ direction
            length = promised / (_dot(image, image) + _dot(direction, self.penalty * direction))
            if not np.isfinite(length):
                break
            step, residual = step + length * direction, residual + length * image
            gained, before = gained + length * promised, promised
            promised, descent = self.descent(residual, step)
            direction = descent + promised / before * direction
        return Solved(step, False)


def _dot(first: np.ndarray, second: np.ndarray) -> Any:
    """Not by BLAS, whose threads cost more to wake than they save here."""
    return np.einsum("i,i", first, second)
