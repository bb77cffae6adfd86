"""A batch with one leading axis, from its arguments to its results."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxho._arguments.options import Options, read_bounds
from jaxho._fit.batch.schedule import Batch, Schedule, run_batch
from jaxho._fit.batch.starts import run_from_starts
from jaxho._fit.coupled.coupling import with_default_rtol
from jaxho._fit.coupled.shared import fit_shared, read_shared
from jaxho._fit.fit_many.cube import Cube
from jaxho._fit.fit_many.ragged import check_padding
from jaxho._fit.reading.inputs import (
    Inputs,
    Request,
    merge,
    read_data,
    read_fixed,
    split_batch,
)
from jaxho._fit.reading.priors import read_priors
from jaxho._fit.reading.values import read_array
from jaxho._fit.result import Fit
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.gaps import without_spoilt
from jaxho._fit.single.job import read_fit_starts
from jaxho._fit.single.mixed import run_with_priors
from jaxho._fit.single.plan import Plan, make_plan, share_covariance
from jaxho._fit.single.start import complete_start
from jaxho._fit.uncertainty.tied import finish
from jaxho._jax.context import is_transformed

# The last digits of noisy fits are not worth a step.
_RTOL_DOUBLE, _RTOL_SINGLE = 1e-5, 1e-4
# Histories hold every possible step of every fit.
_MAX_HISTORY_BYTES = 2**31


def prepare(
    block: Cube,
    request: Request,
    options: Options,
    schedule: Schedule,
    fixed: Any,
    tied: Any,
    shared: Any,
    in_all_blocks: int,
) -> Callable[[], Fit]:
    """Check the arguments and trace the model. The function returned does the fits."""
    per_fit, (total,) = block.per_fit, block.shape
    given, spec = read_data(block.given, request.spec)
    start = complete_start(request.model, given, fixed, tied, spec, options, per_fit, shared)
    start = start if block.starts is None else start._replace(others=None)
    p0 = jax.tree.map(lambda leaf: read_array(leaf, "p0s"), start.p0)
    inputs = Inputs(*given[:3], p0, read_bounds(start.bounds))

    def split(inputs: Inputs) -> Batch:
        # A scalar bound stands for all parameters, so it can stand for all fits too.
        return Batch(*split_batch(inputs, ("y", "p0", "priors", *per_fit), ("bounds",)))

    box, one = split(inputs).shared.bounds, jax.tree.map(_one_row, p0)
    spec = read_fixed(start.fixed, None if "bounds" in per_fit else box, one, spec)
    known, spec = read_priors(given.priors, one, spec, start.ties, total, "priors" in per_fit)
    inputs, spec = inputs._replace(priors=known), read_shared(shared, one, spec, options.choices)
    request = dataclasses.replace(request, spec=spec, ties=start.ties)
    own, common = split(inputs)
    plan = make_plan(request, merge(jax.tree.map(_one_row, own), common), options)
    plan = share_covariance(_with_rtol(plan, options, total), common.sigma)
    if plan.limits is not None:
        common = common._replace(sides=plan.limits.sides)
    check_padding(request, inputs, block.lengths)
    inputs = without_spoilt(request, inputs, plan.data.dtype, per_fit)
    _check_history(plan, options.choices.watch.history_length, in_all_blocks)
    starts = read_fit_starts(start.others or block.starts, plan, total)
    if starts is not None and spec.shared:
        raise ValueError(
            "starts cannot be combined with shared. Fit the curves apart with starts first, "
            "and pass their params as p0s."
        )

    def run(inputs: Inputs) -> Numbers:
        batch = split(inputs)
        if spec.shared:
            return fit_shared(plan, batch, schedule)
        once = functools.partial(run_batch, plan, schedule=schedule)
        return once(batch) if starts is None else run_from_starts(once, plan, batch, starts)

    def fit_all() -> Fit:
        numbers, used = run_with_priors(run, inputs, spec, plan.parameters.layout)
        xp: Any = jnp if is_transformed() else np
        spread = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (total, *np.shape(leaf))), common)
        each = merge(split(used).own, spread)
        return finish(Fit._of(numbers, request, each, options), start)

    return fit_all


def _check_history(plan: Plan, length: int | None, total: int) -> None:
    layout = plan.parameters.layout
    size = total * (length or 0) * ((layout.size + 2) * layout.dtype.itemsize + 8)
    if size > _MAX_HISTORY_BYTES:
        raise ValueError(
            f"history=True would take {size / 2**30:.1f} GiB for {total} fits, and the limit is "
            f"{_MAX_HISTORY_BYTES >> 30} GiB. Ask for the history of the few fits that you want "
            "to look at, or lower max_steps."
        )


def _one_row(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype.newbyteorder("="))


def _with_rtol(plan: Plan, options: Options, total: int) -> Plan:
    if options.rtol is not None:
        return plan
    if plan.spec.shared:
        return with_default_rtol(plan, total)
    rtol = _RTOL_DOUBLE if plan.traits.eps < np.finfo(np.float32).eps else _RTOL_SINGLE
    settings = plan.settings._replace(rtol=plan.data.dtype.type(rtol))
    return dataclasses.replace(plan, settings=settings)
