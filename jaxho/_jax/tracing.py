"""From a caller's function to a `Program`: a snapshot of what it computes right now.

The function is traced on every call, so a changed global, attribute or array is seen. What it
closed over becomes the program's leaves, and the rest is compared by content. So two lambdas
with one body share compiled code, and no cache is keyed on a caller's object. A function with
custom derivative rules shares code only with itself, and only if `jax.jit` has frozen them.
"""

import contextlib
import contextvars
import dataclasses
import gc
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.interpreters import partial_eval
from jax.extend.core import DebugInfo
from jax.extend.linear_util import wrap_init
from jax.interpreters.partial_eval import trace_to_jaxpr_dynamic

from jaxho._jax.context import is_transformed, pushes_tangents, static
from jaxho._jax.fingerprint import Fingerprint, fingerprint, is_data, private_copy
from jaxho._jax.primitives import apply, interpret, needs_x64, walk
from jaxho._jax.programs import forget, is_number, replaced
from jaxho._jax.quotients import with_safe_quotients
from jaxho._jax.rules import has_unfrozen_rules
from jaxho._jax.sharding import call_locally, untracked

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
# Each of JAX's weak caches lets go only once the one before it has been collected.
_MAX_COLLECTIONS = 8
_ORIGIN = DebugInfo("jaxho", "the model", None, None)  # for JAX's error messages


class _Body(NamedTuple):
    """A jaxpr without the values that it closed over."""

    constvars: list[Any]
    invars: list[Any]
    eqns: list[Any]
    outvars: list[Any]


class Code:
    """The operations of a program. There is one object for each content, so identity compares."""

    def __init__(self, body: _Body, found: Fingerprint, structure: Any) -> None:
        body, exact = private_copy(body), found.has_steps
        body = body._replace(eqns=with_safe_quotients(body.eqns))
        self.equations, self.has_rules, self.structure = found.equations, found.has_rules, structure
        self.shapes = [
            jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype, weak_type=var.aval.weak_type)
            for var in body.outvars
        ]
        self.forward: bool | None = None  # whether it has forward-mode derivatives, once known

        def model(values: list[Any], numbers: list[Any], *inputs: Any) -> list[Any]:
            return _evaluate(body, [*values, *inputs], numbers, exact)

        # JAX differentiates a `jit` under the settings of its caller, where x64 would be off.
        wide = any(needs_x64(var) for equation in body.eqns for var in equation.outvars)
        self.run = model if wide else jax.jit(model)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function. Its leaves are all that it closed over, so derivatives reach them."""

    values: list[Any]
    numbers: list[Any]  # its literals, one vector for each dtype, so that they can change freely
    code: Code = static()

    def __call__(self, *arguments: Any) -> Any:
        inputs = jax.tree.leaves(arguments)
        results = call_locally(self.code.run, self.values, self.numbers, *inputs)
        return jax.tree.unflatten(self.code.structure, results)


_CODES: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()
# Code that no later call can share, and the thread that made it.
_SINGLE_USE: weakref.WeakKeyDictionary[Code, int] = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()
_IN_MODEL = contextvars.ContextVar("in_model", default=False)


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
    _release_single_use()
    leaves, structure = jax.tree.flatten((function, args))
    leaves = [np.asarray(leaf) if _is_array_like(leaf) else leaf for leaf in leaves]
    traced = [leaf for leaf in leaves if is_number(leaf)]

    def model(traced: list[Any], *inputs: Any) -> Any:
        rebuilt = replaced(leaves, map(is_number, leaves), traced)
        function, args = jax.tree.unflatten(structure, rebuilt)
        return adapt(function(*inputs, *args))

    as_data, outer = not _in_callers_jit(), _IN_MODEL.set(True)
    try:
        with untracked():
            jaxpr, constants, returned = _make_jaxpr(model, traced, *examples)
    except jax.errors.NonConcreteBooleanIndexError as error:
        error.add_note(_MASKED)
        raise
    except _NEED_VALUES as error:
        error.add_note(_UNTRACEABLE)
        raise
    finally:
        _IN_MODEL.reset(outer)
    found = fingerprint(jaxpr, without_data=as_data)
    key = found.key(), returned
    with _LOCK:
        code = _CODES.get(key)
        if code is None:
            body = _Body(jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)
            code = _CODES[key] = Code(body, found, returned)
            if found.has_rules and has_unfrozen_rules(jaxpr):
                _SINGLE_USE[code] = threading.get_ident()
    # With x64 off JAX rounds a float64 array once, and reuses the result for as long as that
    # lives, whatever happens to the original. So keep only a copy.
    constants = [value.copy() if isinstance(value, np.ndarray) else value for value in constants]
    if found.buffers and not jax.enable_x64.value:
        _release_linear_solves(jaxpr)
    program = Program([*constants, *traced], _numbers(jaxpr) if as_data else [], code)
    return program, jax.tree.unflatten(code.structure, code.shapes)


def _make_jaxpr(function: Callable[..., Any], *examples: Any) -> tuple[Any, list[Any], Any]:
    """The jaxpr of `function`, the values that it closed over, and the structure of its result.

    `jax.make_jaxpr` builds a `jit` first, which doubles the time for a small model. And after an
    error it never frees the arrays that it had met, so here the trace always runs to its end.
    """
    inputs, given = jax.tree.flatten(examples)
    outcome: list[Any] = []

    def flat(*inputs: Any) -> list[Any]:
        try:
            results, structure = jax.tree.flatten(function(*jax.tree.unflatten(given, inputs)))
        except Exception as error:
            if jax.check_tracer_leaks.value:  # the error's frames would count as a leak
                raise
            results, structure = [], error  # type: ignore[assignment]
        outcome.append(structure)
        return results

    jaxpr, _, constants = trace_to_jaxpr_dynamic(
        wrap_init(flat, debug_info=_ORIGIN), list(map(jax.typeof, inputs))
    )
    if isinstance(outcome[0], Exception):
        del jaxpr, constants
        raise outcome.pop()
    return jaxpr, constants, outcome[0]


def _release_single_use() -> None:
    """Drop the programs of this thread's earlier models with rules, which nothing can reuse.

    Those programs hold the arrays that the rules have read. With x64 off these must be freed
    before the next trace, or JAX would hand it their old, rounded values.
    """
    with _LOCK:
        spent = [code for code, owner in _SINGLE_USE.items() if owner == threading.get_ident()]
    dropped = bool(spent) and forget(spent)
    del spent
    if dropped and not jax.enable_x64.value:
        for _ in range(_MAX_COLLECTIONS):
            if not gc.collect():
                break


def _release_linear_solves(jaxpr: Any) -> None:
    """From 0.12.2 on, JAX's cache of result types keeps each linear solve, and so its arrays."""
    names = (equation.primitive.name for equation in walk(jaxpr.eqns))
    if jax.__version_info__ >= (0, 12, 2) and "custom_linear_solve" in names:
        with contextlib.suppress(AttributeError):  # a later release may have no such cache
            partial_eval._cached_abstract_eval.cache_clear()


