"""A fit in words: plain text, and HTML for notebooks."""

import dataclasses
import math
import operator
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._core.status import Status
from jaxho._fit.display.minima import competing_minima
from jaxho._fit.reading.named import MAX_LISTED, listed, printable
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.single.faults import unresolved
from jaxho._fit.uncertainty.curvature import misleading
from jaxho._fit.uncertainty.propagation import measures
from jaxho._fit.uncertainty.tied import out_of_bounds

_STRONG_CORRELATION = 0.8
# An error of this many times its value dwarfs it.
_DWARFS = 10
_MAX_ROWS = 200


class _Report(NamedTuple):
    heading: str
    rows: list[tuple[str, ...]]
    notes: list[str]
    warnings: list[str]


def text(fit: Estimates) -> str:
    """The report, with its table in aligned columns."""
    report = _compose(fit)
    widths = [max(map(len, column)) for column in zip(*report.rows, strict=True)]
    aligned = (
        "  ".join(
            cell.rjust(width) if i == 1 else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in report.rows
    )
    cautions = (f"Warning: {warning}" for warning in report.warnings)
    return "\n".join(
        [report.heading, *(f"  {row.rstrip()}" for row in aligned), *report.notes, *cautions]
    )


def html(fit: Estimates) -> str:
    """The report for a notebook. All of the caller's text is escaped."""
    report = _compose(fit)
    rows = "".join(
        "<tr>"
        + "".join(
            f'<td style="text-align:{"right" if i == 1 else "left"}">{escape(cell)}</td>'
            for i, cell in enumerate(row)
        )
        + "</tr>"
        for row in report.rows
    )
    notes = "".join(f"<p>{escape(note)}</p>" for note in report.notes)
    cautions = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in report.warnings)
    # The classes keep a notebook from typesetting names that hold dollar signs.
    body = f"<p><b>{escape(report.heading)}</b></p><table>{rows}</table>{notes}{cautions}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _on_host(fit: Estimates) -> Estimates:
    """The fit on NumPy, where small operations need no compilation."""
    return dataclasses.replace(fit, _numbers=jax.device_get(fit._numbers))


def _compose(fit: Estimates) -> _Report:
    fit = _on_host(fit)
    if fit._batch_shape:
        endings, counts = np.unique(np.asarray(fit.solution.status), return_counts=True)
        rows: list[tuple[str, ...]] = [
            (Status(ending).name, str(count), Status(ending).message)
            for ending, count in zip(endings, counts, strict=True)
        ]
        heading = f"{counts[endings > 0].sum()} of {counts.sum()} fits succeeded."
        return _Report(heading, rows, _shared_notes(fit), _batch_warnings(fit))

    names, free = fit.names, fit._parameters.free
    values, errors, active = (
        np.asarray(fit._flat(tree)) for tree in (fit.params, fit.stderr, fit.solution.active_bounds)
    )
    rows, shared, tied = [], fit._request.spec.shared, fit._tied
    for i, name in enumerate(names[:_MAX_ROWS]):
        remark = {-1: "at lower bound", 0: "", 1: "at upper bound"}[int(active[i].real)]
        remark = f"shared {remark}".strip() if shared and shared[i] else remark
        remark = "tied" if tied[i] else remark
        value, error = _rounded(float(values[i]), float(errors[i]))
        rows.append((printable(name), value, f"± {error}" if free[i] else "fixed", remark))
    for name, *pair in measures(fit):
        value, error = _rounded(*map(float, pair))
        rows.append((printable(name), value, f"± {error}", "derived"))

    notes = [f"… and {len(names) - _MAX_ROWS} more parameters."] if len(names) > _MAX_ROWS else []
    notes.append(_goodness(fit, fit.solution.cost, fit.dof))
    notes += [f"In all curves, {_goodness(fit, *fit._totals)}"] if shared else []
    notes += _constraint_notes(fit)
    notes += _correlations(fit, names, errors)
    steps = int(fit.solution.steps)
    verdict = "succeeded" if fit.success else "FAILED"
    return _Report(
        f"The fit {verdict} after {steps} step{'s' * (steps != 1)}.", rows, notes, warnings(fit)
    )


def _goodness(fit: Estimates, cost: Any, dof: Any) -> str:
    chi2, dof = 2 * float(cost), int(dof)
    label = "deviance" if fit._request.spec.poisson else "χ²"
    loss = f" after the {loss} loss" if (loss := fit._request.choices.loss) else ""
    loss += ", priors included," if fit._request.spec.priors else ""
    reduced = f", reduced {label} = {chi2 / dof:.4g}" if dof > 0 else ""
    return f"{label} = {chi2:.6g}{loss} with {dof} degrees of freedom{reduced}"


def _constraint_notes(fit: Estimates) -> list[str]:
    if fit._numbers.restricted is None or not fit.success:
        return []
    count = int(fit._numbers.restricted)
    if not count:
        return ["No constraint is active."]
    return [f"The errors respect {count} independent active constraint{'s' * (count > 1)}."]


def _shared_notes(fits: Estimates) -> list[str]:
    """What the curves of a global fit have in common."""
    shared = fits._request.spec.shared
    if not shared or not np.any(fits.success):
        return []
    fit = jax.tree.map(operator.itemgetter(tuple(np.argwhere(fits.success)[0])), fits)
    values, errors = (np.asarray(fit._flat(tree)) for tree in (fit.params, fit.stderr))
    names, notes = fit.names, []
    for i in np.flatnonzero(shared & fit._parameters.free)[:_MAX_ROWS]:
        value, error = _rounded(float(values[i]), float(errors[i]))
        notes.append(f"Shared: {printable(names[i])} = {value} ± {error}")
    return [*notes, f"In all curves, {_goodness(fit, *fit._totals)}"]


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}", f"{error:.2g}"
    size = math.floor(math.log10(max(abs(value), error)))
    place = max(math.floor(math.log10(error)) - 1, size - 11)
    if -5 <= size <= 6 and place >= -8:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    return f"{value:.{size - place}e}", f"{error:.1e}"


