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
from jaxho._run.starts import SAME_NORM, Contest, Ends, Minima, Starts, spread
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
# Any start but the given one is dropped after this many steps, unless it is then the lowest.
_STEPS_ON_TRIAL = 40
# The length of a list of minima.
_MAX_MINIMA = 64

# A contest before its first turn, and the Jacobians and residuals that its scouts evaluated.
Scouted = tuple[Contest, Array, Array]


def scout(setup: Setup, starts: Starts, entries: int) -> Scouted:
    """Run `starts.scout` from every start, for a Jacobian of this many `entries`.

    If there is no such method, every start is a finalist.
    """
    if starts.scout is None:
        xp = namespace(setup.x0)
        points = spread(setup, xp.stop_gradient(starts.others))
        count, unknown = len(points), xp.asarray(np.inf, points.dtype)
        ends = Ends(points, xp.full(count, unknown), xp.zeros(count, bool))
        finalists = xp.arange(1, count, dtype=np.int32)
        return Contest.of(points, ends, finalists, unknown), xp.int32(0), xp.int32(0)

    setup = detach(setup)
    points = spread(setup, lax.stop_gradient(starts.others))
    rtol = jnp.maximum(setup.settings.rtol, _RTOL)
    setup = setup._replace(
        method=to_any_minimum(starts.scout), settings=setup.settings._replace(rtol=rtol)
    )
    width = max(min(_WIDTH, _CHUNK_ENTRIES // entries), 1)
    # Copies of the last start fill up a vector.
    padded = jnp.pad(points, ((0, -len(points) % min(width, _VECTOR)), (0, 0)), "edge")
    state = jax.tree.map(lambda leaf: leaf[: len(points)], _descend(setup, padded, width))
    ends, first = _end(state), state.first_norm
    floor = jnp.min(jnp.where(first < np.inf, first, np.inf))
    contest = Contest.of(points, ends, _finalists(ends), floor)
    return (
        contest,
        state.jacobian_evals.sum(dtype=np.int32),
        state.residual_evals.sum(dtype=np.int32),
    )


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
        scouted = scouted or scout(setup, starts._replace(scout=None), workload.entries)
        return _trimmed(
            *_take_turns(job, setup, scouted, lambda s: drive.run_on_host(s, job.watch, go_on)[:2])
        )


def _trimmed(results: Any, minima: Minima) -> tuple[Any, Minima]:
    return to_device(results), minima[: np.count_nonzero(minima.count)]


def _scout(job: Job, starts: Starts, entries: range) -> Scouted:
    return scout(job.setup(), starts, len(entries))


def _run_compiled(job: Job, starts: Starts, entries: range) -> tuple[Any, Minima]:
    setup = job.setup()
    scouted = scout(detach(setup), starts, len(entries))
    return _take_turns(job, setup, scouted, lambda setup: drive.run_loop(setup, job.watch))


class _Turns(NamedTuple):
    turn: Array
    contest: Contest
    best: State  # with the evaluations of all starts
    history: History | None


def _take_turns(
    job: Job, given: Setup, scouted: Scouted, solve: Callable[[Setup], drive.Carry]
) -> tuple[Any, Minima]:
    """Run a contest as one loop, so that one solver is compiled.

    The last turn is taken only by a winner that was dropped, and goes on from where that ended.
    """
    setup, (contest, jacobians, residuals) = detach(given) if is_transformed() else given, scouted
    xp, traits, limit = namespace(setup.x0), setup.problem.traits, setup.settings.max_steps
    last = len(contest.rows)

    def wanted(now: _Turns) -> Array:
        dropped = (now.best.status == Status.MAX_STEPS.value) & (now.best.steps < limit)
        going = xp.where(
            now.turn < last, contest.rows[xp.minimum(now.turn, last - 1)] >= 0, dropped
        )
        return going & ((now.turn == 0) | (now.best.status != 0))

    def attempt(now: _Turns) -> _Turns:
        first, resumed, before = now.turn == 0, now.turn == last, now.best
        x0 = xp.select(resumed, before.point.x, contest.origins[xp.minimum(now.turn, last - 1)])
        steps = xp.where(first | resumed, limit, xp.minimum(limit, _STEPS_ON_TRIAL))
        # A scout may have ended on a plateau, where a solve cannot see what rank J has lost.
        settings = setup.settings._replace(max_steps=steps, least_nullity=before.least_nullity)
        own = setup._replace(x0=x0, settings=settings)
        found = xp.unless_it_fails(
            lambda: drive.iterate(job, own, solve), None, traits.opaque or first
        )
        if found is None:
            return now
        state = found[0]
        standings = now.contest._replace(floor=xp.fmin(now.contest.floor, state.first_norm))
        standings = standings.after(now.turn, _end(state), traits.eps)
        better = resumed | (standings.winner == now.turn)
        best, history = xp.select(better, found, (before, now.history))
        best = best._replace(
            # An interrupt ends the contest, and the result says so.
            status=xp.where(state.status == 0, state.status, best.status),
            jacobian_evals=before.jacobian_evals + state.jacobian_evals,
            residual_evals=before.residual_evals + state.residual_evals,
        )
        return _Turns(now.turn, standings, best, history)

    def advance(now: _Turns) -> _Turns:
        return xp.when(wanted(now), lambda: attempt(now), now)._replace(turn=now.turn + 1)

    if hasattr(job, "blank"):
        blank, history = job.blank(setup)
    else:
        blank = iteration.finish(iteration.start(setup))
        history = first_history(job.watch, blank)
    blank = blank._replace(jacobian_evals=jacobians, residual_evals=residuals)
    start = _Turns(xp.int32(0), contest, blank, history)
    end = xp.while_loop(lambda now: now.turn <= last, advance, start)
    return job.conclude(given, end.best, end.history), end.contest.minima(
        setup.problem, _MAX_MINIMA
    )


def _end(state: State) -> Ends:
    return Ends.of(state.point.x, state.point.norm, state.status)
