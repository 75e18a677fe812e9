"""A tree of many small arrays as a few large ones.

Each array that goes into a program or comes out costs microseconds, and each that is gathered
into a tile costs two kernels.
"""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import PyTree, pytree, static

# A leaf with more numbers in a lane costs more to copy than to pass alone.
_LARGEST = 256


class _Place(NamedTuple):
    array: int
    start: int
    end: int
    shape: tuple[int, ...]


@pytree
class Bundle:
    """The small leaves of one dtype are the rows of one array, (rows, lanes)."""

    arrays: tuple[jax.Array, ...]
    places: tuple[_Place, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree, lanes: int) -> Self:
        """Every leaf ends in that many lanes, or in one."""
        leaves, structure = jax.tree.flatten(tree)
        groups: dict[Any, list[jax.Array]] = {}
        places = []
        for index, leaf in enumerate(leaves):
            rows = _as_rows(leaf, lanes)
            home = str(leaf.dtype) if len(rows) <= _LARGEST else index
            group = groups.setdefault(home, [])
            array, start = list(groups).index(home), sum(map(len, group))
            places.append(_Place(array, start, start + len(rows), leaf.shape[:-1]))
            group.append(rows)
        return cls(tuple(map(_joined, groups.values())), tuple(places), structure)

    def opened(self) -> PyTree:
        lanes = self.arrays[0].shape[-1]
        return self.structure.unflatten(
            jax.lax.slice_in_dim(self.arrays[array], start, end).reshape(*shape, lanes)
            for array, start, end, shape in self.places
        )

    def changed(self, opened: PyTree, tree: PyTree) -> Self:
        """With the leaves of `tree`. Those that are still the `opened` ones move together."""
        leaves = zip(self.places, *map(jax.tree.leaves, (opened, tree)), strict=True)
        news = [(place, new) for place, old, new in leaves if new is not old]

        def renewed(index: int, array: jax.Array) -> jax.Array:
            pieces, done = [], 0
            for place, new in news:
                if place.array == index:
                    rows = _as_rows(new, array.shape[-1]).astype(array.dtype)
                    pieces += [jax.lax.slice_in_dim(array, done, place.start), rows]
                    done = place.end
            return _joined([*pieces, array[done:]]) if pieces else array

        arrays = itertools.starmap(renewed, enumerate(self.arrays))
        return replace(self, arrays=tuple(arrays))


def _as_rows(leaf: jax.Array, lanes: int) -> jax.Array:
    shape = leaf.shape[:-1]
    return jnp.broadcast_to(leaf, (*shape, lanes)).reshape(math.prod(shape), lanes)


def _joined(pieces: list[jax.Array]) -> jax.Array:
    return jax.lax.concatenate(pieces, 0)
