"""Pointwise fits in row blocks give what the whole Jacobian gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from benchmarks import structures
from jaxho._linear import blocks
from tests.cases import START, TRUTH, decay, numpy_decay, reverse_decay

ROWS = 60_001
X = np.linspace(0, 4, ROWS)
NOISE = np.random.default_rng(0).normal(size=ROWS)
Y = numpy_decay(TRUTH, X) + 0.1 * NOISE


def assert_same(model, y, start, rtol=1e-8, **options):
    whole, found = (jaxho.fit(model, X, y, start, pointwise=p, **options) for p in (False, True))
    assert found.success and found.dof == whole.dof
    np.testing.assert_allclose(found.params, whole.params, rtol=rtol)
    np.testing.assert_allclose(found.stderr, whole.stderr, rtol=1e-6)
    np.testing.assert_allclose(found.solution.residual, whole.solution.residual, atol=1e-6)
    return found


def test_weights_gaps_bounds_and_a_loss():
    y = np.where(np.arange(ROWS) % 1000 == 0, np.nan, Y)
    options = {"sigma": 0.1 + X / 40, "nan_policy": "omit", "loss": "soft_l1"}
    fit = assert_same(decay, y, np.array([1.0, 0.1]), bounds=(0, [9, 0.69]), **options)
    assert fit.params[1] == 0.69 and fit.dof == ROWS - 61 - 2


def test_corrections_by_autodiff_and_a_model_without_forward_mode():
    assert_same(decay, Y, np.array([1.0, 3.0]), correction=jaxho.Autodiff(2), jit=False)
    assert_same(reverse_decay, Y, START, jit=False)


def test_threads_count_each_row_and_prior_once(monkeypatch):
    monkeypatch.setattr(blocks, "cores", lambda: 3)  # which does not divide the rows
    monkeypatch.setattr(blocks, "_BLOCKS_PER_THREAD", 1)
    counts, original = [], blocks.side_by_side
    monkeypatch.setattr(
        blocks, "side_by_side", lambda f, s: counts.append(len(s)) or original(f, s)
    )
    y = Y.copy()
    y[[20_000, 20_001, 39_999, 40_000, 40_001, 40_002]] += 50  # where the shares meet
    options = {"priors": {"p[1]": (0.6, 1e-3)}, "sigma": 0.1, "absolute_sigma": True}
    whole, shared = (
        jaxho.fit(decay, X, y, START, pointwise=p, jit=False, **options) for p in (False, True)
    )
    assert shared.success and set(counts) == {3}
    np.testing.assert_allclose(shared.params, whole.params, rtol=1e-8)
    np.testing.assert_allclose(shared.stderr, whole.stderr, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_residuals_whose_squares_are_out_of_range(scale):
    fit = jaxho.fit(decay, X, scale * Y, START * np.array([scale, 1]), pointwise=True)
    assert fit.success
    np.testing.assert_allclose(fit.params / np.array([scale, 1]), TRUTH, rtol=1e-2)


def test_an_ill_conditioned_fit_keeps_its_digits():
    def polynomial(p, x):
        return jnp.polyval(p, x + 30)

    y = np.polyval(np.ones(5), X + 30) + NOISE
    fit = assert_same(polynomial, y, np.zeros(5), rtol=1e-4)
    powers = np.vander(X + 30, 5)
    assert np.linalg.cond(powers / np.linalg.norm(powers, axis=0)) > 1e6
    assert fit.chi2 == pytest.approx(np.sum((np.polynomial.Chebyshev.fit(X, y, 4)(X) - y) ** 2))


def test_gradient_with_respect_to_the_data():
    def gradient(pointwise):
        def rate(y):
            return jaxho.fit(decay, X, y, START, pointwise=pointwise).params[1]

        return jax.jit(jax.grad(rate))(Y)

    np.testing.assert_allclose(gradient(True), gradient(False), atol=1e-12)


def test_working_memory_does_not_grow_with_the_rows():
    def working_bytes(rows):
        data = jax.ShapeDtypeStruct((rows,), float)
        run = jax.jit(lambda x, y: jaxho.fit(decay, x, y, START, pointwise=True).stderr)
        return run.lower(data, data).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(10**8) < 8 * 10**6


def test_too_many_rows_for_a_dense_jacobian_are_refused():
    data = jax.ShapeDtypeStruct((2**28,), float)
    with pytest.raises(ValueError, match="pointwise=True"):
        jax.eval_shape(lambda x, y: jaxho.fit(decay, x, y, START).params, data, data)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_zero_and_the_units_of_the_axes_do_not_matter(dtype):
    assert structures.endings("`pointwise=True`", dtype, range(6))["right"] == list(range(6))


def test_a_large_residual_that_nothing_moves():
    y = np.append(1e12, (X * numpy_decay(TRUTH, X))[1:])
    fit = jaxho.fit(lambda p, x: x * decay(p, x), X, y, START, pointwise=True, jit=False)
    assert fit.success
    np.testing.assert_allclose(fit.params, TRUTH, rtol=1e-9)
