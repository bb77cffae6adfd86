"""The values, errors and intervals of tied parameters, from those of the others."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.flat import flatten_traced
from jaxho._arguments.unknowns import Parameters
from jaxho._core.arrays import namespace_of_tree
from jaxho._core.problem import Box
from jaxho._core.status import Status
from jaxho._fit.single.estimates import Estimates, Numbers, like
from jaxho._fit.single.guessed import Start
from jaxho._fit.uncertainty.optimum import Optimum, boxes
from jaxho._fit.uncertainty.propagation import linearise
from jaxho._jax.context import is_traced
from jaxho._jax.programs import call_compiled

F = TypeVar("F", bound=Estimates)
# A tie need not be monotonic, so it is sampled at this many points across an interval.
_SAMPLES = 33
# A tie still holds if it is met to this many rounding units.
_ROUNDING = 16


def finish(fit: F, start: Start) -> F:
    """`fit` with its tied parameters filled in, and in standard form where nothing then breaks."""
    if start.others is not None:  # the caller asked for no list of minima
        fit = fit._with_solution(minima=None)
    fit = fit if start.ties is None else _filled(fit)
    # A constraint may tell like terms apart, or the two signs of a width.
    for standardise in () if fit._request.constraints else start.standardisers:
        numbers = standardise(fit._numbers)
        if start.ties is not None and numbers is not fit._numbers:
            numbers = _where_ties_hold(fit, numbers)
        fit = dataclasses.replace(fit, _numbers=numbers)
    if start.ties is None or fit._inputs.bounds is None:
        return fit
    solution, outside = fit._numbers.solution, out_of_bounds(fit).any(axis=-1)
    xp = namespace_of_tree((solution.status, outside))
    status = xp.where(outside & (solution.status > 0), Status.INFEASIBLE.value, solution.status)
    return fit._with_solution(status=like(solution.status, status))


def _where_ties_hold(fit: Estimates, numbers: Numbers) -> Numbers:
    """For each fit, `numbers` if their parameters meet the ties, and otherwise its own."""
    flat = fit._flat(numbers.solution.x)
    xp, slack = namespace_of_tree(flat), _ROUNDING * np.finfo(flat.dtype).eps * abs(flat)
    holds = xp.all(abs(apply_ties(fit, flat) - flat) <= slack, axis=-1)

    def choose(new: Any, old: Any) -> Any:
        if new is old:
            return old
        mask = holds.reshape(holds.shape + (1,) * (old.ndim - holds.ndim))
        return like(old, xp.where(mask, new, old))

    # Other minima might not meet the ties, so they stay as they were found.
    solution = dataclasses.replace(numbers.solution, minima=fit._numbers.solution.minima)
    return jax.tree.map(choose, numbers._replace(solution=solution), fit._numbers)


def out_of_bounds(fit: Estimates) -> Any:
    """Flags the tied parameters that lie outside their bounds, which do not steer a fit."""
    flat = fit._flat(fit.params)
    lower, upper = boxes(fit, fit._parameters.layout)
    return fit._tied & ((flat < lower) | (flat > upper))


def _filled(fit: F) -> F:
    ties, numbers, layout = fit._request.ties, fit._numbers, fit._parameters.layout
    assert ties is not None

    def retie(tree: Any) -> Any:
        leaves = jax.tree.leaves(tree)
        lead = leaves[0].shape[: leaves[0].ndim - len(layout.shapes[0])]
        return jax.tree.map(like, tree, layout.unflatten(apply_ties(fit, fit._flat(tree, lead))))

    changes = {"x": retie(fit.params)}
    if (history := numbers.solution.history) is not None:
        changes["history"] = history._replace(x=retie(history.x))
    if (minima := numbers.solution.minima) is not None and minima.cost.size:
        changes["minima"] = dataclasses.replace(minima, x=retie(minima.x))
    fit = fit._with_solution(**changes)

    stderr, uncertainty = fit._flat(fit.stderr), numbers.uncertainty
    xp = namespace_of_tree((fit.params, stderr))
    errors: Any = np.nan
    if uncertainty is not None:
        free = Parameters(layout, fit._request.spec.fixed)
        (_, errors), rows = linearise(fit, ties, free, with_root=True)
        errors, root = fit._flat(errors), xp.where(fit._tied[:, None], rows, uncertainty.root)
        uncertainty = uncertainty._replace(root=like(uncertainty.root, root))
    stderr = jax.tree.map(like, fit.stderr, layout.unflatten(xp.where(fit._tied, errors, stderr)))
    numbers = fit._numbers._replace(stderr=stderr, uncertainty=uncertainty)
    return dataclasses.replace(fit, _numbers=numbers)


def apply_ties(fit: Estimates, flat: Any) -> Any:
    """Flat parameters, with any leading axes, whose tied entries follow from the others."""
    ties, layout = fit._request.ties, fit._parameters.layout
    if ties is None or not flat.size:
        return flat
    rows = flat.reshape(-1, layout.size).astype(layout.dtype)
    if isinstance(fit._request.model, BlackBox) and not is_traced(flat):
        with np.errstate(all="ignore"):
            found = np.stack([layout.flatten(ties(layout.unflatten(r))) for r in np.asarray(rows)])
    else:
        found = call_compiled(_each, flatten_traced(ties, None, layout, (), ()).model, rows)
    return namespace_of_tree(found).asarray(found, flat.dtype).reshape(flat.shape)


def _each(function: Callable[[Any], Any], rows: Any) -> Any:
    return jax.vmap(function)(rows)


def tied_ends(fit: Estimates, optimum: Optimum, ends: Box, linear: Box) -> Box:
    """Profile `ends`, with those of the tied parameters filled in.

    A function of one free parameter takes its range over that one's interval, which is its own
    profile interval. A function of several keeps the `linear` one.
    """
    xp, params = namespace_of_tree((optimum, ends)), optimum.params
    tied = fit._tied
    axes = np.eye(tied.size, dtype=bool)[fit._parameters.free & ~tied][:, None, None]
    shares = np.linspace(0, 1, _SAMPLES, dtype=params.dtype)[1:-1, None, None]
    between = ends.lower + shares * (ends.upper - ends.lower)
    line = xp.concatenate([xp.stack(ends), xp.where(xp.isfinite(between), between, params)])
    # The axes are: the parameter that moves, the sample, the fit, and the parameter that follows.
    values = apply_ties(fit, xp.where(axes, line, params))
    slack = _ROUNDING * np.finfo(params.dtype).eps * abs(params)
    follows = xp.any(~(abs(values - params) <= slack), axis=1)
    lower = xp.min(xp.where(follows, xp.min(values, axis=1), np.inf), axis=0)
    upper = xp.max(xp.where(follows, xp.max(values, axis=1), -np.inf), axis=0)
    lost = xp.any(xp.isnan(xp.stack(ends)), axis=(0, 2))[:, None]
    exact = (xp.sum(follows, axis=0) == 1) & (~xp.isnan(lower + 0 * params) | lost)
    found = xp.where(exact, xp.stack([lower, upper]), xp.stack(linear))
    found = xp.where(optimum.status[:, None] > 0, xp.clip(found, *optimum.box), np.nan)
    return Box(*xp.where(tied, found, xp.stack(ends)))
