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
REMEDY = "For float64, call jax.config.update('jax_enable_x64', True) first"
_SAMPLE = 2**12  # About so many numbers of one array are looked at.


class BothPrecisions(NamedTuple):
    """A function as it was given, and as it was traced."""

    functions: Functions
    space: Space
    arguments: Arguments
    objective: TracedObjective

    @property
    def is_repeatable(self) -> bool:
        """Random draws differ between precisions, and a call that can be seen would count."""
        names = (
            e.primitive.name for e in jaxprs.operations(self.objective.program.jaxpr)
        )
        is_random = any(name.startswith("random") for name in names)
        return not (is_random or self.objective.has_side_effects)

    def widened(self, searches: int | None) -> "BothPrecisions | None":
        """The same traced in float64, which must be enabled; or None if that fails."""
        slots = (
            s._replace(dtype=np.dtype(float)) if isinstance(s, Free) else s
            for s in self.space.slots
        )
        space, arguments = jax.tree.map(_widened, (self.space, self.arguments))
        space = replace(space, slots=tuple(slots))
        with contextlib.suppress(Exception):  # `fun` may insist on float32.
            wide = trace(
                self.functions,
                space,
                arguments,
                False,
                self.objective.tolerance,
                searches,
            )
            # Inside a loop of `fun`, an array of a wrong type shows only in lowering.
            if any(x.dtype == np.float32 for x in wide.program.captured):
                _values.lower(
                    _of_search(wide, searches, 0), np.zeros((1, space.dimension))
                )
            return BothPrecisions(self.functions, space, arguments, wide)
        return None


@xp.lenient()
def check(function: BothPrecisions, starts: list[Any], answers: list[Any]) -> None:
    """Warns if 32 bits have cost the answer. It looks at a few of the searched leaves."""
    settings: Any = jax.config
    space, objective = function.space, function.objective
    if settings.jax_enable_x64 or checks.is_traced((objective, starts, answers)):
        return
    x0, x = (space.ravel_each(xp.to_numpy(part)) for part in (starts, answers))
    searches = len(x) if x.ndim > 1 else None
    x0, x = np.atleast_2d(x0, x)
    is_suspect = any(map(_is_suspect, (*objective.program.captured, *objective.shared)))
    for row in sorted({0, len(x) // 2, len(x) - 1}):
        data = x0[row], *(leaf[row] for leaf in objective.own)
        is_due = is_suspect or (x[row] == x0[row]).all() or any(map(_is_suspect, data))
        if is_due and (found := _difference(function, searches, row, x[row])):
            checks.warn(
                f"32 bits cannot carry this problem: near the answer fun is {found}. "
                f"{REMEDY}, or shift and scale the data to be near 1."
            )
            return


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


def _difference(
    function: BothPrecisions, searches: int | None, row: int, x: Any
) -> str | None:
    """One search's values near x in both precisions, as text; or None if they agree."""
    if not function.is_repeatable:
        return None
    signs, narrow = np.where(np.arange(len(x)) % 3 == 1, -1, 1), function.objective
    points = np.stack([x, x * (1 + _ASIDE * signs)]).astype(x.dtype)

    def values(objective: TracedObjective, points: np.ndarray) -> np.ndarray:
        return np.asarray(_values(_of_search(objective, searches, row), points))

    first, other, how = values(narrow, points), None, "in float64"
    with jax.enable_x64():
        wide = function.widened(searches)
        # JAX may have kept a captured array in float32.
        if wide and not any(map(_is_narrowed, wide.objective.program.captured)):
            other = values(wide.objective, _widened(points))
    if other is None:
        captured = tuple(map(_rounded_otherwise, narrow.program.captured))
        nudged = replace(narrow, program=replace(narrow.program, captured=captured))
        other, how = values(nudged, points), "if its data are rounded otherwise"
    differ = np.isfinite(other) & ~(abs(first - other) <= _WRONG * abs(other))
    return (
        f"{first[0]:.6g} in float32 and {other[0]:.6g} {how}" if differ.all() else None
    )


def _of_search(
    objective: TracedObjective, searches: int | None, row: int
) -> TracedObjective:
    marks = objective.batched(searches)
    return jax.tree.map(lambda a, mark: a[row] if mark else a, objective, marks)


def _is_narrowed(leaf: Any) -> bool:
    return (
        isinstance(leaf, np.ndarray) and leaf.dtype == np.float32 and _is_suspect(leaf)
    )


def _rounded_otherwise(leaf: Any) -> Any:
    """The array with every other number moved to its neighbour."""
    if not _is_narrowed(leaf):
        return leaf
    return leaf + np.spacing(leaf) * (np.arange(leaf.size) % 2 == 1).reshape(leaf.shape)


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
