"""Equal bounds, zero weights, slips, robust errors, sizes, and results that travel."""

import copy
import math
import pickle
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from tests.cases import START, WIGGLE, X, Y, central_difference, decay, numpy_decay, reverse_decay

NOISY = Y + WIGGLE
COVARIANCE = 1e-4 * 0.5 ** np.abs(np.subtract.outer(X, X) / 0.2)


def raised(p, x):
    return decay(p, x) + p[2]


def assert_same(fit, expected):
    assert fit.success and fit.dof == expected.dof
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(fit.stderr, expected.stderr, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, expected.covariance, rtol=1e-6)


def test_equal_bounds_fix_a_parameter():
    start, bounds = np.array([1, 1, 0.5]), ([-np.inf, -np.inf, 0.5], [np.inf, np.inf, 0.5])
    fit = jaxho.fit(raised, X, NOISY + 0.5, start, bounds=bounds)
    assert fit.report() == jaxho.fit(raised, X, NOISY + 0.5, start, fixed="p[2]").report()
    assert fit.dof == 19 and fit.stderr[2] == 0


def test_traced_equal_bounds_and_infinite_sigmas():
    @jax.jit
    def run(held, sigma):
        bounds = [-np.inf, -np.inf, held], [np.inf, np.inf, held]
        return jaxho.fit(raised, X, NOISY + 0.5, np.array([1, 1, 0.5]), sigma=sigma, bounds=bounds)

    fit, kept = run(0.5, np.where(np.arange(21) == 3, np.inf, 1)), np.arange(21) != 3
    assert_same(fit, jaxho.fit(raised, X[kept], NOISY[kept] + 0.5, np.r_[1, 1, 0.5], fixed="p[2]"))
    assert not fit.warnings


@pytest.mark.parametrize("matrix", [False, True])
def test_an_infinite_sigma_deletes_its_row_whatever_that_holds(matrix):
    sigma, kept = COVARIANCE.copy() if matrix else 1 + X, np.arange(21) != 3
    short = jaxho.fit(decay, X[kept], NOISY[kept], START, sigma=sigma[np.ix_(*[kept] * sigma.ndim)])
    sigma[(3,) * sigma.ndim] = np.inf
    x, y = np.where(kept, [X, NOISY], np.nan)
    assert_same(jaxho.fit(decay, x, y, START, sigma=sigma), short)
    x[5] = np.nan
    with pytest.raises(ValueError, match=r"x\[5\]"):
        jaxho.fit(decay, x, y, START, sigma=sigma)


@pytest.mark.parametrize(
    ("model", "note"),
    [
        (lambda p, x: decay(p, x[x < 5]), "jnp.where"),
        (lambda p, x: decay(p, x) if p[0] > 0 else 0, "jnp.where"),
        (lambda x, a, k: a * jnp.exp(-k * x), r"f\(x, \*p\)"),
        (lambda energy, a, k: a * np.exp(-k * energy), r"f\(x, \*p\)"),
        (lambda x, p: decay(p, x), r"model\(params, x\)"),
        (lambda x, *p: decay(p, x), r"model\(params, x\)"),
        (jaxho.BlackBox(lambda x, a, k: a * np.exp(-k * x)), r"f\(x, \*p\)"),
    ],
)
def test_a_slip_gets_a_note_that_says_what_to_write(model, note):
    with pytest.raises((TypeError, ValueError, IndexError), match=note):
        jaxho.fit(model, X, Y, START)


def test_swapped_arguments_that_run_get_a_warning():
    with pytest.warns(UserWarning, match=r"model\(params, x\)"):
        jaxho.fit(lambda x, a: a * jnp.exp(-x), X, Y, 1.0)


def test_errors_and_bands_under_a_loss_with_known_noise():
    rng, x = np.random.default_rng(0), np.linspace(0, 4, 60)
    truth = 3 * np.exp(-0.7 * x)
    clean, fresh = rng.normal(truth, 0.05, (2, 4000, 60))
    spoilt = clean + (rng.random(clean.shape) < 0.15) * rng.choice([-1, 1], clean.shape)
    options = {"sigma": 0.05, "absolute_sigma": True, "loss": "huber", "loss_scale": 0.5}
    for ys in (spoilt, clean):
        fits = jaxho.fit_many(decay, x, ys, np.ones((4000, 2)), keep_residuals=False, **options)
        np.testing.assert_allclose(fits.stderr.mean(axis=0), fits.params.std(axis=0), rtol=0.06)
    for interval, target in (("confidence", truth), ("prediction", fresh)):
        _, lower, upper = fits.predict(interval=interval)
        assert 0.94 < np.mean((lower < target) & (target < upper)) < 0.96

    drawn = fits[0].plot().axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, (clean[0] - fits[0].predict()) / 0.05, atol=1e-9)


