"""Telling the kinds of leaf apart, and matching one tree's entries to another's leaves."""

import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base.labels import is_labelled
from barycenter_jax.base.pytrees import Constant, PyTree, pytree, static

STACKING = (
    "To give each search its own array, use np.stack; pad those of different lengths "
    "first, and pass a mask too."
)


def has_dtype(leaf: Any, kind: Any) -> bool:
    """Whether the leaf is an array whose dtype is of that kind, such as `jnp.floating`."""
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, kind)


def is_array(leaf: Any) -> bool:
    """Whether the leaf is an array that JAX can take: not one of objects, text or dates."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMmT"
    return isinstance(leaf, jax.Array)


def is_number(leaf: Any) -> bool:
    """A Python or NumPy scalar, or what `jit` makes of a Python one."""
    if isinstance(leaf, jax.core.Tracer):
        return jax.typeof(leaf).weak_type and leaf.ndim == 0
    return isinstance(leaf, int | float | np.number) and not isinstance(leaf, bool)


def is_number_list(node: Any) -> bool:
    """A list or tuple of numbers, perhaps nested, which stands for one array."""
    return (
        type(node) in (list, tuple)
        and len(node) > 0
        and (all(map(is_number, node)) or all(map(is_number_list, node)))
    )


def check_unlisted(name: str, node: Any, searches: int | None) -> None:
    """Raises if `node` is a list with one item for each of so many searches.

    Such a list is a pytree, so each search would get a row of every item, and not one item.
    """
    if type(node) not in (list, tuple) or len(node) != searches or searches == 1:
        return
    if not all(is_array(item) or is_number_list(item) for item in node):
        return
    shapes = {item.shape if is_array(item) else (len(item),) for item in node}
    if all(map(is_number_list, node)) and len(shapes) > 1:
        raise ValueError(f"{name} has rows of different lengths. {STACKING}")
    is_square = len(shapes) == 1 and shapes.pop()[:1] == (searches,)
    if is_square and type(node) is list and all(map(is_array, node)):
        raise ValueError(
            f"{name} is a list of {searches} arrays of {searches} rows. If each array is for "
            "one search, pass np.stack of them. If each row is, pass a tuple."
        )


def broadcast_prefix(name: str, prefix: PyTree, tree: PyTree) -> list[Any]:
    """One entry of `prefix` for each leaf of `tree`; an entry may cover a subtree."""

    def covers(node: Any) -> bool:
        return node is None or is_number_list(node) or is_labelled(node)

    structure: Any
    entries, structure = jax.tree.flatten(prefix, is_leaf=covers)
    try:
        subtrees = structure.flatten_up_to(tree)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be a number or have the structure "
            f"{jax.tree.structure(tree)}, got {structure}."
        ) from None
    spread = []
    for entry, subtree in zip(entries, subtrees, strict=True):
        if is_number_list(entry) and type(subtree) in (list, tuple):
            parts = zip(entry, subtree, strict=False)
            if len(entry) == len(subtree):
                spread += [x for e, s in parts for x in broadcast_prefix(name, e, s)]
                continue
        spread += [entry] * len(jax.tree.leaves(subtree))
    return spread


def completed(tree: PyTree, like: PyTree) -> PyTree:
    """The tree with None for each key that its dicts lack, and those of `like` have."""
    if isinstance(tree, dict) and isinstance(like, dict):
        whole = copy.copy(like)
        whole.update(tree | {key: completed(tree.get(key), like[key]) for key in like})
        return whole
    if (
        type(tree) in (list, tuple)
        and type(like) is type(tree)
        and len(like) == len(tree)
    ):
        return type(tree)(map(completed, tree, like))
    return tree


def holds_model(tree: PyTree) -> bool:
    """Whether an Equinox or Flax module, whose Python numbers are settings, is in it."""

    def is_module(node: Any) -> bool:
        return any(
            base.__name__ == "Module"
            and base.__module__.startswith(("equinox", "flax"))
            for base in type(node).__mro__
        )

    return any(map(is_module, jax.tree.leaves(tree, is_leaf=is_module)))


@pytree
class Partitioned:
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
