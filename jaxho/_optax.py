"""One step of the iteration behind Optax's `init` and `update`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.options import read_bounds, read_options
from jaxho._arguments.residuals import Task, make_task, read_args, read_start
from jaxho._core import iteration
from jaxho._core.corrections import Correction
from jaxho._core.dampings import Control, Damping
from jaxho._core.on_jax import select
from jaxho._core.problem import Box
from jaxho._jax.programs import call_compiled
from jaxho._linear.broyden import Broyden
from jaxho._run.drive import detach

_MASKED = (
    "optax.masked and optax.multi_transform hide some parameters from this step, but its residual "
    "needs them. Pass the others as params, and the hidden ones in args or by closure. Or hold a "
    "parameter with equal bounds, or use jaxho.solve(..., fixed=mask)."
)


class LevenbergMarquardtState(NamedTuple):
    """What carries over from one update to the next. Nothing in it depends on the data's shape.

    Attributes:
        count: the updates so far.
        cost: ½‖residual‖² on the last batch, after the step.
        status: a `jaxho.Status` for the last batch: `UNFINISHED` while steps still help.
        carried: the scaling, the damping and what the last step had to gain. Private.
    """

    count: Array  # type: ignore[assignment]  # the name that Optax uses
    cost: Array
    status: Array
    carried: Any


def levenberg_marquardt(
    *,
    correction: Correction | None = None,
    damping: Damping | None = None,
    jacobian: str | Callable[..., Any] = "auto",
    x_scale: Any = "auto",
    bounds: tuple[Any, Any] | None = None,
    loss: str | None = None,
    loss_scale: Any = 1.0,
    rtol: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """One step of `jaxho.solve` for each call of `update`. The options are those of `solve`.

    `update(updates, state, params, *, residual_fn, args=())` returns the step that lowers
    `½‖residual_fn(params, *args)‖²`, or zero if none does. It works from the residual, so it
    ignores `updates`, which may be None: put it first in a chain. `args` may hold a new
    minibatch each time. Each update has its parameter's dtype, though the step is computed in
    float32 at least.

    Example:
        >>> import jax.numpy as jnp, optax
        >>> optimiser = levenberg_marquardt()
        >>> params = jnp.array(3.0)
        >>> state = optimiser.init(params)
        >>> for _ in range(5):
        ...     updates, state = optimiser.update(None, state, params, residual_fn=jnp.log)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(4))
        1.0
    """
    if isinstance(jacobian, Broyden):
        raise ValueError("Broyden updates need a fixed residual. Use jaxho.solve for them.")
    options = read_options(
        correction=correction,
        damping=damping,
        jacobian=jacobian,
        x_scale=x_scale,
        loss=loss,
        loss_scale=loss_scale,
        rtol=rtol,
    )
    bounds = read_bounds(bounds)

    def init(params: Any) -> LevenbergMarquardtState:
        # `optax.tree_map_params` passes a tree without leaves, to see where it lands in the state.
        typical, dtype = params, working_dtype(params)
        if jax.tree.leaves(params):
            params = read_start(params, "params")
            layout = Layout.of(params, dtype)
            typical = layout.unflatten(jnp.abs(layout.flatten(params)))
        zero, none = jnp.zeros((), dtype), jnp.int32(0)
        carried = typical, Control(zero, zero), zero + jnp.inf
        return LevenbergMarquardtState(none, zero + jnp.inf, none, carried)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        residual_fn: Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
        **for_other_transformations: Any,
    ) -> tuple[Any, LevenbergMarquardtState]:
        if params is None or residual_fn is None:
            raise TypeError(
                "Call update(updates, state, params, residual_fn=...): the step needs both."
            )
        if isinstance(residual_fn, BlackBox):
            raise TypeError(
                "Optax steps need a residual that JAX can trace. Use jaxho.solve for a BlackBox."
            )
        params, args = read_start(params, "params"), read_args(args)
        try:
            task = make_task(residual_fn, params, args, bounds, options)[0]
        except Exception as error:  # whatever the residual made of a missing parameter
            if any(map(_is_masked, jax.tree.leaves(params, is_leaf=_is_masked))):
                raise TypeError(_MASKED) from error
            raise
        return call_compiled(_update, task, state, params)

    return optax.GradientTransformationExtraArgs(init, update)


def _is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _update(
    task: Task, before: LevenbergMarquardtState, params: Any
) -> tuple[Any, LevenbergMarquardtState]:
    setup, layout = detach(task.setup), task.unknowns
    typical, control, projected = jax.lax.stop_gradient(before.carried)
    typical, projected = layout.flatten(typical), projected.astype(layout.dtype)
    control = Control(*(part.astype(layout.dtype) for part in control))
    if setup.problem.box is not None:
        lower, upper = (
            layout.flatten(_each_part(_representable, params, layout, bound, setup.x0))
            for bound in setup.problem.box
        )
        setup = setup._replace(problem=dataclasses.replace(setup.problem, box=Box(lower, upper)))  # type: ignore[type-var]
    setup = setup._replace(method=setup.method._replace(secants=False))  # the data may change
    state = iteration.start(setup)._replace(typical=typical, control=control, projected=projected)
    state = select(iteration.running(state), iteration.step(setup, state), state)
    state = iteration.finish(state)
    moved = state.steps > 0
    # A batch that allows no step says nothing of the damping that the next one needs.
    typical, control, projected = select(
        moved, (state.typical, state.control, state.projected), (typical, control, projected)
    )
    after = LevenbergMarquardtState(
        optax.safe_increment(before.count),
        state.point.norm**2 / 2,
        state.status,
        (layout.unflatten(typical), control, projected),
    )
    end, box = jnp.where(moved, state.point.x, setup.x0), setup.problem.box or ()
    return _each_part(_difference, params, layout, end, setup.x0, *box), after


def _each_part(function: Callable[..., Array], params: Any, layout: Layout, *vectors: Array) -> Any:
    """The tree of `function(dtype, *pieces)`, for each parameter's dtype and share of `vectors`."""

    def apply(param: Array, *pieces: Array) -> Array:
        if jnp.iscomplexobj(param):
            parts = (apply(*map(part, (param, *pieces))) for part in (jnp.real, jnp.imag))
            return jax.lax.complex(*parts)
        return function(layout.dtype if param.weak_type else param.dtype, *pieces)

    return jax.tree.map(apply, params, *map(layout.unflatten, vectors))


def _rounded(dtype: Any, value: Array) -> Array:
    """The barrier stops XLA from keeping excess precision."""
    return jax.lax.optimization_barrier(value.astype(dtype))


def _representable(dtype: Any, bound: Array, start: Array) -> Array:
    """`bound`, rounded towards `start`: a parameter must be able to sit on it."""
    near = _rounded(dtype, bound)
    beyond = jnp.where(bound > start, near > bound, near < bound)
    return jnp.where(beyond, jnp.nextafter(near, start.astype(dtype)), near)


def _difference(dtype: Any, end: Array, start: Array, *box: Array) -> Array:
    """`end − start`, rounded so that adding it to `start` cannot cross a bound."""
    step = _rounded(dtype, jnp.where(jnp.isfinite(start), end - start, 0))
    if not box:
        return step
    landing = _rounded(dtype, start + step)
    return jnp.where((landing < box[0]) | (landing > box[1]), jnp.nextafter(step, 0), step)
