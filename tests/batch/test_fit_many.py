"""A batch gives each data set what `fit` gives it."""

import jax
import numpy as np
import pytest

import jaxho
from benchmarks.problems import batches
from jaxho import Status
from jaxho._run import stream
from tests.cases import START, X, Y, central_difference, decay

COUNT = 50_001  # several blocks, and a ragged last one
YS = Y + 0.01 * np.random.default_rng(0).normal(size=(COUNT, 21))
STARTS = np.broadcast_to(START, (COUNT, 2))


def assert_same(batched, single, rtol=1e-5):
    assert batched.success and batched.dof == single.dof
    assert batched.chi2 == pytest.approx(float(single.chi2), rel=rtol)
    np.testing.assert_allclose(batched.params, single.params, rtol=rtol)
    np.testing.assert_allclose(batched.covariance, single.covariance, rtol=100 * rtol)


@pytest.fixture(scope="module")
def clean():
    return jaxho.fit_many(decay, X, YS, STARTS)


def test_a_batch_equals_its_single_fits(clean):
    assert clean.success.all() and clean.params.shape == (COUNT, 2)
    for i in (0, 8191, 8192, COUNT - 1):
        assert_same(clean[i], jaxho.fit(decay, X, YS[i], START))
    assert "50001 of 50001 fits succeeded" in clean.report() and "p[1]" in clean[7].report()
    np.testing.assert_allclose(
        clean[:9].predict() - YS[:9], clean.solution.residual[:9], atol=1e-12
    )


def test_bad_fits_fail_alone(clean):
    ys, starts, bad = YS.copy(), STARTS.copy(), [3, 7, 9, 11]
    starts[3, 1], starts[7, 0], ys[9, 4], starts[11, 1] = -8, np.inf, np.nan, 900
    fits = jaxho.fit_many(decay, X, ys, starts)
    assert fits.solution.status[[7, 9]].tolist() == [Status.NONFINITE_START, Status.INVALID_DATA]
    assert fits.solution.steps[7] == 0
    for i in (3, 11):
        assert fits.success[i] == jaxho.fit(decay, X, ys[i], starts[i], rtol=1e-5).success
        assert not fits.success[i] or fits.chi2[i] == pytest.approx(clean.chi2[i])
    assert fits.success[[3, 11]].any()
    np.testing.assert_allclose(
        np.delete(fits.params, bad, 0), np.delete(clean.params, bad, 0), rtol=1e-12
    )


def test_a_small_batch_takes_the_same_steps_on_the_host(clean, caplog):
    def model(p, x):  # a program that no other test has used
        return p[0] / jax.numpy.exp(p[1] * x)

    with jax.log_compiles():
        few = jaxho.fit_many(model, X, YS[:9], STARTS[:9])
    assert not any("float64[256" in record.message for record in caplog.records)
    np.testing.assert_array_equal(few.solution.steps, clean.solution.steps[:9])
    np.testing.assert_allclose(few.params, clean.params[:9], rtol=1e-10)
    np.testing.assert_allclose(few.stderr, clean.stderr[:9], rtol=1e-8)


def test_spectra_of_fifteen_parameters_end_in_the_first_stage():
    family = batches.spectra(20)
    fits = jaxho.fit_many(*family[:4], rtol=1e-7, jit=True)
    assert fits.success.all() and fits.solution.jacobian_evals.max() < 12
    assert_same(fits[7], jaxho.fit(*family[:2], family.ys[7], family.starts[7]))


def test_a_memory_map_streams_with_a_progress_bar(clean, tmp_path, capsys):
    np.save(tmp_path / "ys.npy", YS)
    fits = jaxho.fit_many(decay, X, np.load(tmp_path / "ys.npy", "r"), STARTS, progress=True)
    np.testing.assert_array_equal(fits.params, clean.params)
    assert "100%" in capsys.readouterr().err


def test_an_interrupt_hands_back_what_is_finished(clean, monkeypatch):
    def interrupt(self, count):
        raise KeyboardInterrupt

    monkeypatch.setattr(stream.tqdm, "update", interrupt)
    with pytest.warns(UserWarning, match="Interrupted"):
        fits = jaxho.fit_many(decay, X, np.tile(YS, (4, 1)), np.tile(STARTS, (4, 1)))
    done = fits.solution.status != Status.UNFINISHED
    assert 0 < done.sum() < done.size and np.isnan(fits.params[~done]).all()
    np.testing.assert_allclose(fits.params[done], np.tile(clean.params, (4, 1))[done], rtol=1e-12)


