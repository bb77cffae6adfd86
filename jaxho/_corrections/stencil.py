"""Corrections from finite differences."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from jax import Array

from jaxho._base.arrays import namespace
from jaxho._base.correction import Correction, DampedModel, Trial, count
from jaxho._base.problem import lower_of
from jaxho._corrections.weights import phases

# Here a trial takes 46 evaluations, and the weights magnify rounding ten thousand times.
_MAX_ORDER = 10


@dataclasses.dataclass(frozen=True)
class Stencil(Correction):
    """Corrections up to `order` (at most 10) from values of the residual alone.

    Orders 2, 3 and 4 use the points of Brooks, arXiv:2307.03820, and cost 2, 5 and 9
    evaluations a trial. A higher order n uses generated points: n(n − 1)/2 + 1.

    Args:
        order: the number of terms in the step.
        also: a lower order whose end point is tried too, for one more evaluation.

    Example:
        >>> Stencil(4, also=3)  # the paper's "4+3"
        Stencil(order=4, also=3)
    """

    also: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order > _MAX_ORDER:
            raise ValueError(
                f"Stencil stops at order {_MAX_ORDER}, because higher differences are costly "
                f"and drown in rounding. Use Chord({self.order})."
            )
        if self.also is not None and not 1 <= operator.index(self.also) < self.order:
            raise ValueError(f"also must be an order below {self.order}, not {self.also}.")

    def _sample(self, model: DampedModel, first: Array, wanted: Array) -> tuple[Array, ...]:
        """The terms, whether they are still wanted after the guard, and their cost."""
        xp, terms, values = namespace(first), [first], []
        evaluations = count(wanted, 0)
        for phase in phases(self.order):
            steps = _combine(phase.points, xp.stack(terms))
            values.append(xp.map_trials(functools.partial(_nonlinear, model, wanted), steps))
            evaluations = evaluations + count(wanted, len(steps))
            terms.append(model.invert(_combine([phase.weights], xp.concatenate(values))[0]))
            if len(terms) == 2:
                wanted = wanted & model.bend_is_small(*terms)
        return xp.stack(terms), wanted, evaluations

    def terms(self, model: DampedModel, first: Array) -> Array:
        return self._sample(model, first, namespace(first).asarray(True))[0]

    def trial(self, model: DampedModel, first: Array, wanted: Array) -> Trial:
        terms, wanted, evaluations = self._sample(model, first, wanted)
        point = model.evaluate(terms.sum(axis=0), wanted)
        if self.also is not None:
            point = lower_of(point, model.evaluate(terms[: self.also].sum(axis=0), wanted))
        ends = 1 if self.also is None else 2
        return Trial(point.only_if(wanted), evaluations + count(wanted, ends))


def _nonlinear(model: DampedModel, wanted: Array, step: Array) -> Array:
    return model.probe(step, wanted)[1]


def _combine(weights: Sequence[Sequence[Fraction]], stacked: Array) -> Array:
    """One weighted sum over the leading axis of `stacked` for each row of `weights`."""
    table = np.array(weights, dtype=stacked.dtype)
    return (table.reshape(table.shape + (1,) * (stacked.ndim - 1)) * stacked[None]).sum(axis=1)
