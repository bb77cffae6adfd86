"""`fit` and `fit_many` with a model that guesses."""

import sys
from unittest import mock

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxho
from benchmarks.problems import batches
from jaxho._fit.reading.inputs import Inputs
from jaxho._fit.single import guessed, guessing
from jaxho.models import (
    Component,
    DampedSine,
    Exponential,
    Gaussian,
    Gaussian2D,
    Logistic,
    PowerLaw,
    Voigt,
)
from tests.models.test_guesses import FLAT, TWO, X, named, noisy

TRUTH = (2, 3, 0.5, 1, 7, 0.3, 1)
Y = noisy(TWO, TRUTH)


def fit(*arguments, **options):
    return jaxho.fit(*arguments, jit=False, **options)


def starts(model, x, ys, p0s=None, sigma=None, bounds=None, per_fit=()):
    """What `fit_many` would start from, by its compiled guess but without compiling its solver."""
    arguments = Inputs(x, ys, sigma, p0s, bounds)
    with mock.patch.object(guessing, "_STEPS_IN_GUESS", np.inf):
        return guessed.complete(model, arguments, None, "gaussian", None, per_fit).p0


def assert_same(first, second):
    for name in ("params", "stderr", "covariance"):
        a, b = (jax.tree.leaves(getattr(result, name)) for result in (first, second))
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-12)


def test_a_negative_width_comes_back_positive_with_its_covariance():
    flipped = fit(TWO, X, Y, named(TWO, (2, 3, -0.4, 1, 7, 0.3, 1)), history=True)
    assert_same(flipped, fit(TWO, X, Y))
    assert isinstance(flipped.params["a_width"], jax.Array)
    assert flipped.solution.history.x["a_width"][0] == 0.4


def test_guessed_components_are_put_in_order_and_given_ones_keep_their_names():
    backwards = named(TWO, (1, 7, 0.3, 2, 3, 0.5, 1))

    class Backwards(type(TWO)):
        def guess(self, *arguments, **options):
            return backwards

    assert_same(fit(Backwards(TWO._root), X, Y), fit(TWO, X, Y))
    for start in (backwards, {"a_centre": 6.9}):
        assert fit(TWO, X, Y, start).params["a_centre"] == pytest.approx(7, abs=0.02)


def test_the_standard_form_respects_bounds_and_fixed_values():
    start = named(TWO, (2, 3, -0.4, 1, 7, -0.3, 1))
    result = fit(TWO, X, Y, start, bounds=(None, {"a_width": 0}), fixed=["b_width"])
    assert result.params["a_width"] < 0 and result.params["b_width"] == -0.3


@pytest.mark.parametrize("sd", [0.05, 3])
def test_a_prior_says_which_peak_is_meant(sd):
    for name, centre in (("a_centre", 7), ("b_centre", 3)):
        result = fit(TWO, X, Y, priors={name: (centre, sd)})
        assert result.params[name] == pytest.approx(centre, abs=0.02)


def test_a_prior_picks_the_lesser_peak():
    start = (Gaussian() + FLAT).guess(X, Y, priors={"centre": (7.1, 0.2)})
    assert start["centre"] == pytest.approx(7, abs=0.1)


def test_a_stray_count_far_from_a_lone_peak():
    counts = np.random.default_rng(0).poisson(Gaussian()(named(Gaussian(), (200, 3, 0.1)), X))
    counts[-1] = 1
    result = fit(Gaussian(), X, counts, noise="poisson")
    mean = np.average(X, weights=counts)  # the likelihood peaks at the moments
    assert result.success and result.params["centre"] == pytest.approx(mean)
    assert result.params["width"] ** 2 == pytest.approx(np.average((X - mean) ** 2, weights=counts))


def test_minima_are_in_standard_form():
    result = fit(TWO, X, Y, named(TWO, (2, 3, -0.4, 1, 7, -0.3, 1)), starts=4)
    found = result.solution.minima.x
    assert not np.any(found["a_width"] < 0) and not np.any(found["b_width"] < 0)
    assert {key: value[0] for key, value in found.items()} == result.params


def test_an_oscillation_has_one_standard_form():
    model = DampedSine()
    y = noisy(model, (1, 0.8, 0.2, 2))
    mirrored = fit(model, X, y, named(model, (-1, -0.8, 0.2, 4 * np.pi - 2)))
    assert_same(mirrored, fit(model, X, y))


