"""Units in which the data fit into float32, but their squares do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from jaxho import models

U = np.linspace(0.1, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.05, (2, U.size))
TRUTH, START = np.array([3, 2, 0.5]), np.array([2.5, 2.1, 0.7])


def gaussian(p, x, xp=jnp):
    return p[0] * xp.exp(-(((x - p[1]) / p[2]) ** 2) / 2)


def textbook_gaussian(p, x, xp=jnp):
    return p[0] * xp.exp(-((x - p[1]) ** 2) / (2 * p[2] ** 2))


def lorentzian(p, x, xp=jnp):
    return p[0] * p[2] ** 2 / ((x - p[1]) ** 2 + p[2] ** 2)


def resonance(p, x, xp=jnp):
    return p[0] * p[2] ** 4 / ((x**2 - p[1] ** 2) ** 2 + (p[2] * x) ** 2)


def data(model, x_unit, y_unit):
    unit = np.array([y_unit, x_unit, x_unit])
    parts = U * x_unit, (model(TRUTH, U, np) + NOISE) * y_unit, START * unit
    return unit, *map(np.float32, parts)


def assert_alike(results, x_unit=1, y_unit=1):
    np.testing.assert_allclose(results(x_unit, y_unit), results(1, 1), rtol=2e-3)


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize(
    ("model", "x_unit"),
    [(textbook_gaussian, 1e10), (lorentzian, 1e12), (resonance, 1e5), (gaussian, 1e22)],
)
def test_a_large_divisor_keeps_its_slope(model, x_unit, many):
    def results(*units):
        unit, x, ys, p0 = data(model, *units)
        fit = jaxho.fit_many(model, x, ys, p0)[0] if many else jaxho.fit(model, x, ys[0], p0)
        assert fit.success
        return fit.params / unit, fit.stderr / unit

    assert_alike(results, x_unit)


def test_so_does_the_width_of_a_built_in_peak():
    def results(*units):
        unit, x, ys, _ = data(gaussian, *units)
        return jaxho.fit(models.Gaussian(), x, ys[0]).stderr["width"] / unit[2]

    assert_alike(results, 1e25)


def with_a_prior(unit, x, ys, p0):
    fit = jaxho.fit(gaussian, x, ys[0], p0, priors={"p[0]": np.float32([2.8, 0.02]) * unit[0]})
    return fit.params / unit


def with_a_constraint(unit, x, ys, p0):
    limit = jaxho.Constraint(lambda p: 2 * p[0], upper=np.float32(5 * unit[0]))
    return jaxho.fit(gaussian, x, ys[0], p0, constraints=[limit]).params / unit


def without_a_matrix(unit, x, ys, p0):
    return jaxho.fit(gaussian, x, ys[0], p0, jacobian="matrix-free").params / unit


def bootstrap(unit, x, ys, p0):
    ends = jaxho.fit(gaussian, x, ys[0], p0).interval(0.5, "bootstrap", samples=5, jit=False)
    return np.array(ends) / unit


def likelihood(unit, x, ys, p0):
    return jaxho.fit(gaussian, x, ys[0], p0).log_likelihood + U.size * np.log(unit[0])


def joint_likelihood(unit, x, ys, p0):
    fits = jaxho.fit_many(gaussian, x, ys, p0, shared=["p[2]"])
    return fits.log_likelihood + U.size * np.log(unit[0])


@pytest.mark.parametrize(
    "result",
    [with_a_prior, with_a_constraint, without_a_matrix, bootstrap, likelihood, joint_likelihood],
)
def test_no_result_rests_on_the_square_of_the_data(result):
    for y_unit in (1e-25, 1e25):
        assert_alike(lambda *units: result(*data(gaussian, *units)), 1, y_unit)


def test_a_gradient_in_any_units_of_x():
    slopes = jax.jit(jax.grad(lambda x, y, p0: jaxho.fit(gaussian, x, y, p0).params[0], 1))

    def results(*units):
        _, x, ys, p0 = data(gaussian, *units)
        return slopes(x, ys[0], p0)[12:17]

    for x_unit in (1e-22, 1e22):
        assert_alike(results, x_unit)


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("height", [1e25, 1e30, 1e36])
def test_a_fall_from_a_vast_start_onto_a_bound_is_no_root(height, many):
    _, x, ys, p0 = data(gaussian, 1, 1)
    expected = jaxho.fit(gaussian, x, ys[0], p0)
    start, bounds = np.float32([height, 2, 0.5]), (np.float32([1, 0, 0]), None)
    if many:
        found = jaxho.fit_many(gaussian, x, ys, start, bounds=bounds)[0]
    else:
        found = jaxho.fit(gaussian, x, ys[0], start, bounds=bounds)
    assert found.success and found.chi2 == pytest.approx(float(expected.chi2), rel=1e-4)


def test_starts_stay_near_between_bounds_that_stand_for_none():
    _, x, ys, p0 = data(gaussian, 1, 1)

    def minima(bounds):
        return jaxho.fit(gaussian, x, ys[0], p0, starts=8, bounds=bounds).minima

    vast, none = minima((-1e30, 1e30)), minima((-np.inf, np.inf))
    np.testing.assert_array_equal(vast.count, none.count)
    np.testing.assert_allclose(vast.cost, none.cost, rtol=1e-5)
