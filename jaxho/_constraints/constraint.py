"""The `Constraint` that callers pass."""

import dataclasses
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= function(x) <= upper`. A side of None is open, and equal sides make an equality."""

    function: Callable[[Any], Any]
    lower: Any = None
    upper: Any = None
