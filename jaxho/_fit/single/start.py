"""The start of a fit, completed by the model and made to agree with any ties."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.options import Options, read_bounds
from jaxho._arguments.unknowns import read_flags
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.inputs import Inputs, Spec, bounds_by_name
from jaxho._fit.reading.named import NamedModel, listed
from jaxho._fit.reading.ties import read_ties
from jaxho._fit.single import guessed
from jaxho._fit.single.guessed import Start
from jaxho._fit.single.orders import rank_orders


def check_rows_apart(model: Any, pointwise: bool) -> None:
    """Refuse `pointwise` for a model that is known to break that promise."""
    if pointwise and not getattr(model, "_is_pointwise", True):
        raise ValueError(
            "A convolved or binned model needs its neighbouring rows, so it cannot be pointwise."
        )


def complete_start(
    model: Any,
    given: Inputs,
    fixed: Any,
    tied: Any,
    spec: Spec,
    options: Options,
    per_fit: Collection[str] | None = None,
    shared: Any = None,
) -> Start:
    """The start, bounds and held parameters. `given` is as in `guessed.complete`."""
    axes = int(per_fit is not None)
    if isinstance(given.bounds, Mapping):
        is_partial = given.p0 is None or hasattr(model, "guess")
        layout = None if is_partial else _layout(given.p0, axes)
        given = given._replace(bounds=bounds_by_name(given.bounds, layout))
    if isinstance(tied, Mapping) and given.bounds is not None:
        keys = getattr(model, "parameters", given.p0 if isinstance(given.p0, Mapping) else ())
        given = given._replace(bounds=_pass_on(read_bounds(given.bounds), tied, keys))
    if spec.form.curves is not None:
        given = given._replace(y=spec.form.curves.split(given.y))
    rest = fixed, "poisson" if spec.poisson else "gaussian", options.choices.loss, per_fit, shared
    start = guessed.complete(model, given, *rest)
    if tied is None or (isinstance(tied, Mapping) and not tied):
        return start
    if options.derivative is not None:
        raise ValueError("tied cannot be combined with a Jacobian of your own. Leave it to JAX.")

    layout = _layout(start.p0, axes)
    ties = read_ties(tied, layout)
    flags = ties.flags(layout.size)
    if fixed is not None and (both := flags & read_flags(fixed, layout, "fixed")).any():
        raise ValueError(f"{listed(layout.names(), both)} cannot be both tied and fixed.")
    standardisers, others = start.standardisers, None
    if isinstance(model, NamedModel) and set(model.parameters) - set(given.p0 or ()):
        p0, others = rank_orders(model, ties, start, given, per_fit, shared is not None)
        # A full start labels the terms. So signs are put right even where ties forbid sorting.
        start = guessed.complete(model, given._replace(p0=p0), *rest)
        standardisers = start.standardisers + standardisers
    if start.fixed is not None:
        flags = flags | read_flags(start.fixed, layout, "fixed")
    held = list(itertools.compress(layout.names(), flags))
    return Start(start.p0, start.bounds, held, standardisers, ties, others)


def _pass_on(bounds: Any, tied: Mapping[str, Any], keys: Collection[str]) -> tuple[Any, Any]:
    """`bounds`, where a key that is tied to equal another bounds that one too."""
    equal = [(a, b) for a, b in tied.items() if isinstance(b, str) and a in keys and b in keys]
    xp, sides = namespace_of_tree(bounds), []
    for side, tighter in zip(bounds, (xp.maximum, xp.minimum), strict=True):
        if isinstance(side, Mapping):
            side = dict(side)
            for name, source in equal * len(equal):  # often enough for any chain
                own, other = side.get(name), side.get(source)
                if own is not None:
                    side[source] = own if other is None else tighter(own, other)
        sides.append(side)
    return sides[0], sides[1]


def _layout(p0: Any, batch_axes: int) -> Layout:
    """The layout of one start."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = np.complex64 if np.iscomplexobj(leaf) else np.float32
        return jax.ShapeDtypeStruct(np.shape(leaf)[batch_axes:], kind)

    return Layout.of(jax.tree.map(shape, p0), working_dtype())
