"""Where a batch runs: as one program, streamed in blocks, or a fit at a time on the host."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxho._core import lane_control
from jaxho._core.state import Setup
from jaxho._fit.reading.inputs import Inputs, merge
from jaxho._fit.reading.values import widen_integers
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.job import FitJob, calls_lapack
from jaxho._fit.single.plan import Plan
from jaxho._jax.context import is_transformed
from jaxho._jax.programs import CALLBACK_ERRORS, call_compiled, is_callback_error
from jaxho._jax.sharding import on_each_share, row_sharding
from jaxho._jax.threads import cores
from jaxho._run import devices, stream
from jaxho._run.batch import (
    chunk_width,
    host_chunk_width,
    is_unsure,
    iterate_on_host,
    to_any_minimum,
)
from jaxho._run.drive import Carry, Jit, compiling_pays, iterate, run_compiled, run_on_host
from jaxho._run.watch import Watch

# Data values in one block of a streamed batch. This bounds the working memory.
_CPU_BLOCK_VALUES = 2**18
_ACCELERATOR_BLOCK_VALUES = 2**24
# Batches up to this size share a program.
_LEAST_BLOCK = 256
# Few fits need the full method, and a CPU takes them one at a time, so these blocks are small.
_CPU_SECOND_BLOCK = 64
# The steps that a fit takes on the host, in the quick stage and if it needs the full method.
_QUICK_STEPS, _FULL_STEPS = 5, 20
# The host takes a quick stage of at least this many fits side by side. Fewer would not repay the
# functions that this compiles.
_FEWEST_LANES = 64
# A block of these bounds the working memory: it has this many data values. A fit counts as no less
# than four copies of its JᵀJ, or than the numbers in its state.
_HOST_BLOCK_VALUES, _STATE_VALUES = 2**20, 64
# The host's extra time for a call and for each block, in the steps that `compiling_pays` counts.
_CALL_STEPS, _BLOCK_STEPS = 10, 90
# Much of that time is Python's, which runs on one core.
_HOST_THREADS = 2


class Batch(NamedTuple):
    """The inputs of many fits. Each array is in one of the two trees, with None in the other."""

    own: Inputs  # with a leading batch axis
    shared: Inputs


class Schedule(NamedTuple):
    """The options that say how to run a batch, and not what to fit."""

    watch: Watch  # for each fit
    mesh: Mesh | None
    keep_residuals: bool
    progress: bool | None
    jit: Jit

    def in_program(self) -> "Schedule":
        """Without what only the host reads, so that it makes no difference to a program's key."""
        return self._replace(progress=None, jit=True)


def is_one_program(batch: Batch) -> bool:
    """Whether the batch is traced, or lies on devices from which it must not be copied."""
    return is_transformed() or devices.is_placed(batch.own)


def fit_batch(plan: Plan, batch: Batch, count: Any, watch: Watch, serial: bool) -> Numbers:
    """Inside a program, fit the first `count` rows of `batch`. Any others are padding."""

    def one(row: tuple[Inputs, Array]) -> Numbers:
        # Padding gets a start that fails at once.
        start = jax.tree.map(lambda leaf: jnp.where(row[1], leaf, jnp.nan), row[0].p0)
        return run_compiled(FitJob(plan, merge(row[0]._replace(p0=start), batch.shared), watch))

    size, method = len(batch.own.y), plan.method
    rows = batch.own, jnp.arange(size) < count
    if not serial and watch.history_length is None and (method.quick or not method.probes):
        return jax.vmap(one)(rows)
    if serial or jax.default_backend() == "cpu":
        return lax.map(one, rows)
    return lax.map(one, rows, batch_size=chunk_width(plan.workload.entries, size))


