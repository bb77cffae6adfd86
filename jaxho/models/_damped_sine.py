"""The damped oscillation."""

import math
from typing import Any

import numpy as np

from jaxho.models._model import Component, Symmetry
from jaxho.models._samples import Samples, histogram

# A periodogram is taken under each of these envelopes, in e-foldings over the range,
_DECAYS = (-3.0, 0.0, 3.0, 10.0, 40.0)
# and this many of its highest lines are tried.
_LINES = 3
# It has this many cells for each point: two for each gap, and the rest to interpolate the lines.
_CELLS_PER_POINT = 8
_MAX_CELLS = 2**22
# A background hides so few cycles from a periodogram, so they are always tried.
_FEW_CYCLES = np.tile([0.4, 0.8, 1.3], 2)
_FEW_DECAYS = np.repeat([0.5, 4.0], 3)


class DampedSine(Component):
    """`height·exp(−rate·x)·sin(2π·frequency·x + phase)`.

    Height and frequency are reported positive, and the phase between −π and π.
    """

    nonlinear = ("frequency", "rate", "phase")
    phase = "phase"

    def curve(self, xp: Any, x: Any, height: Any, frequency: Any, rate: Any, phase: Any) -> Any:
        return height * xp.exp(-rate * x) * xp.sin(2 * math.pi * frequency * x + phase)

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """The highest lines below the Nyquist frequency of the usual spacing."""
        cells = min(1 << (_CELLS_PER_POINT * max(data.size, 8) - 1).bit_length(), _MAX_CELLS)
        cell = xp.maximum(data.spacing / 2, 2 * data.span / cells)
        since = xp.clip(data.x - data.low, 0, data.span)
        grid = np.arange(1, cells // 4, dtype=data.y.dtype) / (cells * cell)
        frequencies, angles = [], []
        for decay in _DECAYS:
            signal = data.weight**2 * data.y * xp.exp(-decay * since / data.span)
            lines = xp.fft.rfft(histogram(xp, xp.rint(since / cell), signal, cells))
            size = abs(lines[: cells // 4 + 1])
            size = xp.where((size[1:-1] >= size[:-2]) & (size[1:-1] > size[2:]), size[1:-1], 0)
            highest = xp.argpartition(-size, _LINES)[:_LINES]
            frequencies.append(grid[highest])
            angles.append(xp.angle(lines[highest + 1]))
        frequency = xp.concatenate([*frequencies, _FEW_CYCLES / data.span])
        angle = xp.concatenate([*angles, 0 * _FEW_CYCLES])
        return {
            "frequency": frequency,
            "rate": np.concatenate([np.repeat(_DECAYS, _LINES), _FEW_DECAYS]) / data.span,
            "phase": angle + math.pi / 2 - 2 * math.pi * frequency * data.low,
        }

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        rate = abs(params["rate"]) + 2 / span
        return {"frequency": rate / 4, "rate": rate, "phase": 1.0}

    @property
    def symmetries(self) -> list[Symmetry]:
        return [_forwards, _upright, _within_a_turn]


def _forwards(xp: Any, p: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    return p["frequency"] < 0, {"frequency": (-1, 0), "phase": (-1, math.pi)}


def _upright(xp: Any, p: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    return p["height"] < 0, {"height": (-1, 0), "phase": (1, math.pi)}


def _within_a_turn(xp: Any, p: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    turns = xp.rint(p["phase"] / (2 * math.pi))
    return turns != 0, {"phase": (1, -2 * math.pi * turns)}
