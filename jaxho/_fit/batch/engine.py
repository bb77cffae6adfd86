"""Many fits side by side, in two stages of the same iteration.

Every fit first gets a few plain steps on the normal equations, which is all that an easy
one needs. Those that do not end in a certain success start again with the full method.
Within a stage, unfinished fits are repacked into full chunks, so finished ones cost nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._arguments.method import lockstep
from jaxho._arguments.options import Choices
from jaxho._core import iteration
from jaxho._core.arrays import namespace
from jaxho._core.on_jax import select
from jaxho._core.state import State
from jaxho._core.status import Status
from jaxho._derivatives.tools import FinalPoint, differentiate_as, final_point, mask_derivatives
from jaxho._fit.reading.inputs import Inputs, merge
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.job import FitJob, package
from jaxho._fit.single.plan import Plan
from jaxho._fit.single.statistics import summarise
from jaxho._fit.single.task import make_task
from jaxho._jax.lanes import UNROLLED, lane_map
from jaxho._linear.jacobi import jacobi_svd
from jaxho._run import drive
from jaxho._run.drive import run_compiled
from jaxho._run.queue import Record, separate_kernels, update_rows
from jaxho._run.watch import Watch

_QUICK_JACOBIANS = 32
# The entries of J in a chunk: what fits in a core's cache, or keeps an accelerator busy.
_CPU_CHUNK_ENTRIES = 12_000
_ACCELERATOR_CHUNK_ENTRIES = 2**24
# Few fits reach the second stage, and they finish at very different times.
_CPU_SECOND_WIDTH = 40


class Batch(NamedTuple):
    """The inputs of many fits. Each array is in one of the two trees, with None in the other."""

    own: Inputs  # with a leading batch axis
    shared: Inputs


class Staged(NamedTuple):
    """The results of a stage."""

    numbers: Numbers
    final: FinalPoint | None
    unsure: Array  # the fit needs the full method


def quick_plan(plan: Plan, choices: Choices) -> Plan | None:
    """The plan of the first stage, unless the options or the size rule that out."""
    method = lockstep(plan.method, _unknowns(plan))
    chosen = choices.correction or choices.damping or choices.watch.history_length
    return None if method is None or chosen else dataclasses.replace(plan, method=method)


def fit_batch(
    plan: Plan, batch: Batch, count: Array | int, choices: Choices, serial: bool, quick: bool = True
) -> Numbers:
    """Fit the first `count` rows of `batch`. Any others are padding.

    `serial` batches nothing. Without `quick`, the first stage is left out.
    """
    size = len(batch.own.y)
    width, real = _width(plan, size), jnp.arange(size) < count
    watch = Watch(choices.watch.history_length)
    if serial or watch.history_length or lockstep(plan.method, _unknowns(plan)) is None:

        def whole(row: tuple[Inputs, Array]) -> Numbers:
            # Padding gets a start that fails at once.
            start = jax.tree.map(lambda leaf: jnp.where(row[1], leaf, jnp.nan), row[0].p0)
            inputs = merge(row[0]._replace(p0=start), batch.shared)
            return run_compiled(FitJob(plan, inputs, watch))

        return lax.map(whole, (batch.own, real), batch_size=None if serial else width)

    if _unknowns(plan) <= UNROLLED:
        lineariser = dataclasses.replace(plan.method.lineariser, decompose=jacobi_svd)  # type: ignore[type-var]
        plan = dataclasses.replace(plan, method=plan.method._replace(lineariser=lineariser))
    plan = dataclasses.replace(plan, method=plan.method._replace(yields=True))
    still, rows = lax.stop_gradient((plan, batch))
    earlier, first = None, quick_plan(still, choices) if quick else None
    on_cpu = jax.default_backend() == "cpu"
    if first is not None:
        earlier = _stage(first, rows, real, width, None)
        real = earlier.unsure
    if first is not None or not quick:
        width = min(width, _CPU_SECOND_WIDTH) if on_cpu else -(-width // 8)
    numbers, finals, _ = _stage(still, rows, real, width, earlier)

    def differentiable(inputs: tuple[Plan, Batch, Any, Numbers]) -> Numbers:
        plan, batch, finals, numbers = inputs

        def one(own: Inputs, final: Any, numbers: Numbers) -> Numbers:
            # Masked here, while each lane still has its own copy of what is shared.
            own_plan, inputs = mask_derivatives(final.valid, (plan, merge(own, batch.shared)))
            return package(
                plan, summarise(own_plan, make_task(own_plan, inputs), final), numbers.solution
            )

        return jax.vmap(one)(batch.own, finals, numbers)

    return differentiate_as(differentiable, (plan, batch, finals, numbers), numbers)


def first_stage(quick: Plan, batch: Batch, count: Array | int) -> Staged:
    """Only the first stage of `fit_batch`, with no derivative."""
    size = len(batch.own.y)
    found = _stage(quick, batch, jnp.arange(size) < count, _width(quick, size), None)
    return found._replace(final=None)


def stage_on_host(plan: Plan, inputs: Inputs) -> Staged:
    """The stage of `plan` for one fit, with nothing compiled but the model."""
    with np.errstate(all="ignore"):
        setup = make_task(plan, inputs).setup(plan)
        state, _, _ = drive.run_on_host(setup, Watch(), lambda state: bool(_going(plan, state)))
        return _conclude(plan, inputs, state)._replace(final=None)


def join_stages(first: Staged, second: Staged) -> Staged:
    """Count the work of both, and keep the first one's point if that beats a failure."""
    before, after = first.numbers.solution, second.numbers.solution
    better = (after.status <= 0) & (before.cost < after.cost)
    numbers, final, _ = namespace(better).select(better, first, second)
    solution = dataclasses.replace(
        numbers.solution,
        status=after.status,
        steps=before.steps + after.steps,
        jacobian_evals=before.jacobian_evals + after.jacobian_evals,
        residual_evals=before.residual_evals + after.residual_evals,
    )
    return Staged(numbers._replace(solution=solution), final, second.unsure)


