"""Settings for the tests, the doctests and the examples in the manual."""

import importlib.metadata
import os

os.environ.setdefault("MPLBACKEND", "agg")
# Eager calls choose the older code generator where JAX has it, since it compiles twice as fast.
# Here `jax.jit` gets it too. Set XLA_FLAGS= to test the other one.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import pytest

from benchmarks.problems import data_directory
from jaxho._fit.batch import schedule

jax.config.update("jax_enable_x64", True)


# These run the solver's compiled code as users get it. The other files ask what a program
# computes, on inputs so small that nearly all their time would go to optimising it.
OPTIMISED = (
    "test_drivers",
    "test_escapes",
    "test_fit_many",
    "test_fresh_state",
    "test_ions",
    "test_lanes",
    "test_reference_sets",
    "test_tall",
    "test_valley",
)


@pytest.fixture(autouse=True)
def optimisation(request, monkeypatch):
    hurried = request.path.stem not in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", hurried)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(hurried)))  # for child processes


@pytest.fixture
def in_lanes(monkeypatch):
    """Even a small batch is compiled."""
    monkeypatch.setattr(schedule, "_LARGE_BATCH", 0)


def pytest_runtest_setup(item):
    if item.get_closest_marker("data") and not data_directory().is_dir():
        reason = "The reference data are absent. Set JAXHO_DATA to their directory."
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