def test_a_product_holds_its_spare_height():
    model = Exponential("e") * Gaussian("g") + FLAT
    y = noisy(model, (2, 0.1, 3, 4, 1, 1))
    result = fit(model, X, y, {"e_rate": 0.1}, fixed=["e_rate"])
    assert result.params["g_height"] == 1 and result.stderr["g_height"] == 0
    assert result.params["e_height"] == pytest.approx(6, rel=0.02) and not result.warnings


@pytest.mark.parametrize("widths", [(0.5, 0), (0, 0.5)])
def test_a_voigt_fits_its_limits(widths):
    model = Voigt() + FLAT
    for seed in range(2):
        clean = model(named(model, (1, 5, *widths, 0)), X)
        y = np.random.default_rng(seed).normal(clean, 0.01)
        result = fit(model, X, y)
        assert result.success and result.chi2 <= np.sum((y - clean) ** 2)
        assert result.params["width"] >= 0 and result.params["gamma"] >= 0


def test_the_report_gives_fwhm_and_area():
    result = fit(TWO, X, Y)
    rows = {line.split()[0]: line.split() for line in result.report().splitlines()}
    at = [result.names.index(key) for key in ("a_height", "a_width")]
    height, width = result.params["a_height"].item(), result.params["a_width"].item()
    slopes = np.sqrt(2 * np.pi) * np.array([width, height])
    error = np.sqrt(slopes @ np.asarray(result.covariance)[np.ix_(at, at)] @ slopes)
    assert float(rows["a_area"][1]) == pytest.approx(height * slopes[0], abs=error / 10)
    assert float(rows["a_area"][3]) == pytest.approx(error, rel=0.05)
    assert float(rows["b_fwhm"][1]) == pytest.approx(2.3548 * 0.3, rel=0.03)


def test_the_plot_draws_the_components():
    result = fit(Gaussian(r"$\oops$") + Gaussian("b") + FLAT, X, Y)
    figure = result.plot()
    figure.canvas.draw()
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    np.testing.assert_allclose(lines[r"$\oops$"] + lines["b"] + lines["polynomial"], lines["fit"])
    assert len(result.plot(components=False).axes[0].lines) == len(figure.axes[0].lines) - 3
    pyplot.close("all")


def test_a_guess_keeps_the_precision_of_the_data():
    result = fit(TWO, np.float32(X), np.float32(Y), {"c0": 1})
    assert result.success and result.params["a_width"].dtype == np.float32


