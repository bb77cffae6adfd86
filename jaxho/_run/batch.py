"""What `vmap` does to a solve: a quick stage in lanes, and the full method for the rest.

Every member first takes straight steps on the normal equations, with the members along the last
axis (the lanes) so that they vectorise. A member that does not end in a plain, well-conditioned
success starts again alone.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._core import iteration, on_numpy
from jaxho._core.on_jax import select
from jaxho._core.problem import Problem, Rows
from jaxho._core.state import Method, Setup, State
from jaxho._core.status import Status, first_of
from jaxho._jax.batching import Members, with_batch_rule
from jaxho._jax.context import calls_lapack
from jaxho._jax.lanes import lane_map
from jaxho._run.chunks import in_order, indices_of, run_to_end, update_rows

# A member that needs more Jacobians than this is no easy one.
_QUICK_JACOBIANS = 32
# Under `vmap` a member must reach the minimum of its single solve. The full method would have bent
# its steps, perhaps towards another minimum, if they took more extra trials than this, or missed
# their predictions by this share of the cost in all. See `NormalEquations`.
_EXTRA_TRIALS, _NONLINEARITY = 3, 0.4
# The entries of J in a chunk: what fits in a core's cache, or keeps an accelerator busy.
_CPU_CHUNK_ENTRIES = 12_000
_ACCELERATOR_CHUNK_ENTRIES = 2**24
# A chunk that the host hands to compiled code must also outweigh the cost of the call.
_HOST_CHUNK_ENTRIES = 2**18
# Few members need the full method, so an accelerator takes this many times fewer at once.
_FEWER = 8

Quick = Callable[[Members, int], tuple[Any, Array]]


def in_stages(
    full: Callable[[Any], Any],
    quick: Quick | None,
    arguments: Any,
    problem: Rows,
    x: Array,
    final: bool,
) -> Any:
    """`full(arguments)`. Under `vmap`, only members for which `quick` is unsure get that.

    Args:
        quick: from the members and the width of a chunk, to their results and which are unsure.
        problem, x: only their shapes matter, for the choice of that width.
        final: the quick results stand, whether they are sure or not.
    """
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), (problem, x)
    )

    def batched(members: Members) -> Any:
        problem, x = shapes
        lanes = quick is not None and isinstance(problem, Problem)
        rows = jax.eval_shape(Problem.residual, problem, x).size if lanes else x.size
        width = chunk_width(rows * x.size, members.size)
        if lanes and (final or not factors_matrices(problem, x)):
            assert quick is not None
            results, unsure = quick(members, width)
        else:
            one = jax.eval_shape(members.alone, members.example())
            results = jax.tree.map(lambda a: jnp.zeros((members.size, *a.shape), a.dtype), one)
            unsure = jnp.ones(members.size, bool)
        return results if final else _redo(members.alone, members.own, unsure, results, width)

    return with_batch_rule(full, batched, arguments)


def factors_matrices(problem: Any, x: Any) -> bool:
    """jaxlib spreads batched LAPACK calls over its threads, and deadlocks if all do so at once."""
    found = []

    def look(problem: Any, x: Array) -> None:
        found.append(calls_lapack(lambda x: problem.total(lambda block: block.residual(x)), x))

    jax.eval_shape(look, problem, x)
    return found[0]


def chunk_width(entries: int, count: int) -> int:
    """How many of `count` members run side by side, if each Jacobian has this many entries."""
    if jax.default_backend() != "cpu":
        return max(1, min(count, _ACCELERATOR_CHUNK_ENTRIES // entries))
    # An odd multiple of the vector length keeps rows from sharing cache sets.
    return min(count, 8 * (min(_CPU_CHUNK_ENTRIES // entries, 256) // 8 | 1))


def host_chunk_width(entries: int, count: int) -> int:
    """The same for one call of the host. Batches of similar sizes get the same width."""
    share = 4 ** ((count // _FEWER).bit_length() // 2)  # so that the last few lanes cost little
    return 8 * (min(_HOST_CHUNK_ENTRIES // entries, share, 4096) // 8 | 1)


def _redo(full: Callable[[Any], Any], own: Any, unsure: Array, results: Any, width: int) -> Any:
    """Replace the `unsure` results by those of `full`.

    Hard members take very different paths, so a CPU takes each alone, and an accelerator a chunk.
    """
    if jax.default_backend() != "cpu":
        each, width = jax.vmap(full, -1, -1), -(-width // _FEWER)
        return update_rows(lambda lanes, _: each(lanes), unsure, width, lambda _: own, results)

    def one(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        k, results = carry
        found = full(jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, rows[k], 0, False), own))
        return k + 1, jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, rows[k], 0), results, found
        )

    rows, count = indices_of(unsure, unsure.size), jnp.sum(unsure, dtype=np.int32)
    return lax.while_loop(lambda carry: carry[0] < count, one, (jnp.int32(0), results))[1]


def once_in_lanes(function: Callable[[Any], tuple[Any, Array]], unknowns: int) -> Quick:
    """The quick stage that applies `function`, which gives a result and whether it is unsure."""

    def quick(members: Members, width: int) -> tuple[Any, Array]:
        return in_order(lane_map(unknowns)(members.apply(function)), members.own, width)

    return quick


def iterate_in_lanes(conclude: Callable[[Setup, State], Any], unknowns: int) -> Quick:
    """The quick stage of the iteration, for members that are each a `Setup`."""
    each = lane_map(unknowns)

    def quick(members: Members, width: int) -> tuple[Any, Array]:
        def setup_of(own: Any) -> Setup:
            setup = members.rebuild(own)
            return setup._replace(method=setup.method.quick or setup.method)

        def step(own: Any, state: State) -> State:
            return select(is_easy(state), iteration.step(setup_of(own), state), state)

        def end(own: Any, state: State) -> tuple[Any, Array]:
            state = _ended(state)
            return conclude(setup_of(own), state), is_unsure(state.status)

        begin = jax.jit(each(lambda own: iteration.start(setup_of(own))))  # it is traced twice
        states = run_to_end(begin, each(step), is_easy, members.own, width)
        return jax.vmap(end)(members.own, states)

    return quick


def iterate_on_host(setup: Setup) -> State:
    """The quick stage on NumPy, for one member or for `LaneArray`s of many."""
    step = functools.partial(iteration.step, setup)
    return _ended(on_numpy.while_loop(is_easy, step, iteration.start(setup)))


def _ended(state: State) -> State:
    status = first_of(state.status, (True, Status.MAX_STEPS))
    return iteration.finish(state._replace(status=status))


def is_easy(state: State) -> Array:
    """Whether the quick stage goes on with a member."""
    easy = iteration.running(state) & (state.jacobian_evals < _QUICK_JACOBIANS)
    if state.memory is None:
        return easy
    easy &= state.residual_evals - state.steps <= 1 + _EXTRA_TRIALS
    return easy & (state.memory <= _NONLINEARITY)


def to_any_minimum(quick: Method) -> Method:
    """`quick`, with no regard for which minimum the full method would reach from a far start."""
    return quick._replace(lineariser=dataclasses.replace(quick.lineariser, watchful=False))  # type: ignore[type-var]


def is_unsure(status: Array) -> Array:
    """Whether a member that the quick stage ended so needs the full method."""
    failed = (status < 0) & (status > Status.NONFINITE_START.value)
    return failed | (status == Status.NONFINITE_JACOBIAN.value)
