"""What the iteration is told, and what it carries from step to step."""

from typing import Any, NamedTuple

from jax import Array

from jaxho._base.correction import Correction
from jaxho._base.damping import Damping
from jaxho._base.linear import Lineariser
from jaxho._base.problem import Point, Rows


class Method(NamedTuple):
    """The parts that plug into the iteration. All are fixed at compile time."""

    lineariser: Lineariser
    correction: Correction
    damping: Damping
    retries: bool = True  # search on within a step; lanes in lockstep take a new step instead


class Settings(NamedTuple):
    """The numbers that steer the iteration. `scale` is None for automatic scaling."""

    atol: Array
    rtol: Array
    max_steps: Array
    scale: Array | None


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
    decrement: Array
    length: Array
    stationary: Array


class State(NamedTuple):
    """The state between two steps."""

    point: Point
    previous: Point  # what to go back to if a closing step does harm
    lowest: Point | None  # the best point so far, if steps may go uphill
    typical: Array  # the size below which an unknown is no longer scaled by its own value
    least_unit: Array  # keeps J / ‖r‖ in range as the residual vanishes
    root_damping: Array  # √λ, which has the units of the residual; zero before the first step
    failures: Array  # failed attempts since the last accepted step
    was_small: Array  # the last undamped step was within rtol
    polish: Polish
    sensitivity: Array  # ‖column of J‖ / ‖r‖ where that is next to nothing, otherwise infinite
    memory: Any
    status: Array
    steps: Array
    jacobian_evals: Array
    residual_evals: Array
