"""Noticing data that 32 bits cannot carry, such as clock times or a loss that underflows.

The test is to evaluate `fun` near the answer in both precisions. That compiles it again, so
it is made only where the numbers give cause.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks, jaxprs, xp
from barycenter_jax.base.leaves import has_dtype
from barycenter_jax.base.pytrees import replace
from barycenter_jax.problem.arguments import Arguments
from barycenter_jax.problem.objective import Functions, TracedObjective, trace
from barycenter_jax.problem.space import Free, Space

_LARGE_WHOLE = 2**10  # Its cube fills an int32.
_EXTREME = 1e9  # Its fourth power nearly fills a float32.
_CROWDED = 1e-3  # a range, over the size of the numbers, that leaves it four digits
# A second point, this share of x away, tells lost digits from a step or from f = 0.
_ASIDE = 1e-3
_WRONG = 0.01  # A value that changes by this share with the precision is wrong.
_COARSE = 1e-3  # Rounding of this share of an error's rise can hide a curvature.
_EXACT = 1e-25  # a rise that says that the data were matched exactly
_NEARBY = 16  # So many points, within so many roundings of x, show the scatter of f.
_MOST_SEARCHES = 8
_REMEDY = "For float64, call jax.config.update('jax_enable_x64', True) first"
_SAMPLE = 2**12  # About so many numbers of one array are looked at.


class BothPrecisions(NamedTuple):
    """A function as it was given, and as it was traced in 32 bits."""

    functions: Functions
    space: Space
    arguments: Arguments
    narrow: TracedObjective

    def of_search(self, row: int, searches: int | None) -> "BothPrecisions":
        """The same for one search of a batch."""
        marks = self.narrow.batched(searches)
        own = jax.tree.map(lambda a, mark: a[row] if mark else a, self.narrow, marks)
        return self._replace(narrow=own)

    def values(self, points: np.ndarray, wide_points: np.ndarray) -> tuple[Any, Any]:
        """f at `points` in 32 bits, and at `wide_points` in 64. Either may be None."""
        names = (e.primitive.name for e in jaxprs.operations(self.narrow.program.jaxpr))
        # Random draws differ between the precisions, and a call that can be seen would count.
        is_random = any(name.startswith("random") for name in names)
        if is_random or self.narrow.has_side_effects:
            return None, None
        wide = None
        with contextlib.suppress(Exception):  # `fun` may fail in 64 bits.
            wide = _wide_values(*self, wide_points)
        return np.asarray(_values(self.narrow, points)), wide


@xp.lenient()
def check(
    precisions: BothPrecisions, starts: list[Any], answers: list[Any], rises: Any
) -> None:
    """Warns if 32 bits have cost the answer, or its error bars. It looks at a few searches.

    Args:
      starts: The searched leaves, and likewise `answers`.
      rises: For each search that has no errors, the rise of one; else NaN. Or None.
    """
    settings: Any = jax.config
    space, objective = precisions.space, precisions.narrow
    if settings.jax_enable_x64 or checks.is_traced((objective, starts, answers)):
        return
    lead = answers[0].shape[: answers[0].ndim - len(space.free[0].shape)]
    x0, x = (
        space.ravel(xp.to_numpy(part), lead).reshape(-1, space.dimension)
        for part in (starts, answers)
    )
    searches = lead[0] if lead else None
    is_suspect = any(map(_is_suspect, (*objective.program.captured, *objective.shared)))
    for row in sorted({0, len(x) // 2, len(x) - 1}):
        data = x0[row], *(leaf[row] for leaf in objective.own)
        is_due = is_suspect or (x[row] == x0[row]).all() or any(map(_is_suspect, data))
        if is_due and (
            found := _difference(precisions.of_search(row, searches), x[row])
        ):
            checks.warn(
                f"32 bits cannot carry this problem: near the answer fun is {found}. "
                f"{_REMEDY}, or shift and scale the data to be near 1."
            )
            return
    rows = np.flatnonzero(() if rises is None else rises > _EXACT)
    for row in rows[:: -(-len(rows) // _MOST_SEARCHES) or 1]:
        rounding = _rounding(precisions.of_search(row, searches), x[row])
        if rounding > _COARSE * rises[row]:
            checks.warn(
                f"{len(rows)} of {len(x)} searches have no error bars. In float32, rounding "
                f"changes fun by {rounding:.2g}, where one error raises it by "
                f"{rises[row]:.2g}. {_REMEDY}, or take large constants out of fun."
            )
            return


def _rounding(precisions: BothPrecisions, x: np.ndarray) -> float:
    """By how much f scatters near x, through the rounding of x and in its own arithmetic."""
    offsets = np.random.default_rng(0).uniform(-_NEARBY, _NEARBY, (_NEARBY, len(x)))
    wide_points = x + offsets * np.spacing(x)
    narrow, wide = precisions.values(wide_points.astype(x.dtype), wide_points)
    if narrow is None:
        return 0
    least = float(np.spacing(np.abs(narrow).max())) / 4
    return least if wide is None else max(float(np.std(narrow - wide)), least)


def _is_suspect(leaf: Any) -> bool:
    """Whether the numbers are so large, so small or so close together that 32 bits may fail."""
    if isinstance(leaf, jax.Array) and not has_dtype(leaf, jnp.number):
        return False
    numbers = np.asarray(leaf).ravel()
    numbers = numbers[:: numbers.size // _SAMPLE + 1]
    if numbers.dtype.kind in "iu":
        return bool((np.abs(numbers) > _LARGE_WHOLE).any())
    numbers = numbers[np.isfinite(numbers) & (numbers != 0)]
    if numbers.dtype.kind != "f" or not numbers.size:
        return False
    low, high = float(numbers.min()), float(numbers.max())
    size = max(-low, high)
    return not 1 / _EXTREME < size < _EXTREME or 0 < high - low < _CROWDED * size


def _difference(precisions: BothPrecisions, x: Any) -> str | None:
    """The values of f near x in both precisions, as text; or None if they agree."""
    signs, narrow = np.where(np.arange(len(x)) % 3 == 1, -1, 1), precisions.narrow
    points = np.stack([x, x * (1 + _ASIDE * signs)]).astype(x.dtype)
    (first, other), how = precisions.values(points, points), "in float64"
    if first is None:
        return None
    if other is None:
        captured = tuple(map(_rounded_otherwise, narrow.program.captured))
        nudged = replace(narrow, program=replace(narrow.program, captured=captured))
        other = np.asarray(_values(nudged, points))
        how = "if its data are rounded otherwise"
    differ = np.isfinite(other) & ~(abs(first - other) <= _WRONG * abs(other))
    return (
        f"{first[0]:.6g} in float32 and {other[0]:.6g} {how}" if differ.all() else None
    )


def _is_narrowed(leaf: Any) -> bool:
    return (
        isinstance(leaf, np.ndarray) and leaf.dtype == np.float32 and _is_suspect(leaf)
    )


def _rounded_otherwise(leaf: Any) -> Any:
    """The array with every other number moved to its neighbour."""
    if not _is_narrowed(leaf):
        return leaf
    return leaf + np.spacing(leaf) * (np.arange(leaf.size) % 2 == 1).reshape(leaf.shape)


def _wide_values(
    functions: Functions,
    space: Space,
    arguments: Arguments,
    narrow: TracedObjective,
    points: Any,
) -> np.ndarray | None:
    """f at the points in 64 bits; None if JAX has kept a captured array in float32."""
    fixed, shared, own = jax.tree.map(
        _widened, (narrow.fixed, narrow.shared, narrow.own)
    )
    slots = (
        s._replace(dtype=np.dtype(float)) if isinstance(s, Free) else s
        for s in space.slots
    )
    arguments = replace(
        arguments,
        shared=replace(arguments.shared, numbers=shared),
        own=replace(arguments.own, numbers=tuple(leaf[None] for leaf in own)),
    )
    with jax.enable_x64():
        space = Space(fixed, tuple(slots), space.structure)
        wide = trace(functions, space, arguments, False, narrow.tolerance)
        if any(map(_is_narrowed, wide.program.captured)):
            return None
        return np.asarray(_values(replace(wide, own=own), _widened(points)))


def _widened(leaf: Any) -> Any:
    """A 64-bit copy. It is a copy since JAX remembers the type that it last gave an array."""
    if not has_dtype(leaf, jnp.number):
        return leaf
    return np.array(
        leaf, {"f": np.float64, "i": np.int64}.get(leaf.dtype.kind, leaf.dtype)
    )


@jax.jit
def _values(objective: TracedObjective, points: jax.Array) -> jax.Array:
    return jax.vmap(lambda x: objective(x).values)(points)
