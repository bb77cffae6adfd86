"""`compare`: how far stencil and chord terms are from the exact ones."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxho._core.corrections import Autodiff, Chord, Correction, Stencil
from jaxho._fit.display.plot import pyplot
from jaxho._pathway import pathway_terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    def table(self) -> str:
        """The errors as text: a row for each fraction and correction, a column for each term."""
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
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """A matplotlib figure of the errors against the fraction: a panel for each term."""
        terms = self.sizes.shape[1] - 1
        figure, panels = pyplot().subplots(
            1, terms + 1, sharey=True, figsize=(2.7 * terms + 4.2, 3.6), layout="constrained"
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

    def terms(correction: Correction) -> np.ndarray:
        def flat(fraction: float) -> np.ndarray:
            tree = pathway_terms(residual, x, correction, args, fraction=fraction, damping=damping)
            return np.hstack(
                [np.reshape(leaf, (correction.order, -1)) for leaf in jax.tree.leaves(tree)]
            )

        stacked = np.stack([flat(float(fraction)) for fraction in fractions])
        return stacked.astype(np.result_type(stacked, np.float64))

    exact = terms(Autodiff(max(orders)))
    if not np.all(np.isfinite(exact[:, 0])) or not exact[:, 0].any():
        raise ValueError("There is no step from x: the residual is stationary or not finite there.")
    gaps = {
        correction: terms(correction) - exact[:, : correction.order]
        for correction in (kind(order) for kind in (Stencil, Chord) for order in orders)
    }
    return Comparison(
        fractions,
        np.linalg.norm(exact, axis=2),
        {correction: np.linalg.norm(gap, axis=2) for correction, gap in gaps.items()},
        {correction: np.linalg.norm(gap.sum(axis=1), axis=1) for correction, gap in gaps.items()},
    )
