"""Errors and bands mean what they say."""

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
