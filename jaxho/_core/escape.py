"""Tell a minimum from a saddle or a plateau, where the Jacobian cannot, and find a way out.

Exact derivatives keep a symmetric start symmetric, and see nothing along J's null space. So
the cost is sampled along that space, and along unknowns that never moved.

A vanishing column of J has three causes. The unknown has no effect anywhere, which is
harmless. The cost rises on both sides, which is a minimum. Or the model responds only
somewhere else, like a peak that has left the data: that is a plateau.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import largest, norm, scramble
from jaxho._core.problem import Point
from jaxho._core.state import Setup
from jaxho._core.stopping import Optimality
from jaxho._core.subproblem import Subproblem

# Random moves in the null space. Each direction is tried both ways, and at a tenth of its length.
_PERTURBATIONS = 12
# One changes no unknown by more than this share, nor by more than would double the residual.
_LONGEST = 0.3
# J is rank-deficient if this share of a random vector lies in its null space.
_NULL_SHARE = 1e-2
# Each probe moves one unknown to `multiple · x + shift · size`. The first two are its sides.
_MULTIPLES = (1.0, 1.0, 0.5, 0.1, 1e-2, 1e-4, 10.0, 1e3, 1e6, -1.0)
_SHIFTS = (0.1, -0.1) + (0.0,) * 8
_MAX_UNKNOWNS = 8
# Changes under this many rounding units are none, in an unknown or in ‖r‖.
_UNCHANGED = 1e3
# A response is no mere slope if it is this many times what the column of J accounts for.
_NONLINEAR = 100
# The best point uphill raises ‖r‖ by about this share: the model responds, and little is lost.
_IDEAL_RISE = 1e-2


class Escape(NamedTuple):
    """What the samples around a stop have shown."""

    point: Point  # where to start again; its norm is infinite if nowhere
    downhill: Array  # that point is lower, so the stop is no minimum
    plateau: Array
    evaluations: Array


class _Survey(NamedTuple):
    samples: Array
    pending: Array  # the insensitive unknowns that are still to be probed
    rises: Array  # on how many sides of the present unknown the cost rises
    responds: Array  # whether it has an effect elsewhere
    minimum: Array  # some unknown is at a minimum
    plateau: Array  # some unknown is on a plateau
    best: Point
    score: Array  # its relative change in ‖r‖ if that is a fall; otherwise positive


def least_fall(setup: Setup) -> Array:
    """The relative fall in ‖r‖ that tells a better minimum from the same one."""
    return setup.problem.traits.eps**0.5 + setup.settings.rtol**2


def never_moved(setup: Setup, x: Array, size: Array) -> Array:
    """The unknowns whose gradient vanished all the way, as it does by symmetry."""
    return abs(x - setup.x0) <= _UNCHANGED * setup.problem.traits.eps * size


def no_escape(sub: Subproblem) -> Escape:
    no = sub.xp.asarray(False)
    return Escape(sub.point.only_if(np.False_), no, no, sub.xp.int32(0))


def survey(setup: Setup, sub: Subproblem, optimality: Optimality, success: Array) -> Escape:
    """Sample the cost around a stop. This needs no evaluation at a regular minimum."""
    xp, x, size, problem = sub.xp, sub.point.x, sub.size, sub.problem
    eps, margin = problem.traits.eps, least_fall(setup) + sub.linear.noise / sub.norm**2
    insensitive = xp.isfinite(optimality.sensitivity)
    # With no response at all the data have said nothing, and a far point would be a mere guess.
    blind = xp.all(insensitive)
    lengths = xp.where(sub.free, size * xp.fmin(_LONGEST, sub.norm / sub.columns), 0)
    # Where the gradient is level although the model promises much, J is about to lose rank.
    floor = xp.where(success & ~optimality.stationary, sub.inverse.bottom, 0)
    floor = xp.maximum(floor, eps * sub.inverse.top)
    unmoved = success & never_moved(setup, x, size)

    def perturbation(seed: Array) -> tuple[Array, Array]:
        """A direction in multiples of `lengths`, and any part of it that mixes columns of J."""
        noise = scramble(x, seed)
        null = sub.inverse.null_part(noise * lengths / sub.scale, floor) * sub.scale
        null = xp.where(lengths > 0, null / lengths, 0)
        deficient = largest(null) > _NULL_SHARE
        direction = xp.where(deficient, null, xp.where(unmoved & sub.free, noise, 0))
        mixing = xp.where(insensitive, 0, null)
        mixing = xp.where(largest(mixing) > _NULL_SHARE, mixing / norm(mixing), 0)
        return direction * xp.reciprocal(largest(direction)), mixing

    direction, first_mixing = perturbation(xp.int32(0))
    perturbations = xp.where(xp.any(direction != 0), xp.int32(_PERTURBATIONS), 0)
    multiples, shifts = xp.asarray(_MULTIPLES, x.dtype), xp.asarray(_SHIFTS, x.dtype)

    def going(now: _Survey) -> Array:
        probing = xp.any(now.pending) & (now.samples < perturbations + _MAX_UNKNOWNS * len(_SHIFTS))
        return (now.samples < perturbations) | probing

    def sample(now: _Survey) -> _Survey:
        probing, k = now.samples >= perturbations, (now.samples - perturbations) % len(_SHIFTS)
        axis = probing & (xp.arange(x.size) == xp.argmax(now.pending))
        short, back = now.samples % 2 == 1, now.samples % 4 >= 2
        direction, mixing = perturbation(now.samples // 4)
        step = xp.where(back, -lengths, lengths) * direction
        # The samples cover a line. In a wider null space they can miss a narrow way down.
        wide = xp.any(mixing != 0) & (abs(xp.sum(mixing * first_mixing)) < 1 - _NULL_SHARE**2)
        moved = xp.where(axis, multiples[k] * x + shifts[k] * size, x)
        moved = xp.where(probing, moved, x + xp.where(short, step / 10, step))
        moved = bounds.clip(problem.box, moved)
        point = xp.unless_it_fails(
            lambda: problem.evaluate(moved, sub.point.output is not None, going(now)),
            sub.point._replace(norm=sub.point.norm * np.nan),
            problem.traits.opaque,
        )
        change = point.norm / sub.point.norm - 1
        linear = xp.sum(xp.where(axis, optimality.sensitivity * abs(moved - x) / size, 0))
        least = _UNCHANGED * eps + sub.linear.noise / sub.norm**2
        responds = abs(change) > _NONLINEAR * linear + least
        rising = (change > 2 * linear + 16 * eps) | xp.all(moved == x)
        rises = now.rises + (probing & (k < 2) & rising).astype(np.int32)
        minimum, last = rises == 2, probing & (k == len(_SHIFTS) - 1)

        worth_a_climb = responds & ~blind & xp.where(probing, (k >= 2) & ~minimum, wide)
        score = xp.where(worth_a_climb, abs(xp.log(abs(change) / _IDEAL_RISE)), np.inf)
        score = xp.where((change < -margin) & ~(blind & probing & (k >= 2)), change, score)
        responds = probing & (now.responds | responds)
        best, score = xp.select(score < now.score, (point, score), (now.best, now.score))
        return _Survey(
            samples=now.samples + 1,
            pending=now.pending & ~(axis & last),
            rises=xp.where(last, 0, rises),
            responds=responds & ~last,
            minimum=now.minimum | minimum,
            plateau=now.plateau | (last & responds & ~minimum),
            best=best,
            score=score,
        )

    nowhere, no, _, zero = no_escape(sub)
    start = _Survey(zero, insensitive, zero, no, no, no, nowhere, nowhere.norm)
    end = xp.while_loop(going, sample, start)
    return Escape(end.best, end.score < 0, end.plateau | (blind & ~end.minimum), end.samples)
