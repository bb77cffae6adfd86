"""The subproblem of one step: the scaled, factored linear model, and the steps that it offers."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import NONE, YES, largest, namespace, norm
from jaxho._core.corrections import DampedModel
from jaxho._core.linear import MAX_WEIGHT, ROUNDING_MARGIN, Linear, Newton, Trial
from jaxho._core.problem import Point, Rows
from jaxho._core.state import Setup, State

# An unknown is insensitive if changing it by its size moves r by less than this many √eps
# of ‖r‖: the cost then changes by little more than its rounding error.
INSENSITIVE = 10
# A start counts as zero if doubling it would change the residual by less than this share, or
# would leave it within this factor of being insensitive.
_NEGLIGIBLE_START, _CLEARANCE = 1e-4, 3


class Subproblem(NamedTuple):
    """Everything known at the current point. Steps are in multiples of `scale`."""

    xp: Any
    problem: Rows
    start: Array
    point: Point
    linear: Linear
    inverse: Any  # an `Inverse`
    newton: Newton
    unit: Array  # residuals are in multiples of this
    per_unit: Array
    norm: Array  # ‖r‖, in that unit
    typical: Array
    size: Array  # the natural size of each unknown
    per_size: Array
    growth: Array  # that size, over the one that `linear` was given
    scale: Array  # 1 / D
    per_scale: Array
    free: Array  # not held on a bound; one flag for all if there are no bounds
    columns: Array  # norms of the columns of J, per `size`
    largest_column: Array
    capped: bool  # the scale keeps any column from outweighing the rest

    @property
    def reference_eigenvalue(self) -> Array:
        """What a null direction is small against: the largest eigenvalue at a `capped` scale."""
        xp, most = self.xp, self.inverse.max_eigenvalue
        if self.capped:
            return most
        lightest = xp.min(self.columns * self.scale * self.per_size)
        return xp.fmin(most, self.size.size * xp.maximum(MAX_WEIGHT * self.norm, lightest) ** 2)

    @property
    def is_blind(self) -> Array:
        """Whether the model shows no response at all, so that any far point is a mere guess."""
        return self.largest_column <= self.problem.traits.eps**2 * self.norm

    def next_typical(self, first_norm: Array) -> Array:
        """`typical`, cut where a change of that size would swamp r and all the terms in it.

        The height of an exponential that grows by a hundred decades has to fall by as many, and
        its start then says nothing of its size. A residual under 1 may be near a root at zero.
        """
        xp, eps = self.xp, self.problem.traits.eps
        least = xp.minimum(first_norm, 1) * self.per_unit
        swamping = least + self.norm / eps**0.5 + self.linear.rounding / eps
        return xp.fmin(self.typical, self.size * swamping / self.columns)

    def lengths(self, step: Array) -> tuple[Array, Array]:
        """The norm of `step`, and the largest change that it makes to an unknown over its size."""
        return norm(step), largest(step * (self.scale * self.per_size))

    def holding_outbound(self, damping: Array) -> "Subproblem":
        """Also hold the unknowns that the gradient frees, but that the step would push outside."""
        xp, step = self.xp, self.inverse.step(damping, None)[0]
        free = self.free & ~bounds.blocked(self.problem.box, self.point.x, step)
        weights = xp.where(free, self.scale * self.per_size * self.growth, 0)
        changed = xp.any(free != self.free)
        inverse = xp.when(changed, lambda: self.linear.factor(weights), self.inverse)
        return self._replace(inverse=inverse, free=free)

    def within_bounds(self, step: Array) -> tuple[Array, Array]:
        """`step`, cut to fit into the box, and which unknowns are still free at its end."""
        xp, box, scale = self.xp, self.problem.box, self.scale
        if box is None:
            return step, self.free
        step = xp.where(self.free, step, 0) * scale
        step, landed = bounds.confine(
            box,
            self.point.x,
            step,
            lambda move: self.inverse.predicted_reduction(move * self.per_scale),
        )
        # Overshoot a bound by a rounding error, so that `move` ends exactly on it.
        overshoot = 1 + ROUNDING_MARGIN * self.problem.traits.eps
        return xp.where(landed, step * overshoot, step) * self.per_scale, self.free & ~landed

    def model(self, damping: Array, moving: Array, held: Array | None) -> DampedModel:
        """What a correction needs at this damping. It changes the `moving` unknowns.

        Any for which `held` is no NaN stay exactly there, which no sum with a step could ensure.
        """
        xp, x, box, linear = self.xp, self.point.x, self.problem.box, self.linear
        invert = self.inverse.damped(damping)
        moving = moving if held is None else moving & xp.isnan(held)

        def reach(step: Array) -> Array:
            end = bounds.move(box, x, step * self.scale)
            end = xp.where(xp.isfinite(end), end, x)  # the model never sees a NaN
            return end if held is None else xp.where(xp.isnan(held), end, held)

        return DampedModel(
            probe=lambda step, wanted: linear.probe(self.inverse, reach(step), wanted),
            evaluate=lambda step, wanted: linear.evaluate(self.inverse, reach(step), wanted),
            derive=lambda function, steps: linear.derive(
                self.inverse, function, [step * self.scale for step in steps]
            ),
            invert=lambda projected: xp.where(moving, invert(projected), 0),
            failed=Trial(self.point, x.dtype.type(-np.inf), NONE),
        )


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
    per_unit, per_guess, first = 1 / unit, 1 / guess, state.control.radius == 0
    length = point.norm * per_unit

    def first_typical() -> Array:
        # A zero or tiny start says nothing of an unknown's size. Take the change that would
        # account for the whole residual instead, but no more than 1: the slope may be flat.
        implied = guess * length / linear.columns
        share = max(_NEGLIGIBLE_START, _CLEARANCE * INSENSITIVE * problem.traits.eps**0.5)
        negligible = first & ~(state.typical > share * implied)
        return xp.where(negligible, xp.fmax(state.typical, xp.fmin(implied, 1)), state.typical)

    typical = xp.skip_unless(first, first_typical, state.typical)
    size = guess if typical is state.typical else sizes(point.x, typical)
    growth = size * per_guess
    columns = linear.columns * growth
    heaviest, lightest = xp.maxima(xp.where(columns < np.inf, columns, np.inf), -columns)
    lightest = -lightest if setup.method.damping.caps_scale else heaviest
    scale = linear.scale(size, columns, lightest, state.first_norm) if given is None else given
    free = YES if problem.box is None else ~bounds.blocked(problem.box, point.x, -linear.gradient)
    inverse = linear.factor(xp.where(free, scale * per_guess, 0))
    newton = linear.newton(inverse, state.control.root_damping * per_unit, setup.settings.rtol)
    return Subproblem(
        xp=xp,
        problem=problem,
        start=setup.x0,
        point=point,
        linear=linear,
        inverse=inverse,
        newton=newton,
        unit=unit,
        per_unit=per_unit,
        norm=length,
        typical=typical,
        size=size,
        per_size=1 / size,
        growth=growth,
        scale=scale,
        per_scale=1 / scale,
        free=free,
        columns=columns,
        largest_column=heaviest,
        capped=setup.method.damping.caps_scale and given is None,
    )
