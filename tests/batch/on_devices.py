"""One process of a job on several devices: `python -m tests.batch.on_devices FILE PORT RANK`."""

import sys

import jax
import numpy as np

import jaxho
from tests.cases import START, TRUTH, X, Y, decay, numpy_decay


def results(mesh):
    """A batch, a global fit and one long fit, with sizes that no number of devices divides."""
    rng = np.random.default_rng(0)
    ys = Y + 0.01 * rng.normal(size=(1009, 21))
    fits = jaxho.fit_many(decay, X, ys, np.tile(START, (1009, 1)), mesh=mesh)
    joint = jaxho.fit_many(decay, X, ys[:11], np.ones((11, 2)), shared=["p[1]"], mesh=mesh)
    x = np.linspace(0, 4, 10_007)
    y = numpy_decay(TRUTH, x) + 0.01 * rng.normal(size=x.size)
    long = jaxho.fit(decay, x, y, START, pointwise=True, mesh=mesh)
    parts = fits.params, fits.stderr, long.params, long.stderr, long.dof, long.solution.residual
    return np.concatenate([np.ravel(part) for part in (*parts, joint.params, joint.stderr)])


if __name__ == "__main__":
    file, port, rank = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    assert jax.device_count() == 4
    np.save(file, results(jax.make_mesh((2, 2), ("host", "core"))))
