"""Feeding a long batch to the compiled program in blocks, from the host."""

import concurrent.futures
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxho._jax.threads import in_callers_precision

# Without an explicit choice, the progress bar appears after this many seconds.
_PROGRESS_DELAY = 5.0


def stream(
    run: Callable[[Any, int], Any],
    rows: Any,
    shapes: Any,
    block: int,
    workers: int,
    progress: bool | None,
) -> Any:
    """Gather `run(block of rows, count)` into NumPy arrays, with any trailing `shapes` given.

    After an interrupt, rows that were not finished hold NaN, or zero in integer arrays.
    """
    total = len(jax.tree.leaves(rows)[0])
    gathered: list[Any] = []
    finished, lock = set(), threading.Lock()
    # Blocks are filled evenly, so that every worker gets as many rows.
    rounds = -(-total // (block * workers))
    stride = block if workers == 1 else -(-total // (rounds * workers))

    def allocate(leaf: Any) -> np.ndarray:
        return np.zeros((total, *leaf.shape[1:]), leaf.dtype)

    def work(start: int) -> int:
        count = min(stride, total - start)
        found = run(take(rows, start, count, block), count)
        with lock:
            if not gathered:
                gathered.append(jax.tree.map(allocate, found if shapes is None else shapes))
        for target, leaf in zip(jax.tree.leaves(gathered), jax.tree.leaves(found), strict=True):
            target[start : start + count] = np.asarray(leaf)[:count]
        finished.add(start)
        return count

    starts = range(0, total, stride)
    pool = concurrent.futures.ThreadPoolExecutor(workers)
    bar = tqdm(
        total=total,
        unit="fit",
        unit_scale=True,
        disable=progress is False,
        delay=0 if progress else _PROGRESS_DELAY,
    )
    try:
        for count in pool.map(in_callers_precision(work), starts):
            bar.update(count)
    except KeyboardInterrupt:
        pool.shutdown(cancel_futures=True)
        if not finished:
            raise
        for start in set(starts) - finished:
            for target in jax.tree.leaves(gathered):
                target[start : start + stride] = np.nan if target.dtype.kind in "fc" else 0
        done = sum(min(stride, total - start) for start in finished)
        warnings.warn(
            f"Interrupted after {done} of {total} fits. The rest have status UNFINISHED.",
            stacklevel=3,
        )
    finally:
        pool.shutdown(cancel_futures=True)
        bar.close()
    return gathered[0]


def take(rows: Any, start: int, count: int, length: int) -> Any:
    """`count` rows as NumPy floats, with the last one repeated to fill `length`."""
    return jax.tree.map(lambda leaf: _padded(np.asarray(leaf)[start : start + count], length), rows)


def _padded(rows: np.ndarray, length: int) -> np.ndarray:
    if rows.dtype.kind in "iu":
        rows = rows.astype(np.float64)
    if not rows.dtype.isnative:
        rows = rows.astype(rows.dtype.newbyteorder())
    missing = length - len(rows)
    return np.concatenate([rows, np.repeat(rows[-1:], missing, axis=0)]) if missing else rows
