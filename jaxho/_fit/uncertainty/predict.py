"""A fitted model at new points, with confidence and prediction bands."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxho._arguments.blackbox import BlackBox, flatten_black_box
from jaxho._arguments.flat import flatten_traced
from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.residuals import runs_on_numpy
from jaxho._arguments.unknowns import OfFree
from jaxho._core.arrays import namespace, safe_root, to_device
from jaxho._core.problem import Problem
from jaxho._derivatives.tools import model_jacobian
from jaxho._fit.reading.forms import Form
from jaxho._fit.reading.named import NamedModel
from jaxho._fit.reading.noise import deviations
from jaxho._fit.reading.values import numeric_columns, read_array, read_predictors, widen_integers
from jaxho._fit.single.estimates import Estimates, Uncertainty
from jaxho._fit.single.plan import as_floats, shapes_as_floats
from jaxho._fit.uncertainty.propagation import central_slopes, spread
from jaxho._jax.context import is_traced, is_transformed
from jaxho._jax.programs import call_compiled

# Past this many degrees of freedom, the series for Student's t is exact to rounding.
_MANY_DEGREES = 200
_BISECTIONS = 50


class Band(NamedTuple):
    """Values with an interval around each. For complex data it holds for each part."""

    value: Array
    lower: Array
    upper: Array


def predict(fit: Estimates, x: Any, interval: str | None, level: float, sigma: Any) -> Any:
    """The model at `x`. A band is value ± t·√(J·covariance·Jᵀ), plus the noise for new data."""
    if interval not in (None, "confidence", "prediction"):
        raise ValueError(f"interval must be None, 'confidence' or 'prediction', not {interval!r}.")
    check_level(level)
    if fit._batch_shape:
        return jax.vmap(lambda one: predict(one, x, interval, level, sigma))(fit)
    with numeric_columns(x) as x:
        return _predict(fit, x, interval, level, sigma)


def _predict(fit: Estimates, x: Any, interval: str | None, level: float, sigma: Any) -> Any:
    spec = fit._request.spec
    form = spec.form if x is None else Form.of(x, spec.form.curves)
    model = form.adapt(fit._request.model, join=None)
    if interval == "prediction" and not spec.poisson:
        sigma = _own_sigma(fit, at_data=x is None) if sigma is None else _read_sigma(sigma, form)
    x = fit._data[0] if x is None else widen_integers(read_predictors(x))
    if isinstance(own := fit._request.model, NamedModel) and not own._is_pointwise:
        own._check(x)
    if interval is None and isinstance(model, BlackBox):
        params = jax.tree.map(lambda leaf: np.asarray(leaf)[()], fit.params)
        return _each_curve(np.asarray, form, model(params, x))
    problem, data = _curve(fit, model, form, x)
    if interval is None:
        return call_compiled(_values, problem, data, eager=not is_transformed())
    dof = np.inf if spec.absolute else fit._totals.dof
    noise = None if interval == "confidence" else "counts" if spec.poisson else sigma
    stderr = fit._flat(fit.stderr)
    quantile = student_quantile(level, dof, data.dtype)
    rest = fit._uncertainty, stderr, quantile, noise, spec.absolute
    if not runs_on_numpy(model):
        return call_compiled(_band, problem, data, *rest, eager=not is_transformed())
    with np.errstate(all="ignore"):
        return to_device(_band(problem, data, *jax.device_get(rest)))


def _each_curve(function: Callable[[Any], Any], form: Form, value: Any) -> Any:
    parts = form.curves and form.curves.parts(value)
    return (
        form.curves.collect(list(map(function, parts)))
        if form.curves and parts
        else function(value)
    )


def _read_sigma(sigma: Any, form: Form) -> Any:
    return _each_curve(lambda part: read_array(part, "sigma"), form, sigma)


def _curve(fit: Estimates, model: Any, form: Form, x: Any) -> tuple[Problem, Layout]:
    """A snapshot of the model at `x`, and the layout of its values."""
    parameters = fit._parameters
    if isinstance(model, BlackBox):
        dtype = working_dtype(on_numpy=runs_on_numpy(model))
        parameters = dataclasses.replace(parameters, layout=Layout.of(fit.params, dtype))
        box = BlackBox(lambda params, x: _each_curve(np.asarray, form, model(params, x)))
        flat = flatten_black_box(box, None, parameters.layout, fit.params, (x,))
    else:
        shapes = shapes_as_floats(x, parameters.layout.dtype)
        arrays = functools.partial(_each_curve, jnp.asarray, form)
        flat = flatten_traced(model, None, parameters.layout, (shapes,), (), arrays)
    start, x = parameters.layout.flatten(fit.params), as_floats(x, parameters.layout.dtype)
    curve = OfFree(flat.model, start, parameters, False, (x,))
    return Problem(curve, None, None, None, flat.traits), flat.output


def _own_sigma(fit: Estimates, at_data: bool) -> Any:
    _, y, sigma = fit._data
    if sigma is None or sigma.ndim == 0:
        return 1.0 if sigma is None else sigma
    if not at_data:
        raise ValueError(
            "The fit has a sigma for each point, so a prediction band at new x needs sigma too."
        )
    sigma, curves = deviations(sigma, y), fit._request.spec.form.curves
    return sigma if curves is None else curves.split(sigma)


def _values(problem: Any, data: Layout) -> Array:
    curve = problem.model
    return data.unflatten(curve(curve.parameters.take(curve.start)))


def _band(
    problem: Any,
    data: Layout,
    uncertainty: Uncertainty,
    stderr: Array,
    quantile: Array,
    noise: Any,
    absolute: bool,
) -> Band:
    parameters, scatter = problem.model.parameters, uncertainty.scatter
    free = parameters.take(problem.model.start)
    value, slopes = (central_slopes if problem.traits.opaque else model_jacobian)(problem, free)
    xp, errors = namespace(free), spread(slopes, uncertainty, stderr, parameters)
    unbounded = xp.isinf(errors) | xp.isinf(scatter)
    scatter = xp.where(xp.isinf(scatter), 1, scatter)
    variance = xp.where(unbounded, 0, errors) ** 2
    # With known noise, the scatter is what a loss adds to the errors. New data do not have it.
    share = scatter**-2 if absolute else 1
    if isinstance(noise, str):
        variance = variance + share * xp.maximum(value, 0)
    elif noise is not None:
        variance = variance + share * data.spread(noise, np.nan, "sigma") ** 2
    half = xp.where(unbounded, np.inf, quantile * scatter * safe_root(variance))
    lower = xp.maximum(value - half, 0) if isinstance(noise, str) else value - half
    return Band(*map(data.unflatten, (value, lower, value + half)))


def check_level(level: Any) -> None:
    if not is_traced(level) and not (np.ndim(level) == 0 and 0 < level < 1):
        raise ValueError(f"level must be between 0 and 1, not {level}.")


def student_quantile(level: Any, dof: Any, dtype: np.dtype) -> Array:
    """The half-width of the central `level` of Student's t, which is normal at infinite dof."""
    if is_traced((level, dof)):
        return _traced_quantile(jnp.full(np.shape(dof), level, dtype), jnp.asarray(dof, dtype))
    from scipy.special import stdtrit  # slow to import

    return -stdtrit(np.maximum(np.asarray(dof, float), 1), (1 - float(level)) / 2).astype(dtype)


def student_series(z: Any, dof: Any) -> Any:
    """Student's t from the normal quantile, by formula 26.7.5 of Abramowitz and Stegun."""
    series = z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof**2)
    return series + (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / (384 * dof**3)


@jax.jit
def _traced_quantile(level: Array, dof: Array) -> Array:
    z = special.ndtri((1 + level) / 2)
    few = jnp.clip(dof, 1, _MANY_DEGREES)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        inside = special.betainc(few / 2, 0.5, few / (few + middle**2)) > 1 - level
        return jnp.where(inside, middle, ends[0]), jnp.where(inside, ends[1], middle)

    low, _ = lax.fori_loop(0, _BISECTIONS, halve, (z, 1 / (1 - level)))
    return jnp.where(dof > _MANY_DEGREES, student_series(z, dof), low)
