"""What global fits and errors in x have in common: their method, and their covariance."""

import dataclasses

from jax import Array

from jaxho._arguments.options import Choices
from jaxho._core.arrays import namespace
from jaxho._core.dampings import Adaptive, TrustRegion
from jaxho._core.linear import Lineariser, rounding_error
from jaxho._core.state import Method
from jaxho._core.stopping import default_rtol
from jaxho._derivatives import coupled
from jaxho._derivatives.tools import FinalPoint, differentiate_as
from jaxho._fit.reading.priors import information
from jaxho._fit.single.covariance import Covariance
from jaxho._fit.single.plan import Plan
from jaxho._linear.dense import FromSource
from jaxho._linear.schur import Coupled, Schur

# A problem with no more blocks than this is quick, and gets all the digits that `fit` does.
_FEW_BLOCKS = 1000
# Past that, the tolerance is this share of a typical block's residual, as in any batch.
_BLOCK_RTOL = 1e-5


def check_choices(choices: Choices, argument: str) -> None:
    """Refuse the options that do not go with `argument`."""
    if choices.broyden or not (isinstance(choices.source, str) and choices.source != "matrix-free"):
        raise ValueError(
            f"With {argument} the structure of the Jacobian is known and used, so it cannot be "
            "Broyden, Sparse or 'matrix-free'. Leave jacobian='auto'."
        )
    if choices.watch.history_length:
        raise ValueError(f"A fit with {argument} keeps no history. Use progress=True.")


def with_block_elimination(method: Method, blocks: int) -> Method:
    """`method`, with its dense factorisation replaced by the elimination of `blocks` blocks."""
    assert isinstance(method.lineariser, FromSource)
    lineariser = Schur(method.lineariser.source, blocks)
    damping = Adaptive() if isinstance(method.damping, TrustRegion) else method.damping
    return method._replace(lineariser=lineariser, damping=damping, quick=None)


def with_default_rtol(plan: Plan, blocks: int) -> Plan:
    """In a large problem, stop once no unknown can move by more than a share of its error."""
    if blocks <= _FEW_BLOCKS:
        return plan
    rtol = max(_BLOCK_RTOL / blocks**0.5, default_rtol(plan.traits.eps))
    settings = plan.settings._replace(rtol=plan.data.dtype.type(rtol))
    return dataclasses.replace(plan, settings=settings)


def block_covariances(
    plan: Plan, lineariser: Lineariser, problem: Coupled, x: Array, final: FinalPoint
) -> Covariance:
    """For each block along the first axis: the covariance of the shared unknowns, then its own."""
    xp, (point, size, unit, _) = namespace(x), final
    box, parts = problem.box, problem.model.partition
    if plan.spec.poisson or plan.loss.rho:  # otherwise the programs of the fit itself will do
        problem = problem.map_links(information)
    pinned = xp.zeros(x.shape, bool) if box is None else box.lower == box.upper
    accurate = lineariser.for_covariance()
    assert accurate is not None
    linear = accurate(xp.stop_gradient(problem), point, None, size, unit)
    weights = xp.where(pinned, 0, xp.reciprocal(linear.columns))
    found = linear.covariance_root(weights)
    units = xp.where(pinned, 0, size * xp.where(weights > 0, weights, 1) / unit)
    root = found.directions * parts.by_block(units)
    root = differentiate_as(coupled.reorthonormalise, (problem, x, root, found.ranked), root)
    length = point.norm / unit
    return Covariance(
        root.T,
        found.ranked.T,
        found.undetermined.T,
        parts.by_block(pinned).T,
        parts.by_block(size).T,
        found.directions.T,
        rounding_error(problem.traits.eps, linear.columns, point.x / size, length),
    )
