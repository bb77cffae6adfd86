"""For each try of a model's nonlinear parameters, the linear ones by a linear solve.

This is variable projection: Golub and Pereyra, SIAM J. Numer. Anal. 10(2), 1973. Tries lie along
leading axes, and points along the last.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._fit.reading.named import Limits
from jaxho.models import _tree
from jaxho.models._evaluate import Grid, evaluate, leaf_value
from jaxho.models._samples import Samples, positive
from jaxho.models._tree import Leaf, Node

# A column is left out once all but this power of the rounding unit of it repeats the others.
_RANK_POWER = 0.6


class Slot(NamedTuple):
    """One parameter of one component."""

    leaf: Leaf
    name: str

    @property
    def key(self) -> str:
        return self.leaf.keys[self.name]


class Projection(NamedTuple):
    cost: Any  # infinite where a try is unusable
    residual: Any  # the weighted data less the model
    params: dict[str, Any]  # the model's own, each with a last axis of length 1


class Separable:
    """A model and its data, as a function of the vector of `searched` parameters.

    Components that are not `present` count as 0 in a sum, and as 1 in a product. In a product
    only one factor is solved for; the linear parameters of the others, its envelopes, are searched.

    Nothing here depends on where x has its zero. A polynomial is expanded about the middle of
    the data. An envelope whose size is arbitrary is searched with its level there at 1, and then
    scaled so that its held parameter has its value, whichever sign that takes. If that parameter
    is `unsigned`, it takes the sign that keeps the level positive instead.
    """

    def __init__(
        self,
        xp: Any,
        tree: Node,
        data: Samples,
        grid: Grid,
        given: Mapping[str, Any],
        fixed: Collection[str],
        limited: Collection[str],
        unsigned: Collection[str],
    ) -> None:
        self.xp, self.tree, self.data, self.leaves = xp, tree, data, _tree.leaves(tree)
        self.given, self.unsigned, self.eps = given, unsigned, float(np.finfo(data.y.dtype).eps)
        self.weight = data.weight / positive(xp, xp.max(abs(data.weight * data.y)))
        # A convolution, a bin or a plain function may need all points, in the caller's order.
        self.needs_all = any(leaf.part._is_opaque for leaf in self.leaves) or not all(
            branch.is_plain for branch in _tree.branches(tree)
        )
        self.grid = grid if self.needs_all else Grid(data.x, None, data.y.shape)
        products = (branch for branch in _tree.branches(tree) if branch.is_product)
        factors = (_tree.leaves(child) for branch in products for child in branch.children)
        self.factors = {parts[0].place for parts in factors if len(parts) == 1}
        envelopes = _tree.envelopes(tree, fixed)
        self.in_envelope = {leaf.place for node in envelopes for leaf in _tree.leaves(node)}

        self.solved: list[Slot] = []
        self.searched: list[Slot] = []
        self.in_quadrature: list[Leaf] = []  # height and phase are solved for as two amplitudes
        for leaf in self.leaves:
            solved = () if leaf.place in self.in_envelope else leaf.part.linear
            if solved and leaf.part.phase and leaf.keys[leaf.part.phase] not in given:
                solved = (*solved, leaf.part.phase)
                self.in_quadrature.append(leaf)
            for name in leaf.keys:
                (self.solved if name in solved else self.searched).append(Slot(leaf, name))
        # The last are the first to meet their bounds, and the others then make up for that.
        self.solved.sort(key=lambda slot: (slot.key in given, bool(slot.leaf.part.nonlinear)))

        self.rescaled: list[list[Slot]] = []  # the sizes in such an envelope, the held one first
        redundant, told = _tree.redundant(tree, fixed), {*given, *limited}
        for node in envelopes:
            sizes = [Slot(leaf, name) for leaf in _tree.leaves(node) for name in leaf.part.linear]
            is_sum = not any(branch.is_product for branch in _tree.branches(node))
            is_free = told.isdisjoint(slot.key for slot in sizes[1:])
            if is_sum and is_free and sizes and sizes[0].key in redundant:
                self.rescaled.append(sizes)
        # What the caller says of a coefficient holds for the powers of x itself. A linear solve
        # can still keep to bounds, since it finds the coefficients one at a time.
        in_powers_of_x = {*given, *told.intersection(slot.key for slot in self.searched)}
        in_powers_of_x -= {sizes[0].key for sizes in self.rescaled}
        self.centred = {
            leaf.place
            for leaf in self.leaves
            if leaf.part._is_polynomial and in_powers_of_x.isdisjoint(leaf.keys.values())
        }
        # The columns of a polynomial background are the same for every try.
        self.constant_columns = {
            slot.key: self._term(slot, {}, np.ones(len(self.leaves), bool))
            for slot in self.solved
            if not (envelopes or slot.leaf.part.nonlinear)
        }

    def searched_limits(self, limits: Limits) -> Limits:
        """`limits`, with the level of each rescaled envelope held in place of its first size."""
        limits = dict(limits)
        for sizes in self.rescaled:
            limits.pop(sizes[0].key, None)
            level = next((slot for slot in sizes if not slot.leaf.part.nonlinear), sizes[0])
            limits[level.key] = 1.0, 1.0
        return limits

    def project(self, tries: Any, present: Any, limits: Limits) -> Projection:
        """Solve for the linear parameters within their `limits`."""
        xp, shapes = self.xp, self._unpack(tries)
        params = self._about_zero(shapes)
        target = self.weight * self.data.y
        if (rest := self._term(None, shapes, present)) is not None:
            target = target - rest
        target = xp.broadcast_to(target, (*tries.shape[:-1], self.weight.size))

        def confine(k: int, size: Any) -> Any:
            slot = self.solved[k]
            shift = self._from_higher_powers(slot, params)
            params[slot.key] = free = size - shift
            if slot.key not in limits or self._is_amplitude(slot):
                return size
            params[slot.key] = xp.clip(free, *limits[slot.key])
            return xp.where(params[slot.key] == free, size, params[slot.key] + shift)

        known = self.constant_columns
        columns = [
            known[slot.key] if slot.key in known else self._term(slot, shapes, present)
            for slot in self.solved
        ]
        residual = _least_squares(xp, columns, target, confine, self.eps**_RANK_POWER)
        # A size that overflows makes the try unusable.
        residual = residual + sum(0 * params[slot.key] for slot in self.solved)
        for leaf in self.in_quadrature:
            height, phase = leaf.keys[leaf.part.linear[0]], leaf.keys[leaf.part.phase]
            pair = params[phase], params[height]
            params[height], params[phase] = xp.hypot(*pair), xp.arctan2(*pair)
        cost = xp.sum(residual * residual, axis=-1)
        return Projection(xp.where(xp.isfinite(cost), cost, np.inf), residual, params)

    def scales(self, tries: Any) -> Any:
        """The change in each searched parameter that makes its component another curve."""
        xp, found = self.xp, []
        params = {slot.key: tries[..., k] for k, slot in enumerate(self.searched)}
        for leaf, name in self.searched:
            own = {name: params[key] for name, key in leaf.keys.items() if key in params}
            if name in leaf.part.linear:
                own = {name: value[..., None] for name, value in own.items()}
                scale = 1 / xp.max(abs(self.unit_curve(Slot(leaf, name), own)), axis=-1)
            else:
                scale = leaf.part.scales(own, self.data.span).get(name, own[name])
            found.append(positive(xp, abs(scale) + xp.zeros_like(tries[..., 0])))
        return xp.stack(found, axis=-1)

    def unit_curve(self, slot: Slot, own: dict[str, Any]) -> Any:
        """A component at the points, with the linear parameter in `slot` at 1 and others at 0."""
        grid = Grid(self.data.x, None, self.data.y.shape)
        own = own | {name: float(name == slot.name) for name in slot.leaf.part.linear}
        return self._leaf(slot.leaf, grid, own, slot.leaf.place in self.centred) + 0 * self.weight

    def curve(self, node: Node, params: Mapping[str, Any], present: Any) -> Any:
        """A part of the model at the points, for the model's own parameters."""

        def value(leaf: Leaf, grid: Grid) -> Any:
            return self._if_present(leaf, present, lambda: self._leaf(leaf, grid, leaf.own(params)))

        return self._at_points(evaluate(self.xp, node, self.grid, value))

    def envelope_factor(self, leaf: Leaf, shape: Any) -> Any:
        """What the searched sizes of `leaf` are multiplied by, to give the model's own."""
        values = {slot.key: shape[..., k, None] for k, slot in enumerate(self.searched)}
        for sizes in self.rescaled:
            if any(slot.leaf.place == leaf.place for slot in sizes):
                key = sizes[0].key
                factor = self.given[key] / self._about_zero(values)[key]
                return abs(factor) if key in self.unsigned else factor
        return 1.0

    def _unpack(self, tries: Any) -> dict[str, Any]:
        values = {slot.key: tries[..., k, None] for k, slot in enumerate(self.searched)}
        for sizes in self.rescaled:
            factor = self.envelope_factor(sizes[0].leaf, tries)
            values |= {slot.key: factor * values[slot.key] for slot in sizes}
        return values

    @property
    def _middle(self) -> Any:
        return self.data.low + self.data.span / 2

    def _about_zero(self, values: dict[str, Any]) -> dict[str, Any]:
        """The searched `values`, with each polynomial in powers of x itself."""
        params = dict(values)
        for slot in reversed(self.searched):
            if slot.leaf.place in self.centred:
                params[slot.key] = values[slot.key] - self._from_higher_powers(slot, params)
        return params

    def _from_higher_powers(self, slot: Slot, params: dict[str, Any]) -> Any:
        """What the higher powers of x add to this coefficient of the expansion about the middle."""
        if slot.leaf.place not in self.centred:
            return 0
        keys, total = list(slot.leaf.keys.values()), 0
        power = keys.index(slot.key)
        for higher in range(len(keys) - 1, power, -1):
            total = (total + math.comb(higher, power) * params[keys[higher]]) * self._middle
        return total

    def _is_amplitude(self, slot: Slot) -> bool:
        return any(leaf.place == slot.leaf.place for leaf in self.in_quadrature)

    def _term(self, slot: Slot | None, shapes: dict[str, Any], present: Any) -> Any:
        """The weighted curve that a solved parameter multiplies, or the part that none does."""

        def value(leaf: Leaf, grid: Grid) -> Any:
            is_wanted = leaf.place == slot.leaf.place if slot else not leaf.part.linear
            if not (is_wanted or leaf.place in self.in_envelope):
                return None
            own = {name: shapes[key] for name, key in leaf.keys.items() if key in shapes}
            if slot and is_wanted:
                size = slot.name
                if self._is_amplitude(slot):
                    own[leaf.part.phase] = np.pi / 2 if size == leaf.part.phase else 0.0
                    size = leaf.part.linear[0]
                own |= {name: float(name == size) for name in leaf.part.linear}
            is_centred = leaf.place in self.centred
            return self._if_present(leaf, present, lambda: self._leaf(leaf, grid, own, is_centred))

        if (values := evaluate(self.xp, self.tree, self.grid, value)) is None:
            return None
        return self.xp.where(self.weight > 0, self.weight * self._at_points(values), 0)

    def _if_present(self, leaf: Leaf, present: Any, value: Callable[[], Any]) -> Any:
        idle = float(leaf.place in self.factors)
        if isinstance(present, np.ndarray):
            return value() if present[leaf.place] else idle
        return self.xp.where(present[leaf.place], value(), idle)

    def _leaf(self, leaf: Leaf, grid: Grid, own: dict[str, Any], is_centred: bool = False) -> Any:
        xp = self.xp
        if not leaf.part._is_opaque:
            grid = grid.moved(lambda x: x - self._middle) if is_centred else grid
            return leaf_value(xp, leaf, grid, own)

        def one(row: Any) -> Any:
            value = leaf_value(xp, leaf, grid, dict(zip(own, row, strict=True)))
            return xp.broadcast_to(xp.asarray(value, self.weight.dtype), grid.shape).ravel()

        if not own:
            return one(())
        rows = xp.concatenate(xp.broadcast_arrays(*map(xp.atleast_1d, own.values())), axis=-1)
        flat, shape = rows.reshape(-1, len(own)), (*rows.shape[:-1], -1)
        if xp.traced:
            return jax.vmap(one)(flat).reshape(shape)
        distinct, which = np.unique(flat, axis=0, return_inverse=True)
        return np.stack([one(row) for row in distinct])[which.ravel()].reshape(shape)

    def _at_points(self, values: Any) -> Any:
        values = self.xp.stop_gradient(values)
        is_constant = np.shape(values)[-1:] in ((), (1,))
        return values[..., self.data.rows] if self.needs_all and not is_constant else values


