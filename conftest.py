"""Settings for the tests, the doctests and the examples in the manual."""

import os

os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest

from benchmarks.problems import data_directory

jax.config.update("jax_enable_x64", True)


def pytest_runtest_setup(item):
    if item.get_closest_marker("data") and not data_directory().is_dir():
        reason = "The reference data are absent. Set JAXHO_DATA to their directory."
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
