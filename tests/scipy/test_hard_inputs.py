"""Inputs on which the drop-ins must match SciPy, or an exact answer."""

import re

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from benchmarks import structures
from jaxho.scipy import curve_fit, least_squares
from tests.cases import START, TRUTH, WIGGLE, X, Y, decay_jacobian

NOISY = Y + WIGGLE
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(x, height, rate):
    return height * np.exp(-rate * x)


def residual(p, y=NOISY):
    return decay(X, *p) - y


def jacobian(p):
    return decay_jacobian(p, X)


def minimum(y):
    """The minimum, to rounding."""
    p = np.array(TRUTH, float)
    for _ in range(20):
        p -= np.linalg.lstsq(jacobian(p), residual(p, y), rcond=None)[0]
    return p


@pytest.fixture(scope="module")
def best():
    return minimum(NOISY)


@pytest.mark.parametrize("method", ["lm", "trf"])
@pytest.mark.parametrize(
    ("x", "degree"),
    [(1.7e9 + gap * np.arange(30), 1) for gap in (10, 0.1)] + [(np.arange(1990.0, 2020), 3)],
)
def test_a_polynomial_far_from_the_origin_has_its_variance(x, degree, method):
    y = np.arange(30) / 10 + np.random.default_rng(0).normal(0, 0.1, 30)
    centred, expected = np.polyfit(x - x.mean(), y, degree, cov=True)
    found, covariance = curve_fit(
        lambda x, *p: np.polyval(p, x), x, y, np.ones(degree + 1), method=method
    )
    assert abs(found[0] - centred[0]) < 1e-2 * expected[0, 0] ** 0.5
    assert covariance[0, 0] == pytest.approx(expected[0, 0], rel=1e-3)


