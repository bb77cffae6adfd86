"""What a global fit reports for each of its curves."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._base import bounds
from jaxho._base.arrays import namespace
from jaxho._base.linear import Lineariser
from jaxho._base.problem import Point
from jaxho._base.status import Status
from jaxho._derivatives.outcome import FinalPoint, mask_derivatives
from jaxho._derivatives.tools import model_output
from jaxho._fitting.coupled.coupling import (
    block_roots,
    count,
    differentiable,
)
from jaxho._fitting.coupled.curves import Members, SharingCurves, block_of, couple, shared_first
from jaxho._fitting.coupled.rounds import Outcome
from jaxho._fitting.reading.priors import noise_of, priors_of
from jaxho._fitting.single import statistics
from jaxho._fitting.single.estimates import Joint, Numbers
from jaxho._fitting.single.job import package
from jaxho._fitting.single.statistics import Summary, Sums, Uncertainty
from jaxho._fitting.single.task import Task
from jaxho._inputs.layout import Layout


class _Evaluation(NamedTuple):
    """For each curve."""

    residual: Array
    sums: Sums  # priors are in the cost
    priors: Array  # how many its own parameters have
    shared_priors: Array  # flags


def _evaluate(curves: SharingCurves, x: Array, unit: Array) -> _Evaluation:
    plan = curves.plan

    def one(task: Task, free: Array, usable: Array) -> _Evaluation:
        block, xp = block_of(task), namespace(free)
        noise, output = noise_of(block.link), model_output(block, free, None)
        residual = noise.standardise(output[: plan.data.size])
        sums = statistics.sums_of(noise, residual, plan.spec.absolute, unit)
        used, once = xp.zeros(0, bool), np.array(plan.spec.shared)[list(plan.spec.priors)]
        if plan.spec.priors:
            priors = priors_of(block)
            used = priors.used & (priors.sd < np.inf)
            sums = sums._replace(cost=xp.sum(block.link(output) ** 2) / 2)
        found = _Evaluation(plan.data.unflatten(residual), sums, count(used & ~once), used & once)
        return jax.tree.map(lambda leaf: xp.where(usable, leaf, xp.zeros_like(leaf)), found)

    found: _Evaluation = curves.each(one, curves.by_curve(x), curves.faults == 0)
    return found


def _flatten_each(layout: Layout, starts: Any) -> Array:
    return jax.vmap(layout.flatten)(starts)


def conclude(
    curves: SharingCurves, members: Members, lineariser: Lineariser, ended: Outcome
) -> Numbers:
    """The results. Every float in them is differentiable."""
    xp, plan = namespace(members.params), curves.plan
    parameters, absolute = plan.parameters, plan.spec.absolute
    starts = xp.call(_flatten_each, parameters.layout, curves.batch.own.p0)
    problem, x, _ = couple(curves, members._replace(params=ended.params, faults=ended.faults))
    valid = (ended.status > Status.NONFINITE_START.value) & xp.any(ended.faults == 0)
    final = FinalPoint(Point(x, ended.norm, None), ended.size, ended.unit, valid)
    problem, x = differentiable(lineariser, problem, final)
    assert isinstance(problem.model, SharingCurves)
    curves = problem.model
    parts, usable = curves.partition, curves.faults == 0
    residual, sums, priors, shared_priors = xp.call(_evaluate, curves, x, final.unit)
    roots = block_roots(plan, lineariser, problem, x, final)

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

    stderr = statistics.standard_errors(*roots[:5], scatter)
    fitted = usable[:, None] | (np.arange(len(roots.ranked[0])) < parts.shared)
    stderr, back = xp.where(fitted & final.valid, stderr, np.nan), np.argsort(shared_first(plan))
    side = curves.by_curve(bounds.side(problem.box, final.point.x))
    active = xp.where((roots.pinned | ~fitted)[:, back], 0, side)
    free = xp.where(fitted[:, back] & usable.any(), curves.by_curve(x), ended.params)
    coarse = statistics.is_coarse(plan, final, total, roots.rounding, roots.directions)
    zeros = xp.zeros(parameters.layout.size, x.dtype)

    def for_each(leaf: Array) -> Array:
        return xp.broadcast_to(leaf, (parts.blocks,))

    root = parameters.put(roots.root[:, back].swapaxes(1, 2), zeros).swapaxes(1, 2)
    summary = Summary(
        params=parameters.put(free, starts),
        stderr=parameters.put(stderr[:, back], zeros),
        active=parameters.put(active, zeros.astype(np.int8)),
        residual=residual,
        cost=sums.cost,
        dof=dof,
        uncertainty=Uncertainty(root, roots.ranked, for_each(scatter)),
        coarse=coarse | (count(roots.ranked) < count(~roots.pinned)),
        reliable=xp.asarray(True),
    )
    ending = ended._replace(
        status=xp.where(usable, ended.status, curves.faults),
        steps=for_each(ended.steps),
        jacobian_evals=for_each(ended.jacobian_evals),
        residual_evals=for_each(ended.residual_evals),
    )
    numbers = package(plan, mask_derivatives(final.valid, summary), ending)
    return numbers._replace(joint=jax.tree.map(for_each, joint))
