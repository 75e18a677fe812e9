"""Helpers for device meshes: which arrays lie where, and running on every device."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from barycenter_jax.base.pytrees import PyTree

T = TypeVar("T")


def check_mesh(mesh: Any) -> Mesh | None:
    """Returns the user's `mesh`, or raises if it is no mesh."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}.")
    return mesh


def axes(mesh: Mesh | None) -> tuple[str, ...]:
    """The names of the mesh's axes."""
    return () if mesh is None else tuple(mesh.axis_names)


def size(mesh: Mesh | None) -> int:
    """The number of devices."""
    return 1 if mesh is None else mesh.size


def committed_device(tree: PyTree) -> Any:
    """The one device that the arrays are committed to, where JAX would put a result."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    devices = {device for x in arrays if x.committed for device in x.devices()}
    return devices.pop() if len(devices) == 1 else None


def axes_in_use(arrays: list[Any]) -> set[str]:
    """The axes that any of the arrays is sharded over, as far as can be seen."""
    places = (
        jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
        for x in arrays
        if isinstance(x, jax.Array)
    )
    return set(jax.tree.leaves([tuple(getattr(place, "spec", ())) for place in places]))


def sharder(mesh: Mesh | None, beside: list[Any]) -> Callable[..., jax.Array]:
    """Returns a function `shard(x, *axes)` that splits the first axis of x over mesh axes.

    Its result can be used together with the arrays `beside`.
    """

    def shard(x: jax.Array, *axes: str) -> jax.Array:
        spec = PartitionSpec(axes or None)
        if mesh is None:
            return x
        if explicit_mesh(beside) is not None:
            return jax.sharding.reshard(x, NamedSharding(mesh, spec))
        automatic = Mesh(mesh.devices, mesh.axis_names)
        return jax.lax.with_sharding_constraint(x, NamedSharding(automatic, spec))

    return shard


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
    # `where` would hand an empty array back as it is.
    return jax.tree.map(
        lambda x: jax.lax.select(jnp.broadcast_to(never, jnp.shape(x)), x, x), tree
    )


def explicit_mesh(arrays: list[Any]) -> Any:
    """The mesh in the types of the arrays or of the context, if it has explicit axes."""
    kinds = (jax.typeof(x).sharding.mesh for x in arrays if isinstance(x, jax.Array))
    found = (
        mesh
        for mesh in (jax.sharding.get_abstract_mesh(), *kinds)
        if mesh.explicit_axes
    )
    return next(found, None)


@contextlib.contextmanager
def auto_axes(mesh: Any) -> Iterator[Callable[[PyTree], PyTree]]:
    """A context in which the compiler places arrays, as on a mesh without explicit axes.

    It gives a function that brings a tree into that context.
    """
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def whole(leaf: Any) -> Any:
        if (
            not isinstance(leaf, jax.Array)
            or not jax.typeof(leaf).sharding.mesh.explicit_axes
        ):
            return leaf
        if isinstance(leaf, jax.core.Tracer):
            return jax.sharding.reshard(leaf, NamedSharding(automatic, PartitionSpec()))
        devices = Mesh(leaf.sharding.mesh.devices, mesh.axis_names)  # type: ignore[attr-defined]
        return jax.device_put(leaf, NamedSharding(devices, PartitionSpec()))

    with jax.sharding.use_abstract_mesh(automatic):
        yield lambda tree: jax.tree.map(whole, tree)


def outside_mesh(mesh: Mesh | None) -> contextlib.AbstractContextManager:
    """Leaves the mesh of `jax.set_mesh`, to trace what will run on each device of `mesh`."""
    if mesh is None or jax.sharding.get_abstract_mesh().manual_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def devices_of(arrays: list[Any]) -> Mesh | None:
    """The mesh that any of these concrete arrays lies on."""
    places = (x.sharding.mesh for x in arrays if isinstance(x.sharding, NamedSharding))
    return next((Mesh(mesh.devices, mesh.axis_names) for mesh in places), None)  # type: ignore[union-attr]
