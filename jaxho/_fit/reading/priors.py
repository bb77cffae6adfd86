"""Gaussian priors, as extra rows of the residual that no loss applies to."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxho._arguments.layout import Layout
from jaxho._arguments.unknowns import entries_named
from jaxho._core.arrays import namespace, namespace_of_tree, safe_root
from jaxho._core.problem import Problem
from jaxho._core.status import Status, first_of
from jaxho._fit.reading.information import Information
from jaxho._fit.reading.inputs import Spec, named_pairs
from jaxho._fit.reading.noise import Noise
from jaxho._fit.reading.ties import Ties
from jaxho._fit.reading.values import read_array
from jaxho._jax.context import is_traced, static

_PAIR = "The prior of {} must be a pair (mean, sd)"


class Priors(NamedTuple):
    """A mean and a standard deviation for each parameter in `Spec.priors`."""

    mean: Array
    sd: Array  # infinite where there is no prior
    scatter: Array  # the standard deviation of a weighted residual: 1 if the noise is known
    used: Array  # false in the fit that estimates that scatter

    def weights(self) -> Array:
        return namespace(self.sd).where(self.used, self.scatter, 0) * (1 / self.sd)

    def points(self) -> Array:
        return namespace(self.sd).sum(self.used & (self.sd < np.inf), dtype=np.int32)

    def status(self, otherwise: Array) -> Array:
        xp = namespace(self.sd)
        return first_of(
            otherwise,
            (~xp.all(xp.isfinite(self.mean) & (self.sd > 0)), Status.INVALID_OPTIONS),
            (self.used & ~xp.isfinite(self.scatter), Status.TOO_FEW_POINTS),
        )


def read_priors(
    priors: Any,
    p0: Any,
    spec: Spec,
    ties: Ties | None,
    fits: int | None = None,
    per_fit: bool = False,
) -> tuple[Priors | None, Spec]:
    """The priors for one fit or, with a leading axis, for a batch of `fits`."""
    if priors is None:
        return None, spec
    if not isinstance(priors, Mapping):
        raise TypeError("priors must be a dict, such as {'rate': (mean, sd)}.")
    layout, batch = Layout.of(p0, np.dtype(np.float32)), () if fits is None else (fits,)
    indices: list[int] = []
    means, sds = [], []
    for name, pair in named_pairs(priors, layout, _PAIR):
        labels, xp = layout.names(), namespace_of_tree(pair)
        entries = np.flatnonzero(entries_named(name, labels, "priors"))
        if repeated := [labels[i] for i in entries if i in indices]:
            raise ValueError(f"priors gives {repeated[0]} more than one prior.")
        if ties is not None and ties.flags(layout.size)[entries].any():
            raise ValueError(f"{name} is tied, so give the prior to what it is tied to.")
        mean, sd = (_spread(part, name, batch, per_fit) for part in pair)
        if not per_fit and not is_traced(pair):
            _check_values(name, mean, sd)
        # The entries of a complex parameter are its real parts, then its imaginary parts.
        is_complex = labels[entries[0]].endswith(".real") and not name.endswith(".real")
        if np.iscomplexobj(sd) or (np.iscomplexobj(mean) and not is_complex):
            raise TypeError(f"The prior of {name} must be real.")
        shape = (*batch, len(entries) // (1 + is_complex))
        if {mean.shape[-1], sd.shape[-1]} - {1, shape[-1]}:
            raise ValueError(
                f"The prior of {name} needs 1 or {shape[-1]} means and standard deviations, not "
                f"{mean.shape[-1]} and {sd.shape[-1]}. "
                "In fit_many, per_fit=('priors',) gives each fit its own."
            )
        for part in (mean.real, mean.imag)[: 1 + is_complex]:
            means.append(xp.broadcast_to(1.0 * part, shape))
            sds.append(xp.broadcast_to(1.0 * sd, shape))
        indices += entries.tolist()
    if not indices:
        return None, spec
    xp = namespace_of_tree((means, sds))
    mean, sd = (xp.concatenate(parts, axis=-1) for parts in (means, sds))
    found: Any = mean, sd, np.ones(batch), np.ones(batch, bool)
    return Priors(*found), dataclasses.replace(spec, priors=tuple(indices))


def priors_by_name(
    priors: Any, names: Sequence[str], batch: tuple[int, ...] = (), per_fit: bool = False
) -> dict[str, tuple[Any, ...]]:
    """The mean and deviation for those of these scalars that have one. `read_priors` checks."""
    if not isinstance(priors, Mapping):
        return {}
    layout = Layout.of(dict.fromkeys(names, 0.0), np.dtype(np.float32))
    return {
        name: tuple(_spread(part, name, batch, per_fit)[..., 0] for part in pair)
        for name, pair in named_pairs(priors, layout, _PAIR)
        if name in names
    }


def _spread(value: Any, name: str, batch: tuple[int, ...], per_fit: bool) -> Any:
    """A mean or a standard deviation, with the entries of the parameter along its last axis."""
    array = read_array(value, f"The prior of {name}")
    array = array if is_traced(array) else np.asarray(array)
    if not (per_fit and array.ndim):
        return array.reshape(-1)
    if array.shape[:1] != batch:
        raise ValueError(
            f"The prior of {name} has shape {array.shape}, but needs a leading axis of "
            f"{batch[0]}, one entry for each fit."
        )
    return array.reshape(*batch, -1)


def _check_values(name: str, mean: np.ndarray, sd: np.ndarray) -> None:
    if not (np.isfinite(mean).all() and (sd.real > 0).all()):
        raise ValueError(
            f"The prior of {name} needs a finite mean and a positive standard deviation, not "
            f"{mean.squeeze()} and {sd.squeeze()}. To hold a parameter, use fixed."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _WithParameters:
    """A curve or its Jacobian, followed by a row for each parameter that has a prior."""

    curve: Any
    indices: tuple[int, ...] = static()

    def __call__(self, free: Array) -> Array:
        curve, indices, xp = self.curve, np.array(self.indices), namespace(free)
        if curve.is_jacobian:
            rows = indices[:, None] == np.flatnonzero(curve.parameters.free)
            return xp.concatenate([curve(free), rows.astype(free.dtype)])
        full = curve.parameters.put(free, curve.start)
        return xp.concatenate([curve(free), *(full[..., i : i + 1] for i in indices)], axis=-1)


class _WithPriors(NamedTuple):
    """The link for the output of `_WithParameters`."""

    data: Any  # the link for the curve
    priors: Priors
    share: Array  # each block of rows carries a part of the priors

    def __call__(self, output: Array) -> Array:
        values, residual = self._split(output)
        return namespace(output).concatenate([self.data(values), residual], axis=-1)

    def linearise(self, output: Array, matrix: Array) -> tuple[Array, Array]:
        xp, (values, residual) = namespace(output), self._split(output)
        above, slopes = self.data.linearise(values, matrix[: len(values)])
        below = matrix[len(values) :] * self._weights()[:, None]
        return xp.concatenate([above, residual]), xp.concatenate([slopes, below])

    def _weights(self) -> Array:
        return self.priors.weights() * safe_root(self.share)

    def _split(self, output: Array) -> tuple[Array, Array]:
        count = len(self.priors.mean)
        return output[..., :-count], (output[..., -count:] - self.priors.mean) * self._weights()


def add_priors(block: Problem, priors: Priors, indices: tuple[int, ...], share: Any) -> Problem:
    derivative = block.derivative and _WithParameters(block.derivative, indices)
    model, link = _WithParameters(block.model, indices), _WithPriors(block.link, priors, share)
    return dataclasses.replace(block, model=model, link=link, derivative=derivative)


def noise_of(link: Any) -> Noise:
    """The part of a fit's link that concerns the data."""
    return link.data if isinstance(link, _WithPriors) else link


def information(link: Any) -> Any:
    """The link whose Jacobian gives the information in the data and the priors."""
    if isinstance(link, _WithPriors):
        return link._replace(data=information(link.data))
    return Information(link) if link.poisson or link.loss.rho else link


def _is_priors(node: Any) -> bool:
    return isinstance(node, Priors)


def priors_of(problem: Any) -> Priors:
    found: Priors = next(filter(_is_priors, jax.tree.leaves(problem, is_leaf=_is_priors)))
    return found


def with_priors(problem: Any, priors: Priors) -> Any:
    return jax.tree.map(lambda old: priors if _is_priors(old) else old, problem, is_leaf=_is_priors)
