"""The population phase: one generation, from top to bottom."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base.pytrees import pytree, saved, select, static
from barycenter_jax.methods import reach as reaches
from barycenter_jax.methods.adaptive.phase import (
    End,
    Finding,
    Handover,
    Phase,
    first_end,
)
from barycenter_jax.methods.adaptive.population import (
    curiosity,
    foreign,
    integers,
    noise,
    selection,
    shape,
    watch,
)
from barycenter_jax.methods.adaptive.population.coordinates import Coordinates
from barycenter_jax.methods.adaptive.population.run import Gauge, Run
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.domain import Domain

_CHOICE_ROWS = 2**29  # rows of draws that no population has


@pytree
class Search:
    # as it came, but for what was learned of f
    handover: Handover = saved("population")
    run: Run
    reach: jax.Array = saved("reach")
    nu: jax.Array = saved("nu")
    is_fresh: jax.Array = saved("population/fresh")  # whether nothing has been told yet
    end: jax.Array = saved("population/end")


@pytree
class Generations(Phase):
    domain: Domain
    dimension: int = static()
    population: int = static()
    tests_start: bool = static()  # whether the first point is the start itself

    ignores_failures = True

    @property
    def size(self) -> int:
        return self.population

    def start(self, handover: Handover, clock: Clock) -> Search:
        one = jnp.ones_like(handover.mass)
        run = Run.begin(handover, Gauge.of(handover.widths, self.domain))
        return Search(handover, run, one, one, one > 0, jnp.zeros_like(one, jnp.int32))

    def draw(self, state: Search, clock: Clock, rows: jax.Array) -> Draws:
        return self.place(state, self.normals(state, clock, rows))

    def learn(self, state: Search, clock: Clock, cloud: Cloud) -> Search:
        if isinstance(cloud, Stored) and cloud.draws.notes is None:
            return self.absorb(state, clock, cloud)
        gauge, old = self.gauge(state, with_reach=False), state.run
        drawn = replace(old, step=old.step.with_sigma(old.step.sigma * state.reach))

        # Weigh the points, move to their barycenter, and learn the step and the shape.
        run = drawn.modelling(cloud, gauge)
        seen = selection.weighed(
            run.values(cloud.outcome, gauge), integers.middle(self.domain)
        )
        sums = run.sums(seen, cloud, gauge)
        run = run.moved(sums, gauge).tuned(seen, sums)

        # Watch the values, and answer a plateau or noise.
        deviations = gauge.units * run.shape.deviations()
        finest = gauge.finest(run.centre.estimate, deviations)
        pace = watch.Pace.of(
            self.dimension,
            len(seen.weights),
            run.centre.mass,
            run.twinning,
            self.domain,
        )
        watched, found = run.watch.observe(
            seen, run.step.sigma, finest, state.handover.record, pace
        )
        run = replace(run, watch=watched).responding(seen, found)
        run = run.confined(finest, deviations, gauge).planning(sums, drawn, gauge)

        # A population that says nothing leaves the run alone, and changes the reach.
        informative = (seen.least < jnp.inf) & ~old.watch.overshoots(
            seen, old.step.sigma
        )
        usable = informative & (seen.least > -jnp.inf)
        running = state.end == End.NOT_YET.value
        value, violation, end = run.ending(seen, found, gauge)
        handover = replace(
            state.handover,
            value=value,
            violation=violation,
            varied=state.handover.varied | old.watch.sees_change(seen),
        )
        has_found = old.watch.best < jnp.inf
        gives_up = ~has_found & reaches.ends_sweep(state.reach)
        end = jnp.where(usable, end, first_end({End.OUTDONE: gives_up}))
        return replace(
            state,
            handover=select(usable, handover, state.handover),
            run=select(informative, run, old),
            reach=jnp.where(usable, 1, reaches.sought(state.reach, has_found)),
            nu=jnp.where(usable, seen.nu, state.nu),
            is_fresh=jnp.zeros_like(running),
            end=jnp.where(running, end, state.end),
        )

    def finding(self, state: Search) -> Finding:
        run = state.run
        blur = run.watch.spread + watch.resolution(state.handover.value)
        handover = replace(
            state.handover,
            x=self.domain.nearest(run.estimate(self.gauge(state))),
            blur=jnp.where(blur < jnp.inf, blur, 0),
            noisy=run.twinning & (state.end != End.SETTLED.value),
            mass=jnp.ones_like(blur),
        )
        return Finding(state.end, handover, state.nu)

    def is_running(self, state: Search) -> jax.Array:
        return state.end == End.NOT_YET.value

    def shifted(self, state: Search, shift: jax.Array) -> Search:
        centre = replace(state.run.centre, estimate=state.run.centre.estimate + shift)
        return replace(state, run=replace(state.run, centre=centre))

    def foresee(self, clock: Clock) -> jax.Array:
        return self._gaussians(clock, jnp.arange(self.size))

    def _gaussians(self, clock: Clock, rows: jax.Array) -> jax.Array:
        d = Coordinates(self.domain).count(self.dimension)
        orthogonal = d <= shape.LARGEST_FULL
        return curiosity.normals(
            clock.stream, clock.step, rows, self.size, d, orthogonal
        )

    def normals(self, state: Search, clock: Clock, rows: jax.Array) -> jax.Array:
        run, z = (
            state.run,
            self._gaussians(clock, rows) if clock.ahead is None else clock.ahead,
        )
        z = z.astype(state.reach.dtype)
        if run.merit is not None:
            proposed = (rows == self.size - 1)[:, None, None] & run.merit.proposal.any(
                axis=0
            )
            z = jnp.where(proposed, run.merit.proposal[None], z)
        z = self.with_choices(state, clock, rows, z)
        if self.tests_start:
            z = jnp.where((rows == 0)[:, None, None] & state.is_fresh, 0, z)
        return noise.with_twins(z, rows, run.twinning, run.watch.filled)

    def with_choices(
        self, state: Search, clock: Clock, rows: jax.Array, z: jax.Array
    ) -> jax.Array:
        """Adds draws for the categories. A mirror image would give them an order."""
        if state.run.categories is None:
            return z
        count = len(state.run.categories.counts)
        others = sampling.normal(clock.stream, clock.step, _CHOICE_ROWS + rows, count)
        return jnp.concatenate([z, others.astype(z.dtype)], axis=1)

    def gauge(self, state: Search, with_reach: bool = True) -> Gauge:
        units = state.handover.widths
        return Gauge.of(state.reach * units if with_reach else units, self.domain)

    def place(self, state: Search, normals: jax.Array) -> Draws:
        return state.run.place(normals, self.gauge(state))

    def absorb(
        self, state: Search, clock: Clock, cloud: Stored, offered: Draws | None = None
    ) -> Search:
        """Learns from any points. Those among `offered` have their draws on record."""
        run, cloud, kept = foreign.adopt(state.run, self.gauge(state), cloud, offered)
        learned = self.learn(replace(state, run=run), clock, cloud)
        return replace(learned, reach=jnp.where(kept, learned.reach, state.reach))
