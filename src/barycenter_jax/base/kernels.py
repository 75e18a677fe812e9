"""Steering which kernels XLA makes for a CPU. Nothing here changes a value."""

import collections
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import sizes, xp
from barycenter_jax.base.types import Array

T = TypeVar("T")
_LARGEST = 2**13  # An array of more numbers is better updated in place.


def fused(tree: T, old: Any = None) -> T:
    """The same tree, with one kernel for its leaves of each shape that are not `old` ones.

    XLA would compile one for each leaf, and repeat in each the arithmetic that they share. Only
    a reduction may have several results.
    """
    leaves, structure = jax.tree.flatten(tree)
    if not xp.is_jax(*leaves) or not sizes.is_cpu():
        return tree
    known = set(map(id, jax.tree.leaves(old)))
    groups: dict[Any, dict[int, Array]] = collections.defaultdict(dict)
    for x in leaves:
        if xp.is_jax(x) and id(x) not in known and 0 < x.size <= _LARGEST:
            # XLA refuses a reduction over floats of different precisions.
            floats = (
                x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else np.dtype("float32")
            )
            groups[tuple(n for n in x.shape if n > 1), floats][id(x)] = x
    found: dict[int, Array] = {}
    for (shape, _), group in groups.items():
        if len(group) > 1:
            arrays = _reduced([x.reshape(shape) for x in group.values()])
            found |= zip(group, arrays, strict=True)
    return jax.tree.unflatten(
        structure,
        (found[id(x)].reshape(x.shape) if id(x) in found else x for x in leaves),
    )


def _reduced(arrays: list[Array]) -> list[Array]:
    """The arrays, by a reduction over two copies. XLA would remove one over a single copy."""

    def either(a: Any, b: Any) -> Any:
        """A copy, and not the initial value, in whichever order they come."""
        return [jax.lax.select(b[0], y, x) for x, y in zip(a, b, strict=True)]

    arrays = [jnp.ones(arrays[0].shape, bool), *arrays]
    copies = [jax.lax.broadcast(x, (2,)) for x in arrays]
    zeros = [np.zeros((), x.dtype) for x in arrays]
    return jax.lax.reduce(copies, zeros, either, (0,))[1:]


def kept_apart(goes_on: Callable[[T], Array]) -> Callable[[T], Array]:
    """The same condition with a sort in it, which keeps XLA from joining the loop's kernels.

    One joint kernel compiles on one core, and is not vectorized where it works in place.
    """
    if not sizes.is_cpu():
        return goes_on
    return lambda state: jax.lax.sort(jax.lax.broadcast(goes_on(state), (2,)))[0]
