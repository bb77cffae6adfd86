"""`compare`: how far stencil and chord terms are from the exact ones, and which to use."""

import dataclasses
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.flat import flatten_traced
from jaxho._arguments.layout import Layout, working_dtype
from jaxho._arguments.residuals import read_args, read_start
from jaxho._core.corrections import Autodiff, Chord, Correction, Stencil
from jaxho._core.stencil_weights import phases
from jaxho._fit.display.plot import pyplot
from jaxho._jax.jacobians import forward_jacobian
from jaxho._jax.programs import call_compiled
from jaxho._pathway import pathway_terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The verdict probes these shares of the step at which the terms stop shrinking. In the first set
# truncation gives way to rounding. In the second a fourth term is nothing but rounding or noise.
_LONG_STEPS = 0.5 ** np.arange(1, 13)
_SHORT_STEPS = np.array([1e-4, 3e-5, 1e-5])
# A term agrees with the exact one if it has the first digit right.
_AGREEMENT = 0.1
# A stencil's weights, and the operations of a model, magnify rounding by up to about this much.
_ROUNDING_GROWTH = 1000
# A path is straight if every later term of a whole step is below this share of the first.
_STRAIGHT = 0.01
# The orders of chord that are advised for a curved path. Past the last, steps grow no longer.
_CHORD_ORDERS = (4, 8, 16, 24)
_TITLE_CHARACTERS_PER_INCH = 12


class _Verdict(NamedTuple):
    """What `compare` concludes. Lengths are in the units of `x`."""

    orders: list[int]
    agreed: int  # the highest order up to which stencils agree with autodiff, or 1
    sizes: np.ndarray  # of the exact terms of a whole step
    floor: float  # the error of a stencil that no shorter step removes
    noisy: bool  # whether that is more than rounding explains
    condition: float  # of the Jacobian, with columns of equal length

    def advice(self) -> tuple[Correction, str]:
        """The correction to use, and the reason.

        At equal order a chord takes no more steps than the others, even on a noisy model, since it
        keeps its best point. So what the model decides is the order.
        """
        if self.sizes[1:].max() < _STRAIGHT * self.sizes[0] and self.condition * _STRAIGHT < 1:
            return Chord(2), "the path is nearly straight, so one correction is enough"
        # Each pass of a chord about halves the error, which the valley's walls then magnify.
        enough = [order for order in _CHORD_ORDERS if 2**order >= self.condition]
        reason = f"that order suits a Jacobian of condition number {self.condition:.2g}"
        if self.noisy:
            reason += ", and a chord stops early where it meets noise"
        return Chord(min(enough, default=_CHORD_ORDERS[-1])), reason

    def lines(self) -> list[str]:
        """A sentence each on agreement, the floor, the costs and the advice."""
        top, (correction, reason) = self.orders[-1], self.advice()
        agreement = f"Stencils agree with autodiff up to order {self.agreed}"
        if self.agreed == 1:
            agreement = "Stencils agree with autodiff at no order compared"
        elif self.agreed == top:
            agreement += ", the highest compared"
        floor = f"{'Noise in the model' if self.noisy else 'Rounding'} takes over"
        lost = [
            f"{(self.floor / size) ** (1 / k):.1g} for c{k}" if size > self.floor else f"1 for c{k}"
            for k, size in enumerate(self.sizes, 1)
            if k in self.orders
        ]
        floor += f" at errors of {self.floor:.0e} in x: below ε = {', '.join(lost)}"
        points = (1 + sum(len(phase.points) for phase in phases(n)) for n in self.orders)
        stencils = ", ".join(
            f"{m} for Stencil({n})" for n, m in zip(self.orders, points, strict=True)
        )
        return [
            f"{agreement}.",
            f"{floor}." if self.floor else "Neither rounding nor noise shows in the stencils.",
            f"Evaluations in a trial: {stencils}; at most n for Chord(n); "
            "1, and n − 1 higher derivatives, for Autodiff(n).",
            f"Pass correction=jaxho.{_name(correction)}: {reason}.",
        ]


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. Lengths are Euclidean norms, in the units of `x`.

    Attributes:
        fractions: the step fractions ε.
        sizes: `sizes[i, k − 1]` is the length of the exact term ck at `fractions[i]`.
        term_errors: for each correction, the distance of its terms from the exact ones,
            indexed like `sizes`.
        step_errors: for each correction and fraction, the distance of its whole step from
            the exact step of the same order.
    """

    fractions: np.ndarray
    sizes: np.ndarray
    term_errors: dict[Correction, np.ndarray]
    step_errors: dict[Correction, np.ndarray]
    _verdict: tuple[str, ...] = ()

    def table(self) -> str:
        """The errors as text, with a column for each term, and then the verdict."""
        terms = [f"c{k}" for k in range(2, self.sizes.shape[1] + 1)]
        lines = [f"{'fraction':<10}{'':<18}" + "".join(f"{name:>10}" for name in ("step", *terms))]
        for i, fraction in enumerate(self.fractions):
            rows = {"exact size": self.sizes[i]} | {
                f"{_name(correction)} error": [self.step_errors[correction][i], *errors[i, 1:]]
                for correction, errors in self.term_errors.items()
            }
            for j, (name, row) in enumerate(rows.items()):
                first = "" if j else f"{fraction:.3g}"
                lines.append(f"{first:<10}{name:<18}" + "".join(f"{value:10.1e}" for value in row))
        return "\n".join([*lines, "", *self._verdict])

    def plot(self) -> "Figure":
        """A matplotlib figure of each term's error against the fraction, under the verdict."""
        terms = self.sizes.shape[1] - 1
        width = 2.7 * terms + 4.2
        figure, panels = pyplot().subplots(
            1, terms + 1, sharey=True, figsize=(width, 4.4), layout="constrained"
        )
        for k, panel in enumerate(panels):
            panel.loglog(
                self.fractions, self.sizes[:, k], color="0.6", linewidth=3, label="exact size"
            )
            for correction, errors in self.term_errors.items():
                if k < correction.order:
                    error = errors[:, k] if k else self.step_errors[correction]
                    style = "o-" if isinstance(correction, Stencil) else "x--"
                    error, colour = np.where(error > 0, error, np.nan), f"C{correction.order - 2}"
                    panel.loglog(
                        self.fractions,
                        error,
                        style,
                        color=colour,
                        markersize=4,
                        label=_name(correction),
                    )
            panel.set(title=f"term c{k + 1}" if k else "whole step", xlabel="step fraction ε")
        panels[0].set_ylabel("distance from autodiff")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
        room = int(width * _TITLE_CHARACTERS_PER_INCH)
        title = "\n".join(textwrap.fill(line, room) for line in self._verdict)
        figure.suptitle(title, x=0.01, horizontalalignment="left", fontsize="medium")
        return figure

    def __repr__(self) -> str:
        return self.table()


