"""A solve from many starts: a few plain steps from each, then the full method from the best.

A scout is such a short solve, and a finalist is an end from which the full method goes on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._core import iteration
from jaxho._core.arrays import namespace, to_device
from jaxho._core.on_jax import select
from jaxho._core.state import Setup, State
from jaxho._core.status import Status
from jaxho._jax.context import is_transformed
from jaxho._jax.lanes import lane_map
from jaxho._jax.programs import call_compiled, explaining_callbacks
from jaxho._run import devices, drive
from jaxho._run.batch import to_any_minimum
from jaxho._run.chunks import run_to_end
from jaxho._run.drive import Jit, Job, Workload, compiling_pays, detach
from jaxho._run.starts import SAME_NORM, Ends, Minima, Starts, beats, distinct, enter, spread
from jaxho._run.watch import History, first_history

# The full method goes on from the given start, and from this many of the scouts' ends.
FINALISTS = 3
# Lanes that run side by side: a few vectors wide, and no more than this many entries of J.
_WIDTH, _VECTOR, _CHUNK_ENTRIES = 40, 8, 2**21
# A scout is judged after every round of steps, and is stopped after this many rounds.
_ROUND, _ROUNDS = 8, 5
# It is hopeless if this many rounds like its last would still leave it above the lowest.
_PATIENCE = 4
# A scout only has to tell minima apart.
_RTOL = 1e-4


class Scouted(NamedTuple):
    """What the scouts found."""

    starts: Array
    ends: Ends
    finalists: Array  # rows of `ends`; negative where no more are worth a solve
    floor: Array  # the smallest norm at a start
    jacobian_evals: Array
    residual_evals: Array


def scout(setup: Setup, starts: Starts, entries: int) -> Scouted:
    """Run `starts.scout` from every start, for a Jacobian of this many `entries`."""
    setup = detach(setup)
    points = spread(setup, lax.stop_gradient(starts.others))
    rtol = jnp.maximum(setup.settings.rtol, _RTOL)
    assert starts.scout is not None
    setup = setup._replace(
        method=to_any_minimum(starts.scout), settings=setup.settings._replace(rtol=rtol)
    )
    width = max(min(_WIDTH, _CHUNK_ENTRIES // entries), 1)
    # Copies of the last start fill up a vector.
    padded = jnp.pad(points, ((0, -len(points) % min(width, _VECTOR)), (0, 0)), "edge")
    state = jax.tree.map(lambda leaf: leaf[: len(points)], _descend(setup, padded, width))
    x, norm, status, first = state.point.x, state.point.norm, state.status, state.first_norm
    work = state.jacobian_evals, state.residual_evals
    ends = Ends.of(x, norm, status)
    floor = jnp.min(jnp.where(first < np.inf, first, np.inf))
    totals = (jnp.sum(counts, dtype=np.int32) for counts in work)
    return Scouted(points, ends, _finalists(ends), floor, *totals)


def unscouted(setup: Setup, starts: Starts) -> Scouted:
    """Every start is a finalist."""
    xp = namespace(setup.x0)
    points = spread(setup, xp.stop_gradient(starts.others))
    count, unknown = len(points), xp.asarray(np.inf, points.dtype)
    ends = Ends(points, xp.full(count, unknown), xp.zeros(count, bool))
    rows = xp.arange(1, count, dtype=np.int32)
    return Scouted(points, ends, rows, unknown, xp.int32(0), xp.int32(0))


class _Scouts(NamedTuple):
    state: State
    going: Array
    before: Array  # the norm at the end of the last round


def _descend(setup: Setup, starts: Array, width: int) -> State:
    """Iterate from each row of `starts`, until it has ended or is hopeless beside its chunk."""
    each = lane_map(starts.shape[1])

    def one_step(x0: Array, state: State, going: Array) -> State:
        return select(going, iteration.step(setup._replace(x0=x0), state), state)

    @jax.jit  # it is traced twice
    def begin(x0: Array) -> _Scouts:
        state = each(lambda x0: iteration.start(setup._replace(x0=x0)))(x0)
        return _Scouts(state, iteration.running(state), jnp.full_like(state.point.norm, np.inf))

    def step(x0: Array, now: _Scouts) -> _Scouts:
        state = each(one_step)(x0, now.state, now.going)
        norm, judged = state.point.norm, state.jacobian_evals % _ROUND == 0
        hopeless = judged & (norm * (norm / now.before) ** _PATIENCE > jnp.nanmin(norm))
        going = now.going & iteration.running(state) & (state.jacobian_evals < _ROUND * _ROUNDS)
        return _Scouts(state, going & ~hopeless, jnp.where(judged, norm, now.before))

    return run_to_end(begin, step, lambda now: now.going, starts, width).state


def _finalists(ends: Ends) -> Array:
    """The lowest end, and then the lowest of those that might still get lower."""

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        index = jnp.argmin(jnp.where(left, ends.norm, np.inf))
        same = abs(ends.norm - ends.norm[index]) <= SAME_NORM * ends.norm[index]
        return left & ~same & ~ends.success, jnp.where(left[index], index, -1).astype(np.int32)

    return lax.scan(pick, ends.norm < np.inf, length=FINALISTS)[1]


# Any start but the given one is dropped after this many steps, unless it is then the lowest.
_STEPS_ON_TRIAL = 40
# The length of a list of minima.
_MAX_MINIMA = 64

Solver = Callable[[Setup], drive.Carry]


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
    spent = jit == "auto" and (compiling_pays(job, workload, 0) or devices.is_placed(job))
    if not workload.opaque and (jit is True or (spent and not workload.prefers_host)):
        with explaining_callbacks():
            results = call_compiled(_run_compiled, job, starts, range(workload.entries), tuned=True)
            return _trimmed(results[0], jax.device_get(results[1]))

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
        results = _contest(
            job, setup, starts, scouted, lambda s: drive.run_on_host(s, job.watch, go_on)[:2]
        )
        return _trimmed(*results)


def _trimmed(results: Any, minima: Minima) -> tuple[Any, Minima]:
    return to_device(results), minima[: np.count_nonzero(minima.count)]


def _scout(job: Job, starts: Starts, entries: range) -> Scouted:
    return scout(job.setup(), starts, len(entries))


def _run_compiled(job: Job, starts: Starts, entries: range) -> tuple[Any, Minima]:
    setup = job.setup()
    scouted = starts.scout and scout(setup, starts, len(entries))
    return _contest(job, setup, starts, scouted, lambda setup: drive.run_loop(setup, job.watch))


def _contest(
    job: Job, given: Setup, starts: Starts, scouted: Scouted | None, solve: Solver
) -> tuple[Any, Minima]:
    """Solve from the given start and from each finalist in one loop, so one solver is compiled."""
    setup = drive.detach(given) if is_transformed() else given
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
        found = xp.unless_it_fails(
            lambda: drive.iterate(job, own, solve), None, traits.opaque or first
        )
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

    if hasattr(job, "blank"):
        blank, history = job.blank(setup)
    else:
        blank = iteration.finish(iteration.start(setup))
        history = first_history(job.watch, blank)
    none = xp.int32(0)
    start = _Contest(none, blank, history, none, ends, floor, *work)
    end = xp.while_loop(lambda now: now.turn <= last, advance, start)
    state = end.best._replace(jacobian_evals=end.jacobian_evals, residual_evals=end.residual_evals)
    length = min(len(points), _MAX_MINIMA)
    minima = distinct(setup.problem, end.ends, _end(state), points, end.floor, length)
    return job.conclude(given, state, end.history), minima


def _end(state: State) -> Ends:
    return Ends.of(state.point.x, state.point.norm, state.status)
