"""A function without its repeats has the values and the derivatives of the function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxho
from jaxho._jax.inlining import without_repeats
from jaxho._jax.primitives import walk

pytestmark = pytest.mark.internals

TIMES = np.array([0.3, 0.5, 0.2, 0.4, 0.6])


def by_scan(turn, carry):
    return lax.scan(lambda carry, time: (turn(carry, time), carry), carry, TIMES)


def by_while(turn, carry):
    def advance(now):
        return now[0] + 1, turn(now[1], jnp.take(TIMES, now[0]))

    return lax.while_loop(lambda now: now[0] < len(TIMES), advance, (0, carry))[1]


def by_branches(turn, carry):
    def sometimes(carry, time):
        return lax.cond(time > 0.35, turn, lambda carry, _: carry[::-1], carry, time)

    return by_scan(sometimes, carry)


def by_nests(turn, carry):
    return by_while(lambda carry, _: jax.jit(lambda c: by_scan(turn, c)[0])(carry), carry)


LOOPS = by_scan, by_while, by_branches, by_nests


def assert_same(function, *arguments):
    found = [jax.jit(f)(*arguments) for f in (without_repeats(function), function)]
    for one, other in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12, strict=True)


@pytest.mark.parametrize("loop", LOOPS)
def test_carries_that_start_equal_may_part_after_many_turns(loop):
    def function(a):
        return loop(lambda c, time: (c[0] * time + a, *(jnp.sin(b) for b in c[:-1])), (a,) * 5)

    assert_same(function, 0.7)


PAIRS = st.tuples(st.integers(0, 5), st.integers(0, 5))


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(LOOPS),
    st.lists(PAIRS, min_size=1, max_size=2),
    st.lists(st.tuples(st.integers(0, 1), st.integers(0, 1)), min_size=4, max_size=4),
)
def test_any_wiring_of_a_loop_keeps_its_values(loop, wirings, choices):
    """Few starts and few wirings, so that many carries are equal, for a while or for good."""

    def function(a, b):
        def turn(carry, time):
            pool = (*carry, a, time)
            pairs = (wirings[k % len(wirings)] for _, k in choices)
            return tuple(jnp.cos(pool[i] - pool[j] + c) for c, (i, j) in zip(carry, pairs))  # noqa: B905

        return loop(turn, tuple((a, b)[k] for k, _ in choices))

    assert_same(function, np.float64(0.7), np.float64(-0.2))


def test_the_test_of_a_loop_reads_its_own_carry():
    def function(a):
        return lax.while_loop(lambda c: c[1] < 9 * a, lambda c: (c[0] + a, c[1] * 2), (a, a))

    assert_same(function, 0.7)


def test_rules_effects_and_random_draws_stay():
    steep = jax.custom_jvp(lambda a: a)
    steep.defjvp(lambda primals, tangents: (steep(*primals), 3 * tangents[0]))
    assert jax.grad(without_repeats(jax.jit(lambda a: steep(a) + lax.stop_gradient(a))))(1.0) == 3

    seen = []
    without_repeats(lambda a: [jax.debug.callback(seen.append, a) for _ in range(2)])(1.0)
    jax.effects_barrier()
    assert seen == [1, 1]

    draws = without_repeats(lambda a: [lax.rng_uniform(a, a + 1, (9,)) for _ in range(2)])
    assert np.any(np.subtract(*jax.jit(draws)(0.0)))


def test_a_rule_for_reverse_mode_stays():
    steep = jax.custom_vjp(lambda a: a)
    steep.defvjp(lambda a: (a, None), lambda _, cotangent: (3 * cotangent,))
    assert jax.grad(without_repeats(lambda a: steep(a) + steep(a)))(1.0) == 6


@pytest.mark.parametrize("loop", [by_scan, by_while, by_nests])
def test_the_corrections_of_a_model_with_a_loop_grow_slowly_with_the_order(loop):
    def turn(carry, time):
        a, b = carry
        return a - time * a * b / 9, b + time * a * b * b / 9

    def residual(run, x):
        end = run(turn, (x[0], x[1]))
        return jnp.stack(end[0] if run is by_scan else end) - 1

    def terms(order, run, x):
        return jaxho.pathway_terms(functools.partial(residual, run), x, jaxho.Autodiff(order))

    def products(order):
        equations = walk(jax.make_jaxpr(functools.partial(terms, order, loop))(np.ones(2)).eqns)
        return sum(equation.primitive.name == "mul" for equation in equations)

    # Each order would triple them, if they were not shared.
    assert products(2) < products(5) < 4 * products(2)

    def unrolled(turn, carry):
        return functools.reduce(turn, np.tile(TIMES, 5 if loop is by_nests else 1), carry)

    found, expected = (terms(4, run, np.array([0.9, 0.3])) for run in (loop, unrolled))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
