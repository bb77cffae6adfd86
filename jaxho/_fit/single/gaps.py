"""The points that a missing predictor spoils, besides its own."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from jaxho._arguments.blackbox import BlackBox
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.inputs import Inputs, Request, merge, split_batch
from jaxho._fit.reading.noise import omit_missing
from jaxho._fit.single.plan import as_floats
from jaxho._fit.single.rows import map_rows
from jaxho._jax.context import is_traced


def without_spoilt(
    request: Request, inputs: Inputs, dtype: np.dtype, per_fit: Collection[str] | None
) -> Inputs:
    """`inputs`, with a NaN in y wherever the model reads a NaN in x, if those are to be omitted.

    Shapes cannot tell: two columns of x may both enter each of two columns of y. If every value
    of a curve reads it, as through the range of x, that is taken for a mere normalisation.

    Args:
        per_fit: None for one fit. For a batch, what has its axis besides y and the start.
    """
    if not (request.spec.omit and any(map(_may_hold_nan, jax.tree.leaves(inputs.x)))):
        return inputs
    opaque, model = isinstance(request.model, BlackBox), request.spec.form.adapt(request.tied_model)
    curves = request.spec.form.curves
    if opaque and is_traced(inputs[:4]):
        return inputs  # it is given the NaN itself, so the fit fails at its start

    def spoilt(own: Inputs, shared: Inputs) -> Any:
        x, y, _, p0 = as_floats(merge(own, shared)[:4], dtype)
        xp = namespace_of_tree(y)
        filled, kept = omit_missing(x, xp.zeros_like(y), None, curves=curves)
        lost = xp.isnan(model(p0, x)) & ~xp.isnan(model(p0, filled))
        if curves is None:
            return lost & kept & ~xp.all(lost | ~kept)
        return lost & kept & ~curves.join(jax.tree.map(xp.all, curves.split(lost | ~kept)))

    xp, batched = namespace_of_tree(inputs[:4]), ("y", "p0", *(per_fit or ()))
    x, y, p0 = xp.stop_gradient((inputs.x, inputs.y, inputs.p0))
    if per_fit is None:
        y, p0 = jax.tree.map(lambda leaf: xp.asarray(leaf)[None], (y, p0))
    own, shared = split_batch(Inputs(x, y, None, p0, None), batched, ())
    if opaque:
        with np.errstate(all="ignore"):
            lost = spoilt(jax.tree.map(lambda leaf: leaf[0], own), shared)
    else:
        lost = map_rows(spoilt, own, shared, serial=True)[0 if per_fit is None else ...]
    if not (is_traced(lost) or lost.any()):  # so that a batch is not copied
        return inputs
    return inputs._replace(y=namespace_of_tree((lost, inputs.y)).where(lost, np.nan, inputs.y))


def _may_hold_nan(leaf: Any) -> bool:
    return leaf.dtype.kind in "fc" and (is_traced(leaf) or bool(np.isnan(leaf).any()))
