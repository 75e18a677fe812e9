"""The survey: passes that measure the curvature, until it is known along every row.

Each pass makes the frame conjugate, sets its rows to a length that stands clear of the
noise, and moves its centre to the minimum. So correlation and rounding cost passes, and
not accuracy. A row that never comes clear is a direction that the data leave open.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import pytree, select, static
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
from barycenter_jax.methods.protocol import Beat, Clock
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
_FEWEST_NOTCHES = 2  # of the grid, in a row
_SHORTER = 0.1  # the most by which a pass shortens a row


@pytree
class Surveying:
    start: Handover  # the answer, with a step for each axis
    centre: jax.Array
    frame: jax.Array
    held: jax.Array  # the coordinates that are not varied
    noise: jax.Array
    passes: jax.Array
    end: jax.Array
    # What the last pass found. A known row has unit curvature, and is conjugate to the rest.
    rows: jax.Array
    is_known: jax.Array


class _Conjugate(NamedTuple):
    """New rows, as combinations of the frame's, with their curvatures."""

    weights: jax.Array
    curvatures: jax.Array
    doubts: jax.Array  # by how much those may be wrong
    least_doubts: jax.Array  # were the frame conjugate already

    @classmethod
    def of(cls, reading: Reading, noise: jax.Array) -> Self:
        """Symmetric Gaussian elimination, which passes over a pivot that is in doubt."""
        d, excess = len(reading.slopes), jnp.abs(reading.excess)
        index, own = jnp.arange(d), _diagonal_of(reading.curvature) + reading.excess
        # A gain g above the floor of a bent valley makes f curve along it by about
        # sqrt(2 g excess). That can pass for the curvature only where the excess leads.
        gains = jnp.where(own > 0, reading.slopes * (reading.slopes / own), 0) / 2
        aside = jnp.sqrt(2 * (gains.sum(axis=0) - gains)) * jnp.sqrt(excess)
        left = jnp.abs(reading.sixth) + aside * jnp.fmin(excess / jnp.abs(own), 1)

        def doubts(weights: jax.Array) -> jax.Array:
            # Terms of higher order stay in the mixed differences, so they come in by pairs.
            sizes = jnp.abs(weights)
            pairs = jnp.sum(sizes * excess, axis=1) * (sizes.sum(axis=1) - 1)
            return _AMPLIFIED * noise * jnp.sum(sizes**2, axis=1) + 2 * pairs + left

        def eliminate(row: jax.Array, carry: Any) -> Any:
            weights, curvature = carry
            pivot = curvature[row, row]
            acts = (pivot > _USABLE * doubts(weights)[row]) & (index != row)[:, None]
            shares = jnp.where(acts, curvature[row] / pivot, 0)
            curvature -= shares[:, None] * curvature[row]
            curvature -= shares[None] * curvature[:, row][:, None]
            return weights - shares[:, None] * weights[row], curvature

        first = diagonal(jnp.ones_like(excess)), reading.curvature
        weights, curvature = jax.lax.fori_loop(
            0, d, eliminate, varying_like(first, reading)
        )
        least = _AMPLIFIED * noise + left
        return cls(
            weights, _diagonal_of(curvature), lanes.stored(doubts(weights)), least
        )


def _diagonal_of(matrix: jax.Array) -> jax.Array:
    return jnp.diagonal(matrix).T