def run_batch(plan: Plan, batch: Batch, schedule: Schedule) -> Numbers:
    """Fit every row. Streamed, the full method is compiled only if enough fits need it."""
    total, silent = len(batch.own.y), schedule.in_program()
    if plan.method.quick:
        method = plan.method._replace(quick=to_any_minimum(plan.method.quick))
        plan = dataclasses.replace(plan, method=method)
    if is_one_program(batch):
        if row_sharding(batch.own):  # the data's own mesh serves
            silent = silent._replace(mesh=None)
        batch = devices.adopt(silent.mesh, widen_integers(batch))
        return call_compiled(_whole, plan, batch, total, silent, tuned=not is_transformed())
    quick, serial = plan.method.quick, is_serial(plan, batch)
    block = _block_size(total, batch.own.y.shape[1:], schedule.mesh)
    if serial or schedule.mesh:
        return _streamed(plan, batch, block, schedule, 1)
    full = dataclasses.replace(plan, method=plan.method._replace(quick=None))
    if quick is None or schedule.watch.history_length:
        return _stage(full, batch, block, schedule)

    found = _stage(dataclasses.replace(plan, method=quick), batch, block, schedule)
    rows = np.flatnonzero(is_unsure(found.solution.status))
    if rows.size:
        hard = Batch(jax.tree.map(lambda leaf: np.asarray(leaf)[rows], batch.own), batch.shared)
        block = _CPU_SECOND_BLOCK if jax.default_backend() == "cpu" else -(-block // 8)
        later = schedule._replace(progress=None) if schedule.progress else schedule
        again = _stage(full, hard, block, later)
        for target, leaf in zip(*map(jax.tree.leaves, (found, again)), strict=True):
            target[rows] = leaf
    return found


def is_serial(plan: Plan, batch: Batch) -> bool:
    """Whether the fits must run one at a time."""
    if is_one_program(batch):
        row = jax.tree.map(lambda a: jnp.zeros((1, *a.shape[1:]), a.dtype), batch.own)
        return _calls_lapack(
            plan, jax.tree.map(jnp.asarray, widen_integers(Batch(row, batch.shared)))
        )
    first = Batch(stream.take(batch.own, 0, 1, 1), batch.shared)
    return bool(call_compiled(_calls_lapack, plan, first))  # so that the answer is cached


def _calls_lapack(plan: Plan, batch: Batch) -> bool:
    return calls_lapack(plan, merge(jax.tree.map(lambda leaf: leaf[0], batch.own), batch.shared))


def _stage(plan: Plan, batch: Batch, block: int, schedule: Schedule) -> Numbers:
    """Run the method of `plan`, on the host while that is cheaper than compiling it."""
    work, count = (plan, stream.take(batch.own, 0, 1, 1), batch.shared), len(batch.own.y)
    most, on_cpu = _host_lanes(plan, batch), jax.default_backend() == "cpu"
    together = not plan.method.probes and min(count, most) >= _FEWEST_LANES and on_cpu
    steps = count * (_FULL_STEPS if plan.method.probes else _QUICK_STEPS)
    steps = _CALL_STEPS + _BLOCK_STEPS * count // most if together else steps
    if schedule.jit is True or (schedule.jit and compiling_pays(work, plan.workload, steps)):
        return _streamed(plan, batch, block, schedule, cores())
    shared, watch = jax.device_get(batch.shared), schedule.watch

    def run(setup: Setup) -> Carry:
        if plan.method.probes:
            return run_on_host(setup, watch, lambda _: True)[:2]
        return iterate_on_host(setup), None

    def solve(own: Inputs) -> Numbers:
        job = FitJob(plan, merge(own, shared), watch)
        with np.errstate(all="ignore"):
            setup = job.setup()
            return _trimmed(job.conclude(setup, *iterate(job, setup, run)), schedule)

    def alone(own: Inputs, count: int) -> Numbers:
        found = solve(jax.tree.map(lambda leaf: leaf[0], own))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)

    def in_lanes(own: Inputs, count: int) -> Numbers:
        own = jax.tree.map(lambda leaf: leaf[:count], own)
        try:
            return lane_control.to_rows(solve(lane_control.from_rows(own, width)))
        except CALLBACK_ERRORS as error:
            if not is_callback_error(error):
                raise
        return stream.stream(alone, own, None, 1, 1, False)  # which can drop a trial that raises

    if not together:
        return stream.stream(alone, batch.own, None, 1, 1, schedule.progress)
    width = host_chunk_width(plan.workload.entries, count)
    workers = min(cores(), _HOST_THREADS, -(-count // most))
    return stream.stream(in_lanes, batch.own, None, min(count, most), workers, schedule.progress)


def _host_lanes(plan: Plan, batch: Batch) -> int:
    """Fits in a block that the host takes side by side."""
    values = max(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(batch.own))
    unknowns = int(plan.parameters.free.sum())
    return max(_HOST_BLOCK_VALUES // max(values, 4 * unknowns**2, _STATE_VALUES), 1)


def _streamed(plan: Plan, batch: Batch, block: int, schedule: Schedule, workers: int) -> Numbers:
    silent = schedule.in_program()

    def run(own: Inputs, count: int) -> Numbers:
        return call_compiled(_whole, plan, Batch(own, batch.shared), count, silent, tuned=True)

    return stream.stream(run, batch.own, None, block, workers, schedule.progress)


def _trimmed(numbers: Numbers, schedule: Schedule) -> Numbers:
    return numbers if schedule.keep_residuals else numbers.with_solution(residual=None)


def _whole(plan: Plan, batch: Batch, count: Any, schedule: Schedule) -> Numbers:
    mesh, watch = schedule.mesh, schedule.watch

    def local(plan: Any, own: Inputs, shared: Inputs, count: Any) -> Numbers:
        if mesh is not None:
            count -= lax.axis_index(devices.AXIS) * len(own.y)
        share = Batch(own, shared)
        numbers = fit_batch(plan, share, count, watch, _calls_lapack(plan, share))
        return _trimmed(numbers, schedule)

    if mesh is None:
        return on_each_share(local, (plan, *batch, count), (False, True, False, False))
    split, whole = PartitionSpec(devices.AXIS), PartitionSpec()
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split, whole, whole), out_specs=split, check_vma=False
    )
    numbers = sharded(plan, devices.pad_rows(batch.own, mesh.size), batch.shared, count)
    return devices.replicate(mesh, jax.tree.map(lambda leaf: leaf[: len(batch.own.y)], numbers))


def _block_size(total: int, shape: tuple[int, ...], mesh: Mesh | None) -> int:
    """Fits in a block. Powers of two, so that batches of similar sizes share a program."""
    limit = _CPU_BLOCK_VALUES if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK_VALUES
    most = 1 << max(limit // max(math.prod(shape), 16), 1).bit_length() - 1
    share = -(-total // (mesh.size if mesh else cores()))
    return min(most, max(1 << (share - 1).bit_length(), _LEAST_BLOCK)) * (mesh.size if mesh else 1)
