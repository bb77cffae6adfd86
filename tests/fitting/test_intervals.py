"""Linear, profile and bootstrap intervals, against exact answers and a slow search by SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxho
from tests.cases import START, X, Y, decay, numpy_decay, reverse_decay

DAYS = np.array([1.0, 2, 3, 4, 5, 7])
DEMAND = np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
NOISY = Y + np.random.default_rng(0).normal(0, 0.4, 21)
CORRELATED = 0.16 * 0.5 ** abs(np.arange(21) - np.arange(21)[:, None])
HOST = {"jit": False}


def demand(p, t):
    return p["a"] * (1 - jnp.exp(-p["k"] * t))


def fit_demand(y=DEMAND, **options):
    return jaxho.fit(demand, DAYS, y, {"a": 20, "k": 0.5}, **HOST, **options)


def fit_decay(y=NOISY, model=decay, **options):
    return jaxho.fit(model, X, y, START, **HOST, **options)


def line(p, x):
    return p[0] + p[1] * x


def rise(cost, fit, index, value):
    """How far `cost` rises with one of two parameters at `value`, and the other refitted."""
    best = np.asarray(fit.params)

    def along(other):
        return cost(np.array([value, other] if index == 0 else [other, value]))

    other = best[1 - index]
    return optimize.minimize_scalar(along, (0.9 * other, other), tol=1e-10).fun - cost(best)


def assert_ends_rise_by(expected, cost, fit):
    for end in fit.interval(**HOST):
        for index in range(2):
            assert rise(cost, fit, index, float(end[index])) == pytest.approx(expected, rel=1e-4)


def test_oxygen_demand():
    fit = fit_demand()
    lower, upper = found = fit.interval(0.9, **HOST)
    np.testing.assert_allclose([lower["k"], upper["k"]], [0.20387, 1.26374], atol=5e-6)
    assert found.failures == 0 and found.lowest == fit.params
    assert pickle.loads(pickle.dumps(found)).upper == upper
    assert fit.interval(0.999, **HOST).upper == {"a": np.inf, "k": np.inf}


@pytest.mark.parametrize(("height", "time"), [(1e-12, 1e9), (-1e100, -1e-30)])
def test_units_do_not_matter(height, time):
    start = {"a": 20 * height, "k": 0.5 / time}
    fit = jaxho.fit(demand, DAYS * time, DEMAND * height, start, **HOST)
    ends = sorted(end["k"] * time for end in fit.interval(0.9, **HOST))
    np.testing.assert_allclose(ends, [0.20387, 1.26374], atol=5e-6)
    assert max(end["k"] * time for end in fit.interval(0.999, **HOST)) == np.inf
    assert "curves within the error of a, k" in fit.report()


def test_float32():
    with jax.enable_x64(False):
        fit = fit_demand()
        lower, upper = fit.interval(0.9, **HOST)
        assert upper["k"].dtype == np.float32 and fit.interval(0.999, **HOST)[1]["k"] == np.inf
        np.testing.assert_allclose([lower["k"], upper["k"]], [0.20387, 1.26374], rtol=1e-3)


@pytest.mark.parametrize(("absolute", "priors"), [(False, None), (True, {1: (-0.5, 0.02)})])
def test_all_methods_agree_on_a_linear_model(absolute, priors):
    fit = fit_decay(model=line, sigma=0.4, absolute_sigma=absolute, priors=priors)
    quantile = stats.norm.ppf(0.9) if absolute else stats.t.ppf(0.9, int(fit.dof))
    exact = fit.params + np.outer([-1, 1], quantile * fit.stderr)
    np.testing.assert_allclose(fit.interval(0.8, "linear"), exact, rtol=1e-12)
    np.testing.assert_allclose(fit.interval(0.8, **HOST), exact, rtol=1e-6)
    sampled = np.array(fit.interval(0.8, "bootstrap", samples=120, **HOST))
    np.testing.assert_allclose((sampled - exact) / fit.stderr, 0, atol=0.45)
    assert not any("curves" in warning for warning in fit.warnings)


def test_known_correlated_noise_takes_the_threshold_of_chi_squared():
    def cost(p):
        return (r := numpy_decay(p, X) - NOISY) @ np.linalg.solve(CORRELATED, r)

    fit = fit_decay(sigma=CORRELATED, absolute_sigma=True)
    assert_ends_rise_by(stats.chi2.ppf(0.95, 1), cost, fit)


def test_counts_take_the_likelihood_ratio():
    counts = np.random.default_rng(0).poisson(Y).astype(float)
    fit = fit_decay(counts, noise="poisson")
    assert_ends_rise_by(
        stats.chi2.ppf(0.95, 1),
        lambda p: -2 * stats.poisson.logpmf(counts, numpy_decay(p, X)).sum(),
        fit,
    )


@pytest.mark.parametrize("method", ["profile", "bootstrap"])
def test_omitted_points_are_as_if_deleted(method):
    options = {"level": 0.8, "method": method, "samples": 10, **HOST}
    hole = np.arange(21) == 4
    expected = jaxho.fit(decay, X[~hole], NOISY[~hole], START, **HOST).interval(**options)
    for fit in (
        fit_decay(np.where(hole, np.nan, NOISY), nan_policy="omit"),
        fit_decay(sigma=np.where(hole, np.inf, 1)),
    ):
        np.testing.assert_allclose(fit.interval(**options), expected, rtol=1e-4)


@pytest.mark.parametrize("model", [jaxho.BlackBox(numpy_decay), reverse_decay])
def test_other_kinds_of_model(model):
    expected = fit_decay().interval(**HOST)
    np.testing.assert_allclose(fit_decay(model=model).interval(**HOST), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": 0.02, "absolute_sigma": True}, {"priors": {1: (0.7, 0.01)}}],
    ids=["estimated", "known", "priors"],
)
def test_a_loss_keeps_the_scale_of_the_errors(options):
    x = np.linspace(0, 4, 400)
    y = np.random.default_rng(1).normal(3 * np.exp(-0.7 * x), 0.02)
    scale = 0.5 if "sigma" in options else 0.01
    fit = jaxho.fit(decay, x, y, START, loss="soft_l1", loss_scale=scale, **HOST, **options)
    widths = [np.subtract(*fit.interval(method=method, **HOST)) for method in ("linear", "profile")]
    np.testing.assert_allclose(*widths, rtol=0.1)


@pytest.mark.parametrize("method", ["linear", "profile", "bootstrap"])
def test_bounds_and_fixed_parameters(method):
    options = {"level": 0.9, "method": method, "samples": 20, **HOST}
    lower, upper = fit_demand(bounds=({"k": 0.48}, {"k": 0.51})).interval(**options)
    assert (lower["k"], upper["k"]) == (0.48, 0.51)
    lower, upper = fit_demand(fixed=["k"]).interval(**options)
    assert lower["k"] == upper["k"] == 0.5 and lower["a"] < 19.5 < upper["a"]


@pytest.mark.parametrize("method", ["linear", "profile", "bootstrap"])
def test_what_the_data_do_not_determine_is_open(method):
    fit = jaxho.fit(lambda p, x: (p[0] + p[1]) * x + p[2], X, NOISY, np.ones(3), **HOST)
    lower, upper = fit.interval(0.9, method, samples=20, **HOST)
    assert (lower[:2] == -np.inf).all() and (upper[:2] == np.inf).all()
    assert np.isfinite([lower[2], upper[2]]).all()
    saturated = jaxho.fit(line, X[:2], NOISY[:2], START, **HOST)
    assert np.isinf(np.array(saturated.interval(0.9, method, samples=20, **HOST))).all()


def test_several_curves_are_profiled_as_one():
    parts = (X[:9], X[9:]), (NOISY[:9], NOISY[9:])
    found = jaxho.fit(decay, *parts, START, **HOST).interval(**HOST)
    np.testing.assert_allclose(found, fit_decay().interval(**HOST), rtol=1e-6)


def test_an_exact_fit_has_no_width_and_no_warning():
    fit = fit_decay(Y)
    np.testing.assert_allclose(fit.interval(**HOST), [[3, 0.7]] * 2, rtol=1e-9)
    assert fit.warnings == []


def test_a_lower_minimum_is_reported():
    def wells(p, x):
        return jnp.stack([p**2 - 1, 0.3 * (p - 1)])

    fit = jaxho.fit(wells, X[:2], [0, 0], -1.0, sigma=1, absolute_sigma=True, **HOST)
    with pytest.warns(UserWarning, match="lower minimum"):
        found = fit.interval(**HOST)
    assert fit.params < 0 and found.lowest == pytest.approx(1, abs=1e-4)


def test_the_edge_of_the_model_is_reported():
    fit = jaxho.fit(lambda p, x: jnp.sqrt(p) + 0 * x, X, NOISY - 0.8, 1.0, **HOST)
    with pytest.warns(UserWarning, match="stops being finite"):
        assert fit.interval(**HOST).lower == pytest.approx(0, abs=1e-6)


def test_a_bootstrap_is_seeded_and_counts_its_failures():
    def sample(fit, seed):
        return fit.interval(0.8, "bootstrap", samples=12, seed=seed, **HOST)

    fit = fit_decay()
    assert (sample(fit, 1).lower == sample(fit, 1).lower).all()
    assert (sample(fit, 1).lower != sample(fit, 2).lower).all()
    hurried = jaxho.fit(decay, X, NOISY, fit.params, max_steps=1, **HOST)
    with pytest.warns(UserWarning, match="of 12 bootstrap refits failed"):
        assert sample(hurried, 1).failures > 0


def test_a_compiled_batch_equals_its_single_fits():
    flat = np.array([13, 14, 19, 14, 15.6, 17])
    singles = [fit_demand(y, max_steps=n) for y, n in [(DEMAND, 99), (DEMAND, 1), (flat, 99)]]
    found = jax.tree.map(lambda *leaves: np.stack(leaves), *singles).interval(jit=True)
    assert np.isnan(found.lower["a"][1]) and found.upper["k"][2] == np.inf
    for i in (0, 2):
        ends = [end[i] for end in jax.tree.leaves(tuple(found))]
        expected = jax.tree.leaves(tuple(singles[i].interval(**HOST)))
        np.testing.assert_allclose(ends, expected, rtol=1e-5)


def test_transformations():
    fit = fit_demand()
    linear = jax.jit(lambda fit: fit.interval(0.9, "linear"))(fit)
    assert linear.upper["k"] == pytest.approx(fit.interval(0.9, "linear").upper["k"])
    with pytest.raises(TypeError, match="Return the fit first"):
        jax.jit(lambda fit: fit.interval(method="bootstrap"))(fit)


def test_a_changed_model_is_refused():
    gain = np.ones(1)
    fit = fit_decay(model=lambda p, x: gain * decay(p, x))
    gain[0] = 2
    with pytest.raises(ValueError, match="changed since the fit"):
        fit.interval(**HOST)
    assert "succeeded" in fit.report()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"method": "bca"}, "'bca'"),
        ({"method": "bootstrap", "samples": 5}, "samples=39"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_demand().interval(**arguments)


def test_a_failed_fit_is_refused():
    with pytest.raises(ValueError, match="converged"):
        fit_demand(max_steps=1).interval()


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (np.random.default_rng(0).poisson(100 * Y), {"noise": "poisson"}),
        (
            np.where(X == 1, np.nan, Y + (NOISY - Y) / 10),
            {"sigma": CORRELATED / 100, "absolute_sigma": True, "nan_policy": "omit"},
        ),
    ],
    ids=["counts", "correlated"],
)
def test_a_bootstrap_simulates_the_noise_of_the_fit(y, options):
    fit = fit_decay(y, **options)
    found, linear = fit.interval(0.8, "bootstrap", samples=200), fit.interval(0.8, "linear")
    np.testing.assert_allclose(np.diff(found, axis=0), np.diff(linear, axis=0), rtol=0.2)


def test_each_interval_of_a_batch_keeps_to_its_own_bounds():
    tops = np.array([[9, 0.75], [9, 2]])
    options = {"bounds": (0, tops), "per_fit": ["bounds"], **HOST}
    fits = jaxho.fit_many(decay, X, np.stack([NOISY] * 2), np.full((2, 2), 0.5), **options)
    upper = fits.interval(method="linear").upper[:, 1]
    np.testing.assert_allclose(upper, [0.75, fit_decay().interval(method="linear").upper[1]], 1e-4)


@pytest.mark.parametrize(
    "shape", [lambda k, x: x / (k + x), lambda k, x: 1 - np.e ** (-x / k)], ids=["half", "lifetime"]
)
def test_a_profile_does_not_leap_over_the_pole_at_zero_into_another_valley(shape):
    x, leaps = np.linspace(0.5, 4, 8), 0
    for y in np.random.default_rng(0).normal(6 * shape(12, x), 0.08, (16, 8)):
        fit = jaxho.fit(lambda p, x: p[0] * shape(p[1], x), x, y, np.array([6.0, 12]), **HOST)
        if not 0 < fit.params[1] < 1e3:  # some of these data are straight, or bend the other way
            continue
        lower = fit.interval(**HOST).lower
        basis, limit = shape(float(lower[1]), x), fit.chi2 * (1 + stats.t.ppf(0.975, 6) ** 2 / 6)
        assert min(lower) > 0
        np.testing.assert_allclose(y @ y - (basis @ y) ** 2 / (basis @ basis), limit, rtol=1e-4)
        leaps += fit.interval(method="linear").lower[1] < -4
    assert leaps >= 4
