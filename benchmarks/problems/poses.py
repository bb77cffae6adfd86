"""Pose graphs in the plane, as GTSAM reads them from the files in its wheel."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks.problems import block_pattern

FILES = {"w10000": "w10000.graph", "w20000": "w20000.txt"}
# Below this half angle, h·cot(h) is taken from its series.
_SMALL_ANGLE = 1e-4


class Graph(NamedTuple):
    """Poses (x, y, θ), and measurements of each edge's second pose as seen from its first."""

    poses: np.ndarray
    edges: np.ndarray
    measured: np.ndarray
    sigmas: np.ndarray

    def residual(self, poses: Any) -> Any:
        """The logarithm in SE(2) of each edge's misfit. Moving the whole map changes nothing."""
        relative = _between(poses[self.edges[:, 0]].T, poses[self.edges[:, 1]].T)
        x, y, angle = _between(self.measured.T, relative)
        half = (angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))) / 2
        small = abs(half) < _SMALL_ANGLE
        along = jnp.where(small, 1 - half**2 / 3, half / jnp.tan(jnp.where(small, 1, half)))
        return jnp.stack([along * x + half * y, along * y - half * x, 2 * half], 1) / self.sigmas

    def pattern(self) -> sparse.csr_array:
        columns = np.arange(self.poses.size).reshape(-1, 3)[self.edges]
        return block_pattern(columns.reshape(-1, 6), 3)


def _between(first: Any, second: Any) -> tuple[Any, Any, Any]:
    x, y, angle = (b - a for a, b in zip(first, second, strict=True))
    cos, sin = jnp.cos(first[2]), jnp.sin(first[2])
    return cos * x + sin * y, cos * y - sin * x, angle


def load_for_gtsam(name: str) -> tuple[Any, Any]:
    """The factors and the start."""
    import gtsam

    return gtsam.load2D(gtsam.findExampleDataFile(FILES[name]))


def load(name: str) -> Graph:
    graph, start = load_for_gtsam(name)
    factors = [graph.at(i) for i in range(graph.size())]

    def table(poses: Any) -> np.ndarray:
        return np.array([(pose.x(), pose.y(), pose.theta()) for pose in poses])

    return Graph(
        table(map(start.atPose2, range(start.size()))),
        np.array([factor.keys() for factor in factors]),
        table(factor.measured() for factor in factors),
        np.array([factor.noiseModel().sigmas() for factor in factors]),
    )
