"""Compiling a run of small operations as one kernel.

On a CPU, XLA generates and dispatches a kernel for every few operations, however small they are,
and that is most of what a small solve costs. A call that is marked as small becomes a single
kernel: XLA does so itself for tiny loops. `in_regions` extends that to the solver. The regions are
chosen only when a program is lowered, since `vmap` and `grad` change what is small.
"""

import collections
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir, partial_eval

from jaxho._jax.fences import with_sums_fenced
from jaxho._jax.inlining import CONTROL_FLOW, inlined, map_jaxprs, variables, with_equations
from jaxho._jax.primitives import ELEMENTWISE, walk

T = TypeVar("T")

# The mark is no part of XLA's stable interface, and code that it cannot take aborts the process.
# So a release of JAX gets regions only once it has passed their tests.
_SUPPORTED = jax.__version_info__ < (0, 13)

# What XLA computes with no help from a library or from its runtime.
_PLAIN = ELEMENTWISE | frozenset(
    "argmax argmin bitcast_convert_type broadcast_in_dim concatenate cumsum dynamic_slice "  # noqa: SIM905
    "dynamic_update_slice gather iota pad reduce_and reduce_max reduce_min reduce_or reduce_prod "
    "reduce_sum reshape rev shift_right_logical slice split squeeze stack transpose unstack".split()
)
_CONTAINERS = CONTROL_FLOW | {"custom_jvp_call", "jit", "reduce"}
_LOOPS = CONTROL_FLOW - {"cond"}
_TYPES = frozenset(map(np.dtype, ["?", "i4", "i8", "u4", "u8", "f4", "f8", "c8", "c16"]))
# XLA takes these for cheap, and would compute them again for each column of J that they enter.
_COSTLY = frozenset(["cos", "sin", "tan"])
# From 4,096 entries on, XLA hands operations to a library or to several threads.
MAX_ENTRIES = 4000
# LLVM's time grows faster than a kernel's length, and several kernels compile side by side.
_MAX_EQUATIONS = 1000
# A longer loop stays outside, with regions in its body, since whole it compiles more slowly.
_MAX_INSIDE = 500
# XLA would make one kernel of fewer than this many anyway.
_MIN_EQUATIONS = 4


def are_used() -> bool:
    """Whether a program that is traced now is likely to be compiled in regions."""
    return _SUPPORTED and jax.default_backend() == "cpu"


def in_regions(compute: Callable[[], T]) -> T:
    """`compute()`, which gives a pytree of arrays, with its small operations in few kernels.

    A transformation that reaches it sees only those operations, and any `in_regions` among them.
    """
    if not are_used():
        return compute()
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    body = closed.jaxpr.replace(constvars=[], invars=closed.jaxpr.constvars)
    results = _marker.bind(*closed.consts, call_jaxpr=core.ClosedJaxpr(body, ()))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Marker(core.Primitive):
    """A call that is only ever staged. It needs no rules, since it dissolves where they apply."""

    def bind(self, *operands: Any, call_jaxpr: Any) -> Any:  # type: ignore[override]
        tracers = [operand for operand in operands if isinstance(operand, jax.core.Tracer)]
        staged = all(isinstance(tracer, partial_eval.DynamicJaxprTracer) for tracer in tracers)
        if tracers and staged and not (call_jaxpr.effects or call_jaxpr.jaxpr.is_high):
            return super().bind(*operands, call_jaxpr=call_jaxpr)
        return core.jaxpr_as_fun(call_jaxpr)(*operands)


def _lower_marker(context: Any, *operands: Any, call_jaxpr: Any) -> Any:
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if alone and list(module.platforms) == ["cpu"] and not module.lowering_parameters.for_export:
        call_jaxpr = _grouped(with_sums_fenced(inlined(call_jaxpr), MAX_ENTRIES))
    return mlir.core_call_lowering(context, *operands, name="jaxho", call_jaxpr=call_jaxpr)


def _lower_call(context: Any, *operands: Any, call_jaxpr: Any, small: bool) -> Any:
    """A call that XLA may not inline. If it is `small`, it is a kernel."""
    marks = {"inlineable": "false"} | ({"xla_cpu_small_call": "true"} if small else {})
    if small and operands:  # XLA would fold a constant in, and abort on the unused parameter
        operands = tuple(stablehlo.OptimizationBarrierOp(operands).results)
    results = mlir.core_call_lowering(context, *operands, name="region", call_jaxpr=call_jaxpr)
    results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir.DictAttr.get(
        {name: mlir.ir.StringAttr.get(value) for name, value in marks.items()}
    )
    return results


