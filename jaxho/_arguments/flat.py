"""A traced function of a pytree, as a function of one real vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout, rounding_unit
from jaxho._core.arrays import namespace
from jaxho._core.problem import Traits
from jaxho._jax.context import static
from jaxho._jax.tracing import Program, has_forward_mode, trace


class Flattened(NamedTuple):
    """A caller's model, ready for the solver. Both functions take `(vector, *inputs)`."""

    model: Callable[..., Array]
    derivative: Callable[..., Array] | None
    output: Layout
    traits: Traits
    equations: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FlatProgram:
    """`program`, from a vector to a vector; or to a matrix, if there is no `output` layout."""

    program: Program
    input: Layout = static()
    output: Layout | None = static()

    def __call__(self, vector: Array, *inputs: Any) -> Array:
        return namespace(vector).call(_run, self, inputs, each=(vector,))


def _run(flat: FlatProgram, inputs: tuple[Any, ...], vector: Array) -> Array:
    result = flat.program(flat.input.unflatten(vector), *inputs)
    return jnp.asarray(result if flat.output is None else flat.output.flatten(result))


def flatten_traced(
    function: Callable[..., Any],
    derivative: Callable[..., Any] | None,
    unknowns: Layout,
    inputs: tuple[Any, ...],
    args: tuple[Any, ...],
    adapt: Callable[[Any], Any] = lambda result: result,
    output: Layout | None = None,
) -> Flattened:
    """Trace `adapt(function(unknowns, *inputs, *args))`, and any `derivative` of it."""
    examples = unknowns.example(complex_too=True), *inputs
    program, shape = trace(function, examples, args, adapt)
    rows = Layout.of(shape, unknowns.dtype) if output is None else output
    slopes = None
    if derivative is not None:
        slopes = FlatProgram(
            trace(derivative, examples, args, lambda J: flat_jacobian(J, rows, unknowns))[0],
            unknowns,
            None,
        )
    traits = Traits(rounding_unit(unknowns.dtype, shape), has_forward_mode(program, *examples))
    model = FlatProgram(program, unknowns, rows)
    return Flattened(model, slopes, rows, traits, program.code.equations)


def flat_jacobian(jacobian: Any, rows: Layout, columns: Layout, xp: Any = jnp) -> Array:
    """One real matrix, from a matrix or from the nested pytree that `jax.jacfwd` gives."""
    if any(columns.is_complex):
        raise TypeError(
            "A supplied Jacobian needs real unknowns. Split them, or leave jacobian='auto'."
        )
    heights = [int(np.prod(shape)) for shape in rows.shapes]
    widths = [int(np.prod(shape)) for shape in columns.shapes]
    if jax.tree.structure(jacobian) == rows.structure.compose(columns.structure):
        blocks = iter(jax.tree.leaves(jacobian))
        grid = [
            [
                _block(xp.asarray(next(blocks)), (*above, *beside), (height, width))
                for beside, width in zip(columns.shapes, widths, strict=True)
            ]
            for above, height in zip(rows.shapes, heights, strict=True)
        ]
        matrix = xp.block(grid)
    else:
        whole = sum(heights), sum(widths)
        matrix = _block(xp.asarray(jacobian), (*rows.shapes[0], whole[1]), whole)
    parts = []
    for band, is_complex in zip(
        xp.split(matrix, np.cumsum(heights)[:-1]), rows.is_complex, strict=True
    ):
        parts += [band.real, band.imag] if is_complex else [band.real]
    return xp.concatenate(parts).astype(columns.dtype)


def _block(block: Array, nested: tuple[int, ...], flat: tuple[int, int]) -> Array:
    if block.shape not in (nested, flat) and not (1 in flat and block.size == flat[0] * flat[1]):
        raise ValueError(f"The Jacobian has shape {block.shape} where {flat} is needed.")
    return block.reshape(flat)
