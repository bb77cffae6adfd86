"""Poisson fits whose mean reaches zero, or rounds to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special

import jaxho
from jaxho import Status

BINS, FALLING = np.arange(10.0), np.array([9.0, 8, 6, 5, 4, 2, 1, 0, 0, 0])
LEVEL, BEST = np.array([5.0, 0.0]), [7, -7 / 9]
X, PEAKED = np.linspace(0, 10, 40), np.zeros(40)
PEAKED[12:28] = 1, 2, 8, 10, 16, 19, 18, 22, 12, 6, 4, 1, 2, 0, 0, 1
START = np.array([10, 5, 1, 0.5])
BOTH = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def line(p, x):
    return p[0] + p[1] * x


def peak(p, x, xp=jnp):
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def histogram(p, edges):
    return p[0] * jnp.diff(norm.cdf(edges, p[1], p[2]))


def fit(model, *arrays, dtype=np.float64, many=False, **options):
    x, y, p0 = (np.asarray(array, dtype) for array in arrays)
    if many:
        return jaxho.fit_many(model, x, y[None], p0[None], noise="poisson", **options)[0]
    return jaxho.fit(model, x, y, p0, noise="poisson", jit=False, **options)


def deviance(mean, counts):
    return 2 * special.kl_div(counts, np.maximum(mean, 1e-300)).sum()


@BOTH
@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("start", [LEVEL, [1, 1], [20, -2], [8, -1]], ids=str)
def test_a_line_that_touches_zero(start, many, dtype):
    found = fit(line, BINS, FALLING, start, dtype=dtype, many=many)
    assert found.success and found.chi2 == pytest.approx(7.1640245, abs=1e-4)
    np.testing.assert_allclose(found.params, BEST, rtol=1e-4)
    assert abs(line(np.asarray(found.params), 9)) < 100 * np.finfo(dtype).eps


@BOTH
@pytest.mark.parametrize("width", [0.5, 0.1], ids=["wide", "too narrow to reach the counts"])
def test_a_mean_that_rounds_to_zero(width, dtype):
    sample = np.random.default_rng(0).normal(5, 0.3, 2000)
    counts, edges = np.histogram(sample, 16, (3, 7))
    found = fit(histogram, edges, counts, [1000, 4.9, width], dtype=dtype)
    assert found.success and found.chi2 == pytest.approx(5.333, abs=1e-3)
    np.testing.assert_allclose([found.params[2], found.stderr[2]], [0.29863, 0.00499], atol=1e-5)
    counts, edges = np.histogram(sample, 16, (0, 10))
    found = fit(histogram, edges, counts, [1000, 4.9, width], dtype=dtype)
    assert found.success and found.chi2 == pytest.approx(0.3304, abs=1e-3)


FINE = np.linspace(3, 7, 401)


def by_erf(p, edges):
    """It is not monotonic in float32, so some of its means are negative."""
    return jnp.diff(p[0] / 2 * (1 + jax.scipy.special.erf((edges - p[1]) / (p[2] * 2**0.5))))


def without_cancellation(p, edges):
    z = (edges - p[1]) / p[2]
    return p[0] * jnp.where(z[1:] < 0, jnp.diff(norm.cdf(z)), -jnp.diff(norm.cdf(-z)))


def with_a_stray(total, widths, seed=0):
    counts = np.random.default_rng(seed).poisson(without_cancellation([total, 5, 0.2], FINE))
    counts[np.searchsorted(FINE, 5 + 0.2 * widths)] += 1
    return counts


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("model", [histogram, by_erf])
def test_float32_histograms_whose_tails_are_all_rounding(model, many):
    for seed, (total, widths) in enumerate([(2e5, 5), (2e5, 5.4), (2e5, 5.8), (3e6, 5.6)]):
        data = FINE, with_a_stray(total, widths, seed), [total / 2, 5.1, 0.35]
        best = fit(without_cancellation, *data)
        found = fit(model, *data, dtype=np.float32, many=many)
        assert found.success and np.all(abs(found.params - best.params) < 0.1 * best.stderr)
        np.testing.assert_allclose(found.stderr, best.stderr, rtol=0.01)


def test_a_mean_that_doubles_in_one_rounding_unit_stalls_no_fit():
    edges = np.linspace(3, 7, 2001)
    means = histogram(np.array([2e4, 5, 0.3]), edges)
    data = edges, np.random.default_rng(0).poisson(means, (459, 2000))[-1], [1e4, 5.2, 0.51]
    best, found = (fit(histogram, *data, dtype=dtype) for dtype in (np.float64, np.float32))
    assert found.success and np.all(abs(found.params - best.params) < 0.2 * best.stderr)


def test_a_rough_cost_neither_traps_a_refit_nor_bends_an_interval():
    counts = with_a_stray(2e5, 5.2)
    found = fit(histogram, FINE, counts, [1e5, 5.1, 0.35], dtype=np.float32)
    for side, end in zip((-1, 1), found.interval(0.6827, jit=False), strict=True):
        np.testing.assert_allclose((end - found.params) / found.stderr, side, atol=0.06)
    for k in range(3):
        start, pinned = np.asarray(found.params + found.stderr), np.arange(3) == k
        bounds = [np.where(pinned, start, side) for side in (-np.inf, np.inf)]
        again = fit(histogram, FINE, counts, start, dtype=np.float32, bounds=bounds)
        assert again.success and again.solution.steps < 15


def test_a_count_far_beyond_the_rounded_tail_is_not_dropped():
    data = FINE, with_a_stray(2e5, 9), [1e5, 5.1, 0.5]
    assert not fit(histogram, *data, dtype=np.float32, many=True).success
    best, found = (fit(without_cancellation, *data, dtype=d) for d in (np.float64, np.float32))
    assert found.success and np.all(abs(found.params - best.params) < 0.01 * best.stderr)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_count_where_the_peak_underflows_raises_the_background(bounds):
    counts = np.random.default_rng(0).poisson(peak([4e5, 2, 0.3, 0], X, np))
    counts[-1] = 1
    best, found = (
        fit(peak, X, counts, [3e5, 2.1, 0.4, 0.5], dtype=dtype, bounds=bounds)
        for dtype in (np.float64, np.float32)
    )
    assert found.success and found.params[3] == pytest.approx(float(best.params[3]), rel=0.05)


def test_a_count_that_no_parameters_explain_is_an_error():
    with pytest.raises(ValueError, match="NaN or infinite"):
        fit(lambda p, x: p[0] * x, BINS, FALLING, [1])


@BOTH
@pytest.mark.parametrize("many", [False, True])
def test_a_background_near_zero_and_on_it(many, dtype):
    options = {"dtype": dtype, "many": many, "bounds": (0, None)}
    found = fit(peak, X, PEAKED, START, **options)
    assert found.success and found.chi2 == pytest.approx(12.4949, abs=1e-3)
    found = fit(peak, X, np.where(X > 6.3, 0, PEAKED), START, **options)
    assert found.success and found.params[3] == 0 and 0.5 < 27 * found.stderr[3] < 2


@BOTH
def test_backgrounds_without_bounds_reach_the_constrained_optimum(dtype):
    rng = np.random.default_rng(0)
    for height in (3, 20, 1000) * 2:
        counts = rng.poisson(peak([height, 5, rng.uniform(0.4, 1.2), 0], X, np))
        found = fit(peak, X, counts, [0.7 * height, 5.1, 1, 0.5], dtype=dtype)
        best = optimize.minimize(
            lambda p, counts=counts: deviance(peak(p, X, np), counts),
            np.asarray(found.params, float),
            constraints={"type": "ineq", "fun": lambda p: peak(p, X, np)},
            options={"ftol": 1e-10},
        )
        assert found.success and found.chi2 == pytest.approx(best.fun, abs=2e-3)


def test_errors_are_fishers_wherever_the_mean_is_known():
    counts = np.random.default_rng(0).poisson(50 * np.exp(-2 * X))
    found = fit(lambda p, x: p[0] * jnp.exp(-p[1] * x), X[:20], counts[:20], [1, 1])
    height, rate = np.asarray(found.params)
    slopes = np.stack([1 / height + 0 * X[:20], -X[:20]])
    information = (slopes * height * np.exp(-rate * X[:20])) @ slopes.T
    np.testing.assert_allclose(found.covariance, np.linalg.inv(information), rtol=1e-8)


def test_no_counts_at_all():
    found = fit(lambda p, x: p[0] + 0 * x, BINS, 0 * BINS, [1])
    assert found.success and abs(found.params[0]) < 1e-12
    assert found.stderr[0] == pytest.approx(0.1)
    np.testing.assert_allclose(found.interval(jit=False), [[0], [3.8415 / 20]], atol=1e-4)


def test_every_cost_is_half_a_deviance():
    found = fit(line, BINS, FALLING, LEVEL, starts=2)
    assert 2 * found.minima.cost[0] == pytest.approx(found.chi2)
    history = fit(peak, X, PEAKED, START, history=True).solution.history
    assert 2 * history.cost[0] == pytest.approx(deviance(peak(START, X, np), PEAKED))


def test_with_the_other_options():
    for options in ({"loss": "huber", "loss_scale": 10}, {"priors": {"p[0]": (7, 1)}}):
        np.testing.assert_allclose(fit(line, BINS, FALLING, LEVEL, **options).params, BEST)
    np.testing.assert_allclose(fit(jaxho.BlackBox(line), BINS, FALLING, LEVEL).params, BEST)
    found = fit(line, BINS, FALLING, LEVEL, constraints=jaxho.Constraint(lambda p: p[0], 9, 9))
    np.testing.assert_allclose(found.params, [9, -1])
    assert found.dof == 9 and found.stderr[0] == 0 and len(found.solution.multipliers) == 1
    sparse = fit(line, BINS, FALLING, LEVEL, jacobian=jaxho.Sparse(np.ones((10, 2))))
    assert sparse.solution.status == Status.INFEASIBLE and "below zero" in sparse.report()


def test_batched_derivatives_on_zero_and_clear_of_it():
    def total(counts):
        return line(jaxho.fit(line, BINS, counts, LEVEL, noise="poisson").params, BINS).sum()

    # The fitted total is the counted one, whether the line touches zero or not.
    counts = np.stack([FALLING, FALLING + 3])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(counts)
    np.testing.assert_allclose(values, counts.sum(axis=1))
    np.testing.assert_allclose(slopes[counts > 0], 1, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
@pytest.mark.parametrize("many", [False, True])
def test_a_vast_mean_does_not_pass_for_a_perfect_fit(many):
    def redundant(p, x):  # so that far multiples of each factor are tried
        return p[0] * p[1] * jnp.exp(-p[2] * x)

    found = fit(redundant, BINS, FALLING + 1, [3, 2, 0.5], dtype=np.float32, many=many)
    expected = fit(lambda p, x: p[0] * jnp.exp(-p[1] * x), BINS, FALLING + 1, [6, 0.5])
    assert found.success and found.chi2 == pytest.approx(float(expected.chi2), rel=1e-4)
    np.testing.assert_allclose(np.prod(found.params[:2]), expected.params[0], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
@pytest.mark.parametrize("level", [1e18, 1e20, 1e30, 1e37])
def test_the_deviance_of_a_vast_mean_is_vast(level):
    found = fit(lambda p, x: p[0], [0, 1], [1, 2], [level], dtype=np.float32, max_steps=0)
    np.testing.assert_allclose(abs(found.solution.residual), (2 * level) ** 0.5, rtol=0.1)
