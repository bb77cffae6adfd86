"""Errors and warnings that point at the offending data. They run on the host."""

from typing import Any

import jax
import numpy as np

from jaxho._core.status import Status
from jaxho._fit.reading.inputs import Inputs
from jaxho._fit.reading.named import listed
from jaxho._fit.reading.noise import is_covariance, omit_missing
from jaxho._fit.reading.warn import warn
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.single.plan import Plan, check_counts
from jaxho._jax.context import is_traced
from jaxho._run.solution import raise_for_input

_USE_FLOAT64 = (
    "Turn on float64 with jax.config.update('jax_enable_x64', True) at start-up, "
    "and pass float64 data."
)
_SAMPLE = 4096
# Rounding blurs data if it moves a value by this share of their range.
_BLUR = 1e-4


class PrecisionWarning(UserWarning):
    """The precision cannot represent the data or resolve the fit."""


def raise_for_data(status: Any, inputs: Inputs, plan: Plan) -> None:
    """Raise if a concrete `status` blames the input, naming the entry where possible."""
    if is_traced(status):
        return
    ending, spec = int(np.asarray(status)), plan.spec
    if Status.INFEASIBLE < ending <= Status.INVALID_DATA and not is_traced(inputs):
        x, y, sigma = jax.tree.map(np.asarray, (inputs.x, inputs.y, inputs.sigma))
        x, kept = jax.tree.map(np.asarray, omit_missing(x, y, sigma, spec.omit, spec.form.curves))
        advice = Status(ending).message
        _blame("y", y, kept & (~np.isfinite(y) | (spec.poisson & (y.real < 0))), advice)
        for leaf in jax.tree.leaves(x):
            _blame("x", leaf, np.isnan(leaf), advice)
        if sigma is not None and not is_covariance(sigma, y.shape, y.size):
            unusable = ~((sigma.real > 0) & np.isfinite(sigma))
            shared = tuple(i for i in range(y.ndim) if not sigma.ndim or sigma.shape[i] == 1)
            unusable = unusable & kept.any(axis=shared).reshape(sigma.shape)
            _blame("sigma", sigma, unusable, advice)
        elif sigma is not None:
            _blame("sigma", sigma, np.diag(kept.ravel() & ~(np.diagonal(sigma) > 0)), advice)
        points = int(kept.sum()) * (1 + np.iscomplexobj(y))
        if spec.priors and not spec.absolute and ending == Status.TOO_FEW_POINTS:
            raise ValueError(
                f"{points} data points leave no degrees of freedom to estimate the noise from, "
                "which the weight of a prior depends on. Give sigma with absolute_sigma=True."
            )
        check_counts(points + len(spec.priors), int(plan.parameters.free.sum()), plan.limits)
    raise_for_input(status)


def _blame(name: str, values: np.ndarray, faulty: np.ndarray, advice: str) -> None:
    if faulty.any():
        index = tuple(map(int, np.argwhere(faulty)[0]))
        raise ValueError(f"{name}{list(index) or ''} is {values[index]}. {advice}")


def unresolved(fits: Estimates) -> str | None:
    """A warning if float32 limits a fit, or any success of a batch, or stalls most of one."""
    if fits._numbers.solution.cost.dtype != np.float32:
        return None
    status = np.asarray(fits._numbers.solution.status)
    coarse, good = np.asarray(fits._numbers.coarse) | (status == Status.STALLED), status > 0
    if not fits._batch_shape:
        return f"float32 may not resolve this fit. {_USE_FLOAT64}" if coarse else None
    if count := np.sum(coarse & good):
        first = ", ".join(map(str, np.argwhere(coarse & good)[0]))
        return (
            f"float32 may not resolve {count} of the {good.sum()} successful fits. The first is "
            f"fits[{first}]. {_USE_FLOAT64}"
        )
    if 2 * coarse.sum() > np.sum(status != Status.UNFINISHED):
        return f"float32 may not resolve {coarse.sum()} of the fits, which failed. {_USE_FLOAT64}"
    return None


def warn_if_unresolved(fits: Estimates) -> None:
    """Warn if rounding limits a fit. In float64, only if a parameter rounds by over its error."""
    if fits._numbers.solution.cost.dtype == np.float32:
        if message := unresolved(fits):
            warn(message, PrecisionWarning)
        return
    if not (coarse := np.asarray(fits._numbers.coarse)).any():
        return
    values, errors = (np.asarray(fits._flat(tree)) for tree in (fits.params, fits.stderr))
    blurred = (errors > 0) & (errors < np.finfo(np.float64).eps * abs(values))
    blurred &= (coarse & np.asarray(fits.success))[..., None]
    if blurred.any():
        names = listed(fits.names, blurred.reshape(-1, blurred.shape[-1]).max(axis=0))
        message = (
            f"float64 rounds {names} by more than the error. Move the zero of its axis nearer."
        )
        warn(message, PrecisionWarning)


def warn_if_rounded(x: Any, y: Any) -> None:
    """Warn if casting to float32 blurs the data. A sample of a long array is enough to tell."""
    for name, leaf in [*(("x", leaf) for leaf in jax.tree.leaves(x)), ("y", y)]:
        if not isinstance(leaf, np.ndarray) or leaf.dtype in (np.float32, np.complex64, bool):
            continue
        values = leaf.flat[:: max(1, leaf.size // _SAMPLE)]
        values = np.concatenate([values.real, values.imag] if np.iscomplexobj(values) else [values])
        values = values[np.isfinite(values)].astype(np.float64)
        with np.errstate(over="ignore"):
            rounded = np.where(
                np.abs(values) < np.finfo(np.float32).tiny, 0, values.astype(np.float32)
            )
        error = np.abs(rounded - values).max(initial=0)
        if error > 0 and error > _BLUR * (np.ptp(values) or np.abs(values).max()):
            message = f"float32 cannot represent {name}: rounding moves it by up to {error:.3g}."
            warn(f"{message} {_USE_FLOAT64}", PrecisionWarning)
