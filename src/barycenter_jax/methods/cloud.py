"""An evaluated population, held whole or drawn again in chunks and across devices."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from barycenter_jax.base import xp
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.base.types import Array, Points
from barycenter_jax.formula.summary import Summary, merge_across, merge_pair
from barycenter_jax.problem.constraints import Outcome

T = TypeVar("T")


class Draws(NamedTuple):
    """Test points, and what the method that drew them noted."""

    points: Points
    notes: PyTree = None


class Cloud(Protocol):
    """An evaluated population: all of its values, and sums over its points."""

    @property
    def outcome(self) -> Outcome: ...

    def fold(
        self, digest: Callable[[Draws, Any], T], per_row: PyTree, fill: float
    ) -> T:
        """Applies `digest(draws, per_row)` to each chunk of points, and joins the results.

        `digest` must return a `Summary` or sums, and ignore rows whose `per_row` is `fill`.
        """

    def points(self) -> Points:
        """All test points at once, for a method that keeps them."""


class Stored(NamedTuple):
    """A population that is in memory."""

    draws: Draws
    outcome: Outcome

    def fold(
        self, digest: Callable[[Draws, Any], T], per_row: PyTree, fill: float
    ) -> T:
        return digest(self.draws, per_row)

    def points(self) -> Points:
        return self.draws.points


class Redrawn(NamedTuple):
    """A population of which only the outcome is kept, on either engine."""

    draw: Callable[[Array], Draws]
    outcome: Outcome

    def fold(
        self, digest: Callable[[Draws, Any], T], per_row: PyTree, fill: float
    ) -> T:
        return digest(Draws(self.points()), per_row)

    def points(self) -> Points:
        values = self.outcome.values
        return self.draw(xp.arange(len(values), values)).points


class Split(NamedTuple):
    """How the rows of a population are dealt to devices, and to chunks on each."""

    size: int
    chunk: int
    chunks: int
    devices: int = 1
    axes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, size: int, most: int, devices: int = 1, axes: tuple[str, ...] = ()
    ) -> "Split":
        """The split of `size` rows into chunks of at most `most`."""
        share = -(-size // devices)
        chunks = -(-share // max(most, 1))
        return cls(size, -(-share // chunks), chunks, devices, axes)

    def rows(self) -> Array:
        """This device's rows, (chunks, chunk). Those from `size` on are padding."""
        share = self.chunks * self.chunk
        first = jax.lax.axis_index(self.axes) * share if self.axes else 0
        return first + jnp.arange(share).reshape(self.chunks, self.chunk)

    def gather(self, function: Callable[[Array], T]) -> T:
        """`function(rows)` for every row, on every device."""
        rows = jnp.minimum(self.rows(), self.size - 1)
        if self.chunks == 1:
            results = function(rows[0])
        else:
            results = jax.lax.map(function, rows)
            results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)
        if self.axes:
            results = jax.lax.all_gather(results, self.axes, tiled=True)
        return jax.tree.map(lambda x: x[: self.size], results)


class Streamed(NamedTuple):
    """A population that is drawn again when needed, so that it is never all stored."""

    draw: Callable[[Array], Draws]
    outcome: Outcome
    split: Split

    def fold(
        self, digest: Callable[[Draws, Any], T], per_row: PyTree, fill: float
    ) -> T:
        def part(rows: Array) -> Any:
            data = jax.tree.map(
                lambda x: jnp.take(x, rows, axis=0, fill_value=fill), per_row
            )
            return digest(self.draw(jnp.minimum(rows, self.split.size - 1)), data)

        def add(total: Any, rows: Array) -> tuple[Any, None]:
            if isinstance(total, Summary):
                return merge_pair(total, part(rows)), None
            return jax.tree.map(jnp.add, total, part(rows)), None

        rows = self.split.rows()
        total = part(rows[0])
        if self.split.chunks > 1:
            total, _ = jax.lax.scan(add, varying_like(total, total), rows[1:])
        if not self.split.axes:
            return total
        across: Any = merge_across if isinstance(total, Summary) else jax.lax.psum
        return across(total, self.split.axes)

    def points(self) -> Points:
        return self.draw(jnp.arange(self.split.size)).points


def evaluate(
    draw: Callable[[Array], Draws],
    objective: Callable[[Array, Array], Outcome],
    split: Split,
) -> Stored | Streamed:
    """Draws a population and calls `objective(points, rows)` on it."""
    if split.chunks == 1 and not split.axes:
        rows = jnp.arange(split.size)
        draws = draw(rows)
        return Stored(draws, objective(draws.points, rows))
    outcome = split.gather(lambda rows: objective(draw(rows).points, rows))
    return Streamed(draw, outcome, split)
