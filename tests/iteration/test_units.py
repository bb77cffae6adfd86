"""A success is a minimum, whatever the units and wherever zero is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxho
from benchmarks.problems import units
from jaxho import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
U = np.linspace(-5, 5, 50)


def peak(p, x):
    return p[0] * jnp.exp(-((x - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3]


def edge(p, x):
    return jnp.where(x < p[0], p[1], p[2])


def one(model, x, y, start, dtype, **options):
    fit = jaxho.fit(model, dtype(x), dtype(y), np.array(start, dtype), **options)
    return fit.params, fit.chi2, fit.solution.status


def in_a_batch(model, x, y, start, dtype, **options):
    ys, starts = np.array([y, y], dtype), np.array([start, start], dtype)
    fits = jaxho.fit_many(model, dtype(x), ys, starts, **options)
    return fits.params[0], fits.chi2[0], fits.solution.status[0]


alone_and_batched = pytest.mark.parametrize("run", [one, in_a_batch])


@both_precisions
@pytest.mark.parametrize("path", units.PATHS)
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**31), st.sampled_from(list(units.SHAPES)), st.integers(1, 15))
def test_every_path_reaches_the_minimum_of_plain_units(path, dtype, seed, family, subset):
    curves = units.draw(seed, family, subset, dtype, count=6)
    with jax.enable_x64(dtype is np.float64):
        assert units.verdicts(path, curves) == ["right"] * 6


def test_the_judge_of_that_notices_a_miss():
    curves = units.draw(0, "Gaussian", 15, np.float64, count=1)
    assert curves.excess(0, curves.start[0]) > 100 * units.TOLERANCE


@alone_and_batched
@pytest.mark.parametrize(
    ("centre", "width", "dtype"),
    [(2459000, 0.05, np.float64), (-1.7e9, 1e-3, np.float64), (6563, 0.12, np.float32)],
)
def test_a_position_far_from_zero(run, centre, width, dtype):
    y, start = np.exp(-(U**2) / 2) + 0.02 * np.sin(7 * U + 1), [1, centre + 2.3 * width, width, 0]
    _, chi2, status = run(peak, centre + width * U, y, start, dtype, fixed=np.arange(4) != 1)
    assert status > 0 and chi2 < 0.0102


@both_precisions
@alone_and_batched
@pytest.mark.parametrize("size", [1e2, 1e6, 1e9])
def test_a_start_far_below_the_data_does_not_leap_onto_a_plateau(run, size, dtype):
    x = np.linspace(0, 10, 40)
    for seed in range(10):
        y = size * np.random.default_rng(seed).normal(peak((3, 5.5, 1, 1), x), 0.05)
        params, _, status = run(peak, x, y, [1, 5, 1, 1], dtype)
        assert status > 0 and abs(params[1] - 5.5) < 0.05


def sigmoid(p, x):
    return jax.nn.sigmoid(p[1] * (x - p[0]))


def saturation(p, x):
    return p[0] * (1 - jnp.exp(-(x + p[2]) / p[1]))


@both_precisions
@alone_and_batched
@pytest.mark.parametrize(
    ("model", "x", "truth", "noise", "start", "least"),
    [
        (sigmoid, np.arange(0, 201.0, 20), (105, 0.05), 0.01, (100, 5), 0.00111),
        (saturation, [0, 0, 450, 1050, 2e3, 2550], (6.5, 1700, 5), 0.03, (1, 1, 1), 0.00514),
    ],
)
def test_a_plateau_on_which_one_point_responds(run, model, x, truth, noise, start, least, dtype):
    y = model(truth, np.array(x)) + noise * (-1.0) ** np.arange(len(x))
    _, chi2, status = run(model, x, y, start, dtype)
    assert status > 0 and chi2 < least


@alone_and_batched
def test_no_direction_is_dropped_while_the_cost_falls_along_it(run):
    x = np.arange(1990, 2021.0)
    y = 0.01 * (x - 2000) ** 2 + 0.1 * np.sin(7 * x)
    _, chi2, status = run(lambda p, x: p[0] + p[1] * x + p[2] * x**2, x, y, [1, 1, 1], np.float32)
    assert status > 0 and chi2 < 0.15


@pytest.mark.parametrize("jit", [False, True])
def test_rows_of_unlike_size(jit):
    sizes = np.geomspace(1e-10, 1e10, 150)
    solution = jaxho.solve(lambda p: sizes * (p - 1), np.zeros(150), jit=jit)
    assert solution.success
    np.testing.assert_allclose(solution.x, 1, rtol=1e-10)


@both_precisions
@alone_and_batched
def test_a_large_residual_that_nothing_moves(run, dtype):
    x = np.linspace(0, 10, 40)
    y = np.where(x > 0, 3 * x * np.exp(-0.7 * x), 1e6)
    params, _, status = run(
        lambda p, x: p[0] * x * jnp.exp(-p[1] * x),
        x,
        y,
        [1, 1],
        dtype,
        sigma=0.05,
        absolute_sigma=True,
    )
    assert status > 0
    np.testing.assert_allclose(params, [3, 0.7], rtol=1e-3)


@both_precisions
@alone_and_batched
def test_a_run_to_where_the_model_is_deaf_fails_but_redundancy_does_not(run, dtype):
    x = np.linspace(0, 4, 21)
    spike = np.where(x > 0, -0.01, 3)  # best met by an infinite rate
    assert run(lambda p, x: p[0] * jnp.exp(-p[1] * x), x, spike, [1, 1], dtype)[2] in (
        Status.NO_RESPONSE,
        Status.MAX_STEPS,
    )
    y = 2 * x + 0.01 * (-1.0) ** np.arange(21)
    params, _, status = run(lambda p, x: (p[0] + p[1]) * x, x, y, [3, 1], dtype)
    assert status > 0 and sum(params) == pytest.approx(2, rel=1e-3)


@alone_and_batched
@pytest.mark.parametrize(("bend", "passes"), [(1 / 500, True), (1 / 50, False)])
@pytest.mark.parametrize(
    ("model", "start", "curve", "limit"),
    [
        (
            lambda p, x: p[0] * x / (p[1] ** 2 + x),
            [1, 1],
            lambda x, bend: 2 * x + bend * x**2,
            lambda x: [x],
        ),
        (
            lambda p, x: p[0] * jnp.exp(-(p[1] ** 2) * x) + p[2],
            [1, 1, 1],
            lambda x, bend: 3 - x / 2 - bend * x**2,
            lambda x: [x, x**0],
        ),
    ],
)
def test_a_valley_that_levels_out_at_infinity_is_followed_to_its_cost(
    run, model, start, curve, limit, bend, passes
):
    """It fails if the bend that the model cannot follow makes up most of that cost."""
    x = np.linspace(0.1, 4, 30)
    y = curve(x, bend) + 0.01 * np.sin(17 * x**2)
    _, chi2, status = run(model, x, y, start, np.float64)
    assert status > 0 if passes else status == Status.NO_RESPONSE
    assert chi2 == pytest.approx(np.linalg.lstsq(np.transpose(limit(x)), y)[1][0], rel=1e-4)


@both_precisions
@pytest.mark.parametrize(
    ("model", "start", "curve"),
    [
        (peak, [2, 5, 2, 1], lambda x: 3 - (x - 5) ** 2 / 20),
        (lambda p, x: p[0] * jnp.exp(-p[1] * x) + p[2], [2, 0.3, 1], lambda x: 3 - x / 5),
        (lambda p, x: p[0] * x ** p[1] + p[2], [1, 0.5, 0], np.log),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
def test_noise_does_not_slow_the_way_along_a_narrow_valley(model, start, curve, dtype):
    """The data are a limit of the model, so its minimum lies far out or at infinity."""
    x, failures = np.linspace(0.2, 8, 60), 0
    for noise in np.random.default_rng(0).normal(0, 0.02, (12, x.size)):
        fit = jaxho.fit(model, *map(dtype, (x, curve(x) + noise, start)), max_steps=200, jit=False)
        assert fit.solution.status != Status.MAX_STEPS and fit.chi2 < 1.02 * noise @ noise
        failures += not fit.success
    assert failures <= (dtype is np.float32)  # which can lose the direction before the cost levels


@pytest.mark.parametrize(("centre", "width"), [(2459000, 0.05), (1.7e9, 0.5)])
def test_a_black_box_far_from_zero_has_the_errors_of_autodiff(centre, width):
    x, y = centre + width * U, np.exp(-(U**2) / 2) + 0.02 * np.sin(7 * U + 1)
    start = np.array([0.8, centre + width, 1.2 * width, 0])
    box = jaxho.BlackBox(lambda p, x: p[0] * np.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3])
    fit, exact = jaxho.fit(box, x, y, start), jaxho.fit(peak, x, y, start)
    assert fit.success and fit.chi2 == pytest.approx(float(exact.chi2), rel=1e-5)
    np.testing.assert_allclose(fit.stderr, exact.stderr, rtol=1e-3)


@both_precisions
@alone_and_batched
@pytest.mark.parametrize("zero", [0, 2000])
def test_an_edge_with_no_slope_is_found_far_from_zero_too(run, zero, dtype):
    y = np.where(U < 1, 1, 2) + 0.02 * np.sin(7 * U + 1)
    for start in (-2.3, 2.6, 3.1):
        params, chi2, status = run(edge, zero + U, y, [zero + start, 0.5, 2.5], dtype)
        assert status > 0 and chi2 < 0.011
        np.testing.assert_array_equal(zero + U < params[0], U < 1)
