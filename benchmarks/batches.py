"""Batches beside `jit(vmap(...))` of Optimistix. Run as `python -m benchmarks.batches`.

It runs on whatever device JAX finds. On a GPU, run `python -m benchmarks.batches rates`.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optimistix  # noqa: F401 - so that no figure includes its import

import jaxho
from benchmarks import peers
from benchmarks.problems import batches
from benchmarks.problems.batches import Family
from benchmarks.tools import in_new_process, main, print_table

RTOL = 1e-6
PEER, EAGER = "Optimistix", "`fit_many(jit=True)`"


def _calls(family: Family) -> dict[str, Callable[[Any, Any], Any]]:
    """From the data and the starts to the parameters, and to the errors where a call has them."""
    model, x = family[:2]

    def residual(p: Any, y: Any) -> Any:
        return model(p, x) - y

    def peer(y: Any, start: Any) -> Any:
        return peers.optimistix_lm(residual, RTOL, 256, jit=False)(start, y)

    def solve(y: Any, start: Any) -> Any:
        return jaxho.solve(residual, start, (y,), rtol=RTOL).x, None

    def fit(y: Any, start: Any) -> Any:
        found = jaxho.fit(model, x, y, start, rtol=RTOL)
        return found.params, found.stderr

    def fit_many(ys: Any, starts: Any, jit: bool = True) -> Any:
        found = jaxho.fit_many(model, x, ys, starts, rtol=RTOL, progress=False, jit=jit)
        return found.params, found.stderr

    return {
        PEER: jax.jit(jax.vmap(peer)),
        "`jit(vmap(solve))`": jax.jit(jax.vmap(solve)),
        "`jit(vmap(fit))`": jax.jit(jax.vmap(fit)),
        "`jit(fit_many)`": jax.jit(fit_many),
        "`fit_many(jit=False)`": functools.partial(fit_many, jit=False),
        EAGER: fit_many,
    }


def _seconds(run: Callable[[], Any]) -> float:
    """CPU time on a CPU, so that more cores or a busy machine favour no one; else by the clock."""
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    began = clock()
    jax.block_until_ready(run())
    return clock() - began


def rates() -> None:
    """Warm: peaks of 64 points and 4 parameters, 8,192 on a CPU and 262,144 elsewhere."""
    count = 2**13 if jax.default_backend() == "cpu" else 2**18
    family, noisy = batches.peaks(count), batches.peaks(count, blank=0.01)
    calls, data = _calls(family), jax.device_put(family[2:4])
    runs = {name: functools.partial(call, *data) for name, call in calls.items()}
    expected = runs[PEER]()[0]
    for run in runs.values():
        np.testing.assert_allclose(run()[0], expected, rtol=1e-4)
    runs[f"{EAGER}, 1% pure noise"] = functools.partial(calls[EAGER], *jax.device_put(noisy[2:4]))
    times = np.min([list(map(_seconds, runs.values())) for _ in range(7)], axis=0)
    rows = (
        [name, f"{count / own:,.0f}", f"{times[0] / own:.2g}×"]
        for name, own in zip(runs, times, strict=True)
    )
    print_table(["call", "fits a second", "speed"], rows)


def _first(name: str) -> float:
    family = batches.peaks(1000)
    jax.devices()
    return _seconds(functools.partial(_calls(family)[name], *family[2:4]))


def first() -> None:
    """The first call on 1,000 such peaks, each in a new process with no disk cache."""
    times = {name: in_new_process(_first, name) for name in _calls(batches.peaks(1))}
    rows = ([name, own, f"{own / times[PEER]:.2g}×"] for name, own in times.items())
    print_table(["call", "seconds", "time"], rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (rates, first)})
