"""The survey: passes that measure the curvature, until it is known along every row.

Each pass makes the frame conjugate, sets its rows to a length that stands clear of the
noise, and moves its centre to the minimum. So correlation and rounding cost passes, and
not accuracy. A row that never comes clear is a direction that the data leave open.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.base.lanes import select
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import pytree, static
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive import stencil
from barycenter_jax.methods.adaptive.phase import (
    End,
    Finding,
    Handover,
    diagonal,
    first_end,
)
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.errors import pattern
from barycenter_jax.methods.errors.loss import Loss
from barycenter_jax.methods.errors.pattern import Reading
from barycenter_jax.methods.protocol import Clock, Query
from barycenter_jax.problem.bounds import clip
from barycenter_jax.problem.domain import Domain

PASSES = 6
_CLEARANCE = 200  # times the noise, by which a row should bend f
_AMPLIFIED = 3  # the noise of a second difference, over that of a value
# A curvature that is so many times its own doubt is known, to 2.5% of an error bar; or
# is at least good enough to take its row out of the others.
_KNOWN, _USABLE = 20, 4
_CENTRED = 0.02  # of a row's bend: what is left to gain at a centre that need not move
_NEAR = 0.25  # of the rise: x is within half an error of the minimum
_KINKED = 0.08  # of a second difference. At a kink, the excess is minus a sixth of it.
_CHANCE = 10  # the most by which the noise's samples may fall short of it
_FEWEST_GRID_STEPS = 2  # of the grid, in a row
_SHORTER = 0.1  # the most by which a pass shortens a row


@pytree
class SurveyState:
    start: Handover  # the answer, with a step for each axis
    centre: Array
    frame: Array
    held: Array  # the coordinates that are not varied
    noise: Array
    passes: Array
    end: Array
    # What the last pass found. A known row has unit curvature, and is conjugate to the rest.
    rows: Array
    is_known: Array


class _Conjugate(NamedTuple):
    """New rows, as combinations of the frame's, with their curvatures."""

    weights: Array
    curvatures: Array
    uncertainties: Array  # by how much those may be wrong
    least_uncertainties: Array  # were the frame conjugate already

    @classmethod
    def of(cls, reading: Reading, noise: Array) -> Self:
        """Symmetric Gaussian elimination, which passes over a pivot that is in doubt."""
        d, excess = len(reading.slopes), xp.abs(reading.excess)
        index, own = np.arange(d), _diagonal_of(reading.curvature) + reading.excess
        # A gain g above the floor of a bent valley makes f curve along it by about
        # sqrt(2 g excess). That can pass for the curvature only where the excess leads.
        gains = xp.where(own > 0, reading.slopes * (reading.slopes / own), 0) / 2
        aside = xp.sqrt(2 * (gains.sum(axis=0) - gains)) * xp.sqrt(excess)
        left = xp.abs(reading.sixth) + aside * xp.fmin(excess / xp.abs(own), 1)

        def uncertainties(weights: Array) -> Array:
            # Terms of higher order stay in the mixed differences, so they come in by pairs.
            sizes = xp.abs(weights)
            pairs = xp.sum(sizes * excess, axis=1) * (sizes.sum(axis=1) - 1)
            return _AMPLIFIED * noise * xp.sum(sizes**2, axis=1) + 2 * pairs + left

        def eliminate(row: Array, carry: Any) -> Any:
            weights, curvature = carry
            pivot = curvature[row, row]
            acts = (pivot > _USABLE * uncertainties(weights)[row]) & (index != row)[
                :, None
            ]
            shares = xp.where(acts, curvature[row] / pivot, 0)
            curvature = curvature - shares[:, None] * curvature[row]
            curvature = curvature - shares[None] * curvature[:, row][:, None]
            return weights - shares[:, None] * weights[row], curvature

        first = diagonal(xp.ones_like(excess)), reading.curvature
        weights, curvature = xp.fori_loop(d, eliminate, varying_like(first, reading))
        least = _AMPLIFIED * noise + left
        return cls(
            weights,
            _diagonal_of(curvature),
            lanes.stored(uncertainties(weights)),
            least,
        )


def _diagonal_of(matrix: Array) -> Array:
    return matrix.diagonal().T


