"""A batch of curves of unequal length, as a rectangular one whose padding is omitted."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxho._arguments.layout import working_dtype
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.inputs import Inputs, Request, Spec
from jaxho._fit.reading.noise import is_covariance
from jaxho._fit.reading.values import (
    Columns,
    column_names,
    has_entries,
    holds_masks,
    lengths_differ,
    read_array,
    read_predictors,
)
from jaxho._fit.single.plan import as_floats
from jaxho._jax.context import is_traced
from jaxho._jax.programs import call_compiled
from jaxho._jax.tracing import Program, trace

_NEEDS_OWN_X = (
    "The curves in ys differ in length, so x must be a list with an entry for each, "
    "or a dict or tuple of such lists."
)


def pad_curves(
    given: Inputs, per_fit: tuple[str, ...], spec: Spec, model: Any
) -> tuple[Inputs, tuple[str, ...], Spec, list[int] | None]:
    """Extend each curve with NaNs, and its x by repeating the last row.

    The edges of bins, and the grid of a convolved `model`, go on at their last spacing instead.

    Returns:
        The first three arguments as padding changes them, and the lengths if those differ.
    """
    x, ys, sigma = given[:3]
    if not _is_list(ys):
        return given, per_fit, spec, None
    masked = holds_masks(x, ys, sigma)
    if not (masked or lengths_differ(ys)):
        if "x" in per_fit and _is_list(x) and (isinstance(x[0], Mapping) or column_names(x[0])):
            x = _stack_predictors(x, [len(y) for y in ys])
        return given._replace(x=x), per_fit, spec, None

    curves = [read_array(y, f"ys[{i}]") for i, y in enumerate(ys)]
    if len({(y.ndim, y.shape[1:]) for y in curves}) > 1:
        shapes = sorted({y.shape for y in curves})[:5]
        raise ValueError(f"The curves in ys may differ only in length, but have shapes {shapes}.")
    lengths = [len(y) for y in curves]
    uneven = len(set(lengths)) > 1
    if x is not None and (uneven or "x" in per_fit):
        evenly = not getattr(model, "_is_pointwise", True)
        x, per_fit = _stack_predictors(x, lengths, evenly), (*per_fit, "x")
    if uneven and _is_list(sigma) and len(sigma) == len(curves):
        sigma, per_fit = _stack_sigmas(sigma, curves), (*per_fit, "sigma")

    xp = namespace_of_tree((x, curves, sigma))
    if not (spec.omit or masked):
        # The padding must not excuse the caller's own NaNs. An infinity fails just that fit.
        faulty = xp.stack([xp.any(xp.isnan(y)) for y in curves])
        for leaf in jax.tree.leaves((x, sigma if "sigma" in per_fit else None)):
            faulty = faulty | xp.any(xp.isnan(xp.asarray(leaf)).reshape(len(curves), -1), axis=1)
        curves = [xp.where(bad, np.inf, y) for bad, y in zip(faulty, curves, strict=True)]
    floats = [y if y.dtype.kind in "fc" else y.astype(float) for y in curves]
    ys = _stack([_extend(y, max(lengths), np.nan) for y in floats])
    given, spec = given._replace(x=x, y=ys, sigma=sigma), dataclasses.replace(spec, omit=True)
    return given, per_fit, spec, lengths if uneven else None


def _is_list(value: Any) -> bool:
    objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return (objects or isinstance(value, list | tuple)) and any(map(has_entries, value))


def _stack(parts: list[Any]) -> Any:
    return namespace_of_tree(parts).stack(parts)


def _extend(array: Any, length: int, filler: float | None = None) -> Any:
    """`array` with more rows: of `filler`, or copies of the last."""
    xp, shape = namespace_of_tree(array), (length - len(array), *array.shape[1:])
    if filler is None and len(array):
        return xp.concatenate([array, xp.broadcast_to(array[-1:], shape)])
    return xp.concatenate([array, xp.full(shape, filler or 0, array.dtype)])


def _continued(grid: Any, length: int) -> Any:
    """A grid, or the edges of bins, continued at its last spacing."""
    xp = namespace_of_tree(grid)
    steps = xp.arange(1, length - len(grid) + 1).astype(grid.dtype)
    return xp.concatenate([grid, grid[-1] + (grid[-1] - grid[-2]) * steps])


def _stack_predictors(x: Any, lengths: list[int], evenly: bool = False) -> Any:
    """From a list with each curve's predictors, or from a dict or tuple of such lists."""
    if isinstance(x, Mapping):
        return {key: _stack_predictors(x[key], lengths) for key in x}
    if isinstance(x, tuple) and not _has_lengths(x, lengths):
        parts = [_stack_predictors(part, lengths) for part in x]
        return type(x)(*parts) if hasattr(x, "_fields") else tuple(parts)
    if not has_entries(x):
        return np.broadcast_to(x, len(lengths))
    if len(x) != len(lengths):
        raise ValueError(_NEEDS_OWN_X)
    if not _is_list(x):
        return read_array(x, "x")

    def stack(*parts: Any) -> Any:
        if evenly and all(p.shape == (n,) and n > 1 for p, n in zip(parts, lengths, strict=True)):
            parts = tuple(_continued(part, max(lengths)) for part in parts)
        elif all(part.shape[:1] == (n,) for part, n in zip(parts, lengths, strict=True)):
            parts = tuple(_extend(part, max(lengths)) for part in parts)
        elif all(n and part.shape == (n + 1,) for part, n in zip(parts, lengths, strict=True)):
            parts = tuple(_continued(part, max(lengths) + 1) for part in parts)
        if len({part.shape for part in parts}) > 1:
            pairs = enumerate(zip(parts, lengths, strict=True))
            i = next((i for i, (part, n) in pairs if part.shape[:1] != (n,)), 0)
            raise ValueError(
                f"x[{i}] has shape {parts[i].shape}, but ys[{i}] has {lengths[i]} points. "
                "Each x needs a row for each point, and the same columns."
            )
        return _stack(list(parts))

    names = column_names(x[0])
    each = [Columns((name, part[name]) for name in names) for part in x] if names else x
    return jax.tree.map(stack, *map(read_predictors, each))


