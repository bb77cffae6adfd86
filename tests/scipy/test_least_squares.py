"""`least_squares` beside the installed SciPy's."""

import inspect
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxho.scipy
from benchmarks.problems import valley
from tests.cases import START, WIGGLE, X, Y, decay_jacobian, numpy_decay

ours, theirs = jaxho.scipy.least_squares, optimize.least_squares
OUTLIERS = Y + WIGGLE + (np.arange(21) == 5)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def residual(p, y=OUTLIERS, *, shift=0.0):
    return numpy_decay(p, X) + shift - y


def jacobian(p):
    return decay_jacobian(p, X)


def cauchy(z):
    return np.stack([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


def test_the_signature_is_scipys():
    assert list(inspect.signature(ours).parameters) == list(inspect.signature(theirs).parameters)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lm"},
        {"method": "dogbox", "tr_solver": "exact"},
        {"jac": jacobian},
        {"jac": lambda p: sparse.csr_array(jacobian(p))},
        {"jac": "3-point"},
        {"jac_sparsity": np.ones((21, 2))},
        {"jac": "cs"},
        {"diff_step": 1e-7},
        {"x_scale": "jac"},
        {"x_scale": [3, 0.5]},
        {"bounds": ([0, 0.9], np.inf)},
        {"bounds": optimize.Bounds(0, [2.5, 9])},
        {"loss": "soft_l1", "f_scale": 0.1},
        {"loss": "huber", "f_scale": 0.1},
        {"loss": cauchy, "f_scale": 0.3},
        {"args": (Y + WIGGLE,), "kwargs": {"shift": 0.1}},
    ],
    ids=lambda options: ",".join(options),
)
def test_results_agree(options):
    found, expected = (solve(residual, START, **options, **TIGHT) for solve in (ours, theirs))
    assert isinstance(found, optimize.OptimizeResult) and set(found) == set(expected)
    assert found.success is True and found.status > 0
    assert found.cost == pytest.approx(expected.cost, rel=1e-9)
    np.testing.assert_array_equal(found.active_mask, expected.active_mask)
    assert sparse.issparse(found.jac) == sparse.issparse(expected.jac)
    found.jac, expected.jac = found.jac @ np.eye(2), expected.jac @ np.eye(2)
    for name in ("x", "fun", "jac", "grad", "optimality"):
        np.testing.assert_allclose(found[name], expected[name], atol=2e-5, strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "newton"},
        {"jac": "4-point"},
        {"jac": lambda p: np.eye(2)},
        {"loss": "l1"},
        {"loss": lambda z: z},
        {"loss": "huber", "method": "lm"},
        {"bounds": (0, 9), "method": "lm"},
        {"bounds": (2, 9)},
        {"bounds": (1, 1)},
        {"bounds": ([0, 0, 0], 9)},
        {"bounds": (0, 1, 2)},
        {"x0": [[1, 1]]},
        {"x0": [1j, 1]},
        {"x_scale": -1},
        {"x_scale": "auto"},
        {"max_nfev": 0},
        {"verbose": 3},
        {"tr_solver": "qr"},
        {"ftol": None, "xtol": None, "gtol": None},
        {"fun": lambda p: np.eye(2)},
        {"fun": lambda p: [np.nan, 1]},
        {"fun": lambda p: p[0], "method": "lm"},
    ],
    ids=lambda options: ",".join(options),
)
def test_both_refuse(options):
    for solve in (ours, theirs):
        with pytest.raises(ValueError):
            solve(**({"fun": residual, "x0": START} | options))


def test_running_out_of_evaluations():
    for solve in (ours, theirs):
        result = solve(residual, START, max_nfev=3)
        assert (result.status, result.success) == (0, False) and result.nfev <= 3


def test_looser_tolerances_take_fewer_calls():
    assert ours(residual, START, ftol=1e-2).nfev < ours(residual, START, **TIGHT).nfev


def test_counts_are_true_counts():
    calls = []
    result = ours(
        lambda p: calls.append("f") or residual(p),
        START,
        lambda p: calls.append("J") or jacobian(p),
    )
    assert (result.nfev, result.njev) == (calls.count("f"), calls.count("J"))


def test_callbacks_see_each_step_and_can_stop():
    def stop(intermediate_result):
        assert intermediate_result.cost == pytest.approx(np.sum(intermediate_result.fun**2) / 2)
        raise StopIteration

    for solve in (ours, theirs):
        seen = []
        result = solve(residual, START, callback=lambda x, seen=seen: seen.append(x.copy()))
        np.testing.assert_allclose(seen[-1], result.x, rtol=1e-6)
        stopped = solve(residual, START, callback=stop)
        assert len(seen) > 2 and (stopped.status, stopped.success) == (-2, False)


def test_verbose_levels(capsys):
    lines = []
    for verbose in range(3):
        ours(residual, START, verbose=verbose)
        lines.append(capsys.readouterr().out.count("\n"))
    assert lines[0] == 0 and lines[1] == 2 < lines[2]


def test_an_option_without_effect_warns():
    with pytest.warns(UserWarning, match="no effect"):
        ours(residual, START, tr_solver="lsmr")


def test_workers():
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(
            ours(residual, START, workers=pool.map).x, ours(residual, START).x
        )
        assert pool._threads


def test_float64_without_touching_the_callers_settings_or_calling_scipy(monkeypatch):
    monkeypatch.delattr(optimize, "least_squares")
    with jax.enable_x64(False):
        result = ours(lambda p: residual(p, Y), START)
        assert jax.numpy.ones(1).dtype == np.float32
    assert type(result.x) is np.ndarray and np.abs(result.x - [3, 0.7]).max() < 1e-11


def test_an_exception_in_the_function_arrives_as_itself():
    def fragile(p):
        return residual(p) if p[0] < 2 else 1 // 0

    with pytest.raises(ZeroDivisionError):
        ours(fragile, START)


def test_the_valley_floor_is_solved_by_default():
    result = ours(valley.valley, valley.FLOOR_START, args=(1e6, np))
    assert result.success and result.cost < 1e-16
