"""What jaxho asks of JAX about transformations, settings and the content of a model."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxho
from jaxho._jax.context import calls_lapack, is_transformed
from jaxho._jax.programs import CALLBACK_ERRORS, is_callback_error
from jaxho._jax.threads import side_by_side
from tests.cases import START, TRUTH, X, Y, reverse_exp

pytestmark = pytest.mark.internals


def test_every_transformation_is_noticed():
    seen = []

    def look(x):
        seen.append(is_transformed())
        return x.sum()

    for transform in (lambda f: f, jax.jit, jax.vmap, jax.grad, jax.checkpoint):
        transform(look)(np.ones(2))
    assert seen == [False, True, True, True, True]
    assert side_by_side(lambda _: is_transformed(), [0, 1]) == [False, False]


def test_an_error_from_a_callback_is_recognised():
    def refuse(x):
        raise ArithmeticError

    with pytest.raises(CALLBACK_ERRORS) as caught:
        np.asarray(jax.jit(lambda x: jax.pure_callback(refuse, x, x))(jnp.ones(2)))
    assert is_callback_error(caught.value) and not is_callback_error(ValueError("shapes"))


def solve_linear(b):
    return jnp.linalg.solve(jnp.diag(b), b)


def root(tangent_solve):
    return lambda p: lax.custom_root(lambda y: y - p, p, lambda f, y: y, tangent_solve)


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda t, _, x: slope(x) * t)
    return function


def with_pullback(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, x), lambda x, g: (slope(x) * g,))
    return function


@jax.custom_jvp
def twice_removed(x):
    return x


@twice_removed.defjvp
def _(primals, tangents):
    return primals[0], solve_linear(primals[0]) * tangents[0]


def svd(x):
    return 2 * x


FACTORING = {
    "plain": solve_linear,
    "in a loop": lambda p: lax.fori_loop(0, 2, lambda _, q: solve_linear(q), p),
    "in a root finder": lambda p: lax.custom_root(
        lambda y: y - p, p, lambda f, y: solve_linear(y), lambda g, y: y
    ),
    "in a tangent solve": root(lambda g, y: jnp.linalg.solve(jax.jacobian(g)(y), y)),
    "in a rule": with_slope(solve_linear),
    "in a reverse rule": with_pullback(solve_linear),
    "in a second derivative": with_slope(twice_removed),
}
NOT_FACTORING = {
    "library rule": jax.nn.relu,
    "reverse rule": reverse_exp,
    "root finder": root(lambda g, y: y),
    "namesake": jax.jit(svd),
}


@pytest.mark.parametrize("name", FACTORING | NOT_FACTORING)
def test_a_factorisation_is_found_in_a_model_or_its_derivatives(name):
    model = (FACTORING | NOT_FACTORING)[name]
    assert calls_lapack(lambda p, i: model(p)[i], np.ones(2), 1) == (name in FACTORING)


def test_threads_inherit_the_callers_settings():
    def settings(_):
        return dict(jax.config.values), jax.sharding.get_abstract_mesh(), jnp.ones(1).dtype

    before = settings(None)
    with contextlib.ExitStack() as stack:
        for setting in (
            jax.enable_x64(False),
            jax.default_device(jax.devices()[-1]),
            jax.default_matmul_precision("highest"),
            jax.disable_jit(),
            jax.numpy_dtype_promotion("strict"),
            jax.numpy_rank_promotion("raise"),
            jax.debug_nans(True),
            jax.set_mesh(jax.make_mesh((1,), ("rows",))),
        ):
            stack.enter_context(setting)
        own, other = side_by_side(settings, [0, 1])
    assert own == other != before
    assert side_by_side(settings, [0, 1]) == [before, before]


def precise_decay(p, x):
    """In single precision the sum with 1e9 would lose every digit."""
    with jax.enable_x64(True):
        p, x = p.astype(np.float64), x.astype(np.float64)
        offsets = np.linspace(1e9, 2e9, 21) + 0.123
        curve = p[0] * jnp.sqrt(jnp.exp(-p[1] * x)) ** 2 + offsets + 1e9
        return jnp.maximum(curve - 1e9 - offsets, 0.0).astype(np.float32)


@pytest.mark.parametrize(
    "run",
    [
        lambda x, y: jaxho.fit(precise_decay, x, y, START).params,
        lambda x, y: jaxho.fit(precise_decay, x, y, START, jit=True).params,
        lambda x, y: jaxho.solve(lambda p: precise_decay(p, x) - y, START).x,
        lambda x, y: jaxho.fit_many(precise_decay, x, y[None], START, jit=True).params[0],
        lambda x, y: jaxho.fit_many(precise_decay, x, np.tile(y, (70, 1)), START).params[0],
    ],
    ids=["fit", "compiled", "solve", "fit_many", "host lanes"],
)
def test_double_precision_inside_a_single_precision_model(run):
    with jax.enable_x64(False):
        found = run(np.float32(X), np.float32(Y))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, TRUTH, rtol=1e-4)
