"""A result as a tree that JSON can hold, beside its NumPy arrays and any objects of the caller's.

In the tree, null, booleans, numbers and text stand for themselves. Anything else is a dict whose
`kind` says what it is. Reading one builds only the classes that are listed here.
"""

import collections
import dataclasses
import datetime
import functools
import re
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import GetAttrKey, Partial

from jaxho._arguments.blackbox import BlackBox
from jaxho._arguments.losses import Axes
from jaxho._arguments.options import Choices, Options
from jaxho._constraints.constraint import Constraint
from jaxho._core.corrections import Autodiff, Chord, Stencil
from jaxho._core.dampings import Adaptive, Sweep, Undamped
from jaxho._fit.reading.coordinates import Coordinate, Labels
from jaxho._fit.reading.forms import Curves, Form, Kinds
from jaxho._fit.reading.inputs import Inputs, Spec
from jaxho._fit.reading.priors import Priors
from jaxho._fit.reading.ties import Tie, Ties
from jaxho._fit.reading.values import Columns
from jaxho._fit.result import Fit
from jaxho._fit.single.estimates import Context, Joint, Numbers, only_numbers
from jaxho._fit.single.statistics import Uncertainty
from jaxho._linear.broyden import Broyden
from jaxho._linear.sources import Differences
from jaxho._linear.sparse import Sparse
from jaxho._run.solution import Solution
from jaxho._run.starts import Minima
from jaxho._run.watch import History, Watch
from jaxho.models._store import describe, rebuild

# A record may gain a field that has a default. Any other change needs a new version.
VERSION = 1
_RECORDS: dict[str, Any] = {
    "fit": Fit,
    "numbers": Numbers,
    "solution": Solution,
    "history": History,
    "minima": Minima,
    "uncertainty": Uncertainty,
    "totals": Joint,
    "inputs": Inputs,
    "priors": Priors,
    "context": Context,
    "problem": Spec,
    "form": Form,
    "column kinds": Kinds,
    "curves": Curves,
    "ties": Ties,
    "tie": Tie,
    "labels": Labels,
    "coordinate": Coordinate,
    "constraint": Constraint,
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
}
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}
_MAPPINGS: dict[str, Any] = {"dict": dict, "ordered": collections.OrderedDict, "columns": Columns}
_KINDS = {kind: name for name, kind in (_RECORDS | _SEQUENCES | _MAPPINGS).items()}
# These fields hold functions, even if those are pytrees too.
_FUNCTIONS = ("model", "derivative", "function")


