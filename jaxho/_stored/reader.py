"""From a tree to its result."""

import dataclasses
import datetime
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxho._arguments.blackbox import BlackBox
from jaxho._fit.result import Fit
from jaxho._fit.single.estimates import only_numbers
from jaxho._stored.document import (
    MAPPINGS,
    RECORDS,
    SEQUENCES,
    Missing,
    named_tuple,
    sparse_option,
    stored_fields,
)
from jaxho.models import Function
from jaxho.models._model import _Combination, _Constant
from jaxho.models._store import rebuild
from jaxho.models._tree import leaves


class Reader(NamedTuple):
    """Turns a tree back into what was written."""

    array: Callable[[str], Any]
    functions: list[Any]  # None for one that was lost
    objects: list[Any]
    in_model: bool = False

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
        if kind in RECORDS:
            names = stored_fields(RECORDS[kind])
            given = {
                names[key]: (self._replace(in_model=True) if key == "model" else self).read(value)
                for key, value in node.items()
                if key != "kind"
            }
            return RECORDS[kind](**given)
        items = list(map(self.read, node.get("items") or ()))
        if kind in SEQUENCES:
            return SEQUENCES[kind](items)
        if kind in MAPPINGS:
            return MAPPINGS[kind](zip(map(self.read, node["keys"]), items, strict=True))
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
                return named_tuple(tuple(node["keys"]))(*items)
            case "object":
                value = self.objects[node["index"]]
                return value if node["items"] is None else jax.tree.map(items.__getitem__, value)
            case "function":
                function = self.functions[node["index"]] if "index" in node else None
                return Missing(node["name"], self.in_model) if function is None else function
            case "black box":
                return BlackBox(self.read(node["function"]))
            case "model":
                return rebuild(self.read(node["description"]))
            case "one":
                return _Constant()
            case "term":
                return Function(items[0], items[1], **items[2])
            case "combination":
                lost = [leaf.part for leaf in leaves(items[0]) if isinstance(leaf.part, Missing)]
                return lost[0] if lost else _Combination(items[0])
            case "sparse":
                return sparse_option(*items)
            case "date":
                return datetime.date.fromisoformat(node["text"])
            case "time":
                time = datetime.datetime.fromisoformat(node["text"])
                return time.astimezone(zoneinfo.ZoneInfo(node["zone"])) if node["zone"] else time
        raise ValueError(f"It holds an entry of the unknown kind {kind!r}.")
