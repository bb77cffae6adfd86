"""What a correction is given, and what it returns."""

import abc
import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._base.arrays import namespace
from jaxho._base.problem import Point, lower_of


class DampedModel(NamedTuple):
    """The residual f near the current point x, and its linear model at one damping.

    Steps are measured in units of the scale. Residual vectors arrive projected by the
    damped inverse: a correction may only combine them linearly and pass them to `invert`.

    Attributes:
        probe: `(d, wanted)` to the point x + d and the projection of f(x + d) − f − J·d.
        evaluate: the same, to the point alone, which can be far cheaper.
        derive: `(function, steps)` to the projection of `function(f, x, *steps)`. It is
            traced by JAX, and gets the steps in the units of x.
        invert: a projection of v to the step −(JᵀJ + λDᵀD)⁻¹Jᵀv.
        bend_is_small: `(c1, c2)` to whether the series can be trusted.
        no_point: a stand-in with an infinite norm.
    """

    probe: Callable[[Array, Array], tuple[Point, Array]]
    evaluate: Callable[[Array, Array], Point]
    derive: Callable[[Callable[..., Array], Sequence[Array]], Array]
    invert: Callable[[Array], Array]
    bend_is_small: Callable[[Array, Array], Array]
    no_point: Point


class Trial(NamedTuple):
    """The end of a corrected step, with an infinite norm if it was dropped."""

    point: Point
    evaluations: Array


def count(wanted: Array, points: int = 1) -> Array:
    """The evaluations that a probe of `points` points costs."""
    return points * wanted.astype(np.int32)


@dataclasses.dataclass(frozen=True)
class Correction(abc.ABC):
    """A way to extend the damped step c1 to c1 + … + cn. The methods are for the solver."""

    order: int = 4

    def __post_init__(self) -> None:
        if operator.index(self.order) < 1:
            raise ValueError(f"The order must be at least 1, not {self.order}.")

    @abc.abstractmethod
    def terms(self, model: DampedModel, first: Array) -> Array:
        """c1 … cn, stacked."""

    @abc.abstractmethod
    def trial(self, model: DampedModel, first: Array, wanted: Array) -> Trial:
        """Evaluate the corrected step."""

    def lazy_trial(self, model: DampedModel, first: Array, wanted: Array, enough: Array) -> Trial:
        """Evaluate the plain step, and correct it only if its norm is above `enough`."""
        if self.order == 1:
            return Trial(model.evaluate(first, wanted), count(wanted))
        plain, nonlinear = model.probe(first, wanted)
        plain = plain.only_if(model.bend_is_small(first, model.invert(nonlinear)))
        more = wanted & (plain.norm > enough)
        bent = namespace(first).when(
            more, lambda: self.trial(model, first, more), Trial(plain, count(more))
        )
        return Trial(lower_of(plain, bent.point), count(wanted) + bent.evaluations)
