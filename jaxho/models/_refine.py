"""A few steps of the solver's iteration on the nonlinear parameters of a guess."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._arguments import options
from jaxho._arguments.layout import Layout
from jaxho._arguments.method import choose_method, lockstep
from jaxho._core import iteration
from jaxho._core.arrays import finite_or_zero
from jaxho._core.problem import Box, Problem, Traits
from jaxho._core.state import Setup
from jaxho._fit.reading.named import Limits
from jaxho.models._separable import Separable

# A step or a turn that gains less than this share of the cost is the last.
WORTHWHILE = 1e-3
# The steps only have to rank the contenders: the fit does the rest.
_MAX_STEPS = 16
# Differences step by this share of a parameter's scale, which float32 resolves with ease,
_DIFFERENCE = 1e-3
# and by at least this many rounding units of the parameter itself.
_LEAST_ROUNDINGS = 4
# A try is not started within so many scales of the best point, and is dropped within so many.
_SAME_BASIN, _SAME_MINIMUM = 1.0, 0.5
# A feature that presses against the bound of its position lies outside, where the caller does not
# want it. Only this share of its gain counts.
_EDGE_SHARE = 0.25
# On a level background, a peak that leaves under this share of the cost has no rival,
_CLEAR_COST = 0.3
# if it lies this many widths inside the data. Further out, a dip beside it could take its part.
_CLEAR_MARGIN = 2.5


class Offer(NamedTuple):
    """Places for a component."""

    tries: Any  # rows of the searched parameters
    usable: Any  # a flag for each row
    present: Any  # a flag for each component
    cost_without: Any  # the cost without that component
    moved: Any  # which of the parameters are its own


def if_clear(problem: Separable, offer: Offer, limits: Limits) -> Any:
    """The best centre and width for a lone peak if no steps could change the ranking; else NaNs."""
    xp, data, best = problem.xp, problem.data, offer.tries[0]
    cost, (centre, width) = problem.project(best, offer.present, limits).cost, best
    room = xp.minimum(centre - data.low, data.low + data.span - centre)
    is_whole = (_CLEAR_MARGIN * width < room) & (width > data.spacing)
    return xp.where(is_whole & (cost < _CLEAR_COST * offer.cost_without), best, np.nan)


class Refiner:
    """Minimises the projected residual, with each unknown counted in scales from its start."""

    def __init__(self, problem: Separable, limits: Limits, lower: Any, upper: Any) -> None:
        self.problem, self.limits, self.lower, self.upper = problem, limits, lower, upper
        self.places = np.array([slot.leaf.place for slot in problem.searched])
        names = [slot.name for slot in problem.searched]
        self.is_position = np.array([name.startswith(("centre", "frequency")) for name in names])
        count, self.traits = len(self.places), Traits(problem.eps)
        chosen = options.read_options(jacobian=lambda: None, x_scale=1.0)
        method = choose_method(chosen.choices, self.traits, (problem.weight.size, count), True)
        self.method = lockstep(method, count) or method
        layout = Layout.of(np.zeros(count), problem.weight.dtype)
        self.settings, self.link, self.status = options.settings(chosen, layout, problem.eps)
        # The scale of a plain function's parameter is unknown, and JAX sets its precision.
        eps = max(problem.eps, float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps))
        is_opaque = [slot.leaf.part._is_opaque for slot in problem.searched]
        self.steps = np.where(is_opaque, eps**0.5, _DIFFERENCE).astype(layout.dtype)

    def merit(self, tries: Any, costs: Any, cost_without: Any, moved: Any) -> Any:
        """The costs, raised where a position that was `moved` presses against its bound."""
        xp, on_edge = self.problem.xp, (tries <= self.lower) != (tries >= self.upper)
        raised = costs + (1 - _EDGE_SHARE) * xp.fmax(cost_without - costs, 0)
        return xp.where(xp.any(on_edge & self.is_position & moved, axis=-1), raised, costs)

    def lowest(self, offer: Offer, shape: Any, cost: Any) -> tuple[Any, Any]:
        """The best point that a try reaches, and its cost; or else `shape` and `cost`."""
        xp = self.problem.xp

        def merit(shape: Any, cost: Any) -> Any:
            return self.merit(shape, cost, offer.cost_without, offer.moved)

        def enter(best: tuple[Any, Any], k: Any) -> tuple[Any, int]:
            start, to_beat, scales = offer.tries[k], merit(*best), self.problem.scales(best[0])

            def is_known(shape: Any, reach: float, among: Any = True) -> Any:
                apart = abs(shape - best[0]) > reach * scales
                return (to_beat < np.inf) & ~xp.any(apart & among & offer.present[self.places])

            moves_others = xp.any((start != shape) & ~offer.moved)
            found = xp.when(
                offer.usable[k] & (moves_others | ~is_known(start, _SAME_BASIN, offer.moved)),
                lambda: self._minimise(start, offer.present, to_beat, is_known),
                best,
            )
            return xp.select(merit(*found) < to_beat, found, best), 0

        return xp.scan(enter, (shape, cost), np.arange(len(offer.tries), dtype=np.int32))[0]

    def _minimise(
        self, start: Any, present: Any, to_beat: Any, is_known: Callable[[Any, float], Any]
    ) -> tuple[Any, Any]:
        xp, scales = self.problem.xp, self.problem.scales(start)
        sides = (self.lower, self.upper)
        box = Box(*(xp.where(present[self.places], (side - start) / scales, 0) for side in sides))

        def residual(values: Any) -> Any:
            return self.problem.project(values, present, self.limits).residual

        def jacobian(z: Any) -> Any:
            values = start + scales * z
            steps = xp.maximum(
                self.steps * scales, _LEAST_ROUNDINGS * self.problem.eps * abs(values)
            )
            ends = values + xp.where(values + steps > self.upper, -steps, steps)
            rows = residual(xp.where(np.eye(z.size + 1, z.size, dtype=bool), ends, values))
            return finite_or_zero((rows[:-1] - rows[-1]).T * (scales / (ends - values)))

        flat = Problem(
            lambda z: residual(start + scales * z), self.link, jacobian, box, self.traits
        )
        setup = Setup(flat, self.method, self.settings, xp.zeros_like(start), self.status)

        def advance(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            state, left, _ = carry
            after = iteration.step(setup, state)
            ratio = (after.point.norm / state.point.norm) ** 2
            # Give up if the steps that are left could not win, each gaining as much as this one.
            hopeful = (ratio < 1 - WORTHWHILE) & (after.point.norm**2 * ratio**left < to_beat)
            arrived = is_known(start + scales * after.point.x, _SAME_MINIMUM)
            hopeful &= ~arrived | (after.point.norm**2 < to_beat)
            going = iteration.running(after) & (left > 1) & (hopeful | (ratio >= 1))
            return after, left - 1, going

        state = iteration.start(setup)
        first = state, xp.asarray(_MAX_STEPS, start.dtype), iteration.running(state)
        point = xp.while_loop(lambda carry: carry[2], advance, first)[0].point
        return xp.clip(start + scales * point.x, *sides), point.norm**2
