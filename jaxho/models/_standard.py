"""One standard form among the parameters that give the same curve."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from jaxho._fitting.named import Limits, Moved
from jaxho.models import _tree
from jaxho.models._tree import Node


def standardise(
    xp: Any,
    tree: Node,
    params: dict[str, Any],
    limits: Limits,
    held: Collection[str],
    labelled: Collection[str],
) -> Moved:
    """Positive widths, and like terms in ascending order. Values may have any common shape.

    Nothing leaves its `limits`, and no `held` value changes. A term keeps its place if one of
    its parameters is `held` or `labelled`.
    """
    moved: Moved = {key: (params[key], k, 1) for k, key in enumerate(_tree.keys(tree))}
    for leaf in _tree.leaves(tree):
        for turn in leaf.part.symmetries:
            own = {name: moved[key][0] for name, key in leaf.keys.items()}
            needed, changes = turn(xp, own)
            changes = {leaf.keys[name]: change for name, change in changes.items()}
            if any(key in held for key in changes):
                continue
            values = {key: sign * moved[key][0] + shift for key, (sign, shift) in changes.items()}
            for key in values.keys() & limits.keys():
                (lower, upper), old = limits[key], moved[key][0]
                inside = (lower <= values[key]) & (values[key] <= upper)
                needed = needed & inside & (lower < old) & (old < upper)
            for key, (sign, _) in changes.items():
                old, source, before = moved[key]
                value = xp.where(needed, values[key], old)
                moved[key] = value, source, before * xp.where(needed, sign, 1)

    for branch in _tree.branches(tree):
        groups: dict[Hashable, list[Node]] = {}
        for term in () if branch.is_product else branch.children:
            if not any(key in held or key in labelled for key in _tree.keys(term)):
                groups.setdefault(_tree.kind(term), []).append(term)
        for terms in groups.values():
            _sort(xp, terms, moved, limits)
    return moved


def _sort(xp: Any, terms: list[Node], moved: Moved, limits: Limits) -> None:
    """Order like terms by their first nonlinear parameter. Only those with equal bounds trade."""
    leaves = [leaf for leaf in _tree.leaves(terms[0]) if leaf.part.nonlinear]
    if not leaves:
        return
    keys = [_tree.keys(term) for term in terms]
    by = keys[0].index(leaves[0].keys[leaves[0].part.nonlinear[0]])
    for i, first in enumerate(keys):
        for second in keys[i + 1 :]:
            trade = moved[second[by]][0] < moved[first[by]][0]
            for a, b in zip(first, second, strict=True):
                bounds = (limits.get(key, (-np.inf, np.inf)) for key in (a, b))
                for one, other in zip(*bounds, strict=True):
                    trade = trade & (one == other)
            for a, b in zip(first, second, strict=True):
                pairs = list(zip(moved[a], moved[b], strict=True))
                moved[a] = tuple(xp.where(trade, other, one) for one, other in pairs)  # type: ignore[assignment]
                moved[b] = tuple(xp.where(trade, one, other) for one, other in pairs)  # type: ignore[assignment]
