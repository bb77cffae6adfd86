"""Recognising a model that takes its arguments in SciPy's order."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Iterator
from typing import Any

_PREDICTORS = frozenset({"x", "xs", "xdata", "x_data", "t", "ts", "time", "times"})
# Names that, in second place, are unlikely to be the data of a model whose unknowns are `x`.
_PARAMETERS = re.compile(r"[abckm]|ps?|pars?|param\w*|theta|beta|coef\w*|tau|rate|slope", re.I)
_ORDER = (
    "jaxho calls model(params, x), with all parameters in the first argument. For a function "
    "f(x, a, b) as SciPy takes it, pass lambda p, x: f(x, *p), or use jaxho.scipy.curve_fit."
)


@contextlib.contextmanager
def explain_signature(model: Any) -> Iterator[None]:
    """Add a note to an error from such a model. One that runs regardless gets a warning."""
    try:
        signature = inspect.signature(getattr(model, "function", model))
    except (TypeError, ValueError):
        signature = inspect.Signature()
    names = list(signature.parameters)
    x_first = len(names) > 1 and names[0] in _PREDICTORS and names[1] not in _PREDICTORS
    try:
        yield
    except Exception as error:
        if x_first or (names and not _takes_two(signature)):
            error.add_note(_ORDER)
        raise
    if x_first and _PARAMETERS.fullmatch(names[1]):
        warnings.warn(f"The model's arguments are ({', '.join(names)}). {_ORDER}", stacklevel=5)


def _takes_two(signature: inspect.Signature) -> bool:
    try:
        signature.bind(None, None)
    except TypeError:
        return False
    return True
