"""A cheap look from many starts at once, with the lanes and plain steps of a batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._base.arrays import namespace
from jaxho._base.on_jax import select
from jaxho._base.state import Setup, State
from jaxho._drivers.lanes import lane_map
from jaxho._drivers.loop import detach
from jaxho._drivers.minima import Ends, near
from jaxho._drivers.starts import Starts, spread
from jaxho._iteration import iteration

# The full method goes on from the given start, and from this many of the scouts' ends.
FINALISTS = 3
# Lanes that run side by side: a few vectors wide, and no more than this many entries of J.
_WIDTH, _VECTOR, _CHUNK_ENTRIES = 32, 8, 2**21
# A scout is judged after every round of steps, and is stopped after this many rounds.
_ROUND, _ROUNDS = 8, 5
# It is hopeless if this many rounds like its last would still leave it above the lowest.
_PATIENCE = 4
# A scout only has to tell minima apart.
_RTOL = 1e-4
# Ends whose norms agree to this share are taken for copies of one minimum.
_SAME_NORM = 1e-4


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
    setup = setup._replace(method=starts.scout, settings=setup.settings._replace(rtol=rtol))
    count = len(points)
    width = max(min(_WIDTH, -(-count // _VECTOR) * _VECTOR, _CHUNK_ENTRIES // entries), 1)
    padded = jnp.pad(points, ((0, -count % width), (0, 0)), "edge")

    def chunk(lowest: Array, rows: Array) -> tuple[Array, list[Array]]:
        state = _race(setup, rows.T, lowest)
        kept = [state.point.x, state.point.norm, state.status, state.first_norm]
        kept += state.jacobian_evals, state.residual_evals
        return jnp.fmin(lowest, jnp.nanmin(state.point.norm)), jax.tree.map(jnp.transpose, kept)

    unknown = jnp.asarray(np.inf, points.dtype)
    _, found = lax.scan(chunk, unknown, padded.reshape(-1, width, points.shape[1]))
    x, norm, status, first, *work = (leaf.reshape(-1, *leaf.shape[2:])[:count] for leaf in found)
    ends = Ends.of(x, norm, status)
    floor = jnp.min(jnp.where(first < np.inf, first, np.inf))
    totals = (jnp.sum(counts, dtype=np.int32) for counts in work)
    return Scouted(points, ends, _finalists(ends, points), floor, *totals)


def unscouted(setup: Setup, starts: Starts) -> Scouted:
    """Every start is a finalist."""
    xp = namespace(setup.x0)
    points = spread(setup, xp.stop_gradient(starts.others))
    count, unknown = len(points), xp.asarray(np.inf, points.dtype)
    ends = Ends(points, xp.full(count, unknown), xp.zeros(count, bool))
    rows = xp.arange(1, count, dtype=np.int32)
    return Scouted(points, ends, rows, unknown, xp.int32(0), xp.int32(0))


def _race(setup: Setup, starts: Array, lowest: Array) -> State:
    """Step the lanes, which are last in `starts`, until each has ended or been dropped."""
    each = lane_map(len(starts))

    def step(x0: Array, state: State, going: Array) -> State:
        return select(going, iteration.step(setup._replace(x0=x0), state), state)

    def advance(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        state, going, before, steps = carry
        state, steps = each(step)(starts, state, going), steps + 1
        norm, judged = state.point.norm, steps % _ROUND == 0
        hopeless = norm * (norm / before) ** _PATIENCE > jnp.fmin(lowest, jnp.nanmin(norm))
        going &= iteration.running(state) & ~(judged & hopeless) & (steps < _ROUND * _ROUNDS)
        return state, going, jnp.where(judged, norm, before), steps

    state = each(lambda x0: iteration.start(setup._replace(x0=x0)))(starts)
    carry = state, iteration.running(state), jnp.full_like(state.point.norm, np.inf), jnp.int32(0)
    return lax.while_loop(lambda carry: jnp.any(carry[1]), advance, carry)[0]


def _finalists(ends: Ends, starts: Array) -> Array:
    """The lowest end, and then the lowest of those that might still get lower."""

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        index = jnp.argmin(jnp.where(left, ends.norm, np.inf))
        same = abs(ends.norm - ends.norm[index]) <= _SAME_NORM * ends.norm[index]
        same |= near(ends.x, ends.x[index], starts)
        return left & ~same & ~ends.success, jnp.where(left[index], index, -1).astype(np.int32)

    return lax.scan(pick, ends.norm < np.inf, length=FINALISTS)[1]
