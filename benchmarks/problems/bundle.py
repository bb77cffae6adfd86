"""Bundle adjustment, with the camera of Agarwal et al., Bundle Adjustment in the Large (2010).

A camera is a rotation vector, a translation, a focal length and two radial distortions.
Seven directions, those of a similarity transform, leave the cost unchanged.
"""

import bz2
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks.problems import block_pattern, data_directory

FILES = {"Ladybug": "problem-49-7776-pre.txt.bz2", "Trafalgar": "problem-21-11315-pre.txt.bz2"}


class Bundle(NamedTuple):
    """The start, and which camera saw which point at which pixel."""

    cameras: np.ndarray
    points: np.ndarray
    seen_by: np.ndarray
    seen: np.ndarray
    pixels: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.concatenate([self.cameras.ravel(), self.points.ravel()])

    def split(self, x: Any) -> tuple[Any, Any]:
        """The cameras and the points in a vector like `start`."""
        return x[: self.cameras.size].reshape(-1, 9), x[self.cameras.size :].reshape(-1, 3)

    def residual(self, x: Any, xp: Any = jnp) -> Any:
        cameras, points = self.split(x)
        turns = _rotations(cameras[:, :3], xp)[self.seen_by]
        cameras, points = cameras[self.seen_by], points[self.seen]
        local = (turns * points[:, None, :]).sum(axis=2) + cameras[:, 3:6]
        image = -local[:, :2] / local[:, 2:]
        radius = (image**2).sum(axis=1, keepdims=True)
        zoom = cameras[:, 6:7] * (1 + radius * (cameras[:, 7:8] + radius * cameras[:, 8:]))
        return (zoom * image - self.pixels).ravel()

    def pattern(self) -> sparse.csr_array:
        cameras, points = self.split(np.arange(self.start.size))
        return block_pattern(np.hstack([cameras[self.seen_by], points[self.seen]]), 2)


def _rotations(vectors: Any, xp: Any) -> Any:
    """Rodrigues' formula, for vectors that are not zero."""
    angle = xp.sqrt((vectors**2).sum(axis=1))[:, None, None]
    cross = xp.cross(np.eye(3), vectors[:, None, :]) / angle
    return np.eye(3) + xp.sin(angle) * cross + (1 - xp.cos(angle)) * (cross @ cross)


def load(name: str) -> Bundle:
    text = bz2.decompress((data_directory() / "bundle" / FILES[name]).read_bytes())
    numbers = np.array(text.split(), float)
    cameras, _, sightings = numbers[:3].astype(int)
    table, first, second = np.split(numbers[3:], [4 * sightings, 4 * sightings + 9 * cameras])
    table = table.reshape(-1, 4)
    seen_by, seen = table[:, :2].T.astype(int)
    return Bundle(first.reshape(-1, 9), second.reshape(-1, 3), seen_by, seen, table[:, 2:])


def simulate(cameras: int, points: int, views: int = 4, noise: float = 0.5) -> Bundle:
    """A trefoil knot, each point of which is seen by `views` of a ring of cameras."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 2 * np.pi, points, endpoint=False)
    knot = np.c_[np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)]
    ring = np.tile([0.2, 0, 0, 0, 0, -10, 800, 0, 0], (cameras, 1))
    ring[:, 1] = np.linspace(-2.5, 2.5, cameras)
    seen_by = rng.random((points, cameras)).argsort(axis=1)[:, :views].ravel()
    truth = Bundle(ring, knot, seen_by, np.arange(points).repeat(views), np.zeros(2))
    pixels = truth.residual(truth.start, np).reshape(-1, 2)
    return truth._replace(
        cameras=ring + rng.normal(size=ring.shape) * np.repeat([0.03, 0.1, 20, 0], [3, 3, 1, 2]),
        points=knot + 0.3 * rng.normal(size=knot.shape),
        pixels=pixels + noise * rng.normal(size=pixels.shape),
    )
