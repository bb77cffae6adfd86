"""Guesses on the host: how good they are, and what they respect."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxho
from benchmarks.problems import beamline, curves
from jaxho.models import (
    Component,
    DampedSine,
    Exponential,
    Gaussian,
    Gaussian2D,
    Logistic,
    Lorentzian,
    Peak,
    Polynomial,
    PowerLaw,
    Voigt,
)

X = np.linspace(0, 10, 200)
FLAT, LINE = Polynomial(0), Polynomial(1)
TWO = Gaussian("a") + Gaussian("b") + FLAT


def named(model, values):
    return dict(zip(model.parameters, values, strict=True))


def noisy(model, values, x=X, noise=0.02):
    return np.random.default_rng(0).normal(model(named(model, values), x), noise)


def lowest_from(model, start, x, y):
    """The χ² that SciPy reaches, which compiles nothing."""
    with np.errstate(all="ignore"):
        found = scipy.optimize.least_squares(
            lambda values: np.ravel(model(named(model, values), x) - y), list(start), x_scale="jac"
        )
    return 2 * found.cost


def assert_leads_to_the_truth(model, values, x=X, noise=0.02):
    y = noisy(model, values, x, noise)
    start = model.guess(x, y).values()
    assert lowest_from(model, start, x, y) <= lowest_from(model, values, x, y) * 1.0001


@pytest.mark.parametrize("family", curves.FAMILIES)
def test_random_curves_in_any_units(family):
    for seed in range(1000, 1004):
        assert curves.draw(family, seed).is_fitted()


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (TWO, (100, 3, 0.5, 0.2, 7, 0.2, 1)),
        (TWO, (2, 5, 2, -1, 5.2, 0.2, 0)),
        (TWO + Gaussian("c"), (2, 4, 0.4, 3, 5, 0.4, 1, 1, 6, 0.4)),
        (Gaussian() + Lorentzian() + LINE, (1, 7, 0.5, 3, 3, 0.4, 1, 0.1)),
        (Gaussian() + Exponential(), (0.5, 6, 0.3, 10, 0.4)),
        (Gaussian() + Polynomial(3), (-1, 6, 0.3, 1, 2, -0.5, 0.03)),
        (Gaussian() + Logistic(), (1, 3, 0.3, 2, 6, 3)),
        (Voigt("a") + Voigt("b") + FLAT, (2, 4, 0.3, 0.2, 1, 5.2, 0.2, 0.3, 1)),
        (Exponential("a") + Exponential("b"), (5, 0.3, -5, 2)),
        (Exponential() + FLAT, (0.01, -0.6, 3)),
        (Logistic(), (2, 6, -3)),
        (PowerLaw() + FLAT, (2, 0.6, -1)),
        (DampedSine("a") + DampedSine("b"), (1, 2, 0.1, 0, 0.5, 2.15, 0.1, 2)),
        (DampedSine() + LINE, (1, 8.7, 0, 1, 3, 2)),
        (Gaussian() * DampedSine() + FLAT, (1, 6, 0.8, 2, 3, 0, 1, 1)),
        (Exponential() * (FLAT + DampedSine()), (1, 0.4, 5, 1, 1.3, 0, 1)),
        (LINE * (FLAT + Gaussian()), (1, 0.2, 3, -1, 4, 0.3)),
    ],
    ids=lambda value: "" if isinstance(value, tuple) else repr(value),
)
def test_other_sums_and_products(model, values):
    assert_leads_to_the_truth(model, values)


def test_other_layouts_of_x():
    assert_leads_to_the_truth(Gaussian() + LINE, (2, 1e6 + 4, 0.3, 1, 0), 1e6 + X[::-1])
    assert_leads_to_the_truth(Gaussian() + FLAT, (2, 4, 0.8, 1), np.repeat(np.arange(10), 3))
    decays = Exponential("a") + Exponential("b")
    assert_leads_to_the_truth(decays, (1, 1e3, 1, 0.1), np.geomspace(1e-5, 100, 80))
    assert_leads_to_the_truth(DampedSine(), (1, 3, 0.1, 1), np.r_[X[:50], X[150:]])


def test_long_data_keep_a_narrow_peak_and_a_fast_oscillation():
    x = np.linspace(0, 1, 100_000)
    peak = (Gaussian() + LINE).guess(x, noisy(Gaussian() + LINE, (1, 0.3, 5e-5, 1, 0.2), x))
    np.testing.assert_allclose([peak["centre"], peak["width"]], [0.3, 5e-5], atol=4e-5)
    wave = DampedSine().guess(x, noisy(DampedSine(), (1, 20_000, 1, 0), x))
    assert abs(wave["frequency"] - 20_000) < 0.1


def test_spots_in_an_image():
    x = np.indices((40, 60))
    assert_leads_to_the_truth(Gaussian2D() + FLAT, (-1, 12, 41, 3, 7, 5), x, noise=0.7)
    pair = Gaussian2D("a", circular=True) + Gaussian2D("b", circular=True) + FLAT
    assert_leads_to_the_truth(pair, (3, 12, 41, 3, 1, 17, 38, 2, 5), x, noise=0.1)


@pytest.mark.data
def test_beamline_data():
    for name, model in beamline.GUESSED:
        data = beamline.load(name)
        fit = jaxho.fit(model, data.x, data.y, sigma=data.sigma, jit=False)
        assert fit.success and data.is_reached(fit.chi2), name


def test_a_guess_follows_the_units_the_sign_and_the_order_of_the_data():
    y, order = noisy(TWO, (2, 3, 0.5, 1, 7, 0.3, 1)), np.random.default_rng(0).permutation(200)
    units = [-1e6, 1e-9, 1e-9] * 2 + [-1e6]
    changed = TWO.guess(1e-9 * X[order], -1e6 * y[order])
    expected = list(TWO.guess(X, y).values())
    np.testing.assert_allclose(np.divide(list(changed.values()), units), expected, rtol=1e-3)


def test_a_guess_compiles_nothing():
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))
    y = noisy(TWO, (2, 3, 0.5, 1, 7, 0.3, 1))
    (Voigt() + DampedSine() + LINE).guess(jax.device_put(X), jax.device_put(y))
    assert not [name for name in events if "compile" in name]


def test_given_values_and_bounds_choose_among_peaks():
    y, one = noisy(TWO, (3, 3, 0.3, 1, 7, 0.3, 1)), Gaussian() + FLAT
    assert one.guess(X, y)["centre"] == pytest.approx(3, abs=0.3)
    within = one.guess(X, y, bounds=({"centre": 5}, {"width": 0.5}))
    assert within["centre"] == pytest.approx(7, abs=0.3)
    start = TWO.guess(X, y, {"a_centre": 6.8})
    assert start["a_centre"] == 6.8 and start["b_centre"] == pytest.approx(3, abs=0.1)
    assert TWO.guess(X, y, {"a_height": 0.9})["a_centre"] == pytest.approx(7, abs=0.1)
    dip_and_peak = noisy(TWO, (-3, 3, 0.3, 1, 7, 0.3, 1))
    upright = one.guess(X, dip_and_peak, bounds=({"height": 0}, {"width": 1}))
    assert upright["centre"] == pytest.approx(7, abs=0.5)


def test_a_phase_turns_into_its_bounds():
    y = noisy(DampedSine(), (1, 2, 0.1, -1))
    start = DampedSine().guess(X, y, bounds=(0, None))
    assert start["phase"] == pytest.approx(2 * np.pi - 1, abs=0.05)


def test_missing_uncertain_and_outlying_points_do_not_mislead():
    model, spike = Gaussian() + LINE, np.arange(200) == 40
    y = noisy(model, (1, 7, 0.3, 1, 0.1)) + 100 * spike
    for start in (
        model.guess(X, np.where(spike, np.nan, y)),
        model.guess(np.where(spike, np.nan, X), y),
        model.guess(X, np.ma.array(y, mask=spike)),
        model.guess(X, y, sigma=1 + 1e4 * spike),
        model.guess(X, y, sigma=np.diag(1 + 1e8 * spike)),
        model.guess(X, y, loss="cauchy"),
    ):
        assert start["centre"] == pytest.approx(7, abs=0.2)


def test_a_start_for_counts_is_positive():
    model, rng = Gaussian() + LINE, np.random.default_rng(0)
    for _ in range(10):
        counts = rng.poisson(model(named(model, (20, 5, 1, 0.02, 0)), X))
        assert model(model.guess(X, counts, noise="poisson"), X).min() > 0


def test_a_step_with_an_offset_runs_from_zero_to_its_height():
    start = (Logistic() + FLAT).guess(X, noisy(Logistic() + FLAT, (2, 4, -3, 1)))
    np.testing.assert_allclose(list(start.values()), (-2, 4, 3, 3), rtol=0.05)


@pytest.mark.parametrize("kind", [Gaussian, Voigt, Exponential, Logistic, DampedSine, PowerLaw])
def test_any_data_give_a_finite_guess(kind):
    few = X[:12]
    for x, y in [(few, 0 * few), (few, few * np.nan), (0 * few, few), ([1], [2]), (-few, few)]:
        assert np.isfinite(list((kind() + kind() + FLAT).guess(x, y).values())).all()


def test_a_component_of_ones_own():
    class Sech(Peak):
        def curve(self, xp, x, height, centre, width):
            return height / xp.cosh((x - centre) / width)

    class Saturation(Component):
        nonlinear = ("half",)

        def curve(self, xp, x, height, half):
            return height * x / (half + x)

        def candidates(self, xp, data):
            return {"half": data.span * np.geomspace(0.01, 10, 10)}

    assert_leads_to_the_truth(Sech() + Saturation(), (1, 6, 0.3, 4, 1.5))
