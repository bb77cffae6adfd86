"""What the iteration is told, and what it carries from step to step."""

from typing import Any, NamedTuple

from jax import Array

from jaxho._core.corrections import Correction
from jaxho._core.dampings import Control, Damping, Sweep
from jaxho._core.linear import Lineariser
from jaxho._core.problem import Point, Rows


class Fallback(NamedTuple):
    """Trials side by side: once, after this many lone ones have failed, or in place of them all.

    A second sweep would repeat the first, since λ stops rising long before a lone step is short.
    """

    correction: Correction
    sweep: Sweep
    failures: int | None


class Method(NamedTuple):
    """The parts that plug into the iteration. All are fixed at compile time."""

    lineariser: Lineariser
    correction: Correction  # of a lone trial
    damping: Damping
    fallback: Fallback | None = None
    secants: bool = False  # learn from the steps taken what Gauss–Newton lacks
    probes: bool = True  # look around a doubtful stop; without that, such a stop is a failure
    quick: "Method | None" = None  # what the members of a batch try first, side by side


class Settings(NamedTuple):
    """The numbers that steer the iteration. `scale` is None for automatic scaling."""

    atol: Array
    rtol: Array
    max_steps: Array
    scale: Array | None
    negligible: Array  # at a singular root, this share of the first ‖r‖ counts as zero
    cost_rounding: Array | None = None  # what the sum of squares may err by, unseen by J
    least_nullity: Array | None = None  # of a solve that this one goes on with


class Setup(NamedTuple):
    """All that a solve starts from."""

    problem: Rows
    method: Method
    settings: Settings
    x0: Array
    status: Array  # not zero if the front end found a fault


class Secant(NamedTuple):
    """The last step, and what the steps so far have shown of the curvature that JᵀJ lacks."""

    move: Array
    newton: Array  # the Gauss–Newton step at the point that it left
    norm: Array  # of the residual there
    slope: Array | None  # Jᵀr / ‖r‖² per size, with J from there and r from here
    curvature: Array | None  # Σ rᵢ∇²rᵢ / ‖r‖², for steps in multiples of the sizes


class State(NamedTuple):
    """The state between two steps."""

    point: Point
    best: Point | None  # the lowest point so far, if steps may go uphill
    first_norm: Array
    typical: Array  # the size below which an unknown is no longer scaled by its own value
    least_unit: Array  # keeps J / ‖r‖ in range as the residual vanishes
    control: Control
    projected: Array  # the norm of the projected residual before the last step
    least_nullity: Array  # see `stopping.least_nullity`
    absent: Array  # as in `Newton`, at the last step
    idle: Array  # steps in a row that gained next to nothing
    secant: Secant | None
    memory: Any  # the lineariser's
    status: Array
    steps: Array
    jacobian_evals: Array
    residual_evals: Array
