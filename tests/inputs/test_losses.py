import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxho
from jaxho._arguments.layout import Layout
from jaxho._arguments.losses import LOSSES, Axes, Loss
from jaxho._arguments.traced_loss import TracedRho
from tests.cases import (
    START,
    TRUTH,
    WIGGLE,
    X,
    Y,
    central_difference,
    decay,
    decay_residual,
    numpy_decay,
)

OUTLIERS = Y + WIGGLE + 2.0 * np.isin(np.arange(21), [3, 12])


@pytest.mark.parametrize(
    ("loss", "correction"),
    [
        ("huber", jaxho.Autodiff(4)),
        ("soft_l1", jaxho.Stencil(3)),
        ("cauchy", jaxho.Autodiff(3)),
        ("arctan", jaxho.Chord(6)),
    ],
)
def test_losses_reach_scipys_minima(loss, correction):
    for scale in (0.05, 0.5):
        options = {"loss": loss, "f_scale": scale, "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
        start = np.array([2.5, 1.0])
        peer = optimize.least_squares(lambda p: numpy_decay(p, X) - OUTLIERS, TRUTH, **options)
        sol = jaxho.solve(
            decay_residual, start, (X, OUTLIERS), loss=loss, loss_scale=scale, correction=correction
        )
        assert sol.success and sol.cost == pytest.approx(peer.cost, rel=1e-10)
        np.testing.assert_allclose(sol.x, peer.x, rtol=1e-6)
        np.testing.assert_allclose(sol.residual, peer.fun, atol=1e-6)


def test_gradient_with_respect_to_the_scale_of_a_loss():
    @jax.jit
    def rate(scale):
        options = {"loss": "cauchy", "loss_scale": scale, "correction": jaxho.Chord(2)}
        return jaxho.solve(decay_residual, START, (X, OUTLIERS), **options).x[1]

    assert jax.grad(rate)(0.5) == pytest.approx(central_difference(rate, 0.5, 1e-4), rel=1e-6)


POINTS = np.random.default_rng(0).normal(0, 0.1, (12, 2)) + 5.0 * (np.arange(12) < 2)[:, None]
FORMULAS = {
    "cauchy": lambda z: jnp.log(1 + z),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(z) - 1),
    "soft_l1": lambda z: 2 * jnp.sqrt(1 + z),
    "tukey": lambda z: (1 - (1 - jnp.minimum(z, 1)) ** 3) / 3,
}


def offsets(centre, points=POINTS):
    return centre - points


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", FORMULAS)
def test_a_function_gives_what_its_name_does(name, dtype):
    z = np.r_[0, np.geomspace(1e-18, 1e9, 300), 1.001].astype(dtype)
    named, traced = LOSSES[name], TracedRho.of(FORMULAS[name], np.dtype(dtype))
    close = {"rtol": 500 * np.finfo(dtype).eps, "atol": 1e-30}
    np.testing.assert_allclose(traced.ratio(z), named.ratio(z), **close)
    np.testing.assert_allclose(traced.slope(z), named.slope(z), **close)


@pytest.mark.parametrize("jacobian", ["auto", jaxho.Sparse(np.tile(np.eye(2), (12, 1)))])
@pytest.mark.parametrize("loss", ["tukey", FORMULAS["cauchy"]])
def test_a_loss_on_whole_observations(loss, jacobian):
    def cost(centre):
        return FORMULAS.get(loss, loss)(jnp.sum((offsets(centre) / 0.5) ** 2, -1)).sum() / 8

    options = {"loss": loss, "loss_scale": 0.5, "loss_axis": -1, "jacobian": jacobian}
    sol = jaxho.solve(offsets, np.full(2, 0.1), **options)
    assert sol.success and sol.cost == pytest.approx(float(jax.jit(cost)(sol.x)), rel=1e-12)
    np.testing.assert_allclose(jax.jit(jax.grad(cost))(sol.x), 0, atol=1e-7)
    np.testing.assert_allclose(sol.residual, offsets(sol.x))


def test_the_jacobian_of_a_loss_on_observations_is_exact():
    rows = Layout.of({"a": np.zeros((3, 2)), "b": np.zeros(2, complex)}, np.dtype(float))
    scales = {"a": np.arange(1.0, 7).reshape(3, 2), "b": np.array(0.5)}
    link = Loss(scales, LOSSES["cauchy"], {"a": Axes((1,)), "b": Axes(())}).over(rows)
    residual = np.r_[0, 0, np.sin(np.arange(1.0, 9))]
    expected = jax.jit(jax.jacfwd(link))(residual)
    np.testing.assert_allclose(link.linearise(residual, np.eye(10))[1], expected, atol=1e-14)
    assert link.observations(10).tolist() == [0, 0, 2, 2, 4, 4, 6, 7, 6, 7]


