import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxho
from jaxho._linear.dense import Spectral
from tests.cases import START, WIGGLE, X, Y, central_difference, decay_residual

INF = np.inf


def bounded(start, lower, upper, y=Y):
    bounds = jnp.asarray(lower, float), jnp.asarray(upper, float)
    return jaxho.solve(decay_residual, jnp.asarray(start, float), (X, y), bounds=bounds)


def test_a_start_on_a_bound_leaves_it_or_stays_exactly_on_it():
    free = bounded([1, 0], [-INF, 0], [INF, INF])
    np.testing.assert_allclose(free.x, [3, 0.7], rtol=1e-10)
    held = bounded([1, 0.5], [-INF, -INF], [INF, 0.5])
    assert held.success and held.x[1] == 0.5 and held.x[0] == pytest.approx(2.570685, rel=1e-6)
    np.testing.assert_array_equal([free.active_bounds, held.active_bounds], [[0, 0], [0, 1]])


@np.errstate(all="ignore")
def test_a_held_unknown_adds_no_direction_to_the_factorisation():
    rng = np.random.default_rng(0)
    for held in range(5):
        matrix = rng.normal(size=(12, 5)) * (np.arange(5) != held)
        values = Spectral.of(
            matrix, np.linalg.norm(matrix, axis=0), np.ones(12), np.zeros(12), np.finfo(float).eps
        ).values
        assert np.count_nonzero(values) == 4


def test_equal_bounds_hold_an_unknown_and_a_corner_is_a_success():
    assert bounded([1, 0.5], [0, 0.5], [9, 0.5]).x[0] == pytest.approx(2.570685, rel=1e-6)
    corner = bounded([0.5, 2], [0, 1], [1, 3])
    assert corner.success
    np.testing.assert_array_equal([corner.x, corner.active_bounds], [[1, 1], [1, -1]])


@pytest.mark.parametrize(("lower", "upper"), [([2, 0], [9, 9]), ([0, 1.5], [9, 0.5])])
def test_a_start_outside_or_crossed_bounds_are_refused(lower, upper):
    with pytest.raises(ValueError, match="bounds"):
        bounded(START, lower, upper)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correction": jaxho.Stencil(4), "jacobian": "3-point"},
        {"correction": jaxho.Chord(8), "damping": jaxho.Adaptive(), "jacobian": "2-point"},
    ],
)
def test_the_model_is_never_evaluated_outside(options):
    seen = []

    def watched(p):
        jax.debug.callback(lambda bits: seen.append(np.array(bits).view(float)[:, 0]), words(p))
        return decay_residual(p, X, Y)

    def words(p):
        return jax.lax.bitcast_convert_type(jax.lax.stop_gradient(p), np.uint32)

    lower, upper = np.array([0.9, 0.8]), np.array([2.5, 4.0])
    sol = jaxho.solve(watched, np.array([1.0, 4.0]), bounds=(lower, upper), **options)
    jax.effects_barrier()
    assert sol.success and sol.x.tolist() == [2.5, 0.8]
    assert len(seen) >= sol.residual_evals and np.all((lower <= seen) & (seen <= upper))


def test_gradients_at_a_bound_with_respect_to_the_data_and_the_bound():
    @jax.jit
    def outcome(knobs):
        sol = bounded([1, 0.1], [-INF, -INF], [INF, knobs[0]], knobs[1] * Y + WIGGLE)
        return sol.x[0] + 2 * sol.x[1] + sol.cost

    for knobs in np.array([[0.5, 1.0], [0.9, 1.0]]):
        expected = central_difference(outcome, knobs)
        np.testing.assert_allclose(jax.grad(outcome)(knobs), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"correction": jaxho.Chord(8), "damping": jaxho.Adaptive()}]
)
def test_random_bounded_problems_are_optimal_and_as_good_as_scipys(options):
    def residual(p, a, b, y, xp=jnp):
        return a @ p + 0.3 * xp.sin(b @ p) - y

    rng, wins, successes = np.random.default_rng(0), 0, 0
    for _ in range(200):
        a = rng.normal(size=(12, 5)) * rng.uniform(0.3, 3, 5)
        args = a, rng.normal(size=(12, 5)), a @ rng.normal(size=5) + rng.normal(size=12)
        lower, upper = np.where(rng.random((2, 5)) < 0.2, INF, rng.random((2, 5))) * [[-1], [1]]
        start = np.clip(rng.normal(size=5) / 2, lower, upper)
        sol = jaxho.solve(residual, start, args, bounds=(lower, upper), **options)
        peer = optimize.least_squares(residual, start, bounds=(lower, upper), args=(*args, np))
        wins += sol.cost <= peer.cost * (1 + 1e-8)
        successes += int(sol.success)
        x = np.asarray(sol.x)
        matrix = a + 0.3 * np.cos(args[1] @ x)[:, None] * args[1]
        cosines = sol.residual @ matrix / np.linalg.norm(matrix, axis=0) / (2 * sol.cost) ** 0.5
        assert np.all((lower <= x) & (x <= upper))
        assert not sol.success or np.abs(np.clip(x - cosines, lower, upper) - x).max() < 2e-6
    assert wins >= 196 and successes >= 198
