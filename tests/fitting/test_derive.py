import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + 0.2 + 0.02 * np.random.default_rng(0).normal(size=30)
START = {"height": 1.0, "rate": 1.0, "offset": 0.0}


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t) + p["offset"]


def area(p):
    return p["height"] / p["rate"]


@pytest.fixture(scope="module")
def fit():
    return jaxho.fit(decay, T, Y, START)


def test_the_error_is_that_of_a_fit_in_the_derived_parameter(fit):
    def by_area(p, t):
        return decay({**p, "height": p["area"] * p["rate"]}, t)

    other = jaxho.fit(by_area, T, Y, {"area": 1.0, "rate": 1.0, "offset": 0.0})
    np.testing.assert_allclose(fit.derive(area), (other.params["area"], other.stderr["area"]), 1e-6)


def test_any_pytree(fit):
    value, error = fit.derive(
        lambda p: {"all": p, "z": p["rate"] + 2j * p["height"], "rest": (3, p["rate"] * T[:2])}
    )
    for name in START:
        np.testing.assert_allclose(error["all"][name], fit.stderr[name])
    np.testing.assert_allclose(error["z"], fit.stderr["rate"] + 2j * fit.stderr["height"])
    np.testing.assert_allclose(error["rest"][1], fit.stderr["rate"] * T[:2])
    assert (value["rest"][0], error["rest"][0]) == (3, 0)


def test_only_what_feels_an_open_direction_is_infinite(fit):
    def redundant(p, t):
        return p[0] * p[1] * jnp.exp(-p[2] * t) + p[3] + p[4]

    loose = jaxho.fit(redundant, T, Y, np.array([1.0, 2.0, 1.0, 0.3, 0.1]))
    error = loose.derive(lambda p: [p[0] * p[1], p[2], p[3] + p[4], p[0], p[3] - p[4]]).stderr
    expected = [fit.stderr[name] for name in START]
    np.testing.assert_allclose(error, [*expected, np.inf, np.inf], 1e-6)


def test_fixed_parameters_add_no_error():
    held = jaxho.fit(decay, T, Y, START, fixed=["offset"])
    error = held.derive(lambda p: [p["rate"] + jnp.sqrt(p["offset"]), p["offset"]]).stderr
    np.testing.assert_allclose(error, [held.stderr["rate"], 0])


def test_unknown_noise_leaves_only_constants_certain():
    exact = jaxho.fit(decay, T[:2], Y[:2], START, fixed=["offset"])
    assert exact.derive(lambda p: [p["rate"], p["offset"]]).stderr == [np.inf, 0]


def test_plain_python(fit):
    def plain(p):
        return np.exp(np.log(p["height"]) - np.log(p["rate"]))

    np.testing.assert_allclose(fit.derive(jaxho.BlackBox(plain)), fit.derive(area), 1e-7)
    box = jaxho.BlackBox(lambda p, t: p["height"] * np.exp(-p["rate"] * t) + p["offset"])
    np.testing.assert_allclose(jaxho.fit(box, T, Y, START).derive(plain), fit.derive(area), 1e-5)


def test_a_batch_under_jit_and_with_a_bad_fit(fit):
    bad = jax.tree.map(lambda leaf: leaf * np.nan if leaf.dtype.kind == "f" else leaf, fit)
    fits = jax.tree.map(lambda *leaves: np.stack(leaves), fit, bad)
    expected = [[part, np.nan] for part in fit.derive(area)]
    np.testing.assert_allclose(fits.derive(area), expected)
    np.testing.assert_allclose(jax.jit(lambda fits: fits.derive(area))(fits), expected)
    np.testing.assert_allclose(fits.derive(jaxho.BlackBox(area)), expected, 1e-7)


def test_bad_functions(fit):
    with pytest.raises(TypeError, match="needs a function"):
        fit.derive("rate")
    with pytest.raises(TypeError, match="must return numbers"):
        fit.derive(lambda p: None)
