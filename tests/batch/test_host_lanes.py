"""The quick stage on NumPy with its fits side by side, against the same fits one at a time."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from jaxho._core import lane_control, on_numpy
from jaxho._fit.batch import schedule

COUNT, RNG, X = 21, np.random.default_rng(0), np.linspace(0, 4, 20)
TRUTH, START = RNG.uniform([20, 0.5, 1], [50, 2, 3], (COUNT, 3)), np.array([30.0, 1, 2])
MEANS = TRUTH[:, :1] * np.exp(-TRUTH[:, 1:2] * X) + TRUTH[:, 2:]
YS, XS, SIGMAS = RNG.normal(MEANS, 0.3), RNG.normal(X, 1e-3, MEANS.shape), MEANS**0.5 / 10
GAPS = YS.copy()
GAPS[3, 4] = GAPS[5] = GAPS[7, 2:] = XS[9, 3] = np.nan
SIGMAS[2, 3], SIGMAS[4, 4] = np.inf, -1
COVARIANCE = 0.09 * 0.5 ** abs(np.arange(20)[:, None] - np.arange(20))
UPPER = np.column_stack([RNG.uniform(29, 45, COUNT), np.full(COUNT, 9), RNG.choice([2, 5], COUNT)])


def decay(p, x):
    return p[0] * jnp.exp(-p[1] * x) + p[2]


FEATURES = {
    "bad data": {"ys": GAPS},
    "own x and sigma, with gaps": {
        "ys": GAPS,
        "x": XS,
        "sigma": SIGMAS,
        "per_fit": ("x", "sigma"),
        "nan_policy": "omit",
    },
    "own covariance": {
        "sigma": COVARIANCE * RNG.uniform(1, 2, (COUNT, 1, 1)),
        "per_fit": "sigma",
        "keep_residuals": False,
    },
    "own bounds": {"bounds": (np.tile([0, 0.8, 2], (COUNT, 1)), UPPER), "per_fit": "bounds"},
    "counts": {"ys": RNG.poisson(MEANS), "noise": "poisson", "fixed": ["p[2]"]},
    "own priors and a loss": {
        "priors": {"p[1]": (TRUTH[:, 1], 0.1)},
        "per_fit": "priors",
        "loss": jnp.log1p,
        "sigma": 0.3,
        "absolute_sigma": True,
    },
    "complex": {
        "model": lambda p, x: p["a"] * jnp.exp(-p["k"] * x) + 2,
        "ys": YS * (1 + 1j),
        "p0s": {"a": 30 + 30j, "k": 1.0},
        "bounds": {"k": (0.7, 5)},
    },
    "fourteen unknowns": {
        "model": lambda p, x: jnp.cos(x[:, None] * jnp.arange(14) * np.pi / 4) @ p,
        "p0s": np.zeros(14),
    },
    "float32": {"ys": np.float32(YS), "x": np.float32(X), "p0s": np.float32(START)},
    "no steps": {"max_steps": 0},
}


@pytest.mark.parametrize("feature", FEATURES)
def test_each_lane_ends_as_it_does_alone(feature, monkeypatch):
    given = {"model": decay, "x": X, "ys": YS, "p0s": START, "jit": False} | FEATURES[feature]
    alone = jaxho.fit_many(**given)
    monkeypatch.setattr(schedule, "_FEWEST_LANES", 2)
    together = jaxho.fit_many(**given)
    assert feature == "no steps" or together.success.mean() > 0.8
    np.testing.assert_array_equal(together.solution.status, alone.solution.status)
    usable = alone.solution.status > jaxho.Status.NONFINITE_START
    for found, expected in zip(
        *(jax.tree.leaves(fits._numbers) for fits in (together, alone)), strict=True
    ):
        found, expected = found[usable], expected[usable]
        assert found.dtype == expected.dtype
        tolerance = 1e-3 if found.dtype == np.float32 else 1e-7
        size = np.max(abs(expected[np.isfinite(expected)]), initial=0)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * size)


def test_the_iteration_is_compiled_once_enough_fits_have_been_asked_for(monkeypatch):
    compiled, streamed = [], schedule._streamed
    monkeypatch.setattr(schedule, "_streamed", lambda *a: compiled.append(1) or streamed(*a))
    monkeypatch.setattr(schedule, "_HOST_BLOCK_VALUES", 2**13)  # blocks of 128 fits
    ys = RNG.normal(3 * X[:7] ** 2, 0.1, (500, 7))

    def call(**options):
        return jaxho.fit_many(lambda p, x: p * x**2, X[:7], ys, 1.0, **options), len(compiled)

    calls = [call(), call(), call(), call(jit=False)]
    assert [count for _, count in calls] == [0, 0, 1, 1]
    for fits, _ in calls:
        np.testing.assert_allclose(fits.params, ys @ X[:7] ** 2 / np.sum(X[:7] ** 4), rtol=1e-9)
        np.testing.assert_allclose(fits.stderr, calls[2][0].stderr, rtol=1e-9)
    with pytest.raises(ValueError, match="jit must be"):
        call(jit="yes")


@pytest.mark.parametrize(("rate", "jit"), [(3.0, False), (0.1, False), (0.1, True)])
def test_a_check_inside_the_model_fails_only_the_trial_that_trips_it(rate, jit):
    def checked(p, x):
        return p[0] * jnp.exp(-equinox.error_if(p[1], p[1] < 0, "a negative rate") * x)

    rates = np.linspace(0.02 if rate > 1 else 0.2, 1, 64)  # from above, some steps overshoot zero
    ys, start = 3 * np.exp(-rates[:, None] * X), np.array([1.0, rate])
    fits = jaxho.fit_many(checked, X, ys + 1e-6 * np.cos(9 * X), start, jit=jit)
    assert fits.success.all()
    np.testing.assert_allclose(fits.params[:, 1], rates, rtol=1e-4)


def test_nested_loops_drop_the_lanes_that_have_ended():
    def collatz(n, weights):
        """The steps to 1, and the sum over the odd numbers on the way times `weights`."""

        def halve(carry):
            return carry[0] / 2, carry[1] + 1

        def odd(carry):
            n, steps, total = carry
            halved = on_numpy.while_loop(is_even, halve, (3 * n + 1, steps + 1))
            return *halved, on_numpy.fuse(jnp.add, total, n * weights)

        return on_numpy.while_loop(lambda carry: carry[0] > 1, odd, (n, np.int32(0), 0 * weights))

    def is_even(carry):
        return np.fmod(carry[0], 2) == 0

    rows = np.arange(1.0, 60, 2), RNG.normal(size=(30, 3))
    found = lane_control.to_rows(collatz(*lane_control.from_rows(rows, 8)))
    assert found[1][13] == 111  # for 27
    for k, row in enumerate(zip(*rows, strict=True)):
        for leaf, expected in zip(found, collatz(*row), strict=True):
            np.testing.assert_allclose(leaf[k], expected, rtol=1e-12)


def test_lanes_cannot_pass_for_one_array():
    lanes = lane_control.from_rows(np.ones((3, 3)), 8)
    for use in (bool, np.asarray):
        with pytest.raises(TypeError, match="lanes"):
            use(lanes)
