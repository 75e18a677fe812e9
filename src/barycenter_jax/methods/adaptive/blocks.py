"""A phase whose long queries are evaluated a block at a time, and only where they are needed.

In many dimensions a whole stencil has d^2 numbers, and most of its rows are seldom of use.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, cast

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import Indices, Integer, Points, Table, Values, Vector
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.phase import Finding, Goal, Handover, Phase
from barycenter_jax.methods.protocol import Clock, StateT
from barycenter_jax.problem.constraints import Outcome

# A block has about so many numbers, which stay in cache. A stencil takes at least so many
# blocks, since compiled code evaluates a whole one for the few points of a line search.
_NUMBERS, _FEWEST_BLOCKS, _FEWEST_ROWS = 2**17, 4, 16


def block_rows(dimension: int) -> int:
    """The rows of a block, where the driver leaves that to the method."""
    rows = dimension + 3  # of forward differences
    blocks = max(math.ceil(rows * dimension / _NUMBERS), _FEWEST_BLOCKS)
    return max(math.ceil(rows / blocks), _FEWEST_ROWS)


@pytree
class BlocksState(Generic[StateT]):
    """The phase's own state, and how far its present query has come."""

    own: StateT
    query: Integer = saved("blocks/query")
    # For each of its rows, how many of the rows up to there are needed.
    ranks: Values = saved("blocks/ranks")
    done: Integer = saved("blocks/done")  # of those
    values: Table = saved("blocks/values")  # NaN where none has come


@pytree
class Blocks(Phase[BlocksState]):
    """The `phase` in asks of so many `rows`.

    Its queries must draw any rows, (n, lanes), and learn from the values alone.
    """

    phase: Phase
    rows: int = static()
    functions: int = static()  # f, and the rows of its constraints

    @property
    def size(self) -> int:
        return self.rows

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> BlocksState:
        return self._offer(self.phase.start(handover, goal, clock), 0, handover.x)

    def length(self, state: BlocksState) -> Integer:
        return xp.minimum(state.ranks[-1] - state.done, self.rows)

    def needs(self, state: BlocksState) -> Values:
        return np.arange(self.rows)[:, None] < self.length(state)

    def draw(self, state: BlocksState, clock: Clock, rows: Indices) -> Draws:
        places = xp.minimum(state.done + rows[:, None] + 1, state.ranks[-1])
        own_rows = lanes.each(xp.searchsorted, state.ranks, places)

        def points(query: Any) -> Callable[[], Points]:
            rows = xp.minimum(own_rows, query.size - 1)
            return lambda: query.draw(state.own, clock, rows).points

        return Draws(lanes.choose(state.query, list(map(points, self.phase.queries))))

    def learn(self, state: BlocksState, clock: Clock, cloud: Cloud) -> BlocksState:
        """Stores the block's values. The phase learns once its query is complete."""
        places = state.ranks - state.done - 1
        is_needed = state.ranks > xp.concatenate([0 * places[:1], state.ranks[:-1]])
        is_new = is_needed & (places >= 0) & (places < self.rows)
        new = lanes.pick(cloud.outcome.table, xp.clip(places, 0, self.rows - 1))
        state = replace(
            state,
            done=state.done + self.length(state),
            values=lanes.where_rows(is_new, new, state.values),
        )
        is_complete, now = state.done == state.ranks[-1], state.query
        for index, query in enumerate(self.phase.queries):

            def learn(old: BlocksState, index: int = index, query: Any = query) -> Any:
                outcome = Outcome.of_table(old.values[: query.size])
                told = Stored(Draws(cast(Points, None)), outcome)
                own = query.learn(old.own, clock, told)
                return self._offer(own, index + 1, old.values[0])

            state = lanes.if_any(is_complete & (now == index), learn, state)
        return state

    def finding(self, state: BlocksState) -> Finding:
        return self.phase.finding(state.own)

    def is_running(self, state: BlocksState) -> Any:
        return self.phase.is_running(state.own)

    def _offer(self, own: Any, index: int, like: Vector) -> BlocksState:
        """The state at the start of the phase's query number `index`, counted in a ring."""
        queries, zero = self.phase.queries, xp.zeros_like(like[0], np.int32)
        query, longest = queries[index % len(queries)], max(q.size for q in queries)
        ranks = xp.cumsum(query.needs(own) + zero, axis=0, dtype=np.int32)
        ranks = ranks[np.minimum(np.arange(longest), query.size - 1)]
        values = xp.broadcast_to(np.nan * like[0], (longest, self.functions, len(zero)))
        return BlocksState(own, zero + index % len(queries), ranks, zero, values)
