"""Spreading work over the devices of a mesh."""

from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxho._core.arrays import namespace
from jaxho._jax.context import is_traced

AXIS = "jaxho"


def read_mesh(mesh: Any) -> Mesh | None:
    """All devices of `mesh` along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    return Mesh(mesh.devices.reshape(-1), (AXIS,))


def is_placed(tree: Any) -> bool:
    """Whether any array lies on a device other than the first CPU, which shares NumPy's memory."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a))
    held: set[Any] = {device for array in arrays for device in array.sharding.device_set}
    return any(d.platform != "cpu" or d != jax.local_devices(backend="cpu")[0] for d in held)


def beside(tree: Any, array: Any) -> Any:
    """`array`, on the device to which a leaf of `tree` is committed, if `is_placed` holds there."""
    for leaf in jax.tree.leaves(tree):
        if is_placed(leaf) and leaf.committed and len(leaf.devices()) == 1:
            return jax.device_put(array, *leaf.devices())
    return array


def adopt(mesh: Mesh | None, tree: Any) -> Any:
    """Move device arrays onto `mesh`. Those already split by rows stay split."""

    def move(leaf: Any) -> Any:
        if mesh is None or not isinstance(leaf, jax.Array) or is_traced(leaf):
            return leaf
        split = not leaf.is_fully_replicated and len(leaf) % mesh.size == 0
        return jax.device_put(
            leaf, NamedSharding(mesh, PartitionSpec(AXIS) if split else PartitionSpec())
        )

    return jax.tree.map(move, tree)


def pad_rows(tree: Any, multiple: int) -> Any:
    """Repeat the last row of each leaf until its length is a multiple of `multiple`."""

    def pad(leaf: Any) -> Any:
        missing = -len(leaf) % multiple
        xp = namespace(leaf)
        return xp.concatenate([leaf, xp.repeat(leaf[-1:], missing, axis=0)]) if missing else leaf

    return jax.tree.map(pad, tree)


def split_rows(mesh: Mesh | None, tree: Any) -> Any:
    """Inside a program: spread the leading axis of each array over the devices."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(AXIS)))


def replicate(mesh: Mesh | None, tree: Any) -> Any:
    """Give every device, and so every process, the whole of each array."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
