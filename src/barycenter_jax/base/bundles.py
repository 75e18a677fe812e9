"""Packing a tree of many small arrays into a few large ones.

The runners keep moving searches between tiles, and one gather is far quicker than a hundred.
"""

import math
from typing import Any, NamedTuple, Self

import jax

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.base.types import Array

# A leaf with more numbers in a lane costs more to copy than to gather alone.
_LARGEST = 256


class _Place(NamedTuple):
    """Where a leaf is kept: in which array and which rows, and its shape without lanes."""

    array: int
    start: int
    end: int
    shape: tuple[int, ...]


@pytree
class Bundle:
    """A packed tree. Its small leaves of one dtype are the rows of one array, (rows, lanes)."""

    arrays: tuple[Array, ...]
    places: tuple[_Place, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree, lanes: int) -> Self:
        """Packs a tree whose every leaf ends in that many lanes, or in one."""
        leaves, structure = jax.tree.flatten(tree)
        numbers: dict[Any, int] = {}
        groups: list[list[Array]] = []
        lengths, places = [], []
        for index, leaf in enumerate(leaves):
            shape, count = leaf.shape[:-1], math.prod(leaf.shape[:-1])
            home = leaf.dtype if count <= _LARGEST else index
            if (number := numbers.setdefault(home, len(numbers))) == len(groups):
                groups.append([])
                lengths.append(0)
            if leaf.shape[-1] != lanes:
                leaf = xp.broadcast_to(leaf, (*shape, lanes))
            groups[number].append(leaf.reshape(count, lanes))
            places.append(
                _Place(number, lengths[number], lengths[number] + count, shape)
            )
            lengths[number] += count
        arrays = (
            rows[0] if len(rows) == 1 else xp.concatenate(rows) for rows in groups
        )
        return cls(tuple(arrays), tuple(places), structure)

    def unpack(self) -> PyTree:
        """The tree that was packed."""
        lanes = self.arrays[0].shape[-1]
        return self.structure.unflatten(
            self.arrays[array][start:end].reshape(*shape, lanes)
            for array, start, end, shape in self.places
        )