def _correlations(fit: Estimates, names: list[str], errors: np.ndarray) -> list[str]:
    if fit._numbers.uncertainty is None:
        return []
    root, ranked, _ = map(np.asarray, fit._uncertainty)
    usable = np.flatnonzero(np.isfinite(errors) & fit._parameters.free & ~fit._tied)
    rows = root[usable][:, ranked].astype(float)
    with np.errstate(all="ignore"):
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    matrix = np.triu(rows @ rows.T, 1)
    pairs = sorted(
        np.argwhere(np.abs(matrix) >= _STRONG_CORRELATION).tolist(),
        key=lambda at: -abs(matrix[*at]),
    )
    return [
        f"Strong correlation: {printable(names[usable[i]])} and {printable(names[usable[j]])}, "
        f"{matrix[i, j]:+.4f}"
        for i, j in pairs[:MAX_LISTED]
    ]


def _dwarfed(fit: Estimates, errors: np.ndarray) -> np.ndarray:
    """Which errors are finite but dwarf their values. An exact fit may find an exact zero."""
    values = np.abs(fit._flat(fit.params))
    dwarfed = np.isfinite(errors) & (errors / _DWARFS > values)
    if (rows := dwarfed.any(axis=-1)).any() and not fit._request.spec.absolute:
        rounding = np.finfo(values.dtype).eps ** 0.75
        y = np.abs(np.asarray(fit._inputs.y)[rows]).reshape(rows.sum(), -1)
        size = y.max(axis=1, where=np.isfinite(y), initial=0)
        exact = np.sqrt(np.asarray(fit.chi2)[rows]) < rounding * size
        dwarfed[rows] &= errors[rows] > (exact * rounding * values[rows].max(axis=1))[:, None]
    return dwarfed


def _batch_warnings(fit: Estimates) -> list[str]:
    errors = np.asarray(fit._flat(fit.stderr))
    doubtful = (np.isinf(errors) | _dwarfed(fit, errors)) & np.asarray(fit.success)[..., None]
    doubtful = doubtful.reshape(-1, errors.shape[-1])
    found = []
    if (rows := np.flatnonzero(doubtful.any(axis=1))).size:
        first = ", ".join(map(str, np.unravel_index(rows[0], fit._batch_shape)))
        found.append(
            f"In {rows.size} of the successes, the error is infinite or over {_DWARFS} times the "
            f"value for {listed(fit.names, doubtful.any(axis=0))}. The first is fit {first}."
        )
    if message := unresolved(fit):
        found.append(message)
    return found


def warnings(fit: Estimates) -> list[str]:
    """A sentence for each reason to doubt one fit or its errors."""
    fit = _on_host(fit)
    names, spec = fit.names, fit._request.spec
    errors, active = (
        np.asarray(fit._flat(tree)) for tree in (fit.stderr, fit.solution.active_bounds)
    )

    found = [] if fit.success else [fit.solution.message]
    if fit._request.ties is not None and (outside := out_of_bounds(fit)).any():
        found.append(
            f"A tie puts {listed(names, outside)} out of bounds. The bounds of a tied parameter "
            "do not steer the fit, so bound what it is tied to."
        )
    elif spec.poisson and fit.solution.status == Status.INFEASIBLE and not fit._request.constraints:
        found.append(
            "The mean falls below zero in an empty bin. Set bounds that prevent it, such as zero "
            "for a background; or leave out pointwise, sigma_x and any choice of jacobian, and the "
            "fit keeps it at zero."
        )
    dof, cost = int(fit._totals.dof), float(fit._totals.cost)
    if fit._numbers.uncertainty is None:
        found.append("A matrix-free or large sparse fit has no standard errors.")
    elif dof <= 0 and not spec.absolute:
        found.append(
            "No degrees of freedom are left to estimate the noise from. Give an absolute sigma."
        )
    elif np.isinf(errors).any():
        found.append(f"The data do not determine {listed(names, np.isinf(errors))}.")
    if (dwarfed := _dwarfed(fit, errors) & (active == 0)).any():
        found.append(
            f"The error is over {_DWARFS} times the value for {listed(names, dwarfed)}. The data "
            "cannot tell such a parameter from zero, or the model barely responds to it."
        )
    if (curved := misleading(fit)).any():
        found.append(
            f"The model curves within the error of {listed(names, curved)}, so ± misleads. "
            "Use fit.interval() for profile intervals."
        )
    if others := competing_minima(fit):
        row, chi2 = others[0]
        more = f" So do {len(others) - 1} more." if len(others) > 1 else ""
        found.append(
            f"Another minimum fits about as well: minima[{row}] has χ² = {chi2:.6g}.{more} "
            "The errors describe only the lowest."
        )
    if active.any():
        found.append(
            f"On a bound: {listed(names, active != 0)}. The errors take no account of bounds"
            + ("." if spec.shared else ", but fit.interval() does.")
        )
    if spec.absolute and dof > 0 and 2 * cost > dof + 10 * math.sqrt(2 * dof):
        found.append(
            "The scatter is far larger than the stated noise, so the errors are too small."
        )
    if message := unresolved(fit):
        found.append(message)
    return found
