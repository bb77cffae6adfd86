"""`fit`: one model, one data set."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxho._arguments.options import read_bounds, read_options
from jaxho._arguments.residuals import read_start
from jaxho._constraints.constraint import list_constraints
from jaxho._fit.coupled.orthogonal import OrthogonalJob, check_pointwise, read_sigma_x, with_shifts
from jaxho._fit.reading.inputs import Inputs, Request, read_data, read_fixed, read_spec
from jaxho._fit.reading.priors import read_priors
from jaxho._fit.reading.values import numeric_columns, widen_integers
from jaxho._fit.result import Fit
from jaxho._fit.single import faults
from jaxho._fit.single.estimates import Numbers
from jaxho._fit.single.gaps import without_spoilt
from jaxho._fit.single.job import FitJob, read_fit_starts
from jaxho._fit.single.mixed import run_with_priors
from jaxho._fit.single.plan import make_plan
from jaxho._fit.single.start import check_rows_apart, complete_start
from jaxho._fit.uncertainty.tied import finish
from jaxho._jax.context import is_traced
from jaxho._run import devices
from jaxho._run.drive import Jit, drive, read_jit


def fit(
    model: Callable[[Any, Any], Any],
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    sigma_x: Any = None,
    absolute_sigma: bool = False,
    noise: str = "gaussian",
    bounds: tuple[Any, Any] | Mapping[Any, Any] | None = None,
    constraints: Any = None,
    fixed: Any = None,
    tied: Mapping[str, str | Callable[[Any], Any]] | None = None,
    priors: Mapping[Any, Any] | None = None,
    loss: Any = None,
    nan_policy: str = "raise",
    pointwise: bool = False,
    mesh: Mesh | None = None,
    jit: Jit = "auto",
    starts: Any = None,
    **solver_options: Any,
) -> Fit:
    """Fit `model(params, x)` to `y`, with uncertainties. Works under `jit`, `vmap` and `grad`.

    Args:
        model: returns an array shaped like `y`. Wrap it in `BlackBox` if JAX cannot trace it.
        x: the predictors: an array, a data frame, or a tuple or dict of arrays. Integers
            become floats, unless the model indexes with them.
        y: real or complex data of any shape. Lists, pandas columns and masked arrays work.
            A tuple or dict of curves makes one joint fit.
        p0: the start: any pytree. A model from `jaxho.models` guesses whatever is left out.
        sigma: standard deviations (a scalar, or shaped like `y`) or a covariance matrix.
            An infinite one leaves its point out.
        sigma_x: standard deviations of `x` (a scalar, one for each predictor, or shaped like
            `x`), with zero where it is exact. The fit is then an orthogonal distance regression,
            and needs `pointwise=True`.
        absolute_sigma: take `sigma` at its word. Otherwise only its ratios count, and the
            errors are scaled by the scatter about the fit.
        noise: "gaussian", or "poisson" for the maximum likelihood fit of counts.
        bounds: `(lower, upper)`, each a scalar or shaped like `p0`; or
            `{name: (lower, upper)}`. Equal ones fix a parameter.
        constraints: a list of `Constraint` on the parameters, as in `solve`. Errors and intervals
            respect the active ones, and each that is independent adds a degree of freedom.
        fixed: parameters to hold at `p0`: a list of names, or booleans shaped like `p0`.
        tied: parameters that follow from others, as `{name: another name}` or
            `{name: function of the parameters}`.
        priors: Gaussian priors, as `{name: (mean, standard deviation)}`.
        loss: "huber", "soft_l1", "cauchy", "arctan", "tukey" or a function `rho(z)`, as in
            `solve`. `loss_scale`, a scalar or shaped like `y`, and `loss_axis` go with it.
        nan_policy: "raise", or "omit" to leave out points with a NaN. Masked ones always are.
        pointwise: promise that row i of the model depends on row i of `x` alone. Long data
            are then taken in blocks, which is faster and needs next to no memory.
        mesh: devices over which to split the rows of a pointwise fit.
        jit: whether to compile the whole fit, as in `solve`.
        starts: how many starts to try, or further starts, as in `solve`.
        **solver_options: any option of `solve`. Here the defaults are
            `correction=Chord(8)` and `damping=Adaptive()`.

    Returns:
        A `Fit`. Check its `success`: failing to converge raises nothing.

    Raises:
        ValueError: for unusable input. Under `jit` or `vmap`, the status says so instead.

    Example:
        >>> import jax.numpy as jnp
        >>> def decay(p, t):
        ...     return p["height"] * jnp.exp(-p["rate"] * t)
        >>> result = fit(decay, [0, 1, 2, 3], [3.0, 1.5, 0.7, 0.4], {"height": 1, "rate": 1})
        >>> print(f"{result.params['rate']:.2f} ± {result.stderr['rate']:.2f}")
        0.70 ± 0.02
    """
    options = read_options(fit, loss=loss, **solver_options)
    check_rows_apart(model, pointwise)
    constraints, mesh = tuple(list_constraints(constraints)), devices.read_mesh(mesh)
    spec, jit = read_spec(absolute_sigma, noise, nan_policy, pointwise, mesh), read_jit(jit)
    with numeric_columns(x) as x:
        given, spec = read_data(Inputs(x, y, sigma, p0, bounds, priors), spec)
        curves, scale = spec.form.curves, options.loss_scale
        if curves and (isinstance(scale, Mapping) or curves.parts(scale)):
            options = options._replace(loss_scale=curves.join(scale, "loss_scale"))
        start = complete_start(model, given, fixed, tied, spec, options)
        if starts is not None or sigma_x is not None:
            start = start._replace(others=None)
        p0, bounds = read_start(start.p0, "p0"), read_bounds(start.bounds)
        spec = read_fixed(start.fixed, bounds, p0, spec)
        known, spec = read_priors(priors, p0, spec, start.ties)
        x, y, sigma = widen_integers(given[:3])
        inputs = Inputs(x, y, sigma, p0, bounds, known)
        inputs, spec = read_sigma_x(sigma_x, inputs, spec, options, starts)
        if mesh is not None:
            inputs, jit = devices.adopt(mesh, inputs), jit is not False
        request = Request(model, spec, *options[:2], start.ties, constraints=constraints)
        plan = make_plan(request, inputs, options)
    inputs = without_spoilt(request, inputs, plan.data.dtype, None)
    if plan.limits is not None:
        inputs = inputs._replace(sides=plan.limits.sides)
    if spec.uncertain is not None:
        check_pointwise(plan := with_shifts(plan, options), inputs)
    starts = read_fit_starts(start.others or starts, plan)

    def run(inputs: Inputs) -> Numbers:
        if spec.uncertain is not None:
            return drive(OrthogonalJob(plan, inputs, options.choices.watch), jit, plan.workload)
        return FitJob(plan, inputs, options.choices.watch).run(starts, jit)

    numbers, inputs = run_with_priors(run, inputs, spec, plan.parameters.layout)
    if plan.data.dtype == np.float32:
        faults.warn_if_rounded(inputs.x, inputs.y)
    result = finish(Fit._of(numbers, request, inputs, options), start)
    if not is_traced(status := numbers.solution.status):
        if np.asarray(status) < 0:
            faults.raise_for_data(status, inputs, plan)
        if spec.uncertain is not None:  # a flat start can hide it
            check_pointwise(plan, inputs._replace(p0=numbers.solution.x, bounds=None))
        faults.warn_if_unresolved(result)
    return result
