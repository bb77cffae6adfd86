"""Solver options: their checks, their defaults, and the method that they select."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._base.arrays import is_traced, namespace_of_tree
from jaxho._base.correction import Correction
from jaxho._base.damping import Damping
from jaxho._base.linear import Lineariser
from jaxho._base.problem import Traits
from jaxho._base.state import Method, Settings
from jaxho._base.status import Status, first_of
from jaxho._corrections.autodiff import Autodiff
from jaxho._corrections.chord import Chord
from jaxho._damping.adaptive import Adaptive
from jaxho._damping.bold import Bold
from jaxho._damping.sparing import Sparing
from jaxho._damping.sweep import Sweep
from jaxho._drivers.watch import Watch
from jaxho._inputs.layout import Layout
from jaxho._inputs.losses import LOSSES, Loss, Rho
from jaxho._iteration.stopping import default_negligible, default_rtol
from jaxho._linear.autodiff import prefers_forward
from jaxho._linear.broyden import Broyden, Updated
from jaxho._linear.dense import Dense
from jaxho._linear.krylov import MatrixFree
from jaxho._linear.normal import NormalEquations
from jaxho._linear.sources import Automatic, Differences, Source, Supplied
from jaxho._linear.sparse import Coloured, Sparse
from jaxho._linear.sparse_model import FEW_UNKNOWNS

MAX_STEPS = 1000
# These two stand for "not chosen", so they give way where the model cannot support them.
DEFAULT_CORRECTION = Autodiff(4)
DEFAULT_DAMPING = Sweep()
LEAN_CORRECTION = Chord(8)
# Past this many unknowns, one problem keeps a device busy, and lanes gain nothing.
_MAX_LOCKSTEP_UNKNOWNS = 48

_JACOBIANS = ("auto", "forward", "reverse", "2-point", "3-point", "matrix-free")
_MAX_DENSE_ENTRIES = 2**28
_MAX_DENSE_RANK = 8192
# From this size of J on, and this many unknowns, its structure saves more than it costs.
_SEPARABLE_ENTRIES, _SEPARABLE_UNKNOWNS = 2000, 9
_MAX_HISTORY_ENTRIES = 2**28


@dataclasses.dataclass(frozen=True)
class Choices:
    """The options that shape the compiled program. `None` means not chosen."""

    correction: Correction | None
    damping: Damping | None
    source: str | Differences | Sparse  # a name from _JACOBIANS, or "supplied"
    broyden: Broyden | None
    loss: str | None
    watch: Watch


class Options(NamedTuple):
    """All solver options. Only `choices` causes a new compilation when it changes."""

    choices: Choices
    derivative: Callable[..., Any] | None
    x_scale: Any
    loss_scale: Any
    atol: Any
    rtol: Any
    max_steps: Any


def read_options(
    *,
    correction: Correction | None = None,
    damping: Damping | None = None,
    jacobian: Any = "auto",
    x_scale: Any = "auto",
    loss: str | None = None,
    loss_scale: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_steps: Any = None,
    history: bool = False,
    progress: bool | None = None,
) -> Options:
    """Check the options that are concrete. `None` stands for a default."""
    if not isinstance(correction, Correction | None):
        raise TypeError(
            f"correction must be Autodiff(n), Stencil(n) or Chord(n), not {correction!r}."
        )
    if not isinstance(damping, Damping | None):
        raise TypeError(f"damping must be Sweep(), Adaptive() or Undamped(), not {damping!r}.")
    loss = None if loss == "linear" else loss
    if loss is not None and loss not in LOSSES:
        raise ValueError(f"loss must be None or one of {list(LOSSES)}, not {loss!r}.")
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
    correction = None if correction is DEFAULT_CORRECTION else correction
    damping = None if damping is DEFAULT_DAMPING else damping
    unasked = progress is None and isinstance(jacobian, Sparse)
    watch = Watch(length, None if unasked else bool(progress))
    choices = Choices(correction, damping, jacobian, broyden, loss, watch)
    return Options(choices, derivative, x_scale, loss_scale, atol, rtol, max_steps)


def read_bounds(bounds: Any) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if isinstance(bounds, dict) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a scalar or shaped like the start."
        )
    return bounds[0], bounds[1]


def settings(options: Options, layout: Layout, eps: float) -> tuple[Settings, Loss, Array]:
    """The numeric settings, the loss, and a status that reports bad values among traced ones."""

    def number(value: Any, default: float, dtype: Any = layout.dtype) -> Array:
        return namespace_of_tree(value).asarray(default if value is None else value, dtype)

    scale = None if options.x_scale is None else layout.spread(options.x_scale, 1.0, "x_scale")
    steps = number(options.max_steps, MAX_STEPS, np.int32)
    tolerances = number(options.atol, 0), number(options.rtol, default_rtol(eps))
    result = Settings(*tolerances, steps, scale, number(None, default_negligible(eps)))
    rho: Rho | None = None if options.choices.loss is None else LOSSES[options.choices.loss]
    loss = Loss(number(options.loss_scale, 1), rho)
    valid = (result.atol >= 0) & (result.rtol >= 0) & (steps >= 0)
    for size in (loss.scale,) if scale is None else (loss.scale, scale):
        valid = valid & ((size > 0) & (size < np.inf)).all()
    return result, loss, first_of(np.int32(0), (~valid, Status.INVALID_OPTIONS))


def method(choices: Choices, known: Traits, shape: tuple[int, int], lean: bool) -> Method:
    """The method for a Jacobian of `shape`. `lean` defaults spend the fewest evaluations."""
    if (choices.watch.history_length or 0) * shape[1] > _MAX_HISTORY_ENTRIES:
        raise ValueError(
            f"A history of {choices.watch.history_length} points of {shape[1]} unknowns is past "
            f"the limit of {_MAX_HISTORY_ENTRIES} entries. Lower max_steps, or use progress=True."
        )
    lean = lean or choices.source == "matrix-free" or isinstance(choices.source, Sparse)
    correction = choices.correction
    if correction is None:
        correction = LEAN_CORRECTION if lean else DEFAULT_CORRECTION if known.forward else Chord(4)
    if isinstance(correction, Autodiff) and correction.order > 1 and not known.forward:
        raise TypeError(
            "Autodiff corrections need forward-mode derivatives, which this model lacks. "
            f"Use Chord({correction.order}) or Stencil({correction.order}), or leave the default."
        )
    damping = choices.damping or (Adaptive() if lean else DEFAULT_DAMPING)
    if isinstance(choices.source, Sparse) and shape[1] > FEW_UNKNOWNS:
        damping = choices.damping or Sparing()
    lineariser = _lineariser(choices, known, shape)
    chosen = Method(lineariser, correction, damping)
    if choices.broyden:  # an estimate of J shows nothing of the curvature
        return chosen
    if not (lean or known.opaque or choices.correction or choices.damping):
        return Method(lineariser, LEAN_CORRECTION, Adaptive(), accelerated=True, fallback=chosen)
    return chosen._replace(accelerated=damping.lazy)


def lockstep(method: Method, unknowns: int) -> Method | None:
    """Plain steps on the normal equations, for lanes that run side by side; if they suit."""
    if not isinstance(method.lineariser, Dense) or unknowns > _MAX_LOCKSTEP_UNKNOWNS:
        return None
    source = method.lineariser.source
    if isinstance(source, Automatic):
        source = dataclasses.replace(source, repair=False)
    return Method(NormalEquations(source), Chord(1), Bold(), retries=False)


def _lineariser(choices: Choices, known: Traits, shape: tuple[int, int]) -> Lineariser:
    if isinstance(choices.source, Sparse):
        choices.source.check_shape(shape)
        source = _source(choices.source.source, known, shape)
        return Coloured(choices.source.pattern, source if isinstance(source, Differences) else None)
    if (choices.source in ("forward", "matrix-free") and not known.forward) or (
        choices.source == "reverse" and known.opaque
    ):
        raise TypeError(
            f"jacobian={choices.source!r} needs derivatives that this model lacks. "
            "Leave jacobian='auto'."
        )
    if choices.source == "matrix-free":
        return MatrixFree()
    rows, columns = shape
    if rows * columns > _MAX_DENSE_ENTRIES or min(shape) > _MAX_DENSE_RANK:
        raise ValueError(
            f"A dense {rows} × {columns} Jacobian is past the limit of {_MAX_DENSE_ENTRIES} "
            f"entries and {_MAX_DENSE_RANK} on its shorter side. For many unknowns use "
            "jacobian=Sparse(pattern) or 'matrix-free', or fit(..., pointwise=True) for many rows."
        )
    source = _source(choices.source, known, shape)
    return Updated(source, refresh=choices.broyden.refresh) if choices.broyden else Dense(source)


def _source(name: str | Differences, known: Traits, shape: tuple[int, int]) -> Source:
    if isinstance(name, Differences):
        return name
    if name == "supplied":
        return Supplied()
    if name in ("2-point", "3-point") or known.opaque:
        return Differences(central=name == "3-point")
    forward = known.forward and prefers_forward(*shape) if name == "auto" else name == "forward"
    wide = shape[0] * shape[1] >= _SEPARABLE_ENTRIES and shape[1] >= _SEPARABLE_UNKNOWNS
    return Automatic(forward, separable=wide)
