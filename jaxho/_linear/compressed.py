"""The entries of a sparse Jacobian, from one derivative or difference for each colour."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._core import bounds
from jaxho._core.arrays import finite_or_zero, largest, namespace, scramble
from jaxho._core.problem import Point, Problem
from jaxho._jax.jacobians import VectorFunction, transposed_pullback
from jaxho._linear.checked import CheckedDifferences
from jaxho._linear.pattern import Pattern, check_colours, colour
from jaxho._linear.sources import Differences, Jacobian, map_in_chunks

# A row has changed if it did by this many rounding units of the largest row.
_ROUNDING_UNITS = 1e3


class Colouring:
    """A pattern, and where each of its entries is among the derivatives along its colours."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.colours = pattern, colour(pattern)
        self.count = int(self.colours.max()) + 1
        check_colours(pattern, self.count)
        # In int32, like every table here: JAX would keep one of int64 in the precision first met.
        self.places = self.colours[pattern.columns] * np.int32(pattern.shape[0]) + pattern.rows

    @functools.cached_property
    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The colours, the rows that each reaches (padded), and each entry's place among those."""
        labels = self.colours[self.pattern.columns]
        counts = np.bincount(labels, minlength=self.count)
        used = np.arange(counts.max(initial=1)) < counts[:, None]
        slots, rows = np.empty(labels.size, np.int32), np.zeros(used.shape, np.int32)
        slots[np.argsort(labels, kind="stable")] = np.flatnonzero(used)
        rows.ravel()[slots] = self.pattern.rows
        return self.colours, rows, slots


class Missing(NamedTuple):
    """Whether some row depends on an unknown that the pattern leaves out, and which."""

    found: Array
    row: Array

    def refuse(self) -> None:
        """Raise an error, unless this is traced: then a status has to tell."""
        if not namespace(self.row).traced and self.found:
            raise ValueError(
                f"The sparsity pattern lacks an entry in row {self.row}: that residual depends on "
                "an unknown which the row leaves out. Add it; extra entries do no harm."
            )


_Checked = tuple[Jacobian, Missing]


def _pushforward(model: VectorFunction, forward: bool, x: Array) -> tuple[Array, VectorFunction]:
    if forward:
        return jax.linearize(model, x)
    output, pull = jax.vjp(model, x)
    push = transposed_pullback(pull, output)
    assert push is not None
    return output, push


def entries(
    colouring: Colouring, rule: Differences | None, problem: Problem, point: Point, size: Array
) -> _Checked:
    """By differences if there is a `rule`, or if JAX cannot multiply by J."""
    if rule is None and _has_pushforward(problem, point.x):
        return _by_autodiff(colouring, problem, point, size)
    return _by_differences(colouring, rule or Differences(central=True), problem, point, size)


def _has_pushforward(problem: Problem, x: Array) -> bool:
    """Whether JAX can multiply by J, if only by transposing the model's reverse rules."""
    if problem.traits.forward:
        return True
    found = []

    def attempt(model: VectorFunction, x: Array) -> None:
        output, pull = jax.vjp(model, x)
        found.append(transposed_pullback(pull, output) is not None)

    jax.eval_shape(attempt, problem.model, x)
    return found[0]


def _along_colours(
    model: VectorFunction,
    forward: bool,
    x: Array,
    tables: tuple[Array, Array, Array],
    direction: Array,
) -> tuple[Array, Array, Array]:
    """The output, the entries of J, and the derivative along `direction`."""
    (colours, rows, slots), (output, push) = tables, _pushforward(model, forward, x)

    def along(label: Array) -> Array:
        return push((colours == label).astype(x.dtype))[jnp.asarray(rows)[label]]

    # One at a time: under `vmap`, XLA evaluates the model's own functions again for each colour.
    labels = jnp.arange(len(rows), dtype=colours.dtype)
    return output, lax.map(along, labels).ravel()[slots], push(direction)


def _along(model: VectorFunction, forward: bool, x: Array, tangent: Array) -> Array:
    return _pushforward(model, forward, x)[1](tangent)


def _by_autodiff(colouring: Colouring, problem: Problem, point: Point, size: Array) -> _Checked:
    """The entries, checked against the derivative along a random direction."""
    xp, model, forward = namespace(size), problem.model, problem.traits.forward
    direction = size * _random_direction(point)
    output, matrix, response = xp.call(
        _along_colours, model, forward, point.x, colouring.tables, direction
    )
    exact = Jacobian(output, matrix, xp.int32(0))
    along = functools.partial(xp.call, _along, model, forward, point.x)
    eps = problem.traits.eps
    missing = check(colouring.pattern, exact.matrix, direction, response, along, eps, eps, 0)
    finite = xp.isfinite(exact.matrix)

    def repaired() -> Jacobian:
        rough = ColouredDifferences(True, colouring=colouring).unchecked(
            problem, point._replace(output=output), size
        )
        return rough._replace(matrix=xp.where(finite, exact.matrix, rough.matrix))

    return xp.when(~xp.all(finite), repaired, exact), missing


