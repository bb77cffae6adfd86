"""A spectral cube to maps, beside xarray. Run as `python -m benchmarks.cubes`.

Each figure is the best of three new processes with no disk cache, so a first call includes all
compiling.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize  # noqa: F401 - so that no figure includes its import
import xarray as xr

import jaxho
from benchmarks.tools import in_new_process, main, print_table
from jaxho import models

SIDE, POINTS, ROUNDS = 256, 64, 3
PEER_ROWS = 8  # the peer fits one spectrum at a time, so a part of the cube shows its rate
START = {"height": 1.0, "centre": 0.0, "width": 1.0, "c0": 0.0}


def line(xp: Any, x: Any, height: Any, centre: Any, width: Any, c0: Any) -> Any:
    return height * xp.exp(-0.5 * ((x - centre) / width) ** 2) + c0


def _model(p: Any, x: Any) -> Any:
    return line(jnp, x, **p)


def _cube() -> xr.DataArray:
    rng, v = np.random.default_rng(0), np.linspace(-6, 6, POINTS)
    truth = rng.uniform([1, -1, 0.6, 0], [3, 1, 1.4, 0.5], (SIDE, SIDE, 1, 4))
    spectra = rng.normal(line(np, v, *np.moveaxis(truth, -1, 0)), 0.1)
    return xr.DataArray(spectra, {"y": np.arange(SIDE), "x": np.arange(SIDE), "v": v})


def _peer(cube: xr.DataArray) -> Any:
    found = cube[:PEER_ROWS].curvefit(
        "v", lambda x, *p: line(np, x, *p), p0=START, param_names=list(START)
    )
    return found.curvefit_coefficients.sel(param="centre")


def _maps(cube: xr.DataArray, model: Any, start: Any, **options: Any) -> Any:
    fits = jaxho.fit_many(model, "v", cube, start, axis="v", progress=False, **options)
    return fits.to_xarray().centre


WORK = {
    "`DataArray.curvefit`": _peer,
    "`fit_many`, one start": lambda cube: _maps(cube, _model, START),
    "the same with `jit=True`": lambda cube: _maps(cube, _model, START, jit=True),
    "`fit_many`, built-in model, no start": lambda cube: _maps(
        cube, models.Gaussian() + models.Polynomial(0), None
    ),
}


def _time(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The map of centres, and for a whole cube the wall and CPU seconds of two calls."""
    cube, seconds = _cube(), []
    jax.devices()
    for _ in range(2):
        began = time.perf_counter(), time.process_time()
        centres = WORK[name](cube).to_numpy()
        seconds.append([time.perf_counter() - began[0], time.process_time() - began[1]])
    return centres, np.array(seconds) * SIDE / len(centres)


def maps() -> None:
    """256 × 256 spectra of 64 points: a Gaussian line on an offset. The peer's time is scaled."""
    rounds = [{name: in_new_process(_time, name) for name in WORK} for _ in range(ROUNDS)]
    found = {name: (rounds[0][name][0], np.min([r[name][1] for r in rounds], 0)) for name in WORK}
    expected, peer = next(iter(found.values()))
    rows = []
    for name, (centres, seconds) in found.items():
        agree = np.mean(abs(centres[:PEER_ROWS] - expected) < 1e-4)
        for call, own, other in zip(("first", "second"), seconds, peer, strict=True):
            rows.append([name, call, *own, *(f"{r:.3g}×" for r in other / own), f"{agree:.1%}"])
    header = ["work", "call", "seconds", "CPU seconds", "speed", "by CPU time", "same centre"]
    print_table(header, rows)


if __name__ == "__main__":
    main(__doc__, {"maps": maps})
