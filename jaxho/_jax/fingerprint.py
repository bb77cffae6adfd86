"""A hashable description of a traced program. Equal descriptions compute the same thing."""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Their derivative rules are fresh Python objects on each trace, so they say nothing.
_CUSTOM_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
# Operations whose result jumps, so that the last bit of an operand can change it outright.
_STEPS = frozenset({"floor", "ceil", "round", "sign", "rem", "eq", "ne", "lt", "le", "gt", "ge"})
_ARITHMETIC = frozenset({"add", "sub", "mul", "div"})


class _Key:
    """A long tuple, with its hash worked out once."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.hash == other.hash and self.parts == other.parts


class Fingerprint(NamedTuple):
    """`key` covers everything but custom derivative rules, which the caller must trace."""

    key: Hashable
    equations: int
    has_rules: bool
    has_steps: bool


# JAX hands out the same object for each call of a jitted function, however large it is.
_INNER: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def is_data(equation: Any, var: Any) -> bool:
    """Whether an operand is a float literal of plain arithmetic, which can be passed as data."""
    literal: bool = isinstance(var, Literal)
    return (
        literal and equation.primitive.name in _ARITHMETIC and not var.aval.shape and _is_float(var)
    )


def fingerprint(jaxpr: Any, without_data: bool = False) -> Fingerprint:
    """Describe `jaxpr` without its constants and, if asked, without the values of `is_data`."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: index for index, var in enumerate(inputs)}
    inner: list[Fingerprint] = []

    def operand(var: Any) -> Hashable:
        return (var.aval, digest(var.val)) if isinstance(var, Literal) else numbers[var]

    parts: list[Any] = [tuple(var.aval for var in inputs)]
    has_rules = has_steps = False
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        rules = _CUSTOM_RULES.get(name, ())
        has_rules, has_steps = has_rules or bool(rules), has_steps or _is_step(equation)
        options = tuple(
            _parameter(value, inner) for key, value in equation.params.items() if key not in rules
        )
        operands = tuple(
            var.aval if without_data and is_data(equation, var) else operand(var)
            for var in equation.invars
        )
        parts.append((equation.primitive, operands, options))
        for var in equation.outvars:
            numbers[var] = len(numbers)
    return Fingerprint(
        _Key((*parts, tuple(map(operand, jaxpr.outvars)))),
        len(jaxpr.eqns) + sum(part.equations for part in inner),
        has_rules or any(part.has_rules for part in inner),
        has_steps or any(part.has_steps for part in inner),
    )


def with_constants(program: Any) -> Fingerprint:
    """Describe a jaxpr and the values that it has closed over."""
    found = _INNER.get(program)
    if found is None:
        found = fingerprint(getattr(program, "jaxpr", program))
        constants = tuple(map(digest, getattr(program, "consts", ())))
        found = _INNER[program] = found._replace(key=(found.key, constants))
    return found


def digest(value: Any) -> Hashable:
    """Stands for the bits of an array. An unknown one equals nothing else."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    try:
        array = np.asarray(value)
    except TypeError:
        return object()
    if array.dtype.hasobject:
        return object()
    return array.tobytes() if array.size == 1 else hashlib.sha256(array.tobytes()).digest()


def _is_step(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        return _is_float(equation.invars[0]) and not _is_float(equation.outvars[0])
    return name in _STEPS and _is_float(equation.invars[0])


def _is_float(var: Any) -> bool:
    return jax.dtypes.issubdtype(var.aval.dtype, np.inexact)


def _parameter(value: Any, inner: list[Fingerprint]) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        inner.append(with_constants(value))
        return inner[-1].key
    if isinstance(value, tuple | list):
        return tuple(_parameter(entry, inner) for entry in value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value
