"""A batch with one leading axis, from its arguments to its results."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxho._arguments.options import Options, read_bounds
from jaxho._fit.batch.ragged import check_padding
from jaxho._fit.batch.schedule import Batch, Schedule, run_batch
from jaxho._fit.batch.starts import run_from_starts
from jaxho._fit.coupled.coupling import with_default_rtol
from jaxho._fit.coupled.shared import fit_shared, read_shared
from jaxho._fit.reading.inputs import Inputs, merge, read_spec, split_batch
from jaxho._fit.reading.priors import read_priors
from jaxho._fit.reading.values import read_array, read_predictors
from jaxho._fit.result import Fit
from jaxho._fit.single.estimates import Numbers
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


class Request(NamedTuple):
    """The arguments of `fit_many` that are the same for every block of a batch."""

    model: Callable[[Any, Any], Any]
    options: Options
    per_fit: tuple[str, ...]
    absolute_sigma: bool
    noise: str
    constraints: list[Any]
    fixed: Any
    tied: Any
    shared: Any
    nan_policy: str
    pointwise: bool
    keep_residuals: bool
    mesh: Mesh | None
    progress: bool | None
    starts: Any
    lengths: list[int] | None  # of the curves, if they were padded
    total: int  # the fits in all blocks


def prepare(request: Request, given: Inputs) -> Callable[[], Fit]:
    """Check the arguments and trace the model. The function returned does the fits."""
    options, per_fit, mesh = request.options, request.per_fit, request.mesh
    start = complete_start(
        request.model,
        given,
        request.fixed,
        request.tied,
        request.noise,
        options,
        per_fit,
        request.shared,
    )
    start, ties = start if request.starts is None else start._replace(others=None), start.ties
    model = request.model if ties is None else ties.wrap(request.model)
    inputs = Inputs(
        read_predictors(given.x),
        read_array(given.y, "ys"),
        None if given.sigma is None else read_array(given.sigma, "sigma"),
        jax.tree.map(lambda leaf: read_array(leaf, "p0s"), start.p0),
        read_bounds(start.bounds),
    )

    def split(inputs: Inputs) -> Batch:
        # A scalar bound stands for all parameters, so it can stand for all fits too.
        return Batch(*split_batch(inputs, ("y", "p0", "priors", *per_fit), ("bounds",)))

    box = split(inputs).shared.bounds
    total, one = len(inputs.y), jax.tree.map(_one_row, inputs.p0)
    spec = read_spec(
        given.x,
        given.y,
        given.sigma,
        one,
        None if "bounds" in per_fit else box,
        request.absolute_sigma,
        request.noise,
        start.fixed,
        request.nan_policy,
        request.pointwise,
        None,
    )
    known, spec = read_priors(given.priors, one, spec, ties, total, "priors" in per_fit)
    inputs = inputs._replace(priors=known)
    spec = read_shared(request.shared, one, spec, options.choices)
    own, common = split(inputs)
    first = merge(jax.tree.map(_one_row, own), common)
    # The curves of a global fit are never taken in blocks of rows.
    whole = dataclasses.replace(spec, pointwise=False) if spec.shared else spec
    plan = make_plan(model, first, whole, options, request.constraints, ties)
    plan = share_covariance(_with_rtol(plan, options, total), common.sigma)
    if plan.limits is not None:
        common = common._replace(sides=plan.limits.sides)
    check_padding(model, inputs, spec, request.lengths)
    _check_history(plan, options.choices.watch.history_length, request.total)
    starts = read_fit_starts(start.others or request.starts, plan, total)
    if starts is not None and spec.shared:
        raise ValueError(
            "starts cannot be combined with shared. Fit the curves apart with starts first, "
            "and pass their params as p0s."
        )

    def run(inputs: Inputs) -> Numbers:
        batch = split(inputs)
        if spec.shared:
            return fit_shared(plan, batch, mesh, request.keep_residuals, request.progress)
        schedule = Schedule(options.choices, mesh, request.keep_residuals, request.progress)
        once = functools.partial(run_batch, plan, schedule=schedule)
        return once(batch) if starts is None else run_from_starts(once, plan, batch, starts)

    def fit_all() -> Fit:
        numbers, used = run_with_priors(run, inputs, spec, plan.parameters.layout)
        xp: Any = jnp if is_transformed() else np
        spread = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (total, *np.shape(leaf))), common)
        each = merge(split(used).own, spread)
        result = Fit._of(numbers, request.model, each, spec, options, ties, request.constraints)
        return finish(result, start)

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
