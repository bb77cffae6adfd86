"""The forms of a Jacobian: dense, sparse or an operator. The solver gets a dense one."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxho._scipy.arguments import Request, numbers
from jaxho._scipy.functions import as_array

_LSMR_OPTIONS = ("atol", "btol", "conlim", "damp", "maxiter", "regularize", "show", "x0")
_DENSE, _SPARSE, _OPERATOR = "a dense array", "a sparse matrix", "a LinearOperator"


class Form:
    """The form in which the caller gives the Jacobian, and so expects it back."""

    def __init__(self, request: Request, shape: tuple[int, int]) -> None:
        self.request, self.shape, self.kind = request, shape, _DENSE
        pattern = None if callable(request.jac) else request.jac_sparsity
        if pattern is not None:
            self._adopt(_SPARSE, "jac_sparsity asks for")
            found = pattern.shape if sparse.issparse(pattern) else np.atleast_2d(pattern).shape
            self._check_shape("jac_sparsity has", found)
        elif request.tr_solver == "lsmr":
            self._check_lsmr_options()
        if request.tr_solver == "lsmr" or request.tr_options or request.jac_sparsity is not None:
            warnings.warn(
                "jaxho.scipy uses a dense Jacobian, so tr_solver='lsmr', tr_options and "
                "jac_sparsity have no effect. For many unknowns use "
                "jaxho.solve(..., jacobian='matrix-free').",
                stacklevel=4,
            )

    def dense(self, jac: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
        """The caller's Jacobian at `x`."""
        matrix = jac(x.copy())
        if sparse.issparse(matrix) or isinstance(matrix, LinearOperator):
            self._adopt(_SPARSE if sparse.issparse(matrix) else _OPERATOR, "jac returned")
            self._check_shape("jac returned", matrix.shape)
            matrix = matrix @ np.eye(x.size)
        matrix = np.array(numbers("The result of jac", as_array("jac", matrix)), ndmin=2)
        self._check_shape("jac returned", matrix.shape)
        return matrix

    def restore(self, matrix: np.ndarray) -> Any:
        if self.kind == _DENSE:
            return matrix
        return sparse.csr_array(matrix) if self.kind == _SPARSE else aslinearoperator(matrix)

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
