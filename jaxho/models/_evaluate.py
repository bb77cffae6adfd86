"""The value of a model's tree: sums, products, convolutions and integrals over bins."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._fit.reading.values import read_array
from jaxho._jax.context import is_traced
from jaxho.models import _tree
from jaxho.models._tree import Branch, Leaf, Node

# Where no integral is known, Gauss–Legendre quadrature takes this many nodes in each bin. That
# has five digits of a Gaussian whose width is a tenth of the bin, and all of a wider one.
_NODES = 16
# An even x may miss its grid by this share of a step, as numbers printed to few digits do.
_UNEVENNESS = 0.05


class Grid(NamedTuple):
    """The points at which a curve is wanted."""

    x: Any  # an array, a pair of them, or None if only plain functions read it
    given: Any  # x in the caller's own form, for plain functions
    shape: tuple[int, ...]
    step: Any = None  # the spacing, for a convolution
    edges: tuple[Any, Any] | None = None  # the lower and upper ends of the bins
    integrated: bool = False  # the integral over each bin is wanted, not the value in its middle
    nodes: int = 1  # within a quadrature, how many points follow each other for each bin

    def flat(self, xp: Any, shape: tuple[int, ...]) -> "Grid":
        """This grid for data of `shape`, with the points of `x` along one axis."""
        x = jax.tree.map(lambda axis: xp.broadcast_to(axis, shape).ravel(), self.x)
        return self._replace(x=x, shape=shape)

    def moved(self, move: Callable[[Any], Any]) -> "Grid":
        """The grid whose points and edges are `move` of these."""
        x, edges = jax.tree.map(move, (self.x, self.edges))
        return self._replace(x=x, given=x, shape=x.shape, edges=edges)


def dimensions(tree: Node) -> int | None:
    """The number of predictors; None if that is left to plain functions."""
    parts = [leaf.part for leaf in _tree.leaves(tree)]
    found = {part.dimensions for part in parts} - {None}
    if len(found) > 1:
        raise ValueError(
            "Components of one predictor and of two cannot be combined. "
            "Polynomial(0) adds an offset to either."
        )
    is_pointwise = all(branch.is_plain for branch in _tree.branches(tree))
    if 2 in found and not is_pointwise:
        raise ValueError("Only a curve of one predictor can be convolved or binned.")
    if found:
        return found.pop()
    return None if is_pointwise and any(part._is_opaque for part in parts) else 1


def read_kernel(kernel: Any) -> Any:
    """The samples of a kernel: as a tuple, which nobody can change, unless they are traced."""
    kernel = read_array(kernel, "The kernel")
    if kernel.ndim != 1 or not kernel.size or np.iscomplexobj(kernel):
        raise ValueError(
            f"The kernel must be a row of real numbers, not {kernel.dtype} of shape {kernel.shape}."
        )
    if is_traced(kernel):
        return kernel
    samples = np.asarray(kernel, float)
    if not (np.isfinite(samples).all() and samples.any()):
        raise ValueError("The kernel must be finite, and not all zero.")
    return tuple(samples.tolist())


def positions(tree: Node, x: Any) -> Any:
    """`x`, or the middle of each bin if it holds their edges."""
    return x[..., :-1] + (x[..., 1:] - x[..., :-1]) / 2 if _is_binned(tree) else x


def check_axis(tree: Node, x: Any, shape: tuple[int, ...] | None) -> None:
    """Raise unless `x` suits the convolutions and bins, and data whose last axis is in `shape`."""
    if not (_is_binned(tree) or _is_convolved(tree)):
        return
    x = _coordinates(jax.numpy if is_traced(x) else np, x, 1)
    if x.ndim == 0 or x.shape[-1] < 2:
        raise ValueError("A convolved or binned model needs an x of at least two values.")
    if _is_binned(tree) and shape and x.shape[-1] != shape[-1] + 1:
        raise ValueError(
            f"For a binned model x holds the edges, so {shape[-1]} bins need {shape[-1] + 1} "
            f"values, not {x.shape[-1]}."
        )
    if is_traced(x):
        return
    if _is_binned(tree) and not np.all(_is_ordered(np, x)):
        raise ValueError("The edges of the bins must be finite, distinct and in order.")
    if _is_convolved(tree) and not np.all(_is_even(np, x)):
        raise ValueError(
            "A convolved model needs evenly spaced x, in order and without gaps. To leave out a "
            "point, keep its x, set its y to NaN and pass nan_policy='omit'."
        )


def make_grid(xp: Any, tree: Node, x: Any) -> Grid:
    """The grid for the caller's `x`. If a traced one does not suit the model, it holds NaNs."""
    count = dimensions(tree)
    if count is None:
        return Grid(None, x, ())
    given, x = x, _coordinates(xp, x, count)
    if count == 2:
        return Grid(x, given, np.broadcast_shapes(x[0].shape, x[1].shape))
    step = edges = None
    if (_is_binned(tree) or _is_convolved(tree)) and x.ndim != 1:
        raise ValueError(f"A convolved or binned model needs x in one row, not shape {x.shape}.")
    if _is_convolved(tree):
        step = (x[-1] - x[0]) / (len(x) - 1)
        step = xp.where(_is_even(xp, x), step, np.nan) if xp.traced else step
    if _is_binned(tree):
        x = xp.where(_is_ordered(xp, x), x, np.nan) if xp.traced else x
        edges, x = (xp.minimum(x[:-1], x[1:]), xp.maximum(x[:-1], x[1:])), positions(tree, x)
    return Grid(x, x, x.shape, step, edges)


