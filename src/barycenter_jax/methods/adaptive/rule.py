"""The self-tuning search: one step of it, put together from its parts."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes, pytrees
from barycenter_jax.base.pytrees import pytree, static, varying_like
from barycenter_jax.formula.summary import failures_last, weighted_sum
from barycenter_jax.methods.adaptive import (
    curiosity,
    noise,
    restarts,
    shape,
    step_size,
    watch,
)
from barycenter_jax.methods.adaptive.selection import Selection, select
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.protocol import WIDENING, Rule, widened
from barycenter_jax.space import Box, clip
from barycenter_jax.status import Status

_DIVERGED = 1e12
_WIDEST_UNGUIDED = 1e4  # how far a plateau or noise may widen sigma
_RESTART_ROW = 2**31 - 1


class Run(NamedTuple):
    """One descent. Test points are estimate + overhang + sigma * scale * (z F)."""

    estimate: jax.Array
    overhang: jax.Array | None  # how far the curiosity's mean lies beyond the bounds
    mass: jax.Array  # of the estimate once a population, of mass 1, is merged into it
    sigma: jax.Array
    factor: jax.Array
    sigma_path: jax.Array
    shape_path: jax.Array
    probing: jax.Array  # for noise
    watch: watch.Watch


class AdaptiveState(NamedTuple):
    stream: jax.Array
    step: jax.Array
    run: Run
    past: restarts.Past
    reach: jax.Array  # a factor on sigma while whole populations fail
    nu: jax.Array
    status: jax.Array


class Notes(NamedTuple):
    normals: jax.Array  # z
    steps: jax.Array  # z F
    clipped: jax.Array | None  # what the bounds cut off


class _Sums(NamedTuple):
    move: jax.Array
    clipped: jax.Array | None
    normal: jax.Array
    plain: jax.Array
    moments: shape.Moments
    twins: noise.Twins


@pytree
class AdaptiveRule(Rule):
    scale: jax.Array
    box: Box | None
    restarts: jax.Array | None  # None: neither restart nor stop
    population: int = static()

    @property
    def size(self) -> int:
        return self.population

    @property
    def dimension(self) -> int:
        return len(self.scale)

    @property
    def longest(self) -> float:
        """A whitened length that few draws exceed."""
        return math.sqrt(self.dimension) + 2

    def is_valid(self) -> jax.Array:
        return checks.POSITIVE.holds(self.scale).all(axis=0)

    def begin(self, stream: jax.Array, x0: jax.Array) -> AdaptiveState:
        one = jnp.ones_like(x0[0])
        running = jnp.zeros_like(one, jnp.int32)
        run = self._new_run(x0, one, one)
        return AdaptiveState(
            stream, jnp.int32(0), run, restarts.begin(x0), one, one, running
        )

    def _new_run(self, x0: jax.Array, sigma: jax.Array, mass: jax.Array) -> Run:
        zero = jnp.zeros_like(x0)
        sigma = jnp.maximum(sigma, 300 * self._finest(x0, zero + 1))
        overhang = None if self.box is None else zero
        factor = shape.identity(x0)
        return Run(
            x0, overhang, mass, sigma, factor, zero, zero, mass < 0, watch.begin(sigma)
        )

    def _finest(self, x: jax.Array, variances: jax.Array) -> jax.Array:
        """The sigma below which rounding swallows the step in every coordinate."""
        eps = jnp.finfo(x.dtype).eps
        spacing = eps * jnp.abs(x) / self.scale * jax.lax.rsqrt(variances)
        return jnp.maximum(spacing.min(axis=0), eps**2)

    def deviation(self, state: AdaptiveState) -> jax.Array:
        return state.reach * state.run.sigma * self.scale

    def centre(self, state: AdaptiveState) -> jax.Array:
        run = state.run
        return run.estimate if run.overhang is None else run.estimate + run.overhang

    def normals(
        self, state: AdaptiveState, step: jax.Array, rows: jax.Array
    ) -> jax.Array:
        full = shape.is_full(state.run.factor)
        z = curiosity.normals(state.stream, step, rows, self.size, self.dimension, full)
        return noise.with_twins(
            z.astype(self.scale.dtype), rows, state.run.probing, state.run.watch.filled
        )

    def place(self, state: AdaptiveState, normals: jax.Array) -> Draws:
        """The test points of standard normal draws."""
        steps = shape.color(state.run.factor, normals)
        free = self.centre(state)[None] + self.deviation(state)[None] * steps
        points = lanes.materialize(clip(free, self.box))
        clipped = None if self.box is None else free - clip(free, self.box)
        return Draws(points, Notes(normals, steps, clipped))

    def draw(self, state: AdaptiveState, rows: jax.Array) -> Draws:
        return self.place(state, self.normals(state, state.step, rows))

    def learn(self, state: AdaptiveState, cloud: Cloud) -> AdaptiveState:
        seen = select(cloud.values)
        run = self._descend(state, seen, cloud)
        variances = shape.variances(run.factor)
        finest = self._finest(run.estimate, variances)
        window = (10 + 30 * self.dimension / len(cloud.values)) * run.mass
        watched, found = watch.observe(
            run.watch, seen, run.sigma, finest, window, state.past.value, self.dimension
        )
        run = self._respond(run._replace(watch=watched), seen, found)
        run = self._confine(run, finest, variances)

        informative = (seen.least < jnp.inf) & ~watch.overshoots(
            state.run.watch, seen, state.run.sigma
        )
        usable = informative & (seen.least > -jnp.inf)
        before = state.run.watch.least
        differs = (seen.median > seen.least) | (
            (before < jnp.inf) & (seen.least != before)
        )
        state = state._replace(
            run=pytrees.select(informative, run, state.run),
            past=state.past._replace(varied=state.past.varied | (usable & differs)),
            reach=jnp.where(usable, 1, self._searching(state)),
            nu=jnp.where(usable, seen.nu, state.nu),
        )
        if self.restarts is None:
            return state
        running = usable & (state.status == Status.RUNNING.value)
        diverged = running & (run.sigma >= _DIVERGED)
        state = state._replace(
            status=jnp.where(diverged, Status.DIVERGED.value, state.status)
        )
        adrift = seen.flat & (run.sigma >= _WIDEST_UNGUIDED)
        over = running & ~diverged & (found.converged | found.outdone | adrift)
        state = varying_like(state, state, over)
        return jax.lax.cond(over.any(), self._restart, lambda s, _: s, state, over)

    def _descend(self, state: AdaptiveState, seen: Selection, cloud: Cloud) -> Run:
        """Merges the population's barycenter in, and lets its weights tune the rest."""
        run, d = state.run, self.dimension
        rate = shape.rates(run.factor, seen.size, run.mass)

        def digest(draws: Draws, per_row: tuple[jax.Array, ...]) -> _Sums:
            weights, penalties, ranks = per_row
            normals, steps, clipped = draws.notes
            # Penalties act on directions alone, or long bad steps would count most.
            lengths = jnp.maximum(jnp.sum(normals**2, axis=1), 1e-12)
            signed = weights - rate.penalty[None] * penalties * d / lengths
            return _Sums(
                weighted_sum(weights, draws.points - run.estimate[None]),
                None if clipped is None else weighted_sum(weights, clipped),
                jnp.sum(weights[:, None] * normals, axis=0),
                jnp.sum(jnp.sign(ranks)[:, None] * normals, axis=0),
                shape.moments(run.factor, normals, steps, lanes.materialize(signed)),
                noise.find_twins(lengths, ranks),
            )

        per_row = seen.weights, seen.penalties, seen.ranks
        sums = cloud.fold(digest, per_row, 0)
        step = step_size.standardized(
            sums.normal, sums.plain, seen.size, len(cloud.values), run.mass
        )
        step = lanes.materialize(step)
        sigma_path, growth = step_size.adapt(run.sigma_path, step, seen.size, run.mass)
        # While sigma is far too small, the long path says nothing about the shape.
        steady = jnp.mean(sigma_path**2, axis=0) < 2 + 4 / (d + 1)
        shape_path = step_size.extend(
            run.shape_path, jnp.where(steady, step, 0), rate.path
        )
        factor, scale = shape.adapt(run.factor, shape_path, sums.moments, rate)
        probing, lift = noise.respond(
            sums.twins, run.probing, len(cloud.values), run.mass
        )
        growth *= jnp.where(run.sigma < _WIDEST_UNGUIDED, lift, 1)
        overhang = run.overhang
        if overhang is not None and sums.clipped is not None:
            overhang += (sums.clipped - overhang) / run.mass
        return run._replace(
            estimate=clip(run.estimate + sums.move / run.mass, self.box),
            overhang=overhang,
            sigma=run.sigma * state.reach * jnp.where(seen.flat, 1, growth * scale),
            factor=jnp.where(seen.flat, run.factor, factor),
            sigma_path=sigma_path,
            shape_path=shape_path,
            probing=probing,
        )

    def _respond(self, run: Run, seen: Selection, found: watch.Findings) -> Run:
        """Widens on a plateau. Under noise, widens and averages twice as many points."""
        widening = jnp.where(found.stalled, 1.5, 1) * jnp.where(seen.flat, 1.4, 1)
        mass = run.mass * jnp.where(found.stalled, 2, jnp.where(found.brisk, 0.5, 1))
        return run._replace(
            sigma=jnp.where(
                run.sigma < _WIDEST_UNGUIDED, run.sigma * widening, run.sigma
            ),
            mass=jnp.clip(mass, 1, restarts.LARGEST_MASS),
            probing=run.probing | found.stalled,
        )

    def _confine(self, run: Run, finest: jax.Array, variances: jax.Array) -> Run:
        """Keeps sigma representable, and the curiosity within reach of the box."""
        sigma = jnp.clip(run.sigma, finest / 2, _DIVERGED)
        if self.box is None or run.overhang is None:
            return run._replace(sigma=sigma)
        deviation = self.scale * jnp.sqrt(variances)
        room = self.box.upper - self.box.lower
        sigma = jnp.minimum(sigma, jnp.maximum((room / deviation).max(axis=0), finest))
        # Some draws must still fall inside, to show if the optimum is on the face.
        limit = math.sqrt(2 * math.log(self.dimension + 4)) * sigma * deviation
        return run._replace(sigma=sigma, overhang=jnp.clip(run.overhang, -limit, limit))

    def _searching(self, state: AdaptiveState) -> jax.Array:
        """The reach after a failed population: ever wider, or narrower and wider in turn.

        Once something was finite, the estimate may lie in a thin region or in a hole.
        """
        reach = state.reach
        swung = jnp.where(reach < 1, 1 / reach, 1 / (WIDENING * reach))
        swung = jnp.where(reach > 1e3, 1, swung)
        return jnp.where(state.run.watch.best < jnp.inf, swung, widened(reach))

    def _restart(self, state: AdaptiveState, over: jax.Array) -> AdaptiveState:
        run = state.run
        past = restarts.close(state.past, run.estimate, run.watch)
        row = jnp.array([_RESTART_ROW])
        normals = sampling.normal(state.stream, past.runs, row, self.dimension)[0]
        start, sigma, mass = restarts.next_start(
            past, normals.astype(self.scale.dtype), self.scale, self.box
        )
        ending = jnp.where(past.varied, Status.CONVERGED.value, Status.FLAT.value)
        spent = over & (past.fruitless >= self.restarts)  # type: ignore[operator]
        fresh = self._new_run(start, sigma, mass), past
        run, past = pytrees.select(over & ~spent, fresh, (run, state.past))
        return state._replace(
            run=run, past=past, status=jnp.where(spent, ending, state.status)
        )

    def recall(self, state: AdaptiveState, points: jax.Array) -> Notes:
        """The draws that would have given these points."""
        run, clipped = state.run, None
        offsets = points - run.estimate[None]
        if self.box is not None and run.overhang is not None:
            # What a bound cut off is lost, so take the curiosity's mean in its place.
            on_face = jnp.where(
                run.overhang > 0,
                points >= self.box.upper[None],
                points <= self.box.lower[None],
            )
            clipped = jnp.where(on_face, run.overhang[None], 0)
            offsets += clipped - run.overhang[None]
        steps = offsets / self.deviation(state)[None]
        steps = jnp.where(jnp.isfinite(steps), steps, 0)
        return Notes(shape.color(shape.inverse(run.factor), steps), steps, clipped)

    def absorb(
        self,
        state: AdaptiveState,
        points: jax.Array,
        values: jax.Array,
        known: tuple[jax.Array, Notes] | None = None,
    ) -> AdaptiveState:
        """Learns from any points. `known` marks those whose draws are on record."""
        notes = self.recall(state, points)
        if known is not None:
            notes = pytrees.select(known[0][:, None], known[1], notes)
        length = jnp.sqrt(jnp.sum(notes.normals**2, axis=1))
        near = length < 3 * self.longest
        # A far point would drag the mean to where nothing was tested. It gets no weight,
        # unless it is the best of the run, and then it gets it all.
        values = failures_last(values)
        least = values.min(axis=0)
        leads = ~near & (values == least) & (least < state.run.watch.best)
        kept = jnp.where(leads.any(axis=0), leads, near)
        shrink = jnp.where(kept, jnp.minimum(self.longest / length, 1), 0)[:, None]
        normals, steps = (jnp.where(shrink > 0, shrink * x, 0) for x in notes[:2])
        draws = Draws(points, Notes(normals, steps, notes.clipped))
        mass = jnp.where(leads.any(axis=0), 1, state.run.mass)
        state = state._replace(run=state.run._replace(mass=mass))
        learned = self.learn(state, Stored(draws, jnp.where(kept, values, jnp.nan)))
        return learned._replace(
            reach=jnp.where(kept.any(axis=0), learned.reach, state.reach)
        )

    def estimate(self, state: AdaptiveState) -> jax.Array:
        return restarts.best_estimate(state.past, state.run.estimate, state.run.watch)

    def moved_to(self, state: AdaptiveState, x: jax.Array) -> AdaptiveState:
        shift = x - self.estimate(state)
        return state._replace(
            run=state.run._replace(estimate=state.run.estimate + shift),
            past=state.past._replace(estimate=state.past.estimate + shift),
        )

    def temperature(self, state: AdaptiveState) -> jax.Array:
        return state.nu

    def status(self, state: AdaptiveState) -> jax.Array:
        return state.status
