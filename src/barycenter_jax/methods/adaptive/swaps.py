"""The swaps phase: change a few integers or categories of the best point, and keep any gain.

A population soon commits to its choices. Taking one item out and putting another in, as a
limit often demands, then needs several changes at once.
"""

from typing import Any, cast

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.phase import (
    End,
    Finding,
    Handover,
    Phase,
    first_end,
)
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.kinds import Kinds

_MOST_CHANGES = 4  # Points take turns to change 1 to so many variables.


@pytree
class SwapsState:
    """The best point, and how long it has been the best."""

    handover: Handover = saved("run")
    idle: Array = saved("idle")  # points in a row with nothing better
    first: Array = saved("first")  # the clock's step at the start


@pytree
class Swaps(Phase[SwapsState]):
    """The phase. It ends once every neighbour has been tried with no gain."""

    domain: Domain
    population: int = static()

    needs_own_points = False

    @property
    def size(self) -> int:
        return self.population

    @property
    def _neighbours(self) -> np.ndarray:
        """(n, 2): the coordinate and the step of each point that differs by one choice."""
        kinds: Any = self.domain.kinds
        steps = (range(1, count) if count else (1, -1) for count in kinds.categories)
        whole = ((k, own) for k, own in enumerate(steps) if kinds.whole[k])
        return np.array([(k, step) for k, own in whole for step in own or [0]])

    def start(self, handover: Handover, clock: Clock) -> SwapsState:
        count = xp.zeros_like(handover.x[0], np.int32)
        return SwapsState(handover, count, count + clock.step)

    def draw(self, state: SwapsState, clock: Clock, rows: Array) -> Draws:
        """The start itself comes first. Single changes go by turns, and others by chance."""
        x, box, kinds = (
            state.handover.x,
            self.domain.box,
            cast(Kinds, self.domain.kinds),
        )
        d = len(x)
        draws = sampling.normal(clock.stream, clock.step, rows, 3 * d).astype(x.dtype)
        lots, normals, powers = draws[:, :d], draws[:, d : 2 * d], draws[:, 2 * d :]

        # The coordinates with the lowest lots change.
        turn, others = divmod(clock.step * self.size + rows[:, None], _MOST_CHANGES)
        lots = xp.where(kinds.is_whole[:, None], lots, np.inf)
        changes = xp.minimum(others, len(x) - 1)[:, None]
        last = xp.take_along_axis(xp.sort(lots, axis=1), changes, axis=1)[:, 0]
        chosen = kinds.is_whole[:, None] & (lots <= last[:, None])

        # An integer's step is anything from 1 to its width. A category takes any other value.
        shares = xp.ndtr(powers)
        counts = np.array(kinds.categories, x.dtype)[:, None]
        sizes = xp.maximum(xp.round(xp.abs(normals) * state.handover.widths**shares), 1)
        steps = xp.where(
            counts > 0, xp.ceil(shares * (counts - 1)), xp.copysign(sizes, normals)
        )
        neighbours = xp.of(turn).asarray(self._neighbours.T)
        axis, step = neighbours[:, turn[:, None] % len(self._neighbours)]
        single = xp.where(np.arange(len(x))[:, None] == axis, step, 0).astype(x.dtype)
        steps = xp.where((others == 0)[:, None], single, xp.where(chosen, steps, 0))
        is_first = (rows == 0)[:, None] & (clock.step == state.first)
        steps = xp.where(is_first[:, None], 0, steps)
        if box is not None:
            steps = xp.where(clip(x + steps, box) == x, -steps, steps)
            steps = xp.where(counts > 0, (x + xp.abs(steps)) % counts - x, steps)
        return Draws(self.domain.nearest(x + steps))

    def learn(self, state: SwapsState, clock: Clock, cloud: Cloud) -> SwapsState:
        evaluated = Archive.of(cloud.points(), cloud.outcome)
        handover, better = state.handover.keep_best(evaluated)
        idle = xp.where(better, 0, state.idle + len(evaluated.values))
        return replace(state, handover=handover, idle=idle)

    def finding(self, state: SwapsState) -> Finding:
        """The best point. Without real variables, one with no better neighbour is a minimum."""
        over = state.idle >= _MOST_CHANGES * len(self._neighbours)
        failed = state.handover.value == np.inf
        end = End.CONVERGED if self.domain.is_discrete else End.DONE
        return Finding(first_end({End.ROUGH: over & failed, end: over}), state.handover)
