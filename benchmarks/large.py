"""Sparse problems: bundle adjustment and pose graphs, beside SciPy and GTSAM.

Every solver stops once a step gains less than 1e-4 of the cost, and every cost is that of its
answer in the same function. jaxho is timed after one warm-up step. GTSAM's graph is built
before its clock starts.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import gtsam
import numpy as np
from scipy import optimize

import jaxho
import jaxho.scipy
from benchmarks import tools
from benchmarks.problems import bundle, poses
from jaxho._linear.sparse import analyse

FTOL = 1e-4
MAX_STEPS = 100
HEADER = "Problem", "Solver", "Success", "Cost", "Factorisations", "Seconds", "CPU seconds"

# The answer, whether it is called a success, and the factorisations that it took.
Solver = Callable[[], tuple[Any, Any, Any]]


def ours(problem: Any, start: np.ndarray, **options: Any) -> Solver:
    jacobian = jaxho.Sparse(problem.pattern())
    options = {"jacobian": jacobian, "rtol": FTOL**0.5, "progress": False} | options
    jaxho.solve(problem.residual, start, max_steps=1, **options)
    equations = analyse(jacobian.pattern).equations

    def run() -> tuple[Any, Any, Any]:
        before = equations.factorisations
        sol = jaxho.solve(problem.residual, start, max_steps=MAX_STEPS, **options)
        return sol.x, sol.success, equations.factorisations - before

    return run


def like_scipy(least_squares: Callable[..., Any], scene: bundle.Bundle) -> Solver:
    options = {"jac_sparsity": scene.pattern(), "x_scale": "jac", "ftol": FTOL, "args": (np,)}

    def run() -> tuple[Any, Any, Any]:
        result = least_squares(scene.residual, scene.start, **options)
        return result.x, result.success, ""

    return run


def theirs(graph: Any, start: Any, read: Callable[[Any], np.ndarray], **chosen: Any) -> Solver:
    """GTSAM's Levenberg–Marquardt, with the settings `chosen`."""
    settings = gtsam.LevenbergMarquardtParams()
    for name, value in ({"RelativeErrorTol": FTOL, "MaxIterations": MAX_STEPS} | chosen).items():
        getattr(settings, f"set{name}")(value)

    def run() -> tuple[Any, Any, Any]:
        with tempfile.NamedTemporaryFile("r") as log:  # a line for the start, and each failure
            settings.setLogFile(log.name)
            optimiser = gtsam.LevenbergMarquardtOptimizer(graph, start, settings)
            values = optimiser.optimize()
            steps, failures = optimiser.iterations(), len(log.readlines()) - 1
        return lambda: read(values), steps < MAX_STEPS, steps + failures

    return run


def row(name: str, problem: Any, label: str, solver: Solver) -> list[Any]:
    began = time.process_time()
    (x, success, factorisations), seconds = tools.timed(solver)
    work = time.process_time() - began
    cost = np.sum(problem.residual(x() if callable(x) else x) ** 2) / 2
    return [name, label, "yes" if success else "no", f"{cost:,.2f}", factorisations, seconds, work]


def against_scipy() -> None:
    """Bundle adjustment. SciPy and the drop-in take differences of the same NumPy model."""
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for name in bundle.FILES:
            scene = bundle.load(name)
            yield (fast := row(name, scene, "`solve`", ours(scene, scene.start)))
            yield row(name, scene, "drop-in", like_scipy(jaxho.scipy.least_squares, scene))
            yield (slow := row(name, scene, "SciPy", like_scipy(optimize.least_squares, scene)))
            ratios.append([name, slow[-1] / fast[-1]])

    tools.print_table(HEADER, rows())
    tools.print_table(["Problem", "SciPy's CPU time over `solve`'s"], ratios)


def against_gtsam() -> None:
    """Bundle adjustment without the points that start behind a camera, which GTSAM ignores."""

    def rows(name: str) -> Iterator[list[Any]]:
        scene = bundle.load(name).in_front()
        peer = *bundle.for_gtsam(scene), lambda values: bundle.from_gtsam(scene, values)
        yield row(name, scene, "`solve`", ours(scene, scene.start))
        yield row(
            name, scene, "no corrections", ours(scene, scene.start, correction=jaxho.Chord(1))
        )
        yield row(name, scene, "GTSAM", theirs(*peer))
        yield row(name, scene, "GTSAM, diagonal damping", theirs(*peer, DiagonalDamping=True))

    tools.print_table(HEADER, (found for name in bundle.FILES for found in rows(name)))


def pose_graphs() -> None:
    """Pose graphs in the plane, from their odometry, with no pose held."""

    def rows(name: str) -> Iterator[list[Any]]:
        graph = poses.load(name)
        yield row(name, graph, "`solve`", ours(graph, graph.poses))
        yield row(
            name, graph, "no corrections", ours(graph, graph.poses, correction=jaxho.Chord(1))
        )
        peer = theirs(*poses.load_for_gtsam(name), gtsam.utilities.extractPose2)
        yield row(name, graph, "GTSAM", peer)

    tools.print_table(HEADER, (found for name in poses.FILES for found in rows(name)))


if __name__ == "__main__":
    tools.main(__doc__, {"scipy": against_scipy, "gtsam": against_gtsam, "poses": pose_graphs})