def _in_callers_jit() -> bool:
    """If so, no literal can change, and passing it as data would only add kernels."""
    staged = is_transformed() and isinstance(jax.lax.stage(0), jax.core.Tracer)
    return staged and not _IN_MODEL.get()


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


def _evaluate(jaxpr: Any, inputs: list[Any], numbers: list[Any] | None, exact: bool) -> list[Any]:
    """Run a jaxpr, with any `numbers` in place of its own.

    XLA turns a division by a broadcast value into a product with its reciprocal. Before a
    `floor` or a comparison that last bit matters, so `exact` hides the broadcast from it.
    """
    supplies = {vector.dtype: iter(jnp.unstack(vector)) for vector in numbers or ()}

    def run(equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        for place, var in enumerate(equation.invars):
            if numbers and is_data(equation, var):
                operands[place] = next(supplies[var.aval.dtype])
        if exact and name == "jit":
            inner = equation.params["jaxpr"]
            return _evaluate(inner.jaxpr, [*inner.consts, *operands], None, exact)
        if exact and name == "div" and equation.outvars[0].aval.dtype.kind == "f":
            operands[1] = jnp.where(jnp.isnan(operands[0]), *operands)
        return apply(equation, *operands)

    return interpret(jaxpr, inputs, run, lambda literal: literal.val)


def has_forward_mode(program: Program, *examples: Any) -> bool:
    """Whether JAX can push a batch of tangents of the first input through `program`."""
    code = program.code
    if code.forward is None:
        code.forward = not code.has_rules or pushes_tangents(program, *examples)
    return code.forward
