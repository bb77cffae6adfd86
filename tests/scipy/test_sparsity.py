"""`jac_sparsity` and a sparse `jac`."""

import jax
import numpy as np
import pytest
from scipy import optimize, sparse

from jaxho.scipy import least_squares
from tests.cases import CHAIN, chain, chain_data, chain_pattern


def residual(x, data):
    return chain(x, data, np)


def jacobian(x, data):
    """Like most that users write, it stores no entry that happens to be zero."""
    pairs = sparse.diags_array([x[1:], x[:-1]], offsets=[0, 1], shape=(x.size - 1, x.size))
    return sparse.vstack([sparse.diags_array(1 + 0.3 * x**2), pairs.tocsr()], format="coo")


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", jacobian])
@pytest.mark.parametrize("options", [{}, {"bounds": (0, 1.3), "loss": "soft_l1", "f_scale": 0.05}])
def test_results_agree_with_scipy(jac, options):
    start = np.where(np.arange(CHAIN) % 3, 1.0, 0.0)
    options = options | {"args": (chain_data(),), "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    found = least_squares(residual, start, jac, jac_sparsity=chain_pattern(), **options)
    expected = optimize.least_squares(residual, found.x + 1e-3 * (0.7 - found.x), **options)
    assert found.success and found.cost == pytest.approx(expected.cost, rel=1e-9)
    assert sparse.issparse(found.jac)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
    np.testing.assert_allclose(found.jac.toarray(), expected.jac, atol=1e-4)
    np.testing.assert_allclose(found.grad, expected.grad, atol=1e-5)


@pytest.mark.parametrize("jac", ["2-point", jacobian])
def test_far_more_unknowns_than_a_dense_jacobian_allows_and_no_jax(jac):
    size = 20_000
    options = {"jac_sparsity": chain_pattern(size), "args": (chain_data(size),), "ftol": 1e-6}
    with jax.transfer_guard("disallow_explicit"):
        found = least_squares(residual, np.ones(size), jac, **options)
    assert found.success and found.optimality < 1e-3 and found.njev < 10


@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_a_missing_entry_names_its_row(jac):
    pattern = chain_pattern().toarray()
    pattern[CHAIN + 3, 4] = False
    with pytest.raises(ValueError, match=f"in row {CHAIN + 3}:"):
        least_squares(residual, np.ones(CHAIN), jac, jac_sparsity=pattern, args=(chain_data(),))
