"""From data, and what the caller knows, to a start."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxho._fitting.named import Limits
from jaxho.models import _tree
from jaxho.models._peeling import Search
from jaxho.models._projection import Separable
from jaxho.models._samples import Samples
from jaxho.models._standard import standardise
from jaxho.models._tree import Leaf, Node

# A start for counts stays above zero by this share of the mean count, or of one count.
_COUNT_MARGIN = 0.1


def find_start(
    xp: Any,
    tree: Node,
    data: Samples,
    given: dict[str, Any],
    fixed: Collection[str],
    limits: Limits,
    poisson: bool,
) -> dict[str, Any]:
    """A finite value within its limits for each parameter, whatever the data."""
    ones = _tree.redundant(tree, fixed)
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
    if poisson and offset:
        curve = _tree.combine(tree, problem.values(params, np.ones(len(problem.leaves), bool)))
        lowest = xp.min(xp.where(data.weight > 0, curve, np.inf))
        margin = _COUNT_MARGIN * xp.clip(xp.mean(data.y), problem.eps, 1)
        params[offset] = params[offset] + xp.where(lowest < margin, margin - lowest, 0)
    for key in limits.keys() - known.keys():
        params[key] = xp.clip(params[key], *limits[key])
    moved = standardise(xp, tree, params, limits, given, ())
    return {key: value for key, (value, _, _) in moved.items()}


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
