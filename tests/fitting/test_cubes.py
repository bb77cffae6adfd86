"""Batches of any shape, their labels, and their tables."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import jaxho
from benchmarks.problems.batches import decay
from jaxho import models
from jaxho._fit.fit_many import front

T, START = np.linspace(0, 4, 12), [1.0, 1.0]
HEIGHTS = np.arange(1.0, 7).reshape(2, 3)
CUBE = np.random.default_rng(0).normal(HEIGHTS[..., None] * np.exp(-0.7 * T), 0.02)
WANTED = np.array([[True, False, True], [True, True, False]])
COORDS = {"row": ("row", [10, 20], {"units": "mm"}), "column": list("abc"), "t": T}
LABELLED = xr.DataArray(CUBE, COORDS, ("row", "column", "t")).assign_coords(
    depth=(("row", "column"), 2 * HEIGHTS)
)


def scipy_fit(y, x=T, **options):
    popt, pcov = optimize.curve_fit(lambda x, *p: decay(p, x, np), x, y, START, **options)
    return np.stack([popt, np.sqrt(np.diag(pcov))])


EXPECTED = np.apply_along_axis(scipy_fit, -1, CUBE)


def estimates(fits):
    return np.stack([fits.params, fits.stderr], axis=-2)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_any_axis_may_hold_the_data(axis):
    fits = jaxho.fit_many(decay, T, np.moveaxis(CUBE, -1, axis).copy(), START, axis=axis)
    np.testing.assert_allclose(estimates(fits), EXPECTED, rtol=1e-4)
    assert fits.solution.residual.shape == CUBE.shape and fits.covariance.shape == (2, 3, 2, 2)
    assert fits[1, 2].report() == fits[..., 2][1].report() == fits[HEIGHTS == 6][0].report()


def test_maps_agree_with_xarrays_curvefit():
    cube = LABELLED.transpose("column", "t", "row")
    peer = cube.curvefit("t", lambda t, a, k: a * np.exp(-k * t)).curvefit_coefficients
    model = models.Exponential()
    maps = jaxho.fit_many(model, "t", cube, {"height": 1, "rate": 1}, axis="t").to_xarray()
    xr.testing.assert_allclose(maps.rate, peer.sel(param="k", drop=True), rtol=1e-5)
    assert maps.row.attrs == {"units": "mm"} and maps.depth.dims == ("column", "row")


def test_several_axes_may_hold_the_data():
    frames = np.moveaxis(CUBE.reshape(6, 3, 4), 0, 1)
    fits = jaxho.fit_many(decay, T.reshape(3, 4), frames, START, axis=(0, 2))
    np.testing.assert_allclose(estimates(fits), EXPECTED.reshape(6, 2, 2), rtol=1e-4)


def test_skipped_and_failed_fits_are_nan_in_every_table():
    cube = LABELLED.where(HEIGHTS[..., None] != 4)
    where = xr.DataArray(WANTED.T, dims=("column", "row"))
    fits = jaxho.fit_many(decay, T, cube, START, axis="t", where=where, nan_policy="omit")
    good = WANTED & (HEIGHTS != 4)
    assert np.isnan(fits.params[~WANTED]).all() and (fits.success == good).all()
    table = fits.to_dataframe()
    assert list(table) == [
        "p[0]",
        "p[0]_stderr",
        "p[1]",
        "p[1]_stderr",
        "chi2",
        "dof",
        "success",
        "status",
    ]
    assert table.index.equals(LABELLED.isel(t=0).to_series().index)
    assert (table.dtypes.iloc[:-2] == np.float64).all()
    assert (table.iloc[:, :-2].isna().to_numpy() == ~good.reshape(-1, 1)).all()
    assert table.loc[(20, "b"), "p[1]"] == pytest.approx(EXPECTED[1, 1, 0, 1], rel=1e-4)
    assert table.loc[(20, "a"), "status"] == jaxho.Status.TOO_FEW_POINTS
    lower, _ = fits.interval(method="linear")
    assert np.isfinite(lower[good]).all() and np.isnan(lower[~WANTED]).all()
    none = jaxho.fit_many(decay, T, CUBE, START, axis=-1, where=np.zeros((2, 3), bool))
    assert none.to_xarray()["p[0]"].isnull().all() and not none.success.any()


def test_labels_follow_indexing():
    fits = jaxho.fit_many(decay, T, LABELLED, START, axis="t")
    maps = fits.to_xarray()
    for index in [1, (slice(None), 2), (slice(None, None, -1), [2, 0]), (slice(1, 2),), (0, 1)]:
        picked = dict(zip(("row", "column"), index if isinstance(index, tuple) else [index]))  # noqa: B905
        xr.testing.assert_identical(fits[index].to_xarray(), maps.isel(picked))
    assert fits[WANTED].to_dataframe().equals(fits.to_dataframe()[WANTED.ravel()])
    assert fits[WANTED].to_xarray().depth.values.tolist() == (2 * HEIGHTS)[WANTED].tolist()
    for nothing in (np.zeros((2, 3), bool), slice(0), (slice(None), slice(0))):
        assert fits[nothing].to_dataframe().empty and not fits[nothing].to_xarray().chi2.size
    stacked = LABELLED.stack(pixel=("row", "column"))
    flat = jaxho.fit_many(decay, T, stacked, START, axis="t").to_xarray()
    xr.testing.assert_allclose(flat.unstack().chi2, maps.chi2)


def test_arguments_for_each_fit_follow_the_cube():
    sigma = np.broadcast_to(1 + T, CUBE.shape) * HEIGHTS[..., None]
    expected = np.apply_along_axis(scipy_fit, -1, CUBE, sigma=1 + T, absolute_sigma=True)
    expected[..., 1, :] *= HEIGHTS[..., None]
    starts = np.stack([HEIGHTS, np.ones((2, 3))], axis=-1)
    first = [np.moveaxis(a, -1, 0) for a in (CUBE, sigma)]
    for cube, errors, axis in [(*first, 0), (LABELLED, LABELLED.copy(data=sigma).T, "t")]:
        fits = jaxho.fit_many(
            decay, T, cube, starts, axis=axis, sigma=errors, absolute_sigma=True, where=WANTED
        )
        np.testing.assert_allclose(estimates(fits)[WANTED], expected[WANTED], rtol=1e-4)
    options = {"bounds": {"p[0]": (None, HEIGHTS / 2)}, "per_fit": "bounds", "axis": -1}
    fits = jaxho.fit_many(decay, T, CUBE, [0.1, 1], where=WANTED, **options)
    np.testing.assert_allclose(fits.params[WANTED, 0], HEIGHTS[WANTED] / 2)


def test_one_start_serves_all_unless_it_can_be_one_for_each():
    two = jaxho.fit_many(decay, T, CUBE[:, 0], np.ones(2))
    np.testing.assert_allclose(estimates(two), EXPECTED[:, 0], rtol=1e-4)
    lines = np.outer([2, 3], [1.0, 2.0])
    released = jaxho.fit_many(lambda p, x: p * x, [1, 2], lines, np.ones(2))
    np.testing.assert_allclose(released.params, [2, 3])
    mixed = {"height": HEIGHTS[0].astype(np.float32), "rate": 1}
    model, ys = lambda p, t: decay([p["height"], p["rate"]], t), CUBE[0].astype(np.float32)
    rates = jaxho.fit_many(model, T, ys, mixed).params["rate"]
    np.testing.assert_allclose(rates, EXPECTED[0, :, 0, 1].astype("f"), rtol=1e-3, strict=True)


def test_shared_parameters_leave_out_what_is_skipped():
    fits = jaxho.fit_many(decay, T, CUBE, START, axis=-1, where=WANTED, shared=["p[1]"])
    flat = jaxho.fit_many(decay, T, CUBE[WANTED], START, shared=["p[1]"])
    assert (fits.success == WANTED).all() and fits.report().endswith(flat.report().split("\n")[-1])
    np.testing.assert_array_equal(fits.params[WANTED], flat.params)


def test_a_traced_mask_skips_fits():
    def slopes(cube, where):
        return jaxho.fit_many(lambda p, t: p * t, T, cube, 1.0, axis=0, where=where).params

    found = jax.jit(slopes)(np.moveaxis(CUBE, -1, 0), WANTED)
    np.testing.assert_allclose(found, np.where(WANTED, CUBE @ T / (T @ T), np.nan), rtol=1e-6)


@pytest.mark.parametrize("jit", [False, True])
def test_a_memory_map_is_never_copied_whole(tmp_path, monkeypatch, jit):
    monkeypatch.setattr(front, "_BLOCK_VALUES", 2**17)
    x = np.linspace(0, 1, 512)
    cube = np.lib.format.open_memmap(tmp_path / "cube.npy", "w+", float, (64, 512, 96))
    slopes = np.arange(1.0, 1 + 64 * 96).reshape(64, 96)
    cube[:] = slopes[:, None] * x[:, None]
    options = {"axis": 1, "keep_residuals": False, "jit": jit}
    jaxho.fit_many(lambda p, x: p * x, x, cube[:4, :, :64], 1.0, **options)  # compiles
    tracemalloc.start()
    fits = jaxho.fit_many(lambda p, x: p * x, x, cube, 1.0, where=slopes > 9, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cube.nbytes / 3
    np.testing.assert_allclose(fits.params, np.where(slopes > 9, slopes, np.nan), rtol=1e-6)
    np.testing.assert_array_equal(fits[63, 5]._inputs.y, cube[63, :, 5])


def test_a_long_table_is_fitted_group_by_group():
    parts = [
        pd.DataFrame({"run": k, "t": T[:n], "y": CUBE[0, 0, :n]}) for k, n in [("b", 12), ("a", 9)]
    ]
    groups = pd.concat(parts).groupby("run")
    table = jaxho.fit_many(decay, groups["t"], groups["y"], START).to_dataframe()
    assert table.index.name == "run" and table["dof"].to_dict() == {"a": 7, "b": 10}
    assert table.loc["a", "p[1]"] == pytest.approx(scipy_fit(CUBE[0, 0, :9], T[:9])[0, 1], 1e-4)
    wide = pd.DataFrame(CUBE[0].T, T, ["x", "y", "z"])
    fits = jaxho.fit_many(decay, wide.index, wide, START, axis=0)
    assert fits.to_dataframe().index.tolist() == ["x", "y", "z"]


def test_tables_hold_derived_values_and_keep_names_apart():
    y = 2 * np.exp(-2 * (T - 2) ** 2) + 0.01 * (-1.0) ** np.arange(12)
    fit = jaxho.fit(models.Gaussian(), T, y)
    row = fit.to_dataframe().iloc[0]
    assert row["fwhm_stderr"] == pytest.approx(2.35482 * row["width_stderr"], rel=1e-5)
    assert fit.to_xarray().area.item() == row["area"]
    clash = jaxho.fit(lambda p, t: p["dof"] * t, T, 2 * T, {"dof": 1}).to_dataframe().iloc[0]
    assert clash["dof"] == 11 and clash["dof_"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("cube", "options", "error", "words"),
    [
        (CUBE, {"axis": 3}, ValueError, "has 3 axes"),
        (CUBE, {"axis": "t"}, TypeError, "DataArray"),
        (CUBE, {"axis": (2, -1)}, ValueError, "twice"),
        (CUBE, {"axis": (0, 1, 2)}, ValueError, "none for the batch"),
        (LABELLED, {"axis": "time"}, ValueError, "dimensions of ys"),
        (CUBE, {"axis": -1, "where": WANTED.T}, ValueError, "where has shape"),
        (CUBE, {"axis": -1, "where": 1 * WANTED}, TypeError, "booleans"),
        (CUBE, {"axis": -1, "sigma": T, "per_fit": "sigma"}, ValueError, "per_fit"),
        (LABELLED, {"axis": "t", "where": LABELLED.depth[::-1] > 3}, ValueError, "differ along"),
        (CUBE, {"axis": -1, "p0s": np.ones((3, 2, 2))}, ValueError, r"leading axes \(2, 3\)"),
        (CUBE[0], {"p0s": np.ones((4, 2))}, ValueError, "p0s has shape"),
        (CUBE, {"axes": -1}, TypeError, "'axes'.*'axis'"),
    ],
)
def test_bad_arguments_are_named(cube, options, error, words):
    with pytest.raises(error, match=words):
        jaxho.fit_many(decay, T, cube, **{"p0s": START} | options)
