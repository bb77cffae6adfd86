"""An unknown that enters as a square, and whose best value is zero. Its column vanishes there."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxho
from jaxho import Status

X = np.linspace(0, 4, 30)
TRUTH, START = np.array([3, 0.7, 0]), np.array([2, 1, 0.2])
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
pytestmark = pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")


def decay(p, x, xp=jnp):
    return p[0] * xp.exp(-p[1] * x - (p[2] * x) ** 2)


def draws(noise, count, seed=0):
    return np.random.default_rng(seed).normal(decay(TRUTH, X, np), noise, (count, X.size))


def optimum(ys):
    """The common rate, the heights, the squares and the cost, with the squares as the unknowns."""

    def residual(q):
        heights, squares = q[1:].reshape(2, -1, 1)
        return (heights * np.exp(-q[0] * X - squares * X**2) - ys).ravel()

    start = np.r_[0.7, np.repeat([3, 0.01], len(ys))]
    found = least_squares(residual, start, bounds=(0, 9), ftol=1e-15, xtol=1e-15, gtol=1e-15)
    return found.x[0], *found.x[1:].reshape(2, -1), found.cost


@both_precisions
@pytest.mark.parametrize("route", ["cold", "warm", "differences", "sparse", "batch"])
def test_that_minimum_is_a_success(route, dtype):
    ys, x = dtype(draws(0.002, 12)), dtype(X)
    best = [optimum(y[None]) for y in ys]
    assert sum(squares[0] < 1e-9 for _, _, squares, _ in best) >= 4
    sparse = jaxho.Sparse(np.ones((X.size, 3), bool))
    jacobian = {"differences": "2-point", "sparse": sparse}.get(route, "auto")
    batch = route == "batch" and jaxho.fit_many(decay, x, ys, dtype(START))
    for k, (rate, heights, squares, cost) in enumerate(best):
        near = heights[0], rate, (squares[0] + np.finfo(dtype).eps) ** 0.5
        start = dtype(near if route == "warm" else START)
        fit = batch[k] if route == "batch" else jaxho.fit(decay, x, ys[k], start, jacobian=jacobian)
        reached = np.sum((decay(np.float64(fit.params), X, np) - ys[k]) ** 2) / 2
        assert fit.success and reached / cost < 1 + (1e-3 if dtype == np.float32 else 1e-8)


@pytest.mark.parametrize(("dtype", "share"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_and_so_it_is_for_some_curves_of_a_global_fit(dtype, share):
    ys, shared = dtype(draws(0.05, 6)), (False, True, False)
    fits = jaxho.fit_many(decay, dtype(X), ys, tuple(dtype(START)), shared=shared)
    _, _, squares, cost = optimum(ys)
    assert np.sum(squares < 1e-9) == 3 and fits.success.all()
    assert np.sum(fits.solution.cost) == pytest.approx(cost, rel=share)


def test_one_of_hundreds_that_lags_does_not_fail_them_all():
    shared = np.array([False, True, False])
    fits = jaxho.fit_many(decay, X, draws(0.05, 300, seed=8), START, shared=shared)
    assert fits.success.all() and np.sum(abs(fits.params[:, 2]) < 1e-4) > 50


@both_precisions
@pytest.mark.parametrize("effect", [1, 1e-2])
def test_but_a_small_column_of_the_wrong_sign_is_no_such_minimum(effect, dtype):
    def model(p, x):
        return p[0] + effect * p[1] * jnp.sin(5 * x)

    def wrong(p, x):
        return jnp.stack([jnp.ones_like(x), -effect * jnp.sin(5 * x)], axis=1)

    y = np.random.default_rng(0).normal(1 + effect * 1.5 * np.sin(5 * X), effect)
    fit = jaxho.fit(model, dtype(X), dtype(y), np.ones(2, dtype), jacobian=wrong, jit=False)
    best = jaxho.fit(model, X, y, np.ones(2), jit=False)
    assert fit.solution.status == Status.STALLED or fit.chi2 < 1.01 * best.chi2
