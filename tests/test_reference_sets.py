"""NIST's certified fits and the Moré–Garbow–Hillstrom problems, with default options."""

import numpy as np
import pytest
from scipy import optimize

import jaxho
import jaxho.scipy
from benchmarks.problems import mgh, nist

pytestmark = pytest.mark.data


def test_nist_through_solve():
    digits, jacobians, ours, theirs = [], 0, 0, 0
    for data in map(nist.load, nist.NAMES):
        for start in data.starts:
            sol = jaxho.solve(data.residual, start, (data.x, data.y), jit=False)
            assert sol.success, data.name
            digits.append(nist.digits(sol.x, data.certified))
            jacobians += sol.jacobian_evals
        for start in nist.disturbed_starts(data):
            sol = jaxho.solve(data.residual, start, (data.x, data.y), jit=False)
            ours += nist.reaches_minimum(data, sol.cost)
            with np.errstate(all="ignore"):
                peer = optimize.least_squares(
                    lambda b, d=data: d.numpy_model(b, d.x) - d.y,
                    start,
                    method="lm",
                    max_nfev=5000,
                    xtol=1e-12,
                    ftol=1e-12,
                )
            theirs += nist.reaches_minimum(data, peer.cost)
    assert ours > theirs
    assert len(digits) == 54 and min(digits) >= 10 and np.mean(digits) >= 10.5 and jacobians <= 700


@pytest.mark.parametrize("name", nist.NAMES)
def test_nist_through_fit_with_certified_deviations(name):
    data = nist.load(name)
    for start in data.starts:
        fit = jaxho.fit(data.model, data.x, data.y, start)
        assert fit.success and nist.digits(fit.params, data.certified) >= 9
        # The residual of Lanczos1 is at rounding level.
        assert name == "Lanczos1" or nist.digits(fit.stderr, data.deviations) >= 5


@pytest.mark.parametrize("name", nist.NAMES)
def test_nist_through_the_compiled_solve(name):
    data = nist.load(name)
    for start in data.starts:
        sol = jaxho.solve(data.residual, start, (data.x, data.y), jit=True)
        assert sol.success and nist.digits(sol.x, data.certified) >= 9


@pytest.mark.parametrize("name", ["Eckerle4", "Hahn1", "MGH10"])
def test_the_hardest_through_the_compiled_fit(name):
    data = nist.load(name)
    for start in data.starts:
        fit = jaxho.fit(data.model, data.x, data.y, start, jit=True)
        assert fit.success and nist.digits(fit.params, data.certified) >= 9


def test_nist_through_the_scipy_drop_in():
    def digits(data, start):
        try:
            best, _ = jaxho.scipy.curve_fit(
                lambda x, *b: data.numpy_model(b, x), data.x, data.y, start
            )
        except RuntimeError:
            return 0
        return nist.digits(best, data.certified)

    sets = map(nist.load, nist.NAMES)
    assert sum(digits(data, start) >= 4 for data in sets for start in data.starts) >= 53


def test_more_garbow_hillstrom_from_near_and_far():
    reached = np.zeros(3, int)
    cases = list(map(mgh.load, mgh.NAMES))
    for case in cases:
        for distance, start in enumerate(case.starts):
            try:
                cost = jaxho.solve(case.residual, start, jit=False).cost
            except ValueError as error:
                assert "start" in str(error)  # the residual overflows there
            else:
                reached[distance] += mgh.reaches_minimum(case, cost)
    assert reached[0] >= len(cases) - 1 and reached.sum() >= 97
