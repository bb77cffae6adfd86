"""Running compiled programs side by side: on a CPU, one program keeps only one core busy."""

import concurrent.futures
import contextlib
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax._src import config, mesh

S = TypeVar("S")
T = TypeVar("T")


def cores() -> int:
    """How many programs to run at once. On an accelerator, one waits while another runs."""
    if jax.default_backend() != "cpu":
        return 2
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_callers_precision(function: Callable[[S], T]) -> Callable[[S], T]:
    """`function`, to run on another thread under this thread's JAX settings.

    What a `with` block sets is local to its thread: x64, the default device, the mesh, the
    precision of products, `disable_jit` and so on. JAX has no public list of these.
    """
    local = [
        (setting, value)
        for setting in _settings()
        if (value := setting.get_local()) is not config.config_ext.unset
    ]

    def run(item: S) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in local:
                if isinstance(setting, config.State):
                    stack.enter_context(setting(value))
                else:
                    stack.callback(setting.set_local, setting.swap_local(value))
            return function(item)

    return run


def _settings() -> set[Any]:
    """JAX's named options, and the unnamed ones such as the current mesh."""
    found = [*config.config_states.values(), *vars(config).values(), *vars(mesh).values()]
    return {setting for setting in found if isinstance(setting, config.config_ext.Config)}


def side_by_side(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """`function` of each item, each on its own thread."""
    with concurrent.futures.ThreadPoolExecutor(len(items)) as pool:
        others = pool.map(in_callers_precision(function), items[1:])
        return [function(items[0]), *others]
