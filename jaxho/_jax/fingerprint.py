"""What makes a jaxpr safe to cache: a description to find it by, and a copy that cannot change.

Jaxprs with equal descriptions compute the same values and the same derivatives. A part that
cannot be described, such as a caller's derivative rule, equals nothing else.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxho._jax.primitives import needs_x64
from jaxho._jax.rules import RULE_PARAMETERS, library_rule

# Operations whose result jumps, so that the last bit of an operand can change it outright.
_STEPS = frozenset({"floor", "ceil", "round", "sign", "rem", "eq", "ne", "lt", "le", "gt", "ge"})
_ARITHMETIC = frozenset({"add", "sub", "mul", "div"})
# Where each kind of object keeps arrays. In newer versions of JAX the last two are one class.
_FIELDS = (
    (JaxprEqn, ("invars", "params")),
    (Jaxpr, ("eqns", "outvars", "consts")),
    (ClosedJaxpr, ("jaxpr", "consts")),
)


class _Key:
    """A long tuple, with its hash worked out once."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.hash == other.hash and self.parts == other.parts


class Fingerprint(NamedTuple):
    """A description of a jaxpr, with those nested in it."""

    operations: Hashable  # all that cannot change
    buffers: list[np.ndarray]  # the NumPy arrays in it, which their owner may overwrite
    equations: int
    has_rules: bool  # from outside JAX's library
    has_steps: bool

    def key(self) -> Hashable:
        """Stands for what the jaxpr computes at this moment."""
        return self.operations, tuple(map(_digest, self.buffers))


# JAX hands out the same jaxpr for each call of a jitted function. Remembering its description
# saves time, and lets it equal itself even if it has parts that equal nothing else.
_INNER: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def is_data(equation: Any, var: Any) -> bool:
    """Whether an operand is a float literal of plain arithmetic, which can be passed as data."""
    return (
        equation.primitive.name in _ARITHMETIC
        and type(var) is Literal
        and not np.ndim(var.val)
        and _is_float(var)
        and not needs_x64(var)  # which `jit` would round
    )


def fingerprint(jaxpr: Any, constants: Any = (), without_data: bool = False) -> Fingerprint:
    """Describe `jaxpr` and `constants`; if asked, without the values of its `is_data` literals."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: index for index, var in enumerate(inputs)}
    inner: list[Fingerprint] = []
    buffers: list[np.ndarray] = []

    def content(value: Any) -> Hashable:
        if not isinstance(value, np.ndarray):
            return _digest(value)
        buffers.append(value)
        return None

    def operand(var: Any) -> Hashable:
        return (var.aval, content(var.val)) if isinstance(var, Literal) else numbers[var]

    parts: list[Any] = [tuple(var.aval for var in inputs), tuple(map(content, constants))]
    has_rules = has_steps = False
    for equation in jaxpr.eqns:
        code, rule = RULE_PARAMETERS.get(equation.primitive.name, ()), None
        if code and not (rule := library_rule(equation)):
            has_rules, rule = True, object()
        has_steps = has_steps or _is_step(equation)
        options = tuple(
            (key, _parameter(value, inner))
            for key, value in equation.params.items()
            if key not in code
        )
        operands = tuple(
            var.aval if without_data and is_data(equation, var) else operand(var)
            for var in equation.invars
        )
        parts.append((equation.primitive, equation.ctx, operands, options, rule))
        for var in equation.outvars:
            numbers[var] = len(numbers)
    return Fingerprint(
        _Key((*parts, tuple(map(operand, jaxpr.outvars)))),
        buffers + [buffer for part in inner for buffer in part.buffers],
        len(jaxpr.eqns) + sum(part.equations for part in inner),
        has_rules or any(part.has_rules for part in inner),
        has_steps or any(part.has_steps for part in inner),
    )


def _parameter(value: Any, inner: list[Fingerprint]) -> Hashable:
    """Describe a parameter of an equation, and add the jaxprs in it to `inner`."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if (found := _INNER.get(value)) is None:
            found = _INNER.setdefault(value, fingerprint(value, getattr(value, "consts", ())))
        inner.append(found)
        return found.operations
    if isinstance(value, tuple | list):
        return tuple(_parameter(entry, inner) for entry in value)
    try:
        hash(value)
    except TypeError:
        return object()
    return repr(value) if isinstance(value, float) else value  # since -0.0 == 0.0 == 0


def _digest(value: Any) -> Hashable:
    """Stands for the bits of an array."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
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


def private_copy(parts: Any) -> Any:
    """Parts of a jaxpr, with copies of all their arrays, however deeply nested.

    A jaxpr only refers to the caller's arrays, which may later be overwritten or donated.
    """
    copies: dict[int, Any] = {}  # what is shared stays shared, so that JAX lowers it once

    def copy(value: Any) -> Any:
        if id(value) not in copies:
            copies[id(value)] = value, rebuild(value)  # `value` is held, to keep its id taken
        return copies[id(value)][1]

    def rebuild(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, jax.Array):
            return jax.device_put(value, may_alias=False)
        if isinstance(value, Literal):
            return value if copy(value.val) is value.val else Literal(copy(value.val), value.aval)
        if isinstance(value, dict):
            entries = copy(given := list(value.values()))
            return value if entries is given else dict(zip(value, entries, strict=True))
        if isinstance(value, tuple | list):
            entries = list(map(copy, value))
            same = all(new is old for new, old in zip(entries, value, strict=True))
            return value if same else getattr(value, "_make", type(value))(entries)
        fields = next((names for kind, names in _FIELDS if isinstance(value, kind)), ())
        old = {name: getattr(value, name) for name in fields if hasattr(value, name)}
        return value if copy(old) is old else value.replace(**copy(old))

    with jax.core.eval_context():  # so that a copy is made now, and not traced
        parts = copy(parts)
    copies.clear()  # or the originals would live until the next garbage collection
    return parts
