"""Finished fits as flat arrays, with one row for each fit."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._core.arrays import largest, namespace, namespace_of_tree
from jaxho._core.problem import Box
from jaxho._fit.reading.named import NamedModel
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.uncertainty.predict import student_quantile


class Optimum(NamedTuple):
    """A fit's `Numbers` and bounds as flat rows, which intervals start from."""

    params: Array
    stderr: Array
    box: Box
    root: Array  # of the covariance for a unit scatter, without the open directions
    scatter: Array
    cost: Array
    status: Array

    @classmethod
    def of(cls, fit: Estimates, dtype: np.dtype) -> "Optimum":
        """One row for each fit, fixed parameters included. `fit` must be traced, or on NumPy."""
        uncertainty, solution = fit._uncertainty, fit._numbers.solution
        params, layout = fit._flat(fit.params), fit._parameters.layout
        xp, box = namespace(params), boxes(fit, dataclasses.replace(layout, dtype=dtype))
        found = cls(
            params.astype(dtype),
            fit._flat(fit.stderr).astype(dtype),
            Box(*(xp.broadcast_to(side, params.shape) for side in box)),
            xp.where(uncertainty.ranked[..., None, :], uncertainty.root, 0).astype(dtype),
            uncertainty.scatter,
            solution.cost,
            solution.status,
        )
        # A result kept in float32 may have been rounded across a bound.
        found = found._replace(params=xp.clip(found.params, *found.box))
        return (
            found if fit._batch_shape else jax.tree.map(lambda leaf: xp.asarray(leaf)[None], found)
        )

    def linear(self, quantile: Any) -> Box:
        """`params ± quantile · stderr`, inside the bounds."""
        xp, half = namespace(self.params), quantile[:, None] * self.stderr
        return Box(*(xp.clip(self.params + step, *self.box) for step in (-half, half)))


def threshold(fit: Estimates, level: float, dtype: np.dtype) -> Array:
    """For each fit: Student's t if the noise is estimated, and the root of χ² if it is known."""
    xp, dof = namespace(fit.dof), fit._totals.dof.reshape(-1)
    if fit._request.spec.absolute:
        return xp.broadcast_to(student_quantile(level, np.inf, dtype), dof.shape)
    return student_quantile(level, dof, dtype)


def boxes(fit: Estimates, layout: Layout) -> Any:
    """The bounds as flat vectors, which broadcast against the batch."""
    bounds, batch = fit._inputs.bounds or (None, None), fit._batch_shape
    if not (batch and jax.tree.leaves(bounds)):
        return layout.box(bounds)
    xp = namespace_of_tree(bounds)
    rows = jax.tree.map(
        lambda leaf: xp.asarray(leaf).reshape(-1, *leaf.shape[len(batch) :]), bounds
    )
    return Box(*(side.reshape(*batch, -1) for side in xp.call(_boxes, layout, rows)))


def _boxes(layout: Layout, bounds: Any) -> Any:
    return jax.vmap(layout.box)(bounds)


def unsigned(fit: Estimates) -> np.ndarray:
    """Flags the parameters, such as widths, that the model reports positive whatever their sign.

    Their profile is symmetric about zero, so the negative part of an interval says nothing.
    """
    model, spec, names = fit._request.model, fit._request.spec, fit.names
    is_named = isinstance(model, NamedModel) and sorted(model.parameters) == names
    if not is_named or fit._request.constraints:
        return np.zeros(len(names), bool)
    # A change of sign may need others to change too, as that of a frequency needs its phase.
    bounded = [side if isinstance(side, dict) else names for side in fit._inputs.bounds or ()]
    held = {names[i] for i in [*np.flatnonzero(~fit._parameters.free), *spec.priors]}

    def flips(name: str) -> bool:
        params = dict.fromkeys(names, np.ones(())) | {name: -np.ones(())}
        others = held | (set().union(*bounded) - {name})
        with np.errstate(all="ignore"):
            return bool(model.standardise(params, {}, others, names)[name][0] == 1)

    return np.array(list(map(flips, names)))


def from_zero(values: Any, params: Any, chosen: Any) -> Any:
    """`values`, raised to zero for the `chosen` parameters unless the fit has them negative."""
    xp = namespace_of_tree((values, params))
    return xp.where(chosen & (params >= 0), xp.maximum(values, 0), values)


def regression(root: Array, axis: Array) -> Array:
    """How all parameters follow the one that `axis` flags, in the linearised model."""
    xp = namespace(root)
    row = xp.sum(xp.where(axis[..., None], root, 0), axis=-2)
    scale = xp.reciprocal(largest(row))[..., None]  # squares may overflow
    row = row * scale
    slopes = xp.sum(root * row[..., None, :], axis=-1) * scale
    return xp.where(axis, 1, slopes * xp.reciprocal(xp.sum(row * row, axis=-1))[..., None])
