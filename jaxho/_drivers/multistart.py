"""A solve from many starts: scouts where they can run, then the full method from a few."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._base.arrays import is_transformed, namespace, to_device
from jaxho._base.programs import call_compiled, explaining_callbacks
from jaxho._base.state import Setup, State
from jaxho._base.status import Status
from jaxho._drivers import host, loop
from jaxho._drivers.drive import Jit, Job, Workload, compiling_pays
from jaxho._drivers.minima import Ends, Minima, beats, distinct, enter
from jaxho._drivers.scouting import Scouted, scout, unscouted
from jaxho._drivers.starts import Starts
from jaxho._drivers.watch import History, first_history
from jaxho._iteration import iteration

# Any start but the given one is dropped after this many steps, unless it is then the lowest.
_STEPS_ON_TRIAL = 40
# The length of a list of minima.
_MAX_MINIMA = 64

Solver = Callable[[Setup], loop.Carry]


class _Contest(NamedTuple):
    turn: Array
    best: State
    history: History | None
    row: Array  # the start that `best` came from
    ends: Ends
    floor: Array
    jacobian_evals: Array
    residual_evals: Array


def drive_from(job: Job, starts: Starts, jit: Jit, workload: Workload) -> tuple[Any, Minima]:
    """The results of `job` from its best start, and the minima as flat vectors.

    Unless `jit` is false the scouts are compiled at once, so that a run always repeats.
    """
    if jit is False and not is_transformed():
        starts = starts._replace(scout=None)
    if is_transformed():
        return call_compiled(_run_compiled, job, starts, range(workload.entries))
    spent = jit == "auto" and compiling_pays(job, workload, 0)
    if not workload.opaque and (jit is True or (spent and not workload.prefers_host)):
        with explaining_callbacks():
            results = call_compiled(_run_compiled, job, starts, range(workload.entries), tuned=True)
            return _trimmed(*jax.device_get(results))

    def go_on(state: State) -> bool:
        compiling_pays(job, workload, 1)
        return True

    with np.errstate(all="ignore"), explaining_callbacks():
        setup, scouted = job.setup(), None
        if starts.scout is not None:
            arguments = _scout, job, starts, range(workload.entries)
            scouted = namespace(setup.x0).unless_it_fails(
                lambda: jax.device_get(call_compiled(*arguments, tuned=True)), None, False
            )
        results = _contest(job, setup, starts, scouted, lambda s: host.run(s, job.watch, go_on)[:2])
        return _trimmed(*results)


def _trimmed(results: Any, minima: Minima) -> tuple[Any, Minima]:
    return to_device(results), minima[: np.count_nonzero(minima.count)]


def _scout(job: Job, starts: Starts, entries: range) -> Scouted:
    return scout(job.setup(), starts, len(entries))


def _run_compiled(job: Job, starts: Starts, entries: range) -> tuple[Any, Minima]:
    setup = job.setup()
    scouted = starts.scout and scout(setup, starts, len(entries))
    return _contest(job, setup, starts, scouted, lambda setup: loop.run(setup, job.watch))


def _contest(
    job: Job, given: Setup, starts: Starts, scouted: Scouted | None, solve: Solver
) -> tuple[Any, Minima]:
    """Solve from the given start and from each finalist in one loop, so one solver is compiled."""
    setup = loop.detach(given) if is_transformed() else given
    xp, traits, limit = namespace(setup.x0), setup.problem.traits, setup.settings.max_steps
    points, ends, finalists, floor, *work = scouted or unscouted(setup, starts)
    rows = xp.concatenate([xp.zeros(1, np.int32), finalists, xp.zeros(1, np.int32)])
    last = len(rows) - 1  # in this turn, a winner that was dropped goes on

    def wanted(now: _Contest) -> Array:
        cut_short = (now.best.status == Status.MAX_STEPS.value) & (now.best.steps < limit)
        going = (now.turn < last) | cut_short
        return going & (rows[now.turn] >= 0) & ((now.turn == 0) | (now.best.status != 0))

    def attempt(now: _Contest) -> _Contest:
        first, resumed = now.turn == 0, now.turn == last
        row = xp.where(resumed, now.row, rows[now.turn])
        x0 = xp.select(first, setup.x0, xp.select(resumed, now.best.point.x, ends.x[row]))
        steps = xp.where(first | resumed, limit, xp.minimum(limit, _STEPS_ON_TRIAL))
        own = setup._replace(x0=x0, settings=setup.settings._replace(max_steps=steps))
        found = xp.unless_it_fails(lambda: solve(own), None, traits.opaque or first)
        if found is None:
            return now
        state, history = found
        new, floor = _end(state), xp.fmin(now.floor, state.first_norm)
        better = first | resumed | beats(new, _end(now.best), floor, traits.eps)
        # An interrupt ends the contest, and the result says so.
        status = xp.where(better | (state.status == 0), state.status, now.best.status)
        best, history = xp.select(better, found, (now.best, now.history))
        return _Contest(
            turn=now.turn,
            best=best._replace(status=status),
            history=history,
            row=xp.where(better, row, now.row),
            ends=enter(now.ends, row, new, first),
            floor=floor,
            jacobian_evals=now.jacobian_evals + state.jacobian_evals,
            residual_evals=now.residual_evals + state.residual_evals,
        )

    def advance(now: _Contest) -> _Contest:
        return xp.when(wanted(now), lambda: attempt(now), now)._replace(turn=now.turn + 1)

    blank, none = iteration.start(setup), xp.int32(0)
    start = _Contest(none, blank, first_history(job.watch, blank), none, ends, floor, *work)
    end = xp.while_loop(lambda now: now.turn <= last, advance, start)
    state = end.best._replace(jacobian_evals=end.jacobian_evals, residual_evals=end.residual_evals)
    minima = distinct(end.ends, _end(state), points, min(len(points), _MAX_MINIMA))
    return job.conclude(given, state, end.history), minima


def _end(state: State) -> Ends:
    return Ends.of(state.point.x, state.point.norm, state.status)
