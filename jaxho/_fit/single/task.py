"""From a plan and one set of data to the flat problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxho._arguments.unknowns import Parameters
from jaxho._constraints.constraint import Limits
from jaxho._core.arrays import namespace
from jaxho._core.problem import Box, Problem, Rows
from jaxho._core.state import Setup
from jaxho._core.status import Status, first_of
from jaxho._fit.reading.inputs import Inputs, has_rows
from jaxho._fit.reading.noise import observe, omit_missing
from jaxho._fit.reading.priors import Priors, add_priors, noise_of
from jaxho._fit.single.plan import Plan, as_floats, own_unknowns
from jaxho._jax.context import static
from jaxho._linear.tall import Blocks
from jaxho._run.devices import pad_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curve:
    """A function of all parameters and x, as one of the free parameters."""

    function: Callable[[Array, Any], Array]
    start: Array
    x: Any
    parameters: Parameters = static()
    is_jacobian: bool = static()

    def __call__(self, free: Array) -> Array:
        result = self.function(self.parameters.put(free, self.start), self.x)
        return self.parameters.take(result) if self.is_jacobian else result


class Task(NamedTuple):
    """One fit."""

    problem: Rows
    start: Array  # all parameters, fixed ones too
    status: Array
    limits: Limits | None = None  # the caller's constraints, on the free parameters

    def setup(self, plan: Plan) -> Setup:
        x0 = plan.parameters.take(self.start)
        return Setup(self.problem, plan.method, plan.settings, x0, self.status)


def make_task(plan: Plan, inputs: Inputs) -> Task:
    """The problem for one set of data."""
    parameters = plan.parameters
    x, y, sigma, priors = as_floats((*inputs[:3], inputs.priors), plan.data.dtype)
    start, box = parameters.layout.flatten(inputs.p0), parameters.layout.box(inputs.bounds)
    xp, status, unknowns = namespace(y), plan.status, own_unknowns(parameters, plan.spec)
    if box is not None:
        inside = xp.all((box.lower <= start) & (start <= box.upper) | xp.isnan(start))
        status = first_of(status, (~inside, Status.INVALID_BOUNDS))
        start = xp.where(parameters.free | inside, start, xp.clip(start, *box))
        box = Box(*map(parameters.take, box))
        unknowns -= xp.sum(box.lower == box.upper)

    if (limits := plan.limits) is not None:
        lower, upper = (xp.asarray(side, start.dtype) for side in inputs.sides or limits.sides)
        limits = dataclasses.replace(limits, lower=lower, upper=upper).of_free(parameters, start)
        unknowns -= xp.sum(lower == upper)

    problem: Rows
    if plan.in_blocks:
        by_row, mesh = has_rows(sigma, y), plan.spec.mesh
        rows = pad_rows((x, y, sigma if by_row else None), 1 if mesh is None else mesh.size)
        make = Partial(_block, plan, start, priors, None if by_row else sigma)
        problem = Blocks(make, rows, box, plan.traits, plan.rows, plan.data.shapes[0][0], mesh, ())
    else:
        problem = _block(plan, start, priors, None, (x, y, sigma), None)
        problem = dataclasses.replace(problem, box=box)

    bad_data, bad_sigma, points = problem.run(_faults)
    status = first_of(
        status,
        (bad_data > 0, Status.INVALID_DATA),
        (bad_sigma > 0, Status.INVALID_SIGMA),
        (points + (0 if priors is None else priors.points()) < unknowns, Status.TOO_FEW_POINTS),
    )
    return Task(problem, start, status if priors is None else priors.status(status), limits)


def excess_cost(problem: Rows) -> Array:
    """For counts, what the cost that the iteration sees has over the fit's. See `Noise`."""
    return problem.total(lambda block: noise_of(block.link).excess())


def _faults(problem: Rows) -> tuple[Array, Array, Array]:
    """How many blocks have bad data, and a bad sigma; and how many points there are."""

    def faults(block: Problem) -> tuple[Array, Array, Array]:
        noise = noise_of(block.link)
        found = noise.status
        data, sigma = found == Status.INVALID_DATA.value, found == Status.INVALID_SIGMA.value
        return data.astype(np.int32), sigma.astype(np.int32), noise.count()

    return problem.total(faults)


def _block(
    plan: Plan,
    start: Array,
    priors: Priors | None,
    shared_sigma: Array | None,
    rows: Any,
    fresh: Array | None,
) -> Problem:
    x, y, sigma = rows
    sigma = shared_sigma if sigma is None else sigma
    kept, share = None, plan.data.dtype.type(1)
    if plan.omits:
        x, kept = omit_missing(x, y, sigma, plan.spec.omit)
    if fresh is not None:
        share = jnp.sum(fresh, dtype=plan.data.dtype) / plan.rows
        fresh = jnp.broadcast_to(fresh.reshape(-1, *(1,) * (y.ndim - 1)), y.shape)
        kept = fresh if kept is None else kept & fresh
    noise = observe(x, y, sigma, kept, plan.data, plan.spec.poisson, plan.loss, plan.factored)
    model = Curve(plan.curve, start, x, plan.parameters, False)
    derivative = (
        None if plan.slopes is None else Curve(plan.slopes, start, x, plan.parameters, True)
    )
    block = Problem(model, noise, derivative, None, plan.traits)
    return block if priors is None else add_priors(block, priors, plan.spec.priors, share)
