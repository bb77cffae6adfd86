"""Calling a model with its data in the form that it was written for.

Inside a fit every predictor is an array of floats, a table is a matrix, and `y` is one array.
A model may need integers to index with, or columns by name, or may return several curves.
Nothing declares that, so the forms that the caller's data allow are tried in turn.
"""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from types import FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxho._arguments.blackbox import BlackBox
from jaxho._core.arrays import namespace, namespace_of_tree
from jaxho._fit.reading.values import Columns, column_names, map_predictors, read_array
from jaxho._fit.reading.warn import warn
from jaxho._jax.context import is_traced
from jaxho._jax.integers import without_overflow

# What a model raises when it is given the wrong form.
_MISMATCHES = (TypeError, ValueError, LookupError, AttributeError)


@dataclasses.dataclass(frozen=True)
class Curves:
    """The parts of a `y` that holds several curves, which lie end to end in one vector."""

    names: tuple[Any, ...] | None  # the keys, if they came in a dict
    shapes: tuple[tuple[int, ...], ...]

    def parts(self, value: Any) -> list[Any] | None:
        """The entries of `value`, if it has one for each curve."""
        if self.names is None:
            matches = isinstance(value, tuple | list) and len(value) == len(self.shapes)
            return list(value) if matches else None
        matches = isinstance(value, Mapping) and set(value) == set(self.names)
        return [value[name] for name in self.names] if matches else None

    def collect(self, parts: list[Any]) -> Any:
        return tuple(parts) if self.names is None else dict(zip(self.names, parts, strict=True))

    def split(self, joined: Any) -> Any:
        """The curves in a vector, whose leading axes are kept."""
        ends = itertools.accumulate(map(math.prod, self.shapes))
        return self.collect(
            [
                joined[..., end - math.prod(shape) : end].reshape(joined.shape[:-1] + shape)
                for end, shape in zip(ends, self.shapes, strict=True)
            ]
        )

    def join(self, value: Any, name: str = "the model's result") -> Any:
        """One vector, from a scalar or an array for each curve."""
        parts = self.parts(value)
        if parts is None:
            if getattr(value, "shape", None) == (sum(map(math.prod, self.shapes)),):
                return value
            layout = "a tuple" if self.names is None else f"a dict with the keys {self.names}"
            raise ValueError(f"y holds {len(self.shapes)} curves, so {name} must be {layout} too.")
        xp = namespace_of_tree(parts)
        found = tuple(map(np.shape, parts))
        if any(shape not in ((), own) for shape, own in zip(found, self.shapes, strict=True)):
            raise ValueError(f"The curves have shapes {self.shapes} in y, but {found} in {name}.")
        pairs = zip(parts, self.shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(part, shape).ravel() for part, shape in pairs])

    def join_rows(self, jacobian: Any) -> Any:
        """The Jacobian of that vector, from one for each curve. Any other stays as it is."""
        parts = self.parts(jacobian)
        if parts is None or any(
            np.shape(leaf)[: len(shape)] != shape
            for part, shape in zip(parts, self.shapes, strict=True)
            for leaf in jax.tree.leaves(part)
        ):
            return jacobian

        def joined(*blocks: Any) -> Any:
            pairs = zip(blocks, self.shapes, strict=True)
            rows = [block.reshape(-1, *block.shape[len(shape) :]) for block, shape in pairs]
            return namespace_of_tree(rows).concatenate(rows)

        return jax.tree.map(joined, *parts)


Join = Callable[[Curves, Any], Any]


@dataclasses.dataclass(frozen=True)
class Kinds:
    """NumPy's letter for the dtype of one array in x, or of each column of a table."""

    letters: str
    columns: tuple[Any, ...]

    @classmethod
    def of(cls, value: Any, name: str) -> "Kinds":
        columns = column_names(value)
        parts = [(value[key], f"{name}[{key!r}]") for key in columns] or [(value, name)]
        return cls("".join(_letter(*part) for part in parts), columns)


def _letter(value: Any, name: str) -> str:
    letter: str = getattr(getattr(value, "dtype", None), "kind", "O")
    return (letter if letter in "biufc" else read_array(value, name).dtype.kind).replace("u", "i")


@dataclasses.dataclass(frozen=True)
class Form:
    """What is lost when the caller's data become plain arrays of floats."""

    kinds: tuple[Kinds, ...] = ()  # for each leaf of x, if any holds integers or is a table
    curves: Curves | None = None

    @classmethod
    def of(cls, x: Any, curves: Curves | None = None) -> "Form":
        kinds = tuple(jax.tree.leaves(map_predictors(Kinds.of, x)))
        special = any(kind.columns or "i" in kind.letters for kind in kinds)
        return cls(kinds if special else (), curves)

    def adapt(self, function: Any, join: Join | None = Curves.join) -> Any:
        """`function(params, x)` for x as plain arrays. Without a `join`, its curves stay apart."""
        if function is None or self == Form():
            return function
        if isinstance(function, BlackBox):
            call = functools.partial(_Caller(self, join), function.function)
            return dataclasses.replace(function, function=call)
        return Partial(_Caller(self, join), function)


def integers_passed(adapted: Any) -> list[np.ndarray] | None:
    """For each leaf of x, which columns a traced model has taken as integers, if any."""
    caller = adapted.func if isinstance(adapted, Partial) else None
    if not (isinstance(caller, _Caller) and caller.choice and caller.choice.integers):
        return None
    return [
        np.squeeze([(i, j) in caller.choice.integers for j in range(len(kind.letters))])
        for i, kind in enumerate(caller.form.kinds)
    ]


