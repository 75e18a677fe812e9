"""Declaring a class as a pytree, with what `jit` and files need to know of its fields."""

import dataclasses
from typing import Any, TypeVar, cast, dataclass_transform

import jax

T = TypeVar("T")
PyTree = Any


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` class as part of its structure."""
    return dataclasses.field(metadata={"static": True}, **options)


def saved(name: str, *, level: bool = False, **options: Any) -> Any:
    """Gives a field its name in files, which outlasts any renaming in the code.

    On a field that holds further named fields, the name is their prefix. A `level` is a
    value of the objective, which moves when a constant is added to the objective.
    """
    return dataclasses.field(metadata={"saved": name, "level": level}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, saved))
def pytree(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass and a pytree."""
    frozen = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def replace(tree: T, **changes: Any) -> T:
    """A quicker `dataclasses.replace`, since a round on NumPy makes many such calls."""
    new = object.__new__(type(tree))
    vars(new).update(vars(tree), **changes)
    if len(vars(new)) > len(vars(tree)):
        raise TypeError(f"{type(tree).__name__} lacks {changes.keys() - vars(tree)}.")
    return new


def shift_levels(tree: T, by: jax.Array) -> T:
    """Adds `by` to every field that is marked as a level."""
    if isinstance(tree, dict):
        return cast(T, {key: shift_levels(part, by) for key, part in tree.items()})
    if not dataclasses.is_dataclass(tree) or isinstance(tree, type):
        return tree
    changes = {}
    for field in dataclasses.fields(tree):
        value = getattr(tree, field.name)
        if field.metadata.get("level") and value is not None:
            changes[field.name] = value + by
        elif not field.metadata.get("static"):
            changes[field.name] = shift_levels(value, by)
    return replace(tree, **changes)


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
