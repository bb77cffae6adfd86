"""A traced model divides as JAX does, and has the same derivatives over a wider range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxho._jax.tracing import trace

pytestmark = pytest.mark.internals
GRID = np.float32([[1, 2, 3], [4, 5, 7]])


def quotient(p):
    return (p[0] * GRID) / (p[1] * GRID[:1] + p[0])


PLACES = {
    "plain": quotient,
    "jit": jax.jit(quotient),
    "checkpoint": jax.checkpoint(quotient),
    "cond": lambda p: lax.cond(p[0] > 0, quotient, lambda p: GRID, p),
    "scan": lambda p: lax.scan(lambda total, _: (total + quotient(p), None), GRID, length=2)[0],
    "a column over a row": lambda p: (p[0] * GRID[:, :1]) / (p[1] * GRID[:1]),
    "a scalar over an array": lambda p: p[0] / (p[1] * GRID),
    "an array over a scalar": lambda p: (p[0] * GRID) / p[1],
}


def derivatives(function, unit):
    def scaled(p):
        return function(p * unit)

    modes = jax.jacfwd, jax.jacrev, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))
    return jax.jit(lambda p: [mode(scaled)(p) for mode in modes])(np.float32([2, 3]))


@pytest.mark.parametrize("place", PLACES)
def test_derivatives_of_each_mode_and_order_hold_in_any_units(place):
    function, point = PLACES[place], np.float32([2, 3])
    program = trace(function, (point,))[0]
    np.testing.assert_array_equal(program(point), jax.jit(function)(point))
    run, expected = jax.jit(lambda unit: derivatives(program, unit)), derivatives(function, 1)
    for unit in np.float32([1, 1e25, 1e-25]):  # no function here depends on it
        for found, exact in zip(run(unit), expected, strict=True):
            np.testing.assert_allclose(found, exact, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("power", "unit"),
    [(lambda s: s**-1.5, 1e8), (lambda s: s**-1, 1e12), (lax.rsqrt, 1e15)],
    ids=["float", "integer", "rsqrt"],
)
def test_so_do_those_of_a_negative_power(power, unit):
    def function(p):
        return power(p[0] ** 2 + GRID * p[1] ** 2) * (1 / power(np.float32(unit**2)))

    with jax.enable_x64(False):
        point = np.float32([2, 3])
        program = trace(function, (point,))[0]
        np.testing.assert_allclose(program(point * unit), function(point * unit), rtol=1e-6)
        found = derivatives(program, np.float32(unit))
        expected = derivatives(lambda p: power(p[0] ** 2 + GRID * p[1] ** 2), 1)
    for ours, exact in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-4, atol=1e-7)


def test_complex_and_integer_division_are_as_in_jax():
    def function(p):
        ratio = (p[0] + 1j) / (1j * p[1] + GRID)
        return ratio.real + 2 * ratio.imag + lax.div(jnp.arange(3), 2)[None]

    found = derivatives(trace(function, (np.float32([2, 3]),))[0], 1)
    for ours, exact in zip(found, derivatives(function, 1), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-5, atol=1e-6)
