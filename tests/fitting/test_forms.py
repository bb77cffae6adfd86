"""Data as people hold them: labels, tables, dates and several curves."""

import datetime
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxho
from jaxho import Status
from tests.cases import START, WIGGLE, X, Y, decay

GROUP = np.arange(21) % 3
HEIGHTS = np.array([3.0, 2.0, 1.0])
GROUPED = HEIGHTS[GROUP] * np.exp(-0.7 * X)
GROUPED_START = {"height": np.ones(3), "k": 1}

XS = [np.linspace(0, 4, n) for n in (15, 21, 40)]
YS = [3 * np.exp(-0.7 * x) + 0.01 * np.sin(9 * x + len(x)) for x in XS]


def grouped(p, x):
    return p["height"][x["group"]] * jnp.exp(-p["k"] * x["t"])


def pair(p, x):
    return decay(p, x[0]), decay(p, x[1])


def assert_same(fit, expected, rtol=1e-8):
    assert fit.success and fit.dof == expected.dof
    np.testing.assert_allclose(fit.params, expected.params, rtol=rtol)
    np.testing.assert_allclose(fit.stderr, expected.stderr, rtol=100 * rtol)


@pytest.mark.parametrize(
    "hold",
    [
        dict,
        pd.DataFrame,
        lambda x: pd.DataFrame(x).astype({"group": "category"}),
        lambda x: pd.DataFrame(x).convert_dtypes(),
        lambda x: pd.DataFrame(x).to_records(index=False),
        lambda x: {"t": list(x["t"]), "group": jnp.asarray(x["group"], jnp.uint8)},
    ],
)
def test_integer_labels_index(hold):
    x = hold({"t": X, "group": GROUP})
    fit = jaxho.fit(grouped, x, GROUPED, GROUPED_START)
    np.testing.assert_allclose(fit.params["height"], HEIGHTS, rtol=1e-9)
    np.testing.assert_allclose(fit.predict(), GROUPED, rtol=1e-9)
    np.testing.assert_allclose(fit.predict(hold({"group": [1], "t": [0.0]})), [2], rtol=1e-9)


def test_labels_may_be_traced_and_a_black_box_may_index():
    def numpy_model(p, x):
        return p["height"][x.group] * np.exp(-p["k"] * x.t)

    frame = pd.DataFrame({"t": X, "group": GROUP})
    boxed = jaxho.fit(jaxho.BlackBox(numpy_model), frame, GROUPED, GROUPED_START)
    traced = jax.jit(lambda x: jaxho.fit(grouped, x, GROUPED, GROUPED_START))(
        {"t": X, "group": GROUP}
    )
    for fit in (boxed, traced):
        np.testing.assert_allclose(fit.predict(), GROUPED, rtol=1e-7)


def test_integers_beside_labels_do_not_overflow():
    x = {"t": np.arange(21, dtype=np.int32) * 100, "group": GROUP}
    y = HEIGHTS[GROUP] * x["t"].astype(float) ** 7
    fit = jaxho.fit(lambda p, x: p[x["group"]] * x["t"] ** 7, x, y, np.ones(3))
    np.testing.assert_allclose(fit.params, HEIGHTS, rtol=1e-9)


@pytest.mark.parametrize("x64", [True, False])
def test_integers_that_also_index_do_not_overflow(x64):
    x = np.column_stack([np.arange(21) * 100, GROUP])
    y = HEIGHTS[GROUP] * (x[:, 0] + 1.0) ** 7 / 1e20
    with jax.enable_x64(x64):
        fit = jaxho.fit(lambda p, x: p[x[:, 1]] * (x[:, 0] + 1) ** 7 / 1e20, x, y, np.ones(3))
    np.testing.assert_allclose(fit.params, HEIGHTS, rtol=1e-5)


@pytest.mark.parametrize("hold", [dict, pd.DataFrame])
def test_a_label_out_of_range_is_refused(hold):
    with pytest.raises(IndexError, match=r"index 3 .* size 3"):
        jaxho.fit(grouped, hold({"t": X, "group": GROUP + 1}), GROUPED, GROUPED_START)