def test_any_function_with_a_guess_will_do():
    def line(p, x):
        return p[0] + p[1] * x

    line.guess = lambda x, y: np.polyfit(x, y, 1)[::-1]
    y = np.where(X == 0, np.nan, 1 + 2 * X)
    assert fit(line, X, y, nan_policy="omit").params[1] == pytest.approx(2)
    found = starts(line, X, np.outer([1, 3], X), bounds=(None, 2))
    np.testing.assert_allclose(found[:, 1], [1, 2])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: fit(lambda p, x: p * x, X, Y), TypeError, "p0 is needed.*jaxho.models"),
        (lambda: jaxho.fit_many(lambda p, x: p * x, X, [Y]), TypeError, "p0s is needed"),
        (lambda: fit(TWO, X, Y, {"center": 1}), ValueError, "center.*a_centre"),
        (lambda: fit(TWO, X, Y, [1, 2]), TypeError, "dict"),
        (lambda: fit(TWO, X, Y, fixed=["c0"]), ValueError, "must give"),
        (lambda: fit(Gaussian, X, Y), TypeError, r"Gaussian\(\)"),
        (lambda: fit(TWO, X, {"u": Y, "v": Y}), TypeError, "fit_many"),
        (lambda: fit(TWO, X, Y, priors={"center": (1, 1)}), ValueError, "center"),
        (lambda: fit(TWO, X, Y, priors={"c0": (1, -1)}), ValueError, "positive"),
        (lambda: fit(TWO, X, Y, sigma=X[1:]), ValueError, "sigma has shape"),
        (lambda: fit(TWO, X, Y[1:]), ValueError, "must match"),
        (lambda: fit(TWO, X, Y * 1j), TypeError, "complex"),
        (lambda: fit(TWO, X[:3], Y[:3]), ValueError, "3 data points"),
        (lambda: fit(TWO, X, np.where(X > 9, np.nan, Y)), ValueError, "nan_policy"),
        (lambda: fit(TWO, X, Y, sigma=-1.0), ValueError, "sigma"),
        (lambda: jaxho.fit_many(TWO, X, [Y], {"c0": [1, 2]}), ValueError, "leading axis"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_batch_needs_no_start_and_bad_data_fail_alone():
    model, x, rates = Exponential(), X[::10], np.array([0.1, 2, np.nan, -0.3])
    fits = jaxho.fit_many(model, x, 5 * np.exp(-rates[:, None] * x), correction=jaxho.Chord(1))
    assert list(fits.success) == [True, True, False, True]
    np.testing.assert_allclose(fits.params["rate"][fits.success], [0.1, 2, -0.3], rtol=1e-6)


def test_spots_are_guessed_to_a_pixel():
    family, model = batches.spots(300), Gaussian2D(circular=True) + FLAT
    found = starts(model, family.x, family.ys, {"c0": 10})
    truth = named(model, family.truths.T)
    for key, error in {"height": 200, "centre_x": 0.7, "centre_y": 0.7, "c0": 2}.items():
        np.testing.assert_allclose(found[key], truth[key], atol=error)


def test_batched_guesses_are_those_of_the_host():
    x, ys = np.stack([X, X[::-1]]), np.stack([Y, np.where(X < 1, np.nan, -Y)])
    found = starts(TWO, x, ys, {"a_centre": [7.0, 3.0]}, per_fit=["x"])
    for k, centre in enumerate([7.0, 3.0]):
        for key, value in TWO.guess(x[k], ys[k], {"a_centre": centre}).items():
            assert found[key][k] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "points", "options"),
    [
        (Voigt(), 20, {"noise": "poisson", "priors": {"centre": (1, 2)}}),
        (Logistic() + PowerLaw(), 10_000, {"loss": "huber"}),
        (Exponential() * DampedSine(), 20, {"bounds": (0, None), "sigma": 2}),
    ],
)
def test_every_guess_traces_in_the_precision_of_the_data(model, points, options):
    data = jax.ShapeDtypeStruct((points,), np.float32)
    start = jax.eval_shape(lambda x, y: model.guess(x, y, **options), data, data)
    assert start == dict.fromkeys(model.parameters, jax.ShapeDtypeStruct((), np.float32))


def test_a_changed_component_is_seen_by_the_next_batch():
    class Ramp(Component):
        slope = 1

        def curve(self, xp, x, height):
            return self.slope * height * x

    model = Ramp()
    assert starts(model, X, 6 * X[None])["height"] == pytest.approx(6)
    Ramp.slope = 2
    assert starts(model, X, 6 * X[None])["height"] == pytest.approx(3)


def test_a_gradient_passes_through_a_fit_with_no_start():
    def level(scale):
        return jaxho.fit(FLAT, X, scale * Y, correction=jaxho.Chord(1)).params["c0"]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(level))(1.0), Y.mean())


def test_a_large_batch_refines_only_the_peaks_that_are_not_clear():
    model, rng = Gaussian() + FLAT, np.random.default_rng(0)
    truths = np.tile([1.0, 5, 0.3, 2], (1024, 1))
    truths[:, 1] = rng.uniform(2, 8, 1024)
    truths[:3, 1:3] = (9, 1.6), (5, 3), (9.9, 0.3)  # none lies wholly inside
    ys = rng.normal(model(dict(zip(model.parameters, truths.T[..., None], strict=True)), X), 0.01)
    found = guessed.complete(model, Inputs(X, ys, None, None, None), None, "gaussian", None, ()).p0
    np.testing.assert_allclose(found["centre"], truths[:, 1], atol=0.15)
    assert np.all(found["height"] > 0.7)
    for k in range(3):
        assert {key: value[k] for key, value in found.items()} == model.guess(X, ys[k])


def test_a_guess_is_traced_in_both_precisions_by_one_process():
    def guess(y):
        return (Gaussian() + FLAT).guess(X, y)

    kept = [jax.make_jaxpr(guess)(Y)]  # as a compiled program does, it keeps its constants alive
    with jax.enable_x64(False):
        kept.append(jax.make_jaxpr(guess)(Y))
    assert ["f64" in str(program) for program in kept] == [True, False]


def test_and_so_no_curve_has_an_array_whose_first_precision_jax_could_keep():
    owners = {sys.modules[kind.__module__] for kind in (Gaussian, Exponential, Voigt, Component)}
    values = [value for module in owners for value in vars(module).values()]
    assert len(owners) >= 3 and not any(isinstance(value, np.ndarray) for value in values)
