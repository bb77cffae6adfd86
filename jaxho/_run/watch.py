"""Watching a solve: its history, and its progress on standard error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxho._core.arrays import namespace
from jaxho._core.state import State
from jaxho._core.status import Status


@dataclasses.dataclass(frozen=True)
class Watch:
    """What to record and show."""

    history_length: int | None = None
    progress: bool | None = False  # None: once a solve on the host has taken long


class History(NamedTuple):
    """The path of a solve. Row k is the state after k steps; rows past the end are NaN.

    Attributes:
        x: the points, shaped like the start with a leading axis of `max_steps + 1`.
        cost: their costs.
        damping: λ for the next step.
        jacobian_evals, residual_evals: the work done so far; −1 past the end.
    """

    x: Any
    cost: Array
    damping: Array
    jacobian_evals: Array
    residual_evals: Array


def first_history(watch: Watch, state: State) -> History | None:
    """A history that holds the start, if one is wanted."""
    if watch.history_length is None:
        return None

    def blank(leaf: Array) -> Array:
        filler = np.nan if leaf.dtype.kind == "f" else -1
        return namespace(state.point.x).full(
            (watch.history_length, *leaf.shape), filler, leaf.dtype
        )

    return record(jax.tree.map(blank, _row(state)), state)


def record(history: History | None, state: State) -> History | None:
    if history is None:
        return None
    put = namespace(state.point.x).put
    return jax.tree.map(lambda rows, row: put(rows, state.steps, row), history, _row(state))


def _row(state: State) -> History:
    cost, damping = state.point.norm**2 / 2, state.control.root_damping**2
    return History(state.point.x, cost, damping, state.jacobian_evals, state.residual_evals)


class Progress:
    """One line, rewritten as the solve goes on. It can serve one solve after another."""

    def __init__(self) -> None:
        self.bar: tqdm | None = None

    def update(self, steps: Any, norm: Any, status: Any = 0) -> None:
        """Show a step of a solve that was running, going by its `status` before the step."""
        if int(status) == Status.UNFINISHED:
            self._describe(steps, norm, "").update()

    def close(self, steps: Any, norm: Any, status: Any) -> None:
        self._describe(steps, norm, f"  {Status(int(status)).name}")
        self.abandon()

    def abandon(self) -> None:
        bar, self.bar = self.bar, None
        if bar is not None:
            bar.close()

    def _describe(self, steps: Any, norm: Any, ending: str) -> tqdm:
        line = f"jaxho: step {int(steps)}  cost {float(norm) * float(norm) / 2:.6e}{ending}"
        bar = self.bar
        if bar is None:
            bar = self.bar = tqdm(desc=line, bar_format="{desc}", miniters=1)
        bar.set_description_str(line, refresh=False)
        return bar
