"""Carrying objects that are not arrays through `jit`."""

from typing import Any, Self

import jax

from barycenter_jax.base.leaves import holds_model, is_array
from barycenter_jax.base.pytrees import PyTree, pytree, static


class Constant:
    """Any object as a static value: equal by `key`, or by identity if unhashable."""

    def __init__(self, value: Any, key: Any = None) -> None:
        self.value = value
        self.key = (type(value), value) if key is None else key
        try:
            self.hash = hash(self.key)
        except TypeError:
            self.key = self.hash = id(value)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Constant) and self.key == other.key)


@pytree
class Packed:
    """A tree of any objects, split into traced numbers and static constants."""

    numbers: tuple[Any, ...]
    constants: tuple[Constant | None, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        """Splits a tree. The Python numbers of a model are its settings, so they are static."""
        leaves, structure = jax.tree.flatten(tree)
        traced = () if holds_model(tree) else (int, float, complex)
        marks = [is_array(leaf) or type(leaf) in traced for leaf in leaves]
        pairs = list(zip(leaves, marks, strict=True))
        return cls(
            tuple(leaf for leaf, mark in pairs if mark),
            tuple(None if mark else Constant(leaf) for leaf, mark in pairs),
            structure,
        )

    def unpack(self) -> PyTree:
        """The tree that was split."""
        numbers = iter(self.numbers)
        leaves = [next(numbers) if c is None else c.value for c in self.constants]
        return self.structure.unflatten(leaves)
