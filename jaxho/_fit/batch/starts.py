"""Many starts for each fit of a batch: scouts, a pass of the batch for each finalist, a winner."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._core import on_jax, on_numpy
from jaxho._core.status import Status
from jaxho._derivatives.tools import mask_derivatives
from jaxho._fit.batch.schedule import Batch, is_one_program, is_serial
from jaxho._fit.reading.inputs import Inputs, merge
from jaxho._fit.reading.values import widen_integers
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.job import FitJob, excess_cost
from jaxho._fit.single.plan import Plan
from jaxho._jax.context import is_transformed
from jaxho._jax.programs import call_compiled
from jaxho._jax.sharding import on_each_share
from jaxho._jax.threads import cores
from jaxho._run import stream
from jaxho._run.multistart import Scouted, scout, unscouted
from jaxho._run.starts import Design, Ends, Minima, Starts, beats, distinct, enter

# Where every start of every fit has ended is kept until the winners are known.
_MAX_ENTRIES = 2**27
_MAX_MINIMA = 8
# The scouts of one fit fill a CPU's vectors. An accelerator takes this many fits at once.
_ACCELERATOR_FITS = 256
_BLOCK = 256


class _Lead(NamedTuple):
    start: Array
    end: Ends
    ends: Ends  # of all starts


def run_from_starts(
    run: Callable[[Batch], Numbers], plan: Plan, batch: Batch, starts: Starts
) -> Numbers:
    """`run` each fit from the start that does best. Only that last pass has a derivative."""
    traced, parameters, total = is_transformed(), plan.parameters, len(batch.own.y)
    count, unknowns = jax.tree.leaves(starts.others)[0].shape[-2:]
    if total * (count + 1) * unknowns > _MAX_ENTRIES:
        raise ValueError(
            f"{total} fits with {count + 1} starts of {unknowns} parameters each are past the "
            f"limit of {_MAX_ENTRIES} entries. Split the batch, or use fewer starts."
        )
    xp: Any = on_jax if traced else on_numpy
    serial = is_serial(plan, batch)
    scouted, excess, given = _scout_all(plan, batch, starts, serial)
    rows = xp.concatenate([xp.zeros((total, 1), np.int32), scouted.finalists], axis=1).T
    last = len(rows)

    def advance(lead: _Lead, turn: Any) -> tuple[_Lead, Numbers]:
        first, final, row = turn == 0, turn == last, rows[xp.minimum(turn, last - 1)]
        x0 = xp.take_along_axis(scouted.ends.x, xp.maximum(row, 0)[:, None, None], axis=1)[:, 0]
        x0 = xp.where(first, parameters.take(given), xp.where(row[:, None] < 0, np.nan, x0))
        x0 = xp.where(final, lead.start, x0)
        own, shared = mask_derivatives(xp.asarray(final), batch) if traced else batch
        fixed = mask_derivatives(xp.asarray(final), given) if traced else given
        numbers = run(
            Batch(own._replace(p0=parameters.layout.unflatten(parameters.put(x0, fixed))), shared)
        )
        solution = (
            xp.stop_gradient(numbers.solution) if traced else jax.device_get(numbers.solution)
        )
        found = solution.x, solution.cost + excess, solution.status
        return _host(
            call_compiled(_judge, plan, lead, x0, found, row, first, scouted.floor)
        ), numbers

    nowhere = jax.tree.map(lambda leaf: leaf[:, 0], scouted.ends)
    lead = _Lead(nowhere.x, nowhere, scouted.ends)
    if traced:  # one loop, so that the solver is compiled once

        def recorded(now: _Lead, turn: Array) -> tuple[_Lead, tuple[_Lead, Numbers]]:
            following, numbers = advance(now, turn)
            return following, (now, numbers)

        _, passes = lax.scan(recorded, lax.stop_gradient(lead), jnp.arange(last + 1))
        lead, numbers = jax.tree.map(lambda leaf: leaf[-1], passes)
    else:
        for turn in np.flatnonzero((rows >= 0).any(axis=1)):
            lead, numbers = advance(lead, turn)
            if np.any(np.asarray(numbers.solution.status) == Status.UNFINISHED):
                raise KeyboardInterrupt
        numbers = advance(lead, last)[1]
    minima = _over_rows(
        _list_block, plan, batch, None, (lead, scouted.starts, scouted.floor), serial
    )
    return numbers.with_solution(minima=minima)


def _host(tree: Any) -> Any:
    return tree if is_transformed() else jax.device_get(tree)


def _scout_all(
    plan: Plan, batch: Batch, starts: Starts, serial: bool
) -> tuple[Scouted, Array, Array]:
    """What each fit's scouts found, its `excess_cost`, and its given start as a vector."""
    others = starts.others
    own = None if isinstance(others, Design) or others.ndim == 2 else others
    starts = Starts(others if own is None else None, None if serial else starts.scout)  # type: ignore[arg-type]
    return _over_rows(_scout_block, plan, batch, starts, own, serial)


