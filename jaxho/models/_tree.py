"""A model as a tree of sums and products."""

import collections
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np


class Leaf(NamedTuple):
    """A component, with the name that it goes by in this model and its place among the leaves."""

    part: Any
    name: str
    place: int
    factor: float = 1.0  # a fixed number that multiplies it

    @property
    def keys(self) -> dict[str, str]:
        """For each of the component's parameters, its name in the model."""
        names = (*self.part.linear, *self.part.nonlinear)
        return {name: f"{self.name}_{name}" if self.name else name for name in names}

    def own(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {name: params[key] for name, key in self.keys.items()}


class Branch(NamedTuple):
    """A product or a sum. A sum may then be convolved, or else integrated over bins."""

    is_product: bool
    children: tuple["Leaf | Branch", ...]
    kernel: Any = None  # a tuple of floats, or a traced array
    is_binned: bool = False

    @property
    def is_plain(self) -> bool:
        return self.kernel is None and not self.is_binned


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
    if isinstance(node, Branch) and node.is_plain and node.is_product == is_product:
        return node.children
    return (node,)


def terms(node: Node) -> list[Node]:
    """The terms that add up to `node`, each convolved and binned on its own."""
    if isinstance(node, Leaf) or node.is_product:
        return [node]
    found = [term for child in node.children for term in terms(child)]
    return found if node.is_plain else [node._replace(children=(term,)) for term in found]


def summands(node: Node) -> list[Leaf]:
    """The components that make up a term by themselves."""
    return [parts[0] for parts in map(leaves, terms(node)) if len(parts) == 1]


def ancestors(node: Node, leaf: Leaf) -> list[Branch]:
    """The branches that hold `leaf`, from the innermost out."""
    return [branch for branch in branches(node) if _holds(branch, leaf)]


def scaled(node: Node, factor: float) -> Node:
    """`node` times a number."""
    if isinstance(node, Leaf):
        return node._replace(factor=node.factor * factor)
    count = 1 if node.is_product else len(node.children)
    changed = tuple(scaled(child, factor) for child in node.children[:count])
    return node._replace(children=changed + node.children[count:])


def kind(node: Node) -> Hashable:
    """Equal for nodes that differ in their names alone, and so could trade parameters."""
    if isinstance(node, Branch):
        kernel = node.kernel if isinstance(node.kernel, tuple | None) else id(node.kernel)
        return node.is_product, kernel, node.is_binned, tuple(map(kind, node.children))
    options = (
        (key, value if isinstance(value, int | float | str) else id(value))
        for key, value in vars(node.part).items()
        if key not in ("name", "linear", "nonlinear", "even")
    )
    part: Any = type(node.part)
    return part, node.factor, tuple(node.keys), tuple(options)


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
        named.append(leaf._replace(name=f"{stem}{number}" if stem else leaf.name, place=place))
    supply = iter(named)

    def rebuild(node: Node) -> Any:
        if isinstance(node, Leaf):
            return next(supply)
        return node._replace(children=tuple(map(rebuild, node.children)))

    tree = rebuild(joined)
    if twice := [key for key, count in collections.Counter(keys(tree)).items() if count > 1]:
        raise ValueError(f"Two components have the parameters {twice}. Give each its own name.")
    return tree


def formula(node: Node, word: Callable[[Leaf], str], is_operand: bool = False) -> str:
    """The expression that builds `node`, with a `word` for each component."""
    if isinstance(node, Leaf):
        size = np.format_float_positional(node.factor, trim="-")
        if node.part._is_number:
            return size
        text = {"1": "", "-1": "-"}.get(size, f"{size} * ") + word(node)
        return f"({text})" if is_operand and node.factor != 1 else text
    if not node.is_plain:
        inner = node.children[0] if len(node.children) == 1 else Branch(False, node.children)
        call = "binned()" if node.is_binned else f"convolve(<{len(node.kernel)} samples>)"
        return f"{formula(inner, word, True)}.{call}"
    first, *others = (formula(child, word, node.is_product) for child in node.children)
    if node.is_product:
        text = " * ".join([first, *others])
    else:
        text = first + "".join(f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in others)
    return f"({text})" if is_operand else text


def label(term: Node) -> str:
    """What a term is called in a report or a legend."""

    def word(leaf: Leaf) -> str:
        return leaf.name or type(leaf.part).__name__.strip("_").lower()

    while isinstance(term, Branch) and not term.is_plain:
        term = term.children[0]
    return word(term) if isinstance(term, Leaf) else formula(term, word)


def cofactors(node: Node, leaf: Leaf) -> list[Node]:
    """All that multiplies `leaf`."""
    products = (branch for branch in ancestors(node, leaf) if branch.is_product)
    return [child for branch in products for child in branch.children if not _holds(child, leaf)]


def _holds(node: Node, leaf: Leaf) -> bool:
    return any(other.place == leaf.place for other in leaves(node))


def linear_keys(node: Node) -> list[str]:
    return [leaf.keys[name] for leaf in leaves(node) for name in leaf.part.linear]


def _is_scalable(node: Node) -> bool:
    """Whether its linear parameters can multiply it by any number, as they cannot in `1 + …`."""
    if isinstance(node, Leaf):
        return bool(node.part.linear)
    return (any if node.is_product else all)(map(_is_scalable, node.children))


def envelopes(node: Node, fixed: Collection[str]) -> list[Node]:
    """In each product one factor carries the size of the whole. These are the others."""

    def claim(factor: Node) -> tuple[Any, ...]:
        parts, sizes = leaves(factor), linear_keys(factor)
        free = _is_scalable(factor) and not any(key in fixed for key in sizes)
        return free, bool(sizes), len(parts), len(sizes), any(leaf.part.phase for leaf in parts)

    found: list[Node] = []
    for branch in branches(node):
        if branch.is_product:
            carrier = max(branch.children, key=claim)
            found += [child for child in branch.children if child is not carrier]
    return found


def redundant(node: Node, fixed: Collection[str]) -> list[str]:
    """Heights that no data can determine, since another factor has one too."""
    found: list[str] = []
    for factor in filter(_is_scalable, envelopes(node, fixed)):
        sizes = [key for key in linear_keys(factor) if key not in found]
        if not any(key in fixed for key in sizes):
            found += sizes[:1]
    return found
