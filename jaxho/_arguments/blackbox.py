"""Models that JAX cannot trace. They run on the caller's thread, or by callback inside `jit`."""

import concurrent.futures
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxho._arguments.flat import Flattened, flat_jacobian
from jaxho._arguments.layout import Layout, rounding_unit
from jaxho._core.arrays import namespace
from jaxho._core.problem import Traits
from jaxho._jax.context import is_traced, static
from jaxho._jax.programs import replaced


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """Wrap a function written with NumPy, `math` or a subprocess for `solve` or `fit`.

    It receives NumPy float64 values. Jacobians come from finite differences unless you
    pass `jacobian`, which is then plain Python too. An exception that it raises reaches
    your code as itself (inside `jit`, JAX wraps it).

    Args:
        function: the residual or model.
        executor: evaluates the trials of a sweep, and the columns of a Jacobian, side by
            side. With one, the default damping is the full `Sweep()`.
        like: something shaped like the result. Only `solve` inside `jit` or `vmap` needs it.

    Example:
        >>> import math, jaxho
        >>> sol = jaxho.solve(BlackBox(lambda x: math.cos(x) - x), 1.0)
        >>> print(f"{sol.x:.4f}")
        0.7391
    """

    function: Callable[..., Any]
    executor: concurrent.futures.Executor | None = None
    like: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


class _Host:
    """Calls a plain function at points given as vectors, and packs its results."""

    def __init__(
        self,
        box: BlackBox,
        arguments: tuple[Any, ...],
        unknowns: Layout,
        shape: tuple[int, ...],
        pack: Callable[[Any], Any],
    ) -> None:
        self.box, self.unknowns, self.shape, self.pack = box, unknowns, shape, pack
        leaves, self.structure = jax.tree.flatten(arguments)
        self.traced = list(map(is_traced, leaves))
        self.leaves = replaced(leaves, self.traced, itertools.repeat(None))
        self.arguments = None if any(self.traced) else arguments
        self.known: tuple[Any, Any] | None = None  # a call already made, to find the shape

    def evaluate(self, points: np.ndarray, extras: list[np.ndarray]) -> np.ndarray:
        """One result for each row of `points`; NaN, without a call, for a row that holds one."""
        results = np.full((len(points), *self.shape), np.nan, points.dtype)
        wanted = np.flatnonzero(~np.isnan(points).any(axis=1)).tolist()
        known, self.known = self.known, None
        if known is not None and wanted and np.array_equal(points[wanted[0]], known[0]):
            results[wanted.pop(0)] = self.pack(known[1])
        calls = [(on_host(self.unknowns, points[i]), self._arguments(extras, i)) for i in wanted]
        mapper = self.box.executor.map if self.box.executor and len(calls) > 1 else map
        found = mapper(functools.partial(_call, self.box.function), calls)
        for i, result in zip(wanted, found, strict=True):
            results[i] = self.pack(result)
        return results

    def _arguments(self, extras: list[np.ndarray], lane: int) -> tuple[Any, ...]:
        if self.arguments is not None:
            return self.arguments
        given = (np.array(extra[lane]) for extra in extras)
        return jax.tree.unflatten(self.structure, replaced(self.leaves, self.traced, given))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HostFunction:
    """A plain function of a vector. Its other inputs were given to it beforehand."""

    extras: list[Array]  # those of them that are traced
    host: _Host = static()

    def __call__(self, vector: Any, *inputs: Any) -> Any:
        if namespace(vector).traced:
            return self._call_back(vector)
        results = self.host.evaluate(vector.reshape(-1, vector.shape[-1]), [])
        return results.reshape(vector.shape[:-1] + self.host.shape)

    def given(self, *arguments: Any) -> "HostFunction":
        """The same function of the vector, for other inputs."""
        host = self.host
        extras = [leaf for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]
        return HostFunction(
            extras, _Host(host.box, arguments, host.unknowns, host.shape, host.pack)
        )

    def _call_back(self, vector: Array) -> Array:
        # Values cross as 32-bit words: a callback's thread may not have float64 switched on.
        host, dtype, words = self.host, vector.dtype, vector.dtype.itemsize // 4
        extras = [(extra.shape, extra.dtype) for extra in self.extras]

        def callback(marker: Any, point: Any, *values: Any) -> np.ndarray:
            lanes = np.shape(marker)
            points = np.array(point).view(dtype).reshape(math.prod(lanes), -1)
            given = [
                np.array(value).ravel().view(kind).reshape(math.prod(lanes), *shape)
                for value, (shape, kind) in zip(values, extras, strict=True)
            ]
            with jax.enable_x64(dtype == np.float64):
                return host.evaluate(points, given).view(np.uint32).reshape(*lanes, -1, words)

        shape = jax.ShapeDtypeStruct((math.prod(host.shape), words), np.uint32)
        inputs = map(_narrow, [vector, *self.extras])
        bits = jax.pure_callback(callback, shape, np.int32(0), *inputs, vmap_method="broadcast_all")
        return lax.bitcast_convert_type(bits, dtype).reshape(host.shape)


