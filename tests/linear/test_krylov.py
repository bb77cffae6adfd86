"""The matrix-free damped inverse."""

import jax
import numpy as np
import pytest

import jaxho
from benchmarks import structures
from benchmarks.problems import valley
from benchmarks.problems.mgh import broyden_tridiagonal
from tests.cases import START, TRUTH, WIGGLE, X, Y, decay

FREE = {"jacobian": "matrix-free"}


def test_a_hundred_thousand_unknowns():
    start = -np.ones(100_000)
    with pytest.raises(ValueError, match="matrix-free"):
        jaxho.solve(broyden_tridiagonal, start)
    sol = jaxho.solve(broyden_tridiagonal, start, **FREE)
    assert sol.success and np.abs(broyden_tridiagonal(sol.x)).max() < 1e-12


@pytest.mark.parametrize("correction", [jaxho.Autodiff(3), jaxho.Chord(8)])
def test_corrections_still_shorten_a_valley(correction):
    def steps(correction):
        options = {"correction": correction, "atol": 1e-8, "max_steps": 5000, **FREE}
        sol = jaxho.solve(valley.valley, valley.FLOOR_START, (1e3,), **options)
        assert sol.success
        return sol.steps

    assert steps(correction) < steps(jaxho.Chord(1)) / 3


def test_gradients_equal_the_dense_ones_with_a_bound_active():
    def gradient(**options):
        def total(y, top):
            def residual(x):
                return jax.numpy.append(broyden_tridiagonal(x), x.sum() / 4) - y

            sol = jaxho.solve(residual, -np.ones(6), bounds=(None, top), **options)
            return sol.x @ np.arange(6.0), sol.active_bounds

        return jax.jit(jax.grad(total, (0, 1), has_aux=True))(np.zeros(7), -0.5)

    (by_y, by_top), active = gradient(**FREE)
    (dense_y, dense_top), _ = gradient(correction=jaxho.Chord(2))
    assert 0 < active.sum() < 6
    np.testing.assert_allclose([*by_y, by_top], [*dense_y, dense_top], rtol=1e-6)


def test_a_matrix_free_fit_says_that_it_has_no_errors():
    fit = jaxho.fit(decay, X, Y + WIGGLE, START, **FREE)
    np.testing.assert_allclose(fit.params, jaxho.fit(decay, X, Y + WIGGLE, START).params, rtol=1e-7)
    assert fit.success and "no standard errors" in fit.report()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_zero_and_the_units_of_the_axes_do_not_matter(dtype):
    found = structures.endings("matrix-free, 4 unknowns", dtype, range(6))
    assert found["right"] == list(range(6))


def test_rows_of_unlike_size():
    weights = np.geomspace(1e-10, 1e10, 150)
    sol = jaxho.solve(lambda p: weights * (p - 1), np.zeros(150), jit=False, **FREE)
    assert sol.success
    np.testing.assert_allclose(sol.x, 1, rtol=1e-12)


@pytest.mark.parametrize("outlier", [1e6, 1e13])
def test_a_large_residual_that_nothing_moves(outlier):
    x, y = X.astype("f4"), np.append(outlier, (X * Y)[1:]).astype("f4")
    fit = jaxho.fit(lambda p, x: x * decay(p, x), x, y, np.ones(2, "f4"), jit=False, **FREE)
    assert fit.success
    np.testing.assert_allclose(fit.params, TRUTH, rtol=1e-5)
