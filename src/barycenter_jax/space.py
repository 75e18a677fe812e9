"""From the user's pytree to a flat vector and back, with its bounds and scales."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.base.pytrees import (
    Constant,
    PyTree,
    broadcast_prefix,
    holds_model,
    is_array,
    is_number,
    is_number_list,
    pytree,
    static,
)


class Free(NamedTuple):
    """A leaf that is searched."""

    shape: tuple[int, ...]
    dtype: Any


@pytree
class _Fields:
    """Stands in for a dataclass that JAX does not know."""

    values: dict[str, Any]
    cls: type = static()


def normalize(tree: PyTree) -> PyTree:
    """Makes lists of numbers arrays, and plain dataclasses pytrees."""
    if holds_model(tree):
        return tree

    def convert(leaf: Any) -> Any:
        if is_number_list(leaf):
            return (jnp if checks.is_traced(leaf) else np).asarray(leaf, float)
        if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):
            values = {f.name: getattr(leaf, f.name) for f in dataclasses.fields(leaf)}
            return _Fields(normalize(values), type(leaf))
        return leaf

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def _restore(tree: PyTree) -> PyTree:
    def convert(node: Any) -> Any:
        if not isinstance(node, _Fields):
            return node
        instance: Any = object.__new__(node.cls)
        for name, value in _restore(node.values).items():
            object.__setattr__(instance, name, value)
        return instance

    def is_fields(node: Any) -> bool:
        return isinstance(node, _Fields)

    if not any(map(is_fields, jax.tree.leaves(tree, is_leaf=is_fields))):
        return tree
    return jax.tree.map(convert, tree, is_leaf=is_fields)


def _has_dtype(leaf: Any, kind: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, kind)


def _searched(leaves: list[Any], is_model: bool) -> list[bool]:
    """Float arrays; outside models also Python numbers, and integers if that is all."""
    floats = [_has_dtype(leaf, jnp.floating) for leaf in leaves]
    if is_model:
        return floats
    integers_too = not any(f and not is_number(x) for f, x in zip(floats, leaves))  # noqa: B905
    return [
        is_float or is_number(leaf) or (integers_too and _has_dtype(leaf, jnp.integer))
        for is_float, leaf in zip(floats, leaves, strict=True)
    ]


@pytree
class Space:
    """The shape of x0: which leaves are searched, and the others' values."""

    fixed: tuple[jax.Array, ...]
    slots: tuple[Free | Constant | None, ...] = static()  # None: the next of `fixed`
    structure: Any = static()

    @classmethod
    def of(
        cls,
        x0: PyTree,
        *,
        name: str = "x0",
        batched: bool = False,
        model: bool = False,
        dtype: Any = None,
    ) -> tuple[Self, list[Any]]:
        """The space and the searched leaves of `x0`, or of a stack if `batched`.

        With `model`, only float arrays are searched. `dtype` overrides their own.
        """
        leaves, structure = jax.tree.flatten(x0 if model else normalize(x0))
        if any(
            _has_dtype(x, jnp.complexfloating) or type(x) is complex for x in leaves
        ):
            raise TypeError(f"{name} must be real, got a complex leaf.")
        slots: list[Free | Constant | None] = []
        free, fixed = [], []
        marks = _searched(leaves, model or holds_model(x0))
        for leaf, searched in zip(leaves, marks, strict=True):
            if searched:
                own = leaf.dtype if _has_dtype(leaf, jnp.floating) else float
                kind = jax.dtypes.canonicalize_dtype(dtype or own)
                free.append(leaf.astype(kind) if is_array(leaf) else kind.type(leaf))
                slots.append(Free(np.shape(leaf)[batched:], kind))
            elif is_array(leaf):
                fixed.append(leaf)
                slots.append(None)
            else:
                slots.append(Constant(leaf))
        space = cls(tuple(fixed), tuple(slots), structure)
        if not space.dimension and not model:
            raise ValueError(f"{name} must hold at least one number, got {x0!r}.")
        return space, free

    @property
    def free(self) -> list[Free]:
        return [slot for slot in self.slots if isinstance(slot, Free)]

    @property
    def dimension(self) -> int:
        return sum(math.prod(slot.shape) for slot in self.free)

    @property
    def dtype(self) -> Any:
        """The flat vector's type: that of the widest leaf, and float32 at least."""
        wide = any(slot.dtype == np.float64 for slot in self.free)
        return np.dtype(np.float64 if wide else np.float32)

    def ravel(self, free: list[Any], lead: tuple[int, ...] = (), xp: Any = jnp) -> Any:
        flat = [
            xp.asarray(leaf).astype(self.dtype).reshape(*lead, math.prod(slot.shape))
            for leaf, slot in zip(free, self.free, strict=True)
        ]
        return xp.concatenate(flat or [xp.zeros((*lead, 0), self.dtype)], axis=-1)

    def split(self, vector: Any) -> list[Any]:
        """The searched leaves of a NumPy or JAX vector, keeping its leading axes."""
        leaves, start = [], 0
        for shape, dtype in self.free:
            part = vector[..., start : (start := start + math.prod(shape))]
            leaves.append(part.reshape(vector.shape[:-1] + shape).astype(dtype))
        return leaves

    def assemble(self, free: list[Any]) -> PyTree:
        searched, fixed = iter(free), iter(self.fixed)
        leaves = [
            slot.value
            if isinstance(slot, Constant)
            else next(searched if slot else fixed)
            for slot in self.slots
        ]
        return _restore(self.structure.unflatten(leaves))

    def unravel(self, vector: Any) -> PyTree:
        return self.assemble(self.split(vector))

    def searched(self, leaves: list[Any]) -> list[Any]:
        """Of one item for each leaf of x0, those of the searched leaves."""
        pairs = zip(leaves, self.slots, strict=True)
        return [leaf for leaf, slot in pairs if isinstance(slot, Free)]

    def _entries(self, name: str, tree: PyTree) -> list[Any]:
        """For each searched leaf, its entry in a number or a pytree like x0."""
        skeleton = self.structure.unflatten(range(len(self.slots)))
        if not is_number_list(tree):
            tree = normalize(tree)
        return self.searched(broadcast_prefix(name, tree, skeleton))

    def spread(self, name: str, tree: PyTree, missing: float = np.nan) -> Any:
        """A number or a pytree like x0 as a flat vector; in NumPy if it is concrete."""
        xp: Any = jnp if checks.is_traced(tree) else np
        parts = []
        for entry, slot in zip(self._entries(name, tree), self.free, strict=True):
            entry = missing if entry is None else entry
            try:
                parts.append(xp.broadcast_to(xp.asarray(entry, self.dtype), slot.shape))
            except (ValueError, TypeError):
                raise ValueError(
                    f"{name} must be a number or match x0's shape {slot.shape}, got "
                    f"{np.shape(entry) or entry!r}."
                ) from None
        return self.ravel(parts, xp=xp)


