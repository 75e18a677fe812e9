"""Making a pytree of arrays out of what people keep their numbers in, and back."""

import array
import collections
import dataclasses
import decimal
import fractions
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.labels import as_numbers, is_labelled
from barycenter_jax.base.leaves import has_dtype, holds_model, is_array, is_number_list
from barycenter_jax.base.pytrees import PyTree, pytree, static

# How many containers deep to look for floats in an object that JAX does not know.
_DEEPEST = 4


@pytree
class _Fields:
    """Stands in for a dataclass that JAX does not know."""

    values: dict[str, Any]
    cls: type = static()


def normalize(tree: PyTree) -> PyTree:
    """Makes arrays of lists of numbers and their like, and pytrees of dataclasses."""
    if holds_model(tree):
        return tree
    return jax.tree.map(
        _convert, tree, is_leaf=lambda node: is_number_list(node) or is_labelled(node)
    )


def _convert(leaf: Any) -> Any:
    """One leaf of `normalize`."""
    if is_labelled(leaf) or isinstance(leaf, type):
        return leaf
    if is_array(leaf := as_numbers(leaf)):
        return leaf
    if is_number_list(leaf):
        return xp.on_host_unless_traced(leaf, float)
    if isinstance(leaf, decimal.Decimal | fractions.Fraction):
        return float(leaf)
    if dataclasses.is_dataclass(leaf):
        values = {f.name: getattr(leaf, f.name) for f in dataclasses.fields(leaf)}
        return _Fields(normalize(values), type(leaf))
    if isinstance(leaf, array.array | collections.deque):
        numbers = np.asarray(np.asarray(leaf).tolist())
        return numbers if has_dtype(numbers, jnp.floating) else leaf
    return leaf


def restore(tree: PyTree) -> PyTree:
    """The reverse of `normalize`, as far as dataclasses go."""

    def convert(node: Any) -> Any:
        if not isinstance(node, _Fields):
            return node
        instance: Any = object.__new__(node.cls)
        for name, value in restore(node.values).items():
            object.__setattr__(instance, name, value)
        return instance

    def is_fields(node: Any) -> bool:
        return isinstance(node, _Fields)

    if not any(map(is_fields, jax.tree.leaves(tree, is_leaf=is_fields))):
        return tree
    return jax.tree.map(convert, tree, is_leaf=is_fields)


def hides_floats(leaf: Any, depth: int = _DEEPEST) -> bool:
    """Whether there are floats inside an object that JAX takes for one leaf."""
    if isinstance(leaf, float) or has_dtype(leaf, jnp.floating):
        return True
    if not depth or is_array(leaf) or callable(leaf) or isinstance(leaf, str | bytes):
        return False
    if isinstance(leaf, np.ndarray):
        parts = leaf.ravel().tolist()
    elif isinstance(leaf, Collection):
        parts = list(leaf.values() if isinstance(leaf, Mapping) else leaf)
    else:
        names = [*getattr(leaf, "__dict__", ()), *getattr(leaf, "__slots__", ())]
        parts = [getattr(leaf, name, None) for name in names if name[0] != "_"]
    return any(hides_floats(part, depth - 1) for part in parts)
