"""The result of a solve."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array, export

from jaxho._core.arrays import without_compiling
from jaxho._core.status import Status
from jaxho._jax.context import is_traced
from jaxho._run.starts import Minima
from jaxho._run.watch import History

# Faults in the input: errors where the status is concrete.
_FAULTS = frozenset(
    {
        Status.NONFINITE_START,
        Status.INVALID_BOUNDS,
        Status.INVALID_OPTIONS,
        Status.INVALID_DATA,
        Status.INVALID_SIGMA,
        Status.TOO_FEW_POINTS,
        Status.INVALID_PATTERN,
    }
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of `solve`. It is a pytree, so under `vmap` each field gains a batch axis.

    Attributes:
        x: the solution or, after a failure, the best point seen. Shaped like the start.
        residual: the residual there, before any loss.
        cost: ½‖residual‖², after any loss.
        status: a value of `Status`.
        active_bounds: shaped like `x`: −1 on a lower bound, +1 on an upper one, else 0.
        steps: accepted steps.
        jacobian_evals: true Jacobians evaluated.
        residual_evals: points at which the iteration asked for the residual, those of
            finite differences included.
        history: a `History` if one was asked for.
        minima: with `starts`, the distinct `Minima` that they reached.
        aux: with `has_aux`, the second result of the residual function at `x`.
        multipliers: with `constraints`, a λ shaped like the value c of each, such that
            ∇cost + Σ λ·∇c = 0. It is negative on a lower side, positive on an upper one, and
            zero between them.
    """

    x: Any
    residual: Any
    cost: Array
    status: Array
    active_bounds: Any
    steps: Array
    jacobian_evals: Array
    residual_evals: Array
    history: History | None
    minima: Minima | None = None
    aux: Any = None
    multipliers: list[Any] | None = None
    _unmet: Array | None = dataclasses.field(default=None, repr=False)  # by each constraint

    @property
    def success(self) -> Array:
        """True only at a root or a stationary point."""
        return without_compiling(lambda status: status > 0, self.status)

    @property
    def message(self) -> Any:
        """Why the solve ended, and what to try if it failed. A list for a batch."""
        if is_traced(self.status):
            raise TypeError("The message is not known inside jit or vmap. Use `status` there.")
        status = np.asarray(self.status)
        messages = np.array(np.vectorize(lambda s: Status(s).message, [object])(status))
        if self._unmet is not None:
            unmet = np.asarray(self._unmet)
            for lane in map(tuple, np.argwhere((status <= 0) & (unmet > 0).any(axis=-1))):
                misses = enumerate(unmet[lane])
                named = [f"constraints[{i}] by {miss:.3g}" for i, miss in misses if miss > 0]
                messages[lane] += f" The point misses {', '.join(named)}."
        return messages.tolist()


# So that a function that returns a solution can be exported and serialised.
export.register_namedtuple_serialization(History, serialized_name="jaxho.History")
for _kind in (Solution, Minima):
    export.register_pytree_node_serialization(
        _kind,
        serialized_name=f"jaxho.{_kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )


def raise_for_input(status: Array) -> None:
    """Raise if a concrete `status` blames the input."""
    if not is_traced(status) and (ending := int(np.asarray(status))) in _FAULTS:
        raise ValueError(Status(ending).message)
