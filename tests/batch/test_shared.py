"""Global fits, against one dense fit of all their unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxho
from benchmarks import blocks
from benchmarks.problems import beamline
from jaxho import Status
from tests.cases import QUICK_COMPILE

RNG = np.random.default_rng(0)
T, COUNT = np.linspace(0, 4, 12), 5
TRUTH = np.c_[RNG.uniform(2, 5, COUNT), np.full(COUNT, 0.7), RNG.uniform(0.2, 1, COUNT)]
STARTS, SIGMAS = np.ones((COUNT, 3)), RNG.uniform(0.03, 0.1, (COUNT, 12))
RATE = (False, True, False)


def decay(p, t, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) + p[2]


MEANS = decay(TRUTH.T[..., None], T, np)
YS = RNG.normal(MEANS, SIGMAS)


def together(ys=YS, starts=STARTS, shared=RATE, model=decay, t=T, **options):
    return jaxho.fit_many(model, t, ys, starts, shared=np.array(shared), **options)


def places(shared, count):
    """Where each curve's parameters are among the unknowns of the dense fit."""
    entries = np.arange(count * len(shared)).reshape(count, -1)
    return np.unique(np.where(shared, entries[0], entries), return_inverse=True)[1]


def dense(ys=YS, starts=STARTS, shared=RATE, model=decay, t=T, **options):
    """NumPy and finite differences: nothing is compiled, and no block is eliminated."""
    index, start = places(shared, len(ys)), np.empty(places(shared, len(ys)).max() + 1)
    start[index] = starts
    joint = jaxho.BlackBox(lambda z, t: model(z[index].T[..., None], t, np))
    return jaxho.fit(joint, t, ys, start, **{"jacobian": "3-point", **options}), index


def assert_matches(fits, expected, rows=slice(None), rtol=1e-6):
    fit, index = expected
    assert fit.success and np.all(fits.success[rows])
    assert_allclose(fits.params[rows], fit.params[index], rtol=rtol)
    assert_allclose(fits.stderr[rows], fit.stderr[index], rtol=rtol)
    assert_allclose(fits.chi2.sum(), fit.chi2, rtol=rtol)
    assert fits.dof.sum() == fit.dof


@pytest.mark.data
def test_four_muon_detectors():
    banks = [beamline.load(f"MUSR62260_{bank}") for bank in ("fwd", "bkwd", "top", "bottom")]
    t, ys, sigma, starts = (np.stack([bank[k] for bank in banks]) for k in range(2, 6))
    problem = ys, starts, (False, False, True, True, False), beamline.precession, t[0]
    fits = together(*problem, sigma=sigma, per_fit="sigma", absolute_sigma=True)
    assert fits.chi2.sum() == pytest.approx(4503.367, abs=1e-3)
    assert_allclose([fits.params[0, 3], fits.stderr[0, 3]], [1.366299, 0.000058], atol=5e-7)
    joint = dense(ys, fits.params, *problem[2:], sigma=sigma, absolute_sigma=True)
    assert_matches(fits, joint, rtol=1e-4)


def test_errors_covariances_and_bands_include_the_coupling():
    fits, (fit, index) = together(), dense()
    assert_matches(fits, (fit, index))
    assert_allclose(fits.covariance[3], fit.covariance[np.ix_(index[3], index[3])], rtol=1e-5)
    area = fit.derive(lambda z: z[index[3, 0]] / z[1])
    assert_allclose(fits.derive(lambda p: p[0] / p[1]).stderr[3], area.stderr, rtol=1e-5)
    band = fit.predict(interval="confidence").upper[3]
    assert_allclose(fits[3].predict(interval="confidence").upper, band, rtol=1e-6)
    lower = fit.interval(method="linear").lower[index]
    assert_allclose(fits.interval(method="linear").lower, lower, rtol=1e-6)
    assert "Shared: p[1] = 0.696 ± 0.019" in fits.report() and "shared" in fits[3].report()
    for method in ("profile", "bootstrap"):
        with pytest.raises(ValueError, match="linear"):
            fits[3].interval(method=method)


