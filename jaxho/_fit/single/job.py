"""One fit: its data become a residual here, and a driver or a lane of a batch runs it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxho._arguments.starts import read_starts
from jaxho._arguments.unknowns import OfFree
from jaxho._constraints import ending, kkt
from jaxho._constraints.constraint import Limits
from jaxho._constraints.covariance import Active
from jaxho._core.arrays import namespace, namespace_of_tree
from jaxho._core.problem import Box, Problem, Rows
from jaxho._core.state import Setup
from jaxho._core.status import Status, first_of
from jaxho._derivatives.tools import final_point
from jaxho._fit.reading.inputs import Inputs, has_rows
from jaxho._fit.reading.noise import observe, omit_missing
from jaxho._fit.reading.priors import Priors, add_priors, noise_of
from jaxho._fit.single import constrained
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.plan import Plan, as_floats, own_unknowns
from jaxho._fit.single.statistics import summarise
from jaxho._jax.context import is_transformed
from jaxho._linear.blocks import Blocks
from jaxho._run.batch import factors_matrices
from jaxho._run.devices import pad_rows
from jaxho._run.drive import Carry, Jit, drive, run_loop, run_on_host
from jaxho._run.multistart import drive_from
from jaxho._run.starts import Minima, Starts
from jaxho._run.watch import History, Watch

Points = TypeVar("Points", History, Minima)


class FitJob(NamedTuple):
    """The `Job` of one fit: a plan, and the data to apply it to."""

    plan: Plan
    inputs: Inputs
    watch: Watch = Watch()

    @property
    def start(self) -> Array:
        """All parameters as a vector, the fixed ones too."""
        return self.plan.parameters.layout.flatten(self.inputs.p0)

    @property
    def limits(self) -> Limits | None:
        """The caller's constraints, on the free parameters."""
        if (limits := self.plan.limits) is None:
            return None
        start, xp = self._start_and_box()[0], namespace_of_tree(self.inputs)
        lower, upper = (xp.asarray(side, start.dtype) for side in self.inputs.sides or limits.sides)
        limits = dataclasses.replace(limits, lower=lower, upper=upper)
        return limits.of_free(self.plan.parameters, start)

    def setup(self) -> Setup:
        """The least-squares problem in the free parameters. Its status reports unusable input."""
        plan, inputs, (start, box, status) = self.plan, self.inputs, self._start_and_box()
        x, y, sigma, priors = as_floats((*inputs[:3], inputs.priors), plan.data.dtype)
        xp, unknowns = namespace(y), own_unknowns(plan.parameters, plan.spec)
        for sides in (box, self.limits):
            unknowns -= 0 if sides is None else xp.sum(sides.lower == sides.upper)

        problem: Rows
        if plan.in_blocks:
            by_row, mesh, height = has_rows(sigma, y), plan.spec.mesh, plan.data.shapes[0][0]
            rows = pad_rows((x, y, sigma if by_row else None), 1 if mesh is None else mesh.size)
            make = Partial(_block, plan, start, priors, None if by_row else sigma)
            problem = Blocks(make, rows, box, plan.traits, plan.rows, height, mesh, ())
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
        status = status if priors is None else priors.status(status)
        settings = plan.settings
        if plan.reviews_counts:
            assert isinstance(problem, Problem)
            settings = settings._replace(cost_rounding=noise_of(problem.link).cost_rounding())
        return Setup(problem, plan.method, settings, plan.parameters.take(start), status)

    def _start_and_box(self) -> tuple[Array, Box | None, Array]:
        """The start, the bounds of the free parameters, and a status if it lies outside them.

        Even then the model is not evaluated outside, so fixed parameters are clipped.
        """
        parameters, start, status = self.plan.parameters, self.start, self.plan.status
        if (box := parameters.layout.box(self.inputs.bounds)) is None:
            return start, None, status
        xp = namespace_of_tree(self.inputs)
        inside = xp.all((box.lower <= start) & (start <= box.upper) | xp.isnan(start))
        start = xp.where(parameters.free | inside, start, xp.clip(start, *box))
        status = first_of(status, (~inside, Status.INVALID_BOUNDS))
        return start, Box(*map(parameters.take, box)), status

    @property
    def iterate(self) -> Callable[[Setup, Callable[[Setup], Carry]], constrained.Result]:
        """The method of multipliers around the iteration. Only a constrained fit has this."""
        if not self.plan.is_constrained:
            raise AttributeError("A fit without constraints is one run of the iteration.")
        return functools.partial(constrained.iterate, self.plan, self.limits, self.watch)

    @property
    def blank(self) -> Callable[[Setup], constrained.Result]:
        """The result of `iterate` before any work."""
        if not self.plan.is_constrained:
            raise AttributeError("A fit without constraints starts from the iteration's state.")
        return lambda setup: ending.blank(
            setup, constrained.constraints_of(self.plan, self.limits, setup), self.watch
        )

    def conclude(self, setup: Setup, state: Any, history: History | None) -> Numbers:
        if self.plan.is_constrained:
            numbers = self._conclude_constrained(setup, state)
        else:
            numbers = summarise(self.plan, setup.problem, self.start, state, final_point(state))
        return numbers.with_solution(history=history and self.as_reported(history, setup.problem))

    def _conclude_constrained(self, setup: Setup, end: ending.Ending) -> Numbers:
        plan, final, limits = self.plan, ending.final_of(end), self.limits
        constraints = constrained.constraints_of(plan, limits, setup)
        if limits is None:  # a mean at zero counts as a bound does, and has no multiplier
            x = kkt.solution(setup, constraints, end)[0] if is_transformed() else final.point.x
            return summarise(plan, setup.problem, self.start, end, final, x)
        x, multipliers, spent = kkt.solution(setup, constraints, end)
        held = Active.of(limits, constraints, end)
        return summarise(plan, setup.problem, self.start, end, final, x, held).with_solution(
            jacobian_evals=end.jacobian_evals + spent,
            multipliers=limits.unflatten(multipliers),
            _unmet=limits.worst(end.unmet),
        )

    def as_reported(self, points: Points, problem: Rows | None = None) -> Points:
        """A history or a list of minima, in the caller's shapes and with the fit's own costs."""
        parameters, cost = self.plan.parameters, points.cost
        x = parameters.layout.unflatten(parameters.put(points.x, self.start))
        if self.plan.spec.poisson:
            with np.errstate(all="ignore"):
                cost = cost - (problem or self.setup().problem).run(excess_cost)
        if isinstance(points, Minima):
            return Minima(x, cost, points.count)
        return points._replace(x=x, cost=cost)

    def run(self, starts: Starts | None, jit: Jit) -> Numbers:
        if starts is None:
            return drive(self, jit, self.plan.workload)
        numbers, minima = drive_from(self, starts, jit, self.plan.workload)
        return numbers.with_solution(minima=self.as_reported(minima))


