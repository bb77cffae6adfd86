"""Data that mislead a guess: gaps, bands, blanks, a distant zero, and spikes."""

import warnings

import jax
import numpy as np
import pytest

import jaxho
from jaxho._fit.reading.inputs import Inputs
from jaxho._fit.single import guessed
from jaxho.models import (
    DampedSine,
    Exponential,
    Gaussian,
    Gaussian2D,
    Logistic,
    Polynomial,
    PowerLaw,
    Voigt,
)
from tests.models.test_fits import fit
from tests.models.test_guesses import FLAT, LINE, X, named, noisy

BURSTS = np.r_[0:10, 500:510, 1203:1213].astype(float)
HUNDRED = np.linspace(0, 10, 100)


def jitter(x):
    return 0.01 * (-1.0) ** np.arange(len(x))


def bell(x, height, centre, width):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2)


def misfit(model, x, y, **options):
    return np.sum((model(model.guess(x, y, **options), x) - y) ** 2)


def test_a_voigt_fits_the_counts_of_a_gaussian():
    x = np.linspace(-12, 12, 121)
    result = fit(Voigt(), x, np.random.default_rng(0).poisson(bell(x, 200, 0, 1)), noise="poisson")
    assert result.success and result.params["gamma"] == 0
    assert result.chi2 == pytest.approx(31.21038, abs=1e-5)


def test_an_oscillation_sampled_in_bursts():
    y = np.sin(2 * np.pi * 0.21 * BURSTS + 1) + jitter(BURSTS)
    result = fit(DampedSine(), BURSTS, y)
    assert result.success and result.params["frequency"] == pytest.approx(0.21, abs=1e-5)


@pytest.mark.parametrize("frequency", [0.037, 0.113, 0.29, 0.42])
@pytest.mark.parametrize("x", [BURSTS, np.r_[0:20, 3000:3020, 10_117:10_137] - 5e3])
def test_the_aliases_of_bursts_are_told_apart(x, frequency):
    y = 2 + np.sin(2 * np.pi * frequency * x + 1) + jitter(x)
    assert (DampedSine() + FLAT).guess(x, y)["frequency"] == pytest.approx(frequency, abs=1e-5)


def test_the_periodogram_resolves_a_span_of_many_thousand_spacings():
    x = np.r_[0:30, 5000:5030, 61_337:61_367, 92_003:92_033].astype(float)
    y = np.sin(2 * np.pi * 0.21 * x + 1) + jitter(x)
    assert DampedSine().guess(x, y)["frequency"] == pytest.approx(0.21, abs=1e-6)


def test_bounds_pick_a_weak_harmonic():
    y = sum(np.sin(2 * np.pi * k * X + k) / k for k in range(1, 6))
    bounds = {"frequency": 4.4}, {"frequency": 5.7}
    result = fit(DampedSine(), X, y, {"rate": 0}, fixed=["rate"], bounds=bounds)
    assert result.success and result.params["frequency"] == pytest.approx(5, abs=0.01)
    assert result.params["height"] == pytest.approx(0.2, abs=0.01)


def test_bounds_open_frequencies_past_the_nyquist_frequency():
    uneven = np.random.default_rng(0).uniform(0, 10, 200)
    for x, lower, upper in [(X, 41, 49), (uneven, 41, 49), (uneven, 0, 100), (X, -49, -41)]:
        y = np.sin(2 * np.pi * 43.3 * x) + jitter(x)
        start = DampedSine().guess(x, y, bounds=({"frequency": lower}, {"frequency": upper}))
        assert abs(start["frequency"]) == pytest.approx(43.3, abs=0.01)


def test_loose_bounds_do_not_lead_to_an_alias():
    y = noisy(DampedSine(), (1, 3, 0.1, 1))
    for lower in (0, 0.5):
        start = DampedSine().guess(X, y, bounds=({"frequency": lower}, {"frequency": 1e6}))
        assert start["frequency"] == pytest.approx(3, abs=0.01)


def test_bounds_pick_a_weak_spot_and_a_weak_step():
    x, spot = np.indices((30, 30)), Gaussian2D(circular=True)
    y = noisy(spot, (3, 6, 7, 1.5), x) + spot(named(spot, (1, 21, 19, 1.5)), x)
    start = spot.guess(x, y, bounds=({"centre_x": 15}, None))
    assert (start["centre_x"], start["centre_y"]) == pytest.approx((21, 19), abs=1)
    steps = Logistic("a") + Logistic("b") + FLAT
    y = noisy(steps, (5, 3, 20, 0.3, 8, 20, 1))
    assert steps.guess(X, y, bounds=({"a_centre": 6}, None))["a_centre"] == pytest.approx(
        8, abs=0.1
    )


