"""Tied parameters, and bounds by name."""

import math
import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from matplotlib import pyplot

import jaxho
from benchmarks.problems.batches import decay
from jaxho.models import Gaussian, Polynomial

X = np.linspace(0, 10, 60)
PAIR = Gaussian("a") + Gaussian("b")
TRUTH = dict(zip(PAIR.parameters, [3, 4, 0.6, 1.5, 6.5, 0.6], strict=True))
Y = np.random.default_rng(0).normal(PAIR(TRUTH, X), 0.05)
TIED = {"b_width": "a_width", "b_centre": lambda p: p["a_centre"] + 2.5}
T = np.linspace(0, 4, 12)
DECAY = 3 * np.exp(-0.7 * T) + 0.02 * (-1.0) ** np.arange(12)


@pytest.fixture(scope="module")
def fit():
    return jaxho.fit(PAIR, X, Y, tied=TIED)


def test_ties_agree_with_lmfits_expressions(fit):
    params = lmfit.create_params(**TRUTH)
    params["b_width"].expr, params["b_centre"].expr = "a_width", "a_centre + 2.5"
    params.add("b_area", expr="b_height * b_width * sqrt(2 * pi)")
    peer = lmfit.minimize(lambda p: PAIR(p.valuesdict(), X) - Y, params)
    row = fit.to_dataframe().iloc[0]
    for name, expected in peer.params.items():
        assert row[name] == pytest.approx(expected.value, rel=1e-5)
        assert row[f"{name}_stderr"] == pytest.approx(expected.stderr, rel=1e-3)
    assert fit.dof == peer.nfree == 56
    i, j = map(fit.names.index, ("a_width", "b_width"))
    assert fit.covariance[i, j] == pytest.approx(fit.covariance[i, i])
    assert fit.report().count("tied") == 2 and "b_width and" not in fit.report()
    labels = [text.get_text() for text in fit.plot().axes[0].get_legend().get_texts()]
    pyplot.close()
    assert {"a", "b"} <= set(labels)


