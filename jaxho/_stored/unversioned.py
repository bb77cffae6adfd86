"""Opening the pickles that jaxho wrote before they had a version.

They name the private modules and classes of that time. A finder answers for each such module
that is gone, with stand-ins that collect the old fields. Those of a `Fit` and a `Solution` then
turn into today's classes.
"""

import collections
import contextlib
import functools
import importlib.machinery
import operator
import pickle
import re
import sys
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

import jax
import numpy as np

from jaxho import models
from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.options import read_options
from jaxho._core.corrections import Autodiff, Chord, Stencil
from jaxho._core.dampings import Adaptive, Sweep, Undamped
from jaxho._core.status import Status
from jaxho._fit.fit import fit
from jaxho._fit.fit_many.front import fit_many
from jaxho._fit.reading.forms import Curves, Form, Kinds
from jaxho._fit.reading.inputs import Inputs, Request, Spec
from jaxho._fit.reading.priors import Priors
from jaxho._fit.reading.values import Columns
from jaxho._fit.result import Fit
from jaxho._fit.single.estimates import Joint, Numbers, Uncertainty, only_numbers
from jaxho._fit.uncertainty.intervals import Interval
from jaxho._fit.uncertainty.predict import Band
from jaxho._fit.uncertainty.propagation import Derived
from jaxho._linear.broyden import Broyden
from jaxho._linear.sources import Differences
from jaxho._run.solution import Solution
from jaxho._run.starts import Minima
from jaxho._run.watch import History
from jaxho._solve import solve
from jaxho._stored.document import Missing, sparse_option
from jaxho._stored.pickles import would_round

_MODULES = re.compile(
    r"""jaxho\.(
        _solution | _base(\.status)? | _corrections(\.(autodiff|chord|stencil))?
        | _damping(\.(adaptive|sweep|undamped))? | _drivers(\.(minima|starts|watch))?
        | _inputs(\.(blackbox|options))? | _linear\.(broyden|pattern|sources|sparse)
        | _fitting(\.(fit|fit_many|result|reading(\.(forms|inputs|priors|values))?
            | single(\.(estimates|pickling|statistics))?
            | uncertainty(\.(intervals|predict|propagation))?))?
        | models\._(damped_sine|exponential|gaussian|gaussian2d|logistic|lorentzian|model|peak
            | polynomial|power_law|samples|tree|voigt)
    )""",
    re.VERBOSE,
)
# The named tuples, with the fields that they had, and today's class if it has just those.
_TUPLES: dict[str, tuple[str, Any]] = {
    "Numbers": ("solution stderr dof uncertainty coarse joint", None),
    "Joint": ("cost dof", Joint),
    "Uncertainty": ("root ranked scatter", Uncertainty),
    "Inputs": ("x y sigma p0 bounds priors sigma_x", None),
    "Priors": ("mean sd scatter used", Priors),
    "History": ("x cost damping jacobian_evals residual_evals", History),
    "Options": ("choices derivative x_scale loss_scale atol rtol max_steps", None),
    "Leaf": ("part name place", None),
    "Branch": ("is_product children", None),
}
# Classes that still have their old fields, and functions that a pickled model may call.
_UNCHANGED: list[Any] = [
    *(Adaptive, Autodiff, BlackBox, Broyden, Chord, Differences, Stencil, Sweep, Undamped),
    *(Band, Columns, Curves, Derived, Form, Interval, Minima, Missing, Spec, Status),
    *(fit, fit_many, solve),
]


class _Fields:
    """An object of an old class, as its attributes."""


class _Upgraded:
    """Becomes today's `Fit` or `Solution` once pickle hands it its attributes."""

    build: ClassVar[Callable[..., Any]]

    def __new__(cls) -> Any:
        self = super().__new__(cls)
        vars(self)["precision"] = _FullPrecision()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        precision = vars(self).pop("precision", None)  # protocols 0 and 1 go round `__new__`
        result = type(self).build(**state)
        if precision is not None and precision.end():
            arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
            result = jax.tree.map(np.asarray, result) if any(map(would_round, arrays)) else result
        self.__class__ = type(result)
        vars(self).update(vars(result))


