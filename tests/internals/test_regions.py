"""Code in regions computes what JAX computes without them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxho._jax import regions
from jaxho._jax.primitives import walk
from jaxho._jax.regions import in_regions
from tests.cases import STEPS

pytestmark = pytest.mark.internals

MARK = 'xla_cpu_small_call="true"'
A = np.random.default_rng(0).normal(size=(3, 4))
REAL_OR_COMPLEX = (
    "abs acos acosh asin asinh atan atanh conj copy cos cosh exp exp2 expm1 imag log log1p "
    "negative real sign sin sinh sqrt square tan tanh"
)


def marked(function):
    return lambda *arguments: in_regions(lambda: function(*arguments))


def assert_same(ours, theirs, *arguments, rtol=1e-12):
    lowered = jax.jit(ours).lower(*arguments)
    compiled = lowered.compile()
    # XLA also marks tiny loops itself, so only the lowered text shows which marks are ours.
    assert ("small_call" in lowered.as_text()) == regions.are_used()
    assert MARK in compiled.as_text() or not regions.are_used()
    found = compiled(*arguments), jax.jit(theirs)(*arguments)
    for one, other in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(one, other, rtol=rtol, atol=0, strict=True)


def smooth(a):
    functions = [getattr(jnp, name) for name in REAL_OR_COMPLEX.split()]
    functions += [lax.rsqrt, lax.logistic, lax.stop_gradient, lambda a: a**a, lambda a: a**-3]
    return [function(a) for function in functions], 1 / a - a * a + 2, a == 0, a != 1


def real_only(a):
    functions = lax.cbrt, lax.ceil, lax.erf, lax.erfc, lax.floor, lax.is_finite, lax.round
    functions += (lambda a: lax.reduce_precision(a, 5, 10),)
    b = a[::-1]
    pairs = lax.atan2, lax.complex, lax.ge, lax.gt, lax.le, lax.lt, lax.max, lax.min, lax.rem
    return [f(a) for f in functions], [f(a, b) for f in pairs], lax.clamp(b, a, abs(b))


def arranged(a):
    whole, index, flags = lax.bitcast_convert_type(a, f"i{a.itemsize}"), jnp.argmax(a), a > 0
    return (
        (whole << 3 >> 1) ^ ~whole | lax.shift_right_logical(whole, whole & 7),
        (jnp.argmin(a), a.max(), a.min(), a.prod(), a.sum(), a.cumsum(), flags.all(), flags.any()),
        (jnp.concatenate(jnp.split(a, 2)[::-1]), jnp.stack(jnp.unstack(a)), jnp.pad(a, 2)),
        (a.reshape(2, -1).T, a[0], a[None] * a[:, None], a[jnp.arange(a.size) // 2]),
        lax.dynamic_update_slice(a, lax.dynamic_slice(a, [index], [2]), [index + 1]),
        jax.jvp(lambda a: a * a, (a,), (a,)),
    )


def test_the_cases_below_cover_every_primitive_that_may_enter_a_region():
    def all_cases(a):
        return smooth(a), smooth(a * 1j), real_only(a), arranged(a)

    found = {equation.primitive.name for equation in walk(jax.make_jaxpr(all_cases)(A[0]).eqns)}
    assert found >= regions._PLAIN


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", [smooth, real_only, arranged])
def test_each_primitive_keeps_its_values(function, dtype):
    special = [0, -0.0, 1, -1, 0.5, 2.5, 1e-9, 1e-30, 30, -80, 1e30, np.inf, -np.inf, np.nan]
    for values in (A.ravel(), special):
        rtol = 30 * np.finfo(dtype).eps
        assert_same(marked(function), function, np.array(values, dtype), rtol=rtol)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_so_it_does_for_complex_numbers(dtype):
    values = (A + 1j * A[::-1]).astype(dtype)
    assert_same(marked(smooth), smooth, values, rtol=100 * np.finfo(dtype).eps)


def chain(a):
    return jnp.exp(2 * a + 1) / 3 - a


AWKWARD = {
    "an operand that cancels": lambda a: chain(a) + jnp.where(False, jnp.sort(a), 1.0),
    "an operand that is constant": lambda a: chain(a) * jnp.sort(np.ones(4)),
    "an operand of no size": lambda a: chain(a) + jnp.sort(a[:0]).sum() + a[:0].sum(),
    "an operand that is passed on": lambda a: (chain(a), a, 1.0),
    "no operand": lambda a: chain(jnp.arange(4.0)) @ a.T,
    "a loop that is never entered": lambda a: lax.while_loop(lambda _: False, chain, chain(a)),
    "a loop that ignores its carry": lambda a: lax.fori_loop(0, 3, lambda *_: chain(a), 0 * a),
    "a branch that is known": lambda a: lax.cond(True, chain, jnp.sort, chain(a)),
    "a sine of a constant": lambda a: chain(a) * jnp.sin(jnp.ones(4)),
    "half precision": lambda a: chain(chain(a).astype(jnp.bfloat16).astype(a.dtype) / 99),
    "random numbers": lambda a: chain(a + jax.random.normal(jax.random.key(0), a.shape)),
    "a jitted loop with constants": lambda a: chain(
        jax.jit(lambda a: lax.fori_loop(0, 3, lambda _, b: jnp.sort(b * A), a))(a)
    ),
    "a callback": lambda a: chain(jax.pure_callback(np.negative, a, chain(a))),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_whatever_xla_simplifies_away_or_cannot_take(name):
    assert_same(marked(AWKWARD[name]), AWKWARD[name], A)


@pytest.mark.parametrize("size", [regions.MAX_ENTRIES, 100 * regions.MAX_ENTRIES])
def test_much_work_on_the_largest_arrays_and_on_larger_ones(size):
    def heavy(a):
        return functools.reduce(lambda b, k: jnp.tanh(b + k) * a + b**2 / 9, range(40), a)

    def function(a):
        looped = lax.fori_loop(0, 2, lambda _, b: lax.cond(b[0] > 0, heavy, jnp.exp, b), a)
        return looped, chain(abs(looped).reshape(-1, 4).mean(axis=0))

    assert_same(marked(function), function, np.linspace(0.1, 1, size))


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=8), st.integers(0, 99))
def test_so_does_any_program(steps, seed):
    def function(a):
        return jnp.exp(functools.reduce(lambda a, step: step(a), steps, a) / 99 + 1) - 1

    assert_same(marked(function), function, np.random.default_rng(seed).normal(size=(3, 4)))


def test_operations_that_only_look_alike_are_kept_apart():
    def function(a, b):
        ordered = a - b, b - a, a / b, b / a, a * a, a * b, b * a, b * b, a + b, b + a
        literals = 1 / (a * 0.0), 1 / (a * -0.0), a + 1, a + 2
        joined = jnp.concatenate([a, b]), jnp.concatenate([b, a])
        parameters = a**2, a**3, a[:2], a[2:], a.astype("f4"), a.astype("i4"), a[None], a[:, None]
        return ordered, literals, joined, parameters

    assert_same(marked(function), function, A[0], A[1])


def test_what_nested_derivatives_repeat_is_lowered_once():
    def power(a):
        return a * a * a * a * a * a * a * a * a

    def derivative(function, _):
        return lambda a: jax.jvp(function, (a,), (a,))[1]

    function = functools.reduce(derivative, range(5), power)
    assert_same(marked(function), function, A)
    ours, theirs = (
        jax.jit(f).lower(A).as_text().count("multiply") for f in (marked(function), function)
    )
    assert 0 < ours <= (theirs / 10 if regions.are_used() else theirs)


def test_a_loop_in_a_call_that_stays_is_hidden_from_the_loops_around_it():
    inner = jax.jit(lambda a: lax.fori_loop(0, 3, lambda _, b: jnp.sort(b * A), a))

    def function(a):
        return lax.fori_loop(0, 2, lambda _, b: inner(chain(b / 99)), a)

    assert_same(marked(function), function, A)
    calls = jax.jit(marked(function)).lower(A).compile().as_text().splitlines()
    hidden = [line for line in calls if 'inlineable="false"' in line and MARK not in line]
    assert bool(hidden) == regions.are_used()


TRANSFORMATIONS = {
    "grad": jax.grad,
    "hessian": jax.hessian,
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
    "vmap": jax.vmap,
    "scan": lambda f: jax.grad(lambda a: lax.scan(lambda c, b: (f(c * b), None), 1.0, a)[0]),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_transformation_keeps_the_regions_that_it_does_not_reach(name):
    def function(mark, a, other):
        still = lax.stop_gradient(other)
        return mark(lambda: jnp.sum(jnp.sin(a) ** 2) / mark(lambda: chain(still).sum()))

    def transformed(mark, a, other):
        return TRANSFORMATIONS[name](jax.jit(lambda a: function(mark, a, other)))(a)

    ours, theirs = (functools.partial(transformed, mark) for mark in (in_regions, lambda f: f()))
    assert_same(ours, theirs, A, A[0])


def test_an_effect_still_happens():
    seen = []
    jax.jit(marked(lambda a: jax.debug.callback(seen.append, chain(a))))(A)
    jax.effects_barrier()
    np.testing.assert_allclose(seen, [chain(A)])


def test_an_exported_program_has_no_mark_since_another_release_may_compile_it():
    exported = jax.export.export(jax.jit(marked(chain)))(A)
    assert "small_call" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(A), chain(A))
