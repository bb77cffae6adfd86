"""`fit_many`: one model, many data sets."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.options import read_options
from jaxho._constraints.constraint import function_of, list_constraints
from jaxho._core.status import Status
from jaxho._fit.batch.schedule import Schedule
from jaxho._fit.fit_many import flat
from jaxho._fit.fit_many.cube import Cube, Maps, blank, read_cube, ungroup
from jaxho._fit.fit_many.ragged import pad_curves
from jaxho._fit.reading.inputs import Inputs, Request, read_spec
from jaxho._fit.reading.named import is_named
from jaxho._fit.reading.values import numeric_columns, read_array, read_predictors
from jaxho._fit.reading.warn import warn
from jaxho._fit.result import Fit
from jaxho._fit.single import faults
from jaxho._fit.single.start import check_rows_apart
from jaxho._jax.context import is_transformed
from jaxho._run import devices
from jaxho._run.drive import Jit, read_jit
from jaxho._run.watch import Watch

# Hopeless fits run to the limit.
_MAX_STEPS = 200
_PER_FIT = ("x", "sigma", "bounds", "priors")
# Data values that are copied out of a cube at a time. This bounds the working memory.
_BLOCK_VALUES = 2**21
# Without an explicit choice, the progress bar appears after this many seconds.
_PROGRESS_DELAY = 5.0
# What a model raises when its parameters have the wrong shape.
_MISMATCHES = (TypeError, ValueError, IndexError)

# Reads one block of fits, and returns the function that makes them.
Prepare = Callable[[Cube], Callable[[], Fit]]


def fit_many(
    model: Callable[[Any, Any], Any],
    x: Any,
    ys: Any,
    p0s: Any = None,
    *,
    axis: Any = None,
    where: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: str = "gaussian",
    bounds: tuple[Any, Any] | Mapping[Any, Any] | None = None,
    constraints: Any = None,
    fixed: Any = None,
    tied: Mapping[str, str | Callable[[Any], Any]] | None = None,
    priors: Mapping[Any, Any] | None = None,
    loss: Any = None,
    nan_policy: str = "raise",
    pointwise: bool = False,
    shared: Any = None,
    per_fit: Collection[str] = (),
    keep_residuals: bool = True,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    starts: Any = None,
    jit: Jit = "auto",
    **solver_options: Any,
) -> Fit:
    """Fit one model to many data sets. Arguments not listed here are those of `fit`.

    The batch is streamed in blocks over all cores, so `ys` can be a memory map. Bad data
    fail their own fit with a status and raise nothing. After Ctrl-C the finished fits are
    returned. Inside `jit` or `grad` the batch runs as one program.

    Args:
        x: as in `fit`, or the name of a coordinate of `ys`.
        ys: the data sets: an array, a `DataArray`, a `DataFrame` or pandas groups. A list may
            hold curves of unequal length, with a list of their own `x`.
        p0s: one start for all, or a pytree whose leaves lead with the batch's axes. If it can be
            read both ways, it is the second. A model from `jaxho.models` guesses what is left out.
        axis: the axis or axes of one data set, by number or, in a `DataArray`, by name. All
            others are the batch. By default that is just the first.
        where: booleans shaped like the batch. A fit where they are false is skipped: its numbers
            are NaN and its status is `UNFINISHED`.
        per_fit: which of "x", "sigma", "bounds" and "priors" also lead with the batch's axes.
            The rest serve all fits. With `axis`, a `sigma` shaped like `ys` needs no mention.
        shared: parameters that take one value for the whole batch: a list of names, or booleans
            shaped like one start. That makes one joint fit. They keep their batch axis in the
            result, and the sums of `chi2` and of `dof` are those of the joint fit.
        keep_residuals: if false, `solution.residual`, which is as large as `ys`, is None.
        mesh: devices over which to split the batch.
        progress: show a progress bar. By default one appears after five seconds.
        starts: as in `fit`. Your own serve all fits, unless they have the batch axis first.
        jit: True compiles the whole iteration at once, and False only the model and its
            derivatives. By default it is compiled when enough fits have been asked for.
        **solver_options: any option of `solve`. Here `max_steps` defaults to 200, and `rtol`
            to 1e-5 in float64 and 1e-4 in float32. Choosing a `correction` or `damping`
            turns off the fast first stage.

    Returns:
        A `Fit` whose attributes lead with the axes of the batch.

    Example:
        >>> import numpy as np
        >>> t = np.linspace(0, 1, 10)
        >>> fits = fit_many(lambda p, t: p * t, t, np.outer([1, 2, 3], t), np.ones(3))
        >>> print(fits.success, fits.params.round(4))
        [ True  True  True] [1. 2. 3.]
    """
    if isinstance(model, BlackBox):
        raise TypeError(
            "fit_many needs a model that JAX can trace. Call fit on a BlackBox in a loop."
        )
    if isinstance(ys, Mapping):
        raise TypeError(
            "ys cannot be a dict or a Dataset. For a fit to each entry, pass a list of them. To "
            "give each fit several curves, join them along one axis, and the model's too."
        )
    constraints = list_constraints(constraints)
    if any(isinstance(function_of(given), BlackBox) for given in constraints):
        raise TypeError("fit_many needs constraints that JAX can trace. Call fit in a loop.")
    per_fit = (per_fit,) if isinstance(per_fit, str) else tuple(per_fit)
    if unknown := set(per_fit) - set(_PER_FIT):
        raise ValueError(f"per_fit can name {_PER_FIT}, not {sorted(unknown)}.")
    options = read_options(fit_many, loss=loss, **{"max_steps": _MAX_STEPS, **solver_options})
    check_rows_apart(model, pointwise)
    spec = read_spec(absolute_sigma, noise, nan_policy, pointwise, None)
    given, per_fit, index = ungroup(Inputs(x, ys, sigma, p0s, bounds, priors), per_fit)

    with numeric_columns(given.x) as x:
        given, per_fit, spec, lengths = pad_curves(given._replace(x=x), per_fit, spec, model)
        cube = read_cube(given, per_fit, axis, where, index)
        cube, blocks = cube._replace(starts=starts, lengths=lengths), _blocks(cube, shared)
        mesh, shown = devices.read_mesh(mesh), progress if len(blocks) == 1 else False
        watch = Watch(options.choices.watch.history_length)
        prepare = functools.partial(
            flat.prepare,
            request=Request(model, spec, *options[:2], constraints=tuple(constraints)),
            options=options,
            schedule=Schedule(watch, mesh, bool(keep_residuals), shown, read_jit(jit)),
            fixed=fixed,
            tied=tied,
            shared=shared,
            in_all_blocks=math.prod(cube.shape),
        )
        if cube.given.p0 is None or is_named(model):
            first = prepare(cube.block(blocks[0]))
        else:
            cube, first = _read_starts(prepare, cube, blocks[0])
    if blocks[0] is None:
        result = _reshaped(first(), cube)
    else:
        result = _gathered(prepare, cube, blocks, first, progress)
    if cube.labels is not None:
        places = np.arange(math.prod(cube.shape)).reshape(cube.shape)
        result = dataclasses.replace(result._with_request(labels=cube.labels), _places=places)

    if result._numbers.solution.cost.dtype == np.float32:
        faults.warn_if_rounded(read_predictors(cube.given.x), result._inputs.y)
    if not is_transformed():
        faults.warn_if_unresolved(result)
    return result


def _blocks(cube: Cube, shared: Any) -> list[Any]:
    """The flat indices of the fits to make together; or None for all, which copies nothing."""
    if is_transformed() or (cube.where is None and not cube.needs_copy):
        return [None]
    total = math.prod(cube.shape)
    rows = np.arange(total) if cube.where is None else np.flatnonzero(cube.where)
    count = -(-len(rows) * (cube.given.y.size // total) // _BLOCK_VALUES)
    return np.array_split(rows, 1 if shared is not None else np.clip(count, 1, len(rows) or 1))


def _read_starts(prepare: Prepare, cube: Cube, rows: Any) -> tuple[Cube, Callable[[], Fit]]:
    """The cube with a start for each fit, and the function that fits its first `rows`.

    A start that leads with the batch's axes is one for each fit, unless the model refuses that.
    """
    shapes, each = cube.start_shapes(), cube.with_starts(one_start=False)
    try:
        return each, prepare(each.block(rows))
    except _MISMATCHES as error:
        if any(shape[: len(cube.shape)] == cube.shape for shape in shapes):
            with contextlib.suppress(*_MISMATCHES):
                one = cube.with_starts(one_start=True)
                return one, prepare(one.block(rows))
        elif _first_start_works(prepare, cube, rows):
            raise ValueError(
                f"p0s has shape {', '.join(map(str, shapes))}. That is neither one start nor one "
                f"for each fit, which needs the leading axes {cube.shape}."
            ) from error
        raise


def _first_start_works(prepare: Prepare, cube: Cube, rows: Any) -> bool:
    """Whether the starts are sound but for their number."""

    def first(leaf: Any) -> Any:
        return leaf[(0,) * 2 * len(cube.shape)]

    try:
        p0 = jax.tree.map(first, cube.with_starts(one_start=True).given.p0)
        prepare(cube._replace(given=cube.given._replace(p0=p0)).with_starts(True).block(rows))
    except _MISMATCHES:
        return False
    return True


def _reshaped(fits: Fit, cube: Cube) -> Fit:
    """The results of one block that holds the whole cube, in its shape."""
    if cube.where is not None:
        fits = dataclasses.replace(fits, _numbers=blank(fits._numbers, cube.where))
    if len(cube.shape) == 1:
        return fits
    return jax.tree.map(lambda leaf: leaf.reshape(cube.shape + leaf.shape[1:]), fits)


def _gathered(
    prepare: Prepare, cube: Cube, blocks: list[Any], first: Callable[[], Fit], progress: Any
) -> Fit:
    """Fit block after block. The result refers to the caller's data, and holds no copy."""
    read: dict[str, Any] = {
        "x": read_predictors,
        "sigma": functools.partial(read_array, name="sigma"),
    }
    data = {"y": read_array(cube.given.y, "ys")} | {
        name: read[name](value)
        for name in read.keys() & cube.per_fit
        if (value := getattr(cube.given, name)) is not None
    }
    numbers, arguments = Maps(cube.shape, compact=False), Maps(cube.shape, compact=True)
    with tqdm(
        total=sum(map(len, blocks)),
        unit="fit",
        unit_scale=True,
        disable=progress is False or len(blocks) == 1,
        delay=0 if progress else _PROGRESS_DELAY,
    ) as bar:
        for k, rows in enumerate(blocks):
            try:
                part = (prepare(cube.block(rows)) if k else first)()
            except KeyboardInterrupt:
                if not k:
                    raise
                warn("Interrupted. The other fits have status UNFINISHED.")
                break
            numbers.put(rows, part._numbers)
            rest = part._inputs._replace(**dict.fromkeys(data)), part._numeric_options
            arguments.put(rows, rest)
            bar.update(len(rows))
            if np.any(np.asarray(part._numbers.solution.status) == Status.UNFINISHED):
                break
    inputs, options = arguments.tree
    return Fit(numbers.tree, inputs._replace(**data), options, part._request)
