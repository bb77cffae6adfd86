"""Solver options: their checks and their defaults."""

import dataclasses
import difflib
import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._arguments.losses import Loss, name_loss, read_axes, read_rho
from jaxho._core.arrays import namespace_of_tree
from jaxho._core.corrections import Correction
from jaxho._core.dampings import Damping
from jaxho._core.state import Settings
from jaxho._core.status import Status, first_of
from jaxho._core.stopping import default_negligible, default_rtol
from jaxho._jax.context import is_traced
from jaxho._linear.broyden import Broyden
from jaxho._linear.sources import Differences
from jaxho._linear.sparse import Sparse
from jaxho._run.watch import Watch

MAX_STEPS = 1000
_JACOBIANS = ("auto", "forward", "reverse", "2-point", "3-point", "matrix-free")
# What other libraries call some of the options.
_ELSEWHERE = {
    **dict.fromkeys(("maxfev", "max_nfev", "maxiter", "max_iter"), "max_steps"),
    **dict.fromkeys(("tol", "ftol", "xtol", "gtol"), "rtol"),
    **dict.fromkeys(("jac", "Dfun"), "jacobian"),
    **dict.fromkeys(("weights", "yerr"), "sigma"),
    "f_scale": "loss_scale",
    "verbose": "progress",
}


@dataclasses.dataclass(frozen=True)
class Choices:
    """The options that shape the compiled program. `None` means not chosen."""

    correction: Correction | None
    damping: Damping | None
    source: str | Differences | Sparse  # a name from _JACOBIANS, or "supplied"
    broyden: Broyden | None
    loss: str | None  # a word for it
    watch: Watch
    own_scale: bool = False  # the caller's `x_scale` replaces the sizes of the unknowns


class Options(NamedTuple):
    """All solver options. Only `choices` causes a new compilation when it changes."""

    choices: Choices
    derivative: Callable[..., Any] | None
    x_scale: Any
    loss_scale: Any
    atol: Any
    rtol: Any
    max_steps: Any
    loss: Any = None
    loss_axes: Any = None


def read_options(
    caller: Callable[..., Any] | None = None,
    /,
    *,
    correction: Correction | None = None,
    damping: Damping | None = None,
    jacobian: Any = "auto",
    x_scale: Any = "auto",
    loss: Any = None,
    loss_scale: Any = None,
    loss_axis: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool | None = None,
    **unknown: Any,
) -> Options:
    """Check the options that are concrete. `None` stands for a default.

    The keywords of the public `caller` are suggested too, in place of one that is unknown.
    """
    for name in unknown:
        raise _unknown_keyword(name, caller)
    if not isinstance(correction, Correction | None):
        raise TypeError(
            f"correction must be Autodiff(n), Stencil(n) or Chord(n), not {correction!r}."
        )
    if not isinstance(damping, Damping | None):
        raise TypeError(f"damping must be Sweep(), Adaptive() or Undamped(), not {damping!r}.")
    word, axes = name_loss(loss), read_axes(loss_axis)
    if isinstance(x_scale, str):
        if x_scale != "auto":
            raise ValueError(f"x_scale must be 'auto' or typical sizes, not {x_scale!r}.")
        x_scale = None
    for name, value in (("atol", atol), ("rtol", rtol), ("max_steps", max_steps)):
        if value is not None and not is_traced(value) and not value >= 0:
            raise ValueError(f"{name} must be zero or more, not {value}.")
    for name, value in (("x_scale", x_scale), ("loss_scale", loss_scale)):
        if value is not None and not is_traced(value):
            sizes = [np.asarray(leaf) for leaf in jax.tree.leaves(value)]
            if not all(np.all((size > 0) & np.isfinite(size)) for size in sizes):
                raise ValueError(f"{name} must be positive and finite, not {value}.")

    length = None
    if history:
        if is_traced(max_steps):
            raise ValueError("history=True needs a max_steps that is known before tracing.")
        length = operator.index(MAX_STEPS if max_steps is None else max_steps) + 1
    if isinstance(max_steps, int | float):
        max_steps = int(min(max_steps, 2**31 - 1))

    broyden = None
    if isinstance(jacobian, Broyden):
        broyden, jacobian = Broyden(jacobian.refresh), jacobian.source
    derivative = None
    if callable(jacobian) and not isinstance(jacobian, Differences):
        derivative, jacobian = jacobian, "supplied"
    elif not isinstance(jacobian, str | Differences | Sparse) or (
        isinstance(jacobian, str) and jacobian not in _JACOBIANS
    ):
        raise ValueError(
            f"jacobian must be a function, Broyden(), Sparse(pattern) or one of {_JACOBIANS}, "
            f"not {jacobian!r}."
        )
    if broyden and (jacobian == "matrix-free" or isinstance(jacobian, Sparse)):
        raise ValueError(f"Broyden updates a dense Jacobian, so its source cannot be {jacobian!r}.")
    unasked = progress is None and isinstance(jacobian, Sparse)
    watch = Watch(length, None if unasked else bool(progress))
    choices = Choices(correction, damping, jacobian, broyden, word, watch, x_scale is not None)
    loss, axes = (loss, axes) if word else (None, None)
    return Options(choices, derivative, x_scale, loss_scale, atol, rtol, max_steps, loss, axes)


def _unknown_keyword(name: str, caller: Callable[..., Any] | None) -> TypeError:
    known = {
        parameter.name
        for function in (read_options, caller or read_options)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    }
    nearest = difflib.get_close_matches(_ELSEWHERE.get(name, name), sorted(known), 1, cutoff=0)
    return TypeError(
        f"{f'{caller.__name__}()' if caller else 'The call'} got an unexpected keyword argument "
        f"{name!r}. The nearest that it takes is {nearest[0]!r}."
    )


def read_bounds(bounds: Any) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if isinstance(bounds, dict) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a scalar or shaped like the start."
        )
    return bounds[0], bounds[1]


def settings(options: Options, layout: Layout, eps: float) -> tuple[Settings, Loss, Array]:
    """The numeric settings, the loss, and a status that reports bad values among traced ones.

    `Loss.over` fits the loss to the layout of a residual.
    """

    def number(value: Any, default: float, dtype: Any = layout.dtype) -> Array:
        if value is None:
            return np.dtype(dtype).type(default)
        return namespace_of_tree(value).asarray(value, dtype)

    scale = None if options.x_scale is None else layout.spread(options.x_scale, 1.0, "x_scale")
    steps = number(options.max_steps, MAX_STEPS, np.int32)
    tolerances = number(options.atol, 0), number(options.rtol, default_rtol(eps))
    result = Settings(*tolerances, steps, scale, number(None, default_negligible(eps)))
    scales = number(None, 1)
    if options.loss_scale is not None:
        scales = jax.tree.map(lambda leaf: number(leaf, 1), options.loss_scale)
    loss = Loss(scales, read_rho(options.loss, layout.dtype), options.loss_axes)
    valid = (result.atol >= 0) & (result.rtol >= 0) & (steps >= 0)
    for size in jax.tree.leaves((None if options.loss_scale is None else scales, scale)):
        valid = valid & ((size > 0) & (size < np.inf)).all()
    return result, loss, first_of(np.int32(0), (~valid, Status.INVALID_OPTIONS))
