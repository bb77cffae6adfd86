"""Noise models: from a model's values to residuals of unit variance."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._arguments.losses import Loss
from jaxho._core.arrays import namespace
from jaxho._core.status import Status, first_of
from jaxho._fit.reading.deviance import deviance
from jaxho._fit.reading.forms import Curves
from jaxho._jax.context import is_concrete, static

# The mean of an empty bin is raised by this share of the mean count, or of one count if that is
# less. A larger share would hide curvature that Gauss–Newton steps need, and a smaller one
# would make zero a wall again.
_LIFT = 1e-3
# A mean is negative if it is this many of its rounding errors below zero.
_NEGATIVE = 2
# More counts than this in a bin could move a fit, so its slope must show them to be rounding.
_MAX_ROUNDING = 0.02
# Stands for the infinite residual of a count whose mean is zero. It is above any finite one.
_UNEXPLAINED = 1e3
# Cumulative counts that round by more than this cannot give the mean of a sparse bin at all.
_MAX_QUANTUM = 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noise:
    """Observed values as one real vector, with their weights. Calling it gives the residual.

    Omitted entries stay in place with a residual of zero, so shapes never depend on data.

    The deviance of an empty bin is 2μ, whose root has an infinite slope at zero. So its residual
    is √(2μ + 2δ), continued below zero as a line. That adds a constant, `excess`, to the cost.

    A mean that is a difference of cumulative counts moves in steps of their rounding unit, and may
    be zero in a bin that can well have a count. If the noise is `lenient`, half that unit stands in
    for it. Whoever asks for that must check the result, since the mean may be truly negligible.
    """

    y: Array
    weights: Array | None  # 1/σ, or the inverse of a Cholesky factor
    kept: Array | None
    loss: Loss
    status: Array  # reports unusable values among those kept
    lenient: Any  # a flag, for counts
    poisson: bool = static()
    softness: Array | None = None  # a factor on δ, to hold the mean closer to zero

    def __call__(self, values: Array) -> Array:
        if self.poisson and self.loss.rho is None:
            return self._of_counts(values)[0]
        residual = self.loss(self.standardise(values))
        return self._lifted(residual, values)[0] if self.poisson else residual

    def linearise(self, values: Array, matrix: Array) -> tuple[Array, Array]:
        if self.poisson and self.loss.rho is None:
            residual, slope = self._of_counts(values)
            return residual, self.zero_omitted(matrix) * slope[:, None]
        residual, matrix = self.loss.linearise(*self.linearise_standardised(values, matrix))
        if not self.poisson:
            return residual, matrix
        residual, slope = self._lifted(residual, values)
        return residual, matrix * slope[:, None]

    @property
    def empty(self) -> Array:
        return self.y == 0

    def excess(self) -> Array:
        """What the cost of this residual has over half the deviance."""
        return self._lift() * namespace(self.y).sum(self.empty, dtype=self.y.dtype)

    def mean_rounding(self) -> Array:
        """The rounding error of a mean that is a difference of two cumulative counts."""
        return namespace(self.y).minimum(2 * self.quantum(), _MAX_ROUNDING)

    def cost_rounding(self) -> Array:
        """The error that such means leave in the sum of squares."""
        xp = namespace(self.y)
        scatter = xp.sqrt(xp.sum(1 / xp.maximum(self.y, 1)))
        return xp.stop_gradient(2 * self.quantum() * scatter)

    def quantum(self) -> Array:
        """The step in which such a mean moves."""
        step = float(np.finfo(self.y.dtype).eps) / 2 * self._total()
        return namespace(self.y).minimum(step, _MAX_QUANTUM)

    def is_negative(self, output: Array) -> Array:
        """Whether some mean is clearly below zero, or not above it in a bin with counts."""
        mean = self.replace_omitted(output[: self.y.size])
        return namespace(self.y).any(self.is_below_zero(mean) | self.is_unexplained(mean))

    def trespass(self, mean: Array) -> Array:
        """About how much lower the cost is for the means that are below zero."""
        xp = namespace(mean)
        return xp.sum(xp.where(self.is_below_zero(mean), mean, 0) ** 2) / (2 * self._lift())

    def is_below_zero(self, mean: Array) -> Array:
        return mean < -_NEGATIVE * self.mean_rounding()

    def may_be_rounding(self, mean: Array) -> Array:
        """Flags the means that are no further below zero than rounding could take them."""
        return mean >= -2 * _NEGATIVE * self.quantum()

    def is_unexplained(self, mean: Array) -> Array:
        """Flags the counts whose mean has rounded to zero."""
        least = float(np.finfo(mean.dtype).tiny) * self.y
        return (mean < least) & self.may_be_rounding(mean) & ~self.empty

    def _mean(self, values: Array) -> Array:
        """The mean that each count is compared with."""
        xp, mean = namespace(values), self.replace_omitted(values)
        stand_in = self.quantum() / 2 + (mean - xp.stop_gradient(mean))
        return xp.where(self.lenient & self.is_unexplained(mean), stand_in, mean)

    def _of_counts(self, values: Array) -> tuple[Array, Array]:
        """The residual without a loss, and its slope.

        A start may be so narrow that it leaves counts unexplained. Those have a large, constant
        residual, so that the others can lead the fit to them.
        """
        xp, mean = namespace(values), self._mean(values)
        lost = self.is_unexplained(mean)
        residual, slope = deviance(xp.where(lost, self.y, mean), self.y, self._lift())
        far = -_UNEXPLAINED * xp.sqrt(xp.where(self.empty, 1, self.y))
        return xp.where(lost, far, residual), xp.where(lost, 0, slope)

    def _total(self) -> Array:
        xp = namespace(self.y)
        return xp.stop_gradient(xp.maximum(xp.sum(self.y), 1))

    def _lift(self) -> Array:
        """δ. It is twice as far above zero as rounding could take a mean below."""
        usual = _LIFT * namespace(self.y).minimum(self._total() / self.y.size, 1)
        lift = usual + 4 * _NEGATIVE * self.quantum()
        return lift if self.softness is None else lift * self.softness

    def _lifted(self, residual: Array, mean: Array) -> tuple[Array, Array]:
        """The same lift for a `residual` that has been through a loss, and its slope in that."""
        xp, square = namespace(residual), 2 * self._lift()
        root = xp.sqrt(residual**2 + square)
        lifted = root + xp.where(mean < 0, mean, 0) / xp.sqrt(square)
        return xp.where(self.empty, lifted, residual), xp.where(self.empty, residual / root, 1)

    def standardise(self, values: Array) -> Array:
        """The residual before any loss."""
        if self.poisson:
            return deviance(self._mean(values), self.y, None)[0]
        values = self.replace_omitted(values)
        if self.weights is None:
            return values - self.y
        if self.weights.ndim == 2:
            return namespace(values).matvec(self.weights, values - self.y)
        return (values - self.y) * self.weights

    def linearise_standardised(self, values: Array, matrix: Array) -> tuple[Array, Array]:
        matrix = self.zero_omitted(matrix)
        if self.poisson:
            residual, slope = deviance(self._mean(values), self.y, None)
            return residual, matrix * slope[:, None]
        if self.weights is not None and self.weights.ndim == 2:
            matrix = namespace(values).matmul(self.weights, matrix)
        elif self.weights is not None:
            matrix = matrix * self.weights[:, None]
        return self.standardise(values), matrix

    def replace_omitted(self, values: Array) -> Array:
        return values if self.kept is None else namespace(values).where(self.kept, values, self.y)

    def zero_omitted(self, matrix: Array) -> Array:
        if self.kept is None:
            return matrix
        return namespace(matrix).where(self.kept[:, None], matrix, 0)

    def count(self) -> Array:
        xp = namespace(self.y)
        return xp.int32(self.y.size) if self.kept is None else xp.sum(self.kept, dtype=np.int32)


def with_noise(tree: Any, **changes: Any) -> Any:
    """`tree`, with these changes to any `Noise` in it."""

    def change(node: Any) -> Any:
        return dataclasses.replace(node, **changes) if isinstance(node, Noise) else node

    return jax.tree.map(change, tree, is_leaf=lambda node: isinstance(node, Noise))


def is_covariance(sigma: Any, shape: tuple[int, ...], size: int) -> bool:
    """Whether `sigma` is a covariance matrix for data of this shape, or standard deviations."""
    if sigma.ndim == 0 or sigma.shape == shape:
        return False
    if sigma.shape == (size, size):
        return True
    if sigma.ndim == len(shape) and all(
        n in (1, m) for n, m in zip(sigma.shape, shape, strict=True)
    ):
        return False
    raise ValueError(
        f"sigma has shape {sigma.shape}. It must be a scalar, have the shape of y, {shape}, or be "
        f"a {size} × {size} covariance matrix. "
        "In fit_many, per_fit=('sigma',) gives each fit its own."
    )


def observe(
    x: Any,
    y: Array,
    sigma: Array | None,
    kept: Array | None,
    layout: Layout,
    poisson: bool,
    loss: Loss,
    factored: tuple[Array, Array] | None = None,
    lenient: bool = True,
) -> Noise:
    """The noise model for `y`. A covariance matrix may be `factored` already, by `whiten`."""
    if poisson and any(layout.is_complex):
        raise TypeError("Poisson counts must be real.")
    xp, values, weights = namespace(y), layout.flatten(y), None
    sigma_valid: Any = np.True_
    flags = None if kept is None else layout.flatten(kept, both_parts=True) > 0
    if flags is not None:
        values = xp.where(flags, values, 1)
    if sigma is not None and is_covariance(sigma, y.shape, y.size):
        weights, sigma_valid = factored or whiten(sigma, kept, layout)
    elif sigma is not None:
        spread = layout.flatten(xp.broadcast_to(sigma, y.shape), both_parts=True)
        spread = spread if flags is None else xp.where(flags, spread, 1)
        weights, sigma_valid = 1 / spread, xp.all((spread > 0) & (spread < np.inf))
    valid = xp.all(xp.isfinite(values) & ((values >= 0) | (not poisson)))
    for leaf in jax.tree.leaves(x):
        valid = valid & ~xp.any(xp.isnan(leaf))
    status = first_of(
        np.int32(0), (~valid, Status.INVALID_DATA), (~sigma_valid, Status.INVALID_SIGMA)
    )
    loss_of_rows = loss.over(layout)
    assert isinstance(loss_of_rows, Loss)  # the data are one array
    return Noise(
        values,
        weights,
        flags,
        loss_of_rows,
        status,
        np.bool_(lenient) if poisson else None,
        poisson,
    )


def whiten(covariance: Array, kept: Array | None, layout: Layout) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor, and whether there is one."""
    if np.iscomplexobj(covariance):
        raise TypeError(
            "A covariance matrix must be real. It applies to both parts of complex data."
        )
    xp, covariance = namespace(covariance), covariance.astype(layout.dtype)
    identity = xp.eye(len(covariance), dtype=layout.dtype)
    if kept is not None:
        covariance = xp.where(kept.reshape(-1, 1) & kept.reshape(1, -1), covariance, identity)
    spread = xp.sqrt(xp.diagonal(covariance))
    slack = float(np.finfo(np.float32).eps) ** 0.75 * spread[:, None] * spread[None, :]
    whitener = xp.solve_lower(xp.cholesky(covariance), identity)
    valid = xp.all(xp.isfinite(whitener) & (abs(covariance - covariance.T) <= slack))
    if any(layout.is_complex):
        whitener = xp.kron(xp.eye(2, dtype=layout.dtype), whitener)
    return whitener, valid


