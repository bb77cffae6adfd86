"""A model as a tree of sums and products, whose leaves are its components."""

import collections
import functools
import operator
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple


class Leaf(NamedTuple):
    """A component, with the name that it goes by in this model and its place among the leaves."""

    part: Any
    name: str
    place: int

    @property
    def keys(self) -> dict[str, str]:
        """For each of the component's parameters, its name in the model."""
        names = (*self.part.linear, *self.part.nonlinear)
        return {name: f"{self.name}_{name}" if self.name else name for name in names}

    def own(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {name: params[key] for name, key in self.keys.items()}


class Branch(NamedTuple):
    is_product: bool
    children: tuple["Leaf | Branch", ...]


Node = Leaf | Branch


def leaves(node: Node) -> list[Leaf]:
    if isinstance(node, Leaf):
        return [node]
    return [leaf for child in node.children for leaf in leaves(child)]


def branches(node: Node) -> Iterator[Branch]:
    """Inner branches come before those that hold them."""
    if isinstance(node, Branch):
        for child in node.children:
            yield from branches(child)
        yield node


def keys(node: Node) -> list[str]:
    return [key for leaf in leaves(node) for key in leaf.keys.values()]


def operands(node: Node, is_product: bool) -> tuple[Node, ...]:
    """The factors of `node`, or its terms."""
    splits = isinstance(node, Branch) and node.is_product == is_product
    return node.children if splits else (node,)  # type: ignore[union-attr]


def kind(node: Node) -> Hashable:
    """Equal for nodes that differ in their names alone, and so could trade parameters."""
    if isinstance(node, Branch):
        return node.is_product, tuple(map(kind, node.children))
    options = (
        (key, value if isinstance(value, int | float | str) else id(value))
        for key, value in vars(node.part).items()
        if key not in ("name", "linear", "nonlinear", "even")
    )
    part: Any = type(node.part)
    return part, tuple(node.keys), tuple(options)


def join(left: Node, right: Node, is_product: bool) -> Branch:
    """The sum or product. Unnamed components whose parameters clash are named after their class."""
    joined = Branch(is_product, operands(left, is_product) + operands(right, is_product))
    plain = [leaf._replace(name=leaf.part.name) for leaf in leaves(joined)]
    uses = collections.Counter(key for leaf in plain for key in leaf.keys.values())
    stems = [
        type(leaf.part).__name__.lower()
        if not leaf.name and any(uses[key] > 1 for key in leaf.keys.values())
        else None
        for leaf in plain
    ]
    named = []
    for place, (leaf, stem) in enumerate(zip(plain, stems, strict=True)):
        number = stems[: place + 1].count(stem) if stems.count(stem) > 1 else ""
        named.append(Leaf(leaf.part, f"{stem}{number}" if stem else leaf.name, place))
    supply = iter(named)

    def rebuild(node: Node) -> Any:
        if isinstance(node, Leaf):
            return next(supply)
        return Branch(node.is_product, tuple(map(rebuild, node.children)))

    tree = rebuild(joined)
    if twice := [key for key, count in collections.Counter(keys(tree)).items() if count > 1]:
        raise ValueError(f"Two components have the parameters {twice}. Give each its own name.")
    return tree


def combine(node: Node, values: Sequence[Any] | Mapping[int, Any]) -> Any:
    """The value of `node`, from those of the leaves."""
    if isinstance(node, Leaf):
        return values[node.place]
    parts = (combine(child, values) for child in node.children)
    return functools.reduce(operator.mul if node.is_product else operator.add, parts)


def cofactors(node: Node, leaf: Leaf) -> list[Node]:
    """All that multiplies `leaf`."""
    return [
        child
        for branch in branches(node)
        if branch.is_product and _holds(branch, leaf)
        for child in branch.children
        if not _holds(child, leaf)
    ]


def _holds(node: Node, leaf: Leaf) -> bool:
    return any(other.place == leaf.place for other in leaves(node))


def linear_keys(node: Node) -> list[str]:
    return [leaf.keys[name] for leaf in leaves(node) for name in leaf.part.linear]


def envelopes(node: Node, fixed: Collection[str]) -> list[Node]:
    """In each product one factor carries the size of the whole. These are the others."""

    def claim(factor: Node) -> tuple[Any, ...]:
        parts, sizes = leaves(factor), linear_keys(factor)
        free = bool(sizes) and not any(key in fixed for key in sizes)
        return free, len(parts), len(sizes), any(leaf.part.phase for leaf in parts)

    found: list[Node] = []
    for branch in branches(node):
        if branch.is_product:
            carrier = max(branch.children, key=claim)
            found += [child for child in branch.children if child is not carrier]
    return found


def redundant(node: Node, fixed: Collection[str]) -> list[str]:
    """Heights that no data can determine, since another factor has one too."""
    found: list[str] = []
    for factor in envelopes(node, fixed):
        sizes = [key for key in linear_keys(factor) if key not in found]
        if not any(key in fixed for key in sizes):
            found += sizes[:1]
    return found
