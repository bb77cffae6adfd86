"""Constrained solves on the host: answers, endings, and the options that they combine with."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxho
from benchmarks.constraints import by_jaxho
from benchmarks.problems.constrained import PROBLEMS
from jaxho import Constraint, Status
from jaxho._constraints import rounds
from jaxho._constraints.constraint import Limits

ANGLES, TARGET = np.array([61.0, 59.0, 63.0]), np.array([3.0, 4.0])
BOTH = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def solve(*arguments, **options):
    return jaxho.solve(*arguments, **options, jit=False)


def square(x):
    return jnp.sum(x * x)


def nearest(constraints, start=(1.0, 0.0), dtype=float, **options):
    target = TARGET.astype(dtype)
    return solve(lambda x: x - target, np.array(start, dtype), constraints=constraints, **options)


@pytest.mark.parametrize("number", [14, 17, 18, 23, 43, 77])
def test_hock_and_schittkowski(number):
    outcome = by_jaxho(PROBLEMS[number])
    assert outcome.solved and outcome.violation < 1e-12 and outcome.jacobians < 50


@pytest.mark.parametrize("copies", [1, 2])
def test_three_angles(copies):
    sol = solve(lambda a: a - ANGLES, ANGLES, constraints=[Constraint(jnp.sum, 180, 180)] * copies)
    np.testing.assert_allclose(sol.x, [60, 58, 62], rtol=1e-12)
    np.testing.assert_allclose(sol.residual, -1, rtol=1e-10)
    assert sol.success and sol.cost == pytest.approx(1.5, rel=1e-12)
    assert len(sol.multipliers) == copies and sum(sol.multipliers) == pytest.approx(1, rel=1e-11)


@BOTH
@pytest.mark.parametrize("start", [(0.0, 0.0), (1e-9, 0.0), (-30.0, 1.0)])
@pytest.mark.parametrize(
    ("sides", "radius"), [((1, 1), 1), ((None, 1), 1), ((49, 64), 7), ((1, 64), 5)]
)
def test_the_nearest_point_of_a_ring(sides, radius, start, dtype):
    sol, eps = nearest([Constraint(square, *sides)], start, dtype), float(np.finfo(dtype).eps)
    assert sol.success and sol.x.dtype == dtype
    np.testing.assert_allclose(sol.x, TARGET * radius / 5, rtol=eps**0.55)
    assert radius == 5 or float(square(sol.x)) == pytest.approx(radius**2, rel=10 * eps)
    assert sol.multipliers[0] == pytest.approx((5 / radius - 1) / 2, abs=eps**0.5)


@BOTH
@pytest.mark.parametrize(
    ("units", "origin", "of_residual", "of_constraint"),
    [((1e-9, 1e6), 0, 1e-8, 1e12), ((1e5, 1e-7), 0, 1e9, 1e-14), ((1, 1), 1, 1, 1)],
)
def test_no_unit_or_origin_matters(units, origin, of_residual, of_constraint, dtype):
    eps, units = float(np.finfo(dtype).eps), np.array(units, dtype)
    origin = np.array([origin * eps**-0.5, 0], dtype)
    disc = Constraint(lambda x: of_constraint * square((x - origin) / units), upper=of_constraint)
    sol = solve(
        lambda x: of_residual * ((x - origin) / units - TARGET.astype(dtype)),
        origin + units,
        constraints=[disc],
    )
    assert sol.success
    # Far from zero, x keeps half its digits, and costs tell points apart to half of those.
    tolerance = eps**0.25 if origin.any() else eps**0.55
    np.testing.assert_allclose((sol.x - origin) / units, [0.6, 0.8], atol=tolerance)
    assert sol.multipliers[0] * of_constraint / of_residual**2 == pytest.approx(2, rel=1e-2)


@BOTH
def test_a_loose_tolerance_still_meets_the_constraints(dtype):
    sol = nearest([Constraint(square, 1, 1)], dtype=dtype, rtol=1e-2, atol=1e-3)
    assert sol.success and float(square(sol.x)) == pytest.approx(
        1, rel=10 * float(np.finfo(dtype).eps)
    )


@BOTH
def test_constraints_that_disagree_are_named(dtype):
    first = [Constraint(lambda x: x[0], *sides) for sides in ((-9, 9), (2, None), (None, 1))]
    sol = nearest(first, dtype=dtype)
    assert sol.status == Status.INFEASIBLE and sol.x[0] == pytest.approx(1.5, rel=1e-4)
    assert sol.message.endswith("misses constraints[1] by 0.5, constraints[2] by 0.5.")


@pytest.mark.parametrize(
    ("side", "bounds", "least"), [(-1, None, [0, 0]), (1, ([2, -9], 9), [2, 0])]
)
def test_a_constraint_out_of_reach(side, bounds, least):
    sol = nearest([Constraint(square, side, side)], (3.0, 1.0), bounds=bounds)
    assert sol.status == Status.INFEASIBLE and "constraints[0]" in sol.message
    np.testing.assert_allclose(sol.x, least, atol=1e-5)


def test_a_feasible_start_is_never_called_infeasible():
    """The residual pulls x over a ridge, beyond which the violation has a minimum of its own."""
    wells = Constraint(lambda x: (x**2 - 4) ** 2 + x, upper=0)
    sol = solve(lambda x: x - 50, -2.0, constraints=[wells])
    assert sol.success and sol.x == pytest.approx(-1.64, abs=0.01)


def test_an_unknown_that_only_constraints_see():
    links = [Constraint(lambda x: x[1] - 1e6 * x[0], 0, 0), Constraint(lambda x: x[1], upper=1e6)]
    sol = solve(lambda x: x[0] - 5, np.zeros(2), constraints=links)
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, 1e6], rtol=1e-13)


def test_a_rotation_matrix_has_redundant_constraints():
    noisy = np.eye(3) + 0.3 * np.sin(np.arange(9.0) ** 2).reshape(3, 3)
    orthogonal = Constraint(lambda r: r.T @ r, np.eye(3), np.eye(3))
    sol, (left, _, right) = (
        solve(lambda r: r - noisy, noisy, constraints=orthogonal),
        np.linalg.svd(noisy),
    )
    np.testing.assert_allclose(sol.x, left @ right, atol=1e-10)
    np.testing.assert_allclose(2 * sol.x @ sol.multipliers[0], -sol.residual, atol=1e-10)


@BOTH
@pytest.mark.parametrize("jacobian", ["auto", "matrix-free", jaxho.Sparse(np.eye(40))])
def test_a_monotone_curve(jacobian, dtype):
    y = (np.linspace(0, 2, 40) + np.random.default_rng(0).normal(0, 0.3, 40)).astype(dtype)
    rising = Constraint(jnp.diff, 0)
    sol = solve(lambda x: x - y, np.zeros(40, dtype), constraints=[rising], jacobian=jacobian)
    eps = float(np.finfo(dtype).eps)
    assert sol.success and np.diff(sol.x).min() > -50 * eps and sol.multipliers[0].max() <= 0
    np.testing.assert_allclose(sol.x, optimize.isotonic_regression(y).x, atol=eps**0.55)


def test_a_large_sparse_problem():
    points = np.random.default_rng(0).normal(2, 0.5, (600, 2))
    unit = Constraint(lambda x: jnp.sum(x * x, axis=1), 1, 1)
    pattern = jaxho.Sparse(sparse.eye_array(1200))
    sol = solve(lambda x: x - points, points, constraints=[unit], jacobian=pattern)
    lengths = np.linalg.norm(points, axis=1)
    assert sol.success
    np.testing.assert_allclose(sol.x, points / lengths[:, None], atol=1e-6)
    np.testing.assert_allclose(sol.multipliers[0], (lengths - 1) / 2, atol=1e-6)


@pytest.mark.parametrize("wrap", [lambda function: function, jaxho.BlackBox])
def test_the_pattern_keeps_a_term_that_starts_below_the_rounding_of_its_constraint(wrap):
    start, wanted = np.float32([1, 1e-6, 1, 1e-6]), np.float32([0.6, 0.8, 1.6, 1.2])
    circles = Constraint(wrap(lambda x: x[::2] ** 2 + x[1::2] ** 2), 1, 1)
    pattern = jaxho.Sparse(np.eye(4))
    sol = solve(lambda x: x - wanted, start, constraints=[circles], jacobian=pattern)
    assert sol.success
    np.testing.assert_allclose(sol.x, [0.6, 0.8, 0.8, 0.6], atol=3e-3)


@pytest.mark.parametrize("fixed", [None, np.array([True, False, False, False])])
def test_the_pattern_may_hold_the_rows_of_a_constraint_that_branches(fixed):
    y, start = np.array([0.0, 1.0, 2.0, 4.0]), np.array([0.0, 1.0, 0.0, 0.0])
    highest = Constraint(jnp.max, upper=3)  # at the start it reads only the second unknown
    options = {"constraints": [highest], "fixed": fixed}
    whole = jaxho.Sparse(np.vstack([np.eye(4), np.ones(4)]))
    sol = solve(lambda x: x - y, start, jacobian=whole, **options)
    fit = jaxho.fit(lambda p, x: p, None, y, start, jacobian=whole, **options)
    assert sol.success and fit.success
    np.testing.assert_allclose([sol.x, fit.params], [[0, 1, 2, 3]] * 2, atol=1e-9)
    with pytest.raises(ValueError, match=r"shape \(6, 4\). Make it \(5, 4\)"):
        solve(lambda x: x - y, start, jacobian=jaxho.Sparse(np.ones((6, 4))), **options)


def test_many_constraints_without_a_matrix():
    y = np.random.default_rng(0).normal(size=1500)
    pairs = Constraint(lambda x: x[::2] - x[1::2], 0, 0)
    sol = solve(lambda x: x - y, 0 * y, constraints=[pairs], jacobian="matrix-free")
    assert sol.success and sol.steps < 50
    np.testing.assert_allclose(sol.x, np.repeat((y[::2] + y[1::2]) / 2, 2), atol=1e-10)


def test_fractions_with_bounds_a_fixed_entry_and_a_pytree():
    start = {"a": np.full(3, 0.1), "b": 0.25, "name": "mix"}
    total = Constraint(lambda x: {"sum": x["a"].sum() + x["b"]}, 1, {"sum": 1})
    options = {"bounds": (0, 1), "fixed": ["b"], "constraints": [total], "history": True}
    sol = solve(lambda x: x["a"] - np.array([0.9, 0.35, -0.2]), start, **options)
    np.testing.assert_allclose(sol.x["a"], [0.65, 0.1, 0], atol=1e-13)
    assert sol.multipliers == [{"sum": pytest.approx(0.25)}] and sol.active_bounds["a"][2] == -1
    path = sol.history.x["a"]
    assert np.isfinite(path).all(axis=1).sum() == sol.steps + 1 and path[0, 0] == 0.1
    np.testing.assert_array_equal(path[sol.steps], sol.x["a"])
    assert np.all(np.diff(sol.history.jacobian_evals[: sol.steps + 1]) > 0)


def test_with_a_loss():
    points = np.array([[1.2, 0.1], [1.2, -0.1], [0.0, 30.0]])
    options = {"loss": "tukey", "loss_axis": -1, "constraints": [Constraint(square, 1, 1)]}
    sol = solve(lambda x: x - points, np.array([0.8, 0.3]), **options)
    assert sol.success
    np.testing.assert_allclose(sol.x, [1, 0], atol=1e-9)


def test_many_starts_rank_only_feasible_ends():
    apart = Constraint(lambda x: (x - 2.5) ** 2, lower=4)
    sol = solve(lambda x: x - 3, -1.0, constraints=[apart], starts=np.array([-3.0, 8.0]))
    assert sol.success and sol.x == pytest.approx(4.5) and sol.cost == pytest.approx(1.125)
    assert sol.minima.cost[0] == pytest.approx(1.125)


@pytest.mark.parametrize("matrix", [np.ones((1, 2)), sparse.csr_array(np.ones((1, 2)))])
def test_scipys_constraints(matrix):
    line = optimize.LinearConstraint(matrix, 1, 1)
    disc = optimize.NonlinearConstraint(lambda x: [x[0] ** 2 + x[1] ** 2], -np.inf, 0.625)
    sol = nearest([line, disc])
    np.testing.assert_allclose(sol.x, [0.25, 0.75], rtol=1e-13)
    np.testing.assert_allclose(sol.multipliers, [[2.5], [0.5]], rtol=1e-10)


@pytest.mark.parametrize(
    ("residual", "function", "jacobian"),
    [
        (jaxho.BlackBox(lambda x: x - TARGET), lambda x: math.hypot(*x), "auto"),
        (lambda x: x - TARGET, jaxho.BlackBox(lambda x: math.hypot(*x)), "auto"),
        (lambda x: x - TARGET, jnp.linalg.norm, lambda x: np.eye(2)),
        (lambda x: x - TARGET, jnp.linalg.norm, jaxho.Broyden()),
    ],
)
def test_other_sources_of_derivatives(residual, function, jacobian):
    sol = solve(residual, np.ones(2), constraints=[Constraint(function, 1, 1)], jacobian=jacobian)
    tolerance = 1e-3 if isinstance(jacobian, jaxho.Broyden) else 1e-6  # it learns no curvature
    assert sol.success and np.linalg.norm(sol.x) == pytest.approx(1, abs=1e-14)
    np.testing.assert_allclose([*sol.x, *sol.multipliers], [0.6, 0.8, 4], rtol=tolerance)


def test_a_solve_that_is_cut_short_says_so():
    sol = nearest([Constraint(square, 1, 1)], max_steps=2)
    assert sol.status == Status.MAX_STEPS and sol.steps == 2 and "constraints[0]" in sol.message


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Constraint(square), ValueError, "side"),
        (lambda: Constraint(1, 2), TypeError, "function"),
        (lambda: {"type": "eq", "fun": square}, TypeError, "jaxho.Constraint"),
        (lambda: Constraint(square, 2, 1), ValueError, r"constraints\[0\] needs lower <= upper"),
        (lambda: Constraint(jnp.sin, np.zeros(3)), ValueError, r"lower side of constraints\[0\]"),
        (lambda: Constraint(lambda x: 1j * x, 0), TypeError, "complex"),
        (lambda: Constraint(lambda x: jnp.log(-x), 0), ValueError, "start"),
        (lambda: optimize.LinearConstraint(np.ones(3), 0), ValueError, "3 columns"),
        (lambda: optimize.LinearConstraint([1, 1], 0, keep_feasible=True), ValueError, "bounds"),
    ],
)
def test_bad_constraints_are_named(make, error, words):
    with pytest.raises(error, match=words):
        nearest([make()])


def test_a_cusp_has_no_multipliers_and_fails_at_a_feasible_point():
    cusp = Constraint(lambda x: (1 - x[0]) ** 3 - x[1], lower=0)
    sol = solve(lambda x: x - np.array([2, 0]), np.zeros(2), constraints=[cusp], bounds=(0, None))
    assert sol.status == Status.STALLED and cusp.function(sol.x) > -1e-15
    np.testing.assert_allclose(sol.x, [1, 0], atol=1e-3)


@BOTH
def test_a_polynomial_that_is_positive_at_many_points(dtype):
    t = np.linspace(-1, 1, 100)
    basis = np.polynomial.chebyshev.chebvander(t, 6).astype(dtype)
    y = np.maximum(t, 0).astype(dtype) ** 2
    positive = optimize.LinearConstraint(basis, 0)
    sol = solve(lambda p: basis @ p - y, np.zeros(7, dtype), constraints=[positive])
    eps, values, multipliers = np.finfo(dtype).eps, basis @ sol.x, sol.multipliers[0]
    assert sol.success and values.min() > -20 * eps and multipliers.min() < 0 == multipliers.max()
    np.testing.assert_allclose(values * multipliers, 0, atol=20 * eps)
    np.testing.assert_allclose(basis.T @ (sol.residual + multipliers), 0, atol=eps**0.5)


@BOTH
@pytest.mark.parametrize("sides", [{"upper": 4}, {"lower": 4, "upper": 4}, {"lower": 36}])
def test_the_rounds_do_not_rely_on_equal_rounding(sides, dtype, monkeypatch):
    """A compiler may round two copies of one expression differently."""
    excess, calls = Limits.excess, itertools.count()

    def jittered(*arguments):
        call = next(calls)
        assert call < 5000, "the rounds never end"
        return excess(*arguments) * (1 + call % 2 * float(np.finfo(dtype).eps))

    monkeypatch.setattr(Limits, "excess", jittered)
    sol = nearest([Constraint(square, **sides)], dtype=dtype)
    assert sol.success
    np.testing.assert_allclose(sol.x, TARGET / 5 * max(sides.values()) ** 0.5, rtol=1e-3)


def test_the_rounds_end_though_a_release_never_takes_effect(monkeypatch):
    inspect, calls = rounds._inspect, itertools.count()

    def always_loosened(*arguments):
        assert next(calls) < 200, "the rounds never end"
        last, found = inspect(*arguments)
        return last, found._replace(loosened=np.array([False, True]))

    monkeypatch.setattr(rounds, "_inspect", always_loosened)
    sol = nearest([Constraint(square, upper=4), Constraint(jnp.sum, upper=50)])
    assert sol.status == Status.STALLED
    np.testing.assert_allclose(sol.x, [1.2, 1.6], rtol=1e-6)
