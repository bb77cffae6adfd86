"""A global fit: a batch of curves with some parameters in common."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxho._base import bounds
from jaxho._base.arrays import is_transformed, namespace, namespace_of_tree
from jaxho._base.coupled import Coupled
from jaxho._base.state import Setup, State
from jaxho._derivatives.outcome import final_point, mask_derivatives
from jaxho._derivatives.tools import model_output
from jaxho._drivers import devices
from jaxho._drivers.drive import drive
from jaxho._drivers.watch import History, Watch
from jaxho._fitting import statistics
from jaxho._fitting.coupling import (
    block_roots,
    check_choices,
    count,
    differentiable,
    with_elimination,
)
from jaxho._fitting.curves import SharingCurves, block_of, couple, is_shared, shared_first
from jaxho._fitting.engine import Batch
from jaxho._fitting.estimates import Joint, Numbers
from jaxho._fitting.inputs import Spec, read_flags
from jaxho._fitting.job import package
from jaxho._fitting.priors import noise_of, priors_of
from jaxho._fitting.statistics import Summary, Sums, Uncertainty
from jaxho._fitting.task import Plan, Task
from jaxho._fitting.values import widen_integers
from jaxho._inputs.layout import Layout
from jaxho._inputs.options import Choices
from jaxho._linear.schur import check_size


def read_shared(shared: Any, start: Any, spec: Spec, choices: Choices) -> Spec:
    """`spec`, with the parameters that `shared` names."""
    if shared is None:
        return spec
    flags = read_flags(shared, Layout.of(start, np.dtype(np.float64)), "shared")
    if not flags.any():
        return spec
    check_choices(choices, "shared")
    if choices.watch.history_length:
        raise ValueError("A fit with shared parameters keeps no history. Use progress=True.")
    if choices.loss and spec.priors:
        raise ValueError("With shared parameters, a fit takes a loss or priors, but not both.")
    return dataclasses.replace(spec, shared=tuple(map(bool, flags)))


def fit_shared(
    plan: Plan, batch: Batch, mesh: Mesh | None, keep_residuals: bool, progress: bool
) -> Numbers:
    """Fit all curves together. `plan` is that of one curve."""
    flags, total = is_shared(plan), len(batch.own.y)
    rows = total * (plan.data.size + len(plan.spec.priors))
    instead = "Fit a part of the batch with shared, and then all of it with those values fixed."
    check_size(rows, int((~flags).sum()), int(flags.sum()), instead)
    plan, batch = with_elimination(plan, total, rows * len(flags)), widen_integers(batch)
    job = _Job(plan, devices.adopt(mesh, batch), Watch(None, progress), mesh, keep_residuals)
    numbers: Numbers = drive(job, "auto" if mesh is None else True, plan.workload)
    return numbers if is_transformed() or mesh is not None else jax.device_get(numbers)


class _Job(NamedTuple):
    plan: Plan
    batch: Batch
    watch: Watch
    mesh: Mesh | None
    keep_residuals: bool

    def setup(self) -> Setup:
        plan, xp = self.plan, namespace_of_tree(self.batch)
        problem, start, status = xp.call(couple, plan, self.batch, self.mesh)
        if not xp.traced and np.isinf(problem.box).all():
            problem = dataclasses.replace(problem, box=None)
        settings, parts = plan.settings, problem.model.partition
        if settings.scale is not None:
            shared, own = xp.split(settings.scale[shared_first(plan)], [parts.shared])
            scale = parts.join(shared, xp.repeat(own[:, None], parts.blocks, axis=1))
            settings = settings._replace(scale=scale)
        return Setup(problem, plan.method, settings, start, status)

    def conclude(self, setup: Setup, state: State, history: History | None) -> Numbers:
        assert isinstance(setup.problem, Coupled)
        xp, layout = namespace(state.point.x), self.plan.parameters.layout
        starts = xp.call(_flatten_each, layout, self.batch.own.p0)
        numbers = _conclude(self.plan, setup.problem, state, starts)
        numbers = numbers if self.keep_residuals else numbers.with_residual(None)
        return devices.replicate(self.mesh, numbers)


def _flatten_each(layout: Layout, starts: Any) -> Array:
    return jax.vmap(layout.flatten)(starts)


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


def _conclude(plan: Plan, problem: Coupled, state: State, starts: Array) -> Numbers:
    final, lineariser, parameters = final_point(state), plan.method.lineariser, plan.parameters
    problem, x = differentiable(lineariser, problem, final)
    xp, curves, absolute = namespace(x), problem.model, plan.spec.absolute
    assert isinstance(curves, SharingCurves)
    parts, usable = curves.partition, curves.faults == 0
    residual, sums, priors, shared_priors = xp.call(_evaluate, curves, x, final.unit)
    roots = block_roots(lineariser, problem, x, final)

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
    free = xp.where(fitted[:, back] & usable.any(), curves.by_curve(x), parameters.take(starts))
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
    ending = state._replace(
        status=xp.where(usable, state.status, curves.faults),
        steps=for_each(state.steps),
        jacobian_evals=for_each(state.jacobian_evals),
        residual_evals=for_each(state.residual_evals),
    )
    numbers = package(plan, mask_derivatives(final.valid, summary), ending)
    return numbers._replace(joint=jax.tree.map(for_each, joint))