def flatten_black_box(
    box: BlackBox,
    derivative: Callable[..., Any] | None,
    unknowns: Layout,
    start: Any,
    arguments: tuple[Any, ...],
    output: Layout | None = None,
) -> Flattened:
    """Connect `box(unknowns, *arguments)`, and any plain `derivative` of it.

    A call at `start` shows the precision of the result and, without `output`, its shape.
    """
    known, like = None, box.like
    if not is_traced((start, arguments)):
        point = unknowns.flatten(start)
        known = point, _call(box.function, (on_host(unknowns, point), arguments))
        like = known[1] if like is None else like
    elif output is None and like is None:
        raise TypeError("Inside jit or vmap, give the shape of the result: BlackBox(f, like=...).")
    rows = Layout.of(like, unknowns.dtype) if output is None else output
    extras = [leaf for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]
    host = _Host(box, arguments, unknowns, (rows.size,), functools.partial(_pack, rows))
    host.known, slopes = known, None
    if derivative is not None:
        pack = functools.partial(flat_jacobian, rows=rows, columns=unknowns, xp=np)
        shape = rows.size, unknowns.size
        slopes = HostFunction(extras, _Host(BlackBox(derivative), arguments, unknowns, shape, pack))
    eps = rounding_unit(unknowns.dtype, like if known is None else known[1])
    traits = Traits(eps, forward=False, opaque=True)
    return Flattened(HostFunction(extras, host), slopes, rows, traits, equations=0)


def on_host(layout: Layout, point: Any) -> Any:
    """The pytree for `point`, of NumPy float64 values that the caller may keep or change."""
    return jax.tree.map(lambda leaf: leaf[()], layout.unflatten(point.astype(np.float64)))


def _call(function: Callable[..., Any], call: tuple[Any, tuple[Any, ...]]) -> Any:
    # Trial points may overflow, which the solver handles; and this may be another thread.
    with np.errstate(all="ignore"):
        return function(call[0], *call[1])


def _pack(layout: Layout, result: Any) -> np.ndarray:
    runs = []
    leaves = layout.structure.flatten_up_to(result)
    for leaf, shape, is_complex in zip(leaves, layout.shapes, layout.is_complex, strict=True):
        leaf = np.asarray(leaf)
        if leaf.shape != shape:
            if leaf.ndim and leaf.squeeze().shape != tuple(n for n in shape if n != 1):
                raise ValueError(
                    f"The function returned shape {leaf.shape} where {shape} is needed."
                )
            leaf = np.broadcast_to(leaf.ravel(), math.prod(shape))
        leaf = leaf.ravel()
        if is_complex:
            runs += [leaf.real, leaf.imag]
        else:  # a real model that turns complex has left its domain
            runs.append(np.where(leaf.imag, np.nan, leaf.real) if leaf.dtype.kind == "c" else leaf)
    return runs[0] if len(runs) == 1 else np.concatenate(runs)


def _narrow(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(array, np.uint32) if array.dtype.itemsize == 8 else array
