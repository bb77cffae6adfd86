"""Bootstrap intervals: the spread of refits to data sets simulated from a fit."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._core.arrays import finite_or_zero
from jaxho._core.problem import Box, Rows
from jaxho._fit.batch.schedule import Batch
from jaxho._fit.reading.noise import is_covariance, omit_missing
from jaxho._fit.single.job import FitJob
from jaxho._fit.single.plan import as_floats
from jaxho._fit.uncertainty.optimum import Optimum
from jaxho._fit.uncertainty.refits import Refit, Refits

# Simulated values in one block. This bounds the working memory.
_BLOCK_VALUES = 2**22


def resample(
    refits: Refits,
    optimum: Optimum,
    dof: int,
    samples: int,
    seed: int,
    solve: Callable[..., Refit],
) -> np.ndarray:
    """The parameters of those refits that settled. `refits` and `optimum` are of one fit."""
    found, rng = [], np.random.default_rng(seed)
    for ys, count in _simulate(refits, optimum.params[0], dof, samples, rng):
        own, shared = refits.batch.own._replace(y=ys), refits.batch.shared
        if (priors := shared.priors) is not None:
            # A prior is one more observation, and is drawn again like the others.
            centre = optimum.params[0, list(refits.plan.spec.priors)]
            means = rng.normal(centre, finite_or_zero(priors.sd), (len(ys), len(centre)))
            own = own._replace(priors=own.priors._replace(mean=means))
            shared = shared._replace(priors=priors._replace(mean=None))
        block = dataclasses.replace(refits, batch=Batch(own, shared))
        starts, box = jax.tree.map(
            lambda leaf, ys=ys: np.repeat(leaf, len(ys), axis=0), (optimum.params, optimum.box)
        )
        lanes = np.arange(len(ys), dtype=np.int32)
        params, norm, settled = solve(block, lanes, starts[:, None], box, lanes < count)
        found.append(params[:count][(settled & (norm < np.inf))[:count]])
    return np.concatenate(found)


def percentiles(optimum: Optimum, params: np.ndarray, level: float) -> Box:
    """The central `level` of the refits' parameters."""
    if not len(params):
        return Box(*np.full((2, 1, params.shape[1]), np.nan, params.dtype))
    ends = np.quantile(params, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    # An undetermined parameter stays where its refits start, which would pass for precision.
    known = optimum.stderr < np.inf
    return Box(*np.where(known, ends[:, None].astype(params.dtype), np.stack(optimum.box)))


def _simulate(
    refits: Refits, params: Array, dof: int, samples: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, int]]:
    """Blocks of data sets, all of one shape, and how many in each are not padding."""
    plan, inputs = refits.plan, refits.inputs(0)
    x, y, sigma = as_floats((inputs.x, inputs.y, inputs.sigma), plan.data.dtype)
    layout = Layout.of(y, plan.data.dtype)
    present = omit_missing(x, y, sigma, plan.spec.omit, plan.spec.form.curves)[1]
    kept = layout.flatten(present, both_parts=True) > 0
    problem = FitJob(plan, inputs).setup().problem
    mean = layout.flatten(problem.run(_curve, plan.data, plan.parameters.take(params)))[kept]
    observed = layout.flatten(y)
    factor = _noise_factor(sigma, layout, kept)
    difference = observed[kept] - mean
    residual = np.linalg.solve(factor, difference) if factor.ndim == 2 else difference / factor
    robust = plan.loss.rho is not None
    if not robust and not plan.spec.absolute:
        # Centred, and inflated to the estimated variance: a fit absorbs some of the noise.
        centred = residual - residual.mean()
        residual = centred * (np.hypot.reduce(residual) / (np.hypot.reduce(centred) or 1))
    residual = residual * np.sqrt(len(residual) / max(dof, 1))

    size = min(samples, max(_BLOCK_VALUES // layout.size, 1))
    for done in range(0, samples, size):
        shape = size, len(mean)
        if plan.spec.poisson:
            values = rng.poisson(np.maximum(mean, 0), shape)
        else:
            known = plan.spec.absolute and not robust
            noise = rng.standard_normal(shape) if known else rng.choice(residual, shape)
            if not plan.spec.absolute:  # the noise level is uncertain too, as in Student's t
                noise = noise * np.sqrt(dof / rng.chisquare(dof, (size, 1)))
            values = mean + (noise @ factor.T if factor.ndim == 2 else noise * factor)
        ys = np.tile(observed, (size, 1))
        ys[:, kept] = values
        yield layout.unflatten(ys), min(size, samples - done)


def _curve(problem: Rows, data: Layout, x: Array) -> Array:
    return problem.collect(lambda block: data.unflatten(block.model(x)[: data.size]))


def _noise_factor(sigma: Any, layout: Layout, kept: Any) -> np.ndarray:
    """The deviations of the kept values, or the Cholesky factor of their covariance."""
    shape = layout.shapes[0]
    if sigma is not None and is_covariance(sigma, shape, int(np.prod(shape))):
        parts = np.kron(np.eye(1 + layout.is_complex[0]), np.nan_to_num(sigma))
        return np.linalg.cholesky(parts[np.ix_(kept, kept)])
    spread = np.broadcast_to(1 if sigma is None else sigma, shape)
    return np.asarray(layout.flatten(spread, both_parts=True))[kept]
