"""Valleys that lead to infinity: terms that merge, flatten out or die."""

import collections
import functools

import numpy as np
import pytest

import jaxho
import jaxho.scipy
from benchmarks.problems import starts
from jaxho import Status

TIMES = np.linspace(0, 8, 60)
lorentzian = starts.CURVES["Lorentzian"].model


def in_a_batch(model, x, y, start, **options):
    return jaxho.fit_many(model, x, np.stack([y, y]), start, **options)[0]


PATHS = {
    "host": functools.partial(jaxho.fit, jit=False),
    "compiled": functools.partial(jaxho.fit, jit=True),
    "differences": functools.partial(jaxho.fit, jacobian="3-point"),
    "blocks": functools.partial(jaxho.fit, pointwise=True),
    "batch": in_a_batch,
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
def test_terms_that_merge_and_cancel_are_no_success(path, dtype):
    """A damped oscillation is beyond two real rates, whose best fit has them equal."""
    y, start = np.exp(-TIMES) * np.sin(TIMES / 2), [1, 0.7, -1, 1.6]
    fit = PATHS[path](starts.decays, *map(dtype, (TIMES, y, start)))
    assert fit.solution.status == Status.NO_RESPONSE and "cancel" in fit.solution.message
    assert fit.params[0] > 3 and abs(fit.params[2] / fit.params[0] + 1) < 0.01


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("gap", "noise"), [(0.3, 1e-3), (0.05, 1e-5), (0.02, 0)])
def test_close_terms_that_cancel_in_truth_are_a_success(gap, noise, dtype):
    errors = np.random.default_rng(0).normal(0, noise, TIMES.size)
    y = starts.decays([1 / gap, 1, -1 / gap, 1 + gap], TIMES, np) + errors
    fit = jaxho.fit(starts.decays, *map(dtype, (TIMES, y, [3, 0.7, -3, 1.6])))
    assert fit.success and fit.chi2 < errors @ errors + 1e-8


def test_peaks_from_one_place_are_seldom_wrong_and_a_success():
    family = starts.FAMILIES["three peaks"]._replace(start=(2.0, 4.5, 2) * 3)
    ends = collections.Counter()
    for y in family.data(100):
        fit = jaxho.fit(family.model, family.x, y, np.array(family.start), jit=True)
        ends[family.judge(fit.params, y), bool(fit.success)] += 1
    assert ends["right", True] > 60 and ends["right", False] == 0
    assert ends["wrong", True] <= 3 < ends["wrong", False]  # the few are peaks far outside the data


def test_a_dead_peak_is_not_flung_so_far_that_it_acts_as_a_constant():
    family = starts.FAMILIES["three peaks"]
    y = family.data(85)[-1]
    fit = jaxho.fit(family.model, family.x, y, np.array(family.start, float), jit=False)
    assert abs(fit.params).max() < 1e40 and fit.success == (family.judge(fit.params, y) != "wrong")