def test_a_table_is_still_a_matrix_and_a_models_own_error_is_raised():
    frame = pd.DataFrame({"t": X, "group": GROUP})
    fit = jaxho.fit(lambda p, x: x @ p, frame, 2 * X + 3 * GROUP, START)
    np.testing.assert_allclose(fit.params, [2, 3])
    with pytest.raises(KeyError, match="time"):
        jaxho.fit(lambda p, x: p[x["group"]] * x["time"], frame, Y, np.ones(3))
    with pytest.raises(TypeError, match="shapes"):
        jaxho.fit(lambda p, x: x[:, 0] * p, frame, Y, np.ones(3))


DAYS = pd.Series(pd.date_range("2024-01-01", periods=21, tz="UTC"))


@pytest.mark.parametrize(
    "x",
    [
        DAYS,
        pd.DatetimeIndex(DAYS),
        DAYS.astype("category"),
        DAYS - DAYS[0],
        DAYS.dt.tz_localize(None).dt.to_period("D"),
        pd.DataFrame({"day": DAYS, "t": X}),
        [datetime.date(2024, 1, day + 1) for day in range(21)],
    ],
)
def test_dates_are_refused(x):
    with pytest.raises(TypeError, match="not dates or durations"):
        jaxho.fit(decay, x, Y, START)


@pytest.mark.parametrize("model", [pair, decay])
def test_curves_in_a_tuple_make_one_joint_fit(model):
    sigma = np.r_[np.full(15, 0.1), 1 + XS[1]]
    expected = jaxho.fit(decay, np.concatenate(XS[:2]), np.concatenate(YS[:2]), START, sigma=sigma)
    for each in [(0.1, 1 + XS[1]), (0.1, np.diag((1 + XS[1]) ** 2))]:
        fit = jaxho.fit(model, tuple(XS[:2]), tuple(YS[:2]), START, sigma=each)
        assert_same(fit, expected)
    assert [part.shape for part in fit.solution.residual] == [(15,), (21,)]
    band, whole = fit.predict(interval="prediction"), expected.predict(interval="prediction")
    np.testing.assert_allclose(np.concatenate(band.upper), whole.upper, rtol=1e-7)
    assert [part.shape for part in fit.predict((X[:2], X[:3]))] == [(2,), (3,)]


@pytest.mark.parametrize("hold", [tuple, lambda parts: dict(zip("ba", parts, strict=True))])
def test_each_joint_curve_may_have_its_own_loss_scale_and_jacobian(hold):
    x, y, scales = np.concatenate(XS[:2]), np.concatenate(YS[:2]), [0.002, 0.003 * (1 + XS[1])]
    joined = np.r_[np.full(15, scales[0]), scales[1]]
    expected = jaxho.fit(decay, x, y, START, loss="huber", loss_scale=joined)
    options = {"loss": "huber", "loss_scale": hold(scales)}
    slopes = jax.jacfwd(decay)

    def nested(p, x):
        return jax.tree.map(lambda part: slopes(p, part), x)

    for jacobian in ("auto", nested, slopes, lambda p, _: slopes(p, x)):
        fit = jaxho.fit(decay, hold(XS[:2]), hold(YS[:2]), START, jacobian=jacobian, **options)
        assert_same(fit, expected)


def test_a_batch_says_what_to_do_with_a_dict_of_curves():
    with pytest.raises(TypeError, match="pass a list"):
        jaxho.fit_many(decay, X, {"a": Y, "b": Y}, START)


def test_joint_curves_are_drawn_against_their_own_x():
    fit = jaxho.fit(pair, (XS[0], XS[1] + 1), (YS[0], YS[1] / 2), START, sigma=(0.1, 0.2))
    top = fit.plot().axes[0]
    assert {"curve 0", "curve 1"} <= {text.get_text() for text in top.get_legend().get_texts()}
    lines = [line.get_xydata() for line in top.lines if len(line.get_xdata()) > 100]
    assert [line[0, 0] for line in lines] == [0, 1]
    np.testing.assert_allclose(lines[1][:, 1], decay(fit.params, lines[1][:, 0]))


