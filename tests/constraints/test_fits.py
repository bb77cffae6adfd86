"""Constraints in `fit` and `fit_many`: the estimates, their errors, and what is stored."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxho
from jaxho import BlackBox, Constraint, Status

ANGLES = np.array([61.0, 59.0, 63.0])
KNOWN = {"sigma": 1.0, "absolute_sigma": True}
Z95 = stats.norm.ppf(0.975)


def itself(p, x):
    return p


def total(p):
    return p.sum()


TRIANGLE = Constraint(total, 180, 180)


def triangle(constraints=TRIANGLE, model=itself, y=ANGLES, **options):
    return jaxho.fit(model, None, y, y, constraints=constraints, **KNOWN | options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "constraints",
    [
        TRIANGLE,
        Constraint(total, None, 180),
        [TRIANGLE, Constraint(lambda p: 1e-9 * p.mean(), 6e-8, 6e-8), Constraint(lambda p: p, 0)],
        optimize.LinearConstraint(np.ones(3), 180, 180),
    ],
    ids=["equality", "active", "redundant", "scipy"],
)
def test_three_angles(constraints, dtype):
    fit = triangle(constraints, y=ANGLES.astype(dtype))
    assert fit.success and fit.dof == 1 and fit.chi2 == pytest.approx(3, rel=1e-4)
    np.testing.assert_allclose(fit.params, [60, 58, 62], rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, np.eye(3) - 1 / 3, atol=1e-5)
    np.testing.assert_allclose(fit.stderr, np.sqrt(2 / 3), rtol=1e-5)


def test_all_that_follows_from_a_fit_respects_the_constraint():
    fit = triangle()
    half = Z95 * np.sqrt(2 / 3)
    assert fit.solution.multipliers[0] == pytest.approx(1)
    assert fit.derive(total).stderr < 1e-12
    np.testing.assert_allclose(fit.predict(interval="confidence").upper, fit.params + half)
    np.testing.assert_allclose(fit.interval(jit=False), fit.params + np.array([[-half], [half]]))
    drawn = fit.interval(0.5, "bootstrap", samples=40, jit=False)
    np.testing.assert_allclose(np.mean(drawn.upper - drawn.lower), 1.1, rtol=0.25)
    assert fit.aic == pytest.approx(2 * 2 - 2 * fit.log_likelihood)
    assert fit.pvalue == pytest.approx(stats.chi2.sf(3, 1))
    assert "1 independent active constraint." in fit.report() and not fit.warnings


def test_an_inactive_constraint_changes_no_error_but_ends_a_profile():
    options = {"constraints": Constraint(lambda p: p, None, 1.5)}
    fit = jaxho.fit(itself, None, np.ones(1), np.zeros(1), **KNOWN, **options)
    assert fit.dof == 0 and fit.stderr == pytest.approx(1) and fit.solution.multipliers[0] == 0
    np.testing.assert_allclose(fit.interval(jit=False), [[1 - Z95], [1.5]], rtol=1e-4)


def test_a_unit_quaternion_gets_finite_errors():
    def turn(q, points):
        q = q / jnp.linalg.norm(q)  # so the data say nothing of its length
        return points + 2 * jnp.cross(q[1:], jnp.cross(q[1:], points) + q[0] * points)

    points, truth = np.vstack([np.eye(3), -np.eye(3)]), np.full(4, 0.5)
    unit = Constraint(lambda q: q @ q, 1, 1)
    fit = jaxho.fit(
        turn, points, np.roll(points, 1, 1), np.array([2.0, 1, 1, 0]), constraints=unit, **KNOWN
    )
    assert fit.success and fit.dof == 15
    np.testing.assert_allclose(fit.covariance, (np.eye(4) - np.outer(truth, truth)) / 16, atol=1e-9)


def test_with_the_other_options():
    held = triangle(fixed=np.array([True, False, False]))
    np.testing.assert_allclose([held.params, held.stderr**2], [[61, 57.5, 61.5], [0, 0.5, 0.5]])
    tied = triangle(tied={"p[1]": "p[0]"})
    np.testing.assert_allclose([tied.params, tied.stderr**2], [[59, 59, 62], [1 / 6, 1 / 6, 2 / 3]])
    assert held.dof == tied.dof == 2
    prior = triangle(priors={"p[0]": (61, 1)})
    np.testing.assert_allclose(prior.params, [60.4, 57.8, 61.8])
    assert prior.stderr[0] ** 2 == pytest.approx(0.4) and prior.dof == 2
    np.testing.assert_allclose(triangle(bounds=(58.5, None)).params, [59.75, 58.5, 61.75])
    np.testing.assert_allclose(triangle(loss="soft_l1", starts=2).params, [60, 58, 62])
    for other in (triangle(model=BlackBox(itself)), triangle(jacobian=jaxho.Sparse(np.eye(3)))):
        np.testing.assert_allclose(other.covariance, np.eye(3) - 1 / 3, atol=1e-6)


def test_an_equality_stands_in_for_a_point():
    fit = jaxho.fit(lambda p, x: p[:2], None, ANGLES[:2], ANGLES, constraints=TRIANGLE, **KNOWN)
    np.testing.assert_allclose([fit.params, fit.stderr**2], [[61, 59, 60], [1, 1, 2]])


def test_constraints_that_cannot_be_met_are_named():
    fit = triangle(bounds=(59, None), constraints=Constraint(total, None, 170))
    assert fit.solution.status == Status.INFEASIBLE and "constraints[0] by 7" in fit.warnings[0]


def test_what_cannot_be_combined_is_refused():
    x, line = np.arange(3.0), lambda p, x: p[0] * x + p[1]
    with pytest.raises(ValueError, match="constraints cannot be combined with sigma_x"):
        jaxho.fit(line, x, x, np.ones(2), sigma_x=1, sigma=1, pointwise=True, constraints=TRIANGLE)
    with pytest.raises(ValueError, match="constraints cannot be combined with shared"):
        jaxho.fit_many(line, x, np.eye(3), np.ones(2), shared=["p[0]"], constraints=TRIANGLE)


def test_a_batch():
    ys = ANGLES - np.array([[0.0], [2.0]])
    fits = jaxho.fit_many(itself, None, ys, ys, constraints=Constraint(total, None, 180), **KNOWN)
    np.testing.assert_allclose(fits.params, [[60, 58, 62], ys[1]])
    np.testing.assert_allclose(fits.stderr[:, 0] ** 2, [2 / 3, 1])
    np.testing.assert_allclose(fits.solution.multipliers[0], [1, 0], atol=1e-9)
    assert fits.dof.tolist() == [1, 0]
    np.testing.assert_allclose(fits[0].aic, triangle().aic)


def test_derivatives_of_the_estimates_and_their_errors():
    # The nearest point on a circle of radius r to (3, 4) is r·(0.6, 0.8). Its errors along the
    # tangent do not depend on r, but turn with the data.
    def results(knobs):
        y = knobs[1:]
        fit = triangle(Constraint(lambda p: p @ p, knobs[0] ** 2, knobs[0] ** 2), y=y)
        return jnp.concatenate([fit.params, fit.stderr])

    def exact(knobs):
        direction = knobs[1:] / jnp.linalg.norm(knobs[1:])
        return jnp.concatenate([knobs[0] * direction, direction[::-1]])

    knobs = np.array([2.0, 3.0, 4.0])
    found = jax.jit(jax.jacrev(results))(knobs)
    np.testing.assert_allclose(found, jax.jit(jax.jacfwd(exact))(knobs), atol=1e-8)


def test_a_stored_fit_keeps_its_constraints(tmp_path):
    fit = triangle()
    again = pickle.loads(pickle.dumps(fit))
    assert again.report() == fit.report() and again.aic == fit.aic
    assert again._request.constraints[0].function is total
    fit.save(tmp_path / "fit.npz")
    loaded = jaxho.load(tmp_path / "fit.npz", itself)
    assert loaded.solution.multipliers[0] == fit.solution.multipliers[0] and loaded.dof == 1
    with pytest.raises(ValueError, match="total was not stored"):
        loaded.interval()
    triangle(optimize.LinearConstraint(np.ones(3), 180, 180)).save(tmp_path / "fit.npz")
    ends = jaxho.load(tmp_path / "fit.npz", itself).interval(jit=False)
    np.testing.assert_allclose(ends.upper, fit.params + Z95 * np.sqrt(2 / 3))