class _Choice(NamedTuple):
    by_name: bool  # tables are passed as columns
    by_curve: bool  # the model is called once for each curve
    integers: frozenset[tuple[int, int]]  # the leaves and columns that are passed as integers


class _Caller:
    """Finds the plainest form that a model accepts, on its first call."""

    def __init__(self, form: Form, join: Join | None) -> None:
        self.form, self.join = form, join
        self.choice: _Choice | None = None

    def __call__(self, function: Callable[..., Any], params: Any, x: Any) -> Any:
        if self.choice is not None:
            return self._call(self.choice, function, params, x)
        errors: dict[tuple[bool, bool], Exception] = {}
        for choice in self._choices(x):
            try:
                if choice.integers:
                    choice = self._fewest_integers(choice, function, params, x)
                result = self._call(choice, function, params, x)
            except _MISMATCHES as error:
                errors[choice.by_name, choice.by_curve] = error
            else:
                self.choice = choice
                return result
        # A complaint about the columns themselves comes from a model that wanted a matrix.
        named = errors.get((True, False))
        raise errors[False, False] if named is None or "Columns" in str(named) else named

    def _choices(self, x: Any) -> list[_Choice]:
        kinds, curves = self.form.kinds, self.form.curves
        has_tables = any(kind.columns for kind in kinds)
        has_parts = curves is not None and curves.parts(x) is not None
        choices = []
        for by_curve, by_name in itertools.product(
            (False, True)[: 1 + has_parts], (False, True)[: 1 + has_tables]
        ):
            integers = frozenset(
                (leaf, column)
                for leaf, kind in enumerate(kinds)
                for column, letter in enumerate(kind.letters)
                if letter == "i" and (by_name or set(kind.letters) == {"i"})
            )
            choices.append(_Choice(by_name, by_curve, frozenset()))
            choices += [_Choice(by_name, by_curve, integers)] if integers else []
        return choices

    def _fewest_integers(
        self, choice: _Choice, function: Callable[..., Any], params: Any, x: Any
    ) -> _Choice:
        """Floats cannot overflow, so only what the model insists on stays an integer."""
        for entry in sorted(choice.integers):
            fewer = choice._replace(integers=choice.integers - {entry})
            if not fewer.integers:
                break
            attempt = functools.partial(self._call, fewer, function, params, x)
            try:
                jax.eval_shape(attempt) if is_traced(params) else attempt()
            except _MISMATCHES:
                continue
            choice = fewer
        return choice

    def _call(self, choice: _Choice, function: Callable[..., Any], params: Any, x: Any) -> Any:
        x, curves = self._restore(choice, x), self.form.curves
        if choice.integers and is_traced(params):
            function = functools.partial(without_overflow, function)
        if curves is None:
            return function(params, x)
        if choice.by_curve:
            result = curves.collect([function(params, part) for part in curves.parts(x) or ()])
        else:
            result = function(params, x)
        return result if self.join is None else self.join(curves, result)

    def _restore(self, choice: _Choice, x: Any) -> Any:
        leaves, structure = jax.tree.flatten(x)
        for i, kind in enumerate(self.form.kinds):
            if kind.columns and choice.by_name:
                leaves[i] = Columns(
                    (name, _cast(leaves[i][..., j], letter, (i, j) in choice.integers))
                    for j, (name, letter) in enumerate(zip(kind.columns, kind.letters, strict=True))
                )
            elif any(leaf == i for leaf, _ in choice.integers):
                leaves[i] = _cast(leaves[i], "i", True)
        return jax.tree.unflatten(structure, leaves)


def _cast(values: Any, letter: str, integer: bool) -> Any:
    if integer:  # the NaN of an omitted row must still be an index
        return namespace(values).nan_to_num(values.real).astype(int)
    return values if letter == "c" else values != 0 if letter == "b" else values.real


_PREDICTORS = frozenset({"x", "xs", "xdata", "x_data", "t", "ts", "time", "times"})
# Names that, in second place, are unlikely to be the data of a model whose unknowns are `x`.
_PARAMETERS = re.compile(r"[abckm]|ps?|pars?|param\w*|theta|beta|coef\w*|tau|rate|slope", re.I)
_ORDER = (
    "jaxho calls model(params, x), with all parameters in the first argument. For a function "
    "f(x, a, b) as SciPy takes it, pass lambda p, x: f(x, *p), or use jaxho.scipy.curve_fit."
)


@contextlib.contextmanager
def explain_signature(model: Any) -> Iterator[None]:
    """Add a note to an error from a model written as `f(x, a, b)`, in SciPy's order.

    One that runs regardless gets a warning.
    """
    function = getattr(model, "function", model)
    # Building a signature is slow, and a plain function of two arguments needs none.
    code = function.__code__ if type(function) is FunctionType and not vars(function) else None
    is_plain = code is not None and (code.co_argcount, code.co_kwonlyargcount) == (2, 0)
    names = list(code.co_varnames[:2] if code and is_plain else _signature(function).parameters)
    x_first = len(names) > 1 and names[0] in _PREDICTORS and names[1] not in _PREDICTORS
    try:
        yield
    except Exception as error:
        if x_first or (names and not _takes_two(_signature(function))):
            error.add_note(_ORDER)
        raise
    if x_first and _PARAMETERS.fullmatch(names[1]):
        warn(f"The model's arguments are ({', '.join(names)}). {_ORDER}")


def _signature(function: Any) -> inspect.Signature:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return inspect.Signature()


def _takes_two(signature: inspect.Signature) -> bool:
    try:
        signature.bind(None, None)
    except TypeError:
        return False
    return True
