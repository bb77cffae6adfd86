"""What all fits of one model and shape have in common, worked out once."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._arguments import options as solver_options
from jaxho._arguments.blackbox import BlackBox, flatten_black_box
from jaxho._arguments.flat import Flattened, flatten_traced
from jaxho._arguments.layout import Layout, with_parts, working_dtype
from jaxho._arguments.losses import Loss
from jaxho._arguments.method import choose_method
from jaxho._arguments.options import Choices, Options
from jaxho._arguments.residuals import runs_on_numpy
from jaxho._arguments.unknowns import Parameters
from jaxho._constraints.constraint import Limits, joint, read_limits
from jaxho._constraints.sparsity import with_given_rows
from jaxho._core.arrays import namespace_of_tree
from jaxho._core.problem import Traits
from jaxho._core.state import Method, Settings
from jaxho._fit.reading.forms import Curves, explain_signature, integers_passed
from jaxho._fit.reading.inputs import Inputs, Request, Spec
from jaxho._fit.reading.labels import check_labels
from jaxho._fit.reading.noise import is_covariance, may_be_infinite, whiten
from jaxho._fit.reading.ties import Ties
from jaxho._jax.context import is_concrete, static
from jaxho._linear.dense import FromSource
from jaxho._linear.sparse import Sparse
from jaxho._linear.tall import Tall
from jaxho._run.drive import Workload

# A block of a tall fit holds about this many entries of J, so that it stays in cache.
_BLOCK_ENTRIES = 25_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What all fits of one model and shape have in common. The model is traced just once."""

    curve: Callable[[Array, Any], Array]  # (all parameters as a vector, x) to flat values
    slopes: Callable[[Array, Any], Array] | None  # the caller's Jacobian of `curve`
    settings: Settings
    loss: Loss
    status: Array
    factored: tuple[Array, Array] | None  # a covariance matrix that a batch shares
    limits: Limits | None  # the caller's constraints, on the vector of all parameters
    parameters: Parameters = static()
    data: Layout = static()  # of one block
    rows: int = static()  # of all blocks on all devices
    in_blocks: bool = static()
    omits: bool = static()  # some points may be left out
    spec: Spec = static()
    traits: Traits = static()
    method: Method = static()
    workload: Workload = static()
    choices: Choices | None = static()  # if constraints may need a method of their own

    @property
    def limits_mean(self) -> bool:
        """Whether a Poisson mean is kept from being negative. If not, such a fit fails."""
        return self.reviews_counts and self.method.probes

    @property
    def reviews_counts(self) -> bool:
        """Whether this method, or the full one that follows it, looks into means at zero."""
        spec, whole = self.spec, isinstance(self.method.lineariser, FromSource)
        return spec.poisson and whole and not (spec.shared or spec.uncertain)

    @property
    def is_constrained(self) -> bool:
        return self.limits is not None or self.limits_mean


def as_floats(tree: Any, dtype: np.dtype) -> Any:
    """Arrays in the working precision. Booleans stay as they are."""
    xp = namespace_of_tree(tree)
    return jax.tree.map(
        lambda leaf, like: xp.asarray(leaf, like.dtype), tree, shapes_as_floats(tree, dtype)
    )


