"""From a caller's function to a `Program`: a snapshot of what it computes right now.

The function is traced on every call, so a changed global, attribute or array is seen. What it
closed over becomes the program's leaves, and the rest is compared by content. So two lambdas
with one body share compiled code, and no cache is keyed on a caller's object.
"""

import dataclasses
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxho._jax.context import static, traces
from jaxho._jax.fingerprint import Fingerprint, fingerprint, is_data, with_constants
from jaxho._jax.primitives import apply
from jaxho._jax.programs import is_number

_UNTRACEABLE = (
    "jaxho traces the model with JAX. Write it with jax.numpy, index only JAX arrays, use "
    "jnp.where in place of `if` and close over any sizes; or wrap it in jaxho.BlackBox to "
    "run it as plain Python."
)
_MASKED = (
    "jaxho traces the model with JAX, so no shape can depend on values. For a piecewise model "
    "write jnp.where(x < 5, one, other) in place of x[x < 5]. To fit part of the data, select "
    "it from x and y before the call. jaxho.BlackBox runs a model as plain Python."
)
_NEED_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class _Body(NamedTuple):
    """A jaxpr without the values that it closed over."""

    constvars: list[Any]
    invars: list[Any]
    eqns: list[Any]
    outvars: list[Any]


class Code:
    """The operations of a program. There is one object for each content, so identity compares."""

    def __init__(self, body: _Body, found: Fingerprint, structure: Any) -> None:
        self.equations, self.has_rules, self.structure = found.equations, found.has_rules, structure
        self.forward: bool | None = None  # whether it has forward-mode derivatives, once known

        def model(values: list[Any], numbers: list[Any], *inputs: Any) -> list[Any]:
            return _evaluate(body, [*values, *inputs], numbers, found.has_steps)

        self.run = jax.jit(model)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function. Its leaves are all that it closed over, so derivatives reach them."""

    values: list[Any]
    numbers: list[Any]  # its literals, one vector for each dtype, so that they can change freely
    code: Code = static()

    def __call__(self, *arguments: Any) -> Any:
        results = self.code.run(self.values, self.numbers, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.structure, results)


_CODES: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


def trace(
    function: Callable[..., Any],
    examples: tuple[Any, ...],
    args: tuple[Any, ...] = (),
    adapt: Callable[[Any], Any] = lambda result: result,
) -> tuple[Program, Any]:
    """Trace `adapt(function(*inputs, *args))` for inputs shaped like `examples`.

    Arrays and numbers in `args`, and in `function` if that is a pytree, are traced too.

    Returns:
        A program that takes the inputs, and the shape of its result.
    """
    leaves, structure = jax.tree.flatten((function, args))
    leaves = [np.asarray(leaf) if _is_array_like(leaf) else leaf for leaf in leaves]
    traced = [leaf for leaf in leaves if is_number(leaf)]

    # A new function each time, since JAX would reuse the trace of an old one.
    def model(traced: list[Any], *inputs: Any) -> Any:
        supply = iter(traced)
        rebuilt = [next(supply) if is_number(leaf) else leaf for leaf in leaves]
        function, args = jax.tree.unflatten(structure, rebuilt)
        return adapt(function(*inputs, *args))

    try:
        closed, shape = jax.make_jaxpr(model, return_shape=True)(traced, *examples)
    except jax.errors.NonConcreteBooleanIndexError as error:
        error.add_note(_MASKED)
        raise
    except _NEED_VALUES as error:
        error.add_note(_UNTRACEABLE)
        raise
    jaxpr, values = closed.jaxpr, [*closed.consts, *traced]
    found, numbers = fingerprint(jaxpr, without_data=True), _numbers(jaxpr)
    key: Hashable = found.key, jax.tree.structure(shape)
    if found.has_rules:
        unknowns = slice(len(values), len(values) + len(jax.tree.leaves(examples[0])))
        key = key, _derivative_key(jaxpr, numbers, unknowns)
    with _LOCK:
        code = _CODES.get(key)
        if code is None:
            body = _Body(jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)
            code = _CODES[key] = Code(body, found, jax.tree.structure(shape))
    return Program(values, numbers, code), shape


def _is_array_like(leaf: Any) -> bool:
    return hasattr(leaf, "__array__") and not is_number(leaf) and not isinstance(leaf, str | type)


def _numbers(jaxpr: Any) -> list[np.ndarray]:
    """The literals that are passed as data, in order of use."""
    groups: dict[Any, list[Any]] = {}
    for equation in jaxpr.eqns:
        for var in equation.invars:
            if is_data(equation, var):
                groups.setdefault(var.aval.dtype, []).append(var.val)
    return [np.array(group, dtype) for dtype, group in groups.items()]


def _derivative_key(jaxpr: Any, numbers: list[np.ndarray], unknowns: slice) -> Hashable:
    """What the custom rules of a program compute, by tracing its derivative in the unknowns."""

    def derivative(reverse: bool, inputs: list[Any], numbers: list[Any]) -> Any:
        def function(*x: Any) -> list[Any]:
            varied = [*inputs[: unknowns.start], *x, *inputs[unknowns.stop :]]
            return _evaluate(jaxpr, varied, numbers, exact=False)

        if not reverse:
            return jax.jvp(function, inputs[unknowns], inputs[unknowns])
        value, pull = jax.vjp(function, *inputs[unknowns])
        return pull(value)

    shapes = [
        jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype)
        for var in [*jaxpr.constvars, *jaxpr.invars]
    ]
    for reverse in (True, False):
        try:
            traced = jax.make_jaxpr(functools.partial(derivative, reverse))(shapes, numbers)
        except Exception:  # a rule may raise anything to say that it is missing
            continue
        return with_constants(traced).key
    return None


def _evaluate(jaxpr: Any, inputs: list[Any], numbers: list[Any] | None, exact: bool) -> list[Any]:
    """Run a jaxpr, with any `numbers` in place of its own.

    XLA turns a division by a broadcast value into a product with its reciprocal. Before a
    `floor` or a comparison that last bit matters, so `exact` hides the broadcast from it.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    supplies = {vector.dtype: iter(jnp.unstack(vector)) for vector in numbers or ()}

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        primitive = equation.primitive
        operands = [
            next(supplies[var.aval.dtype]) if numbers and is_data(equation, var) else read(var)
            for var in equation.invars
        ]
        if exact and primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _evaluate(inner.jaxpr, [*inner.consts, *operands], None, exact)
        else:
            if exact and primitive.name == "div" and equation.outvars[0].aval.dtype.kind == "f":
                operands[1] = jnp.where(jnp.isnan(operands[0]), *operands)
            results = apply(equation, *operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def has_forward_mode(program: Program, *examples: Any) -> bool:
    """Whether JAX can push a batch of tangents of the first input through `program`."""
    code = program.code
    if code.forward is None:

        def push(x: Any, *rest: Any) -> Any:
            tangents = jax.tree.map(lambda leaf: leaf[None], x)
            return jax.vmap(lambda v: jax.jvp(lambda x: program(x, *rest), (x,), (v,)))(tangents)

        code.forward = not code.has_rules or traces(push, *examples)
    return code.forward
