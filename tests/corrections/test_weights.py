"""Generated stencil weights against the formulas of Brooks, arXiv:2307.03820, section 5."""

from collections import Counter
from fractions import Fraction

import pytest

from jaxho._core.stencil_weights import phases


def weights(order, term):
    """The weight of each point, written as its multiples of c1, c2 and c3."""
    points = [(*point, 0, 0)[:3] for phase in phases(order)[: term - 1] for point in phase.points]
    return {p: w for p, w in zip(points, phases(order)[term - 2].weights, strict=True) if w}


def combine(divisor, *parts):
    total = Counter()
    for factor, formula in parts:
        total.update({point: Fraction(factor * w) / divisor for point, w in formula.items()})
    return {point: weight for point, weight in total.items() if weight}


HALF, ONE, FAR = (0.5, 0, 0), (1, 0, 0), (1.5, 0, 0)
SIDE, HALF_SIDE, ONE_SIDE = (0, 1, 0), (0.5, 1, 0), (1, 1, 0)


def test_second_and_third_order():
    assert weights(2, 2) == {ONE: 1}
    assert weights(3, 2) == combine(2, (1, {HALF: 16, ONE: -2}))
    third, mixed = {HALF: -48, ONE: 12}, {ONE_SIDE: 1, ONE: -1, SIDE: -1}
    assert weights(3, 3) == combine(6, (1, third), (6, mixed))


def test_fourth_order():
    f11 = {HALF: 24, ONE: -6, FAR: Fraction(8, 9)}
    f111 = {HALF: -120, ONE: 48, FAR: -8}
    f1111 = {HALF: 192, ONE: -96, FAR: Fraction(64, 3)}
    f112 = {SIDE: 4, HALF_SIDE: -8, ONE_SIDE: 4, HALF: 8, ONE: -4}
    f12 = {SIDE: -3, HALF_SIDE: 4, ONE_SIDE: -1, HALF: -4, ONE: 1}
    f13 = {(1, 0, 1): 1, (0, 0, 1): -1, ONE: -1}
    assert weights(4, 2) == combine(2, (1, f11))
    assert weights(4, 3) == combine(6, (1, f111), (6, f12))
    assert weights(4, 4) == combine(24, (1, f1111), (12, f112), (24, f13), (12, {SIDE: 2}))


@pytest.mark.parametrize("order", [5, 6, 7])
def test_generated_stencils_have_the_stated_number_of_points(order):
    assert sum(len(phase.points) for phase in phases(order)) == order * (order - 1) // 2
