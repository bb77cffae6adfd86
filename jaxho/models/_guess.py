"""From data, and what the caller knows, to a start."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._arguments.layout import working_dtype
from jaxho._core import on_jax
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.named import Limits, read_limits, read_partial_start
from jaxho._fit.reading.priors import priors_by_name
from jaxho._fit.reading.values import read_array, read_predictors
from jaxho.models import _symmetry, _tree
from jaxho.models._evaluate import Grid
from jaxho.models._samples import SD_PER_MEDIAN, Samples, median, read_samples
from jaxho.models._search import Search
from jaxho.models._separable import Separable
from jaxho.models._symmetry import Priors
from jaxho.models._tree import Leaf, Node

# A start for counts stays above zero by this share of the mean count, or of one count.
_COUNT_MARGIN = 0.1
# Where there is a count, a start expects at least this much, which float32 holds with ease.
_LEAST_EXPECTED = 1e-25
# If doubling the widths this often does not achieve that, they are not the cause.
_MAX_DOUBLINGS = 16
# A parameter with a prior is sought within this many standard deviations of its mean.
_PRIOR_REACH = 4.0
# Under a robust loss, a residual of more than this many standard deviations counts as a miss.
_MISS = 3.0


class _Known(NamedTuple):
    """What the caller says about the parameters."""

    given: dict[str, Any]
    fixed: Collection[str]
    bounds: Limits
    priors: Priors


def guess_start(
    model: Any,
    x: Any,
    y: Any,
    p0: Mapping[str, Any] | None,
    sigma: Any,
    noise: str,
    bounds: tuple[Any, Any] | None,
    fixed: Any,
    priors: Mapping[str, Any] | None,
    loss: str | None,
    hasty: bool = False,
) -> dict[str, Any]:
    """`Model.guess`: check the caller's arguments, and search in the widest precision at hand."""
    if noise not in ("gaussian", "poisson"):
        raise ValueError(f"noise must be 'gaussian' or 'poisson', not {noise!r}.")
    given, held = read_partial_start(model, p0, fixed)
    limits = read_limits(model.parameters, bounds)
    x, y = read_predictors(x), read_array(y, "y")
    sigma = None if sigma is None else read_array(sigma, "sigma")
    numbers = x, y, sigma, given, limits, priors_by_name(priors, model.parameters)
    if any(map(np.iscomplexobj, jax.tree.leaves(numbers))):
        raise TypeError("A guess needs real numbers. For complex data, give all of p0.")
    if any(map(np.ndim, jax.tree.leaves((given, limits)))):
        raise ValueError(
            "A guess needs one number for each start and each bound. Give them as dicts, with "
            f"some of the keys {list(model.parameters)}."
        )
    xp = on_jax if model._may_be_traced else namespace_of_tree(numbers)
    dtype = working_dtype(y, given, on_numpy=not xp.traced)
    wide = dtype if xp.traced else np.float64
    model._check(x, y.shape)
    numbers = jax.tree.map(lambda leaf: xp.asarray(leaf, wide), numbers)
    x, y, sigma, values, limits, priors = xp.stop_gradient(numbers)
    with np.errstate(all="ignore"):
        grid, poisson = model._grid(xp, x), noise == "poisson"
        data = read_samples(xp, grid.x, y, sigma, poisson, robust=loss is not None)
        known = _Known(values, held, model.limit(limits, values), priors)
        start = _find_start(xp, model._root, data, grid.flat(xp, y.shape), known, poisson, hasty)
        return {key: xp.asarray(start[key], dtype) for key in model.parameters} | given


def _find_start(
    xp: Any, tree: Node, data: Samples, grid: Grid, told: _Known, poisson: bool, hasty: bool
) -> dict[str, Any]:
    """A finite value within its limits for each parameter, whatever the data, unless `hasty`."""
    given, fixed, bounds, priors = told
    leaves, dtype = _tree.leaves(tree), data.y.dtype
    ones, limits = _tree.redundant(tree, fixed), dict(bounds)
    for key in sorted(priors.keys() - given.keys()):
        (mean, sd), box = priors[key], bounds.get(key, (-np.inf, np.inf))
        lower, upper = (
            xp.fmax(mean - _PRIOR_REACH * sd, box[0]),
            xp.fmin(mean + _PRIOR_REACH * sd, box[1]),
        )
        limits[key] = xp.clip(lower, *box), xp.clip(upper, *box)
    known = {key: xp.clip(data.y.dtype.type(1), *limits.get(key, (1, 1))) for key in ones} | given
    # Without a background, only positive heights keep the mean of a count positive.
    is_bare = poisson and all(leaf.part.linear and not leaf.part.offset for leaf in leaves)
    if is_bare:
        limits = {key: (0.0, np.inf) for key in _tree.linear_keys(tree)} | limits

    # Bounds on a height are meant for a positive envelope, so a spare height may then be −1.
    has_bounded_size = not bounds.keys().isdisjoint(_tree.linear_keys(tree))
    unsigned = [key for key in ones if has_bounded_size and key not in {*given, *limits}]

    def problem_for(data: Samples) -> Separable:
        return Separable(xp, tree, data, grid, known, fixed, limits, unsigned)

    def search(data: Samples) -> dict[str, Any]:
        return Search(problem_for(data), [*fixed, *ones], limits).run(hasty)

    problem = problem_for(data)
    if all(leaf.part._is_opaque or leaf.part._is_number for leaf in leaves):
        starts = ((leaf.keys[name], value) for leaf in leaves for name, value in leaf.part._start)
        params = {key: xp.asarray(value, dtype) for key, value in starts}
    else:
        params = search(data) if data.inliers is None else _despite_spikes(problem, search)
    if not hasty:
        params = {key: xp.where(xp.isfinite(value), value, 1) for key, value in params.items()}
    for leaf in problem.in_quadrature:
        _turn_into_bounds(xp, leaf, params, known, limits)
    params |= known | {key: xp.where(params[key] < 0, -known[key], known[key]) for key in unsigned}
    if is_bare:
        params = _widen_to_reach_counts(problem, params, known)
    elif poisson:
        params = _lift_above_zero(problem, params, known)
    for key in limits.keys() - known.keys():
        params[key] = xp.clip(params[key], *limits[key])
    moved = _symmetry.standardise(xp, tree, params, limits, given, ())
    if priors:
        _symmetry.follow_priors(xp, tree, moved, bounds, given, priors)
    return {key: value for key, (value, _, _) in moved.items()}


