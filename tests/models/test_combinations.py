"""Convolutions, bins, plain functions, differences and numbers; and models as plain data."""

import itertools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.signal

import jaxho
from jaxho.models import (
    DampedSine,
    ExGaussian,
    Exponential,
    Function,
    Gaussian,
    Gaussian2D,
    Logistic,
    Lorentzian,
    Polynomial,
    PowerLaw,
    SkewGaussian,
    Voigt,
)
from jaxho.models._store import describe, rebuild
from tests.models.test_fits import fit, starts
from tests.models.test_guesses import FLAT, LINE, X, assert_leads_to_the_truth, named, noisy

KERNEL = np.array([0, 0, 0, 0, 4, 3, 2, 0.6, 0.4]) / 10
EDGES = np.array([0, 0.001, 0.4, 1, 1.2, 2.5, 4, 9])


def saturation(p, x):
    return p["top"] * x / (p["half"] + x)


def decay(p, x):
    return p["a"] * np.exp(-p["k"] * x)


def wave(p, x):
    return p["size"] * jnp.sin(p["k"] * x)


@pytest.mark.parametrize("x", [X, X[::-1]])
def test_a_convolution_is_right_at_the_edges(x):
    model, step = Gaussian() + LINE, x[1] - x[0]
    params = named(model, (2, 0.1, 0.2, 1, 3))
    wider = model(params, x[0] + step * np.arange(-50, 250))
    expected = scipy.signal.convolve(wider, KERNEL, "same")[50:-50]
    np.testing.assert_allclose(model.convolve(KERNEL)(params, x), expected, rtol=1e-12)
    single = jax.jit(model.convolve(KERNEL))(*jax.tree.map(np.float32, (params, x)))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, rtol=1e-4)


def test_a_symmetric_kernel_of_even_length_moves_nothing():
    blurred = Gaussian().convolve(np.hanning(20))(named(Gaussian(), (1, 5, 0.2)), X)
    np.testing.assert_allclose(blurred, blurred[::-1], atol=1e-12)


def test_a_kernel_can_be_traced():
    def total(kernel):
        return jnp.sum(FLAT.convolve(kernel)({"c0": 2.0}, X))

    np.testing.assert_allclose(jax.jit(jax.grad(total))(KERNEL), 400)


class Squared(Gaussian):
    def curve(self, xp, x, **params):
        return super().curve(xp, x, **params) ** 2


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (Gaussian(), (2, 1.1, -0.02)),
        (Gaussian(), (2, 3, 0.2)),
        (Lorentzian(), (2, 1.1, 0.02)),
        (ExGaussian(), (2, 1.1, 0.2, 0.5)),
        (ExGaussian(), (2, 3, 0.2, -0.5)),
        (Exponential(), (2, 3)),
        (Exponential(), (2, 0)),
        (Logistic(), (2, 1.1, -30)),
        (Logistic(), (2, 1.1, 0)),
        (PowerLaw(), (2, -0.5)),
        (DampedSine(), (2, 3.1, 0.2, 1)),
        (1 - Polynomial(4), (1, 2, 3, 4, 5)),
        (Voigt(), (2, 1, 1, 0.5)),
        (SkewGaussian(), (2, 1, 1, 2)),
        (Squared(), (2, 1, 1)),
        (LINE * Gaussian() + Function(saturation, top=1, half=1), (1, 2, 2, 1, 1, 3, 2)),
    ],
    ids=lambda value: "" if isinstance(value, tuple) else repr(value),
)
def test_bins_hold_the_integral_even_far_in_a_tail(model, values):
    params = named(model, map(float, values))
    expected = [
        scipy.integrate.quad(lambda x: model(params, x), a, b, epsabs=0, epsrel=1e-10)[0]
        for a, b in itertools.pairwise(EDGES)
    ]
    np.testing.assert_allclose(model.binned()(params, EDGES), expected, rtol=1e-7, atol=1e-300)
    np.testing.assert_allclose(model.binned()(params, EDGES[::-1]), expected[::-1], rtol=1e-7)
    single = jax.eval_shape(model.binned(), *jax.tree.map(np.float32, (params, EDGES)))
    assert single.dtype == np.float32


