"""Timing and tables."""

import argparse
import concurrent.futures
import importlib.metadata
import multiprocessing
import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one call, and its seconds."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def warm(function: Callable[[], Any], budget: float = 1.0) -> float:
    """The seconds of the fastest call in `budget` seconds, and in at least two calls."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < budget:
        times.append(timed(function)[1])
    return min(times)


def race(runs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The fastest call of each. They take turns, so a busy spell of the machine hits all."""
    times = [[timed(run)[1] for run in runs.values()] for _ in range(rounds)]
    return dict(zip(runs, map(min, zip(*times, strict=True)), strict=True))


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def against(ratio: float, target: float, at_most: bool) -> list[str]:
    """The cells for a ratio, its target, and whether that is met."""
    met = ratio <= target if at_most else ratio >= target
    return [f"{ratio:.3g}×", f"{'≤' if at_most else '≥'} {target:g}×", "yes" if met else "no"]


def command_line(
    parser: argparse.ArgumentParser, usual: Iterable[str], extra: Iterable[str] = ()
) -> argparse.Namespace:
    """Read the options and the names of `parts`, switch to float64 and describe the machine."""
    usual = list(usual)
    known = [*usual, *extra]
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(known)}")
    options = parser.parse_intermixed_args()
    options.parts = options.parts or usual
    if unknown := set(options.parts) - set(known):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "scipy"))
    device = jax.devices()[0].device_kind
    print(
        f"{device}, {os.cpu_count()} cores, Python {platform.python_version()}", *versions, sep=", "
    )
    return options


def run_part(name: str, part: Callable[..., None], *arguments: Any) -> None:
    print(f"\n## {name}\n{part.__doc__}", flush=True)
    part(*arguments)


def main(description: str | None, parts: Mapping[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all."""
    for name in command_line(argparse.ArgumentParser(description=description), parts).parts:
        run_part(name, parts[name])


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` in float64, in a process that has compiled nothing."""
    with concurrent.futures.ProcessPoolExecutor(
        1, multiprocessing.get_context("forkserver")
    ) as pool:
        return pool.submit(_afresh, function, arguments).result()


def _afresh(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    return function(*arguments)
