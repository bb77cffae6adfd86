"""A global fit: a batch of curves with some parameters in common."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxho._base.arrays import is_transformed, namespace
from jaxho._base.programs import call_compiled, explaining_callbacks
from jaxho._drivers import devices
from jaxho._drivers.watch import Watch
from jaxho._fitting.batch.engine import Batch
from jaxho._fitting.coupled import rounds
from jaxho._fitting.coupled.coupling import check_choices, eliminating
from jaxho._fitting.coupled.curves import enrol, is_shared
from jaxho._fitting.coupled.shared_results import conclude
from jaxho._fitting.reading.inputs import Inputs, Spec, read_flags
from jaxho._fitting.reading.values import widen_integers
from jaxho._fitting.single.estimates import Numbers
from jaxho._fitting.single.plan import Plan
from jaxho._inputs.layout import Layout, with_parts, working_dtype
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
    if choices.loss and spec.priors:
        raise ValueError("With shared parameters, a fit takes a loss or priors, but not both.")
    return dataclasses.replace(spec, shared=tuple(map(bool, flags)))


def spread_starts(inputs: Inputs) -> Inputs:
    """One number may start a parameter in all curves. It takes the precision of the rest."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs.p0) if leaf.ndim]
    dtype, batch = working_dtype(inputs.y, arrays), inputs.y.shape[:1]

    def spread(leaf: Any) -> Any:
        kind = with_parts(dtype, np.iscomplexobj(leaf))
        return leaf if leaf.ndim else namespace(leaf).broadcast_to(leaf.astype(kind), batch)

    return inputs._replace(p0=jax.tree.map(spread, inputs.p0))


def fit_shared(
    plan: Plan, batch: Batch, mesh: Mesh | None, keep_residuals: bool, progress: bool | None
) -> Numbers:
    """Fit all curves together. `plan` is that of one curve."""
    flags, total = is_shared(plan), len(batch.own.y)
    rows = total * (plan.data.size + len(plan.spec.priors))
    instead = "Fit a part of the batch with shared, and then all of it with those values fixed."
    check_size(rows, int((~flags).sum()), int(flags.sum()), instead)
    batch, rest = widen_integers(batch), (mesh, Watch(None, progress), keep_residuals)
    if is_transformed() or mesh is not None or jax.default_backend() != "cpu":
        return call_compiled(_fit, plan, devices.adopt(mesh, batch), *rest)
    with np.errstate(all="ignore"), explaining_callbacks():
        return _fit(plan, jax.device_get(batch), *rest)


def _fit(
    plan: Plan, batch: Batch, mesh: Mesh | None, watch: Watch, keep_residuals: bool
) -> Numbers:
    curves, members = enrol(plan, batch, mesh)
    method = eliminating(plan.method, len(batch.own.y))
    detach = namespace(members.params).stop_gradient
    ended = rounds.run(detach(curves), detach(members), method, watch)
    numbers = conclude(curves, members, method.lineariser, ended)
    return devices.replicate(mesh, numbers if keep_residuals else numbers.with_residual(None))
