"""Data that lie on two devices, or on the second: `python -m tests.batch.on_two_devices`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxho
from jaxho._run import stream
from tests.cases import START, X, Y, decay

YS = Y + 0.01 * np.random.default_rng(0).normal(size=(6, 21))
ROWS = PartitionSpec("rows")


def fit_many(ys):
    return jaxho.fit_many(decay, X, ys, START, rtol=1e-9).params


def solve(y, stretch=1.0, **options):
    return jaxho.solve(lambda p: decay(p, stretch * X) - y, START, **options).x


def check_sharded(expected):
    mesh = jax.make_mesh((2,), ("rows",))
    ys = jax.device_put(YS, NamedSharding(mesh, ROWS))
    for run in (fit_many, jax.jit(fit_many), jax.jit(jax.vmap(solve))):
        found = run(ys)
        assert found.sharding.is_equivalent_to(ys.sharding, 2)
        np.testing.assert_allclose(found, expected, rtol=1e-8)

    def rates(ys, stretch):
        def local(ys, stretch):
            return solve(ys[0], stretch, jacobian="reverse")[1:]

        return jnp.sum(jax.shard_map(local, in_specs=(ROWS, jax.P()), out_specs=ROWS)(ys, stretch))

    with jax.set_mesh(mesh):
        total, (by_y, by_stretch) = jax.jit(jax.value_and_grad(rates, (0, 1)))(ys, 1.0)
    np.testing.assert_allclose([total, -by_stretch], expected[::3, 1].sum(), rtol=1e-8)
    # Scaling the data changes no rate.
    np.testing.assert_allclose(np.sum(np.asarray(by_y) * YS, axis=1), 0, atol=1e-9)
    assert np.any(np.asarray(by_y), axis=1).tolist() == [True, False, False] * 2


def check_placed(expected):
    second = jax.devices()[1]
    ys = jax.device_put(YS, second)
    with jax.default_device(second):
        by_default = fit_many(jnp.asarray(YS))[0]
    by_start = jaxho.solve(lambda p: decay(p, X) - YS[0], jax.device_put(START, second)).x
    for found in (fit_many(ys)[0], by_default, by_start, jaxho.fit(decay, X, ys[0], START).params):
        assert found.devices() == {second}
        np.testing.assert_allclose(found, expected[0], rtol=1e-8)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    on_host = fit_many(YS)
    del stream.take  # the only way from a batch to the host
    check_sharded(on_host)
    check_placed(on_host)
