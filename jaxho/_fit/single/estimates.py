"""The numbers that a fit returns, and what follows from them directly."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxho._arguments.layout import Layout
from jaxho._arguments.options import Options
from jaxho._arguments.unknowns import Parameters
from jaxho._constraints.constraint import Constraint, function_of
from jaxho._core.arrays import namespace, namespace_of_tree, to_device, without_compiling
from jaxho._fit.reading.inputs import Inputs, Request
from jaxho._fit.reading.ties import Ties
from jaxho._jax.context import is_traced, is_transformed, static
from jaxho._run.solution import Solution
from jaxho._run.starts import Minima


class Uncertainty(NamedTuple):
    """The covariance as `root @ root.T`, over the columns of `root` that are `ranked`.

    The other columns are directions that the data do not determine. `root` has one row for
    each parameter, fixed ones too.
    """

    root: Array
    ranked: Array
    scatter: Array  # the standard deviation of a weighted residual


class Joint(NamedTuple):
    """The totals of a batch with shared parameters. Each of its fits has a copy."""

    cost: Array
    dof: Array


class Numbers(NamedTuple):
    """The results of a fit, in the caller's shapes. Those of a batch lead with its axes."""

    solution: Solution
    stderr: Any
    dof: Array
    uncertainty: Uncertainty | None
    coarse: Array  # rounding limits the result
    joint: Joint | None = None
    restricted: Array | None = None  # the constraints that are active and independent

    def with_solution(self, **changes: Any) -> "Numbers":
        return self._replace(solution=dataclasses.replace(self.solution, **changes))


def like(old: Any, new: Any) -> Any:
    """`new` with the dtype of `old`, and as a JAX array if that is one."""
    new = namespace_of_tree(new).asarray(new, old.dtype)
    return to_device(new) if isinstance(old, jax.Array) and not is_traced(new) else new


@jax.tree_util.register_static
class _Name(str):
    """Text that belongs to the structure of a pytree, and is no leaf."""


def only_numbers(options: Options) -> Options:
    """`options` as a pytree whose leaves are all numbers. The rest is in the `Request`."""

    def as_structure(loss: Any) -> Any:
        return Partial(loss) if callable(loss) else _Name(loss)

    blank: Any = None
    loss = jax.tree.map(as_structure, options.loss, is_leaf=callable)
    return options._replace(choices=blank, derivative=None, loss=loss)


@dataclasses.dataclass(frozen=True, repr=False)
class Estimates:
    """The data of a `Fit`. The layers that implement its methods take this base class."""

    _numbers: Numbers
    _inputs: Inputs
    _numeric_options: Options
    _request: Request = static()
    _places: Any = None  # with labels: each fit's flat index in the batch that they describe

    @classmethod
    def _of(cls, numbers: Numbers, request: Request, inputs: Inputs, options: Options) -> Self:
        """A result that remembers all that a refit needs. A batch's `inputs` have its axis."""
        batch = np.shape(numbers.solution.status)

        def as_array(leaf: Any) -> Any:
            return leaf if isinstance(leaf, jax.Array | np.ndarray) else np.asarray(leaf)

        def for_each_fit(leaf: Any) -> Any:
            leaf = as_array(leaf)
            return namespace(leaf).broadcast_to(leaf, batch + leaf.shape) if batch else leaf

        numeric = jax.tree.map(for_each_fit, only_numbers(options))
        if request.constraints:
            functions = tuple(Constraint(function_of(given), 0, 0) for given in request.constraints)
            request = dataclasses.replace(request, constraints=functions)
        return cls(numbers, jax.tree.map(as_array, inputs), numeric, request)

    @property
    def params(self) -> Any:
        """The fitted parameters, shaped like the start."""
        return self._numbers.solution.x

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
        return self._numbers.solution.success

    @property
    def solution(self) -> Solution:
        """The solver's `Solution`. Its residual is `(model − y) / sigma`, and zero if omitted."""
        solution, curves = self._numbers.solution, self._request.spec.form.curves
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
        """The layout of one fit's parameters. Tied ones count as free here: they have errors."""
        solution, skipped = self._numbers.solution, len(self._batch_shape)
        leaves, structure = jax.tree.flatten(solution.x)
        shapes = tuple(leaf.shape[skipped:] for leaf in leaves)
        is_complex = tuple(leaf.dtype.kind == "c" for leaf in leaves)
        layout = Layout(structure, shapes, is_complex, solution.cost.dtype)
        fixed, ties = self._request.spec.fixed, self._request.ties
        if ties is not None:
            held = np.array(fixed) & ~ties.flags(layout.size)
            fixed = tuple(held.tolist()) if held.any() else None
        return Parameters(layout, fixed)

    @property
    def _tied(self) -> np.ndarray:
        """Which of the flat parameters are tied."""
        return (self._request.ties or Ties(())).flags(self._parameters.layout.size)

    @property
    def _uncertainty(self) -> Uncertainty:
        if self._numbers.uncertainty is None:
            raise ValueError(
                "A matrix-free or large sparse fit has no covariance. Use a dense Jacobian."
            )
        return self._numbers.uncertainty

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

    def _flat(self, tree: Any, leading: tuple[int, ...] | None = None) -> Any:
        """A tree shaped like the parameters, in the order of `names`, after `leading` axes."""
        leading = self._batch_shape if leading is None else leading
        leaves, runs = jax.tree.leaves(tree), []
        xp = namespace_of_tree(leaves)
        xp = namespace(leaves[0]) if is_transformed() and not xp.traced else xp
        for leaf, is_complex in zip(leaves, self._parameters.layout.is_complex, strict=True):
            leaf = xp.asarray(leaf).reshape((*leading, math.prod(leaf.shape[len(leading) :])))
            runs += [leaf.real, leaf.imag] if is_complex else [leaf]
        return xp.concatenate(runs, axis=-1)

    def _with_solution(self, **changes: Any) -> Self:
        return dataclasses.replace(self, _numbers=self._numbers.with_solution(**changes))

    def _with_request(self, **changes: Any) -> Self:
        return dataclasses.replace(self, _request=dataclasses.replace(self._request, **changes))

    def _single(self, what: str) -> Self:
        if self._batch_shape:
            raise ValueError(f"{what} is for one fit. Pick one from the batch, as in fits[0].")
        return self
