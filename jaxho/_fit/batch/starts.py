"""Many starts for each fit of a batch. Each turn of their contests is one pass of the batch."""

import dataclasses
from collections.abc import Callable
from typing import Any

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
from jaxho._run.multistart import scout
from jaxho._run.starts import Contest, Design, Ends, Minima, Starts

# Where every start of every fit has ended is kept until the winners are known.
_MAX_ENTRIES = 2**27
_MAX_MINIMA = 8
# The scouts of one fit fill a CPU's vectors. An accelerator takes this many fits at once.
_ACCELERATOR_FITS = 256
_BLOCK = 256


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
    own = None if isinstance(starts.others, Design) or starts.others.ndim == 2 else starts.others
    common: Any = starts.others if own is None else None
    starts = Starts(common, None if serial else starts.scout)
    contests, excess, given = _over_rows(_scout_block, plan, batch, starts, own, serial)
    origins, last = contests.origins, contests.rows.shape[1]

    def advance(now: Contest, turn: Any) -> tuple[Contest, Numbers]:
        x0 = origins[xp.arange(total), xp.where(turn == last, now.winner, turn)]
        (own, shared), fixed = batch, given
        if traced:
            (own, shared), fixed = mask_derivatives(turn == last, (batch, given))
        p0 = parameters.layout.unflatten(parameters.put(x0, fixed))
        numbers = run(Batch(own._replace(p0=p0), shared))
        if not traced and turn == last:
            return now, numbers
        ended = xp.stop_gradient(numbers.solution) if traced else jax.device_get(numbers.solution)
        found = ended.x, ended.cost + excess, ended.status
        after = _host(call_compiled(_judge, plan, now, turn, found))
        return xp.select(turn == last, now, after), numbers

    if traced:  # one loop, so that the solver is compiled once
        contests, passes = lax.scan(advance, contests, jnp.arange(last + 1))
        numbers = jax.tree.map(lambda leaf: leaf[-1], passes)
    else:
        for turn in np.flatnonzero((contests.rows >= 0).any(axis=0)):
            contests, numbers = advance(contests, turn)
            if np.any(np.asarray(numbers.solution.status) == Status.UNFINISHED):
                raise KeyboardInterrupt
        numbers = advance(contests, last)[1]
    return numbers.with_solution(
        minima=_over_rows(_list_block, plan, batch, None, contests, serial)
    )


def _host(tree: Any) -> Any:
    return tree if is_transformed() else jax.device_get(tree)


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
) -> tuple[Contest, Array, Array]:
    """Each fit's contest, its `excess_cost`, and its given start as a vector."""

    def one(row: tuple[Inputs, Any]) -> tuple[Contest, Array]:
        own = starts if row[1] is None else starts._replace(others=row[1])
        setup = FitJob(plan, merge(row[0], shared)).setup()
        contest = scout(setup, own, plan.workload.entries)[0]
        return contest, setup.problem.run(excess_cost) + jnp.zeros_like(contest.floor)

    plan, shared = lax.stop_gradient((plan, shared))
    contests, excess = _each_fit(one, rows)
    return contests, excess, jax.vmap(plan.parameters.layout.flatten)(rows[0].p0)


def _judge(plan: Plan, contests: Contest, turn: Array, found: Any) -> Contest:
    def one(contest: Contest, params: Any, cost: Array, status: Array) -> Contest:
        x = plan.parameters.take(plan.parameters.layout.flatten(params))
        return contest.after(turn, Ends.of(x, jnp.sqrt(2 * cost), status), plan.traits.eps)

    return jax.vmap(one)(contests, *found)


def _list_block(plan: Plan, shared: Inputs, _: None, rows: tuple[Inputs, Contest]) -> Minima:
    """The distinct minima of each fit, in the caller's shapes."""

    def one(row: tuple[Inputs, Contest]) -> Minima:
        job = FitJob(plan, merge(row[0], shared))
        problem = job.setup().problem
        minima = job.as_reported(row[1].minima(problem, _MAX_MINIMA), problem)
        return dataclasses.replace(minima, cost=jnp.maximum(minima.cost, 0))

    plan, shared = lax.stop_gradient((plan, shared))
    return _each_fit(one, rows)


def _each_fit(function: Callable[[Any], Any], rows: Any) -> Any:
    width = None if jax.default_backend() == "cpu" else _ACCELERATOR_FITS
    return lax.map(function, lax.stop_gradient(rows), batch_size=width)