def test_most_curves_are_blank():
    clean = bell(HUNDRED, np.array([[0], [0], [0], [2], [5]]), 8.5, 0.2)
    ys = np.random.default_rng(0).normal(clean, 0.05)
    fits = jaxho.fit_many(Gaussian(), HUNDRED, ys, shared=["centre", "width"])
    assert fits.success.all()
    np.testing.assert_allclose(fits.params["centre"], 8.5, atol=0.01)


def shared_start(model, x, ys, shared, per_fit=()):
    guess = guessed.Guess(model, (), "gaussian", None)
    inputs = Inputs(x, ys, None, {}, None, {})
    return guessed._with_shared_start(guess, inputs, per_fit, shared)[1].p0


def test_a_shared_start_comes_from_all_curves():
    rng, model, both = np.random.default_rng(0), Gaussian() + FLAT, ["centre", "width"]
    faint = rng.normal(bell(HUNDRED, 0.3, 3, 0.3), 1, (200, 100))
    assert shared_start(model, HUNDRED, faint, both)["centre"] == pytest.approx(3, abs=0.1)
    heights = np.r_[np.zeros(30), 1, -1][:, None]
    opposite = rng.normal(bell(HUNDRED, heights, 3, 0.3), 0.05)
    assert shared_start(model, HUNDRED, opposite, both)["centre"] == pytest.approx(3, abs=0.1)
    xs = rng.uniform(0, 10, (32, 100))
    wandering = rng.normal(bell(xs, heights, rng.uniform(2, 8, (32, 1)), 0.3), 0.05)
    found = shared_start(model, xs, wandering, ["width"], ["x"])
    assert found["width"] == pytest.approx(0.3, rel=0.2)
    traced = jax.eval_shape(lambda ys: shared_start(model, HUNDRED, ys, both), np.float32(faint))
    assert traced["centre"].dtype == np.float32


def test_a_held_factor_may_have_the_wrong_sign():
    x = np.linspace(4950, 5050, 101)
    y = (1 + 0.005 * (x - 5000)) * (1 + bell(x, -0.6, 5010, 2)) + jitter(x)
    result = fit(LINE * (FLAT + Gaussian()), x, y)
    assert result.success and result.params["centre"] == pytest.approx(5010, abs=0.01)
    assert result.chi2 == pytest.approx(0.0101, abs=1e-4)
    dip = LINE * (FLAT + Gaussian())
    assert misfit(dip, x, y, bounds=(-np.inf, {"height": 0})) < 0.0102
    assert dip.guess(x, y, bounds=(None, {"height": 0}))["polynomial1_c0"] == -1
    for model in (
        LINE * (1 - Gaussian()),
        (Gaussian() + FLAT) * Polynomial(2),
        (Gaussian() + FLAT) * (Polynomial(2) + Exponential()),
    ):
        assert misfit(model, x, 1e-7 * y) < 0.0102e-14


def test_the_zero_of_x_does_not_matter():
    u, model = np.linspace(-1, 1, 41), Gaussian() + Polynomial(2)
    y = 1 + 0.3 * u + 0.5 * u**2 + bell(u, 1, 0.2, 0.1) + jitter(u)
    assert fit(model, 1e6 + u, y).chi2 == pytest.approx(0.0041, abs=1e-4)
    assert misfit(model, 1e5 + u, y, bounds=({"c2": 0}, {"c2": 9})) < 0.0042
    assert misfit(Gaussian() + Polynomial(4), 1e3 + u, y) < 0.0042
    assert misfit(Gaussian() + FLAT, 1.7e9 + 1e-2 * u, bell(u, 1, 0.2, 0.1) + jitter(u)) < 0.0042


def test_the_unit_of_x_does_not_matter_to_a_steep_power():
    x, model = np.linspace(10, 105, 40), PowerLaw() + FLAT
    y = 5 * (x / 100) ** 30 + 1 + jitter(x)
    result = fit(model, x, y)
    assert result.success and result.params["exponent"] == pytest.approx(30, abs=0.05)
    assert model.guess(1e-4 * x, y)["exponent"] == pytest.approx(30, abs=0.05)
    assert model.guess(1 / x, y)["exponent"] == pytest.approx(-30, abs=0.05)