def shapes_as_floats(tree: Any, dtype: np.dtype, rows: int | None = None) -> Any:
    """The shapes of `as_floats`, cut to at most `rows` rows."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = leaf.dtype if leaf.dtype == bool else with_parts(dtype, leaf.dtype.kind == "c")
        return jax.ShapeDtypeStruct(leaf.shape if rows is None else (rows, *leaf.shape[1:]), kind)

    return jax.tree.map(shape, tree)


def make_plan(request: Request, inputs: Inputs, options: Options) -> Plan:
    """Trace the model for inputs of these shapes, and choose the method."""
    model, spec, ties, constraints = (
        request.tied_model,
        request.spec,
        request.ties,
        request.constraints,
    )
    x, y, sigma = inputs[:3]
    signature = explain_signature(model)
    model = spec.form.adapt(model)
    derivative = spec.form.adapt(options.derivative, Curves.join_rows)
    dtype = working_dtype(y, inputs.p0, on_numpy=runs_on_numpy(model))
    parameters = Parameters(Layout.of(inputs.p0, dtype), spec.fixed)
    layout, unknowns = parameters.layout, int(parameters.free.sum())
    points = y.size * (1 + np.iscomplexobj(y))
    limits = None
    if constraints:
        _refuse_with_constraints(spec)
        limits = read_limits(list(constraints), layout, inputs.p0, runs_on_numpy(model))
        limits = limits if ties is None else _tied(limits, ties, layout, inputs.p0, model)
    check_counts(points + len(spec.priors), own_unknowns(parameters, spec), limits)

    def flatten(rows: int | None) -> Flattened:
        some_x, some_y = shapes_as_floats((x, y), dtype, rows)
        data = Layout.of(some_y, dtype)
        if isinstance(model, BlackBox):
            return flatten_black_box(model, derivative, layout, inputs.p0, (x,), data)
        adapt = functools.partial(_like_data, some_y)
        return flatten_traced(model, derivative, layout, (some_x,), (), adapt, data)

    whole = isinstance(model, BlackBox) or limits is not None
    height = _block_height(x, y, sigma, unknowns, spec, options, whole)
    with signature:
        flat = flatten(height)
    if (labels := integers_passed(model)) is not None and is_concrete(x):
        check_labels(model, layout.example(complex_too=True), as_floats(x, dtype), labels, dtype)
    if height is not None and not flat.traits.forward:
        _refuse_mesh(spec)
        height, flat = None, flatten(None)

    settings, loss, status = solver_options.settings(options, layout, flat.traits.eps)
    # Data set the scale of a fit's residual, and they may be far smaller than the start.
    settings = settings._replace(negligible=0 * settings.negligible)
    if settings.scale is not None:
        settings = settings._replace(scale=parameters.take(settings.scale))
    lean = not (isinstance(model, BlackBox) and model.executor is not None)
    shape = flat.output.size + len(spec.priors), unknowns
    choices = options.choices
    if isinstance(choices.source, Sparse):
        if sigma is not None and is_covariance(sigma, y.shape, y.size):
            raise ValueError("A covariance matrix makes the Jacobian dense. Leave Sparse out.")
        if options.loss_axes is not None:
            raise ValueError("In a fit, loss_axis cannot be combined with Sparse. Use solve.")
        source, rows = choices.source, flat.output.size
        if limits is not None:
            limits = with_given_rows(limits, source, rows, parameters.free)
            source = source.first_rows(rows)
        source = source.for_fit(rows, parameters.free, spec.priors)
        choices = dataclasses.replace(choices, source=source)
    method = choose_method(choices, flat.traits, shape, lean)
    method = method if height is None else method._replace(lineariser=Tall(), quick=None)
    workload = Workload.of(method, flat.traits, (points, unknowns), flat.equations)
    if limits is not None:
        method = method._replace(quick=None)
        workload = workload._replace(opaque=workload.opaque or limits.traits.opaque)
    return Plan(
        curve=flat.model,
        slopes=flat.derivative,
        settings=settings,
        loss=loss,
        status=status,
        factored=None,
        parameters=parameters,
        data=flat.output,
        rows=y.shape[0] if y.ndim else 1,
        in_blocks=height is not None,
        omits=spec.omit or may_be_infinite(sigma),
        spec=spec,
        traits=flat.traits,
        method=method,
        workload=workload._replace(tuned=spec.pointwise),
        choices=choices if spec.poisson or constraints else None,
        limits=limits,
    )


def _refuse_with_constraints(spec: Spec) -> None:
    others = {"shared": spec.shared, "sigma_x": spec.uncertain, "mesh": spec.mesh}
    if used := [name for name, value in others.items() if value is not None]:
        raise ValueError(
            f"constraints cannot be combined with {used[0]}. Use tied or bounds, or write the "
            "residual for jaxho.solve."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _After:
    outer: Callable[[Array], Array]
    inner: Callable[[Array], Array]

    def __call__(self, vector: Array) -> Array:
        return self.outer(self.inner(vector))


def _tied(limits: Limits, ties: Ties, layout: Layout, p0: Any, model: Any) -> Limits:
    """`limits`, reading the tied parameters from the others."""
    if runs_on_numpy(model):
        flat = flatten_black_box(BlackBox(ties), None, layout, p0, ())
    else:
        flat = flatten_traced(ties, None, layout, (), ())
    function, traits = _After(limits.function, flat.model), joint(limits.traits, flat.traits)
    return dataclasses.replace(limits, function=function, traits=traits)


def share_covariance(plan: Plan, sigma: Any) -> Plan:
    """Factor the `sigma` of a whole batch once, unless each fit may omit other rows of it."""
    shape = plan.data.shapes[0]
    if sigma is None or plan.spec.omit or plan.in_blocks:
        return plan
    if not is_covariance(sigma, shape, math.prod(shape)):
        return plan
    sigma = as_floats(sigma, plan.data.dtype)
    with np.errstate(all="ignore"):
        factored = whiten(sigma, sigma.diagonal() != np.inf, plan.data)
    return dataclasses.replace(plan, factored=factored)


def own_unknowns(parameters: Parameters, spec: Spec) -> int:
    """The number of free parameters that are not shared, which one curve must determine."""
    return int(np.sum(parameters.free & ~np.array(spec.shared or False)))


def check_counts(points: int, unknowns: int, limits: Limits | None = None) -> None:
    """Raise if there are fewer points and equality constraints than unknowns.

    With traced sides, every constraint counts as an equality.
    """
    equal = 0
    if limits is not None:
        sides = limits.lower, limits.upper
        equal = int(np.sum(np.equal(*sides))) if is_concrete(sides) else limits.lower.size
    if points + equal < unknowns:
        raise ValueError(
            f"There are {points} data points for {unknowns} free parameters. Add data or fix "
            "some parameters; jaxho.solve accepts underdetermined problems."
        )


def _like_data(y: Any, output: Any) -> Array:
    """A model's `output` in the shape of `y`. Raises if the shapes or the kinds do not match."""
    output = jnp.asarray(output)
    if output.shape not in ((), y.shape):
        raise ValueError(
            f"The model returns shape {output.shape}, but y has shape {y.shape}. "
            "They must match: check the shape of x."
        )
    if np.iscomplexobj(output) and not np.iscomplexobj(y):
        raise TypeError(
            "The model is complex but y is real. Return its real part, or pass complex y."
        )
    return output if output.shape == y.shape else jnp.broadcast_to(output, y.shape)


