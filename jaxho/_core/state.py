"""What the iteration is told, and what it carries from step to step."""

from typing import Any, NamedTuple

from jax import Array

from jaxho._core.corrections import Correction
from jaxho._core.dampings import Damping
from jaxho._core.linear import Lineariser
from jaxho._core.problem import Point, Rows


class Method(NamedTuple):
    """The parts that plug into the iteration. All are fixed at compile time."""

    lineariser: Lineariser
    correction: Correction
    damping: Damping
    retries: bool = True  # search on within a step; lanes in lockstep take a new step instead
    accelerated: bool = False  # try an undamped quasi-Newton step before any damped one
    climbs: bool = True  # a doubtful stop may be left uphill, in the hope of a lower one
    fallback: "Method | None" = None  # takes over a step on which this method keeps failing
    yields: bool = False  # to the other lanes: it pauses a long search, and gives up on a drift


class Settings(NamedTuple):
    """The numbers that steer the iteration. `scale` is None for automatic scaling."""

    atol: Array
    rtol: Array
    max_steps: Array
    scale: Array | None
    negligible: Array  # at a singular root, this share of the first ‖r‖ counts as zero


class Setup(NamedTuple):
    """All that a solve starts from."""

    problem: Rows
    method: Method
    settings: Settings
    x0: Array
    status: Array  # not zero if the front end found a fault


class Polish(NamedTuple):
    """The closing undamped steps, and how the point before the last one was judged."""

    steps: Array
    setbacks: Array  # those of them that made things worse
    decrement: Array
    length: Array
    stationary: Array


class Secants(NamedTuple):
    """What the steps taken have shown of the curvature that JᵀJ lacks."""

    newton: Array  # the Gauss–Newton step at the previous point
    slope: Array  # Jᵀr / ‖r‖², with J from there and r from here
    curvature: Array | None  # the estimate, if the method uses one
    unresolved: Array  # quasi-Newton steps in a row whose gain was lost in rounding


class Incumbent(NamedTuple):
    """A doubtful stop that the solve has left, and returns to unless it finds a lower one."""

    point: Point
    status: Array  # zero if there is none
    deadline: Array  # the step by which it must be beaten
    climbs: Array  # how often a stop was left uphill


class State(NamedTuple):
    """The state between two steps."""

    point: Point
    previous: Point  # what to go back to if a closing step does harm
    lowest: Point | None  # the best point so far, if steps may go uphill
    first_norm: Array
    typical: Array  # the size below which an unknown is no longer scaled by its own value
    least_unit: Array  # keeps J / ‖r‖ in range as the residual vanishes
    root_damping: Array  # √λ, which has the units of the residual; zero before the first step
    failures: Array  # failed attempts since the last accepted step
    was_small: Array  # the last undamped step was within rtol
    polish: Polish
    secants: Secants | None
    incumbent: Incumbent | None
    search: Any  # the last one, if the method `yields` and so may have paused it
    idle: Array | None  # for such a method, the steps in a row that gained next to nothing
    memory: Any
    status: Array
    steps: Array
    jacobian_evals: Array
    residual_evals: Array
