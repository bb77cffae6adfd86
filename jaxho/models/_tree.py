"""A model as a tree of sums and products, and the standard form of its parameters."""

import collections
import itertools
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxho._fit.reading.named import Limits, Moved

Priors = Mapping[str, tuple[Any, ...]]  # a mean and a standard deviation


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


def standardise(
    xp: Any,
    tree: Node,
    params: dict[str, Any],
    limits: Limits,
    held: Collection[str],
    labelled: Collection[str],
) -> Moved:
    """Positive widths, and like terms in ascending order. Values may have any common shape.

    Nothing leaves its `limits`, and no `held` value changes. A term keeps its place if one of
    its parameters is `held` or `labelled`.
    """
    moved: Moved = {key: (params[key], k, 1) for k, key in enumerate(keys(tree))}
    for leaf in leaves(tree):
        for turn in leaf.part.symmetries:
            own = {name: moved[key][0] for name, key in leaf.keys.items()}
            needed, changes = turn(xp, own)
            changes = {leaf.keys[name]: change for name, change in changes.items()}
            if any(key in held for key in changes):
                continue
            values = {key: sign * moved[key][0] + shift for key, (sign, shift) in changes.items()}
            for key in values.keys() & limits.keys():
                (lower, upper), old = limits[key], moved[key][0]
                inside = (lower <= values[key]) & (values[key] <= upper)
                needed = needed & inside & (lower < old) & (old < upper)
            for key, (sign, _) in changes.items():
                old, source, before = moved[key]
                value = xp.where(needed, values[key], old)
                moved[key] = value, source, before * xp.where(needed, sign, 1)

    for first, second, by in _like_pairs(tree, {*held, *labelled}):
        _trade(xp, first, second, moved[second[by]][0] < moved[first[by]][0], moved, limits)
    return moved


def follow_priors(
    xp: Any, tree: Node, moved: Moved, limits: Limits, held: Collection[str], priors: Priors
) -> None:
    """Let like terms trade places wherever that suits the priors better."""

    def misfit(own: list[str], sources: list[str]) -> Any:
        values = {key: moved[source][0] for key, source in zip(own, sources, strict=True)}
        return sum(((values[k] - mean) / sd) ** 2 for k, (mean, sd) in priors.items() if k in own)

    for first, second, _ in _like_pairs(tree, held):
        both = first + second
        _trade(xp, first, second, misfit(both, second + first) < misfit(both, both), moved, limits)


def _like_pairs(tree: Node, staying: Collection[str]) -> Iterator[tuple[list[str], list[str], int]]:
    """The keys of each two like terms that may move, and the place of the one that orders them."""
    for branch in branches(tree):
        groups: dict[Hashable, list[Node]] = {}
        for term in () if branch.is_product else branch.children:
            if not any(key in staying for key in keys(term)):
                groups.setdefault(kind(term), []).append(term)
        for alike in groups.values():
            if shaped := [leaf for leaf in leaves(alike[0]) if leaf.part.nonlinear]:
                by = keys(alike[0]).index(shaped[0].keys[shaped[0].part.nonlinear[0]])
                for first, second in itertools.combinations(map(keys, alike), 2):
                    yield first, second, by


def _trade(
    xp: Any, first: list[str], second: list[str], wanted: Any, moved: Moved, limits: Limits
) -> None:
    """Exchange two like terms where that is `wanted`, and their bounds are equal."""
    for a, b in zip(first, second, strict=True):
        bounds = (limits.get(key, (-np.inf, np.inf)) for key in (a, b))
        for one, other in zip(*bounds, strict=True):
            wanted = wanted & (one == other)
    for a, b in zip(first, second, strict=True):
        pairs = list(zip(moved[a], moved[b], strict=True))
        moved[a] = tuple(xp.where(wanted, other, one) for one, other in pairs)
        moved[b] = tuple(xp.where(wanted, one, other) for one, other in pairs)
