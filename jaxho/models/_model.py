"""What all models have in common, and the class to derive a new component from."""

import abc
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax

from jaxho._core import on_jax, on_numpy
from jaxho._core.arrays import namespace_of_tree
from jaxho._fit.reading.named import Limits, Moved
from jaxho._jax.context import is_traced, is_transformed
from jaxho.models import _evaluate, _symmetry, _tree
from jaxho.models._guess import guess_start
from jaxho.models._samples import Samples
from jaxho.models._tree import Branch, Leaf, Node

# Whether a change that leaves the curve as it is would bring the parameters nearer to their
# standard form; and that change, as a sign and a shift for each parameter that it concerns.
Symmetry = Callable[[Any, dict[str, Any]], tuple[Any, dict[str, tuple[int, Any]]]]


class Model(abc.ABC):
    """A plain `model(params, x)` for a dict of numbers, which can also guess them."""

    __array_ufunc__ = None  # NumPy's numbers leave their sums and products with a model to it

    @property
    @abc.abstractmethod
    def _root(self) -> Node: ...

    @property
    def parameters(self) -> tuple[str, ...]:
        """The keys of `params`."""
        return tuple(_tree.keys(self._root))

    def __call__(self, params: Mapping[str, Any], x: Any) -> Any:
        """The curve at `x`: a JAX array if any argument holds one, and otherwise NumPy's."""
        return self._values([self._root], params, x)[0]

    def components(self, params: Mapping[str, Any], x: Any) -> dict[str, Any]:
        """The value of each term of the sum at `x`, by its name."""
        terms = _tree.terms(self._root)
        found: dict[str, Any] = {}
        for term, value in zip(terms, self._values(terms, params, x), strict=True):
            label = _tree.label(term)
            found[label + f" ({len(found) + 1})" * (label in found)] = value
        return found

    def peaks(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The FWHM and area of each peak that is a term of the sum. `fit.derive` adds errors."""
        xp = self._namespace(dict(params))
        return {
            f"{leaf.name}_{name}" if leaf.name else name: value
            for leaf in _tree.summands(self._root)
            for name, value in leaf.part.measures(xp, **leaf.own(params)).items()
        }

    def convolve(self, kernel: Any) -> "Model":
        """This curve as seen through an instrument whose response is `kernel`.

        `x` must be evenly spaced, and the kernel sampled at that spacing, with its centre in the
        middle. It is not normalised. The curve is evaluated beyond both ends of `x`.
        """
        terms = _tree.operands(self._root, False)
        return _Combination(Branch(False, terms, kernel=_evaluate.read_kernel(kernel)))

    def binned(self) -> "Model":
        """The integral of this curve over each bin of a histogram, whose edges are then `x`."""
        if any(branch.is_binned for branch in _tree.branches(self._root)):
            raise ValueError(f"{self!r} is binned already.")
        return _Combination(Branch(False, _tree.operands(self._root, False), is_binned=True))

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
        return guess_start(self, x, y, p0, sigma, noise, bounds, fixed, priors, loss)

    def _guess_in_haste(self, x: Any, y: Any, p0: Any, **options: Any) -> dict[str, Any]:
        """`guess` for a lone peak, without refining it. There are NaNs unless the peak is clear."""
        return guess_start(self, x, y, p0, **options, hasty=True)

    def limit(self, limits: Limits, start: Mapping[str, Any]) -> Limits:
        """`limits`, with a lower bound of zero where the curve has a corner there."""
        return _symmetry.limit(self._root, limits, start)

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
        """The same curve with positive widths and like terms in order, as far as allowed."""
        xp = namespace_of_tree((params, limits))
        return _symmetry.standardise(xp, self._root, params, limits, held, labelled)

    @property
    def is_built_in(self) -> bool:
        """Whether it holds none of the caller's code, so that equal models can share a program."""
        parts = [leaf.part for leaf in _tree.leaves(self._root)]
        ours = all(type(part).__module__.startswith(f"{__package__}.") for part in parts)
        return ours and not self._holds_outside_values

    @property
    def _holds_outside_values(self) -> bool:
        """Whether it has a plain function or a traced kernel."""
        kernels = [b.kernel for b in _tree.branches(self._root) if not isinstance(b.kernel, tuple)]
        return is_traced(kernels) or any(leaf.part._is_opaque for leaf in _tree.leaves(self._root))

    @property
    def _may_be_traced(self) -> bool:
        """Whether the curve can be a tracer although its arguments are not."""
        return self._holds_outside_values and is_transformed()

    @property
    def _is_pointwise(self) -> bool:
        """Whether it is neither convolved nor binned."""
        return all(branch.is_plain for branch in _tree.branches(self._root))

    @property
    def _is_lone_peak(self) -> bool:
        """Whether it is a peak with just a centre and a width, on a level background."""
        leaves = _tree.leaves(self._root)
        shapes = [
            leaf.part.nonlinear for leaf in leaves if leaf.part.dimensions or leaf.part.nonlinear
        ]
        is_sum = self._is_pointwise and len(_tree.summands(self._root)) == len(leaves)
        return is_sum and shapes == [("centre", "width")]

    @property
    def _own_start(self) -> dict[str, float]:
        """The start that its plain functions bring with them."""
        leaves = _tree.leaves(self._root)
        return {leaf.keys[name]: value for leaf in leaves for name, value in leaf.part._start}

    def _positions(self, x: Any) -> Any:
        """Where the points lie: at `x`, or in the middle of its bins."""
        return _evaluate.positions(self._root, x)

    def _check(self, x: Any, shape: tuple[int, ...] | None = None) -> None:
        """Raise if `x` does not suit a convolution or bins, or data of this `shape`."""
        _evaluate.check_axis(self._root, x, shape)

    def _grid(self, xp: Any, x: Any) -> _evaluate.Grid:
        return _evaluate.make_grid(xp, self._root, x)

    def _namespace(self, tree: Any) -> Any:
        on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
        return on_jax if on_device or self._may_be_traced else on_numpy

    def _values(self, nodes: list[Node], params: Mapping[str, Any], x: Any) -> list[Any]:
        if not isinstance(params, Mapping) or any(key not in params for key in self.parameters):
            raise ValueError(f"params must be a dict with the keys {list(self.parameters)}.")
        self._check(x)
        xp = self._namespace((dict(params), x))
        return [_evaluate.curve(xp, node, self._grid(xp, x), params) for node in nodes]

    def __add__(self, other: "Model | float") -> "Model":
        return _join(self, other, False)

    def __radd__(self, other: float) -> "Model":
        return _join(other, self, False)

    def __sub__(self, other: "Model | float") -> "Model":
        return self + -other if isinstance(other, Model) or _is_number(other) else NotImplemented

    def __rsub__(self, other: float) -> "Model":
        return _join(other, -self, False)

    def __mul__(self, other: "Model | float") -> "Model":
        return _join(self, other, True)

    __rmul__ = __mul__

    def __neg__(self) -> "Model":
        return self * -1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._signature == other._signature

    def __hash__(self) -> int:
        return hash(self._signature)

    @property
    def _signature(self) -> Any:
        return _tree.kind(self._root), self.parameters


class _Combination(Model):
    def __init__(self, tree: Node) -> None:
        self._tree = tree
        _evaluate.dimensions(tree)  # a mismatch is an error now, and not at the first call

    @property
    def _root(self) -> Node:
        return self._tree

    def __repr__(self) -> str:
        return _tree.formula(self._tree, lambda leaf: repr(leaf.part))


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
    _is_number = False
    _is_polynomial = False  # its linear parameters multiply the powers of x
    _is_opaque = False  # a plain function, which takes one set of parameters and all of x
    _start: tuple[tuple[str, float], ...] = ()

    def __init__(self, name: str | None = None) -> None:
        """With a `name`, the parameters are called `name_height` and so on."""
        if not isinstance(name, str | None):
            raise TypeError(f"The name of a component must be a string, not {name!r}.")
        self.name = name or ""

    @abc.abstractmethod
    def curve(self, xp: Any, x: Any, /, *args: Any, **kwargs: Any) -> Any:
        """The formula, with each parameter as a keyword. It must broadcast over them."""

    def candidates(self, xp: Any, data: Samples) -> dict[str, Any]:
        """Values of the nonlinear parameters to try, as arrays that broadcast together.

        `data.y` is what the other components leave unexplained, in an arbitrary unit.
        Values outside the bounds are moved inside.
        """
        return {}

    def scales(self, params: dict[str, Any], span: Any) -> dict[str, Any]:
        """The change in a nonlinear parameter that makes another curve. By default, its size."""
        return {}

    def measures(self, xp: Any, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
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


class _Constant(Component):
    """A number in a sum: the curve 1, times the factor of its leaf."""

    linear = ()
    dimensions = None
    _is_number = True

    def curve(self, xp: Any, x: Any) -> Any:
        return 1.0

    def _integral(self, xp: Any, lower: Any, upper: Any) -> Any:
        return upper - lower


def _reflect(name: str, xp: Any, params: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    return params[name] < 0, {name: (-1, 0)}


def constant(value: float) -> Model:
    """The model that is `value` everywhere."""
    return _Constant() * value


def _is_number(value: Any) -> bool:
    is_scalar = getattr(value, "shape", None) == () and not is_traced(value)
    return isinstance(value, int | float) or (is_scalar and value.dtype.kind in "iuf")


def _join(left: Any, right: Any, is_product: bool) -> Any:
    """The sum or the product of two models, or of a model and a number."""
    if isinstance(left, Model) and isinstance(right, Model):
        return _Combination(_tree.join(left._root, right._root, is_product))
    model, number = (left, right) if isinstance(left, Model) else (right, left)
    if not _is_number(number):
        return NotImplemented
    if not math.isfinite(number):
        raise ValueError(f"A model can be combined only with a finite number, not {number}.")
    if is_product:
        return _Combination(_tree.scaled(model._root, float(number)))
    if number == 0:  # as in `sum` of a list of components
        return model
    return model + constant(number) if model is left else constant(number) + model
