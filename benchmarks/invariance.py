"""Fits in shifted and scaled units. Run as `python -m benchmarks.invariance`."""

import collections
import functools
import itertools

import jax
import numpy as np

from benchmarks.problems import units
from benchmarks.tools import main, print_table

CURVES = 60  # for each precision and each of the 15 subsets of free parameters


def run(path: str) -> None:
    """Each fit must reach the χ² that SciPy reaches in plain units, to a quarter of a variance."""
    rows, outcomes = [], ("right", "failed", "wrong")
    for dtype in (np.float64, np.float32):
        counts: collections.Counter[str] = collections.Counter()
        for subset, family in zip(range(1, 16), itertools.cycle(units.SHAPES)):
            with jax.enable_x64(dtype is np.float64):
                curves = units.draw(subset, family, subset, dtype, CURVES)
                counts.update(units.verdicts(path, curves))
        rows.append([path, dtype.__name__, *(counts[outcome] for outcome in outcomes)])
    print_table(["path", "precision", *outcomes], rows)


if __name__ == "__main__":
    parts = {
        path: functools.update_wrapper(functools.partial(run, path), run) for path in units.PATHS
    }
    main(__doc__, parts)
