"""Corrections that bend a damped step: by autodiff, by stencils and by chord iterations."""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxho._core.arrays import NO, NONE, YES, finite_or_zero, namespace, norm
from jaxho._core.linear import Trial
from jaxho._core.stencil_weights import phases
from jaxho._jax.inlining import without_repeats
from jaxho._jax.jacobians import VectorFunction

# A trial is dropped if ‖c2‖ exceeds this share of ‖c1‖: the series is about to diverge.
_MAX_BEND = 0.375


class DampedModel(NamedTuple):
    """The residual f near the current point x, and its linear model at one damping.

    Steps are measured in units of the scale. Residual vectors arrive projected by the
    damped inverse: a correction may only combine them linearly and pass them to `invert`.

    Attributes:
        probe: `(d, wanted)` to the trial of x + d and the projection of f(x + d) − f − J·d.
        evaluate: the same, to the trial alone, which can be far cheaper.
        derive: `(function, steps)` to the projection of `function(f, x, *steps)`. It is
            traced by JAX, and gets the steps in the units of x.
        invert: a projection of v to the step −(JᵀJ + λDᵀD)⁻¹Jᵀv.
        failed: stands for a trial that was dropped.
    """

    probe: Callable[[Array, Array], tuple[Trial, Array]]
    evaluate: Callable[[Array, Array], Trial]
    derive: Callable[[Callable[..., Array], Sequence[Array]], Array]
    invert: Callable[[Array], Array]
    failed: Trial


def _better(first: Trial, second: Trial) -> Trial:
    """The lower of two trials, or the first in a tie, with the evaluations of both."""
    best = namespace(first.point.x).select(second.reduction > first.reduction, second, first)
    return Trial(best.point, best.reduction, first.evaluations + second.evaluations)


def _bends_gently(first: Array, second: Array, guarded: Any) -> Array:
    return namespace(first).logical_not(guarded) | (norm(second) <= _MAX_BEND * norm(first))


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

    def trial(
        self, model: DampedModel, first: Array, wanted: Array, guarded: Any, enough: Array | None
    ) -> Trial:
        """Evaluate the corrected step, unless it is `guarded` and bends sharply.

        Given a reduction that is `enough`, the straight step is tried first, and may suffice.
        """
        xp = namespace(first)
        if self.order == 1:
            return model.evaluate(first, wanted)
        if enough is None:
            return self._corrected(model, first, wanted, guarded)
        straight, nonlinear = model.probe(first, wanted)
        gentle = _bends_gently(first, model.invert(nonlinear), guarded)
        more = wanted & ~(straight.reduction >= enough)
        bent = xp.when(more, lambda: self._corrected(model, first, more, guarded), model.failed)
        return _better(straight.only_if(gentle), bent)

    def _corrected(self, model: DampedModel, first: Array, wanted: Array, guarded: Any) -> Trial:
        terms = self.terms(model, first)
        wanted = wanted & _bends_gently(first, terms[1], guarded)
        return model.evaluate(terms.sum(axis=0), wanted).only_if(wanted)


# Each order doubles what a loop in the model carries, and so the time to trace it.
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
        xp = namespace(first)
        if self.order == 1:
            return first[None]
        if not xp.traced:  # the host compiles one derivative, which serves every order
            terms = [first] + [0 * first] * (self.order - 2)
            for k in range(1, self.order):
                terms[k : k + 1] = [self._next_term(model, terms, k)]
            return xp.stack(terms)

        def add(terms: Array, k: Array) -> tuple[Array, None]:
            return xp.where(places == k, self._next_term(model, list(terms), k)[None], terms), None

        places = xp.arange(self.order)[:, None]
        terms = xp.where(places == 0, first[None], 0)
        return xp.scan(add, terms, np.arange(1, self.order))[0]

    def _next_term(self, model: DampedModel, terms: list[Array], k: Any) -> Array:
        coefficient = jax.tree_util.Partial(_taylor_coefficient, k + 1)
        return model.invert(model.derive(coefficient, terms[: self.order - 1]))