def _name(correction: Correction) -> str:
    return f"{type(correction).__name__}({correction.order})"


def compare(
    residual: Callable[..., Any],
    x: Any,
    args: tuple[Any, ...] = (),
    *,
    orders: Sequence[int] = (2, 3, 4),
    fractions: Any = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4),
    damping: float = 0.0,
) -> Comparison:
    """Measure the terms of `Stencil` and `Chord` against those of `Autodiff` at the point `x`.

    The step of either differs from the exact one by O(εⁿ⁺¹), until rounding sets a floor.
    Each stencil term is that accurate on its own. A chord term is not, because it also makes
    up for what the one before it missed. Choose an `x` away from the solution.

    The table and the plot carry a verdict: up to which order stencils agree with autodiff, where
    rounding or noise takes over, what a trial costs, and which `correction` to pass. It comes
    from probes of its own, so it does not depend on `fractions`.

    Args:
        residual: as for `solve`. It needs forward-mode derivatives.
        x: the point.
        args: further arguments of `residual`.
        orders: the orders to compare, from 2 to 7.
        fractions: the shares ε of the damped step to take as c1.
        damping: λ.

    Example:
        >>> import jax.numpy as jnp
        >>> errors = compare(jnp.exp, 0.0, orders=[2], fractions=[0.2, 0.1]).step_errors
        >>> print(errors[Stencil(2)].round(4))
        [0.0013 0.0002]
    """
    fractions = np.atleast_1d(np.asarray(fractions, dtype=float))
    if len(orders) == 0 or min(orders) < 2:
        raise ValueError(f"orders must be 2 or more, not {orders}: first order has no correction.")
    if (
        fractions.ndim > 1
        or fractions.size == 0
        or not np.all((fractions > 0) & np.isfinite(fractions))
    ):
        raise ValueError("fractions must be a list of positive numbers.")

    if isinstance(residual, BlackBox):
        raise TypeError("compare needs forward-mode derivatives, which a BlackBox lacks.")
    x = read_start(x, "x")
    unknowns = Layout.of(x, working_dtype(x))
    flat = flatten_traced(residual, None, unknowns, (), read_args(args))  # once, for all probes
    path = _Path(flat.model, unknowns.flatten(x), flat.traits.eps, damping)

    exact = path.terms(Autodiff(max(orders)), fractions)
    if not np.all(np.isfinite(exact[:, 0])) or not exact[:, 0].any():
        raise ValueError("There is no step from x: the residual is stationary or not finite there.")
    gaps = {
        correction: path.terms(correction, fractions) - exact[:, : correction.order]
        for correction in (kind(order) for kind in (Stencil, Chord) for order in orders)
    }
    return Comparison(
        fractions,
        np.linalg.norm(exact, axis=2),
        {correction: np.linalg.norm(gap, axis=2) for correction, gap in gaps.items()},
        {correction: np.linalg.norm(gap.sum(axis=1), axis=1) for correction, gap in gaps.items()},
        tuple(_judge(path, sorted(set(orders))).lines()),
    )


