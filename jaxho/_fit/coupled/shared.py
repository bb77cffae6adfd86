"""A global fit: a batch of curves with some parameters in common."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxho._arguments.layout import Layout
from jaxho._arguments.options import Choices
from jaxho._arguments.unknowns import read_flags
from jaxho._core import bounds
from jaxho._core.arrays import namespace
from jaxho._core.linear import Lineariser
from jaxho._core.problem import Point
from jaxho._core.state import Setup
from jaxho._core.status import Status
from jaxho._derivatives import implicit
from jaxho._derivatives.tools import FinalPoint, mask_derivatives, model_output
from jaxho._fit.batch.schedule import Batch, Schedule
from jaxho._fit.coupled import rounds
from jaxho._fit.coupled.coupling import (
    block_covariances,
    check_choices,
    with_block_elimination,
)
from jaxho._fit.coupled.curves import (
    CurveTable,
    SharingCurves,
    block_of,
    couple,
    is_shared,
    shared_first,
    survey_curves,
)
from jaxho._fit.coupled.rounds import Round
from jaxho._fit.reading.inputs import Spec
from jaxho._fit.reading.priors import noise_of, priors_of
from jaxho._fit.reading.values import widen_integers
from jaxho._fit.single import statistics
from jaxho._fit.single.covariance import count
from jaxho._fit.single.estimates import Joint, Numbers, Uncertainty
from jaxho._fit.single.plan import Plan
from jaxho._fit.single.statistics import Sums
from jaxho._jax.context import is_transformed
from jaxho._jax.programs import call_compiled, explaining_callbacks
from jaxho._linear.schur import check_size
from jaxho._run import devices
from jaxho._run.watch import Watch


def read_shared(shared: Any, start: Any, spec: Spec, choices: Choices) -> Spec:
    """`spec`, with the parameters that `shared` names."""
    if shared is None:
        return spec
    flags = read_flags(shared, Layout.of(start, np.dtype(np.float64)), "shared")
    if not flags.any():
        return spec
    check_choices(choices, "shared")
    if choices.loss and spec.priors:
        raise ValueError("With shared parameters, a fit takes a loss or priors, but not both.")
    return dataclasses.replace(spec, shared=tuple(map(bool, flags)))


def fit_shared(plan: Plan, batch: Batch, schedule: Schedule) -> Numbers:
    """Fit all curves together. `plan` is that of one curve."""
    flags, total = is_shared(plan), len(batch.own.y)
    rows = total * (plan.data.size + len(plan.spec.priors))
    instead = "Fit a part of the batch with shared, and then all of it with those values fixed."
    check_size(rows, int((~flags).sum()), int(flags.sum()), instead)
    batch, mesh = widen_integers(batch), schedule.mesh
    rest = mesh, Watch(None, schedule.progress), schedule.keep_residuals
    if is_transformed() or mesh is not None or jax.default_backend() != "cpu":
        return call_compiled(_fit, plan, devices.adopt(mesh, batch), *rest)
    with np.errstate(all="ignore"), explaining_callbacks():
        return _fit(plan, jax.device_get(batch), *rest)


def _fit(
    plan: Plan, batch: Batch, mesh: Mesh | None, watch: Watch, keep_residuals: bool
) -> Numbers:
    curves, table = survey_curves(plan, batch, mesh)
    method = with_block_elimination(plan.method, len(batch.own.y))
    detach = namespace(table.params).stop_gradient
    ended = rounds.run(detach(curves), detach(table), method, watch)
    numbers = conclude(curves, table, method.lineariser, ended)
    return devices.replicate(
        mesh, numbers if keep_residuals else numbers.with_solution(residual=None)
    )


class _Evaluation(NamedTuple):
    """The residual and its sums at the solution, with a row for each curve."""

    residual: Array
    sums: Sums  # priors are in the cost
    priors: Array  # how many its own parameters have
    shared_priors: Array  # flags


def _evaluate(curves: SharingCurves, x: Array, unit: Array) -> _Evaluation:
    plan = curves.plan

    def one(setup: Setup, free: Array, usable: Array) -> _Evaluation:
        block, xp = block_of(setup), namespace(free)
        noise, output = noise_of(block.link), model_output(block, free, None)
        residual = noise.standardise(output[: plan.data.size])
        sums = statistics.sums_of(noise, residual, plan.spec.absolute, unit)
        used, once = xp.zeros(0, bool), np.array(plan.spec.shared)[list(plan.spec.priors)]
        if plan.spec.priors:
            priors = priors_of(block)
            used = priors.used & (priors.sd < np.inf)
            rows = block.link(output)[plan.data.size :]
            sums = sums._replace(cost=sums.cost + xp.sum(rows**2) / 2)
        found = _Evaluation(plan.data.unflatten(residual), sums, count(used & ~once), used & once)
        return jax.tree.map(lambda leaf: xp.where(usable, leaf, xp.zeros_like(leaf)), found)

    found: _Evaluation = curves.each(one, curves.by_curve(x), curves.faults == 0)
    return found


def _flatten_each(layout: Layout, starts: Any) -> Array:
    return jax.vmap(layout.flatten)(starts)


def conclude(
    curves: SharingCurves, table: CurveTable, lineariser: Lineariser, ended: Round
) -> Numbers:
    """The results of each curve and their joint totals. Every float in them is differentiable."""
    xp, plan = namespace(table.params), curves.plan
    parameters, absolute = plan.parameters, plan.spec.absolute
    starts = xp.call(_flatten_each, parameters.layout, curves.batch.own.p0)
    curves = dataclasses.replace(curves, softness=ended.softness)
    problem, x, _ = couple(curves, table._replace(params=ended.params, faults=ended.faults))
    valid = (ended.status > Status.NONFINITE_START.value) & xp.any(ended.faults == 0)
    final = FinalPoint(Point(x, ended.norm, None), ended.size, ended.unit, valid)
    problem = mask_derivatives(valid, problem)
    x = implicit.solution(lineariser, problem, final)
    assert isinstance(problem.model, SharingCurves)
    curves = problem.model
    parts, usable = curves.partition, curves.faults == 0
    residual, sums, priors, shared_priors = xp.call(_evaluate, curves, x, final.unit)
    roots = block_covariances(plan, lineariser, problem, x, final)

    # The shared parameters are counted against the curve that has most to spare.
    dof = sums.points + priors - count(roots.ranked[:, parts.shared :])
    charge = count(roots.ranked[0, : parts.shared]) - count(xp.any(shared_priors, axis=0))
    dof = dof - xp.where(xp.arange(parts.blocks) == xp.argmax(xp.where(usable, dof, -1)), charge, 0)
    total = jax.tree.map(lambda leaf: xp.sum(leaf, dtype=leaf.dtype), sums)
    joint = Joint(total.cost, count(dof))
    scatter = statistics.scatter_of(total, joint.dof, absolute, final.unit)
    if plan.spec.priors and not absolute:
        known = curves.batch.own.priors
        scatter = xp.where(known.used[0], known.scatter[0].astype(x.dtype), scatter)

    stderr = roots.standard_errors(scatter)
    fitted = usable[:, None] | (np.arange(len(roots.ranked[0])) < parts.shared)
    stderr, back = xp.where(fitted & final.valid, stderr, np.nan), np.argsort(shared_first(plan))
    side = curves.by_curve(bounds.side(problem.box, final.point.x))
    active = xp.where((roots.pinned | ~fitted)[:, back], 0, side)
    free = xp.where(fitted[:, back] & usable.any(), curves.by_curve(x), ended.params)
    errors = curves.flat(stderr[:, back])
    coarse = statistics.is_coarse(plan, final, total, roots, errors) | roots.is_deficient

    def for_each(leaf: Array) -> Array:
        return xp.broadcast_to(leaf, (parts.blocks,))

    ending = ended._replace(
        status=xp.where(usable, ended.status, curves.faults),
        steps=for_each(ended.steps),
        jacobian_evals=for_each(ended.jacobian_evals),
        residual_evals=for_each(ended.residual_evals),
    )
    numbers = statistics.results(plan, ending, starts, free, active, residual, sums.cost, dof)
    uncertainty = Uncertainty(roots.root[:, back], roots.ranked, for_each(scatter))
    numbers = statistics.with_errors(plan, numbers, stderr[:, back], uncertainty, coarse)
    return mask_derivatives(final.valid, numbers)._replace(joint=jax.tree.map(for_each, joint))
