"""Small problems that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

X = np.linspace(0, 4, 21)
WIGGLE = 0.01 * (-1.0) ** np.arange(21)
TRUTH = np.array([3.0, 0.7])
START = np.ones(2)
Y = 3 * np.exp(-0.7 * X)


def decay(p, x):
    return p[0] * jnp.exp(-p[1] * x)


def decay_residual(p, x, y):
    return decay(p, x) - y


def numpy_decay(p, x):
    return p[0] * np.exp(-p[1] * x)


def decay_jacobian(p, x):
    return np.stack([np.exp(-p[1] * x), -p[0] * x * np.exp(-p[1] * x)], axis=1)


@jax.custom_vjp
def reverse_exp(x):
    return jnp.exp(x)


reverse_exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, g: (g * value,))


def reverse_decay(p, x):
    return p[0] * reverse_exp(-p[1] * x)


def smooth_map(p):
    """Square, and no polynomial: every Taylor term of it is there."""
    a, b, c = p
    return jnp.stack([jnp.exp(a * b / 2) + c, jnp.sin(b + c) + 2 * a, b * jnp.log(2 + c * c) - a])


def central_difference(function, at, step=1e-6):
    """The gradient of a scalar function of an array."""
    shifts = step * np.eye(np.size(at)).reshape(-1, *np.shape(at))
    slopes = [(function(at + shift) - function(at - shift)) / (2 * step) for shift in shifts]
    return np.reshape(slopes, np.shape(at))


CHAIN = 120  # enough unknowns for the defaults of a large sparse problem


def chain(x, data, xp=jnp):
    """Each unknown is measured alone, and times its neighbour."""
    return xp.concatenate([x + x**3 / 10, x[:-1] * x[1:]]) - data


def chain_data(size=CHAIN):
    noise = np.random.default_rng(0).normal(size=2 * size - 1)
    return chain(1 + np.sin(np.arange(size)) / 2, 0.03 * noise, np)


def chain_pattern(size=CHAIN):
    pairs = sparse.eye_array(size - 1, size) + sparse.eye_array(size - 1, size, k=1)
    return sparse.vstack([sparse.eye_array(size), pairs], format="csr").astype(bool)


# For programs so large that optimising them would take most of a test's time.
QUICK_COMPILE = {"xla_backend_optimization_level": 0}


# Parts for random programs. Each keeps an array of 3 × 4.
STEPS = [
    lambda a: jnp.floor(49 * jnp.round(3 * a) / 49),
    lambda a: a / (1 + abs(a).max()),
    lambda a: a - a.mean(axis=0),
    lambda a: a.T.reshape(3, 4)[::-1],
    lambda a: jnp.concatenate([a[:, 1:], np.ones((3, 1))], axis=1),
    lambda a: jnp.stack(jnp.unstack(a)[::-1]),
    lambda a: jnp.where((a > 0).any(axis=1, keepdims=True), jnp.sin(a), 2),
    lambda a: a[jnp.argsort(a[:, 0])] + jnp.argmax(a),
    lambda a: a.at[1, 2].set(a[0, 0]),
    lambda a: jax.nn.relu(a) @ np.eye(4)[::-1],
    lambda a: jax.lax.while_loop(lambda b: b.sum() < 9, lambda b: b + 1, a),
    lambda a: jax.lax.cond(a[0, 0] > 0, jnp.sin, jnp.cos, a),
    lambda a: jax.lax.scan(lambda total, row: (total + row, total), a[0], a)[1],
]
