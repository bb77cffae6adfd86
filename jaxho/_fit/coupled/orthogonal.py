"""A fit with errors in x: orthogonal distance regression (Boggs, Byrd and Schnabel, 1987)."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._arguments.options import Options
from jaxho._core import bounds
from jaxho._core.arrays import namespace, namespace_of_tree, safe_root, scramble
from jaxho._core.problem import Box, Point
from jaxho._core.state import Setup, State
from jaxho._core.status import Status
from jaxho._derivatives import implicit
from jaxho._derivatives.tools import final_point, mask_derivatives
from jaxho._fit.coupled.coupling import (
    block_covariances,
    check_choices,
    with_block_elimination,
    with_default_rtol,
)
from jaxho._fit.coupled.points import UncertainPoints, couple, iterate
from jaxho._fit.reading.inputs import Inputs, Spec
from jaxho._fit.reading.noise import is_covariance, omit_missing
from jaxho._fit.reading.priors import noise_of, priors_of
from jaxho._fit.reading.values import column_names, has_entries, holds_masks, read_array
from jaxho._fit.single import statistics
from jaxho._fit.single.covariance import Covariance, count
from jaxho._fit.single.estimates import Numbers, Uncertainty
from jaxho._fit.single.job import FitJob, run_silently
from jaxho._fit.single.plan import Plan
from jaxho._jax.context import is_traced, is_transformed
from jaxho._linear.dense import FromSource
from jaxho._linear.schur import Coupled, check_size
from jaxho._linear.sources import Automatic, Differences
from jaxho._run.drive import Carry
from jaxho._run.watch import History, Watch

# Past this many entries in the points' Jacobians, a compiled loop is no faster than NumPy.
_HOST_ENTRIES = 100_000
# A point feels the others if it changes by this share of what they do when they move.
_CROSSTALK = 1e-3


def with_shifts(plan: Plan, options: Options) -> Plan:
    """Extend the `plan` of an ordinary fit by an unknown shift for each uncertain entry of x."""
    own, shared = sum(plan.spec.uncertain or ()), int(plan.parameters.free.sum())
    rows = plan.data.size + plan.rows * (own + len(plan.spec.priors))
    check_size(rows, own, shared, "Fit a sample of the points, or leave out sigma_x.")
    plan = with_default_rtol(plan, plan.rows) if options.rtol is None else plan
    method, entries = plan.method, rows * (own + shared)
    assert isinstance(method.lineariser, FromSource)
    if isinstance(method.lineariser.source, Automatic):  # reverse mode takes a pass for each point
        source = Automatic(forward=True) if plan.traits.forward else Differences(central=True)
        method = method._replace(lineariser=dataclasses.replace(method.lineariser, source=source))
    on_host = entries > _HOST_ENTRIES and jax.default_backend() == "cpu"
    workload = plan.workload._replace(entries=entries, prefers_host=on_host)
    method = with_block_elimination(method, plan.rows)
    return dataclasses.replace(plan, method=method, workload=workload)


class OrthogonalJob(NamedTuple):
    """The `Job` of a fit with errors in x."""

    plan: Plan
    inputs: Inputs
    watch: Watch

    def setup(self) -> Setup:
        return couple(self.plan, self.inputs)

    def iterate(self, setup: Setup, run: Callable[[Setup], Carry]) -> Carry:
        return iterate(setup, lambda stage: run(stage)[0]), None

    def conclude(self, setup: Setup, state: State, history: History | None) -> Numbers:
        plan, final, parameters = self.plan, final_point(state), self.plan.parameters
        problem = mask_derivatives(final.valid, setup.problem)
        x = implicit.solution(plan.method.lineariser, problem, final)
        xp, points, absolute = namespace(x), problem.model, plan.spec.absolute
        assert isinstance(points, UncertainPoints)
        (params, own), noise = points.partition.split(x), noise_of(points.ordinary.link)
        output = points.output(params, points.shifts(own))
        residual = _distances(points, noise.standardise(output[: plan.data.size]), own)
        sums = statistics.sums_of(noise, residual, absolute, final.unit)

        roots = block_covariances(plan, plan.method.lineariser, problem, x, final)
        roots = _shared_part(roots, params.size)
        priors = priors_of(points.ordinary) if plan.spec.priors else None
        dof = sums.points + (0 if priors is None else priors.points()) - count(roots.ranked)
        scatter = statistics.scatter_of(sums, dof, absolute, final.unit)
        if priors is not None and not absolute:
            scatter = xp.where(priors.used, priors.scatter, scatter)
        stderr = xp.where(final.valid, roots.standard_errors(scatter), np.nan)
        errors = points.partition.join(stderr, xp.zeros_like(own))
        coarse = statistics.is_coarse(plan, final, sums, roots, errors) | roots.is_deficient
        if plan.spec.poisson:
            negative = (state.status > 0) & noise.is_negative(output)
            state = state._replace(
                status=xp.where(negative, np.int32(Status.INFEASIBLE), state.status)
            )

        start = xp.asarray(parameters.layout.flatten(self.inputs.p0))
        active = xp.where(roots.pinned, 0, bounds.side(problem.box, final.point.x)[: params.size])
        cost = sums.cost + xp.sum(points.ordinary.link(output)[plan.data.size :] ** 2) / 2
        residual, uncertainty = plan.data.unflatten(residual), Uncertainty(*roots[:2], scatter)
        numbers = statistics.results(plan, state, start, params, active, residual, cost, dof)
        numbers = statistics.with_errors(plan, numbers, stderr, uncertainty, coarse)
        return mask_derivatives(final.valid, numbers)


def _shared_part(blocks: Covariance, size: int) -> Covariance:
    """The covariance of the `size` shared unknowns alone, which is the same in every block."""
    root, directions = (matrix[0, :size, :size] for matrix in (blocks.root, blocks.directions))
    ranked, undetermined, pinned, sizes = (vector[0, :size] for vector in blocks[1:5])
    return Covariance(root, ranked, undetermined, pinned, sizes, directions, blocks.rounding)


def _distances(points: UncertainPoints, residual: Array, own: Array) -> Array:
    """The residual of y, stretched to each point's whole distance from the curve."""
    xp = namespace(own)
    by_point = residual.reshape(1 + points.data.is_complex[0], own.shape[1], -1)
    peak = xp.stop_gradient(xp.max(abs(by_point), axis=(0, 2)))  # squares may overflow
    along_y = xp.sum((by_point * xp.reciprocal(peak)[:, None]) ** 2, axis=(0, 2))
    along_x = own * points.weights
    stretch = 1 + xp.sum((along_x * xp.reciprocal(peak)) ** 2, axis=0) * xp.reciprocal(along_y)
    # Where y is met to the last bit, the whole distance lies along x.
    alone = (peak == 0)[:, None] & (
        np.arange(by_point[:, 0].size).reshape(len(by_point), 1, -1) == 0
    )
    sideways = safe_root(xp.sum(along_x**2, axis=0))
    return xp.where(alone, sideways[:, None], by_point * xp.sqrt(stretch)[:, None]).ravel()


