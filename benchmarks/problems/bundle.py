"""Bundle adjustment, with the camera of Agarwal et al., Bundle Adjustment in the Large (2010).

A camera is a rotation vector, a translation, a focal length and two radial distortions.
Seven directions, those of a similarity transform, leave the cost unchanged.
"""

import bz2
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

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

    def local(self, x: Any, xp: Any) -> Any:
        """Each sighted point in the frame of its camera, which looks along −z."""
        cameras, points = self.split(x)
        turns = rotations(cameras[:, :3], xp)[self.seen_by]
        return (turns * points[self.seen][:, None, :]).sum(axis=2) + cameras[self.seen_by, 3:6]

    def in_front(self) -> "Bundle":
        """Without the sightings of points that start behind a camera."""
        behind = self.seen[self.local(self.start, np)[:, 2] >= 0]
        kept = ~np.isin(self.seen, behind)
        used, seen = np.unique(self.seen[kept], return_inverse=True)
        return Bundle(self.cameras, self.points[used], self.seen_by[kept], seen, self.pixels[kept])

    def residual(self, x: Any, xp: Any = jnp) -> Any:
        cameras, local = self.split(x)[0][self.seen_by], self.local(x, xp)
        image = -local[:, :2] / local[:, 2:]
        radius = (image**2).sum(axis=1, keepdims=True)
        zoom = cameras[:, 6:7] * (1 + radius * (cameras[:, 7:8] + radius * cameras[:, 8:]))
        return (zoom * image - self.pixels).ravel()

    def pattern(self) -> sparse.csr_array:
        cameras, points = self.split(np.arange(self.start.size))
        return block_pattern(np.hstack([cameras[self.seen_by], points[self.seen]]), 2)


def rotations(vectors: Any, xp: Any) -> Any:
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


def for_gtsam(scene: Bundle) -> tuple[Any, Any]:
    """The factors and the start. GTSAM's cameras look along +z, with y pointing down."""
    import gtsam

    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for i, (camera, turn) in enumerate(
        zip(scene.cameras, rotations(scene.cameras[:, :3], np), strict=True)
    ):
        pose = gtsam.Pose3(gtsam.Rot3(turn.T * [1, -1, -1]), -turn.T @ camera[3:6])
        lens = gtsam.Cal3Bundler(camera[6], camera[7], camera[8], 0, 0)
        start.insert(i, gtsam.PinholeCameraCal3Bundler(pose, lens))
    first, noise = len(scene.cameras), gtsam.noiseModel.Unit.Create(2)
    for j, point in enumerate(scene.points):
        start.insertPoint3(first + j, point)
    for i, j, pixel in zip(scene.seen_by, scene.seen, scene.pixels * [1, -1], strict=True):
        graph.add(gtsam.GeneralSFMFactorCal3Bundler(pixel, noise, i, first + j))
    return graph, start


def from_gtsam(scene: Bundle, values: Any) -> np.ndarray:
    """A vector like `start`."""
    rows = []
    for i in range(len(scene.cameras)):
        camera = values.atPinholeCameraCal3Bundler(i)
        turn, lens = (camera.pose().rotation().matrix() * [1, -1, -1]).T, camera.calibration()
        shift = -turn @ camera.pose().translation()
        rows += [Rotation.from_matrix(turn).as_rotvec(), shift, [lens.fx(), lens.k1(), lens.k2()]]
    rows += [values.atPoint3(len(scene.cameras) + j) for j in range(len(scene.points))]
    return np.concatenate(rows)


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
