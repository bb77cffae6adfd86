"""One step of the iteration behind Optax's `init` and `update`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxho._base.correction import Correction
from jaxho._base.damping import Damping
from jaxho._base.on_jax import select
from jaxho._base.programs import call_compiled
from jaxho._drivers.loop import detach
from jaxho._inputs.blackbox import BlackBox
from jaxho._inputs.layout import Layout, working_dtype
from jaxho._inputs.options import DEFAULT_CORRECTION, DEFAULT_DAMPING, read_bounds, read_options
from jaxho._inputs.residuals import Task, make_task, read_args, read_start
from jaxho._iteration import iteration
from jaxho._linear.broyden import Broyden


class LevenbergMarquardtState(NamedTuple):
    """What carries over from one update to the next. Nothing in it depends on the data's shape.

    Attributes:
        count: the updates so far.
        cost: ½‖residual‖² on the last batch, after the step.
        status: a `jaxho.Status` for the last batch: `UNFINISHED` while steps still help.
        carried: the damping and scaling. Private.
    """

    count: Array  # type: ignore[assignment]  # the name that Optax uses
    cost: Array
    status: Array
    carried: Any


def levenberg_marquardt(
    *,
    correction: Correction = DEFAULT_CORRECTION,
    damping: Damping = DEFAULT_DAMPING,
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
    minibatch each time.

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
        params = read_start(params, "params")
        start = Layout.of(params, working_dtype(params)).flatten(params)
        zero, none = jnp.zeros((), start.dtype), jnp.int32(0)
        return LevenbergMarquardtState(none, zero + jnp.inf, none, (jnp.abs(start), zero))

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
        return call_compiled(
            _update, make_task(residual_fn, params, args, bounds, options)[0], state
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _update(task: Task, before: LevenbergMarquardtState) -> tuple[Any, LevenbergMarquardtState]:
    setup, carried = detach(task.setup), jax.lax.stop_gradient(before.carried)
    # The caller sees every step, so none may go uphill.
    method = setup.method.fallback or setup.method
    setup = setup._replace(method=method._replace(climbs=False))
    state = iteration.start(setup)._replace(typical=carried[0], root_damping=carried[1])
    state = select(iteration.running(state), iteration.step(setup, state), state)
    state = iteration.finish(setup, state)
    moved = state.steps > 0
    # A batch that allows no step says nothing of the damping that the next one needs.
    carried = select(moved, (state.typical, state.root_damping), carried)
    after = LevenbergMarquardtState(
        optax.safe_increment(before.count), state.point.norm**2 / 2, state.status, carried
    )
    step = _difference(jnp.where(moved, state.point.x, setup.x0), setup.x0, setup.problem.box)
    return task.unknowns.unflatten(step), after


def _difference(end: Array, start: Array, box: Any) -> Array:
    """`end − start`, rounded so that adding it to `start` cannot cross a bound."""
    step = jnp.where(jnp.isfinite(start), end - start, 0)
    if box is None:
        return step
    landing = start + jax.lax.optimization_barrier(step)
    return jnp.where((landing < box.lower) | (landing > box.upper), jnp.nextafter(step, 0), step)
