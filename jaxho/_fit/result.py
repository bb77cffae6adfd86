"""The result of a fit."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxho._fit.display import plot, plot_profiles, report, tables
from jaxho._fit.single.estimates import Estimates
from jaxho._fit.uncertainty import intervals, likelihood, predict, propagation
from jaxho._jax.context import is_concrete, is_transformed
from jaxho._run.drive import Jit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = TypeVar("Method", bound=Callable[..., Any])


def _in_own_precision(method: Method) -> Method:
    """A float64 fit that was loaded while x64 is off computes in float64, and returns NumPy."""

    @functools.wraps(method)
    def call(self: "Fit", *arguments: Any, **options: Any) -> Any:
        cost = self._numbers.solution.cost
        if jax.config.jax_enable_x64 or cost.dtype != np.float64:  # type: ignore[attr-defined]
            return method(self, *arguments, **options)
        if is_transformed():  # the surrounding program decides
            return method(jax.tree.map(jax.numpy.asarray, self), *arguments, **options)
        with jax.enable_x64(True):
            result = method(self, *arguments, **options)
            return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, result)

    return cast(Method, call)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Estimates):
    """The result of `fit` or `fit_many`.

    It is a pytree. For a batch every attribute leads with its axes, and `fits[i]` is one fit.
    """

    # Set by `jaxho._stored`, which must know the built-in models and so lies above this layer.
    _write: ClassVar[Callable[["Fit", Any], None]]

    @property
    @_in_own_precision
    def log_likelihood(self) -> Array:
        """The log of the likelihood at the fit, constants included. NaN if the fit failed.

        Noise that is not known takes its most likely level. A fit with a loss, priors or
        `sigma_x` has none, and raises a ValueError.
        """
        return likelihood.criteria(self, "log_likelihood").log_likelihood

    @property
    @_in_own_precision
    def aic(self) -> Array:
        """Akaike's criterion for k free parameters, `2k − 2·log_likelihood`. Lower is better."""
        return likelihood.criteria(self, "aic").aic

    @property
    @_in_own_precision
    def bic(self) -> Array:
        """The Bayesian criterion for n points, `k·log(n) − 2·log_likelihood`. Lower is better."""
        return likelihood.criteria(self, "bic").bic

    @property
    @_in_own_precision
    def pvalue(self) -> Array:
        """The chance of a `chi2` at least this large if the model is right. It needs known noise.

        For counts it is approximate, and needs a mean of about five or more in most bins.
        """
        return likelihood.pvalue(self)

    @property
    @_in_own_precision
    def warnings(self) -> list[str]:
        """Reasons for caution, which name the parameters concerned."""
        return report.warnings(self._single("warnings"))

    @_in_own_precision
    def report(self) -> str:
        """Values and errors, strong correlations, reduced χ² and warnings, as text."""
        return report.text(self)

    @_in_own_precision
    def predict(
        self, x: Any = None, *, interval: str | None = None, level: float = 0.95, sigma: Any = None
    ) -> Any:
        """The fitted model at `x`, or at the data.

        Args:
            x: predictors. A batch evaluates all its fits at the same ones.
            interval: "confidence" for a band around the curve, or "prediction" for one
                around a new observation.
            level: the probability that the band covers.
            sigma: the noise of new observations, on the scale of the fit's `sigma`. A
                prediction band at new `x` needs it unless the fit's was a scalar.

        Returns:
            The values or, with an `interval`, a named tuple `(value, lower, upper)`.
        """
        return predict.predict(self, x, interval, level, sigma)

    @_in_own_precision
    def interval(
        self,
        level: float = 0.95,
        method: str = "profile",
        *,
        samples: int = 2000,
        seed: int = 0,
        jit: Jit = "auto",
    ) -> intervals.Interval:
        """A confidence interval for each parameter, inside its bounds.

        Args:
            level: the probability that an interval covers.
            method: "profile" moves one parameter and refits the others until χ² has risen
                by a threshold. "linear" is `params ± t · stderr`. "bootstrap" refits
                simulated data, and takes percentiles.
            samples, seed: how many data sets a bootstrap simulates, and from what seed.
            jit: whether to compile the refits, as in `fit`.

        Returns:
            `(lower, upper)`, each shaped like `params`. An end is infinite if the data leave
            that side open, and NaN if its refits failed. The pair also has the attributes
            `failures`, a count, and `lowest`, the best parameters that a profile met.

        Warns:
            UserWarning: if refits fail, or find a lower minimum than the fit did.

        Example:
            >>> import jax.numpy as jnp, jaxho
            >>> demand = lambda p, t: p["a"] * (1 - jnp.exp(-p["k"] * t))
            >>> t, y = [1, 2, 3, 4, 5, 7], [8.3, 10.3, 19, 16, 15.6, 19.8]
            >>> lower, upper = jaxho.fit(demand, t, y, {"a": 20, "k": 0.5}).interval(0.9)
            >>> print(f"{lower['k']:.2f} to {upper['k']:.2f}")
            0.20 to 1.26
        """
        return intervals.interval(self, level, method, samples, seed, jit)

    @_in_own_precision
    def derive(self, function: Callable[[Any], Any]) -> propagation.Derived:
        """Any function of the parameters, with its linearly propagated error.

        Args:
            function: takes one fit's `params`, and returns any pytree of numbers. Wrap it in
                `BlackBox` if JAX cannot trace it.

        Returns:
            A named tuple `(value, stderr)`, each shaped like the function's result, after any
            batch axis. An error is infinite only if the data do not determine that value.

        Example:
            >>> import jax.numpy as jnp, jaxho
            >>> decay = lambda p, t: p["height"] * jnp.exp(-p["rate"] * t)
            >>> fit = jaxho.fit(decay, [0, 1, 2, 3], [3.0, 1.5, 0.7, 0.4], {"height": 1, "rate": 1})
            >>> print("{:.2f} ± {:.2f}".format(*fit.derive(lambda p: jnp.log(2) / p["rate"])))
            0.99 ± 0.02
        """
        return propagation.derive(self, function)

    @_in_own_precision
    def plot(self, *, level: float = 0.95, components: bool = True) -> "Figure":
        """A matplotlib figure of the data, the curve, its confidence band and the residuals.

        With `components`, each term of a sum from `jaxho.models` is drawn too.
        """
        return plot.draw(self._single("plot"), level, components)

    @_in_own_precision
    def plot_profiles(self, *names: str, level: float = 0.95) -> "Figure":
        """A figure of the profile of each free parameter, or of those in `names`.

        It shows how far χ² rises as the parameter moves and the others are refitted, beside
        what the linear error implies, and marks the interval at `level`.
        """
        return plot_profiles.draw_profiles(self._single("plot_profiles"), names, level)

    @_in_own_precision
    def plot_contours(self, *names: str, levels: Sequence[float] = (0.68, 0.95)) -> "Figure":
        """A figure of the joint confidence regions of two parameters, with the others refitted.

        The `names` may be left out if only two are free. Dashed ellipses show the linear regions.
        """
        return plot_profiles.draw_contours(self._single("plot_contours"), names, levels)

    @_in_own_precision
    def to_dataframe(self) -> Any:
        """A pandas table with a row for each fit, indexed by the labels of the input.

        Each parameter, and each derived value of a built-in model, has the columns `name` and
        `name_stderr`. Then come `chi2`, `dof`, `success` and `status`. The numbers of a fit that
        failed or was skipped are NaN.
        """
        return tables.to_dataframe(self)

    @_in_own_precision
    def to_xarray(self) -> Any:
        """The columns of `to_dataframe` as an xarray `Dataset` of maps, shaped like the batch."""
        return tables.to_xarray(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one `.npz` file, which `jaxho.load` reads.

        The file holds no code: built-in models are described in it, and any other is given to
        `load` again. If the write fails, a file that was at `path` stays whole.
        """
        Fit._write(self, path)

    def __getitem__(self, index: Any) -> "Fit":
        batch = self._batch_shape
        if not batch:
            raise TypeError("Only a batch of fits can be indexed.")
        if isinstance(index, int) and not -batch[0] <= index < batch[0]:
            raise IndexError(f"There is no fit {index} in a batch of {batch[0]}.")
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(np.asarray(entry) if hasattr(entry, "to_numpy") else entry for entry in index)
        # Whole slices of each array's own axes keep an ellipsis to the batch.
        return jax.tree.map(
            lambda leaf: leaf[index + (slice(None),) * (leaf.ndim - len(batch))], self
        )

    def __repr__(self) -> str:
        return self.report() if is_concrete(self) else "Fit(...)"

    @_in_own_precision
    def _repr_html_(self) -> str:
        return report.html(self)