@pytest.mark.parametrize("shared", [(False, True, True), (True, True, True)])
def test_any_parameters_may_be_shared(shared):
    assert_matches(together(shared=shared), dense(shared=shared))


@pytest.mark.parametrize(
    "options",
    [
        {"damping": jaxho.Sweep(), "correction": jaxho.Stencil(2)},
        {"x_scale": 2.0, "keep_residuals": False},
        {"starts": STARTS * [1e3, 10, 0]},
    ],
)
def test_other_routes_end_at_the_same_fit(options):
    assert_matches(together(**options), dense())


@pytest.mark.parametrize("scale", [1e-150, 1e100])
def test_the_unit_of_the_data_makes_no_difference(scale):
    fits, units = together(YS * scale, STARTS * [scale, 1, scale]), np.array([scale, 1, scale])
    assert_allclose(
        [fits.params / units, fits.stderr / units],
        [together().params, together().stderr],
        rtol=1e-6,
    )


def test_counts_and_losses():
    counts = RNG.poisson(20 * MEANS)
    assert_matches(together(counts, noise="poisson"), dense(counts, noise="poisson"))
    robust = {"ys": YS + 3 * np.eye(COUNT, 12, 4), "loss": "soft_l1", "loss_scale": 0.1}
    assert_matches(together(**robust), dense(**robust), rtol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 2e-3)])
def test_a_mean_that_would_be_negative_is_held_at_zero(dtype, tolerance):
    counts = np.random.default_rng(0).poisson(20 * MEANS)
    counts[0] = [40, 30, 20, 12, 6, 2, 0, 0, 0, 0, 0, 0]
    fits = together(counts.astype(dtype), STARTS.astype(dtype), t=T.astype(dtype), noise="poisson")
    best, index = dense(counts, noise="poisson")
    assert np.all(fits.success) and fits.chi2.sum() == pytest.approx(float(best.chi2), tolerance)
    assert_allclose(fits.params, best.params[index], rtol=tolerance)
    # The variance of the bin at zero is estimated from its own curve, and not from all.
    assert_allclose(fits.stderr, best.stderr[index], rtol=0.2)
    assert abs(decay(np.asarray(fits.params[0]), T[-1], np)) < tolerance


def test_a_curve_whose_mean_must_be_negative_is_left_out():
    counts = np.random.default_rng(0).poisson(20 * MEANS)
    counts[0] = [40, 30, 20, 12, 6, 2, 0, 0, 0, 0, 0, 0]
    starts, upper = np.tile([50.0, 0.7, 1], (COUNT, 1)), np.full((COUNT, 3), np.inf)
    lower = -upper
    starts[0, 2], lower[0, 1], upper[0] = -7, 0.7, (50, np.inf, -7)
    fits = together(counts, starts, noise="poisson", bounds=(lower, upper), per_fit="bounds")
    assert fits.solution.status[0] == Status.INFEASIBLE
    assert_matches(fits, dense(counts[1:], STARTS[1:], noise="poisson"), slice(1, None))


def test_a_shared_parameter_keeps_to_every_curves_bounds():
    upper = np.tile([9, 9, 0.6], (COUNT, 1))
    upper[2, 1] = 0.55
    fits = together(starts=STARTS / 2, bounds=(0, upper), per_fit="bounds")
    limits = np.empty(11)
    limits[places(RATE, COUNT)], limits[1] = upper, 0.55
    fit, index = dense(starts=STARTS / 2, bounds=(0, limits))
    assert_matches(fits, (fit, index))
    assert_allclose(fits.solution.active_bounds, fit.solution.active_bounds[index])
    assert np.all(fits.params[:, 1] == 0.55)


@pytest.mark.parametrize("held", [1, 2])
def test_fixed(held):
    fixed = np.zeros(11, bool)
    fixed[places(RATE, COUNT)[:, held]] = True
    assert_matches(together(starts=TRUTH, fixed=[f"p[{held}]"]), dense(starts=TRUTH, fixed=fixed))


