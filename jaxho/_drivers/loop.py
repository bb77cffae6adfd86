"""The compiled driver: the whole iteration as one `while_loop`."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxho._base.state import Setup, State
from jaxho._drivers.watch import History, Progress, Watch, first_history, record
from jaxho._iteration import iteration

Carry = tuple[State, History | None]


def detach(setup: Setup) -> Setup:
    """`setup` on JAX, with no derivative."""
    problem, settings, x0 = lax.stop_gradient((setup.problem, setup.settings, setup.x0))
    return Setup(problem, setup.method, settings, jnp.asarray(x0), jnp.asarray(setup.status))


def run(setup: Setup, watch: Watch, resumed: Carry | None = None) -> Carry:
    """Iterate to the end, from the start or from where the host left off."""
    setup = detach(setup)
    state = iteration.start(setup)
    carry = state, first_history(watch, state)
    if resumed is not None:
        carry = jax.tree.map(lambda new, old: jnp.asarray(old, new.dtype), carry, resumed)
    progress = Progress()

    def advance(carry: Carry) -> Carry:
        before, history = carry
        state = iteration.step(setup, before)
        if watch.progress:
            jax.debug.callback(progress.update, state.steps, state.point.norm, before.status)
        return state, record(history, state)

    state, history = lax.while_loop(lambda carry: iteration.running(carry[0]), advance, carry)
    state = iteration.finish(setup, state)
    if watch.progress:
        jax.debug.callback(progress.close, state.steps, state.point.norm, state.status)
    return state, history