def _unknowns(plan: Plan) -> int:
    return int(plan.parameters.free.sum())


def _width(plan: Plan, size: int) -> int:
    entries = plan.data.size * _unknowns(plan)
    if jax.default_backend() != "cpu":
        return max(1, min(size, _ACCELERATOR_CHUNK_ENTRIES // entries))
    # An odd multiple of the vector length keeps rows from sharing cache sets.
    return min(size, 8 * (min(_CPU_CHUNK_ENTRIES // entries, 256) // 8 | 1))


def _going(plan: Plan, state: State) -> Array:
    allowed = (state.jacobian_evals < _QUICK_JACOBIANS) | plan.method.retries
    return iteration.running(state) & allowed


def _conclude(plan: Plan, inputs: Inputs, state: State) -> Staged:
    task = make_task(plan, inputs)
    state = iteration.finish(task.setup(plan), state) if plan.method.retries else state
    final = final_point(state)
    summary = summarise(plan, task, final)
    certain = (state.status > 0) & summary.reliable
    unusable = ~final.valid & (state.status != Status.NONFINITE_JACOBIAN.value)
    if not plan.method.lineariser.source.needs_output:  # type: ignore[attr-defined]
        final = final._replace(point=final.point._replace(output=None))
    return Staged(package(plan, summary, state), final, ~(certain | unusable))


def _stage(plan: Plan, batch: Batch, todo: Array, width: int, earlier: Staged | None) -> Staged:
    """Run `plan.method` on the rows in `todo`."""
    each = lane_map(_unknowns(plan))

    @jax.jit  # this and the next two are traced more than once
    def begin(own: Inputs) -> State:
        return iteration.start(make_task(plan, merge(own, batch.shared)).setup(plan))

    @jax.jit
    def step(own: Inputs, state: State) -> State:
        setup = make_task(plan, merge(own, batch.shared)).setup(plan)
        return select(_going(plan, state), iteration.step(setup, state), state)

    @jax.jit
    def conclude(own: Inputs, state: State, before: Staged | None) -> Staged:
        found = _conclude(plan, merge(own, batch.shared), state)
        return found if before is None else join_stages(before, found)

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch.own)
    blank = jax.eval_shape(begin, one)
    record = Record(blank, plan.data.dtype)

    def start_chunk(own: Inputs, real: Array) -> tuple[Array, Array]:
        state = each(begin)(own)
        return record.pack(state), _going(plan, state)

    def advance_chunk(rows: tuple[Inputs, Array], real: Array) -> tuple[Array, Array]:
        own, packed = rows

        def busy(state: State) -> Array:
            return separate_kernels(3 * jnp.sum(_going(plan, state) & real) > jnp.sum(real))

        state = lax.while_loop(busy, lambda state: each(step)(own, state), record.unpack(packed))
        return record.pack(state), _going(plan, state)

    def advance(queue: tuple[Array, Array]) -> tuple[Array, Array]:
        return update_rows(advance_chunk, queue[1], width, lambda now: (batch.own, now[0]), queue)

    queue = jnp.zeros((todo.size, record.size), record.dtype), jnp.zeros_like(todo)
    queue = update_rows(start_chunk, todo, width, lambda _: batch.own, queue)
    table, _ = lax.while_loop(lambda queue: jnp.any(queue[1]), advance, queue)

    def conclude_chunk(rows: tuple[Inputs, Array, Any], real: Array) -> Staged:
        return each(conclude)(rows[0], record.unpack(rows[1]), rows[2])

    results = earlier or jax.tree.map(
        lambda leaf: jnp.zeros((todo.size, *leaf.shape), leaf.dtype),
        jax.eval_shape(conclude, one, blank, None),
    )
    return update_rows(
        conclude_chunk, todo, width, lambda now: (batch.own, table, earlier and now), results
    )
