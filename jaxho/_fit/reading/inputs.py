"""Reading the arguments of a fit, on the host and before any tracing."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax.sharding import Mesh

from jaxho._arguments.layout import Layout, fill
from jaxho._arguments.shapes import shape_error
from jaxho._fit.reading.forms import Form
from jaxho._fit.reading.values import holds_masks, widen_integers
from jaxho._jax.context import is_traced


@dataclasses.dataclass(frozen=True)
class Spec:
    """The choices of a fit that shape its compiled program."""

    absolute: bool  # the noise is known, so errors are not rescaled by the scatter
    poisson: bool
    omit: bool
    fixed: tuple[bool, ...] | None  # one flag for each entry of the flat parameters
    pointwise: bool
    mesh: Mesh | None
    form: Form
    priors: tuple[int, ...] = ()  # the entries of the flat parameters that have one
    shared: tuple[bool, ...] | None = None  # flags those that a whole batch has in common
    uncertain: tuple[bool, ...] | None = None  # with sigma_x: the columns of x that have errors


class Inputs(NamedTuple):
    """The numbers of a fit."""

    x: Any
    y: Any
    sigma: Any
    p0: Any
    bounds: Any
    priors: Any = None
    sigma_x: Any = None


def merge(first: Any, second: Any) -> Any:
    """Join two trees, each of which has None wherever the other has something."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, first, second, is_leaf=lambda leaf: leaf is None
    )


def split_batch(
    inputs: Inputs, batched: Collection[str], scalars: Collection[str]
) -> tuple[Inputs, Inputs]:
    """What has the batch axis, and what all fits share. In `scalars`, one number serves all."""
    if inputs.y.ndim == 0 or len(inputs.y) == 0:
        raise ValueError("ys is empty: it needs a leading axis with one entry for each fit.")
    own, shared = {}, {}
    for name, value in inputs._asdict().items():

        def is_own(leaf: Any, name: str = name) -> bool:
            return name in batched and (name not in scalars or np.ndim(leaf) > 0)

        own[name] = jax.tree.map(lambda leaf: leaf if is_own(leaf) else None, value)
        shared[name] = jax.tree.map(lambda leaf: None if is_own(leaf) else leaf, value)
        for leaf in jax.tree.leaves(own[name]):
            with shape_error(
                f"{'p0s' if name == 'p0' else name} has shape {np.shape(leaf)}, but needs a "
                f"leading axis of {len(inputs.y)}, one entry for each fit. "
                "np.broadcast_to adds one for free."
            ):
                chex.assert_axis_dimension(leaf, 0, len(inputs.y))
    return Inputs(**own), widen_integers(Inputs(**shared))


def has_rows(sigma: Any, y: Any) -> bool:
    return sigma is not None and sigma.shape[:1] == y.shape[:1]


def read_spec(
    x: Any,
    y: Any,
    sigma: Any,
    p0: Any,
    bounds: Any,
    absolute_sigma: bool,
    noise: str,
    fixed: Any,
    nan_policy: str,
    pointwise: bool,
    mesh: Mesh | None,
) -> Spec:
    """Check the choices. `x`, `y` and `sigma` are as the caller gave them.

    `bounds` are those that all fits share, if any.
    """
    if noise not in ("gaussian", "poisson"):
        raise ValueError(f"noise must be 'gaussian' or 'poisson', not {noise!r}.")
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}.")
    if noise == "poisson" and sigma is not None:
        raise ValueError("Poisson counts carry their own variance: leave out sigma.")
    masked = holds_masks(x, y, sigma)
    if (
        masked
        and nan_policy == "raise"
        and not is_traced(y)
        and np.ma.isMaskedArray(y)
        and np.isnan(y.compressed()).any()
    ):
        raise ValueError("y holds NaNs outside its mask. Mask them too, or pass nan_policy='omit'.")
    return Spec(
        absolute=bool(absolute_sigma) or noise == "poisson",
        poisson=noise == "poisson",
        omit=masked or nan_policy == "omit",
        fixed=_held(fixed, bounds, p0),
        pointwise=bool(pointwise),
        mesh=mesh,
        form=Form.of(x),
    )


def entries_named(name: str, labels: list[str], argument: str) -> np.ndarray:
    """Which of the `labels` are `name`, or lie inside it."""
    flags = np.array(
        [label == name or label.startswith((f"{name}.", f"{name}[")) for label in labels]
    )
    if not flags.any():
        raise ValueError(f"{argument} names {name!r}, but the parameters are {labels}.")
    return flags


def _held(fixed: Any, bounds: Any, p0: Any) -> tuple[bool, ...] | None:
    """The parameters that are fixed, outright or by equal bounds."""
    if fixed is None and bounds is None:
        return None
    layout = Layout.of(p0, np.dtype(np.float64))
    flags = np.zeros(layout.size, bool) if fixed is None else read_flags(fixed, layout, "fixed")
    if not is_traced(bounds) and (box := layout.box(bounds)) is not None:
        flags = flags | (box.lower == box.upper)
    if flags.all():
        raise ValueError("Every parameter is fixed: there is nothing to fit.")
    return tuple(map(bool, flags)) if flags.any() else None


def read_flags(chosen: Any, layout: Layout, argument: str) -> np.ndarray:
    """Which entries of the flat parameters are chosen, by name or by booleans."""
    if is_traced(chosen):
        raise TypeError(f"{argument} decides the shape of the problem, so it cannot be traced.")
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if isinstance(chosen, list | tuple | set) and all(isinstance(name, str) for name in chosen):
        labels = layout.names()
        covered = [entries_named(name, labels, argument) for name in chosen]
        return np.any([*covered, np.zeros(len(labels), bool)], axis=0)
    leaves = jax.tree.leaves(fill(chosen, layout.example(), False, argument))
    if any(leaf.dtype != bool for leaf in leaves):
        raise TypeError(
            f"{argument} must hold names, or booleans shaped like p0. The values come from p0."
        )
    pairs = zip(leaves, layout.is_complex, strict=True)
    return np.concatenate([np.tile(leaf.ravel(), 1 + twice) for leaf, twice in pairs])
