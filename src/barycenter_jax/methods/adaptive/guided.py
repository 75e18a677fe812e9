"""The search for dear objectives: local runs take turns with runs of populations.

A local run opens the search, since nothing reaches the floor of a smooth basin sooner.
Runs of populations cross what is rough, flat or noisy, and see trends. Further local runs
start from random places, within a share of the evaluations. A local run's estimate is its
best point: the barycenter as nu grows without limit.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.methods.adaptive import curiosity
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.local.awaited import Awaited
from barycenter_jax.methods.adaptive.local.region import Ground, Region, inside
from barycenter_jax.methods.adaptive.model import LARGEST_FULL
from barycenter_jax.methods.adaptive.opened import Opened
from barycenter_jax.methods.adaptive.pool import Pool, PoolState
from barycenter_jax.methods.adaptive.restarts import Ending, Opening
from barycenter_jax.methods.adaptive.surrogate import Surrogate
from barycenter_jax.methods.adaptive.watch import resolution
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Clock, Report
from barycenter_jax.problem.domain import Domain
from barycenter_jax.status import Status

# The share of all evaluations up to which further local runs start. With constraints they
# do far better than populations.
_SHARE, _CONSTRAINED_SHARE, _SHARE_BEHIND = 0.4, 0.5, 0.1
_SAME_BASIN = 1e-6  # a relative difference of values that may be one of precision alone
# A run that lasts 600 + 100 d evaluations is crawling, as it does along a crease.
_LONGEST, _LONGEST_PER_DIMENSION = 600, 100
# From 13 dimensions on, the populations' full model learns a Hessian sooner than a local
# run does. Where there is one, the opening only takes its first quick gains.
_MANY_DIMENSIONS, _SHORT_OPENING = 13, 8
# Runs from random places, in scales: one stays in its basin, and the next may leave it.
_LATER_RADII = 0.3, 1.0
_COMPANIONS = 0.5  # how far other points of an ask lie from the proposal, in radii
# Points kept for each term of a quadratic, their fewest, and their most unless 3 d is more.
_POINTS_PER_TERM, _FEWEST_POINTS, _MOST_POINTS = 1.3, 20, 130


@pytree
class Local:
    region: Region
    awaited: Awaited
    archive: Archive = saved("local/archive")
    on: jax.Array = saved("local/on")
    # whether the next ask has the proposal
    proposes: jax.Array = saved("local/proposes")
    unseen: jax.Array = saved("local/unseen")  # points of the run's first design
    since: jax.Array = saved("local/since")  # the clock's step at the last proposal
    runs: jax.Array = saved("local/runs")
    spent: jax.Array = saved("local/spent")  # evaluations in all of them
    length: jax.Array = saved("local/length")  # those in the present one
    total: jax.Array = saved("local/total")  # and in the whole search
    # the least value at which one ended
    record: jax.Array = saved("local/record", level=True)


@pytree
class GuidedState:
    local: Local
    pool: PoolState


@pytree
class Guided(Opened):
    pool: Pool

    family: ClassVar[str] = "surrogate"

    @property
    def size(self) -> int:
        return self.pool.size

    @property
    def setting(self) -> tuple[jax.Array, Domain]:
        return self.pool.setting

    def begin(self, clock: Clock, x0: jax.Array) -> tuple[GuidedState, jax.Array]:
        pool, valid = self.pool.begin(clock, x0)
        d, zero = len(x0), pool.waiting
        capacity = min(
            _POINTS_PER_TERM * (d + 1) * (d + 2) / 2 + 2, max(_MOST_POINTS, 3 * d)
        )
        rows = self.pool.generations.domain.counts.rows
        archive = Archive.empty(
            max(int(capacity), _FEWEST_POINTS, 2 * self.size), x0, rows
        )
        local = Local(
            self._region(x0, 1),
            Awaited.none(x0),
            archive,
            zero == 0,
            zero != 0,
            zero + 2 * d + 1,
            *[zero] * 5,
            archive.values[0],  # type: ignore[call-arg]
        )
        return GuidedState(local, pool), valid

    def opened(
        self, state: GuidedState, clock: Clock, opening: Opening, told: Archive
    ) -> GuidedState:
        """The points told are the first design, so the next point is only a companion."""
        best, local = opening.best, state.local
        radius = 1 if opening.radius is None else opening.radius
        local = replace(
            local,
            region=replace(self._region(best.points[0], radius), centre=best),
            archive=local.archive.pushed(told),
            on=~opening.noisy,
            unseen=jnp.zeros_like(local.unseen),
            proposes=jnp.zeros_like(local.proposes),
        )
        return GuidedState(local, self.pool.opened(state.pool, clock, opening, told))

    def draw(self, state: GuidedState, clock: Clock, rows: jax.Array) -> Draws:
        local, region, d = (
            state.local,
            state.local.region,
            len(state.local.region.frame),
        )
        places = ((clock.step - local.since)[None] * self.size + rows[:, None])[:, None]
        # The first design is the centre, and then a step each way along each axis.
        axis = jnp.arange(d)[:, None] == (places - 1) // 2
        design = jnp.where(axis, 1 - 2 * ((places - 1) % 2), 0).astype(
            region.frame.dtype
        )
        random = curiosity.further(clock.stream, clock.step, rows, d).astype(
            design.dtype
        )
        planned = places < jnp.where(local.unseen > 0, 2 * d + 1, local.proposes)
        steps = jnp.where(planned, design, _COMPANIONS / d**0.5 * random)
        moves = lanes.matmul(steps, region.frame) * self._units(state.pool)[None]
        points = inside(region.proposal[None], moves, self.pool.generations.domain.box)
        return Draws(
            jnp.where(local.on, points, self.pool.draw(state.pool, clock, rows).points)
        )

    def learn(self, state: GuidedState, clock: Clock, cloud: Cloud) -> GuidedState:
        told, local, before = (
            Archive.of(cloud.points(), cloud.outcome),
            state.local,
            state.pool,
        )
        count = len(told.values)
        pool = lanes.if_any(
            ~local.on, lambda pool: self.pool.learn(pool, clock, cloud), before
        )
        # The populations' model can use these points too.
        pool = replace(
            pool, archive=select(local.on, pool.archive.pushed(told), pool.archive)
        )
        local = replace(
            local,
            spent=local.spent + jnp.where(local.on, count, 0),
            length=local.length + jnp.where(local.on, count, 0),
            total=local.total + count,
        )
        local = lanes.if_any(
            local.on, lambda old: self._advanced(old, pool, clock, told), local
        )
        crawls = local.length > self._longest(local, pool)
        ended = (
            local.on
            & (local.region.over | crawls)
            & told.outcome.is_informative().any(axis=0)
        )
        ended |= (
            local.on & (local.unseen == 0) & (local.region.centre.values[0] == jnp.inf)
        )
        restarted = pool.search.past.runs > before.search.past.runs
        return lanes.if_any(
            ended | restarted,
            lambda state: self._next_run(state, clock, ended),
            GuidedState(local, pool),
        )

    def report(self, state: GuidedState) -> Report:
        local, report = state.local, self.pool.report(state.pool)
        centre, past = local.region.centre, state.pool.search.past
        first = (local.runs == 0) & (past.runs == 0)
        leads = local.on & (first | (centre.outcome.feasible_values()[0] < past.value))
        return report._replace(
            estimate=jnp.where(leads, centre.points[0], report.estimate),
            settled=select(
                leads & local.region.is_settled,
                self._ending(local).settled,
                report.settled,
            ),
        )

    def moved_to(self, state: GuidedState, x: jax.Array) -> GuidedState:
        shift, region = x - self.report(state).estimate, state.local.region
        centre = replace(region.centre, points=region.centre.points + shift[None])
        region = replace(region, centre=centre, proposal=region.proposal + shift)
        pool = self.pool.moved_to(
            state.pool, self.pool.report(state.pool).estimate + shift
        )
        return GuidedState(replace(state.local, region=region), pool)

    def _longest(self, local: Local, pool: PoolState) -> jax.Array | int:
        """The most evaluations that the present run may take."""
        d = len(local.region.frame)
        usual = _LONGEST + _LONGEST_PER_DIMENSION * d
        if not (
            isinstance(self.pool, Surrogate) and _MANY_DIMENSIONS <= d <= LARGEST_FULL
        ):
            return usual
        return jnp.where(
            pool.search.past.runs + local.runs == 0, _SHORT_OPENING * d, usual
        )

    def _units(self, pool: PoolState) -> jax.Array:
        return self.pool.generations.scale_of(pool.search.scales, "first")

    def _region(self, x: jax.Array, radius: Any) -> Region:
        rows = self.pool.generations.domain.counts.rows
        return lanes.each(
            lambda x, r: Region.at(x, r, rows),
            x,
            (jnp.zeros_like(x[0]) + radius).astype(x.dtype),
        )

    def _advanced(
        self, local: Local, pool: PoolState, clock: Clock, told: Archive
    ) -> Local:
        domain, region = self.pool.generations.domain, local.region
        archive, designing = local.archive.pushed(told), local.unseen > len(told.values)
        # Until there is a model, there are no prices to weigh violations by.
        modelled = region.gain < jnp.inf
        centre = select(modelled, region.centre, region.centre.best(told))
        region = replace(region, centre=centre)

        def advance(
            region: Region, told: Archive, archive: Archive, *ground: Any
        ) -> Region:
            units, box, record = ground
            return region.advanced(
                told, archive, Ground(units, box, record, domain.counts.equalities)
            )

        ground = (
            self._units(pool),
            domain.box,
            jnp.minimum(pool.search.past.value, local.record),
        )

        def advanced(region: Region) -> Region:
            return lanes.each(advance, region, told, archive, *ground)

        asked = (local.unseen == 0) & (clock.step > local.since) & local.proposes
        awaited = local.awaited.after(asked, region.proposal, told)
        region = lanes.if_any(~designing, advanced, region)
        proposes = ~awaited.covers(region.proposal, region.frame, self._units(pool))
        return replace(
            local,
            region=region,
            awaited=awaited,
            proposes=proposes,
            archive=archive,
            unseen=jnp.maximum(local.unseen - len(told.values), 0),
            since=jnp.where(designing, local.since, clock.step),
        )

    def _ending(self, local: Local) -> Ending:
        centre = local.region.centre
        value = centre.values[0]
        blur = resolution(value) + jnp.abs(local.region.gain)
        return Ending(
            centre.points[0], value, blur, local.region.is_settled, value < -jnp.inf
        )

    def _next_run(
        self, state: GuidedState, clock: Clock, ended: jax.Array
    ) -> GuidedState:
        """After a local run has `ended`, or as the populations have restarted."""
        generations, local, search = (
            self.pool.generations,
            state.local,
            state.pool.search,
        )
        ending = self._ending(local)
        # A run that did not settle may have been fooled by noise, so its value is no record.
        past = select(
            ended & ending.is_settled, search.past.including(ending), search.past
        )
        search = replace(search, past=past)
        # Populations go on from the best point of the opening, or of a run that broke off.
        found = local.region.centre.outcome.feasible_values()[0]
        ahead = ~ending.is_settled & (found < jnp.minimum(past.value, local.record))
        first = (local.runs == 0) & (past.runs == 0)
        resumed = generations.begun_at(search, ending.estimate)
        search = select(ended & (first | ahead), resumed, search)
        if generations.restarts is not None:
            done = ended & ending.is_settled & (generations.restarts == 0)
            search = replace(
                search, status=jnp.where(done, Status.CONVERGED.value, search.status)
            )

        record = jnp.where(ended, jnp.fmin(local.record, found), local.record)
        # Where populations end lower than any local run, f has a trend to follow.
        is_behind = past.value + _SAME_BASIN * jnp.abs(past.value) < record
        share: Any = jnp.where(is_behind, _SHARE_BEHIND, _SHARE)
        share = _CONSTRAINED_SHARE if generations.domain.counts.rows else share
        again = (local.spent < share * local.total) & (generations.restarts is not None)
        again &= ~(ended & ahead)
        start = generations.elsewhere(search, clock, -1 - local.runs)
        fresh = replace(
            local,
            region=self._region(start, jnp.where(local.runs % 2, *_LATER_RADII)),
            archive=replace(local.archive, values=local.archive.values + jnp.inf),
            on=again,
            unseen=jnp.zeros_like(local.unseen) + 2 * len(start) + 1,
            since=jnp.zeros_like(local.since) + clock.step,
            runs=local.runs + again,
            record=record,
            length=0 * local.length,
        )
        offer = replace(state.pool.offer, since=fresh.since, taken=0 * fresh.since)
        pool = replace(state.pool, search=search, offer=offer)
        return GuidedState(fresh, pool)
