"""Models that JAX cannot trace."""

import math
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxho
from benchmarks.problems import valley
from jaxho import BlackBox
from tests.cases import START, TRUTH, WIGGLE, X, Y, decay, decay_jacobian, numpy_decay


class Counted:
    def __init__(self, function):
        self.function, self.threads = function, []

    def __call__(self, *arguments):
        self.threads.append(threading.get_ident())
        return self.function(*arguments)


def residual(p):
    return numpy_decay(p, X) - Y


@pytest.mark.parametrize(
    "options",
    [{}, {"correction": jaxho.Stencil(4)}, {"jacobian": jaxho.Broyden(4)}],
    ids=["default", "stencil", "broyden"],
)
def test_counts_are_true_counts(options):
    counted = Counted(residual)
    sol = jaxho.solve(BlackBox(counted), START, **options)
    assert sol.success and sol.residual_evals == len(counted.threads)
    np.testing.assert_allclose(sol.x, TRUTH, rtol=1e-9)


def test_a_plain_python_jacobian():
    counted = Counted(lambda p: decay_jacobian(p, X))
    sol = jaxho.solve(BlackBox(residual), START, jacobian=counted)
    assert sol.success and sol.jacobian_evals == len(counted.threads)


def test_differences_suit_unknowns_of_any_size():
    units = np.array([1e-9, 1e9])
    sol = jaxho.solve(BlackBox(lambda p: 1e-9 * residual(p / units)), START * units)
    np.testing.assert_allclose(sol.x, TRUTH * units, rtol=1e-9)


def test_math_and_subprocess_models():
    def outside(x):
        script = f"print(repr({float(x)!r} ** 3 - 8))"
        return float(subprocess.check_output([sys.executable, "-SI", "-c", script]))

    assert jaxho.solve(BlackBox(outside), 1.5).x == pytest.approx(2)
    assert jaxho.solve(BlackBox(lambda x: math.exp(x) - 2), 0.0).x == pytest.approx(math.log(2))


def test_an_exception_reaches_the_caller_as_itself_and_ends_the_calls():
    fault, calls = KeyError("mesh"), []

    def fragile(p):
        calls.append(p)
        if len(calls) == 5:
            raise fault
        return residual(p)

    with pytest.raises(KeyError) as caught:
        jaxho.solve(BlackBox(fragile), START)
    assert caught.value is fault and len(calls) == 5


def test_a_new_black_box_of_a_known_shape_compiles_nothing(caplog):
    jaxho.solve(BlackBox(residual), START)
    with jax.log_compiles():
        sol = jaxho.solve(BlackBox(lambda p: numpy_decay(p, X) - 2 * Y), START)
    assert np.asarray(sol.x)[0] == pytest.approx(6) and not caplog.records


def test_trials_run_side_by_side_on_an_executor():
    counted = Counted(residual)
    with ThreadPoolExecutor(3) as pool:
        sol = jaxho.solve(BlackBox(counted, executor=pool), START)
        workers = {thread.ident for thread in pool._threads}
    assert sol.success and sol.residual_evals == len(counted.threads) > 21
    assert np.mean([thread in workers for thread in counted.threads]) > 0.8


def test_inside_jit_and_vmap_with_traced_arguments():
    box = BlackBox(lambda p, y: numpy_decay(p, X) - y, like=Y)
    found = jax.jit(jax.vmap(lambda y: jaxho.solve(box, START, (y,)).x))(np.stack([Y, 2 * Y]))
    np.testing.assert_allclose(found, [[3, 0.7], [6, 0.7]], rtol=1e-9)
    with pytest.raises(TypeError, match="BlackBox"):
        jax.grad(lambda y: jaxho.solve(box, START, (y,)).cost)(Y)


def test_traced_arguments_of_any_type_arrive_whole():
    given = [np.array([[1 + 2j, 3.5j]]), np.complex64(1j), np.array([True, False]), np.int64(2**40)]
    given += [np.zeros((0, 2)), np.float16(0.5)]

    def shifted(p, *arguments):
        np.testing.assert_equal(list(arguments), given)
        return p - 1

    solve = jax.jit(lambda *args: jaxho.solve(BlackBox(shifted, like=0.0), 0.0, args).x)
    assert solve(*given) == pytest.approx(1)


def test_a_fit_has_the_errors_and_bands_of_the_same_model_in_jax():
    outside, inside = (jaxho.fit(m, X, Y + WIGGLE, START) for m in (BlackBox(numpy_decay), decay))
    np.testing.assert_allclose(outside.params, inside.params, rtol=1e-8)
    np.testing.assert_allclose(outside.covariance, inside.covariance, rtol=1e-6)
    bands = [fit.predict([0.5, 5], interval="confidence") for fit in (outside, inside)]
    np.testing.assert_allclose(*bands, rtol=1e-6)


def test_the_valley_floor_takes_a_tenth_of_minpacks_calls():
    ours, theirs = (Counted(lambda p: valley.valley(p, 1e6, np)) for _ in range(2))
    sol = jaxho.solve(BlackBox(ours), valley.FLOOR_START)
    optimize.least_squares(theirs, valley.FLOOR_START, method="lm", max_nfev=10**6)
    assert sol.success and sol.cost < 1e-20 and len(ours.threads) <= len(theirs.threads) / 10