def test_an_error_that_dwarfs_its_value_is_named():
    start = {"slope": 1.0, "offset": 1.0}

    def line(p, x):
        return p["slope"] * x + p["offset"]

    def run(y):
        return jaxho.fit(line, X, y, start, jit=False)

    assert "times the value for offset." in run(2 * X + WIGGLE - WIGGLE.mean()).report()
    assert not run(2 * X + WIGGLE + 1).warnings and not run(2 * X).warnings
    fits = [run(y) for y in (2 * X, 2 * X + WIGGLE + 1, 2 * X + WIGGLE - WIGGLE.mean())]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
    assert "for offset. The first is fit 2." in batch.report()
    assert "Warning" not in batch[:2].report()


def test_a_thin_jacobian_builds_no_square():
    x = np.linspace(0, 4, 50_000)
    fit = jaxho.fit(reverse_decay, x, 3 * np.exp(-0.7 * x), START, jit=False)
    np.testing.assert_allclose(fit.predict(interval="confidence").upper, 3 * np.exp(-0.7 * x))
    wide = jaxho.solve(lambda p: jnp.stack([p.mean() - 1, (p * x).mean()]), np.zeros(50_000))
    assert wide.success and wide.cost < 1e-20


@pytest.mark.parametrize("source", ["auto", "forward"])
def test_no_square_is_built_for_the_gradient_of_a_thin_problem(source):
    def wide(t):
        start = np.zeros(50_000)
        return jaxho.solve(lambda p: jnp.stack([p.mean() - t, p[0]]), start, jacobian=source).x[0]

    shapes = re.findall(r"\[(\d+(?:,\d+)*)\]", str(jax.make_jaxpr(jax.grad(wide))(1.0)))
    assert max(math.prod(map(int, shape.split(","))) for shape in shapes) < 1e7


def test_a_million_histories_are_refused():
    ys, starts = np.broadcast_to(Y, (10**6, 21)), np.broadcast_to(START, (10**6, 2))
    with pytest.raises(ValueError, match=r"history=True would take .* GiB"):
        jaxho.fit_many(decay, X, ys, starts, history=True)


def test_a_pickled_fit_keeps_its_numbers_and_its_model_if_it_can():
    fit = jaxho.fit(lambda p, x: decay(p, x), np.arange(21), NOISY, START, priors={0: (3, 1)})
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.report() == fit.report() == pickle.loads(pickle.dumps(loaded)).report()
    for use in (loaded.predict, loaded.plot, loaded.interval):
        with pytest.raises(ValueError, match=r"lacks its model.*lambda"):
            use()
    np.testing.assert_array_equal(copy.deepcopy(fit).predict(), fit.predict())
    for model in (decay, jaxho.BlackBox(numpy_decay)):
        fit = jaxho.fit(model, X, NOISY, START)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())


def test_a_shared_covariance_matrix_is_factored_once():
    ys, sigma = Y + np.outer([1, 2, -3], WIGGLE), COVARIANCE.copy()
    sigma[3, 3] = np.inf

    def run(ys):
        return jaxho.fit_many(decay, X, ys, np.ones((3, 2)), sigma=sigma, rtol=1e-10)

    assert "cholesky" not in str(jax.make_jaxpr(run)(ys))
    assert_same(run(ys)[2], jaxho.fit(decay, X, ys[2], START, sigma=sigma))


def test_gradients_of_errors_pass_through_diffrax():
    def integrated(rate, x):
        term, at = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=x)
        return diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, 4, 0.5, 3.0, rate, saveat=at, max_steps=8, throw=False
        ).ys

    def by_hand(rate, x):
        return jnp.interp(x, np.arange(9) / 2, 3 * (1 - rate / 2) ** np.arange(9))

    def error(model, factor):
        return jaxho.fit(model, X, factor * NOISY, 0.5).stderr

    slope = jax.jit(jax.grad(lambda factor: error(integrated, factor)))(1.1)
    expected = central_difference(lambda factor: error(by_hand, factor), 1.1, 1e-4)
    assert slope == pytest.approx(expected, rel=1e-4)
