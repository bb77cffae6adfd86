"""Seeded families of small fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Family(NamedTuple):
    model: Callable[..., Any]  # model(p, x, xp=jax.numpy)
    x: np.ndarray
    ys: np.ndarray
    starts: np.ndarray
    truths: np.ndarray


def spot(p: Any, x: Any, xp: Any = jnp) -> Any:
    """A round Gaussian on a background: height, centre (two), width, offset."""
    return p[0] * xp.exp(-((x[0] - p[1]) ** 2 + (x[1] - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def decay(p: Any, x: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * x)


def three_decays(p: Any, x: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * x) + p[2] * xp.exp(-p[3] * x) + p[4] * xp.exp(-p[5] * x)


def spots(count: int, noise: str = "gaussian") -> Family:
    """5 × 5 pixels, a signal-to-noise ratio near 50, and starts up to 20% off."""
    rng = np.random.default_rng(0)
    x = np.indices((5, 5), dtype=float).reshape(2, -1)
    truths = rng.uniform([400, 1.5, 1.5, 0.9, 8], [600, 2.5, 2.5, 1.3, 12], (count, 5))
    clean = spot(truths.T[:, :, None], x, np)
    ys = rng.poisson(clean).astype(float) if noise == "poisson" else rng.normal(clean, 10)
    return Family(spot, x, ys, truths * rng.uniform(0.8, 1.2, truths.shape), truths)


def decays(count: int) -> Family:
    """Sums of three exponentials on 64 points, from starts off by a factor of about 2."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 6, 64)
    truths = np.array([1, 0.3, 1, 1.5, 1, 6]) * rng.uniform(0.7, 1.3, (count, 6))
    ys = rng.normal(three_decays(truths.T[:, :, None], x, np), 1e-3)
    return Family(three_decays, x, ys, truths * np.exp(0.7 * rng.normal(size=truths.shape)), truths)


def noisy_spots(count: int) -> Family:
    """The spots, with one image in a hundred that holds only noise."""
    family, spoilt = spots(count), (np.arange(count) % 100 == 0)[:, None]
    noise = np.random.default_rng(1).normal(10, 10, family.ys.shape)
    return family._replace(ys=np.where(spoilt, noise, family.ys))


def gaussians(p: Any, x: Any, xp: Any = jnp) -> Any:
    """A sum of peaks: all heights, then all centres, then all widths."""
    height, centre, width = p.reshape(3, -1, *(p.shape[1:] or (1,)))
    return xp.sum(height * xp.exp(-(((x - centre) / width) ** 2) / 2), axis=0)


def spectra(count: int, peaks: int = 5, points: int = 400) -> Family:
    """Peaks that overlap a little, from starts up to 20% or half a width off."""
    rng = np.random.default_rng(0)
    x, shape = np.linspace(0, peaks + 1, points), (count, peaks)
    centres = np.arange(1, peaks + 1) + rng.uniform(-0.1, 0.1, shape)
    truths = np.hstack([rng.uniform(1, 3, shape), centres, rng.uniform(0.15, 0.25, shape)])
    ys = rng.normal(gaussians(truths.T[:, :, None], x, np), 0.05)
    starts = truths * rng.uniform(0.8, 1.2, truths.shape)
    starts[:, peaks : 2 * peaks] = centres + rng.uniform(-0.1, 0.1, shape)
    return Family(gaussians, x, ys, starts, truths)


def small_decays(count: int) -> Family:
    """One exponential on 21 points, from a start of ones."""
    rng = np.random.default_rng(0)
    x, truths = np.linspace(0, 4, 21), np.array([3, 0.7]) * rng.uniform(0.7, 1.3, (count, 2))
    ys = rng.normal(decay(truths.T[:, :, None], x, np), 0.01)
    return Family(decay, x, ys, np.ones_like(truths), truths)


def peak(p: Any, x: Any, xp: Any = jnp) -> Any:
    """A Gaussian on a background: height, centre, width, offset."""
    return p[0] * xp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


def peaks(count: int, blank: float = 0.0) -> Family:
    """Peaks on 64 points, from starts up to 20% off. A share of the curves is `blank` noise."""
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 64)
    truths = rng.uniform([2, 4, 0.7, 0.5], [4, 6, 1.3, 1.5], (count, 4))
    starts = truths * rng.uniform([0.8, 0.95, 0.8, 0.8], [1.2, 1.05, 1.2, 1.2], truths.shape)
    noise = rng.normal(0, 0.05, (count, x.size))
    truths[rng.permutation(count)[: round(blank * count)], 0] = 0
    return Family(peak, x, peak(truths.T[:, :, None], x, np) + noise, starts, truths)
