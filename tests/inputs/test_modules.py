"""Modules as unknowns, `fixed`, `has_aux`, and a solution that leaves the process."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxho
from tests.cases import START, TRUTH, X, Y, decay_jacobian, decay_residual, numpy_decay

PLAIN = {"correction": jaxho.Chord(1), "damping": jaxho.Adaptive()}


class Decay(eqx.Module):
    height: jax.Array
    rate: jax.Array
    shape: object
    repeats: int
    picks: jax.Array

    def __call__(self, x):
        return jnp.tile(self.height * self.shape(-self.rate * x), self.repeats)[self.picks]


def test_an_equinox_module_comes_back_whole():
    start = Decay(jnp.float32(1), jnp.float32(1), jnp.exp, 2, jnp.arange(21, 42, dtype=jnp.int16))
    options = {"fixed": ["repeats", "picks"], "bounds": (0, 9), "history": True, "jit": False}
    sol = jaxho.solve(lambda m: m(X) - Y, start, starts=[start], **options)
    assert sol.success and sol.x.shape is jnp.exp and sol.x.repeats == 2
    assert sol.x.picks.dtype == jnp.int16 and sol.x.rate.dtype == jnp.float32
    np.testing.assert_allclose(sol.x(X), Y, rtol=1e-5)
    assert sol.history.x.rate[0] == 1 and sol.minima.x.rate[0] == pytest.approx(0.7, rel=1e-5)


def test_an_equinox_network_with_a_mask_shaped_like_it():
    net = eqx.nn.MLP(1, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))
    mask = eqx.tree_at(lambda m: m.layers[0].bias, jax.tree.map(lambda _: False, net), True)
    sol = jaxho.solve(lambda m: m(jnp.ones(1)) - 2, net, fixed=mask)
    assert sol.success and sol.x(jnp.ones(1)) == pytest.approx(2)
    np.testing.assert_array_equal(sol.x.layers[0].bias, net.layers[0].bias)


def test_an_nnx_module():
    class Line(nnx.Module):
        def __init__(self, rngs):
            self.layer, self.dropout = nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)

    model = Line(nnx.Rngs(0))
    sol = jaxho.solve(lambda m: m.layer(X[:, None])[:, 0] - 2 * X - 1, model, fixed=["dropout"])
    assert sol.success and sol.x.layer.kernel[0, 0] == pytest.approx(2, rel=1e-5)
    assert sol.x.dropout.rngs.count[...].dtype == jnp.uint32


@pytest.mark.parametrize("jacobian", ["auto", "2-point", jaxho.Sparse(np.eye(40))])
def test_fixed_entries_stay(jacobian):
    odd = np.arange(40) % 2 == 1
    sol = jaxho.solve(
        lambda x: x**2 - 4, np.ones(40), fixed=odd, bounds=(0, 1.5), x_scale=1.0, jacobian=jacobian
    )
    np.testing.assert_array_equal(sol.x, np.where(odd, 1, 1.5))
    np.testing.assert_array_equal(sol.active_bounds, ~odd)


def test_a_black_box_with_aux_a_label_and_a_fixed_entry():
    def residual(x):
        return numpy_decay(x["p"], X) - Y, {"label": x["name"], "area": x["p"][0] / x["p"][1]}

    sol = jaxho.solve(
        jaxho.BlackBox(residual),
        {"p": np.array([3.0, 1.0]), "name": "first"},
        fixed=["p[0]"],
        jacobian=lambda x: decay_jacobian(x["p"], X),
        has_aux=True,
    )
    assert sol.x["name"] == "first"
    assert sol.aux == {
        "label": "first",
        "area": pytest.approx(3 / 0.7),
    }


def test_aux_of_a_black_box_under_jit():
    box = jaxho.BlackBox(lambda x, t: (x - t, (2 * x, 7)), like=(0.0, (0.0, 0)))
    aux = jax.jit(lambda t: jaxho.solve(box, 1.0, (t,), has_aux=True, **PLAIN).aux)(3.0)
    assert aux == (pytest.approx(6), 7) and aux[1].dtype.kind == "i"


def test_aux_is_not_minimised():
    sol = jaxho.solve(lambda p: (decay_residual(p, X, Y), [p.sum(), "text"]), START, has_aux=True)
    np.testing.assert_allclose(sol.x, TRUTH)
    assert sol.aux == [pytest.approx(3.7), "text"] and sol.residual.shape == Y.shape


def test_derivatives_reach_aux_and_fixed_values():
    def aux(t, held):
        def residual(p):
            return jnp.stack([p[0] - t, p[0] ** 2 + p[1]]), p[0] * t

        start = jnp.stack([0.0, held])
        return jaxho.solve(residual, start, fixed=[False, True], has_aux=True, **PLAIN).aux

    # p − t + 2p(p² + held) = 0 at p = 1, so dp = (dt − 2·dheld) / 9.
    assert jax.grad(aux, (0, 1))(5.0, 1.0) == pytest.approx((1 + 5 / 9, -10 / 9))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"has_aux": True}, TypeError, "pair"),
        ({"fixed": True}, ValueError, "Every unknown is fixed"),
        ({"fixed": [1.0, 0.0]}, TypeError, "booleans"),
        ({"max_step": 3}, TypeError, r"solve\(\).*'max_step'.*'max_steps'"),
        ({"bound": 3}, TypeError, "'bound'.*'bounds'"),
        ({"max_nfev": 3}, TypeError, "'max_steps'"),
    ],
)
def test_slips_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jaxho.solve(decay_residual, START, (X, Y), **options)


def test_an_option_that_equals_the_default_is_still_a_choice():
    def evaluations(**options):
        return jaxho.solve(jnp.arctan, 1.0, jit=False, **options).residual_evals

    assert evaluations(correction=None, damping=None) == evaluations() < 21
    assert evaluations(damping=jaxho.Sweep()) > 21


def test_a_solution_can_be_exported():
    def root(t):
        return jaxho.solve(lambda x: x * x - t, 1.0, history=True, max_steps=20, **PLAIN)

    stored = jax.export.export(jax.jit(root))(4.0).serialize()
    sol = jax.export.deserialize(stored).call(9.0)
    assert sol.x == pytest.approx(3) and sol.history.x[0] == 1 and jaxho.Status(sol.status) > 0
