import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems import batches
from jaxho._jax.programs import count_equations
from jaxho._jax.separable import separable_jacobian

pytestmark = pytest.mark.internals

T = np.linspace(0.1, 2, 7)
# Each keeps an array of 2 × 3, and may use the unknowns again.
OPERATIONS = [
    lambda a, p: jnp.sin(a) * p[1],
    lambda a, p: a * a[::-1, ::-1],
    lambda a, p: a.T.reshape(2, 3) + p[:3],
    lambda a, p: jnp.concatenate([a[:, 1:], np.ones((2, 1))], axis=1),
    lambda a, p: jnp.concatenate(jnp.split(a, [1], axis=1)[::-1], axis=1),
    lambda a, p: jnp.stack(jnp.unstack(a)[::-1]),
    lambda a, p: a + a.sum(axis=0),
    lambda a, p: a / (2 + jnp.cos(a).sum()),
    lambda a, p: jnp.cos(a[..., None] * p[::2]).sum(axis=1),
    lambda a, p: jnp.where(a > 0, a, p[4]) + jnp.floor(a),
    lambda a, p: jax.nn.softplus(a) @ np.eye(3)[::-1],
    lambda a, p: jnp.sort(a)[np.array([1, 0])],
    lambda a, p: jnp.exp(1j * a).imag + jax.lax.stop_gradient(a),
    lambda a, p: jax.lax.cond(p[0] > 0, jnp.sin, jnp.cos, a),
    lambda a, p: jnp.broadcast_to(a[0, 0], (2, 3)),
    lambda a, p: np.ones((2, 3)) * jnp.ones(()),
]


def assert_as_jacfwd(function, x):
    def both(x):
        return separable_jacobian(function, x), (function(x), jax.jacfwd(function)(x))

    for ours, theirs in zip(*jax.jit(both)(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13, strict=True)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(OPERATIONS), max_size=4), st.integers(0, 99))
def test_any_program_has_the_jacobian_that_jax_gives(operations, seed):
    def function(p):
        array = p[:6].reshape(2, 3)
        for operation in operations:
            array = operation(jnp.asarray(array), p[:6])
        return jnp.ravel(array)

    assert_as_jacfwd(function, np.random.default_rng(seed).normal(size=7))


@pytest.mark.parametrize(
    "model",
    [
        batches.gaussians,
        batches.three_decays,
        lambda p, t: batches.gaussians(p.reshape(-1, 3).T.ravel(), t),
    ],
)
def test_sums_of_components(model):
    assert_as_jacfwd(lambda p: model(p, T), np.linspace(0.5, 1.5, 6))


def test_no_array_holds_every_tangent_of_every_peak():
    traced = jax.make_jaxpr(lambda p: separable_jacobian(lambda p: batches.gaussians(p, T), p))(
        np.ones(60)
    )
    assert max(var.aval.size for e in traced.eqns for var in e.outvars) <= 61 * T.size
    assert count_equations(traced.eqns) < 200