def _over_rows(
    function: Callable[..., Any], plan: Plan, batch: Batch, common: Any, own: Any, serial: bool
) -> Any:
    """`function(plan, batch.shared, common, (batch.own, own))`, in blocks of rows if it can be."""
    if is_one_program(batch):
        rows = widen_integers(batch.own), own
        return _host(call_compiled(_on_shares, function, plan, batch.shared, common, rows))

    def run(rows: tuple[Inputs, Any], count: int) -> Any:
        return call_compiled(function, plan, batch.shared, common, rows, tuned=True)

    workers = 1 if serial else cores()
    block = min(_BLOCK, 1 << (-(-len(batch.own.y) // workers) - 1).bit_length())
    return stream.stream(run, (batch.own, own), None, block, workers, False)


def _on_shares(function: Callable[..., Any], *arguments: Any) -> Any:
    return on_each_share(function, arguments, (False, False, False, True))


def _scout_block(
    plan: Plan, shared: Inputs, starts: Starts, rows: tuple[Inputs, Any]
) -> tuple[Scouted, Array, Array]:
    def one(row: tuple[Inputs, Any]) -> tuple[Scouted, Array]:
        own = starts if row[1] is None else starts._replace(others=row[1])
        setup = FitJob(plan, merge(row[0], shared)).setup()
        found = scout(setup, own, plan.workload.entries) if own.scout else unscouted(setup, own)
        return found, setup.problem.run(excess_cost) + jnp.zeros_like(found.floor)

    plan, shared = lax.stop_gradient((plan, shared))
    scouted, excess = _each_fit(one, rows)
    return scouted, excess, jax.vmap(plan.parameters.layout.flatten)(rows[0].p0)


def _judge(
    plan: Plan, lead: _Lead, x0: Array, found: Any, row: Array, first: Array, floor: Array
) -> _Lead:
    @jax.vmap
    def one(lead: _Lead, x0: Array, found: Any, row: Array, floor: Array) -> _Lead:
        params, cost, status = found
        x = plan.parameters.take(plan.parameters.layout.flatten(params))
        new = Ends.of(x, jnp.sqrt(2 * cost), status)
        better = first | beats(new, lead.end, floor, plan.traits.eps)
        start, end = on_jax.select(better, (x0, new), lead[:2])
        return _Lead(start, end, enter(lead.ends, row, new, first))

    return one(*lax.stop_gradient((lead, x0, found, row, floor)))


def _list_block(plan: Plan, shared: Inputs, _: None, rows: Any) -> Minima:
    """The distinct minima of each fit, in the caller's shapes."""

    def one(row: tuple[Inputs, tuple[_Lead, Array, Array]]) -> Minima:
        own, (lead, points, floor) = row
        job, length = FitJob(plan, merge(own, shared)), min(len(points), _MAX_MINIMA)
        problem = job.setup().problem
        minima = distinct(problem, lead.ends, lead.end, points, floor, length)
        minima = job.as_reported(minima, problem)
        return dataclasses.replace(minima, cost=jnp.maximum(minima.cost, 0))

    plan, shared = lax.stop_gradient((plan, shared))
    return _each_fit(one, rows)


def _each_fit(function: Callable[[Any], Any], rows: Any) -> Any:
    width = None if jax.default_backend() == "cpu" else _ACCELERATOR_FITS
    return lax.map(function, lax.stop_gradient(rows), batch_size=width)