@pytree
class Survey(Beat):
    domain: Domain
    loss: Loss
    dimension: int = static()

    @property
    def size(self) -> int:
        return pattern.size(self.dimension)

    @property
    def beats(self) -> tuple[Beat, ...]:
        return (self,)

    def after(self, scaled: Finding) -> Surveying:
        """The first state, from what the scale phase found at the answer."""
        handover = scaled.handover
        x, count = handover.x, jnp.zeros_like(handover.blur, jnp.int32)
        held = self._held(x, handover)
        steps = jnp.where(held, 0, handover.steps)
        is_cut = (scaled.end == End.NOT_YET.value) | ~jnp.isfinite(handover.value)
        end = first_end({End.ROUGH: is_cut, End.DONE: ~steps.any(axis=0)})
        frame = diagonal(steps)
        return Surveying(
            handover, x, frame, held, 0 * x[0], count, end, 0 * frame, x < x
        )

    def is_running(self, state: Surveying) -> jax.Array:
        return state.end == End.NOT_YET.value

    def draw(self, state: Surveying, clock: Clock, rows: jax.Array) -> Draws:
        centre, frame, grid = self._laid_out(state)
        return Draws(clip(centre + pattern.moves(frame, grid), self.domain.box)[rows])

    def needs(self, state: Surveying) -> jax.Array:
        return pattern.uses(state.frame.any(axis=1))

    def learn(self, state: Surveying, clock: Clock, cloud: Cloud) -> Surveying:
        start, has_row = state.start, state.frame.any(axis=1)
        centre, frame, grid = lanes.stored(self._laid_out(state))
        reading = lanes.stored(Reading.of(cloud.outcome.values, has_row))
        # Five samples of the noise may all be small by chance, though not by far. The blur
        # may be far larger: it includes the rounding of x, from which the grid is free.
        least = jnp.fmin(start.blur, _CHANCE * reading.noise)
        least = jnp.maximum(least, start.grain * jnp.abs(start.value))
        noise = jnp.fmax(reading.noise, jnp.maximum(state.noise / 2, least))
        rise = self.loss.rise(start.value, has_row.sum(axis=0))
        aim = jnp.fmax(_CLEARANCE * noise, rise * start.grain**0.5)
        weights, curvatures, doubts, least_doubts = _Conjugate.of(reading, noise)
        is_known = curvatures > _KNOWN * doubts
        rows = lanes.matmul(weights, frame)

        # Newton's step along the rows that are known, and what it would gain.
        slopes = jnp.sum(weights * reading.slopes, axis=1)
        step = lanes.stored(jnp.where(is_known, -slopes / curvatures, 0))
        gains = -step * slopes / 2
        is_far = start.value - reading.value + gains.sum(axis=0) > _NEAR * rise + aim
        # The centre stays on the grid, so it cannot take a step of less than a notch.
        notches = jnp.abs(_diagonal_of(rows)) / grid
        within_reach = jnp.where(jnp.abs(step) * notches >= 1, gains, 0)
        is_centred = within_reach.sum(axis=0) <= _CENTRED * aim

        bend = _diagonal_of(reading.curvature) + reading.excess
        excess = jnp.maximum(reading.excess - _AMPLIFIED * noise, 0)
        factors = jnp.minimum(
            jnp.sqrt(aim / jnp.maximum(jnp.abs(curvatures), _AMPLIFIED * noise)),
            (aim / excess) ** 0.25,
        )
        factors = jnp.where(reading.failed, _SHORTER, jnp.maximum(factors, _SHORTER))
        # A shorter row would lose its own coordinate on the grid.
        factors = jnp.maximum(factors, jnp.fmin(_FEWEST_NOTCHES / notches, 1))
        # The points of a longer row would be rounded by as much as the others bend f.
        lengths = jnp.where(start.steps > 0, jnp.abs(rows) / start.steps, 0).max(axis=1)
        room = start.grain ** (-2 / 3) / lengths

        # A row is open if a higher order bends it most, or if nothing does at any length.
        is_bent = (excess > bend / 2) & (curvatures + doubts < _USABLE * least_doubts)
        is_open = is_bent & (factors > 0.7) | (room < 2)
        is_kinked = reading.excess < -_KINKED * jnp.abs(bend) - _AMPLIFIED * noise
        is_saddle = curvatures < -_KNOWN * doubts
        is_rough = (reading.failed | is_kinked | is_saddle).any(axis=0)
        is_last = state.passes + 1 >= PASSES
        is_clear = (is_known | is_open | ~has_row).all(axis=0) | is_last
        is_off = is_far | ~jnp.isfinite(reading.value)
        if (violations := cloud.outcome.violations()) is not None:
            is_off |= ((violations > 0) & self.needs(state)).any(axis=0)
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
            frame=jnp.where(has_row, jnp.minimum(factors, room), 0)[:, None] * rows,
            noise=noise,
            passes=state.passes + 1,
            end=end,
            rows=rows * jax.lax.rsqrt(jnp.where(is_known, curvatures, aim))[:, None],
            is_known=is_known,
        )
        return self._clear_of_bounds(later)

    def _held(self, x: jax.Array, start: Handover) -> jax.Array:
        """Coordinates that cannot vary, or that a bound leaves no room to."""
        held, box = ~self.domain.is_real(x), self.domain.box
        if box is None:
            return held
        return held | (jnp.minimum(x - box.lower, box.upper - x) <= start.steps)

    def _clear_of_bounds(self, state: Surveying) -> Surveying:
        """Holds a coordinate whose minimum has turned out to lie on a bound."""
        if self.domain.box is None:
            return state
        held = state.held | self._held(state.centre, state.start)
        frame = diagonal(jnp.where(held, 0, state.start.steps))
        again = (held != state.held).any(axis=0) & self.is_running(state)
        return select(again, replace(state, held=held, frame=frame), state)

    def _laid_out(self, state: Surveying) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The centre and the frame, within the bounds and on a grid; and its step."""
        centre, frame, box = state.centre, state.frame, self.domain.box
        if box is not None:
            ends = pattern.REACH * frame, -pattern.REACH * frame
            room = jnp.minimum(*(stencil.room(centre, end, box) for end in ends))
            frame *= jnp.minimum(room, 1)[:, None]
        grain = jnp.maximum(state.start.grain, self.domain.resolution)
        reach = jnp.abs(centre) + pattern.REACH * jnp.abs(frame).max(axis=0)
        grid = jnp.spacing(reach) * (grain / jnp.finfo(centre.dtype).eps)
        centre = jnp.where(state.held, centre, pattern.on_grid(centre, grid))
        return centre, pattern.on_grid(frame, grid), grid
