"""Saved and pickled results, those of older releases included."""

import copy
import gzip
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxho
from benchmarks.problems.batches import decay
from jaxho import models

STORED = Path(__file__).parent / "stored"
OLD = pickle.loads(gzip.decompress((STORED / "unversioned.pickle.gz").read_bytes()))
T, NOISE = np.linspace(0, 4, 12), 0.01 * (-1.0) ** np.arange(12)
Y, PEAK = 3 * np.exp(-0.7 * T) + NOISE, 2 * np.exp(-2 * (T - 2) ** 2) + NOISE
FAR = 1420405748.777


class Decay(NamedTuple):
    height: float
    rate: float


def same(first, second):
    first, second = jax.tree.leaves(first), jax.tree.leaves(second)
    assert len(first) == len(second) > 0
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)


def old(name):
    if name.startswith("cloud") and name != "cloud built-in" and sys.version_info[:2] != (3, 11):
        pytest.skip("cloudpickle carries code only to the Python that wrote it")
    return pickle.loads(OLD[name]["pickled"])


def names_in(pickled):
    """All text in a pickle and in those that it nests, which includes every name it imports."""
    for _, argument, _ in pickletools.genops(pickled):
        if isinstance(argument, str):
            yield from argument.split()
        elif isinstance(argument, bytes) and argument.startswith(b"\x80\x04\x95"):
            yield from names_in(argument)


@pytest.mark.parametrize("name", OLD)
def test_an_unversioned_pickle_opens_whole_and_is_written_anew(name, tmp_path):
    result, expected = old(name), OLD[name]
    again = (cloudpickle if name.startswith("cloud") else pickle).dumps(result, 4)
    if name != "cloud own":  # the caller's class names its base
        assert {word for word in names_in(again) if word.startswith(("jaxho", "jax._"))} == {
            "jaxho"
        }
    same(pickle.loads(again), result)
    if name == "solution":
        assert type(result) is jaxho.Solution and len(result.minima) == 1
        return same(result, expected["numbers"])
    assert type(result) is jaxho.Fit
    same((result.solution, result.stderr, result.covariance, result.dof), expected["numbers"])
    assert result.report() == expected["report"]
    if name == "lambda":
        with pytest.raises(ValueError, match="lacks its model"):
            result.predict()
    else:
        for found, value in zip(
            jax.tree.leaves(result.predict()), expected["predicted"], strict=True
        ):
            np.testing.assert_allclose(found, value, rtol=1e-6, atol=1e-12)
    result.save(tmp_path / "fit.npz")
    loaded = jaxho.load(tmp_path / "fit.npz", result._request.model)
    same(loaded, result)
    assert (
        loaded._request
        == result._request
        == pickle.loads(again)._with_request(model=result._request.model)._request
    )


def test_an_unversioned_pickle_can_be_refitted():
    fit = old("bounds")
    fresh = jaxho.fit(decay, T, Y, np.ones(2), bounds=([0, 0.8], 9), loss="huber", loss_scale=0.1)
    np.testing.assert_allclose(fit.interval(jit=False), fresh.interval(jit=False), rtol=1e-4)


def test_a_fresh_process_without_x64_loses_no_digit(tmp_path):
    fit = old("far")
    (tmp_path / "old").write_bytes(OLD["far"]["pickled"])
    (tmp_path / "new").write_bytes(pickle.dumps(fit))
    fit.save(tmp_path / "saved")
    script = f"""if True:
        import pathlib, pickle, sys
        folder = pathlib.Path({str(tmp_path)!r})
        fits = [pickle.loads((folder / name).read_bytes()) for name in ("old", "new")]
        import jax, jaxho
        try:
            pickle.loads((folder / "old").read_bytes()[:2000])
        except (pickle.UnpicklingError, EOFError):
            pass
        for fit in [*fits, jaxho.load(folder / "saved")]:
            print(fit.report(), fit.params["centre"].item(), fit.predict().round(9).tolist())
        print(jax.numpy.ones(1).dtype, "pandas" in sys.modules or "xarray" in sys.modules)
    """
    command = [sys.executable, "-W", "error", "-c", script]
    shown = subprocess.check_output(command, encoding="utf-8", cwd=STORED.parents[2])
    values = np.asarray(fit.predict()).round(9).tolist()
    assert (
        shown == f"{fit.report()} {float(fit.params['centre'])} {values}\n" * 3 + "float32 False\n"
    )
    assert abs(fit.params["centre"] - FAR - 2) < 0.01


def test_a_pickle_keeps_the_callers_classes_and_jax_arrays():
    solution = jaxho.solve(lambda p: (decay(p, T) - Y, {"n": p.rate}), Decay(1, 1), has_aux=True)
    for loaded in (pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution)):
        same(loaded, solution)
        assert type(loaded.x) is Decay and isinstance(loaded.aux["n"], jax.Array)
    fit = jaxho.fit(decay, T, Y, Decay(1, 1), loss=lambda z: jnp.log1p(z))
    same(cloudpickle.loads(cloudpickle.dumps(fit)).interval(), fit.interval())


