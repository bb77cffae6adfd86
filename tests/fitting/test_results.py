"""Intervals and plots that could mislead, unused columns, and limits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxho
from benchmarks.problems.batches import decay
from jaxho import models

X = np.linspace(0, 10, 30)
ALTERNATING = (-1.0) ** np.arange(30)
DECAY = 3 * np.exp(-0.7 * X) + 0.01 * ALTERNATING


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_interval_of_a_width_stops_at_zero():
    fit = jaxho.fit(models.Voigt(), X, 3 / (1 + ((X - 5) / 0.6) ** 2) + 0.03 * ALTERNATING)
    lower, upper = fit.interval(jit=False)
    assert lower["width"] == 0 and upper["width"] == pytest.approx(0.150, abs=1e-3)
    assert fit.interval(method="linear").lower["width"] == 0


def test_and_so_do_its_bootstrap_and_its_picture():
    start, y = {"height": 1, "centre": 5, "width": 0.1}, 0.3 * ALTERNATING + 0.03
    fit = jaxho.fit(models.Lorentzian(), X, y, start, fixed=["height", "centre"], jit=False)
    assert fit.params["width"] < fit.stderr["width"]
    lower, upper = fit.interval(method="bootstrap", samples=39, jit=False)
    assert 0 <= lower["width"] < upper["width"]
    assert min(fit.plot_profiles("width").axes[0].lines[0].get_xdata()) == 0


def test_only_what_is_reported_positive_stops_at_zero():
    model, y = models.Gaussian() + models.Polynomial(0), np.exp(-((X - 5) ** 2)) + 0.1 * ALTERNATING
    fit = jaxho.fit(model, X, y + 0.01)
    assert fit.interval(method="linear").lower["c0"] < 0 < fit.params["c0"]
    fit = jaxho.fit(model, X, y, {"width": -1}, bounds={"width": (-5, -0.1)})
    assert fit.interval(method="linear").lower["width"] < fit.params["width"] < 0


def gaussian(p, x):
    return p[0] * jnp.exp(-((x - p[1]) ** 2))


@pytest.mark.parametrize(
    "model",
    [
        lambda p, x: jnp.convolve(gaussian(p, x), np.hanning(8) / 3.5, mode="same"),
        lambda p, x: jnp.cumsum(gaussian(p, x)),
        lambda p, x: p[0] * gaussian([1, p[1]], x) / gaussian([1, p[1]], x).sum(),
    ],
)
def test_a_model_that_depends_on_its_grid_is_drawn_at_the_data(model):
    fit = jaxho.fit(model, X, model([3, 5], X) + 0.01 * ALTERNATING, [2, 4.5])
    (line,) = (line for line in fit.plot().axes[0].lines if line.get_label() == "fit")
    np.testing.assert_allclose(line.get_xydata(), np.stack([X, fit.predict()], axis=1))


EDGES = np.linspace(0, 10, 31) ** 2 / 10


@pytest.mark.parametrize(
    ("model", "x", "places"),
    [
        ((models.Gaussian() + 1).convolve(np.hanning(7)), X[::-1], X[::-1]),
        ((models.Gaussian() + 1).binned(), EDGES, (EDGES[1:] + EDGES[:-1]) / 2),
    ],
)
def test_convolved_and_binned_models_are_drawn_as_they_were_fitted(model, x, places):
    truth = {"height": 3.0, "centre": 4.0, "width": 1.0}
    fit = jaxho.fit(model, x, model(truth, x) + 0.01 * ALTERNATING, truth)
    (line,) = (line for line in fit.plot().axes[0].lines if line.get_label() == "fit")
    expected = np.stack([places, fit.predict()], axis=1)[np.argsort(places)]
    np.testing.assert_allclose(line.get_xydata(), expected)
    with pytest.raises(ValueError, match=r"evenly|edges"):
        fit.predict([1.0, 3.0, 2.0])
    with pytest.raises(ValueError, match="cannot be pointwise"):
        jaxho.fit(model, x, places, truth, pointwise=True)


@pytest.mark.parametrize(
    ("model", "x"),
    [(models.Gaussian().binned(), EDGES), (models.Gaussian().convolve([0.2, 0.5, 0.3]), X)],
)
def test_such_curves_of_unequal_length_make_a_batch(model, x):
    xs, truth = [x, x[:18]], {"height": 3.0, "centre": 4.0, "width": 1.0}
    fits = jaxho.fit_many(model, xs, [model(truth, x) for x in xs], truth | {"width": 1.2})
    np.testing.assert_allclose(fits.params["width"], 1, rtol=1e-5)


def test_any_other_model_is_drawn_between_them_too():
    fit = jaxho.fit(decay, X[::-1], DECAY[::-1], np.ones(2))
    (line,) = (line for line in fit.plot().axes[0].lines if line.get_label() == "fit")
    assert len(line.get_xdata()) >= 400
    np.testing.assert_allclose(line.get_ydata(), decay(fit.params, line.get_xdata()))


TABLE = pd.DataFrame({"who": "a", "t": X, "day": pd.date_range("2020-01-01", periods=30)})


@pytest.mark.parametrize("x", [TABLE, dict(TABLE), TABLE.to_records(index=False)])
def test_columns_of_text_and_dates_matter_only_if_they_are_read(x):
    expected = jaxho.fit(decay, X, DECAY, np.ones(2))
    fit = jaxho.fit(lambda p, x: decay(p, x["t"]), x, DECAY, np.ones(2))
    np.testing.assert_allclose(fit.predict(x), expected.predict())
    with pytest.raises(TypeError, match=r"x\['who'\] must hold numbers"):
        jaxho.fit(lambda p, x: decay(p, x["t"]) * x["who"], x, DECAY, np.ones(2))


def test_such_a_table_serves_a_batch_but_is_no_matrix():
    xs, ys = [TABLE, TABLE[:20]], [DECAY, DECAY[:20]]
    fits = jaxho.fit_many(lambda p, x: decay(p, x.t), xs, ys, [1, 1])
    np.testing.assert_allclose(fits.params, [[3, 0.7]] * 2, rtol=0.01)
    with pytest.raises(TypeError, match=r"x\['who'\] must hold numbers"):
        jaxho.fit(lambda p, x: decay(p, x[:, 0]), TABLE, DECAY, np.ones(2))


def test_an_unknown_keyword_and_an_endless_bootstrap_are_refused_at_once():
    with pytest.raises(TypeError, match=r"fit\(\).*'sigmas'.*'sigma'"):
        jaxho.fit(decay, X, DECAY, np.ones(2), sigmas=1)
    fits = jaxho.fit_many(decay, X, DECAY[None], np.ones(2))
    for fit, samples in [(fits[0], 10**10), (fits[np.zeros(1000, int)], 10**7)]:
        with pytest.raises(ValueError, match=f"samples={samples} is past the limit"):
            fit.interval(method="bootstrap", samples=samples)


def test_one_success_that_float32_does_not_resolve_is_warned_of():
    ys = (DECAY + np.array([[0], [0], [1e5], [0]])).astype("f")
    starts = np.array([[3, 0.7, offset] for offset in (0, 0, 1e5, 0)], "f")
    with pytest.warns(jaxho.PrecisionWarning, match=r"1 of the 4 successful.*fits\[2\]"):
        fits = jaxho.fit_many(lambda p, x: decay(p, x) + p[2], X.astype("f"), ys, starts)
    assert "1 of the 4 successful" in fits.report()
