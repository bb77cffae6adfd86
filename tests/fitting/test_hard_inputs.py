"""Inputs that break other fitters. Most share one compiled model, by having one shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxho
from jaxho import Status
from tests.cases import START, TRUTH, WIGGLE, X, Y, decay, reverse_decay

NOISY = Y + WIGGLE


def peak(p, x):
    return p[0] * jnp.exp(-((x - p[1]) ** 2) / (2 * p[2] ** 2))


def scaled(a, x):
    return a * x


def named(p, x):
    return p["a"] * jnp.exp(-p["k"] * x)


@pytest.mark.parametrize("start", [1e-13, 0.0, 1e25])
def test_a_start_of_any_size_moves(start):
    fit = jaxho.fit(scaled, X, 5 * X, start)
    assert fit.success and fit.params == pytest.approx(5, rel=1e-12)


@pytest.mark.parametrize("start", [(1, 60, 0.5), (1, -15, 0.5)])
def test_a_flat_region_is_no_success(start):
    fit = jaxho.fit(peak, X, peak((2, 2, 0.5), X), np.array(start))
    assert not fit.success and "does not respond" in fit.report()


def test_a_spike_between_the_points_regains_its_response():
    fit = jaxho.fit(peak, X, peak((2, 2, 0.5), X), np.array([1, 2.1, 1e-3]))
    assert fit.success and abs(fit.params) == pytest.approx([2, 2, 0.5])


@pytest.mark.parametrize(
    ("model", "start", "truth"),
    [
        (lambda p, x: jnp.arctan(p), 10.0, 0.0),
        (lambda a, x: jnp.log(a) * x, 5.0, 0.01),
        (lambda d, x: jnp.sqrt(d * x), 1.0, 3.0),
        (lambda n, x: x**n, 3.0, 0.5),
    ],
    ids=["rejected steps", "NaN trial", "NaN Jacobian", "power of zero"],
)
def test_awkward_models(model, start, truth):
    fit = jaxho.fit(model, X, np.broadcast_to(model(truth, X), X.shape), start)
    assert fit.success and fit.params == pytest.approx(truth, rel=1e-9, abs=1e-12)
    assert np.isfinite(fit.stderr)


def test_float32_stops_at_its_precision():
    fit = jaxho.fit(decay, *map(np.float32, (X, NOISY, START)), rtol=1e-12)
    assert fit.solution.status == Status.PRECISION_LIMIT and fit.solution.steps <= 30
    assert fit.params.dtype == np.float32 and not fit.warnings
    np.testing.assert_allclose(fit.params, jaxho.fit(decay, X, NOISY, START).params, rtol=1e-5)


def test_float32_warns_when_it_cannot_hold_the_data_or_resolve_the_fit():
    def line(p, x):
        return p[0] + p[1] * x

    with jax.enable_x64(False):
        with pytest.warns(jaxho.PrecisionWarning) as caught:
            jaxho.fit(line, 1.7e9 + X, X + WIGGLE, START)
        assert "cannot represent x" in str(caught[0].message)
        with pytest.warns(jaxho.PrecisionWarning, match="resolve.*jax_enable_x64"):
            jaxho.fit(line, np.float32(3e4 + X), X + WIGGLE, START)


def test_a_nan_at_the_start_is_an_error_or_a_status():
    def run(start):
        return jaxho.fit(lambda p, x: p[0] * jnp.sqrt(x - p[1]), X, 2 * np.sqrt(X + 1), start)

    with pytest.raises(ValueError, match="start"):
        run(START)
    assert jax.jit(run)(START).solution.status == Status.NONFINITE_START


@pytest.mark.parametrize(("height", "time"), [(2e-9 / 3, 1e-9), (1e100, 1e-90), (1e-140, 1e30)])
def test_sizes_change_neither_values_nor_errors(height, time):
    units, plain = np.array([height, 1 / time]), jaxho.fit(decay, X, NOISY, START)
    fit = jaxho.fit(decay, X * time, NOISY * height, START * units)
    np.testing.assert_allclose(fit.params, plain.params * units, rtol=1e-9)
    np.testing.assert_allclose(fit.stderr, plain.stderr * units, rtol=1e-8)


def test_starts_on_bounds():
    free = jaxho.fit(named, X, Y, {"a": 1, "k": 0}, bounds=({"k": 0.0}, {"k": np.inf}))
    held = jaxho.fit(named, X, Y, {"a": 1, "k": 0.5}, bounds=({"k": -np.inf}, {"k": 0.5}))
    assert free.params == pytest.approx({"a": 3, "k": 0.7}, rel=1e-9)
    assert held.params["a"] == pytest.approx(2.570685, rel=1e-6) and held.params["k"] == 0.5
    assert held.solution.active_bounds == {"a": 0, "k": 1} and "at upper bound" in held.report()


@pytest.mark.parametrize(
    "model",
    [
        lambda p, x: (p["a"] + p["b"]) * x + p["c"],
        lambda p, x: 2 * p["a"] * jnp.exp(1e-3 * p["b"]) * x + p["c"],
    ],
)
def test_redundant_parameters_get_infinite_errors_and_are_named(model):
    y = 2 * X + 1 + WIGGLE
    fit = jaxho.fit(model, X, y, {"a": 1, "b": 1, "c": 0})
    line, covariance = np.polyfit(X, y, 1, cov=True)
    np.testing.assert_allclose(fit.predict(), np.polyval(line, X), rtol=1e-9)
    assert fit.stderr == pytest.approx({"a": np.inf, "b": np.inf, "c": covariance[1, 1] ** 0.5})
    assert fit.success and fit.dof == 19 and "do not determine a, b." in fit.warnings[0]
    assert np.isfinite(fit.predict(interval="confidence")).all()


def test_an_unused_parameter_is_undetermined():
    fit = jaxho.fit(decay, X, NOISY, np.ones(3))
    assert fit.success and fit.params[2] == 1 and np.isinf(fit.stderr).tolist() == [0, 0, 1]


def test_too_few_points_give_both_counts():
    with pytest.raises(ValueError, match="2 data points for 3 free"):
        jaxho.fit(jnp.polyval, [0, 1], [1, 2], np.ones(3))
    with pytest.raises(ValueError, match="1 data points for 2 free"):
        jaxho.fit(decay, X, np.where(X > 0, np.nan, Y), START, nan_policy="omit")


def test_as_many_points_as_parameters_leave_the_noise_unknown():
    fit = jaxho.fit(decay, X, np.where(X > 0.3, np.nan, Y), START, nan_policy="omit")
    assert fit.success and fit.dof == 0 and np.isinf(fit.stderr).all()


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray, list, pd.Series])
def test_integers_do_not_overflow(convert, cubic=lambda a, x: a * x**3):
    x = np.arange(0, 2001, 100, dtype=np.int32)
    fit = jaxho.fit(cubic, convert(x), 2 * x.astype(np.int64) ** 3, 1)
    assert fit.params == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize("matrix", [False, True])
def test_omitted_rows_take_their_weights_with_them(matrix):
    sigma, kept = 0.01 * (1 + X), np.arange(21) != 4
    if matrix:
        sigma = np.outer(sigma, sigma) * 0.5 ** np.abs(np.subtract.outer(X, X) / 0.2)
    fit = jaxho.fit(decay, X, np.where(kept, NOISY, np.nan), START, sigma=sigma, nan_policy="omit")
    short = jaxho.fit(decay, X[kept], NOISY[kept], START, sigma=sigma[np.ix_(*[kept] * sigma.ndim)])
    assert fit.dof == 18 and fit.chi2 == pytest.approx(short.chi2)
    np.testing.assert_allclose(fit.params, short.params, rtol=1e-9)
    np.testing.assert_allclose(fit.covariance, short.covariance, rtol=1e-8)


def test_masks_missing_values_and_nans_in_x_all_omit_a_row():
    gap = np.arange(21) == 4
    expected = jaxho.fit(decay, X, np.where(gap, np.nan, NOISY), START, nan_policy="omit").params
    frame = pd.DataFrame({"x": X, "y": NOISY}, index=np.arange(21)[::-1], dtype="Float64")
    frame.loc[16, "y"] = pd.NA
    for fit in (
        jaxho.fit(decay, X, np.ma.array(NOISY + 9 * gap, mask=gap), START),
        jaxho.fit(decay, np.where(gap, np.nan, X), NOISY, START, nan_policy="omit"),
        jaxho.fit(decay, frame["x"], frame["y"], START, nan_policy="omit"),
    ):
        assert fit.dof == 18
        np.testing.assert_allclose(fit.params, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "value"),
    [("sigma", 0), ("sigma", -1), ("sigma", -np.inf), ("y", np.nan), ("y", np.inf), ("x", np.nan)],
)
def test_a_bad_entry_is_named_with_its_index(name, value):
    data = {"x": X.copy(), "y": Y.copy(), "sigma": np.ones(21)}
    data[name][3] = value
    with pytest.raises(ValueError, match=rf"{name}\[3\]"):
        jaxho.fit(decay, p0=START, **data)


def test_bad_data_under_jit_are_a_status():
    run = jax.jit(lambda y, sigma: jaxho.fit(decay, X, y, START, sigma=sigma).solution.status)
    assert run(Y, 0.0) == Status.INVALID_SIGMA and run(Y * np.nan, 1.0) == Status.INVALID_DATA


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"x": X[:, None]}, ValueError, r"\(21, 1\).*\(21,\)"),
        ({"y": Y[:, None]}, ValueError, r"\(21,\).*\(21, 1\)"),
        ({"sigma": np.ones((21, 1))}, ValueError, "sigma has shape"),
        ({"y": ["a"] * 21}, TypeError, "numbers"),
        ({"y": [], "x": []}, ValueError, "0 data points"),
        ({"x": X.astype("datetime64[s]")}, TypeError, "Convert"),
        ({"noise": "poisson", "sigma": 1}, ValueError, "sigma"),
        ({"fixed": ["rate"]}, ValueError, "rate"),
        ({"fixed": True}, ValueError, "Every parameter"),
        ({"fixed": [3.0, 0.7]}, TypeError, "booleans"),
        ({"nan_policy": "propagate"}, ValueError, "nan_policy"),
        ({"maxfev": 10}, TypeError, "maxfev"),
    ],
)
def test_bad_arguments_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        jaxho.fit(decay, **({"x": X, "y": Y, "p0": START} | changes))


def test_complex_data_give_real_parameters():
    def lowpass(p, x):
        return p[0] / (1 + 1j * x * p[1])

    fit = jaxho.fit(lowpass, X, lowpass((2, 0.5), X), START)
    assert fit.params.dtype == float and fit.dof == 40
    np.testing.assert_allclose(fit.params, [2, 0.5], rtol=1e-10)


def test_several_predictors_and_outputs_with_a_fixed_parameter():
    def model(p, x):
        return jnp.stack([p["a"] * x["t"] + p["c"], jnp.exp(-p["k"] * x["u"]) + p["c"]], axis=1)

    x, truth = {"t": X, "u": np.sqrt(X)}, {"a": 2.0, "k": 0.5, "c": 0.25}
    fit = jaxho.fit(model, x, model(truth, x), {"a": 1, "k": 1, "c": 0.25}, fixed=["c"])
    assert fit.params == pytest.approx(truth) and fit.stderr["c"] == 0 and fit.dof == 40
    assert fit.covariance.shape == (3, 3) and "fixed" in fit.report()


def test_a_reverse_only_model():
    fit = jaxho.fit(reverse_decay, X, Y, START)
    np.testing.assert_allclose(fit.params, TRUTH, rtol=1e-10)


def test_the_gradient_at_a_residual_that_is_not_zero():
    def solution(t):
        return jaxho.fit(lambda p, _: jnp.stack([p, p**2]), None, jnp.stack([t, -1.0]), 0).params

    assert jax.jit(jax.value_and_grad(solution))(5.0) == pytest.approx((1, 1 / 9), rel=1e-8)
