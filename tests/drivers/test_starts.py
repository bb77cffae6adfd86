"""Many starts find the lowest minimum, and say when there are others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from jaxho._run.starts import Minima, merge_copies
from tests.cases import START, X, Y, decay

T = np.linspace(0, 6, 40) ** 1.1
NOISE = 0.02 * np.random.default_rng(0).normal(size=40)
WAVE = 2 * np.sin(3 * T) + NOISE


def wave(p, t):
    return p["height"] * jnp.sin(p["frequency"] * t)


def four_roots(p):
    return jnp.stack([p[0] ** 2 + p[1] - 11, p[0] + p[1] ** 2 - 7])


@pytest.mark.parametrize("jit", ["auto", False])
def test_all_roots_are_listed_with_their_counts(jit):
    sol = jaxho.solve(four_roots, np.ones(2), bounds=(-6, 6), starts=32, jit=jit)
    assert sol.success and len(sol.minima) == 4 and sol.minima.count.sum() >= 28
    np.testing.assert_allclose(sol.x, [3, 2])  # in a tie, the given start wins
    np.testing.assert_allclose(
        sorted(minimum.x[0] for minimum in sol.minima), [-3.77931, -2.80512, 3, 3.58443], rtol=1e-4
    )


def test_a_lower_minimum_is_found_and_repeats():
    start, bounds = {"height": 1.0, "frequency": 1.0}, (0, {"frequency": 6})
    alone = jaxho.fit(wave, T, WAVE, start, bounds=bounds)
    first, again = (jaxho.fit(wave, T, WAVE, start, bounds=bounds, starts=32) for _ in range(2))
    assert alone.chi2 > 100 * first.chi2 and first.success and not first.warnings
    assert first.params["frequency"] == pytest.approx(3, abs=0.01)
    assert (
        first.params == again.params and first.minima.x["frequency"][0] == first.params["frequency"]
    )
    assert len(first.minima) > 2 and (np.diff(first.minima.cost) > 0).all()


@pytest.mark.parametrize(
    "starts",
    [
        {"height": np.ones(2), "frequency": np.array([np.nan, 2.9])},
        [{"height": 1, "frequency": 5}, {"height": 1, "frequency": 2.9}],
    ],
)
def test_own_starts_join_the_given_one(starts):
    start = {"height": 2.0, "frequency": 1.0}
    fit = jaxho.fit(wave, T, WAVE, start, starts=starts, fixed=["height"], jit=False)
    assert fit.params["frequency"] == pytest.approx(3, abs=0.01)
    assert (fit.minima.x["height"] == 2).all() and fit.minima.count[0] == 1


def test_one_start_is_the_plain_solve_and_a_bad_one_is_survived():
    plain, one = (jaxho.fit(decay, X, Y, START, starts=count, jit=False) for count in (None, 1))
    assert (one.params == plain.params).all() and plain.minima is None
    sol = jaxho.solve(lambda p: jnp.log(p) - 1, -1.0, starts=np.array([-2, 5.0]), jit=False)
    assert sol.success and sol.x == pytest.approx(np.e)
    with pytest.raises(ValueError, match="NaN"):
        jaxho.solve(lambda p: jnp.log(p), -1.0, starts=np.array([-2.0]), jit=False)


def test_a_black_box_stays_within_its_bounds():
    seen = []

    def residual(p):
        seen.append(p)
        return np.array([np.sin(3 * p), (p - 3.1) / 5])

    sol = jaxho.solve(jaxho.BlackBox(residual), 1.0, bounds=(0.5, None), starts=16)
    assert sol.x == pytest.approx(3.14, abs=0.01) and min(seen) >= 0.5


def test_an_alias_is_a_rival_but_a_swap_is_not():
    t = np.arange(40.0)
    start, alias = {"height": 2.0, "frequency": 1.0}, [{"height": 2.0, "frequency": 1 + 2 * np.pi}]
    fit = jaxho.fit(wave, t, 2 * np.sin(t) + NOISE, start, starts=alias, jit=False)
    assert "Another minimum fits about as well: minima[1]" in fit.report()

    def decays(p, t):
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)

    truth = np.array([5, 3, 2, 0.3])
    fit = jaxho.fit(
        decays, T, decays(truth, T) + NOISE, truth, starts=[np.roll(truth, 2)], jit=False
    )
    assert len(fit.minima) == 2 and not fit.warnings


@pytest.mark.parametrize(
    ("dtype", "centre", "unit"),
    [(np.float64, 0, 1), (np.float64, 1000, 1), (np.float64, 4e3, 1e-6), (np.float32, 4e3, 1)],
)
def test_minima_are_told_apart_wherever_zero_is(dtype, centre, unit):
    def peak(p, x):
        return p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)

    u = np.linspace(-5, 5, 81)
    y = peak([1, -2, 0.4], u) + peak([1, 2, 0.4], u)
    low, start, high = ([0.1, -5, 0.2], [1, 1.5, 0.5], [2, 5, 0.8]) * np.array([1, unit, unit])
    low, start, high = (dtype(np.add(row, [0, centre, 0])) for row in (low, start, high))
    with jax.enable_x64(dtype == np.float64):
        x = dtype(centre + unit * u)
        fit = jaxho.fit(peak, x, dtype(y), start, bounds=(low, high), starts=16)
        assert "Another minimum fits about as well" in fit.report()
    found = (np.float64(fit.minima.x[:, 1]) - centre) / unit
    np.testing.assert_allclose(sorted(found[:2]), [-2, 2], atol=0.01)
    assert np.sum(abs(abs(found) - 2) < 0.1) == 2 and fit.minima.count[:2].sum() >= 8


def test_copies_are_merged_by_their_errors():
    x = 1e9 + np.array([[0], [4], [1e-3], [np.nan]])
    minima = Minima(x, np.array([1, 1, 1, np.inf]), np.int32([3, 2, 1, 0]))
    assert merge_copies(minima, np.array([0.1])).count.tolist() == [4, 2]


def test_a_model_with_a_standard_form_lists_each_minimum_once():
    model, start = jaxho.models.Gaussian(), {"height": 2.0, "centre": 3.0, "width": 1.0}
    y = model(start, T) + NOISE
    fit = jaxho.fit(model, T, y, start, starts=[start | {"width": -1.0}], jit=False)
    assert fit.minima.count.tolist() == [2] and fit.minima.x["width"] > 0


def test_gradients_flow_through_the_winner_under_jit_and_vmap():
    def lowest(target):
        def residual(p):
            return jnp.stack([jnp.sin(3 * p), (p - target) / 5])

        return jaxho.solve(
            residual,
            1.0,
            bounds=(0, 7),
            starts=16,
            correction=jaxho.Chord(1),
            damping=jaxho.Sweep(1),
        ).x

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(lowest)))(np.array([1, 4, 6]) * np.pi / 3)
    np.testing.assert_allclose(found, np.array([1, 4, 6]) * np.pi / 3, rtol=1e-8)
    np.testing.assert_allclose(slopes, 1 / 226, rtol=1e-6)


def test_each_fit_of_a_batch_gets_its_own_lowest():
    frequencies = np.array([1.0, 2, 3, 4, 5])
    ys = 2 * np.sin(frequencies[:, None] * T) + NOISE
    ys[1, 0] = np.nan
    start = {"height": np.ones(5), "frequency": np.ones(5)}
    fits = jaxho.fit_many(wave, T, ys, start, bounds=(0, {"frequency": 6}), starts=32)
    assert fits.success.tolist() == [True, False, True, True, True]
    np.testing.assert_allclose(fits.params["frequency"][fits.success], [1, 3, 4, 5], atol=0.01)
    assert fits.minima.count[1].sum() == 0 and fits[3].minima.cost[0] == pytest.approx(
        fits.chi2[3] / 2
    )


def test_a_batch_with_its_own_starts_has_the_gradients_of_its_winners():
    def total(ys):
        own = np.array([[[1.1]], [[2.9]]])
        fits = jaxho.fit_many(
            lambda p, t: jnp.sin(p[0] * t),
            T,
            ys,
            np.ones((2, 1)),
            starts=own,
            damping=jaxho.Sweep(1),
            correction=jaxho.Chord(1),
            rtol=1e-9,
        )
        return fits.params.sum()

    phases = np.outer([1, 3], T)
    value, slopes = jax.jit(jax.value_and_grad(total))(np.sin(phases))
    columns = T * np.cos(phases)
    assert value == pytest.approx(4)
    np.testing.assert_allclose(slopes, columns / (columns**2).sum(1, keepdims=True), atol=1e-9)


@pytest.mark.parametrize("starts", [0, -3, 2.5, True, "many", np.ones((4, 3)), np.ones(2), 10**6])
def test_unusable_starts_are_named(starts):
    with pytest.raises(ValueError, match="starts"):
        jaxho.fit(decay, X, Y, START, starts=starts)
