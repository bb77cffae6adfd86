"""The size of the compiled solver, which sets how long a first jitted call takes."""

import re

import jax
import jax.numpy as jnp
import pytest

import jaxho
from tests.cases import START, X, Y


def marked(p, x):
    """Nothing in the solver takes an arctangent, so each one in a program is a copy of this."""
    return p[0] * jnp.arctan(p[1] * x)


def fit(x, y):
    result = jaxho.fit(marked, x, y, START)
    return result.params, result.stderr


def solve(x, y):
    return jaxho.solve(lambda p: marked(p, x) - y, START).x


# The copies are for the start, J and the trials. `solve` has one more for its sweep, and one for
# the derivatives along those steps. The count of kernels varies by a fifth with XLA's version.
@pytest.mark.parametrize(("call", "copies", "kernels"), [(fit, 3, 220), (solve, 5, 230)])
def test_a_plain_call_stays_small(call, copies, kernels):
    lowered = jax.jit(call).lower(X, Y)
    found = lowered.as_text("hlo").count(" atan2(")
    built = len(re.findall(r" fusion\(", lowered.compile().as_text()))
    assert 0 < found <= copies
    assert 0 < built <= kernels