class _FullPrecision:
    """Turns x64 on while a result's arrays are read, since JAX rounds them as it unpickles them."""

    def __init__(self) -> None:
        self.stack, self.thread = contextlib.ExitStack(), threading.get_ident()
        self.was_off = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if self.was_off:
            self.stack.enter_context(jax.enable_x64(True))

    def end(self) -> bool:
        if self.thread == threading.get_ident():
            self.stack.close()
        return self.was_off

    __del__ = end  # a truncated pickle ends it too


def _fit(_numbers: Any, _inputs: Any, _numeric_options: Any, _context: Any) -> Fit:
    model, spec, old, derivative = _context
    source, watch = old.source, old.watch
    if type(source).__name__ == "Sparse":
        pattern = source.pattern
        source = sparse_option(pattern.shape, pattern.columns, pattern.starts, source.source)
    source = derivative if isinstance(source, str) and source == "supplied" else source
    options = read_options(
        correction=old.correction,
        damping=old.damping,
        jacobian=source if old.broyden is None else Broyden(old.broyden.refresh, source),
        loss=old.loss,
        history=watch.history_length is not None,
        max_steps=watch.history_length and watch.history_length - 1,
        progress=watch.progress,
    )
    request = Request(_model(model), spec, options.choices, options.derivative)
    numeric = _numeric_options._asdict()
    numbers, inputs = Numbers(**_numbers._asdict()), Inputs(**_inputs._asdict())
    return Fit(numbers, inputs, only_numbers(options._replace(**numeric)), request)


def _model(old: Any) -> Any:
    """A built-in model, made afresh from what it was given. Any other is left as it is."""
    kind = type(old).__name__
    if kind == "_Combination":
        return _model(vars(old)["_tree"])
    if kind == "Leaf":
        return _model(old.part)
    if kind == "Branch":
        join = operator.mul if old.is_product else operator.add
        return functools.reduce(join, map(_model, old.children))
    if type(old) is not getattr(models, kind, None):
        return old
    state = vars(old)
    if kind == "Polynomial":
        return models.Polynomial(len(state["linear"]) - 1, state["name"])
    options = {"circular": len(state["even"]) == 1} if kind == "Gaussian2D" else {}
    return type(old)(state["name"], **options)


def _load(pickled: bytes, name: str) -> Any:
    """A function that was pickled on its own."""
    try:
        return pickle.loads(pickled)
    except (ImportError, AttributeError):
        return Missing(name)


def _tuple(name: str) -> Any:
    fields, kind = _TUPLES[name]
    return kind or collections.namedtuple(name, fields)


@functools.cache
def _stand_in(name: str) -> Any:
    """What the old modules called `name`."""
    if name in _TUPLES:
        return _tuple(name)
    if name in ("Fit", "Solution"):
        return type(
            name, (_Upgraded,), {"build": staticmethod(_fit if name == "Fit" else Solution)}
        )
    if name in ("Choices", "Watch", "Sparse", "Pattern", "_Combination"):
        return type(name, (_Fields,), {})
    others = {kind.__name__: kind for kind in _UNCHANGED}
    others |= {"_Kinds": Kinds, "_PaperSweep": type(Sweep.paper())}
    others |= {"Context": lambda *fields: fields, "_load": _load}
    others |= {public: getattr(models, public) for public in models.__all__}
    if name not in others:
        raise AttributeError(f"{name!r} is no part of a result that an older jaxho pickled.")
    return others[name]


class _Finder:
    """The last on `sys.meta_path`, so it is asked only for modules that no longer exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if _MODULES.fullmatch(name):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        module.__getattr__ = _stand_in  # type: ignore[method-assign, assignment]


def install() -> None:
    sys.meta_path.append(_Finder())
