"""Whether `success` tells the truth, and at what cost. Run as `python -m benchmarks.endings`.

SciPy is `least_squares` with its defaults, except on NIST, where it has exact Jacobians and its
tightest tolerances.
"""

import argparse
import collections
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jaxho
from benchmarks import peers
from benchmarks.problems import beamline, nist, singular, starts
from benchmarks.tools import command_line, print_table, run_part

DRIVERS: dict[str, dict[str, Any]] = {"auto": {}, "host": {"jit": False}, "compiled": {"jit": True}}
NIST_DIGITS = 9


class Ending(NamedTuple):
    x: np.ndarray
    cost: float
    success: bool
    status: str
    jacobians: int


def _ending(sol: jaxho.Solution) -> Ending:
    status = jaxho.Status(int(sol.status)).name
    return Ending(
        np.asarray(sol.x), float(sol.cost), bool(sol.success), status, int(sol.jacobian_evals)
    )


@functools.cache
def _residual(model: Callable[..., Any]) -> Callable[..., Any]:
    return lambda p, x, y, sigma: (model(p, x) - y) / sigma


def _ours(
    options: argparse.Namespace,
    call: str,
    model: Any,
    x: Any,
    y: Any,
    start: Any,
    sigma: Any = None,
) -> Ending:
    start, driver = np.array(start, float), DRIVERS[options.driver]
    if (options.call or call) == "fit":
        return _ending(jaxho.fit(model, x, y, start, sigma=sigma, **driver).solution)
    args = x, y, 1.0 if sigma is None else sigma
    return _ending(jaxho.solve(_residual(model), start, args, **driver))


def _scipy(residual: Callable[[np.ndarray], np.ndarray], start: Any) -> Ending:
    with np.errstate(all="ignore"):
        found = scipy.optimize.least_squares(residual, np.array(start, float))
    return Ending(found.x, found.cost, found.success, str(found.status), found.njev)


def _print_cases(
    rows: list[tuple[str, Callable[[float], bool], Ending, Ending]], most: int
) -> None:
    """Each row has a name, a test of the cost, and the endings of jaxho and of SciPy."""
    header = ["problem", "sum of squares", "best", "status", "Jacobians"]
    print_table(
        [*header, "SciPy: sum of squares", "best", "Jacobians"],
        (
            [
                name,
                *_cells(ours, best),
                ours.status,
                ours.jacobians,
                *_cells(peer, best),
                peer.jacobians,
            ]
            for name, best, ours, peer in rows
        ),
    )
    ours, peer = (
        [
            sum(best(end.cost) for best, end in side),
            sum(best(end.cost) and not end.success for best, end in side),
            float(np.median([end.jacobians for _, end in side])),
        ]
        for side in ([(row[1], row[2]) for row in rows], [(row[1], row[3]) for row in rows])
    )
    labels = "reach the best cost", "reach it, but report a failure", "median Jacobians"
    targets = len(rows), 0, f"≤ {most}"
    print_table(["", "jaxho", "SciPy", "target"], zip(labels, ours, peer, targets, strict=True))


def _cells(ending: Ending, best: Callable[[float], bool]) -> list[str]:
    return [f"{2 * ending.cost:.8g}", "yes" if best(ending.cost) else "no"]


def spectra(options: argparse.Namespace) -> None:
    """Neutron and muon spectra, from their listed starts."""

    def row(data: beamline.Spectrum) -> Any:
        ours = _ours(options, "fit", data.model, data.x, data.y, data.start, data.sigma)
        peer = _scipy(functools.partial(data.residual, xp=np), data.start)
        return data.name, lambda cost: data.is_reached(2 * cost), ours, peer

    _print_cases([row(beamline.load(name)) for name in beamline.NAMES], 14)


