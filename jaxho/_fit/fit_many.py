"""`fit_many`: one model, many data sets."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.options import Options, read_bounds, read_options
from jaxho._fit.batch.engine import Batch
from jaxho._fit.batch.ragged import check_padding, pad_curves
from jaxho._fit.batch.schedule import Schedule, run_batch
from jaxho._fit.batch.starts import run_from_starts
from jaxho._fit.coupled.coupling import with_default_rtol
from jaxho._fit.coupled.shared import fit_shared, read_shared, spread_starts
from jaxho._fit.reading.inputs import Inputs, Spec, merge, read_spec, split_batch
from jaxho._fit.reading.priors import read_priors
from jaxho._fit.reading.values import read_array, read_predictors
from jaxho._fit.result import Fit
from jaxho._fit.single import faults, guessed
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.job import read_fit_starts
from jaxho._fit.single.mixed import run_with_priors
from jaxho._fit.single.plan import Plan, make_plan, share_covariance
from jaxho._jax.context import is_transformed
from jaxho._run import devices

# Hopeless fits run to the limit, and the last digits of noisy ones are not worth a step.
_MAX_STEPS = 200
_RTOL_DOUBLE, _RTOL_SINGLE = 1e-5, 1e-4
# Histories hold every possible step of every fit.
_MAX_HISTORY_BYTES = 2**31
_PER_FIT = ("x", "sigma", "bounds", "priors")


def fit_many(
    model: Callable[[Any, Any], Any],
    x: Any,
    ys: Any,
    p0s: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: str = "gaussian",
    bounds: tuple[Any, Any] | None = None,
    fixed: Any = None,
    priors: Mapping[Any, Any] | None = None,
    loss: str | None = None,
    nan_policy: str = "raise",
    pointwise: bool = False,
    shared: Any = None,
    per_fit: Collection[str] = (),
    keep_residuals: bool = True,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    starts: Any = None,
    **solver_options: Any,
) -> Fit:
    """Fit one model to many data sets. Arguments not listed here are those of `fit`.

    The batch is streamed in blocks over all cores, so `ys` can be a memory map. Bad data
    fail their own fit with a status and raise nothing. After Ctrl-C the finished fits are
    returned. Inside `jit` or `grad` the batch runs as one program.

    Args:
        ys: the data sets, along the leading axis. A list may hold curves of unequal length,
            with a list of their own `x`.
        p0s: their starts: a pytree whose leaves have that leading axis. A model from
            `jaxho.models` guesses whatever is left out, and takes one number for all fits too.
        per_fit: which of "x", "sigma", "bounds" and "priors" also have it. The rest serve all.
        shared: parameters that take one value for the whole batch: a list of names, or booleans
            shaped like one start. That makes one joint fit. They keep their batch axis in the
            result, and the sums of `chi2` and of `dof` are those of the joint fit.
        keep_residuals: if false, `solution.residual`, which is as large as `ys`, is None.
        mesh: devices over which to split the batch.
        progress: show a progress bar. By default one appears after five seconds.
        starts: as in `fit`. Your own serve all fits, unless they have the batch axis first.
        **solver_options: any option of `solve`. Here `max_steps` defaults to 200, and `rtol`
            to 1e-5 in float64 and 1e-4 in float32. Choosing a `correction` or `damping`
            turns off the fast first stage.

    Returns:
        A `Fit` whose attributes have a leading batch axis.

    Example:
        >>> import numpy as np
        >>> t = np.linspace(0, 1, 10)
        >>> fits = fit_many(lambda p, t: p * t, t, np.outer([1, 2, 3], t), np.ones(3))
        >>> print(fits.success, fits.params.round(4))
        [ True  True  True] [1. 2. 3.]
    """
    if isinstance(model, BlackBox):
        raise TypeError(
            "fit_many needs a model that JAX can trace. Call fit on a BlackBox in a loop."
        )
    per_fit = (per_fit,) if isinstance(per_fit, str) else tuple(per_fit)
    if unknown := set(per_fit) - set(_PER_FIT):
        raise ValueError(f"per_fit can name {_PER_FIT}, not {sorted(unknown)}.")
    options = read_options(loss=loss, **{"max_steps": _MAX_STEPS, **solver_options})
    mesh = devices.read_mesh(mesh)

    x, ys, sigma, per_fit, nan_policy, lengths = pad_curves(x, ys, sigma, per_fit, nan_policy)
    given = Inputs(x, ys, sigma, p0s, bounds, priors)
    p0s, bounds, fixed, standardise = guessed.complete(
        model, given, fixed, noise, loss, per_fit, shared
    )
    sigmas = None if sigma is None else read_array(sigma, "sigma")
    inputs = Inputs(
        read_predictors(x), read_array(ys, "ys"), sigmas, _read_starts(p0s), read_bounds(bounds)
    )
    inputs = inputs if shared is None else spread_starts(inputs)
    batched = ("y", "p0", "priors", *per_fit)
    shared_bounds = _split(inputs, batched).shared.bounds
    traced, total, start = is_transformed(), len(inputs.y), jax.tree.map(_one_row, inputs.p0)
    box = None if "bounds" in per_fit else shared_bounds
    spec = read_spec(
        x, ys, sigma, start, box, absolute_sigma, noise, fixed, nan_policy, pointwise, None
    )
    known, spec = read_priors(priors, start, spec, total, "priors" in per_fit)
    inputs = inputs._replace(priors=known)
    spec = read_shared(shared, start, spec, options.choices)
    own, common = _split(inputs, batched)
    first = merge(jax.tree.map(_one_row, own), common)
    plan = share_covariance(_plan(model, first, spec, options, total), common.sigma)
    check_padding(model, inputs, spec, lengths)
    _check_history(plan, options.choices.watch.history_length, total)
    starts = read_fit_starts(starts, plan, total)
    if starts is not None and spec.shared:
        raise ValueError(
            "starts cannot be combined with shared. Fit the curves apart with starts first, "
            "and pass their params as p0s."
        )

    def run(inputs: Inputs) -> Numbers:
        batch = _split(inputs, batched)
        if spec.shared:
            return fit_shared(plan, batch, mesh, bool(keep_residuals), progress)
        schedule = Schedule(options.choices, mesh, bool(keep_residuals), progress)
        once = functools.partial(run_batch, plan, schedule=schedule)
        return once(batch) if starts is None else run_from_starts(once, plan, batch, starts)

    numbers, inputs = run_with_priors(run, inputs, spec, plan.parameters.layout)
    xp: Any = jnp if traced else np
    common = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (total, *np.shape(leaf))), common)
    each = merge(_split(inputs, batched).own, common)
    result = Fit._of(standardise(numbers), model, each, spec, options)
    if numbers.solution.cost.dtype == np.float32:
        faults.warn_if_rounded(inputs.x, inputs.y)
        if not traced and np.mean(result._rounding_matters) > 0.5:
            warnings.warn(faults.UNRESOLVED, faults.PrecisionWarning, stacklevel=2)
    return result


def _check_history(plan: Plan, length: int | None, total: int) -> None:
    layout = plan.parameters.layout
    size = total * (length or 0) * ((layout.size + 2) * layout.dtype.itemsize + 8)
    if size > _MAX_HISTORY_BYTES:
        raise ValueError(
            f"history=True would take {size / 2**30:.1f} GiB for {total} fits, and the limit is "
            f"{_MAX_HISTORY_BYTES >> 30} GiB. Ask for the history of the few fits that you want "
            "to look at, or lower max_steps."
        )


def _read_starts(p0s: Any) -> Any:
    """Nested lists of plain numbers are one array; anything else is a pytree of arrays."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(node))

    return jax.tree.map(lambda leaf: read_array(leaf, "p0s"), p0s, is_leaf=is_array)


def _split(inputs: Inputs, batched: tuple[str, ...]) -> Batch:
    # A scalar bound stands for all parameters, so it can stand for all fits too.
    return Batch(*split_batch(inputs, batched, ("bounds",)))


def _one_row(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype.newbyteorder("="))


def _plan(
    model: Callable[..., Any], first: Inputs, spec: Spec, options: Options, total: int
) -> Plan:
    # The curves of a global fit are never taken in blocks of rows.
    spec = dataclasses.replace(spec, pointwise=False) if spec.shared else spec
    plan = make_plan(model, first, spec, options)
    if options.rtol is not None:
        return plan
    if spec.shared:
        return with_default_rtol(plan, total)
    rtol = _RTOL_DOUBLE if plan.traits.eps < np.finfo(np.float32).eps else _RTOL_SINGLE
    settings = plan.settings._replace(rtol=plan.data.dtype.type(rtol))
    return dataclasses.replace(plan, settings=settings)