def test_bins_and_convolutions_commute_and_other_terms_take_the_middle_of_a_bin():
    peak, edges = Gaussian(), np.linspace(0, 10, 41)
    params = named(peak + LINE, (2, 1, 0.3, 1, 3))
    expected = peak.binned().convolve(KERNEL)(params, edges)
    np.testing.assert_allclose(peak.convolve(KERNEL).binned()(params, edges), expected)
    product = (peak.convolve(KERNEL) * FLAT).binned()
    np.testing.assert_allclose(product(params, edges), expected, atol=1e-12)
    line = 1 + 3 * (edges[1:] + edges[:-1]) / 2
    np.testing.assert_allclose(
        (peak.binned() + LINE)(params, edges) - line, peak.binned()(params, edges), atol=1e-12
    )


def test_wide_bins_do_not_widen_a_peak():
    edges = np.linspace(2, 8, 11)
    counts = np.histogram(np.random.default_rng(0).normal(5, 0.3, 20_000), edges)[0]
    result = fit(Gaussian().binned(), edges, counts, noise="poisson")
    assert result.success and result.params["width"] == pytest.approx(0.3, abs=0.005)
    assert Gaussian().binned().peaks(result.params)["area"] == pytest.approx(20_000)
    assert "area" in result.report()


@pytest.mark.parametrize(
    ("model", "values"),
    [
        ((Gaussian("a") + Lorentzian("b")).convolve(KERNEL) + FLAT, (2, 3, 0.1, 1, 7, 0.2, 1)),
        (Gaussian().convolve(np.r_[1.0, np.zeros(60)]), (2, 5, 0.1)),
        ((Gaussian() + Exponential()).binned(), (20, 6, 0.05, 100, 0.4)),
        (Gaussian().binned() + FLAT, (20, 6, 0.3, 1)),
        (1 - Gaussian(), (0.5, 6, 0.3)),
        (LINE - Gaussian("a") - Gaussian("b"), (1, 1, 2, 3, 0.2, 1, 4, 0.3)),
        (LINE * (1 - Gaussian()), (3e5, 1e4, 0.5, 6, 0.3)),
        ((1 + Gaussian()) * Exponential(), (-0.5, 6, 0.3, 5, 0.2)),
        (Gaussian() + Function(saturation, top=1, half=1), (1, 6, 0.3, 40, 2.5)),
        (Exponential() * Function(lambda p, x: x / (p["a"] + x), a=1) + FLAT, (4, 0.3, 2.5, 1)),
        (Gaussian() + Function(decay, a=1, k=1), (2, 5, 0.5, 300, 0.3)),
        (SkewGaussian() + LINE, (2, 4, 1, -5, 1, 0.2)),
        (ExGaussian("a") + ExGaussian("b"), (2, 2, 0.2, 0.6, 3, 7, 0.3, -0.5)),
    ],
    ids=lambda value: "" if isinstance(value, tuple) else repr(value),
)
def test_combinations_guess_their_start(model, values):
    assert_leads_to_the_truth(model, values)


def test_numbers_and_differences():
    bell = Gaussian("a")
    params = named(bell + FLAT, (2, 3, 0.5, 4))
    value = bell(params, X)
    for model, expected in [
        (bell + 1, value + 1),
        (np.float64(2) - bell, 2 - value),
        (FLAT - bell - 1, 3 - value),
        (-(bell + FLAT), -value - 4),
        (3 * (bell * FLAT), 12 * value),
    ]:
        np.testing.assert_allclose(model(params, X), expected)
        np.testing.assert_allclose(sum(model.components(params, X).values()), expected)
    assert repr(1 - bell - 2 * FLAT) == "1 - Gaussian('a') - 2 * Polynomial(0)"
    assert bell + 1 != bell + 2 and (LINE * (1 - bell)).redundant([]) == []


def test_combinations_keep_names_and_derived_values():
    model = (FLAT - Gaussian("a") + ExGaussian("b")).convolve(KERNEL).binned()
    params = named(model, (4, 2, 3, 0.5, 1, 5, 0.3, 0.2))
    assert list(model.components(params, X)) == ["polynomial", "a", "b"]
    assert model.peaks(params) == Gaussian("a").peaks(params) | ExGaussian("b").peaks(params)


def test_a_function_brings_its_own_start():
    term = Function(wave, "w", size=1, k=2.1)
    assert term.parameters == ("w_size", "w_k") and term.guess(X, X) == {"w_size": 1, "w_k": 2.1}
    model = Gaussian() + term
    y = noisy(model, (3, 4, 0.3, 0.5, 2))
    result = fit(model, X, y)
    assert result.success and result.params["w_k"] == pytest.approx(2, abs=0.01)
    assert model.guess(X, y, fixed=["w_k"])["w_k"] == 2.1
    assert model.guess(X, y, {"w_k": 1.9})["w_k"] == 1.9


