"""The numbers that a fit returns, and what follows from them directly."""

import dataclasses
import sys
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._arguments.options import Choices, Options
from jaxho._core.arrays import namespace, without_compiling
from jaxho._core.status import Status
from jaxho._fit.reading.inputs import Inputs, Spec
from jaxho._fit.single.pickling import Portable, pickles_code
from jaxho._fit.single.plan import Parameters
from jaxho._fit.single.statistics import Uncertainty
from jaxho._jax.context import static
from jaxho._run.solution import Solution
from jaxho._run.starts import Minima


class Joint(NamedTuple):
    """The totals of a batch with shared parameters. Each of its fits has a copy."""

    cost: Array
    dof: Array


class Numbers(NamedTuple):
    """What a driver returns."""

    solution: Solution
    stderr: Any
    dof: Array
    uncertainty: Uncertainty | None
    coarse: Array
    joint: Joint | None = None

    def with_residual(self, residual: Array | None) -> "Numbers":
        return self._replace(solution=dataclasses.replace(self.solution, residual=residual))


@dataclasses.dataclass(frozen=True, eq=False)
class Context:
    """What a result remembers besides arrays. Functions are compared by identity."""

    model: Any
    spec: Spec
    choices: Choices
    derivative: Any

    @property
    def loss(self) -> str | None:
        return self.choices.loss

    def __hash__(self) -> int:
        return hash((id(self.model), self.spec, self.choices))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Context)
            and self.model is other.model
            and self.derivative is other.derivative
            and (self.spec, self.choices) == (other.spec, other.choices)
        )

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result keeps its numbers, even if its functions or devices cannot follow."""
        spec, functions = dataclasses.replace(self.spec, mesh=None), (self.model, self.derivative)
        model, derivative = (
            functions if pickles_code(sys._getframe(1)) else map(Portable, functions)
        )
        return Context, (model, spec, self.choices, derivative)


@dataclasses.dataclass(frozen=True, repr=False)
class Estimates:
    """The part of a `Fit` that reports, predictions and plots are made from."""

    _numbers: Numbers
    _inputs: Inputs
    _numeric_options: Options  # without those that are in the context
    _context: Context = static()

    @classmethod
    def _of(
        cls, numbers: Numbers, model: Any, inputs: Inputs, spec: Spec, options: Options
    ) -> Self:
        """A result that remembers all that a refit needs. A batch's `inputs` have its axis."""
        batch = np.shape(numbers.solution.status)

        def as_array(leaf: Any) -> Any:
            return leaf if isinstance(leaf, jax.Array | np.ndarray) else np.asarray(leaf)

        def for_each_fit(leaf: Any) -> Any:
            leaf = as_array(leaf)
            return namespace(leaf).broadcast_to(leaf, batch + leaf.shape) if batch else leaf

        blank: Any = None
        numeric = jax.tree.map(for_each_fit, options._replace(choices=blank, derivative=None))
        context = Context(model, spec, options.choices, options.derivative)
        return cls(numbers, jax.tree.map(as_array, inputs), numeric, context)

    @property
    def params(self) -> Any:
        """The fitted parameters, shaped like the start."""
        return self.solution.x

    @property
    def stderr(self) -> Any:
        """Their standard errors: infinite if the data do not determine one, zero if it is fixed."""
        return self._numbers.stderr

    @property
    def covariance(self) -> Array:
        """The covariance matrix, in the order of `names`."""
        return without_compiling(self._covariance, self._uncertainty, self.stderr)

    @property
    def chi2(self) -> Array:
        """The sum of squared weighted residuals, after any loss, and of any priors.

        For counts, the first part is the deviance.
        """
        return without_compiling(lambda cost: 2 * cost, self.solution.cost)

    @property
    def dof(self) -> Array:
        """The points and priors used, less the parameter combinations that they determine."""
        return self._numbers.dof

    @property
    def success(self) -> Array:
        """True only at a minimum."""
        return self.solution.success

    @property
    def solution(self) -> Solution:
        """The solver's `Solution`. Its residual is `(model − y) / sigma`, and zero if omitted."""
        solution, curves = self._numbers.solution, self._context.spec.form.curves
        if curves is None:
            return solution
        residual = without_compiling(curves.split, solution.residual)
        return dataclasses.replace(solution, residual=residual)

    @property
    def minima(self) -> Minima | None:
        """With `starts`, the distinct minima, lowest first. A `cost` is half a χ²."""
        return self._numbers.solution.minima

    @property
    def names(self) -> list[str]:
        """A label for each entry of the parameters, in JAX's order: dict keys are sorted."""
        return self._parameters.layout.names()

    @property
    def _totals(self) -> Joint:
        """The cost and the degrees of freedom of all that was fitted together."""
        return self._numbers.joint or Joint(self._numbers.solution.cost, self.dof)

    @property
    def _data(self) -> tuple[Any, Any, Any]:
        return self._inputs.x, self._inputs.y, self._inputs.sigma

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self._numbers.solution.status)

    @property
    def _parameters(self) -> Parameters:
        skipped = len(self._batch_shape)
        one = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[skipped:], leaf.dtype), self.params
        )
        return Parameters(Layout.of(one, self.solution.cost.dtype), self._context.spec.fixed)

    @property
    def _uncertainty(self) -> Uncertainty:
        if self._numbers.uncertainty is None:
            raise ValueError(
                "A matrix-free or large sparse fit has no covariance. Use a dense Jacobian."
            )
        return self._numbers.uncertainty

    @property
    def _rounding_matters(self) -> Any:
        return np.asarray(self._numbers.coarse) | (
            np.asarray(self.solution.status) == Status.STALLED
        )

    def _covariance(self, uncertainty: Uncertainty, stderr: Any) -> Array:
        root, ranked, scatter = uncertainty
        xp, errors = namespace(root), self._flat(stderr)
        scatter = xp.where(xp.isfinite(scatter), scatter, 0)
        root = xp.where(ranked[..., None, :], root, 0) * scatter[..., None, None]
        matrix = xp.matmul(root, xp.swapaxes(root, -1, -2))
        for error in (errors[..., :, None], errors[..., None, :]):
            matrix = xp.where(xp.isfinite(error), matrix, error)
        free = self._parameters.free & (errors != 0)
        return xp.where(free[..., :, None] & free[..., None, :], matrix, 0)

    def _flat(self, tree: Any) -> Any:
        """A tree shaped like the parameters, in the order of `names`."""
        leaves, runs = jax.tree.leaves(tree), []
        for leaf, is_complex in zip(leaves, self._parameters.layout.is_complex, strict=True):
            leaf = leaf.reshape(
                (*self._batch_shape, int(np.prod(leaf.shape[len(self._batch_shape) :])))
            )
            runs += [leaf.real, leaf.imag] if is_complex else [leaf]
        return namespace(leaves[0]).concatenate(runs, axis=-1)

    def _with_params(self, params: Any) -> Self:
        """Good for evaluating the model only."""
        solution = dataclasses.replace(self._numbers.solution, x=params)
        return dataclasses.replace(self, _numbers=self._numbers._replace(solution=solution))

    def _single(self, what: str) -> Self:
        if self._batch_shape:
            raise ValueError(f"{what} is for one fit. Pick one from the batch, as in fits[0].")
        return self
