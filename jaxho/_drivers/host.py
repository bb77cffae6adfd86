"""The host driver: the iteration on NumPy, with only the model and its derivatives compiled."""

import time
import warnings
from collections.abc import Callable

from jaxho._base.state import Setup, State
from jaxho._drivers.watch import History, Progress, Watch, first_history, record
from jaxho._iteration import iteration

# After this many seconds a solve is worth saving from an interrupt.
_LONG_SOLVE = 2.0
# After this many it shows its progress, if that was left open.
_PROGRESS_DELAY = 5.0


def run(
    setup: Setup, watch: Watch, go_on: Callable[[State], bool]
) -> tuple[State, History | None, bool]:
    """Iterate while `go_on` agrees. It sees the start and every step.

    The caller must silence NumPy's warnings, since trial points may overflow.

    Returns:
        The state, the history, and whether the solve has ended. If not, it can be resumed.
    """
    state, began = iteration.start(setup), time.monotonic()
    history, progress = first_history(watch, state), Progress()
    try:
        while go_on(state) and iteration.running(state):
            state = iteration.step(setup, state)
            history = record(history, state)
            late = watch.progress is None and time.monotonic() - began > _PROGRESS_DELAY
            if watch.progress or late:
                progress.update(state.steps, state.point.norm)
        if iteration.running(state):
            return state, history, False
        state = iteration.finish(setup, state)
        if watch.progress or progress.bar is not None:
            progress.close(state.steps, state.point.norm, state.status)
    except KeyboardInterrupt as interrupt:
        state = iteration.finish(setup, state._replace(status=0 * state.status))
        # A short solve is probably one of many in a loop, and Ctrl-C must end that loop.
        large = watch.progress or setup.method.lineariser.prefers_host
        if not large and time.monotonic() - began < _LONG_SOLVE:
            interrupt.add_note(f"The best point so far was {state.point.x}.")
            raise
        message = f"Interrupted after {state.steps} steps. The result is the best point so far."
        warnings.warn(message, stacklevel=4)
    finally:
        progress.abandon()
    return state, history, True