class _Path(NamedTuple):
    """The path of steps from `x`, for a residual from vectors to vectors."""

    residual: Callable[..., Any]
    x: Any
    eps: float
    damping: float

    def terms(self, correction: Correction, fractions: Any) -> np.ndarray:
        """c1 … cn at each fraction."""
        found = [
            pathway_terms(self.residual, self.x, correction, fraction=e, damping=self.damping)
            for e in map(float, fractions)
        ]
        return np.array(found, float)

    def conditioning(self) -> tuple[float, float]:
        """How far one rounding of the residual moves a step, and J's scaled condition number."""
        f, J = (np.array(a, float) for a in call_compiled(forward_jacobian, self.residual, self.x))
        J = np.nan_to_num(J, posinf=0, neginf=0)
        left, values, right = np.linalg.svd(J, full_matrices=False)
        kept = values > self.eps * len(values) * values[0]
        gains = np.divide(values, values**2 + self.damping, out=0 * values, where=kept)
        magnitudes = np.abs(f) + np.abs(J) @ np.abs(np.asarray(self.x))
        rounding = self.eps * np.linalg.norm(np.abs(right.T * gains @ left.T) @ magnitudes)
        lengths = np.linalg.norm(J, axis=0)
        scaled = np.linalg.svdvals(J[:, lengths > 0] / lengths[lengths > 0])
        return float(rounding), scaled.max(initial=1) / max(scaled.min(initial=1), self.eps)


def _judge(path: _Path, orders: list[int]) -> _Verdict:
    """Probe the stencils on steps scaled to the path's own curvature."""
    whole = path.terms(Autodiff(orders[-1]), [1])[0]
    sizes, powers = np.linalg.norm(whole, axis=1), np.arange(1, len(whole) + 1)
    reach = 1 / np.max((sizes[1:] / sizes[0]) ** (1 / powers[:-1]), initial=1)
    fourth = path.terms(Stencil(4), reach * _SHORT_STEPS)[:, 3]
    floor = np.nanmax(np.linalg.norm(fourth, axis=1), initial=0)
    rounding, condition = path.conditioning()
    explained = _ROUNDING_GROWTH * rounding
    negligible = sizes <= rounding  # such a term has no digit to get right

    def agrees(order: int, fraction: float) -> bool:
        shrink = fraction ** powers[:order]
        gaps = path.terms(Stencil(order), [fraction])[0] - shrink[:, None] * whole[:order]
        allowed = np.where(negligible[:order], explained, _AGREEMENT * shrink * sizes[:order])
        return bool(np.all(np.linalg.norm(gaps, axis=1) <= allowed))

    agreed = next((n for n in orders[::-1] if any(agrees(n, e) for e in reach * _LONG_STEPS)), 1)
    return _Verdict(orders, agreed, sizes, floor, floor > explained, condition)
