"""Writes `unversioned.pickle.gz`. Run it with a checkout of commit c32f81c as the directory.

Each entry holds a pickle that this commit wrote, and what it said of that pickle once loaded.
"""

import gzip
import pickle
import sys
import warnings

import cloudpickle
import jax
import numpy as np
import pandas as pd

import jaxho
from benchmarks.problems.batches import decay
from jaxho import models

# Compiled from text, so that the code which cloudpickle carries names no file.
BY_VALUE = """
import jax.numpy as jnp
from jaxho import models
curve = lambda p, t: p[0] * jnp.exp(-p[1] * t)
pair = lambda p, t: {"u": curve(p, t["u"]), "v": curve(p, t["v"])}
by_run = lambda p, x: p["height"][x["run"]] * jnp.exp(-p["rate"] * x["t"])
class Bump(models.Peak):
    def curve(self, xp, x, height, centre, width):
        return height / xp.cosh((x - centre) / width)
"""


def results():
    own = {"__name__": "__main__"}
    exec(compile(BY_VALUE, "<models>", "exec"), own)
    t, start = np.linspace(0, 4, 12), np.ones(2)
    noise = 0.01 * (-1.0) ** np.arange(12)
    y, peak = 3 * np.exp(-0.7 * t) + noise, 2 * np.exp(-2 * (t - 2) ** 2) + noise
    ys, starts = np.stack([y, 2 * y, 3 * y]), np.ones((3, 2))

    def fit(**options):
        return jaxho.fit(decay, t, y, start, **options)

    def solve(**options):
        return jaxho.solve(lambda p: {"r": decay(p["a"], t) - y}, {"a": start}, **options)

    yield "plain", fit()
    yield "protocol 0", fit(sigma=np.diag(np.full(12, 1e-4)), absolute_sigma=True)
    yield "bounds", fit(bounds=([0, 0.8], 9), loss="huber", loss_scale=0.1, x_scale=2.0)
    yield "priors", fit(priors={"p[1]": (0.7, 0.1)}, fixed=["p[0]"])
    yield "starts", fit(starts=np.array([[2.0, 2.0], [4.0, 0.1]]), history=True, max_steps=20)
    yield "sigma_x", fit(sigma=0.01, sigma_x=0.01, pointwise=True)
    yield "sparse", fit(jacobian=jaxho.Sparse(np.ones((12, 2)), "3-point"))
    yield "broyden", fit(jacobian=jaxho.Broyden(2), correction=jaxho.Chord(3), rtol=1e-8)
    yield "paper", fit(correction=jaxho.Stencil(4, also=3), damping=jaxho.Sweep.paper())
    yield "sweep", fit(correction=jaxho.Autodiff(2), damping=jaxho.Sweep(5))
    yield "undamped", jaxho.fit(decay, t, y, [3, 0.7], damping=jaxho.Undamped())
    yield "black box", jaxho.fit(jaxho.BlackBox(np.polyval), t, y, start, damping=jaxho.Adaptive())
    yield "lambda", jaxho.fit(own["curve"], t, y, start)
    yield "float32", jaxho.fit(decay, *(a.astype(np.float32) for a in (t, y, start)))
    yield "counts", jaxho.fit(models.Exponential(), t, np.rint(30 * y), noise="poisson")
    yield "far", jaxho.fit(models.Gaussian(), t + 1420405748.777, peak)
    model = models.Lorentzian("a") * models.Exponential() + models.Polynomial(1, "base")
    given = dict(zip(model.parameters, [2, 2, 0.5, 1, 0, 0, 0], strict=True))
    yield "combined", jaxho.fit(model, t, peak, given)
    grid = np.stack(np.meshgrid(t[::2], t[::2]))
    spot = np.outer(peak[::2], peak[::2])
    yield "spot", jaxho.fit(models.Gaussian2D(circular=True), grid, spot)
    yield "batch", jaxho.fit_many(decay, t, ys, starts, keep_residuals=False)
    yield "shared", jaxho.fit_many(decay, t, ys, starts, shared=["p[1]"])
    yield "solution", solve(history=True, max_steps=20, starts={"a": starts})
    curves = {"u": t, "v": t[:5]}, {"u": y, "v": y[:5]}
    yield "cloud joint", jaxho.fit(own["pair"], *curves, start)
    table = pd.DataFrame({"t": t, "run": np.arange(12) % 2})
    yield "cloud table", jaxho.fit(own["by_run"], table, y, {"height": start, "rate": 1})
    yield "cloud own", jaxho.fit(own["Bump"]() + models.Polynomial(0), t, peak)
    yield "cloud built-in", jaxho.fit(models.Gaussian() + models.Polynomial(0), t, peak)


def entry(name, result):
    pickler = cloudpickle if name.startswith("cloud") else pickle
    pickled = pickler.dumps(result, 0 if name == "protocol 0" else 4)
    result = pickle.loads(pickled)
    is_fit = isinstance(result, jaxho.Fit)
    numbers = (result.solution, result.stderr, result.covariance, result.dof) if is_fit else result
    found = {"pickled": pickled, "numbers": list(map(np.asarray, jax.tree.leaves(numbers)))}
    if is_fit:
        found["report"] = result.report()
    if is_fit and name != "lambda":
        found["predicted"] = list(map(np.asarray, jax.tree.leaves(result.predict())))
    return found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    entries = {name: entry(name, result) for name, result in results()}
    with open(sys.argv[1], "wb") as file:
        file.write(gzip.compress(pickle.dumps(entries, 4), mtime=0))
