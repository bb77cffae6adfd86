"""A picture of a fit."""

import contextlib
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxho._arguments.layout import Layout
from jaxho._arguments.losses import Loss
from jaxho._fit.reading.named import NamedModel
from jaxho._fit.reading.noise import deviations, observe, omit_missing
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.uncertainty.predict import predict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 400
# The curve is checked at this many of the points, to this share of its range.
_CHECKED_POINTS, _AGREEMENT = 200, 1e-3
_MAX_BARS = 200
_MAX_MARKERS = 5000
_MAX_SERIES = 10


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: install jaxho's 'plot' extra.") from error
    return pyplot


class _Series(NamedTuple):
    """One real curve, as it is drawn."""

    name: str
    at: np.ndarray
    observed: np.ndarray
    errors: np.ndarray | None
    residual: np.ndarray
    grid: np.ndarray
    band: list[np.ndarray]
    errors_x: np.ndarray | None = None


def draw(fit: Estimates, level: float, components: bool) -> "Figure":
    """With one predictor, plot against it; with several, against the number of the point."""
    x, y, sigma = jax.tree.map(np.asarray, fit._data)
    curves = fit._request.spec.form.curves
    kept = omit_missing(x, y, sigma, curves=curves)[1]

    def apart(values: Any) -> list[Any]:
        if curves is None:
            return [values]
        return curves.parts(values) or curves.parts(curves.split(np.asarray(values))) or []

    def shown(values: Any) -> list[Any]:
        return apart(np.where(kept, values, np.nan * y))

    ys, residuals = shown(y), shown(-_residual(fit, kept))
    spreads = [None] * len(ys) if sigma is None else shown(_both_parts(deviations(sigma, y), y))
    own_x = curves.parts(x) if curves else None
    xs = own_x or [x] * len(ys)
    places = list(map(_positions, xs, ys))
    by_predictor = all(place is not None for place in places)
    every = np.concatenate(places) if by_predictor else np.zeros(1)
    log = bool(np.nanmin(every) > 0 and np.nanmedian(every) < np.nanmax(every) / 30)

    # The curves are drawn between the points too, unless the model depends on where those are.
    grids: list[Any] = [None] * len(ys)
    bands = list(map(apart, _band(fit, None, level)))
    pointwise = getattr(fit._request.model, "_is_pointwise", True)
    if pointwise and all(place is part for place, part in zip(places, xs, strict=True)):
        fine = [_grid(part, log) for part in xs]
        at = curves.collect(fine) if curves and own_x else fine[0]
        with contextlib.suppress(TypeError, ValueError, IndexError):
            smooth = list(map(apart, _band(fit, at, level)))
            if all(map(_agrees, fine, smooth[0], xs, bands[0])):
                grids, bands = fine, smooth

    names = ["data"] if curves is None else curves.names or [f"curve {k}" for k in range(len(ys))]
    series = []
    for k, name in enumerate(names):
        axis, band = places[k] if by_predictor else None, [part[k] for part in bands]
        series += _columns(str(name), axis, (ys[k], spreads[k], residuals[k]), grids[k], band)
    sigma_x = fit._inputs.sigma_x
    if sigma_x is not None and by_predictor and len(y) <= _MAX_BARS:
        bars = np.where(kept.reshape(len(y), -1).any(axis=1), sigma_x, 0)
        series = [one._replace(errors_x=bars) for one in series]

    figure, (top, bottom) = pyplot().subplots(
        2, sharex=True, height_ratios=[3, 1], layout="constrained"
    )
    for k, one in enumerate(series):
        _draw_series(top, bottom, one, k, "C1" if len(series) == 1 else f"C{k}", level)
    if components and by_predictor and len(series) == 1:
        _draw_components(top, fit, *((xs[0], places[0]) if grids[0] is None else [grids[0]] * 2))
    bottom.axhline(0, color="0.4", linewidth=0.8)
    weighted = (
        "deviance" if fit._request.spec.poisson else "y − fit" if sigma is None else "(y − fit) / σ"
    )
    weighted = weighted if sigma_x is None else "distance / σ"
    bottom.set(
        xlabel="x" if by_predictor else "point", ylabel=weighted, xscale="log" if log else "linear"
    )
    top.set(ylabel="y", title=None if fit.success else "The fit FAILED")
    for label in top.legend().get_texts():
        label.set_parse_math(False)
    return figure


def _in_series(y: np.ndarray) -> bool:
    return y.ndim == 1 or (y.ndim == 2 and y.shape[1] <= _MAX_SERIES)


def _positions(x: Any, y: np.ndarray) -> Any:
    """Where the points lie on a plain axis: at `x`, or between bin edges. Otherwise None."""
    if not (isinstance(x, np.ndarray) and x.ndim == 1 and np.isrealobj(x) and _in_series(y)):
        return None
    return x if len(x) == len(y) else x[:-1] + np.diff(x) / 2 if len(x) == len(y) + 1 else None


def _grid(x: np.ndarray, log: bool) -> np.ndarray:
    """Close points across the data, among which are some of the data's own."""
    own = np.sort(x[np.isfinite(x)])
    own = own[np.linspace(0, len(own) - 1, min(len(own), _CHECKED_POINTS)).astype(int)]
    return np.union1d((np.geomspace if log else np.linspace)(own[0], own[-1], _CURVE_POINTS), own)


