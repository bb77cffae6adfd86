"""Gaussian priors, against the closed forms of a linear model and against explicit rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from tests.cases import WIGGLE, X, central_difference

LINE = 1 + 2 * X + 10 * WIGGLE
DESIGN = np.stack([np.ones(21), X], axis=1)
START = {"a": 0.0, "b": 0.0}
PRIOR = {"b": (2.1, 0.02)}
KNOWN = {"sigma": 0.1, "absolute_sigma": True}


def line(p, x):
    return p["a"] + p["b"] * x


def posterior(y, sigma=None, mean=2.1, design=DESIGN):
    """Values, errors and χ² in units of the noise, which a plain fit estimates if not given."""
    sigma = sigma or np.sqrt(np.linalg.lstsq(design, y)[1][0] / (len(y) - 2))
    rows, target = np.vstack([design / sigma, [0, 1 / 0.02]]), np.r_[y / sigma, mean / 0.02]
    values, chi2 = np.linalg.lstsq(rows, target)[:2]
    return values, np.sqrt(np.diag(np.linalg.inv(rows.T @ rows))), chi2[0]


def assert_posterior(fit, expected, rtol=1e-7):
    assert fit.success
    np.testing.assert_allclose(np.ravel(jax.tree.leaves(fit.params)), expected[0], rtol=rtol)
    np.testing.assert_allclose(np.ravel(jax.tree.leaves(fit.stderr)), expected[1], rtol=rtol)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (line, {}),
        (jaxho.BlackBox(line), {}),
        (line, {"jacobian": lambda p, x: jnp.asarray(DESIGN)}),
        (line, {"loss": "huber", "loss_scale": 1e3}),
    ],
)
def test_a_prior_counts_as_one_observation(model, options):
    fit = jaxho.fit(model, X, LINE, START, priors=PRIOR, **KNOWN, **options)
    expected = posterior(LINE, 0.1)
    assert_posterior(fit, expected)
    assert fit.dof == 20 and fit.chi2 == pytest.approx(expected[2])
    np.testing.assert_allclose(fit.solution.residual, (fit.predict() - LINE) / 0.1, atol=1e-9)


@pytest.mark.parametrize("sigma", [None, 1e-4, 1e4])
def test_unknown_noise_is_estimated_without_the_priors(sigma):
    fit = jaxho.fit(line, X, LINE, START, sigma=sigma, priors=PRIOR | {"a": (0, np.inf)})
    assert_posterior(fit, posterior(LINE))
    assert fit.dof == 20


def test_a_parameter_that_only_its_prior_knows_keeps_that_prior():
    start, priors = START | {"c": 0.0}, {"c": (5.0, 0.3)}
    fit = jaxho.fit(lambda p, x: line(p, x) + p["c"], X, LINE, start, priors=priors)
    assert (fit.params["c"], fit.stderr["c"]) == pytest.approx((5, 0.3)) and fit.dof == 19


def test_priors_can_stand_in_for_data_only_if_the_noise_is_known():
    fit = jaxho.fit(line, X[:1], LINE[:1], START, priors=PRIOR, **KNOWN)
    assert fit.stderr == pytest.approx({"a": 0.1, "b": 0.02}) and fit.dof == 0
    for points in (1, 2):
        with pytest.raises(ValueError, match="absolute_sigma=True"):
            jaxho.fit(line, X[:points], LINE[:points], START, priors=PRIOR)


def test_a_prior_on_a_fixed_parameter_adds_a_constant():
    plain = jaxho.fit(line, X, LINE, {"a": 0, "b": 2}, fixed="b", **KNOWN)
    fit = jaxho.fit(line, X, LINE, {"a": 0, "b": 2}, fixed="b", priors=PRIOR, **KNOWN)
    assert fit.chi2 == pytest.approx(plain.chi2 + 25) and fit.dof == plain.dof + 1
    np.testing.assert_allclose(fit.covariance, plain.covariance)


def test_a_loss_spares_the_prior_and_the_errors_are_a_sandwich():
    fit = jaxho.fit(line, X, LINE, START, priors=PRIOR, loss="huber", loss_scale=0.5, **KNOWN)
    pull = np.array([0, (fit.params["b"] - 2.1) / 0.02**2])
    gradient = np.clip(fit.solution.residual, -0.5, 0.5) @ DESIGN / 0.1 + pull
    assert abs(pull[1]) > 50 and np.abs(gradient).max() < 1e-4
    gram, prior = DESIGN.T @ DESIGN / 0.01, np.diag([0, 0.02**-2])
    inverse = np.linalg.inv(0.382925 * gram + prior)  # the normal means of ψ′ and ψ²
    expected = inverse @ (0.185128 * gram + prior) @ inverse
    np.testing.assert_allclose(fit.covariance, expected, rtol=2e-3)


def test_counts_with_a_prior():
    counts = np.array([3, 0, 5, 4])
    fit = jaxho.fit(lambda p, x: p, None, counts, 1.0, noise="poisson", priors={"p": (2, 0.5)})
    mean = float(fit.params)
    assert 4 - 12 / mean + (mean - 2) / 0.25 == pytest.approx(0, abs=1e-7)
    assert fit.stderr == pytest.approx((4 / mean + 4) ** -0.5) and fit.dof == 4


def test_blocks_of_rows_share_one_prior():
    x = np.linspace(0, 4, 30_001)
    y, design = 1 + 2 * x + 3 * np.sin(999 * x), np.stack([np.ones_like(x), x], axis=1)
    fit = jaxho.fit(line, x, y, START, priors=PRIOR, pointwise=True, jit=False)
    assert_posterior(fit, posterior(y, design=design))
    assert fit.dof == 30_000 and fit.solution.residual.shape == y.shape


def test_derivatives_reach_the_prior_and_the_estimated_noise():
    def total(values):
        y = LINE + values[1] * WIGGLE
        fit = jaxho.fit(line, X, y, START, priors={"b": (values[0], 0.02)})
        return fit.params["b"] + fit.stderr["a"]

    def expected(values):
        found = posterior(LINE + values[1] * WIGGLE, mean=values[0])
        return found[0][1] + found[1][0]

    at = np.array([2.1, 1.0])
    value, gradient = jax.jit(jax.value_and_grad(total))(at)
    assert value == pytest.approx(expected(at))
    np.testing.assert_allclose(gradient, central_difference(expected, at), rtol=1e-5)


def test_each_fit_of_a_batch_has_its_own_prior_and_noise():
    ys, means = np.stack([LINE, LINE + 20 * WIGGLE, LINE]), np.array([2.1, 1.9, np.nan])
    starts, priors = {"a": np.zeros(3), "b": np.zeros(3)}, {"b": (means, 0.02)}
    fits = jaxho.fit_many(line, X, ys, starts, priors=priors, per_fit="priors", rtol=1e-10)
    for i in range(2):
        assert_posterior(fits[i], posterior(ys[i], mean=means[i]))
    assert fits.solution.status[2] == jaxho.Status.INVALID_OPTIONS


@pytest.mark.parametrize(
    ("start", "priors"),
    [
        (np.zeros(2), {1: (2.1, 0.02)}),
        (np.zeros(2), {"p": ([0, 2.1], [np.inf, 0.02])}),
        ({"line": START}, {"line": PRIOR}),
        ({"line": START}, {"line.b": PRIOR["b"]}),
    ],
)
def test_ways_to_name_a_parameter(start, priors):
    def model(p, x):
        return line(p["line"], x) if isinstance(p, dict) else p[0] + p[1] * x

    assert_posterior(jaxho.fit(model, X, LINE, start, priors=priors, **KNOWN), posterior(LINE, 0.1))


@pytest.mark.parametrize(
    ("priors", "error", "words"),
    [
        ({"c": (0, 1)}, ValueError, "'c', but the parameters"),
        ({"b": (0, 0)}, ValueError, "of b needs.*positive"),
        ({"b": (np.nan, 1)}, ValueError, "of b needs a finite mean"),
        ({"b": ([0, 1], 1)}, ValueError, "of b needs 1"),
        ({"b": 2.0}, TypeError, "pair"),
        ([(0, 1)], TypeError, "dict"),
    ],
)
def test_bad_priors_are_named(priors, error, words):
    with pytest.raises(error, match=words):
        jaxho.fit(line, X, LINE, START, priors=priors)