def test_own_predictors_weights_and_bounds_with_gaps_and_a_fixed_parameter():
    def model(p, x):
        return decay(p, x) + p[2]

    rng, count = np.random.default_rng(1), 40
    xs, sigmas = X * rng.uniform(0.5, 1.5, (count, 1)), rng.uniform(0.5, 2, (count, 21))
    ys = np.where(rng.random((count, 21)) < 0.1, np.nan, YS[:count])
    starts, upper = np.tile([1, 0.1, 0.01], (count, 1)), np.full((count, 3), [9, 0.7, 9])
    options = {"nan_policy": "omit", "fixed": ["p[2]"], "loss": "soft_l1"}
    own = {"sigma": sigmas, "bounds": (0 * upper, upper), "per_fit": ("x", "sigma", "bounds")}
    fits = jaxho.fit_many(model, xs, ys, starts, keep_residuals=False, jit=True, **own, **options)
    assert 0 < fits.solution.active_bounds.sum() < count and fits.solution.residual is None
    for i in range(count):
        own = {"sigma": sigmas[i], "bounds": (0 * upper[i], upper[i])}
        assert_same(fits[i], jaxho.fit(model, xs[i], ys[i], starts[i], **own, **options))


def test_a_large_float32_poisson_batch_against_float64_single_fits():
    family = batches.spots(65_536, "poisson")
    fits = jaxho.fit_many(family.model, *map(np.float32, family[1:4]), noise="poisson")
    assert fits.params.dtype == np.float32 and fits.success.all()
    assert np.abs((fits.params - family.truths) / fits.stderr).max() < 6.5
    for i in range(0, 65_536, 997):
        one = jaxho.fit(family.model, family.x, family.ys[i], family.starts[i], noise="poisson")
        assert np.abs((fits.params[i] - one.params) / one.stderr).max() < 0.01


def test_under_jit_and_grad_with_a_bad_fit():
    starts = STARTS[:256].copy()
    starts[3, 1], starts[7, 0] = -8, np.inf

    def total(ys, stretch):
        fits = jaxho.fit_many(lambda p, x: decay(p, stretch * x), X, ys, starts, rtol=1e-10)
        return jax.numpy.where(fits.success, fits.params[:, 1], 0).sum()

    value, (by_y, by_stretch) = jax.jit(jax.value_and_grad(total, (0, 1)))(YS[:256], 1.0)
    assert by_stretch == pytest.approx(-float(value), rel=1e-8) and not by_y[7].any()
    expected = central_difference(lambda y: jaxho.fit(decay, X, y, START).params[1], YS[8], 1e-4)
    np.testing.assert_allclose(by_y[8], expected, atol=1e-6)


def test_many_parameters_and_chosen_options():
    def model(p, x):
        return p @ np.cos(np.outer(np.arange(14), np.arange(21) / 7))

    fits = jaxho.fit_many(model, None, YS[:5], np.zeros((5, 14)), damping=jaxho.Sweep(3), rtol=1e-9)
    assert_same(fits[4], jaxho.fit(model, None, YS[4], np.zeros(14)))


def by_lapack(p, x):
    return jax.numpy.linalg.solve(np.eye(21) + p * jax.numpy.diag(x), np.ones(21))


def with_lapack_in_its_derivative(p, x):
    def tangent_solve(linear, right):
        return jax.numpy.linalg.solve(jax.jacfwd(linear)(right), right)

    def root(function, guess):
        return 1 / (1 + p * x)

    return jax.lax.custom_root(lambda y: (1 + p * x) * y - 1, x, root, tangent_solve)


@pytest.mark.parametrize(
    ("model", "count"), [(by_lapack, 600), (with_lapack_in_its_derivative, 4096)]
)
def test_a_model_that_calls_lapack_runs_one_fit_at_a_time(monkeypatch, model, count):
    pools, original = [], stream.stream
    monkeypatch.setattr(stream, "stream", lambda *given: pools.append(given[4]) or original(*given))
    fits = jaxho.fit_many(model, X, np.tile(1 / (1 + 2 * X), (count, 1)), np.ones(count))
    np.testing.assert_allclose(fits.params, 2, rtol=1e-6)
    assert pools == [1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"p0s": STARTS[:-1]}, "p0s has shape"),
        ({"ys": YS[:0]}, "empty"),
        ({"per_fit": ["y"]}, "per_fit"),
        ({"sigma": YS}, "per_fit"),
        ({"x": X[:, None]}, "shape"),
    ],
)
def test_nothing_is_guessed_from_shapes(changes, words):
    with pytest.raises(ValueError, match=words):
        jaxho.fit_many(decay, **({"x": X, "ys": YS, "p0s": STARTS} | changes))


def test_a_batch_runs_with_jit_disabled(clean):
    for jit in (True, False):
        with jax.disable_jit():
            fits = jaxho.fit_many(decay, X, YS[:70], STARTS[:70], jit=jit)
        np.testing.assert_allclose(fits.params, clean.params[:70], rtol=1e-10)
