"""The time to a first answer, and to the next. Run as `python -m benchmarks.first_call`.

Each first call is the median of five new processes with no disk cache. They take turns with the
peer's, since the speed of a shared machine drifts. Imports are not counted.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix  # noqa: F401 - so that no figure includes its import
import scipy.optimize

import jaxho
import jaxho.scipy
from benchmarks import peers
from benchmarks.problems import batches, single
from benchmarks.problems.batches import decay
from benchmarks.tools import against, in_new_process, main, print_table, race, timed, warm

START = np.ones(2)
LENGTHS = range(21, 31)
ROUNDS = 5


def _data(points: int = 21) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(0, 4, points)
    return x, decay([3, 0.7], x, np) + 0.01 * (-1.0) ** np.arange(points)


def _residual(p: Any, x: Any, y: Any) -> Any:
    return decay(p, x) - y


def _peer(x: Any, y: Any, start: Any = START) -> Any:
    return peers.optimistix_lm(_residual, 1e-10, 256, jit=False)(start, x, y)[0]


def _fit(x: Any, y: Any) -> Any:
    return jaxho.fit(decay, x, y, START).params


def _solve(x: Any, y: Any) -> Any:
    return jaxho.solve(_residual, START, (x, y)).x


def _with_errors(x: Any, y: Any) -> Any:
    result = jaxho.fit(decay, x, y, START)
    return result.params, result.stderr


def _lengths(run: Callable[..., Any]) -> Any:
    return [run(*_data(points)) for points in LENGTHS][0]  # noqa: RUF015 - all of them must run


def _curve_fit(module: Any, x: Any, y: Any) -> Any:
    return module.curve_fit(lambda x, *p: decay(p, x, np), x, y, START, method="trf")[0]


def _gradient(run: Callable[..., Any]) -> Any:
    return jax.jit(jax.grad(lambda x, y: run(x, y)[1], argnums=1))(*_data())


def _lambdas() -> Any:
    models = [lambda p, x: p[0] * jnp.exp(-p[1] * x) for _ in range(10)]
    return [jaxho.fit(model, *_data(), START).params for model in models][-1]


def _batch(ours: bool) -> Any:
    family = batches.small_decays(1000)
    if ours:
        return jaxho.fit_many(*family[:4]).params
    return jax.jit(jax.vmap(_peer, (None, 0, 0)))(*family[1:4])


WORK: dict[str, Callable[[], Any]] = {
    "peer": lambda: jax.jit(_peer)(*_data()),
    "fit": lambda: _fit(*_data()),
    "solve": lambda: _solve(*_data()),
    "peer, lengths": lambda: _lengths(jax.jit(_peer)),
    "lengths": lambda: _lengths(_fit),
    "lambdas": _lambdas,
    "SciPy": lambda: _lengths(functools.partial(_curve_fit, scipy.optimize)),
    "drop-in": lambda: _lengths(functools.partial(_curve_fit, jaxho.scipy)),
    "jitted fit": lambda: jax.jit(_with_errors)(*_data())[0],
    "jitted solve": lambda: jax.jit(_solve)(*_data()),
    "peer, gradient": lambda: _gradient(_peer),
    "gradient": lambda: _gradient(_solve),
    "peer, batch": lambda: _batch(False),
    "batch": lambda: _batch(True),
}


def _time(name: str) -> tuple[np.ndarray, float]:
    jax.devices()
    result, seconds = timed(WORK[name])
    return np.asarray(result), seconds


def _compare(rows: Sequence[tuple[str, str, str, float]]) -> None:
    """Each row has a label, the names of jaxho's work and of its peer's, and a target."""
    names = dict.fromkeys(name for row in rows for name in row[1:3])
    rounds = [{name: in_new_process(_time, name) for name in names} for _ in range(ROUNDS)]

    def cells(work: str, ours: str, peer: str, target: float) -> list[Any]:
        np.testing.assert_allclose(rounds[0][ours][0], rounds[0][peer][0], rtol=1e-4, atol=1e-7)
        seconds, other = np.median([[one[ours][1], one[peer][1]] for one in rounds], axis=0)
        return [work, seconds, other, *against(seconds / other, target, at_most=True)]

    header = ["work", "jaxho (s)", "peer (s)", "ratio", "target", "met"]
    print_table(header, (cells(*row) for row in rows))


def eager() -> None:
    """A decay of 21 points. The peer is Optimistix, or for the drop-in SciPy's `trf`."""
    rows = [
        ("first `fit`", "fit", "peer", 0.5),
        ("first `solve`", "solve", "peer", 1),
        ("ten fits of ten lengths", "lengths", "peer, lengths", 0.4),
        ("ten fits, a new lambda each, against one first call", "lambdas", "peer", 1),
        ("drop-in `curve_fit`, ten lengths", "drop-in", "SciPy", 2),
    ]
    _compare(rows)


