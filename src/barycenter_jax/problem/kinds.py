"""Kinds of variable: which coordinates are integers, and which are categories."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.problem.bounds import Box
from barycenter_jax.problem.space import Space


@dataclasses.dataclass(frozen=True)
class Kinds:
    """For each coordinate, whether it is whole, and its number of categories or 0."""

    whole: tuple[bool, ...]
    categories: tuple[int, ...]

    @functools.cached_property
    def is_whole(self) -> np.ndarray:
        return np.array(self.whole)

    @functools.cached_property
    def is_category(self) -> np.ndarray:
        return np.array(self.categories) > 0


def make_kinds(space: Space, integers: PyTree, categories: PyTree) -> Kinds | None:
    """Checks the two options. None says that every coordinate is real."""
    if integers is None and categories is None:
        return None
    whole = _spread(space, "integers", integers, "True or False", most=1)
    counts = _spread(space, "categories", categories, "0 or a number of categories")
    whole = (whole > 0) | (counts > 0)
    return Kinds(tuple(whole.tolist()), tuple(counts.tolist())) if whole.any() else None


def _spread(
    space: Space, name: str, tree: PyTree, expected: str, most: float = np.inf
) -> np.ndarray:
    """The option `name` as a whole number for each coordinate, from 0 to `most`."""
    if checks.is_traced(tree):
        raise TypeError(f"{name} sets shapes, so it cannot be traced. Close over it.")
    tree = jax.tree.map(lambda x: int(x) if isinstance(x, bool | np.bool_) else x, tree)
    flat = space.spread(name, tree, 0, exact=True)
    allowed = checks.Range(
        f"{expected} for each coordinate",
        lambda x: (x >= 0) & (x <= most) & (x == np.floor(x)) & np.isfinite(x),
    )
    checks.check_values(name, flat, allowed)
    return flat.astype(int)


def whole_box(space: Space, box: Box | None, kinds: Kinds | None) -> Box | None:
    """The box with whole coordinates rounded inward, and categories kept to their range."""
    if kinds is None or (box is None and not kinds.is_category.any()):
        return box
    far: Any = np.full(space.dimension, np.inf, space.dtype)
    box = Box(-far, far) if box is None else box
    xp: Any = jnp if checks.is_traced(box) else np
    first = np.where(kinds.is_category, 0, -far)
    last = np.where(kinds.is_category, np.array(kinds.categories, far.dtype) - 1, far)
    whole, first, last = (
        np.broadcast_to(x, box.lower.shape) for x in (kinds.is_whole, first, last)
    )
    lower = xp.where(whole, xp.maximum(xp.ceil(box.lower), first), box.lower)
    upper = xp.where(whole, xp.minimum(xp.floor(box.upper), last), box.upper)
    if xp is np and (lower > upper).any():
        where = tuple(np.argwhere(lower > upper)[0])
        kind = "category" if kinds.is_category[where[-1]] else "integer"
        raise ValueError(
            f"bounds leave no {kind} for coordinate {where[-1]}: they are "
            f"[{box.lower[where]}, {box.upper[where]}]."
        )
    return Box(lower, upper)


def check_whole_start(name: str, space: Space, x: np.ndarray, kinds: Kinds) -> None:
    """Raises if a start names no category, or is too large for its type to count by ones."""
    counts = np.broadcast_to(kinds.categories, x.shape)
    wrong = (counts > 0) & ((np.round(x) < 0) | (np.round(x) >= counts))
    if wrong.any():
        raise ValueError(
            f"{name} must hold one of the categories 0 to {counts[wrong][0] - 1} in "
            f"coordinate {np.argwhere(wrong)[0, -1]}, got {x[wrong][0]}."
        )
    eps = [np.full(slot.shape, jnp.finfo(slot.dtype).eps) for slot in space.free]
    coarse = kinds.is_whole & (np.abs(x) * space.ravel(eps) >= 2)
    if coarse.any():
        raise ValueError(
            f"{name} holds the integer {x[coarse][0]:.0f}, whose neighbours its float "
            "type cannot hold. Turn on jax_enable_x64, or use minimize_blackbox."
        )