def slope(p, t):
    return p["m"] * t


def test_a_model_with_a_term_of_ones_own_names_nothing_private(tmp_path):
    model = (models.Gaussian() - models.Function(slope, "base", m=0) + 1).convolve(
        [0.25, 0.5, 0.25]
    )
    fit = jaxho.fit(model, T, PEAK + 1, {"height": 2, "centre": 2, "width": 0.5, "base_m": 0})
    pickled = pickle.dumps(fit, 4)
    assert {word for word in names_in(pickled) if word.startswith("jax")} == {"jaxho"}
    same(pickle.loads(pickled).predict(), fit.predict())
    fit.save(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="slope was not stored"):
        jaxho.load(tmp_path / "fit.npz").predict()


def test_a_saved_fit_takes_its_model_again(tmp_path):
    path, fit = tmp_path / "fit.npz", jaxho.fit(decay, T, Y, Decay(1, 1), sigma=0.01)
    fit.save(path)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.npz"]
    with np.load(path, allow_pickle=False) as archive:
        assert archive["version"] == 1 and archive["params/rate"] == fit.params.rate
        assert all(archive[name].dtype != object for name in archive)
    with pytest.raises(ValueError, match=r"decay was not stored.*model="):
        jaxho.load(path).predict()
    loaded = pickle.loads(pickle.dumps(jaxho.load(path, model=decay)))
    assert loaded.report() == fit.report() and loaded.params.rate == fit.params.rate
    same(loaded.predict(T / 2, interval="prediction"), fit.predict(T / 2, interval="prediction"))
    with pytest.raises(ValueError, match="The model has the parameters"):
        jaxho.load(path, model=models.Gaussian())


def labelled_batch():
    coords = {"sample": ["a", "<b>"], "day": pd.date_range("2020-01-01", periods=2), "t": T}
    cube = xr.DataArray(np.outer([1, 2, 3, 4], PEAK).reshape(2, 2, -1), coords)
    start, where = {"height": 2, "centre": 2, "width": 0.5, "c0": 0}, np.tri(2, dtype=bool)
    model, tied = models.Gaussian() + models.Polynomial(0), {"c0": lambda p: p["height"] / 1e3}
    return jaxho.fit_many(model, "t", cube, start, axis="t", where=where, tied=tied)


def test_a_labelled_batch_survives_and_so_does_a_file_of_version_1(tmp_path):
    fits = labelled_batch()
    fits.save(tmp_path / "fits.npz")
    for loaded in (jaxho.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(fits))):
        xr.testing.assert_identical(loaded.to_xarray(), fits.to_xarray())
        same(loaded[1, 0].predict(interval="confidence"), fits[1, 0].predict(interval="confidence"))
    kept = jaxho.load(STORED / "version_1.npz")
    xr.testing.assert_allclose(
        kept.to_xarray().drop_vars("status"), fits.to_xarray().drop_vars("status"), rtol=1e-4
    )
    assert "tied" in kept[0, 0].report()


def test_labels_of_any_type_survive(tmp_path):
    times = pd.date_range("2021-03-01", periods=2, tz="Europe/Paris")
    index = pd.MultiIndex.from_arrays([times, ["x", "y"], [1.5, 2]], names=["when", "who", None])
    fits = jaxho.fit_many(decay, T, pd.DataFrame([Y, 2 * Y], index), [[1, 1], [1, 1]])
    fits.save(tmp_path / "fits.npz")
    table = jaxho.load(tmp_path / "fits.npz").to_dataframe()
    assert table.index.equals(index) and table.equals(fits.to_dataframe())


def test_a_write_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    path, fit = tmp_path / "fit.npz", old("counts")
    fit.save(path)
    before = path.read_bytes()

    def full(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_unusable_files_are_refused_with_a_reason(tmp_path):
    path = tmp_path / "fit.npz"
    old("counts").save(path)
    whole, entries = path.read_bytes(), dict(np.load(path))
    tree = json.loads(entries["tree"].item())
    tree["context"]["model"] = {"kind": "os.getcwd"}
    middle = whole.index(b'"kind"')
    for content, words in [
        (whole[: len(whole) // 2], "truncated"),
        (b"", "truncated"),
        (pickle.dumps([1]), "no .npz file"),
        (whole[:middle] + b"?" + whole[middle + 1 :], "damaged"),
        ({"a": np.ones(2)}, "holds no fit"),
        (entries | {"version": 2}, "newer jaxho"),
        (entries | {"cost": np.array(None)}, "damaged"),
        (entries | {"tree": json.dumps(tree)}, "unknown kind"),
        ({name: entries[name] for name in entries if name != "y"}, "damaged"),
    ]:
        np.savez(path, **content) if isinstance(content, dict) else path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            jaxho.load(path)