def test_the_prior_of_a_shared_parameter_counts_once():
    offsets = {int(i): (0.5, 0.1) for i in places(RATE, COUNT)[:, 2]}
    fits = together(priors={1: (0.6, 0.02), 2: (0.5, 0.1)})
    assert_matches(fits, dense(priors={1: (0.6, 0.02), **offsets}), rtol=1e-5)


def test_unequal_lengths_with_their_own_sigma():
    lengths = [12, 2, 7, 12, 9]  # two points are enough for a curve's own parameters
    t, ys, sigma = (
        [row[:n] for row, n in zip(a, lengths, strict=True)] for a in ([T] * 5, YS, SIGMAS)
    )
    padded = np.where(np.arange(12) < np.c_[lengths], SIGMAS, np.inf)
    fits = together(ys, t=t, sigma=sigma, absolute_sigma=True)
    assert_matches(fits, dense(sigma=padded, absolute_sigma=True))


def test_invalid_curves_are_flagged_and_left_out():
    ys, starts = YS.copy(), STARTS.copy()
    ys[0, 3], starts[3, 0] = np.nan, np.inf
    fits = together(ys, starts)
    assert fits.solution.status[[0, 3]].tolist() == [Status.INVALID_DATA, Status.NONFINITE_START]
    assert_matches(fits, dense(YS[[1, 2, 4]], STARTS[:3]), [1, 2, 4])
    assert np.ptp(fits.params[:, 1]) == 0 and np.isnan(fits.stderr[0, 0])
    assert np.all(together(YS * np.nan).solution.status == Status.INVALID_DATA)


def test_undetermined_parameters_have_infinite_errors():
    def redundant(p, t, xp=jnp):
        return p[0] * p[2] * xp.exp(-p[1] * t)

    for shared in (RATE, (False, True, True)):
        fits = together(model=redundant, shared=shared)
        assert fits.success.all() and np.isinf(fits.stderr[:, [0, 2]]).all()
        plain = dense(
            starts=STARTS[:, :2], shared=RATE[:2], model=lambda p, t, xp: redundant([*p, 1], t, xp)
        )[0]
        assert_allclose(fits.stderr[:, 1], plain.stderr[1], rtol=1e-6)
        assert fits.dof.sum() == plain.dof


def test_float32():
    fits = together(np.float32(YS), np.float32(STARTS))
    assert fits.params.dtype == fits.stderr.dtype == fits.chi2.dtype == np.float32
    assert_matches(fits, dense(), rtol=2e-3)


def peak(p, t, xp=jnp):
    return p["height"] * xp.exp(-0.5 * ((t - p["centre"]) / p["width"]) ** 2) + p["offset"]


def test_no_curve_of_many_is_lost_unseen_or_spoils_the_rest():
    rng, t = np.random.default_rng(1), np.linspace(0, 4, 20)
    heights, centres = rng.uniform(1, 5, 1000), rng.uniform(1, 3, 1000)
    truth = {"height": heights[:, None], "centre": centres[:, None], "width": 0.4, "offset": 0.5}
    ys = rng.normal(peak(truth, t, np), 0.05)
    start = {
        "height": 1,
        "centre": centres + rng.uniform(-0.3, 0.3, 1000),
        "width": 0.6,
        "offset": 0.1,
    }
    fits = jaxho.fit_many(peak, t, ys, start, shared="width")
    assert fits.success.all() and np.abs(fits.params["centre"] - centres).max() < 0.1

    start["centre"][:12] = 137.0  # so far away that the model does not respond
    lost = jaxho.fit_many(peak, t, ys, start, shared="width")
    assert lost.success[12:].all() and not lost.success.all()
    assert np.abs(lost.params["centre"] - centres)[lost.success].max() < 0.1
    assert_allclose(lost.stderr["width"], fits.stderr["width"], rtol=0.02)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_units_and_the_zero_of_x_make_no_difference(dtype):
    results = [blocks.in_other_units(seed, dtype, ["p[2]"]) for seed in range(8)]
    assert all(success and abs(excess) < 0.25 for success, excess in results)


