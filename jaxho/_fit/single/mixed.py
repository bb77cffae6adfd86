"""Priors beside data whose noise is unknown, by mixed estimation (Theil and Goldberger).

A prior is absolute, so its weight depends on the noise in the data. That is estimated by a
fit without the priors, and then taken as known. The fit with them may find a better valley,
so the estimate is checked once from there.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._core import on_jax, on_numpy
from jaxho._core.arrays import namespace
from jaxho._core.status import Status
from jaxho._fit.reading.inputs import Inputs, Spec
from jaxho._fit.single.estimates import Numbers
from jaxho._jax.context import is_transformed

# Which of the fits in turn use the priors.
_USED = np.array([False, True, False, True])
# A cost that falls by less than this factor is the same minimum again.
_LOWER = 0.999


class _Estimate(NamedTuple):
    params: Any  # of the latest fit
    cost: Array  # the lowest without the priors
    scatter: Array


def run_with_priors(
    run: Callable[[Inputs], Numbers], inputs: Inputs, spec: Spec, layout: Layout
) -> tuple[Numbers, Inputs]:
    """`run(inputs)` for one fit or a batch, and the inputs with the scatter that was used."""
    priors = inputs.priors
    if priors is None or spec.absolute:
        return run(inputs), inputs
    traced, batch = is_transformed(), np.shape(priors.scatter)
    xp: Any = on_jax if traced else on_numpy
    kinds = layout.example(complex_too=True)
    p0 = jax.tree.map(lambda leaf, like: xp.asarray(leaf, like.dtype), inputs.p0, kinds)

    def advance(now: _Estimate, used: Array) -> tuple[_Estimate, Numbers]:
        start = xp.select(used, p0, now.params)
        given = priors._replace(scatter=now.scatter, used=xp.full(batch, used))
        numbers = run(inputs._replace(p0=start, priors=given))
        found = numbers if traced else jax.device_get(numbers)
        solution = found.solution
        ran = solution.status > Status.NONFINITE_START.value
        cost = (found.joint or solution).cost
        lower = ~used & ran & ~(cost > _LOWER * now.cost)  # so too if both are out of range
        cost = xp.where(lower, cost, now.cost)
        scatter = xp.where(lower, _scatter(found), now.scatter)
        # Without the priors there may be too few points to fit at all.
        too_few = ~used & (solution.status == Status.TOO_FEW_POINTS.value)
        return _Estimate(solution.x, cost, xp.where(too_few, np.inf, scatter)), numbers

    now = _Estimate(p0, xp.full(batch, np.inf, layout.dtype), xp.ones(batch, layout.dtype))
    if traced:  # one loop, so that the solver is compiled once
        now, results = xp.scan(advance, now, _USED)
        numbers = jax.tree.map(lambda leaf: leaf[-1], results)
    else:
        now, numbers = _on_host(advance, now)
    return numbers, inputs._replace(priors=priors._replace(scatter=now.scatter))


def _on_host(advance: Callable[..., Any], now: _Estimate) -> tuple[_Estimate, Numbers]:
    """The last fit is needed only if the estimate changed, and none after an interrupt."""
    for used in _USED:
        before = now
        now, latest = advance(before, used)
        if np.any(np.asarray(latest.solution.status) == Status.UNFINISHED):
            return now, latest if used else _unfinished(latest)
        if used:
            numbers = latest
        elif np.isfinite(before.cost).any() and np.array_equal(now.scatter, before.scatter):
            break
    return now, numbers


def _unfinished(numbers: Numbers) -> Numbers:
    """Fits without their priors are no results."""
    status: Any = np.zeros_like(numbers.solution.status)
    return numbers._replace(solution=dataclasses.replace(numbers.solution, status=status))


def _scatter(numbers: Numbers) -> Array:
    if numbers.uncertainty is not None:
        return numbers.uncertainty.scatter
    xp, cost = namespace(numbers.dof), numbers.solution.cost
    mean_square = 2 * cost / xp.maximum(numbers.dof, 1).astype(cost.dtype)
    return xp.where(numbers.dof > 0, xp.sqrt(mean_square), np.inf)
