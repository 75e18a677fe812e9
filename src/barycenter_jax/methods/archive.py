"""A few evaluated points with their outcomes, as one pytree."""

from typing import Annotated, Self

import jax
import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.base.types import Array, Points, Table, Values, Vector
from barycenter_jax.formula.summary import failures_last
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.problem.constraints import Outcome


@pytree
class Archive:
    """Evaluated points, newest first. An empty place or a failure has the value inf."""

    points: Points = saved("points")
    values: Values = saved("values", level=True)
    constraints: Annotated[Array, "n constraints lanes"] | None = saved("constraints")

    @classmethod
    def empty(cls, capacity: int, like: Vector, constraints: int) -> Self:
        """An archive of `capacity` empty places, for points shaped `like` that one."""
        points = xp.broadcast_to(like, (capacity, *like.shape))
        values = xp.full_like(points[:, 0], np.inf)
        rows = xp.broadcast_to(values[:, None], (capacity, constraints, like.shape[-1]))
        return cls(points, values, rows if constraints else None)

    @classmethod
    def of(cls, points: Points, outcome: Outcome) -> Self:
        """An archive of evaluated points."""
        values, constraints = outcome.values, outcome.constraints
        constraints = None if constraints is None else failures_last(constraints)
        return cls(
            xp.where(xp.isfinite(points), points, 0), failures_last(values), constraints
        )

    @classmethod
    def of_table(cls, points: Points, values: Table) -> Self:
        """An archive of points with a table of their outcomes."""
        return cls.of(points, Outcome.of_table(values))

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.values, self.constraints)

    @property
    def cloud(self) -> Stored:
        """The points as a population to learn from."""
        return Stored(Draws(self.points), self.outcome)

    def rows(self, index: slice) -> Self:
        """An archive of some of the places."""
        return jax.tree.map(lambda x: x[index], self)

    def push(self, evaluated: Self) -> Self:
        """The archive with the `evaluated` points in place of its oldest."""
        return jax.tree.map(
            lambda new, old: xp.concatenate([new[::-1], old])[: len(old)],
            evaluated,
            self,
        )

    def best(self) -> Self:
        """An archive of the one best point: the least violating, and then the lowest."""
        if len(self.values) == 1:
            return self
        row = self.outcome.best()[0]
        return jax.tree.map(lambda x: lanes.pick(x, row[None]), self)

    def best_with(self, others: Self) -> Self:
        """The one best point of this archive and of `others`."""
        return jax.tree.map(lambda *parts: xp.concatenate(parts), self, others).best()
