"""The forms of a Jacobian: dense, sparse or an operator."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxho._linear.pattern import Pattern, canonical, read_pattern
from jaxho._scipy.arguments import Request, numbers
from jaxho._scipy.functions import as_array

_LSMR_OPTIONS = ("atol", "btol", "conlim", "damp", "maxiter", "regularize", "show", "x0")
_DENSE, _SPARSE, _OPERATOR = "a dense array", "a sparse matrix", "a LinearOperator"


class Form:
    """The form in which the caller gives the Jacobian, and so expects it back.

    Attributes:
        pattern: None if the solver gets a dense array, as it must for a fit's covariance.
    """

    def __init__(self, request: Request, x0: np.ndarray, rows: int, is_fit: bool) -> None:
        self.request, self.shape, self.kind = request, (rows, x0.size), _DENSE
        self.pattern: Pattern | None = None
        self._first: dict[bytes, Any] = {}
        given = request.jac_sparsity
        if callable(request.jac):
            given = self._first[x0.tobytes()] = self._evaluate(x0)
        elif given is not None:
            self._adopt(_SPARSE, "jac_sparsity asks for")
            given = given if sparse.issparse(given) else np.atleast_2d(given)
            self._check_shape("jac_sparsity has", given.shape)
        if request.tr_solver == "lsmr":
            self._check_lsmr_options()
        if self.kind == _SPARSE and not is_fit:
            self.pattern = read_pattern(given)
        elif request.tr_solver == "lsmr" or request.tr_options or request.jac_sparsity is not None:
            warnings.warn(
                "This call uses a dense Jacobian, so tr_solver='lsmr', tr_options and "
                "jac_sparsity have no effect. For many unknowns call least_squares with "
                "jac_sparsity or a sparse jac.",
                stacklevel=4,
            )

    def supplied(self, x: np.ndarray) -> Any:
        """The caller's Jacobian at `x`, as the solver takes it."""
        matrix = self._first.pop(x.tobytes(), None)
        matrix = self._evaluate(x) if matrix is None else matrix
        if self.pattern is None and not isinstance(matrix, np.ndarray):
            matrix = matrix @ np.eye(x.size)
        if self.pattern is None:
            return np.array(numbers("The result of jac", matrix))
        matrix = canonical(matrix)
        matrix.data = numbers("The result of jac", matrix.data)
        return matrix

    def restore(self, matrix: Any) -> Any:
        if self.kind == _DENSE:
            return matrix
        return canonical(matrix) if self.kind == _SPARSE else aslinearoperator(matrix)

    def _evaluate(self, x: np.ndarray) -> Any:
        matrix = self.request.jac(x.copy())
        if sparse.issparse(matrix) or isinstance(matrix, LinearOperator):
            self._adopt(_SPARSE if sparse.issparse(matrix) else _OPERATOR, "jac returned")
        else:
            matrix = np.atleast_2d(as_array("jac", matrix))
        self._check_shape("jac returned", matrix.shape)
        return matrix

    def _adopt(self, kind: str, cause: str) -> None:
        request, self.kind = self.request, kind
        clashes = {
            "method='lm'": request.method == "lm",
            "tr_solver='exact'": request.tr_solver == "exact",
            "x_scale='jac'": kind == _OPERATOR and isinstance(request.x_scale, str),
        }
        for option, clash in clashes.items():
            if clash:
                raise ValueError(
                    f"{cause} {kind}, which does not go with {option}. "
                    f"Leave that option out, or use {_DENSE}."
                )
        self._check_lsmr_options()

    def _check_lsmr_options(self) -> None:
        if unknown := set(self.request.tr_options or ()).difference(_LSMR_OPTIONS):
            raise TypeError(f"tr_options holds {sorted(unknown)}. Keep to {_LSMR_OPTIONS}.")

    def _check_shape(self, cause: str, found: tuple[int, ...]) -> None:
        if found != self.shape:
            raise ValueError(
                f"{cause} shape {found}. Make it {self.shape}: "
                "a row for each residual and a column for each unknown."
            )
