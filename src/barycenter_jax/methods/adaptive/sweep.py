"""The sweep phase: a search along one axis at a time, from the best point.

A grid covers the axis. Its lowest dips, other than the one that the point is in, are narrowed
down by bisection, and the point jumps to the best if that is lower. Where f is about a sum over
its coordinates, this finds the best of very many minima.
"""

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes, xp
from barycenter_jax.base.pytrees import pytree, replace, saved, static
from barycenter_jax.base.types import (
    Flag,
    Indices,
    Integer,
    Mask,
    Points,
    Scalar,
    Values,
    Vector,
)
from barycenter_jax.methods.archive import Archive
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.phase import End, Finding, Goal, Handover, Phase, first_end
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.domain import Domain

_DIPS = 4  # So many are narrowed down, with two points for each in a round.
_GRID_ROUNDS, _ROUNDS = 4, 7  # the rounds on each axis: for the grid, and in all
_GRID = 2 * _DIPS * _GRID_ROUNDS
_SPAN = 4  # The grid reaches so many widths to either side of the point.
_PATIENCE = 3  # After so many axes with no jump, f is taken to be no such sum.


@pytree
class SweepState:
    """The best point, and the search of one axis. Positions are in steps of the grid."""

    handover: Handover = saved("run")
    shift: Scalar = saved("shift")  # in (0, 1); it picks the first axis and moves grids
    rounds: Integer = saved("rounds")
    has_jumped: Flag = saved("jumped")
    grid_values: Values = saved("grid", level=True)
    dips: Values = saved("dips")  # their positions
    dip_values: Values = saved("dip values", level=True)  # inf for a missing dip


@pytree
class AxisSweep(Phase[SweepState]):
    """The phase. It ends after every axis, or sooner if the first few bring no jump."""

    domain: Domain
    dimension: int = static()

    is_short = True

    @property
    def size(self) -> int:
        return 2 * _DIPS

    def start(self, handover: Handover, goal: Goal, clock: Clock) -> SweepState:
        zero = xp.zeros_like(handover.x[0])
        normal = sampling.normal(clock.stream, clock.step, np.arange(1), 1)[0, 0]
        grid = xp.broadcast_to(zero, (_GRID, len(zero)))
        return SweepState(
            handover=handover,
            shift=zero + xp.ndtr(normal).astype(zero.dtype),
            rounds=zero.astype(np.int32),
            has_jumped=zero > 0,
            grid_values=grid,
            dips=grid[:_DIPS],
            dip_values=grid[:_DIPS],
        )

    def draw(self, state: SweepState, clock: Clock, rows: Indices) -> Draws:
        return Draws(self._points(state, _positions(state))[rows])

    def needs(self, state: SweepState) -> Values:
        """The rows that are no repeat, as rounding makes, and belong to the grid or a dip."""
        points = self._points(state, _positions(state))
        is_new = (points[1:] != points[:-1]).any(axis=1)
        is_dip = xp.concatenate([state.dip_values < np.inf] * 2)
        is_due = is_new & (is_dip[1:] | (state.rounds % _ROUNDS < _GRID_ROUNDS))
        return xp.concatenate([xp.ones_like(is_due[:1]), is_due])

    def learn(self, state: SweepState, clock: Clock, cloud: Cloud) -> SweepState:
        tested, turn = Archive.of(cloud.points(), cloud.outcome), state.rounds % _ROUNDS
        grid_values = xp.concatenate([state.grid_values[self.size :], tested.values])
        dips, values = lanes.select(
            turn < _GRID_ROUNDS,
            self._lowest_dips(state, grid_values),
            _bisect(state, tested.values),
        )
        final = xp.where(turn == _ROUNDS - 1, values, np.inf)
        handover, jumps = state.handover.keep_best(
            Archive(self._points(state, dips), final, None)
        )
        return replace(
            state,
            handover=replace(handover, varied=handover.keep_best(tested)[0].varied),
            rounds=state.rounds + 1,
            has_jumped=state.has_jumped | jumps,
            grid_values=grid_values,
            dips=dips,
            dip_values=values,
        )

    def finding(self, state: SweepState) -> Finding:
        axes = xp.where(
            state.has_jumped, self.dimension, min(self.dimension, _PATIENCE)
        )
        is_over = state.rounds >= _ROUNDS * axes
        return Finding(first_end({End.DONE: is_over}), state.handover)

    def _grid(self, state: SweepState) -> tuple[Mask, Vector, Vector]:
        """Which axis is swept; and each axis's first point and step."""
        x, d, box = state.handover.x, self.dimension, self.domain.box
        axis = (state.rounds // _ROUNDS + (state.shift * d).astype(np.int32)) % d
        low, high = x - _SPAN * state.handover.widths, x + _SPAN * state.handover.widths
        if box is not None:
            low, high = xp.maximum(low, box.lower), xp.minimum(high, box.upper)
        step = high / _GRID - low / _GRID
        return np.arange(d)[:, None] == axis, low + state.shift * d % 1 * step, step

    def _points(self, state: SweepState, positions: Values) -> Points:
        """The points at those positions on the swept axis."""
        is_swept, first, step = self._grid(state)
        moved = self.domain.nearest(first + positions[:, None] * step)
        return xp.where(is_swept, moved, state.handover.x)

    def _lowest_dips(self, state: SweepState, values: Values) -> tuple[Values, Values]:
        """The lowest dips' positions and values from the grid's values."""
        is_swept, first, step = self._grid(state)
        own = xp.where(is_swept, (state.handover.x - first) / step, 0).sum(axis=0)
        places = np.arange(_GRID, dtype=own.dtype)[:, None]
        is_own = xp.abs(places - own) <= 1
        edge = xp.full_like(values[:1], np.inf)
        padded = xp.concatenate([edge, values, edge])
        is_dip = (values < padded[:-2]) & (values <= padded[2:]) & ~is_own
        values = xp.where(is_dip, values, np.inf)
        dips, lowest = [], []
        for _ in range(_DIPS):  # A sort would go through the lanes one by one.
            lowest.append(lanes.materialize(values.min(axis=0)))
            first = xp.where(values == lowest[-1], places, _GRID).min(axis=0)
            dips.append(lanes.materialize(first))
            values = xp.where(places == dips[-1], np.inf, values)
        return xp.stack(dips), xp.stack(lowest)


def _positions(state: SweepState) -> Values:
    """The positions of this round: the next of the grid, or one on each side of each dip."""
    turn = (state.rounds % _ROUNDS).astype(state.dips.dtype)
    on_grid = 2 * _DIPS * turn + np.arange(2 * _DIPS, dtype=turn.dtype)[:, None]
    step = 2 ** (_GRID_ROUNDS - 1 - turn)
    beside = xp.concatenate([state.dips - step, state.dips + step])
    return xp.where(turn < _GRID_ROUNDS, on_grid, beside)


def _bisect(state: SweepState, tested: Values) -> tuple[Values, Values]:
    """Each dip's position and value, after it has moved to a lower side."""
    dips, least = state.dips, state.dip_values
    for side, values in zip(
        xp.split(_positions(state), 2), xp.split(tested, 2), strict=True
    ):
        is_lower = (values < least) & (least < np.inf)
        dips, least = xp.where(is_lower, side, dips), xp.where(is_lower, values, least)
    return dips, least
