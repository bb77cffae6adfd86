import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxho._jax.regions import in_regions
from jaxho._linear import stacks
from jaxho._linear.normal import inverse_cholesky

svd, invert = jax.jit(stacks.svd), jax.jit(inverse_cholesky)
jacobi = jax.jit(lambda stack: in_regions(lambda: stacks.jacobi(stack)))
SEEDED = settings(derandomize=True, deadline=None, max_examples=40)
SEEDS = st.integers(0, 2**32 - 1)


@SEEDED
@given(SEEDS, st.sampled_from([1, 2, 5]), st.integers(0, 5), st.floats(0, 8))
def test_jacobi_svd_matches_lapack_at_any_rank_and_scaling(seed, columns, rank, spread):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(9, rank)) @ rng.normal(size=(rank, columns))
    matrix *= 10 ** rng.uniform(-spread, spread, columns)
    left, values, right = (np.asarray(part)[..., 0] for part in svd(matrix.T[:, :, None]))
    left = left.T
    tolerance = 1e-13 * np.abs(matrix).max()
    np.testing.assert_allclose(left * values @ right, matrix, atol=tolerance)
    np.testing.assert_allclose(right @ right.T, np.eye(columns), atol=1e-13)
    np.testing.assert_allclose(np.sort(values)[::-1], np.linalg.svdvals(matrix), atol=tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@SEEDED
@given(SEEDS, st.sampled_from([(3, 3), (60, 1), (60, 4), (500, 7)]), st.floats(0, 1), st.booleans())
def test_rotations_alone_factor_a_tall_matrix(dtype, seed, shape, decades, clustered):
    """Equal singular values make the angles large, however nearly orthogonal the columns are."""
    rng, eps, size = np.random.default_rng(seed), np.finfo(dtype).eps, shape[1]
    left, right = (np.linalg.qr(rng.normal(size=(rows, size)))[0] for rows in shape)
    values = 1 + 50 * eps * rng.random(size) if clustered else np.geomspace(1, eps**decades, size)
    matrix = (left * values @ right).astype(dtype)
    left, found, right = (np.asarray(part, float) for part in jacobi(matrix.T))
    np.testing.assert_allclose(left.T * found @ right, matrix, atol=30 * eps)
    np.testing.assert_allclose(np.sort(found), np.sort(values), atol=30 * eps)
    for vectors in left, right:
        np.testing.assert_allclose(vectors @ vectors.T, np.eye(size), atol=50 * eps)


@SEEDED
@given(SEEDS)
def test_inverse_cholesky_inverts(seed):
    matrix = np.random.default_rng(seed).normal(size=(12, 4))
    lower, diagonal = invert(matrix.T @ matrix)
    np.testing.assert_allclose(
        lower.T * diagonal @ lower @ matrix.T @ matrix, np.eye(4), atol=1e-10
    )
