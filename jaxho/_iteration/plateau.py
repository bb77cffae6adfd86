"""Tell a flat region from a minimum, when the Jacobian cannot.

A vanishing column of J has three causes. The unknown has no effect anywhere, which is
harmless. The cost rises on both sides, which is a minimum. Or the model responds only
somewhere else, like a peak that has left the data: that is a failure.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._base import bounds
from jaxho._base.arrays import namespace
from jaxho._base.problem import Rows
from jaxho._base.state import State
from jaxho._base.status import Status
from jaxho._iteration.subproblem import sizes

# Each probe moves one unknown to `multiple · x + shift · size`. The first two are its sides.
_MULTIPLES = (1.0, 1.0, 0.5, 0.1, 1e-2, 1e-4, 10.0, 1e3)
_SHIFTS = (0.1, -0.1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
_MAX_UNKNOWNS = 8


class _Survey(NamedTuple):
    pending: Array
    probes: Array
    rises: Array  # on how many sides of the present unknown the cost rises
    responds: Array  # whether it has an effect elsewhere
    minimum: Array  # some unknown is at a minimum
    flat: Array  # some unknown is on a plateau


def check_plateau(problem: Rows, state: State) -> State:
    """Turn a stop on a plateau into `NO_RESPONSE`. This is free if every unknown has effect."""
    x, norm = state.point.x, state.point.norm
    xp, size = namespace(x), sizes(x, state.typical)
    stopped = (state.status > Status.ROOT.value) | (state.status == Status.STALLED.value)
    insensitive = stopped & xp.isfinite(state.sensitivity)
    multiples, shifts = xp.asarray(_MULTIPLES, x.dtype), xp.asarray(_SHIFTS, x.dtype)

    def going(now: _Survey) -> Array:
        return xp.any(now.pending) & ~now.flat & (now.probes < _MAX_UNKNOWNS * len(_SHIFTS))

    def probe(now: _Survey) -> _Survey:
        k = now.probes % len(_SHIFTS)
        axis = xp.arange(x.size) == xp.argmax(now.pending)
        moved = bounds.clip(problem.box, xp.where(axis, multiples[k] * x + shifts[k] * size, x))
        change = problem.evaluate(moved, False, going(now)).norm / norm - 1
        linear = xp.sum(xp.where(axis, state.sensitivity * abs(moved - x) / size, 0))
        rising = change > 2 * linear + 16 * problem.traits.eps
        walled = xp.all(moved == x)
        rises = now.rises + ((k < 2) & (rising | walled)).astype(np.int32)
        responds = now.responds | (abs(change) > xp.maximum(100 * linear, 1e-3))
        minimum, last = rises == 2, k == len(_SHIFTS) - 1
        return _Survey(
            pending=now.pending & ~(axis & last),
            probes=now.probes + 1,
            rises=xp.where(last, 0, rises),
            responds=responds & ~last,
            minimum=now.minimum | minimum,
            flat=last & responds & ~minimum,
        )

    no, zero = xp.asarray(False), xp.int32(0)
    end = xp.while_loop(going, probe, _Survey(insensitive, zero, zero, no, no, no))
    flat = end.flat | (xp.all(insensitive) & ~end.minimum)
    return state._replace(
        status=xp.where(flat, np.int32(Status.NO_RESPONSE), state.status),
        residual_evals=state.residual_evals + end.probes,
    )