def peaks(count):
    """Starts near the truth, the data, and a function that fits them with one width."""
    rng, x = np.random.default_rng(0), (np.linspace(-5, 5, 40), np.zeros(40))
    truth = rng.uniform([1, -2, 0.7, -1], [5, 2, 0.7, 1], (count, 4))
    starts = truth + rng.uniform(-0.4, 0.4, truth.shape)
    ys = rng.normal(blocks.feature(truth.T[..., None], x, np), 0.05)
    return starts, ys, lambda *data: jaxho.fit_many(blocks.feature, x, *data, shared="p[2]")


def test_starts_that_are_far_too_low_do_not_end_on_a_plateau():
    starts, ys, fit = peaks(24)
    fits = fit(1e6 * ys, starts)
    assert fits.success.all()
    assert_allclose(fits.chi2, 1e12 * fit(ys, starts).chi2, rtol=1e-6)


def test_the_centre_of_a_flat_curve_has_an_infinite_error():
    starts, ys, fit = peaks(24)
    ys[0] = 2.5
    fits = fit(ys, starts)
    assert fits.success.all() and fits.stderr[0, 1] > 1e6 and np.all(fits.stderr[1:] < 0.1)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_a_large_residual_that_nothing_moves_hides_no_gain(dtype, rtol):
    def pulse(p, t, xp=jnp):
        return p[0] * t * xp.exp(-p[1] * t)

    ys = pulse(TRUTH.T[..., None], T, np)
    ys[:2, 0] = 1e6
    fits = together(dtype(ys), dtype(STARTS[:, :2]), RATE[:2], pulse, dtype(T))
    assert fits.success.all()
    assert_allclose(fits.params, TRUTH[:, :2], rtol=rtol)


def test_running_out_of_steps_is_no_success():
    fits = together(max_steps=2)
    assert np.all(fits.solution.status == Status.MAX_STEPS) and np.all(fits.solution.steps == 2)
    assert fits.chi2.sum() < np.sum((decay([1, 1, 1], T, np) - YS) ** 2)


def test_under_jit_with_a_gradient_past_an_invalid_curve():
    def summary(ys, bound):
        fits = together(ys, bounds=(-9, jnp.array([9, 9, 1.0]) * bound), starts=STARTS / 2)
        return fits.params[1, 0] + 10 * fits.stderr[2, 0] + fits.stderr[0, 1] + fits.chi2[3]

    ys, direction = YS.copy(), RNG.normal(size=YS.shape)
    ys[0, 0] = np.nan
    compiled = jax.jit(jax.value_and_grad(summary, (0, 1)), compiler_options=QUICK_COMPILE)
    value, (by_data, by_bound) = compiled(ys, 0.6)
    assert_allclose(value, summary(ys, 0.6), rtol=1e-7)
    assert np.all(by_data[0] == 0) and by_bound != 0
    ahead, behind = (summary(ys + h * direction, 0.6 + h) for h in (1e-5, -1e-5))
    assert_allclose(np.sum(by_data * direction) + by_bound, (ahead - behind) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": ["rate"]}, "shared names 'rate'"),
        ({"history": True}, "history"),
        ({"jacobian": jaxho.Broyden()}, "auto"),
        ({"loss": "huber", "priors": {0: (1, 1)}}, "not both"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jaxho.fit_many(decay, T, YS, STARTS, **{"shared": ["p[1]"], **options})


def test_too_large_a_batch_is_refused_before_any_work():
    ys, starts = np.broadcast_to(YS[0], (10**8, 12)), np.broadcast_to(STARTS[0], (10**8, 3))
    with pytest.raises(ValueError, match="values fixed"):
        together(ys, starts)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_curves_that_start_midway_between_two_peaks_leave_that_saddle(dtype):
    def model(p, x):
        return p[0] * jnp.exp(-((x - p[1]) ** 2) / 2) + p[2]

    x = np.linspace(-6, 6, 61)
    y = np.exp(-((x - 2) ** 2) / 2) + np.exp(-((x + 2) ** 2) / 2)
    data = map(dtype, (x, [2 * y, 3 * y], [1, 0, 0.1]))
    fits = jaxho.fit_many(model, *data, shared=[False, False, True], jit=False)
    assert fits.success.all() and (abs(fits.params[:, 1]) > 1.5).all()
