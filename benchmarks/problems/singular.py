"""Small problems beyond Moré, Garbow and Hillstrom's, where Gauss–Newton is at best linear.

Each is named for its authors. The starts of the polynomial systems, which are usually given with
their roots alone, are ours. Each non-zero cost is the least that SciPy finds from many starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

ROOT_COST = 1e-20  # every problem here has residuals of order 1 or more at its start


class Case(NamedTuple):
    formula: Callable[..., Any]  # of the array namespace, then each unknown
    start: tuple[float, ...]
    cost: float = 0.0  # half the least sum of squares

    def residual(self, p: Any, xp: Any = jnp) -> Any:
        return xp.stack(list(self.formula(xp, *p)))

    def is_reached(self, cost: Any) -> bool:
        return bool(cost <= self.cost * (1 + 1e-8) + ROOT_COST)


def _cragg_levy(xp: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return (xp.exp(a) - b) ** 2, 10 * (b - c) ** 3, xp.tan(c - d) ** 2, a**4, d - 1


def _singular_rosenbrock(xp: Any, x: Any, y: Any) -> Any:
    """Rosenbrock's function less its slope along (1, 1) at the root."""
    along = (x + y - 2) / 2
    return 10 * (y - x**2) + 10 * along, 1 - x + along


def _ojika_cubic(xp: Any, x: Any, y: Any, z: Any) -> Any:
    return x + y + z - 1, 2 * x**3 + 5 * y**2 - 10 * z + 5 * z**3 + 5, 2 * x + 2 * y + z**2 - 1


def _growth(last: float) -> Callable[..., Any]:
    return lambda xp, rate: xp.exp(rate * np.arange(1, 4)) - np.array([2, 4, last])


def _wheat(xp: Any, limit: Any, gain: Any, rate: Any) -> Any:
    yields = np.array([127, 151, 379, 421, 460, 426])
    return limit + gain * xp.exp(rate * np.arange(-5, 6, 2)) - yields


def _conics(xp: Any, x: Any, y: Any) -> Any:
    return x**2 + 12 * y - 1, 49 * x**2 + 49 * y**2 + 84 * x + 2324 * y - 681


SINGULAR_ROOTS = {
    "Powell 1970": Case(lambda xp, x, y: (x, 10 * x / (x + 0.1) + 2 * y**2), (3, 1)),
    "Cragg and Levy 1969": Case(_cragg_levy, (1, 2, 2, 2)),
    "Decker and Kelley 1980": Case(
        lambda xp, x, y: (x + y**2, 1.5 * x * y + y**2 + y**3), (1, 0.3)
    ),
    "Decker, Keller and Kelley 1983": Case(lambda xp, x, y: (x + y**3, x**2 * y - y**4), (1, 1)),
    "Griewank and Osborne 1983": Case(
        lambda xp, x, y: (29 / 16 * x**3 - 2 * x * y, y - x**2), (1, 2)
    ),
    "Schnabel and Frank 1984": Case(_singular_rosenbrock, (-1.2, 1)),
    "Ojika 1987, two parabolas": Case(lambda xp, x, y: (x**2 + y - 3, x + y**2 / 8 - 1.5), (2, 3)),
    "Ojika 1987, three quadrics": Case(
        lambda xp, x, y, z: (x**2 + y + z - 1, x + y**2 + z - 1, x + y + z**2 - 1), (2, -0.3, -0.2)
    ),
    "Ojika 1987, a cubic": Case(_ojika_cubic, (0.5, 0.3, 1.5)),
    "Sturmfels 2002": Case(
        lambda xp, x, y, z: (x**3 - y * z, y**3 - x * z, z**3 - x * y), (0.5, -0.4, 0.6)
    ),
    "a double root on a cubic": Case(lambda xp, x, y: (x**2, x + y**3), (2, 1)),
    "a line of roots": Case(lambda xp, x, y, z: (x**2, x * y, z - 1), (2, 1, 3)),
}
LARGE_RESIDUALS = {
    "Madsen 1975": Case(
        lambda xp, x, y: (x**2 + y**2 + x * y, xp.sin(x), xp.cos(y)), (3, 1), 0.386599528246
    ),
    "Dennis and Schnabel 1983, y = 3": Case(_growth(3), (1,), 1.63899275988),
    "Dennis and Schnabel 1983, y = −1": Case(_growth(-1), (1,), 6.97646112586),
    "Dennis and Schnabel 1983, y = −4": Case(_growth(-4), (1,), 16.4349778751),
    "Dennis and Schnabel 1983, y = −8": Case(_growth(-8), (1,), 41.1448217915),
    "Fletcher 1987, λ = −2": Case(lambda xp, x: (x + 1, -2 * x**2 + x - 1), (1,), 1.0),
    "Hartley 1961": Case(_wheat, (500, -150, -0.2), 6695.04655974),
    "Schittkowski 1987, 312": Case(_conics, (1, 1), 2.96128138062),
}
CASES = SINGULAR_ROOTS | LARGE_RESIDUALS
