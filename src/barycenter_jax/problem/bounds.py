"""Bounds, from the ways in which people write them to a flat box."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks, labels, xp
from barycenter_jax.base.leaves import is_number
from barycenter_jax.base.pytrees import PyTree, pytree, saved
from barycenter_jax.base.types import Array
from barycenter_jax.problem.space import Space


@pytree
class Box:
    """The lower and the upper bound of each coordinate."""

    lower: Array = saved("bounds/lower")
    upper: Array = saved("bounds/upper")

    @property
    def quarter(self) -> Array:
        """A quarter of each range. It does not overflow between the largest floats."""
        return self.upper / 4 - self.lower / 4

    def holds(self, x: Any, eps: Any) -> Any:
        """Whether x is inside, or only as far out as rounding the bounds inward put it."""
        slack = eps * abs(x) + float(np.finfo(x.dtype).tiny)
        return (self.lower <= x + slack) & (x - slack <= self.upper)


def clip(x: Array, box: Box | None) -> Array:
    """The points of the box that are nearest to x."""
    return x if box is None else xp.clip(x, box.lower, box.upper)


def make_box(space: Space, bounds: Any, batch: tuple[int, ...] = ()) -> Box | None:
    """Checks `bounds` and flattens them. Each search of a batch may have its own."""
    if bounds is None:
        return None
    sides = zip(
        ("lower", "upper"), _as_pair(space, bounds), (-np.inf, np.inf), strict=True
    )
    lower, upper = (
        space.spread(
            f"the {name} of bounds", _closed(side, far), far, batch=batch, exact=True
        )
        for name, side, far in sides
    )
    if not checks.is_traced((lower, upper)) and not (ordered := lower <= upper).all():
        where = tuple(np.argwhere(~ordered)[0])
        lower, upper = np.broadcast_arrays(lower, upper)
        raise ValueError(
            f"bounds must have lower <= upper, got {lower[where]} and {upper[where]} "
            f"in {_place(where)}."
        )
    lower, near_lower = _inward(space, lower, 1)
    upper, near_upper = _inward(space, upper, -1)
    # Where no number of the leaf's type lies between the two, the nearest must do.
    crossed = (lower > upper) & (near_lower <= near_upper)
    return Box(*(xp.where(crossed, near_lower, side) for side in (lower, upper)))


def _as_pair(space: Space, bounds: Any) -> Any:
    """The user's bounds as (lower, upper). A list of two pairs may be SciPy's form."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return [x.item() if np.size(x) == 1 else x for x in (bounds.lb, bounds.ub)]
    bounds = bounds if labels.is_labelled(bounds) else labels.as_numbers(bounds)
    if (
        not isinstance(bounds, tuple | list | np.ndarray | jax.Array)
        or len(bounds) != 2
    ):
        raise ValueError(
            f"bounds must be a pair (lower, upper), got {bounds!r}. For a (min, max) pair "
            "in each coordinate, pass tuple(zip(*pairs))."
        )
    if isinstance(bounds, list) and space.dimension == 2 and all(map(_is_pair, bounds)):
        (a, b), (c, d) = bounds
        is_ours = _may_rise(a, c) & _may_rise(b, d)
        is_scipys = _may_rise(a, b) & _may_rise(c, d)
        if is_ours and is_scipys and (checks.is_traced(bounds) or b is None or b != c):
            raise ValueError(
                f"bounds={bounds} can be read in two ways. For (lower, upper), pass "
                f"{((a, b), (c, d))}. For a pair in each coordinate, as in SciPy, pass "
                f"{((a, c), (b, d))}."
            )
        return bounds if is_ours else ((a, c), (b, d))
    return bounds


def _may_rise(low: Any, high: Any) -> bool:
    return low is None or high is None or checks.is_traced((low, high)) or low <= high


def _is_pair(node: Any) -> bool:
    return _is_open_list(node) and len(node) == 2


def _is_open_list(node: Any) -> bool:
    """Whether the node is a list of numbers, in which None may stand for an open side."""
    return type(node) in (list, tuple) and all(x is None or is_number(x) for x in node)


def _closed(side: PyTree, far: float) -> PyTree:
    """Puts an infinity for each None among numbers."""

    def close(node: Any) -> Any:
        if isinstance(node, np.ndarray) and node.dtype == object:
            return np.array(_closed(node.tolist(), far), float)
        if _is_open_list(node):
            return type(node)(far if x is None else x for x in node)
        return node

    return jax.tree.map(close, side, is_leaf=_is_open_list)


def _inward(space: Space, bound: Any, sign: int) -> tuple[Any, Any]:
    """A bound rounded inward to each leaf's type, so no cast crosses it; and to nearest."""
    library = xp.of(bound)
    # In jax 0.10 nextafter has no derivative, so the bound's own is added at the end.
    given, bound = bound, xp.stop_gradient(bound)
    with np.errstate(all="ignore"):
        near = space.split(bound)
        further = [library.nextafter(x, xp.full_like(x, sign * np.inf)) for x in near]
    near, further = (space.ravel(x, bound.shape[:-1]) for x in (near, further))
    inward = xp.where(sign * near < sign * bound, further, near)
    # XLA takes subnormal numbers for 0.
    tiny = np.finfo(space.dtype).tiny
    normal = xp.where(sign * inward > 0, sign * tiny, 0 * tiny)
    inward = xp.where(abs(inward) < tiny, normal, inward)
    change = (xp.finite_or_zero(given) - xp.finite_or_zero(bound)).astype(space.dtype)
    return inward + change, near + change


def _place(where: tuple[int, ...]) -> str:
    """An index into the bounds, in words."""
    search = f" of search {where[0]}" if len(where) > 1 else ""
    return f"coordinate {where[-1]}{search}"


def resolution(space: Space) -> float:
    """The relative spacing of numbers in the narrowest leaf."""
    return max(float(jnp.finfo(slot.dtype).eps) for slot in space.free)


def check_start(name: str, space: Space, free: list[Any], box: Box | None) -> None:
    """Raises if a concrete start, or a stack of them, is not finite or out of bounds."""
    checks.check_values(name, free, checks.FINITE)
    if box is None or checks.is_traced((free, box)):
        return
    lead = np.shape(free[0])[: np.ndim(free[0]) - len(space.free[0].shape)]
    x = space.ravel(xp.to_numpy(free), lead)
    if not (inside := box.holds(x, resolution(space))).all():
        where = tuple(np.argwhere(~inside)[0])
        lower, upper, _ = np.broadcast_arrays(box.lower, box.upper, x)
        raise ValueError(
            f"{name} must lie within the bounds, got {x[where]} in {_place(where)}, "
            f"outside [{lower[where]}, {upper[where]}]."
        )