def test_named_curves_omit_their_own_rows_under_jit():
    x = {"b": np.where(np.arange(15) == 4, np.nan, XS[0]), "a": XS[1]}
    run = jax.jit(lambda y: jaxho.fit(decay, x, y, START, nan_policy="omit"))
    fit = run({"b": YS[0], "a": YS[1]})
    joined = (np.delete(np.concatenate(parts[:2]), 4) for parts in (XS, YS))
    assert_same(fit, jaxho.fit(decay, *joined, START))
    assert fit.solution.residual["b"][4] == 0


def test_curves_that_do_not_match_the_model_are_named():
    with pytest.raises(ValueError, match=r"\(15,\), \(21,\).* in y.*\(21,\), \(15,\)"):
        jaxho.fit(pair, tuple(XS[1::-1]), tuple(YS[:2]), START)


def test_a_batch_of_unequal_lengths_gives_the_single_fits():
    xs, ys = [*XS, X, X[:1]], [*YS, np.where(X == 1, np.nan, Y + WIGGLE), Y[:1]]
    sigmas = [1 + x for x in xs]
    fits = jaxho.fit_many(decay, xs, ys, np.ones((5, 2)), sigma=sigmas, rtol=1e-10)
    for i in range(3):
        assert_same(fits[i], jaxho.fit(decay, xs[i], ys[i], START, sigma=sigmas[i]))
    assert fits.solution.status[3:].tolist() == [Status.INVALID_DATA, Status.TOO_FEW_POINTS]


@pytest.mark.parametrize("form", ["dict of lists", "tuple of lists", "list of dicts"])
def test_and_takes_several_predictors_and_a_covariance_matrix_for_each(form):
    gains = [1 + x / 100 for x in XS]
    each = [{0: x, 1: gain} for x, gain in zip(XS, gains, strict=True)]
    xs = {"dict of lists": {0: XS, 1: gains}, "tuple of lists": (XS, gains), "list of dicts": each}
    matrices = [np.exp(-abs(x - x[:, None])) for x in XS]

    def model(p, x):
        return decay(p, x[0]) * x[1]

    fits = jaxho.fit_many(model, xs[form], YS, np.ones((3, 2)), sigma=matrices, rtol=1e-10)
    assert_same(fits[0], jaxho.fit(model, each[0], YS[0], START, sigma=matrices[0]))


def test_a_batch_refuses_padding_that_would_change_the_model():
    with pytest.raises(ValueError, match="depends on the other points"):
        jaxho.fit_many(lambda p, x: decay(p, x - x.mean()), XS, YS, np.zeros((3, 2)))
    with pytest.raises(ValueError, match="list with an entry for each"):
        jaxho.fit_many(decay, XS[2], YS, np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"x\[0\] has shape \(40,\), but ys\[0\] has 15"):
        jaxho.fit_many(decay, XS[::-1], YS, np.ones((3, 2)))


def mixed(p, x):
    """Each column of the result depends on both columns of x."""
    return x @ (p * np.array([[1.0, 2.0], [-1.0, 3.0]])) + x**2


@pytest.mark.parametrize("route", ["eager", "jit", "black box", "errors in x", "batch", "own x"])
def test_a_missing_predictor_takes_along_all_the_values_that_read_it(route):
    random = np.random.default_rng(0)
    x = random.uniform(0, 3, (12, 2))
    y, options = random.normal(mixed(np.array([3, 0.7]), x), 0.1), {"nan_policy": "omit"}
    options |= {"sigma_x": 0.01, "pointwise": True} if route == "errors in x" else {}
    expected = jaxho.fit(mixed, np.delete(x, 2, 0), np.delete(y, 2, 0), START, **options)
    whole, x[2, 0] = x.copy(), np.nan
    if route in ("batch", "own x"):
        x, per_fit = (np.stack([whole, x]), ["x"]) if route == "own x" else (x, [])
        starts = np.array([[1 if per_fit else np.nan, 1], [1, 1]])  # a bad one harms no other
        fits = jaxho.fit_many(mixed, x, np.stack([y, y]), starts, per_fit=per_fit, **options)
        assert fits.dof[0] == 22 if per_fit else not fits.success[0]
        fit = fits[1]
    else:
        model = jaxho.BlackBox(mixed) if route == "black box" else mixed
        run = functools.partial(jaxho.fit, model, y=y, p0=START, **options)
        fit = (jax.jit(run) if route == "jit" else run)(x)
    assert_same(fit, expected, rtol=1e-6)