def test_each_block_has_its_own_loss():
    def blocks(centre):
        return {"points": offsets(centre), "prior": centre[0] - 3}

    scale = np.linspace(0.2, 1, 24).reshape(12, 2)
    options = {"loss": {"points": "cauchy"}, "loss_scale": {"points": scale}}
    sol = jaxho.solve(blocks, np.zeros(2), **options)
    r = sol.residual
    assert sol.success
    expected = np.sum(scale**2 * np.log1p((r["points"] / scale) ** 2)) + r["prior"] ** 2
    assert sol.cost == pytest.approx(expected / 2)
    pull = np.sum(r["points"] / (1 + (r["points"] / scale) ** 2), axis=0)
    np.testing.assert_allclose(pull, [-r["prior"], 0], atol=1e-8)


def test_a_loss_is_read_afresh_and_differentiated():
    state = {"width": 0.25}

    def rho(z):
        return state["width"] * jnp.log1p(z / state["width"])

    def centre(width):
        state["width"] = width
        plain = {"correction": jaxho.Chord(1), "damping": jaxho.Adaptive()}
        return jaxho.solve(offsets, np.zeros(2), loss=rho, loss_axis=-1, **plain).x[0]

    for width in (0.25, 4.0):
        named = jaxho.solve(offsets, np.zeros(2), loss="cauchy", loss_scale=width**0.5, loss_axis=1)
        assert centre(width) == pytest.approx(named.x[0])
    assert jax.grad(centre)(0.5) == pytest.approx(central_difference(centre, 0.5, 1e-3), rel=1e-4)


def test_fit_takes_the_same_losses():
    options = {"loss": "tukey", "loss_scale": np.full((12, 1), 0.5), "loss_axis": -1}
    result = jaxho.fit(lambda p, x: p + 0 * x, np.ones((12, 2)), POINTS, np.zeros(2), **options)
    np.testing.assert_allclose(result.params, jaxho.solve(offsets, np.zeros(2), **options).x)


@pytest.mark.parametrize("entries", [1, 3])
def test_means_under_normal_noise(entries):
    loss = Loss(np.asarray(1.5), LOSSES["huber"], Axes((-1,), (100_000, entries)))
    slope, bend = loss.influence(np.random.default_rng(0).normal(size=100_000 * entries))
    np.testing.assert_allclose(loss.normal_means(), [np.mean(slope**2), bend.mean()], rtol=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss_axis": 2}, "loss_axis"),
        ({"loss_scale": np.ones(3)}, r"loss_scale.*\(12, 2\)"),
        ({"loss": ["huber", "cauchy"]}, "one array"),
        ({"loss": lambda z: jnp.stack([z, z, z])}, "one real number"),
    ],
)
def test_a_loss_that_does_not_suit_the_residual(options, words):
    with pytest.raises(ValueError, match=words):
        jaxho.solve(offsets, np.zeros(2), **({"loss": "huber"} | options))


ANY_LOSS = pytest.mark.parametrize("loss", [*LOSSES, lambda z: 1 - jnp.exp(-z)], ids=[*LOSSES, "f"])


@ANY_LOSS
@pytest.mark.parametrize("outlier", [1e8, 1e20])
def test_an_outlier_whose_square_overflows_pulls_as_a_lesser_one_does(loss, outlier):
    def fitted(value):
        x, y, p0 = map(np.float32, (X, np.where(np.arange(21) == 7, value, Y + WIGGLE), TRUTH))
        return jaxho.fit(decay, x, y, 0.9 * p0, loss=loss, loss_scale=0.3, jit=False)

    found, expected = fitted(outlier), fitted(1e4)
    assert found.success
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-4)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-2)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("axes", [None, Axes((-1,), (3, 2))], ids=["entries", "pairs"])
@pytest.mark.parametrize("compiled", [False, True])
def test_a_loss_in_float32_follows_float64_to_the_end_of_its_range(name, axes, compiled):
    def evaluate(loss, residual):
        slopes = loss.linearise(residual, residual[:, None])[1][:, 0]
        return loss(residual), slopes, loss.influence(residual)[0]

    residual = np.array([1e12, -3e12, 1e19, -2e19, -1e37, 2e37])
    expected = evaluate(Loss(np.float64(0.1), LOSSES[name], axes), residual)
    run = jax.jit(evaluate) if compiled else evaluate
    with np.errstate(all="ignore"):
        found = run(Loss(np.float32(0.1), LOSSES[name], axes), np.float32(residual))
    assert all(part.dtype == np.float32 for part in found)
    if name == "cauchy":  # a logarithm is no power, so its cost is understated
        assert np.all((found[0] / expected[0] > 0.6) & (found[0] / expected[0] < 1.001))
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
