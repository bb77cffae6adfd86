"""From a caller's residual function to the flat problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxho._arguments import options as solver_options
from jaxho._arguments.blackbox import BlackBox, flatten_black_box
from jaxho._arguments.flat import flatten_traced
from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.losses import Loss
from jaxho._arguments.method import choose_method
from jaxho._arguments.options import Choices, Options
from jaxho._arguments.unknowns import Parameters, of_free
from jaxho._core.problem import Box, Problem
from jaxho._core.state import Setup
from jaxho._jax.context import is_transformed
from jaxho._linear.sparse import Sparse
from jaxho._run.drive import Workload


class Task(NamedTuple):
    """A flat problem, and how to translate the answer back."""

    setup: Setup
    unknowns: Layout
    residuals: Layout
    parameters: Parameters
    start: Array | None  # all entries, if some are fixed
    reported: Problem | None  # the problem whose model gives the caller's residual, if another
    choices: Choices  # those that the method came from

    def unflatten(self, free: Array) -> Any:
        """The caller's pytree for a vector of the unknowns, whose leading axes are kept."""
        whole = free if self.start is None else self.parameters.put(free, self.start)
        return self.unknowns.unflatten(whole)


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
    residual: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    bounds: Any,
    options: Options,
    fixed: tuple[bool, ...] | None = None,
    constrained: bool = False,
) -> tuple[Task, Workload]:
    """Take a snapshot of `residual(x, *args)` and set up its solve for the entries not `fixed`."""
    unknowns = Layout.of(x0, working_dtype(x0, on_numpy=runs_on_numpy(residual)))
    if isinstance(residual, BlackBox):
        flat = flatten_black_box(residual, options.derivative, unknowns, x0, args)
    else:
        flat = flatten_traced(residual, options.derivative, unknowns, (), args)
    if flat.output.size == 0:
        raise ValueError("The residual function returned nothing to minimise.")
    parameters, start = Parameters(unknowns, fixed), unknowns.flatten(x0)
    settings, loss, status = solver_options.settings(options, unknowns, flat.traits.eps)
    if settings.scale is not None:
        settings = settings._replace(scale=parameters.take(settings.scale))
    box = unknowns.box(bounds)
    problem = reported = Problem(
        of_free(flat.model, parameters, start),
        loss.over(flat.output),
        of_free(flat.derivative, parameters, start, is_jacobian=True),
        box and Box(*map(parameters.take, box)),
        flat.traits,
    )
    choices, shape = options.choices, (flat.output.size, int(parameters.free.sum()))
    if isinstance(source := choices.source, Sparse):
        source = source.first_rows(shape[0]) if constrained else source
        source = source if fixed is None else source.for_fit(shape[0], parameters.free, ())
        if options.loss_axes is not None:
            source.check_shape(shape)
            problem, source = _with_loss_inside(problem, source)
        choices = dataclasses.replace(choices, source=source)
    lean = isinstance(residual, BlackBox) and residual.executor is None
    method = choose_method(choices, flat.traits, shape, lean)
    setup = Setup(problem, method, settings, parameters.take(start), status)
    held, other = None if fixed is None else start, None if problem is reported else reported
    task = Task(setup, unknowns, flat.output, parameters, held, other, choices)
    return task, Workload.of(method, flat.traits, shape, flat.equations)


def _with_loss_inside(problem: Problem, source: Sparse) -> tuple[Problem, Sparse]:
    """A sparse Jacobian needs a link that keeps rows apart, so the loss joins the model.

    Each row then depends on all that its observation does.
    """
    from scipy import sparse  # slow to import

    rows = source.pattern.shape[0]
    members = np.ones(rows, bool), (problem.link.observations(rows), np.arange(rows))
    merge = sparse.csr_array(members, (rows, rows))
    model, plain = Partial(Problem.residual, problem), Loss(None, None)
    problem = dataclasses.replace(problem, model=model, link=plain)
    return problem, Sparse(merge.T @ (merge @ source.pattern.matrix()), source.source)
