"""Running compiled programs side by side: on a CPU, one program keeps only one core busy."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

S = TypeVar("S")
T = TypeVar("T")


def cores() -> int:
    """How many programs to run at once. On an accelerator, one waits while another runs."""
    if jax.default_backend() != "cpu":
        return 2
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_callers_precision(function: Callable[[S], T]) -> Callable[[S], T]:
    """`function`, for another thread. The caller's choice of x64 may be local to its own."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(item: S) -> T:
        with jax.enable_x64(x64):
            return function(item)

    return run


def side_by_side(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """`function` of each item, each on its own thread."""
    with concurrent.futures.ThreadPoolExecutor(len(items)) as pool:
        others = pool.map(in_callers_precision(function), items[1:])
        return [function(items[0]), *others]
