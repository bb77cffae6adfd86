"""Confidence intervals for the parameters of a fit or a batch."""

import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._arguments.blackbox import BlackBox
from jaxho._core.arrays import namespace, to_device
from jaxho._core.problem import Box
from jaxho._derivatives.tools import differentiate_as
from jaxho._fit.reading.named import listed
from jaxho._fit.reading.warn import warn
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.uncertainty import bootstrap, profile
from jaxho._fit.uncertainty.optimum import Optimum, from_zero, threshold, unsigned
from jaxho._fit.uncertainty.predict import check_level
from jaxho._fit.uncertainty.refits import Refit, Refits, has_settled, on_host
from jaxho._fit.uncertainty.tied import apply_ties, tied_ends
from jaxho._jax.context import is_traced, is_transformed
from jaxho._jax.programs import call_compiled
from jaxho._run.drive import Jit, compiling_pays, read_jit

_METHODS = ("linear", "profile", "bootstrap")
# What the work usually comes to, for choosing how to run it.
_REFITS_PER_END = 7
_STEPS_PER_REFIT = 4
# Data values in the lanes of one block of a batch. This bounds the working memory.
_BLOCK_VALUES = 2**20
# A bootstrap keeps the parameters of every sample, and this many refits in all take hours.
_MAX_SAMPLES, _MAX_SAMPLED_VALUES, _MAX_REFITS = 10**7, 2**28, 10**9

STALE = (
    "The model or the data have changed since the fit, so it cannot be repeated. "
    "Ask for intervals before changing anything that the model reads, or fit again."
)


@jax.tree_util.register_pytree_node_class
class Interval(tuple[Any, Any]):
    """The pair `(lower, upper)`, each shaped like the parameters.

    Attributes:
        failures: how many of a bootstrap's refits failed, or of a profile's ends are NaN.
        lowest: the parameters of the lowest cost that a profile met. They are the fit's own
            unless it missed a lower minimum.
    """

    failures: Any
    lowest: Any

    def __new__(cls, lower: Any, upper: Any, failures: Any, lowest: Any) -> "Interval":
        self = super().__new__(cls, (lower, upper))
        self.failures, self.lowest = failures, lowest
        return self

    lower = property(operator.itemgetter(0))
    upper = property(operator.itemgetter(1))

    def __getnewargs__(self) -> tuple[Any, ...]:
        return *self, self.failures, self.lowest

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.__getnewargs__(), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Interval":
        return cls(*children)


class _Found(NamedTuple):
    """Flat results, with a row for each fit."""

    ends: Box
    failures: Array
    lowest: Array
    fall: Array  # of χ² at the lowest point, in units of the noise
    at_edge: Array  # for each parameter
    unresolved: Array  # rounding hides the profile, so the ends are linear
    stale: Array

    @classmethod
    def plain(cls, optimum: Optimum, ends: Box) -> "_Found":
        xp, fits = namespace(optimum.params), len(optimum.params)
        none, no = xp.zeros(fits, np.int32), xp.zeros(fits, bool)
        nowhere = xp.zeros(optimum.params.shape, bool)
        return cls(ends, none, optimum.params, xp.zeros_like(optimum.params[:, 0]), nowhere, no, no)


def interval(
    fit: Estimates, level: float, method: str, samples: int, seed: int, jit: Jit
) -> Interval:
    """The intervals of `Fit.interval`, found on flat rows and then shaped like the parameters."""
    if method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}, not {method!r}.")
    check_level(level)
    jit, batch, traced = read_jit(jit), fit._batch_shape, is_transformed()
    if traced and method != "linear":
        if method == "bootstrap" or isinstance(fit._request.model, BlackBox):
            what = "A bootstrap" if method == "bootstrap" else "The profile of a BlackBox"
            raise TypeError(f"{what} cannot run inside jit, vmap or grad. Return the fit first.")
    elif method != "linear" and not batch:
        require_minimum(fit)
    fit = jax.tree.map(jax.numpy.asarray, fit) if traced else on_host(fit)
    if len(batch) > 1:
        fit = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(batch) :]), fit)

    layout, sizes = fit._parameters.layout, unsigned(fit)
    with np.errstate(all="ignore"):
        optimum = Optimum.of(fit, layout.dtype)
        linear = optimum.linear(threshold(fit, level, layout.dtype))
        if method == "linear":
            found = _Found.plain(optimum, linear)
        elif method == "profile":
            found = _profile_in_blocks(fit, level, jit)
        else:
            found = _bootstrap_each(fit, level, samples, seed, jit, sizes)
        ends = found.ends._replace(lower=from_zero(found.ends.lower, optimum.params, sizes))
        if method == "profile" and fit._request.ties is not None:
            linear = linear._replace(lower=from_zero(linear.lower, optimum.params, sizes))
            ends = tied_ends(fit, optimum, ends, linear)
            found = found._replace(lowest=apply_ties(fit, found.lowest))
        found = found._replace(ends=ends)
    if not traced:
        _raise_or_warn(fit, found, samples if method == "bootstrap" else None)

    def shaped(rows: Array) -> Any:
        return layout.unflatten(rows.reshape(*batch, -1))

    parts = *map(shaped, found.ends), found.failures.reshape(batch), shaped(found.lowest)
    return Interval(*(parts if traced else to_device(parts)))


