"""Variable projection: for each try of the nonlinear parameters, solve for the linear ones.

Golub and Pereyra, SIAM J. Numer. Anal. 10(2), 1973. The slopes are Kaufman's, BIT 15, 1975.
Tries lie along leading axes, and points along the last.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxho._fit.reading.named import Limits
from jaxho.models import _tree
from jaxho.models._samples import Samples, positive
from jaxho.models._tree import Leaf, Node

# A column is left out once all but this power of the rounding unit of it repeats the others.
_RANK_POWER = 0.6
# Differences step by this power of the rounding unit, in units of the parameter's scale.
_DIFFERENCE_POWER = 1 / 3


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
    params: dict[str, Any]  # each with a last axis of length 1
    basis: list[Any]  # orthonormal, for the linear parameters that are not at a bound


class Separable:
    """A model and its data, as a function of the vector of `searched` parameters.

    Components that are not `present` count as 0 in a sum, and as 1 in a product.
    """

    def __init__(
        self, xp: Any, tree: Node, data: Samples, given: Collection[str], fixed: Collection[str]
    ) -> None:
        self.xp, self.tree, self.data, self.leaves = xp, tree, data, _tree.leaves(tree)
        self.eps = float(np.finfo(data.y.dtype).eps)
        self.weight = data.weight / positive(xp, xp.max(abs(data.weight * data.y)))
        self.cofactors = [_tree.cofactors(tree, leaf) for leaf in self.leaves]
        products = (branch for branch in _tree.branches(tree) if branch.is_product)
        factors = [child for branch in products for child in branch.children]
        self.factors = {factor.place for factor in factors if isinstance(factor, Leaf)}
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

    def project(self, tries: Any, present: Any, limits: Limits) -> Projection:
        xp = self.xp
        params = {slot.key: tries[..., k, None] for k, slot in enumerate(self.searched)}
        envelopes = {
            place: self._value(self.leaves[place], self.leaves[place].own(params), present)
            for place in self.in_envelope
        }
        columns = [self._column(slot, params, present, envelopes) for slot in self.solved]
        bounds = [
            None if self._is_amplitude(slot) else limits.get(slot.key) for slot in self.solved
        ]
        target = xp.broadcast_to(self.weight * self.data.y, (*tries.shape[:-1], self.weight.size))
        sizes, residual, basis = _least_squares(xp, columns, target, bounds, self.eps**_RANK_POWER)
        params |= {slot.key: size for slot, size in zip(self.solved, sizes, strict=True)}
        for leaf in self.in_quadrature:
            height, phase = leaf.keys[leaf.part.linear[0]], leaf.keys[leaf.part.phase]
            pair = params[phase], params[height]
            params[height], params[phase] = xp.hypot(*pair), xp.arctan2(*pair)
        cost = xp.sum(residual * residual, axis=-1) + sum(0 * size[..., 0] for size in sizes)
        return Projection(xp.where(xp.isfinite(cost), cost, np.inf), residual, params, basis)

    def scales(self, tries: Any) -> Any:
        """The change in each searched parameter that makes its component another curve."""
        xp = self.xp
        params = {slot.key: tries[..., k] for k, slot in enumerate(self.searched)}
        found = []
        for leaf, name in self.searched:
            own = {name: params[key] for name, key in leaf.keys.items() if key in params}
            if name in leaf.part.linear:
                own = {name: value[..., None] for name, value in own.items()}
                scale = 1 / xp.max(abs(self._unit(leaf, name, own) + 0 * self.weight), axis=-1)
            else:
                scale = leaf.part.scales(own, self.data.span).get(name, own[name])
            found.append(positive(xp, abs(scale) + xp.zeros_like(tries[..., 0])))
        return xp.stack(found, axis=-1)

    def slopes(self, found: Projection, scales: Any, present: Any) -> Any:
        """The change of the model over each scale, less what the linear parameters can do."""
        xp, step = self.xp, self.eps**_DIFFERENCE_POWER
        values = self.values(found.params, present)
        rows = []
        for k, (leaf, name) in enumerate(self.searched):
            own = leaf.own(found.params)
            own[name] = own[name] + step * scales[..., k, None]
            change = (self._value(leaf, own, present) - values[leaf.place]) / step
            rows.append(self._weighted(change * self.gain(leaf, values)))
        matrix = xp.stack(xp.broadcast_arrays(*rows), axis=-2)
        if found.basis:
            basis = xp.stack(xp.broadcast_arrays(*found.basis), axis=-2)
            matrix = matrix - xp.matmul(xp.matmul(matrix, xp.swapaxes(basis, -1, -2)), basis)
        return xp.where(xp.isfinite(matrix), matrix, 0)

    def values(self, params: dict[str, Any], present: Any) -> list[Any]:
        return [self._value(leaf, leaf.own(params), present) for leaf in self.leaves]

    def gain(self, leaf: Leaf, values: Any) -> Any:
        """The derivative of the model by the value of `leaf`."""
        gain: Any = 1
        for factor in self.cofactors[leaf.place]:
            gain = gain * _tree.combine(factor, values)
        return gain

    def _is_amplitude(self, slot: Slot) -> bool:
        return any(leaf.place == slot.leaf.place for leaf in self.in_quadrature)

    def _value(self, leaf: Leaf, own: dict[str, Any], present: Any) -> Any:
        return self._if_present(leaf, leaf.part.curve(self.xp, self.data.x, **own), present)

    def _if_present(self, leaf: Leaf, value: Any, present: Any) -> Any:
        idle = int(leaf.place in self.factors)
        if isinstance(present, np.ndarray):
            return value if present[leaf.place] else self.xp.full_like(self.weight, idle)
        return self.xp.where(present[leaf.place], value, idle)

    def _unit(self, leaf: Leaf, name: str, own: dict[str, Any]) -> Any:
        """The component with the linear parameter `name` at 1, and any others at 0."""
        sizes = {other: float(other == name) for other in leaf.part.linear}
        return leaf.part.curve(self.xp, self.data.x, **(own | sizes))

    def _column(self, slot: Slot, params: dict[str, Any], present: Any, envelopes: Any) -> Any:
        leaf, name = slot
        own = {name: params[key] for name, key in leaf.keys.items() if key in params}
        if self._is_amplitude(slot):
            own[leaf.part.phase] = np.pi / 2 if name == leaf.part.phase else 0.0
            name = leaf.part.linear[0]
        column = self._if_present(leaf, self._unit(leaf, name, own), present)
        return self._weighted(column * self.gain(leaf, envelopes))

    def _weighted(self, values: Any) -> Any:
        return self.xp.where(self.weight > 0, self.weight * values, 0)


def _least_squares(
    xp: Any, columns: Sequence[Any], target: Any, bounds: Sequence[Any], tolerance: float
) -> tuple[list[Any], Any, list[Any]]:
    """Modified Gram–Schmidt. Back substitution clips each coefficient to its bounds in turn.

    Returns:
        The coefficients, the residual, and the basis vectors of those that were not clipped.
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

    sizes: list[Any] = [None] * len(columns)
    for k in reversed(range(len(columns))):
        sizes[k] = free = wanted[k] * xp.reciprocal(triangle[k][k]) / units[k]
        if bounds[k] is not None:
            sizes[k] = xp.clip(free, *bounds[k])
            target = target + (wanted[k] - sizes[k] * units[k] * triangle[k][k]) * basis[k]
            basis[k] = basis[k] * (sizes[k] == free)
        for j in range(k):
            wanted[j] = wanted[j] - triangle[k][j] * (sizes[k] * units[k])
    return sizes, target, basis