def _has_lengths(parts: tuple[Any, ...], lengths: list[int]) -> bool:
    """Whether a tuple runs over the curves, and not over several predictors."""
    return len(parts) == len(lengths) and all(
        isinstance(part, Mapping) or (has_entries(part) and len(part) == n)
        for part, n in zip(parts, lengths, strict=True)
    )


def _stack_sigmas(sigmas: Any, curves: list[Any]) -> Any:
    parts = [read_array(part, f"sigma[{i}]") for i, part in enumerate(sigmas)]
    xp, longest = namespace_of_tree(parts), max(curves, key=len)
    matrices = [is_covariance(part, y.shape, y.size) for part, y in zip(parts, curves, strict=True)]
    if all(matrices):
        return xp.stack([xp.pad(part, (0, longest.size - len(part))) for part in parts])
    if any(matrices):
        raise ValueError("sigma must hold a covariance matrix for every curve, or for none.")
    pairs = zip(parts, curves, strict=True)
    return xp.stack([_extend(xp.broadcast_to(s, y.shape), len(longest), 1) for s, y in pairs])


def check_padding(request: Request, inputs: Inputs, lengths: list[int] | None) -> None:
    """Refuse a model whose values the padding changes, going by the shortest curve."""
    model, spec = request.tied_model, request.spec
    if lengths is None or spec.pointwise:
        return
    short, row = min((n or max(lengths), i) for i, n in enumerate(lengths))
    dtype = working_dtype(inputs.y, inputs.p0)

    def one(leaf: Any) -> np.ndarray:
        if is_traced(leaf):  # any values will do to see whether rows affect each other
            return np.linspace(1, 2, leaf.size // len(leaf)).reshape(leaf.shape[1:])
        return np.asarray(leaf)[row]

    start, x = as_floats(jax.tree.map(one, (inputs.p0, inputs.x)), dtype)
    # A start such as a height of zero would hide the rest of the model.
    start = jax.tree.map(lambda leaf: np.where(leaf == 0, 0.1, leaf), start)
    padded_shapes, padding = [(max(lengths),), (max(lengths) + 1,)], max(lengths) - short
    cut = jax.tree.map(lambda a: a[: len(a) - padding] if a.shape[:1] in padded_shapes else a, x)
    values = []
    for at in (x, cut):
        program, _ = trace(spec.form.adapt(model), (start, at), adapt=jnp.asarray)
        if is_traced(program):
            return
        with jax.ensure_compile_time_eval():
            values.append(np.atleast_1d(call_compiled(Program.__call__, program, start, at)))
    padded, plain = (value[:short] for value in values)
    slack = np.finfo(dtype).eps ** 0.5 * np.abs(plain[np.isfinite(plain)]).max(initial=0)
    if not np.allclose(padded, plain, rtol=0, atol=slack, equal_nan=True):
        raise ValueError(
            "Curves of unequal length are padded, but this model's value at one point depends "
            "on the other points. Call fit_many once for each length, or fit on each curve."
        )
