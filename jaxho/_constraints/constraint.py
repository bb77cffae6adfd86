"""The `Constraint` that callers pass, and all of them as one vector function with two sides."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._arguments.blackbox import BlackBox, flatten_black_box
from jaxho._arguments.flat import flatten_traced
from jaxho._arguments.layout import Layout
from jaxho._arguments.unknowns import Parameters, of_free
from jaxho._core.arrays import namespace, namespace_of_tree
from jaxho._core.problem import Traits
from jaxho._jax.context import is_traced, static
from jaxho._jax.jacobians import VectorFunction
from jaxho._linear.pattern import Pattern, canonical


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= function(x) <= upper`. A side of None is open, and equal sides make an equality.

    Args:
        function: maps the unknowns to a real array of any shape, or to a pytree of them. Wrap
            it in `BlackBox` if JAX cannot trace it. Derivatives reach what it closes over.
        lower, upper: scalars, or shaped like its value. Derivatives reach them too.

    Example:
        >>> import jaxho, numpy as np
        >>> measured = np.array([61.0, 59.0, 63.0])
        >>> triangle = Constraint(lambda angles: angles.sum(), 180, 180)
        >>> print(jaxho.solve(lambda a: a - measured, measured, constraints=[triangle]).x.round(3))
        [60. 58. 62.]
    """

    function: Callable[[Any], Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not (callable(self.function) or isinstance(self.function, Matrix)):
            raise TypeError(f"A Constraint needs a function of x first, not {self.function!r}.")
        if self.lower is None and self.upper is None:
            raise ValueError(
                "A Constraint needs a lower or an upper side. For f(x) = 0, write "
                "Constraint(f, 0, 0)."
            )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stacked:
    """The values of several functions of one vector, end to end."""

    functions: list[VectorFunction]

    def __call__(self, x: Array) -> Array:
        return namespace(x).concatenate([function(x) for function in self.functions], axis=-1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Limits:
    """`lower <= function(x) <= upper` for a flat x: the caller's constraints, end to end."""

    function: VectorFunction
    lower: Array
    upper: Array
    layouts: tuple[Layout, ...] = static()
    traits: Traits = static()
    pattern: Pattern | None = static(default=None)  # in the free unknowns, if the caller gave one

    @property
    def sides(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def of_free(self, parameters: Parameters, start: Any) -> "Limits":
        """For the free entries of x, with the others held at `start`."""
        return dataclasses.replace(self, function=of_free(self.function, parameters, start))

    def is_valid(self) -> Array:
        return _are_sides(self.lower, self.upper)

    def excess(self, values: Array, shift: Any = 0) -> Array:
        """How far `values + shift` lie above the upper side, or minus that below the lower."""
        xp = namespace(values)
        below, above = (values - self.lower) + shift, (values - self.upper) + shift
        return xp.where(below <= 0, below, xp.where(above < 0, 0, above))

    def split(self, rows: Array) -> list[Array]:
        """The part of a vector that belongs to each constraint."""
        ends = np.cumsum([layout.size for layout in self.layouts]).tolist()
        return [rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def worst(self, rows: Array) -> Array:
        """The largest of each part, which is zero for an empty one."""
        return namespace(rows).stack([part.max(initial=0) for part in self.split(rows)])

    def unflatten(self, rows: Array) -> list[Any]:
        """Those parts, each shaped like the value of its constraint."""
        return list(map(Layout.unflatten, self.layouts, self.split(rows)))


def _are_sides(lower: Array, upper: Array) -> Array:
    return ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Product:
    """`A @ x` for a dense matrix."""

    matrix: Any

    def __call__(self, x: Array) -> Array:
        return namespace(x).matvec(self.matrix, x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _SparseProduct:
    entries: Array
    pattern: Pattern = static()

    def __call__(self, x: Array) -> Array:
        return self.pattern.matvec(self.entries, x)


def list_constraints(constraints: Any) -> list[Any]:
    """The `constraints` option as a list. One constraint may stand alone."""
    given = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    for constraint in (given := [] if constraints is None else given):
        if not isinstance(constraint, Constraint) and not _is_scipys(constraint):
            raise TypeError(
                "constraints must hold jaxho.Constraint(function, lower, upper), or SciPy's "
                f"LinearConstraint or NonlinearConstraint, not {constraint!r}."
            )
        if np.any(getattr(constraint, "keep_feasible", False)):
            raise ValueError(
                "keep_feasible is not supported: steps may leave the constraints on their way. "
                "Use bounds for limits that the model must never be evaluated beyond."
            )
    return given


@dataclasses.dataclass(frozen=True, eq=False)
class Matrix:
    """Stands for `A @ x` of the flat unknowns, as the function of a `Constraint`."""

    A: Any


def function_of(constraint: Any) -> Any:
    """The function of any kind of constraint, or its `Matrix`."""
    if isinstance(constraint, Constraint):
        return constraint.function
    return constraint.fun if hasattr(constraint, "fun") else Matrix(constraint.A)


def _is_scipys(constraint: Any) -> bool:
    optimize = sys.modules.get("scipy.optimize")  # slow to import, and loaded if it is in use
    return optimize is not None and isinstance(
        constraint, optimize.LinearConstraint | optimize.NonlinearConstraint
    )


def read_limits(
    constraints: list[Any],
    unknowns: Layout,
    start: Any,
    on_numpy: bool,
    adapt: Callable[[Any], Any] = lambda function: function,
) -> Limits:
    """Take a snapshot of the constraints, as a function of the whole vector of `unknowns`.

    Args:
        constraints: from `list_constraints`; not empty.
        unknowns: the layout of `start`.
        start: the pytree that their functions take, once each has been through `adapt`.
        on_numpy: the model is plain Python, so the functions are run as that too.
        adapt: is given each function, or `BlackBox`.
    """
    parts = [
        _read(constraint, f"constraints[{i}]", unknowns, start, on_numpy, adapt)
        for i, constraint in enumerate(constraints)
    ]
    functions, lower, upper, layouts, traits = zip(*parts, strict=True)
    if not any(layout.size for layout in layouts):
        raise ValueError("The constraints returned no values.")
    xp = namespace_of_tree((lower, upper))
    sides = xp.concatenate(lower), xp.concatenate(upper)
    return Limits(Stacked(list(functions)), *sides, layouts, functools.reduce(joint, traits))


def joint(first: Traits, second: Traits) -> Traits:
    """The traits of two functions that are evaluated together."""
    return first._replace(
        eps=max(first.eps, second.eps),
        forward=first.forward and second.forward,
        opaque=first.opaque or second.opaque,
    )


def _read(
    given: Any, name: str, unknowns: Layout, start: Any, on_numpy: bool, adapt: Callable[..., Any]
) -> tuple[VectorFunction, Array, Array, Layout, Traits]:
    own, function = isinstance(given, Constraint), function_of(given)
    if not isinstance(function, Matrix):
        function = adapt(function)
        function = BlackBox(function) if on_numpy and type(function) is not BlackBox else function
        if isinstance(function, BlackBox):
            flat = flatten_black_box(function, None, unknowns, start, ())
        else:
            flat = flatten_traced(function, None, unknowns, (), (), _as_array)
        model, rows, traits = flat.model, flat.output, flat.traits
    else:
        model, traits = (
            _product(function.A, name, unknowns),
            Traits(float(np.finfo(unknowns.dtype).eps)),
        )
        rows = Layout.of(np.empty(function.A.shape[0]), unknowns.dtype)
    if any(rows.is_complex):
        raise TypeError(f"{name} is complex. Constrain its real and imaginary parts.")
    # SciPy makes no difference between a number and a vector of one.
    sides = (given.lower, given.upper) if own else map(_squeezed, (given.lb, given.ub))
    lower, upper = (
        rows.spread(side, open_end, f"The {word} side of {name}", "value")
        for side, open_end, word in zip(sides, (-np.inf, np.inf), ("lower", "upper"), strict=True)
    )
    if not is_traced((lower, upper)) and not _are_sides(lower, upper):
        raise ValueError(f"{name} needs lower <= upper and no NaN, but has {lower} and {upper}.")
    return model, lower, upper, rows, traits


def _as_array(value: Any) -> Any:
    """A list of numbers stands for a vector."""
    if isinstance(value, list) and all(getattr(v, "shape", None) == () for v in value):
        return jnp.asarray(value)
    return value


def _squeezed(side: Any) -> Any:
    return side.reshape(()) if getattr(side, "shape", None) == (1,) else side


def _product(matrix: Any, name: str, unknowns: Layout) -> VectorFunction:
    if matrix.shape[1] != unknowns.size:
        raise ValueError(f"{name} has {matrix.shape[1]} columns for {unknowns.size} unknowns.")
    if isinstance(matrix, np.ndarray):
        return _Product(np.array(matrix, unknowns.dtype))
    matrix = canonical(matrix)
    return _SparseProduct(matrix.data.astype(unknowns.dtype), Pattern(matrix))