class Missing:
    """Stands for a function that was not stored."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *arguments: Any) -> Any:
        raise ValueError(
            f"This fit lacks its model, or a function that goes with it: {self.name} was not "
            "stored. Its numbers are intact. Give a saved fit its model by jaxho.load(path, "
            "model=...). A pickle keeps the functions that can be imported, and cloudpickle all."
        )


class Writer:
    """Makes the tree, and collects what it refers to.

    Only with `keeps_objects` does it hold on to the caller's functions and classes.
    """

    def __init__(self, keeps_objects: bool) -> None:
        self.keeps_objects = keeps_objects
        self.arrays: dict[str, np.ndarray] = {}
        self.on_device: list[str] = []
        self.functions: list[Any] = []
        self.objects: list[Any] = []
        self._seen: dict[int, tuple[Any, Any]] = {}  # by id, with the array to keep that taken

    def result(self, result: Fit | Solution) -> Any:
        if isinstance(result, Fit):  # so that the arrays most wanted get short names
            solution, inputs = result._numbers.solution, result._inputs
            first = {"params": result.params, "stderr": result.stderr, "dof": result.dof}
            first |= {"cost": solution.cost, "status": solution.status}
            for name, value in (first | inputs._asdict()).items():
                for path, leaf in jax.tree_util.tree_leaves_with_path(value):
                    inner = jax.tree_util.keystr(path, simple=True, separator="/")
                    self._array(leaf, f"{name}/{inner}")
        return self.write(result, "")

    def write(self, value: Any, path: str) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biuU":
            return value.item() if value.dtype.kind == "U" else self._array(value, path)
        if isinstance(value, np.ndarray | np.generic | jax.Array | complex):
            return self._array(value, path)
        for plain in (bool, int, float, str):
            if isinstance(value, plain):
                return plain(value)
        if value is None or isinstance(value, Mesh):  # devices do not travel
            return None
        kind = _KINDS.get(type(value))
        if kind in _RECORDS:
            fields = {name.lstrip("_"): getattr(value, name) for name in _fields(type(value))}
            return {"kind": kind} | {
                name: (self._function if name in _FUNCTIONS else self.write)(v, f"{path}/{name}")
                for name, v in fields.items()
            }
        if kind in _SEQUENCES:
            return {"kind": kind, "items": self._items(enumerate(value), path)}
        if kind in _MAPPINGS:
            return self._mapping(kind, list(value.items()), path)
        return self._other(value, path)

    def _items(self, pairs: Any, path: str) -> list[Any]:
        return [self.write(value, f"{path}/{key}") for key, value in pairs]

    def _mapping(self, kind: str, pairs: list[tuple[Any, Any]], path: str) -> dict[str, Any]:
        keys = [key.item() if isinstance(key, np.generic) else key for key, _ in pairs]
        keys = [self.write(key, path) for key in keys]
        return {"kind": kind, "keys": keys, "items": self._items(pairs, path)}

    def _array(self, value: Any, path: str) -> dict[str, Any]:
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return self._other(value, path)
        array = np.asarray(value)
        node: dict[str, Any] = {"kind": "scalar" if isinstance(value, np.generic) else "array"}
        if array.dtype.kind in "OT":
            node = {"kind": "objects", "items": self._items(enumerate(array.flat), path)}
            return node | {"shape": list(array.shape)}
        if any(stride == 0 and n > 1 for stride, n in zip(array.strides, array.shape, strict=True)):
            node["shape"] = list(array.shape)  # what all fits share is stored once
            array = array[tuple(slice(None if stride else 1) for stride in array.strides)]
        if array.dtype.kind == "V" and not self.keeps_objects:  # NumPy cannot write bfloat16
            array = array.astype(np.float32)
        name = re.sub(r"[^\w/]", "_", path.strip("/"), flags=re.ASCII)[:200]
        while name in self.arrays:
            name += "_"
        self.arrays[name], node["name"] = array, name
        self.on_device += [name] * isinstance(value, jax.Array)
        self._seen[id(value)] = value, node
        return node

    def _function(self, value: Any, path: str) -> Any:
        if value is None:
            return None
        if isinstance(value, BlackBox):
            return {"kind": "black box", "function": self._function(value.function, path)}
        if (description := describe(value)) is not None:
            return {"kind": "model", "description": self.write(description, path)}
        name = getattr(value, "__qualname__", type(value).__name__)
        node = {"kind": "function", "name": value.name if isinstance(value, Missing) else name}
        if self.keeps_objects and not isinstance(value, Missing):
            self.functions.append(value)
            return node | {"index": len(self.functions) - 1}
        return node

    def _other(self, value: Any, path: str) -> Any:
        if isinstance(value, Sparse):
            matrix = value.pattern.matrix()
            parts = matrix.shape, matrix.indices, matrix.indptr, value.source
            return {"kind": "sparse", "items": self._items(enumerate(parts), f"{path}/sparse")}
        if isinstance(value, Partial) and not (value.args or value.keywords):
            return self._function(value.func, path)
        is_tree = not jax.tree_util.all_leaves([value])
        if callable(value) and not is_tree:
            return self._function(value, path)
        if self.keeps_objects and not isinstance(value, _Fields):
            # The caller's class travels with numbers in place of its leaves.
            leaves, structure = jax.tree.flatten(value) if is_tree else ([], None)
            self.objects.append(structure.unflatten(range(len(leaves))) if structure else value)
            items = self._items(enumerate(leaves), path) if structure else None
            return {"kind": "object", "index": len(self.objects) - 1, "items": items}
        if is_tree:
            pairs = jax.tree_util.tree_leaves_with_path(value, lambda node: node is not value)
            kind = "fields" if all(isinstance(at[0], GetAttrKey) for at, _ in pairs) else "ordered"
            named = [(jax.tree_util.keystr(at, simple=True), child) for at, child in pairs]
            return self._mapping(kind, named, path)
        if isinstance(value, datetime.date):
            zone = getattr(getattr(value, "tzinfo", None), "key", None)
            kind = "time" if isinstance(value, datetime.datetime) else "date"
            return {"kind": kind, "text": value.isoformat(), "zone": zone}
        return str(value)  # a label of some other type


def _fields(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.init]
    return list(kind._fields)  # type: ignore[attr-defined]


class _Fields:
    """Marks the named tuples that a file gives in place of a class of the caller's."""


@functools.lru_cache(maxsize=256)
def _named_tuple(names: tuple[str, ...]) -> Any:
    return type("Params", (collections.namedtuple("Params", names, rename=True), _Fields), {})


class Reader(NamedTuple):
    """Turns a tree back into what was written."""

    array: Callable[[str], Any]
    functions: list[Any]  # None for one that was lost
    objects: list[Any]

    def result(self, tree: Any) -> Any:
        result = self.read(tree)
        if isinstance(result, Fit):
            options = only_numbers(result._numeric_options)
            return dataclasses.replace(result, _numeric_options=options)
        return result

    def read(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        kind = node["kind"]
        if kind in _RECORDS:
            names = {name.lstrip("_"): name for name in _fields(_RECORDS[kind])}
            given = {names[key]: self.read(value) for key, value in node.items() if key != "kind"}
            return _RECORDS[kind](**given)
        items = list(map(self.read, node.get("items") or ()))
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](items)
        if kind in _MAPPINGS:
            return _MAPPINGS[kind](zip(map(self.read, node["keys"]), items, strict=True))
        return self._other(kind, node, items)

    def _other(self, kind: str, node: dict[str, Any], items: list[Any]) -> Any:
        match kind:
            case "array":
                array = self.array(node["name"])
                return np.broadcast_to(array, node["shape"]) if "shape" in node else array
            case "scalar":
                return self.array(node["name"])[()]
            case "objects":
                return np.fromiter(items, object, len(items)).reshape(node["shape"])
            case "fields":
                return _named_tuple(tuple(node["keys"]))(*items)
            case "object":
                value = self.objects[node["index"]]
                return value if node["items"] is None else jax.tree.map(items.__getitem__, value)
            case "function":
                function = self.functions[node["index"]] if "index" in node else None
                return Missing(node["name"]) if function is None else function
            case "black box":
                return BlackBox(self.read(node["function"]))
            case "model":
                return rebuild(self.read(node["description"]))
            case "sparse":
                return sparse_option(*items)
            case "date":
                return datetime.date.fromisoformat(node["text"])
            case "time":
                time = datetime.datetime.fromisoformat(node["text"])
                return time.astimezone(zoneinfo.ZoneInfo(node["zone"])) if node["zone"] else time
        raise ValueError(f"It holds an entry of the unknown kind {kind!r}.")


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
