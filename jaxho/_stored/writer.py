"""From a result to its tree."""

import datetime
import re
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import GetAttrKey, Partial

from jaxho._arguments.blackbox import BlackBox
from jaxho._constraints.constraint import Matrix
from jaxho._fit.result import Fit
from jaxho._linear.sparse import Sparse
from jaxho._run.solution import Solution
from jaxho._stored.document import (
    FUNCTIONS,
    KINDS,
    MAPPINGS,
    RECORDS,
    SEQUENCES,
    Fields,
    Missing,
    stored_fields,
)
from jaxho.models import Function
from jaxho.models._model import _Combination, _Constant
from jaxho.models._store import describe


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
        kind = KINDS.get(type(value))
        if kind in RECORDS:
            fields = {key: getattr(value, name) for key, name in stored_fields(type(value)).items()}
            return {"kind": kind} | {
                name: (self._function if name in FUNCTIONS else self.write)(v, f"{path}/{name}")
                for name, v in fields.items()
            }
        if kind in SEQUENCES:
            return {"kind": kind, "items": self._items(enumerate(value), path)}
        if kind in MAPPINGS:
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
        if isinstance(value, Matrix):
            dense = value.A if isinstance(value.A, np.ndarray) else value.A.toarray()
            return self.write(Matrix(dense), path)
        if type(value) is _Constant:
            return {"kind": "one"}
        if (description := describe(value)) is not None:
            return {"kind": "model", "description": self.write(description, path)}
        if type(value) is _Combination:  # of built-in terms and the caller's own
            return {"kind": "combination", "items": [self.write(value._root, path)]}
        if type(value) is Function:
            parts = self._function(value.function, path), value.name
            return {"kind": "term", "items": [*parts, self.write(dict(value._start), path)]}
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
        if self.keeps_objects and not isinstance(value, Fields):
            # The caller's class travels with numbers in place of its leaves.
            arrays, structure = jax.tree.flatten(value) if is_tree else ([], None)
            self.objects.append(structure.unflatten(range(len(arrays))) if structure else value)
            items = self._items(enumerate(arrays), path) if structure else None
            return {"kind": "object", "index": len(self.objects) - 1, "items": items}
        if is_tree:
            pairs = jax.tree_util.tree_leaves_with_path(value, lambda node: node is not value)
            kind = "fields" if all(isinstance(at[0], GetAttrKey) for at, _ in pairs) else "ordered"
            named = [(jax.tree_util.keystr(at, simple=True), child) for at, child in pairs]
            return self._mapping(kind, named, path)
        if isinstance(value, datetime.date) and value == value:  # pandas' NaT is unequal to itself
            zone = getattr(getattr(value, "tzinfo", None), "key", None)
            kind = "time" if isinstance(value, datetime.datetime) else "date"
            return {"kind": kind, "text": value.isoformat(), "zone": zone}
        return str(value)  # a label of some other type
