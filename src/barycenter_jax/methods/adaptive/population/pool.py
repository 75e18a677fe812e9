"""Asking for a few points at a time, and collecting what is told into populations."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.meshes import varying_like
from barycenter_jax.base.pytrees import pytree, saved, select, static
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.phase import Finding, Handover, Phase, is_better
from barycenter_jax.methods.adaptive.population import curiosity, shape
from barycenter_jax.methods.adaptive.population.generations import Generations, Search
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.protocol import Clock


@pytree
class Offer:
    """The draws of the present population, in the order in which they are asked for."""

    normals: jax.Array | None = saved("offer/normals")  # None: drawn again when needed
    # How many had been asked for at the clock's step `since`.
    taken: jax.Array = saved("offer/taken")
    since: jax.Array = saved("offer/since")

    def next_row(self, clock: Clock, ask_size: int) -> jax.Array:
        return self.taken + (clock.step - self.since) * ask_size


@pytree
class PoolState:
    search: Search
    offer: Offer
    archive: Archive = saved("archive")
    # how many of those have not been learned from
    waiting: jax.Array = saved("waiting")
    leader: Archive = saved("leader")  # the best of them


@pytree
class Pool(Phase):
    """Asks for `ask_size` points at a time, and takes any number back."""

    generations: Generations
    ask_size: int = static()

    ignores_failures = True

    @property
    def size(self) -> int:
        return self.ask_size

    @property
    def capacity(self) -> int:
        return self.generations.size

    def start(self, handover: Handover, clock: Clock) -> PoolState:
        search, x0 = self.generations.start(handover, clock), handover.x
        rows = self.generations.domain.counts.rows
        return PoolState(
            search,
            self.new_offer(search, clock),
            Archive.empty(self.capacity, x0, rows),
            jnp.zeros_like(x0[0], jnp.int32),
            Archive.empty(1, x0, rows),
        )

    def draw(self, state: PoolState, clock: Clock, rows: jax.Array) -> Draws:
        offer = state.offer
        places = (offer.next_row(clock, self.size)[None] + rows[:, None])[:, None]
        count, d = self.generations.size, len(state.search.run.centre.estimate)
        offered = jnp.take_along_axis(
            self.normals(state, clock), places, axis=0, mode="clip"
        )
        # Asks may run ahead of tells, and must not repeat themselves.
        further = curiosity.further(clock.stream, clock.step, rows, d).astype(
            offered.dtype
        )
        further = self.generations.with_choices(state.search, clock, rows, further)
        normals = jnp.where(places < count, offered, further)
        points = self.generations.place(state.search, normals).points
        # A driver skips NaN at no cost, so a run that had overflowed would never end.
        return Draws(jnp.where(jnp.isnan(points), state.search.handover.x, points))

    def learn(self, state: PoolState, clock: Clock, cloud: Cloud) -> PoolState:
        told = Archive.of(cloud.points(), cloud.outcome)
        if len(told.values) >= self.generations.size:
            search = self.generations.absorb(
                state.search, clock, told.cloud, self.offered(state, clock)
            )
            return replace(state, search=search, offer=self.new_offer(search, clock))

        def take_one(state: PoolState, one: Archive) -> tuple[PoolState, None]:
            state = self.stored(state, jax.tree.map(lambda x: x[None], one))
            due = self.is_complete(state, 1)

            def settle(state: PoolState) -> PoolState:
                return self.settled(state, clock, self.latest(state).cloud)

            return lanes.if_any(due, settle, state), None

        return jax.lax.scan(take_one, varying_like(state, state, told), told)[0]

    def finding(self, state: PoolState) -> Finding:
        """A waiting point that beats all before it stands in until its population ends."""
        found, run = self.generations.finding(state.search), state.search.run
        there = found.handover.moved(state.leader)
        leads = (there.violation == 0) & (there.value < run.watch.best)
        leads &= is_better(there, found.handover) & (found.end == 0)
        return found._replace(handover=select(leads, there, found.handover))

    def shifted(self, state: PoolState, shift: jax.Array) -> PoolState:
        return replace(
            state,
            search=self.generations.shifted(state.search, shift),
            leader=replace(state.leader, points=state.leader.points + shift[None]),
        )

    def new_offer(self, search: Search, clock: Clock) -> Offer:
        normals, none = None, jnp.zeros_like(search.end)
        if isinstance(search.run.shape, shape.Full):
            # Others are cheap to draw, and large.
            normals = self.generations.normals(
                search, clock, jnp.arange(self.generations.size)
            )
        return Offer(normals, none, none + clock.step)

    def normals(self, state: PoolState, clock: Clock) -> jax.Array:
        if state.offer.normals is not None:
            return state.offer.normals
        then, rows = (
            replace(clock, step=state.offer.since),
            jnp.arange(self.generations.size),
        )
        return self.generations.normals(state.search, then, rows)

    def offered(self, state: PoolState, clock: Clock) -> Draws:
        return self.generations.place(state.search, self.normals(state, clock))

    def stored(self, state: PoolState, told: Archive) -> PoolState:
        return replace(
            state,
            archive=state.archive.pushed(told),
            waiting=state.waiting + len(told.values),
            leader=state.leader.best(told),
        )

    def latest(self, state: PoolState) -> Archive:
        """The last population's worth of points, oldest first."""
        return state.archive.rows(slice(self.generations.size - 1, None, -1))

    def is_complete(self, state: PoolState, told: int) -> jax.Array:
        """Failures alone must not move the estimate, so they cannot end a population."""
        usable = self.latest(state).outcome.is_informative()
        fresh = usable[-told:].any(axis=0) | ~usable.any(axis=0)
        return (state.waiting >= self.generations.size) & fresh

    def settled(self, state: PoolState, clock: Clock, cloud: Stored) -> PoolState:
        """Learns from a population, and offers the next."""
        search = self.generations.absorb(
            state.search, clock, cloud, self.offered(state, clock)
        )
        x, rows = state.leader.points[0], self.generations.domain.counts.rows
        spent = cloud.outcome.is_informative().any(axis=0)
        return replace(
            state,
            search=search,
            offer=self.new_offer(search, clock),
            waiting=jnp.zeros_like(state.waiting),
            leader=select(spent, Archive.empty(1, x, rows), state.leader),
        )
