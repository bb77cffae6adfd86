"""The linear model with the whole Jacobian in memory. One SVD serves every damping."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array

from jaxho._core.arrays import NO, YES, finite_or_zero, namespace, norm
from jaxho._core.linear import ROUNDING_MARGIN, CovarianceRoot, Linear, Lineariser, Newton, Trial
from jaxho._core.problem import Point, Problem, Rows, Traits
from jaxho._jax.jacobians import VectorFunction
from jaxho._jax.regions import MAX_ENTRIES
from jaxho._linear import stacks, stiffness
from jaxho._linear.sources import Automatic, Jacobian, Source
from jaxho._linear.svd import thin_svd

# The SVD errs by up to this many rounding units of the largest value, and differences by as many
# times their usual error. So a direction below that may seem to come and go.
FAINT = 30
# An entry under this share of its column's largest counts as none: a peak's tail never vanishes.
_COUNTS = 0.02


class Spectral(NamedTuple):
    """`J = leftᵀ · diag(values) · right`. Values lost in rounding are set to zero."""

    left: Array
    values: Array
    right: Array
    projected_residual: Array
    max_eigenvalue: Array
    min_eigenvalue: Array
    undamped: Newton

    @classmethod
    def of(
        cls,
        matrix: Array,
        columns: Array,
        residual: Array,
        row_noise: Array,
        eps: float,
        idle_rows: Any = 0,
    ) -> "Spectral":
        """Factor `matrix`, given the norms of its `columns` and the rounding in each row.

        `idle_rows` counts the rows that are zero in both `matrix` and `residual`.
        """
        xp = namespace(matrix)
        left, values, right = thin_svd(matrix.T)
        largest, least, none = xp.max(values), xp.min(values), values.dtype.type(0)

        def ranks() -> tuple[Any, ...]:
            kept, weak, lost = stacks.resolved(values, right, columns, largest, eps)
            faint = kept & (values <= FAINT * eps * largest)
            kinds = weak, lost, faint, ~kept & ~lost
            counts = xp.sums(*(flags.astype(values.dtype) for flags in kinds))
            return kept, xp.min(xp.where(kept, values, largest)), *counts

        # No vector mixes more than all columns. One of zeros may have a stand-in among the values.
        clear = xp.minimum(least, xp.min(columns)) > stacks.WEAK * eps**0.5 * xp.sum(columns)
        full = YES, least, *[none] * 4
        kept, least, weak, lost, faint, absent = xp.skip_unless(~clear, ranks, full)
        projected = xp.where(kept, xp.matvec(left, residual), 0)
        noise = xp.matvec(abs(left), row_noise)
        signals = (abs(projected) > noise).astype(values.dtype)
        square, rounding, signals = xp.sums(projected * projected, noise * noise, signals)
        # A row that is met and has left, as a hinge can, takes its direction along harmlessly.
        excused = xp.maximum(idle_rows - max(len(matrix) - len(columns), 0), 0)
        newton = Newton(
            step=xp.vecmat(xp.where(kept, -projected / values, 0), right),
            projected=xp.sqrt(square),
            noise_only=signals == 0,
            rounding=xp.sqrt(rounding),
            deficient=(weak > 0) | (len(values) < len(columns)),
            nullity=lost - excused,
            faint=faint,
            absent=absent,
            root=values[:, None] * right,
        )
        values = xp.where(kept, values, 0)
        return cls(left, values, right, projected, largest * largest, least * least, newton)

    def below(self, damping: Array) -> Array:
        xp, squares = namespace(self.values), self.values**2
        return xp.max(xp.where(squares < damping, squares, 0))

    def project(self, vector: Array) -> Array:
        return namespace(vector).matvec(self.left, vector)

    def damped(self, damping: Array) -> VectorFunction:
        xp = namespace(self.values)
        squares = self.values * self.values + damping[..., None]
        filtered = xp.where(self.values > 0, -self.values / squares, 0)
        return lambda projected: xp.vecmat(filtered * projected, self.right)

    def damping_for(self, radius: Array) -> Array:
        """The least λ at which the step is within `radius` along every singular vector."""
        xp, values = namespace(self.values), self.values
        return xp.maximum(xp.max(values * (abs(self.projected_residual) / radius - values)), 0)

    def step(self, damping: Array, curvature: Array | None) -> tuple[Array, Any]:
        xp = namespace(self.values)
        if curvature is None or not (xp.traced or curvature.any()):
            return self.damped(damping)(self.projected_residual), 0 * damping
        # In a basis where JᵀJ + λI is the identity, so that J's condition is not squared.
        lengths = xp.where(self.values > 0, 1 / xp.sqrt(self.values**2 + damping), 0)
        basis, identity = lengths[:, None] * self.right, xp.eye(lengths.size, dtype=lengths.dtype)
        plain = -lengths * self.values * self.projected_residual
        inverse, definite = xp.invert_definite(
            identity + xp.matmul(basis, xp.matmul(curvature, basis.T))
        )
        step = xp.where(definite, xp.matvec(inverse, plain), plain)
        return xp.vecmat(step, basis), xp.sum(step * (plain - step))

    def predicted_reduction(self, step: Array) -> Array:
        xp = namespace(step)
        change = self.values * xp.matvec(self.right, step)
        return -xp.sum(change * (2 * self.projected_residual + change), axis=-1)

    def newton(self) -> Newton:
        return self.undamped

    def null_part(self, step: Array, floor: Array) -> Array:
        xp = namespace(step)
        kept = 1 - xp.where(self.values > 0, floor / (self.values**2 + floor), 1) ** 2
        return step - xp.vecmat(kept * xp.matvec(self.right, step), self.right)

    def covariance_root(self, accuracy: float) -> CovarianceRoot:
        """For a J whose columns have unit length, and entries of this relative `accuracy`."""
        xp = namespace(self.values)
        ranked, lengths, limit = stacks.rank(self.values, accuracy)
        undetermined = xp.vecmat((~ranked).astype(lengths.dtype), self.right**2) > limit
        directions = xp.where(
            ranked[None, :] | undetermined[:, None], self.right.T * lengths[None, :], 0
        )
        return CovarianceRoot(directions, ranked, undetermined, xp.asarray(True))


def along_steps(function: Callable[..., Array], problem: Problem, *arguments: Array) -> Array:
    """The body of `Linear.derive`."""
    return function(problem.residual, *arguments)


def in_units(problem: Problem, jacobian: Jacobian, size: Array, unit: Array) -> tuple[Array, Array]:
    """r and J from the model's `jacobian`, in the units of a `Linear`."""
    residual, matrix = problem.link.linearise(jacobian.output, jacobian.matrix)
    return residual * (1 / unit), matrix * (size * (1 / unit))[None, :]


