"""NumPy models run on the caller's thread, and leave JAX alone."""

import subprocess
import sys
import threading

import numpy as np
import pytest

import jaxho
from tests.cases import START, TRUTH, numpy_decay

FORK = """
import multiprocessing, warnings
import numpy as np
import jaxho, jaxho.scipy

def fits(length):
    x = np.linspace(0, 4, length)
    y = 3 * np.exp(-0.7 * x)
    drop_in = jaxho.scipy.curve_fit(lambda x, a, k: a * np.exp(-k * x), x, y)[0]
    box = jaxho.fit(jaxho.BlackBox(lambda p, x: p[0] * np.exp(-p[1] * x)), x, y, np.ones(2))
    assert box.success and box.chi2.item() < 1e-9 and "succeeded" in box.report()
    return drop_in, np.asarray(box.params)

fits(20)
warnings.simplefilter("ignore")
with multiprocessing.get_context("fork").Pool(1) as pool:
    np.testing.assert_allclose(pool.map(fits, [300, 200_000]), [[[3, 0.7]] * 2] * 2, rtol=1e-6)
"""

SETTINGS = """
import jax, jax.numpy as jnp, numpy as np
import jaxho.scipy

x = np.linspace(0, 4, 21)
y = 3 * np.exp(-0.7 * x)
for called_first in (True, False):
    residual = jax.jit(lambda p: p[0] * jnp.exp(-p[1] * x) - y)
    if called_first:
        residual(np.ones(2))
    result = jaxho.scipy.least_squares(residual, np.ones(2))
    assert result.success and residual(np.ones(2)).dtype == np.float32
    np.testing.assert_allclose(result.x, [3, 0.7], rtol=1e-5)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_they_survive_a_fork():
    subprocess.run([sys.executable, "-c", FORK], check=True, timeout=120)


def test_a_jitted_residual_works_before_and_after_without_float64():
    subprocess.run([sys.executable, "-c", SETTINGS], check=True, timeout=120)


def test_a_long_model_is_called_on_the_callers_thread():
    local, x = threading.local(), np.linspace(0, 4, 100_000)
    local.gain, y = 1.0, numpy_decay(TRUTH, x)

    def model(p, x):
        return local.gain * numpy_decay(p, x)

    np.testing.assert_allclose(
        jaxho.scipy.curve_fit(lambda x, *p: model(p, x), x, y, START)[0], TRUTH
    )
    np.testing.assert_allclose(
        jaxho.fit(jaxho.BlackBox(model), x, y, START, jit=True).params, TRUTH
    )
