"""The constraints of a fit: the caller's, and that a Poisson mean is not negative.

Most fits of counts never feel the second kind. So they run without it, and only one that ends
below zero starts again, through the rounds of the method of multipliers. So does one that leaves
a count without a mean, unless that is down to the model's rounding and hardly moves the result.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._constraints import rounds
from jaxho._constraints.constraint import Limits, Stacked, joint
from jaxho._constraints.ending import Ending, blank, ending_of
from jaxho._constraints.penalty import Constraints, constrain
from jaxho._core.arrays import namespace
from jaxho._core.problem import Problem
from jaxho._core.state import Setup
from jaxho._core.status import Status
from jaxho._derivatives.tools import model_output
from jaxho._fit.reading.noise import with_noise
from jaxho._fit.reading.priors import noise_of
from jaxho._fit.single.plan import Plan
from jaxho._fit.single.zero_means import faults, has_lost_counts, is_suspect, jumps
from jaxho._jax.batching import Members
from jaxho._jax.jacobians import VectorFunction
from jaxho._run import batch
from jaxho._run.drive import Carry, detach
from jaxho._run.watch import History, Watch

Result = tuple[Ending, History | None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _EmptyBins:
    """The model's mean in each bin without a count, and zero in the others."""

    model: VectorFunction
    empty: Array

    def __call__(self, x: Array) -> Array:
        return namespace(x).where(self.empty, self.model(x)[..., : self.empty.size], 0)


def constraints_of(plan: Plan, limits: Limits | None, setup: Setup) -> Constraints:
    """All of them. Those of the caller come first."""
    problem = setup.problem
    assert isinstance(problem, Problem) and plan.choices is not None
    if plan.limits_mean:
        xp, noise = namespace(setup.x0), noise_of(problem.link)
        # A tail that underflows stays clear of its side. Beside the caller's constraints these
        # apply whether they are needed or not, so they must also allow for the model's rounding.
        room = (
            xp.asarray(plan.traits.eps, noise.y.dtype) if limits is None else noise.mean_rounding()
        )
        lower = xp.where(noise.empty, -room, -np.inf)
        means = _EmptyBins(problem.model, noise.empty)
        own = Limits(means, lower, xp.full_like(lower, np.inf), (plan.data,), plan.traits)
        limits = own if limits is None else _followed_by(limits, own)
    assert limits is not None
    return constrain(setup, limits, plan.choices, plan.data.size + len(plan.spec.priors))


def _followed_by(first: Limits, second: Limits) -> Limits:
    xp = namespace(second.lower)
    return Limits(
        Stacked([first.function, second.function]),
        xp.concatenate([first.lower, second.lower]),
        xp.concatenate([first.upper, second.upper]),
        first.layouts + second.layouts,
        joint(first.traits, second.traits),
    )


def iterate(
    plan: Plan, limits: Limits | None, watch: Watch, setup: Setup, run: Callable[[Setup], Carry]
) -> Result:
    """Solve `setup` within the caller's `limits`, and with no negative Poisson mean."""
    xp, constraints = namespace(setup.x0), constraints_of(plan, limits, setup)
    if not plan.limits_mean:
        return rounds.iterate(setup, constraints, watch, run)

    plain = run(setup) if limits is None else None
    if xp.traced:
        setup, constraints = detach(setup), xp.stop_gradient(constraints)
    assert isinstance(setup.problem, Problem)
    first = blank(setup, constraints, watch)
    if plain is None:
        return _again(watch, run, (setup, constraints, first, xp.asarray(True)), True)
    state, history = plain
    output = model_output(setup.problem, state.point.x, state.point.output)
    ending = ending_of(state, output, first[0])
    wanted = is_suspect(setup, ending) | (jumps(setup, ending) > 0)
    arguments = setup, constraints, (ending, history), wanted
    again = functools.partial(_again, watch, run)
    if not xp.traced or setup.problem.traits.opaque:
        return again(arguments)
    return batch.in_stages(again, _first_results, arguments, setup.problem, setup.x0, False)


def _again(
    watch: Watch, run: Callable[[Setup], Carry], arguments: Any, is_blank: bool = False
) -> Result:
    """The first result or, if that is `wanted` and proves faulty, a later one with the work of all.

    A negative mean calls for the rounds, and so does a stall at a jump in the cost, which they are
    told to allow for. A count without a mean calls for strict rounds, in which nothing stands in
    for that mean. They are turns of one loop, and so are compiled once.
    """
    setup, constraints, first, wanted = arguments
    xp = namespace(setup.x0)

    def advance(now: tuple[Result, Array, Array]) -> tuple[Result, Array, Array]:
        (before, _), is_first, _ = now
        clear = xp.asarray(False), xp.asarray(False)
        negative, lost = xp.when(is_suspect(setup, before), lambda: faults(setup, before), clear)
        rough = jumps(setup, before)
        lenient = is_first & (negative | is_blank | (rough > 0))

        def solve() -> Result:
            settings = setup.settings._replace(cost_rounding=setup.settings.cost_rounding + rough)
            problem = with_noise(setup.problem, lenient=lenient)
            again = setup._replace(problem=problem, settings=settings)
            ending, history = rounds.iterate(again, constraints, watch, run)
            undefined = ~lenient & has_lost_counts(setup, ending)
            return ending._replace(
                status=xp.where(undefined, np.int32(Status.NONFINITE_START), ending.status),
                jacobian_evals=ending.jacobian_evals + before.jacobian_evals,
                residual_evals=ending.residual_evals + before.residual_evals,
            ), history

        return xp.when(lenient | lost, solve, now[0]), xp.asarray(False), lenient

    return xp.while_loop(lambda now: now[2], advance, (first, xp.asarray(True), wanted))[0]


def _first_results(members: Members, width: int) -> tuple[Result, Array]:
    """Under `vmap`, only the members that need the rounds pay for them."""
    found = jax.vmap(members.apply(lambda arguments: arguments[2:]))(members.own)
    return jax.tree.map(jnp.asarray, found)
