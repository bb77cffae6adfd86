"""Whether a model curves so much within its errors that they mislead.

This is the parameter-effects curvature of Bates and Watts (1980), taken for each parameter along
the tangent of its profile. Their mean over all directions judges the joint region, and so
condemns many a fit whose separate errors are sound. It is measured only when a report is made,
by differences of the model that the fit has compiled already.
"""

import numpy as np
from jax import Array

from jaxho._arguments.blackbox import BlackBox
from jaxho._core.arrays import namespace
from jaxho._core.problem import Problem, Rows
from jaxho._fit.reading.priors import information
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.single.job import FitJob
from jaxho._fit.uncertainty.optimum import Optimum, regression
from jaxho._fit.uncertainty.predict import student_series
from jaxho._fit.uncertainty.profile import MAX_PROFILED
from jaxho._fit.uncertainty.refits import Refits, on_host

_NORMAL_95 = 1.96
# Curvature times the quantile. At this value an end of the interval is off by 15% of its reach.
_MAX_CURVATURE = 0.3
# In standard errors. A shorter step would feel the tolerances of a solver inside the model.
_LEAST_STEP = 1e-3
# The share of the limit that rounding in the differences may make up.
_MAX_ROUNDING = 0.1


def misleading(fit: Estimates) -> np.ndarray:
    """Flags the parameters that need a profile. None is flagged if that cannot be judged."""
    fit, request = on_host(fit), fit._request
    free = fit._parameters.free
    # Printing a fit must not start a simulation, nor wait for other machines.
    costly = isinstance(request.model, BlackBox) or request.spec.mesh is not None
    costly |= request.spec.shared is not None or request.spec.uncertain is not None
    if costly or free.sum() > MAX_PROFILED or fit._numbers.uncertainty is None or not fit.success:
        return np.zeros_like(free)
    try:
        with np.errstate(all="ignore"):
            return curvatures(fit) > _MAX_CURVATURE
    except Exception:  # the model is lost, or raises; the rest of the report still holds
        return np.zeros_like(free)


def curvatures(fit: Estimates) -> np.ndarray:
    """For each parameter, the relative change of the model's speed across its 95% reach."""
    refits = Refits.of(fit, 0)
    plan, take = refits.plan, refits.plan.parameters.take
    optimum = Optimum.of(fit, plan.data.dtype)
    baseline = refits.baseline(optimum)
    # The series is near enough, and spares a first report the import of scipy.special.
    quantile = student_series(_NORMAL_95, np.inf if plan.spec.absolute else max(int(fit.dof), 1))
    params = optimum.params[0]
    found = np.zeros_like(params)
    if baseline.stale[0] or not baseline.unit[0] < np.inf:
        return found
    problem = FitJob(plan, refits.inputs(0)).setup().problem.map_links(information)
    room = np.minimum(params - optimum.box.lower[0], optimum.box.upper[0] - params)
    errors = optimum.stderr[0]
    rounding = baseline.blur[0] + plan.traits.eps * np.max(take(abs(params) / errors))
    for i in np.flatnonzero((errors > 0) & (errors < np.inf) & ~fit._tied):
        tangent = errors[i] * regression(optimum.root[0], np.arange(len(params)) == i)
        # In standard errors. The model may not exist beyond a bound.
        length = np.fmin.reduce(room / abs(2 * tangent), initial=max(rounding**0.25, _LEAST_STEP))
        if quantile * rounding < _MAX_ROUNDING * _MAX_CURVATURE * length**2:
            step = take(length * tangent)
            speed, gain = problem.run(_differences, take(params), step, baseline.unit[0])
            found[i] = quantile * abs(gain) / (length * speed)
    return found


def _differences(problem: Rows, x: Array, step: Array, unit: Array) -> tuple[Array, Array]:
    """v·v and v·a, where v and a are the first and second differences of the residual."""
    xp = namespace(x)

    def sums(block: Problem) -> tuple[Array, Array]:
        here = block.residual(x)
        ahead, behind, half_ahead, half_behind = (
            (block.residual(x + share * step) - here) / unit for share in (1, -1, 0.5, -0.5)
        )
        # To fourth order, since in a narrow valley the third derivative is large and along a.
        velocity = (8 * (half_ahead - half_behind) - (ahead - behind)) / 6
        return xp.sum(velocity**2), xp.sum(velocity * (ahead + behind))

    return problem.total(sums)