def compiled() -> None:
    """First calls that compile the whole solver, beside Optimistix."""
    rows = [
        ("first call of `jax.jit(fit)`", "jitted fit", "peer", 2),
        ("first call of `jax.jit(solve)`", "jitted solve", "peer", 3),
        ("first jitted gradient through `solve`", "gradient", "peer, gradient", 2),
        ("first `fit_many` of 1,000 decays", "batch", "peer, batch", 2),
    ]
    _compare(rows)


def _time_case(make: Callable[[], single.Case], call: str) -> tuple[np.ndarray, float]:
    model, x, y, start = make()

    def residual(p: Any, y: Any) -> Any:
        return model(p, x) - y

    calls = {
        "peer": lambda y: peers.optimistix_lm(residual, 1e-8, 256, jit=False)(start, y)[0],
        "fit": lambda y: jaxho.fit(model, x, y, start).params,
        "solve": lambda y: jaxho.solve(residual, start, (y,)).x,
    }
    jax.devices()
    result, seconds = timed(functools.partial(jax.jit(calls[call]), y))
    return np.asarray(result), seconds


def integrators() -> None:
    """First jitted calls on a model that holds a loop: lynx and hare, with 6 parameters."""

    def cells(label: str, make: Callable[[], single.Case]) -> list[Any]:
        calls = "peer", "fit", "solve"
        rounds = [[in_new_process(_time_case, make, call) for call in calls] for _ in range(ROUNDS)]
        for found, _ in rounds[0][1:]:
            np.testing.assert_allclose(found, rounds[0][0][0], rtol=1e-4)
        peer, fit, solve = np.median([[seconds for _, seconds in one] for one in rounds], axis=0)
        return [label, peer, fit, fit / peer, solve, solve / peer]

    cases = {"a `scan`": single.lynx_and_hare_by_scan, "Diffrax": single.lynx_and_hare}
    header = ["model", "peer (s)", "`fit` (s)", "ratio", "`solve` (s)", "ratio"]
    print_table(header, (cells(*case) for case in cases.items()))


def _loop() -> list[list[Any]]:
    call = functools.partial(_fit, *_data())
    times = np.array([timed(call)[1] for _ in range(600)])
    switch = 1 + int(np.argmax(times[1:]))
    jitted = functools.partial(jax.jit(_with_errors), *map(jnp.asarray, _data()))
    jitted()
    return [
        [f"on the host, calls 2 to {switch}", 1e3 * np.median(times[1:switch])],
        [f"call {switch + 1}, which compiles", 1e3 * times[switch]],
        ["later calls", 1e3 * np.median(times[switch + 1 :])],
        ["inside `jax.jit`", 1e3 * warm(jitted)],
    ]


def loop() -> None:
    """600 eager fits of one shape."""
    print_table(["`fit`", "ms"], in_new_process(_loop))


def _track(turns: float, noise: float, dtype: type, rtol: float) -> None:
    """Fit 500 frames of a peak that drifts round a circle, each from the last fit."""
    x, phase = np.linspace(0, 10, 64), np.linspace(0, 2 * np.pi * turns, 500)[:, None]
    truths = 3 + np.cos(phase), 5 + 2 * np.sin(phase), 1 + np.sin(2 * phase) / 4, 1
    frames = np.random.default_rng(0).normal(batches.peak(truths, x, np), noise)
    x, start, frames = dtype(x), jnp.array([4, 5, 1, 1], dtype), jnp.asarray(frames, dtype)

    def residual(p: Any, y: Any) -> Any:
        return batches.peak(p, x) - y

    def track(one: Callable[[Any, Any], Any]) -> Callable[[], Any]:
        scan = jax.jit(lambda frames: jax.lax.scan(lambda p, y: (one(p, y),) * 2, start, frames)[1])
        return functools.partial(scan, frames)

    peer = peers.optimistix_lm(residual, rtol, 256, jit=False)
    runs = {
        "peer": track(lambda p, y: peer(p, y)[0]),
        "fit": track(lambda p, y: jaxho.fit(batches.peak, x, y, p, rtol=rtol).params),
        "solve": track(lambda p, y: jaxho.solve(residual, p, (y,), rtol=rtol).x),
    }
    for run in runs.values():
        np.testing.assert_allclose(run(), runs["peer"](), atol=10 * rtol)
    each = {name: 1e6 * seconds / len(frames) for name, seconds in race(runs, 20).items()}
    other = each.pop("peer")
    print_table(
        ["call", "jaxho (µs a frame)", "peer (µs)", "speed", "target", "met"],
        ([name, time, other, *against(other / time, 1, False)] for name, time in each.items()),
    )


def tracking() -> None:
    """A `scan` over 500 frames of a drifting peak. Each fit starts from the last, at rtol=1e-6."""
    _track(turns=1, noise=0.05, dtype=np.float64, rtol=1e-6)


def steady() -> None:
    """The same in float32 at rtol=1e-4, for a peak that stands still in a tenth of the noise."""
    with jax.enable_x64(False):
        _track(turns=0, noise=0.005, dtype=np.float32, rtol=1e-4)


if __name__ == "__main__":
    parts = eager, compiled, integrators, loop, tracking, steady
    main(__doc__, {part.__name__: part for part in parts})
