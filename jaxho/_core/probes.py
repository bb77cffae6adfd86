"""Steps that tell a minimum from a saddle or a plateau, where the Jacobian cannot.

Exact derivatives keep a symmetric start symmetric, and see nothing along J's null space. So the
cost is sampled along that space: at random, and then by line searches, since the way down from a
saddle can be too narrow to hit by chance. Next comes the far side of infinity, then single
unknowns that take part in that space, and last all with no effect together. Each probe is corrected
like any other step, which refits the other unknowns. From a lower one the solve goes on.

Two kinds of probe come before those. A stop with some gradient left is tried along a longer
undamped step. And since a warm start can leave an unknown as still as a symmetry does, a few checks
follow: if J has full rank and foretells the cost in each, the rest is spared.

A vanishing column of J has three causes. The unknown has no effect anywhere, which is
harmless. The cost rises on both sides, which is a minimum. Or the model responds only
somewhere else, like a peak that has left the data: that is a plateau.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxho._core import bounds
from jaxho._core.arrays import NO, YES, finite_or_zero, namespace, scramble
from jaxho._core.stopping import Tests
from jaxho._core.subproblem import Subproblem

# Each of this many random directions is tried both ways, at these shares of the unknowns' sizes,
_DIRECTIONS, _LONG, _SHORT = 4, 0.3, 0.03
# where no size counts as more than would change r by this many times its norm.
_MAX_EFFECT = 3.0
# Beside a saddle or a maximum, the undamped step can be too short for the cost to show its gain.
# So it is extended both ways to this share of those sizes. A crest can be shallow, so this share of
# the least gain will do there, over rounding. With less, it would creep down valleys to infinity.
_EXTENDED, _AHEAD_GAIN = 0.1, 0.02
# A rise over a short one counts from this share of the least gain on, since it is of second order.
_LEAST_RISE = 0.1
# A saddle needs the Hessian to differ from JᵀJ by its least eigenvalue. A check may miss its
# forecast by this share of what that difference would do along its longest component.
_FORETOLD = 0.125
# If the cost rises, this many line searches follow. Each samples both sides and moves towards the
# vertex of their parabola. Then all distances shrink, so that higher terms fade.
_LINES, _SHRINK = 24, 0.86
# A valley that leads to infinity may go on down from minus infinity. It is sampled there on a
# ladder of this many multiples, from the rounding unit up to this. The first that gains wins.
_RUNGS, _TOP_RUNG = 11, 0.3
# This share of the least gain will do there: the valley is the same, and it is at its flattest.
_ACROSS_GAIN = 0.25
# Unknowns go there together if they have covered this share of as many decades as the fastest. The
# centre and the width of a flattened peak do, while its height drifts about half as far.
_IN_STEP = 0.65
# An unknown with no effect lies on a plateau, with no valley to cross, unless it grew this much.
_RUN_OFF = 100
# An unknown takes part in the null space if it keeps this share of a random move there.
_NULL_SHARE = 1e-2
# Up to this many such unknowns move alone: to either side by this share,
_MAX_UNKNOWNS, _SIDE = 8, 0.1
# and, if both sides rise with no slope between, nearer by this factor for as long as that is felt,
# down to this power of eps. Nothing else finds the place of an edge that lies far from zero.
_NEARER, _NEAREST = 3, 0.8
# Then they move to these multiples, since a start can be in the wrong units.
_MULTIPLES = 0.5, 0.1, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12, 1e-30, 10, 1e3, 1e6, 1e9, 1e12, 1e30, -1
# An unknown may have run off even further than those reach, so it goes back to its start too.
_BACK = 0
# A black box is spared those outside this range, on which an integrator might never finish.
_MODERATE = 1e-4, 1e6
# Then all with no effect leap this often at random, by about this many times their sizes. A dead
# term may need several to change at once, such as its width and the sign of its height.
_LEAPS, _LEAP = 16, 2
# Last, since it can lead very far, they move downhill to gain this many times the least gain.
_CLEAR_GAIN = 4
# A response is no mere slope if it is this many times what the column of J accounts for.
_NONLINEAR = 100
# It is no rounding if it is this many times the usual error in the cost. It may well be that
# faint, where the height of a term is in the wrong units too.
_FELT = 25
# A row for each probe: its seed, which unknown it moves (0 for the null space, and −1 for the
# unmoved too), an amount, its kind, and the rows to skip if neither it nor the last was felt. The
# amount is a share of the sizes, or a multiple.
_CHECK, _SHIFT, _FIRST, _BESIDE, _VERTEX, _MULTIPLE, _ACROSS, _NEAR, _AHEAD = range(9)
_KIND, _SKIP = 3, 4
# The seeds and signs across infinity: both ways along the null space, and on from where it came.
_WAYS = (0, 1), (0, -1), (1, 1)
_AT_RANDOM = [
    (seed, 0, share, _SHIFT)
    for seed in range(_DIRECTIONS)
    for share in (_LONG, -_LONG, _SHORT, -_SHORT)
]
_ALONG_LINES = [(0, 0, _LONG, _FIRST)] + [
    (line + 1, 0, sign * _LONG * _SHRINK**line, kind)
    for line in range(_LINES)
    for sign, kind in ((1, _BESIDE), (-1, _BESIDE), (1, _VERTEX))
]
# Unknowns that never moved have rows of their own, or their steep rise would hide the null space.
_CHECKS = [(seed, 0, _SHORT, _CHECK) for seed in range(_DIRECTIONS)]
_OF_UNMOVED = [(seed, -1, *rest) for seed, _, *rest in _CHECKS + _AT_RANDOM + _ALONG_LINES]
_ALONG_STEP = [(0, 0, sign * _EXTENDED, _AHEAD) for sign in (1, -1)]
_BEFORE_NULL = len(_OF_UNMOVED) + len(_ALONG_STEP)


@functools.cache
def _plan(opaque: bool, eps: float) -> tuple[np.ndarray, int]:
    """The rows of all probes, and how many of them each unknown has to itself."""
    least, most = _MODERATE if opaque else (0, np.inf)
    rungs = int(math.log(_SIDE / eps**_NEAREST, _NEARER))
    each = [
        (sign * _SIDE / _NEARER**rung, _NEAR if rung else _SHIFT, (1 - sign) * (rungs - rung))
        for rung in range(rungs + 1)
        for sign in (1, -1)
    ]
    each += [(multiple, _MULTIPLE, 0) for multiple in _MULTIPLES if least <= abs(multiple) <= most]
    each += [(_BACK, _MULTIPLE, 0)]
    alone = [(0, unknown + 1, *row) for unknown in range(_MAX_UNKNOWNS) for row in each]
    beyond = np.geomspace(max(eps, least), _TOP_RUNG, _RUNGS)
    across = [(seed, 0, sign * multiple, _ACROSS) for multiple in beyond for seed, sign in _WAYS]
    together = [(*row, 0) for row in _ALONG_STEP + _OF_UNMOVED + _AT_RANDOM + _ALONG_LINES + across]
    return np.array(together + alone), len(each)


class Probe(NamedTuple):
    """One step away from a stop."""

    step: Array
    held: Array  # where an unknown that moves alone stays during corrections; NaN for the others
    row: Array  # of the plan; a leap has none of its own, and skips nothing
    slope: Array  # the change in the sum of squares that its column explains; infinite if sensitive
    downhill: Array  # all unknowns with no effect move along the gradient
    last: Array
    origin: Array  # of the next line search
    tolerance: Array  # by how much a check may miss its forecast; zero for other probes


class Findings(NamedTuple):
    """What the probes so far have shown."""

    bounded: Array  # the cost rises on each side of the present unknown that has been tried
    curved: Array  # the cost rises along the null space
    plateau: Array
    origin: Array  # the step to where the line searches have got
    reductions: tuple[Array, Array, Array]  # of the last three probes


def no_findings(sub: Subproblem) -> Findings:
    zero = sub.norm.dtype.type(0)
    return Findings(NO, NO, NO, sub.xp.zeros_like(sub.size), (zero, zero, zero))


def nowhere(sub: Subproblem) -> Probe:
    """Stands for the probe in a turn that makes none."""
    xp, still, zero = sub.xp, sub.xp.zeros_like(sub.size), sub.xp.zeros_like(sub.norm)
    row = xp.zeros(5, still.dtype)
    return Probe(still, still + np.nan, row, zero, NO, YES, still, zero)


def damping(sub: Subproblem) -> Array:
    """The λ that corrects a probe. Without one, nearly null directions would swamp the rest."""
    return sub.problem.traits.eps**0.5 * sub.reference_eigenvalue


def due(tests: Tests, index: Array) -> Array:
    """The first index from this one on whose probe applies to the stop."""
    xp = namespace(tests.projected)
    later = xp.where(tests.symmetric, np.int32(len(_ALONG_STEP)), np.int32(_BEFORE_NULL))
    return xp.where(tests.sloped & (index < len(_ALONG_STEP)), index, xp.maximum(index, later))


def probe(sub: Subproblem, tests: Tests, index: Array, before: Findings, least: Array) -> Probe:
    """The probe with this index, counting from zero. A gain under `least` is none."""
    xp, x = sub.xp, sub.point.x
    plan, each = _plan(sub.problem.traits.opaque, sub.problem.traits.eps)
    searches = (index < _BEFORE_NULL + len(_AT_RANDOM)) | before.curved
    index = xp.where(searches, index, index + len(_ALONG_LINES))
    seed, unknown, share, kind, _ = row = xp.take(plan.astype(x.dtype), index, axis=0, mode="clip")
    noise = scramble(x, seed)
    lengths = sub.size * sub.per_scale * xp.fmin(_MAX_EFFECT * sub.norm / sub.columns, 1)
    ahead = kind == _AHEAD
    faint = xp.where(ahead, sub.newton.step, _null_part(sub, tests, noise * lengths))
    null = finite_or_zero(faint / lengths)  # a direction in which the cost has shown no change
    direction = xp.where(tests.unmoved & (tests.insensitive | (unknown < 0)), noise, null)

    suspects = tests.insensitive | ((abs(null) > _NULL_SHARE) & sub.linear.cheap_to_damp)
    places = xp.cumsum(suspects, dtype=x.dtype)
    count = len(plan) - each * xp.maximum(_MAX_UNKNOWNS - places[-1], 0)
    leap = index.astype(x.dtype) + 1 - count
    together = leap > 0
    held = xp.where(together, tests.insensitive, suspects & (places == unknown))
    end = _ends(sub, share, kind, leap, least)
    change = end - x
    effects = xp.where(tests.insensitive, sub.columns * abs(change) * sub.per_size, np.inf)
    rates = _rates(sub, tests, suspects, share * null * lengths, seed > 0)
    reach, longest, effect, fastest, dead = xp.maxima(
        abs(direction),
        abs(direction) * lengths,
        xp.where(held, effects, 0),
        abs(rates),
        tests.insensitive,
    )
    leaps = xp.where(dead & ~sub.is_blind, _LEAPS + 1, 0)
    stretch = xp.where((reach > _NULL_SHARE) | ahead, share / reach, 0)
    line = stretch * direction * lengths
    across = _across_infinity(x * sub.per_scale, rates / fastest, abs(share), seed > 0)
    wander = xp.where(kind == _ACROSS, across, _along(line, before, kind))
    wander = bounds.inward(sub.problem.box, x, wander)  # or a bound would cut the step to nothing
    checks = (kind == _CHECK) & ~dead & ~sub.newton.deficient & (tests.converged | tests.stationary)
    tolerance = _FORETOLD * sub.inverse.min_eigenvalue * (stretch * longest) ** 2
    return Probe(
        step=xp.where((unknown > 0) | together, xp.where(held, change * sub.per_scale, 0), wander),
        held=xp.where(held, end, np.nan),
        row=xp.where(together & (np.arange(len(row)) == _SKIP), 0, row),
        slope=xp.where(together, np.inf, (2 * sub.norm + effect) * effect),
        downhill=leap > _LEAPS,
        last=(leap >= leaps)
        | ((reach <= _NULL_SHARE) & (places[-1] == 0) & (index == _BEFORE_NULL)),
        origin=xp.where((kind == _FIRST) | (kind == _VERTEX), wander, before.origin),
        tolerance=xp.where(checks, tolerance, 0),
    )


def following(
    made: Probe, found: Findings, index: Array, surplus: Array, least: Array
) -> tuple[Array, Array]:
    """The index of the next probe and whether there is one, given the gain over the forecast."""
    xp, foretold = namespace(made.step), abs(surplus) < made.tolerance
    felt = found.bounded & (made.slope == 0) & (xp.minimum(*found.reductions[1:]) < -least)
    index = index + xp.where(felt, 0, made.row[_SKIP]).astype(index.dtype)
    checked = len(_ALONG_STEP) + len(_CHECKS)
    index = xp.where((made.row[_KIND] == _CHECK) & ~foretold, checked, index + 1)
    return index, ~made.last & ~(foretold & (index == checked))


def _null_part(sub: Subproblem, tests: Tests, step: Array) -> Array:
    """The part of a `step` that J does not respond to."""
    xp, inverse = sub.xp, sub.inverse
    # Where the gradient is level although the model promises much, J is about to lose rank.
    floor = xp.where(tests.level & ~tests.stationary, inverse.min_eigenvalue, 0)
    floor = xp.maximum(floor, sub.problem.traits.eps * sub.reference_eigenvalue)
    return xp.where(sub.free, inverse.null_part(xp.where(sub.free, step, 0), floor), 0)


def _along(line: Array, before: Findings, kind: Array) -> Array:
    """The step to the end of `line`, or towards the vertex of the last three probes on it."""
    xp, (middle, ahead, behind) = namespace(line), before.reductions
    vertex = (ahead - behind) / (2 * abs(2 * middle - ahead - behind))
    vertex = xp.clip(finite_or_zero(vertex), -1, 1)
    origin = xp.where(kind >= _BESIDE, before.origin, 0)
    return xp.where(kind == _VERTEX, (origin + vertex * line) * _SHRINK, origin + line)


def _rates(sub: Subproblem, tests: Tests, suspects: Array, null: Array, onward: Array) -> Array:
    """How fast each unknown grows along a valley, relative to itself; infinite on a plateau.

    The valley runs along the `null` step, or else `onward` from where the `suspects` came, which
    picks it out if the null space has several directions.
    """
    xp, x = sub.xp, sub.point.x
    travelled = xp.where(suspects, xp.log(abs(x) / sub.typical), 0)
    rates = finite_or_zero(xp.where(onward, travelled, null * sub.scale / x))
    ran_off = (travelled > math.log(_RUN_OFF)) & ~sub.is_blind
    return xp.where(tests.insensitive & ~ran_off, np.inf, rates)


def _across_infinity(x: Array, rates: Array, multiple: Array, onward: Array) -> Array:
    """The step to the far side of a valley along which `x` grows at these relative `rates`.

    Unknowns that go to infinity, at a rate of 1, are multiplied by minus `multiple`, and those that
    go to zero are divided by it. An exponential that has flattened to a line then bends anew.
    The rates `onward` from where the unknowns came are rough, so they are rounded.
    """
    xp, rates = namespace(x), finite_or_zero(rates)
    rates = xp.where(onward, xp.where(abs(rates) > _IN_STEP, xp.sign(rates), 0), rates)
    return -(1 + multiple) * x * xp.where(rates < -0.5, 1 / multiple, rates)


def _ends(sub: Subproblem, share: Array, kind: Array, leap: Array, least: Array) -> Array:
    """Where each unknown would go if it moved: alone, at random in a `leap`, or downhill."""
    xp, x = sub.xp, sub.point.x
    end = xp.where((kind == _MULTIPLE) & (x != 0), share * x, x + share * sub.size)
    end = xp.where(share == _BACK, sub.start, end)
    end = xp.where(leap > 0, x + _LEAP * sub.size * scramble(x, abs(leap)), end)
    slopes = sub.linear.gradient * sub.growth * sub.per_size
    end = xp.where(leap > _LEAPS, x - _CLEAR_GAIN / 2 * least / slopes, end)
    return bounds.clip(sub.problem.box, xp.where(xp.isfinite(end), end, x))


def judge(
    sub: Subproblem, before: Findings, made: Probe, reduction: Array, moved: Array, least: Array
) -> tuple[Array, Findings]:
    """Whether a probe leads down, and the findings with it. A `reduction` under `least` is none."""
    xp, noise = sub.xp, sub.linear.noise
    # A J of zeros shows no rounding, but a last digit of r can still change.
    unseen = xp.where(sub.is_blind, sub.problem.traits.eps * sub.norm**2, noise)
    rises = ~(-reduction <= unseen) | ~moved  # a bound is as good as a rise
    felt = _NONLINEAR * made.slope + xp.minimum(least, _FELT * noise)
    responds = (abs(reduction) > felt) & (abs(reduction) < np.inf)
    _, unknown, share, kind, _ = made.row
    side, far = (unknown > 0) & (kind == _SHIFT), kind == _MULTIPLE
    short = (unknown == 0) & (kind != _ACROSS) & (abs(share) < 2 * _SHORT)
    findings = Findings(
        bounded=(side & rises & (before.bounded | (share > 0))) | (~side & before.bounded),
        curved=before.curved | (short & rises & (-reduction > _LEAST_RISE * least)),
        plateau=before.plateau | (far & (responds | sub.is_blind) & ~before.bounded),
        origin=made.origin,
        reductions=(*before.reductions[1:], reduction),
    )
    # Far more than J foretold is luck, at a place so remote that no probe would lead back from it.
    lucky = made.downhill & (reduction > _NONLINEAR * _CLEAR_GAIN * sub.size.size * least)
    enough = xp.where(kind == _ACROSS, _ACROSS_GAIN * least, least)
    enough = xp.where(kind == _AHEAD, 2 * noise + _AHEAD_GAIN * least, enough)
    lower = (reduction > enough) | (far & (reduction > felt))
    return lower & (kind != _CHECK) & ~lucky & ~(far & sub.is_blind), findings