class DenseLinear(Linear):
    """J as a matrix of `slopes`, with a row for each unknown. Subclasses factor it."""

    def __init__(
        self, problem: Problem, point: Point, jacobian: Jacobian, size: Array, unit: Array
    ) -> None:
        self.problem, self.point, self.size, self.unit = problem, point, size, unit
        self.xp = namespace(size)
        self.residual, matrix = in_units(problem, jacobian, size, unit)
        self.slopes = matrix.T
        self.residual_evals = jacobian.evaluations

    def probe(self, inverse: Any, x: Array, wanted: Array) -> tuple[Trial, Array]:
        output = self.problem.output(x, wanted)
        residual = self.problem.link(output) * (1 / self.unit)
        predicted = self.xp.vecmat((x - self.point.x) * (1 / self.size), self.slopes)
        change = residual - self.residual  # exactly zero in a row that the step leaves alone
        square, reduction = self.xp.sums(residual * residual, -change * (residual + self.residual))
        kept = None if self.point.output is None else output
        point = Point(x, self.unit * self.xp.sqrt(square), kept)
        return Trial.of(point, reduction, wanted), inverse.project(change - predicted)

    def derive(self, inverse: Any, function: Callable[..., Array], steps: Sequence[Array]) -> Array:
        vector = self.xp.call(along_steps, function, self.problem, self.point.x, each=tuple(steps))
        return inverse.project(vector * (1 / self.unit))


