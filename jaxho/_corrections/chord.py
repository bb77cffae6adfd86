"""Corrections from a fixed-point iteration."""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxho._base.arrays import namespace, norm
from jaxho._base.correction import Correction, DampedModel, Trial, count
from jaxho._base.problem import Point, lower_of

# The iteration has settled once a term is this share of the first.
_SETTLED = 0.1


class _Iterate(NamedTuple):
    step: Array
    change: Array  # the length of the last term
    best: Point
    evaluations: Array
    going: Array


@dataclasses.dataclass(frozen=True)
class Chord(Correction):
    """Corrections up to any `order`, at one evaluation of the residual each.

    Iterates `d ← −inv(f(x + d) − J·d)` from `d = c1`, which gains one order a pass. It
    keeps the best iterate, stops once the iteration no longer contracts, and needs no
    derivative of the model. Compile time does not depend on the order.

    Example:
        >>> Chord(24)
        Chord(order=24)
    """

    def terms(self, model: DampedModel, first: Array) -> Array:
        xp = namespace(first)
        if self.order == 1:
            return first[None]

        def advance(bend: Array, wanted: Array) -> tuple[Array, Array]:
            following = model.invert(model.probe(first + bend, wanted)[1])
            return following, following - bend

        _, later = xp.scan(advance, xp.zeros_like(first), xp.ones(self.order - 1, bool))
        return xp.concatenate([first[None], later])

    def trial(self, model: DampedModel, first: Array, wanted: Array) -> Trial:
        return self.lazy_trial(model, first, wanted, namespace(first).zeros((), first.dtype))

    def lazy_trial(self, model: DampedModel, first: Array, wanted: Array, enough: Array) -> Trial:
        if self.order == 1:
            return Trial(model.evaluate(first, wanted), count(wanted))

        size = norm(first)

        def advance(now: _Iterate) -> _Iterate:
            point, nonlinear = model.probe(now.step, now.going)
            bend = model.invert(nonlinear)
            change = norm(first + bend - now.step)
            trusted = (now.evaluations > 0) | model.bend_is_small(first, bend)
            best = lower_of(now.best, point.only_if(trusted))
            evaluations = now.evaluations + 1
            contracting = (change < now.change) & (change > 0)
            # With a large residual the iteration settles on a point that is no lower.
            contracting &= (enough == 0) | (point.norm < now.best.norm) | (change > _SETTLED * size)
            going = trusted & contracting & (best.norm > enough) & (evaluations < self.order)
            return _Iterate(first + bend, change, best, evaluations, going)

        start = _Iterate(first, size, model.no_point, count(wanted, 0), wanted)
        end = namespace(first).while_loop(lambda now: now.going, advance, start)
        return Trial(end.best, end.evaluations)
