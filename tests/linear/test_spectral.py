import jax
import numpy as np
import pytest

import jaxho
from jaxho._linear.dense import Spectral

compiled = jax.jit(lambda *given: Spectral.of(*given, np.finfo(float).eps))


@pytest.mark.parametrize("factor", [lambda *given: Spectral.of(*given, 2.0**-52), compiled])
@pytest.mark.parametrize(("condition", "digits"), [(10, 12), (300, 10), (1e5, 9), (1e10, 4)])
@pytest.mark.parametrize("size", [6, 40])
def test_a_tall_jacobian_keeps_its_digits_at_any_condition(factor, condition, digits, size):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, size)))[0] for rows in (1000, size))
    matrix = left * np.geomspace(1, 1 / condition, size) @ right
    matrix[:, [1, 4]] = 0  # held on a bound
    step = np.where(matrix.any(axis=0), rng.normal(size=size), 0)
    with np.errstate(all="ignore"):
        found = factor(matrix, np.linalg.norm(matrix, axis=0), -matrix @ step, np.zeros(1000))
        np.testing.assert_allclose(found.newton().step, step, atol=10.0**-digits)
    assert np.count_nonzero(found.values) == size - 2


@pytest.mark.parametrize("jit", [False, True])
def test_a_million_float32_points_keep_the_digits_of_their_errors(jit):
    """Sums that long lose their digits if the terms are added in turn."""
    x = np.linspace(7, 11, 10**6, dtype=np.float32)
    y = 1 + 2 * x + np.float32(np.random.default_rng(0).normal(0, 0.1, x.size))
    found = jaxho.fit(lambda p, x: p[0] * x + p[1], x, y, np.float32([1, 1]), jit=jit)
    params, covariance = np.polyfit(np.float64(x), np.float64(y), 1, cov=True)
    assert found.success and found.params.dtype == np.float32
    np.testing.assert_allclose(found.stderr, np.sqrt(np.diag(covariance)), rtol=2e-3)
    np.testing.assert_allclose((found.params - params) / found.stderr, 0, atol=0.05)


def test_so_do_batches_of_them_and_derivatives():
    x = np.linspace(7, 11, 10**6, dtype=np.float32)
    y = 1 + 2 * x + np.float32(np.random.default_rng(0).normal(0, 0.1, x.size))
    start, covariance = np.float32([1, 3]), np.polyfit(np.float64(x), np.float64(y), 1, cov=True)[1]
    found = jaxho.fit_many(lambda p, x: p[0] * x + p[1], x, np.stack([y, y]), start, jit=True)
    np.testing.assert_allclose(found.stderr[1], np.sqrt(np.diag(covariance)), rtol=5e-4)

    def bent(by):
        return jaxho.solve(lambda p: p[0] * x + p[1] - y - by * x**2, start).x

    slopes = jax.jacfwd(bent)(np.float32(0))
    np.testing.assert_allclose(slopes, np.polyfit(np.float64(x), np.float64(x) ** 2, 1), rtol=1e-4)


@pytest.mark.parametrize(
    ("least", "scale", "deficient", "nullity"),
    [
        (1e-3, 1, False, 0),
        (1e-6, 1, False, 0),
        (1e-8, 1, True, 0),
        (0, 1, True, 1),
        (1, 1e-9, False, 0),
    ],
)
def test_the_host_skips_the_tests_of_rank_only_where_they_find_nothing(
    least, scale, deficient, nullity
):
    """Compiled code never skips them. A column that is merely small is not a dependent one."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 3)))[0] for rows in (20, 3))
    matrix = left * [1, 0.5, least] @ right * [1, 1, scale]
    given = matrix, np.linalg.norm(matrix, axis=0), rng.normal(size=20), np.zeros(20)
    with np.errstate(all="ignore"):
        on_host, traced = Spectral.of(*given, 2.0**-52), compiled(*given)
    for found in on_host, traced:
        assert (found.newton().deficient, found.newton().nullity) == (deficient, nullity)
    assert on_host.min_eigenvalue == pytest.approx(float(traced.min_eigenvalue), rel=1e-5, abs=0)
    np.testing.assert_allclose(on_host.newton().step, traced.newton().step, rtol=1e-5)
