"""Built-in models as plain data, which can be stored and read back without running any code."""

import functools
import operator
from typing import Any

from jaxho import models
from jaxho.models._tree import Leaf, Node

_NAMES = "DampedSine Exponential Gaussian Gaussian2D Logistic Lorentzian Polynomial PowerLaw Voigt"
_CLASSES = {name: getattr(models, name) for name in _NAMES.split()}


def describe(model: Any) -> dict[str, Any] | None:
    """A description that JSON can hold, or None if the model has any of the caller's code."""
    return _describe(model._root) if isinstance(model, models.Model) and model.is_built_in else None


def rebuild(description: Any) -> models.Model:
    """The model that `describe` described. Anything else raises a ValueError."""
    try:
        options = dict(description)
        kind = options.pop("kind")
        if kind in ("sum", "product"):
            join = operator.add if kind == "sum" else operator.mul
            return functools.reduce(join, map(rebuild, options["of"]))
        return _CLASSES[kind](**options)
    except (KeyError, TypeError) as error:
        raise ValueError(f"This describes no built-in model: {error!r}") from error


def _describe(node: Node) -> dict[str, Any]:
    if not isinstance(node, Leaf):
        kind = "product" if node.is_product else "sum"
        return {"kind": kind, "of": [_describe(child) for child in node.children]}
    found = {"kind": type(node.part).__name__, "name": node.part.name}
    if isinstance(node.part, models.Polynomial):
        found["degree"] = len(node.part.linear) - 1
    if isinstance(node.part, models.Gaussian2D):
        found["circular"] = len(node.part.even) == 1
    return found