def test_a_peak_narrower_than_the_default_step():
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    t, now = 10 * (X - 2), 1.7e9
    y = peak(t, 2, 0, 7) + WIGGLE
    expected = optimize.curve_fit(peak, 20 + t, y, (1, 23, 7))  # its differences are poor near 0
    found, covariance = curve_fit(peak, now + t, y, (1, now + 3, 7))
    np.testing.assert_allclose(found - [0, now - 20, 0], expected[0], atol=1e-3)
    np.testing.assert_allclose(np.diag(covariance), np.diag(expected[1]), rtol=1e-2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("path", ["`least_squares`", "`least_squares` with `jac_sparsity`"])
def test_the_zero_and_the_units_of_the_axes_do_not_matter(path, dtype):
    assert structures.endings(path, dtype, range(36, 44))["right"] == list(range(36, 44))


@pytest.mark.parametrize("jac_sparsity", [None, np.ones((22, 3))])
def test_a_narrow_peak_far_from_zero_beside_a_large_row_that_nothing_moves(jac_sparsity):
    def misfit(p, zero):
        peak = p[0] * np.exp(-(((zero + X - 2 - p[1]) / p[2]) ** 2))
        return np.append(peak - 2 * np.exp(-((X - 2) ** 2)) - WIGGLE, 1e6 * (zero > 0))

    found = least_squares(misfit, [1, 1e8 + 0.3, 1], args=(1e8,), jac_sparsity=jac_sparsity)
    expected = optimize.least_squares(misfit, [1, 0.3, 1], args=(0,))
    assert found.success
    np.testing.assert_allclose(found.x - [0, 1e8, 0], expected.x, atol=1e-4)


@pytest.mark.parametrize("height", [np.add, np.multiply, lambda a, b: a * np.exp(b)])
def test_redundant_parameters_are_still_infinite(height):
    with pytest.warns(optimize.OptimizeWarning, match=re.escape("[0, 1]")):
        _, covariance = curve_fit(lambda x, a, b, k: decay(x, height(a, b), k), X, NOISY)
    rate = optimize.curve_fit(decay, X, NOISY)[1][1, 1]
    np.testing.assert_allclose(np.diag(covariance), [np.inf, np.inf, rate], rtol=1e-4)


@pytest.mark.parametrize("truth", [1e-10, 1e-14, 1e-30])
def test_a_fit_of_tiny_data_is_no_early_root(truth):
    found, _ = curve_fit(lambda x, a: a**2 * x, X, truth**2 * X, 1)
    assert abs(found[0]) == pytest.approx(truth, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("rounded", "accuracy"),
    [
        (lambda p: residual(p).astype(np.float32), 1e-5),
        (lambda p: residual(p).astype(np.float16), 1e-3),
        (lambda p: decay(X, *p).astype(np.float32) - NOISY, 1e-5),
    ],
    ids=["float32", "float16", "float32 inside"],
)
def test_a_residual_in_low_precision(rounded, accuracy, best):
    result = least_squares(rounded, START)
    assert result.success
    np.testing.assert_allclose(result.x, best, rtol=accuracy)
    np.testing.assert_allclose(result.jac, jacobian(best), atol=max(1e-2, 50 * accuracy))


def test_a_model_in_float32(best):
    found, covariance = curve_fit(lambda x, a, k: decay(x, a, k).astype(np.float32), X, NOISY)
    np.testing.assert_allclose(found, best, rtol=1e-5)
    np.testing.assert_allclose(covariance, optimize.curve_fit(decay, X, NOISY)[1], rtol=1e-3)


def soft_l1_plus(offset):
    return lambda z: [2 * (1 + z) ** 0.5 + offset, (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5]


def narrow_cauchy(z, c=1e-8):
    return [c * np.log1p(z / c), 1 / (1 + z / c), -1 / c / (1 + z / c) ** 2]


@pytest.mark.parametrize(
    "loss",
    [
        soft_l1_plus(0),
        soft_l1_plus(-2),
        soft_l1_plus(-100),
        narrow_cauchy,
        lambda z: [z**0.75, 0.75 * z**-0.25, -0.1875 * z**-1.25],
    ],
)
def test_a_loss_of_any_offset_and_scale(loss):
    options = {"loss": lambda z: np.stack(loss(z)), "args": (Y + WIGGLE / 100 + (X == 1),)}
    found = least_squares(residual, START, **options)
    expected = optimize.least_squares(residual, TRUTH, **options, **TIGHT)
    assert found.success and found.cost == pytest.approx(expected.cost, rel=1e-8, abs=0)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-5)


@pytest.mark.parametrize("method", ["lm", "trf"])
@pytest.mark.parametrize("options", [{"ftol": 1e-15, "xtol": 1e-15}, {"xtol": 1e-14}])
def test_a_default_tolerance_never_overrides_a_tight_one(options, method):
    """Differences round by about 2e-13, by the luck of the data. The defaults leave 3e-11."""

    def error(y, **extra):
        found, _ = curve_fit(decay, X, y, method=method, **options, **extra)
        return np.max(abs(found / minimum(y) - 1))

    data = [Y + np.roll(WIGGLE, shift) for shift in range(15)]
    errors = [error(y) for y in data]
    assert np.median(errors) < 1e-12 and max(errors) < 5e-12
    assert max(error(y, jac=lambda x, *p: jacobian(p)) for y in data) < 1e-14


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize("diff_step", [0, [1e-6, 0], [1e-300], -1e-7])
def test_a_step_that_cannot_move_gives_way_to_the_default(diff_step, jac, best):
    result = least_squares(residual, START, jac, diff_step=diff_step)
    np.testing.assert_allclose(result.x, best, rtol=1e-7)


@pytest.mark.parametrize("ydata", [0, [0.0]])
def test_one_value_of_ydata_serves_every_point(ydata):
    for found, expected in zip(
        curve_fit(lambda x, a, k: decay(x, a, k) - NOISY, X, ydata, sigma=2),
        optimize.curve_fit(decay, X, NOISY),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["lm", "trf"])
def test_full_output_with_jac(method):
    options = {"jac": lambda x, *p: jacobian(p), "method": method, "full_output": True}
    found, expected = (fit(decay, X, Y, **options)[2] for fit in (curve_fit, optimize.curve_fit))
    assert set(found) == set(expected)


@pytest.mark.parametrize(
    ("options", "error", "received"),
    [
        ({"loss": "huber"}, TypeError, "loss='huber'"),
        ({"method": "lm", "x_scale": 2}, TypeError, "x_scale=2"),
        ({"method": "trf", "epsfcn": 0.5}, TypeError, "epsfcn=0.5"),
        ({"method": "bfgs"}, ValueError, "method='bfgs'"),
        ({"p0": (1, 7), "bounds": (0, 5)}, ValueError, "p0[1] is 7.0"),
        ({"ydata": np.where(X == 1, np.inf, Y)}, ValueError, "ydata[5] is inf"),
        ({"ydata": "abc"}, ValueError, "ydata is 'abc'"),
        ({"ydata": Y[:5]}, ValueError, "(21,), but ydata has shape (5,)"),
        ({"sigma": [1, 2]}, ValueError, "sigma has shape (2,)"),
        ({"sigma": -np.eye(21)}, ValueError, "eigenvalue of -1"),
        ({"maxfev": 2}, RuntimeError, "all 2 evaluations"),
    ],
)
def test_curve_fit_raises_as_scipy_and_says_what_it_received(options, error, received):
    arguments = {"f": decay, "xdata": X, "ydata": NOISY} | options
    with pytest.raises(error):
        optimize.curve_fit(**arguments)
    with pytest.raises(error, match=re.escape(received)):
        curve_fit(**arguments)


@pytest.mark.parametrize(
    ("options", "received"),
    [
        ({"jac": lambda p: sparse.csr_array(jacobian(p)), "method": "lm"}, "a sparse matrix"),
        ({"jac": lambda p: aslinearoperator(jacobian(p)), "x_scale": "jac"}, "a LinearOperator"),
        ({"jac_sparsity": np.ones((21, 2)), "tr_solver": "exact"}, "tr_solver='exact'"),
        ({"jac_sparsity": np.ones((20, 2))}, "shape (20, 2)"),
        ({"bounds": (3, [4, 2])}, "from 3.0 to 2.0"),
        ({"x_scale": [1, -2]}, "x_scale[1] is -2.0"),
        ({"fun": lambda p: [1, np.nan]}, "fun(x0)[1] is nan"),
    ],
)
def test_least_squares_refuses_as_scipy_and_says_what_it_received(options, received):
    arguments = {"fun": residual, "x0": START} | options
    with pytest.raises(ValueError):
        optimize.least_squares(**arguments)
    with pytest.raises(ValueError, match=re.escape(received)):
        least_squares(**arguments)
