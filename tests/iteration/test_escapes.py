"""Saddles, plateaus, singular roots and large residuals, on both drivers and in a batch."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxho
import jaxho.scipy
from benchmarks.problems import beamline, singular, starts, valley
from jaxho import Status
from tests.cases import WIGGLE, X

TIMES = np.linspace(0, 8, 60)
TWO_DECAYS = starts.decays([5, 3, 2, 0.3], TIMES, np)


def sorted_pairs(params):
    pairs = np.reshape(params, (-1, 2))
    return pairs[np.argsort(-pairs[:, 1])].ravel()


@pytest.mark.parametrize(
    "options", [{}, {"jit": True}, {"damping": jaxho.Sweep()}, {"jacobian": "matrix-free"}], ids=str
)
def test_equal_components_part(options):
    fit = jaxho.fit(starts.decays, TIMES, TWO_DECAYS, np.ones(4), **options)
    assert fit.success
    np.testing.assert_allclose(sorted_pairs(fit.params), [5, 3, 2, 0.3], rtol=1e-6)


def test_equal_components_part_in_a_batch():
    family = starts.FAMILIES["two decays"]
    ys = np.stack(family.data(12))
    fits = jaxho.fit_many(family.model, family.x, ys, np.ones((12, 4)))
    assert fits.success.all()
    assert {family.judge(p, y) for p, y in zip(fits.params, ys, strict=True)} == {"right"}


@pytest.mark.parametrize("name", starts.FAMILIES)
def test_no_wrong_answer_is_a_success(name):
    family, verdicts = starts.FAMILIES[name], []
    for y in family.data(5):
        fit = jaxho.fit(family.model, family.x, y, np.array(family.start, float), jit=False)
        verdicts.append(family.judge(fit.params, y))
        assert fit.success == (verdicts[-1] != "wrong")
    assert "right" in verdicts


@pytest.mark.parametrize("count", [2, 3, 4])
def test_equal_peaks_part_although_the_data_are_nearly_symmetric_too(count):
    """The way down from the saddle at which they coincide is then very narrow."""
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 101)
    for _ in range(25):
        height, centres = rng.uniform(1, 3), 5 + np.linspace(-1, 1, count) * rng.uniform(1, 2.5)
        width, skew = rng.uniform(0.4, 0.8), 10 ** rng.uniform(-3, -0.5)
        truth = np.stack([height * rng.normal(1, skew, count), centres, np.full(count, width)], 1)
        y, start = starts.peaks(truth.ravel(), x, np), np.tile([1.0, 5, 1], count)
        peaks = jaxho.fit(starts.peaks, x, y, start, jit=False, max_steps=40).params.reshape(-1, 3)
        assert np.ptp(peaks[:, 1:], axis=0).max() > 1e-4 or np.ptp(peaks[:, 0]) > 10


def test_overlapping_peaks_are_not_flung_into_a_valley_at_infinity():
    x = np.linspace(0, 12, 121)
    truth = [[2.8, 3.3, 0.8], [1.3, 4.6, 0.4], [2.7, 7.1, 0.6], [1.3, 9.2, 0.5]]
    start = [[1.1, 6.6, 1.5], [1.0, 5.4, 1.4], [0.9, 6.7, 1.7], [0.9, 5.3, 1.2]]
    fit = jaxho.fit(starts.peaks, x, starts.peaks(np.ravel(truth), x, np), np.ravel(start))
    found = abs(np.asarray(fit.params)).reshape(4, 3)
    np.testing.assert_allclose(found[np.argsort(found[:, 1])], truth, rtol=1e-8)


@pytest.mark.parametrize(
    ("residual", "start"),
    [
        (lambda x: jnp.append((x[0] + x[1]) * TIMES - 2 * TIMES, 1e6), [3.0, 1]),
        (lambda x: jnp.stack([x[0] ** 2 + 1e6, x[1] + x[2] - 2]), [0.0, 3, 1]),
    ],
)
def test_a_redundancy_beside_a_residual_out_of_reach_is_a_success(residual, start):
    sol = jaxho.solve(residual, np.array(start))
    assert sol.success and sol.x[-2:].sum() == pytest.approx(2)


REDUNDANT = {
    "product": lambda p, x: p[0] * p[1] * x + p[2],
    "delay": lambda p, x: p[0] * jnp.exp(-p[1] * (x - p[2])),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("name", REDUNDANT)
def test_a_redundancy_that_a_zero_start_hides_is_a_success(name, bounds, dtype):
    y = dtype(REDUNDANT[name]([2, 0.7, 0.5], X) + WIGGLE)
    for start in itertools.product([0, 1, 5], repeat=3):
        fit = jaxho.fit(REDUNDANT[name], dtype(X), y, dtype(start), bounds=bounds, jit=False)
        assert fit.success and fit.chi2 <= 1.001 * WIGGLE @ WIGGLE and np.isinf(fit.stderr[0])


def test_so_is_one_among_shared_parameters():
    def model(p, x):
        return p["a"] * p["b"] * x + p["c"]

    ys = np.stack([2 * X + WIGGLE + offset for offset in range(3)])
    fits = jaxho.fit_many(model, X, ys, {"a": 0.0, "b": 1.0, "c": 0.0}, shared=["a", "b"])
    assert fits.success.all()
    np.testing.assert_allclose(fits.params["a"] * fits.params["b"], 2, rtol=1e-6)


def test_a_start_on_a_maximum_moves_although_the_jacobian_has_full_rank():
    sol = jaxho.solve(lambda x: jnp.stack([x, x**2 - 1]), 0.0)
    assert sol.success and abs(sol.x) == pytest.approx(0.5**0.5)


def test_a_plateau_that_rounding_hides_is_left():
    t = np.arange(100.0, 131)
    fit = jaxho.fit(starts.decay_on_offset, t, 100 * np.exp(-0.1 * (t - 100)) + 5, np.ones(3))
    assert fit.success
    np.testing.assert_allclose(fit.params, [100 * np.exp(10), 0.1, 5], rtol=1e-6)


IN_ANY_UNITS = {
    "rate": (lambda p, x: p[0] * jnp.exp(-p[1] * x), 0.0022),
    "lifetime": (lambda p, x: p[0] * jnp.exp(-x / p[1]), 0.0022),
    "slope": (lambda p, x: p[0] + p[1] * x, 1.701),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", IN_ANY_UNITS)
@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
def test_a_start_of_one_in_far_off_units_finds_the_minimum_or_says_not(name, dtype):
    (model, best), u = IN_ANY_UNITS[name], np.linspace(0, 4, 21)
    y = dtype(3 * np.exp(-0.7 * u) + 0.01 * (-1.0) ** np.arange(21))
    for power in range(-24, 16, 3):
        fit = jaxho.fit(model, dtype(u * 10.0**power), y, np.ones(2, dtype), jit=False)
        assert fit.success == (fit.chi2 < best), power
        assert fit.success or abs(power) > 12, power


def test_a_term_that_has_underflowed_is_found_although_its_height_is_far_too_small():
    x = 1e3 * np.linspace(0.1, 4, 30)
    fit = jaxho.fit(starts.decay_on_offset, x, 1e12 * (3 * np.exp(-7e-4 * x) + 1), np.ones(3))
    assert fit.success
    np.testing.assert_allclose(fit.params, [3e12, 7e-4, 1e12], rtol=1e-6)


def test_a_black_box_is_probed_once_at_each_moderate_multiple():
    seen = []

    def residual(p):
        seen.append(p[1])
        return p[0] - np.array([1.0, 2, 4])

    sol = jaxho.solve(jaxho.BlackBox(residual), np.ones(2))
    assert sol.success and sol.x[0] == pytest.approx(7 / 3)
    multiples = np.isclose(np.array(seen)[:, None], [-1, 1e-4, 1e-2, 0.1, 10, 1e3, 1e6])
    assert (multiples.sum(axis=0) == 1).all()
    others = abs(np.array(seen)[~multiples.any(axis=1)])  # at random, within a few sizes
    assert others.min() > 1e-3 and others.max() < 5


def test_a_restart_that_gains_nothing_returns_the_stop_that_it_left():
    x = np.linspace(0, 1, 9)
    sol = jaxho.solve(lambda p: jnp.prod(p) * x - x**2, np.array([1.0, 2, 3]), history=True)
    assert sol.success and np.prod(sol.x) == pytest.approx(x @ x**2 / (x @ x))
    assert sol.cost <= np.nanmin(sol.history.cost) * (1 + 1e-12)


def test_singular_roots_and_large_residuals_end_soon_as_successes():
    counts = {}
    for name, case in singular.CASES.items():
        sol = jaxho.solve(case.residual, np.array(case.start, float))
        assert sol.success and case.is_reached(sol.cost), name
        counts[name] = int(sol.jacobian_evals)
    assert np.median(list(counts.values())) <= 12
    assert max(counts["a double root on a cubic"], counts["a line of roots"]) <= 60


@pytest.mark.parametrize("height", [1e-19, 1e-28])
def test_tiny_data_are_not_mistaken_for_a_root(height):
    y = height * np.exp(-0.7 * TIMES)
    fit = jaxho.fit(lambda p, t: p[0] ** 2 * jnp.exp(-p[1] * t), TIMES, y, np.ones(2))
    assert fit.success and np.allclose(abs(fit.params), [height**0.5, 0.7], 1e-6, 0)


@pytest.mark.data
def test_beamline_spectra():
    counts = []
    for data in map(beamline.load, beamline.NAMES):
        fit = jaxho.fit(data.model, data.x, data.y, data.start, sigma=data.sigma, jit=False)
        assert fit.success and data.is_reached(fit.chi2), data.name
        counts.append(int(fit.solution.jacobian_evals))
    assert np.median(counts) <= 14


def test_the_default_does_not_enter_a_valley_that_it_can_avoid():
    sol = jaxho.solve(valley.valley, valley.PAPER_START, (1e6,), atol=1e-10)
    assert sol.status == Status.ROOT and sol.jacobian_evals <= 12


def infected(rates, t):
    def change(_, y, rates):
        infections = rates[0] * y[0] * y[1]
        return jnp.stack([-infections, infections - rates[1] * y[1]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        0.0,
        15.0,
        None,
        jnp.array([0.998, 0.002]),
        rates,
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
    ).ys[:, 1]


def test_an_epidemic_is_fitted_with_the_defaults_of_diffrax():
    t = np.arange(16.0)
    fit = jaxho.fit(infected, t, infected(jnp.array([1.5, 0.45]), t), np.ones(2))
    assert fit.success
    np.testing.assert_allclose(fit.params, [1.5, 0.45], rtol=1e-4)


def test_a_trial_that_raises_is_dropped_or_explained():
    def check(x):
        if x < 0:
            raise RuntimeError("negative")
        return x

    def residual(x):
        seen = jax.pure_callback(check, x, jax.lax.stop_gradient(x), vmap_method="sequential")
        return jnp.arctan(10 * (x - 0.01)) + 0 * seen

    assert jaxho.solve(residual, 1.0).x == pytest.approx(0.01)
    with pytest.raises(Exception, match="throw=False"):
        jaxho.solve(residual, 1.0, jit=True)


def sine(p, x):
    return jnp.sin(p[0] * x)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jacobian": "2-point"},
        {"jacobian": "matrix-free"},
        {"pointwise": True, "sigma_x": 3e-3},
    ],
    ids=["dense", "differences", "matrix-free", "errors in x"],
)
@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
def test_a_start_beside_a_maximum_does_not_end_there_in_float32(options):
    """The cost ripples with the frequency, and near a crest a step gains less than rounding."""
    x = np.linspace(0, 10, 200)
    y = np.sin(3 * x) + np.random.default_rng(0).normal(0, 0.3, x.size)

    def cost(frequencies):
        return np.sum((np.sin(np.float64(frequencies)[:, None] * x) - y) ** 2, axis=1)

    grid = np.linspace(4, 12, 8001)
    crests = grid[scipy.signal.argrelmax(cost(grid))]
    assert len(crests) > 8
    for start in np.float32(crests + 0.004):
        data = np.float32(x), np.float32(y), start[None]
        fit = jaxho.fit(sine, *data, sigma=1.0, jit=False, **options)
        ends = fit.params[0] + np.array([-0.02, 0, 0.02])
        assert fit.success and np.diff(cost(ends), 2) > 0, start
