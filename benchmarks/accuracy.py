"""Autodiff, stencils and chords against mpmath. Run as `python -m benchmarks.accuracy`."""

import functools
import re
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxho
from benchmarks.problems import curved, valley
from benchmarks.tools import main, print_table, timed, warm
from jaxho import Autodiff, Chord, Stencil

KINDS = Autodiff, Stencil, Chord
DTYPES = np.float32, np.float64
HIGHEST = 10


def noisy(p: Any, anisotropy: Any, noise: Any) -> Any:
    """The channel, with an error in its values that derivatives do not see."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(p), np.uint32).reshape(2, -1)
    words = bits.sum(axis=1, dtype=np.uint32)
    hashed = (words + 3 * words[::-1]) * np.uint32(0x9E3779B1)
    hashed = (hashed ^ (hashed >> 15)) * np.uint32(0x85EBCA6B)
    error = noise * (hashed.astype(p.dtype) / 2.0**31 - 1) * jnp.stack([1, anisotropy])
    return jnp.stack(curved.channel(p, anisotropy)) + error


def _name(correction: Any) -> str:
    return f"{type(correction).__name__}({correction.order})"


def step_error(
    correction: Any,
    fraction: float,
    dtype: Any,
    anisotropy: float = 1,
    noise: float = 0,
    reference: int = 0,
) -> float:
    """The distance of a step from the exact one of the same order, or of order `reference`."""
    args = dtype(anisotropy), dtype(noise)
    terms = jaxho.pathway_terms(noisy, dtype(curved.START), correction, args, fraction=fraction)
    order = reference or correction.order
    exact = fraction ** np.arange(1, order + 1) @ curved.exact_terms(HIGHEST + 6)[:order]
    return float(np.linalg.norm(np.asarray(terms, float).sum(axis=0) - exact))


def truncation() -> None:
    """The distance from the true path in float64 at ε = 1/32, and its slope towards 1/64."""
    rows = []
    for order in range(2, 7):
        row: list[Any] = [order]
        for kind in KINDS:
            wide, narrow = (
                step_error(kind(order), e, np.float64, reference=HIGHEST + 6)
                for e in (1 / 32, 1 / 64)
            )
            row += [f"{wide:.1e}", f"{np.log2(wide / narrow):.2f}"]
        rows.append(row)
    print_table(["order", *(label for kind in KINDS for label in (kind.__name__, "slope"))], rows)


def _floor(correction: Any, dtype: Any, **problem: Any) -> str:
    """The error where truncation no longer counts: the median over small fractions."""
    fractions = np.geomspace(1e-4, 1e-3, 9) / (1 if dtype is np.float32 else 3)
    return f"{np.median([step_error(correction, e, dtype, **problem) for e in fractions]):.0e}"


def rounding() -> None:
    """The error of order 4 at small ε, by condition number and by noise in f."""
    cases: list[tuple[Any, dict[str, float]]] = [
        *((np.float32, {"anisotropy": k}) for k in (1, 1e2, 1e4)),
        *((np.float64, {"anisotropy": k}) for k in (1, 1e4, 1e8, 1e12)),
        *((np.float64, {"noise": noise}) for noise in (1e-12, 1e-8, 1e-4)),
    ]
    rows = (
        [
            dtype.__name__,
            *(f"{k} {v:.0e}" for k, v in case.items()),
            *(_floor(kind(4), dtype, **case) for kind in KINDS),
        ]
        for dtype, case in cases
    )
    print_table(["dtype", "problem", *(kind.__name__ for kind in KINDS)], rows)


def stencil_orders() -> None:
    """The distance of `Stencil(n)` from the true path. Rounding wins where it stops falling."""
    orders = range(2, HIGHEST + 1)

    def error(order: int, fraction: float, dtype: Any) -> str:
        near = fraction * np.linspace(0.98, 1.02, 5)
        errors = [step_error(Stencil(order), e, dtype, reference=HIGHEST + 6) for e in near]
        return f"{np.median(errors):.0e}"

    rows = (
        [dtype.__name__, fraction, *(error(order, fraction, dtype) for order in orders)]
        for dtype in DTYPES
        for fraction in (0.1, 0.03, 0.01)
    )
    print_table(["dtype", "ε", *map(str, orders)], rows)


def solving() -> None:
    """Steps along the floor to ‖f‖ ≤ 0.01, with the default sweep. Times are for float64."""
    cases = [
        (np.float64, 1e6, 0),
        (np.float64, 1e10, 0),
        (np.float64, 1e6, 1e-9),
        (np.float32, 1e4, 0),
    ]
    rows = []
    for correction in [Chord(1), *(kind(n) for n in (2, 4, 6) for kind in KINDS), Chord(24)]:
        options: dict[str, Any] = {"correction": correction, "atol": 0.01, "max_steps": 20_000}
        run = jax.jit(functools.partial(jaxho.solve, noisy, **options))
        runs = [
            functools.partial(run, dtype(curved.floor_point()), (dtype(anisotropy), dtype(noise)))
            for dtype, anisotropy, noise in cases
        ]
        compiling, sols = timed(runs[0])[1], [one() for one in runs]
        steps = (sol.steps if sol.status == jaxho.Status.ROOT else "—" for sol in sols)
        rows.append([_name(correction), *steps, 1e3 * warm(runs[0], 0.3), f"{compiling:.1f}"])
    labels = ["K = 1e6", "K = 1e10", "K = 1e6, noise 1e-9", "float32, K = 1e4"]
    print_table(["correction", *labels, "ms at K = 1e6", "first call (s)"], rows)


def _epidemic(t: Any, y: Any, rates: Any) -> Any:
    return jnp.stack([-rates[0] * y[0] * y[1], (rates[0] * y[0] - rates[1]) * y[1]])


def _infected(rates: Any) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(_epidemic),
        diffrax.Tsit5(),
        t0=0,
        t1=15,
        dt0=None,
        y0=jnp.array([0.998, 0.002]),
        args=rates,
        saveat=diffrax.SaveAt(ts=jnp.arange(16.0)),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    ).ys[:, 1]


def advice() -> None:
    """Steps to a root with the correction that `compare` advises, and with those it compared."""
    data = _infected(np.array([1.5, 0.45]))
    cases: dict[str, Any] = {
        "the paper's valley, K = 1e6": (valley.valley, valley.FLOOR_START, (1e6,), 1e-8),
        "K = 1e6, noise 1e-9": (noisy, curved.floor_point(), (1e6, 1e-9), 0.01),
        "K = 100, noise 1e-4": (noisy, curved.floor_point(), (100.0, 1e-4), 0.05),
        "an epidemic, by Diffrax": (lambda p: _infected(p) - data, np.array([1.2, 0.6]), (), 1e-7),
    }
    rows = []
    for name, (residual, start, args, atol) in cases.items():
        table = jaxho.compare(residual, start, args).table()
        (order,) = re.findall(r"correction=jaxho.Chord\((\d+)\)", table)
        corrections = [Chord(int(order)), *(kind(4) for kind in KINDS)]
        sols = [jaxho.solve(residual, start, args, correction=c, atol=atol) for c in corrections]
        steps = (sol.steps if sol.status == jaxho.Status.ROOT else "—" for sol in sols)
        rows.append([name, _name(corrections[0]), *steps])
    print_table(["problem", "advice", "its steps", *(_name(kind(4)) for kind in KINDS)], rows)


if __name__ == "__main__":
    main(
        __doc__,
        {part.__name__: part for part in (truncation, rounding, stencil_orders, solving, advice)},
    )