def test_and_all_later_sums_but_not_all_that_it_merely_normalises():
    x = np.where(np.arange(21) == 15, np.nan, X)
    sums = jaxho.fit(
        lambda p, x: jnp.cumsum(decay(p, x)), x, np.cumsum(Y), START, nan_policy="omit"
    )
    scaled = jaxho.fit(lambda p, x: decay(p, 4 * x / x.max()), x, Y, (1, 1.0), nan_policy="omit")
    assert (sums.dof, scaled.dof) == (13, 18)
    np.testing.assert_allclose([sums.params, scaled.params], [[3, 0.7]] * 2, rtol=1e-9)


@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("one_x", [False, True])
def test_each_of_several_curves_loses_the_points_that_read_a_missing_predictor(one_x, jitted):
    def model(p, x):
        xs = dict.fromkeys(("sum", "scaled"), x) if one_x else x
        scaled = 4 * xs["scaled"] / xs["scaled"].max()
        return {"sum": jnp.cumsum(decay(p, xs["sum"])), "scaled": decay(p, scaled)}

    x = np.where(np.arange(21) == 15, np.nan, X)
    x = x if one_x else {"sum": x, "scaled": np.where(np.arange(21) == 3, np.nan, X)}
    ys = {"sum": np.cumsum(Y), "scaled": Y}
    run = functools.partial(jaxho.fit, model, y=ys, p0=(1, 1.0), nan_policy="omit")
    fit = (jax.jit(run) if jitted else run)(x)
    assert fit.dof == 15 + 20 - 2
    np.testing.assert_allclose(fit.params, [3, 0.7], rtol=1e-9)


def test_a_curve_keeps_its_missing_predictor_out_of_every_result():
    xs = (np.where(np.arange(15) == 4, np.nan, XS[0]), XS[1])
    short = (np.delete(XS[0], 4), XS[1]), (np.delete(YS[0], 4), YS[1])
    expected = jaxho.fit(decay, *short, START, sigma=0.5)
    sigmas = (np.where(np.isnan(xs[0]), np.inf, 0.5), 0.5)
    for options in ({"nan_policy": "omit", "sigma": 0.5}, {"sigma": sigmas}):
        fit = jaxho.fit(decay, xs, tuple(YS[:2]), START, **options)
        assert_same(fit, expected)
        np.testing.assert_allclose(fit.log_likelihood, expected.log_likelihood)
        drawn = (f.interval(method="bootstrap", samples=40) for f in (fit, expected))
        np.testing.assert_allclose(*drawn, rtol=1e-6)
        assert len(fit.plot().axes) == 2


def test_an_infinite_sigma_excuses_a_common_missing_predictor_only_in_every_curve():
    def model(p, x):
        return {"a": decay(p, x), "b": 2 * decay(p, x)}

    x, ys = np.where(X == 1, np.nan, X), {"a": Y, "b": 2 * Y}
    sigma = np.where(X == 1, np.inf, 1)
    assert jaxho.fit(model, x, ys, START, sigma={"a": sigma, "b": sigma}).dof == 38
    for sigmas in ({"a": sigma, "b": 1}, {"a": 1, "b": sigma}):
        with pytest.raises(ValueError, match=r"x\[5\] is nan"):
            jaxho.fit(model, x, ys, START, sigma=sigmas)
