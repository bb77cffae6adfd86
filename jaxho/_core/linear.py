"""The linear model of one step, as the iteration uses it.

Within a step the residual is divided by a `unit` close to its norm, and the unknowns by
their `size`, so that no square overflows. J below is the Jacobian in those units.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxho._core.arrays import NO, YES, namespace, norm
from jaxho._core.problem import Point, Rows, Traits
from jaxho._jax.jacobians import VectorFunction

# How many rounding units of error a well-written model is allowed.
ROUNDING_MARGIN = 4.0
# Terms that cancel inside a model make its rounding error up to this many times what J implies.
CANCELLATION = 25
# In the scaled J, a column may be this many times as long as the residual. Few are, unless their
# unknown is far from its zero or the fit is nearly exact.
MAX_WEIGHT = 30


class Trial(NamedTuple):
    """An evaluated step."""

    point: Point
    reduction: Array  # the fall in the sum of squares; minus infinity if the trial was dropped
    evaluations: Array

    @classmethod
    def of(cls, point: Point, reduction: Array, wanted: Array) -> "Trial":
        return cls(point, reduction, wanted.astype(np.int32)).only_if(reduction > -np.inf)

    def only_if(self, condition: Any) -> "Trial":
        reduction = namespace(self.point.x).where(condition, self.reduction, -np.inf)
        return Trial(self.point, reduction, self.evaluations)


class Newton(NamedTuple):
    """What the undamped model says of the current point."""

    step: Array
    projected: Array  # the norm of the part of the residual that the step removes
    noise_only: Array  # whether rounding explains all of that part
    rounding: Array  # the norm of the rounding error in it
    reliable: Any = YES  # whether the factorisation is accurate enough to say so
    deficient: Any = YES  # J may have a null space
    nullity: Any = np.float32(0)  # the dimension of that space, give or take a constant
    faint: Any = np.float32(0)  # further directions that rounding may have kept out of it
    absent: Any = np.float32(0)  # columns that are held or zero, and that neither count includes
    recedes: Any = NO  # the minimum is at infinity, and its cost as good as reached
    root: Any = None  # a small matrix R with RᵀR = JᵀJ, if the factorisation has one


class CovarianceRoot(NamedTuple):
    """`(JᵀJ)⁻¹` as `directions @ directions.T`, over the directions that are `ranked`."""

    directions: Array
    ranked: Array
    undetermined: Array  # the unknowns that take part in the other directions
    reliable: Array


class Inverse(Protocol):
    """A factorisation of J with weighted columns. It is a pytree.

    On the host, a damping or vector may have leading axes: one entry for each trial.
    """

    @property
    def projected_residual(self) -> Array:
        """The projected residual."""

    @property
    def max_eigenvalue(self) -> Array:
        """The largest eigenvalue of JᵀJ, or an estimate."""

    @property
    def min_eigenvalue(self) -> Array:
        """The smallest eigenvalue that can be resolved."""

    def below(self, damping: Array) -> Array:
        """The largest eigenvalue under `damping`; zero if there is none or it is unknown."""

    def damped(self, damping: Array) -> VectorFunction:
        """The map from a projection of v to −(JᵀJ + λI)⁻¹Jᵀv."""

    def step(self, damping: Array, curvature: Array | None) -> tuple[Array, Any]:
        """The damped step d, with any `curvature` S added to JᵀJ if the sum is definite; and dᵀSd.

        S is given only if the lineariser `takes_curvature`.
        """

    def predicted_reduction(self, step: Array) -> Array:
        """The predicted fall in the sum of squares."""

    def newton(self) -> Newton:
        """The undamped step."""

    def null_part(self, step: Array, floor: Array) -> Array:
        """The part of `step` along eigenvectors of JᵀJ whose eigenvalues are below `floor`."""


class Linear(abc.ABC):
    """The residual r and its Jacobian J at one point.

    Attributes:
        gradient: Jᵀr.
        columns: the norms of the columns of J.
        scatter: the norm of as much of r as the unknowns can reach.
        rounding: an estimate of the norm of the rounding error in r.
        noise: an estimate of the rounding error in the sum of squares.
        accuracy: the relative error of the entries of J.
        jacobian_evals, residual_evals: what this cost.
        stores_matrix: if not, a projection costs far more than an evaluation.
        cheap_to_damp: another λ costs next to nothing: one factor serves all, or it is small.
        estimated: J is no true Jacobian, so it cannot certify a stop.
        judges_only: J was evaluated to judge the point, and no step may follow.
        wrong_pattern: J was taken to be sparser than it is.
    """

    gradient: Array
    columns: Array
    point: Point
    unit: Array
    scatter: Array
    rounding: Array
    noise: Array
    accuracy: float = 0.0
    jacobian_evals: Array | int = 1
    residual_evals: Array | int = 0
    stores_matrix: bool = True
    cheap_to_damp: bool = True
    estimated: Array | bool = False
    judges_only: Array | bool = False
    wrong_pattern: Array | np.bool_ = NO

    @abc.abstractmethod
    def factor(self, weights: Array) -> Inverse:
        """Factor J with its columns times `weights`. A zero holds that unknown still."""

    def probe(self, inverse: Any, x: Array, wanted: Array) -> tuple[Trial, Array]:
        """Evaluate `x`, and project what the linear model missed there. Corrections need this."""
        raise NotImplementedError

    def derive(self, inverse: Any, function: Callable[..., Array], steps: Sequence[Array]) -> Array:
        """Project `function(residual function, x, *steps)`, which needs JAX."""
        raise NotImplementedError

    def evaluate(self, inverse: Any, x: Array, wanted: Array) -> Trial:
        """The trial of `probe` alone."""
        return self.probe(inverse, x, wanted)[0]

    def trial(self, point: Point, wanted: Array) -> Trial:
        """The trial of `point`, with a reduction that is as accurate as the two norms are."""
        before, after = self.point.norm / self.unit, point.norm / self.unit
        return Trial.of(point, (before - after) * (before + after), wanted)

    def has_spike(self, wanted: Array) -> Any:
        """Whether an unknown reaches only some rows, and no more than there are unknowns.

        This test and the next two cost passes over J, so they may say no unless they are `wanted`.
        """
        return NO

    def reaches_few_rows(self, wanted: Array) -> Any:
        """Whether all unknowns together reach under half of the rows, and no more than one each."""
        return NO

    def is_stiff(self, newton: Newton, wanted: Array) -> Any:
        """Whether a few rows are so heavy that the step cannot see the others."""
        return NO

    def norms(self, norm: Array) -> Array:
        """For each unknown, the norm of the rows that its effect is judged against."""
        return norm

    def may_be_symmetric(self, x: Array, start: Array) -> Any:
        """The unknowns for which it is a sign of a saddle to have hardly moved from the `start`."""
        return YES

    def scale(self, size: Array, columns: Array, lightest: Array, first_norm: Array) -> Array:
        """The units in which steps are damped, given the norms of J's `columns` per `size`.

        An unknown far from its zero would hardly be damped in units of its size, and would
        hide the other columns from the factorisation. So no column may outweigh both a
        multiple of the residual and the `lightest` column.
        """
        xp = namespace(size)
        most = xp.maximum(MAX_WEIGHT * self.point.norm * (1 / self.unit), lightest)
        return size * xp.fmin(most / columns, 1)

    def newton(self, inverse: Any, root_damping: Array, rtol: Array) -> Newton:
        """`inverse.newton()`, unless the step's first `damping` shows that `rtol` is far off."""
        return inverse.newton()

    def pull(self, other: Point) -> Array:
        """Jᵀ times the residual at another point. See `Lineariser.takes_curvature`."""
        raise NotImplementedError

    def memory(self, end: Point, scale: Array, doubted: Array) -> Any:
        """What the next step is told, after a move to `end` or a stop that was `doubted`."""
        return None

    def covariance_root(self, weights: Array) -> CovarianceRoot:
        """For J with its columns times `weights`. See `Lineariser.for_covariance`."""
        raise NotImplementedError


