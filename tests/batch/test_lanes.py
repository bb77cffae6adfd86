import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxho._core.on_jax import when
from jaxho._jax.lanes import map_lanes
from tests.cases import STEPS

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

pytestmark = pytest.mark.internals


def assert_as_vmap(function, seed=0):
    batch = np.random.default_rng(seed).normal(size=(3, 4, 7))
    both = jax.jit(lambda a: (map_lanes(function)(a), jax.vmap(function, -1, -1)(a)))(batch)
    for ours, theirs in zip(*map(jax.tree.leaves, both), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14, strict=True)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_map_lanes_equals_vmap(name):
    assert_as_vmap(FUNCTIONS[name])


def test_work_that_no_lane_needs_stays_behind_a_branch():
    def function(a):
        return when(a[0, 0] > 0, lambda: jnp.sin(a), a)

    assert_as_vmap(function)
    assert "cond[" in str(jax.make_jaxpr(map_lanes(function))(np.ones((3, 4, 7))))


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=5), st.integers(0, 99))
def test_so_does_any_program(steps, seed):
    assert_as_vmap(lambda a: functools.reduce(lambda a, step: step(a), steps, a), seed)
