"""The scale phase: for each axis, the shortest step that stands clear of rounding and noise.

A long step can leave the data or saturate, and what it learns there is false. A short one
needs no such care. x itself is tested twice, which shows any noise.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved, static
from barycenter_jax.methods.adaptive import stencil
from barycenter_jax.methods.adaptive.archive import Archive, table
from barycenter_jax.methods.adaptive.phase import (
    End,
    Finding,
    Handover,
    Phase,
    diagonal,
    first_end,
)
from barycenter_jax.methods.adaptive.stencil import Stencil
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.domain import Domain

_ROUNDS = 10
_LEAP = 1e3  # the most by which a round changes a step
_CLOSE_ENOUGH = 6.0  # Within this factor, a parabola is trusted to say the rest.
_CLEAR_OF_NOISE = 1.5  # Noise bends a short step too; one sample proves little.
_FURTHEST = 1e6  # times |x| or 1: where the hunt for any effect of an axis ends
_UNSEEN = 4  # roundings, below which a step has had no effect
_ROUNDINGS = 30  # by which two tests of one point may differ without noise
_WAY = 0.3  # the share of the way that the slope points, which is worth a first look
_NARROW_GRAIN = float(np.finfo(np.float32).eps)


@pytree
class Scaling:
    handover: Handover = saved("run")
    steps: jax.Array = saved("steps")
    too_short: jax.Array = saved("too short")
    too_long: jax.Array = saved("too long")
    sides: jax.Array = saved("sides")  # 1 or -1 where f fails on the other one
    due: jax.Array = saved("due")  # the axes that are still in doubt
    slopes: jax.Array = saved("slopes")  # of f, over a step
    close: jax.Array = saved("close")  # the changes from x to the close pair
    centre: Archive = saved("centre")
    is_stale: jax.Array = saved("stale")  # whether those two must be tested again
    rounds: jax.Array = saved("rounds")
    end: jax.Array = saved("end")


@pytree
class Scale(Phase):
    domain: Domain
    dimension: int = static()

    @property
    def size(self) -> int:
        return 2 + stencil.size(self.dimension)

    def start(self, handover: Handover, clock: Clock) -> Scaling:
        x, zero = handover.x, jnp.zeros_like(handover.x)
        due = self.domain.is_real(x)
        first = self._shortest(handover.grain) * jnp.where(x == 0, 1, jnp.abs(x))
        first = jnp.maximum(first, jnp.finfo(x.dtype).tiny ** 0.75)
        count = jnp.zeros_like(x[0], jnp.int32)
        handover = replace(handover, steps=zero, blur=zero[0])
        steps = jnp.where(due, first, 0)
        centre = Archive.empty(1, x, self.domain.counts.rows)
        return Scaling(
            handover=handover,
            steps=steps,
            too_short=zero,
            too_long=zero + jnp.inf,
            sides=zero,
            due=due,
            slopes=zero,
            close=jnp.tile(table(centre.outcome), (2, 1, 1)),
            centre=centre,
            is_stale=count == 0,
            rounds=count,
            end=count,
        )

    def draw(self, state: Scaling, clock: Clock, rows: jax.Array) -> Draws:
        x = state.handover.x[None]
        points = self._stencil(state).points(state.handover.grain, self.domain)
        return Draws(jnp.concatenate([x, x, points])[rows])

    def needs(self, state: Scaling) -> jax.Array:
        again = state.is_stale[None]
        close = again & state.handover.x.any(axis=0)  # 0 has no rounding.
        return jnp.concatenate([again, again, state.due, state.due, close, close])

    def learn(self, state: Scaling, clock: Clock, cloud: Cloud) -> Scaling:
        values, tested = table(cloud.outcome), self._stencil(state)
        here = jnp.where(state.is_stale, values[0], table(state.centre.outcome)[0])
        known = [here[None], here[None], values[2:-2], here + state.close]
        values = jnp.where(state.is_stale, values, jnp.concatenate(known))
        changes = values[2:] - here
        handover, blurs = _observed(state.handover, values)
        slopes, bends = tested.differences(changes)

        # Judge each step by the function that it bends most.
        clear = stencil.clearance(handover.grain, handover.noisy)
        bent = (jnp.abs(bends) / (clear * blurs)).max(axis=1)
        fails = ~jnp.isfinite(changes[:-2]).all(axis=1).reshape(2, *bent.shape)
        factor = stencil.stretch(bent, slopes, blurs, clear)
        factor = jnp.where(fails.any(axis=0) | jnp.isnan(factor), 0, factor)
        rounding = _UNSEEN * jnp.where(
            handover.noisy, blurs, handover.grain * jnp.abs(here)
        )
        unseen = (jnp.abs(slopes) + jnp.abs(bends) <= rounding).all(axis=1)
        factor, unseen = lanes.stored((factor, unseen))
        turns = (fails[0] != fails[1]) & (tested.sides == 0)
        later = self._bracketed(state, jnp.where(turns, 1, factor), unseen, handover)

        # An axis is done once its step is about right, or can be no better.
        most = jnp.where(handover.noisy, _CLEAR_OF_NOISE, _CLOSE_ENOUGH)
        right = (factor > 1 / _CLOSE_ENOUGH) & (factor < most)
        right &= ~handover.noisy | (state.rounds > 0)
        ratio = later.steps / state.steps
        cornered = (ratio > 1 / _CLEAR_OF_NOISE) & (ratio < _CLEAR_OF_NOISE) & ~turns
        due = state.due & ~right & ~cornered & (state.rounds + 1 < _ROUNDS)
        due = lanes.stored(due)
        factor = jnp.clip(factor, 1 / _CLOSE_ENOUGH, _CLOSE_ENOUGH)
        found = state.due & ~due & ~unseen
        steps = jnp.where(found, factor * state.steps, handover.steps)
        slopes = factor * slopes[:, 0] / jnp.sqrt(clear * blurs[0])
        usable = jnp.isfinite(here).all(axis=0)
        over = ~due.any(axis=0) | ~usable
        sound = usable & steps.any(axis=0) & ~handover.noisy
        return replace(
            later,
            handover=replace(handover, steps=jnp.where(usable, steps, 0)),
            sides=jnp.where(turns, jnp.where(fails[0], -1, 1), state.sides),
            due=due,
            slopes=jnp.where(found & right, slopes, state.slopes),
            close=changes[-2:],
            centre=Archive.of_table(handover.x[None], here[None]),
            is_stale=handover.noisy | (handover.grain != state.handover.grain),
            rounds=state.rounds + 1,
            end=first_end({End.DONE: over & sound, End.ROUGH: over}),
        )

    def finding(self, state: Scaling) -> Finding:
        """Where an axis has a slope, that says how far it is worth looking."""
        handover = state.handover
        aim = stencil.clearance(handover.grain, handover.noisy) * handover.blur
        way = _WAY * jnp.sqrt(jnp.mean(state.slopes**2, axis=0) / aim)
        widths = handover.steps * jnp.fmax(way, 1)
        measured = (state.slopes != 0) & (widths > 0) & (widths < jnp.inf)
        widths = jnp.where(measured, widths, handover.widths)
        return Finding(state.end, replace(handover, widths=widths))

    def _shortest(self, grain: jax.Array) -> jax.Array:
        """The first step, for an x of 1."""
        return jnp.maximum(grain, self.domain.resolution) ** (1 / 3)

    def _stencil(self, state: Scaling) -> Stencil:
        steps = diagonal(state.steps)
        return Stencil.of(state.handover.x, steps, state.sides, self.domain.box)

    def _bracketed(
        self, state: Scaling, factor: jax.Array, unseen: jax.Array, handover: Handover
    ) -> Scaling:
        """The next steps: by that factor, or by bisection if it would leave the bracket."""
        x, steps, box = jnp.abs(handover.x), state.steps, self.domain.box
        # What was judged at another grain no longer holds.
        same = handover.grain == state.handover.grain
        short = jnp.where((factor > 1) & same, steps, state.too_short)
        long = jnp.where((factor < 1) & same, steps, state.too_long)
        wanted = steps * jnp.clip(factor, 1 / _LEAP, _LEAP)
        # x may be tiny by accident, and then says no more than 0 does.
        hunt = jnp.where(state.rounds > 0, self._shortest(handover.grain), 0)
        hunt = jnp.maximum(_LEAP * steps, hunt)
        wanted = jnp.where(
            unseen, jnp.minimum(hunt, _FURTHEST * jnp.maximum(x, 1)), wanted
        )
        inside = (wanted > short) & (wanted < long) | (long == jnp.inf) | (short == 0)
        wanted = jnp.where(inside, wanted, jnp.sqrt(short) * jnp.sqrt(long))
        grain = jnp.maximum(handover.grain, self.domain.resolution)
        wanted = jnp.maximum(wanted, _UNSEEN * grain * x)
        if box is not None:
            wanted = jnp.minimum(wanted, box.upper / 4 - box.lower / 4)
        steps = jnp.where(state.due, wanted, steps)
        return replace(state, steps=steps, too_short=short, too_long=long)


def _observed(handover: Handover, values: jax.Array) -> tuple[Handover, jax.Array]:
    """With the value at x, its grain and its noise; and the blur of each function."""
    here, own, grain = values[0], values[:, 0], handover.grain
    varied = (jnp.isfinite(own - own[0]) & (own != own[0])).any(axis=0)
    if own.dtype == jnp.float64:  # It may have been computed in float32.
        narrow = (own.astype(jnp.float32) == own) | jnp.isnan(own)
        grain = jnp.where(varied & narrow.all(axis=0), _NARROW_GRAIN, grain)
    apart = jnp.abs(values[1] - here)
    apart = jnp.where(jnp.isfinite(apart), apart, 0)
    noisy = handover.noisy | (apart[0] > _ROUNDINGS * grain * jnp.abs(here[0]))
    blurs = jnp.maximum(stencil.blur(here, values - here, grain), apart)
    # Noise may be small by chance, so its largest sample counts.
    blurs = blurs.at[0].max(jnp.where(noisy, handover.blur, 0))
    blurs = lanes.materialize(blurs)
    centre = Archive.of_table(handover.x[None], values[:1])
    return replace(
        handover.moved(centre),
        blur=jnp.where(jnp.isfinite(blurs[0]), blurs[0], 0),
        grain=grain,
        noisy=noisy,
        varied=handover.varied | varied,
    ), blurs
