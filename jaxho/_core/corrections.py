"""Corrections that bend a damped step: by autodiff, by stencils and by chord iterations."""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._core.arrays import finite_or_zero, namespace, norm
from jaxho._core.problem import Point, lower_of
from jaxho._core.stencil_weights import phases
from jaxho._jax.jacobians import VectorFunction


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


# Each order about triples the traced program.
_MAX_AUTODIFF_ORDER = 7


@dataclasses.dataclass(frozen=True)
class Autodiff(Correction):
    """Corrections up to `order` (at most 7) by nested `jax.jvp`.

    With `g(t) = f(x + c1 t + … + c(n−1) tⁿ⁻¹)`, the next term is
    `cn = −inv(g⁽ⁿ⁾(0) / n!)`. This is the Faà di Bruno recurrence of Brooks,
    arXiv:2307.03820. The model needs forward-mode derivatives.

    Example:
        >>> Autodiff(2)  # geodesic acceleration
        Autodiff(order=2)
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order > _MAX_AUTODIFF_ORDER:
            raise ValueError(
                f"Autodiff stops at order {_MAX_AUTODIFF_ORDER}, because its compile time grows "
                f"exponentially. Use Chord({self.order}), which compiles as one loop."
            )

    def terms(self, model: DampedModel, first: Array) -> Array:
        terms = [first]
        while len(terms) < self.order:
            terms.append(model.invert(model.derive(_next_coefficient, terms)))
        return namespace(first).stack(terms)

    def trial(self, model: DampedModel, first: Array, wanted: Array) -> Trial:
        terms = self.terms(model, first)
        if self.order > 1:
            wanted = wanted & model.bend_is_small(first, terms[1])
        point = model.evaluate(terms.sum(axis=0), wanted)
        return Trial(point.only_if(wanted), count(wanted))


def _next_coefficient(residual: VectorFunction, x: Array, *terms: Array) -> Array:
    """The first Taylor coefficient of the residual along `terms` that they leave open."""

    def along(t: Array) -> Array:
        return residual(x + t * functools.reduce(lambda rest, term: rest * t + term, terms[::-1]))

    def differentiate(function: VectorFunction) -> VectorFunction:
        return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]

    order = len(terms) + 1
    derivative: VectorFunction = along
    for _ in range(order):
        derivative = differentiate(derivative)
    # A row without this derivative, such as sqrt(p·x) at x = 0, goes uncorrected.
    return finite_or_zero(derivative(jnp.zeros((), x.dtype))) / math.factorial(order)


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


# Here a trial takes 46 evaluations, and the weights magnify rounding ten thousand times.
_MAX_STENCIL_ORDER = 10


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
        if self.order > _MAX_STENCIL_ORDER:
            raise ValueError(
                f"Stencil stops at order {_MAX_STENCIL_ORDER}, because higher differences are "
                f"costly and drown in rounding. Use Chord({self.order})."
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
