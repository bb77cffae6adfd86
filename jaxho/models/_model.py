"""What all models have in common, and the class to derive a new component from."""

import abc
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxho._arguments.layout import working_dtype
from jaxho._core import on_jax, on_numpy
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.named import Limits, Moved, read_given, read_held, read_limits
from jaxho._fit.reading.priors import priors_by_name
from jaxho._fit.reading.values import read_array, read_predictors
from jaxho.models import _tree
from jaxho.models._guess import find_start
from jaxho.models._samples import Samples, coordinates, read_samples
from jaxho.models._standard import standardise
from jaxho.models._tree import Leaf, Node

# Whether a change that leaves the curve as it is would bring the parameters nearer to their
# standard form; and that change, as a sign and a shift for each parameter that it concerns.
Symmetry = Callable[[Any, dict[str, Any]], tuple[Any, dict[str, tuple[int, Any]]]]


class Model(abc.ABC):
    """A plain `model(params, x)` for a dict of numbers, which can also guess them."""

    @property
    @abc.abstractmethod
    def _root(self) -> Node: ...

    @property
    def parameters(self) -> tuple[str, ...]:
        """The keys of `params`."""
        return tuple(_tree.keys(self._root))

    def __call__(self, params: Mapping[str, Any], x: Any) -> Any:
        """The curve at `x`: a JAX array if any argument holds one, and otherwise NumPy's."""
        return functools.reduce(lambda a, b: a + b, self.components(params, x).values())

    def components(self, params: Mapping[str, Any], x: Any) -> dict[str, Any]:
        """The value of each term of the sum at `x`, by its name."""
        if not isinstance(params, Mapping) or any(key not in params for key in self.parameters):
            raise ValueError(f"params must be a dict with the keys {list(self.parameters)}.")
        xp, root = _namespace((dict(params), x)), self._root
        x = coordinates(xp, x, self._dimensions)
        shape = np.broadcast_shapes(*(axis.shape for axis in jax.tree.leaves(x)))
        values = [leaf.part.curve(xp, x, **leaf.own(params)) for leaf in _tree.leaves(root)]
        terms: dict[str, Any] = {}
        for term in _tree.operands(root, False):
            value, label = _tree.combine(term, values), _describe(term, _label)
            label += f" ({len(terms) + 1})" * (label in terms)
            terms[label] = xp.broadcast_to(value, np.broadcast_shapes(shape, np.shape(value)))
        return terms

    def peaks(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The FWHM and area of each peak that is a term of the sum. `fit.derive` adds errors."""
        xp = _namespace(dict(params))
        return {
            f"{term.name}_{name}" if term.name else name: value
            for term in _tree.operands(self._root, False)
            if isinstance(term, Leaf)
            for name, value in term.part.measures(xp, **term.own(params)).items()
        }

    def guess(
        self,
        x: Any,
        y: Any,
        p0: Mapping[str, Any] | None = None,
        *,
        sigma: Any = None,
        noise: str = "gaussian",
        bounds: tuple[Any, Any] | None = None,
        fixed: Any = None,
        priors: Mapping[str, Any] | None = None,
        loss: str | None = None,
    ) -> dict[str, Any]:
        """A start for `fit`, whose arguments these are. It keeps whatever `p0` gives.

        Points with a NaN are left out. It compiles nothing, yet works under `jit` and `vmap`.
        """
        given, limits = read_given(self.parameters, p0), read_limits(self.parameters, bounds)
        held = read_held(self.parameters, fixed, given)
        x, y = read_predictors(x), read_array(y, "y")
        sigma = None if sigma is None else read_array(sigma, "sigma")
        numbers = x, y, sigma, given, limits, priors_by_name(priors, self.parameters)
        if any(map(np.iscomplexobj, jax.tree.leaves(numbers))):
            raise TypeError("A guess needs real numbers. For complex data, give all of p0.")
        if any(map(np.ndim, jax.tree.leaves((given, limits)))):
            raise ValueError(
                "A guess needs one number for each start and each bound. Give them as dicts, with "
                f"some of the keys {list(self.parameters)}."
            )
        xp = namespace_of_tree(numbers)
        dtype = working_dtype(y, given, on_numpy=not xp.traced)
        wide = dtype if xp.traced else np.float64
        numbers = jax.tree.map(lambda leaf: xp.asarray(leaf, wide), numbers)
        x, y, sigma, known, limits, priors = xp.stop_gradient(numbers)
        with np.errstate(all="ignore"):
            x, poisson = coordinates(xp, x, self._dimensions), noise == "poisson"
            data = read_samples(xp, x, y, sigma, poisson, robust=loss is not None)
            limits = self.limit(limits, known)
            start = find_start(xp, self._root, data, known, held, limits, priors, poisson)
            return {key: xp.asarray(start[key], dtype) for key in self.parameters} | given

    def limit(self, limits: Limits, start: Mapping[str, Any]) -> Limits:
        """`limits`, with a lower bound of zero where the curve has a corner there."""
        xp, limits = namespace_of_tree((limits, dict(start))), dict(limits)
        for leaf in _tree.leaves(self._root):
            for key in (leaf.keys[name] for name in leaf.part.nonnegative):
                lower, upper = limits.get(key, (-np.inf, np.inf))
                below = xp.any(xp.asarray(start.get(key, 0)) < 0) | (upper <= 0)
                limits[key] = xp.where(below, lower, xp.maximum(lower, 0.0)), upper
        return limits

    def redundant(self, fixed: Collection[str]) -> list[str]:
        """The heights that a fit must hold as well as `fixed`, since a product needs just one."""
        return _tree.redundant(self._root, fixed)

    def standardise(
        self,
        params: dict[str, Any],
        limits: Limits,
        held: Collection[str],
        labelled: Collection[str],
    ) -> Moved:
        """The same curve with positive widths and like terms in order, as `_standard` explains."""
        xp = namespace_of_tree((params, limits))
        return standardise(xp, self._root, params, limits, held, labelled)

    @property
    def is_built_in(self) -> bool:
        """Whether it holds none of the caller's code, so that equal models can share a program."""
        modules = (type(leaf.part).__module__ for leaf in _tree.leaves(self._root))
        return all(module.startswith(f"{__package__}.") for module in modules)

    @property
    def _dimensions(self) -> int:
        found = {leaf.part.dimensions for leaf in _tree.leaves(self._root)} - {None}
        if len(found) > 1:
            raise ValueError(
                "Components of one predictor and of two cannot be combined. "
                "Polynomial(0) adds an offset to either."
            )
        return found.pop() if found else 1

    def __add__(self, other: "Model") -> "Model":
        return _Combination(self, other, False) if isinstance(other, Model) else NotImplemented

    def __radd__(self, other: int) -> "Model":
        """Lets `sum` add up a list of components."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: "Model") -> "Model":
        return _Combination(self, other, True) if isinstance(other, Model) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._signature == other._signature

    def __hash__(self) -> int:
        return hash(self._signature)

    @property
    def _signature(self) -> Any:
        return _tree.kind(self._root), self.parameters


class _Combination(Model):
    def __init__(self, left: Model, right: Model, is_product: bool) -> None:
        self._tree = _tree.join(left._root, right._root, is_product)
        _ = self._dimensions  # a mismatch is an error now, and not at the first call

    @property
    def _root(self) -> Node:
        return self._tree

    def __repr__(self) -> str:
        return _describe(self._tree, lambda leaf: repr(leaf.part))


class Component(Model):
    """One curve. A subclass names its parameters, and gives `curve` and `candidates`.

    Both take `xp`, which has NumPy's functions, and is JAX whenever the numbers are traced.

    Attributes:
        linear: the parameters that multiply the parts of the curve. A guess solves for them.
        nonlinear: the others. Like components are put in the order of the first.
        even: those whose sign makes no difference. They are reported positive.
        nonnegative: even ones with a corner at zero, which a fit treats as a bound.
        rather_positive: those that a guess makes positive if other components can make up for it.
        phase: one in which the curve is a sinusoid. A guess solves for it with the height.
        offset: a linear one that adds a constant.
        dimensions: 1, or 2 for a curve whose `x` is a pair of arrays; None if `x` is unused.
        is_local: it is a feature on a background, and so is guessed after the other kinds.
    """

    linear: tuple[str, ...] = ("height",)
    nonlinear: tuple[str, ...] = ()
    even: tuple[str, ...] = ()
    nonnegative: tuple[str, ...] = ()
    rather_positive: tuple[str, ...] = ()
    phase: str | None = None
    offset: str | None = None
    dimensions: int | None = 1
    is_local: bool = False
    name = ""

    def __init__(self, name: str | None = None) -> None:
        """With a `name`, the parameters are called `name_height` and so on."""
        if not isinstance(name, str | None):
            raise TypeError(f"The name of a component must be a string, not {name!r}.")
        self.name = name or ""

    @abc.abstractmethod
    def curve(self, xp: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
        """The formula, with each parameter as a keyword. It must broadcast over them."""

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """Values of the nonlinear parameters to try, as arrays that broadcast together.

        `data.y` is what the other components leave unexplained, in an arbitrary unit.
        """
        return {}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        """The change in a nonlinear parameter that makes another curve. By default, its size."""
        return {}

    def measures(self, xp: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Quantities for the report, such as a peak's area. It takes the keywords of `curve`."""
        return {}

    @property
    def symmetries(self) -> list[Symmetry]:
        """The changes that lead to the standard form, in turn."""
        return [functools.partial(_reflect, name) for name in self.even]

    @property
    def _root(self) -> Node:
        return Leaf(self, self.name, 0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({repr(self.name) if self.name else ''})"


def _reflect(name: str, xp: Any, params: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    return params[name] < 0, {name: (-1, 0)}


def _namespace(tree: Any) -> Any:
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
    return on_jax if on_device else on_numpy


def _label(leaf: Leaf) -> str:
    return leaf.name or type(leaf.part).__name__.lower()


def _describe(node: Node, word: Callable[[Leaf], str], is_factor: bool = False) -> str:
    if isinstance(node, Leaf):
        return word(node)
    parts = (_describe(child, word, node.is_product) for child in node.children)
    text = (" * " if node.is_product else " + ").join(parts)
    return f"({text})" if is_factor else text
