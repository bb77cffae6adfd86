"""Bad options get clear errors, and good ones cause no needless tracing."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from jaxho._arguments.layout import Layout
from tests.cases import START, X, Y, decay_residual


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"correction": 4}, TypeError, "correction"),
        ({"damping": 0.1}, TypeError, "damping"),
        ({"jacobian": "exact"}, ValueError, "jacobian"),
        ({"loss": "l1"}, ValueError, "loss"),
        ({"loss_scale": 0}, ValueError, "loss_scale"),
        ({"x_scale": [1, -1]}, ValueError, "x_scale"),
        ({"x_scale": [1, 1, 1]}, ValueError, "x_scale"),
        ({"atol": np.nan}, ValueError, "atol"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"bounds": (0, 1, 2)}, ValueError, "bounds"),
        ({"bounds": ([0, 0, 0], 9)}, ValueError, "lower bound"),
        ({"history": True, "max_steps": 10**9}, ValueError, "history"),
        ({"args": X}, TypeError, "tuple"),
        ({"x0": []}, ValueError, "empty"),
        ({"x0": ["a", "b"]}, TypeError, "numbers"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jaxho.solve(decay_residual, **({"x0": START, "args": (X, Y)} | options))


def test_a_bad_traced_option_is_a_status():
    run = jax.jit(lambda size: jaxho.solve(jnp.sin, 1.0, x_scale=size, correction=jaxho.Chord(1)))
    assert run(-1.0).status == jaxho.Status.INVALID_OPTIONS and run(1.0).success


def test_a_numpy_model_gets_a_pointer_to_blackbox():
    with pytest.raises(TypeError) as caught:
        jaxho.solve(np.exp, 1.0)
    assert "BlackBox" in caught.value.__notes__[-1]


def test_complex_unknowns():
    sol = jaxho.solve(lambda z: z**2 + 4, 1 + 1j)
    assert sol.success and complex(sol.x) == pytest.approx(2j)


def test_names_and_partial_values_follow_the_pytree():
    layout = Layout.of({"b": np.zeros(2), "a": {"z": 1j}}, np.dtype(float))
    assert layout.names() == ["a.z.real", "a.z.imag", "b[0]", "b[1]"]
    np.testing.assert_array_equal(layout.spread({"b": [1, None]}, 7.0, "It"), [7, 7, 1, 7])


def test_importing_changes_no_jax_setting():
    script = """
import jax
before = dict(jax.config.values)
import jaxho, jaxho.scipy, jaxho.optax
assert before == {name: jax.config.values[name] for name in before}
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
