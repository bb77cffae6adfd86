"""Robust losses, as smooth maps of the residual.

Minimising `Σ ρ(r²)` is least squares on `r·√(ρ(r²)/r²)`. That is a vector function like
any other, so every correction applies to it. The named ρ are SciPy's, and Tukey's biweight.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout, fill
from jaxho._arguments.traced_loss import TracedRho
from jaxho._core.arrays import namespace
from jaxho._jax.context import static

# Below this z, the series of a ratio is exact to rounding and its derivatives do not cancel.
_SERIES_RANGE = 0.01
# Nodes for a mean over the normal distribution, dense near zero for a loss of any scale.
_RADII = np.geomspace(1e-4, 9, 160)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rho:
    """A loss, as functions of the squared residual z."""

    ratio: Callable[[Array], Array]  # ρ(z) / z
    slope: Callable[[Array], Array]  # ρ′(z)
    bend: Callable[[Array], Array]  # ρ″(z)
    tail: float | None = None  # the power of z that ρ tends to, if that is known: 0 or ½


def series_or(
    small: Array, z: Array, coefficients: tuple[float, ...], exact: Callable[[Array], Array]
) -> Array:
    """A power series where `small`, and otherwise `exact`, whose derivatives cancel at 0."""
    xp = namespace(z)
    near, series = xp.where(small, z, 0), xp.zeros_like(z)
    for coefficient in reversed(coefficients):
        series = series * near + coefficient
    return xp.where(small, series, exact(xp.where(small, 1, z)))


def _past_one(inside: float, outside: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda z: series_or(z <= 1, z, (inside,), outside)


def _root(z: Array) -> Array:
    return namespace(z).sqrt(z)


def _cauchy(z: Array) -> Array:
    coefficients = tuple((-1) ** k / (k + 1) for k in range(8))
    return series_or(z < _SERIES_RANGE, z, coefficients, lambda z: namespace(z).log1p(z) / z)


def _arctan(z: Array) -> Array:
    coefficients = (1.0, 0.0, -1 / 3, 0.0, 1 / 5, 0.0, -1 / 7)
    return series_or(z < _SERIES_RANGE, z, coefficients, lambda z: namespace(z).arctan(z) / z)


LOSSES = {
    "huber": Rho(
        _past_one(1.0, lambda z: (2 * _root(z) - 1) / z),
        _past_one(1.0, lambda z: 1 / _root(z)),
        _past_one(0.0, lambda z: -0.5 / (z * _root(z))),
        0.5,
    ),
    "soft_l1": Rho(
        lambda z: 2 / (_root(1 + z) + 1),
        lambda z: 1 / _root(1 + z),
        lambda z: -0.5 / ((1 + z) * _root(1 + z)),
        0.5,
    ),
    "cauchy": Rho(_cauchy, lambda z: 1 / (1 + z), lambda z: -1 / (1 + z) ** 2, 0),
    "arctan": Rho(_arctan, lambda z: 1 / (1 + z**2), lambda z: -2 * z / (1 + z**2) ** 2, 0),
    "tukey": Rho(
        lambda z: series_or(z <= 1, z, (1.0, -1.0, 1 / 3), lambda z: 1 / (3 * z)),
        lambda z: namespace(z).maximum(1 - z, 0) ** 2,
        lambda z: -2 * namespace(z).maximum(1 - z, 0),
        0,
    ),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Axes:
    """The axes that run within one observation, of a residual of this `shape` once it is known."""

    axes: tuple[int, ...]
    shape: tuple[int, ...] = ()

    def of_leaf(self, shape: tuple[int, ...], is_complex: bool) -> "Axes":
        """Counted from the end. The two parts of a complex value are one observation."""
        axes = {axis % len(shape) - len(shape) for axis in self.axes if _within(axis, shape)}
        if len(axes) < len(self.axes):
            raise ValueError(
                f"loss_axis is {list(self.axes)}, which does not suit a residual of shape {shape}."
            )
        if is_complex:
            return Axes((-len(shape) - 1, *sorted(axes)), (2, *shape))
        return Axes(tuple(sorted(axes)), shape)

    @property
    def entries(self) -> int:
        return math.prod(self.shape[axis] for axis in self.axes)

    def total(self, values: Array) -> Array:
        """For each entry along the last axis, the sum over its observation."""
        xp, shaped = namespace(values), values.reshape(values.shape[:-1] + self.shape)
        sums = shaped.sum(self.axes, keepdims=True)
        return xp.broadcast_to(sums, shaped.shape).reshape(values.shape)

    def first_rows(self) -> np.ndarray:
        """For each entry, the first one of its observation."""
        rows = np.arange(math.prod(self.shape)).reshape(self.shape)
        return np.broadcast_to(rows.min(self.axes, keepdims=True), self.shape).ravel()


def _within(axis: int, shape: tuple[int, ...]) -> bool:
    return -len(shape) <= axis < len(shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """The link to the vector whose sum of squares is `scale² · Σ ρ(‖observation / scale‖²)`.

    Without `axes`, each entry is an observation. As read from the options, each field may be a
    pytree with a part for each block of the residual, until `over` lays them out.
    """

    scale: Any
    rho: Any  # a `Rho`, a `TracedRho` or None
    axes: Any = None

    def __call__(self, residual: Array) -> Array:
        if self.rho is None:
            return residual
        residual, z, _, gain = self._within_range(residual)
        return residual * (_root(self.rho.ratio(z)) * gain)

    def linearise(self, residual: Array, matrix: Array) -> tuple[Array, Array]:
        if self.rho is None:
            return residual, matrix
        xp, (residual, z, cut, gain) = namespace(residual), self._within_range(residual)
        root = _root(self.rho.ratio(z))
        mapped = residual * (root * gain)
        factor, radial = root * (gain / cut), self.rho.slope(z) / root * (gain / cut)
        if self.axes is None:
            return mapped, matrix * radial[:, None]
        # An observation is scaled by `radial` along its own direction, and by `factor` across it.
        seen = z > np.finfo(z.dtype).eps ** 2
        direction = xp.where(seen, residual / self.scale / _root(xp.where(seen, z, 1)), 0)
        along = self.axes.total(matrix.T * (direction / self.scale * (radial - factor))[None, :]).T
        return mapped, matrix * factor[:, None] + along * (direction * self.scale)[:, None]

    def influence(self, residual: Array) -> tuple[Array, Array]:
        """ψ and ψ′: the first two derivatives of the cost in each residual."""
        if self.rho is None:
            return residual, namespace(residual).ones_like(residual)
        residual, z, cut, gain = self._within_range(residual)
        slope, share = self.rho.slope(z), gain / cut
        stiffness = slope + 2 * (residual / self.scale) ** 2 * self.rho.bend(z)
        return residual * slope * (gain * share), stiffness * share**2

    def normal_means(self) -> tuple[Array, Array]:
        """The means of ψ² and ψ′ under unit normal noise, shaped like `scale`.

        That of ψ′ equals that of rψ, and both are means over the length of an observation.
        """
        xp, entries = namespace(self.scale), 1 if self.axes is None else self.axes.entries
        radii = _RADII + math.sqrt(entries - 1) * _RADII / _RADII[-1]
        logs = (entries + 2) * np.log(radii) - radii**2 / 2
        weights = np.exp(logs - logs.max())
        radii, weights = (a.astype(self.scale.dtype) for a in (radii, weights / weights.sum()))
        slopes = self.rho.slope((radii / self.scale[..., None]) ** 2)
        return xp.sum(weights * slopes**2, axis=-1), xp.sum(weights * slopes, axis=-1)

    def _within_range(self, residual: Array) -> tuple[Array, Array, Any, Any]:
        """The residual divided by a `cut`, its z, that cut, and the `gain` that makes up for it.

        Were z to overflow, ρ(z) / z would be zero, and the vastest residual would pass for a root.
        So from shortly before that, ρ goes on as a power of z: its `tail`, or the one it has there.
        """
        xp, info = namespace(residual), np.finfo(residual.dtype)
        reach = self._by_observation(abs(residual) / (self.scale * (info.eps / info.tiny) ** 0.5))

        def reduced() -> tuple[Array, Array, Any, Any]:
            cut = xp.stop_gradient(xp.maximum(reach, 1))
            less = residual * (1 / cut)
            z = self._by_observation((less / self.scale) ** 2)
            if self.rho.tail is not None:  # a general power would double the time of a batch
                return less, z, cut, _root(cut) if self.rho.tail else 1
            gain = xp.exp(xp.log(cut) * self.rho.slope(z) / self.rho.ratio(z))
            return less, z, cut, xp.stop_gradient(xp.where(cut > 1, gain, 1))

        plain = residual, self._by_observation((residual / self.scale) ** 2), 1, 1
        return xp.skip_unless(xp.any(reach > 1), reduced, plain)

    def _by_observation(self, values: Array) -> Array:
        return values if self.axes is None else self.axes.total(values)

    def over(self, rows: Layout) -> "Loss | BlockLosses":
        """This loss, for the flat vector of a residual with this layout."""
        if self.rho is None or (self.axes is None and _is_rho(self.rho) and _is_one(self.scale)):
            return self
        rhos, axes = _for_leaves(self.rho, rows, "loss"), _for_leaves(self.axes, rows, "loss_axis")
        scales = self.scale
        if not _is_one(scales):
            scales = rows.spread(scales, 1.0, "loss_scale", "residual")
        parts, ends = [], np.cumsum(rows.sizes).tolist()
        for i, (rho, own, size, end) in enumerate(zip(rhos, axes, rows.sizes, ends, strict=True)):
            own = own.of_leaf(rows.shapes[i], rows.is_complex[i]) if own and rho else None
            parts.append(Loss(scales if _is_one(scales) else scales[end - size : end], rho, own))
        return parts[0] if len(parts) == 1 else BlockLosses(parts, tuple(ends))

    def observations(self, rows: int) -> np.ndarray:
        """For each row, a number that it shares only with the rest of its observation."""
        return np.arange(rows) if self.axes is None else self.axes.first_rows()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlockLosses:
    """The link that gives each block of rows a `Loss` of its own."""

    parts: list[Loss]
    ends: tuple[int, ...] = static()

    def _blocks(self) -> list[tuple[Loss, slice]]:
        return list(zip(self.parts, map(slice, (0, *self.ends), self.ends), strict=True))

    def __call__(self, residual: Array) -> Array:
        blocks = [loss(residual[..., rows]) for loss, rows in self._blocks()]
        return namespace(residual).concatenate(blocks, axis=-1)

    def linearise(self, residual: Array, matrix: Array) -> tuple[Array, Array]:
        blocks = [loss.linearise(residual[rows], matrix[rows]) for loss, rows in self._blocks()]
        values, slopes = map(namespace(residual).concatenate, zip(*blocks, strict=True))
        return values, slopes

    def observations(self, rows: int) -> np.ndarray:
        """As for a `Loss`."""
        return np.concatenate(
            [own.start + loss.observations(own.stop - own.start) for loss, own in self._blocks()]
        )


def _is_rho(node: Any) -> bool:
    return isinstance(node, Rho | TracedRho)


def _is_one(scale: Any) -> bool:
    return getattr(scale, "shape", None) == ()


def _for_leaves(choices: Any, rows: Layout, name: str) -> list[Any]:
    """The choice for each leaf of the residual, from one for all or from a pytree of them."""
    structure: Any
    given, structure = jax.tree.flatten(choices, lambda n: _is_rho(n) or isinstance(n, Axes))
    blocks = rows.structure.unflatten([np.zeros(())] * len(rows.shapes))
    if len(rows.shapes) == 1 and jax.tree_util.all_leaves([blocks]) and structure.num_nodes > 1:
        raise ValueError(f"{name} gives a choice for each block, but the residual is one array.")
    places = fill(structure.unflatten(range(len(given))), blocks, -1, name, "residual block")
    return [[*given, None][place] for place in jax.tree.leaves(places)]


def _is_loss(node: Any) -> bool:
    return isinstance(node, str) or callable(node)


def name_loss(loss: Any) -> str | None:
    """Check the `loss` option, and give a word for it. None means that there is no loss."""
    names = set()
    for leaf in jax.tree.leaves(loss, _is_loss):
        if not (callable(leaf) or (isinstance(leaf, str) and leaf in (*LOSSES, "linear"))):
            raise ValueError(
                f"loss must be None, one of {list(LOSSES)}, a function rho(z), or a pytree of "
                f"those, not {leaf!r}."
            )
        names.add("custom" if callable(leaf) else leaf)
    return " and ".join(sorted(names - {"linear"})) or None


def read_axes(axis: Any) -> Any:
    """The `loss_axis` option, with `Axes` for each axis or tuple of axes in it."""

    def is_axes(node: Any) -> bool:
        return type(node) is tuple and all(isinstance(n, numbers.Integral) for n in node)

    def read(leaf: Any) -> Axes:
        if isinstance(leaf, bool) or not is_axes(axes := leaf if is_axes(leaf) else (leaf,)):
            raise TypeError(f"loss_axis must be an integer or a tuple of them, not {leaf!r}.")
        return Axes(tuple(map(int, axes)))

    return jax.tree.map(read, axis, is_leaf=is_axes)


def read_rho(loss: Any, dtype: np.dtype) -> Any:
    """The `loss` option, with names looked up and a snapshot of each function."""

    def read(leaf: Any) -> Rho | TracedRho | None:
        return TracedRho.of(leaf, dtype) if callable(leaf) else LOSSES.get(leaf)

    return jax.tree.map(read, loss, is_leaf=_is_loss)
