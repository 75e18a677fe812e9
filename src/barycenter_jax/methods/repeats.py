"""Evaluating one point again and again: to measure a noisy answer, or to test an exact one."""

from typing import Self

import numpy as np

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, static
from barycenter_jax.base.types import Indices, Integer, Scalar, Values, Vector
from barycenter_jax.formula.sample import Sample
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Clock, Query

# A count, or a share of some trials, often comes out the same twice, but seldom so many times.
RETESTS_OF_A_COUNT = 8


@pytree
class RepeatsState:
    """The point, how many evaluations are still to come, and the outcomes so far."""

    x: Vector
    left: Integer
    sample: Sample  # of f, and then of the constraints

    @classmethod
    def of(cls, x: Vector, count: Integer, constraints: int) -> Self:
        return cls(
            x,
            count,
            Sample.empty(xp.broadcast_to(x[0], (1 + constraints, x.shape[-1]))),
        )

    def extremes(self, earlier: Scalar) -> Values:
        """Values that are as far apart as the sample's and an `earlier` one."""
        mean = xp.where(self.sample.count[0] > 0, self.sample.mean[0], np.nan)
        return xp.stack([earlier, mean, mean + self.sample.spread[0]])


@pytree
class Repeats(Query[RepeatsState]):
    """The query, of so many rows."""

    rows: int = static()

    learns_from_part = ignores_failures = True

    @property
    def size(self) -> int:
        return self.rows

    @property
    def queries(self) -> tuple[Self]:
        return (self,)

    def draw(self, state: RepeatsState, clock: Clock, rows: Indices) -> Draws:
        return Draws(xp.broadcast_to(state.x, (len(rows), *state.x.shape)))

    def learn(self, state: RepeatsState, clock: Clock, cloud: Cloud) -> RepeatsState:
        left = xp.maximum(state.left - self.rows, 0)
        return RepeatsState(state.x, left, state.sample.added(cloud.outcome.table))
