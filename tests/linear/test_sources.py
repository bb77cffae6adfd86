"""Every source of a Jacobian leads to the same minimum."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxho
import jaxho.scipy
from benchmarks.problems import units
from tests.cases import START, WIGGLE, X, Y, decay_jacobian, decay_residual, numpy_decay


def supplied(p, x, y):
    return jax.jacfwd(decay_residual)(p, x, y)


@pytest.mark.parametrize(
    "jacobian",
    ["forward", "reverse", "2-point", "3-point", supplied, jaxho.Broyden(refresh=3)],
    ids=["forward", "reverse", "2-point", "3-point", "supplied", "broyden"],
)
def test_sources_agree(jacobian):
    y = Y + WIGGLE
    expected = optimize.least_squares(
        lambda p: numpy_decay(p, X) - y, START, lambda p: decay_jacobian(p, X), xtol=1e-15
    )
    sol = jaxho.solve(decay_residual, START, (X, y), jacobian=jacobian, correction=jaxho.Chord(2))
    assert sol.success
    np.testing.assert_allclose(sol.x, expected.x, rtol=1e-7)
    assert (sol.jacobian_evals < sol.steps) == isinstance(jacobian, jaxho.Broyden)


def test_a_jacobian_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"\(2, 21\) where \(21, 2\)"):
        jaxho.solve(decay_residual, START, (X, Y), jacobian=lambda *at: supplied(*at).T)


def by_black_box(model, x, y, start, jacobian="auto"):
    fit = jaxho.fit(jaxho.BlackBox(model), x, y, start, jacobian=jacobian)
    assert fit.success
    return np.asarray(fit.params), np.asarray(fit.stderr)


def by_drop_in(model, x, y, start, jac="2-point"):
    found, covariance = jaxho.scipy.curve_fit(
        lambda x, *p: model(np.array(p), x), x, y, start, method="trf", jac=jac
    )
    return found, np.diag(covariance) ** 0.5


DIFFERENCES = {
    "black box": by_black_box,
    "black box, central": lambda *data: by_black_box(*data, "3-point"),
    "sparse": lambda *data: by_black_box(
        *data, jaxho.Sparse(np.ones((data[2].size, data[3].size)))
    ),
    "drop-in": by_drop_in,
    "drop-in, central": lambda *data: by_drop_in(*data, "3-point"),
}


@pytest.mark.parametrize("path", DIFFERENCES)
@pytest.mark.parametrize(
    ("inside", "returned", "level"),
    [
        (np.float64, float, 0),
        (np.float64, float, 1e5),
        (np.float32, np.float32, 0),
        (np.float32, float, 0),
    ],
    ids=["float64", "on a high level", "float32", "float32 inside"],
)
def test_differences_find_a_peak_and_its_errors_in_any_units(path, inside, returned, level):
    def peak(p, x):
        return units.MODELS["Gaussian"](p.astype(inside), x.astype(inside), np).astype(returned)

    curves = units.draw(0, "Gaussian", 15, inside, 12)
    for i in (0, 5, 10):
        raised = level * curves.unit[i] * [0, 0, 0, 1]
        data = curves.x[i].astype(float), curves.y[i] + raised[3], curves.start[i] + raised
        found, errors = DIFFERENCES[path](peak, *data)
        plain = curves.plain(i, found - raised)
        best = optimize.least_squares(lambda p, i=i: curves.residual(i, p), plain, "3-point")
        variances = (
            np.diag(np.linalg.inv(best.jac.T @ best.jac)) * best.cost / (units.POINTS / 2 - 2)
        )
        assert curves.excess(i, found - raised) < units.TOLERANCE
        np.testing.assert_allclose(errors / curves.unit[i], variances**0.5, rtol=0.03)


@pytest.mark.filterwarnings("ignore:.*determine")
@pytest.mark.parametrize("path", DIFFERENCES)
@pytest.mark.parametrize(("gap", "seed"), [(10, 0), *((0.1, seed) for seed in range(8))])
def test_differences_find_a_line_through_unix_times(path, gap, seed):
    x, y = 1.7e9 + gap * np.arange(30), np.random.default_rng(seed).normal(np.arange(30) / 10, 0.1)
    (slope, _), covariance = np.polyfit(x - x.mean(), y, 1, cov=True)
    found, _ = DIFFERENCES[path](np.polyval, x, y, np.ones(2))
    assert abs(found[0] - slope) < 1e-3 * covariance[0, 0] ** 0.5


def test_a_rank_that_only_the_errors_of_differences_supply_is_not_missed():
    rows, columns = np.arange(1.0, 21), np.arange(1.0, 11)
    sol = jaxho.solve(jaxho.BlackBox(lambda x: rows * np.sum(columns * x) - 1), np.ones(10))
    assert sol.success and 2 * sol.cost == pytest.approx(20 * 19 / (2 * 41))


def bell(u):
    return np.exp(-(u**2) / 2)


U = np.linspace(-5, 5, 60)
AWKWARD = {  # the model, the unit and the zero of its one awkward parameter, and a start
    "zero in tiny units": (lambda p, u: p[0] * bell(u - p[1] * 1e30), 1e-30, 0, 0),
    "zero in huge units": (lambda p, u: p[0] * bell(u - p[1] / 1e20) * 1e20, 1e20, 0, 0),
    "overflow": (lambda p, u: np.exp((p[1] - 1e12 - u) / 3) + p[0], 1, 1e12, 1e12),
    "float32 result": (lambda p, u: np.float32(p[0] * bell(u - (p[1] - 1e9))), 1, 1e9, 1e9),
}


@pytest.mark.parametrize("path", DIFFERENCES)
@pytest.mark.parametrize("name", AWKWARD)
def test_differences_find_the_scale_of_an_awkward_unknown(path, name):
    model, unit, zero, start = AWKWARD[name]
    y = model(np.array([2, zero + 0.4 * unit]), U) * (1 + 1e-2 * np.sin(7 * np.arange(U.size)))
    found, _ = DIFFERENCES[path](model, U, y, np.array([1.0, start]))
    np.testing.assert_allclose((found - [0, zero]) / [1, unit], [2, 0.4], atol=0.02)
