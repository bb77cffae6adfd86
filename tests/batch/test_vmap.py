"""Under `vmap`, each member gets what its own solve gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from jaxho import Status
from jaxho._run import batch

T = np.linspace(0, 6, 40)
U = np.linspace(-5, 5, 50)


def wave(p, t):
    return p[0] * jnp.sin(p[1] * t + p[2])


def test_random_solves_and_their_gradients_equal_a_loop():
    """Most starts lead to local minima, some onto a bound, and two members cannot be solved."""
    rng, shape = np.random.default_rng(0), (4, 12)
    ys = rng.normal(2 * np.sin(rng.uniform(2, 4, (4, 1)) * T + 0.5), 0.05)
    starts = rng.uniform([0.5, 1.5, -1], [1.5, 4.5, 1], (*shape, 3))
    starts[1, 3, 0], starts[2, 5, 1] = np.nan, 99
    tops = rng.uniform(1.6, 3, shape[1])

    def solve(y, top, start, stretch):
        def residual(p):
            curve = wave(p, stretch * T)
            return curve - y, curve.mean()

        bounds = None, jnp.array([top, 9, 9])
        sol = jaxho.solve(residual, start, bounds=bounds, has_aux=True, rtol=1e-9)
        return sol.x.sum() + sol.aux, (sol.x, sol.status)

    one = jax.value_and_grad(solve, (0, 1, 3), has_aux=True)
    nested = jax.vmap(jax.vmap(one, (None, 0, 0, None)), (0, None, 0, None))
    (_, (x, status)), slopes = jax.jit(nested)(ys, tops, starts, 1.0)
    assert [status[1, 3], status[2, 5]] == [Status.NONFINITE_START, Status.INVALID_BOUNDS]
    assert np.sum(status > 0) >= 44 and np.any(x[..., 0] == tops)
    alone = jax.jit(one)
    for i, j in np.ndindex(shape):
        (_, (own_x, own_status)), own_slopes = alone(ys[i], tops[j], starts[i, j], 1.0)
        assert min(status[i, j], 1) == min(own_status, 1)
        np.testing.assert_allclose(x[i, j], own_x, rtol=1e-6, atol=1e-7)
        for found, expected in zip(slopes, own_slopes, strict=True):
            np.testing.assert_allclose(found[i, j], expected, rtol=1e-4, atol=1e-6)


def test_a_gradient_outside_with_a_constraint_and_chosen_options():
    def nearest(point, radius):
        disc = jaxho.Constraint(lambda p: jnp.sum(p**2), None, radius**2)
        options = {"correction": jaxho.Chord(2), "constraints": [disc]}
        return jaxho.solve(lambda p: p - point, np.ones(2), **options).x

    def total(radius):
        found = jax.vmap(nearest, (0, None))(np.array([[3.0, 4], [0.1, 0.2], [0, -9]]), radius)
        return found.sum(), found

    slope, found = jax.jit(jax.grad(total, has_aux=True))(2.0)
    np.testing.assert_allclose(found, [[1.2, 1.6], [0.1, 0.2], [0, -2]], atol=1e-6)
    assert slope == pytest.approx(0.6 + 0.8 - 1, rel=1e-5)


def peak(p, x):
    return p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def hard_peaks(dtype):
    """Centres far from zero, and data a million times the start.

    Each case is x, y, the start and the truth.
    """
    rng, shifts = np.random.default_rng(0), [1e3, 1e4] if dtype == np.float32 else [5e7, 1e10]
    y = np.exp(-(U**2) / 2) + 0.02 * np.sin(7 * U + 1)
    for shift, off in ((shift, off) for shift in shifts for off in (0.3, -1, 2.3)):
        yield 0.125 * (shift + U), y, [1, 0.125 * (shift + off), 0.125, 0], [1, shift / 8, 1 / 8, 0]
    x = np.linspace(0, 10, 50)
    for _ in range(6):
        y = 1e6 * rng.normal(3 * np.exp(-((x - 5.5) ** 2) / 2) + 1, 0.05)
        yield x, y, [1, 5, 1, 1], [3e6, 5.5, 1, 1e6]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("path", ["fit_many", "vmap"])
def test_no_wrong_answer_is_a_success(dtype, path):
    def model(p, x):  # nothing moves the last point
        return jnp.append(peak(p, x), 0)

    xs, ys, starts, truths = (
        np.array(2 * part, dtype) for part in zip(*hard_peaks(dtype), strict=True)
    )
    ys = np.column_stack([ys, np.repeat([0, 1e6], len(ys) // 2) * ys.max(1)]).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        if path == "vmap":
            solve = jax.vmap(lambda x, y, p0: jaxho.solve(lambda p: model(p, x) - y, p0))
            found = jax.jit(solve)(xs, ys, starts)
        else:
            found = jaxho.fit_many(model, xs, ys, starts, per_fit="x").solution

    def chi2(params):
        return np.sum((np.array(list(map(peak, np.float64(params), xs))) - ys[:, :-1]) ** 2, 1)

    success = np.asarray(found.success)
    assert np.all(chi2(found.x)[success] <= 1.005 * chi2(truths)[success])
    assert success.mean() > 0.7


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_easy_members_need_no_more_than_the_quick_stage(dtype, monkeypatch):
    """The full method gives the same answers, so only the time would show that it ran."""
    counts, x = [], np.linspace(0, 10, 40, dtype=dtype)

    def count_unsure(full, own, unsure, results, width):
        jax.debug.callback(counts.append, unsure.sum())
        return results

    def curve(p):
        return p[0] / (1 + (x - p[1]) ** 2 / p[2])

    monkeypatch.setattr(batch, "_redo", count_unsure)
    ys = dtype(np.random.default_rng(0).normal(curve([4, 5, 1]), 0.1, (256, x.size)))
    sols = jax.vmap(lambda y: jaxho.solve(lambda p: curve(p) - y, dtype([4.4, 5.3, 1.2])))(ys)
    assert sols.success.all() and counts == [0]