def test_the_guess_takes_the_order_that_the_ties_need(fit):
    mirrored = TIED | {"b_centre": lambda p: p["a_centre"] - 2.5}
    one = jaxho.fit(PAIR, X, Y[::-1], tied=mirrored)
    many = jaxho.fit_many(PAIR, X, np.stack([Y[::-1], 2 * Y[::-1]]), tied=mirrored)
    for found in (one, many[0]):
        assert found.chi2 == pytest.approx(float(fit.chi2), rel=1e-6)
        assert found.params["b_centre"] == pytest.approx(
            10 - float(fit.params["b_centre"]), rel=1e-5
        )
    np.testing.assert_allclose(many.stderr["b_width"], fit.stderr["a_width"], rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_blended_doublet_needs_no_start(seed):
    rng, model = np.random.default_rng(seed), PAIR + Polynomial(0)
    gap = rng.choice([-0.6, 0.6])
    truth = dict(zip(model.parameters, [3, 5, 0.6, 6, 5 + gap, 0.6, 0.5], strict=True))
    tied = TIED | {
        "b_centre": lambda p: p["a_centre"] + gap,
        "b_height": lambda p: 2 * p["a_height"],
    }
    fit = jaxho.fit(model, X, rng.normal(model(truth, X), 0.05), tied=tied, jit=False)
    assert abs(fit.params["a_centre"] - 5) < 4 * fit.stderr["a_centre"] < 0.02
    assert fit.minima is None


@pytest.mark.parametrize("sign", [1, -1])
def test_equal_widths_part_a_doublet_that_a_free_fit_sees_as_a_peak_less_a_dip(sign):
    rng, model, tied = np.random.default_rng(0), PAIR + Polynomial(0), {"b_width": "a_width"}
    for _ in range(12):
        width, ratio, gap = rng.uniform([0.3, 0.3, 1.5], [0.8, 1, 3])
        values = 2 * sign, 4, width, 2 * sign * ratio, 4 + gap * width, width, 0.5
        truth = dict(zip(model.parameters, values, strict=True))
        y = rng.normal(model(truth, X), 0.1)
        guessed, told = (jaxho.fit(model, X, y, p0, tied=tied, jit=False) for p0 in (None, truth))
        assert guessed.chi2 < 1.0001 * told.chi2


def test_terms_that_the_ties_do_not_tell_apart_are_in_order():
    for y in (Y, Y[::-1]):
        params = jaxho.fit(PAIR, X, y, tied={"b_width": "a_width"}, jit=False).params
        assert params["a_centre"] < params["b_centre"] and params["a_width"] == params["b_width"]


def test_the_standard_form_breaks_no_tie(fit):
    start = TRUTH | {"a_width": -0.5}
    assert jaxho.fit(PAIR, X, Y, start, tied=TIED).params["b_width"] == pytest.approx(
        fit.params["b_width"]
    )
    found = jaxho.fit(PAIR, X, Y, start, tied={"b_width": lambda p: p["a_width"] + 1.2}).params
    assert found["b_width"] == pytest.approx(found["a_width"] + 1.2)


def three(p, t, xp=jnp):
    return p[0] * xp.exp(-(p[1] + p[2] - p[3]) * t)


CHAIN = {"p[3]": "p[2]", "p[2]": lambda p: p[1] ** 2}


@pytest.mark.parametrize("model", [three, jaxho.BlackBox(lambda p, t: three(p, t, np))])
def test_a_chain_has_errors_bands_and_intervals(model):
    plain = jaxho.fit(decay, T, DECAY, np.ones(2))
    fit = jaxho.fit(model, T, DECAY, np.ones(4), tied=CHAIN, history=True, max_steps=30)
    rate, error = plain.params[1], plain.stderr[1]
    np.testing.assert_allclose(fit.params[1:], [rate, rate**2, rate**2], rtol=1e-6)
    np.testing.assert_allclose(fit.stderr[2:], 2 * rate * error, rtol=1e-4)
    path = np.asarray(fit.solution.history.x)
    np.testing.assert_allclose(path[:, 3], path[:, 1] ** 2)
    bands = (found.predict(interval="confidence") for found in (fit, plain))
    np.testing.assert_allclose(*bands, rtol=1e-5)
    for options in ({}, {"method": "bootstrap", "samples": 39}):
        ends, expected = (np.array(f.interval(jit=False, **options)) for f in (fit, plain))
        np.testing.assert_allclose(ends[:, 3], expected[:, 1] ** 2, rtol=1e-4)


def test_a_pickle_keeps_the_errors_of_a_tie_that_it_loses(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    bands = (found.predict(interval="confidence") for found in (fit, loaded))
    np.testing.assert_array_equal(*bands)


def test_a_lost_tie_does_not_ask_for_the_model(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match=r"as a tie.*lambda> was not stored.*fit again") as caught:
        jaxho.load(tmp_path / "fit.npz", model=PAIR).interval()
    assert "model=" not in str(caught.value)


def test_a_tie_that_is_plain_python_is_named_when_the_start_is_guessed():
    with pytest.raises(TypeError, match="tie of a_width"):
        jaxho.fit(PAIR, X, Y, tied={"a_width": lambda p: np.sqrt(p["b_width"])})


def test_a_tie_may_hold_a_traced_number():
    def slope(ratio):
        tied = {"c": lambda p: ratio * p["m"]}
        fit = jaxho.fit(lambda p, t: p["m"] * t + p["c"], T, DECAY, {"m": 1, "c": 0}, tied=tied)
        return fit.params["c"]

    def exact(ratio):
        return ratio * ((T + ratio) @ DECAY) / jnp.sum((T + ratio) ** 2)

    found = jax.jit(jax.value_and_grad(slope))(2.0)
    np.testing.assert_allclose(found, jax.value_and_grad(exact)(2.0), rtol=1e-8)


def test_float32_stays_float32():
    fit = jaxho.fit(PAIR, X.astype("f"), Y.astype("f"), tied=TIED)
    assert fit.success and fit.params["b_width"] == fit.params["a_width"]
    assert {leaf.dtype.name for leaf in jax.tree.leaves((fit.params, fit.stderr))} == {"float32"}


def test_the_bounds_of_a_tied_parameter_hold_or_the_fit_fails():
    fit = jaxho.fit(PAIR, X, Y, tied=TIED, bounds={"b_width": (0.1, 0.5), "a_width": (0.2, 2)})
    assert fit.success and fit.params["b_width"] == fit.params["a_width"] == 0.5
    fit = jaxho.fit(PAIR, X, Y, tied=TIED, bounds={"b_centre": (1, 6.4)})
    assert fit.solution.status == jaxho.Status.INFEASIBLE and "puts b_centre out" in fit.report()


def test_bounds_by_name():
    fit = jaxho.fit(PAIR, X, Y, bounds={"a_width": (0.7, 2), "b_width": (None, 0.4)})
    assert {float(fit.params[key]) for key in ("a_width", "b_width")} == {0.7, 0.4}
    start, pair = {"k": np.array([1.0, 0.1])}, (-np.inf, {"k": [np.inf, 0.5]})
    expected, *others = (
        jaxho.fit(lambda p, t: decay(p["k"], t), T, DECAY, start, bounds=bounds).params["k"]
        for bounds in (pair, {"k[1]": (None, 0.5)}, {"k": {1: (0, 0.5)}}, {"k": (0, [9, 0.5])})
    )
    assert expected[1] == 0.5
    np.testing.assert_allclose(others, [expected] * 3)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"tied": {"a_width": "b_width", "b_width": lambda p: p["a_width"]}}, ValueError, "circle"),
        ({"tied": {"a_width": "a_width"}}, ValueError, "circle"),
        ({"tied": {"a_width": lambda p: jnp.where(p["a_width"] > 1, 1, 2)}}, ValueError, "circle"),
        ({"tied": {"c_width": "a_width"}}, ValueError, "tied names 'c_width'"),
        ({"tied": {"a_width": "c_width"}}, ValueError, "tied names 'c_width'"),
        ({"tied": {"a_width": lambda p: p["c_width"]}}, ValueError, "tie of a_width.*c_width"),
        ({"tied": {"a_width": lambda p: np.ones(2)}}, ValueError, "gives 2 real numbers"),
        ({"tied": {"a_width": lambda p: np.sqrt(p["b_width"])}}, TypeError, "tie of a_width.*jnp"),
        ({"tied": {"a_width": lambda p: math.exp(p["b_width"])}}, TypeError, "tie of a_width.*jnp"),
        ({"tied": {"a_width": lambda p: max(p["b_width"], 1)}}, TypeError, "tie of a_width.*jnp"),
        ({"tied": {"a_width": 0.5}}, TypeError, "use fixed"),
        ({"tied": ["a_width"]}, TypeError, "must be a dict"),
        ({"tied": TIED, "fixed": ["b_width"]}, ValueError, "both tied and fixed"),
        ({"tied": TIED, "priors": {"b_width": (1, 1)}}, ValueError, "b_width is tied"),
        ({"bounds": {"c_width": (0, 1)}}, ValueError, "c_width"),
        ({"bounds": {"a_width": 1}}, TypeError, "must be a pair"),
    ],
)
def test_bad_ties_and_bounds_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jaxho.fit(PAIR, X, Y, TRUTH, **options)


def test_the_curves_of_a_global_fit_take_the_order_that_the_ties_need():
    ys = np.stack([Y, 2 * Y, np.full_like(Y, np.nan)])
    tied = {"b_centre": lambda p: p["a_centre"] - 2.5}
    fits = jaxho.fit_many(PAIR, X, ys, tied=tied, shared=["a_centre"])
    assert fits.success.tolist() == [True, True, False]
    np.testing.assert_allclose(fits.params["a_centre"][:2], 6.5, atol=0.03)
    np.testing.assert_allclose(fits.params["b_height"][:2], [3, 6], rtol=0.03)
