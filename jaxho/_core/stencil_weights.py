"""Stencil points, and their weights in exact fractions.

A point `a` stands for the step `a₁c1 + a₂c2 + …`. The nonlinear part of f there is
`Σ aᵅ Tα` over multi-indices α with two or more factors, where `Tα` is of order
`|α| = Σ i·αᵢ` in the step fraction. The term ck needs the sum of all `Tα` of order k, so
its weights w solve `Σ w(a) aᵅ = [|α| = k]` for every α up to the stencil's order.
"""

import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

Offset = tuple[Fraction, ...]


class Phase(NamedTuple):
    """The points that one term adds, and its weights on all points so far."""

    points: tuple[Offset, ...]
    weights: tuple[Fraction, ...]


# Brooks, arXiv:2307.03820, section 5: the points of each phase, by order.
_PUBLISHED: dict[int, list[list[tuple[float, ...]]]] = {
    2: [[(1,)]],
    3: [[(0.5,), (1,)], [(0, 1), (1, 1)]],
    4: [[(0.5,), (1,), (1.5,)], [(0, 1), (0.5, 1), (1, 1)], [(0, 0, 1), (1, 0, 1)]],
}


@functools.cache
def phases(order: int) -> tuple[Phase, ...]:
    """The phases that give c2 … c`order`."""
    result = []
    seen: list[Offset] = []
    for term in range(2, order + 1):
        points = _points(order, term)
        seen = [(*point, Fraction(0)) for point in seen] + points
        result.append(Phase(tuple(points), _weights(seen, order, term)))
    return tuple(result)


def _points(order: int, term: int) -> list[Offset]:
    """The new points for `term`.

    Past the published orders they lie on the curve `c1 t + c2 t² + …` known so far.
    Along it only the coefficients from `term` to `order` are open: one point for each.
    Values of t of both signs and away from zero keep the weights small.
    """
    if order in _PUBLISHED:
        return [tuple(map(Fraction, point)) for point in _PUBLISHED[order][term - 2]]
    needed = order - term + 1
    pairs = (needed + 1) // 2
    nodes = [(-1) ** i * (1 - Fraction(i // 2, pairs + 1)) for i in range(needed)]
    return [tuple(t**power for power in range(1, term)) for t in nodes]


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    """The ways to write `total` as a sum of parts up to `largest`."""
    if total == 0:
        yield ()
    for part in range(min(total, largest), 0, -1):
        yield from ((part, *rest) for rest in _partitions(total - part, part))


def _weights(points: list[Offset], order: int, term: int) -> tuple[Fraction, ...]:
    """Solve the Taylor system. Weights that it leaves open cancel higher orders."""
    pivots: dict[int, list[Fraction]] = {}
    degree = 1
    while degree < order or len(pivots) < len(points):
        degree += 1
        for parts in _partitions(degree, min(term, degree) - 1):
            row = [Fraction(math.prod(point[i - 1] for i in parts)) for point in points]
            if not _eliminate(pivots, [*row, Fraction(degree == term)]) and degree <= order:
                raise ArithmeticError(f"These points cannot give c{term} to order {order}.")
    return tuple(pivots[column][-1] for column in range(len(points)))


def _eliminate(pivots: dict[int, list[Fraction]], row: list[Fraction]) -> bool:
    """Add an equation to a reduced system, unless it contradicts it."""
    for column, pivot in pivots.items():
        row = [a - row[column] * b for a, b in zip(row, pivot, strict=True)]
    lead = next((column for column, value in enumerate(row[:-1]) if value), None)
    if lead is None:
        return row[-1] == 0
    row = [value / row[lead] for value in row]
    for column, pivot in pivots.items():
        pivots[column] = [a - pivot[lead] * b for a, b in zip(pivot, row, strict=True)]
    pivots[lead] = row
    return True
