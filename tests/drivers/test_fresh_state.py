"""A call sees the world as it is now, and what it compiles does not pile up."""

import gc
import types
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxho
from jaxho._jax import programs, tracing
from tests.cases import START, TRUTH, X, Y, decay

pytestmark = pytest.mark.internals

GAIN = 1.0

FRONT_ENDS = {
    "solve": lambda model: jaxho.solve(lambda a: model(a, X) - 6 * X, 1.0).x,
    "fit": lambda model: jaxho.fit(model, X, 6 * X, 1.0).params,
    "compiled fit": lambda model: jaxho.fit(model, X, 6 * X, 1.0, jit=True).params,
    "fit_many": lambda model: jaxho.fit_many(model, X, 6 * X[None], np.ones(1)).params[0],
}


@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_a_changed_global_attribute_or_array_is_seen(front_end, monkeypatch):
    held, array = types.SimpleNamespace(gain=1.0), np.ones(21)

    def model(a, x):
        return GAIN * held.gain * array * a * x

    run = FRONT_ENDS[front_end]
    assert run(model) == pytest.approx(6)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert run(model) == pytest.approx(3)
    held.gain = 3.0
    assert run(model) == pytest.approx(1)
    array[:] = 2
    assert run(model) == pytest.approx(0.5)


def test_a_changed_branch_exponent_or_loop_is_seen():
    held = types.SimpleNamespace()

    def model(a, x):
        scaled = jax.lax.fori_loop(0, 1, lambda _, value: value * held.inner, a)
        return held.function(scaled) ** held.power * x

    for held.function, held.power, held.inner, expected in [
        (jnp.abs, 1, 1.0, 6),
        (jnp.abs, 2, 1.0, 6**0.5),
        (jnp.exp, 2, 1.0, np.log(6) / 2),
        (jnp.exp, 2, 2.0, np.log(6) / 4),
        (jnp.exp, 2, np.array([4.0]).reshape(()), np.log(6) / 8),
    ]:
        assert FRONT_ENDS["fit"](model) == pytest.approx(expected)


def test_a_changed_derivative_rule_is_seen():
    def slope_of(factor):
        function = jax.custom_jvp(lambda a: a)
        function.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        return jaxho.pathway_terms(lambda a: function(a) - 2, 1.0, jaxho.Chord(1))[0]

    assert (slope_of(1.0), slope_of(4.0), slope_of(np.float64(0.5))) == (1, 0.25, 2)


def test_predict_and_compare_see_a_change():
    held = types.SimpleNamespace(gain=1.0)
    fit = jaxho.fit(lambda a, x: held.gain * a * x, X, 6 * X, 1.0)

    def residual(x):
        return jnp.exp(held.gain * x)

    def look():
        sizes = jaxho.compare(residual, 0.0, orders=[2], fractions=[1]).sizes
        return (
            fit.predict([1.0])[0],
            fit.predict([1.0], interval="confidence").value[0],
            sizes[0, 0],
        )

    assert look() == pytest.approx((6, 6, 1))
    held.gain = 2.0
    assert look() == pytest.approx((12, 12, 0.5))


@pytest.mark.parametrize("jit", [False, True])
def test_new_lambdas_data_and_tolerances_compile_nothing_and_leak_nothing(jit, caplog):
    def run(k):
        options = {"rtol": 1e-10 * k, "max_steps": 100 + k, "jit": jit}
        offset = 0.5 * k
        model = lambda p, x: decay(p, x) + jax.nn.relu(x - 9) + offset  # noqa: E731
        return np.asarray(jaxho.fit(model, X, k * Y + offset, START, **options).params)

    run(1)
    gc.collect()
    alive = len(jax.live_arrays())
    with jax.log_compiles():
        for k in range(2, 22):
            np.testing.assert_allclose(run(k), TRUTH * [k, 1], rtol=1e-7)
    gc.collect()
    assert not [record for record in caplog.records if "Compiling" in record.message]
    assert len(jax.live_arrays()) <= alive


def test_under_jit_the_model_is_traced_once():
    chex.clear_trace_counter()
    model = chex.assert_max_traces(decay, n=1)
    run = jax.jit(lambda y: jaxho.fit(model, X, y, START).params)
    for k in (1, 2, 3):
        np.testing.assert_allclose(run(k * Y), TRUTH * [k, 1], rtol=1e-7)


def test_programs_for_ever_new_lengths_are_let_go(monkeypatch):
    small = programs.cachetools.LRUCache(2000, programs._PROGRAMS.getsizeof)
    monkeypatch.setattr(programs, "_PROGRAMS", small)
    maps = Path("/proc/self/maps")

    def held_after(lengths):
        for length in lengths:
            x = np.linspace(0, 4, length)
            fit = jaxho.fit(decay, x, 3 * np.exp(-0.7 * x), START)
            np.testing.assert_allclose(fit.params, TRUTH)
        gc.collect()
        return len(tracing._CODES), len(maps.read_text().splitlines()) if maps.exists() else 0

    before, after = held_after(range(30, 40)), held_after(range(40, 60))
    assert after[0] <= before[0] and after[1] <= before[1] + 40


@pytest.mark.parametrize("inner", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_division_before_a_step_is_a_true_division(inner):
    t, widths = np.arange(196.0), np.array([49.0, 7.0, 41.0, 47.0])
    model = inner(lambda p, x: p[0] + p[1] * jnp.floor(x["t"] / x["w"]))
    ys = 1 + 2 * np.floor(t / widths[:, None])
    x = {"t": np.tile(t, (4, 1)), "w": widths}
    fits = jaxho.fit_many(model, x, ys, np.full((4, 2), 0.5), per_fit="x", jit=True)
    np.testing.assert_allclose(fits.params, [[1, 2]] * 4, rtol=1e-9)
    one = jaxho.fit(model, {"t": t, "w": 49.0}, ys[0], START)
    np.testing.assert_allclose(one.params, [1, 2], rtol=1e-9)
