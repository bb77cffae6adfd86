"""A result as a tree that JSON can hold, beside its NumPy arrays and any objects of the caller's.

In the tree, null, booleans, numbers and text stand for themselves. Anything else is a dict whose
`kind` says what it is. Reading one builds only the classes that are listed here.
"""

import collections
import dataclasses
import functools
from typing import Any

import numpy as np

from jaxho._arguments.losses import Axes
from jaxho._arguments.options import Choices, Options
from jaxho._constraints.constraint import Constraint, Matrix
from jaxho._core.corrections import Autodiff, Chord, Stencil
from jaxho._core.dampings import Adaptive, Sweep, Undamped
from jaxho._fit.reading.coordinates import Coordinate, Labels
from jaxho._fit.reading.forms import Curves, Form, Kinds
from jaxho._fit.reading.inputs import Inputs, Request, Spec
from jaxho._fit.reading.priors import Priors
from jaxho._fit.reading.ties import Tie, Ties
from jaxho._fit.reading.values import Columns
from jaxho._fit.result import Fit
from jaxho._fit.single.estimates import Joint, Numbers, Uncertainty
from jaxho._linear.broyden import Broyden
from jaxho._linear.sources import Differences
from jaxho._linear.sparse import Sparse
from jaxho._run.solution import Solution
from jaxho._run.starts import Minima
from jaxho._run.watch import History, Watch
from jaxho.models._tree import Branch, Leaf

# A record may gain a field that has a default. Any other change needs a new version.
VERSION = 1
RECORDS: dict[str, Any] = {
    "fit": Fit,
    "numbers": Numbers,
    "solution": Solution,
    "history": History,
    "minima": Minima,
    "uncertainty": Uncertainty,
    "totals": Joint,
    "inputs": Inputs,
    "priors": Priors,
    "context": Request,
    "problem": Spec,
    "form": Form,
    "column kinds": Kinds,
    "curves": Curves,
    "ties": Ties,
    "tie": Tie,
    "labels": Labels,
    "coordinate": Coordinate,
    "constraint": Constraint,
    "matrix": Matrix,
    "options": Options,
    "choices": Choices,
    "watch": Watch,
    "loss axes": Axes,
    "autodiff": Autodiff,
    "chord": Chord,
    "stencil": Stencil,
    "adaptive": Adaptive,
    "sweep": Sweep,
    "paper sweep": type(Sweep.paper()),
    "undamped": Undamped,
    "broyden": Broyden,
    "differences": Differences,
    "branch": Branch,
    "leaf": Leaf,
}
SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}
MAPPINGS: dict[str, Any] = {"dict": dict, "ordered": collections.OrderedDict, "columns": Columns}
KINDS = {kind: name for name, kind in (RECORDS | SEQUENCES | MAPPINGS).items()}
# These fields hold functions, even if those are pytrees too.
FUNCTIONS = ("model", "derivative", "function", "part")


class Missing:
    """Stands for a function that was not stored. `jaxho.load` can restore only the model."""

    def __init__(self, name: str, in_model: bool = True) -> None:
        self.name, self.in_model = name, in_model

    def __call__(self, *arguments: Any) -> Any:
        lack = "its model, or a function that goes with it"
        remedy = "Give a saved fit its model by jaxho.load(path, model=...)."
        if not self.in_model:
            lack = "a function that was given as a tie, a constraint, a loss or a Jacobian"
            remedy = "To use that function, fit again with it, from p0=fit.params."
        raise ValueError(
            f"This fit lacks {lack}: {self.name} was not stored. Its numbers are intact. {remedy} "
            "A pickle keeps the functions that can be imported, and cloudpickle all."
        )


def stored_fields(kind: type) -> dict[str, str]:
    """The fields of a record, by the names that they have in a tree."""
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.init]
    else:
        names = kind._fields  # type: ignore[attr-defined]
    return {"context" if name == "_request" else name.lstrip("_"): name for name in names}


class Fields:
    """Marks the named tuples that a file gives in place of a class of the caller's."""


@functools.lru_cache(maxsize=256)
def named_tuple(names: tuple[str, ...]) -> Any:
    return type("Params", (collections.namedtuple("Params", names, rename=True), Fields), {})


def sparse_option(shape: tuple[int, int], columns: Any, starts: Any, source: Any) -> Sparse:
    """`Sparse` for a pattern in CSR form."""
    from scipy import sparse  # slow to import, and rarely needed

    matrix = sparse.csr_array((np.ones(len(columns), bool), columns, starts), shape)
    matrix.check_format()
    return Sparse(matrix, source)


def check_version(version: int, what: str) -> None:
    if version > VERSION:
        raise ValueError(
            f"{what} has format version {version}, and this jaxho reads up to version {VERSION}. "
            "It was written by a newer jaxho, so upgrade."
        )