def run_silently(setup: Setup) -> Carry:
    """Iterate to the end as one of many solves, so an interrupt is raised and nothing is kept."""
    if namespace(setup.x0).traced:
        return run_loop(setup, Watch())
    state = run_on_host(setup, Watch(), lambda _: True)[0]
    if state.status == Status.UNFINISHED:
        raise KeyboardInterrupt
    return state, None


def read_fit_starts(starts: Any, plan: Plan, batch: int | None = None) -> Starts | None:
    """The `starts` argument, as rows of the free parameters."""
    parameters = plan.parameters
    found = read_starts(starts, parameters.layout, plan.method, plan.traits, parameters.take, batch)
    # Scouts know of no constraints.
    return found if found is None or plan.limits is None else found._replace(scout=None)


def calls_lapack(plan: Plan, inputs: Inputs) -> bool:
    """Whether the model or its derivatives factor a matrix, which must not be done in a batch."""
    setup = FitJob(plan, inputs).setup()
    return factors_matrices(setup.problem, setup.x0)


def excess_cost(problem: Rows) -> Array:
    """For counts, the iteration's cost less the one that is reported. See `Noise`."""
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
    """The weighted residual of some `rows` of the data. See `Blocks` for `fresh`."""
    x, y, sigma = rows
    sigma = shared_sigma if sigma is None else sigma
    kept, share = None, plan.data.dtype.type(1)
    if plan.omits:
        x, kept = omit_missing(x, y, sigma, plan.spec.omit, plan.spec.form.curves)
    if fresh is not None:
        share = jnp.sum(fresh, dtype=plan.data.dtype) / plan.rows
        fresh = jnp.broadcast_to(fresh.reshape(-1, *(1,) * (y.ndim - 1)), y.shape)
        kept = fresh if kept is None else kept & fresh
    rules = plan.spec.poisson, plan.loss, plan.factored, plan.reviews_counts
    noise = observe(x, y, sigma, kept, plan.data, *rules)
    model = OfFree(plan.curve, start, plan.parameters, False, (x,))
    derivative = None
    if plan.slopes is not None:
        derivative = OfFree(plan.slopes, start, plan.parameters, True, (x,))
    block = Problem(model, noise, derivative, None, plan.traits)
    return block if priors is None else add_priors(block, priors, plan.spec.priors, share)
