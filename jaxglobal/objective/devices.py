"""Spreading problems, or the trials of a batch, over the devices of a JAX mesh."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxglobal.base.trees import is_traced

T = TypeVar("T")


def home(arrays: Sequence[Any]) -> Any:
    """The one device on which JAX would compute with `arrays`; None if it would take several."""
    held = {each for a in arrays if getattr(a, "committed", False) for each in a.devices()}
    if (
        len(held) > 1
        or _explicit_mesh(arrays) is not None
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return None
    chosen = held.pop() if held else jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


def default_backend() -> str:
    """`jax.default_backend`, which itself ignores `jax.default_device`."""
    device = home(())
    return jax.default_backend() if device is None else "gpu" if is_accelerator(device) else "cpu"


def whole(array: Any) -> Any:
    """An input of one problem, gathered on every device if an explicit mesh splits it."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    mesh = sharding.mesh if is_traced(array) else array.sharding.mesh
    return jax.reshard(array, NamedSharding(mesh, PartitionSpec()))


def on_each_device(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)`, replicated on every device if some are `whole` on an explicit mesh.

    Such a mesh is part of an array's type, and the search's own arrays would not match it.
    """
    mesh, same = _explicit_mesh(operands), PartitionSpec()
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return function(*operands)
    replicated = jax.shard_map(function, mesh=mesh, in_specs=same, out_specs=same, check_vma=False)
    return replicated(*operands)


def automatically(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, for which any explicit mesh of its operands is automatic. Its results are whole.

    Under `vmap`, JAX could not otherwise join a constant to an array that such a mesh splits.
    """

    @functools.wraps(function)
    def call(*operands: Any) -> T:
        if (mesh := _explicit_mesh(operands)) is None:
            return function(*operands)
        same = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(function, out_sharding=same)(*operands)

    return call


def _explicit_mesh(tree: Any) -> Any:
    meshes = (
        jax.typeof(a).sharding.mesh for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)
    )
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_a_mesh(arrays: Sequence[Any]) -> bool:
    return any(not jax.typeof(array).sharding.mesh.empty for array in arrays)


def mesh_size() -> int:
    """The number of devices in the `jax.set_mesh` mesh that can share the trials of a batch."""
    mesh = jax.sharding.get_abstract_mesh()
    return 1 if mesh.empty or mesh.manual_axes else mesh.size


def share_rows(function: Callable[[Any, jax.Array], Any], common: Any, rows: jax.Array) -> Any:
    """`function(common, rows)`, with the rows shared out among the devices of the current mesh."""
    count = mesh_size()
    if count == 1 or len(rows) % count:
        return function(common, rows)
    axes, size = jax.sharding.get_abstract_mesh().axis_names, len(rows) // count

    def mine(common: Any, rows: jax.Array) -> Any:
        part = jax.lax.dynamic_slice_in_dim(rows, jax.lax.axis_index(axes) * size, size)
        return jax.lax.all_gather(function(common, part), axes, tiled=True)

    same = PartitionSpec()
    return jax.shard_map(mine, in_specs=same, out_specs=same, check_vma=False)(common, rows)


def share_problems(
    function: Callable[[int, Sequence[jax.Array]], Any],
    size: int,
    batched: Sequence[bool],
    leaves: Sequence[jax.Array],
) -> Any:
    """`function(size, leaves)`, on each device's own problems if the `batched` leaves have a mesh.

    Each device then runs a loop of its own, and none waits for another between iterations.
    """
    for leaf in (leaf for leaf, has in zip(leaves, batched, strict=True) if has):
        sharding = jax.typeof(leaf).sharding
        mesh = sharding.mesh
        if mesh.empty or mesh.manual_axes:
            continue
        # An explicit mesh says how the problems are split; an automatic one leaves it open.
        axes = sharding.spec[0] or mesh.auto_axes
        count = math.prod(mesh.shape[axis] for axis in jax.tree.leaves(axes))
        if (count > 1 or sharding.spec[0]) and size % count == 0:
            return jax.shard_map(
                lambda *leaves, count=count: function(size // count, leaves),
                mesh=mesh,
                in_specs=tuple(PartitionSpec(axes) if has else PartitionSpec() for has in batched),
                out_specs=PartitionSpec(axes),
                check_vma=False,
            )(*leaves)
    return function(size, leaves)
