"""Errors in x, against published values, a dense fit of all unknowns, and ODRPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import odrpack
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize

import jaxho
from benchmarks import blocks
from tests.cases import QUICK_COMPILE

# Pearson (1901), with the weights of York (1966).
PEARSON_X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
PEARSON_Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
YORK_X = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
YORK_Y = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5

RNG = np.random.default_rng(0)
TRUE_X, START = np.linspace(0, 4, 16), np.array([1.0, 1.0, 0.0])
SIGMA_X, SIGMA = RNG.uniform(0.02, 0.1, (2, 16))
X = RNG.normal(TRUE_X, SIGMA_X)
Y = RNG.normal(3 * np.exp(-0.7 * TRUE_X) + 0.5, SIGMA)


def line(p, x):
    return p[0] + p[1] * x


def decay(p, x, xp=jnp):
    return p[0] * xp.exp(-p[1] * x) + p[2]


def odr(model=decay, x=X, y=Y, p0=START, sigma=SIGMA, sigma_x=SIGMA_X, **options):
    return jaxho.fit(model, x, y, p0, sigma=sigma, sigma_x=sigma_x, pointwise=True, **options)


def york(**options):
    return odr(line, PEARSON_X, PEARSON_Y, np.array([5.0, -1]), YORK_Y, YORK_X, **options)


def dense(model=decay, x=X, y=Y, p0=START, sigma=SIGMA, sigma_x=SIGMA_X, extra=lambda p: []):
    """SciPy on the parameters and all shifts: values, absolute errors and χ²."""
    count = len(p0)

    def residual(z):
        r = (model(z[:count], x + sigma_x * z[count:].reshape(x.shape), np) - y) / sigma
        return np.concatenate([r.real.ravel(), r.imag.ravel(), z[count:], extra(z)])

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    found = optimize.least_squares(residual, np.r_[p0, np.zeros(x.size)], "3-point", **tight)
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    return found.x[:count], errors[:count], 2 * found.cost


def assert_matches(fit, expected, rtol=1e-6):
    assert fit.success
    for found, value in zip((fit.params, fit.stderr, fit.chi2), expected, strict=True):
        assert_allclose(found, value, rtol=rtol)


def test_pearson_and_york():
    fit = york(absolute_sigma=True)
    assert_matches(fit, ([5.47991, -0.480533], [0.29497, 0.057985], 11.8664), rtol=1e-5)
    assert fit.dof == 8
    assert_allclose(york().stderr, fit.stderr * np.sqrt(fit.chi2 / 8))
    effective = np.hypot(YORK_Y, fit.params[1] * YORK_X)
    assert_allclose(fit.solution.residual, (fit.predict() - PEARSON_Y) / effective, rtol=1e-6)


@pytest.mark.parametrize("start", [(0, 0), (1, 1), (10, 5), (-5, -10)])
def test_a_poor_start_does_not_end_in_the_other_minimum(start):
    fit = odr(line, PEARSON_X, PEARSON_Y, np.array(start, float), YORK_Y, YORK_X)
    assert_allclose(fit.params, [5.47991, -0.480533], rtol=1e-5)


@pytest.mark.parametrize("start", [2, 0.5, 10])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_point_with_a_poor_x_and_a_good_y_leads_to_no_infinite_slope(start, dtype):
    x, y = dtype([[1, 2, 3, 4, 5, -3], [2.1, 3.9, 6.1, 7.9, 10, 4]])
    errors = dtype([[0.1] * 5 + [0.01], [0.2] * 5 + [10]])
    fit = odr(lambda p, x: p * x, x, y, dtype([start]), *errors)
    assert fit.success and fit.params == pytest.approx(1.99685, abs=2e-5)


def test_errors_that_vary_a_hundredfold_give_the_minimum_that_odrpack_finds():
    for fit, peer in map(blocks.uneven_errors, range(15)):
        assert fit.success and fit.chi2 <= peer.sum_square * (1 + 1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_position_far_from_zero_is_found(dtype):
    results = [blocks.in_other_units(seed, dtype, None) for seed in range(6)]
    assert all(success and abs(excess) < 0.25 for success, excess in results)


@pytest.mark.parametrize("start", [(1, 0.3, 0), (30, 0.3, 0), (30, 1, 1)])
def test_errors_almost_wholly_in_x(start):
    y = np.random.default_rng(1).normal(decay([30, 0.7, 1], TRUE_X, np), 0.001)
    fit = odr(y=y, p0=np.array(start, float), sigma=np.full(16, 0.001), absolute_sigma=True)
    assert_matches(fit, dense(y=y, p0=np.array([30, 0.7, 1]), sigma=0.001), rtol=1e-5)


def test_odrpack_agrees_on_a_nonlinear_model():
    weights = {"weight_x": SIGMA_X**-2, "weight_y": SIGMA**-2, "diff_scheme": "central"}
    peer = odrpack.odr_fit(lambda x, p: decay(p, x, np), X, Y, START, sstol=1e-14, **weights)
    assert_matches(odr(), (peer.beta, peer.sd_beta, peer.sum_square), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": jaxho.BlackBox(lambda p, x: decay(p, x, np))},
        {"jacobian": "2-point", "x_scale": 1.0},
        {"damping": jaxho.Sweep(), "correction": jaxho.Stencil(2)},
        {"correction": jaxho.Autodiff(2)},
    ],
)
def test_a_dense_fit_agrees(options):
    assert_matches(odr(absolute_sigma=True, **options), dense())


def test_exact_points_stay_where_they_are():
    some = np.where(np.arange(16) % 3 == 0, 0, SIGMA_X)
    assert_matches(odr(sigma_x=some, absolute_sigma=True), dense(sigma_x=some))
    plain = jaxho.fit(decay, X, Y, START, sigma=SIGMA)
    assert_matches(odr(sigma_x=0), (plain.params, plain.stderr, plain.chi2))


@pytest.mark.parametrize(
    ("unit", "origin", "noise"), [(1e-9, 0, 1e12), (1e12, 0, 1e-9), (1, 1e7, 1)]
)
@pytest.mark.parametrize("opaque", [False, True])
def test_units_make_no_difference(unit, origin, noise, opaque):
    def model(p, x):
        return decay(p, (x - origin) / unit, np if opaque else jnp)

    model = jaxho.BlackBox(model) if opaque else model
    fit = odr(model, X * unit + origin, sigma=SIGMA * noise, sigma_x=SIGMA_X * unit * noise)
    usual = odr()
    assert_matches(fit, (usual.params, usual.stderr, usual.chi2 / noise**2), rtol=1e-5)


def test_several_predictors_in_any_container():
    def surface(p, x, xp=jnp):
        return decay(p, x[:, 0], xp) * x[:, 1] + 0.1 * x[:, 2]

    table = np.c_[X, 1 + 0.1 * np.cos(X), np.sin(X)]
    errors = np.c_[SIGMA_X, np.full(16, 0.02), np.zeros(16)]
    expected = dense(surface, table, sigma_x=errors)
    frame, named = pd.DataFrame(table, columns=list("tab")), {"t": SIGMA_X, "a": 0.02}
    for x, sigma_x, join in [
        (frame, named, lambda x: x),
        (tuple(table.T), (SIGMA_X, 0.02, None), lambda x: jnp.stack(x, 1)),
        (dict(frame), named, lambda x: jnp.stack([x[key] for key in "tab"], 1)),
    ]:
        fit = odr(lambda p, x, f=join: surface(p, f(x)), x, sigma_x=sigma_x, absolute_sigma=True)
        assert_matches(fit, expected)


def test_a_point_may_have_several_complex_values():
    def spiral(p, x, xp=jnp):
        return xp.stack([decay(p, x, xp) * xp.exp(1j * x), p[2] * x + 0j], axis=1)

    y = spiral([3, 0.7, 0.5], TRUE_X, np) + 0.05 * RNG.normal(size=(16, 2, 2)) @ [1, 1j]
    fit = odr(spiral, y=y, sigma=0.05, absolute_sigma=True)
    assert_matches(fit, dense(spiral, y=y, sigma=0.05))
    assert fit.dof == 61
    assert_allclose(np.sum(abs(fit.solution.residual) ** 2), fit.chi2)


def test_bounds_fixed_and_priors():
    held = dense(lambda p, x, xp: decay([*p, 0.3], x, xp), p0=START[:2])
    fixed = odr(p0=np.array([1, 1, 0.3]), fixed=["p[2]"], absolute_sigma=True)
    assert_matches(fixed, ([*held[0], 0.3], [*held[1], 0], held[2]))
    bounded = odr(bounds=(-np.inf, [9, 9, 0.3]))
    assert_allclose(bounded.params, fixed.params, rtol=1e-6)
    assert bounded.solution.active_bounds.tolist() == [0, 0, 1]

    known = odr(priors={1: (0.6, 0.03)}, absolute_sigma=True)
    assert_matches(known, dense(extra=lambda p: [(p[1] - 0.6) / 0.03]))
    assert known.dof == 14
    scatter = np.sqrt(odr().chi2 / 13)
    scaled = dense(
        sigma=SIGMA * scatter, sigma_x=SIGMA_X * scatter, extra=lambda p: [(p[1] - 0.6) / 0.03]
    )
    assert_allclose(odr(priors={1: (0.6, 0.03)}).stderr, scaled[1], rtol=1e-5)


def test_missing_values_leave_their_points_out():
    x, y, sigma_x = X.copy(), Y.copy(), SIGMA_X.copy()
    x[1] = y[4] = sigma_x[9] = np.nan
    kept = np.isfinite(x + y + sigma_x)
    fit = odr(x=x, y=y, sigma_x=sigma_x, nan_policy="omit", absolute_sigma=True)
    assert_matches(fit, dense(x=X[kept], y=Y[kept], sigma=SIGMA[kept], sigma_x=SIGMA_X[kept]))
    assert fit.dof == 10


def test_counts_with_empty_bins():
    counts = np.array([40, 30, 20, 16, 9, 7, 5, 2, 2, 1, 0, 1, 0, 0, 0, 0])
    options = {"y": counts, "sigma": None, "noise": "poisson", "p0": np.array([30.0, 1, 0])}
    fit = odr(fixed=["p[2]"], **options)
    lower, upper = fit.interval(0.6827)
    assert fit.success
    assert_allclose((upper - lower)[:2] / 2, fit.stderr[:2], rtol=0.05)
    assert (
        odr(**options | {"p0": np.array([30.0, 1, 1])}).solution.status == jaxho.Status.INFEASIBLE
    )


def test_float32():
    single = {key: np.float32(value) for key, value in {"x": X, "y": Y, "p0": START}.items()}
    fit = odr(**single, absolute_sigma=True)
    assert fit.params.dtype == fit.stderr.dtype == np.float32
    assert_matches(fit, dense(), rtol=1e-3)


def test_an_undetermined_parameter_has_an_infinite_error():
    fit = odr(lambda p, x: p[0] * p[2] + p[1] * x, p0=np.ones(3))
    assert fit.success and fit.dof == 14
    assert_allclose(fit.stderr, [np.inf, odr(line, p0=np.ones(2)).stderr[1], np.inf], rtol=1e-6)


def test_under_jit_with_a_gradient():
    def summary(change):
        fit = odr(x=X + change[0] * TRUE_X**2, y=Y + change[1] * X, sigma_x=SIGMA_X + change[2])
        return fit.params[1] + 10 * fit.stderr[1] + 0.01 * fit.chi2, fit.solution.status

    compiled = jax.jit(jax.value_and_grad(summary, has_aux=True), compiler_options=QUICK_COMPILE)
    (value, _), slopes = compiled(np.zeros(3))
    assert_allclose(value, summary(np.zeros(3))[0], rtol=1e-7)
    differences = [(summary(h)[0] - summary(-h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_allclose(slopes, differences, rtol=1e-4)
    assert compiled(np.array([0, 0, -1.0]))[0][1] == jaxho.Status.INVALID_SIGMA


def test_report_plot_predict_and_derive():
    fit = york(absolute_sigma=True)
    assert "-0.481" in fit.report() and not fit.warnings
    value, error = fit.derive(lambda p: line(p, 2.0))
    assert_allclose(error**2, np.array([1, 2]) @ fit.covariance @ np.array([1, 2]))
    band = fit.predict(np.array([2.0]), interval="confidence")
    assert_allclose(band.upper, value + 1.959964 * error, rtol=1e-6)
    assert fit.plot().axes[0].containers[0].has_xerr
    pyplot.close("all")


def test_the_profile_is_that_of_the_effective_variance():
    def chi2(slope):  # for a line the shifts and the intercept have closed forms
        weights, rest = 1 / (YORK_Y**2 + (slope * YORK_X) ** 2), PEARSON_Y - slope * PEARSON_X
        return weights @ (rest - weights @ rest / weights.sum()) ** 2

    fit = york(absolute_sigma=True)
    lower, upper = fit.interval(0.95)
    assert lower[1] < fit.params[1] < upper[1]
    assert_allclose([chi2(lower[1]) - fit.chi2, chi2(upper[1]) - fit.chi2], 3.841459, rtol=1e-4)
    with pytest.raises(ValueError, match="sigma_x"):
        fit.interval(method="bootstrap")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_x": -SIGMA_X}, r"sigma_x\[0\] is -"),
        ({"sigma_x": np.nan}, "is nan"),
        ({"sigma_x": np.ones(3)}, "shape"),
        ({"sigma_x": {"t": 1}}, "names"),
        ({"x": np.stack([X, X])}, "one row for each"),
        ({"sigma": np.eye(16)}, "covariance"),
        ({"loss": "huber"}, "loss"),
        ({"starts": 4}, "starts"),
        ({"history": True}, "history"),
        ({"jacobian": "matrix-free"}, "auto"),
        ({"model": lambda p, x: decay(p, x - x[0])}, "not pointwise"),
        ({"model": lambda p, x: decay(p, x - x.mean())}, "not pointwise"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        odr(**options)


def test_the_promise_is_needed():
    with pytest.raises(ValueError, match="pointwise=True"):
        jaxho.fit(decay, X, Y, START, sigma_x=0.1)


def decay_since_2000(p, year):
    return p[0] * jnp.exp(-p[1] * (year - 2000)) + p[2] * jnp.exp(-p[3] * (year - 2000)) + p[4]


@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
def test_errors_near_the_rounding_of_x_excuse_no_misfit():
    rng, years = np.random.default_rng(0), np.linspace(2000.25, 2010, 40)
    truth = np.array([4, 2, 2, 0.3, 1])
    for _ in range(12):
        y = rng.normal(decay_since_2000(truth, years), 0.05)
        data = map(np.float32, (years, y, truth * 2 ** rng.uniform(-1, 1, 5)))
        fit = jaxho.fit(
            decay_since_2000, *data, sigma=0.05, sigma_x=1e-4, pointwise=True, jit=False
        )
        exact = jaxho.fit(decay_since_2000, years, y, truth, sigma=0.05, jit=False)
        assert fit.success and fit.chi2 < exact.chi2 + 0.25


def test_small_shifts_in_float32_are_not_taken_for_a_saddle():
    rng, x = np.random.default_rng(0), np.linspace(0.2, 10, 1000)
    y = rng.normal(decay([3, 0.7, 1], rng.normal(x, 0.1)), 0.05)
    data = map(np.float32, (x, y, [3.3, 0.8, 1.1]))
    fit = jaxho.fit(decay, *data, sigma=0.05, sigma_x=0.1, pointwise=True, jit=False)
    assert fit.success and fit.solution.residual_evals < 60
