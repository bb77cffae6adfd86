"""From data, and what the caller knows, to a start."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxho._fit.reading.named import Limits
from jaxho.models import _tree
from jaxho.models._peeling import Search
from jaxho.models._projection import Separable
from jaxho.models._samples import Samples
from jaxho.models._standard import Priors, follow_priors, standardise
from jaxho.models._tree import Leaf, Node

# A start for counts stays above zero by this share of the mean count, or of one count.
_COUNT_MARGIN = 0.1
# Where there is a count, a start expects at least this much, which float32 holds with ease.
_LEAST_EXPECTED = 1e-25
# If doubling the widths this often does not achieve that, they are not the cause.
_MAX_DOUBLINGS = 16
# A parameter with a prior is sought within this many standard deviations of its mean.
_PRIOR_REACH = 4.0


def find_start(
    xp: Any,
    tree: Node,
    data: Samples,
    given: dict[str, Any],
    fixed: Collection[str],
    bounds: Limits,
    priors: Priors,
    poisson: bool,
) -> dict[str, Any]:
    """A finite value within its limits for each parameter, whatever the data."""
    ones, limits = _tree.redundant(tree, fixed), dict(bounds)
    for key in sorted(priors.keys() - given.keys()):
        (mean, sd), box = priors[key], bounds.get(key, (-np.inf, np.inf))
        lower, upper = (
            xp.fmax(mean - _PRIOR_REACH * sd, box[0]),
            xp.fmin(mean + _PRIOR_REACH * sd, box[1]),
        )
        limits[key] = xp.clip(lower, *box), xp.clip(upper, *box)
    known = {key: xp.clip(data.y.dtype.type(1), *limits.get(key, (1, 1))) for key in ones} | given
    problem = Separable(xp, tree, data, known, fixed)
    terms = [term for term in _tree.operands(tree, False) if isinstance(term, Leaf)]
    offsets = [term.keys[term.part.offset] for term in terms if term.part.offset]
    offset = next((key for key in offsets if key not in given), None)
    if poisson and not offsets:
        limits = {key: (0.0, np.inf) for key in _tree.linear_keys(tree)} | limits

    params = Search(problem, known, [*fixed, *ones], limits).run()
    params = {key: xp.where(xp.isfinite(value), value, 1) for key, value in params.items()}
    for leaf in problem.in_quadrature:
        _turn_into_bounds(xp, leaf, params, known, limits)
    params |= known
    if poisson and not offsets:
        params = _widen_to_reach_counts(problem, params, known)
    if poisson and offset:
        lowest = xp.min(xp.where(data.weight > 0, _curve(problem, params), np.inf))
        margin = _COUNT_MARGIN * xp.clip(xp.mean(data.y), problem.eps, 1)
        params[offset] = params[offset] + xp.where(lowest < margin, margin - lowest, 0)
    for key in limits.keys() - known.keys():
        params[key] = xp.clip(params[key], *limits[key])
    moved = standardise(xp, tree, params, limits, given, ())
    if priors:
        follow_priors(xp, tree, moved, bounds, given, priors)
    return {key: value for key, (value, _, _) in moved.items()}


def _curve(problem: Separable, params: dict[str, Any]) -> Any:
    return _tree.combine(problem.tree, problem.values(params, np.ones(len(problem.leaves), bool)))


def _widen_to_reach_counts(
    problem: Separable, params: dict[str, Any], known: Collection[str]
) -> dict[str, Any]:
    """A count is impossible where the tails of all peaks have underflowed."""
    xp, data = problem.xp, problem.data
    widths = [leaf.keys[name] for leaf in problem.leaves for name in leaf.part.even]

    def widened(doublings: Any) -> dict[str, Any]:
        return params | {key: params[key] * 2**doublings for key in widths if key not in known}

    def falls_short(doublings: Any) -> Any:
        missed = (data.y > 0) & (_curve(problem, widened(doublings)) < _LEAST_EXPECTED)
        return xp.any(missed) & (doublings < _MAX_DOUBLINGS)

    if not widths:
        return params
    doublings = xp.while_loop(falls_short, lambda count: count + 1, data.y.dtype.type(0))
    return widened(xp.where(doublings < _MAX_DOUBLINGS, doublings, 0))


def _turn_into_bounds(
    xp: Any, leaf: Leaf, params: dict[str, Any], known: dict[str, Any], limits: Limits
) -> None:
    """Add the half turns to a phase that bring it, and the sign of its height, nearest to legal."""
    height, phase = leaf.keys[leaf.part.linear[0]], leaf.keys[leaf.part.phase]
    limits = limits | {key: (value, value) for key, value in known.items()}
    if height not in limits and phase not in limits:
        return
    turns = np.array([0, 2, -2, 1, -1, 3, -3], params[phase].dtype)
    heights, phases = params[height] * (1 - 2 * (turns % 2)), params[phase] + np.pi * turns
    legal = xp.clip(heights, *limits.get(height, (-np.inf, np.inf)))
    excess = abs(phases - xp.clip(phases, *limits.get(phase, (-np.inf, np.inf))))
    choice = xp.argmin(excess + np.pi * (xp.sign(legal) != xp.sign(heights)))
    params[height], params[phase] = heights[choice], phases[choice]
