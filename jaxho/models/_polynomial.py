"""The polynomial."""

from typing import Any

import numpy as np

from jaxho.models._model import Component


class Polynomial(Component):
    """`c0 + c1·x + …`, up to `degree`. `Polynomial(0)` is an offset, in two dimensions too."""

    offset = "c0"

    def __init__(self, degree: int, name: str | None = None) -> None:
        if isinstance(degree, bool) or not isinstance(degree, int | np.integer):
            raise TypeError(f"The degree comes first, and must be an integer, not {degree!r}.")
        if degree < 0:
            raise ValueError(f"The degree of a polynomial cannot be negative, as {degree} is.")
        super().__init__(name)
        self.linear = tuple(f"c{power}" for power in range(degree + 1))
        self.dimensions = 1 if degree else None

    def curve(self, xp: Any, x: Any, **coefficients: Any) -> Any:
        value = coefficients[self.linear[-1]]
        for name in reversed(self.linear[:-1]):
            value = value * x + coefficients[name]
        return value

    def __repr__(self) -> str:
        return f"Polynomial({len(self.linear) - 1}{f', {self.name!r}' if self.name else ''})"
