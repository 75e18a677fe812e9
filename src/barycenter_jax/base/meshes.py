"""Running one function on every device of a mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from barycenter_jax.base.pytrees import PyTree

T = TypeVar("T")


def check_mesh(mesh: Any) -> Mesh | None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}.")
    return mesh


def axes(mesh: Mesh | None) -> tuple[str, ...]:
    return () if mesh is None else tuple(mesh.axis_names)


def size(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def is_cpu(mesh: Mesh | None) -> bool:
    """Whether work runs on a CPU. Every choice of size by platform asks here."""
    if mesh is not None:
        return mesh.devices.flat[0].platform == "cpu"
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def on_each_device(function: Callable, mesh: Mesh | None, *arguments: Any) -> Any:
    """Runs `function` on every device, with whole arguments and one common result."""
    if mesh is None:
        return function(*arguments)
    whole = PartitionSpec()
    return jax.shard_map(
        function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(*arguments)


def varying_like(tree: T, *others: PyTree) -> T:
    """Under `shard_map`, types `tree` as varying wherever any of `others` varies.

    Loop carries and branches must agree on that type. The values do not change.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    never = jnp.asarray(False)
    for leaf in jax.tree.leaves(others):
        nothing = jnp.asarray(leaf).reshape(-1)[:0]
        never |= jnp.any(nothing != nothing)
    return jax.tree.map(lambda x: jnp.where(never, x, x), tree)
