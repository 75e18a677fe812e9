"""Asking for a phase's points a few at a time, and taking them back in any order."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import lanes
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import pytree, saved, select, static
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.phase import (
    End,
    Finding,
    Handover,
    Phase,
    is_better,
)
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.protocol import Beat, Caller, Clock
from barycenter_jax.problem.domain import Domain

# strangers for each ask's worth, after which missing points count as lost
_PATIENCE = 64
_ROUNDINGS = 4  # by which a point may have changed on its way through the user's hands
_FAR = 10  # times the extent of a beat's points, which no spare point reaches


@pytree
class Queuing:
    inner: Any
    beat: jax.Array = saved("queue/beat")
    rows: Archive = saved("queue/rows")  # the beat's points, and what is known of them
    needed: jax.Array = saved("queue/needed")
    missing: jax.Array = saved("queue/missing")
    since: jax.Array = saved("queue/since")  # the clock's step when the beat began
    strangers: jax.Array = saved("queue/strangers")  # other points, told since then
    extent: jax.Array = saved("queue/extent")  # the widest of any beat so far
    leader: Archive = saved("queue/leader")  # the best of those that lay far away


@pytree
class Queue(Phase):
    """A phase that must have its own points back, for a caller who may tell any."""

    phase: Phase
    domain: Domain
    ask_size: int = static()
    caller: Caller = static()

    @property
    def size(self) -> int:
        return self.ask_size

    def start(self, handover: Handover, clock: Clock) -> Queuing:
        inner, x = self.phase.start(handover, clock), handover.x
        rows, count = self.domain.counts.rows, jnp.zeros_like(x[0], jnp.int32)
        capacity = max(beat.size for beat in self.phase.beats)
        blank, none = (
            Archive.empty(capacity, x, rows),
            jnp.zeros((capacity, len(count)), bool),
        )
        state = Queuing(
            inner,
            count,
            blank,
            none,
            none,
            count,
            count,
            0 * x,
            Archive.empty(1, x, rows),
        )
        return self._offering(state, 0, clock)

    def draw(self, state: Queuing, clock: Clock, rows: jax.Array) -> Draws:
        """Rows that the beat has no point for get random ones near by, or NaN."""
        wanted, places = state.missing, rows[:, None]
        if self.caller.runs_ahead:
            wanted, places = (
                state.needed,
                places + (clock.step - state.since) * self.size,
            )
        turns = jnp.cumsum(wanted, axis=0) - 1
        chosen = wanted[None] & (turns[None] == places[:, None])
        points = state.rows.points
        own = jnp.take_along_axis(points, jnp.argmax(chosen, axis=1)[:, None], axis=0)
        spare: Any = jnp.nan
        if not self.caller.skips_nan:
            normals = sampling.normal(clock.stream, clock.step, rows, points.shape[1])
            spare = self.domain.nearest(
                points[:1] + jnp.ptp(points, axis=0) * normals / 2
            )
        return Draws(jnp.where(chosen.any(axis=1)[:, None], own, spare))

    def learn(self, state: Queuing, clock: Clock, cloud: Cloud) -> Queuing:
        told = Archive.of(cloud.points(), cloud.outcome)
        is_point = jnp.isfinite(cloud.points()).all(axis=1)
        state = varying_like(state, state, told)
        if len(is_point) == 1:  # A loop would cost the compiler a kernel for each leaf.
            state = self._filed(state, jax.tree.map(lambda x: x[0], (told, is_point)))[
                0
            ]
        else:
            state = jax.lax.scan(self._filed, state, (told, is_point))[0]
        complete, now = ~state.missing.any(axis=0), state.beat
        for index, beat in enumerate(self.phase.beats):

            def learn(state: Queuing, index: int = index, beat: Beat = beat) -> Queuing:
                rows = state.rows.rows(slice(beat.size))
                outcome = rows.outcome.where(state.needed[: beat.size])
                inner = beat.learn(
                    state.inner, clock, Stored(Draws(rows.points), outcome)
                )
                following = (index + 1) % len(self.phase.beats)
                return self._offering(replace(state, inner=inner), following, clock)

            state = lanes.if_any(complete & (now == index), learn, state)
        return state

    def finding(self, state: Queuing) -> Finding:
        """It ends if a stranger far away beats all else, or if its points do not come back."""
        end, own, nu = self.phase.finding(state.inner)
        if not self.caller.is_anyone:
            return Finding(end, own, nu)
        there = own.moved(state.leader)
        leads = is_better(there, own) & (there.value < own.record)
        lost = state.strangers > _PATIENCE * self.size
        end = jnp.where(lost, End.ROUGH.value, end)
        end = jnp.where(leads & (own.value < jnp.inf), End.STUCK.value, end)
        return Finding(end.astype(jnp.int32), select(leads, there, own), nu)

    def _offering(self, state: Queuing, index: int, clock: Clock) -> Queuing:
        beat, capacity = self.phase.beats[index], len(state.needed)
        points = beat.draw(state.inner, clock, jnp.arange(beat.size)).points
        points = jnp.where(jnp.isfinite(points), points, state.rows.points[:1])
        rows = jnp.minimum(jnp.arange(capacity), beat.size - 1)
        needed = (
            jnp.zeros_like(state.needed).at[: beat.size].set(beat.needs(state.inner))
        )
        blank = Archive.empty(capacity, points[0], self.domain.counts.rows)
        zero = jnp.zeros_like(state.beat)
        return replace(
            state,
            beat=zero + index,
            rows=replace(blank, points=points[rows]),
            needed=needed,
            missing=needed,
            since=zero + clock.step,
            strangers=zero,
            extent=jnp.maximum(state.extent, jnp.ptp(points, axis=0)),
        )

    def _filed(
        self, state: Queuing, told: tuple[Archive, jax.Array]
    ) -> tuple[Queuing, None]:
        """Puts one point in the nearest place that is still empty, if it belongs there."""
        one, points = jax.tree.map(lambda x: x[None], told[0]), state.rows.points
        kind = jnp.finfo(points.dtype)
        grain = _ROUNDINGS * max(self.domain.resolution, float(kind.eps))
        gaps, extent = jnp.abs(points - one.points), jnp.ptp(points, axis=0)
        misses = (gaps / (grain * (jnp.abs(points) + extent) + kind.tiny)).max(axis=1)
        misses = jnp.where(state.missing & told[1], misses, jnp.inf)
        belongs = misses.min(axis=0) <= 1
        place = (
            jnp.arange(len(points))[:, None] == jnp.argmin(misses, axis=0)
        ) & belongs
        rows = jax.tree.map(
            lambda new, old: jnp.where(
                place if old.ndim == 2 else place[:, None], new, old
            ),
            replace(one, points=points),
            state.rows,
        )
        is_far = (gaps[0] > _FAR * state.extent).any(axis=0)
        return replace(
            state,
            rows=rows,
            missing=state.missing & ~place,
            strangers=state.strangers + ~belongs,
            leader=select(is_far, state.leader.best(one), state.leader),
        ), None
