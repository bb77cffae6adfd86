"""The likelihood, the information criteria and the p-value."""

import jax
import lmfit
import numpy as np
import pytest
from scipy import stats

import jaxho
from benchmarks.problems.batches import decay

T, START = np.linspace(0, 4, 15), np.ones(2)
SIGMA = 0.02 * (1 + T)
Y = np.random.default_rng(0).normal(3 * np.exp(-0.7 * T), SIGMA)
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** abs(T - T[:, None])


def polynomial(p, t):
    return sum(c * t**k for k, c in enumerate(p))


@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_differences_equal_lmfits(sigma):
    def both(count):
        fit = jaxho.fit(polynomial, T, Y, np.ones(count), sigma=sigma)
        peer = lmfit.minimize(
            lambda p: (
                (polynomial(p.valuesdict().values(), T) - Y) / (1 if sigma is None else sigma)
            ),
            lmfit.create_params(**{f"c{k}": 1 for k in range(count)}),
        )
        return np.array([[fit.aic, fit.bic], [peer.aic, peer.bic]])

    np.testing.assert_allclose(*(both(4) - both(2)), rtol=1e-7)


@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE])
@pytest.mark.parametrize("absolute", [False, True])
def test_the_gaussian_likelihood_is_scipys(sigma, absolute):
    y, kept = np.where(T == 0, np.nan, Y), slice(1, None)
    options = {"sigma": sigma, "absolute_sigma": absolute, "nan_policy": "omit"}
    fit = jaxho.fit(decay, T, y, START, **options)
    covariance = (sigma if sigma.ndim == 2 else np.diag(sigma**2))[kept, kept]
    covariance = covariance * (1 if absolute else float(fit.chi2) / 14)
    expected = stats.multivariate_normal.logpdf(y[kept], decay(fit.params, T)[kept], covariance)
    assert fit.log_likelihood == pytest.approx(expected, rel=1e-10)
    assert (fit.aic, fit.bic) == pytest.approx((4 - 2 * expected, 2 * np.log(14) - 2 * expected))
    fits = jaxho.fit_many(decay, T, np.stack([y, y + np.inf])[None], START, axis=-1, **options)
    np.testing.assert_allclose(fits.bic, [[fit.bic, np.nan]], rtol=1e-6)
    if absolute:
        assert fit.pvalue == pytest.approx(stats.chi2.sf(fit.chi2, 12))
        np.testing.assert_allclose(fits.pvalue, [[fit.pvalue, np.nan]], rtol=1e-6)


@pytest.mark.parametrize(("dtype", "height"), [("d", 8), ("d", 300), ("f", 1e5)])
def test_the_likelihood_of_counts_is_scipys(dtype, height):
    counts = np.random.default_rng(1).poisson(height * np.exp(-0.7 * T))
    arguments = (a.astype(dtype) for a in (T, counts, np.array([height, 1])))
    fit = jaxho.fit(decay, *arguments, noise="poisson")
    expected = stats.poisson.logpmf(counts, decay(np.asarray(fit.params, float), T, np)).sum()
    tolerance = 1e-11 if dtype == "d" else 1e-4
    assert fit.log_likelihood.dtype == dtype
    assert fit.log_likelihood == pytest.approx(expected, rel=tolerance)
    traced = jax.jit(lambda fit: (fit.log_likelihood, fit.pvalue))(fit)
    assert traced == pytest.approx((expected, stats.chi2.sf(fit.chi2, 13)), rel=tolerance)


def test_free_parameters_count_and_not_the_rank():
    def penalty(**options):
        fit = jaxho.fit(lambda p, t: (p[0] + p[1]) * t + p[2], T, Y, np.ones(3), **options)
        return fit.aic / 2 + fit.log_likelihood

    held = {"fixed": ["p[0]"]}, {"tied": {"p[0]": "p[1]"}}, {"bounds": {"p[0]": (1, 1)}}
    assert [penalty(**options) for options in ({}, *held)] == pytest.approx([3, 2, 2, 2])


def test_the_curves_of_a_global_fit_sum_to_the_joint_fit():
    ys = np.stack([Y, 2 * Y + SIGMA])
    fits = jaxho.fit_many(decay, T, ys, START, shared=["p[1]"])
    joint = jaxho.fit(lambda p, t: decay([p[:2, None], p[2]], t), T, ys, np.ones(3))
    np.testing.assert_allclose([fits.aic.sum(), fits.bic.sum()], [joint.aic, joint.bic], 1e-6)
    for part in (fits[0], fits[:1]):
        with pytest.raises(ValueError, match="whole batch"):
            _ = part.aic


@pytest.mark.parametrize(
    ("options", "name", "words"),
    [
        ({}, "pvalue", "absolute_sigma"),
        ({"loss": "huber"}, "aic", "huber loss"),
        ({"loss": "huber", "sigma": 1, "absolute_sigma": True}, "pvalue", "huber loss"),
        ({"priors": {0: (3, 1)}}, "bic", "priors"),
        ({"sigma_x": 0.1, "pointwise": True}, "log_likelihood", "sigma_x"),
    ],
)
def test_what_means_nothing_is_refused(options, name, words):
    with pytest.raises(ValueError, match=words):
        getattr(jaxho.fit(decay, T, Y, START, **options), name)
