"""What the rounds of a constrained solve keep, and hand on when they end."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._constraints.penalty import Constraints, linearised
from jaxho._core.arrays import finite_or_zero, largest, namespace, safe_norm
from jaxho._core.problem import Point, Problem
from jaxho._core.state import Setup, State
from jaxho._core.subproblem import sizes
from jaxho._derivatives.tools import FinalPoint, is_differentiable, model_jacobian
from jaxho._run.watch import History, Watch


class Ending(NamedTuple):
    """Where the rounds have got to. Drivers read it as they do the state of the iteration."""

    point: Point  # with the norm of the residual alone, or an infinite one if it is not feasible
    status: Array
    steps: Array
    jacobian_evals: Array
    residual_evals: Array
    first_norm: Array
    least_nullity: Array  # that the next round goes on with; infinite after a minimum
    size: Array  # of each unknown
    columns: Array  # how far the residual moves for that
    norm: Array  # of the residual alone
    weights: Array
    strength: Array  # the weights, over those at which a row is as steep as the residual
    shift: Array  # the multipliers, over the squares of the weights
    unmet: Array  # the violation of each value; zero if it is met
    output: Array | None  # of the caller's model


def blank(setup: Setup, constraints: Constraints, watch: Watch) -> tuple[Ending, History | None]:
    """An ending and a history before any work."""
    x = setup.x0
    xp, rows = namespace(x), watch.history_length
    zero, none, unknown = xp.asarray(0, x.dtype), xp.int32(0), xp.asarray(np.inf, x.dtype)
    ones, zeros = (xp.full(constraints.limits.lower.shape, v, x.dtype) for v in (1, 0))
    point, each, known = Point(x, unknown, None), xp.zeros_like(x), setup.settings.least_nullity
    ending = Ending(
        point,
        none,
        none,
        none,
        none,
        unknown,
        unknown if known is None else known,
        each,
        each,
        zero,
        ones,
        ones,
        zeros,
        zeros,
        xp.zeros(constraints.outputs, x.dtype),
    )
    if rows is None:
        return ending, None
    floats, counts = xp.full(rows, np.nan, x.dtype), xp.full(rows, -1, np.int32)
    return ending, History(xp.full((rows, x.size), np.nan, x.dtype), floats, floats, counts, counts)


def ending_of(state: State, output: Array, empty: Ending) -> Ending:
    """The end of a plain solve, at which no constraint is active. `empty` is from `blank`."""
    return empty._replace(
        point=Point(state.point.x, state.point.norm, None),
        status=state.status,
        steps=state.steps,
        jacobian_evals=state.jacobian_evals,
        residual_evals=state.residual_evals,
        first_norm=state.first_norm,
        size=sizes(state.point.x, state.typical),
        norm=state.point.norm,
        output=output,
    )


def final_of(ending: Ending) -> FinalPoint:
    """Where the rounds ended, as a point of the problem without constraints."""
    xp, x = namespace(ending.size), ending.point.x
    headroom = float(np.finfo(x.dtype).tiny) ** 0.25  # fourth powers of J stay in range
    unit = xp.power_of_two(xp.maximum(ending.norm, headroom * largest(ending.columns)))
    point = Point(x, ending.norm, ending.output)
    return FinalPoint(point, ending.size, unit, is_differentiable(ending.status))


def resize(
    setup: Setup, constraints: Constraints, last: Ending, point: Point, began: Array, stale: Array
) -> Ending:
    """Bring the sizes of the unknowns up to date and, if they are `stale`, the columns."""
    xp, given = namespace(point.x), setup.settings.scale
    size = sizes(point.x, last.size if given is None else given)
    kept = last.columns * (size * xp.reciprocal(last.size)), xp.int32(0)
    columns, evaluations = xp.when(stale, lambda: _columns(setup, constraints, point, size), kept)
    if given is None:
        # A start near zero says nothing of a size. Take the change that would explain the residual.
        implied = xp.minimum(size * (point.norm * xp.reciprocal(columns)), 1)
        better = xp.where(began & (implied > 0), xp.maximum(abs(point.x), implied), size)
        size, columns = better, columns * (better / size)
    return last._replace(
        size=size,
        columns=columns,
        jacobian_evals=last.jacobian_evals + stale.astype(np.int32),
        residual_evals=last.residual_evals + evaluations,
    )


def _columns(
    setup: Setup, constraints: Constraints, point: Point, size: Array
) -> tuple[Array, Array]:
    """How far the residual moves for each unknown's `size`, and the evaluations spent on that."""
    xp, problem = namespace(size), setup.problem
    if constraints.dense and constraints.autodiff:  # a scale needs no repair of undefined entries
        assert isinstance(problem, Problem)
        matrix = problem.link.linearise(*xp.call(model_jacobian, problem, point.x))[1]
        return finite_or_zero(safe_norm(matrix.T) * size), xp.int32(0)
    unit = xp.power_of_two(point.norm)
    linear = linearised(setup, point, size, unit)
    return finite_or_zero(linear.columns * unit), xp.asarray(linear.residual_evals, np.int32)


def join_histories(before: History | None, new: History | None, done: Ending) -> History | None:
    """The history of one more round, after that of the work `done`."""
    if before is None or new is None:
        return None
    xp = namespace(new.cost)
    places = xp.arange(len(new.cost), dtype=np.int32) - done.steps
    new = new._replace(
        jacobian_evals=xp.where(
            new.jacobian_evals < 0, -1, new.jacobian_evals + done.jacobian_evals
        ),
        residual_evals=xp.where(
            new.residual_evals < 0, -1, new.residual_evals + done.residual_evals
        ),
    )
    later = (places > 0) | (done.steps == 0)

    def join(old: Array, rows: Array) -> Array:
        return xp.where(later.reshape(-1, *[1] * (old.ndim - 1)), rows[xp.maximum(places, 0)], old)

    return jax.tree.map(join, before, new)
