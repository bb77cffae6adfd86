import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxho
from benchmarks.accuracy import noisy
from benchmarks.problems import curved, valley
from jaxho import Autodiff, Chord, Stencil
from tests.cases import START, X, Y, reverse_decay, smooth_map


@pytest.fixture(scope="module")
def comparison():
    return jaxho.compare(
        smooth_map, np.array([0.4, 0.9, 0.3]), orders=[2, 4], fractions=[0.02, 0.01]
    )


def test_errors_have_the_stated_orders(comparison):
    def slopes(values):
        return np.log2(values[0] / values[1])

    np.testing.assert_allclose(slopes(comparison.sizes), [1, 2, 3, 4], atol=1e-9)
    np.testing.assert_allclose(slopes(comparison.term_errors[Stencil(4)][:, 1:]), 5, atol=0.3)
    np.testing.assert_allclose(slopes(comparison.term_errors[Chord(4)][:, 1:]), [3, 3, 4], atol=0.3)
    for correction, errors in comparison.step_errors.items():
        assert slopes(errors) == pytest.approx(correction.order + 1, abs=0.3)


def test_the_table_and_the_plot_show_the_data(comparison):
    errors = comparison.step_errors[Chord(4)]
    assert f"Chord(4) error       {errors[1]:.1e}" in comparison.table()
    figure = comparison.plot()
    pyplot.close(figure)
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == "Chord(4)")
    np.testing.assert_array_equal(line.get_ydata(), errors)


@pytest.mark.parametrize("options", [{"orders": [1]}, {"fractions": [0]}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jaxho.compare(smooth_map, np.ones(3), **options)


@pytest.mark.parametrize("model", [reverse_decay, jaxho.BlackBox(np.multiply)])
def test_a_model_without_forward_derivatives_is_refused(model):
    with pytest.raises(TypeError, match="forward-mode"):
        jaxho.compare(model, START, (X,))


def verdict(comparison):
    return comparison.table().split("\n\n")[-1]


def advised(comparison):
    return eval(re.search(r"correction=(\S+\))", verdict(comparison))[1])


def test_the_verdict_ends_the_table_and_is_the_title_of_the_plot(comparison):
    figure = comparison.plot()
    pyplot.close(figure)
    assert figure.get_suptitle().split() == verdict(comparison).split()
    assert "agree with autodiff up to order 4" in verdict(comparison)
    other = jaxho.compare(smooth_map, np.array([0.4, 0.9, 0.3]), orders=[4, 2], fractions=[1])
    assert verdict(other) == verdict(comparison)


@pytest.mark.parametrize("order", [2, 4, 5])
def test_the_stated_cost_is_that_of_a_real_trial(order):
    def residual(p):
        return jnp.exp(p) - 1

    def evaluations(correction):
        options = {"correction": correction, "damping": jaxho.Undamped(), "max_steps": 1}
        return jaxho.solve(residual, 0.1, **options).residual_evals

    cost = 1 + evaluations(Stencil(order)) - evaluations(Stencil(1))
    assert f"{cost} for Stencil({order})" in verdict(jaxho.compare(residual, 0.1, orders=[order]))


@pytest.mark.parametrize(
    ("dtype", "noise", "orders", "cause", "floor"),
    [
        (np.float64, 0, "order 4", "Rounding", 1e-15),
        (np.float32, 0, "order [23]", "Rounding", 1e-6),
        (np.float64, 1e-6, "order [23]", "Noise", 1e-5),
        (np.float64, 1e-2, "no order", "Noise", 1e-1),
    ],
)
def test_rounding_is_told_from_noise(dtype, noise, orders, cause, floor):
    with jax.enable_x64(dtype is np.float64):
        found = verdict(jaxho.compare(noisy, dtype(curved.START), (dtype(1), dtype(noise))))
    assert re.search(orders, found.splitlines()[0])
    assert floor / 10 < float(re.search(cause + r".* errors of (\S+)", found)[1]) < 10 * floor


def test_a_linear_model_needs_no_high_order():
    found = jaxho.compare(lambda p: p["a"] * X + p["b"] - Y, {"a": 1, "b": 1})
    assert advised(found) == Chord(2) and "up to order 4" in verdict(found)


def infected(rates):
    """An epidemic, integrated by the midpoint rule."""

    def change(y):
        return jnp.stack([-rates[0] * y[0] * y[1], (rates[0] * y[0] - rates[1]) * y[1]])

    def step(y, _):
        return y + 0.1 * change(y + 0.05 * change(y)), y[1]

    return jax.lax.scan(step, jnp.array([0.998, 0.002]), length=150)[1][::10]


def epidemic():
    data = infected(np.array([1.5, 0.45]))
    return lambda rates: infected(rates) - data, np.array([1.1, 0.6]), (), 1e-8


PROBLEMS = {
    "valley": lambda: (valley.valley, valley.PAPER_START, (1e5,), 1e-8),
    "valley floor": lambda: (valley.valley, valley.FLOOR_START, (1e5,), 1e-8),
    "float32": lambda: (noisy, np.float32(curved.floor_point()), tuple(np.float32([1e3, 0])), 0.01),
    "noisy": lambda: (noisy, curved.floor_point(), (100.0, 1e-4), 0.05),
    "ODE": epidemic,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_advice_takes_no_more_steps_than_what_was_compared(name):
    residual, start, args, atol = PROBLEMS[name]()
    order = 2 if name == "ODE" else 4  # high derivatives of an integrator are slow to compile
    advice = advised(jaxho.compare(residual, start, args, orders=[order], fractions=[1]))

    def solve(correction):
        return jaxho.solve(residual, start, args, correction=correction, atol=atol, jit=False)

    best = solve(advice)
    assert best.status == jaxho.Status.ROOT
    others = [solve(kind(order)) for kind in (Autodiff, Stencil, Chord)]
    assert best.steps <= min(other.steps for other in others if other.success)
