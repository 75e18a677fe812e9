"""The swaps phase: change a few integers or categories of the best point, and keep any gain.

A population soon commits to its choices. Taking one item out and putting another in, as a
limit often demands, then needs several changes at once.
"""

from typing import Annotated, cast

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Array, Indices, Integer, Points, Values
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import End, Finding, Goal, Handover, Phase, first_end
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.kinds import Kinds

_MOST_CHANGES = 4  # Points take turns to change 1 to so many variables.


@pytree
class SwapsState:
    """The best point, and how long it has been the best."""

    handover: Handover = saved("run")
    unimproved: Integer = saved("idle")  # points in a row with nothing better
    first: Integer = saved("first")  # the clock's step at the start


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
    def _kinds(self) -> Kinds:
        return cast(Kinds, self.domain.kinds)

    @property
    def _neighbours(self) -> np.ndarray:
        """(n, 2): the coordinate and the step of each point that differs by one choice."""
        kinds = self._kinds
        steps = (range(1, count) if count else (1, -1) for count in kinds.categories)
        whole = ((k, own) for k, own in enumerate(steps) if kinds.whole[k])
        return np.array([(k, step) for k, own in whole for step in own or [0]])

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> SwapsState:
        count = xp.zeros_like(handover.x[0], np.int32)
        return SwapsState(handover, count, count + clock.step)

    def draw(self, state: SwapsState, clock: Clock, rows: Indices) -> Draws:
        """The start itself comes first. Single changes go by turns, and others by chance."""
        x, box = state.handover.x, self.domain.box
        turn, others = divmod(clock.step * self.size + rows[:, None], _MOST_CHANGES)
        neighbours = xp.of(turn).asarray(self._neighbours.T)
        axis, step = neighbours[:, turn[:, None] % len(self._neighbours)]
        single = xp.where(np.arange(len(x))[:, None] == axis, step, 0).astype(x.dtype)
        draws = sampling.normal(clock.stream, clock.step, rows, 3 * len(x))
        several = self._random_steps(state.handover, draws.astype(x.dtype), others + 1)
        steps = xp.where((others == 0)[:, None], single, several)
        is_first = (rows == 0)[:, None] & (clock.step == state.first)
        steps = xp.where(is_first[:, None], 0, steps)
        if (
            box is not None
        ):  # An integer turns back at a bound, and a category wraps round.
            counts = np.array(self._kinds.categories, x.dtype)[:, None]
            steps = xp.where(clip(x + steps, box) == x, -steps, steps)
            steps = xp.where(counts > 0, (x + xp.abs(steps)) % counts - x, steps)
        return Draws(self.domain.nearest(x + steps))

    def _random_steps(
        self, start: Handover, draws: Annotated[Array, "n 3*d lanes"], changes: Values
    ) -> Points:
        """Steps in so many whole coordinates, from three normal draws for each coordinate."""
        d, is_whole = len(start.x), self._kinds.is_whole[:, None]
        lots, normals, powers = draws[:, :d], draws[:, d : 2 * d], draws[:, 2 * d :]
        # The coordinates with the lowest lots change.
        lots = xp.where(is_whole, lots, np.inf)
        place = xp.minimum(changes, d)[:, None] - 1
        last = xp.take_along_axis(xp.sort(lots, axis=1), place, axis=1)
        # An integer's step is anything from 1 to its width. A category takes any other value.
        shares = xp.ndtr(powers)
        counts = np.array(self._kinds.categories, draws.dtype)[:, None]
        sizes = xp.maximum(xp.round(xp.abs(normals) * start.widths**shares), 1)
        choices, integers = xp.ceil(shares * (counts - 1)), xp.copysign(sizes, normals)
        steps = xp.where(counts > 0, choices, integers)
        return xp.where(is_whole & (lots <= last), steps, 0)

    def learn(self, state: SwapsState, clock: Clock, cloud: Cloud) -> SwapsState:
        evaluated = Archive.of(cloud.points(), cloud.outcome)
        handover, better = state.handover.keep_best(evaluated)
        unimproved = xp.where(better, 0, state.unimproved + len(evaluated.values))
        return replace(state, handover=handover, unimproved=unimproved)

    def finding(self, state: SwapsState) -> Finding:
        """The best point. Without real variables, one with no better neighbour is a minimum."""
        over = state.unimproved >= _MOST_CHANGES * len(self._neighbours)
        failed = state.handover.value == np.inf
        end = End.CONVERGED if self.domain.is_discrete else End.DONE
        return Finding(first_end({End.ROUGH: over & failed, end: over}), state.handover)
