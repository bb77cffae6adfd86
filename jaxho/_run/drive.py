"""Running the iteration: on the host, or as one compiled loop.

The choice between them goes by counts and sizes, so that runs repeat."""

import contextlib
import dataclasses
import functools
import os
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import cachetools
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxho._core import iteration, on_jax
from jaxho._core.arrays import to_device
from jaxho._core.problem import Problem, Traits
from jaxho._core.state import Method, Setup, State
from jaxho._jax.context import is_transformed
from jaxho._jax.programs import (
    CALLBACK_ERRORS,
    call_compiled,
    explaining_callbacks,
    is_callback_error,
    signature,
)
from jaxho._jax.regions import in_regions
from jaxho._run import batch, devices
from jaxho._run.watch import History, Progress, Watch, first_history, record

# After this many seconds a solve is worth saving from an interrupt.
_LONG_SOLVE = 2.0
# After this many it shows its progress, if that was left open.
_PROGRESS_DELAY = 5.0


def run_on_host(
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
        state = iteration.finish(state)
        if watch.progress or progress.bar is not None:
            progress.close(state.steps, state.point.norm, state.status)
    except KeyboardInterrupt as interrupt:
        state = iteration.finish(state._replace(status=0 * state.status))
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


Carry = tuple[State, History | None]


def detach(setup: Setup) -> Setup:
    """`setup` on JAX, with no derivative."""
    problem, settings, x0 = lax.stop_gradient((setup.problem, setup.settings, setup.x0))
    return Setup(problem, setup.method, settings, jnp.asarray(x0), jnp.asarray(setup.status))


def run_loop(setup: Setup, watch: Watch, resumed: Carry | None = None) -> Carry:
    """Iterate to the end, from the start or from where the host left off.

    Of the state, only what describes the last point is returned.
    """
    setup = detach(setup)
    if resumed is not None or watch.progress or setup.problem.traits.opaque:
        return _loop(setup, watch, resumed)
    method, quick = setup.method, None
    if watch.history_length is None and (method.quick or not method.probes):
        quick = batch.iterate_in_lanes(functools.partial(_as_from_loop, method), setup.x0.size)
    return batch.in_stages(
        lambda own: in_regions(lambda: _loop(own, watch, None)),
        quick,
        setup,
        setup.problem,
        setup.x0,
        not method.probes,
    )


def _loop(setup: Setup, watch: Watch, resumed: Carry | None) -> Carry:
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

    state, history = on_jax.while_loop(lambda carry: iteration.running(carry[0]), advance, carry)
    state = iteration.finish(state)
    if watch.progress:
        jax.debug.callback(progress.close, state.steps, state.point.norm, state.status)
    return state, history


def _as_from_loop(method: Method, quick: Setup, state: State) -> Carry:
    """The end of the `quick` stage, in the form that `method` gives it."""
    problem, point = quick.problem, state.point
    assert isinstance(problem, Problem)
    if method.lineariser.keeps_output and point.output is None:
        point = point._replace(output=problem.model(point.x))
    return state._replace(point=point), None


Jit = bool | Literal["auto"]

# Compiling the loop of a small model takes about as long as a few thousand host steps. Whoever
# has taken this many is likely to take several times more.
_HOST_STEPS = 1000
# A model of this many equations doubles the time to compile.
_EQUATIONS_PER_COMPILE = 300
# A Jacobian of this many entries doubles the time of a host step. On an accelerator each
# one also has to cross to the host.
_CPU_ENTRIES_PER_STEP = 50_000
_ACCELERATOR_ENTRIES_PER_STEP = 1_000
# If the host could not even afford a usual solve, it does not begin one.
_USUAL_STEPS = 10
_MAX_TALLIES = 256


class Job(Protocol):
    """A front end's solve. It is a pytree, whose leaves are numbers or immutable."""

    @property
    def watch(self) -> Watch: ...

    def setup(self) -> Setup:
        """On NumPy, unless the job is traced."""

    def conclude(self, setup: Setup, state: State, history: History | None) -> Any:
        """The results, as a pytree of arrays."""


class Workload(NamedTuple):
    """What decides whether compiling pays."""

    equations: int  # of the traced model
    entries: int  # of the Jacobian
    opaque: bool  # the model is plain Python, which compiled code could only call back
    prefers_host: bool
    tuned: bool = False  # see `call_compiled`

    @classmethod
    def of(
        cls, method: Method, traits: Traits, shape: tuple[int, int], equations: int
    ) -> "Workload":
        lineariser = method.lineariser
        return cls(equations, lineariser.entries(*shape), traits.opaque, lineariser.prefers_host)


@dataclasses.dataclass
class _Tally:
    steps: int = 0  # taken on the host
    resumes: bool = False  # a solve was handed over, so its program takes a state


_TALLIES: cachetools.LRUCache = cachetools.LRUCache(_MAX_TALLIES)
_LOCK = threading.Lock()

# A forked child lacks JAX's threads, and would wait for ever for them to copy a large array.
_FORKS: list[None] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _FORKS.append(None))


