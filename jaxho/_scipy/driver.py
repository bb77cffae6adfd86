"""The iteration on a NumPy function, with SciPy's count of evaluations."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxho._base.problem import Point, Problem, Traits
from jaxho._base.state import Setup
from jaxho._base.status import Status
from jaxho._drivers import host
from jaxho._drivers.watch import Watch
from jaxho._inputs import options as solver_options
from jaxho._inputs.layout import Layout, rounding_unit
from jaxho._inputs.losses import Loss, Rho
from jaxho._inputs.options import Options
from jaxho._iteration import iteration
from jaxho._iteration.subproblem import sizes
from jaxho._linear.dense import Dense
from jaxho._linear.sources import Jacobian, Source


class Outcome(NamedTuple):
    """Where a run stands. `status` is MAX_STEPS once it is out of evaluations."""

    x: np.ndarray
    residual: np.ndarray
    cost: float
    status: Status
    steps: int
    trials: int  # evaluations of the residual, apart from those for differences
    jacobians: int
    jacobian: np.ndarray | None


class _Model:
    """A function of a vector, extended to leading axes. Points that hold a NaN are skipped.

    Past the `limit` of calls it makes none, and so every trial fails.
    """

    def __init__(
        self, function: Callable[..., np.ndarray], rows: int, mapper: Any, limit: float
    ) -> None:
        self.function, self.rows, self.mapper, self.limit = function, rows, mapper, limit
        self.known: np.ndarray | None = None  # the result of the next call
        self.calls, self.refused = 0, False

    def __call__(self, x: Any) -> Any:
        points = x.reshape(-1, x.shape[-1])
        results = np.full((len(points), self.rows), np.nan)
        wanted = np.flatnonzero(~np.isnan(points).any(axis=1))
        if self.calls + len(wanted) > self.limit:
            self.refused, wanted = True, wanted[:0]
        self.calls += len(wanted)
        known, self.known = self.known, None
        found = self.mapper(self.function, list(points[wanted])) if known is None else [known]
        for index, values in zip(wanted, found, strict=False):
            if len(values) != self.rows:
                raise ValueError(
                    f"The function returned {len(values)} rows after {self.rows} at the start."
                )
            results[index] = values
        return results.reshape(*x.shape[:-1], self.rows)


@dataclasses.dataclass(frozen=True, eq=False)
class _Uncounted(Source):
    """Takes differences of another `model`: SciPy neither counts nor limits these calls."""

    source: Source
    model: _Model

    def __call__(self, problem: Problem, point: Point, size: Any) -> Jacobian:
        return self.source(dataclasses.replace(problem, model=self.model), point, size)


def run(
    function: Callable[[np.ndarray], np.ndarray],
    x0: Any,
    first: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray] | None,
    options: Options,
    rho: Rho | None,
    max_trials: int,
    workers: Any,
    go_on: Callable[[Outcome], bool],
) -> Outcome:
    """Minimise `function`, which is `first` at `x0`. `go_on` sees the start and every step."""
    layout, rows = Layout.of(x0, x0.dtype), len(first)
    traits = Traits(rounding_unit(x0.dtype, first), forward=False, opaque=True)
    settings, loss, status = solver_options.settings(options, layout, traits.eps)
    method = solver_options.method(options.choices, traits, (rows, x0.size), lean=True)
    assert isinstance(method.lineariser, Dense)
    free = _Model(function, rows, map if workers is None else workers.map, np.inf)
    source = _Uncounted(method.lineariser.source, free)
    trials = _Model(function, rows, map, max_trials)
    trials.known, supplied = first, options.derivative
    derivative = None if supplied is None else lambda x: supplied(x.copy())
    problem = Problem(trials, Loss(loss.scale, rho), derivative, layout.box(bounds), traits)
    setup = Setup(problem, method._replace(lineariser=Dense(source)), settings, x0, status)

    def outcome(state: Any, jacobian: Any = None) -> Outcome:
        x, norm, output = state.point
        return Outcome(
            x=x.copy(),
            residual=output.copy(),
            cost=float(norm) * float(norm) / 2,
            status=Status.MAX_STEPS if trials.refused else Status(state.status),
            steps=int(state.steps),
            trials=trials.calls,
            jacobians=int(state.jacobian_evals) + (jacobian is not None),
            jacobian=jacobian,
        )

    with np.errstate(all="ignore"):
        state, _, ended = host.run(
            setup, Watch(), lambda state: go_on(outcome(state)) and not trials.refused
        )
        state = state if ended else iteration.finish(setup, state)
        size = sizes(state.point.x, state.typical)
        return outcome(state, np.array(source(problem, state.point, size).matrix))
