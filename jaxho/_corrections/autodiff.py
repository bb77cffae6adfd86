"""Corrections from exact derivatives."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxho._base.arrays import finite_or_zero, namespace
from jaxho._base.correction import Correction, DampedModel, Trial, count
from jaxho._base.problem import VectorFunction

# Each order about triples the traced program.
_MAX_ORDER = 7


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
        if self.order > _MAX_ORDER:
            raise ValueError(
                f"Autodiff stops at order {_MAX_ORDER}, because its compile time grows "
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
