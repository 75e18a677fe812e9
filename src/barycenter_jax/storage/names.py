"""From a tree to arrays under the names that its classes declare, and back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base.leaves import has_dtype
from barycenter_jax.base.pytrees import PyTree, replace

Arrays = dict[str, np.ndarray]


def is_key(leaf: Any) -> bool:
    return has_dtype(leaf, jax.dtypes.prng_key)


def as_array(leaf: Any) -> np.ndarray:
    """A leaf in a type that NumPy's files hold: no key, and no bfloat16."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def _map(function: Callable[[str, Any], Any], node: Any, name: str = "") -> Any:
    """Applies `function(name, leaf)`. A field that is not `saved` adds nothing to a name."""

    def inside(part: Any) -> str:
        return "/".join(filter(None, [name, str(part)]))

    if node is None:
        return None
    if isinstance(node, tuple):
        return tuple(_map(function, x, inside(index)) for index, x in enumerate(node))
    if isinstance(node, dict):
        return {key: _map(function, node[key], inside(key)) for key in sorted(node)}
    if not dataclasses.is_dataclass(node) or isinstance(node, type):
        return function(name, node)
    changes = {
        field.name: _map(
            function, getattr(node, field.name), inside(field.metadata.get("saved", ""))
        )
        for field in dataclasses.fields(node)
        if not field.metadata.get("static")
    }
    return replace(node, **changes)


def names(tree: PyTree) -> list[str]:
    """The name of each leaf, in the order of `jax.tree.leaves`."""
    found: list[str] = []
    _map(lambda name, _: found.append(name), tree)
    assert all(found) and len(set(found)) == len(found), f"Unnamed or alike: {found}"
    return found


def named(tree: PyTree) -> Arrays:
    """The tree's arrays, by their names in files."""
    return dict(zip(names(tree), map(as_array, jax.tree.leaves(tree)), strict=True))


def restore(arrays: Arrays, like: PyTree) -> PyTree:
    """`like` with the arrays in place of its leaves. Where one is lacking, its own stays.

    Raises a ValueError that names an array of another shape or type.
    """

    def fill(name: str, leaf: Any) -> Any:
        if name not in arrays:
            return leaf
        array, model = arrays[name], as_array(leaf)
        if (array.shape, array.dtype) != (model.shape, model.dtype):
            raise ValueError(
                f"{name} is {array.dtype}{list(array.shape)} there and "
                f"{model.dtype}{list(model.shape)} here"
            )
        if is_key(leaf):
            return jax.random.wrap_key_data(
                jnp.asarray(array), impl=jax.random.key_impl(leaf)
            )
        return array.astype(leaf.dtype)

    return _map(fill, like)