def _least_squares(
    xp: Any,
    columns: Sequence[Any],
    target: Any,
    confine: Callable[[int, Any], Any],
    tolerance: float,
) -> Any:
    """The residual of a linear fit by modified Gram–Schmidt.

    Back substitution hands each coefficient to `confine`, and goes on with what that returns.
    """

    def dot(a: Any, b: Any) -> Any:
        return xp.sum(a * b, axis=-1)[..., None]

    basis: list[Any] = []
    units, triangle, wanted = [], [], []
    for column in columns:
        unit = positive(xp, xp.max(abs(column), axis=-1)[..., None])
        column, above = column * (1 / unit), []
        for vector in basis:
            above.append(dot(vector, column))
            column = column - above[-1] * vector
        length = xp.sqrt(dot(column, column))
        length = xp.where(length < tolerance, 0, length)
        basis.append(column * xp.reciprocal(length))
        wanted.append(dot(basis[-1], target))
        target = target - wanted[-1] * basis[-1]
        units.append(unit)
        triangle.append([*above, length])

    for k in reversed(range(len(columns))):
        free = wanted[k] * xp.reciprocal(triangle[k][k]) / units[k]
        if (size := confine(k, free)) is not free:
            target = target + (wanted[k] - size * units[k] * triangle[k][k]) * basis[k]
        for j in range(k):
            wanted[j] = wanted[j] - triangle[k][j] * (size * units[k])
    return target
