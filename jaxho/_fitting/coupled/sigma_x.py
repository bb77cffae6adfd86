"""Reading the errors in x, and refusing what does not go with them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxho._base.arrays import is_traced, namespace_of_tree
from jaxho._fitting.coupled.coupling import check_choices
from jaxho._fitting.reading.inputs import Inputs, Spec
from jaxho._fitting.reading.noise import is_covariance, omit_missing
from jaxho._fitting.reading.values import column_names, has_entries, holds_masks, read_array
from jaxho._inputs.options import Options


def read_sigma_x(
    sigma_x: Any, inputs: Inputs, spec: Spec, options: Options, starts: Any
) -> tuple[Inputs, Spec]:
    """`inputs` with an error for every entry of x, and `spec` with the columns that have any."""
    if sigma_x is None:
        return inputs, spec
    x, y, sigma = inputs[:3]
    _check_arguments(inputs, spec, options, starts)
    errors = _like(sigma_x, x, "sigma_x", iter([kind.columns for kind in spec.form.kinds]))
    xp, leaves = namespace_of_tree((errors, y)), jax.tree.leaves(errors)
    spec = dataclasses.replace(spec, omit=spec.omit or holds_masks(sigma_x))
    if spec.omit:
        lost = xp.any(xp.concatenate([xp.isnan(e).reshape(len(y), -1) for e in leaves], 1), axis=1)
        y = xp.where(lost.reshape(-1, *(1,) * (y.ndim - 1)), np.nan, y)
    if not is_traced((x, y, sigma, errors)):
        x, data, sigma = jax.tree.map(np.asarray, (x, y, sigma))
        kept = np.asarray(omit_missing(x, data, sigma, spec.omit)[1])
        for leaf in leaves:
            _check_values(np.asarray(leaf), np.asarray(kept.reshape(len(y), -1).any(axis=1)))

    uncertain: list[bool] = []
    for values, leaf in zip(jax.tree.leaves(x), leaves, strict=True):
        leaf = leaf.reshape(len(y), -1)
        flags = np.ones(leaf.shape[1], bool) if is_traced(leaf) else (np.asarray(leaf) > 0).any(0)
        if flags.any() and values.dtype.kind == "c":
            raise TypeError("A complex x cannot have errors. Pass its parts as two predictors.")
        uncertain += (flags & (values.dtype != bool)).tolist()
    spec = dataclasses.replace(spec, uncertain=tuple(uncertain), pointwise=False)
    return inputs._replace(y=y, sigma_x=errors), spec


def _check_arguments(inputs: Inputs, spec: Spec, options: Options, starts: Any) -> None:
    x, y, sigma = inputs[:3]
    check_choices(options.choices, "sigma_x")
    refused = {
        "several curves in y. Stack them, with a label in x": spec.form.curves,
        "a loss. Leave outliers out with an infinite sigma": options.choices.loss,
        "a covariance matrix as sigma": sigma is not None and is_covariance(sigma, y.shape, y.size),
        "a Jacobian of your own, which has no slopes in x": options.derivative,
        "a mesh": spec.mesh is not None,
        "starts. Search without sigma_x, and start from what that finds": starts is not None,
    }
    for what, given in refused.items():
        if given:
            raise ValueError(f"sigma_x cannot be combined with {what}.")
    if not spec.pointwise:
        raise ValueError(
            "sigma_x needs pointwise=True: the promise that row i of the model depends on row i "
            "of x alone."
        )
    shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
    if not (y.ndim and shapes and all(shape[:1] == y.shape[:1] for shape in shapes)):
        raise ValueError(
            f"With sigma_x, every array in x needs one row for each row of y, but x has the shapes "
            f"{shapes} and y {y.shape}. Pass several predictors as columns, a tuple or a dict."
        )


def _like(value: Any, x: Any, name: str, tables: Any) -> Any:
    """`value` in the shapes of `x`. `tables` yields the names of each array's columns, if any."""
    if x is None:
        return None
    if isinstance(x, Mapping):
        keys = list(x) if type(x) is not dict else sorted(x)  # the order of the leaves
        parts = zip(keys, _by_name(value, keys, name), strict=True)
        kind: Any = type(x)
        return kind({key: _like(part, x[key], f"{name}[{key!r}]", tables) for key, part in parts})
    if isinstance(x, tuple):
        named = isinstance(value, Mapping) or not has_entries(value)
        entries = _by_name(value, getattr(x, "_fields", range(len(x))), name) if named else value
        if len(entries) != len(x):
            raise ValueError(f"x holds {len(x)} predictors, so {name} needs an entry for each.")
        found = [_like(entries[i], part, f"{name}[{i}]", tables) for i, part in enumerate(x)]
        return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(found))
    columns = next(tables, ())
    if columns and (isinstance(value, Mapping) or column_names(value)):
        each = [_spread(part, x.shape[:1], name) for part in _by_name(value, columns, name)]
        return namespace_of_tree(each).stack(each, axis=1)
    return _spread(value, x.shape, name)


def _by_name(value: Any, keys: Any, name: str) -> list[Any]:
    """An entry for each key. What is not named is exact."""
    if not has_entries(value):
        return [value] * len(keys)
    given = list(value) if isinstance(value, Mapping) else column_names(value)
    if not given or set(given) - set(keys):
        raise ValueError(f"{name} must be one number, or name some of the predictors {list(keys)}.")
    return [value[key] if key in given else None for key in keys]


def _spread(value: Any, shape: tuple[int, ...], name: str) -> Any:
    if isinstance(value, Mapping):
        raise ValueError(f"{name} names {list(value)}, but x has no names there.")
    array = read_array(0.0 if value is None else value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    xp = namespace_of_tree(array)
    try:
        return xp.broadcast_to(1.0 * xp.asarray(array), shape)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {array.shape}. It must be a scalar, have an entry for each column "
            f"of x, or have the shape of x, {shape}."
        ) from error


def _check_values(errors: np.ndarray, kept: np.ndarray) -> None:
    bad = ~((errors >= 0) & (errors < np.inf)) & kept.reshape(-1, *(1,) * (errors.ndim - 1))
    if bad.any():
        index = tuple(map(int, np.argwhere(bad)[0]))
        raise ValueError(
            f"sigma_x{list(index)} is {errors[index]}. Give finite standard deviations, and zero "
            "for an exact x. nan_policy='omit' leaves out the points with a NaN."
        )
