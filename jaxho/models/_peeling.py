"""The search behind a guess: add one component at a time, then give each a second chance.

A component proposes shapes for what the others leave unexplained. The best few are settled
together with the others, and the lowest wins. Every array has a fixed shape, so the same code
runs on NumPy and under `jit` and `vmap`.
"""

import itertools
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxho._fit.reading.named import Limits
from jaxho.models import _tree
from jaxho.models._projection import Projection, Separable
from jaxho.models._samples import Samples, positive
from jaxho.models._tree import Leaf

# How many of a component's own candidates are settled, and how many splits of a like one.
_CONTENDERS = 3
_SPLITS = 2
# Candidates whose effects on the residual correlate more than this describe the same feature.
_SAME_FEATURE = 0.9
# The halves of a split component lie this share of a scale to either side.
_SPLIT_DISTANCE = 0.5
# The first pass adds the components. Each later one offers every component another place.
_MAX_PASSES = 4
# Settling only has to rank the contenders: the fit does the rest.
_MAX_MOVES = 8
# The moves that are tried side by side, from the full linearised one to a cautious one.
_RIDGES = (1e-6, 1e-3, 3e-2, 1.0)
# No move exceeds this many scales, beyond which a linearisation says nothing.
_LONGEST_MOVE = 1.5
# A pass or a move that gains less than this share of the cost is the last.
_WORTHWHILE = 1e-3


class _Best(NamedTuple):
    shape: Any  # the searched parameters
    cost: Any
    present: Any  # a flag for each component


