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
    noise,
    selection,
    shape,
    step_size,
    watch,
)
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.restarts import (
    Ending,
    Opening,
    Past,
    Scales,
    Start,
)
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
    scales: Scales | None
    reach: jax.Array = saved("reach")
    nu: jax.Array = saved("nu")
    status: jax.Array = saved("status")


@pytree
class Generations(Rule):
    scale: jax.Array  # sigma, or ones where the probe finds the scales
    domain: Domain
    restarts: jax.Array | None  # None: neither restart nor stop
    population: int = static()
    tests_start: bool = static()  # whether the first point is x0 itself

    @property
    def size(self) -> int:
        return self.population

    def begin(self, clock: Clock, x0: jax.Array) -> tuple[Search, jax.Array]:
        one = jnp.ones_like(x0[0])
        run = Run.begin(Start(x0, one, one), self.scale, self.domain)
        search = Search(
            run, Past.begin(x0), None, one, one, jnp.zeros_like(one, jnp.int32)
        )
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
        deviations = self.scale_of(state.scales) * run.shape.deviations()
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
            reaches.swept(state.reach),
        )
        varied = state.past.varied | (usable & before.watch.sees_change(seen))
        state = Search(
            select(informative, run, before),
            replace(state.past, varied=varied),
            state.scales,
            jnp.where(usable, 1, seeking),
            jnp.where(usable, seen.nu, state.nu),
            state.status,
        )

        # Restart, or stop.
        adrift = seen.flat & (run.step.sigma >= step_size.WIDEST_UNGUIDED)
        ran_away = run.step.sigma >= step_size.DIVERGED
        over = usable & (found.converged | found.outdone | adrift | ran_away)
        over &= state.status == Status.RUNNING.value
        if self.restarts is None:
            return state
        ending = Ending(
            run.centre.estimate, seen.least, run.watch.spread, found.converged, ran_away
        )
        return lanes.if_any(
            over,
            lambda state: select(over, self._restarted(state, clock, ending), state),
            state,
        )

    def report(self, state: Search) -> Report:
        past, run = state.past, state.run
        at_rest = jnp.where(
            past.ran_away, Status.DIVERGED.value, Status.MAX_EVALS.value
        )
        return Report(
            self.domain.nearest(past.best_estimate(run.centre.estimate, run.watch)),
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

    def normals(self, state: Search, clock: Clock, rows: jax.Array) -> jax.Array:
        run, d = state.run, len(self.scale)
        orthogonal = isinstance(run.shape, shape.Full)
        z = curiosity.normals(clock.stream, clock.step, rows, self.size, d, orthogonal)
        if self.tests_start:
            z = jnp.where((rows == 0)[:, None, None] & (clock.step == 0), 0, z)
        return noise.with_twins(
            z.astype(self.scale.dtype), rows, run.probing, run.watch.filled
        )

    def units(self, state: Search) -> jax.Array:
        """Each coordinate's deviation at a sigma of 1, before the shape."""
        return state.reach * self.scale_of(state.scales)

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

    def scale_of(self, scales: Scales | None, which: str = "present") -> jax.Array:
        return self.scale if scales is None else getattr(scales, which)

    def opened(
        self, state: Search, clock: Clock, opening: Opening, told: Archive
    ) -> Search:
        """The search as it would begin from what the probe has found."""
        best, past = opening.best, Past.begin(opening.best.points[0])
        state = replace(self.begin(clock, past.x0)[0], scales=opening.scales, past=past)
        run = self.begun_at(state, past.x0).run
        value = failures_last(best.outcome.feasible_values()[0])
        return replace(state, run=replace(run, watch=replace(run.watch, best=value)))

    def begun_at(self, state: Search, x: jax.Array) -> Search:
        """With a light run from x in place of the present one."""
        one = jnp.ones_like(state.reach)
        run = Run.begin(Start(x, one, one), self.scale_of(state.scales), self.domain)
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
        start = past.next_start(self.elsewhere(state, clock, past.runs))
        run = Run.begin(start, self.scale_of(scales), self.domain)

        # One run may follow a ridge for ever. If another does too, and none ends lower,
        # there is no floor.
        stop = (past.fruitless >= self.restarts) | (
            ending.ran_away & state.past.ran_away
        )  # type: ignore[operator]
        status = jnp.where(past.varied, Status.CONVERGED.value, Status.FLAT.value)
        status = jnp.where(past.ran_away, Status.DIVERGED.value, status)
        status = jnp.where(stop, status, state.status).astype(state.status.dtype)
        return replace(state, run=run, past=past, scales=scales, status=status)
