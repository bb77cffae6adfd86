"""`pathway_terms`: the terms of one corrected step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.options import read_options
from jaxho._arguments.residuals import Task, make_task, read_args, read_start
from jaxho._core import iteration
from jaxho._core.arrays import namespace, to_device
from jaxho._core.corrections import Correction
from jaxho._core.subproblem import linearise
from jaxho._jax.context import is_traced, is_transformed
from jaxho._jax.programs import call_compiled
from jaxho._run.drive import detach


def pathway_terms(
    residual: Callable[..., Any],
    x: Any,
    correction: Correction,
    args: tuple[Any, ...] = (),
    *,
    fraction: Any = 1.0,
    damping: Any = 0.0,
) -> Any:
    """The terms c1 … cn of one step from `x`, unscaled and unguarded.

    They are the Taylor terms of the path on which `f(x(t)) = (1 − t) f(x)`, so without
    damping `‖f(x + Σc) − (1 − ε) f(x)‖` falls as `εⁿ⁺¹` for a square system.

    Args:
        residual: as for `solve`.
        x: the point.
        correction: `Autodiff(n)`, `Stencil(n)` or `Chord(n)`.
        args: further arguments of `residual`.
        fraction: ε, the share of the damped step that c1 takes.
        damping: λ.

    Returns:
        A pytree shaped like `x`, with a leading axis of length n. It carries no derivative.

    Example:
        >>> import jax.numpy as jnp, jaxho
        >>> print(pathway_terms(jnp.exp, 0.0, jaxho.Autodiff(3), fraction=0.5).round(4))
        [-0.5    -0.125  -0.0417]
    """
    if not is_traced(damping) and not damping >= 0:
        raise ValueError(f"damping must be zero or more, not {damping}.")
    source = "3-point" if isinstance(residual, BlackBox) else "auto"
    options = read_options(correction=correction, x_scale=1.0, jacobian=source)
    task, _ = make_task(residual, read_start(x, "x"), read_args(args), None, options)
    if is_transformed():
        return call_compiled(_terms, task, correction, fraction, damping)
    with np.errstate(all="ignore"):
        return to_device(_terms(task, correction, fraction, damping))


def _terms(task: Task, correction: Correction, fraction: Any, damping: Any) -> Any:
    xp, dtype = namespace(task.setup.x0), task.unknowns.dtype
    setup = detach(task.setup) if xp.traced else task.setup
    fraction, damping = (xp.stop_gradient(xp.asarray(v, dtype)) for v in (fraction, damping))
    state = iteration.start(setup)
    sub = linearise(setup, state)
    model = sub.model(damping / sub.unit**2, sub.free, None)
    first = model.invert(sub.inverse.projected_residual)
    terms = correction.terms(model, fraction * first)
    return task.unknowns.unflatten(xp.where(xp.isfinite(state.point.norm), terms, np.nan))
