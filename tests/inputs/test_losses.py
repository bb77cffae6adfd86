import jax
import numpy as np
import pytest
from scipy import optimize

import jaxho
from tests.cases import START, TRUTH, WIGGLE, X, Y, central_difference, decay_residual, numpy_decay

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
