"""Where a batch runs: as one program, streamed in blocks, or a fit at a time on the host."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxho._arguments.options import Choices
from jaxho._fit.batch import engine
from jaxho._fit.batch.engine import Batch, Staged
from jaxho._fit.reading.inputs import Inputs, merge
from jaxho._fit.reading.values import widen_integers
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.job import calls_lapack
from jaxho._fit.single.plan import Plan
from jaxho._jax.context import is_transformed
from jaxho._jax.programs import call_compiled
from jaxho._jax.threads import cores
from jaxho._run import devices, stream
from jaxho._run.drive import compiling_pays

# Data values in one block of a streamed batch. This bounds the working memory.
_CPU_BLOCK_VALUES = 2**18
_ACCELERATOR_BLOCK_VALUES = 2**24
# Batches up to this size share a program, and so do all second stages on a CPU.
_LEAST_BLOCK = 256
# Lanes take longer to compile than one solve does, so a fit on the host counts as few steps.
_STEPS_OF_A_FIT = 5
# A batch this large is run for its throughput, so even its few hard fits are compiled for.
_LARGE_BATCH = 4096


class Schedule(NamedTuple):
    """The options that say how to run a batch, and not what to fit."""

    choices: Choices
    mesh: Mesh | None
    keep_residuals: bool
    progress: bool | None


def is_one_program(batch: Batch) -> bool:
    """Whether the batch is traced or already spread over devices."""
    spread = (isinstance(a, jax.Array) and len(a.devices()) > 1 for a in jax.tree.leaves(batch.own))
    return is_transformed() or any(spread)


def run_batch(plan: Plan, batch: Batch, schedule: Schedule) -> Numbers:
    """Fit every row. Streamed, the second stage is compiled only if enough fits need it."""
    total, silent = len(batch.own.y), schedule._replace(progress=None)
    if is_one_program(batch):
        batch = devices.adopt(schedule.mesh, widen_integers(batch))
        return call_compiled(_whole, plan, batch, total, silent, True)
    quick, serial = engine.quick_plan(plan, schedule.choices), is_serial(plan, batch)
    block = _block_size(total, batch.own.y.shape[1:], schedule.mesh)
    if quick is None or serial or schedule.mesh:

        def whole(own: Inputs, count: int) -> Numbers:
            return call_compiled(
                _whole, plan, Batch(own, batch.shared), count, silent, True, tuned=True
            )

        workers = 1 if schedule.mesh or serial else cores()
        return stream.stream(whole, batch.own, None, block, workers, schedule.progress)

    first = _stage(quick, batch, block, schedule, total)
    rows = np.flatnonzero(first.unsure)
    if not rows.size:
        return first.numbers
    hard = Batch(jax.tree.map(lambda leaf: np.asarray(leaf)[rows], batch.own), batch.shared)
    block = min(block, _LEAST_BLOCK) if jax.default_backend() == "cpu" else -(-block // 8)
    second = _stage(plan, hard, block, silent if schedule.progress else schedule, total)
    joined = engine.join_stages(jax.tree.map(lambda leaf: leaf[rows], first), second)
    for target, leaf in zip(*map(jax.tree.leaves, (first, joined)), strict=True):
        target[rows] = leaf
    return first.numbers


def is_serial(plan: Plan, batch: Batch) -> bool:
    """Whether the fits must run one at a time."""
    if is_one_program(batch):
        return _calls_lapack(plan, jax.tree.map(jnp.asarray, widen_integers(batch)))
    row = Batch(stream.take(batch.own, 0, 1, 1), batch.shared)
    return bool(call_compiled(_calls_lapack, plan, row))  # so that the answer is cached


def _calls_lapack(plan: Plan, batch: Batch) -> bool:
    return calls_lapack(plan, _first(batch))


def _first(batch: Batch) -> Inputs:
    return merge(jax.tree.map(lambda leaf: leaf[0], batch.own), batch.shared)


def _stage(plan: Plan, batch: Batch, block: int, schedule: Schedule, total: int) -> Staged:
    """One stage, on the host while that is cheaper than compiling it."""
    count, silent = len(batch.own.y), schedule._replace(progress=None)
    work = plan, stream.take(batch.own, 0, 1, 1), batch.shared
    if total < _LARGE_BATCH and not compiling_pays(work, plan.workload, _STEPS_OF_A_FIT * count):
        on_host = functools.partial(_on_host, plan, jax.device_get(batch.shared), silent)
        return stream.stream(on_host, batch.own, None, 1, 1, schedule.progress)

    def run(own: Inputs, count: int) -> Staged:
        return call_compiled(_in_lanes, plan, Batch(own, batch.shared), count, silent, tuned=True)

    return stream.stream(run, batch.own, None, block, cores(), schedule.progress)


def _on_host(plan: Plan, shared: Inputs, schedule: Schedule, own: Inputs, count: int) -> Staged:
    found = engine.stage_on_host(plan, _first(Batch(own, shared)))
    found = found._replace(numbers=_trimmed(found.numbers, schedule))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], found)


def _in_lanes(plan: Plan, batch: Batch, count: Any, schedule: Schedule) -> Staged:
    if plan.method.retries:
        numbers = _whole(plan, batch, count, schedule, False)
        return Staged(numbers, None, numbers.solution.status == 0)
    found = engine.first_stage(plan, batch, count)
    return found._replace(numbers=_trimmed(found.numbers, schedule))


def _trimmed(numbers: Numbers, schedule: Schedule) -> Numbers:
    return numbers if schedule.keep_residuals else numbers.with_residual(None)


def _whole(plan: Plan, batch: Batch, count: Any, schedule: Schedule, quick: bool) -> Numbers:
    mesh, serial = schedule.mesh, _calls_lapack(plan, batch)

    def local(plan: Any, own: Inputs, shared: Inputs, count: Any) -> Numbers:
        if mesh is not None:
            count -= lax.axis_index(devices.AXIS) * len(own.y)
        numbers = engine.fit_batch(plan, Batch(own, shared), count, schedule.choices, serial, quick)
        return _trimmed(numbers, schedule)

    if mesh is None:
        return local(plan, *batch, count)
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