class SpectralLinear(DenseLinear):
    """J as a matrix, factored by an SVD."""

    def __init__(self, lineariser: "Dense", *arguments: Any) -> None:
        super().__init__(*arguments)
        xp, self.lineariser = self.xp, lineariser
        eps, slopes, residual = self.problem.traits.eps, self.slopes, self.residual
        self.accuracy = ROUNDING_MARGIN * lineariser.source.accuracy(eps)
        self.gradient, self.columns = xp.matvec(slopes, residual), norm(slopes)
        slopes, magnitude = abs(slopes), abs(residual)
        # Rounding x alone moves row i by eps·Σ|Jij·xj|; the model can do no better.
        shares = abs(self.point.x) * (1 / self.size)
        terms, reach = xp.sums(slopes * shares[:, None], slopes, axis=0)
        # A row that nothing moves, however large, adds no rounding to any change in the cost.
        self.reach, self.reachable = reach, xp.where(reach > 0, residual, 0)
        self.row_noise = ROUNDING_MARGIN * eps * (terms + abs(self.reachable))
        self.noise, rounding, scatter, self.idle_rows = xp.sums(
            self.row_noise * magnitude,
            self.row_noise**2,
            xp.minimum(magnitude, reach) ** 2,
            (magnitude + reach == 0).astype(reach.dtype),
        )
        self.rounding, self.scatter = xp.sqrt(rounding), xp.sqrt(scatter)

    def factor(self, weights: Array) -> Spectral:
        # LAPACK may not return from a matrix that is not finite.
        matrix, columns = finite_or_zero(self.slopes * weights[:, None]).T, self.columns * weights
        rest = self.reachable, self.row_noise, self.problem.traits.eps, self.idle_rows
        return Spectral.of(matrix, columns, *rest)

    def has_spike(self, wanted: Array) -> Array:
        xp, (unknowns, rows) = self.xp, self.slopes.shape

        def test(reached: Array) -> Array:
            counts = xp.sum(reached, axis=1, dtype=self.columns.dtype)
            return xp.any((counts > 0) & (counts <= min(unknowns, rows - 1)))

        return self._of_reached(test, wanted)

    def reaches_few_rows(self, wanted: Array) -> Array:
        xp, (unknowns, rows) = self.xp, self.slopes.shape

        def test(reached: Array) -> Array:
            count = xp.sum(xp.any(reached, axis=0), dtype=self.columns.dtype)
            return (count > 0) & (count <= min(unknowns, (rows - 1) // 2))

        return self._of_reached(test, wanted)

    def is_stiff(self, newton: Newton, wanted: Array) -> Array:
        parts = self.reach, self.residual, self.columns, self.problem.traits.eps
        lost = wanted & (newton.nullity > 0)
        return lost & self._if_wanted(
            lambda: stiffness.is_stiff(*parts, stiffness.WITH_LOST_RANK), lost
        )

    def _of_reached(self, test: Callable[[Array], Array], wanted: Array) -> Array:
        """A `test` of the entries that count in their column."""

        def run() -> Array:
            slopes = abs(self.slopes)
            return test(slopes > _COUNTS * self.xp.max(slopes, axis=1)[:, None])

        return self._if_wanted(run, wanted)

    def _if_wanted(self, test: Callable[[], Array], wanted: Array) -> Array:
        """Only a large J is worth a branch."""
        large = self.slopes.size > MAX_ENTRIES
        return (self.xp.when if large else self.xp.skip_unless)(wanted, test, NO)

    def pull(self, other: Point) -> Array:
        return self.xp.matvec(self.slopes, self.problem.link(other.output) * (1 / self.unit))

    def covariance_root(self, weights: Array) -> CovarianceRoot:
        accuracy = self.lineariser.source.accuracy(self.problem.traits.eps)
        return self.factor(weights).covariance_root(accuracy)


@dataclasses.dataclass(frozen=True)
class FromSource(Lineariser):
    """A dense Jacobian from `source` at every step."""

    source: Source

    @property
    def keeps_output(self) -> bool:
        return self.source.needs_output

    def __call__(
        self, problem: Rows, point: Point, memory: Any, size: Array, unit: Array
    ) -> Linear:
        assert isinstance(problem, Problem)
        return self.linear(problem, point, self.source(problem, point, size), size, unit)

    def linear(self, *arguments: Any) -> Linear:
        """The model for the arguments of `DenseLinear`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Dense(FromSource):
    """A dense Jacobian, factored by an SVD."""

    @property
    def keeps_output(self) -> bool:
        return True

    @property
    def takes_curvature(self) -> bool:
        return True

    def linear(self, *arguments: Any) -> Linear:
        return SpectralLinear(self, *arguments)

    def for_covariance(self) -> Lineariser:
        return Dense(self.source.most_accurate())

    def for_derivatives(self, traits: Traits) -> Lineariser:
        return Dense(Automatic(traits.forward, repair=False))
