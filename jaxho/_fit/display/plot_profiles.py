"""Pictures of a fit's profiles, and of the confidence regions of a pair of its parameters."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxho._arguments.unknowns import entries_named
from jaxho._fit.display.plot import pyplot
from jaxho._fit.reading.warn import warn
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.uncertainty.intervals import lower_minimum
from jaxho._fit.uncertainty.optimum import threshold
from jaxho._fit.uncertainty.predict import check_level
from jaxho._fit.uncertainty.profile import NEGLIGIBLE_FALL
from jaxho._fit.uncertainty.refits import on_host
from jaxho._fit.uncertainty.regions import Profiler, Region

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS = 24
_COLUMNS = 4
# A profile is drawn at these shares of the way to each end of its interval.
_SHARES = np.arange(1, 14) / 10
_SLICES = 12  # on each side of a region
_LINEAR: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1}


def draw_profiles(fit: Estimates, names: Sequence[str], level: float) -> "Figure":
    check_level(level)
    fit = on_host(fit)
    chosen = _indices(fit, names, "plot_profiles")
    if len(chosen) > _MAX_PANELS:
        raise ValueError(
            f"{len(chosen)} profiles are too many for one figure. Name up to {_MAX_PANELS}, as in "
            f"plot_profiles({fit.names[chosen[0]]!r})."
        )
    limit = float(threshold(fit, level, np.dtype(float))[0])
    with np.errstate(all="ignore"):
        profiler = Profiler.of(fit)
        traces = [profiler.trace(index, limit, _SHARES) for index in chosen]
    rises = [profiler.baseline.rise(trace.norms) for trace in traces]
    if (fall := -np.nanmin(rises)) > NEGLIGIBLE_FALL + 10 * profiler.baseline.blur[0]:
        warn(lower_minimum(fall, "fit.interval().lowest"))

    columns = min(len(chosen), _COLUMNS)
    rows = -(-len(chosen) // columns)
    size = 1 + 3 * columns, 0.4 + 2.8 * rows
    figure = pyplot().figure(figsize=size, layout="constrained")
    for k, (index, trace, rise) in enumerate(zip(chosen, traces, rises, strict=True)):
        axes, values = figure.add_subplot(rows, columns, k + 1), trace.params[:, index]
        axes.plot(values, rise, label="profile")
        centre, error = profiler.optimum.params[0, index], profiler.optimum.stderr[0, index]
        if error < np.inf:
            steps = np.linspace(-1.3, 1.3, 61) * limit
            axes.plot(centre + error * steps, steps**2, label="linear", **_LINEAR)
        ends = np.where(np.isinf(trace.ends), values[[0, -1]], trace.ends)
        axes.plot(ends, [limit**2] * 2, color="C1", label=f"{100 * level:g}% interval")
        for end, true, arrow in zip(ends, trace.ends, "<>", strict=True):
            axes.plot(end, limit**2, color="C1", marker=arrow if np.isinf(true) else "o")
        axes.set_ylim(min(np.nanmin(rise), 0) - 0.05 * limit**2, 1.8 * limit**2)
        axes.set_xlabel(fit.names[index], parse_math=False)
        axes.set_ylabel("rise in χ² / noise variance" if k % columns == 0 else "")
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=3, frameon=False)
    return figure


def draw_contours(fit: Estimates, names: Sequence[str], levels: Any) -> "Figure":
    levels = sorted(np.ravel(levels).tolist(), reverse=True)
    for level in levels or [levels]:
        check_level(level)
    fit = on_host(fit)
    pair = _indices(fit, names, "plot_contours")
    if len(pair) != 2:
        raise ValueError(
            f"plot_contours needs the names of two different free parameters, not {len(pair)}. "
            "They are in fit.names."
        )
    limits = [joint_threshold(fit, level) for level in levels]
    with np.errstate(all="ignore"):
        profiler = Profiler.of(fit)
        regions = [profiler.region(pair[0], pair[1], limit, _SLICES) for limit in limits]

    figure, axes = pyplot().subplots(layout="constrained")
    optimum = profiler.optimum
    centre, root = optimum.params[0, pair], optimum.root[0, pair] * optimum.scatter[0]
    axes.plot(*centre, "k+", label="fit")
    for k, (level, region) in enumerate(zip(levels, regions, strict=True)):
        axes.plot(*_outline(region), color=f"C{k}", label=f"{100 * level:g}%")
    if np.isfinite(optimum.stderr[0, pair]).all():
        directions, lengths, _ = np.linalg.svd(root, full_matrices=False)
        angles = np.linspace(0, 2 * np.pi, 121)
        ellipse = directions * lengths @ np.stack([np.cos(angles), np.sin(angles)])
        for k, limit in enumerate(limits):
            label = None if k else "linear"
            axes.plot(*(centre[:, None] + limit * ellipse), label=label, **_LINEAR)
    view = axes.get_ylim()
    for k, region in enumerate(regions):  # an open side is shaded to the edge of the picture
        sides = (np.clip(side, *view) for side in (region.lower, region.upper))
        axes.fill_between(region.first, *sides, color=f"C{k}", alpha=0.2, linewidth=0)
    axes.set_ylim(view)
    axes.set_xlabel(fit.names[pair[0]], parse_math=False)
    axes.set_ylabel(fit.names[pair[1]], parse_math=False)
    axes.legend()
    return figure


def joint_threshold(fit: Estimates, level: float) -> float:
    """The root of the quantile of χ² for two parameters, or of 2F if the noise is estimated."""
    known, dof = -2 * np.log1p(-level), max(int(fit.dof), 1)
    return float(np.sqrt(known if fit._request.spec.absolute else dof * np.expm1(known / dof)))


def _outline(region: Region) -> np.ndarray:
    """Along the lower side and back along the upper, with a gap wherever the region is open."""
    lower, upper = (np.stack([region.first, side]) for side in (region.lower, region.upper))
    gap = np.full((2, 1), np.nan)
    turn = gap[:, :0] if region.closed[1] else gap
    return np.hstack([lower, turn, upper[:, ::-1], lower[:, :1] if region.closed[0] else gap])


def _indices(fit: Estimates, names: Sequence[str], caller: str) -> list[int]:
    """The free parameters that `names` stand for, in that order; or all."""
    labels, free = fit.names, fit._flat(fit.stderr) != 0
    fitted = fit._parameters.free & ~fit._tied
    if not names:
        return np.flatnonzero(fitted & (free | ~free.any())).tolist()
    chosen: list[int] = []
    for name in names:
        entries = np.flatnonzero(entries_named(name, labels, caller) & fitted)
        if not entries.size:
            raise ValueError(f"{name} is fixed or tied, so it has no profile.")
        chosen += [i for i in entries.tolist() if i not in chosen]
    return chosen
