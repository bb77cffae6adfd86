"""Single fits that are wide, tall, or costly to evaluate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import batches, data_directory


class Case(NamedTuple):
    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray


def many_peaks() -> Case:
    """20 Gaussians on 5,000 points."""
    family = batches.spectra(1, peaks=20, points=5000)
    return Case(family.model, family.x, family.ys[0], family.starts[0])


def peak_on_decay(p: Any, x: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * x) + p[2] * xp.exp(-((x - p[3]) ** 2) / (2 * p[4] ** 2)) + p[5]


def long_data(points: int) -> Case:
    """Six parameters. The data are made in parts, so that this needs little memory."""
    truth, x = np.array([3, 0.7, 1.5, 5, 0.6, 0.2]), np.linspace(0, 10, points)
    y = np.random.default_rng(0).normal(0, 0.05, points)
    for part, at in zip(np.array_split(y, 100), np.array_split(x, 100), strict=True):
        part += peak_on_decay(truth, at, np)
    return Case(peak_on_decay, x, y, truth * [1.2, 0.8, 0.8, 1.05, 1.2, 1.5])


def _lotka_volterra(t: Any, y: Any, k: Any) -> Any:
    return jnp.stack([(k[0] - k[1] * y[1]) * y[0], (k[3] * y[0] - k[2]) * y[1]])


def _pelts(model: Callable[..., Any]) -> Case:
    """Four rates and the initial state."""
    data = np.genfromtxt(data_directory() / "real" / "lynx_hare.csv", delimiter=",", names=True)
    pelts = np.stack([data["hare"], data["lynx"]], axis=1)
    return Case(model, data["year"] - 1900, pelts, np.array([0.5, 0.025, 0.8, 0.025, 30, 4]))


def lynx_and_hare_by_scan() -> Case:
    """Lotka–Volterra by the classical Runge–Kutta rule, at four steps a year."""

    def model(p: Any, times: Any) -> Any:
        def advance(y: Any, _: None, h: float = 0.25) -> tuple[Any, Any]:
            k = [_lotka_volterra(None, y, p)]
            for share in (0.5, 0.5, 1):
                k.append(_lotka_volterra(None, y + share * h * k[-1], p))
            return y + h * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6, y

        return jax.lax.scan(advance, p[4:], length=4 * len(times))[1][::4]

    return _pelts(model)


def lynx_and_hare() -> Case:
    """Lotka–Volterra by Diffrax."""
    import diffrax

    def model(p: Any, times: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(_lotka_volterra),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            None,
            p[4:],
            p[:4],
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-10),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys

    return _pelts(model)
