"""Errors and bands mean what they say."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxho
from jaxho._fit.uncertainty.predict import student_quantile
from tests.cases import START, TRUTH, WIGGLE, X, Y, central_difference, decay, numpy_decay

REPEATS = 2000


def assert_covers(hits):
    """Within 3.5 standard errors of 95%, for each quantity."""
    assert np.all(np.abs(np.mean(hits, axis=0) - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / REPEATS))


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_intervals_cover_the_truth(noise):
    rng, poisson = np.random.default_rng(0), noise == "poisson"
    truth, new = np.array([200.0, 1.5]), np.array([0.1, 0.5])

    def draw(x):
        means = np.broadcast_to(numpy_decay(truth, x), (REPEATS, x.size))
        return rng.poisson(means).astype(float) if poisson else rng.normal(means, 4)

    ys = draw(X)
    fits = jax.vmap(lambda y: jaxho.fit(decay, X, y, np.array([100.0, 1]), noise=noise))(ys)
    assert fits.success.all() and (ys == 0).any() == poisson
    reach = stats.norm.ppf(0.975) if poisson else stats.t.ppf(0.975, 19)
    assert_covers(np.abs(fits.params - truth) <= reach * fits.stderr)
    for interval, values in (("confidence", numpy_decay(truth, new)), ("prediction", draw(new))):
        band = fits.predict(new, interval=interval)
        assert_covers((band.lower <= values) & (values <= band.upper))


@pytest.mark.parametrize("correction", [None, jaxho.Autodiff(3), jaxho.Stencil(4)], ids=str)
def test_poisson_fits_maximise_the_likelihood(correction):
    counts = np.random.default_rng(1).poisson(numpy_decay((8, 0.9), X))
    fit = jaxho.fit(decay, X, counts, START, noise="poisson", correction=correction)
    mean = numpy_decay(np.asarray(fit.params), X)
    assert fit.success and (counts == 0).sum() > 3
    np.testing.assert_allclose(np.vander(X, 2).T @ (counts - mean), 0, atol=1e-8)
    ratio = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, mean)
    assert fit.chi2 == pytest.approx(2 * ratio.sum())


def test_negative_counts_are_named():
    with pytest.raises(ValueError, match=r"y\[2\] is -1"):
        jaxho.fit(decay, X, np.where(np.arange(21) == 2, -1, 3), START, noise="poisson")


def test_a_poisson_mean_can_end_on_a_bound_at_zero():
    counts = np.where(X < 1, np.random.default_rng(0).poisson(9, 21), 0)
    fit = jaxho.fit(
        lambda p, x: p[0] * (x < 1) + p[1], X, counts, START, noise="poisson", bounds=(0, None)
    )
    assert fit.success and fit.params[1] == 0 and fit.params[0] == pytest.approx(counts[:5].mean())


@pytest.mark.parametrize(
    ("sigma", "absolute"),
    [(0.02, True), (0.01 * (1 + X), False), (1e-4 * (np.eye(21) + np.outer(X, X) / 9), True)],
    ids=["scalar", "vector", "matrix"],
)
def test_weights_agree_with_scipy(sigma, absolute):
    options = {"sigma": sigma, "absolute_sigma": absolute}
    fit = jaxho.fit(decay, X, Y + WIGGLE, START, **options)
    best, covariance = optimize.curve_fit(
        lambda x, *p: numpy_decay(p, x), X, Y + WIGGLE, TRUTH, **options
    )
    np.testing.assert_allclose(fit.params, best, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


def test_errors_and_bands_are_differentiable():
    @jax.jit
    def spread(knobs):
        sigma = 1 + knobs[1] * X
        fit = jaxho.fit(decay, X * knobs[2], Y + knobs[0] * WIGGLE, START, sigma=sigma)
        band = fit.predict(jnp.ones(1), interval="confidence")
        return 100 * (fit.stderr.sum() + fit.chi2 + 100 * fit.covariance[0, 1]) + band.upper[0]

    knobs = np.array([2.0, 0.3, 1.1])
    np.testing.assert_allclose(
        jax.grad(spread)(knobs), central_difference(spread, knobs, 1e-4), rtol=1e-5
    )


@pytest.mark.parametrize("dof", [1, 2, 19, 200, 201, 1e6])
def test_students_quantile(dof):
    for level in (0.5, 0.95, 0.999):
        expected = stats.t.ppf((1 + level) / 2, dof)
        for quantile in (student_quantile, jax.jit(student_quantile, static_argnums=2)):
            assert quantile(level, dof, np.dtype(float)) == pytest.approx(expected, rel=1e-7)


def peak(p, x):
    return p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
@pytest.mark.parametrize(("dtype", "zero"), [(np.float64, 0), (np.float64, 1e6), (np.float32, 0)])
def test_the_place_of_an_absent_peak_is_undetermined(dtype, zero):
    x, y, p0 = np.linspace(0, 10, 40) + zero, np.full(40, 2.5), [2, 5 + zero, 1, 0.5]
    x, y, p0 = (np.asarray(array, dtype) for array in (x, y, p0))
    for fit in (jaxho.fit(peak, x, y, p0), jaxho.fit_many(peak, x, y[None], p0[None])[0]):
        assert np.isinf(fit.stderr).tolist() == [False, True, True, False]


@pytest.mark.parametrize(("dtype", "remote"), [(np.float32, 6563.0), (np.float64, 4e12)])
def test_a_rounding_unit_above_the_error_is_warned_of_and_nothing_less(dtype, remote):
    u = np.linspace(-5, 5, 400)
    noise = np.random.default_rng(0).normal(0, 0.01, u.size)

    def fits(centre):
        x, p0 = dtype(centre + 0.12 * u), dtype([1, centre + 0.05, 0.1, 0])
        y = dtype(np.exp(-0.5 * ((x - centre) / 0.12) ** 2) + noise)
        return lambda: jaxho.fit(peak, x, y, p0), lambda: jaxho.fit_many(peak, x, y[None], p0[None])

    for far, near in zip(fits(remote), fits(remote / 100), strict=True):
        with pytest.warns(jaxho.PrecisionWarning):
            far()
        with warnings.catch_warnings(action="error"):
            assert near().success.all()


def test_a_model_whose_rounding_hides_the_data_is_no_success():
    u = np.linspace(-1, 1, 200)
    x, y = np.float32(1e4 + u), np.float32(1 + 0.5 * u + 2 * u**2)
    with pytest.warns(jaxho.PrecisionWarning):
        fit = jaxho.fit(
            lambda p, x: p[0] + p[1] * x + p[2] * x**2, x, y, np.float32([2e8, -4e4, 2])
        )
    assert fit.solution.status == jaxho.Status.STALLED


def test_float32_finds_a_parabola_in_years_and_says_that_it_is_coarse():
    x = np.arange(1990, 2021, dtype=np.float32)
    y = 0.01 * (x - 2000) ** 2 + 0.1 * np.sin(7 * x)
    with pytest.warns(jaxho.PrecisionWarning):
        fit = jaxho.fit(lambda p, x: p[0] + p[1] * x + p[2] * x**2, x, y, np.ones(3, np.float32))
    assert fit.chi2 == pytest.approx(0.139, abs=0.01)
