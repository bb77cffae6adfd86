"""From the final state of the iteration to differentiable results."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxho._base.arrays import namespace
from jaxho._base.problem import Point
from jaxho._base.state import State
from jaxho._base.status import Status
from jaxho._iteration.subproblem import residual_unit, sizes


class FinalPoint(NamedTuple):
    """Where the iteration ended. Nothing in it carries a derivative."""

    point: Point
    size: Array
    unit: Array  # for the residual, whose norm may be as small as zero
    valid: Array  # false if the input was unusable


def final_point(state: State) -> FinalPoint:
    valid = state.status > Status.NONFINITE_START.value
    return FinalPoint(state.point, sizes(state.point.x, state.typical), residual_unit(state), valid)


def mask_derivatives(valid: Array, tree: Any) -> Any:
    """`tree`, with a zero derivative unless `valid`.

    Applied to the inputs and the outputs of a solve, it keeps the NaNs of one bad lane out
    of any derivative that a batch shares.
    """
    return _masked(valid, tree) if namespace(valid).traced else tree


@jax.custom_jvp
def _masked(valid: Array, tree: Any) -> Any:
    # Under `vmap` each value must be batched wherever its tangent is. XLA removes this.
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, leaf), tree)


@functools.partial(_masked.defjvp, symbolic_zeros=True)
def _masked_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    def mask(tangent: Any) -> Any:
        still = isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
        return tangent if still else jnp.where(primals[0], tangent, 0)

    return _masked(*primals), jax.tree.map(mask, tangents[1])
