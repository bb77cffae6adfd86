"""A hard fit does not keep the other lanes of its batch waiting."""

import numpy as np

import jaxho
from benchmarks.problems import batches
from jaxho import Status
from jaxho._core import search
from tests.cases import X, Y, decay


def test_fits_to_pure_noise_give_up_early(in_lanes):
    spots = batches.spots(200)
    noise = np.random.default_rng(1).normal(10, 10, spots.ys.shape)
    fits = jaxho.fit_many(spots.model, spots.x, noise, spots.starts)
    drifted = fits.solution.status == Status.STALLED
    assert drifted.sum() > 20 and np.mean(fits.solution.status == Status.MAX_STEPS) < 0.1
    assert np.all(fits.chi2 < 1.01 * np.sum((noise - noise.mean(axis=1, keepdims=True)) ** 2, 1))


def test_a_paused_search_goes_on_where_it_was(in_lanes, monkeypatch):
    def solution(attempts):
        monkeypatch.setattr(search, "_ATTEMPTS_BEFORE_PAUSE", attempts)

        def model(p, x):  # a program of its own for each setting
            return decay(p, x) + 0 * x**attempts

        far = np.column_stack([np.full(16, 0.1), np.linspace(-1, 9, 16)])
        return jaxho.fit_many(model, X, np.tile(Y, (16, 1)), far, damping=jaxho.Adaptive()).solution

    paused, whole = solution(1), solution(99)
    assert np.any(whole.residual_evals > 2 * whole.steps)
    np.testing.assert_array_equal(paused.residual_evals, whole.residual_evals)
    np.testing.assert_allclose(paused.cost, whole.cost, rtol=1e-12)