@dataclasses.dataclass(frozen=True)
class Distance:
    """The norm of the residual as a function of the parameters, with every point fitted to them."""

    plan: Plan
    inputs: Inputs
    box: Box | None

    def setup(self, start: Array, box: Box | None) -> Setup:
        parameters, layout = self.plan.parameters, self.plan.parameters.layout
        sides = box and tuple(layout.unflatten(parameters.put(side, start)) for side in box)
        return couple(self.plan, self.inputs._replace(p0=layout.unflatten(start), bounds=sides))

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function` of the fit with an exact x, which has the same data."""
        return FitJob(self.plan, self.inputs).setup().problem.run(function, *arguments)

    def evaluate(self, x: Array, keep_output: bool) -> Point:
        parameters = self.plan.parameters
        start = parameters.put(x, parameters.layout.flatten(self.inputs.p0))
        state = run_silently(self.setup(start, Box(x, x)))[0]
        return Point(x, state.point.norm * (1 if state.status > 0 else np.nan), None)


def check_pointwise(plan: Plan, inputs: Inputs) -> None:
    """Raise if, at the start, a row of the model depends on another row of x.

    Its slopes would then be wrong.
    """
    if is_transformed() or is_traced((plan, inputs)):
        return
    with np.errstate(all="ignore"):
        setup = couple(plan, jax.device_get(inputs))
        if setup.status:
            return
        assert isinstance(setup.problem, Coupled)
        points = setup.problem.model
        assert isinstance(points, UncertainPoints)
        free, own = points.partition.split(setup.x0)
        shifts = points.shifts(own + plan.traits.eps**0.25)
        half = scramble(setup.x0[:1].repeat(plan.rows), 0) > 0

        def values(moving: Any) -> Array:
            return points.by_point(points.output(free, shifts * moving))

        before = values(False)
        rounding = plan.traits.eps**0.75 * abs(before)
        for moving in (half, ~half):
            change = np.nan_to_num(abs(values(moving) - before) - rounding, posinf=0).clip(0)
            if change[:, ~moving].max(initial=0) > _CROSSTALK * change[:, moving].max(initial=0):
                raise ValueError(
                    "This model is not pointwise: its value at one point depends on the x of "
                    "others, so it cannot be fitted with sigma_x. Compute any mean, first value or "
                    "grid of x beforehand, outside the model."
                )


def read_sigma_x(
    sigma_x: Any, inputs: Inputs, spec: Spec, options: Options, starts: Any
) -> tuple[Inputs, Spec]:
    """`inputs` with an error for every entry of x, and `spec` with the columns that have any."""
    if sigma_x is None:
        return inputs, spec
    x, y, sigma = inputs[:3]
    _check_arguments(inputs, spec, options, starts)
    errors = _like(sigma_x, x, "sigma_x", iter([kind.columns for kind in spec.form.kinds]))
    xp, leaves = namespace_of_tree((errors, y)), jax.tree.leaves(errors)
    spec = dataclasses.replace(spec, omit=spec.omit or holds_masks(sigma_x))
    if spec.omit:
        lost = xp.any(xp.concatenate([xp.isnan(e).reshape(len(y), -1) for e in leaves], 1), axis=1)
        y = xp.where(lost.reshape(-1, *(1,) * (y.ndim - 1)), np.nan, y)
    if not is_traced((x, y, sigma, errors)):
        x, data, sigma = jax.tree.map(np.asarray, (x, y, sigma))
        kept = np.asarray(omit_missing(x, data, sigma, spec.omit)[1])
        for leaf in leaves:
            _check_values(np.asarray(leaf), np.asarray(kept.reshape(len(y), -1).any(axis=1)))

    uncertain: list[bool] = []
    for values, leaf in zip(jax.tree.leaves(x), leaves, strict=True):
        leaf = leaf.reshape(len(y), -1)
        flags = np.ones(leaf.shape[1], bool) if is_traced(leaf) else (np.asarray(leaf) > 0).any(0)
        if flags.any() and values.dtype.kind == "c":
            raise TypeError("A complex x cannot have errors. Pass its parts as two predictors.")
        uncertain += (flags & (values.dtype != bool)).tolist()
    spec = dataclasses.replace(spec, uncertain=tuple(uncertain), pointwise=False)
    return inputs._replace(y=y, sigma_x=errors), spec


def _check_arguments(inputs: Inputs, spec: Spec, options: Options, starts: Any) -> None:
    x, y, sigma = inputs[:3]
    check_choices(options.choices, "sigma_x")
    refused = {
        "several curves in y. Stack them, with a label in x": spec.form.curves,
        "a loss. Leave outliers out with an infinite sigma": options.choices.loss,
        "a covariance matrix as sigma": sigma is not None and is_covariance(sigma, y.shape, y.size),
        "a Jacobian of your own, which has no slopes in x": options.derivative,
        "a mesh": spec.mesh is not None,
        "starts. Search without sigma_x, and start from what that finds": starts is not None,
    }
    for what, given in refused.items():
        if given:
            raise ValueError(f"sigma_x cannot be combined with {what}.")
    if not spec.pointwise:
        raise ValueError(
            "sigma_x needs pointwise=True: the promise that row i of the model depends on row i "
            "of x alone."
        )
    shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
    if not (y.ndim and shapes and all(shape[:1] == y.shape[:1] for shape in shapes)):
        raise ValueError(
            f"With sigma_x, every array in x needs one row for each row of y, but x has the shapes "
            f"{shapes} and y {y.shape}. Pass several predictors as columns, a tuple or a dict."
        )


def _like(value: Any, x: Any, name: str, tables: Any) -> Any:
    """`value` in the shapes of `x`. `tables` yields the names of each array's columns, if any."""
    if x is None:
        return None
    if isinstance(x, Mapping):
        keys = list(x) if type(x) is not dict else sorted(x)  # the order of the leaves
        parts = zip(keys, _by_name(value, keys, name), strict=True)
        kind: Any = type(x)
        return kind({key: _like(part, x[key], f"{name}[{key!r}]", tables) for key, part in parts})
    if isinstance(x, tuple):
        named = isinstance(value, Mapping) or not has_entries(value)
        entries = _by_name(value, getattr(x, "_fields", range(len(x))), name) if named else value
        if len(entries) != len(x):
            raise ValueError(f"x holds {len(x)} predictors, so {name} needs an entry for each.")
        found = [_like(entries[i], part, f"{name}[{i}]", tables) for i, part in enumerate(x)]
        return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(found))
    columns = next(tables, ())
    if columns and (isinstance(value, Mapping) or column_names(value)):
        each = [_spread(part, x.shape[:1], name) for part in _by_name(value, columns, name)]
        return namespace_of_tree(each).stack(each, axis=1)
    return _spread(value, x.shape, name)


def _by_name(value: Any, keys: Any, name: str) -> list[Any]:
    """An entry for each key. What is not named is exact."""
    if not has_entries(value):
        return [value] * len(keys)
    given = list(value) if isinstance(value, Mapping) else column_names(value)
    if not given or set(given) - set(keys):
        raise ValueError(f"{name} must be one number, or name some of the predictors {list(keys)}.")
    return [value[key] if key in given else None for key in keys]


def _spread(value: Any, shape: tuple[int, ...], name: str) -> Any:
    if isinstance(value, Mapping):
        raise ValueError(f"{name} names {list(value)}, but x has no names there.")
    array = read_array(0.0 if value is None else value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    xp = namespace_of_tree(array)
    try:
        return xp.broadcast_to(1.0 * xp.asarray(array), shape)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {array.shape}. It must be a scalar, have an entry for each column "
            f"of x, or have the shape of x, {shape}."
        ) from error


def _check_values(errors: np.ndarray, kept: np.ndarray) -> None:
    bad = ~((errors >= 0) & (errors < np.inf)) & kept.reshape(-1, *(1,) * (errors.ndim - 1))
    if bad.any():
        index = tuple(map(int, np.argwhere(bad)[0]))
        raise ValueError(
            f"sigma_x{list(index)} is {errors[index]}. Give finite standard deviations, and zero "
            "for an exact x. nan_policy='omit' leaves out the points with a NaN."
        )
