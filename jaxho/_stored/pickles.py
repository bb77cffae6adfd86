"""A pickled result is a call of `jaxho.load` on a dict of NumPy arrays and plain data."""

import pickle
from types import FrameType
from typing import Any

import jax

from jaxho._core.arrays import to_device
from jaxho._stored.document import VERSION, check_version
from jaxho._stored.reader import Reader
from jaxho._stored.writer import Writer


def state_of(result: Any, pickler: FrameType | None) -> dict[str, Any]:
    """What a pickle holds. `pickler` is the frame that asks for it."""
    writer = Writer(keeps_objects=True)
    tree = writer.result(result)
    functions = writer.functions if _carries_code(pickler) else map(_by_name, writer.functions)
    return {
        "version": VERSION,
        "tree": tree,
        "arrays": writer.arrays,
        "on_device": writer.on_device,
        "functions": list(functions),
        "objects": writer.objects,
    }


def restore(state: dict[str, Any]) -> Any:
    """The result. Its JAX arrays are such again, unless JAX would round any of them."""
    check_version(state["version"], "This pickle")
    arrays = state["arrays"]
    moved = {name: arrays[name] for name in state["on_device"]}
    if not any(map(would_round, moved.values())):
        arrays = arrays | to_device(moved)
    functions = [_found(f) if isinstance(f, bytes) else f for f in state["functions"]]
    return Reader(arrays.__getitem__, functions, state["objects"]).result(state["tree"])


def would_round(array: Any) -> bool:
    """Whether JAX, as it is set now, would give `array` a narrower dtype."""
    return bool(jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype)


def _by_name(function: Any) -> bytes | None:
    """A pickle of its own, so that a function that cannot be found again spoils nothing else."""
    try:
        return pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def _found(pickled: bytes) -> Any:
    try:
        return pickle.loads(pickled)
    except (ImportError, AttributeError):
        return None


def _carries_code(frame: FrameType | None) -> bool:
    """Whether the pickler that runs in `frame` can carry any function, as that of joblib can."""
    while frame is not None and frame.f_globals.get("__name__") == "pickle":
        frame = frame.f_back
    module = "" if frame is None else frame.f_globals.get("__name__", "")
    return not {"cloudpickle", "dill"}.isdisjoint(module.split("."))
