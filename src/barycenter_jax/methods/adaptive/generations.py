"""The self-tuning search on whole populations: one generation, from top to bottom."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes
from barycenter_jax.base.pytrees import pytree, saved, select, static
from barycenter_jax.methods import reach as reaches
from barycenter_jax.methods.adaptive import (
    curiosity,
    foreign,
    noise,
    selection,
    shape,
    step_size,
    watch,
)
from barycenter_jax.methods.adaptive.restarts import Past, Start
from barycenter_jax.methods.adaptive.run import Run
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.protocol import Clock, Report, Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.status import Status

_RESTART_ROW = 2**31 - 1  # a row of draws that no population has


@pytree
class Search:
    run: Run
    past: Past
    reach: jax.Array = saved("reach")
    nu: jax.Array = saved("nu")
    status: jax.Array = saved("status")


@pytree
class Generations(Rule):
    scale: jax.Array
    domain: Domain
    restarts: jax.Array | None  # None: neither restart nor stop
    population: int = static()

    @property
    def size(self) -> int:
        return self.population

    def begin(self, clock: Clock, x0: jax.Array) -> tuple[Search, jax.Array]:
        one = jnp.ones_like(x0[0])
        run = Run.begin(Start(x0, one, one), self.scale, self.domain)
        search = Search(run, Past.begin(x0), one, one, jnp.zeros_like(one, jnp.int32))
        return search, checks.POSITIVE.holds(self.scale).all(axis=0)

    def draw(self, state: Search, clock: Clock, rows: jax.Array) -> Draws:
        return self.place(state, self.normals(state, clock, rows))

    def learn(self, state: Search, clock: Clock, cloud: Cloud) -> Search:
        if isinstance(cloud, Stored) and cloud.draws.notes is None:
            return self.absorb(state, clock, cloud)
        before, box, d = state.run, self.domain.box, len(self.scale)

        # Weigh the points, move to their barycenter, and learn the step and the shape.
        seen = selection.select(cloud.outcome.values)
        run = replace(
            before, step=before.step.with_sigma(before.step.sigma * state.reach)
        )
        run = run.descended(seen, run.sums(seen, cloud), box)

        # Watch the values, and answer a plateau or noise.
        deviations = self.scale * run.shape.deviations()
        finest = step_size.finest(run.centre.estimate, deviations)
        window = watch.window(d, len(seen.weights), run.centre.mass)
        watched, found = run.watch.observe(
            seen, run.step.sigma, finest, window, state.past.value, d
        )
        run = replace(run, watch=watched).responding(seen, found)
        run = run.confined(finest, deviations, box)

        # A population that says nothing leaves the run alone, and changes the reach.
        informative = (seen.least < jnp.inf) & ~before.watch.overshoots(
            seen, before.step.sigma
        )
        usable = informative & (seen.least > -jnp.inf)
        seeking = jnp.where(
            before.watch.best < jnp.inf,
            reaches.swung(state.reach),
            reaches.widened(state.reach),
        )
        varied = state.past.varied | (usable & before.watch.sees_change(seen))
        state = Search(
            select(informative, run, before),
            replace(state.past, varied=varied),
            jnp.where(usable, 1, seeking),
            jnp.where(usable, seen.nu, state.nu),
            state.status,
        )

        # Restart, or stop.
        adrift = seen.flat & (run.step.sigma >= step_size.WIDEST_UNGUIDED)
        return self._ending(
            state, clock, usable, found.converged | found.outdone | adrift
        )

    def report(self, state: Search) -> Report:
        estimate = state.past.best_estimate(state.run.centre.estimate, state.run.watch)
        return Report(estimate, state.nu, state.status)

    def moved_to(self, state: Search, x: jax.Array) -> Search:
        shift, centre = x - self.report(state).estimate, state.run.centre
        return replace(
            state,
            run=replace(
                state.run, centre=replace(centre, estimate=centre.estimate + shift)
            ),
            past=replace(state.past, estimate=state.past.estimate + shift),
        )

    def normals(self, state: Search, clock: Clock, rows: jax.Array) -> jax.Array:
        run, d = state.run, len(self.scale)
        orthogonal = isinstance(run.shape, shape.Full)
        z = curiosity.normals(clock.stream, clock.step, rows, self.size, d, orthogonal)
        return noise.with_twins(
            z.astype(self.scale.dtype), rows, run.probing, run.watch.filled
        )

    def units(self, state: Search) -> jax.Array:
        """Each coordinate's deviation at a sigma of 1, before the shape."""
        return state.reach * self.scale

    def place(self, state: Search, normals: jax.Array) -> Draws:
        return state.run.place(normals, self.units(state), self.domain)

    def absorb(
        self, state: Search, clock: Clock, cloud: Stored, offered: Draws | None = None
    ) -> Search:
        """Learns from any points. Those among `offered` have their draws on record."""
        run, cloud, kept = foreign.adopt(
            state.run, self.units(state), self.domain, cloud, offered
        )
        learned = self.learn(replace(state, run=run), clock, cloud)
        return replace(learned, reach=jnp.where(kept, learned.reach, state.reach))

    def _ending(
        self, state: Search, clock: Clock, usable: jax.Array, finished: jax.Array
    ) -> Search:
        if self.restarts is None:
            return state
        running = usable & (state.status == Status.RUNNING.value)
        diverged = running & (state.run.step.sigma >= step_size.DIVERGED)
        state = replace(
            state, status=jnp.where(diverged, Status.DIVERGED.value, state.status)
        )
        over = running & ~diverged & finished
        return lanes.if_any(
            over, lambda state: self._restarted(state, clock, over), state
        )

    def _restarted(self, state: Search, clock: Clock, over: jax.Array) -> Search:
        past = state.past.closed(state.run.centre.estimate, state.run.watch)
        row = jnp.array([_RESTART_ROW])
        normals = sampling.normal(clock.stream, past.runs, row, len(self.scale))[0]
        start = past.next_start(
            normals.astype(self.scale.dtype), self.scale, self.domain.box
        )
        ending = jnp.where(past.varied, Status.CONVERGED.value, Status.FLAT.value)
        spent = over & (past.fruitless >= self.restarts)  # type: ignore[operator]
        fresh = Run.begin(start, self.scale, self.domain), past
        run, past = select(over & ~spent, fresh, (state.run, state.past))
        return replace(
            state, run=run, past=past, status=jnp.where(spent, ending, state.status)
        )