def read_jit(jit: Any) -> Jit:
    if isinstance(jit, bool | np.bool_):
        return bool(jit)
    if not (isinstance(jit, str) and jit == "auto"):
        raise ValueError(f"jit must be 'auto', True or False, not {jit!r}.")
    return "auto"


def drive(job: Job, jit: Jit, workload: Workload) -> Any:
    """Run `job`, and return its results as JAX arrays."""
    if is_transformed():
        return call_compiled(run_compiled, job)
    tally, limit = _Tally(), np.inf
    if jit == "auto" and not workload.opaque and not workload.prefers_host:
        tally, limit = _tally(job), _affordable_steps(workload)
        jit = limit < _USUAL_STEPS or (tally.steps >= limit and not tally.resumes)
        jit = jit or devices.is_placed(job)
    if jit is True and not workload.opaque:
        try:
            return _run_now(job, None, workload)
        except CALLBACK_ERRORS as error:
            if not (limit < np.inf and is_callback_error(error)):
                raise
        tally, limit = _Tally(), np.inf  # the host can drop a trial that raises

    def go_on(state: State) -> bool:
        tally.steps += 1
        return hasattr(job, "iterate") or (not tally.resumes and int(state.steps) < limit)

    with np.errstate(all="ignore"), explaining_callbacks():
        setup = job.setup()
        state, history = iterate(job, setup, lambda own: run_on_host(own, job.watch, go_on)[:2])
        if hasattr(job, "iterate") or state.status != 0 or go_on(state):
            results = job.conclude(setup, state, history)
            return results if workload.opaque and _FORKS else to_device(results)
    tally.resumes = True
    return _run_now(job, (state, history), workload)


def _run_now(job: Job, resumed: Carry | None, workload: Workload) -> Any:
    with explaining_callbacks():
        tuned = workload.tuned or workload.entries < _CPU_ENTRIES_PER_STEP  # it fits in one cache
        results = call_compiled(run_compiled, job, resumed, tuned=tuned)
        return jax.block_until_ready(results)


def run_compiled(job: Job, resumed: Carry | None = None) -> Any:
    """Run `job` inside a traced program."""

    def run() -> Any:
        setup = job.setup()
        ended = iterate(job, setup, lambda own: run_loop(own, job.watch, resumed))
        return job.conclude(setup, *ended)

    return in_regions(run)


def iterate(job: Job, setup: Setup, run: Callable[[Setup], Carry]) -> Carry:
    """`run(setup)`, unless `job` has its own `iterate(setup, run)` to wrap the iteration in."""
    return job.iterate(setup, run) if hasattr(job, "iterate") else run(setup)


def compiling_pays(work: Any, workload: Workload, steps: int) -> bool:
    """Count the `steps` that `work` would take on the host, and say if they now add up to more."""
    tally = _tally(work)
    tally.steps += steps
    return tally.steps >= _affordable_steps(workload)


def _affordable_steps(workload: Workload) -> float:
    on_cpu = jax.default_backend() == "cpu"
    per_step = _CPU_ENTRIES_PER_STEP if on_cpu else _ACCELERATOR_ENTRIES_PER_STEP
    compiling = 1 + workload.equations / _EQUATIONS_PER_COMPILE
    return _HOST_STEPS * compiling / (1 + workload.entries / per_step)


def _tally(job: Job) -> _Tally:
    # Keyed by a hash, so that a tally keeps no model alive. A collision only compiles early.
    key: Any = signature(run_compiled, job)[0]
    hashes, (_, structure, slots) = [hash(key)], key

    def add(_: Any, fixed: Any) -> None:
        """A structure's own hash leaves out its fixed parts, such as the model and the method."""
        if fixed is not None:
            with contextlib.suppress(TypeError):  # the keys of a dict come as a list
                hashes.append(hash(fixed))

    structure.walk(add, id, slots)
    with _LOCK:
        return _TALLIES.setdefault(hash(tuple(hashes)), _Tally())