class Search:
    """`given` values say where their components begin, and the result has them too."""

    def __init__(
        self, problem: Separable, given: dict[str, Any], fixed: Collection[str], limits: Limits
    ) -> None:
        self.problem, self.xp, self.given = problem, problem.xp, given
        self.keys = [slot.key for slot in problem.searched]
        self.dtype = problem.weight.dtype
        self.limits = limits | {key: (given[key],) * 2 for key in fixed}
        self.final_limits = limits | {key: (value, value) for key, value in given.items()}
        self.is_loose = any(key not in fixed for key in given)
        self.shaped = [leaf for leaf in problem.leaves if leaf.part.nonlinear]
        self.is_lone = len({slot.leaf.place for slot in problem.searched}) == 1

    def run(self) -> dict[str, Any]:
        """The parameters by name."""
        xp, problem = self.xp, self.problem
        everything = np.ones(len(problem.leaves), bool)
        shape = (
            self._clip(self._first_shape(), self.final_limits) if self.keys else self._vector([])
        )
        if self.shaped:
            shape = self._peel(shape)
        if self.keys and not (self.is_lone and self.shaped):
            tries = self._clip(self._exchanges(shape), self.final_limits)
            if len(tries) > 1 or self.is_loose or not self.shaped:
                shape = _lowest(xp, *self._settle(tries, everything, self.final_limits))[0]
        found = problem.project(self._upright(shape, everything), everything, self.final_limits)
        return {key: value[0] for key, value in found.params.items()}

    def _first_shape(self) -> Any:
        """Placeholders, except in an envelope: it starts at 1, with any features at half that."""
        return self._vector(
            0.5 if leaf.part.nonlinear else float(name == leaf.part.linear[0])
            for leaf, name in self.problem.searched
        )

    def _peel(self, shape: Any) -> Any:
        xp, groups = self.xp, self._groups()
        present = np.array([not leaf.part.nonlinear for leaf in self.problem.leaves])
        best = _Best(shape, xp.asarray(np.inf, self.dtype), present)
        if self.is_lone:
            return self._place(groups[0], 0, best).shape

        def one_pass(best: _Best) -> _Best:
            for group in groups:
                best = xp.while_loop(
                    lambda carry, group=group: carry[0] < len(group),
                    lambda carry, group=group: (carry[0] + 1, self._place(group, *carry)),
                    (np.int32(0), best),
                )[1]
            return best

        return _while_gaining(xp, one_pass, best, lambda best: best.cost, _MAX_PASSES).shape

    def _groups(self) -> list[list[Leaf]]:
        """Like terms, broad kinds before local ones, and first those that the caller placed."""

        def freedom(leaf: Leaf) -> tuple[bool, bool]:
            keys = [leaf.keys[name] for name in leaf.part.nonlinear]
            return tuple(not any(key in told for key in keys) for told in (self.given, self.limits))  # type: ignore[return-value]

        groups: dict[Hashable, list[Leaf]] = {}
        for leaf in sorted(self.shaped, key=lambda leaf: (leaf.part.is_local, freedom(leaf))):
            alone = self.problem.cofactors[leaf.place] or any(
                key in self.given for name, key in leaf.keys.items() if name == leaf.part.phase
            )
            groups.setdefault(leaf.place if alone else _tree.kind(leaf), []).append(leaf)
        return list(groups.values())

    def _place(self, group: list[Leaf], member: Any, best: _Best) -> _Best:
        """Find the best place for one of a group of like components. `member` may be traced."""
        xp, problem = self.xp, self.problem
        names = [slot.name for slot in problem.searched if slot.leaf.place == group[0].place]
        entries = np.array([[self.keys.index(leaf.keys[name]) for name in names] for leaf in group])
        static = np if isinstance(member, int) else xp
        masks = static.asarray(entries)[member][:, None] == np.arange(len(self.keys))
        place = static.asarray([leaf.place for leaf in group])[member]
        is_it = np.arange(len(problem.leaves)) == place
        others, present = best.present & ~is_it, best.present | is_it

        without = problem.project(best.shape, others, self.limits)
        left = self._unexplained(group[0], without, others)
        if "centre" in names and any(leaf.keys["centre"] in self.limits for leaf in group):
            lower, upper = (xp.sum(xp.where(masks[names.index("centre")], side, 0))
                            for side in self._box(self.limits))  # fmt: skip
            left = left._replace(y=xp.where((lower <= left.x) & (left.x <= upper), left.y, 0))
        tries = best.shape
        for name, values in self._candidates(group[0], left).items():
            if name in names:
                tries = xp.where(masks[names.index(name)], values[:, None], tries)
        mine = masks.any(axis=0)
        tries = xp.where(mine, self._clip(tries, self.final_limits), tries)
        scored = problem.project(tries, present, self.limits)
        if self.is_lone and group[0].part.dimensions == 2:  # spots come in millions, and are easy
            return _Best(*_lowest(xp, tries, scored.cost), present)

        tries = tries[_distinct(xp, scored, without.residual, _CONTENDERS)]
        if len(group) > 1:
            splits = self._splits(best.shape, entries, masks)
            splits = xp.where(mine & np.isin(self.keys, list(self.given)), tries[0], splits)
            usable = others[np.repeat([leaf.place for leaf in group], len(names))]
            costs = xp.where(usable, problem.project(splits, present, self.limits).cost, np.inf)
            chosen = xp.argsort(costs)[:_SPLITS]
            splits = xp.where(usable[chosen, None], splits[chosen], tries[0])
            tries = xp.concatenate([tries, splits])
        limits = self.final_limits if self.is_lone else self.limits
        found = _Best(*_lowest(xp, *self._settle(tries, present, limits)), present)
        return xp.select(best.present[place] & (best.cost <= found.cost), best, found)

    def _unexplained(self, leaf: Leaf, without: Projection, others: Any) -> Samples:
        """The data that `leaf` would have to match, with the other components as they are."""
        xp, problem = self.xp, self.problem
        weight, left = problem.data.weight, without.residual * xp.reciprocal(problem.weight)
        if problem.cofactors[leaf.place]:
            values = problem.values(without.params, others)
            gain = problem.gain(leaf, values)
            left, weight = left * xp.reciprocal(gain) + values[leaf.place], weight * abs(gain)
            weight = xp.where(xp.isfinite(weight), weight / positive(xp, xp.max(weight)), 0)
        left = xp.where(xp.isfinite(left), left, 0)
        return problem.data._replace(y=left / positive(xp, xp.max(abs(left))), weight=weight)

    def _candidates(self, leaf: Leaf, left: Samples) -> dict[str, Any]:
        found = leaf.part.candidates(self.xp, left)
        if set(found) != set(leaf.part.nonlinear):
            raise ValueError(
                f"{type(leaf.part).__name__}.candidates gives {sorted(found)}, "
                f"but must give {sorted(leaf.part.nonlinear)}."
            )
        arrays = self.xp.broadcast_arrays(*(self.xp.asarray(v, self.dtype) for v in found.values()))
        return {name: values.ravel() for name, values in zip(found, arrays, strict=True)}

    def _splits(self, shape: Any, entries: np.ndarray, masks: Any) -> Any:
        """Tries in which the new component and a like one share the latter's feature."""
        xp, count = self.xp, entries.shape[1]
        moved = entries.reshape(-1, 1) == np.arange(len(self.keys))
        apart = _SPLIT_DISTANCE * moved * self.problem.scales(shape)
        halves = xp.take_along_axis(shape + apart, np.repeat(entries, count, axis=0), axis=1)
        tries = shape - apart
        for k in range(count):
            tries = xp.where(masks[k], halves[:, k, None], tries)
        return self._clip(tries.astype(self.dtype), self.limits)

    def _exchanges(self, shape: Any) -> Any:
        """`shape`, and the tries in which two components that differ have traded places."""
        orders = [np.arange(len(self.keys))]
        for pair in itertools.combinations(self.shaped, 2):
            told = any(key in self.final_limits for leaf in pair for key in leaf.keys.values())
            a, b = ({n: self.keys.index(k) for n, k in leaf.keys.items() if k in self.keys}
                    for leaf in pair)  # fmt: skip
            same_role = pair[0].part.nonlinear[0] == pair[1].part.nonlinear[0]
            if same_role and (told or _tree.kind(pair[0]) != _tree.kind(pair[1])):
                orders.append(orders[0].copy())
                for name in a.keys() & b.keys():
                    orders[-1][[a[name], b[name]]] = b[name], a[name]
        tries = shape[np.array(orders)]
        if len(orders) <= 1 + _CONTENDERS:
            return tries
        everything = np.ones(len(self.problem.leaves), bool)
        traded = self._clip(tries[1:], self.final_limits)
        costs = self.problem.project(traded, everything, self.final_limits).cost
        return self.xp.concatenate([tries[:1], traded[self.xp.argsort(costs)[:_CONTENDERS]]])

    def _settle(self, tries: Any, present: Any, limits: Limits) -> tuple[Any, Any]:
        """A few linearised moves of all components at once. Returns the tries and their costs."""
        xp, problem = self.xp, self.problem
        lower, upper = self._box(limits)

        def move(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            tries = carry[0]
            found, scales = problem.project(tries, present, limits), problem.scales(tries)
            slopes = problem.slopes(found, scales, present)
            pull = xp.sum(slopes * found.residual[:, None, :], axis=-1)
            free = xp.where(pull > 0, tries < upper, tries > lower)
            steps = _ridge_steps(xp, slopes * free[..., None], pull * free)
            steps = steps / xp.maximum(xp.max(abs(steps), axis=-1)[..., None] / _LONGEST_MOVE, 1)
            moved = xp.clip(tries + steps * scales, lower, upper)
            costs = problem.project(moved, present, limits).cost
            choice, each = xp.argmin(costs, axis=0), np.arange(len(tries))
            gains = costs[choice, each] < found.cost
            return (
                xp.where(gains[:, None], moved[choice, each], tries),
                xp.where(gains, costs[choice, each], found.cost),
            )

        start = tries, xp.full(len(tries), np.inf, self.dtype)
        return _while_gaining(xp, move, start, lambda carry: carry[1], _MAX_MOVES)

    def _upright(self, shape: Any, everything: Any) -> Any:
        """`shape`, with each parameter that should be positive made so if that costs nothing."""
        xp = self.xp
        for k, (leaf, name) in enumerate(self.problem.searched):
            if name in leaf.part.rather_positive:
                flipped = xp.where(np.arange(len(self.keys)) == k, abs(shape), shape)
                pair = xp.stack([self._clip(flipped, self.final_limits), shape])
                costs = self.problem.project(pair, everything, self.final_limits).cost
                slack = _WORTHWHILE * costs[1] + self.problem.eps
                shape = xp.where(costs[0] <= costs[1] + slack, pair[0], shape)
        return shape

    def _vector(self, values: Any) -> Any:
        return self.xp.asarray([self.xp.asarray(value, self.dtype) for value in values], self.dtype)

    def _box(self, limits: Limits) -> tuple[Any, Any]:
        pairs = [limits.get(key, (-np.inf, np.inf)) for key in self.keys]
        return self._vector(pair[0] for pair in pairs), self._vector(pair[1] for pair in pairs)

    def _clip(self, tries: Any, limits: Limits) -> Any:
        return self.xp.clip(tries, *self._box(limits)) if limits else tries


def _lowest(xp: Any, tries: Any, costs: Any) -> tuple[Any, Any]:
    choice = xp.argmin(costs)
    return tries[choice], costs[choice]


def _while_gaining(
    xp: Any, improve: Callable[[Any], Any], start: Any, cost: Callable[[Any], Any], limit: int
) -> Any:
    def advance(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        better = improve(carry[2])
        return carry[0] + 1, xp.any(cost(better) < (1 - _WORTHWHILE) * cost(carry[2])), better

    first = np.int32(0), np.True_, start
    return xp.while_loop(lambda carry: (carry[0] < limit) & carry[1], advance, first)[2]


def _distinct(xp: Any, scored: Projection, before: Any, count: int) -> Any:
    """The indices of the lowest tries that explain different features."""
    effects = before - scored.residual
    effects = effects / positive(xp, xp.sqrt(xp.sum(effects * effects, axis=-1)))[:, None]
    costs, chosen = scored.cost, []
    for _ in range(count):
        chosen.append(xp.argmin(xp.where(xp.any(costs < np.inf), costs, scored.cost)))
        alike = xp.sum(effects * effects[chosen[-1]], axis=-1) > _SAME_FEATURE
        costs = xp.where(alike, np.inf, costs)
    return xp.stack(chosen)


def _ridge_steps(xp: Any, slopes: Any, pull: Any) -> Any:
    """The linearised move for each of `_RIDGES`, along a new first axis, by Gauss–Jordan."""
    gram = xp.matmul(slopes, xp.swapaxes(slopes, -1, -2))
    lengths = positive(xp, xp.sqrt(xp.diagonal(gram, axis1=-2, axis2=-1)))
    count = pull.shape[-1]
    system = xp.concatenate([gram / lengths[..., None, :], pull[..., None]], axis=-1)
    ridges = np.multiply.outer(_RIDGES, np.eye(count, count + 1))[:, None].astype(pull.dtype)
    system = system / lengths[..., None] + ridges
    for k in range(count):
        row = system[..., k, None, :] / system[..., k, k, None, None]
        is_row = (np.arange(count) == k)[:, None]
        system = xp.where(is_row, row, system - system[..., k, None] * row)
    return system[..., -1] / lengths
