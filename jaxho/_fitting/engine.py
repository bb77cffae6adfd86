"""Many fits in one compiled program, in two stages of the same iteration.

Every fit first gets a few plain steps on the normal equations, which is all that an easy
one needs. Those that do not end in a certain success start again with the full method.
Within a stage, unfinished fits are repacked into full chunks, so finished ones cost nothing.
A fit's path never depends on its neighbours.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxho._base.on_jax import select
from jaxho._base.state import Method, State
from jaxho._base.status import Status
from jaxho._corrections.chord import Chord
from jaxho._damping.bold import Bold
from jaxho._derivatives.outcome import final_point, mask_derivatives
from jaxho._derivatives.tools import differentiate_as
from jaxho._drivers.drive import run_compiled
from jaxho._drivers.lanes import map_lanes
from jaxho._drivers.queue import Record, separate_kernels, update_rows
from jaxho._drivers.watch import Watch
from jaxho._fitting.estimates import Numbers
from jaxho._fitting.inputs import Inputs, merge
from jaxho._fitting.job import FitJob, package
from jaxho._fitting.statistics import summarise
from jaxho._fitting.task import Plan, Task, make_task
from jaxho._inputs.options import Choices
from jaxho._iteration import iteration
from jaxho._linear.dense import Dense
from jaxho._linear.jacobi import jacobi_svd
from jaxho._linear.normal import NormalEquations
from jaxho._linear.sources import Automatic

# Up to this many parameters, factorisations are array operations across the lanes.
_SMALL = 12
_QUICK_JACOBIANS = 32
# The entries of J in a chunk: what fits in a core's cache, or keeps an accelerator busy.
_CPU_CHUNK_ENTRIES = 12_000
_ACCELERATOR_CHUNK_ENTRIES = 2**24
# Few fits reach the second stage, and they finish at very different times.
_CPU_SECOND_WIDTH = 24


class Batch(NamedTuple):
    """The inputs of many fits. Each array is in one of the two trees, with None in the other."""

    own: Inputs  # with a leading batch axis
    shared: Inputs


def fit_batch(
    plan: Plan, batch: Batch, count: Array | int, choices: Choices, serial: bool
) -> Numbers:
    """Fit the first `count` rows of `batch`. Any others are padding. `serial` batches nothing."""
    size, unknowns = len(batch.own.y), int(plan.parameters.free.sum())
    width = _width(plan.data.size * unknowns, size)
    lineariser, real = plan.method.lineariser, jnp.arange(size) < count
    watch = Watch(choices.watch.history_length)
    if serial or watch.history_length or not isinstance(lineariser, Dense) or unknowns > _SMALL:

        def whole(row: tuple[Inputs, Array]) -> Numbers:
            # Padding gets a start that fails at once.
            start = jax.tree.map(lambda leaf: jnp.where(row[1], leaf, jnp.nan), row[0].p0)
            inputs = merge(row[0]._replace(p0=start), batch.shared)
            return run_compiled(FitJob(plan, inputs, watch))

        return lax.map(whole, (batch.own, real), batch_size=None if serial else width)

    full = plan.method._replace(lineariser=dataclasses.replace(lineariser, decompose=jacobi_svd))
    plan = dataclasses.replace(plan, method=full)
    quick = None
    if choices.correction is None and choices.damping is None and choices.broyden is None:
        source = lineariser.source
        source = (
            Automatic(source.forward, repair=False) if isinstance(source, Automatic) else source
        )
        quick = Method(NormalEquations(source), Chord(1), Bold(), retries=False)
    numbers, finals = _run(*lax.stop_gradient((plan, batch)), real, quick, width)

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


def _width(entries: int, size: int) -> int:
    if jax.default_backend() != "cpu":
        return max(1, min(size, _ACCELERATOR_CHUNK_ENTRIES // entries))
    # An odd multiple of the vector length keeps rows from sharing cache sets.
    return min(size, 8 * (min(_CPU_CHUNK_ENTRIES // entries, 256) // 8 | 1))


def _run(plan: Plan, batch: Batch, todo: Array, quick: Method | None, width: int) -> Any:
    results = None
    if quick is not None:
        results, todo = _stage(dataclasses.replace(plan, method=quick), batch, todo, width, None)
        width = min(width, _CPU_SECOND_WIDTH) if jax.default_backend() == "cpu" else -(-width // 8)
    return _stage(plan, batch, todo, width, results)[0]


def _stage(plan: Plan, batch: Batch, todo: Array, width: int, earlier: Any) -> tuple[Any, Array]:
    """Run `plan.method` on the rows in `todo`. Returns all results, and which need more."""
    quick = isinstance(plan.method.lineariser, NormalEquations)

    def task(own: Inputs) -> Task:
        return make_task(plan, merge(own, batch.shared))

    def begin(own: Inputs) -> State:
        return iteration.start(task(own).setup(plan))

    def going(state: State) -> Array:
        return iteration.running(state) & ((state.jacobian_evals < _QUICK_JACOBIANS) | (not quick))

    def step(own: Inputs, state: State) -> State:
        return select(going(state), iteration.step(task(own).setup(plan), state), state)

    def conclude(own: Inputs, state: State, before: Any) -> tuple[Any, Array]:
        found = task(own)
        state = state if quick else _keep_best(iteration.finish(found.setup(plan), state), before)
        final = final_point(state)
        summary = summarise(plan, found, final)
        certain = (state.status > 0) & summary.reliable
        unusable = ~final.valid & (state.status != Status.NONFINITE_JACOBIAN.value)
        return (package(plan, summary, state), final), ~(certain | unusable)

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batch.own)
    begin, conclude = jax.jit(begin), jax.jit(conclude)  # each is traced twice
    blank = jax.eval_shape(begin, one)
    record = Record(blank, plan.data.dtype)

    def start_chunk(own: Inputs, real: Array) -> tuple[Array, Array]:
        state = map_lanes(begin)(own)
        return record.pack(state), going(state)

    def advance_chunk(rows: tuple[Inputs, Array], real: Array) -> tuple[Array, Array]:
        own, packed = rows

        def busy(state: State) -> Array:
            return separate_kernels(3 * jnp.sum(going(state) & real) > jnp.sum(real))

        state = lax.while_loop(
            busy, lambda state: map_lanes(step)(own, state), record.unpack(packed)
        )
        return record.pack(state), going(state)

    def advance(queue: tuple[Array, Array]) -> tuple[Array, Array]:
        return update_rows(
            advance_chunk, queue[1], width, lambda queue: (batch.own, queue[0]), queue
        )

    queue = jnp.zeros((todo.size, record.size), record.dtype), jnp.zeros_like(todo)
    queue = update_rows(start_chunk, todo, width, lambda _: batch.own, queue)
    table, _ = lax.while_loop(lambda queue: jnp.any(queue[1]), advance, queue)

    def conclude_chunk(rows: tuple[Inputs, Array, Any], real: Array) -> Any:
        return map_lanes(conclude)(rows[0], record.unpack(rows[1]), rows[2])

    if earlier is None:
        shapes, _ = jax.eval_shape(conclude, one, blank, None)
        results = jax.tree.map(lambda leaf: jnp.zeros((todo.size, *leaf.shape), leaf.dtype), shapes)
    else:
        results = earlier
    return update_rows(
        conclude_chunk,
        todo,
        width,
        lambda now: (batch.own, table, earlier and now[0]),
        (results, jnp.zeros_like(todo)),
    )


def _keep_best(state: State, before: Any) -> State:
    """Count the work of the first stage, and keep its point if that beats a failure."""
    if before is None:
        return state
    numbers, final = before
    if final.point.output is None:  # the first stage kept none, and both fill one table
        state = state._replace(point=state.point._replace(output=None))
    better = (state.status <= 0) & (final.point.norm < state.point.norm)
    return state._replace(
        point=select(better, final.point, state.point),
        steps=state.steps + numbers.solution.steps,
        jacobian_evals=state.jacobian_evals + numbers.solution.jacobian_evals,
        residual_evals=state.residual_evals + numbers.solution.residual_evals,
    )