def deviations(sigma: Array, y: Array) -> Array:
    """The standard deviation of each entry of `y`."""
    xp = namespace(sigma)
    if is_covariance(sigma, y.shape, y.size):
        return xp.sqrt(xp.diagonal(sigma)).reshape(y.shape)
    return xp.broadcast_to(sigma, y.shape)


def may_be_infinite(sigma: Any) -> bool:
    """Whether some points may have no weight. Only concrete values can rule that out."""
    if sigma is None or sigma.ndim == 0:
        return False
    return not is_concrete(sigma) or bool(np.isinf(np.asarray(sigma)).any())


def omit_missing(
    x: Any, y: Array, sigma: Array | None, nans: bool = True, curves: Curves | None = None
) -> tuple[Any, Array]:
    """`x` without NaNs in the rows that are left out, and which entries of `y` to keep.

    Entries with an infinite sigma are left out and, if `nans`, so are those that have a NaN.
    """
    xp = namespace(y)
    missing = xp.isnan(y) & nans
    if sigma is not None:
        matrix = is_covariance(sigma, y.shape, y.size)
        spread = xp.diagonal(sigma).reshape(y.shape) if matrix else sigma
        missing = missing | (xp.isnan(spread) & nans) | ((spread.real == np.inf) & (sigma.ndim > 0))
    x, missing = _fill(x, missing, nans)
    if curves is None:
        return x, ~missing
    own, flags = curves.parts(x), curves.parts(curves.split(missing)) or []
    pairs = zip(own or [x] * len(flags), flags, strict=True)
    xs, flags = map(list, zip(*(_fill(*pair, nans) for pair in pairs), strict=True))
    if own:
        x = jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(curves.collect(xs)))
    else:  # a common NaN is filled for any curve if `nans`, and else only if all leave it out
        x = xs[0]
        for other in xs[1:]:
            x = jax.tree.map(lambda a, b: xp.where(xp.isnan(a) == nans, b, a), x, other)
    return x, ~curves.join(curves.collect(flags))


