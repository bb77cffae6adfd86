"""Differences with a measured error, for where the usual ones are too rough.

A line through Unix times has two columns that agree to eight digits, and a forward difference
has no more. So central differences are taken on a ladder of steps, and each unknown gets the
step at which neighbouring rungs agree best: above it truncation spoils them, below it rounding.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxho._core.problem import Point, Problem
from jaxho._linear.sources import Differences, Jacobian, Source, step_base

# The ratio of neighbouring rungs. Rung 0 is the forward step.
_RUNG = 32.0
# No step is longer than this share of its unknown, nor shorter than this many rounding units.
_LONGEST, _SHORTEST = 0.05, 16
# Rungs that differ by more than this share have not resolved the column at all.
_UNRESOLVED = 0.1
# An error in J shifts the answer by about error / (least singular value) standard errors.
# Past this much, refinement is worth its evaluations.
_TOLERATED_SHIFT = 1e-3
# A residual within this many rounding units of its terms is a root, which no error in J shifts.
_ROOT = 100
_CENTRAL = Differences(central=True)


def unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`matrix` with columns of length one or zero, and the lengths that it was divided by."""
    largest = abs(matrix).max(axis=0)
    largest[largest == 0] = 1
    lengths = largest * np.maximum(np.linalg.norm(matrix / largest, axis=0), 1)
    return matrix / lengths, lengths


def is_root(point: Point, matrix: np.ndarray, eps: float) -> bool:
    return bool(np.max(abs(point.output)) <= _ROOT * eps * np.max(abs(matrix) @ abs(point.x)))  # type: ignore[arg-type]


def expected_errors(x: Any, size: Any, matrix: np.ndarray, accuracy: float) -> np.ndarray:
    """The relative error that rounding leaves in each column of plain differences."""
    effects = abs(matrix).max(axis=0) * step_base(x, size)
    return np.where(effects > 0, accuracy * np.fmax((abs(matrix) @ abs(x)).max() / effects, 1), 0)


def oversteps(point: Point, size: Any, matrix: np.ndarray, accuracy: float) -> bool:
    """Whether an unknown has shrunk below its step, which alone spans the whole residual."""
    steps = accuracy * np.asarray(step_base(point.x, size))
    spans = abs(matrix).max(axis=0) * steps > np.max(np.abs(np.asarray(point.output)))
    return bool(np.any(spans & (steps > _UNRESOLVED * abs(point.x)) & (point.x != 0)))


def is_too_rough(matrix: np.ndarray, errors: np.ndarray) -> bool:
    used = matrix[:, errors > 0]
    if not 0 < used.shape[1] <= len(used):
        return False
    least = np.linalg.svd(unit_columns(used)[0], compute_uv=False)[-1]
    return bool(errors.max() > _TOLERATED_SHIFT * least)


@dataclasses.dataclass(frozen=True, eq=False)
class Refined(Source):
    """Central differences with these `steps`. `plain` serves where they fail, or are NaN."""

    plain: Source
    steps: np.ndarray
    errors: np.ndarray  # relative, of each column

    def __call__(self, problem: Problem, point: Point, size: Any) -> Jacobian:
        matrix = _central(problem, point, self.steps, np.isfinite(self.steps)).T
        defined = np.isfinite(matrix).all(axis=0)
        if not defined.all():
            matrix = np.where(defined, matrix, self.plain(problem, point, size).matrix)
        return Jacobian(point.output, matrix, np.int32(0))  # type: ignore[arg-type]


def refine(plain: Source, problem: Problem, point: Point, size: Any, errors: Any) -> Refined:
    """Choose the steps at `point`. Columns that none resolves keep `plain` and its `errors`."""
    base, share = np.asarray(step_base(point.x, size)), problem.traits.eps**0.5
    best, rung = np.full(base.shape, np.inf), np.zeros(base.shape)
    middle = _central(problem, point, share * base, np.ones(base.shape, bool))
    shortest = _SHORTEST * np.finfo(float).eps
    for direction in (1, -1):
        last, level = middle, direction
        going = (rung <= 1 / 2) | (best > _UNRESOLVED)
        while going.any() and shortest <= share * _RUNG**level <= _LONGEST:
            slopes = _central(problem, point, share * _RUNG**level * base, going)
            gap = abs(slopes - last).max(axis=1) / abs(slopes).max(axis=1)
            # Two rungs can agree by chance, but never beat the rounding of the model.
            gap = np.maximum(gap, share / _RUNG ** (level - direction / 2))
            better = going & (gap < best)
            best, rung = np.where(better, gap, best), np.where(better, level - direction / 2, rung)
            going &= better | (best > _UNRESOLVED)
            last, level = slopes, level + direction
    resolved, steps = best <= _UNRESOLVED, share * _RUNG**rung * base
    return Refined(plain, np.where(resolved, steps, np.nan), np.where(resolved, best, errors))


def _central(problem: Problem, point: Point, steps: Any, wanted: Any) -> np.ndarray:
    """One row for each unknown, which is NaN unless `wanted`."""
    return np.asarray(_CENTRAL.slopes(problem, point, steps, np.False_, wanted))  # type: ignore[arg-type]
