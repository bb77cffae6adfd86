import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxho._drivers.lanes import map_lanes

FUNCTIONS = {
    "elementwise": lambda a: jnp.where(a > 0, jnp.exp(a), 2.0) * np.arange(4),
    "reductions": lambda a: (a.sum(), a.max(axis=0), jnp.argmin(a, axis=1), jnp.tile(a, 5).sum(1)),
    "shapes": lambda a: jnp.concatenate([a.T[::2, ::-1].reshape(-1), jnp.stack([a[0, 0], 1.0])]),
    "no rule": lambda a: (a @ a.T, jnp.sort(a), a[jnp.argmax(a[:, 0])], jnp.cumsum(a, axis=1)),
    "constant": lambda a: (jnp.ones(2), a),
    "loop": lambda a: jax.lax.while_loop(lambda b: b.sum() < 99, lambda b: b + a**2, a),
    "branch": lambda a: jax.lax.cond(a[0, 0] > 0, jnp.sin, jnp.cos, a),
    "derivative": jax.jacfwd(lambda a: jax.nn.softplus(a).prod(axis=0)),
    "complex": lambda a: jnp.abs(jnp.fft.fft(a * (1 + 2j))),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_map_lanes_equals_vmap(name):
    batch = np.random.default_rng(0).normal(size=(3, 4, 7))
    found = jax.jit(map_lanes(FUNCTIONS[name]))(batch)
    expected = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(batch)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, strict=True)