def test_terms_that_coincide_without_cancelling_are_a_success_in_float32():
    rng, t, start = np.random.default_rng(0), np.float32(TIMES), np.float32([1, 0.5, 1, 2])
    ys = np.float32(rng.normal(3 * np.exp(-t), 0.02, (40, t.size)))
    fits = [jaxho.fit(starts.decays, t, y, start, jit=False) for y in ys]
    equal = [fit.success for fit in fits if abs(fit.params[1] - fit.params[3]) < 0.005]
    assert len(equal) >= 10 and all(equal)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("path", "model", "truth", "start"),
    [
        *((path, starts.decay_on_offset, [3, 0.7, 1], [-1, -0.1, 4]) for path in PATHS),
        ("host", starts.decay_on_offset, [3e-3, 0.7, 1e-3], [4.4, 0.024, 0.027]),
        ("host", starts.decay_on_offset, [-2e6, -0.3, 5e6], [1e6, 0.2, 1e6]),
        ("host", starts.CURVES["saturation"].model, [5, 3], [-5, -20]),
    ],
)
def test_a_curve_that_bends_the_wrong_way_does_not_end_as_a_line(path, model, truth, start, dtype):
    y = model(np.array(truth, float), TIMES)
    fit = PATHS[path](model, *map(dtype, (TIMES, y, start)))
    assert fit.success
    np.testing.assert_allclose(fit.params, truth, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_term_of_several_crosses_infinity(dtype):
    def model(p, x):
        return starts.decays(p[:4], x) + p[4]

    y = starts.decays([4, 2, 2, 0.3], TIMES, np) + 1
    start = np.array([4, 1.5, -5, -0.02, 7])
    fit = jaxho.fit(model, *map(dtype, (TIMES, y, start)))
    assert fit.success
    np.testing.assert_allclose(fit.params, [4, 2, 2, 0.3, 1], rtol=1e-3)
    nearby = start * np.random.default_rng(0).normal(1, 0.01, (20, 5))
    fits = [jaxho.fit(model, *map(dtype, (TIMES, y, p0)), jit=False) for p0 in nearby]
    assert sum(bool(fit.success and fit.chi2 < 1e-6) for fit in fits) >= 19


def moffat(p, x):
    return p[0] / (1 + ((x - p[1]) / p[2]) ** 2) ** 2.5


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("path", ["host", "differences", "batch"])
@pytest.mark.parametrize("start", [[3.5, 11.5, 1.5], [14, 17, 6]])
def test_a_peak_that_leaves_on_the_wrong_side_comes_back_from_the_other(start, path, dtype):
    """Its centre and width go to infinity together, so the null space has two directions."""
    fit = PATHS[path](lorentzian, *map(dtype, (TIMES, lorentzian([4, 2.5, 1], TIMES), start)))
    assert fit.success
    np.testing.assert_allclose(abs(fit.params), [4, 2.5, 1], rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("path", ["host", "differences", "batch"])
@pytest.mark.parametrize("lifetime", [-4, -300])
def test_a_lifetime_that_runs_off_comes_back_with_the_other_sign(lifetime, path, dtype):
    def model(p, x):
        return starts.decays([p[0], 1 / p[1]], x)

    fit = PATHS[path](model, *map(dtype, (TIMES, model([2, lifetime], TIMES), [2, 5])))
    assert fit.success
    np.testing.assert_allclose(fit.params, [2, lifetime], rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
def test_a_peak_that_shrinks_onto_the_noise_is_no_success(dtype):
    """From the wrong sign it fits the lowest point, with tails that never quite vanish."""
    x, ends = np.linspace(0.2, 10, 40), collections.Counter()
    for seed in range(12):
        noise = np.random.default_rng(seed).normal(0, 0.03, x.size)
        y = moffat([4, 7, 1], x) + noise
        fit = jaxho.fit(moffat, *map(dtype, (x, y, [-2.5, 0.8, 0.5])), jit=False)
        ends[bool(abs(fit.params[0]) > 1e4), bool(fit.success)] += 1
    assert ends[True, True] == 0 < ends[True, False]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("path", ["host", "differences", "batch"])
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("hyperbola", [7.4, -0.4, 14.2]),
        ("hyperbola", [10, 68, -22]),
        ("Lorentzian", [0.7, 26.5, 0.26]),
        ("Lorentzian", [57, 32, 18]),
        ("lifetime", [14, -0.65, 0.4]),
        ("sigmoid", [-2.59, 0.125, 81.5]),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
def test_a_curve_that_flattens_out_is_no_success(name, start, path, dtype):
    """From these starts the cost falls towards a line or a constant, at infinity."""
    curve = starts.CURVES[name]
    y = curve.data(1)[0] + 0.03 * (-1.0) ** np.arange(curve.x.size)
    fit = PATHS[path](curve.model, *map(dtype, (curve.x, y, start)))
    assert fit.success == (fit.chi2 < 0.037)


@pytest.mark.parametrize("path", ["host", "compiled"])
@pytest.mark.parametrize("start", [[3.4, 37, 0.17, 0.6], [58, 64, 3.6, 0.3], [48, 68, 5.3, 9.3]])
def test_a_peak_whose_width_has_vanished_is_revived(start, path):
    """Far to one side it can only help as a dip, so its height and its width must both change."""

    def model(p, x):
        return lorentzian(p, x) + p[3]

    y = model([4, 3, 1.5, 1], TIMES)
    assert PATHS[path](model, TIMES, y, np.array(start)).chi2 < 0.9 * y.size * y.var()


def test_wild_starts_by_differences_are_seldom_wrong_and_a_success():
    ends = collections.Counter()
    for curve in map(starts.CURVES.get, ["hyperbola", "Lorentzian", "lifetime", "sigmoid"]):
        y = curve.data(1)[0]
        for start in starts.wild_starts(curve, 40):
            sol = jaxho.scipy.least_squares(lambda p, c=curve, y=y: c.model(p, c.x, np) - y, start)
            ends[curve.judge(sol.x, y), bool(sol.success)] += 1
    assert ends["right", True] > 120 and ends["right", False] == 0 and ends["wrong", True] <= 1


@pytest.mark.parametrize("path", ["host", "compiled", "batch"])
@pytest.mark.parametrize(
    ("dtype", "rates"), [(np.float32, np.arange(2, 11)), (np.float64, [2, 5, 10, 20, 50, 80])]
)
@pytest.mark.filterwarnings("ignore::jaxho.PrecisionWarning")
def test_a_decay_that_starts_as_a_steep_growth_is_found_or_fails(path, dtype, rates):
    """The height must fall by up to 280 decades, and then only the last points respond."""
    y, found = dtype(3 * np.exp(-0.7 * TIMES) + 0.01 * (-1.0) ** np.arange(60)), 0
    for rate in rates:
        fit = PATHS[path](starts.decays, dtype(TIMES), y, dtype([1.3, -rate]), max_steps=60)
        assert fit.chi2 < (0.0061 if fit.success else 1.001 * y @ y), rate
        found += fit.success
    assert found >= 1


@pytest.mark.parametrize(
    "options",
    [{"damping": jaxho.Sweep(), "correction": jaxho.Stencil(3)}, {"x_scale": 1.0}],
    ids=["sweep", "own scale"],
)
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("two decays on an offset", [0.5341, 6.2173, 0.8421, -3.6082, 4.5136]),
        ("two decays on an offset", [0.4839, 0.5381, 7.9678, -0.4514, 10.982]),
        ("power", [-7.1, 0.76, 7.05]),
        ("power", [3.23, 0.079, 17.3]),
    ],
)
def test_a_line_at_infinity_is_no_success_where_some_columns_outweigh_others(name, start, options):
    curve = starts.CURVES[name]
    fit = jaxho.fit(curve.model, curve.x, curve.data(1)[0], np.array(start), jit=False, **options)
    assert fit.success == (fit.chi2 < 1e-20)
    assert fit.success or name != "power"  # with more terms, rounding hides the way across


@pytest.mark.parametrize(
    ("start", "options"),
    [
        ([-3.6452, 54.5423, 0.0837], {"constraints": [jaxho.Constraint(sum, -1e30, None)]}),
        ([-2.1219, 95.3332, 12.6652], {"constraints": [jaxho.Constraint(sum, -1e30, None)]}),
        ([-67.4952, 54.1758, 15.8007], {"starts": 2}),
        ([-0.4981, 0.8252, 0.6664], {"starts": 2}),
    ],
)
def test_a_solve_that_goes_on_from_a_plateau_does_not_call_it_a_minimum(start, options):
    curve = starts.CURVES["Lorentzian"]
    fit = jaxho.fit(curve.model, curve.x, curve.data(1)[0], np.array(start), **options)
    assert fit.success == (fit.chi2 < 1e-20)


@pytest.mark.parametrize(
    "start", [[14.6574, 11.9947, 1.9485], [0.6396, 71.9368, 0.1324], [3.2781, -34.8371, 2.9523]]
)
def test_a_peak_comes_back_from_infinity_with_a_small_sparse_jacobian(start):
    curve, pattern = starts.CURVES["Lorentzian"], jaxho.Sparse(np.ones((40, 3)))
    fit = jaxho.fit(curve.model, curve.x, curve.data(1)[0], np.array(start), jacobian=pattern)
    assert fit.success and fit.chi2 < 1e-20


@pytest.mark.parametrize("start", [[0.7229, -0.2046], [0.5747, 1.3562]])
def test_a_rate_that_is_flung_past_any_factor_is_no_success(start):
    curve = starts.CURVES["rise"]
    y = curve.data(1)[0] + np.random.default_rng(1).normal(0, 0.03, curve.x.size)
    fit = jaxho.fit(curve.model, curve.x, y, np.array(start), damping=jaxho.Undamped())
    assert fit.success == (fit.chi2 < 0.04)
