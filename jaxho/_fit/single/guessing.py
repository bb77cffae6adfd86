"""Where a guess runs: on the host or compiled, for one curve or for each of a batch."""

import dataclasses
import math
import operator
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.tree_util import Partial

from jaxho._core import on_numpy
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.inputs import Inputs, merge, split_batch
from jaxho._fit.reading.named import NamedModel, read_limits
from jaxho._fit.reading.noise import deviations
from jaxho._fit.reading.values import widen_integers
from jaxho._jax.context import is_traced
from jaxho._jax.programs import call_compiled
from jaxho._jax.threads import cores
from jaxho._jax.tracing import trace
from jaxho._run import stream
from jaxho._run.drive import Workload, compiling_pays

# Data values in one streamed block of guesses, and in the part of it that runs side by side.
# A guess holds dozens of tries for each value, and they should stay in cache.
_BLOCK_VALUES = 2**18
_CPU_CHUNK_VALUES = 2**11
_ACCELERATOR_CHUNK_VALUES = 2**18
# A guess on the host uses up this many steps' worth of what it costs to compile.
_STEPS_IN_GUESS = 2
# From this many curves on, a sample shows whether a program for the clear peaks alone would pay.
_LARGE_BATCH, _SAMPLED_CURVES = 512, 12
# Two orders are told apart if their χ² differ by this many variances. Both the curve and the shared
# values, which come from one other curve, have noise.
_CLEARLY_WORSE = 50
_UNTRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


@dataclasses.dataclass(frozen=True)
class Guess:
    model: NamedModel
    fixed: tuple[str, ...]
    noise: str
    loss: str | None
    hasty: bool = False  # give NaNs rather than refine anything
    common: tuple[str, ...] = ()  # the parameters that all curves share, which the start gives

    def __call__(self, inputs: Inputs) -> dict[str, Any]:
        x, y, sigma, p0, bounds, priors = inputs[:6]
        options = {"fixed": self.fixed, "noise": self.noise, "loss": self.loss}
        guess = self.model._guess_in_haste if self.hasty else self.model.guess
        start = guess(x, y, p0, sigma=sigma, bounds=bounds, priors=priors, **options)
        return self._in_order(start, inputs) if self.common else start

    def misfit(self, params: dict[str, Any], inputs: Inputs) -> Any:
        """The sum of the squared weighted residuals; with a loss, of their magnitudes."""
        misses = abs(self.model(params, inputs.x) - inputs.y)
        misses = misses if inputs.sigma is None else misses / deviations(inputs.sigma, inputs.y)
        return namespace_of_tree(misses).nansum(misses if self.loss else misses**2)

    def _in_order(self, start: dict[str, Any], inputs: Inputs) -> dict[str, Any]:
        """`start`, with like terms in their standard order unless the shared values forbid that.

        Between two peaks that share nearly equal widths, noise would choose anew in each curve.
        """
        named = [key for key in (*inputs.p0, *(inputs.priors or ())) if key not in self.common]
        limits = read_limits(self.model.parameters, inputs.bounds)
        with np.errstate(all="ignore"):
            moved = self.model.standardise(start, limits, named, named)
            ordered = {key: start[key] if key in self.common else moved[key][0] for key in start}
            least = self.misfit(start, inputs) * (1 + _CLEARLY_WORSE / inputs.y.size)
            as_good = self.misfit(ordered, inputs) <= least
        xp = namespace_of_tree(as_good)
        return {key: xp.where(as_good, ordered[key], start[key]) for key in start}

    def may_be_hasty(self, inputs: Inputs) -> bool:
        """Whether a lone peak is sought, and nothing is said that a hasty guess could miss."""
        return self.model._is_lone_peak and not (self.loss or inputs.p0 or inputs.priors)


