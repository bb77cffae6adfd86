"""The iteration behind Optimistix's `init`, `step`, `terminate` and `postprocess`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._arguments.options import read_bounds, read_options
from jaxho._arguments.residuals import Task, make_task
from jaxho._core import iteration
from jaxho._core.bounds import clip
from jaxho._core.on_jax import when
from jaxho._core.state import State
from jaxho._core.status import Status
from jaxho._derivatives import implicit
from jaxho._derivatives.tools import final_point, mask_derivatives
from jaxho._run.drive import detach

try:
    import optimistix as optx
except ImportError as error:
    raise ImportError("jaxho.optimistix needs Optimistix: pip install optimistix") from error

_OPTIONS = (
    "correction",
    "damping",
    "jacobian",
    "x_scale",
    "bounds",
    "loss",
    "loss_scale",
    "loss_axis",
)
_UNKNOWN_TO_THE_ADJOINT = (
    "Optimistix's default adjoint knows nothing of bounds or a loss, so its derivatives of this "
    "solve would be wrong. To differentiate it, pass adjoint=optx.RecursiveCheckpointAdjoint(), "
    "or use jaxho.solve."
)


def _has_sides(options: dict[str, Any]) -> bool:
    return any(options.get(side) is not None for side in ("lower", "upper"))


class LevenbergMarquardt(optx.AbstractLeastSquaresSolver):
    """The steps of `jaxho.solve`, as a solver for `optx.least_squares` and `optx.root_find`.

    Optimistix's `args`, `has_aux`, `max_steps`, `throw` and adjoints work as usual. A stall or a
    plateau is reported as `nonlinear_divergence`, and unusable input as `nonfinite`. The stats
    also hold jaxho's `status`, `jacobian_evals` and `residual_evals`. A call's own `options` may
    give `lower` and `upper`, as for `optx.Newton`. Each then replaces that side of `bounds`.

    Args:
        rtol: stop once an undamped step would remove less than this share of the residual.
        atol: stop once the Euclidean norm of the residual is no more than this.
        norm: what `optx.root_find` compares with `atol` to confirm a root.
        **options: `correction`, `damping`, `jacobian`, `x_scale`, `bounds`, `loss`, `loss_scale`
            and `loss_axis`, as in `jaxho.solve`. A `jacobian` function takes `(y, args)`.

    Example:
        >>> import jax.numpy as jnp, optimistix as optx
        >>> solver = LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        >>> print(optx.root_find(lambda y, args: jnp.exp(y) - 2, solver, 0.0).value.round(4))
        0.6931
    """

    rtol: float
    atol: float
    norm: Callable[[Any], Array]
    options: dict[str, Any]

    def __init__(
        self, rtol: float, atol: float, norm: Callable[[Any], Array] = optx.max_norm, **options: Any
    ) -> None:
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise TypeError(f"LevenbergMarquardt takes the options {_OPTIONS}, not {unknown}.")
        self.rtol, self.atol, self.norm, self.options = rtol, atol, norm, options
        chosen, bounds = self._read()
        if bounds is not None or chosen.choices.loss is not None:
            warnings.warn(_UNKNOWN_TO_THE_ADJOINT, stacklevel=4)

    def _read(self) -> tuple[Any, Any]:
        options = dict(self.options)
        bounds = read_bounds(options.pop("bounds", None))
        return read_options(rtol=self.rtol, atol=self.atol, max_steps=np.inf, **options), bounds

    def _task(self, fn: Callable[..., Any], y: Any, args: Any, of_call: dict[str, Any]) -> Task:
        options, bounds = self._read()
        if _has_sides(of_call):
            lower, upper = bounds or (None, None)
            bounds = of_call.get("lower", lower), of_call.get("upper", upper)
        if (derivative := options.derivative) is not None:
            options = options._replace(derivative=lambda y: derivative(y, args))
        return make_task(lambda y: fn(y, args)[0], y, (), bounds, options)[0]

    def init(self, fn: Any, y: Any, args: Any, options: Any, *rest: Any) -> tuple[State, Array]:  # type: ignore[override]
        setup = detach(self._task(fn, y, args, options).setup)
        if _has_sides(options):  # Optimistix lets the start lie outside of those
            warnings.warn(_UNKNOWN_TO_THE_ADJOINT, stacklevel=1)
            setup = setup._replace(x0=clip(setup.problem.box, setup.x0))
        return iteration.start(setup), setup.x0

    def step(  # type: ignore[override]
        self, fn: Any, y: Any, args: Any, options: Any, carried: tuple[State, Array], tags: Any
    ) -> tuple[Any, tuple[State, Array], Any]:
        task = self._task(fn, y, args, options)
        setup, (state, x0) = detach(task.setup), lax.stop_gradient(carried)
        setup = setup._replace(x0=x0)
        state = when(iteration.running(state), lambda: iteration.step(setup, state), state)
        y = task.unflatten(state.point.x)
        return y, (state, x0), fn(y, args)[1]

    def terminate(  # type: ignore[override]
        self, fn: Any, y: Any, args: Any, options: Any, carried: tuple[State, Array], tags: Any
    ) -> tuple[Array, Any]:
        status, results = carried[0].status, optx.RESULTS
        unusable = status <= Status.NONFINITE_START.value
        failure = results.where(unusable, results.nonfinite, results.nonlinear_divergence)
        return status != 0, results.where(status < 0, failure, results.successful)

    def postprocess(  # type: ignore[override]
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, carried: Any, *rest: Any
    ) -> tuple[Any, Any, dict[str, Any]]:
        """The steps carry no derivative, so an adjoint that unrolls them gets the implicit one."""
        task = self._task(fn, y, args, options)
        state = iteration.finish(lax.stop_gradient(carried[0]))
        final, setup = final_point(state), task.setup
        problem = mask_derivatives(final.valid, setup.problem)
        y = task.unflatten(implicit.solution(setup.method.lineariser, problem, final))
        names = "status", "jacobian_evals", "residual_evals"
        return y, fn(y, args)[1], {name: jnp.asarray(getattr(state, name)) for name in names}
