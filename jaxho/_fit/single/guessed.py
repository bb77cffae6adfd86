"""Starts that a model guesses for itself, for one fit or for each of a batch."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.options import read_bounds
from jaxho._core import on_jax, on_numpy
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading import named
from jaxho._fit.reading.inputs import Inputs, merge, split_batch
from jaxho._fit.reading.priors import priors_by_name
from jaxho._fit.reading.ties import Ties
from jaxho._fit.reading.values import has_entries, widen_integers
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.guessing import Guess, in_turn, run_guess
from jaxho._fit.single.standard_form import in_standard_form
from jaxho._jax.context import is_traced, is_transformed

# A shared start is judged on so many of the curves that stand out most, and so many others.
# The first few of them each propose one.
_STRONG_CURVES, _OTHER_CURVES, _PROPOSALS = 8, 8, 4


class Start(NamedTuple):
    """The arguments of a fit once the model and the ties have filled them in."""

    p0: Any
    bounds: Any
    fixed: Any
    standardisers: tuple[Callable[[Numbers], Numbers], ...] = ()  # to apply to the result in turn
    ties: Ties | None = None
    others: Any = None  # further starts that are worth a fit, as `starts` takes them


def complete(
    model: Any,
    arguments: Inputs,
    fixed: Any,
    noise: str,
    loss: str | None,
    per_fit: Collection[str] | None = None,
    shared: Any = None,
) -> Start:
    """Guess what the start leaves out. Of the `arguments`, only the data have been read.

    Args:
        per_fit: None for one fit. For a batch, what has its axis besides y and the start.
        shared: as in `fit_many`. No other parameter may take the place of such a one.
    """
    p0, bounds, batch = arguments.p0, arguments.bounds, _batch_shape(arguments.y, per_fit)
    if not named.is_named(model):
        return Start(_complete_plain(model, arguments, per_fit), bounds, fixed)
    if isinstance(model, type):
        raise TypeError(f"The model must be an instance: write {model.__name__}().")

    names = model.parameters
    given, held = named.read_partial_start(model, p0, fixed)
    limits, pinned = named.read_limits(names, bounds), named.read_chosen(names, shared, "shared")
    if not (model._is_pointwise or isinstance(arguments.y, Mapping | tuple)):
        model._check(arguments.x, np.shape(arguments.y)[len(batch) :])
    priors = priors_by_name(arguments.priors, names, batch, "priors" in (per_fit or ()))
    start = given
    if len(given) < len(names):
        guess = Guess(model, tuple(held), noise, loss)
        if model.is_built_in:  # the cache of programs keeps this, so nobody else may change it
            guess = copy.deepcopy(guess)
        inputs = _of_one_curve(arguments._replace(p0=given, bounds=named.as_bounds(limits)))
        inputs = inputs._replace(priors=priors)
        if per_fit is not None and (common := [key for key in pinned if key not in given]):
            guess, inputs = _with_shared_start(guess, inputs, per_fit, common)
        start = run_guess(guess, inputs, per_fit, model.is_built_in) | given
    if per_fit is not None:
        start = _for_each_fit(start, batch)
    limits, redundant = model.limit(limits, start), model.redundant(held)
    labelled = [key for key in given if key not in redundant]
    rules = limits, [*held, *pinned, *priors], labelled
    standardise = functools.partial(in_standard_form, model, *rules)
    return Start(start, named.as_bounds(limits), [*held, *redundant] or None, (standardise,))


def _with_shared_start(
    guess: Guess, inputs: Inputs, per_fit: Collection[str], common: list[str]
) -> tuple[Guess, Inputs]:
    """Give the `common` parameters the values that suit all curves together, and hold them.

    The mean curve and the strongest ones each propose values. For each proposal the other
    parameters of a sample of curves are guessed, and the least total misfit wins.
    """
    model, held = guess.model, list(guess.fixed)
    spare = model.redundant(held)
    # Holding a height could change which factor of a product carries its size.
    held += [key for key in common if model.redundant([*held, key]) == spare]
    holding = dataclasses.replace(guess, fixed=tuple(held))
    own, shared = split_batch(inputs, ("y", "p0", *per_fit), ("p0", "bounds", "priors"))
    traced = is_traced(inputs) or (is_transformed() and not model.is_built_in)
    xp: Any = on_jax if traced else on_numpy
    own, shared = xp.stop_gradient((jax.tree.map(xp.asarray, widen_integers(own)), shared))

    def propose(row: Inputs) -> dict[str, Any]:
        start = guess(merge(row, shared))
        return {key: start[key] for key in common}

    def misfit(values: dict[str, Any], row: Inputs) -> Any:
        one = merge(row, shared)
        return guess.misfit(holding(one._replace(p0=one.p0 | values)), one)

    with np.errstate(all="ignore"):
        rows, counts = _sample_curves(xp, own, shared)
        proposals = in_turn(xp, propose, jax.tree.map(lambda leaf: leaf[:_PROPOSALS], rows))
        misfits = in_turn(xp, lambda p: in_turn(xp, functools.partial(misfit, p), rows), proposals)
    totals = xp.sum(misfits * (counts**0.5 if guess.loss else counts), axis=1)
    best = {key: values[xp.argmin(totals)] for key, values in proposals.items()}
    return dataclasses.replace(holding, common=tuple(common)), inputs._replace(p0=inputs.p0 | best)


def _sample_curves(xp: Any, own: Inputs, shared: Inputs) -> tuple[Inputs, np.ndarray]:
    """The mean curve if all have one x, those that differ most from it, and some of the others.

    Returns:
        Those curves, and how many each stands for.
    """
    ys, total = own.y, len(own.y)
    sigma, weights = shared.sigma if own.sigma is None else own.sigma, xp.isfinite(ys)
    if own.sigma is not None and sigma.shape == (total,):
        weights = weights / sigma.reshape(total, *[1] * (ys.ndim - 1)) ** 2
    elif sigma is not None and sigma.shape == ys.shape[own.sigma is None :]:
        weights = weights / sigma**2
    weights = xp.where(xp.isfinite(weights), weights, 0).astype(ys.dtype)

    def mean(values: Any, axis: Any) -> Any:
        sums = xp.nansum(weights * values, axis=axis, keepdims=True)
        return sums / xp.nansum(weights, axis=axis, keepdims=True)

    has_one_x, points = not jax.tree.leaves(own.x), tuple(range(1, ys.ndim))
    apart = ys - mean(ys, 0) if has_one_x else ys
    order = xp.argsort(-xp.nansum(weights * (apart - mean(apart, points)) ** 2, axis=points))
    others = np.linspace(_STRONG_CURVES, total - 1, _OTHER_CURVES).astype(int)
    ranks = np.unique([*range(_STRONG_CURVES), *others]).astype(int)
    chosen = order[np.array([0] * has_one_x + [rank for rank in ranks if rank < total])]
    rows = jax.tree.map(lambda leaf: leaf[chosen], own)
    counts = np.ones(len(chosen), ys.dtype)
    if has_one_x:
        rows, counts[0] = rows._replace(y=xp.put(rows.y, 0, mean(ys, 0)[0])), total
    return rows, counts


def _complete_plain(model: Any, arguments: Inputs, per_fit: Collection[str] | None) -> Any:
    """Any model may have a `guess(x, y)`. If it lists its `parameters`, a start may be partial."""
    p0, can_guess = arguments.p0, callable(getattr(model, "guess", None))
    if p0 is None and not can_guess:
        raise TypeError(
            f"A plain function cannot guess its start, so {'p0' if per_fit is None else 'p0s'} is "
            "needed. Pass it, or build the model from jaxho.models."
        )
    names = getattr(model, "parameters", None) if can_guess and isinstance(p0, Mapping) else None
    if p0 is not None and not (isinstance(names, tuple | list) and set(names) - set(p0)):
        return p0

    def guess(inputs: Inputs) -> Any:
        x, y = inputs[:2]
        if not is_traced((x, y)) and getattr(x, "shape", None) == y.shape:
            kept = ~(np.isnan(x) | np.isnan(y))
            x, y = (x, y) if kept.all() or not kept.any() else (x[kept], y[kept])
        start = model.guess(x, y)
        layout = Layout.of(start, working_dtype(y, start, on_numpy=not is_traced((y, start))))
        flat, box = layout.flatten(start), layout.box(inputs.bounds)
        xp = namespace_of_tree((flat, box))
        return layout.unflatten(xp.stop_gradient(flat if box is None else xp.clip(flat, *box)))

    start = run_guess(guess, _of_one_curve(arguments._replace(sigma=None, p0=None)), per_fit, False)
    if p0 is None:
        return start
    return start | (
        p0 if per_fit is None else _for_each_fit(p0, _batch_shape(arguments.y, per_fit))
    )


def _of_one_curve(arguments: Inputs) -> Inputs:
    """What a guess is made from."""
    if isinstance(arguments.y, Mapping | tuple):
        raise TypeError(
            "A start is guessed from one curve. For several, use fit_many, with shared= for the "
            "parameters that they have in common."
        )
    return Inputs(*arguments[:4], read_bounds(arguments.bounds))


def _batch_shape(ys: Any, per_fit: Collection[str] | None) -> tuple[int, ...]:
    return (len(ys),) if per_fit is not None and has_entries(ys) else ()


def _for_each_fit(start: Mapping[str, Any], batch: tuple[int, ...]) -> dict[str, Any]:
    """One number stands for all fits, in the precision of the others."""
    dtype = working_dtype(dict(start), on_numpy=True)

    def spread(value: Any) -> Any:
        xp = namespace_of_tree(value)
        return xp.broadcast_to(xp.asarray(value, dtype) if type(value) is float else value, batch)

    return {key: value if np.ndim(value) else spread(value) for key, value in start.items()}
