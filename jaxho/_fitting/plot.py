"""A picture of a fit."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxho._fitting.estimates import Estimates
from jaxho._fitting.noise import is_covariance, omit_missing
from jaxho._fitting.predict import predict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 400
_MAX_MARKERS = 5000
_MAX_SERIES = 10


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: install jaxho's 'plot' extra.") from error
    return pyplot


def draw(fit: Estimates, level: float) -> "Figure":
    """With one predictor, plot against it; with several, against the number of the point."""
    x, y, sigma = jax.tree.map(np.asarray, fit._data)
    kept = np.asarray(omit_missing(x, y, sigma)[1])
    by_predictor = isinstance(x, np.ndarray) and x.shape == y.shape[:1] and np.isrealobj(x)
    in_series = y.ndim == 1 or (y.ndim == 2 and y.shape[1] <= _MAX_SERIES)
    by_predictor &= in_series

    def series(values: Any) -> np.ndarray:
        values = np.asarray(values)
        values = values.reshape(len(values), -1) if in_series else values.reshape(-1, 1)
        return np.hstack([values.real, values.imag]) if np.iscomplexobj(y) else values

    observed = series(np.where(kept, y, np.nan * y))
    at = x if by_predictor else np.arange(len(observed))
    log = bool(by_predictor and np.nanmin(at) > 0 and np.nanmedian(at) < np.nanmax(at) / 30)
    grid, band = _curve(fit, at if by_predictor else None, log, level)
    if grid is None:
        grid, band = at, [np.broadcast_to(part, y.shape) for part in band]
    order = np.argsort(grid)
    value, lower, upper = (series(part)[order] for part in band)
    residual = -series(np.where(kept, fit.solution.residual, np.nan * y))
    errors = None
    if sigma is not None and len(at) <= 200:
        matrix = is_covariance(sigma, y.shape, y.size)
        spread = (
            np.sqrt(np.diagonal(sigma)).reshape(y.shape)
            if matrix
            else np.broadcast_to(sigma, y.shape)
        )
        errors = np.abs(
            series(spread * (1 + 1j) if np.iscomplexobj(y) and np.isrealobj(spread) else spread)
        )

    figure, (top, bottom) = pyplot().subplots(
        2, sharex=True, height_ratios=[3, 1], layout="constrained"
    )
    shown = slice(None, None, -(-len(at) // _MAX_MARKERS))
    style = {"marker": "o", "linestyle": "", "markersize": 4 if len(at) <= 200 else 1.5}
    for k, name in enumerate(_series_names(observed.shape[1], np.iscomplexobj(y))):
        colour = f"C{k}"
        bars = None if errors is None else errors[:, k]
        top.errorbar(
            at[shown], observed[shown, k], bars, color=colour, alpha=0.7, label=name, **style
        )
        line = "C1" if observed.shape[1] == 1 else colour
        top.plot(grid[order], value[:, k], color=line, zorder=3, label="fit" if k == 0 else None)
        label = f"{100 * level:g}% confidence" if k == 0 else None
        top.fill_between(
            grid[order], lower[:, k], upper[:, k], color=line, alpha=0.25, linewidth=0, label=label
        )
        bottom.plot(at[shown], residual[shown, k], color=colour, alpha=0.7, **style)

    bottom.axhline(0, color="0.4", linewidth=0.8)
    weighted = (
        "deviance" if fit._context.spec.poisson else "y − fit" if sigma is None else "(y − fit) / σ"
    )
    bottom.set(
        xlabel="x" if by_predictor else "point", ylabel=weighted, xscale="log" if log else "linear"
    )
    top.set(ylabel="y", title=None if fit.success else "The fit FAILED")
    top.legend()
    return figure


def _curve(fit: Estimates, x: np.ndarray | None, log: bool, level: float) -> tuple[Any, Any]:
    """The band on a fine grid or, if the model is tied to its data, at the data alone."""

    def band(at: np.ndarray | None) -> Any:
        if fit._numbers.uncertainty is None:
            return [predict(fit, at, None, level, None)] * 3
        return predict(fit, at, "confidence", level, None)

    if x is not None:
        grid = (np.geomspace if log else np.linspace)(np.nanmin(x), np.nanmax(x), _CURVE_POINTS)
        try:
            result = band(grid)
            if np.shape(result[0])[:1] == grid.shape:
                return grid, result
        except (TypeError, ValueError):
            pass
    return None, band(None)


def _series_names(count: int, is_complex: bool) -> list[str]:
    outputs = count // (1 + is_complex)
    names = ["data"] if outputs == 1 else [f"output {k}" for k in range(outputs)]
    return (
        [f"{name}, {part}" for part in ("real", "imaginary") for name in names]
        if is_complex
        else names
    )
