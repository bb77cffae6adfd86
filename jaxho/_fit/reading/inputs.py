"""The arguments of a fit, read on the host into a `Request` and its `Inputs`."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxho._arguments.layout import Layout
from jaxho._arguments.options import Choices
from jaxho._arguments.unknowns import entries_named, read_flags
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.coordinates import Labels
from jaxho._fit.reading.forms import Curves, Form
from jaxho._fit.reading.noise import is_covariance
from jaxho._fit.reading.ties import Ties
from jaxho._fit.reading.values import (
    has_entries,
    holds_masks,
    read_array,
    read_predictors,
    widen_integers,
)
from jaxho._jax.context import is_traced


@dataclasses.dataclass(frozen=True)
class Spec:
    """The part of a `Request` that shapes the compiled program, and so is part of its key."""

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
    """The arrays of a fit. They are traced, so new values need no compilation."""

    x: Any
    y: Any
    sigma: Any
    p0: Any
    bounds: Any
    priors: Any = None
    sigma_x: Any = None
    sides: Any = None  # of all constraints, as two vectors; None if the plan's own still hold


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """What the caller asked for, besides the arrays in `Inputs` and the numbers in `Options`.

    A `Fit` keeps it as static data, so functions are compared by identity.
    """

    model: Any  # as the caller gave it, without the ties
    spec: Spec
    choices: Choices
    derivative: Any
    ties: Ties | None = None
    labels: Labels | None = None
    constraints: tuple[Any, ...] = ()  # a `Fit` keeps their functions, and `Inputs.sides` the rest

    @property
    def tied_model(self) -> Any:
        """The model that the solver is given, which applies any ties itself."""
        return self.model if self.ties is None else self.ties.wrap(self.model)

    @property
    def _key(self) -> tuple[Any, ...]:
        functions = self.model, self.derivative, *(c.function for c in self.constraints)
        return *map(id, functions), self.spec, self.choices, self.ties, self.labels

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Request) and self._key == other._key

    def __deepcopy__(self, memo: Any) -> Self:
        return self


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
            if np.shape(leaf)[:1] != inputs.y.shape[:1]:
                raise ValueError(
                    f"{'p0s' if name == 'p0' else name} has shape {np.shape(leaf)}, but needs a "
                    f"leading axis of {len(inputs.y)}, one entry for each fit. "
                    "np.broadcast_to adds one for free."
                )
    return Inputs(**own), widen_integers(Inputs(**shared))


def has_rows(sigma: Any, y: Any) -> bool:
    return sigma is not None and sigma.shape[:1] == y.shape[:1]


def read_spec(
    absolute_sigma: bool, noise: str, nan_policy: str, pointwise: bool, mesh: Mesh | None
) -> Spec:
    """Check the choices that do not depend on the data or the start."""
    if noise not in ("gaussian", "poisson"):
        raise ValueError(f"noise must be 'gaussian' or 'poisson', not {noise!r}.")
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}.")
    poisson, omit = noise == "poisson", nan_policy == "omit"
    return Spec(bool(absolute_sigma) or poisson, poisson, omit, None, bool(pointwise), mesh, Form())


def read_fixed(fixed: Any, bounds: Any, p0: Any, spec: Spec) -> Spec:
    """`spec`, with the parameters that are fixed outright or by `bounds` that all fits share."""
    if fixed is None and bounds is None:
        return spec
    layout = Layout.of(p0, np.dtype(np.float64))
    flags = np.zeros(layout.size, bool) if fixed is None else read_flags(fixed, layout, "fixed")
    if not is_traced(bounds) and (box := layout.box(bounds)) is not None:
        flags = flags | (box.lower == box.upper)
    if flags.all():
        raise ValueError("Every parameter is fixed: there is nothing to fit.")
    return dataclasses.replace(spec, fixed=tuple(map(bool, flags)) if flags.any() else None)


def read_data(given: Inputs, spec: Spec) -> tuple[Inputs, Spec]:
    """Turn x, y and sigma into arrays, with masks as NaN and any curves laid end to end.

    `spec` gains what that loses. Integers stay, so that a batch is not copied.
    """
    x, y, sigma = given[:3]
    if spec.poisson and sigma is not None:
        raise ValueError("Poisson counts carry their own variance: leave out sigma.")
    if np.ma.isMaskedArray(y) and not spec.omit and np.isnan(y.compressed()).any():
        raise ValueError("y holds NaNs outside its mask. Mask them too, or pass nan_policy='omit'.")
    omit, form = spec.omit or holds_masks(x, y, sigma), Form.of(x, _find_curves(y))
    x, curves, spec = (
        read_predictors(x),
        form.curves,
        dataclasses.replace(spec, omit=omit, form=form),
    )
    if curves is None:
        sigma = None if sigma is None else read_array(sigma, "sigma")
        return Inputs(x, read_array(y, "y"), sigma, *given[3:]), spec

    x = widen_integers(x)
    ys = [widen_integers(read_array(part, "y")) for part in curves.parts(y) or ()]
    if len(set(map(np.iscomplexobj, ys))) > 1:
        raise TypeError(
            "y mixes real and complex curves. Pass the real and imaginary parts as two curves."
        )
    y, sigma = curves.join(curves.collect(ys), "y"), _join_sigmas(sigma, curves)
    return Inputs(x, y, sigma, *given[3:]), dataclasses.replace(spec, pointwise=False)


def _find_curves(y: Any) -> Curves | None:
    """The curves in a dict, or in a tuple or list whose entries differ in shape; else None."""
    if isinstance(y, Mapping) and y:
        return Curves(tuple(y), tuple(read_array(y[name], "y").shape for name in y))
    if not (isinstance(y, tuple | list) and y and has_entries(y[0])):
        return None
    shapes = tuple(read_array(part, "y").shape for part in y)
    return Curves(None, shapes) if len(set(shapes)) > 1 else None


def _join_sigmas(sigma: Any, curves: Curves) -> Any:
    """One sigma for all curves, from one for each: a scalar, an array or a covariance matrix."""
    parts = curves.parts(sigma)
    if parts is None:
        if isinstance(sigma, Mapping):
            raise ValueError(f"sigma names {list(sigma)}, which are not the curves of y.")
        return None if sigma is None else widen_integers(read_array(sigma, "sigma"))
    parts = [widen_integers(read_array(part, "sigma")) for part in parts]
    xp, sizes = namespace_of_tree(parts), [int(np.prod(shape)) for shape in curves.shapes]
    matrices = list(map(is_covariance, parts, curves.shapes, sizes))
    parts = [
        part if matrix else xp.broadcast_to(part, shape).ravel()
        for part, shape, matrix in zip(parts, curves.shapes, matrices, strict=True)
    ]
    if not any(matrices):
        return xp.concatenate(parts)
    # The sign keeps a negative deviation an error.
    blocks = [part if part.ndim == 2 else xp.diag(part * abs(part)) for part in parts]
    return xp.block(
        [
            [block if i == j else xp.zeros((len(block), size)) for j, size in enumerate(sizes)]
            for i, block in enumerate(blocks)
        ]
    )


def bounds_by_name(bounds: Mapping[Any, Any], layout: Layout | None) -> tuple[Any, Any]:
    """`(lower, upper)` from `{name: (lower, upper)}`. Without a `layout`, names are dict keys."""
    pairs = named_pairs(bounds, layout, "The bounds of {} must be a pair (lower, upper)")
    if layout is None:
        return {name: pair[0] for name, pair in pairs}, {name: pair[1] for name, pair in pairs}
    labels, ends = layout.names(), np.cumsum([0, *layout.sizes])
    chosen = [(entries_named(name, labels, "bounds"), pair) for name, pair in pairs]

    def limit(side: int, k: int) -> Any:
        """For leaf `k`: one value for all of it, or nested lists with one for each entry."""
        value: Any = (-np.inf, np.inf)[side]
        entries = None
        for flags, pair in chosen:
            flags = flags[ends[k] : ends[k + 1]]
            if pair[side] is None or not flags.any():
                continue
            if flags.all():
                value = pair[side]
            elif layout.is_complex[k]:
                raise ValueError("Bounds by name cover a whole complex parameter, not its parts.")
            else:
                entries = np.full(flags.size, None) if entries is None else entries
                for i in np.flatnonzero(flags).tolist():
                    entries[i] = pair[side]
        if entries is None:
            return value
        for i in range(entries.size):
            if entries[i] is None:
                entries[i] = np.broadcast_to(value, layout.shapes[k]).flat[i]
        return entries.reshape(layout.shapes[k]).tolist()

    lower, upper = ([limit(side, k) for k in range(len(layout.shapes))] for side in (0, 1))
    return layout.structure.unflatten(lower), layout.structure.unflatten(upper)


def named_pairs(
    given: Mapping[Any, Any], layout: Layout | None, expected: str, stem: str = ""
) -> list[tuple[str, Any]]:
    """The pairs in nested dicts, whose keys may be positions, by the names of `Fit.names`."""
    pairs = []
    for key, value in given.items():
        name = f"{stem}.{key}" if stem else str(key)
        if layout is not None and not isinstance(key, str):
            by_position = f"{stem or 'p'}[{key}]"
            name = by_position if any(n.startswith(by_position) for n in layout.names()) else name
        if isinstance(value, Mapping):
            pairs += named_pairs(value, layout, expected, name)
        elif value is not None:
            length = len(value) if isinstance(value, tuple | list) else np.shape(value)[:1]
            if length not in (2, (2,)):
                raise TypeError(f"{expected.format(name)}, not {value!r}.")
            pairs.append((name, tuple(value)))
    return pairs
