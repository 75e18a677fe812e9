"""Ways to carry options, functions and models through `jit` as pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
PyTree = Any


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` class as part of its structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass and a pytree."""
    frozen = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def select(condition: jax.Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUM"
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


def broadcast_prefix(name: str, prefix: PyTree, tree: PyTree) -> list[Any]:
    """One entry of `prefix` for each leaf of `tree`; an entry may cover a subtree."""

    def covers(node: Any) -> bool:
        return node is None or is_number_list(node)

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


def holds_model(tree: PyTree) -> bool:
    """Whether an Equinox or Flax module, whose Python numbers are settings, is in it."""

    def is_module(node: Any) -> bool:
        return any(
            base.__name__ == "Module"
            and base.__module__.startswith(("equinox", "flax"))
            for base in type(node).__mro__
        )

    return any(map(is_module, jax.tree.leaves(tree, is_leaf=is_module)))


class Constant:
    """Any object as a static value: equal by `key`, or by identity if unhashable."""

    def __init__(self, value: Any, key: Any = None) -> None:
        self.value = value
        self.key = (type(value), value) if key is None else key
        try:
            hash(self.key)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.key == other.key


@pytree
class Packed:
    """A tree of anything: its numbers are traced and the rest is static."""

    numbers: tuple[Any, ...]
    constants: tuple[Constant | None, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> Self:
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
        numbers = iter(self.numbers)
        leaves = [next(numbers) if c is None else c.value for c in self.constants]
        return self.structure.unflatten(leaves)


@pytree
class Closure:
    """A traced function whose captured arrays are leaves, so `vmap` can see them."""

    captured: tuple[jax.Array, ...]
    program: Constant = static()
    outputs: Any = static()

    @classmethod
    def of(cls, function: Callable, *examples: PyTree) -> Self:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        program = Constant(traced.jaxpr, key=id(traced.jaxpr))
        return cls(tuple(traced.consts), program, jax.tree.structure(shapes))

    def by_content(self) -> Self:
        """The same closure, equal to any other that prints the same program."""
        jaxpr = self.program.value
        if jaxpr.effects or _hides_data(jaxpr):
            return self
        return dataclasses.replace(self, program=Constant(jaxpr, key=str(jaxpr)))

    def __call__(self, *arguments: PyTree) -> PyTree:
        inputs = jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(self.program.value, self.captured, *inputs)
        return self.outputs.unflatten(results)


def _hides_data(jaxpr: Any) -> bool:
    """Whether the program holds arrays or Python callbacks that its text leaves out."""
    for equation in jaxpr.eqns:
        literals = [x.val for x in equation.invars if hasattr(x, "val")]
        if "callback" in equation.primitive.name or any(map(np.ndim, literals)):
            return True
        for value in jax.tree.leaves(list(equation.params.values())):
            inner = getattr(value, "jaxpr", value)
            if hasattr(inner, "eqns") and (
                len(getattr(value, "consts", ())) or _hides_data(inner)
            ):
                return True
    return False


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
    return select(never, tree, tree)