def curve(xp: Any, node: Node, grid: Grid, params: Mapping[str, Any]) -> Any:
    """The value of `node` for the model's parameters."""
    value = evaluate(xp, node, grid, lambda leaf, at: leaf_value(xp, leaf, at, leaf.own(params)))
    return xp.broadcast_to(value, np.broadcast_shapes(grid.shape, np.shape(value)))


def evaluate(xp: Any, node: Node, grid: Grid, value: Callable[[Leaf, Grid], Any]) -> Any:
    """The value of `node`, given that of each leaf. None stands for zero, and costs nothing."""
    if grid.integrated and not _integrates_itself(node):
        return _quadrature(xp, grid, lambda nodes: evaluate(xp, node, nodes, value))
    if isinstance(node, Leaf):
        return value(node, grid)
    if node.kernel is not None:
        inner = node._replace(kernel=None)
        return _convolution(xp, node.kernel, grid, lambda wider: evaluate(xp, inner, wider, value))
    grid = grid._replace(integrated=True) if node.is_binned else grid
    parts = []
    for child in node.children:
        if (part := evaluate(xp, child, grid, value)) is not None:
            parts.append(part)
        elif node.is_product:
            return None
    join = operator.mul if node.is_product else operator.add
    return functools.reduce(join, parts) if parts else None


def leaf_value(xp: Any, leaf: Leaf, grid: Grid, own: dict[str, Any]) -> Any:
    """The value of one component, for its `own` parameters."""
    if grid.integrated:
        assert grid.edges is not None
        value = leaf.part._integral(xp, *grid.edges, **own)
    else:
        value = leaf.part.curve(xp, grid.given if leaf.part._is_opaque else grid.x, **own)
    return value if leaf.factor == 1 else leaf.factor * value


def _integrates_itself(node: Node) -> bool:
    """A sum is integrated term by term. A subclass with a new curve inherits no integral."""
    if isinstance(node, Branch):
        return not node.is_product
    owner = next(kind for kind in type(node.part).__mro__ if "curve" in vars(kind))
    return "_integral" in vars(owner)


def _quadrature(xp: Any, grid: Grid, function: Callable[[Grid], Any]) -> Any:
    assert grid.edges is not None
    half = (grid.edges[1] - grid.edges[0]) / 2
    nodes, weights = (rule.astype(half.dtype) for rule in np.polynomial.legendre.leggauss(_NODES))
    x = (grid.x[:, None] + half[:, None] * nodes).ravel()
    values = function(Grid(x, x, x.shape, grid.step, nodes=_NODES))
    return None if values is None else half * xp.sum(_by_point(xp, values, x, _NODES) * weights, -1)


def _convolution(xp: Any, kernel: Any, grid: Grid, function: Callable[[Grid], Any]) -> Any:
    """The convolution of `function`, which is evaluated half a kernel beyond each end."""
    length, dtype = len(kernel), grid.step.dtype
    steps = np.arange(len(grid.x) // grid.nodes + length - 1) - (length - 1) / 2
    offsets = grid.step * steps.astype(dtype)[:, None]
    wider = grid.moved(lambda points: (points[: grid.nodes] + offsets).ravel())
    if (values := function(wider)) is None:
        return None
    kernel = xp.asarray(kernel, dtype)
    options = {"precision": jax.lax.Precision.HIGHEST} if xp.traced else {}
    convolve = functools.partial(xp.convolve, v=kernel, mode="valid", **options)
    values = xp.apply_along_axis(convolve, -2, _by_point(xp, values, wider.x, grid.nodes))
    return values.reshape(*values.shape[:-2], -1)


def _by_point(xp: Any, values: Any, x: Any, nodes: int) -> Any:
    """`values` at `x`, with a new last axis for the `nodes` that belong to one point."""
    values = values + xp.zeros_like(x)
    return values.reshape(*values.shape[:-1], -1, nodes)


def _coordinates(xp: Any, x: Any, count: int) -> Any:
    """An array or, for two predictors, a pair of them."""
    if count == 1:
        if isinstance(x, Mapping) or (isinstance(x, tuple) and any(map(np.ndim, x))):
            raise ValueError("This model has one predictor, so x must be one array.")
        return xp.asarray(x)
    if isinstance(x, Mapping):
        x = tuple(x[key] for key in sorted(x))
    if not isinstance(x, tuple):
        x = xp.asarray(x)
        x = xp.moveaxis(x, -1, 0) if x.shape[:1] != (2,) and x.shape[-1:] == (2,) else x
    if (isinstance(x, tuple) and len(x) == 2) or getattr(x, "shape", ())[:1] == (2,):
        return xp.asarray(x[0]), xp.asarray(x[1])
    raise ValueError(
        "This model has two predictors, so x must be a pair of arrays, "
        "or an array whose first or last axis has length 2."
    )


def _is_binned(tree: Node) -> bool:
    return any(branch.is_binned for branch in _tree.branches(tree))


def _is_convolved(tree: Node) -> bool:
    return any(branch.kernel is not None for branch in _tree.branches(tree))


def _is_ordered(xp: Any, x: Any) -> Any:
    gaps = xp.diff(x * 1.0)
    return xp.all(xp.isfinite(gaps) & (xp.sign(gaps) * xp.sign(gaps[..., :1]) > 0), axis=-1)


def _is_even(xp: Any, x: Any) -> Any:
    x = x * 1.0
    step = (x[..., -1:] - x[..., :1]) / (x.shape[-1] - 1)
    misses = abs(x - x[..., :1] - step * np.arange(x.shape[-1], dtype=x.dtype))
    rounding = 2 * np.finfo(x.dtype).eps * (abs(x[..., :1]) + abs(x[..., -1:]))
    return xp.all((misses <= _UNEVENNESS * abs(step) + rounding) & (step != 0), axis=-1)
