"""Pickling the functions that a result refers to, where that can be done."""

import pickle
from types import FrameType
from typing import Any


class Missing:
    """Stands for a function that did not survive pickling."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *arguments: Any) -> Any:
        raise ValueError(
            f"This fit lacks its model: pickle could not carry {self.name}. Its numbers are "
            "intact, so call the model on fit.params yourself. To keep it, define it at the top "
            "of a module that can be imported, or use cloudpickle."
        )


class Portable:
    """Unpickles as the function or, if either end of the journey fails, as `Missing`."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        name = getattr(self.function, "__qualname__", type(self.function).__name__)
        try:
            return _load, (pickle.dumps(self.function), name)
        except (pickle.PicklingError, AttributeError, TypeError):
            return Missing, (name,)


def _load(pickled: bytes, name: str) -> Any:
    try:
        return pickle.loads(pickled)
    except (ImportError, AttributeError):
        return Missing(name)


def pickles_code(frame: FrameType | None) -> bool:
    """Whether the pickler that runs in `frame` can carry any function, as that of joblib can."""
    while frame is not None and frame.f_globals.get("__name__") == "pickle":
        frame = frame.f_back
    module = "" if frame is None else frame.f_globals.get("__name__", "")
    return not {"cloudpickle", "dill"}.isdisjoint(module.split("."))
