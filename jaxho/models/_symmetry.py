"""Parameters that give the same curve: the standard form among them, and the bounds they imply."""

import itertools
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.named import Limits, Moved
from jaxho.models._tree import Node, branches, keys, kind, leaves

Priors = Mapping[str, tuple[Any, ...]]  # a mean and a standard deviation


def limit(tree: Node, limits: Limits, start: Mapping[str, Any]) -> Limits:
    """`limits`, with those that follow from a parameter whose sign makes no difference."""
    xp, limits = namespace_of_tree((limits, dict(start))), dict(limits)
    for leaf in leaves(tree):
        for key in (leaf.keys[name] for name in leaf.part.nonnegative):
            lower, upper = limits.get(key, (-np.inf, np.inf))
            below = xp.any(xp.asarray(start.get(key, 0)) < 0) | (upper <= 0)
            limits[key] = xp.where(below, lower, xp.maximum(lower, 0.0)), upper
        # The sign of a width changes nothing, so a limit on its size must hold for both.
        for key in {leaf.keys[name] for name in leaf.part.even} & limits.keys():
            lower, upper = limits[key]
            beyond = xp.any(xp.asarray(start.get(key, 0)) < -upper) | (upper <= 0)
            limits[key] = xp.where(beyond, lower, xp.maximum(lower, -upper)), upper
    return limits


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
    moved: Moved = {key: (params[key], k, 1) for k, key in enumerate(keys(tree))}
    for leaf in leaves(tree):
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

    for first, second, by in _like_pairs(tree, {*held, *labelled}):
        _trade(xp, first, second, moved[second[by]][0] < moved[first[by]][0], moved, limits)
    return moved


def follow_priors(
    xp: Any, tree: Node, moved: Moved, limits: Limits, held: Collection[str], priors: Priors
) -> None:
    """Let like terms trade places wherever that suits the priors better."""

    def misfit(own: list[str], sources: list[str]) -> Any:
        values = {key: moved[source][0] for key, source in zip(own, sources, strict=True)}
        return sum(((values[k] - mean) / sd) ** 2 for k, (mean, sd) in priors.items() if k in own)

    for first, second, _ in _like_pairs(tree, held):
        both = first + second
        _trade(xp, first, second, misfit(both, second + first) < misfit(both, both), moved, limits)


def _like_pairs(tree: Node, staying: Collection[str]) -> Iterator[tuple[list[str], list[str], int]]:
    """The keys of each two like terms that may move, and the place of the one that orders them."""
    for branch in branches(tree):
        groups: dict[Hashable, list[Node]] = {}
        for term in () if branch.is_product else branch.children:
            if not any(key in staying for key in keys(term)):
                groups.setdefault(kind(term), []).append(term)
        for alike in groups.values():
            if shaped := [leaf for leaf in leaves(alike[0]) if leaf.part.nonlinear]:
                by = keys(alike[0]).index(shaped[0].keys[shaped[0].part.nonlinear[0]])
                for first, second in itertools.combinations(map(keys, alike), 2):
                    yield first, second, by


def _trade(
    xp: Any, first: list[str], second: list[str], wanted: Any, moved: Moved, limits: Limits
) -> None:
    """Exchange two like terms where that is `wanted`, and their bounds are equal."""
    for a, b in zip(first, second, strict=True):
        bounds = (limits.get(key, (-np.inf, np.inf)) for key in (a, b))
        for one, other in zip(*bounds, strict=True):
            wanted = wanted & (one == other)
    for a, b in zip(first, second, strict=True):
        pairs = list(zip(moved[a], moved[b], strict=True))
        moved[a] = tuple(xp.where(wanted, other, one) for one, other in pairs)
        moved[b] = tuple(xp.where(wanted, one, other) for one, other in pairs)