def _by_differences(
    colouring: Colouring, rule: Differences, problem: Problem, point: Point, size: Array
) -> _Checked:
    """The entries, checked against the difference along a random direction."""
    x, output, eps = point.x, point.output, problem.traits.eps
    assert output is not None
    coloured = ColouredDifferences(**vars(rule), colouring=colouring)
    measure = coloured if isinstance(rule, CheckedDifferences) else coloured.unchecked
    jacobian = measure(problem, point, size)
    move = eps**0.5 * size * _random_direction(point)
    move = bounds.inward(problem.box, x, move)
    move = bounds.clip(problem.box, x + move) - x

    def along(move: Array) -> Array:
        return problem.output(bounds.clip(problem.box, x + move)) - output

    level = abs(output) + colouring.pattern.matvec(abs(jacobian.matrix), abs(x))
    missing = check(
        colouring.pattern, jacobian.matrix, move, along(move), along, eps, eps**0.5, level
    )
    return jacobian._replace(evaluations=jacobian.evaluations + 1), missing


def _random_direction(point: Point) -> Array:
    """No entry is near zero. It differs from point to point, so no fault stays hidden."""
    xp = namespace(point.x)
    noise = scramble(point.x, xp.frexp(point.norm)[0] * 2**24)
    return (xp.sign(noise) + noise) / 2


def check(
    pattern: Pattern,
    entries: Array,
    direction: Array,
    response: Array,
    along: VectorFunction,
    eps: float,
    accuracy: float,
    level: Array | int,
) -> Missing:
    """Find the row that J explains worst, and see if it responds to unknowns outside it.

    That second test is exact, so an inaccurate J is never blamed on the pattern. `along`
    gives a response like that to `direction`, as a difference of values of this `level`.
    """
    xp = namespace(direction)
    reach = pattern.matvec(abs(entries), abs(direction))
    noise = _ROUNDING_UNITS * eps * (level + largest(finite_or_zero(reach)))
    allowed = noise + accuracy**0.5 * reach + np.finfo(reach.dtype).tiny
    excess = abs(response - pattern.matvec(entries, direction)) / allowed
    row = xp.argmax(xp.where(excess > 1, excess, 0)).astype(np.int32)

    def confirmed() -> Array:
        inside = pattern.column_sums((pattern.rows == row).astype(reach.dtype)) > 0
        return abs(along(xp.where(inside, 0, direction))[row]) > allowed[row] / 2

    return Missing(xp.when(excess[row] > 1, confirmed, xp.asarray(False)), row)


@dataclasses.dataclass(frozen=True)
class ColouredDifferences(CheckedDifferences):
    """Differences that move all unknowns of one colour at once. Slopes are the entries."""

    colouring: Colouring = None  # type: ignore[assignment]

    def unknown_slopes(self, point: Point) -> Array:
        return namespace(point.x).full(self.colouring.pattern.size, np.nan, point.x.dtype)

    def of_unknowns(self, values: Array) -> Array:
        return values[self.colouring.pattern.columns]

    def of_rows(self, values: Array) -> Array:
        return values[self.colouring.pattern.rows]

    def for_all_rows(self, holds: Array) -> Array:
        return self.colouring.pattern.column_sums((~holds).astype(np.float32)) == 0

    def sum_by_unknown(self, values: Array) -> Array:
        return self.colouring.pattern.column_sums(values)

    def sum_by_row(self, slopes: Array, weights: Array) -> Array:
        return self.colouring.pattern.matvec(slopes, weights)

    def _wanted_colours(self, wanted: Array) -> Array:
        xp, colouring = namespace(wanted), self.colouring
        members = colouring.colours == np.arange(colouring.count)[:, None]
        return xp.any(members & wanted[None, :], axis=1)

    def cost(self, wanted: Array) -> Array:
        return namespace(wanted).sum(self._wanted_colours(wanted), dtype=np.int32)

    def secants(self, problem: Problem, point: Point, ends: Array, wanted: Array) -> Array:
        xp, colouring = namespace(ends), self.colouring
        needed, output = self._wanted_colours(wanted), point.output
        assert output is not None

        def change(entry: Array) -> Array:
            k, label = entry // colouring.count, entry % colouring.count
            moved = xp.where((colouring.colours == label[..., None]) & wanted, ends[k], point.x)
            return problem.output(moved, needed[label]) - output

        changes = map_in_chunks(change, len(ends) * colouring.count, point.x)
        per_step = xp.reciprocal(ends - point.x[None])[:, colouring.pattern.columns]
        return changes.reshape(len(ends), -1)[:, colouring.places] * per_step
