"""The solver inside Optimistix's own front ends."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

import jaxho
from benchmarks.problems import valley
from jaxho.optimistix import LevenbergMarquardt
from tests.cases import START, WIGGLE, X, Y, decay, decay_residual

SOLVER = LevenbergMarquardt(
    rtol=1e-10, atol=1e-10, correction=jaxho.Chord(8), damping=jaxho.Adaptive()
)


def with_curve(p, y):
    curve = decay((p["a"], p["k"]), X)
    return curve - y, curve.sum()


def total(found, aux):
    return found["a"] + 2 * found["k"] + aux


@pytest.mark.parametrize("adjoint", [optx.ImplicitAdjoint(), optx.RecursiveCheckpointAdjoint()])
def test_values_aux_and_gradients_are_those_of_solve(adjoint):
    start, y = {"a": 1.0, "k": 1.0}, Y + WIGGLE

    def adapted(y):
        sol = optx.least_squares(with_curve, SOLVER, start, y, has_aux=True, adjoint=adjoint)
        return total(sol.value, 0), sol.aux

    def direct(y):
        sol = jaxho.solve(
            with_curve,
            start,
            (y,),
            has_aux=True,
            damping=jaxho.Adaptive(),
            correction=jaxho.Chord(8),
        )
        return total(sol.x, 0), sol.aux

    ours, expected = (jax.value_and_grad(f, has_aux=True)(y) for f in (adapted, direct))
    for found, wanted in zip(*map(jax.tree.leaves, (ours, expected)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-10)


def test_the_floor_of_the_valley_is_crossed_within_a_hundred_steps():
    solver = LevenbergMarquardt(rtol=1e-10, atol=1e-10)
    sol = optx.root_find(valley.valley, solver, jnp.asarray(valley.FLOOR_START), 1e6, max_steps=100)
    assert sol.result == optx.RESULTS.successful and sol.stats["status"] == jaxho.Status.ROOT
    assert np.abs(valley.valley(sol.value, 1e6)).max() < 1e-10


def test_each_member_of_a_batch_has_its_own_result():
    def peak(p, _):
        return jnp.exp(-((X - p) ** 2)) - np.exp(-((X - 2) ** 2))

    def run(start):
        return optx.least_squares(peak, SOLVER, start, max_steps=3, throw=False)

    sols, kinds = jax.vmap(run)(jnp.array([2.001, 4.0, 60.0, np.nan])), optx.RESULTS
    expected = "successful", "nonlinear_max_steps_reached", "nonlinear_divergence", "nonfinite"
    for i, name in enumerate(expected):
        assert (sols.result == getattr(kinds, name))[i]
    assert sols.value[0] == pytest.approx(2) and sols.stats["num_steps"][1] == 3


def test_bounds_hold_with_a_warning_about_the_adjoint():
    with pytest.warns(UserWarning, match="adjoint"):
        solver = LevenbergMarquardt(1e-8, 1e-8, bounds=(0, np.array([9, 0.5])), **SOLVER.options)
    sol = optx.least_squares(lambda p, y: decay_residual(p, X, y), solver, START / 2, Y)
    np.testing.assert_allclose(sol.value, [2.570685, 0.5], rtol=1e-6)
    with pytest.raises(TypeError, match="max_steps"):
        LevenbergMarquardt(1e-8, 1e-8, max_steps=5)


def test_the_sides_in_the_options_of_a_call_choose_the_root_as_they_do_for_newton():
    with pytest.warns(UserWarning, match="adjoint"):
        options = {"lower": -5.0, "upper": -0.5}
        sol = optx.root_find(lambda y, _: y**2 - 9, SOLVER, 2.0, options=options)
    assert sol.value == pytest.approx(-3)


def test_importing_jaxho_does_not_import_optimistix():
    code = "import sys, jaxho; print('optimistix' in sys.modules, 'equinox' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False"] * 2
