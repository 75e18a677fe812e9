"""The scout phase: tests random points, and hands the best one to a descent."""

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Indices, Integer, Vector
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import End, Finding, Goal, Handover, Phase, first_end
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.domain import Domain

from .origin import scattered

_POINTS_PER_DIMENSION = 10  # That is about a fifth of what the descent will take.


@pytree
class ScoutState:
    """The best of the random points so far."""

    handover: Handover = saved("run")  # at the best point so far
    centre: Vector = saved("centre")  # of the random points
    count: Integer = saved("count")  # of the points so far


@pytree
class Scout(Phase[ScoutState]):
    """The phase. Its handover gives the centre, the widths and the mass of the points."""

    domain: Domain
    ask_size: int = static()

    needs_own_points = False
    is_short = True

    @property
    def size(self) -> int:
        return self.ask_size

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> ScoutState:
        return ScoutState(handover, handover.x, xp.zeros_like(handover.x[0], np.int32))

    def draw(self, state: ScoutState, clock: Clock, rows: Indices) -> Draws:
        centre, widths = state.centre, state.handover.widths
        normals = sampling.normal(clock.stream, clock.step, rows, len(centre) + 1)
        return Draws(
            scattered(centre, widths, normals.astype(centre.dtype), self.domain)
        )

    def learn(self, state: ScoutState, clock: Clock, cloud: Cloud) -> ScoutState:
        tested = Archive.of(cloud.points(), cloud.outcome)
        handover, _ = state.handover.keep_best(tested)
        return replace(state, handover=handover, count=state.count + len(tested.values))

    def finding(self, state: ScoutState) -> Finding:
        """The best point. The widths are halved, so that the descent stays in its basin."""
        is_over = state.count >= state.handover.mass * _POINTS_PER_DIMENSION * len(
            state.centre
        )
        one = xp.ones_like(state.handover.mass)
        handover = replace(state.handover, widths=state.handover.widths / 2, mass=one)
        return Finding(first_end({End.DONE: is_over}), handover)
