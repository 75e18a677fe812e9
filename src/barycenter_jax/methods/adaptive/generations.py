"""The self-tuning search on whole populations: one generation, from top to bottom."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes
from barycenter_jax.base.pytrees import pytree, saved, select, static
from barycenter_jax.formula.summary import failures_last
from barycenter_jax.methods import reach as reaches
from barycenter_jax.methods.adaptive import (
    curiosity,
    foreign,
    integers,
    noise,
    selection,
    shape,
    watch,
)
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.opened import Opened
from barycenter_jax.methods.adaptive.restarts import (
    Ending,
    Opening,
    Past,
    Scales,
    Start,
)
from barycenter_jax.methods.adaptive.run import Frame, Run
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.protocol import Clock, Report
from barycenter_jax.problem.domain import Domain
from barycenter_jax.status import Status

_RESTART_ROW, _CHOICE_ROWS = 2**31 - 1, 2**29  # rows of draws that no population has


@pytree
class Search:
    run: Run
    past: Past
    scales: Scales | None
    reach: jax.Array = saved("reach")
    nu: jax.Array = saved("nu")
    status: jax.Array = saved("status")


@pytree
class Generations(Opened):
    scale: jax.Array  # sigma, or ones where the probe finds the scales
    domain: Domain
    restarts: jax.Array | None  # None: neither restart nor stop
    population: int = static()
    tests_start: bool = static()  # whether the first point is x0 itself

    @property
    def size(self) -> int:
        return self.population

    @property
    def setting(self) -> tuple[jax.Array, Domain]:
        return self.scale, self.domain

    def begin(self, clock: Clock, x0: jax.Array) -> tuple[Search, jax.Array]:
        one = jnp.ones_like(x0[0])
        run = Run.begin(Start(x0, one, one), Frame.of(self.scale, self.domain))
        search = Search(
            run, Past.begin(x0), None, one, one, jnp.zeros_like(one, jnp.int32)
        )
        return search, checks.POSITIVE.holds(self.scale).all(axis=0)

    def draw(self, state: Search, clock: Clock, rows: jax.Array) -> Draws:
        return self.place(state, self.normals(state, clock, rows))

    def learn(self, state: Search, clock: Clock, cloud: Cloud) -> Search:
        if isinstance(cloud, Stored) and cloud.draws.notes is None:
            return self.absorb(state, clock, cloud)
        frame, old = self.frame(state, with_reach=False), state.run
        drawn = replace(old, step=old.step.with_sigma(old.step.sigma * state.reach))

        # Weigh the points, move to their barycenter, and learn the step and the shape.
        run = drawn.modelling(cloud, frame)
        seen = selection.select(
            run.values(cloud.outcome, frame), integers.middle(self.domain)
        )
        sums = run.sums(seen, cloud, frame)
        run = run.moved(sums, frame).tuned(seen, sums)

        # Watch the values, and answer a plateau or noise.
        deviations = frame.units * run.shape.deviations()
        finest = frame.finest(run.centre.estimate, deviations)
        pace = watch.Pace.of(
            len(self.scale),
            len(seen.weights),
            run.centre.mass,
            run.probing,
            self.domain,
        )
        watched, found = run.watch.observe(
            seen, run.step.sigma, finest, state.past.value, pace
        )
        run = replace(run, watch=watched).responding(seen, found)
        run = run.confined(finest, deviations, frame).planning(sums, drawn, frame)

        # A population that says nothing leaves the run alone, and changes the reach.
        informative = (seen.least < jnp.inf) & ~old.watch.overshoots(
            seen, old.step.sigma
        )
        usable = informative & (seen.least > -jnp.inf)
        varied = state.past.varied | (usable & old.watch.sees_change(seen))
        state = replace(
            state,
            run=select(informative, run, old),
            past=replace(state.past, varied=varied),
            reach=jnp.where(
                usable, 1, reaches.sought(state.reach, old.watch.best < jnp.inf)
            ),
            nu=jnp.where(usable, seen.nu, state.nu),
        )

        # Restart, or stop.
        if self.restarts is None:
            return state
        ending, over = run.ending(seen, found, frame)
        over &= usable & (state.status == Status.RUNNING.value)
        return lanes.rarely(
            over, lambda state: self._restarted(state, clock, ending), state
        )

    def report(self, state: Search) -> Report:
        past, run = state.past, state.run
        at_rest = jnp.where(
            past.ran_away, Status.DIVERGED.value, Status.MAX_EVALS.value
        )
        return Report(
            self.domain.nearest(
                past.best_estimate(run.estimate(self.frame(state)), run.watch)
            ),
            state.nu,
            state.status,
            past.best.settled,
            jnp.where(past.varied | (past.runs == 0), at_rest, Status.FLAT.value),
        )

    def moved_to(self, state: Search, x: jax.Array) -> Search:
        shift, centre = x - self.report(state).estimate, state.run.centre
        return replace(
            state,
            run=replace(
                state.run, centre=replace(centre, estimate=centre.estimate + shift)
            ),
            past=replace(state.past, estimate=state.past.estimate + shift),
        )

    def foresee(self, clock: Clock) -> jax.Array:
        return self._gaussians(clock, jnp.arange(self.size))

    def _gaussians(self, clock: Clock, rows: jax.Array) -> jax.Array:
        d = len(Frame.of(self.scale, self.domain).units)
        orthogonal = d <= shape.LARGEST_FULL
        z = curiosity.normals(clock.stream, clock.step, rows, self.size, d, orthogonal)
        return z.astype(self.scale.dtype)

    def normals(self, state: Search, clock: Clock, rows: jax.Array) -> jax.Array:
        run, z = (
            state.run,
            self._gaussians(clock, rows) if clock.ahead is None else clock.ahead,
        )
        if run.merit is not None:
            proposed = (rows == self.size - 1)[:, None, None] & run.merit.proposal.any(
                axis=0
            )
            z = jnp.where(proposed, run.merit.proposal[None], z)
        z = self.with_choices(state, clock, rows, z)
        if self.tests_start:
            z = jnp.where((rows == 0)[:, None, None] & (clock.step == 0), 0, z)
        return noise.with_twins(z, rows, run.probing, run.watch.filled)

    def with_choices(
        self, state: Search, clock: Clock, rows: jax.Array, z: jax.Array
    ) -> jax.Array:
        """Adds draws for the categories. A mirror image would give them an order."""
        if state.run.categories is None:
            return z
        count = len(state.run.categories.counts)
        others = sampling.normal(clock.stream, clock.step, _CHOICE_ROWS + rows, count)
        return jnp.concatenate([z, others.astype(z.dtype)], axis=1)

    def frame(self, state: Search, with_reach: bool = True) -> Frame:
        units = self.scale_of(state.scales)
        return Frame.of(state.reach * units if with_reach else units, self.domain)

    def place(self, state: Search, normals: jax.Array) -> Draws:
        return state.run.place(normals, self.frame(state))

    def absorb(
        self, state: Search, clock: Clock, cloud: Stored, offered: Draws | None = None
    ) -> Search:
        """Learns from any points. Those among `offered` have their draws on record."""
        run, cloud, kept = foreign.adopt(state.run, self.frame(state), cloud, offered)
        learned = self.learn(replace(state, run=run), clock, cloud)
        return replace(learned, reach=jnp.where(kept, learned.reach, state.reach))

    def scale_of(self, scales: Scales | None, which: str = "present") -> jax.Array:
        return self.scale if scales is None else getattr(scales, which)

    def opened(
        self, state: Search, clock: Clock, opening: Opening, told: Archive
    ) -> Search:
        best, past = opening.best, Past.begin(opening.best.points[0])
        state = replace(self.begin(clock, past.x0)[0], scales=opening.scales, past=past)
        sigma = 1 if opening.radius is None else opening.radius / len(past.x0) ** 0.5
        run = self.begun_at(state, past.x0, sigma).run
        value = failures_last(best.outcome.feasible_values()[0])
        run = replace(
            run,
            watch=replace(run.watch, best=value),
            probing=run.probing | opening.noisy,
        )
        return replace(state, run=run)

    def begun_at(
        self, state: Search, x: jax.Array, sigma: jax.Array | float = 1
    ) -> Search:
        """With a light run from x in place of the present one."""
        one = jnp.ones_like(state.reach)
        run = Run.begin(Start(x, sigma * one, one), self.frame(state, with_reach=False))
        return replace(state, run=run, reach=one)

    def elsewhere(self, state: Search, clock: Clock, number: jax.Array) -> jax.Array:
        """The random start of that number."""
        row, scale = jnp.array([_RESTART_ROW]), self.scale_of(state.scales, "wide")
        normals = sampling.normal(clock.stream, number, row, len(scale))[0]
        return state.past.elsewhere(normals.astype(scale.dtype), scale, self.domain.box)

    def _restarted(self, state: Search, clock: Clock, ending: Ending) -> Search:
        past, scales = state.past.closed(ending), state.scales
        if scales is not None:
            scales = replace(
                scales, present=jnp.where(past.looks_wide, scales.wide, scales.first)
            )
        start = past.next_start(self.elsewhere(state, clock, past.runs), self.domain)
        run = Run.begin(start, Frame.of(self.scale_of(scales), self.domain))
        run = replace(run, probing=state.run.probing)

        # One run may follow a ridge for ever. If another does too, and none ends lower,
        # there is no floor.
        assert self.restarts is not None
        stop = (past.fruitless >= self.restarts) | (
            ending.ran_away & state.past.ran_away
        )
        status = jnp.where(past.varied, Status.CONVERGED.value, Status.FLAT.value)
        status = jnp.where(past.ran_away, Status.DIVERGED.value, status)
        status = jnp.where(stop, status, state.status).astype(state.status.dtype)
        return replace(state, run=run, past=past, scales=scales, status=status)
