"""`has_aux`: a second result of the residual function, taken at the solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._arguments.blackbox import BlackBox, flatten_black_box, on_host
from jaxho._arguments.layout import Layout
from jaxho._arguments.unknowns import Bystanders
from jaxho._jax.context import is_traced
from jaxho._jax.tracing import trace


def _part(index: int, result: Any) -> Any:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(
            "With has_aux=True the function must return a pair (residual, aux), "
            f"and a BlackBox's `like` must be one. Found {jax.tree.structure(result)}."
        )
    return result[index]


def _call_for_part(index: int, function: Callable[..., Any], *arguments: Any) -> Any:
    return _part(index, function(*arguments))


def part_of(function: Callable[..., Any], index: int) -> Callable[..., Any]:
    """The function that gives one entry of the pair that `function` returns."""
    if not isinstance(function, BlackBox):
        return functools.partial(_call_for_part, index, function)
    like = None if function.like is None else _part(index, function.like)
    return dataclasses.replace(function, function=part_of(function.function, index), like=like)


def aux_at(
    function: Callable[..., Any],
    layout: Layout,
    x: Any,
    args: tuple[Any, ...],
    run: Callable[..., Any],
) -> Any:
    """The second result of `function(x, *args)`. `run(program, x)` evaluates a traced one."""
    function = part_of(function, 1)
    if isinstance(function, BlackBox):
        return _of_black_box(function, layout, x, args)
    found = []

    def only_arrays(aux: Any) -> Any:
        found.append(Bystanders(aux, [not isinstance(v, jax.Array) for v in jax.tree.leaves(aux)]))
        return found[0].remove(aux)

    program, _ = trace(function, (layout.example(complex_too=True),), args, only_arrays)
    return found[0].restore(run(program, x))


def _of_black_box(box: BlackBox, layout: Layout, x: Any, args: tuple[Any, ...]) -> Any:
    if not is_traced((x, args)):
        return box(on_host(layout, layout.flatten(x)), *args)
    flat = flatten_black_box(box, None, layout, x, args)
    values = flat.output.unflatten(flat.model(layout.flatten(x)))

    def cast(value: Array, like: Any) -> Array:
        return value.astype(jax.dtypes.canonicalize_dtype(np.result_type(like)))

    return jax.tree.map(cast, values, box.like)
