"""Each way for a solve to end, and the inputs that fool other solvers about it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from benchmarks.problems import valley
from jaxho import Status
from tests.cases import START, TRUTH, WIGGLE, X, Y, decay_residual


def gaussian(p, x):
    return p[0] * jnp.exp(-((x - p[1]) ** 2) / (2 * p[2] ** 2))


def line(a):
    return a * X - 5 * X


@pytest.mark.parametrize("start", [1e-13, 0.0, 1e-300, -1e30])
def test_a_start_of_any_size_moves(start):
    sol = jaxho.solve(line, start)
    assert sol.success and sol.x == pytest.approx(5, rel=1e-12)


def peak_residual(p):
    return gaussian(p, X) - gaussian((2, 2, 0.5), X)


@pytest.mark.parametrize("centre", [60.0, 12.0])
def test_a_flat_region_is_no_success(centre):
    sol = jaxho.solve(peak_residual, np.array([1, centre, 0.5]))
    assert not sol.success and "does not respond" in sol.message


@pytest.mark.parametrize("jit", [False, True])
def test_a_step_is_shortened_on_after_the_sweep_has_failed(jit):
    """The residual is flat at the start and steep just beside it, so only a tiny step gains."""
    sol = jaxho.solve(lambda x: jnp.exp(2000 * (x - 1)) - 1, 0.99, jit=jit)
    assert sol.success and sol.x == pytest.approx(1, abs=1e-12)


def test_rejected_steps_are_not_convergence():
    sol = jaxho.solve(jnp.arctan, 10.0)
    assert sol.success and abs(sol.x) < 1e-12


def test_float32_stops_at_its_precision_and_says_so():
    x, y, start = (np.float32(values) for values in (X, Y + WIGGLE, START))
    sol = jaxho.solve(decay_residual, start, (x, y), rtol=1e-12)
    exact = jaxho.solve(decay_residual, START, (X, Y + WIGGLE))
    assert sol.x.dtype == np.float32 and sol.steps <= 30
    assert sol.status == Status.PRECISION_LIMIT and "precision" in sol.message
    np.testing.assert_allclose(sol.x, exact.x, rtol=1e-5)


def test_a_nan_trial_is_dropped():
    sol = jaxho.solve(lambda a: (jnp.log(a) - np.log(0.01)) * X, 5.0)
    assert sol.success and sol.x == pytest.approx(0.01, rel=1e-10)


def test_a_nan_at_the_start_is_an_error_or_a_status():
    def run(start):
        return jaxho.solve(lambda p: p[0] * jnp.sqrt(X - p[1]) - 2 * np.sqrt(X + 1), start)

    with pytest.raises(ValueError, match="start"):
        run(START)
    sol = jax.jit(run)(START)
    assert sol.status == Status.NONFINITE_START and "start" in sol.message
    np.testing.assert_array_equal(sol.x, START)


def test_a_nan_in_the_autodiff_jacobian_is_repaired():
    sol = jaxho.solve(lambda d: jnp.sqrt(d * X) - np.sqrt(3 * X), 1.0)
    assert sol.success and sol.x == pytest.approx(3, rel=1e-10)


@pytest.mark.parametrize(("height", "time"), [(1e-9, 1e-9), (1e120, 1e-100), (1e-150, 1e80)])
def test_sizes_do_not_matter(height, time):
    units = np.array([height, 1 / time])
    sol = jaxho.solve(decay_residual, START * units, (X * time, Y * height))
    assert sol.success
    np.testing.assert_allclose(sol.x, TRUTH * units, rtol=1e-9)


def test_the_step_limit_returns_the_best_point_and_a_history():
    sol = jaxho.solve(valley.valley, valley.FLOOR_START, (1e8,), max_steps=7, history=True)
    assert sol.status == Status.MAX_STEPS and sol.steps == 7 and "max_steps" in sol.message
    assert np.all(np.diff(sol.history.cost) < 0)
    np.testing.assert_array_equal(sol.history.x[np.array([0, -1])], [valley.FLOOR_START, sol.x])


def test_history_has_a_fixed_size_and_progress_shows_under_jit(capfd):
    def run(y):
        return jaxho.solve(decay_residual, START, (X, y), max_steps=40, history=True, progress=True)

    sol = jax.block_until_ready(jax.jit(run)(Y + WIGGLE))
    jax.effects_barrier()
    assert sol.history.cost.shape == (41,) and np.isfinite(sol.history.cost).sum() == sol.steps + 1
    assert f"step {sol.steps}  cost {sol.cost:.6e}" in capfd.readouterr().err


def test_a_wrong_jacobian_stalls_and_is_no_success():
    sol = jaxho.solve(lambda p: p - 1, np.array([3.0, 4.0]), jacobian=lambda p: -jnp.eye(2))
    assert sol.status == Status.STALLED and "Jacobian" in sol.message
    np.testing.assert_array_equal(sol.x, [3, 4])


def test_a_jacobian_that_is_not_finite_has_its_own_status():
    sol = jaxho.solve(lambda p: p - 1, 3.0, jacobian=lambda p: jnp.nan * p)
    assert sol.status == Status.NONFINITE_JACOBIAN and sol.x == 3


def test_undamped_steps_are_newtons_and_a_divergence_returns_the_best_point():
    options = {"correction": jaxho.Autodiff(1), "damping": jaxho.Undamped(), "history": True}
    sol = jaxho.solve(jnp.arctan, 1.0, max_steps=20, **options)
    assert sol.success and sol.history.x[1] == pytest.approx(1 - 2 * np.arctan(1))
    sol = jaxho.solve(jnp.arctan, 2.0, max_steps=20, **options)
    assert not sol.success and sol.x == 2 and abs(sol.history.x[1]) > 3


def test_wide_and_rank_deficient_problems():
    wide = jaxho.solve(lambda p: jnp.sum(p**2) - 4, np.array([1.0, 2.0, 3.0]))
    assert wide.success and np.linalg.norm(wide.x) == pytest.approx(2)
    twin = jaxho.solve(lambda p: (p[0] + p[1] - 2) * X + WIGGLE, np.array([5.0, 1.0]))
    assert twin.success and twin.x.sum() == pytest.approx(2 - X @ WIGGLE / (X @ X))


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)


def test_warm_starts_on_noisy_data_spend_little_on_corrections():
    """Noise makes each step miss its forecast by a percent, which no correction can mend."""
    truth, x, rng = np.array([2, 2, 0.5]), np.linspace(0, 4, 64), np.random.default_rng(0)
    frames = rng.normal(gaussian(truth, x), 0.05, (30, x.size))
    found = [jaxho.fit(gaussian, x, y, truth, jit=False).solution for y in frames]
    assert all(sol.success for sol in found)
    assert sum(sol.residual_evals for sol in found) < 1.5 * sum(sol.jacobian_evals for sol in found)
