"""Block elimination: shared parameters, and errors in x."""

import concurrent.futures
import multiprocessing
import resource
import sys
import warnings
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


# Each with its true parameters, for x from 0 to 4.
CURVES: dict[str, tuple[Any, Any]] = {
    "proportion": (lambda p, x: p[0] * x, [2]),
    "line": (lambda p, x: p[0] + p[1] * x, [1, -1.5]),
    "parabola": (lambda p, x: p[0] + p[1] * x + p[2] * x**2, [1, -1, 0.6]),
    "decay": (lambda p, x: p[0] * np.exp(-p[1] * x), [3, 0.7]),
    "peak": (lambda p, x: p[0] * np.exp(-0.5 * ((x - p[1]) / p[2]) ** 2), [3, 2, 0.8]),
}


def uneven_errors(seed: int) -> tuple[Any, Any]:
    """jaxho's fit and ODRPACK's from the truth, for errors that vary a hundredfold in x and y."""
    rng, (model, truth) = np.random.default_rng(seed), list(CURVES.values())[seed % len(CURVES)]
    truth, true = truth * rng.uniform(0.8, 1.2, len(truth)), rng.uniform(0, 4, rng.integers(8, 25))
    sigma_x, sigma = 10 ** rng.uniform(-2, 0, (2, len(true))) * 10 ** rng.uniform(-1, 0.3, (2, 1))
    x, y = rng.normal([true, model(truth, true)], [sigma_x, sigma])
    fit = jaxho.fit(
        jaxho.BlackBox(model), x, y, truth, sigma=sigma, sigma_x=sigma_x, pointwise=True
    )
    options: dict[str, Any] = {"weight_x": sigma_x**-2, "weight_y": sigma**-2, "maxit": 1000}
    return fit, odrpack.odr_fit(lambda x, p: model(p, x), x, y, truth, **options)


def uneven(count: int = 1000) -> None:
    """Random lines and curves whose errors vary a hundredfold, from the truth, beside ODRPACK."""
    counts = np.zeros((len(CURVES), 6), int)
    for seed in range(count):
        fit, peer = uneven_errors(seed)
        excess, far = float(fit.chi2) - peer.sum_square, np.abs(fit.params).max() > 1e3
        ending = 3 if not fit.success else 2 if excess > 0.25 else 1 if excess < -0.25 else 0
        counts[seed % len(CURVES)] += [*(np.arange(4) == ending), far, fit.solution.jacobian_evals]
    header = ["Curve", "Same χ²", "Lower", "Higher", "Failed", "Ran away", "Jacobians"]
    rows = zip([*CURVES, "all"], [*counts, counts.sum(axis=0)], strict=True)
    tools.print_table(header, [[name, *row] for name, row in rows])


def feature(p: Any, x: Any, xp: Any = jnp) -> Any:
    """A Gaussian, a Lorentzian or a step, as the second predictor says."""
    u, kind = (x[0] - p[1]) / p[2], x[1]
    shapes = xp.exp(-0.5 * u**2), 1 / (1 + u**2), xp.tanh(u)
    return p[0] * xp.where(kind == 0, shapes[0], xp.where(kind == 1, *shapes[1:])) + p[3]


def in_other_units(seed: int, dtype: Any, shared: list[str] | None) -> tuple[bool, float]:
    """The success of a fit in shifted and scaled units, and its excess χ² over that in plain ones.

    It is a global fit of six curves, or with nothing `shared`, one curve with errors in x.
    """
    rng = np.random.default_rng(seed)
    common = np.array([shared is None or f"p[{i}]" in shared for i in range(4)])
    held = (rng.random(4) < 0.3) & (np.arange(4) != rng.integers(4))
    truth = rng.uniform([1, -1, 0.7, -1], [5, 1, 1.3, 1], (6, 4))
    truth = np.where(common, truth[0], truth)
    u, kind = np.linspace(-5, 5, 40), np.full(40, seed % 3)
    ys = rng.normal(feature(truth.T[..., None], (u, kind), np), NOISE)
    u = u if shared else rng.normal(u, NOISE)
    start = truth + ~held * rng.uniform(-1, 1, truth.shape) * [0.7, 0.8, 0.4, 0.5]
    wide, tall = 10 ** rng.uniform(-6, 6, 2)
    zero = wide * 10 ** rng.uniform(0, 10 if dtype == np.float64 else 4)
    units, origin = np.array([tall, wide, wide, tall]), np.array([0, zero, 0, 0])

    def fit(x: Any, ys: Any, start: Any, wide: float, tall: float) -> Any:
        lower, upper = (np.where(held, start, side).astype(x.dtype) for side in (-np.inf, np.inf))
        sigma_x, sigma = (np.array([wide, tall]) * NOISE).astype(x.dtype)
        x, options = (x, kind.astype(x.dtype)), dict[str, Any](sigma=sigma, progress=False)
        if shared:
            options |= {"bounds": (lower, upper), "per_fit": "bounds", "shared": shared}
            return jaxho.fit_many(feature, x, ys, start, **options)
        options |= {"bounds": (lower[0], upper[0]), "sigma_x": (sigma_x, None), "jit": False}
        return jaxho.fit(feature, x, ys[0], start[0], pointwise=True, **options)

    given = zero + wide * u, tall * ys, origin + units * start
    x, ys, start = (array.astype(dtype) for array in given)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxho.PrecisionWarning)
        fits = fit(x, ys, start, wide, tall)
    x, ys, start = (array.astype(float) for array in (x, ys, start))
    plain = fit((x - zero) / wide, ys / tall, (start - origin) / units, 1, 1)
    return bool(np.all(fits.success)), float(np.sum(fits.chi2) - np.sum(plain.chi2))


def units(count: int = 100) -> None:
    """Coupled fits with x far from zero, in random units, and with random parameters held."""
    rows = []
    for shared in (["p[2]"], ["p[1]", "p[3]"], None):
        for dtype in (np.float64, np.float32):
            results = [in_other_units(seed, dtype, shared) for seed in range(count)]
            failed = sum(not success for success, _ in results)
            wrong = sum(success and not excess <= 0.25 for success, excess in results)
            kind = f"shared {', '.join(shared)}" if shared else "errors in x"
            rows.append([kind, dtype.__name__, count, wrong, failed])
    tools.print_table(["Coupling", "Precision", "Fits", "Wrong successes", "Failures"], rows)


if __name__ == "__main__":
    tools.main(__doc__, {part.__name__: part for part in (muons, decays, points, uneven, units)})