def _taylor_coefficient(order: Array, residual: VectorFunction, x: Array, *terms: Array) -> Array:
    """A Taylor coefficient of the residual along `terms`. One tower of `jvp` holds them all."""

    def differentiate(lower: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        """One more derivative of the residual, from one more of the path."""

        def top(*path: Array) -> tuple[Array, list[Array]]:
            found = lower(*path)
            return found[-1], found

        def higher(*path: Array) -> list[Array]:
            _, slope, found = jax.jvp(top, path[:-1], path[1:], has_aux=True)
            return [*found, slope]

        return without_repeats(higher)

    tower: Callable[..., list[Array]] = lambda x: [residual(x)]  # noqa: E731
    for _ in range(len(terms) + 1):
        tower = differentiate(tower)
    slopes = (math.factorial(k) * term for k, term in enumerate(terms, 1))
    derivatives = tower(x, *slopes, jnp.zeros_like(x))
    coefficients = [derivatives[k] / math.factorial(k) for k in range(2, len(derivatives))]
    # A row without this derivative, such as sqrt(p·x) at x = 0, goes uncorrected.
    return finite_or_zero(jax.lax.select_n(jnp.int32(order - 2), *coefficients))


# With a large residual the iteration settles on no lower point. It has done so once the cost rises
# and a term is this share of the first.
_SETTLED = 0.1
# Noise makes a step fall short of its forecast by up to this share, and no correction mends that.
# The step is uncertain by as much, so a term under the shortfall is not worth an evaluation.
_SLIGHT_SHORTFALL = 0.02


class _Iterate(NamedTuple):
    step: Array
    change: Array  # the length of the last term
    best: Trial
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

    def trial(
        self, model: DampedModel, first: Array, wanted: Array, guarded: Any, enough: Array | None
    ) -> Trial:
        if self.order == 1:
            return model.evaluate(first, wanted)
        xp, size = namespace(first), norm(first)

        def advance(now: _Iterate) -> _Iterate:
            trial, nonlinear = model.probe(now.step, now.going)
            sufficient = NO if enough is None else trial.reduction >= enough
            tested = guarded & (now.best.evaluations == 0)

            def following() -> _Iterate:
                step = first + model.invert(nonlinear)
                change = norm(step - now.step)
                trusted = ~tested | (change <= _MAX_BEND * size)
                best = _better(now.best, trial.only_if(trusted))
                contracting = (change < now.change) & (change > 0)
                if enough is not None:
                    shortfall = 1 - trial.reduction / enough
                    idle = xp.where(shortfall < _SLIGHT_SHORTFALL, shortfall, 0)
                    idle = xp.where(trial.reduction > now.best.reduction, idle, _SETTLED)
                    contracting &= change > idle * size
                going = trusted & contracting & ~sufficient & (best.evaluations < self.order)
                return _Iterate(step, change, best, going)

            if xp.traced or tested is not NO or sufficient is not YES:
                return following()
            return _Iterate(now.step, now.change, _better(now.best, trial), NO)

        start = _Iterate(first, size, model.failed, wanted)
        return xp.while_loop(lambda now: now.going, advance, start).best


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

    def _sample(
        self, model: DampedModel, first: Array, wanted: Array, guarded: Any
    ) -> tuple[Array, ...]:
        """The terms, whether they are still wanted after the guard, and their cost."""
        xp, terms, values = namespace(first), [first], []
        evaluations = NONE
        for phase in phases(self.order):
            steps = _combine(phase.points, xp.stack(terms))
            values.append(xp.map_trials(functools.partial(_nonlinear, model, wanted), steps))
            evaluations = evaluations + len(steps) * wanted.astype(np.int32)
            terms.append(model.invert(_combine([phase.weights], xp.concatenate(values))[0]))
            if len(terms) == 2:
                wanted = wanted & _bends_gently(first, terms[1], guarded)
        return xp.stack(terms), wanted, evaluations

    def terms(self, model: DampedModel, first: Array) -> Array:
        return self._sample(model, first, namespace(first).asarray(True), False)[0]

    def _corrected(self, model: DampedModel, first: Array, wanted: Array, guarded: Any) -> Trial:
        terms, wanted, evaluations = self._sample(model, first, wanted, guarded)
        trial = model.evaluate(terms.sum(axis=0), wanted)
        if self.also is not None:
            trial = _better(trial, model.evaluate(terms[: self.also].sum(axis=0), wanted))
        return trial.only_if(wanted)._replace(evaluations=trial.evaluations + evaluations)


def _nonlinear(model: DampedModel, wanted: Array, step: Array) -> Array:
    return model.probe(step, wanted)[1]


def _combine(weights: Sequence[Sequence[Fraction]], stacked: Array) -> Array:
    """One weighted sum over the leading axis of `stacked` for each row of `weights`."""
    table = np.array(weights, dtype=stacked.dtype)
    return (table.reshape(table.shape + (1,) * (stacked.ndim - 1)) * stacked[None]).sum(axis=1)
