"""The start of a fit, completed by the model and made to agree with any ties."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.options import Options, read_bounds
from jaxho._arguments.unknowns import read_flags
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.inputs import Inputs, Spec, bounds_by_name, merge, split_batch
from jaxho._fit.reading.named import NamedModel, listed
from jaxho._fit.reading.noise import deviations
from jaxho._fit.reading.ties import Ties, read_ties
from jaxho._fit.reading.values import widen_integers
from jaxho._fit.single import guessed
from jaxho._fit.single.guessed import Start
from jaxho._fit.single.rows import map_rows

# Every order of up to four like terms is judged, and those of up to three are all fitted.
_MAX_ORDERS, _MAX_FITTED = 24, 6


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
        p0, others = _rank_orders(model, ties, start, given, per_fit, shared is not None)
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


def _rank_orders(
    model: NamedModel,
    ties: Ties,
    start: Start,
    given: Inputs,
    per_fit: Collection[str] | None,
    together: bool,
) -> tuple[dict[str, Any], Any]:
    """The guess, with its like terms in the order that fits best once tied; and the next best.

    A guess knows nothing of ties, so it may call a peak `a` that they need to be `b`. The curves of
    a global fit are ordered `together`.
    """
    names = sorted(model.parameters)
    orders = np.array(list(itertools.islice(_orders(names), _MAX_ORDERS)))
    if len(orders) == 1:
        return start.p0, None
    orders = np.where([name in (given.p0 or ()) for name in names], orders[0], orders)
    orders = orders[np.sort(np.unique(orders, axis=0, return_index=True)[1])]
    curve: Any = ties.wrap(model)

    def try_orders(own: Inputs, shared: Inputs) -> tuple[Any, Any]:
        x, y, sigma, p0, bounds = merge(own, shared)[:5]
        xp = namespace_of_tree((own, shared, curve(p0, x)))
        layout = Layout.of(p0, working_dtype(y, p0, on_numpy=not xp.traced))
        tries, box = xp.asarray(layout.flatten(p0))[orders], layout.box(bounds)
        tries = tries if box is None else xp.clip(tries, *box)
        spread = 1 if sigma is None else deviations(sigma, y)
        counts = xp.isfinite(y / spread) & ~xp.isnan(model(p0, x))

        def misfit(carry: int, flat: Any) -> tuple[int, Any]:
            residual = (curve(layout.unflatten(flat), x) - y) / spread
            # Absolute values neither overflow nor give way to an outlier.
            return carry, xp.sum(xp.where(counts, abs(residual), 0))

        return xp.stop_gradient((tries, xp.scan(misfit, 0, tries)[1]))

    inputs = Inputs(*given[:3], start.p0, start.bounds)
    with np.errstate(all="ignore"):
        if per_fit is None:
            tries, misfits = try_orders(
                widen_integers(inputs), jax.tree.map(lambda _: None, inputs)
            )
        else:
            own, shared = split_batch(inputs, ("y", "p0", *per_fit), ("bounds",))
            tries, misfits = map_rows(try_orders, own, shared, serial=not model.is_built_in)
    xp = namespace_of_tree((tries, misfits))
    misfits = xp.where(xp.isnan(misfits), np.inf, misfits)
    if together:
        usable = xp.any(xp.isfinite(misfits), axis=1, keepdims=True)
        misfits = xp.sum(xp.where(usable, misfits, 0), axis=0, keepdims=True)
    ranks = xp.argsort(misfits, axis=-1, stable=True)[..., :_MAX_FITTED, None]
    tries = xp.take_along_axis(tries, ranks, axis=-2)
    best = {name: tries[..., 0, k] for k, name in enumerate(names)}
    others = {name: tries[..., 1:, k] for k, name in enumerate(names)}
    best |= {name: start.p0[name] for name in given.p0 or ()}
    return best, None if together or len(orders) == 1 else others


def _orders(names: Sequence[str]) -> Iterator[list[int]]:
    """The permutations of `names` that swap whole terms with the same parameters."""
    terms: dict[str, list[str]] = {}
    for name in names:
        term, _, parameter = name.rpartition("_")
        if parameter in ("x", "y"):  # as in spot_centre_x
            term = term.rpartition("_")[0]
        terms.setdefault(term, []).append(name)
    kinds: dict[tuple[str, ...], list[list[int]]] = {}
    for term, members in terms.items():
        kind = tuple(name.removeprefix(term).lstrip("_") for name in members)
        kinds.setdefault(kind, []).append(list(map(names.index, members)))

    def arrangements(like: list[list[int]]) -> list[Sequence[list[int]]]:
        others = itertools.islice(itertools.permutations(like), 1, _MAX_ORDERS)
        reverse = [like[::-1]] * (len(like) > 1)
        return [like, *reverse, *(other for other in others if list(other) != like[::-1])]

    places = np.concatenate([np.ravel(like) for like in kinds.values()])
    for choice in itertools.product(*map(arrangements, kinds.values())):
        yield np.concatenate(list(map(np.ravel, choice)))[np.argsort(places)].tolist()
