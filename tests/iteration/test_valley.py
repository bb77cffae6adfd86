"""The valley of the paper: its tables, and what the defaults make of it."""

import jax
import numpy as np
import pytest

import jaxho
from benchmarks.problems import valley
from jaxho import Broyden, Chord, Stencil, Sweep

STARTS = [valley.PAPER_START, valley.FLOOR_START]


def paper(correction, anisotropy, **options):
    options |= {"damping": Sweep.paper(), "x_scale": 1.0, "atol": 1e-10, "max_steps": 60_000}
    return jaxho.solve(valley.valley, STARTS[0], (anisotropy,), correction=correction, **options)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_steps_match_the_published_table(order):
    for power, published in enumerate(valley.PAPER_STEPS[order][:9]):
        sol = paper(Stencil(order), 10.0**power)
        assert sol.status == jaxho.Status.ROOT
        assert abs(sol.steps - published) <= max(3, 0.1 * published)


def test_fourth_order_does_not_stall_in_the_narrowest_valley():
    sol = paper(Stencil(4), 1e12)
    assert sol.success and sol.steps < 1000


@pytest.mark.parametrize(
    ("name", "correction", "per_trial"),
    [
        ("1", Stencil(1), 1),
        ("2", Stencil(2), 2),
        ("3", Stencil(3), 5),
        ("4", Stencil(4), 9),
        ("4+3", Stencil(4, also=3), 10),
    ],
)
def test_broyden_table(name, correction, per_trial):
    sol = paper(correction, 1e6, jacobian=Broyden())
    assert sol.status == jaxho.Status.ROOT and sol.jacobian_evals == 1
    assert sol.residual_evals / (21 * sol.steps) == pytest.approx(per_trial, rel=0.08)
    if correction.order <= 2:
        assert sol.steps == pytest.approx(valley.PAPER_BROYDEN_STEPS[name], rel=0.05)


@pytest.mark.parametrize("start", STARTS)
def test_defaults_solve_every_anisotropy(start):
    for power in range(13):
        sol = jaxho.solve(valley.valley, start, (10.0**power,), atol=1e-10, max_steps=20_000)
        assert sol.status == jaxho.Status.ROOT
        assert np.linalg.norm(valley.valley(np.asarray(sol.x), 10.0**power, np)) <= 1e-10
        assert power != 6 or sol.jacobian_evals <= (12 if start is STARTS[0] else 25)


@pytest.mark.parametrize("start", STARTS)
def test_a_long_chord_crosses_the_narrowest_valley_in_a_few_steps(start):
    sol = jaxho.solve(valley.valley, start, (1e12,), correction=Chord(24), atol=1e-10)
    assert sol.status == jaxho.Status.ROOT and sol.jacobian_evals <= 12


@pytest.mark.parametrize("trials", [1, 2, 5])
def test_small_sweeps_solve_it_too(trials):
    sol = jaxho.solve(
        valley.valley, STARTS[1], (1e6,), correction=Chord(8), damping=Sweep(trials), atol=1e-10
    )
    assert sol.status == jaxho.Status.ROOT and sol.jacobian_evals < 100


def test_gradient_in_a_very_narrow_valley():
    def root(target):
        def shifted(p):
            return valley.valley(p, 1e10) - target * np.array([1.0, 0.0])

        return jaxho.solve(shifted, STARTS[0], max_steps=5000).x

    # On the floor y = x², so x + x⁴ = target.
    (x, _), slopes = jax.jvp(root, (2.0,), (1.0,))
    assert x + x**4 == pytest.approx(2, rel=1e-9)
    np.testing.assert_allclose(slopes, np.array([1, 2 * x]) / (1 + 4 * x**3), rtol=1e-6)
    np.testing.assert_allclose(jax.jacrev(root)(2.0), slopes, rtol=1e-6)