def _print_outcomes(
    options: argparse.Namespace,
    families: dict[str, starts.Family],
    cases: Callable[[starts.Family], Iterable[tuple[np.ndarray, Any]]],
) -> None:
    """A row for each family, from its `cases`: pairs of data and a start."""
    outcomes = "right", "another minimum", "failure reported", "false success", "false failure"

    def outcome(family: starts.Family, ending: Ending, y: np.ndarray) -> str:
        verdict = family.judge(ending.x, y)
        if not ending.success:
            return "false failure" if verdict == "right" else "failure reported"
        return {"right": "right", "local": "another minimum", "wrong": "false success"}[verdict]

    def row(name: str, family: starts.Family) -> list[Any]:
        ours: collections.Counter[str] = collections.Counter()
        peer = ours.copy()
        for y, start in cases(family):
            ending = _ours(options, "fit", family.model, family.x, y, start)
            ours[outcome(family, ending, y)] += 1
            ending = _scipy(lambda p, y=y: family.model(p, family.x, np) - y, start)  # type: ignore[misc]
            peer[outcome(family, ending, y)] += 1
        return [name, *(f"{ours[kind]} ({peer[kind]})" for kind in outcomes)]

    print("A false success is neither the truth nor a strict minimum. SciPy is in brackets.")
    print_table(["family", *outcomes], (row(*item) for item in families.items()))


def families(options: argparse.Namespace) -> None:
    """Symmetric and flat starts. The target is no false success."""
    _print_outcomes(
        options, starts.FAMILIES, lambda own: ((y, own.start) for y in own.data(options.count))
    )


def wild(options: argparse.Namespace) -> None:
    """Everyday curves, from starts that are off by up to a factor of 20, or in their sign."""
    _print_outcomes(
        options,
        starts.CURVES,
        lambda own: ((own.data(1)[0], start) for start in starts.wild_starts(own, options.count)),
    )


def classics(options: argparse.Namespace) -> None:
    """Small problems with singular roots or large residuals, always by `solve`."""
    rows: list[Any] = []
    for name, case in singular.CASES.items():
        sol = jaxho.solve(case.residual, np.array(case.start, float), **DRIVERS[options.driver])
        peer = _scipy(functools.partial(case.residual, xp=np), case.start)
        rows.append((name, case.is_reached, _ending(sol), peer))
    _print_cases(rows, 12)


def certified(options: argparse.Namespace) -> None:
    """NIST's 54 runs."""
    ours, peer = [], []
    for data in map(nist.load, nist.NAMES):
        exact = peers.scipy_exact(data.residual, "trf", 10_000)
        for number, start in enumerate(data.starts, 1):
            ending = _ours(options, "solve", data.model, data.x, data.y, start)
            digits = nist.digits(ending.x, data.certified)
            if digits < NIST_DIGITS or not ending.success:
                print(f"{data.name}, start {number}: {digits:.2f} digits, {ending.status}")
            ours.append((digits, ending.jacobians))
            x, jacobians = exact(start, data.x, data.y)
            peer.append((nist.digits(x, data.certified), jacobians))
    columns = [
        [np.sum(digits >= NIST_DIGITS), digits.min(), digits.mean(), int(jacobians.sum())]
        for digits, jacobians in map(np.transpose, (ours, peer))
    ]
    labels = f"runs at {NIST_DIGITS} digits", "least digits", "mean digits", "Jacobians"
    targets = len(ours), f"≥ {NIST_DIGITS}", "", ""
    print_table(["", "jaxho", "SciPy", "target"], zip(labels, *columns, targets, strict=True))


if __name__ == "__main__":
    parts = {
        "beamline": spectra,
        "starts": families,
        "wild": wild,
        "singular": classics,
        "nist": certified,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--driver", choices=DRIVERS, default="auto")
    parser.add_argument(
        "--call", choices=["fit", "solve"], help="by default `fit`, and `solve` on NIST"
    )
    parser.add_argument("--count", type=int, default=100, help="cases in each family of starts")
    chosen = command_line(parser, parts)
    for part in chosen.parts:
        run_part(part, parts[part], chosen)
