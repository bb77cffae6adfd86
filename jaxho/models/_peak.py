"""What the peaks have in common: where to look for one."""

from typing import Any

import numpy as np

from jaxho.models._model import Component
from jaxho.models._samples import Samples, positive

# Each window is this much longer than the last. A peak's shape is forgiving enough for that.
_WINDOW_RATIO = 1.7
# The window that best matches a Gaussian covers this many standard deviations.
_WIDTHS_IN_WINDOW = 2.8
# A background can hide a peak that fills the range, so these are always tried, as shares of it.
_BROAD_CENTRES = np.tile([0.0, 0.25, 0.5, 0.75, 1.0], 2)
_BROAD_WIDTHS = np.repeat([0.15, 0.3], 5)


class Peak(Component):
    """A component with a `height`, a `centre` and a `width`. A subclass only needs `curve`."""

    nonlinear: tuple[str, ...] = ("centre", "width")
    even: tuple[str, ...] = ("width",)
    is_local = True

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """For windows of each length, the most significant excess and the most significant lack."""
        count, x = len(data.x), data.x
        steps = np.arange(max(np.log(count / 2) / np.log(_WINDOW_RATIO), 1))
        lengths = np.rint(2 * _WINDOW_RATIO**steps).astype(int)

        def window_sums(values: Any) -> Any:
            running = xp.cumsum(xp.pad(values, (1, lengths[-1])))
            return xp.stack([running[n : n + count] for n in lengths]) - running[:count]

        power = data.weight**2
        # The floor keeps the rounding of the running sums from passing for a signal.
        floor = np.finfo(power.dtype).eps * positive(xp, xp.sum(power))
        signal = window_sums(power * data.y) / xp.sqrt(abs(window_sums(power)) + floor)
        first = xp.concatenate([xp.argmax(signal, axis=1), xp.argmin(signal, axis=1)])
        edges = xp.concatenate([x[:1], x[:-1] + xp.diff(x) / 2, x[-1:]])
        left, right = edges[first], edges[xp.minimum(first + np.tile(lengths, 2), count)]
        widths = xp.where(right > left, right - left, data.spacing) / _WIDTHS_IN_WINDOW
        return {
            "centre": xp.concatenate([(left + right) / 2, data.low + data.span * _BROAD_CENTRES]),
            "width": xp.concatenate([widths, data.span * _BROAD_WIDTHS]),
        }

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        return {"centre": params["width"]}
