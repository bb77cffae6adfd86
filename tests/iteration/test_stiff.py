"""Rows so heavy that the others cannot be seen: the answer is right, or the status says not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxho
import jaxho.scipy
from jaxho import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
X, TRUTH, START = np.linspace(0, 4, 30), [3, 0.7, 0.5], np.ones(3)
# A sigma that each precision can bear beside one of 0.05, and one that it cannot.
SIGMAS = {np.float32: (1e-5, 1e-10), np.float64: (1e-8, 1e-20)}


def decay(p, x, xp=jnp):
    return p[0] * xp.exp(-p[1] * x) + p[2]


Y = np.random.default_rng(0).normal(decay(TRUTH, X, np), 0.05)
THROUGH = optimize.curve_fit(lambda x, a, k: decay((a, k, Y[0] - a), x, np), X, Y)[0]


def pinned(sigma):
    return np.where(X == 0, sigma, 0.05)


def alone(**options):
    return lambda x, y, p0, sigma: jaxho.fit(decay, x, y, p0, sigma=sigma, **options)


def in_a_batch(**options):
    def run(x, y, p0, sigma):
        return jaxho.fit_many(decay, x, np.stack([y, y]), p0, sigma=sigma, **options)[0]

    return run


PATHS = {
    "host": alone(jit=False),
    "compiled": alone(jit=True),
    "sparse": alone(jacobian=jaxho.Sparse(np.ones((30, 3)))),
    "matrix-free": alone(jacobian="matrix-free"),
    "blocks": lambda *data: alone(pointwise=True, mesh=jax.make_mesh((1,), ("rows",)))(*data),
    "batch": in_a_batch(),
    "shared": in_a_batch(shared=["p[0]"]),
}


@pytest.mark.parametrize("dtype", SIGMAS)
@pytest.mark.parametrize("path", PATHS)
def test_a_curve_that_is_forced_through_a_point(path, dtype):
    right, stiff = (PATHS[path](*map(dtype, (X, Y, START, pinned(s)))) for s in SIGMAS[dtype])
    assert right.success
    np.testing.assert_allclose(right.params[:2], THROUGH, rtol=1e-2)
    assert stiff.solution.status == Status.STALLED


def test_the_drop_in_fails_too():
    result = jaxho.scipy.least_squares(lambda p: (decay(p, X, np) - Y) / pinned(1e-20), START)
    assert not result.success


@pytest.mark.parametrize(
    "jacobian", ["auto", jaxho.Sparse(np.ones((3, 3)))], ids=["dense", "sparse"]
)
def test_a_heavy_row_on_one_unknown_is_harmless_even_beside_a_redundant_pair(jacobian):
    def anchored(p):
        return jnp.stack([1e12 * (p[0] - 2), p[0] + p[1] + p[2] - 4, p[1] + p[2] - 4])

    sol = jaxho.solve(anchored, np.float32(START), jacobian=jacobian)
    assert sol.success and sol.x[0] == 2 and sol.x[1] + sol.x[2] == pytest.approx(3, rel=1e-4)