def _agrees(grid: np.ndarray, curve: Any, x: np.ndarray, fitted: Any) -> bool:
    """Whether the `curve` on a grid passes through the `fitted` values at the data."""
    if np.shape(curve)[:1] != grid.shape or np.shape(fitted)[:1] != x.shape:
        return False
    _, on_grid, at_data = np.intersect1d(grid, x, return_indices=True)
    curve, fitted = np.asarray(curve)[on_grid], np.asarray(fitted)[at_data]
    known = np.isfinite(fitted)
    size = np.abs(fitted[known] - fitted[known][:1]).max(initial=0)
    rounding = 100 * np.finfo(fitted.dtype).eps
    return np.allclose(curve[known], fitted[known], rtol=rounding, atol=_AGREEMENT * size)


def _both_parts(spread: Any, y: np.ndarray) -> np.ndarray:
    spread = np.where(np.isfinite(spread), spread, 0)
    return spread * (1 + 1j) if np.iscomplexobj(y) and np.isrealobj(spread) else spread


def _residual(fit: Estimates, kept: Any) -> np.ndarray:
    """The weighted residual, worked out again if a batch did not keep it."""
    if (residual := fit._numbers.solution.residual) is not None:
        return np.asarray(residual)
    x, y, sigma = jax.tree.map(np.asarray, fit._data)
    unit: Any = np.ones(())
    layout, plain = Layout.of(y, np.dtype(float)), Loss(unit, None)
    values = np.broadcast_to(predict(fit, None, None, 0.5, None), y.shape)
    with np.errstate(all="ignore"):
        noise = observe(x, y, sigma, kept, layout, fit._request.spec.poisson, plain)
        return layout.unflatten(noise.standardise(layout.flatten(values)))


def _band(fit: Estimates, x: Any, level: float) -> Any:
    if fit._numbers.uncertainty is None:
        return [predict(fit, x, None, level, None)] * 3
    return predict(fit, x, "confidence", level, None)


def _columns(
    name: str, x: Any, data: tuple[Any, Any, Any], grid: Any, band: list[Any]
) -> list[_Series]:
    """A series for each output of one curve, and for each part of a complex one."""
    y = data[0]

    def columns(values: Any) -> np.ndarray:
        values = np.asarray(values)
        values = values.reshape(len(values), -1) if _in_series(y) else values.reshape(-1, 1)
        return (np.hstack([values.real, values.imag]) if np.iscomplexobj(y) else values).T

    observed, residual = columns(y), columns(data[2])
    at = np.arange(observed.shape[1]) if x is None else x
    errors = None if data[1] is None or len(at) > _MAX_BARS else np.abs(columns(data[1]))
    if grid is None:
        grid, band = at, [np.broadcast_to(part, y.shape) for part in band]
    order = np.argsort(grid)
    lines = np.stack(list(map(columns, band)), axis=1)[..., order]
    return [
        _Series(
            label,
            at,
            observed[k],
            None if errors is None else errors[k],
            residual[k],
            grid[order],
            list(lines[k]),
        )
        for k, label in enumerate(_series_names(name, len(observed), np.iscomplexobj(y)))
    ]


def _draw_series(top: Any, bottom: Any, series: _Series, k: int, line: str, level: float) -> None:
    shown, (value, lower, upper) = (
        slice(None, None, -(-len(series.at) // _MAX_MARKERS)),
        series.band,
    )
    at, size = series.at[shown], 4 if len(series.at) <= _MAX_BARS else 1.5
    style = {"marker": "o", "linestyle": "", "markersize": size, "color": f"C{k}", "alpha": 0.7}
    top.errorbar(
        at, series.observed[shown], series.errors, series.errors_x, label=series.name, **style
    )
    top.plot(series.grid, value, color=line, zorder=3, label="fit" if k == 0 else None)
    label = f"{100 * level:g}% confidence" if k == 0 else None
    top.fill_between(series.grid, lower, upper, color=line, alpha=0.25, linewidth=0, label=label)
    bottom.plot(at, series.residual[shown], **style)


def _draw_components(axes: Any, fit: Estimates, x: np.ndarray, places: np.ndarray) -> None:
    """Each term of a sum as a dashed line, for a model that knows its terms."""
    model = fit._request.model
    if not isinstance(model, NamedModel):
        return
    with np.errstate(all="ignore"):
        terms = model.components(jax.tree.map(np.asarray, fit.params), x)
    for k, (name, values) in enumerate(terms.items() if len(terms) > 1 else ()):
        shown = " " * name.startswith("_") + name  # a legend hides what starts with an underscore
        label = shown if k < _MAX_SERIES else None
        axes.plot(
            np.sort(places),
            np.asarray(values)[np.argsort(places)],
            f"C{2 + k % 8}--",
            linewidth=1,
            label=label,
        )


def _series_names(stem: str, count: int, is_complex: bool) -> list[str]:
    outputs = count // (1 + is_complex)
    prefix = "" if stem == "data" else f"{stem}, "
    names = [stem] if outputs == 1 else [f"{prefix}output {k}" for k in range(outputs)]
    return (
        [f"{name}, {part}" for part in ("real", "imaginary") for name in names]
        if is_complex
        else names
    )
