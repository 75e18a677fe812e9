"""The latest evaluations, for the parts that need more than sums of them."""

from typing import Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.formula.summary import failures_last
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.problem.constraints import Outcome


@pytree
class Archive:
    """Newest first. An empty or failed one has the value inf."""

    points: jax.Array = saved("points")
    values: jax.Array = saved("values", level=True)
    constraints: jax.Array | None = saved("constraints")

    @classmethod
    def empty(cls, capacity: int, like: jax.Array, constraints: int) -> Self:
        points = jnp.broadcast_to(like, (capacity, *like.shape))
        values = jnp.full_like(points[:, 0], jnp.inf)
        rows = jnp.repeat(values[:, None], constraints, axis=1)
        return cls(points, values, rows if constraints else None)

    @classmethod
    def of(cls, points: jax.Array, outcome: Outcome) -> Self:
        values, constraints = jax.tree.map(failures_last, outcome)
        return cls(jnp.where(jnp.isfinite(points), points, 0), values, constraints)

    @classmethod
    def of_table(cls, points: jax.Array, values: jax.Array) -> Self:
        return cls.of(
            points,
            Outcome(values[:, 0], values[:, 1:] if values.shape[1] > 1 else None),
        )

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.values, self.constraints)

    @property
    def cloud(self) -> Stored:
        return Stored(Draws(self.points), self.outcome)

    def rows(self, index: slice) -> Self:
        return jax.tree.map(lambda x: x[index], self)

    def pushed(self, told: Self) -> Self:
        return jax.tree.map(
            lambda new, old: jnp.concatenate([new[::-1], old])[: len(old)], told, self
        )

    def least(self) -> Self:
        """The one best point: the least violating, and then the lowest."""
        row = self.outcome.best()[0] + jnp.zeros_like(self.values[0], jnp.int32)
        return jax.tree.map(
            lambda x: jnp.take_along_axis(
                x, jnp.expand_dims(row, range(x.ndim - 1)), 0
            ),
            self,
        )

    def best(self, others: Self) -> Self:
        """The one best point of both."""
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, others).least()


def table(outcome: Outcome) -> jax.Array:
    """(points, functions, ...): f, and then the constraints."""
    values = outcome.values[:, None]
    if outcome.constraints is None:
        return values
    return jnp.concatenate([values, outcome.constraints], axis=1)