def _block_height(
    x: Any, y: Array, sigma: Array | None, unknowns: int, spec: Spec, options: Options, opaque: bool
) -> int | None:
    """The rows in a block, or None to keep the whole Jacobian."""
    if not spec.pointwise or spec.shared:  # the curves of a global fit are its blocks
        _refuse_mesh(spec)
        return None
    if any(leaf.shape[:1] != (y.shape[:1] or (1,)) for leaf in jax.tree.leaves((x, y))):
        raise ValueError(
            "With pointwise=True, every array in x needs one row for each row of y. "
            "Pass several predictors as columns, a tuple or a dict."
        )
    choices, axes, scale = options.choices, options.loss_axes, np.shape(options.loss_scale)
    # A loss that sums over the rows, or has a scale for each, needs them all at once.
    whole = axes is not None and any(axis % y.ndim == 0 for axis in axes.axes)
    whole = whole or (len(scale) == y.ndim and scale[0] > 1)
    correlated = sigma is not None and is_covariance(sigma, y.shape, y.size)
    chosen = choices.broyden or choices.source not in ("auto", "forward")
    if opaque or correlated or whole or chosen:
        _refuse_mesh(spec)
        return None
    height = max(_BLOCK_ENTRIES * y.shape[0] // (y.size * unknowns), 4 * unknowns)
    height *= 1 if jax.default_backend() == "cpu" else 64
    if spec.mesh is not None:
        return min(height, -(-y.shape[0] // spec.mesh.size))
    return height if y.shape[0] > height else None


def _refuse_mesh(spec: Spec) -> None:
    if spec.mesh is not None:
        raise ValueError(
            "Splitting rows over a mesh needs pointwise=True, a model with forward-mode "
            "derivatives, jacobian='auto' and no covariance matrix."
        )