@pytree
class Survey(Query):
    domain: Domain
    loss: Loss
    dimension: int = static()

    @property
    def size(self) -> int:
        return pattern.size(self.dimension)

    @property
    def queries(self) -> tuple[Query, ...]:
        return (self,)

    def after(self, scaled: Finding) -> SurveyState:
        """The first state, from what the scale phase found at the answer."""
        handover = scaled.handover
        x, count = handover.x, xp.zeros_like(handover.rounding_error, np.int32)
        held = self._held(x, handover)
        steps = xp.where(held, 0, handover.steps)
        is_cut = (scaled.end == End.NOT_YET.value) | ~xp.isfinite(handover.value)
        end = first_end({End.ROUGH: is_cut, End.DONE: ~steps.any(axis=0)})
        frame = diagonal(steps)
        return SurveyState(
            handover, x, frame, held, 0 * x[0], count, end, 0 * frame, x < x
        )

    def is_running(self, state: SurveyState) -> Array:
        return state.end == End.NOT_YET.value

    def draw(self, state: SurveyState, clock: Clock, rows: Array) -> Draws:
        centre, frame, grid = self._laid_out(state)
        return Draws(clip(centre + pattern.moves(frame, grid), self.domain.box)[rows])

    def needs(self, state: SurveyState) -> Array:
        return pattern.uses(state.frame.any(axis=1))

    def learn(self, state: SurveyState, clock: Clock, cloud: Cloud) -> SurveyState:
        start, has_row = state.start, state.frame.any(axis=1)
        centre, frame, grid = lanes.stored(self._laid_out(state))
        reading = lanes.stored(Reading.of(cloud.outcome.values, has_row))
        # Five samples of the noise may all be small by chance, though not by far. The blur
        # may be far larger: it includes the rounding of x, from which the grid is free.
        least = xp.fmin(start.rounding_error, _CHANCE * reading.noise)
        least = xp.maximum(least, start.precision * xp.abs(start.value))
        noise = xp.fmax(reading.noise, xp.maximum(state.noise / 2, least))
        rise = self.loss.rise(start.value, xp.count(has_row))
        aim = xp.fmax(_CLEARANCE * noise, rise * start.precision**0.5)
        weights, curvatures, uncertainties, least_uncertainties = _Conjugate.of(
            reading, noise
        )
        is_known = curvatures > _KNOWN * uncertainties
        rows = lanes.matmul(weights, frame)

        # Newton's step along the rows that are known, and what it would gain.
        slopes = xp.sum(weights * reading.slopes, axis=1)
        step = lanes.stored(xp.where(is_known, -slopes / curvatures, 0))
        gains = -step * slopes / 2
        is_far = start.value - reading.value + gains.sum(axis=0) > _NEAR * rise + aim
        # The centre stays on the grid, so it cannot take a step of less than the grid's.
        grid_steps = xp.abs(_diagonal_of(rows)) / grid
        within_reach = xp.where(xp.abs(step) * grid_steps >= 1, gains, 0)
        is_centred = within_reach.sum(axis=0) <= _CENTRED * aim

        bend = _diagonal_of(reading.curvature) + reading.excess
        excess = xp.maximum(reading.excess - _AMPLIFIED * noise, 0)
        factors = xp.minimum(
            xp.sqrt(aim / xp.maximum(xp.abs(curvatures), _AMPLIFIED * noise)),
            (aim / excess) ** 0.25,
        )
        factors = xp.where(reading.failed, _SHORTER, xp.maximum(factors, _SHORTER))
        # A shorter row would lose its own coordinate on the grid.
        factors = xp.maximum(factors, xp.fmin(_FEWEST_GRID_STEPS / grid_steps, 1))
        # The points of a longer row would be rounded by as much as the others bend f.
        lengths = xp.where(start.steps > 0, xp.abs(rows) / start.steps, 0).max(axis=1)
        room = start.precision ** (-2 / 3) / lengths

        # A row is open if a higher order bends it most, or if nothing does at any length.
        is_bent = (excess > bend / 2) & (
            curvatures + uncertainties < _USABLE * least_uncertainties
        )
        is_open = is_bent & (factors > 0.7) | (room < 2)
        is_kinked = reading.excess < -_KINKED * xp.abs(bend) - _AMPLIFIED * noise
        is_saddle = curvatures < -_KNOWN * uncertainties
        is_rough = (reading.failed | is_kinked | is_saddle).any(axis=0)
        is_last = state.passes + 1 >= PASSES
        is_clear = (is_known | is_open | ~has_row).all(axis=0) | is_last
        is_off = is_far | ~xp.isfinite(reading.value)
        if (violations := cloud.outcome.violations()) is not None:
            is_off = is_off | ((violations > 0) & self.needs(state)).any(axis=0)
        end = first_end(
            {
                End.ROUGH: is_off,
                End.DONE: is_clear & is_centred & ~is_rough,
                End.STUCK: is_last,
            }
        )
        later = replace(
            state,
            centre=clip(centre + lanes.weighted(step, rows), self.domain.box),
            frame=xp.where(has_row, xp.minimum(factors, room), 0)[:, None] * rows,
            noise=noise,
            passes=state.passes + 1,
            end=end,
            rows=rows * xp.rsqrt(xp.where(is_known, curvatures, aim))[:, None],
            is_known=is_known,
        )
        return self._clear_of_bounds(later)

    def _held(self, x: Array, start: Handover) -> Array:
        """Coordinates that cannot vary, or that a bound leaves no room to."""
        held, box = ~self.domain.is_real(x), self.domain.box
        if box is None:
            return held
        return held | (xp.minimum(x - box.lower, box.upper - x) <= start.steps)

    def _clear_of_bounds(self, state: SurveyState) -> SurveyState:
        """Holds a coordinate whose minimum has turned out to lie on a bound."""
        if self.domain.box is None:
            return state
        held = state.held | self._held(state.centre, state.start)
        frame = diagonal(xp.where(held, 0, state.start.steps))
        again = (held != state.held).any(axis=0) & self.is_running(state)
        return select(again, replace(state, held=held, frame=frame), state)

    def _laid_out(self, state: SurveyState) -> tuple[Array, Array, Array]:
        """The centre and the frame, within the bounds and on a grid; and its step."""
        centre, frame, box = state.centre, state.frame, self.domain.box
        if box is not None:
            ends = pattern.REACH * frame, -pattern.REACH * frame
            room = xp.minimum(*(stencil.room(centre, end, box) for end in ends))
            frame = frame * xp.minimum(room, 1)[:, None]
        precision = xp.maximum(state.start.precision, self.domain.resolution)
        reach = xp.abs(centre) + pattern.REACH * xp.abs(frame).max(axis=0)
        grid = xp.spacing(reach) * (precision / np.finfo(centre.dtype).eps)
        centre = xp.where(state.held, centre, pattern.on_grid(centre, grid))
        return centre, pattern.on_grid(frame, grid), grid
