"""Whole profiles of one fit, and the joint confidence region of a pair of its parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._fit.single.estimates import Estimates
from jaxho._fit.uncertainty.intervals import STALE, require_minimum
from jaxho._fit.uncertainty.optimum import Optimum, regression, unsigned
from jaxho._fit.uncertainty.profile import Rays, find_ends, first_step, resolves
from jaxho._fit.uncertainty.refits import Baseline, Refits

# An open side is followed for this many times the reach of the linear interval.
_OPEN_REACH = 6
_LEAST_STRETCH = 1e-3
# A slice whose threshold is under this share of the region's is a tip, and a single point.
_TIP = 0.05


class Trace(NamedTuple):
    """Points along one parameter's profile, in rising order of its value."""

    ends: Any  # of its interval
    params: Any
    norms: Any  # of the residual; NaN where a refit failed


class Region(NamedTuple):
    """Slices through a joint region: at each `first` value, the ends of the second parameter."""

    first: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    closed: np.ndarray  # whether the region ends at its first slice, and at its last


class Profiler(NamedTuple):
    """One fit on the host, ready to be refitted. Parameters go by their index in `names`."""

    refits: Refits
    optimum: Optimum
    baseline: Baseline
    unsigned: np.ndarray  # flags the parameters whose profile stops at zero

    @classmethod
    def of(cls, fit: Estimates) -> "Profiler":
        require_minimum(fit)
        refits = Refits.of(fit, 0)
        optimum = Optimum.of(fit, refits.plan.data.dtype)
        baseline = refits.baseline(optimum)
        if baseline.stale[0]:
            raise ValueError(STALE)
        if not resolves(baseline, np.ones(1))[0]:
            raise ValueError(
                "There is no noise to judge a profile by: the fit is exact to rounding, or has no "
                "degrees of freedom. Give an absolute sigma."
            )
        return cls(refits, optimum, baseline, unsigned(fit) & (optimum.params[0] >= 0))

    def trace(self, index: int, threshold: float, shares: np.ndarray) -> Trace:
        """The profile at these rising `shares` of the way to each end of the interval."""
        rays = self._rays(index, threshold)
        ends, centre = find_ends(self.refits, rays).value, self.optimum.params[0, index]
        room = np.minimum(rays.room, np.where([self.unsigned[index], False], centre, np.inf))
        ends = self._from_zero(ends, index)
        linear = np.where(rays.stderr < np.inf, threshold * rays.stderr, first_step(rays))
        reach = np.where(np.isfinite(ends), abs(ends - centre), _OPEN_REACH * linear)
        # A long side is sampled more finely near the fit, where the profile bends.
        stretch = np.log(np.maximum(reach / linear, 1)) + _LEAST_STRETCH
        slopes: Any = rays.tangent
        last, before = rays.origin, 0 * reach
        params, norms = [], []
        for share in shares:
            distance = reach * np.expm1(share * stretch) / np.expm1(stretch)
            distance = np.minimum(distance, room).astype(last.dtype)
            move = (distance - before)[:, None]
            refit = rays.refit(self.refits, distance, [last, last + slopes * move], rays.wanted)
            params.append(refit.params)
            norms.append(np.where(refit.settled, refit.norm, np.nan))
            slopes = np.where(move > 0, (refit.params - last) / move, slopes)
            last, before = refit.params, distance

        def in_order(sides: Any, middle: Any) -> np.ndarray:
            return np.concatenate([np.stack(sides)[::-1, 0], middle, np.stack(sides)[:, 1]])

        return Trace(
            ends, in_order(params, self.optimum.params), in_order(norms, self.baseline.norm)
        )

    def region(self, first: int, second: int, threshold: float, slices: int) -> Region:
        """Where the root of the rise in χ² is within `threshold`, with the others refitted."""
        # Slices crowd towards the tips, so that those of an ellipse are even in angle.
        trace = self.trace(first, threshold, np.sin(np.linspace(0, np.pi / 2, slices + 1)[1:]))
        left = np.sqrt(np.maximum(threshold**2 - self.baseline.rise(trace.norms), 0))

        # Each slice is a fit of its own, in which the first parameter is held.
        optimum, baseline = jax.tree.map(
            lambda leaf: np.repeat(leaf, len(left), axis=0), (self.optimum, self.baseline)
        )
        held, root = np.arange(trace.params.shape[1]) == first, self.optimum.root[0]
        root = root - np.outer(regression(root, held), root[first])
        optimum = optimum._replace(
            params=trace.params,
            stderr=np.hypot.reduce(root, axis=1) * optimum.scatter[:, None],
            box=jax.tree.map(lambda side: np.where(held, trace.params, side), optimum.box),
            root=np.broadcast_to(root, optimum.root.shape),
        )
        moved = np.arange(len(held)) == second
        rays = Rays.of(optimum, baseline._replace(norm=trace.norms), left, moved)
        wide = np.repeat(left > _TIP * threshold, 2)
        rays = rays._replace(owners=0 * rays.owners, wanted=rays.wanted & wide)
        ends = np.where(wide, find_ends(self.refits, rays).value, rays.pick(rays.origin))
        ends = np.where(np.isnan(trace.norms)[:, None], np.nan, ends.reshape(-1, 2))
        ends = self._from_zero(ends, second)
        return Region(trace.params[:, first], ends[:, 0], ends[:, 1], np.isfinite(trace.ends))

    def _from_zero(self, ends: Any, index: int) -> Any:
        return np.maximum(ends, 0) if self.unsigned[index] else ends

    def _rays(self, index: int, threshold: float) -> Rays:
        params = self.optimum.params
        limit = np.full(1, threshold, params.dtype)
        return Rays.of(self.optimum, self.baseline, limit, np.arange(params.shape[1]) == index)
