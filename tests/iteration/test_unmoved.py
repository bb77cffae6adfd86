"""Unknowns that end where they began: by a symmetry of the data, or because the start was warm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from benchmarks.problems import batches, starts
from tests.cases import TRUTH, WIGGLE, X

U = np.linspace(-5, 5, 61)
DTYPES = np.float64, np.float32


def doublet(gap, width=0.8):
    y = starts.peaks([1, -gap, width, 1, gap, width], U, np)
    return (y + y[::-1]) / 2


def nested(p, x):
    """Four peaks of ever greater width, each with its own centre."""
    ranks = np.arange(1, 5, dtype=x.dtype)[:, None]
    return jnp.sum(
        p[0] / ranks * jnp.exp(-(((x - p[2:, None]) / (0.6 * p[1] * ranks)) ** 2) / 2), 0
    )


@pytest.mark.parametrize(("dtype", "most"), [(np.float64, 6), (np.float32, 20)])
def test_a_saddle_is_seldom_a_success_although_it_has_magnified_the_rounding(dtype, most):
    """Some of these are too shallow to find, above all in float32."""
    rng = np.random.default_rng(0)
    hessian = jax.jit(jax.hessian(lambda p, y: jnp.sum((nested(p, U) - y) ** 2)))
    fit = jax.jit(lambda y, p0: jaxho.fit(nested, dtype(U), y, p0).solution)
    successes, saddles = 0, 0
    for _ in range(300):
        y = doublet(rng.uniform(0.5, 1.6), rng.uniform(0.5, 1.3))
        sol = fit(dtype(y), dtype([*rng.uniform(0.7, 1.4, 2), 0, 0, 0, 0]))
        if sol.success:
            matrix = np.asarray(hessian(np.float64(sol.x), y))
            sizes = abs(matrix.diagonal()) ** 0.5
            successes += 1
            saddles += np.linalg.eigvalsh(matrix / sizes / sizes[:, None])[0] < -0.01
    assert successes >= 100 and saddles <= most


def test_centres_that_never_move_do_not_hide_the_way_in_which_two_peaks_part():
    rng, wrong, right = np.random.default_rng(0), 0, 0
    fit = jax.jit(lambda y, p0: jaxho.fit(starts.peaks, U, y, p0).solution)
    for _ in range(200):
        y = doublet(rng.uniform(0.4, 0.8), rng.uniform(0.7, 1.3))
        sol = fit(y, np.array([1, 0, 0.7, 0.5, 0, 2]) * rng.uniform(0.7, 1.4, 6))
        right += bool(sol.cost < 1e-8)
        wrong += bool(sol.success & (sol.cost >= 1e-8))
    assert right >= 115 and wrong <= 15


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_a_start_on_the_minimum_costs_a_few_evaluations_in_float32(noise, jit):
    x, truth = np.float32(U), np.float32([3, 1, 0.8, 1])
    for y in np.random.default_rng(0).normal(batches.peak(truth, x, np), noise, (10, x.size)):
        first = jaxho.fit(batches.peak, x, np.float32(y), truth, jit=jit)
        again = jaxho.fit(batches.peak, x, np.float32(y), first.params, jit=jit)
        assert again.success and again.solution.residual_evals <= 8
        np.testing.assert_allclose(again.params, first.params, rtol=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bounds", [None, (0, None), (None, 0)])
@pytest.mark.parametrize("weakness", [1, 0.03])
def test_a_start_on_a_saddle_moves_although_one_direction_alone_leads_down(weakness, bounds, dtype):
    """J is regular, and foretells the cost along every other direction."""

    def residual(p):
        return jnp.array([p[0], p[1], weakness * p[2], 1 - (weakness * p[2]) ** 2])

    sol = jaxho.solve(residual, np.zeros(3, dtype), bounds=bounds)
    assert sol.success and sol.cost == pytest.approx(0.375, rel=1e-4)


# Each has no slope at its start, along one unknown or along all.
LEVEL_AT_ZERO = {
    "rise": (lambda p, x: p[0] * (1 - jnp.exp(-p[1] * x)), [0, 0]),
    "damping": (lambda p, x: p[0] * jnp.exp(-((p[1] * x) ** 2)), [1, 0]),
    "wave": (lambda p, x: p[0] * jnp.sin(p[1] * x), [0, 0]),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("name", LEVEL_AT_ZERO)
def test_a_bound_does_not_hide_a_saddle(name, signs, dtype):
    (model, start), signs = LEVEL_AT_ZERO[name], dtype(signs)
    bounds = np.where(signs > 0, 0, -np.inf), np.where(signs > 0, np.inf, 0)
    y, start = dtype(model(TRUTH, X)), signs * dtype(start)
    fit = jaxho.fit(lambda p, x: model(signs * p, x), dtype(X), y, start, bounds=bounds, jit=False)
    assert fit.success
    np.testing.assert_allclose(signs * fit.params, TRUTH, rtol=1e-4)


RISE = LEVEL_AT_ZERO["rise"][0]


@pytest.mark.parametrize(
    "options",
    [
        {"jit": True},
        {"jacobian": "2-point"},
        {"jacobian": "matrix-free"},
        {"jacobian": jaxho.Sparse(np.ones((X.size, 2), bool))},
        {"pointwise": True, "sigma": 1.0, "sigma_x": 0.01},
    ],
    ids=lambda options: str(list(options.values())[-1])[:11],
)
def test_nor_does_it_on_any_other_path(options):
    fit = jaxho.fit(RISE, X, RISE(TRUTH, X), np.zeros(2), bounds=(0, None), **options)
    assert fit.success
    np.testing.assert_allclose(fit.params, TRUTH, rtol=1e-6)


@pytest.mark.parametrize("shared", [None, ["slope"]])
def test_nor_for_a_faint_curve_among_many(shared):
    def model(p, x):
        return RISE(p["own"], x) + p["slope"] * (x - 2) ** 5

    truths = np.float32(TRUTH) * np.float32([[1, 1]] + [[300, 1]] * 99)
    ys = jax.vmap(RISE, (0, None))(truths, np.float32(X)) + np.float32(WIGGLE) * truths[:, :1] / 30
    start = {"own": truths * (truths[:, :1] > 10), "slope": np.float32(0)}
    bounds = {"own": 0, "slope": None}, None
    fits = jaxho.fit_many(model, np.float32(X), ys, start, bounds=bounds, shared=shared)
    assert fits.success.all()
    np.testing.assert_allclose(fits.params["own"], truths, rtol=0.05)


def test_an_unknown_without_slope_stays_on_a_bound_that_is_a_minimum():
    model = LEVEL_AT_ZERO["damping"][0]
    fit = jaxho.fit(model, X, 1 + X, np.array([1.0, 0]), bounds=(0, None))
    assert fit.success
    np.testing.assert_allclose(fit.params, [3, 0])
