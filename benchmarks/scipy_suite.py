"""SciPy's own tests of `least_squares` and `curve_fit`, run against the drop-ins.

    python -m benchmarks.scipy_suite [pytest's options, such as -k loss --tb=short]

The tests are those of the installed SciPy. The wording of messages is ignored: an expected
exception or warning, and a filter for one, go by its type alone.
"""

import collections
import contextlib
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import pytest
import scipy.optimize

import jaxho.scipy

TESTS = Path(scipy.optimize.__file__).parent / "tests"
SUITES = {"least_squares": "test_least_squares.py", "curve_fit": "test_minpack.py::TestCurveFit"}


def _any_wording(expect: Any) -> Any:
    return lambda *arguments, match=None, **options: expect(*arguments, **options)


def _filter_by_type(action: Any, message: str = "", category: Any = Warning, **_: Any) -> None:
    warnings.simplefilter(action, category)


class DropIns:
    """A pytest plug-in that swaps the functions under test, and counts the results."""

    def __init__(self) -> None:
        self.passed: dict[str, dict[str, bool]] = collections.defaultdict(dict)

    @pytest.fixture(autouse=True)
    def swap(self, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> None:
        for name in SUITES:
            for module in (request.module, scipy.optimize):
                monkeypatch.setattr(module, name, getattr(jaxho.scipy, name), raising=False)
        monkeypatch.setattr(request.module, "assert_raises", _any_wording(pytest.raises))
        for name in ("raises", "warns"):
            monkeypatch.setattr(pytest, name, _any_wording(getattr(pytest, name)))
        monkeypatch.setattr(warnings, "filterwarnings", _filter_by_type)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call" or not report.passed:
            suite = "curve_fit" if "TestCurveFit" in report.nodeid else "least_squares"
            self.passed[suite][report.nodeid.partition("::")[2]] = report.passed


def main() -> None:
    plugin = DropIns()
    isolated = ["--noconftest", "-c", os.devnull, "-p", "no:cacheprovider", "-W", "ignore"]
    paths = [str(TESTS / path) for path in SUITES.values()]
    with contextlib.redirect_stdout(sys.stderr):
        pytest.main([*isolated, "-q", "--tb=no", *sys.argv[1:], *paths], [plugin])
    if not plugin.passed:
        sys.exit(f"No test ran from {TESTS}.")
    results = dict(plugin.passed)
    results["both"] = {name: ok for suite in results.values() for name, ok in suite.items()}
    print(f"| SciPy {scipy.__version__} | Tests | Passed | Share |\n|---|---|---|---|")
    for suite, tests in results.items():
        passed = sum(tests.values())
        print(f"| {suite} | {len(tests)} | {passed} | {passed / len(tests):.1%} |")
    print("\nNot passed:", *(name for name, ok in results["both"].items() if not ok), sep="\n- ")


if __name__ == "__main__":
    main()