_marker, _call = _Marker("in_regions"), core.Primitive("region")
for _primitive, _lower in ((_marker, _lower_marker), (_call, _lower_call)):
    _primitive.multiple_results = True
    _primitive.def_abstract_eval(lambda *_, call_jaxpr, **__: call_jaxpr.out_avals)
    mlir.register_lowering(_primitive, _lower, cacheable=False)
partial_eval.dce_rules[_marker] = partial_eval.dce_jaxpr_closed_call_rule


@functools.lru_cache(maxsize=1024)
def _is_small(aval: Any) -> bool:
    return getattr(aval, "dtype", None) in _TYPES and aval.size <= MAX_ENTRIES


def _size(equation: Any) -> float:
    """How many operations `equation` adds to a region; infinite if it cannot be in one."""
    name, size = equation.primitive.name, 1.0
    if not all(_is_small(var.aval) for var in (*equation.invars, *equation.outvars)):
        return math.inf
    if name not in _CONTAINERS:
        return size if name in _PLAIN else math.inf
    for jaxpr in core.jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            if (size := size + _size(inner)) > _MAX_INSIDE:
                return math.inf
    return size


def _runs(equations: list[Any]) -> Iterator[tuple[list[Any], float]]:
    """The equations in runs with their sizes, from the last run to the first.

    Each comes as late as it can, which makes runs long and keeps a broadcast beside its use.
    """
    # Small operations are at the even levels, counted from the end, and the others between them.
    levels, first_use = collections.defaultdict(list), dict[Any, int]()
    for equation in reversed(equations):
        size = _size(equation)
        level = max((first_use.get(var, 0) for var in equation.outvars), default=0)
        level += (level + (size == math.inf)) % 2
        for var in variables(equation.invars):
            first_use[var] = max(first_use.get(var, 0), level)
        levels[level].append((equation, size))
    for level in sorted(levels):
        run, total = list[Any](), 0.0
        for equation, size in levels[level]:
            if run and total + size > _MAX_EQUATIONS:
                yield run[::-1], total
                run, total = [], 0
            run.append(equation)
            total += size
        yield run[::-1], total


def _grouped(closed: Any) -> Any:
    """`closed`, with its runs of small operations as regions."""
    needed, equations = set(variables(closed.jaxpr.outvars)), list[Any]()
    for run, size in _runs(closed.jaxpr.eqns):
        outputs = [var for equation in run for var in equation.outvars if var in needed]
        if size == math.inf and run[0].primitive.name in CONTROL_FLOW:
            run = [map_jaxprs(_grouped, run[0])]
        elif size == math.inf and any(one.primitive.name in _LOOPS for one in walk(run)):
            # XLA would lift the constants of a model's loop through each of the solver's, and copy
            # them all at every move. That took half the time to compile a differential equation.
            run = [_as_call(closed, run, outputs, small=False)]
        elif outputs and _MIN_EQUATIONS <= size < math.inf:
            run = [_as_call(closed, [_once(closed, one) for one in run], outputs, small=True)]
        needed.update(var for equation in run for var in variables(equation.invars))
        equations += reversed(run)
    return with_equations(closed, equations[::-1])


def _once(parent: Any, equation: Any) -> Any:
    """`equation`, with each costly operation in a call of its own, which XLA cannot duplicate."""
    if equation.primitive.name in _COSTLY:
        return _as_call(parent, [equation], equation.outvars, small=False)
    inside = walk([equation]) if equation.primitive.name in _CONTAINERS else ()
    if not any(one.primitive.name in _COSTLY for one in inside):
        return equation
    return map_jaxprs(lambda j: with_equations(j, [_once(j, one) for one in j.eqns]), equation)


def _as_call(parent: Any, run: list[Any], outputs: list[Any], small: bool) -> Any:
    made = {var for equation in run for var in equation.outvars}
    read = dict.fromkeys(var for equation in run for var in variables(equation.invars))
    inputs = [var for var in read if var not in made]
    # A kernel returns its inputs too, so that they stay in use whatever XLA simplifies.
    echoed = inputs if small else []
    body = parent.jaxpr.replace(constvars=[], invars=inputs, outvars=outputs + echoed, eqns=run)
    outputs = outputs + [core.DropVar(var.aval) for var in echoed]
    params = {"call_jaxpr": core.ClosedJaxpr(body, ()), "small": small}
    return run[0].replace(primitive=_call, invars=inputs, outvars=outputs, params=params)
