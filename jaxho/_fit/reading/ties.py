"""Parameters that are functions of others.

A fit holds them as if they were fixed, and a wrapper around the model replaces their values.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.unknowns import entries_named
from jaxho._core.arrays import namespace_of_tree
from jaxho._jax.context import is_traced
from jaxho._jax.programs import call_compiled
from jaxho._jax.tracing import Program, trace

# A tie reads a parameter if its value differs when that one takes these values in turn,
_PROBES = np.nan, 1e3, -1e-3
# with the others spread over one of these ranges. Two, in case a tie is undefined on one.
_RANGES = (0.2, 0.7), (3.0, 1.5)


class Tie(NamedTuple):
    """The `entries` of the flat parameters equal other entries, or a function of the pytree."""

    name: str
    entries: tuple[int, ...]
    source: tuple[int, ...] | Callable[[Any], Any]

    def values(self, flat: Any, params: Any) -> Any:
        """A value for each of the entries."""
        if isinstance(self.source, tuple):
            value = flat[np.array(self.source)]
        else:
            try:
                value = self.source(params)
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    f"JAX cannot trace the tie of {self.name}. Write it with jax.numpy, as in "
                    "jnp.sqrt(p['a']): not with NumPy or math, and with jnp.where or jnp.maximum "
                    "in place of if or max. Only the ties of a jaxho.BlackBox may be plain Python."
                ) from error
            value = Layout.of(value, flat.dtype).flatten(value)
        if value.size not in (1, len(self.entries)):
            raise ValueError(
                f"The tie of {self.name} gives {value.size} real numbers, and "
                f"{len(self.entries)} are needed."
            )
        return namespace_of_tree(value).broadcast_to(value, (len(self.entries),))


@dataclasses.dataclass(frozen=True)
class Ties:
    """Ties in the order of evaluation: those of a round read only free and earlier parameters."""

    rounds: tuple[tuple[Tie, ...], ...]

    def flags(self, size: int) -> np.ndarray:
        """Which of the flat parameters are tied."""
        entries = [i for ties in self.rounds for tie in ties for i in tie.entries]
        return np.isin(np.arange(size), entries)

    def __call__(self, params: Any) -> Any:
        """`params` with the tied ones replaced by what their ties give."""
        layout = Layout.of(params, working_dtype(params, on_numpy=not is_traced(params)))
        flat = layout.flatten(params)
        # A tie that was read too early would then show, and not use a stale start.
        flat = namespace_of_tree(flat).where(self.flags(layout.size), np.nan, flat)
        for ties in self.rounds:
            params = layout.unflatten(flat)
            parts = [flat, *(tie.values(flat, params) for tie in ties)]
            entries, order = [i for tie in ties for i in tie.entries], np.arange(layout.size)
            order[entries] = layout.size + np.arange(len(entries))
            flat = namespace_of_tree(parts).concatenate(parts)[order]
        return layout.unflatten(flat)

    def wrap(self, model: Any) -> Any:
        """`model`, reading its tied parameters from the others."""
        if isinstance(model, BlackBox):
            return dataclasses.replace(model, function=Partial(_call, self, model.function))
        return Partial(_call, self, model)


def _call(ties: Ties, model: Callable[[Any, Any], Any], params: Any, x: Any) -> Any:
    return model(ties(params), x)


def read_ties(tied: Any, layout: Layout) -> Ties:
    """Check the names in `tied`, and put the ties in an order in which they can be evaluated."""
    if not isinstance(tied, Mapping):
        raise TypeError("tied must be a dict, such as {'b_width': 'a_width'}.")
    labels = layout.names()

    def entries(name: Any) -> tuple[int, ...]:
        return tuple(np.flatnonzero(entries_named(str(name), labels, "tied")).tolist())

    waiting: list[Tie] = []
    for name, source in tied.items():
        if not (isinstance(source, str) or callable(source)):
            raise TypeError(
                f"The tie of {name} must be the name of a parameter or a function of the "
                f"parameters, not {source!r}. To hold it at a number, use fixed."
            )
        tie = Tie(str(name), entries(name), source if callable(source) else entries(source))
        if twice := [other.name for other in waiting if set(other.entries) & set(tie.entries)]:
            raise ValueError(f"tied names both {twice[0]} and {name}, which overlap.")
        waiting.append(tie)

    rounds = []
    while waiting:
        unknown = Ties((tuple(waiting),)).flags(layout.size)
        ready = tuple(tie for tie in waiting if not _reads(tie, unknown, layout))
        if not ready:
            raise ValueError(
                f"The ties of {', '.join(tie.name for tie in waiting)} form a circle, or depend "
                "on one. Every chain of ties must end at a parameter that is not tied."
            )
        rounds.append(ready)
        waiting = [tie for tie in waiting if tie not in ready]
    return Ties(tuple(rounds))


def _reads(tie: Tie, chosen: np.ndarray, layout: Layout) -> bool:
    """Whether the value of `tie` depends on any of the `chosen` entries."""
    for ends in _RANGES:
        points = (np.where(chosen, probe, np.linspace(*ends, layout.size)) for probe in _PROBES)
        first, *others = (_evaluate(tie, flat.astype(layout.dtype), layout) for flat in points)
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            return True
    return False


def _evaluate(tie: Tie, flat: np.ndarray, layout: Layout) -> np.ndarray:
    """The value of `tie`, with ones for any traced numbers that it closes over."""

    def values(flat: Any) -> Any:
        return tie.values(flat, layout.unflatten(flat))

    try:
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            if not is_traced(value := values(flat)):
                return np.asarray(value)
    except (LookupError, AttributeError) as error:
        raise ValueError(
            f"The tie of {tie.name} failed with {error!r}. The parameters are {layout.names()}."
        ) from error
    except (ArithmeticError, ValueError) as error:
        if "math domain" not in str(error) and isinstance(error, ValueError):
            raise
        return np.full(len(tie.entries), np.nan)
    program = jax.tree.map(
        lambda leaf: np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf,
        trace(values, (flat,))[0],
    )
    with jax.ensure_compile_time_eval():
        return np.asarray(call_compiled(Program.__call__, program, flat))
