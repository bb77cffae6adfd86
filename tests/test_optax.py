import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxho
from benchmarks.problems import valley
from jaxho.optax import levenberg_marquardt
from tests.cases import START, TRUTH, X, Y, decay, decay_residual


def train(optimiser, residual, params, batches):
    def step(carry, args):
        params, state = carry
        updates, state = optimiser.update(None, state, params, residual_fn=residual, args=args)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimiser.init(params)), batches)


def test_steps_follow_the_iterates_of_solve():
    options = {"correction": jaxho.Chord(3), "damping": jaxho.Sweep()}
    start, count = valley.FLOOR_START, 15
    sol = jaxho.solve(valley.valley, start, (1e5,), history=True, max_steps=count, **options)
    (_, state), path = train(
        levenberg_marquardt(**options), valley.valley, start, (np.full(count, 1e5),)
    )
    assert sol.steps == state.count == count and state.cost == pytest.approx(
        float(sol.cost), rel=1e-5
    )
    np.testing.assert_allclose(path, sol.history.x[1:], rtol=1e-6)


def test_in_a_chain_with_pytrees_and_a_new_minibatch_each_step():
    def residual(p, x):
        return decay((p["a"], p["k"]), x) - decay(TRUTH, x)

    optimiser = optax.chain(levenberg_marquardt(correction=jaxho.Chord(2)), optax.clip(0.25))
    xs = np.random.default_rng(0).uniform(0, 4, (30, 5))
    (params, _), path = train(optimiser, residual, {"a": jnp.ones(()), "k": jnp.ones(())}, (xs,))
    assert params == pytest.approx({"a": 3, "k": 0.7}, rel=1e-8)
    assert np.diff(path["a"]).max() == pytest.approx(0.25)


def test_bounds_hold_and_a_bad_batch_changes_nothing():
    optimiser = levenberg_marquardt(bounds=(0, [2.7, 9]), correction=jaxho.Chord(2))
    ys = np.tile(Y, (20, 1))
    ys[2] = np.nan
    (params, _), path = train(optimiser, decay_residual, START, (np.tile(X, (20, 1)), ys))
    np.testing.assert_array_equal(path[2], path[1])
    assert path[:, 0].max() == params[0] == 2.7
    assert params[1] == pytest.approx(
        float(jaxho.fit(decay, X, Y, START, bounds=(0, [2.7, 9])).params[1])
    )


def test_a_missing_residual_is_named():
    optimiser = levenberg_marquardt()
    with pytest.raises(TypeError, match="residual_fn"):
        optimiser.update(START, optimiser.init(START), START)


def test_updates_keep_each_dtype_and_the_bounds_under_apply_if_finite():
    def residual(p):
        z = p["z"] - (1 + 2j)
        return decay((p["a"], p["k"]), X) - Y, p["c"] - 4, z.real, z.imag

    dtypes = {"a": jnp.bfloat16, "k": jnp.float32, "c": jnp.float16, "z": jnp.complex64}
    params = {name: jnp.ones((), dtype) for name, dtype in dtypes.items()}
    # In bfloat16, 2.7 rounds up to 2.703125.
    inner = levenberg_marquardt(bounds=(-9, {"a": 2.7}), correction=jaxho.Chord(2))
    optimiser = optax.apply_if_finite(inner, 3)

    @jax.jit
    def step(params, state):
        return optimiser.update(params, state, params, residual_fn=residual)

    state = optimiser.init(params)
    for _ in range(12):
        updates, state = step(params, state)
        params = optax.apply_updates(params, updates)
        assert {name: leaf.dtype for name, leaf in updates.items()} == dtypes
    assert params["a"] == 2.6875 and params["c"] == 4
    assert complex(params["z"]) == pytest.approx(1 + 2j, abs=1e-5)


def test_the_state_maps_like_the_parameters():
    params = {"a": -jnp.ones((2, 3)), "k": jnp.ones((), jnp.bfloat16)}
    optimiser = optax.chain(levenberg_marquardt(), optax.clip(1))
    labels = optax.tree_utils.tree_map_params(
        optimiser,
        lambda leaf, name: f"{name} {leaf.shape}",
        optimiser.init(params),
        {"a": "weights", "k": "rate"},
        transform_non_params=lambda _: None,
    )
    assert jax.tree.leaves(labels) == ["weights (2, 3)", "rate ()"]


@pytest.mark.parametrize("partition", [False, True])
def test_a_masked_parameter_that_the_residual_needs_is_explained(partition):
    inner, params = levenberg_marquardt(), {"a": jnp.ones(()), "k": jnp.ones(())}
    optimiser = optax.masked(inner, {"a": True, "k": False})
    if partition:
        optimiser = optax.multi_transform({0: inner, 1: optax.set_to_zero()}, {"a": 0, "k": 1})

    def residual(p):
        return decay((p["a"], p["k"]), X) - Y

    with pytest.raises(TypeError, match=r"hide some parameters.*args"):
        optimiser.update(params, optimiser.init(params), params, residual_fn=residual)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_status_tells_when_only_rounding_is_left_and_the_updates_then_stop(dtype):
    ys = dtype(np.random.default_rng(0).normal(Y + 1, 0.002, (60, X.size)))

    def residual(p, y):
        return decay(p, dtype(X)) + p[2] - y

    def run(y):
        return train(levenberg_marquardt(), residual, np.ones(3, dtype), (jnp.tile(y, (25, 1)),))

    (params, state), path = jax.lax.map(run, ys)
    assert np.all(state.status > 0) and np.all(path[:, -2] == params)
    expected = [jaxho.solve(residual, np.ones(3), (np.float64(y),)).x for y in ys[:5]]
    np.testing.assert_allclose(params[:5], expected, rtol=1e-5 if dtype == np.float32 else 1e-9)