class Lineariser(abc.ABC):
    """Makes the linear model of each step. It is frozen, since it is part of a program's key."""

    @property
    def keeps_output(self) -> bool:
        """Whether points must carry the model's output."""
        return False

    @property
    def takes_curvature(self) -> bool:
        """Whether it has `Linear.pull` and a `CurvedInverse`, which quasi-Newton steps need."""
        return False

    @property
    def prefers_host(self) -> bool:
        """Whether its work is done on the host, so that a compiled loop gains nothing."""
        return False

    @abc.abstractmethod
    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> Linear:
        """Linearise at `point`."""

    def entries(self, rows: int, columns: int) -> int:
        """How many numbers a step on the host handles outside compiled code."""
        return rows * columns

    def first_memory(self, point: Point) -> Any:
        """The `memory` of the first step."""
        return None

    def for_covariance(self) -> "Lineariser | None":
        """One with no memory whose models have a `covariance_root`, if there is any."""
        return None

    def for_derivatives(self, traits: Traits) -> "Lineariser | None":
        """One whose SVD preconditions derivatives of the solution, or None to iterate."""
        return None

    def preconditioner(
        self, problem: Rows, point: Point, size: Array, unit: Array, free: Array
    ) -> VectorFunction | None:
        """For that iteration: about `(JᵀJ)⁻¹` over the `free` unknowns, if it is to be had."""
        return None


def rounding_error(eps: float, columns: Array, x: Array, length: Array) -> Array:
    """The norm of the rounding error in r, when only the norms of J's columns are known."""
    return ROUNDING_MARGIN * eps * (norm(columns * x) + length)
