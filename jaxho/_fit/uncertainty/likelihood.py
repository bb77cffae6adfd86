"""The likelihood of a fit, the information criteria, and the test of its goodness."""

import functools
import importlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._arguments.losses import Loss
from jaxho._core.arrays import namespace, namespace_of_tree, safe_norm
from jaxho._fit.reading.inputs import Spec
from jaxho._fit.reading.noise import is_covariance, observe, omit_missing
from jaxho._fit.single.estimates import Estimates, like
from jaxho._fit.single.plan import as_floats
from jaxho._fit.single.rows import map_rows
from jaxho._fit.uncertainty.optimum import boxes
from jaxho._jax.context import is_traced

# From this count on, Stirling's series is exact to rounding, and the plain formula cancels.
_STIRLING_COUNT = 50


class Criteria(NamedTuple):
    """With shared parameters, each curve has its part, and the sums are those of the whole fit."""

    log_likelihood: Array
    aic: Array
    bic: Array


def criteria(fit: Estimates, what: str) -> Criteria:
    """log L at the fit, AIC = 2k − 2 log L and BIC = k log n − 2 log L; NaN for a failed fit.

    k counts the free parameters, less the independent active constraints, and n the points used.
    Unknown noise takes its most likely level.
    """
    spec = fit._request.spec
    _refuse_loss(fit, what)
    if spec.priors:
        raise ValueError(
            f"A fit with priors has no {what}, since it is not at the maximum of the likelihood. "
            "Fit without them to compare models."
        )
    if spec.uncertain is not None:
        raise ValueError(
            f"A fit with sigma_x has no {what}, since it has an unknown for every x. "
            "Compare chi2, or with an absolute sigma, pvalue."
        )
    cost = fit._numbers.solution.cost
    points, constant = _data_terms(fit)
    xp = namespace_of_tree((cost, points, fit._inputs.bounds))
    lower, upper = boxes(fit, fit._parameters.layout)
    free = fit._parameters.free & ~fit._tied & (lower != upper)
    good, unknowns, total = xp.asarray(fit.success), xp.sum(free, axis=-1), points
    if fit._numbers.restricted is not None:
        unknowns = unknowns - xp.asarray(fit._numbers.restricted)
    with np.errstate(all="ignore"):
        if spec.shared:
            _require_whole(fit, what)
            total = xp.sum(xp.where(good, points, 0))
            unknowns = unknowns - xp.sum(free & np.array(spec.shared), axis=-1) * (
                1 - 1 / xp.sum(good)
            )
        if spec.absolute:
            misfit = 2 * xp.asarray(cost)
        else:  # χ² is then in the squared units of y, which may be out of range
            residual = abs(xp.asarray(fit._numbers.solution.residual))
            own = safe_norm(residual.reshape(*good.shape, math.prod(residual.shape[good.ndim :])))
            pooled = safe_norm(xp.where(good, own, 0).reshape(-1)) if spec.shared else own
            share = xp.where(pooled > 0, (own / pooled) ** 2, points / total)
            misfit = total * share + points * (2 * xp.log(pooled) - xp.log(total))
        value = xp.where(good, constant - misfit / 2, np.nan)
        found = value, 2 * (unknowns - value), unknowns * xp.log(total) - 2 * value
    return Criteria(*(like(cost, entry) for entry in found))


def pvalue(fit: Estimates) -> Array:
    """The chance that noise alone gives a χ² or a deviance this large; NaN for a failed fit."""
    _refuse_loss(fit, "pvalue")
    if not fit._request.spec.absolute:
        raise ValueError(
            "A fit whose noise is estimated from its own scatter has no pvalue: it always fits. "
            "Give sigma with absolute_sigma=True, or noise='poisson' for counts."
        )
    cost, dof = fit._totals
    xp = namespace_of_tree((cost, dof))
    half = xp.asarray(xp.maximum(dof, 1), cost.dtype) / 2
    chance = _special(xp).gammaincc(half, xp.asarray(cost))
    return like(cost, xp.where(xp.asarray(fit.success) & (xp.asarray(dof) > 0), chance, np.nan))


def _refuse_loss(fit: Estimates, what: str) -> None:
    if loss := fit._request.choices.loss:
        raise ValueError(
            f"A fit with the {loss} loss has no {what}, since its cost is neither a χ² nor a "
            "likelihood. Leave the outliers out, and fit without a loss."
        )


def _require_whole(fit: Estimates, what: str) -> None:
    """The curves of a global fit are judged together, so none may have been indexed away."""
    if not fit._batch_shape or not is_traced(fit):
        good = np.asarray(fit.success) if fit._batch_shape else None
        if good is None or np.any(np.sum(fit.dof, where=good) != np.asarray(fit._totals.dof)[good]):
            raise ValueError(f"With shared parameters, {what} needs the whole batch of curves.")


def _data_terms(fit: Estimates) -> tuple[Any, Any]:
    """For each fit, the points used and the part of log L that the model does not change."""
    batch, data, dtype = fit._batch_shape, fit._data, fit._numbers.solution.cost.dtype
    terms = functools.partial(_terms, fit._request.spec, dtype)
    if not batch:
        return terms(data, None)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), data)
    y, sigma = rows[1:]
    factors = sigma is not None and is_covariance(sigma[0], y[0].shape, y[0].size)
    points, constant = map_rows(terms, rows, None, serial=factors)
    return points.reshape(batch), constant.reshape(batch)


def _terms(spec: Spec, dtype: np.dtype, data: Any, _: None) -> tuple[Any, Any]:
    x, y, sigma = as_floats(data, dtype)
    xp, unit = namespace(y), np.ones((), dtype)
    with np.errstate(all="ignore"):
        x, kept = omit_missing(x, y, sigma, spec.omit, spec.form.curves)
        plain = Loss(unit, None)  # type: ignore[arg-type]
        noise = observe(x, y, sigma, kept, Layout.of(y, dtype), spec.poisson, plain)
        if spec.poisson:
            each = _saturated(xp, noise.y)
        else:
            weights = xp.ones_like(noise.y) if noise.weights is None else noise.weights
            weights = xp.diagonal(weights) if weights.ndim == 2 else weights
            each = xp.log(weights) - math.log(2 * math.pi) / 2
    return noise.count().astype(dtype), xp.sum(xp.where(noise.kept, each, 0))


def _saturated(xp: Any, count: Array) -> Array:
    """The log probability of a Poisson count whose mean is that count."""
    few, many = xp.minimum(count, _STIRLING_COUNT), xp.maximum(count, _STIRLING_COUNT)
    plain = few * xp.log(xp.where(few > 0, few, 1)) - few - _special(xp).gammaln(few + 1)
    series = (1 / 12 - (1 / 360 - many**-2.0 / 1260) * many**-2.0) / many
    return xp.where(count < _STIRLING_COUNT, plain, -xp.log(2 * math.pi * many) / 2 - series)


def _special(xp: Any) -> Any:
    """The special functions of JAX or SciPy, which are slow to import."""
    return importlib.import_module("jax.scipy.special" if xp.traced else "scipy.special")
