"""Reading the arguments of a fit, on the host and before any tracing."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxho._base.arrays import is_traced
from jaxho._inputs.layout import Layout, fill


@dataclasses.dataclass(frozen=True)
class Spec:
    """The choices of a fit that shape its compiled program."""

    absolute: bool  # the noise is known, so errors are not rescaled by the scatter
    poisson: bool
    omit: bool
    fixed: tuple[bool, ...] | None  # one flag for each entry of the flat parameters
    pointwise: bool
    mesh: Mesh | None


class Inputs(NamedTuple):
    """The numbers of a fit."""

    x: Any
    y: Any
    sigma: Any
    p0: Any
    bounds: Any


def merge(first: Any, second: Any) -> Any:
    """Join two trees, each of which has None wherever the other has something."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, first, second, is_leaf=lambda leaf: leaf is None
    )


def has_rows(sigma: Any, y: Any) -> bool:
    return sigma is not None and sigma.shape[:1] == y.shape[:1]


def read_array(value: Any, name: str) -> Any:
    """An array of numbers, without a copy where possible. Masked entries become NaN."""
    if isinstance(value, jax.Array) or (
        type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "fc"
    ):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "to_numpy"):
            return value.to_numpy(dtype=float, na_value=np.nan)
        if array.dtype.kind == "O" and array.ndim:
            return array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype} values. Convert them first.")
    return array


def read_predictors(x: Any) -> Any:
    """An array, or a dict or tuple of arrays for several predictors."""
    if isinstance(x, Mapping):
        return {key: read_predictors(value) for key, value in x.items()}
    if isinstance(x, tuple) and any(isinstance(entry, Mapping) or np.ndim(entry) for entry in x):
        entries = map(read_predictors, x)
        return type(x)(*entries) if hasattr(x, "_fields") else tuple(entries)
    return None if x is None else read_array(x, "x")


def widen_integers(tree: Any) -> Any:
    """Integers as floats, before JAX can truncate them or a model can overflow them."""

    def widen(leaf: Any) -> Any:
        return (
            leaf.astype(np.float64)
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu"
            else leaf
        )

    return jax.tree.map(widen, tree)


def read_spec(
    x: Any,
    y: Any,
    sigma: Any,
    p0: Any,
    absolute_sigma: bool,
    noise: str,
    fixed: Any,
    nan_policy: str,
    pointwise: bool,
    mesh: Mesh | None,
) -> Spec:
    """Check the choices. `x`, `y` and `sigma` are as the caller gave them."""
    if noise not in ("gaussian", "poisson"):
        raise ValueError(f"noise must be 'gaussian' or 'poisson', not {noise!r}.")
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}.")
    if noise == "poisson" and sigma is not None:
        raise ValueError("Poisson counts carry their own variance: leave out sigma.")
    given = [*(x.values() if isinstance(x, dict) else x if isinstance(x, tuple) else [x]), y, sigma]
    masked = any(isinstance(value, np.ma.MaskedArray) for value in given)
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
        fixed=None if fixed is None else _read_fixed(fixed, p0),
        pointwise=bool(pointwise),
        mesh=mesh,
    )


def _read_fixed(fixed: Any, p0: Any) -> tuple[bool, ...]:
    if is_traced(fixed):
        raise TypeError("fixed decides the shape of the problem, so it cannot be traced.")
    layout = Layout.of(p0, np.dtype(np.float32))
    fixed = [fixed] if isinstance(fixed, str) else fixed
    if isinstance(fixed, list | tuple | set) and all(isinstance(name, str) for name in fixed):
        labels = layout.names()
        covered = {
            name: [label == name or label.startswith((f"{name}.", f"{name}[")) for label in labels]
            for name in fixed
        }
        if unknown := [name for name, flags in covered.items() if not any(flags)]:
            raise ValueError(f"fixed names {unknown}, but the parameters are {labels}.")
        flags = np.any([*covered.values(), [False] * len(labels)], axis=0)
    else:
        leaves = jax.tree.leaves(fill(fixed, layout.example(), False, "fixed"))
        if any(leaf.dtype != bool for leaf in leaves):
            raise TypeError(
                "fixed must hold names, or booleans shaped like p0. The values come from p0."
            )
        pairs = zip(leaves, layout.is_complex, strict=True)
        flags = np.concatenate([np.tile(leaf.ravel(), 1 + twice) for leaf, twice in pairs])
    if flags.all():
        raise ValueError("Every parameter is fixed: there is nothing to fit.")
    return tuple(map(bool, flags))
