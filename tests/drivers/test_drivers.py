"""The host and the compiled loop run one iteration, and hand over to each other."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxho
from benchmarks.problems import valley
from jaxho._run import drive
from tests.cases import START, TRUTH, WIGGLE, X, Y, decay, decay_residual, numpy_decay

OPTIONS = {
    "default": {},
    "sweep": {"correction": jaxho.Stencil(3), "damping": jaxho.Sweep(7), "loss": "soft_l1"},
    "bounded": {"bounds": (0.0, np.array([9, 0.9, 9])), "history": True, "max_steps": 99},
    "differences": {"jacobian": "3-point", "x_scale": 1.0},
    "matrix-free": {"jacobian": "matrix-free"},
}


def offset_decay(p, x):
    return decay(p, x) + p[2]


@pytest.mark.parametrize("name", OPTIONS)
@settings(max_examples=15, deadline=None, derandomize=True, database=None, phases=["generate"])
@given(st.floats(1, 5), st.floats(0.4, 1.5), st.floats(0.1, 2), st.integers(0, 999))
def test_both_drivers_agree(name, height, rate, offset, seed):
    y = numpy_decay([height, rate], X) + offset + np.random.default_rng(seed).normal(0, 0.02, 21)
    on_host, compiled = (
        jaxho.fit(offset_decay, X, y, np.array([1, 0.5, 1]), jit=jit, **OPTIONS[name])
        for jit in (False, True)
    )
    assert on_host.success and compiled.success
    np.testing.assert_allclose(on_host.params, compiled.params, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(on_host.stderr, compiled.stderr, rtol=1e-5)
    assert jax.tree.structure(on_host) == jax.tree.structure(compiled)
    for ours, theirs in zip(
        *(jax.tree.leaves(f._numbers) for f in (on_host, compiled)), strict=True
    ):
        assert isinstance(ours, jax.Array) and jax.typeof(ours) == jax.typeof(theirs)


def test_the_host_keeps_float32():
    x, y, start = (array.astype(np.float32) for array in (X, Y + WIGGLE, START))
    fit = jaxho.fit(decay, x, y, start, bounds=(0, 9), loss="huber", history=True, jit=False)
    floats = [leaf.dtype for leaf in jax.tree.leaves(fit._numbers) if leaf.dtype.kind == "f"]
    assert fit.success and set(floats) == {np.dtype(np.float32)}


@pytest.fixture
def host_steps(monkeypatch):
    """Shortens the stay on the host, and counts the steps taken there."""
    steps, step = [], drive.iteration.step

    def counted(setup, state):
        steps.extend([1] * isinstance(state.point.x, np.ndarray))
        return step(setup, state)

    monkeypatch.setattr(drive, "_HOST_STEPS", 30)
    monkeypatch.setattr(drive, "_TALLIES", {})
    monkeypatch.setattr(drive.iteration, "step", counted)
    return steps


def test_a_loop_of_fits_reaches_the_compiled_loop(host_steps):
    counts = []
    for k in range(1, 13):
        np.testing.assert_allclose(jaxho.fit(decay, X, k * Y, START).params, TRUTH * [k, 1])
        counts.append(len(host_steps))
    assert 0 < counts[0] < counts[1] and counts[-4] == counts[-1]


def test_another_model_of_the_same_shape_starts_on_the_host(host_steps):
    for _ in range(3):
        jaxho.fit(decay, X, Y, START)
    before = len(host_steps)
    assert jaxho.fit(lambda p, x: p[0] / jnp.exp(p[1] * x), X, Y, START).success
    assert len(drive._TALLIES) == 2 and len(host_steps) > before


def test_a_long_solve_is_handed_over_midway(host_steps):
    def run(jit):
        options = {"correction": jaxho.Chord(1), "history": True, "atol": 1e-10, "jit": jit}
        return jaxho.solve(valley.valley, valley.FLOOR_START, (300.0,), **options)

    handed = run("auto")
    taken, whole = len(host_steps), run(False)
    assert handed.success and taken < handed.steps == whole.steps
    np.testing.assert_allclose(handed.history.cost[:60], whole.history.cost[:60], rtol=1e-6)


def test_big_data_are_compiled_at_once(host_steps):
    x = np.linspace(0, 4, 200_000)
    assert jaxho.fit(decay, x, numpy_decay(TRUTH, x), START).success and not host_steps


def test_jit_false_is_compiled_under_a_transformation():
    slope = jax.grad(lambda t: jaxho.solve(lambda p: jnp.exp(p) - t, 0.0, jit=False).x)(2.0)
    assert slope == pytest.approx(0.5)
    with pytest.raises(ValueError, match="jit must be"):
        jaxho.solve(decay_residual, START, (X, Y), jit="yes")


def interrupted_box():
    calls = itertools.count()

    def residual(p):
        if next(calls) == 9:
            raise KeyboardInterrupt
        return numpy_decay(p, X) - Y

    return jaxho.BlackBox(residual)


def test_an_interrupt_of_a_long_solve_returns_the_best_point(monkeypatch):
    monkeypatch.setattr(drive, "_LONG_SOLVE", 0)
    with pytest.warns(UserWarning, match="Interrupted"):
        sol = jaxho.solve(interrupted_box(), START)
    assert sol.status == jaxho.Status.UNFINISHED and sol.steps > 0
    assert sol.cost < np.sum((numpy_decay(START, X) - Y) ** 2) / 2


def test_an_interrupt_of_a_short_solve_ends_the_callers_loop():
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxho.solve(interrupted_box(), START)
    assert "best point" in caught.value.__notes__[0]
