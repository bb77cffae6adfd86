"""Starts for a fit with ties, from a guess that knew nothing of them."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxho._arguments.layout import Layout, working_dtype
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.inputs import Inputs, merge, split_batch
from jaxho._fit.reading.named import NamedModel
from jaxho._fit.reading.noise import deviations
from jaxho._fit.reading.ties import Ties
from jaxho._fit.reading.values import widen_integers
from jaxho._fit.single.guessed import Start
from jaxho._fit.single.rows import map_rows

# Every order of up to four like terms is judged, and this many of the best starts are fitted.
_MAX_ORDERS, _MAX_FITTED = 24, 8
# The halves of a split component lie this share of a scale to either side. Those of a peak are
# narrower by the same share, so that together they are about as wide as it was.
_SPLIT_DISTANCE = 0.6

_Kinds = dict[tuple[str, ...], list[list[int]]]


def split(shape: Any, along: Any, narrowed: Any) -> tuple[Any, Any]:
    """The parameters of two halves of a component with this `shape`.

    They part `along` one scale of a parameter, and those that are `narrowed` shrink.
    """
    shape = namespace_of_tree((shape, along)).where(narrowed, _SPLIT_DISTANCE * shape, shape)
    return shape - _SPLIT_DISTANCE * along, shape + _SPLIT_DISTANCE * along


def rank_orders(
    model: NamedModel,
    ties: Ties,
    start: Start,
    given: Inputs,
    per_fit: Collection[str] | None,
    together: bool,
) -> tuple[dict[str, Any], Any]:
    """The guess, with its like terms in the order that fits best once tied; and the next best.

    The guess may call a peak `a` that the ties need to be `b`, or see a doublet as a broad peak
    less a narrow one. The curves of a global fit are ordered `together`.
    """
    names = sorted(model.parameters)
    kinds = _like_terms(names)
    orders = np.array(list(itertools.islice(_orders(kinds), _MAX_ORDERS)))
    if len(orders) == 1:
        return start.p0, None
    orders = np.where([name in (given.p0 or ()) for name in names], orders[0], orders)
    orders = orders[np.sort(np.unique(orders, axis=0, return_index=True)[1])]
    peaks = [
        [names[term[0]].removesuffix(kind[0]) for term in like]
        for kind, like in kinds.items()
        if len(like) > 1 and {"centre", "height", "width"} <= set(kind)
    ]
    curve: Any = ties.wrap(model)

    def try_orders(own: Inputs, shared: Inputs) -> tuple[Any, Any]:
        x, y, sigma, p0, bounds = merge(own, shared)[:5]
        xp = namespace_of_tree((own, shared, curve(p0, x)))
        layout = Layout.of(p0, working_dtype(y, p0, on_numpy=not xp.traced))
        guesses = [p0, *(_as_doublet(p0, terms) for terms in peaks)]
        tries = xp.concatenate([xp.asarray(layout.flatten(guess))[orders] for guess in guesses])
        box = layout.box(bounds)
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
        usable = xp.any(xp.isfinite(misfits), axis=1)
        misfits = xp.sum(xp.where(usable[:, None], misfits, 0), axis=0)[None]
    ranks = xp.argsort(misfits, axis=-1, stable=True)[..., :_MAX_FITTED, None]
    tries = xp.take_along_axis(tries, ranks, axis=-2)
    best = {name: tries[..., 0, k] for k, name in enumerate(names)}
    others = {name: tries[..., 1:, k] for k, name in enumerate(names)}
    best |= {name: start.p0[name] for name in given.p0 or ()}
    return best, None if together or tries.shape[-2] == 1 else others


def _as_doublet(params: dict[str, Any], prefixes: list[str]) -> dict[str, Any]:
    """`params`, with the least of some like peaks and its neighbour merged and split evenly.

    The merged peak has their area, their centroid and their spread.
    """
    xp, fields = namespace_of_tree(params), ("centre", "height", "width")
    centres, heights, widths = (xp.stack([params[p + field] for p in prefixes]) for field in fields)
    areas, places = heights * abs(widths), np.arange(len(prefixes))
    least = places == xp.argmin(areas * xp.sign(xp.sum(areas)))
    distances = abs(centres - xp.sum(xp.where(least, centres, 0))) / abs(widths)
    pair = least | (places == xp.argmin(xp.where(least, np.inf, distances)))
    area = xp.sum(xp.where(pair, areas, 0))
    shares = xp.where(pair, areas / area, 0)
    centroid = xp.sum(shares * centres)
    spread = xp.sqrt(abs(xp.sum(shares * (widths**2 + (centres - centroid) ** 2))))
    merged, is_width = xp.stack([centroid, spread]), np.array([False, True])
    (left, width), (right, _) = split(merged, xp.where(is_width, 0, spread), is_width)
    halves = xp.where(least, right, left), area / (2 * width), width
    changed = dict(params)
    for field, new, old in zip(fields, halves, (centres, heights, widths), strict=True):
        values = xp.where(pair & xp.isfinite(new), new, old)
        changed |= {prefix + field: values[k] for k, prefix in enumerate(prefixes)}
    return changed


def _like_terms(names: Sequence[str]) -> _Kinds:
    """For each set of parameters, the terms that have it, as indices into `names`."""
    terms: dict[str, list[str]] = {}
    for name in names:
        term, _, parameter = name.rpartition("_")
        if parameter in ("x", "y"):  # as in spot_centre_x
            term = term.rpartition("_")[0]
        terms.setdefault(term, []).append(name)
    kinds: _Kinds = {}
    for term, members in terms.items():
        kind = tuple(name.removeprefix(term).lstrip("_") for name in members)
        kinds.setdefault(kind, []).append(list(map(names.index, members)))
    return kinds


def _orders(kinds: _Kinds) -> Iterator[list[int]]:
    """The permutations of the parameters that swap whole terms of one kind."""

    def arrangements(like: list[list[int]]) -> list[Sequence[list[int]]]:
        others = itertools.islice(itertools.permutations(like), 1, _MAX_ORDERS)
        reverse = [like[::-1]] * (len(like) > 1)
        return [like, *reverse, *(other for other in others if list(other) != like[::-1])]

    places = np.concatenate([np.ravel(like) for like in kinds.values()])
    for choice in itertools.product(*map(arrangements, kinds.values())):
        yield np.concatenate(list(map(np.ravel, choice)))[np.argsort(places)].tolist()
