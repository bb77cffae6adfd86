"""Linear propagation of a fit's errors to any function of its parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._arguments.blackbox import BlackBox, flatten_black_box
from jaxho._arguments.flat import flatten_traced
from jaxho._arguments.layout import Layout
from jaxho._arguments.unknowns import OfFree, Parameters
from jaxho._core import on_jax
from jaxho._core.arrays import largest, namespace, safe_norm, to_device
from jaxho._core.problem import Point, Problem
from jaxho._core.subproblem import sizes
from jaxho._fit.reading.named import NamedModel
from jaxho._fit.single.estimates import Estimates, Uncertainty
from jaxho._jax.context import is_traced, is_transformed, traces
from jaxho._jax.jacobians import forward_jacobian, reverse_jacobian
from jaxho._jax.programs import call_compiled
from jaxho._linear.sources import Differences


class Derived(NamedTuple):
    """A function of the parameters, and its standard error in the same shape."""

    value: Any
    stderr: Any


def spread(slopes: Array, uncertainty: Uncertainty, stderr: Array, parameters: Parameters) -> Array:
    """The standard errors, for a unit scatter, of values with these slopes in the free parameters.

    One is infinite only if its value changes along a direction that the data leave open.
    """
    xp, ranked = namespace(slopes), uncertainty.ranked[None, :]
    root, determined = parameters.take(uncertainty.root.T).T, parameters.take(stderr) < np.inf
    # A determined parameter takes part in the open directions only through rounding.
    loose = xp.where(ranked | determined[:, None], 0, root)
    uncancelled = xp.matmul(abs(slopes), largest(loose))
    felt = largest(xp.matmul(slopes, loose)) > np.finfo(root.dtype).eps ** (1 / 3) * uncancelled
    return xp.where(felt, np.inf, safe_norm(xp.matmul(slopes, xp.where(ranked, root, 0))))


def central_slopes(problem: Problem, free: Array) -> tuple[Array, Array]:
    """The values and the Jacobian of a plain Python model."""
    point = Point(free, namespace(free).asarray(0, free.dtype), problem.model(free))
    return Differences(central=True)(problem, point, sizes(free, 0 * free))[:2]


def derive(fit: Estimates, function: Callable[[Any], Any]) -> Derived:
    """The value of `function` at the fit, and its error to first order."""
    if not callable(function):
        raise TypeError(f"derive needs a function of the parameters, not {function!r}.")
    return linearise(fit, function, fit._parameters)[0]


def linearise(
    fit: Estimates, function: Callable[[Any], Any], parameters: Parameters, with_root: bool = False
) -> tuple[Derived, Any]:
    """`derive` over the free `parameters` and, `with_root`, the root of the result's covariance."""
    rows = fit._flat(fit.params), fit._flat(fit.stderr), fit._uncertainty
    if isinstance(function, BlackBox):
        return _derive_on_host(function, parameters, rows)
    try:
        flat = flatten_traced(function, None, parameters.layout, (), (), _as_arrays)
    except TypeError as error:  # a tie puts its own name on JAX's error
        untraceable = any(isinstance(e, jax.errors.JAXTypeError) for e in (error, error.__cause__))
        if not (untraceable and isinstance(fit._request.model, BlackBox)):
            raise
        return _derive_on_host(BlackBox(function), parameters, rows)
    arguments = flat.model, flat.traits.forward, parameters, flat.output, with_root, rows
    return call_compiled(_derive_traced, *arguments, eager=not is_transformed())


def measures(fit: Estimates) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The name, value and error of each FWHM, area and the like, if the model knows its peaks."""
    model, batch = fit._request.model, fit._batch_shape
    if not isinstance(model, NamedModel) or fit._numbers.uncertainty is None:
        return []
    if any(fit._parameters.layout.shapes) or any(fit._parameters.layout.is_complex):
        return []
    with np.errstate(all="ignore"):
        names = list(model.peaks(dict.fromkeys(model.parameters, np.ones(()))))
    if not names:
        return []
    values, errors = jax.device_get(derive(fit, model.peaks))
    return [(name, values[name].reshape(batch), errors[name].reshape(batch)) for name in names]


def _as_arrays(result: Any) -> Any:
    if not jax.tree.leaves(result):
        raise TypeError(f"The function to derive must return numbers, not {result!r}.")
    return jax.tree.map(jnp.asarray, result)


def _derive_traced(
    function: Any, forward: bool, parameters: Parameters, output: Layout, with_root: bool, rows: Any
) -> tuple[Derived, Any]:
    def one(params: Array, stderr: Array, uncertainty: Uncertainty) -> tuple[Array, Array, Any]:
        def of_free(free: Array) -> Array:
            return function(parameters.put(free, params))

        free = parameters.take(params)
        value, slopes = (forward_jacobian if forward else reverse_jacobian)(of_free, free)
        if forward and parameters.fixed and traces(lambda x: reverse_jacobian(of_free, x), free):
            # Forward mode multiplies an infinite slope in a fixed parameter by zero.
            slopes = jnp.where(jnp.isnan(slopes), reverse_jacobian(of_free, free)[1], slopes)
        root = on_jax.matmul(slopes, parameters.take(uncertainty.root.T).T) if with_root else None
        return value, _errors(value, slopes, uncertainty, stderr, parameters), root

    for _ in rows[0].shape[:-1]:
        one = jax.vmap(one)
    value, errors, root = one(*rows)
    return Derived(output.unflatten(value), output.unflatten(errors)), root


def _derive_on_host(function: BlackBox, parameters: Parameters, rows: Any) -> tuple[Derived, Any]:
    if is_traced(rows):
        raise TypeError("Inside jit, vmap or grad, derive needs a function that JAX can trace.")
    rows, batch = jax.device_get(rows), rows[0].shape[:-1]
    layout = dataclasses.replace(parameters.layout, dtype=np.dtype(np.float64))
    first = layout.unflatten(rows[0].reshape(-1, layout.size)[0])
    flat = flatten_black_box(function, None, layout, first, ())
    values, errors = np.empty((2, *batch, flat.output.size))
    root = np.empty((*batch, flat.output.size, rows[2].root.shape[-1]))
    for i in np.ndindex(batch):
        params, stderr, uncertainty = jax.tree.map(lambda leaf, i=i: leaf[i], rows)
        curve = OfFree(flat.model, params.astype(layout.dtype), parameters, False, (None,))
        with np.errstate(all="ignore"):
            problem = Problem(curve, None, None, None, flat.traits)
            values[i], slopes = central_slopes(problem, parameters.take(curve.start))
            errors[i] = _errors(values[i], slopes, uncertainty, stderr, parameters)
            root[i] = slopes @ parameters.take(uncertainty.root.T).T
    return to_device(Derived(*map(flat.output.unflatten, (values, errors)))), root


def _errors(
    value: Array, slopes: Array, uncertainty: Uncertainty, stderr: Array, parameters: Parameters
) -> Array:
    xp, scatter = namespace(slopes), uncertainty.scatter
    unit = spread(slopes, uncertainty, stderr, parameters)
    known = (unit < np.inf) & (scatter < np.inf)
    errors = xp.where(known, unit, 0) * xp.where(known, scatter, 0)
    errors = xp.where(known | (unit == 0), errors, np.inf)
    undefined = xp.isnan(value) | xp.any(xp.isnan(slopes), axis=1) | xp.any(xp.isnan(stderr))
    return xp.where(undefined, np.nan, errors)
