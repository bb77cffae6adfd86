"""Block elimination: shared parameters, and errors in x."""

import concurrent.futures
import multiprocessing
import resource
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import odrpack
from scipy import optimize, sparse

import jaxho
from benchmarks import tools
from benchmarks.problems import beamline

TIMES, NOISE = np.linspace(0, 4, 20), 0.05


def decay(p: Any, t: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * t)


def muons() -> None:
    """Four detectors with σ and f shared, beside one dense fit of all 14 unknowns."""
    banks = [beamline.load(f"MUSR62260_{bank}") for bank in ("fwd", "bkwd", "top", "bottom")]
    ys, sigma, starts = (np.stack([getattr(b, k) for b in banks]) for k in ("y", "sigma", "start"))
    t, index = banks[0].x, np.array([[2 + 3 * i, 3 + 3 * i, 0, 1, 4 + 3 * i] for i in range(4)])
    options: dict[str, Any] = {"sigma": sigma, "absolute_sigma": True}
    fits = jaxho.fit_many(
        beamline.precession, t, ys, starts, shared=["p[2]", "p[3]"], per_fit="sigma", **options
    )
    start = np.empty(14)
    start[index] = fits.params.round(3)
    joint = jaxho.fit(
        lambda z, t: beamline.precession(z[index].T[..., None], t), t, ys, start, **options
    )
    difference = np.abs(fits.stderr / np.asarray(joint.stderr)[index] - 1).max()
    frequency = f"{fits.params[0, 3]:.6f} ± {fits.stderr[0, 3]:.6f}"
    tools.print_table(
        ["χ²", "f", "Largest relative difference of an error from the dense fit's"],
        [[f"{fits.chi2.sum():.3f}", frequency, float(difference)]],
    )


def _decays(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(decay([rng.uniform(1, 5, (count, 1)), 0.7], TIMES, np), NOISE)


def _fit_decays(ys: np.ndarray) -> Any:
    return jaxho.fit_many(decay, TIMES, ys, np.ones((len(ys), 2)), shared=["p[1]"], progress=False)


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def _measure(count: int) -> list[Any]:
    """In a process of its own, so that the first call and the peak memory are its own."""
    jax.config.update("jax_enable_x64", True)
    ys = _decays(count)
    before = _peak_megabytes()
    fits, first = tools.timed(lambda: _fit_decays(ys))
    assert fits.success.all()
    rate, memory = f"{fits.params[0, 1]:.6f} ± {fits.stderr[0, 1]:.6f}", _peak_megabytes() - before
    again = tools.timed(lambda: _fit_decays(ys))[1] if count < 10**6 else "not run"
    return [f"{count:,}", first, again, round(memory), rate]


def _scipy_decays(ys: np.ndarray) -> Any:
    """The same fit with an exact sparse Jacobian. It gives no errors."""
    rows = np.arange(ys.size)
    places = np.r_[rows, rows], np.r_[0 * rows, 1 + rows // len(TIMES)]

    def jacobian(z: np.ndarray) -> Any:
        shape = np.exp(-z[0] * TIMES)
        slopes = np.r_[np.outer(z[1:], -TIMES * shape).ravel(), np.tile(shape, len(ys))]
        return sparse.csr_array((slopes, places))

    def residual(z: np.ndarray) -> np.ndarray:
        return (decay([z[1:, None], z[0]], TIMES, np) - ys).ravel()

    return optimize.least_squares(residual, np.ones(1 + len(ys)), jacobian, x_scale="jac")


def decays() -> None:
    """Decays of 20 points, each with its own height and all with one rate."""
    rows = []
    for count in (10**4, 10**5, 10**6):
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            rows.append(pool.submit(_measure, count).result())
    tools.print_table(["Curves", "First call, s", "Warm, s", "Memory, MB", "Rate"], rows)
    ys = _decays(10**5)
    peer, seconds = tools.timed(lambda: _scipy_decays(ys))
    print(f"SciPy with a sparse Jacobian, 100,000 curves: {seconds:.3g} s, rate {peer.x[0]:.6f}")


def points() -> None:
    """A decay with errors in x and y, beside ODRPACK with its default tolerances."""
    rows = []
    for count in (100, 10**4, 10**5):
        rng, true = np.random.default_rng(0), np.linspace(0, 4, count)
        x, y = rng.normal([true, decay([3, 0.7], true, np)], NOISE)

        def ours(x: Any = x, y: Any = y) -> Any:
            return jaxho.fit(decay, x, y, np.ones(2), sigma=NOISE, sigma_x=NOISE, pointwise=True)

        def theirs(x: Any = x, y: Any = y) -> Any:
            weights: dict[str, Any] = {"weight_x": NOISE**-2, "weight_y": NOISE**-2}
            return odrpack.odr_fit(lambda x, p: decay(p, x, np), x, y, np.ones(2), **weights)

        (fit, first), peer = tools.timed(ours), theirs()
        assert fit.success
        seconds = tools.race({"jaxho": ours, "ODRPACK": theirs}, 3)
        apart = np.max(abs(fit.params - peer.beta) / peer.sd_beta)
        errors = np.max(abs(fit.stderr / peer.sd_beta - 1))
        rows.append([f"{count:,}", first, *seconds.values(), float(apart), float(errors)])
    header = ["Points", "First call, s", "Warm, s", "ODRPACK, s"]
    tools.print_table([*header, "Values differ by, σ", "Errors differ by, share"], rows)


if __name__ == "__main__":
    tools.main(__doc__, {"muons": muons, "decays": decays, "points": points})
