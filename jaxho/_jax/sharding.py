"""Arrays whose types say how they are spread over devices.

JAX demands that the carry of a loop and the branches of a `cond` keep their sharding. The solver
therefore always runs on one device's share of the data, with types that say nothing of a mesh.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax._src import config
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec


def row_sharding(tree: Any) -> NamedSharding | None:
    """How the first axis of any array in `tree` is split over explicit mesh axes, if it is."""
    for array in jax.tree.leaves(tree):
        if isinstance(array, jax.Array) and array.ndim:
            sharding = jax.typeof(array).sharding
            if sharding.spec[0] is not None:
                return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def on_each_share(
    function: Callable[..., Any], trees: Sequence[Any], by_row: Sequence[bool]
) -> Any:
    """`function(*trees)`, where each device takes its own rows of the trees marked `by_row`.

    Every result must have those rows too.
    """
    rows = row_sharding([tree for tree, flag in zip(trees, by_row, strict=True) if flag])
    if rows is None:
        return function(*trees)
    specs = tuple(rows.spec if flag else PartitionSpec() for flag in by_row)
    with jax.sharding.use_abstract_mesh(rows.mesh.abstract_mesh):
        local = jax.shard_map(
            function,
            in_specs=specs,
            out_specs=rows.spec,
            axis_names=set(rows.mesh.explicit_axes),
            check_vma=False,
        )
        return local(*map(jax.sharding.reshard, trees, specs))


def untracked() -> contextlib.AbstractContextManager[Any]:
    """Inside `shard_map`, stop recording which values differ between devices."""
    return config._check_vma(False)


def call_locally(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Inside `shard_map` it runs `untracked`.

    Its results then differ along every mesh axis along which an argument does.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes or not config._check_vma.value:
        return function(*arguments)
    axes = frozenset().union(*map(_varying, jax.tree.leaves(arguments)))

    def hide(array: Any) -> Any:
        if not (axes and isinstance(array, jax.core.Tracer)):
            return array
        # The cast's transpose sums the gradient of a shared value over the devices.
        array = lax.pcast(array, tuple(axes - _varying(array)), to="varying")
        return _retype.bind(array, old=axes, new=frozenset())

    def show(array: Any) -> Any:
        return _retype.bind(array, old=_varying(array), new=axes) if axes else array

    arguments = jax.tree.map(hide, arguments)
    with untracked():
        results = function(*arguments)
    return jax.tree.map(show, results)


def _varying(array: Any) -> frozenset[Any]:
    return jax.typeof(array).mat.varying if isinstance(array, jax.core.Tracer) else frozenset()


# The identity, which changes the mesh axes along which a value is said to vary.
_retype = Primitive("retype")
_retype.def_impl(lambda array, old, new: array)
_retype.def_abstract_eval(
    lambda aval, old, new: aval.update(manual_axis_type=aval.mat.update(varying=new))
)
mlir.register_lowering(_retype, lambda context, array, old, new: [array])
ad.deflinear2(_retype, lambda cotangent, _, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)