def run_guess(
    guess: Callable[[Inputs], Any], inputs: Inputs, per_fit: Collection[str] | None, keyed: bool
) -> Any:
    """One guess, or one for each fit. A `keyed` guess may be a key in the cache of programs."""
    if per_fit is None:
        inputs = widen_integers(inputs)
        return call_compiled(_one, guess, inputs) if keyed and is_traced(inputs) else guess(inputs)

    own, shared = split_batch(inputs, ("y", "p0", *per_fit), ("p0", "bounds", "priors"))
    traced = is_traced(inputs)
    if not keyed:
        first = merge(jax.tree.map(lambda leaf: leaf[0], own), shared)
        try:
            guess = trace(guess, (widen_integers(first),))[0]
        except _UNTRACEABLE:
            if traced:
                raise
            return _on_host(guess, own, shared)

    if traced:
        lanes = range(_width(inputs.y))
        return call_compiled(_many, Partial(_one, guess), widen_integers(own), shared, lanes)
    if not (keyed and isinstance(guess, Guess)):
        return _streamed(guess, own, shared)
    if len(own.y) < _LARGE_BATCH or not guess.may_be_hasty(inputs):
        return _cheaply(guess, own, shared)
    return _clear_peaks_first(guess, own, shared)


def _clear_peaks_first(guess: Guess, own: Inputs, shared: Inputs) -> Any:
    """Where most peaks are clear, refine only the others. That takes most of the compiling."""

    def rows(chosen: np.ndarray) -> Inputs:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], own)

    def unclear(found: dict[str, Any]) -> np.ndarray:
        return np.flatnonzero(~np.isfinite(list(found.values())).all(axis=0))

    hasty = dataclasses.replace(guess, hasty=True)
    sample = np.random.default_rng(0).choice(len(own.y), _SAMPLED_CURVES)
    if 2 * unclear(_on_host(hasty, rows(sample), shared)).size > sample.size:
        return _cheaply(guess, own, shared)
    found = jax.tree.map(np.array, _streamed(hasty, own, shared))
    if (left := unclear(found)).size:
        for key, values in _cheaply(guess, rows(left), shared).items():
            found[key][left] = values
    return found


def _cheaply(guess: Guess, own: Inputs, shared: Inputs) -> Any:
    """Guess on the host, until the curves of all such calls add up to the cost of compiling."""
    work = Partial(guess), stream.take(own, 0, 1, 1), shared
    workload = Workload(0, math.prod(own.y.shape[1:]), opaque=False, prefers_host=False)
    if compiling_pays(work, workload, _STEPS_IN_GUESS * len(own.y)):
        return _streamed(guess, own, shared)
    return _on_host(guess, own, shared)


def _on_host(guess: Callable[[Inputs], Any], own: Inputs, shared: Inputs) -> Any:
    rows = jax.tree.map(np.asarray, own)
    return in_turn(on_numpy, lambda row: guess(widen_integers(merge(row, shared))), rows)


def _streamed(guess: Callable[[Inputs], Any], own: Inputs, shared: Inputs) -> Any:
    total, width = len(own.y), _width(own.y)
    most = max(_BLOCK_VALUES // max(math.prod(own.y.shape[1:]), 1) // width, 1)
    block = width * min(1 << (-(-total // width) - 1).bit_length(), most)

    def run(rows: Inputs, count: int = 0) -> Any:
        return call_compiled(_many, Partial(_one, guess), rows, shared, range(width), tuned=True)

    first = run(stream.take(own, 0, min(total, block), block))
    if total <= block:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:total], first)
    return stream.stream(run, own, first, block, cores(), False)


def _width(ys: Any) -> int:
    """How many guesses run side by side."""
    values = _CPU_CHUNK_VALUES if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_VALUES
    return max(values // max(math.prod(ys.shape[1:]), 1), 1)


def _one(guess: Callable[[Inputs], Any], inputs: Inputs) -> Any:
    return guess(inputs)


def _many(guess: Callable[[Inputs], Any], own: Inputs, shared: Inputs, lanes: range) -> Any:
    own, shared = lax.stop_gradient((own, shared))
    return lax.map(lambda row: guess(merge(row, shared)), own, batch_size=len(lanes))


def in_turn(xp: Any, function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each entry along the leading axis of a pytree, in turn."""
    if xp.traced:
        return lax.map(function, rows)
    count = len(jax.tree.leaves(rows)[0])
    results = [function(jax.tree.map(operator.itemgetter(k), rows)) for k in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