def _curve(problem: Separable, params: dict[str, Any], node: Node | None = None) -> Any:
    everything = np.ones(len(problem.leaves), bool)
    return problem.curve(problem.tree if node is None else node, params, everything)


def _despite_spikes(
    problem: Separable, search: Callable[[Samples], dict[str, Any]]
) -> dict[str, Any]:
    """Search each set of inliers, and keep the result whose arctan loss on all points is least.

    That loss is bounded, so fitting a spike gains no more than its few points, however tall it is.
    """
    xp, data, keys = problem.xp, problem.data, _tree.keys(problem.tree)

    def attempt(inliers: Any) -> Any:
        y, weight = (xp.where(inliers, values, 0) for values in (data.y, data.weight))
        params = search(data._replace(y=y, weight=weight))
        misses = problem.weight * abs(data.y - _curve(problem, params))
        return xp.concatenate([xp.stack([params[key] for key in keys]), misses])

    def step(last: tuple[Any, Any], inliers: Any) -> tuple[Any, Any]:
        found = xp.when(xp.any(inliers != last[0]), lambda: attempt(inliers), last[1])
        return (inliers, found), found

    blank = ~data.inliers[0], xp.zeros(len(keys) + data.y.size, data.y.dtype)
    found = xp.scan(step, blank, data.inliers)[1]
    misses = xp.where(xp.isnan(found), np.inf, found)[:, len(keys) :]
    noise = xp.maximum(SD_PER_MEDIAN * xp.min(median(xp, misses, data.weight > 0)), problem.eps)
    losses = xp.where(data.weight > 0, xp.arctan((misses / (_MISS * noise)) ** 2), 0)
    return dict(zip(keys, found[xp.argmin(xp.sum(losses, axis=1))][: len(keys)], strict=True))


def _lift_above_zero(
    problem: Separable, params: dict[str, Any], known: Collection[str]
) -> dict[str, Any]:
    """Raise a free offset until every expected count is positive."""
    xp, data = problem.xp, problem.data
    for term in _tree.terms(problem.tree):
        leaf, *others = _tree.leaves(term)
        if not others and (key := leaf.keys.get(leaf.part.offset)) and key not in known:
            unit = _curve(problem, {k: float(k == key) for k in leaf.keys.values()}, term)
            margin = _COUNT_MARGIN * xp.clip(xp.mean(data.y), problem.eps, 1)
            lack = xp.where(data.weight > 0, (margin - _curve(problem, params)) / abs(unit), 0)
            return params | {key: params[key] + xp.sign(xp.max(unit)) * xp.fmax(xp.max(lack), 0)}
    return params


def _widen_to_reach_counts(
    problem: Separable, params: dict[str, Any], known: Collection[str]
) -> dict[str, Any]:
    """A count is impossible where the tails of all peaks have underflowed."""
    xp, data = problem.xp, problem.data
    widths = [leaf.keys[name] for leaf in problem.leaves for name in leaf.part.even]

    def widened(doublings: Any) -> dict[str, Any]:
        return params | {key: params[key] * 2**doublings for key in widths if key not in known}

    def falls_short(doublings: Any) -> Any:
        missed = (data.y > 0) & (_curve(problem, widened(doublings)) < _LEAST_EXPECTED)
        return xp.any(missed) & (doublings < _MAX_DOUBLINGS)

    if not widths:
        return params
    doublings = xp.while_loop(falls_short, lambda count: count + 1, data.y.dtype.type(0))
    return widened(xp.where(doublings < _MAX_DOUBLINGS, doublings, 0))


def _turn_into_bounds(
    xp: Any, leaf: Leaf, params: dict[str, Any], known: dict[str, Any], limits: Limits
) -> None:
    """Add the half turns to a phase that bring it, and the sign of its height, nearest to legal."""
    height, phase = leaf.keys[leaf.part.linear[0]], leaf.keys[leaf.part.phase]
    limits = limits | {key: (value, value) for key, value in known.items()}
    if height not in limits and phase not in limits:
        return
    turns = np.array([0, 2, -2, 1, -1, 3, -3], params[phase].dtype)
    heights, phases = params[height] * (1 - 2 * (turns % 2)), params[phase] + np.pi * turns
    legal = xp.clip(heights, *limits.get(height, (-np.inf, np.inf)))
    excess = abs(phases - xp.clip(phases, *limits.get(phase, (-np.inf, np.inf))))
    choice = xp.argmin(excess + np.pi * (xp.sign(legal) != xp.sign(heights)))
    params[height], params[phase] = heights[choice], phases[choice]
