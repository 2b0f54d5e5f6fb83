"""Sharing rows between the devices of a mesh, with no communication between rows."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Shape = tuple[int, ...]

T = TypeVar("T")


def spread(run: Callable[[int, list[Array]], T], shape: Shape, leaves: list[Array]) -> T:
    """`run(count, leaves)` with the batch axes flattened, on each device's share of the rows.

    A leaf that is the same for all rows keeps one row. The mesh is the one set by
    `jax.set_mesh`, or else the one that the leaves lie on.
    """
    count = math.prod(shape)

    def flatten(array: Array) -> Array:
        rest = array.shape[len(shape) :]
        if math.prod(array.shape[: len(shape)]) == 1:
            return array.reshape(1, *rest)
        return jnp.broadcast_to(array, shape + rest).reshape(count, *rest)

    def restore(results: T) -> T:
        return jax.tree.map(lambda a: a[:count].reshape(shape + a.shape[1:]), results)

    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)]
    mesh = next((m for m in meshes if not m.empty), None)
    if mesh is None or mesh.size == 1 or mesh.manual_axes:
        return restore(run(count, [flatten(a) for a in leaves]))

    def shared(*leaves: Array) -> T:
        each = -(-count // mesh.size)
        flat = [flatten(a) for a in leaves]
        flat = [a if len(a) == 1 else _extended(a, each * mesh.size) for a in flat]
        rows = PartitionSpec(mesh.axis_names)
        specs = [PartitionSpec() if len(a) == 1 else rows for a in flat]
        local = jax.shard_map(
            lambda part: run(each, part), in_specs=(specs,), out_specs=rows, check_vma=False
        )
        return restore(local(flat))

    with jax.sharding.use_abstract_mesh(mesh):
        if AxisType.Explicit not in mesh.axis_types:
            return shared(*leaves)
        return jax.sharding.auto_axes(shared, out_sharding=_result_sharding(mesh, shape))(*leaves)


def _extended(array: Array, count: int) -> Array:
    """`array` with its last row repeated up to `count` rows."""
    if count == len(array):
        return array
    return jnp.concatenate(
        [array, jnp.broadcast_to(array[-1], (count - len(array), *array.shape[1:]))]
    )


def _result_sharding(mesh: Any, shape: Shape) -> NamedSharding:
    """Along the first axis, if that divides evenly."""
    even = bool(shape) and shape[0] % mesh.size == 0
    return NamedSharding(mesh, PartitionSpec(mesh.explicit_axes) if even else PartitionSpec())
