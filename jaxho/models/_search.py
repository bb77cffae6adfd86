"""The search behind a guess: add one component at a time, then offer each another place.

A component proposes shapes for what the others leave unexplained. The best few get some steps of
the solver's iteration, together with the other components, and the lowest wins. Every array has a
fixed shape, so the same code runs on NumPy and under `jit` and `vmap`.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._fit.reading.named import Limits
from jaxho._fit.single.orders import split
from jaxho.models import _tree
from jaxho.models._refine import WORTHWHILE, Offer, Refiner, if_clear
from jaxho.models._samples import Samples, positive
from jaxho.models._separable import Projection, Separable, Slot
from jaxho.models._tree import Leaf

# How many of a component's own candidates are refined, and how many splits of a like one.
_CONTENDERS = 3
_SPLITS = 2
# Two candidates describe the same feature if their effects on the residual correlate this well,
# and their parameters are within this many scales.
_SAME_EFFECT, _SAME_PLACE = 0.9, 2.0
# A candidate is refined only if it gains this share of what the best one gains.
_LEAST_GAIN = 0.25
# The first pass adds the components. Each later one offers every component another place.
_MAX_PASSES = 4
# Multiples of this, less their whole part, fill the unit interval evenly however many there are.
_GOLDEN = (5**0.5 - 1) / 2


class _Best(NamedTuple):
    shape: Any  # the searched parameters
    cost: Any
    present: Any  # a flag for each component
    idle: Any  # the turns since the last gain


class Search:
    """`given` values say where their components begin, and the result has them too."""

    def __init__(self, problem: Separable, fixed: Collection[str], limits: Limits) -> None:
        self.problem, self.xp, self.dtype = problem, problem.xp, problem.weight.dtype
        self.keys, self.given = [slot.key for slot in problem.searched], problem.given
        self.shaped = [leaf for leaf in problem.leaves if leaf.part.nonlinear]
        self.is_lone = len({slot.leaf.place for slot in problem.searched}) == 1
        self.everything = np.ones(len(problem.leaves), bool)
        # A given value may be rough, so it moves while the other components are being placed.
        self.held = list(self.given if self.is_lone else fixed)
        self.limits, self.final_limits = (
            problem.searched_limits(limits | {key: (self.given[key],) * 2 for key in keys})
            for keys in (self.held, self.given)
        )
        self.is_still = all(key in self.held for key in self.keys) and not any(
            len(sizes) > 1 for sizes in problem.rescaled
        )

    def run(self, hasty: bool) -> dict[str, Any]:
        """The parameters by name. A `hasty` search gives NaNs unless it sees one clear peak."""
        xp, problem = self.xp, self.problem
        # These are placeholders, except in an envelope: it starts level, at 1.
        shape = self._vector(
            0.5 if leaf.part.nonlinear else float(name == leaf.part.linear[0])
            for leaf, name in problem.searched
        )
        shape = self._clip(shape, self.final_limits)
        shape = shape if self.is_still else self._place_all(shape, hasty)
        orders = self._exchanges(lambda pair: self._names_any(pair, self.given))
        tries = self._clip(shape[orders], self.final_limits)
        if len(tries) > 1:
            costs = problem.project(tries, self.everything, self.final_limits).cost
            tries = tries[xp.argmin(costs), None]
        found = problem.project(self._upright(tries[0]), self.everything, self.final_limits)
        return {key: value[0] for key, value in found.params.items()}

    def _place_all(self, shape: Any, hasty: bool) -> Any:
        """Take turns until all but the last to gain have had one in vain."""
        xp, groups = self.xp, self._groups()
        self.refiner = Refiner(self.problem, self.limits, *self._box(self.limits))
        offers: list[Callable[..., Offer]] = [functools.partial(self._place, g) for g in groups]
        turns = [(k, member) for k, group in enumerate(groups) for member in range(len(group))]
        orders = self._exchanges(self._differ)
        has_level = any(not slot.leaf.part.nonlinear for slot in self.problem.searched)
        if has_level or len(orders) > 1:
            turns.insert(0 if has_level else len(turns), (len(offers), 0))
            offers.append(functools.partial(self._exchange, orders))
        present = np.array([not leaf.part.nonlinear for leaf in self.problem.leaves])
        best = _Best(shape, xp.asarray(np.inf, self.dtype), present, np.int32(-len(turns)))
        if hasty:
            return if_clear(self.problem, offers[0](0, best), self.limits)
        is_spot = self.is_lone and any(leaf.part.dimensions == 2 for leaf in self.shaped)
        if is_spot and self.problem.data.inliers is None:
            return offers[0](0, best).tries[0]  # spots come in millions, and are easy
        count = _CONTENDERS + max(_SPLITS * any(len(g) > 1 for g in groups), len(orders) > 1)
        offers = [functools.partial(_padded, xp, count, offer) for offer in offers]
        if len(turns) == 1:
            return self.refiner.lowest(offers[0](0, best), shape, best.cost)[0]

        def take(best: _Best, turn: Any) -> _Best:
            if xp.traced:
                offer = jax.lax.switch(turn[0], offers, turn[1], best)
            else:
                offer = offers[turn[0]](turn[1], best)
            to_beat = xp.where(xp.all(offer.present == best.present), best.cost, np.inf)
            shape, cost = self.refiner.lowest(offer, best.shape, to_beat)
            gained = cost < (1 - WORTHWHILE) * to_beat
            idle = xp.where(gained & (best.idle >= 0), 0, best.idle + 1)
            return _Best(shape, cost, offer.present, idle.astype(np.int32))

        def is_due(best: _Best) -> Any:
            return best.idle < len(turns) - 1

        def one_pass(carry: tuple[Any, _Best]) -> tuple[Any, _Best]:
            def step(best: _Best, turn: Any) -> tuple[_Best, int]:
                return xp.when(is_due(best), lambda: take(best, turn), best), 0

            return carry[0] + 1, xp.scan(step, carry[1], np.array(turns, np.int32))[0]

        def goes_on(carry: tuple[Any, _Best]) -> Any:
            return (carry[0] < _MAX_PASSES) & is_due(carry[1])

        return xp.while_loop(goes_on, one_pass, (np.int32(0), best))[1].shape

    def _groups(self) -> list[list[Leaf]]:
        """Like terms, broad kinds before local ones, and first those that the caller placed."""

        def rank(leaf: Leaf) -> tuple[bool, ...]:
            keys = {leaf.keys[name] for name in leaf.part.nonlinear}
            return leaf.part.is_local, keys.isdisjoint(self.given), keys.isdisjoint(self.limits)

        groups: dict[Hashable, list[Leaf]] = {}
        for leaf in sorted(self.shaped, key=rank):
            parents = _tree.ancestors(self.problem.tree, leaf)
            names = tuple(slot.name for slot in self._slots(leaf))
            # Like terms are convolved and binned alike, and have the same factors around them.
            steps = [_tree.kind(b._replace(children=())) for b in parents if not b.is_plain]
            factors = map(id, _tree.cofactors(self.problem.tree, leaf))
            groups.setdefault((_tree.kind(leaf), names, *steps, *factors), []).append(leaf)
        return list(groups.values())

    def _place(self, group: list[Leaf], member: Any, best: _Best) -> Offer:
        """Places for one of a group of like components. `member` may be traced."""
        xp, problem, first = self.xp, self.problem, group[0]
        names = [slot.name for slot in self._slots(first)]
        entries = np.array([[self.keys.index(leaf.keys[name]) for name in names] for leaf in group])
        static = np if isinstance(member, int | np.integer) else xp
        own = static.asarray(entries)[member]
        masks = own[:, None] == np.arange(len(self.keys))
        is_it = np.arange(len(problem.leaves)) == static.asarray([g.place for g in group])[member]
        others, present = best.present & ~is_it, best.present | is_it

        lower, upper = (side[own] for side in self._box(self.limits))
        limits = {
            name: (lower[k], upper[k])
            for k, name in enumerate(names)
            if any(leaf.keys[name] in self.limits for leaf in group)
        }
        without = problem.project(best.shape, others, self.limits)
        left = self._unexplained(first, without, others)._replace(limits=limits)
        tries = best.shape
        for name, values in self._candidates(first, left, best.shape).items():
            if name in names:
                tries = xp.where(masks[names.index(name)], values[:, None], tries)
        mine = masks.any(axis=0)
        tries = xp.where(mine, self._clip(tries, self.final_limits), tries)
        tries = xp.concatenate([best.shape[None], tries])
        scored = problem.project(tries, present, self.limits)
        scored = scored._replace(cost=self.refiner.merit(tries, scored.cost, without.cost, mine))
        was_present = xp.any(best.present & is_it)
        chosen, usable = self._distinct(tries, scored, without, was_present)
        tries = tries[chosen]
        if len(group) == 1:
            return Offer(tries, usable, present, without.cost, mine)

        splits = self._splits(first, best.shape, entries, masks)
        splits = xp.where(mine & np.isin(self.keys, list(self.given)), tries[0], splits)
        possible = others[np.repeat([leaf.place for leaf in group], len(names))]
        costs = xp.where(possible, problem.project(splits, present, self.limits).cost, np.inf)
        chosen = xp.argsort(costs)[:_SPLITS]
        usable = xp.concatenate([usable, costs[chosen] < np.inf])
        return Offer(xp.concatenate([tries, splits[chosen]]), usable, present, without.cost, mine)

    def _unexplained(self, leaf: Leaf, without: Projection, others: Any) -> Samples:
        """The data that `leaf` would have to match, with the other components as they are."""
        xp, problem, data, grid = self.xp, self.problem, self.problem.data, self.problem.grid
        gain = xp.ones_like(data.y)
        for factor in _tree.cofactors(problem.tree, leaf):
            gain = gain * problem.curve(factor, without.params, others)
        for branch in _tree.ancestors(problem.tree, leaf):
            if branch.is_binned and grid.edges:
                gain = gain * (grid.edges[1] - grid.edges[0])[data.rows]
            if branch.kernel is not None:  # it moves every feature by its own centre of mass
                mass = abs(xp.stop_gradient(xp.asarray(branch.kernel, self.dtype)))
                lags = np.arange(len(mass), dtype=self.dtype) - (len(mass) - 1) / 2
                shift = grid.step * xp.sum(mass * lags) / xp.sum(mass)
                data = data._replace(x=data.x - shift, low=data.low - shift)
        left = without.residual * xp.reciprocal(problem.weight) * xp.reciprocal(gain)
        left, weight = left + float(leaf.place in problem.factors), data.weight * abs(gain)
        weight = xp.where(xp.isfinite(weight), weight, 0)
        left = xp.where(xp.isfinite(left), left, 0)
        return data._replace(y=left, weight=weight / positive(xp, xp.max(weight)))

    def _candidates(self, leaf: Leaf, left: Samples, shape: Any) -> dict[str, Any]:
        """The shapes that `leaf` proposes within its bounds, with a height if that is searched."""
        xp, y = self.xp, left.y / positive(self.xp, self.xp.max(abs(left.y)))
        axes = left.x if isinstance(left.x, tuple) else (left.x,)
        for k, (name, axis) in enumerate(zip(leaf.part.nonlinear, axes, strict=False)):
            if leaf.part.is_local and name.startswith("centre") and name in left.limits:
                outside, margin = abs(xp.clip(axis, *left.limits[name]) - axis), 0
                if len(axes) == 2:  # limits between two rows of pixels must leave one to search
                    half_pixel = left.span[k] / (2 * left.size**0.5)
                    margin = xp.min(outside) + half_pixel
                y = xp.where(outside <= margin, y, 0)
        found = leaf.part.candidates(xp, left._replace(y=y))
        if set(found) != set(leaf.part.nonlinear):
            raise ValueError(
                f"{type(leaf.part).__name__}.candidates gives {sorted(found)}, "
                f"but must give {sorted(leaf.part.nonlinear)}."
            )
        arrays = xp.broadcast_arrays(*(xp.asarray(v, self.dtype) for v in found.values()))
        found = {name: xp.ravel(values) for name, values in zip(found, arrays, strict=True)}
        for name in found.keys() & left.limits.keys():
            found[name] = _inside(xp, found[name], *left.limits[name])
        if leaf.place in self.problem.in_envelope and len(leaf.part.linear) == 1:
            own = {name: values[:, None] for name, values in found.items()}
            unit = left.weight * self.problem.unit_curve(Slot(leaf, leaf.part.linear[0]), own)
            height = xp.sum(unit * left.weight * left.y, -1) / xp.sum(unit * unit, -1)
            found[leaf.part.linear[0]] = height / self.problem.envelope_factor(leaf, shape)
        return found

    def _distinct(
        self, tries: Any, scored: Projection, before: Projection, skip: Any
    ) -> tuple[Any, Any]:
        """The lowest tries that explain different features, and whether each is one.

        The first try is the component as it is now. If `skip`, those like it are left out.
        """
        xp, effects, scales = self.xp, before.residual - scored.residual, self.problem.scales(tries)
        effects = effects / positive(xp, xp.sqrt(xp.sum(effects * effects, axis=-1)))[:, None]

        def is_like(k: Any) -> Any:
            near = xp.all(abs(tries - tries[k]) <= _SAME_PLACE * scales[k], axis=-1)
            alike = near & (xp.sum(effects * effects[k], axis=-1) > _SAME_EFFECT)
            return alike | (np.arange(len(tries)) == k)

        costs = xp.where(is_like(0) & (skip | (np.arange(len(tries)) == 0)), np.inf, scored.cost)
        lowest = xp.min(xp.where(skip, scored.cost, costs))
        ceiling = xp.fmax(before.cost - _LEAST_GAIN * (before.cost - lowest), lowest)
        chosen, usable = [], []
        for _ in range(_CONTENDERS):
            chosen.append(1 + xp.argmin(costs[1:]))
            usable.append((costs[chosen[-1]] <= ceiling) & (costs[chosen[-1]] < np.inf))
            costs = xp.where(is_like(chosen[-1]), np.inf, costs)
        return xp.stack(chosen), xp.stack(usable)

    def _splits(self, leaf: Leaf, shape: Any, entries: np.ndarray, masks: Any) -> Any:
        """Tries in which the new component and a like one share the latter's feature."""
        xp, count = self.xp, entries.shape[1]
        moved = entries.reshape(-1, 1) == np.arange(len(self.keys))
        names = np.array([slot.name for slot in self._slots(leaf)])
        is_shift = np.tile(np.char.startswith(names, "centre"), len(entries))[:, None]
        widths = entries[:, np.isin(names, leaf.part.even), None] == np.arange(len(self.keys))
        narrowed = is_shift & np.repeat(widths.any(axis=1), count, axis=0)
        tries, others = split(shape, moved * self.problem.scales(shape), narrowed)
        halves = xp.take_along_axis(others, np.repeat(entries, count, axis=0), axis=1)
        for k in range(count):
            tries = xp.where(masks[k], halves[:, k, None], tries)
        return self._clip(tries.astype(self.dtype), self.limits)

    def _exchange(self, orders: np.ndarray, _: Any, best: _Best) -> Offer:
        """The shape as it is, and the best in which two components have traded places."""
        xp, tries = self.xp, self._clip(best.shape[orders], self.limits)
        costs = self.problem.project(tries, best.present, self.limits).cost
        chosen = xp.concatenate([np.zeros(1, int), 1 + xp.argsort(costs[1:])[:_CONTENDERS]])
        usable = xp.where(chosen == 0, best.cost == np.inf, xp.all(best.present))
        return Offer(tries[chosen], usable, best.present, costs[0], np.ones(len(self.keys), bool))

    def _exchanges(self, is_wanted: Callable[[tuple[Leaf, Leaf]], bool]) -> np.ndarray:
        """Orders of the searched parameters: as they are, and with each wanted pair traded."""
        orders = [np.arange(len(self.keys))]
        for pair in itertools.combinations(self.shaped, 2):
            same_role = pair[0].part.nonlinear[0] == pair[1].part.nonlinear[0]
            if same_role and is_wanted(pair):
                a, b = ({s.name: self.keys.index(s.key) for s in self._slots(p)} for p in pair)
                orders.append(orders[0].copy())
                for name in a.keys() & b.keys():
                    orders[-1][[a[name], b[name]]] = b[name], a[name]
        return np.array(orders)

    def _differ(self, pair: tuple[Leaf, Leaf]) -> bool:
        apart = not any(all(leaf in group for leaf in pair) for group in self._groups())
        return apart or self._names_any(pair, self.limits)

    def _names_any(self, leaves: tuple[Leaf, ...], keys: Collection[str]) -> bool:
        return any(key in keys for leaf in leaves for key in leaf.keys.values())

    def _upright(self, shape: Any) -> Any:
        """`shape`, with each parameter that should be positive made so if that costs nothing."""
        xp = self.xp
        for k, (leaf, name) in enumerate(self.problem.searched):
            if name in leaf.part.rather_positive:
                flipped = xp.where(np.arange(len(self.keys)) == k, abs(shape), shape)
                pair = xp.stack([self._clip(flipped, self.final_limits), shape])
                costs = self.problem.project(pair, self.everything, self.final_limits).cost
                slack = WORTHWHILE * costs[1] + self.problem.eps
                shape = xp.where(costs[0] <= costs[1] + slack, pair[0], shape)
        return shape

    def _slots(self, leaf: Leaf) -> list[Slot]:
        return [slot for slot in self.problem.searched if slot.leaf.place == leaf.place]

    def _vector(self, values: Any) -> Any:
        return self.xp.asarray([self.xp.asarray(value, self.dtype) for value in values], self.dtype)

    def _box(self, limits: Limits) -> tuple[Any, Any]:
        pairs = [limits.get(key, (-np.inf, np.inf)) for key in self.keys]
        return self._vector(pair[0] for pair in pairs), self._vector(pair[1] for pair in pairs)

    def _clip(self, tries: Any, limits: Limits) -> Any:
        return self.xp.clip(tries, *self._box(limits)) if limits else tries


def _padded(xp: Any, count: int, offer: Callable[..., Offer], *arguments: Any) -> Offer:
    """An offer of exactly `count` tries, so that all offers can share one compiled iteration."""
    tries, usable, *rest = offer(*arguments)
    rows = np.minimum(np.arange(count), len(tries) - 1)
    return Offer(tries[rows], usable[rows] & (np.arange(count) == rows), *map(xp.asarray, rest))


def _inside(xp: Any, values: Any, lower: Any, upper: Any) -> Any:
    """Values beyond a bound go to that bound or, every other one, somewhere between the two."""
    number = np.arange(len(values))
    spread = lower + (upper - lower) * (number * _GOLDEN % 1).astype(values.dtype)
    nearest = xp.clip(values, lower, upper)
    return xp.where((nearest != values) & (number % 2 == 1) & xp.isfinite(spread), spread, nearest)