def require_minimum(fit: Estimates) -> None:
    if not has_settled(np.asarray(fit._numbers.solution.status)):
        raise ValueError(f"Refits need a fit that has converged. {fit.solution.message}")


def _join(parts: list[_Found], total: int) -> _Found:
    if len(parts) == 1 and len(parts[0].fall) == total:
        return parts[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *parts)


def _profile_in_blocks(fit: Estimates, level: float, jit: Jit) -> _Found:
    total, free = math.prod(fit._batch_shape), int(np.sum(fit._parameters.free & ~fit._tied))
    if free > profile.MAX_PROFILED:
        raise ValueError(
            f"Profiling {free} parameters is past the limit of {profile.MAX_PROFILED}. "
            "Use method='linear' or method='bootstrap'."
        )
    expected = 2 * free * total * _REFITS_PER_END
    if not fit._batch_shape or is_traced(fit):
        return _profile_block(fit, level, jit, expected)
    # Powers of two, so that batches of similar sizes share a program.
    most = max(_BLOCK_VALUES // (2 * free * max(fit._inputs.y[0].size, 64)), 1)
    size = min(1 << most.bit_length() - 1, 1 << (total - 1).bit_length())
    size = 1 if isinstance(fit._request.model, BlackBox) else size
    parts = []
    for first in range(0, total, size):
        rows = np.arange(first, first + size)
        block = jax.tree.map(operator.itemgetter(np.minimum(rows, total - 1)), fit)
        parts.append(_profile_block(block, level, jit, expected, rows < total))
    return _join(parts, total)


def _profile_block(
    fit: Estimates, level: float, jit: Jit, expected: int, real: Any = True
) -> _Found:
    refits = Refits.of(fit, expected)
    optimum = Optimum.of(fit, refits.plan.data.dtype)
    optimum = optimum._replace(status=optimum.status * real)
    arguments = refits, optimum, threshold(fit, level, refits.plan.data.dtype)
    if is_transformed():
        found = call_compiled(_profile, *jax.lax.stop_gradient(arguments))
        return differentiate_as(_refuse_derivatives, arguments, found)
    if _compiles(refits, arguments, jit, expected):
        return on_host(call_compiled(_profile, *arguments))
    return _profile(*arguments)


def _refuse_derivatives(_: Any) -> Any:
    raise TypeError(
        "A profile interval cannot be differentiated. Use method='linear', or jax.lax."
        "stop_gradient on the fit and on all that its model reads."
    )


def _compiles(refits: Refits, work: Any, jit: Jit, expected: int) -> bool:
    if refits.needs_host or jit != "auto":
        return jit is True and not refits.needs_host
    return compiling_pays(work, refits.plan.workload, expected * _STEPS_PER_REFIT)


def _profile(refits: Refits, optimum: Optimum, threshold: Array) -> _Found:
    xp, parameters, fits = namespace(threshold), refits.plan.parameters, len(threshold)
    owners = xp.arange(fits, dtype=np.int32)
    baseline = refits.baseline(optimum)
    rays = profile.Rays.of(optimum, baseline, threshold, parameters.free)
    value, at_edge, lowest, fall = profile.find_ends(refits, rays)

    def each_parameter(free: Array, fixed: Array) -> Array:
        places = np.maximum(np.cumsum(parameters.free) - 1, 0)
        return xp.where(parameters.free, free[..., places], fixed)

    usable = has_settled(optimum.status) & ~baseline.stale
    linear = usable & ~profile.resolves(baseline, threshold)
    ends = each_parameter(value.reshape(fits, 2, -1), optimum.params[:, None])
    ends = xp.where(linear[:, None, None], xp.stack(optimum.linear(threshold), axis=1), ends)
    best = xp.argmax(fall.reshape(fits, -1), axis=1) + owners * (len(fall) // fits)
    return _Found(
        ends=Box(ends[:, 0], ends[:, 1]),
        failures=xp.sum(xp.isnan(ends).reshape(fits, -1), axis=1, dtype=np.int32),
        lowest=lowest[best],
        fall=fall[best],
        at_edge=each_parameter(xp.any(at_edge.reshape(fits, 2, -1), axis=1), xp.asarray(False)),
        unresolved=linear & (baseline.unit < np.inf),
        stale=baseline.stale & has_settled(optimum.status),
    )


def _bootstrap_each(
    fit: Estimates, level: float, samples: int, seed: int, jit: Jit, sizes: np.ndarray
) -> _Found:
    if fit._request.spec.uncertain is not None:
        raise ValueError("A fit with sigma_x has no bootstrap. Use method='profile' or 'linear'.")
    samples, seed = operator.index(samples), operator.index(seed)
    if samples < (least := round(2 / (1 - level)) - 1):
        raise ValueError(f"A bootstrap at level {level} needs samples={least} or more.")
    total = math.prod(fit._batch_shape)
    most = min(_MAX_SAMPLES, _MAX_SAMPLED_VALUES // len(sizes), _MAX_REFITS // total)
    if samples > most:
        raise ValueError(
            f"samples={samples} is past the limit of {most} for {total} fit{'s' * (total > 1)} of "
            f"{len(sizes)} parameters. A few thousand give two digits of an interval's reach."
        )
    fits = (jax.tree.map(operator.itemgetter(i), fit) for i in range(total))
    return _join(
        [
            _bootstrap(one, level, samples, seed, jit, samples * total, sizes)
            for one in (fits if fit._batch_shape else [fit])
        ],
        total,
    )


def _bootstrap(
    fit: Estimates,
    level: float,
    samples: int,
    seed: int,
    jit: Jit,
    expected: int,
    sizes: np.ndarray,
) -> _Found:
    refits = Refits.of(fit, expected)
    optimum = Optimum.of(fit, refits.plan.data.dtype)
    stale = refits.baseline(optimum).stale
    settled = has_settled(optimum.status)
    if settled and not optimum.scatter < np.inf:  # there is no noise to simulate
        return _Found.plain(optimum, optimum.linear(np.ones(1, optimum.params.dtype)))

    def solve(*arguments: Any) -> Refit:
        if _compiles(arguments[0], arguments, jit, expected):
            return on_host(call_compiled(Refits.solve, *arguments))
        return Refits.solve(*arguments)

    params: Any = optimum.params[:0]
    if settled and not stale:
        params = bootstrap.resample(refits, optimum, int(fit.dof), samples, seed, solve)
        params = apply_ties(fit, params)
        params = np.where(sizes & (optimum.params >= 0), abs(params), params)
    found = _Found.plain(optimum, bootstrap.percentiles(optimum, params, level))
    failures: Any = np.array([samples - len(params)], np.int32)
    return found._replace(failures=failures, stale=stale & settled)


def _raise_or_warn(fit: Estimates, found: _Found, samples: int | None) -> None:
    """Raise or warn about whatever the numbers alone would hide."""
    if found.stale.any():
        raise ValueError(STALE)
    messages = []

    def note(flags: Any, message: str) -> None:
        if flags.any():
            rows = np.flatnonzero(flags)
            where = f"In {len(rows)} of {len(flags)} fits, first in fit {rows[0]}: "
            messages.append(where * bool(fit._batch_shape) + message)

    def names(flags: Any) -> str:
        return listed(fit.names, flags[np.argmax(flags.any(axis=1))])

    # A batch shows its own failed fits, and their intervals are NaN.
    failed = (found.failures > 0) & has_settled(fit._numbers.solution.status.reshape(-1))
    if samples is None:
        lost = (np.isnan(found.ends.lower) | np.isnan(found.ends.upper)) & failed[:, None]
        note(failed, f"The refits did not converge, so the interval of {names(lost)} has a NaN.")
    else:
        count = f"{found.failures[np.argmax(failed)]} of {samples} bootstrap refits failed"
        note(failed, f"{count}. They are left out, so the intervals may be too narrow.")
    note(found.fall > 0, lower_minimum(found.fall[np.argmax(found.fall > 0)], "its `lowest`"))
    edge = f"The interval of {names(found.at_edge)} ends where the model stops being finite."
    note(found.at_edge.any(axis=1), f"{edge} Set a bound if that is its true limit.")
    if fit._numbers.solution.cost.dtype == np.float32:  # in float64 such a fit is exact
        note(found.unresolved, "float32 cannot resolve the profile, so the intervals are linear.")
    for message in messages:
        warn(message)


def lower_minimum(fall: Any, where: str) -> str:
    return (
        f"Profiling found a lower minimum: χ² falls by at least {fall:.3g} variances of the "
        f"noise. The result is about the wrong point, so fit again from {where}."
    )
