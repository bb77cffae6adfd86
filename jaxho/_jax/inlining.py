"""Writing out the calls in a jaxpr, and dropping what it repeats.

Nested derivatives compute the same values over and over: n of them give a loop 2ⁿ copies of what it
carries, of which n + 1 differ. XLA finds no repeats across two calls, or among such copies.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core, source_info_util

from jaxho._jax.primitives import apply, interpret

T = TypeVar("T")

# Primitives that only call a jaxpr, once no transformation is left, and the parameter that has it.
_CALLS = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "in_regions": "call_jaxpr",
    "jit": "jaxpr",
}
CONTROL_FLOW = frozenset(["cond", "scan", "while"])
_COMMUTATIVE = frozenset(["add", "add_any", "mul"])
# XLA copies the place in the source with each instruction, in pass after pass.
_NO_SOURCE = source_info_util.new_source_info()


def variables(atoms: Sequence[Any]) -> list[Any]:
    """The operands that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def with_equations(closed: Any, equations: list[Any], **changes: Any) -> Any:
    return core.ClosedJaxpr(closed.jaxpr.replace(eqns=equations, **changes), closed.consts)


def map_jaxprs(change: Callable[[Any], Any], equation: Any) -> Any:
    """A loop, a branch or a call, with `change` applied to each of its jaxprs."""

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(visit, value))
        if isinstance(value, core.ClosedJaxpr):
            return change(value)
        return change(core.ClosedJaxpr(value, ())).jaxpr if isinstance(value, core.Jaxpr) else value

    return equation.replace(params={key: visit(value) for key, value in equation.params.items()})


def inlined(closed: Any) -> Any:
    """`closed` with its calls written out, no repeats and nothing unused, ready to be lowered.

    It must be pure.
    """
    return _simplified(closed, final=True)


def without_repeats(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, computing each value once. It keeps its rules for transformations."""

    def simplified(*arguments: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        closed = closed if closed.effects else _simplified(closed, final=False)
        results = interpret(
            closed.jaxpr,
            [*closed.consts, *arguments],
            lambda equation, operands: apply(equation, *operands),
            lambda literal: literal.val,
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return simplified


def _value_of(atom: Any) -> Hashable:
    """A key that two operands share only if they are equal."""
    return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, core.Literal) else atom


def _work_of(equation: Any, operands: list[Any]) -> Hashable:
    """A key that two equations share only if they compute the same."""
    name, values = equation.primitive.name, tuple(map(_value_of, operands))
    if name == "rng_uniform" or equation.ctx.xla_metadata:  # it has a state but declares no effect
        return object()
    ordered = frozenset(values) if name in _COMMUTATIVE else values
    try:
        return equation.primitive, ordered, frozenset(equation.params.items())
    except TypeError:  # a parameter has no hash, as the rules of a `custom_vjp`
        return object()


def _only_calls(equation: Any) -> bool:
    """Whether a call has no constants, no shardings, and no metadata that might forbid inlining."""
    params = equation.params
    shardings = *params.get("in_shardings", ()), *params.get("out_shardings", ())
    placed = any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    return not (
        params[_CALLS[equation.primitive.name]].consts or placed or equation.ctx.xla_metadata
    )


def _first_of_each(items: Sequence[T], labels: Sequence[Hashable]) -> list[T]:
    """For each of the `items`, the first that has its label."""
    firsts: dict[Hashable, T] = {}
    return [firsts.setdefault(label, item) for item, label in zip(items, labels, strict=True)]


def _simplified(closed: Any, final: bool, labels: Sequence[Hashable] | None = None) -> Any:
    """`closed`, simplified for arguments that are equal wherever their `labels` are.

    Unless it is `final`, calls with rules of their own stay, and copies in loops are sought.
    """
    equations: dict[Hashable, Any] = {}

    def write_out(jaxpr: Any, operands: list[Any]) -> list[Any]:
        return interpret(jaxpr, operands, add, lambda literal: literal)

    def add(equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        outcomes: Sequence[Hashable] = range(len(equation.outvars))
        if name in _CALLS and (final or name == "jit") and _only_calls(equation):
            return write_out(equation.params[_CALLS[name]].jaxpr, operands)
        if final and name in CONTROL_FLOW:
            equation = map_jaxprs(inlined, equation)
        elif not final and (name in CONTROL_FLOW or name == "jit"):
            equation, outcomes = _merged(equation, list(map(_value_of, operands)))
        if (key := _work_of(equation, operands)) not in equations:
            results = [core.Var(var.aval) for var in equation.outvars]
            equations[key] = equation.replace(
                invars=operands, outvars=results, source_info=_NO_SOURCE
            )
        return _first_of_each(equations[key].outvars, outcomes)

    jaxpr = closed.jaxpr
    inputs = jaxpr.invars if labels is None else _first_of_each(jaxpr.invars, labels)
    results = write_out(jaxpr, [*jaxpr.constvars, *inputs])
    needed, kept = set(variables(results)), []
    for equation in reversed(equations.values()):
        if not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            kept.append(equation)
    return with_equations(closed, kept[::-1], outvars=results)


def _merged(equation: Any, values: list[Hashable]) -> tuple[Any, Sequence[Hashable]]:
    """A branch or a loop that reads one of any equal `values`, and labels for its results."""
    name, params = equation.primitive.name, dict(equation.params)
    if name in ("cond", "jit"):
        given = values[1:] if name == "cond" else values
        equation = map_jaxprs(lambda branch: _simplified(branch, False, given), equation)
        results = (map(_value_of, one.outvars) for one in core.jaxprs_in_params(equation.params))
        return equation, list(zip(*results, strict=True))
    if name == "while":
        tested, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        body, carried = _loop_body(params["body_jaxpr"], values[tested:last], values[last:], [])
        test = _simplified(params["cond_jaxpr"], False, [*values[:tested], *carried])
        return equation.replace(params=params | {"body_jaxpr": body, "cond_jaxpr": test}), carried
    # The parameters of a scan differ between releases. What it slices or stacks has one more axis.
    body = params["jaxpr"]
    last = _count_alike(equation.invars, body.jaxpr.invars)
    first = last - _count_alike(equation.outvars, body.jaxpr.outvars)
    body, carried = _loop_body(body, values[:first], values[first:last], values[last:])
    stacked = map(_value_of, body.jaxpr.outvars[last - first :])
    return equation.replace(params=params | {"jaxpr": body}), [*carried, *stacked]


def _count_alike(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _loop_body(
    body: Any, fixed: list[Hashable], starts: list[Hashable], sliced: list[Hashable]
) -> tuple[Any, list[int]]:
    """The simplified `body`, and labels that two carries share if they are equal at every turn.

    Those that start equal are taken to stay so, and are parted until the body bears that out.
    """
    places, sliced = range(len(starts)), [("sliced", value) for value in sliced]
    parted = _first_of_each(places, starts)
    while True:
        carried, simpler = parted, _simplified(body, False, [*fixed, *parted, *sliced])
        ends = map(_value_of, simpler.jaxpr.outvars)
        if (parted := _first_of_each(places, list(zip(carried, ends, strict=False)))) == carried:
            return simpler, carried
