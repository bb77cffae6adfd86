"""The subproblem of one step: the scaled, factored linear model, and its damped steps."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import namespace, norm
from jaxho._core.corrections import DampedModel
from jaxho._core.dampings import Damping
from jaxho._core.linear import ROUNDING_MARGIN, Linear
from jaxho._core.problem import Point, Rows
from jaxho._core.state import Setup, State

# A trial is dropped if ‖c2‖ exceeds this share of ‖c1‖: the series is about to diverge.
_MAX_BEND = 0.375
# A start counts as zero if doubling it would change the residual by less than this share.
_NEGLIGIBLE_START = 1e-4


class Subproblem(NamedTuple):
    """Everything known at the current point. Steps are in multiples of `scale`."""

    xp: Any
    problem: Rows
    point: Point
    linear: Linear
    inverse: Any  # an `Inverse`
    unit: Array  # residuals are in multiples of this
    norm: Array  # ‖r‖, in that unit
    typical: Array
    size: Array  # the natural size of each unknown
    growth: Array  # that size, over the one that `linear` was given
    scale: Array  # 1 / D
    free: Array  # not held on a bound
    weights: Array  # from the columns of `linear` to those of `inverse`
    columns: Array  # norms of the columns of J, per `size`
    gradient: Array  # Jᵀr, per `size`
    self_scaled: bool  # the caller gave no x_scale
    damping: Array  # the λ to try first

    def cost_change(self, point: Point) -> Array:
        """The fall in the sum of squares from here to `point`."""
        other = point.norm / self.unit
        return (self.norm - other) * (self.norm + other)


def sizes(x: Array, typical: Array) -> Array:
    """The natural size of each unknown: never zero."""
    xp = namespace(x)
    size = xp.maximum(abs(x), typical)
    return xp.where(size > 0, size, 1)


def residual_unit(state: State) -> Array:
    """A power of two near ‖r‖."""
    xp = namespace(state.point.x)
    return xp.power_of_two(xp.maximum(state.point.norm, state.least_unit))


def linearise(setup: Setup, state: State) -> Subproblem:
    """Linearise, scale, hold the unknowns that press on a bound, and factor."""
    problem, point, given = setup.problem, state.point, setup.settings.scale
    xp, unit, guess = namespace(point.x), residual_unit(state), sizes(point.x, state.typical)
    linear = setup.method.lineariser(problem, point, state.memory, guess, unit)
    length = point.norm / unit

    def first_sizes() -> tuple[Array, Array]:
        # A zero or tiny start says nothing of an unknown's size. Take the change that would
        # account for the whole residual instead, but no more than 1: the slope may be flat.
        implied = guess * length / linear.columns
        negligible = (state.root_damping == 0) & ~(state.typical > _NEGLIGIBLE_START * implied)
        typical = xp.where(negligible, xp.fmax(state.typical, xp.fmin(implied, 1)), state.typical)
        return typical, sizes(point.x, typical)

    typical, size = xp.skip_unless(state.root_damping == 0, first_sizes, (state.typical, guess))
    scale = linear.scale(size, state.first_norm) if given is None else given
    growth = size / guess
    free = ~bounds.blocked(problem.box, point.x, -linear.gradient)
    weights = xp.where(free, scale / guess, 0)
    sub = Subproblem(
        xp=xp,
        problem=problem,
        point=point,
        linear=linear,
        inverse=linear.factor(weights),
        unit=unit,
        norm=length,
        typical=typical,
        size=size,
        growth=growth,
        scale=scale,
        free=free,
        weights=weights,
        columns=linear.columns * growth,
        gradient=linear.gradient * growth,
        self_scaled=given is None,
        damping=state.root_damping,
    )
    return sub._replace(damping=_first_damping(sub, setup.method.damping, state))


def _first_damping(sub: Subproblem, rule: Damping, state: State) -> Array:
    carried, first = (state.root_damping / sub.unit) ** 2, rule.first(sub.inverse.top, sub.unit)
    return within_range(sub, sub.xp.where(state.root_damping > 0, carried, first))


def within_range(sub: Subproblem, damping: Array) -> Array:
    """Outside these limits the step no longer changes, or no longer moves."""
    eps, info = sub.problem.traits.eps, np.finfo(damping.dtype)
    damping = sub.xp.clip(damping, sub.inverse.bottom * eps**0.5, sub.inverse.top / eps)
    return sub.xp.clip(damping, info.tiny, info.max)


def hold_outbound(sub: Subproblem, damping: Array) -> Subproblem:
    """Also hold the unknowns that the gradient frees but the step would push outside."""
    xp, box = sub.xp, sub.problem.box
    if box is None:
        return sub
    step = sub.inverse.damped(damping)(sub.inverse.target)
    outbound = sub.free & bounds.blocked(box, sub.point.x, step)
    weights = xp.where(outbound, 0, sub.weights)
    inverse = xp.when(xp.any(outbound), lambda: sub.linear.factor(weights), sub.inverse)
    return sub._replace(inverse=inverse, free=sub.free & ~outbound, weights=weights)


def damped_step(
    sub: Subproblem,
    damping: Array,
    guarded: Any,
    shift: Array | None = None,
    curvature: Array | None = None,
    fraction: Array | None = None,
) -> tuple[Array, Array, DampedModel]:
    """The damped step c1 plus any `shift`, its predicted gain, and the model to correct it in."""
    xp, x, box, scale = sub.xp, sub.point.x, sub.problem.box, sub.scale
    if curvature is None:
        invert = sub.inverse.damped(damping)
    else:
        invert, definite = sub.inverse.curved(damping, curvature)
    first, moving = invert(sub.inverse.target), sub.free
    first = first if shift is None else first + shift
    first = first if fraction is None else first * fraction
    if box is not None:
        step = xp.where(moving, first, 0) * scale
        step, landed = bounds.confine(box, x, step, lambda d: sub.inverse.gain(d / scale))
        # Overshoot a bound by a rounding error, so that `move` ends exactly on it.
        first = step / scale
        first = xp.where(landed, first * (1 + ROUNDING_MARGIN * sub.problem.traits.eps), first)
        moving = moving & ~landed

    def reach(step: Array, wanted: Array) -> tuple[Array, Array]:
        end = bounds.move(box, x, step * scale)
        usable = wanted & xp.all(xp.isfinite(end), axis=-1)
        # Lanes of a `vmap` run even when not wanted: give them a point known to be safe.
        return xp.select(usable, end, x), usable

    def probe(step: Array, wanted: Array) -> tuple[Point, Array]:
        end, usable = reach(step, wanted)
        point, nonlinear = sub.linear.probe(sub.inverse, end, wanted)
        return point.only_if(usable & (point.norm < np.inf)), nonlinear

    def evaluate(step: Array, wanted: Array) -> Point:
        end, usable = reach(step, wanted)
        point = sub.linear.evaluate(sub.inverse, end, wanted)
        return point.only_if(usable & (point.norm < np.inf))

    gain = sub.inverse.gain(first)
    if curvature is not None:
        gain = gain - xp.where(definite, xp.sum(first * xp.matvec(curvature, first)), 0)
    return (
        first,
        gain,
        DampedModel(
            probe=probe,
            evaluate=evaluate,
            derive=lambda function, steps: sub.linear.derive(
                sub.inverse, function, [step * scale for step in steps]
            ),
            invert=invert
            if box is None
            else lambda projected: xp.where(moving, invert(projected), 0),
            bend_is_small=lambda c1, c2: (
                xp.logical_not(guarded) | (norm(c2) <= _MAX_BEND * norm(c1))
            ),
            no_point=sub.point.only_if(np.False_),
        ),
    )
