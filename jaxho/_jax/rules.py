"""Custom derivative rules in a jaxpr: which are JAX's own, and which a caller wrote.

A rule is Python code that JAX runs only when it differentiates, so a jaxpr does not say what the
rule computes. Those of JAX's numerical library read nothing but their arguments, and can be told
apart by name. Any other may read anything.
"""

import types
from collections.abc import Hashable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params
from jax.extend.linear_util import WrappedFun

# The parameters that hold Python code, for each primitive that carries rules.
RULE_PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("bwd", "fwd_jaxpr_thunk", "out_trees"),
    "call_hi_primitive": ("_prim",),
}
# No rule in these modules takes a function from its caller, as that of `custom_root` does.
_LIBRARY = tuple(
    f"jax._src.{name}" for name in ("lax.other", "nn.", "numpy.", "scipy.", "third_party.scipy.")
)
# The modules in which JAX wraps a rule, and the variables in which the wrappers keep it.
_WRAPPERS = ("jax._src.custom_derivatives", "jax._src.interpreters.partial_eval")
_WRAPPED = ("fn", "jvp", "jvp_jaxpr_fun", "jvps")
_JITTED: Any = type(jax.jit(abs))


def library_rule(equation: Any) -> Hashable | None:
    """The code in JAX's library that differentiates `equation`, or None for any other rule."""
    if (compound := equation.params.get("_prim")) is not None:  # such as `einsum`, in newer JAX
        return compound if type(compound).__module__.startswith(_LIBRARY) else None
    return _unwrap(equation.params.get("jvp_jaxpr_fun"))


def custom_rule(equation: Any) -> str | None:
    """Where the rule of `equation` was written, if it has one from outside JAX's library."""
    names = RULE_PARAMETERS.get(equation.primitive.name)
    if names is None or library_rule(equation):
        return None
    rule = equation.params[names[0]]
    if not isinstance(rule, WrappedFun):
        return type(rule).__name__
    return " ".join(
        str(p.debug_info.func_src_info) for p in (equation.params["call_jaxpr"].jaxpr, rule)
    )


def has_unfrozen_rules(jaxpr: Any) -> bool:
    """Whether there is a custom rule outside any `jit`, which each trace then makes anew."""
    return any(
        custom_rule(equation) or any(map(has_unfrozen_rules, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
        if equation.primitive.name != "jit"
    )


def _unwrap(rule: Any) -> Hashable | None:
    """If JAX comes to wrap its rules differently, they count as custom: slower, but never wrong."""
    if isinstance(rule, WrappedFun):
        return _unwrap(rule.f)
    if isinstance(rule, _JITTED):
        return _unwrap(rule.__wrapped__)
    if isinstance(rule, tuple):  # one for each argument, from `defjvps`
        parts = tuple(part is None or _unwrap(part) for part in rule)
        return parts if all(parts) else None
    if not isinstance(rule, types.FunctionType):
        return None
    module = rule.__globals__.get("__name__", "")
    cells = dict(zip(rule.__code__.co_freevars, rule.__closure__ or (), strict=True))
    if module == "jax._src.config":  # a setting, used as a decorator
        return _unwrap(getattr(rule, "__wrapped__", None))
    if module in _WRAPPERS:
        inner = [cells[name].cell_contents for name in _WRAPPED if name in cells]
        return _unwrap(inner[0]) if len(inner) == 1 else None
    return rule if module.startswith(_LIBRARY) and not cells else None
