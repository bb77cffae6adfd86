"""A result in its model's standard form: positive widths, and like terms in order."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.named import Limits, NamedModel
from jaxho._fit.single.estimates import Numbers
from jaxho._jax.context import is_traced
from jaxho._run.starts import Minima, merge_copies


def in_standard_form(
    model: NamedModel,
    limits: Limits,
    held: Collection[str],
    labelled: Collection[str],
    numbers: Numbers,
) -> Numbers:
    """Errors, covariance, marks and history all follow the parameters to their standard form."""
    solution, names = numbers.solution, model.parameters
    if any(np.shape(value) != np.shape(solution.status) for value in solution.x.values()):
        return numbers
    xp, keys = namespace_of_tree((solution.x, limits)), sorted(names)
    if (minima := solution.minima) is not None and minima.cost.size:
        # With the minima along the first axis, the bounds of a batch broadcast against them.
        found = {key: xp.asarray(value).T for key, value in minima.x.items()}
        with np.errstate(all="ignore"):
            moved = model.standardise(found, limits, held, labelled)
        flat = xp.stack([moved[key][0].T for key in keys], axis=-1).astype(minima.cost.dtype)
        errors = xp.stack([xp.asarray(numbers.stderr[key]) for key in keys], axis=-1)
        minima = Minima(flat, xp.asarray(minima.cost), xp.asarray(minima.count))
        minima = merge_copies(minima, errors)
        x = {key: minima.x[..., k] for k, key in enumerate(keys)}
        solution = dataclasses.replace(solution, minima=dataclasses.replace(minima, x=x))
        numbers = numbers._replace(solution=solution)
    params = {key: xp.asarray(value) for key, value in solution.x.items()}
    with np.errstate(all="ignore"):
        moved = model.standardise(params, limits, held, labelled)
    if not xp.traced and all(np.array_equal(moved[k][0], params[k], equal_nan=True) for k in keys):
        return numbers

    def stack(columns: Any) -> Any:
        return xp.stack([xp.broadcast_to(c, np.shape(solution.status)) for c in columns], axis=-1)

    values, source, sign = map(stack, zip(*(moved[key] for key in keys), strict=True))
    source, sign = xp.asarray([keys.index(key) for key in names])[source], sign.astype(np.int8)

    def gather(tree: Any, index: Any) -> Any:
        return xp.take_along_axis(xp.stack([tree[key] for key in keys], axis=-1), index, axis=-1)

    def like(old: Any, new: Any) -> Any:
        if isinstance(old, dict):
            return {key: like(old[key], new[..., k]) for k, key in enumerate(keys)}
        return _like(old, new)

    history, uncertainty = solution.history, numbers.uncertainty
    if history is not None:
        shift = values - sign * gather(params, source)
        path = sign[..., None, :] * gather(history.x, source[..., None, :]) + shift[..., None, :]
        history = history._replace(x=like(history.x, path))
    if uncertainty is not None:
        root = xp.take_along_axis(xp.asarray(uncertainty.root), source[..., None], axis=-2)
        uncertainty = uncertainty._replace(root=like(uncertainty.root, sign[..., None] * root))
    active = like(solution.active_bounds, sign * gather(solution.active_bounds, source))
    return numbers._replace(
        solution=dataclasses.replace(
            solution, x=like(solution.x, values), active_bounds=active, history=history
        ),
        stderr=like(numbers.stderr, gather(numbers.stderr, source)),
        uncertainty=uncertainty,
    )


def _like(old: Any, new: Any) -> Any:
    """`new`, with the type of `old`, and on its devices."""
    new = new.astype(old.dtype)
    on_device = isinstance(old, jax.Array) and not is_traced((old, new))
    return jax.device_put(new, old.sharding) if on_device else new