def test_a_function_gets_x_as_it_was_given():
    def tilt(p, x):
        return p["x"] * x["u"]

    x = dict(zip("uv", np.indices((12, 15), float), strict=True))
    spot = Gaussian2D(circular=True) + Function(tilt, x=1)
    assert_leads_to_the_truth(spot, (3, 4, 9, 1.5, 0.2), x)
    assert_leads_to_the_truth(FLAT + Function(tilt, x=1), (3, 0.2), x)


def test_a_batch_of_everything_is_guessed_in_float32():
    model = (Gaussian() + Function(wave, size=1, k=1)).convolve(KERNEL).binned() - 1
    edges, truth = np.linspace(0, 10, 41), (9, 4, 0.4, 2, 1.05)
    ys = np.float32([noisy(model, truth, edges)] * 2)
    found = starts(model, np.float32(edges), ys)
    for key, value in named(model, truth).items():
        assert found[key].dtype == np.float32
        np.testing.assert_allclose(found[key], value, rtol=0.05)


def test_a_traced_axis_that_does_not_suit_gives_no_curve():
    params = named(Gaussian(), (1.0, 1.0, 1.0))
    assert np.isnan(jax.jit(Gaussian().convolve(KERNEL))(params, X**2)).all()
    assert np.isnan(jax.jit(Gaussian().binned())(params, np.sin(X))).all()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: fit(FLAT.convolve(KERNEL), X**2, X, {"c0": 1}), ValueError, "evenly spaced"),
        (lambda: jaxho.fit_many(FLAT.convolve(KERNEL), X**2, [X]), ValueError, "evenly spaced"),
        (lambda: fit(FLAT.binned(), X, X, {"c0": 1}), ValueError, "200 bins need 201"),
        (lambda: FLAT.binned().guess(np.sin(X), X[1:]), ValueError, "in order"),
        (lambda: FLAT.binned().binned(), ValueError, "already"),
        (lambda: FLAT.convolve([[1]]), ValueError, "row of real"),
        (lambda: FLAT.convolve([1, np.nan]), ValueError, "finite"),
        (lambda: Gaussian2D().binned(), ValueError, "one predictor"),
        (lambda: FLAT + np.inf, ValueError, "finite"),
        (lambda: X - FLAT, TypeError, "operand"),
        (lambda: Function(3), TypeError, "function"),
        (lambda: Function(wave, k=[1, 2]), TypeError, "start of k"),
        (lambda: fit(Function(wave, k=1), X, X), KeyError, "size"),
    ],
)
def test_misuse_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(
    "model",
    [
        Gaussian2D("a", circular=True) - Gaussian2D() + FLAT,
        (Gaussian() + Gaussian() + Polynomial(2, "b")) * Exponential() * -2,
        (1 - Voigt()).convolve(KERNEL).binned() * PowerLaw() + Logistic().binned(),
        -(SkewGaussian() + ExGaussian().convolve([1, 2])) + Lorentzian() * DampedSine() - 3,
    ],
    ids=repr,
)
def test_built_in_models_come_back_from_plain_data_and_from_pickles(model):
    for copy in (
        rebuild(json.loads(json.dumps(describe(model)))),
        pickle.loads(pickle.dumps(model)),
    ):
        assert copy == model and repr(copy) == repr(model)


def test_the_callers_code_has_no_description():
    model = Function(wave, size=1, k=2) + FLAT
    assert describe(model) is describe(Squared()) is describe(wave) is None
    assert (
        repr(pickle.loads(pickle.dumps(model))) == "Function(wave, size=1.0, k=2.0) + Polynomial(0)"
    )


@pytest.mark.parametrize(
    "description",
    [
        None,
        {},
        {"kind": "Function"},
        {"kind": "os.system"},
        {"kind": "sum", "of": []},
        {"kind": "Gaussian", "name": 3},
        {"kind": "Polynomial", "degree": 10**12},
        {"kind": "convolved", "of": [{"kind": "Gaussian"}], "kernel": "text"},
    ],
)
def test_a_foreign_description_is_refused(description):
    with pytest.raises(ValueError, match="built-in model"):
        rebuild(description)
