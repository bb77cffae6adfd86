"""How often each solver is right. Run as `python -m benchmarks.reliability`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxho
import jaxho.scipy
from benchmarks import peers
from benchmarks.problems import mgh, nist
from benchmarks.tools import main, print_table, warm


def _jaxho(residual: Any, **options: Any) -> Any:
    def run(x0: Any, *args: Any) -> Any:
        sol = jaxho.solve(residual, x0, args, **options)
        return sol.x, sol.jacobian_evals

    return run


SOLVERS: dict[str, Callable[[Any], Any]] = {
    "jaxho.solve": _jaxho,
    "Chord(8), Adaptive()": functools.partial(
        _jaxho, correction=jaxho.Chord(8), damping=jaxho.Adaptive()
    ),
    "SciPy trf": functools.partial(peers.scipy_exact, method="trf", max_nfev=10_000),
    "SciPy lm": functools.partial(peers.scipy_exact, method="lm", max_nfev=10_000),
    "Optimistix": functools.partial(peers.optimistix_lm, tolerance=1e-12, max_steps=10_000),
}


def _cost(run: Any, residual: Any, start: np.ndarray, *args: Any) -> float:
    try:
        return float(jnp.sum(residual(run(start, *args)[0], *args) ** 2)) / 2
    except ValueError:  # the residual is not finite at the start
        return np.inf


def _row(name: str) -> list[Any]:
    digits, jacobians, disturbed, reached = [], 0, 0, 0
    for data in map(nist.load, nist.NAMES):
        run = SOLVERS[name](data.residual)
        for start in data.starts:
            x, work = run(start, data.x, data.y)
            digits.append(nist.digits(x, data.certified))
            jacobians += int(work)
        for start in nist.disturbed_starts(data):
            disturbed += nist.reaches_minimum(
                data, _cost(run, data.residual, start, data.x, data.y)
            )
    for case in map(mgh.load, mgh.NAMES):
        run = SOLVERS[name](case.residual)
        reached += sum(
            mgh.reaches_minimum(case, _cost(run, case.residual, x0)) for x0 in case.starts
        )
    jax.clear_caches()
    certified = sum(found >= 7 for found in digits)
    return [name, certified, f"{np.mean(digits):.2f}", jacobians, disturbed, reached]


def reference() -> None:
    """NIST's 54 runs, 216 disturbed starts of them, and 105 Moré–Garbow–Hillstrom starts."""
    header = ["solver", "NIST at 7 digits", "mean digits", "Jacobians", "disturbed", "MGH"]
    print_table(header, map(_row, SOLVERS))


def drop_in() -> None:
    """NIST's 54 runs through `curve_fit`, with NumPy models and default options."""

    def run(curve_fit: Any, data: nist.Dataset, start: np.ndarray) -> tuple[float, int]:
        calls = []

        def model(x: np.ndarray, *b: float) -> np.ndarray:
            calls.append(b)
            return data.numpy_model(b, x)

        try:
            with warnings.catch_warnings(action="ignore"):
                return nist.digits(curve_fit(model, data.x, data.y, start)[0], data.certified), len(
                    calls
                )
        except RuntimeError:
            return 0, len(calls)

    rows = []
    for name, module in {"jaxho.scipy": jaxho.scipy, "SciPy": scipy.optimize}.items():
        sets = map(nist.load, nist.NAMES)
        digits, calls = np.transpose([run(module.curve_fit, d, s) for d in sets for s in d.starts])
        rows.append([name, np.sum(digits >= 4), digits.mean(), int(calls.sum())])
    print_table(["curve_fit", "runs at 4 digits", "mean digits", "model calls"], rows)


def starts() -> None:
    """The 216 disturbed starts by `fit`, alone and with `starts=32`. Times are warm and eager."""
    reached, ratios, missed = np.zeros(2, int), [], []
    for data in map(nist.load, nist.NAMES):
        for k, start in enumerate(nist.disturbed_starts(data)):
            call = functools.partial(jaxho.fit, data.model, data.x, data.y, start)
            runs = [functools.partial(call, starts=count) for count in (None, 32)]
            found = [_reaches(data, run) for run in runs]
            reached += found
            missed += [] if found[1] else [data.name]
            if found[0] and k % 4 == 0:
                ratios.append(warm(runs[1], 0) / warm(runs[0], 0))
    print_table(["one start", "32 starts", "time"], [[*reached, np.exp(np.mean(np.log(ratios)))]])
    print("Missed:", *missed)


def _reaches(data: nist.Dataset, run: Callable[[], Any]) -> bool:
    try:
        return nist.reaches_minimum(data, run().solution.cost)
    except ValueError:  # the model is not finite at the start
        return False


if __name__ == "__main__":
    main(__doc__, {"reference": reference, "drop_in": drop_in, "starts": starts})
