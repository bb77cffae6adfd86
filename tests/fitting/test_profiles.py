"""The warning of curvature, and the pictures of profiles and regions."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxho
from tests.cases import START, WIGGLE, X, Y, decay, numpy_decay
from tests.fitting.test_intervals import DAYS, DEMAND, HOST, NOISY, fit_decay, fit_demand


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def curve(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata().T


def floored(p, x):
    return decay(p, x) + p[2]


def curved(fit):
    return [warning for warning in fit.warnings if "fit.interval()" in warning]


@pytest.mark.parametrize("noise", [0.02, 0.3])
@pytest.mark.parametrize("bounds", [None, (0, 100)])
def test_the_warning_names_the_parameters_whose_profiles_are_lopsided(noise, bounds):
    y = Y + 5 + noise / 0.4 * (NOISY - Y)
    fit = jaxho.fit(floored, X, y, np.ones(3), bounds=bounds, **HOST)
    lower, upper = np.array(fit.interval(**HOST)) - fit.params
    lopsided = abs(upper + lower) / (upper - lower)
    for name, share in zip(fit.names, lopsided, strict=True):
        assert 0.1 < share < 0.2 or (name in "".join(curved(fit))) == (share > 0.15)
    assert bool(curved(fit)) == (noise == 0.3)


def test_a_narrow_valley_condemns_only_the_parameter_that_it_bends():
    def model(p, x):
        return p["height"] * jnp.exp(-p["rate"] * x)

    start = {"height": 3 * np.exp(70), "rate": 0.7}
    (warning,) = curved(jaxho.fit(model, X + 100, Y + WIGGLE, start, **HOST))
    assert "height" in warning and "rate" not in warning


def test_a_report_needs_no_model_and_runs_no_black_box():
    calls = []
    fit = fit_decay(model=jaxho.BlackBox(lambda p, x: calls.append(p) or numpy_decay(p, x)))
    calls.clear()
    assert "succeeded" in fit.report() and not calls
    assert "succeeded" in pickle.loads(pickle.dumps(fit_decay(model=lambda *a: decay(*a)))).report()


def test_profiles():
    fit = fit_demand()
    first, second = fit.plot_profiles(level=0.9).axes
    assert (first.get_xlabel(), second.get_xlabel()) == ("a", "k")
    np.testing.assert_allclose(curve(second, "90% interval")[0], [0.20387, 1.26374], atol=5e-6)
    rates, rises = curve(second, "profile")
    shapes = 1 - np.exp(-np.outer(rates, DAYS))
    chi2 = DEMAND @ DEMAND - (shapes @ DEMAND) ** 2 / np.sum(shapes**2, axis=1)
    np.testing.assert_allclose(rises, 4 * (chi2 / fit.chi2 - 1), atol=1e-6)
    (axes,) = fit.plot_profiles("k", level=0.999).axes
    assert [line.get_marker() for line in axes.lines[-2:]] == ["o", ">"]


def test_a_contour_is_a_level_of_the_cost():
    fit = fit_demand()
    (axes,) = fit.plot_contours("k", "a", levels=[0.8]).axes
    k, a = curve(axes, "80%")
    chi2 = np.sum((a[:, None] * (1 - np.exp(-np.outer(k, DAYS))) - DEMAND) ** 2, axis=1)
    np.testing.assert_allclose(2 * (chi2 / fit.chi2 - 1), stats.f.ppf(0.8, 2, 4), rtol=1e-3)
    assert (k[0], a[0]) == (k[-1], a[-1])
    assert not np.isfinite(curve(fit.plot_contours(levels=0.95).axes[0], "95%")).all()


def test_the_other_parameters_of_a_contour_are_refitted():
    def parabola(p, x):
        return p["$a"] + p["b"] * x + p["c"] * x**2

    start = {"$a": 1, "b": 1, "c": 1}
    fit = jaxho.fit(parabola, X, NOISY, start, sigma=0.4, absolute_sigma=True, **HOST)
    (axes,) = fit.plot_contours("$a", "b", levels=[0.9]).axes
    offsets = curve(axes, "90%").T - [fit.params["$a"], fit.params["b"]]
    distances = np.sum(offsets @ np.linalg.inv(fit.covariance[:2, :2]) * offsets, axis=1)
    np.testing.assert_allclose(distances, stats.chi2.ppf(0.9, 2), rtol=1e-4)
    assert not axes.xaxis.label.get_parse_math()


def test_what_cannot_be_drawn():
    fit = fit_demand(fixed=["a"])
    for draw, message in [
        (lambda: fit.plot_profiles("a"), "a is fixed"),
        (lambda: fit.plot_profiles("b"), "names 'b'"),
        (fit.plot_contours, "two different"),
        (lambda: fit_demand().plot_contours(levels=[68]), "between 0 and 1"),
        (jaxho.fit(decay, X[:2], Y[:2], START, **HOST).plot_profiles, "no noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()