class Box(NamedTuple):
    """Flat bounds."""

    lower: jax.Array
    upper: jax.Array

    def holds(self, x: Any) -> Any:
        return (self.lower <= x) & (x <= self.upper)


def clip(x: jax.Array, box: Box | None) -> jax.Array:
    return x if box is None else jnp.clip(x, box.lower, box.upper)


def make_box(space: Space, bounds: Any) -> Box | None:
    """Checks `bounds=(lower, upper)` and flattens it."""
    if bounds is None:
        return None
    if (
        not isinstance(bounds, tuple | list | np.ndarray | jax.Array)
        or len(bounds) != 2
    ):
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}.")
    lower = space.spread("the lower of bounds", bounds[0], -np.inf)
    upper = space.spread("the upper of bounds", bounds[1], np.inf)
    if not checks.is_traced((lower, upper)) and not (ordered := lower <= upper).all():
        index = np.argmin(ordered)
        raise ValueError(
            f"bounds must have lower <= upper, got {lower[index]} and {upper[index]} "
            f"in coordinate {index}."
        )
    if all(slot.dtype == space.dtype for slot in space.free):
        return Box(lower, upper)
    return _representable(space, Box(lower, upper))


def _representable(space: Space, box: Box) -> Box:
    """Rounds bounds inwards to each leaf's type, so that a cast cannot cross them."""
    xp: Any = jnp if checks.is_traced(box) else np

    def inwards(bound: jax.Array, sign: int) -> jax.Array:
        near = space.split(bound)
        further = [xp.nextafter(x, xp.full_like(x, sign * np.inf)) for x in near]
        rounded = space.ravel(near, xp=xp)
        outside = (rounded < bound if sign > 0 else rounded > bound) & wide
        return xp.where(outside, space.ravel(further, xp=xp), rounded)

    wide = box.lower < box.upper
    return Box(inwards(box.lower, 1), inwards(box.upper, -1))


def check_start(name: str, space: Space, free: list[Any], box: Box | None) -> None:
    """Raises if a concrete start, or a stack of them, is not finite or out of bounds."""
    checks.check_values(name, free, checks.FINITE)
    if box is None or checks.is_traced((free, box)):
        return
    lead = np.shape(free[0])[: np.ndim(free[0]) - len(space.free[0].shape)]
    x = space.ravel(free, lead, xp=np)
    if not (inside := box.holds(x)).all():
        where = tuple(np.argwhere(~inside)[0])
        raise ValueError(
            f"{name} must lie within the bounds, got {x[where]} in coordinate "
            f"{where[-1]}, outside [{box.lower[where[-1]]}, {box.upper[where[-1]]}]."
        )


def scales(space: Space, sigma: PyTree, box: Box | None) -> jax.Array:
    """sigma for each coordinate: by default a quarter of its range, or else 1."""
    if sigma is not None:
        return jnp.asarray(space.spread("sigma", sigma))
    if box is None:
        return jnp.ones(space.dimension, space.dtype)
    quarter = box.upper / 4 - box.lower / 4
    return jnp.where((quarter > 0) & (quarter < jnp.inf), quarter, 1)


def as_scales(sigma: PyTree) -> PyTree:
    """Checks the user's sigma, and gives it the form that `scales` takes."""
    sigma = normalize(sigma)
    numeric = jax.tree.map(lambda x: x if is_array(x) or is_number(x) else None, sigma)
    if sigma is not None and not jax.tree.leaves(numeric):
        raise TypeError(f"sigma must be a number or a pytree like x0, got {sigma!r}.")
    if holds_model(sigma):
        numeric = jax.tree.map(
            lambda x: x if _has_dtype(x, jnp.floating) else None, sigma
        )
    checks.check_values("sigma", numeric, checks.POSITIVE)
    return jax.tree.map(lambda x: checks.as_float(x) if is_number(x) else x, numeric)