def _fill(x: Any, missing: Array, nans: bool) -> tuple[Any, Array]:
    """`x` with its largest values for the NaNs that are left out, and `missing` with their rows."""
    xp, (leaves, structure) = namespace(missing), jax.tree.flatten(x)
    for i, leaf in enumerate(leaves):
        axes = _row_axes(leaf.shape, missing.shape)
        if axes and leaf.dtype.kind in "fc":
            absent, others = xp.isnan(leaf), tuple(sorted(set(range(leaf.ndim)) - set(axes)))
            filler = xp.max(xp.where(absent, -np.inf, leaf.real), axis=axes, keepdims=True)
            if nans:
                rows = xp.any(absent, axis=others)
                missing = missing | rows.reshape(rows.shape + (1,) * (missing.ndim - rows.ndim))
            else:
                rows = xp.all(missing, axis=tuple(range(len(axes), missing.ndim)))
                absent = absent & xp.expand_dims(rows, others)
            leaves[i] = xp.where(
                absent, xp.where(xp.isfinite(filler), filler, 1).astype(leaf.dtype), leaf
            )
    return jax.tree.unflatten(structure, leaves), missing


def _row_axes(shape: tuple[int, ...], data: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of a predictor that run over the data."""
    if shape[: len(data)] == data:
        return tuple(range(len(data)))
    if shape[-len(data) :] == data:
        return tuple(range(len(shape) - len(data), len(shape)))
    return (0,) if shape[:1] == data[:1] else ()
