"""Several curves in one fit: `y` as a dict, or as a tuple of arrays of any shapes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.forms import Curves
from jaxho._fit.reading.inputs import Spec
from jaxho._fit.reading.noise import is_covariance, omit_missing
from jaxho._fit.reading.values import has_entries, read_array, read_predictors, widen_integers


def read_data(x: Any, y: Any, sigma: Any, spec: Spec) -> tuple[Any, Any, Any, Spec]:
    """The data of one fit as arrays of floats, with any curves laid end to end."""
    x, curves = widen_integers(read_predictors(x)), _find_curves(y)
    if curves is None:
        sigma = None if sigma is None else read_array(sigma, "sigma")
        return x, widen_integers(read_array(y, "y")), widen_integers(sigma), spec

    ys = [widen_integers(read_array(part, "y")) for part in curves.parts(y) or ()]
    if len(set(map(np.iscomplexobj, ys))) > 1:
        raise TypeError(
            "y mixes real and complex curves. Pass the real and imaginary parts as two curves."
        )
    if spec.omit and (xs := curves.parts(x)) is not None:
        xp = namespace_of_tree((xs, ys))
        for i, part in enumerate(ys):
            xs[i], kept = omit_missing(xs[i], xp.asarray(part), None)
            ys[i] = xp.where(kept, part, np.nan)
        x = jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(curves.collect(xs)))
    form = dataclasses.replace(spec.form, curves=curves)
    spec = dataclasses.replace(spec, form=form, pointwise=False)
    return x, curves.join(curves.collect(ys), "y"), read_sigma(sigma, curves), spec


def _find_curves(y: Any) -> Curves | None:
    """Curves of one shape in a tuple or list are just the rows of an array."""
    if isinstance(y, Mapping) and y:
        return Curves(tuple(y), tuple(read_array(y[name], "y").shape for name in y))
    if not (isinstance(y, tuple | list) and y and has_entries(y[0])):
        return None
    shapes = tuple(read_array(part, "y").shape for part in y)
    return Curves(None, shapes) if len(set(shapes)) > 1 else None


def read_sigma(sigma: Any, curves: Curves) -> Any:
    """One sigma for all curves, from one for each: a scalar, an array or a covariance matrix."""
    parts = curves.parts(sigma)
    if parts is None:
        if isinstance(sigma, Mapping):
            raise ValueError(f"sigma names {list(sigma)}, which are not the curves of y.")
        return None if sigma is None else widen_integers(read_array(sigma, "sigma"))
    parts = [widen_integers(read_array(part, "sigma")) for part in parts]
    xp, sizes = namespace_of_tree(parts), [int(np.prod(shape)) for shape in curves.shapes]
    matrices = list(map(is_covariance, parts, curves.shapes, sizes))
    parts = [
        part if matrix else xp.broadcast_to(part, shape).ravel()
        for part, shape, matrix in zip(parts, curves.shapes, matrices, strict=True)
    ]
    if not any(matrices):
        return xp.concatenate(parts)
    # The sign keeps a negative deviation an error.
    blocks = [part if part.ndim == 2 else xp.diag(part * abs(part)) for part in parts]
    return xp.block(
        [
            [block if i == j else xp.zeros((len(block), size)) for j, size in enumerate(sizes)]
            for i, block in enumerate(blocks)
        ]
    )
