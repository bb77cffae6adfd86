"""Ion focusing: the work to reach each focal size. Run as `python -m benchmarks.ions`."""

import contextlib
import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax import Array
from scipy.spatial import distance

import jaxho
from benchmarks.problems import ions
from benchmarks.tools import main, print_table
from jaxho import Adaptive, Autodiff, Broyden, Chord, Stencil, Sweep

SECONDS = 50  # the limit on each run, in CPU time
LONG_SECONDS = 200  # for the methods that go on to the paper's last size
BEST = ("Stencil(3)", "Stencil(4)", "Chord(8)")
MAX_STEPS = 1000  # as in the paper
FEW_IONS = 64  # the fewest, to a round number, whose outputs outnumber the charges


class Run(NamedTuple):
    """The last charges, and the focal size and the work done after each step."""

    charges: np.ndarray
    size: np.ndarray
    jacobians: np.ndarray
    residuals: np.ndarray
    seconds: np.ndarray

    def first_below(self, size: float) -> int | None:
        return int(np.argmax(self.size <= size)) if self.size.min() <= size else None


Solver = Callable[[ions.Beam, float], Run]


def run_jaxho(
    beam: ions.Beam,
    limit: float,
    correction: Any,
    damping: Any,
    broyden: Broyden | None = None,
) -> Run:
    """Solve for `limit` seconds, by a clock that starts after compilation."""
    stamps: list[float] = []

    def stamp(charges: np.ndarray) -> np.ndarray:
        stamps.append(time.process_time())
        # A Jacobian that is not finite ends the compiled loop.
        return np.asarray(charges) * (1.0 if stamps[-1] - stamps[0] < limit else np.nan)

    def jacobian(charges: Array, beam: ions.Beam) -> Array:
        return ions.jacobian(jax.pure_callback(stamp, charges, charges), beam)

    count = np.shape(beam.position)[1]
    solution = jaxho.solve(
        ions.residual,
        ions.start(),
        (beam,),
        correction=correction,
        damping=damping,
        jacobian=jacobian if broyden is None else Broyden(broyden.refresh, jacobian),
        x_scale=1.0,
        atol=ions.SIZES[-1] * count**0.5,
        max_steps=MAX_STEPS,
        history=True,
    )
    history = jax.device_get(solution.history)
    clock = np.array([*stamps, time.process_time()]) - stamps[0]
    # The last row of an interrupted run also counts the Jacobian that ended it.
    rows = int(solution.steps) + int(clock[-2] < limit)
    jacobians, residuals = history.jacobian_evals[:rows], history.residual_evals[:rows]
    # Steps that share a Jacobian share the time until the next, by their evaluations.
    last = np.searchsorted(jacobians, jacobians, side="right") - 1
    before = np.maximum(np.searchsorted(jacobians, jacobians) - 1, 0)
    share = (residuals - residuals[before]) / np.maximum(residuals[last] - residuals[before], 1)
    seconds = clock[jacobians[before]] + share * (clock[jacobians] - clock[jacobians[before]])
    size = ions.focal_size(history.cost[:rows], count)
    return Run(history.x[rows - 1], size, jacobians, residuals, seconds)


def run_scipy(beam: ions.Beam, limit: float, method: str) -> Run:
    """`least_squares` on the same compiled functions. Each Jacobian marks an accepted step."""
    charges, count = ions.start(), np.shape(beam.position)[1]
    model, derivative = jax.jit(ions.residual), jax.jit(ions.jacobian)
    jax.block_until_ready((model(charges, beam), derivative(charges, beam)))
    sizes: list[float] = []
    rows: list[tuple[float, int, int, float]] = []
    began = time.process_time()

    def residual(x: np.ndarray) -> np.ndarray:
        value = np.array(model(x, beam))
        sizes.append(float(ions.focal_size(value @ value / 2, count)))
        return value

    def jacobian(x: np.ndarray) -> np.ndarray:
        if not rows or np.any(x != charges):
            charges[:] = x
            rows.append((sizes[-1], len(rows), len(sizes), time.process_time() - began))
        if rows[-1][0] <= ions.SIZES[-1] or rows[-1][-1] > limit or len(rows) > MAX_STEPS:
            raise StopIteration
        return np.array(derivative(x, beam))

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15 if method == "lm" else None}
    with contextlib.suppress(StopIteration):
        scipy.optimize.least_squares(
            residual, ions.start(), jacobian, method=method, x_scale=1.0, **tight
        )
    return Run(charges, *map(np.array, zip(*rows, strict=True)))


def _jaxho(correction: Any, damping: Any, broyden: Broyden | None = None) -> Solver:
    return functools.partial(run_jaxho, correction=correction, damping=damping, broyden=broyden)


# The first entry of each group is the first-order method that the rest are measured against.
ONE_TRIAL: dict[str, Solver] = {
    **{f"Stencil({n})": _jaxho(Stencil(n), Adaptive()) for n in (1, 2, 3, 4)},
    "Autodiff(4)": _jaxho(Autodiff(4), Adaptive()),
    **{f"Chord({n})": _jaxho(Chord(n), Adaptive()) for n in (4, 8)},
    "Chord(8), Broyden(16)": _jaxho(Chord(8), Adaptive(), Broyden(16)),
    "Chord(8), Broyden(None)": _jaxho(Chord(8), Adaptive(), Broyden(None)),
    **{f"SciPy {name}": functools.partial(run_scipy, method=name) for name in ("trf", "lm")},
}
PAPER_RULE: dict[str, Solver] = {
    f"Stencil({n})": _jaxho(Stencil(n), Sweep.paper()) for n in (1, 2, 3, 4)
}


