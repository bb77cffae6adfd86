"""Built-in models as plain data, which can be stored and read back without running any code."""

import functools
import operator
from typing import Any

from jaxho import models
from jaxho.models._model import constant
from jaxho.models._tree import Leaf, Node

_CLASSES = {
    name: getattr(models, name)
    for name in models.__all__
    if name not in ("Component", "Function", "Model", "Peak")
}
# A few bytes of a damaged file must not ask for billions of coefficients.
_MAX_DEGREE = 10_000


def describe(model: Any) -> dict[str, Any] | None:
    """A description that JSON can hold, or None if the model has any of the caller's code."""
    return _describe(model._root) if isinstance(model, models.Model) and model.is_built_in else None


def rebuild(description: Any) -> models.Model:
    """The model that `describe` described. Anything else raises a ValueError."""
    try:
        return _rebuild(**description)
    except (KeyError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"This describes no built-in model: {error!r}") from error


def _describe(node: Node) -> dict[str, Any]:
    if not isinstance(node, Leaf):
        kind = "product" if node.is_product else "binned" if node.is_binned else "sum"
        found = {"kind": kind, "of": [_describe(child) for child in node.children]}
        if node.kernel is not None:
            found |= {"kind": "convolved", "kernel": list(node.kernel)}  # type: ignore[dict-item]
        return found
    if node.part._is_number:
        return {"kind": "constant", "value": node.factor}
    options = {"kind": type(node.part).__name__, "name": node.part.name}
    if isinstance(node.part, models.Polynomial):
        options["degree"] = len(node.part.linear) - 1
    if isinstance(node.part, models.Gaussian2D):
        options["circular"] = len(node.part.even) == 1
    return options if node.factor == 1 else options | {"factor": node.factor}


def _rebuild(kind: str, **options: Any) -> models.Model:
    if kind == "constant":
        return constant(float(options["value"]))
    if kind not in ("sum", "product", "binned", "convolved"):
        factor = float(options.pop("factor", 1))
        if options.get("degree", 0) > _MAX_DEGREE:
            raise ValueError(f"No built-in model has a degree above {_MAX_DEGREE}.")
        part = _CLASSES[kind](**options)
        return part if factor == 1 else part * factor
    join = operator.mul if kind == "product" else operator.add
    model = functools.reduce(join, (_rebuild(**child) for child in options["of"]))
    if kind == "convolved":
        return model.convolve(options["kernel"])
    return model.binned() if kind == "binned" else model
