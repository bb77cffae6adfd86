"""The caller's parameter names, as they appear in messages."""

import numpy as np

MAX_LISTED = 10


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def listed(names: list[str], flags: np.ndarray) -> str:
    chosen = [printable(names[i]) for i in np.flatnonzero(flags)]
    more = f" and {len(chosen) - MAX_LISTED} more" if len(chosen) > MAX_LISTED else ""
    return ", ".join(chosen[:MAX_LISTED]) + more
