"""From a caller's residual function to the flat problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._arguments import options as solver_options
from jaxho._arguments.blackbox import BlackBox, flatten_black_box
from jaxho._arguments.flat import flatten_traced
from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.method import choose_method
from jaxho._arguments.options import Options
from jaxho._core.problem import Problem
from jaxho._core.state import Setup
from jaxho._jax.context import is_transformed
from jaxho._run.drive import Workload


class Task(NamedTuple):
    """A flat problem, and how to translate the answer back."""

    setup: Setup
    unknowns: Layout
    residuals: Layout


def read_start(x0: Any, name: str) -> Any:
    """Check that a start is a pytree of numbers."""
    leaves, structure = jax.tree.flatten(x0)
    leaves = [
        leaf if isinstance(leaf, jax.Array | float) else _numbers(leaf, name) for leaf in leaves
    ]
    if not any(getattr(leaf, "size", 1) for leaf in leaves):
        raise ValueError(f"{name} is empty: there is nothing to solve for.")
    return jax.tree.unflatten(structure, leaves)


def _numbers(leaf: Any, name: str) -> Any:
    array = np.asarray(leaf)
    if array.dtype.kind in "iub":
        return array.astype(float) if array.ndim else float(array)
    if array.dtype.kind not in "fc":
        raise TypeError(f"{name} must hold numbers, not {leaf!r}.")
    return array


def read_args(args: Any) -> tuple[Any, ...]:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}. Write args=(value,).")
    return tuple(args)


def runs_on_numpy(model: Any) -> bool:
    """Whether JAX takes no part, so that float64 is at hand whatever its settings."""
    return isinstance(model, BlackBox) and not is_transformed()


def make_task(
    residual: Callable[..., Any], x0: Any, args: tuple[Any, ...], bounds: Any, options: Options
) -> tuple[Task, Workload]:
    """Take a snapshot of `residual(x, *args)` and set up its solve."""
    unknowns = Layout.of(x0, working_dtype(x0, on_numpy=runs_on_numpy(residual)))
    if isinstance(residual, BlackBox):
        flat = flatten_black_box(residual, options.derivative, unknowns, x0, args)
    else:
        flat = flatten_traced(residual, options.derivative, unknowns, (), args)
    if flat.output.size == 0:
        raise ValueError("The residual function returned nothing to minimise.")
    settings, loss, status = solver_options.settings(options, unknowns, flat.traits.eps)
    lean = isinstance(residual, BlackBox) and residual.executor is None
    shape = flat.output.size, unknowns.size
    method = choose_method(options.choices, flat.traits, shape, lean)
    problem = Problem(flat.model, loss, flat.derivative, unknowns.box(bounds), flat.traits)
    setup = Setup(problem, method, settings, unknowns.flatten(x0), status)
    return Task(setup, unknowns, flat.output), Workload.of(
        method, flat.traits, shape, flat.equations
    )