def _work(run: Run, step: int | None) -> str:
    if step is None:
        return "—"
    return f"{step} / {run.jacobians[step]} / {run.residuals[step]} / {run.seconds[step]:.1f}"


def _against(run: Run, first: Run) -> list[str]:
    """Jacobians and time to the smallest size that `first` reaches, as shares of its own."""
    step, end = run.first_below(first.size.min()), np.argmin(first.size)
    if step is None:
        return ["—", "—"]
    shares = run.jacobians[step] / first.jacobians[end], run.seconds[step] / first.seconds[end]
    return [f"{share:.2f}" for share in shares]


def _gap(stages: Array, channel: ions.Channel) -> str:
    """The closest approach of any ion to an electrode, in millimetres."""
    path = np.moveaxis(np.asarray(stages), 2, -1).reshape(-1, 3)
    return f"{1e3 * distance.cdist(path, channel.electrodes().T).min():.0f}"


def _checks(run: Run, beam: ions.Beam) -> list[str]:
    """The focus of other ions and at half the time step, and the gap to the electrodes."""

    def size(end: ions.Beam) -> str:
        return f"{np.sqrt(np.var(np.asarray(end.position), axis=1).sum()):.1e}"

    track = functools.partial(ions.track, jax.numpy.asarray(run.charges))
    others, stages = track(ions.bunch(seed=1))
    return [size(others), size(track(beam, substeps=2)[0]), _gap(stages, ions.CHANNEL)]


def compare(solvers: dict[str, Solver], count: int, best: tuple[str, ...] = ()) -> None:
    """Give every solver the same ions and start, and print how far each gets. The `best` go on."""
    beam, runs = ions.bunch(count), {}
    for name, solver in solvers.items():
        runs[name] = run = solver(beam, LONG_SECONDS if name in best else SECONDS)
        print(f"{name}: {run.size[-1]:.1e} m, {_work(run, run.size.size - 1)}", file=sys.stderr)
    print(f"{count} ions. Cells: steps / Jacobians / residuals / seconds.\n")
    print_table(
        ["method", *(f"to {size:.0e} m" for size in ions.SIZES)],
        (
            [name, *(_work(run, run.first_below(size)) for size in ions.SIZES)]
            for name, run in runs.items()
        ),
    )
    first = next(iter(runs.values()))
    shares = ["share of Jacobians", "share of time"]
    print_table(
        [
            "method",
            "steps",
            "last size (m)",
            *shares,
            "other ions (m)",
            "half step (m)",
            "gap (mm)",
        ],
        (
            [
                *(name, str(run.size.size - 1), f"{run.size[-1]:.1e}"),
                *_against(run, first),
                *_checks(run, beam),
            ]
            for name, run in runs.items()
        ),
    )


def print_published() -> None:
    print("The paper, on its own geometry and machine. Cells: steps / seconds.\n")
    rows = []
    for order, steps in ions.PAPER_STEPS.items():
        cells = [f"{n} / {t}" for n, t in zip(steps, ions.PAPER_SECONDS[order], strict=True)]
        rows.append([str(order), *cells, *["—"] * (len(ions.SIZES) - len(cells))])
    print_table(["order", *(f"to {size:.0e} m" for size in ions.SIZES)], rows)


def full() -> None:
    """The paper's size, with one trial a step."""
    compare(ONE_TRIAL, 400, BEST)


def paper_rule() -> None:
    """The paper's 21 trials a step, on fewer ions."""
    compare(PAPER_RULE, FEW_IONS)
    print_published()


def basins() -> None:
    """60 steps from an unfocused start in a single bend, which ends at x = 112 mm."""
    channel, rows = ions.Arc(), []
    beam, start = ions.bunch(FEW_IONS, channel), ions.start(channel, gradient=0)
    for damping, x_scale, order in itertools.product((Sweep(), Adaptive()), (1.0, "auto"), (1, 4)):
        sol = jaxho.solve(
            ions.residual,
            start,
            (beam, channel),
            correction=Chord(order),
            damping=damping,
            jacobian=ions.jacobian,
            x_scale=x_scale,
            max_steps=60,
            history=True,
        )
        assert sol.history is not None
        end, stages = ions.track(sol.x, beam, channel)
        rows.append(
            [
                *(damping, x_scale, order),
                round(np.linalg.norm(sol.history.x[1] - start)),
                f"{ions.focal_size(sol.cost, FEW_IONS):.0e}",
                round(1e3 * np.asarray(end.position)[0].mean()),
                _gap(stages, channel),
            ]
        )
    results = ["first step (V)", "size (m)", "x of the focus (mm)", "gap (mm)"]
    print_table(["damping", "x_scale", "order", *results], rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (full, paper_rule, basins)})