def test_a_robust_loss_passes_over_a_spike():
    model, clean = Gaussian() + FLAT, bell(HUNDRED, 10, 4, 0.5) + 1 + 10 * jitter(HUNDRED)

    def spiked(first, last):
        return clean + 500 * np.isin(np.arange(100), range(first, last))

    result = fit(model, HUNDRED, spiked(75, 78), loss="cauchy", loss_scale=0.2)
    assert result.success and result.params["centre"] == pytest.approx(4, abs=0.01)
    for y in (spiked(0, 3), spiked(70, 78), spiked(41, 43)):
        assert model.guess(HUNDRED, y, loss="huber")["centre"] == pytest.approx(4, abs=0.05)
    narrow = bell(HUNDRED, 10, 4, 0.07) + jitter(HUNDRED)
    assert model.guess(HUNDRED, narrow, loss="cauchy")["width"] == pytest.approx(0.07, rel=0.05)


@pytest.mark.parametrize("side", [1, 2, 3])
def test_a_robust_loss_passes_over_hot_pixels(side):
    x, model = np.indices((24, 24)), Gaussian2D() + FLAT
    y = noisy(model, (10, 8, 15, 2, 1.5, 1), x, noise=0.1)
    y[18 : 18 + side, 3 : 3 + side] += 500
    start = model.guess(x, y, loss="cauchy")
    assert (start["centre_x"], start["centre_y"]) == pytest.approx((8, 15), abs=1)


@pytest.mark.parametrize(("offset", "degree"), [(100, 2), (5e3, 2), (300, 3), (1e6, 1)])
def test_a_float32_polynomial_far_from_zero_is_right_or_fails(offset, degree):
    u, model = np.linspace(-5, 5, 150), Gaussian() + Polynomial(degree)
    background = np.polynomial.polynomial.polyval(u, [1, 0.1, 0.02, 0.004][: degree + 1])
    y = np.random.default_rng(0).normal(background + np.exp(-3 * (u - 1) ** 2), 0.01)
    best = jaxho.fit(model, u, y, jit=False)
    with warnings.catch_warnings(action="ignore", category=jaxho.PrecisionWarning):
        found = jaxho.fit(model, np.float32(offset + u), np.float32(y), jit=False)
    assert bool(found.success) == bool(found.chi2 < 1.05 * best.chi2) == (offset == 100)


def test_a_guess_refuses_an_unknown_noise():
    with pytest.raises(ValueError, match="not 'Poisson'"):
        Gaussian().guess(np.arange(5.0), np.ones(5), noise="Poisson")


@pytest.mark.parametrize("shared", [["a_width"], ["a_width", "b_width"]])
def test_noise_does_not_decide_which_of_two_equally_wide_peaks_is_which(shared):
    drift = np.linspace(0, 2, 8)[:, None]
    clean = bell(HUNDRED, 3, 2 + drift, 0.5) + bell(HUNDRED, 2, 6 + drift, 0.5)
    ys = np.random.default_rng(0).normal(clean, 0.1)
    found = jaxho.fit_many(Gaussian("a") + Gaussian("b"), HUNDRED, ys, shared=shared).params
    np.testing.assert_allclose(found["a_centre"], 2 + drift[:, 0], atol=0.1)


def test_but_shared_widths_follow_two_unlike_peaks_that_cross():
    narrow = np.linspace(2, 8, 6)[:, None]
    clean = bell(HUNDRED, 3, narrow, 0.25) + bell(HUNDRED, 2, 10 - narrow, 0.6)
    ys = np.random.default_rng(0).normal(clean, 0.1)
    found = jaxho.fit_many(
        Gaussian("a") + Gaussian("b"), HUNDRED, ys, shared=["a_width", "b_width"]
    ).params
    name = "a" if np.mean(found["a_width"]) < 0.4 else "b"
    np.testing.assert_allclose(found[f"{name}_centre"], narrow[:, 0], atol=0.1)


@pytest.mark.parametrize("shape", [(9, 11), (4, 30)])
@pytest.mark.parametrize("axis", ["centre_x", "centre_y"])
@pytest.mark.parametrize("how", ["start", "bounds"])
def test_a_spot_is_found_beside_one_centre_that_is_given_between_pixels(how, axis, shape):
    x, model = np.indices(shape), Gaussian2D(circular=True) + FLAT
    truth = {"height": 4, "centre_x": shape[0] - 2.5, "centre_y": 7.4, "width": 0.9, "c0": 1}
    y, given = np.random.default_rng(0).normal(model(truth, x), 0.05), truth[axis]
    bounds = {axis: (given - 0.2, given + 0.2)} if how == "bounds" else None
    found = jaxho.fit(model, x, y, None if bounds else {axis: given}, bounds=bounds, jit=False)
    assert found.success and found.params == pytest.approx(truth, abs=0.1)
