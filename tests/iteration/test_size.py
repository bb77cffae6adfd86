"""The size of the compiled solver, which sets how long a first jitted call takes."""

import re

import jax
import jax.numpy as jnp
import pytest

import jaxho
from jaxho._jax import regions
from tests.cases import START, X, Y

pytestmark = pytest.mark.internals


def marked(p, x):
    """Nothing in the solver takes an arctangent, so each one in a program is a copy of this."""
    return p[0] * jnp.arctan(p[1] * x)


def fit(x, y):
    result = jaxho.fit(marked, x, y, START)
    return result.params, result.stderr


def solve(x, y):
    return jaxho.solve(lambda p: marked(p, x) - y, START).x


def count_kernels(text):
    """In optimised HLO: the regions, and the fusions outside them."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:.*\n)*?)\}", text, re.MULTILINE))

    def count(name):
        return sum(map(count_in, bodies[name].splitlines()))

    def count_in(line):
        if " fusion(" in line or re.search(r" call\(.*xla_cpu_small_call", line):
            return 1
        called = re.search(r" (condition|branch_computations|true_computation)=.*", line)
        return sum(map(count, re.findall(r"%([\w.-]+)", called[0]))) if called else 0

    return count(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1])


# Four copies are for the start, J, its repair and the trials. `fit` has J and its repair again for
# the errors, and `solve` has its sweep and the derivatives along those steps. A fusion is a loop in
# a kernel, and its code takes time too.
@pytest.mark.parametrize(("call", "copies", "fusions"), [(fit, 6, 225), (solve, 6, 225)])
def test_a_plain_call_stays_small(call, copies, fusions):
    if jax.__version_info__ >= (0, 11):  # its XLA cuts the same program into more fusions
        fusions += 70
    lowered = jax.jit(call).lower(X, Y)
    optimised = lowered.compile().as_text()
    assert 0 < lowered.as_text("hlo").count(" atan2(") <= copies
    assert 0 < optimised.count(" atan2(") <= copies
    assert 0 < optimised.count(" fusion(") <= fusions
    assert 0 < count_kernels(optimised) <= (20 if regions.are_used() else fusions)
