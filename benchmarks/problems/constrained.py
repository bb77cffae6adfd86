"""The least-squares problems among Hock and Schittkowski's constrained ones.

They are numbered as in Test Examples for Nonlinear Programming Codes (Springer, 1981). Each
objective is written as a sum of squares, plus an `offset`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxho

ROOT2, INF = 2**0.5, np.inf
Rows = Callable[..., Sequence[Any]]


class Problem(NamedTuple):
    """Minimise `offset + Σ squares²`, with `equalities` = 0 and `inequalities` >= 0."""

    squares: Rows
    start: Sequence[float]
    optimum: float
    equalities: Rows | None = None
    inequalities: Rows | None = None
    bounds: tuple[Any, Any] | None = None
    offset: float = 0.0

    def residual(self, x: Any) -> Any:
        return jnp.stack(self.squares(*x))

    def x0(self, dtype: Any = float) -> np.ndarray:
        """The published start, moved inside the bounds."""
        return np.clip(self.start, *(self.bounds or (-INF, INF))).astype(dtype)

    def constraints(self) -> list[jaxho.Constraint]:
        def stacked(rows: Rows) -> Callable[[Any], Any]:
            return lambda x: jnp.stack(rows(*x))

        kinds = (self.equalities, 0), (self.inequalities, None)
        return [jaxho.Constraint(stacked(rows), 0, upper) for rows, upper in kinds if rows]


def _rosenbrock(a: Any, b: Any) -> list[Any]:
    return [10 * (b - a**2), 1 - a]


def _chain(a: Any, b: Any, c: Any, d: Any, e: Any) -> list[Any]:
    return [a - b, b + c - 2, d - 1, e - 1]


def _powers(a: Any, b: Any, c: Any, d: Any, e: Any) -> list[Any]:
    return [a - b, c - 1, (d - 1) ** 2, (e - 1) ** 3]


PROBLEMS = {
    6: Problem(lambda a, b: [1 - a], [-1.2, 1], 0, lambda a, b: [10 * (b - a**2)]),
    14: Problem(
        lambda a, b: [a - 2, b - 1],
        [2, 2],
        9 - 2.875 * 7**0.5,
        lambda a, b: [a - 2 * b + 1],
        lambda a, b: [1 - a**2 / 4 - b**2],
    ),
    15: Problem(
        _rosenbrock, [-2, 1], 306.5, None, lambda a, b: [a * b - 1, a + b**2], (-INF, [0.5, INF])
    ),
    16: Problem(
        _rosenbrock,
        [-2, 1],
        0.25,
        None,
        lambda a, b: [a + b**2, a**2 + b],
        ([-0.5, -INF], [0.5, 1]),
    ),
    17: Problem(
        _rosenbrock, [-2, 1], 1, None, lambda a, b: [b**2 - a, a**2 - b], ([-0.5, -INF], [0.5, 1])
    ),
    18: Problem(
        lambda a, b: [a / 10, b],
        [2, 2],
        5,
        None,
        lambda a, b: [a * b - 25, a**2 + b**2 - 25],
        ([2, 0], 50),
    ),
    20: Problem(
        _rosenbrock,
        [-2, 1],
        81.5 - 25 * 3**0.5,
        None,
        lambda a, b: [a + b**2, a**2 + b, a**2 + b**2 - 1],
        ([-0.5, -INF], [0.5, INF]),
    ),
    21: Problem(
        lambda a, b: [a / 10, b],
        [-1, -1],
        -99.96,
        None,
        lambda a, b: [10 * a - b - 10],
        ([2, -50], 50),
        offset=-100,
    ),
    22: Problem(lambda a, b: [a - 2, b - 1], [2, 2], 1, None, lambda a, b: [2 - a - b, b - a**2]),
    23: Problem(
        lambda a, b: [a, b],
        [3, 1],
        2,
        None,
        lambda a, b: [
            a + b - 1,
            a**2 + b**2 - 1,
            9 * a**2 + b**2 - 9,
            a**2 - b,
            b**2 - a,
        ],
        (-50, 50),
    ),
    26: Problem(
        lambda a, b, c: [a - b, (b - c) ** 2],
        [-2.6, 2, 2],
        0,
        lambda a, b, c: [(1 + b**2) * a + c**4 - 3],
    ),
    27: Problem(
        lambda a, b, c: [(a - 1) / 10, b - a**2], [2, 2, 2], 0.04, lambda a, b, c: [a + c**2 + 1]
    ),
    28: Problem(
        lambda a, b, c: [a + b, b + c], [-4, 1, 1], 0, lambda a, b, c: [a + 2 * b + 3 * c - 1]
    ),
    30: Problem(
        lambda a, b, c: [a, b, c],
        [1, 1, 1],
        1,
        None,
        lambda a, b, c: [a**2 + b**2 - 1],
        ([1, -10, -10], 10),
    ),
    31: Problem(
        lambda a, b, c: [3 * a, b, 3 * c],
        [1, 1, 1],
        6,
        None,
        lambda a, b, c: [a * b - 1],
        ([-10, 1, -10], [10, 10, 1]),
    ),
    32: Problem(
        lambda a, b, c: [a + 3 * b + c, 2 * (a - b)],
        [0.1, 0.7, 0.2],
        1,
        lambda a, b, c: [1 - a - b - c],
        lambda a, b, c: [6 * b + 4 * c - a**3 - 3],
        (0, INF),
    ),
    42: Problem(
        lambda a, b, c, d: [a - 1, b - 2, c - 3, d - 4],
        [1, 1, 1, 1],
        28 - 10 * ROOT2,
        lambda a, b, c, d: [a - 2, c**2 + d**2 - 2],
    ),
    43: Problem(
        lambda a, b, c, d: [a - 2.5, b - 2.5, ROOT2 * (c - 5.25), d + 3.5],
        [0, 0, 0, 0],
        -44,
        None,
        lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
        offset=-79.875,
    ),
    46: Problem(
        _powers,
        [ROOT2 / 2, 1.75, 0.5, 2, 2],
        0,
        lambda a, b, c, d, e: [a**2 * d + jnp.sin(d - e) - 1, b + c**4 * d**2 - 2],
    ),
    48: Problem(
        lambda a, b, c, d, e: [a - 1, b - c, d - e],
        [3, 5, -3, 2, -2],
        0,
        lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3],
    ),
    49: Problem(
        _powers,
        [10, 7, 2, -3, 0.8],
        0,
        lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6],
    ),
    50: Problem(
        lambda a, b, c, d, e: [a - b, b - c, (c - d) ** 2, d - e],
        [35, -31, 11, 5, -5],
        0,
        lambda a, b, c, d, e: [a + 2 * b + 3 * c - 6, b + 2 * c + 3 * d - 6, c + 2 * d + 3 * e - 6],
    ),
    51: Problem(
        _chain,
        [2.5, 0.5, 2, -1, 0.5],
        0,
        lambda a, b, c, d, e: [a + 3 * b - 4, c + d - 2 * e, b - e],
    ),
    52: Problem(
        lambda a, b, c, d, e: [4 * a - b, b + c - 2, d - 1, e - 1],
        [2, 2, 2, 2, 2],
        1859 / 349,
        lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e],
    ),
    53: Problem(
        _chain,
        [2, 2, 2, 2, 2],
        176 / 43,
        lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e],
        bounds=(-10, 10),
    ),
    60: Problem(
        lambda a, b, c: [a - 1, a - b, (b - c) ** 2],
        [2, 2, 2],
        0.03256820025,
        lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * ROOT2],
        bounds=(-10, 10),
    ),
    65: Problem(
        lambda a, b, c: [a - b, (a + b - 10) / 3, c - 5],
        [-5, 5, 0],
        0.9535288567,
        None,
        lambda a, b, c: [48 - a**2 - b**2 - c**2],
        ([-4.5, -4.5, -5], [4.5, 4.5, 5]),
    ),
    77: Problem(
        lambda a, b, c, d, e: [a - 1, *_powers(a, b, c, d, e)],
        [2, 2, 2, 2, 2],
        0.24150513,
        lambda a, b, c, d, e: [
            a**2 * d + jnp.sin(d - e) - 2 * ROOT2,
            b + c**4 * d**2 - 8 - ROOT2,
        ],
    ),
    79: Problem(
        lambda a, b, c, d, e: [a - 1, a - b, b - c, (c - d) ** 2, (d - e) ** 2],
        [2, 2, 2, 2, 2],
        0.0787768209,
        lambda a, b, c, d, e: [
            a + b**2 + c**3 - 2 - 3 * ROOT2,
            b - c**2 + d + 2 - 2 * ROOT2,
            a * e - 2,
        ],
    ),
}
