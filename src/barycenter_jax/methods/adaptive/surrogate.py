"""Sparing evaluations with a quadratic model, after lq-CMA-ES (Hansen, 2019).

A population is evaluated in the model's order, and a fair model's own minimizer is one
of its points. As soon as the model ranks the latest evaluations well, the barycenter
of the whole population is taken under the model's values.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, saved, select
from barycenter_jax.methods.adaptive import model as models
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.generations import Search
from barycenter_jax.methods.adaptive.model import Model
from barycenter_jax.methods.adaptive.pool import Offer, Pool, PoolState
from barycenter_jax.methods.adaptive.run import longest
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.protocol import Clock
from barycenter_jax.problem.constraints import Outcome

_TRUSTED = 0.85  # Kendall's tau
_HOPEFUL = 0.6  # Below it, the model proposes nothing and is fitted once a population.
# Under this misfit, the model's minimizer is tried up to so many long draws away.
_EXACT, _FURTHEST = 1e-3, 100
_RUGGED = 0.05  # Over this misfit, it is not used at all.
_SAME = 0.01  # deviations within which a point that is told is one that was offered

Whiten = Callable[[jax.Array], jax.Array]


@pytree
class Guide:
    hopeful: jax.Array = saved("model/hopeful")


@pytree
class Surrogate(Pool):
    @property
    def capacity(self) -> int:
        terms = models.terms(len(self.generations.scale))
        return max(2 * terms, 2 * self.generations.size, models.RANKED)

    def begin(self, clock: Clock, x0: jax.Array) -> tuple[PoolState, jax.Array]:
        state, valid = super().begin(clock, x0)
        return replace(state, guide=Guide(state.waiting == 0)), valid

    def learn(self, state: PoolState, clock: Clock, cloud: Cloud) -> PoolState:
        told = Archive.of(cloud.points(), cloud.outcome)
        state = self.stored(state, told)
        complete = self.is_complete(state, len(told.values))
        refit = complete | (state.guide.hopeful & (told.values < jnp.inf).any(axis=0))

        return lanes.if_any(
            refit, lambda s: self._consulted(s, clock, refit, complete), state
        )

    def _consulted(
        self, state: PoolState, clock: Clock, refit: jax.Array, complete: jax.Array
    ) -> PoolState:
        """Fits the model, and ends the population if it is trusted or all is evaluated."""
        frame = state.search
        deviation = frame.run.step.sigma * self.generations.frame(frame).units

        def whiten(points: jax.Array) -> jax.Array:
            offsets = points - frame.run.centre.estimate[None]
            return frame.run.shape.whiten(offsets / deviation[None])

        model = lanes.each(
            models.fit, whiten(state.archive.points), state.archive.values
        )
        # Where f is rugged, a quadratic may rank well and still lead into the nearest pit.
        poor = (frame.run.centre.mass > 1) | (model.misfit > _RUGGED) & model.full
        model = model._replace(agreement=jnp.where(poor, 0, model.agreement))
        hopeful = (model.agreement >= _HOPEFUL) | ~model.full
        offered = self.offered(state, clock).points
        scores = _predict(model, whiten(offered))

        # With workers, points come back late. A model that went from population to
        # population on those alone would run away unchecked.
        recent = self.latest(state).points
        gaps = jnp.abs(whiten(recent)[:, None] - whiten(offered)[None]).max(axis=2)
        checked = (gaps < _SAME).any(axis=(0, 1))
        trusted = refit & ~complete & checked & (model.agreement >= _TRUSTED)
        # The model's values are pinned to the best true one, so progress is not imagined.
        guesses = state.leader.values + model.unit * (scores - scores.min(axis=0))
        imagined = Stored(Draws(offered), Outcome(guesses))
        told, due = (
            select(trusted, imagined, self.latest(state).cloud),
            complete | trusted,
        )

        def next_population(state: PoolState) -> PoolState:
            state = self.settled(state, clock, told)
            same_run = state.search.past.runs == frame.past.runs
            offer = self._guided(state, clock, frame, model, whiten)
            kept = jnp.where(same_run, state.archive.values, jnp.inf)
            return replace(
                state,
                archive=replace(state.archive, values=kept),
                offer=select(same_run & jnp.isfinite(model.misfit), offer, state.offer),
                guide=Guide(hopeful | ~same_run),
            )

        offer = self._sorted(state.offer, clock, scores)
        state = replace(state, offer=offer, guide=Guide(hopeful))
        return lanes.if_any(due, next_population, state)

    def _sorted(self, offer: Offer, clock: Clock, scores: jax.Array) -> Offer:
        """The offer with the rows that are still to be asked for in the order of `scores`."""
        asked = (
            jnp.arange(len(scores))[:, None] < offer.next_row(clock, self.size)[None]
        )
        order = jnp.argsort(jnp.where(asked, -jnp.inf, scores), axis=0)[:, None]
        assert offer.normals is not None
        return replace(offer, normals=jnp.take_along_axis(offer.normals, order, axis=0))

    def _guided(
        self,
        state: PoolState,
        clock: Clock,
        frame: Search,
        model: Model,
        whiten: Whiten,
    ) -> Offer:
        """A fresh offer, its last draw replaced by the minimizer of a model from `frame`."""
        run, units = state.search.run, self.generations.frame(state.search).units
        draws = jnp.where(model.misfit < _EXACT, _FURTHEST, 1).astype(units.dtype)
        radius = draws * longest(len(self.generations.scale))
        centre = whiten(run.centre.estimate[None])[0]
        step = lanes.each(models.minimizer, model, centre, radius)
        step = (
            frame.run.shape.color(step[None])[0]
            * frame.run.step.sigma
            * self.generations.frame(frame).units
        )
        step += run.centre.estimate - run.centre.mean
        proposal = run.shape.whiten((step / (run.step.sigma * units))[None])[0]

        # A poor model's minimizer is a short step, which would shrink sigma too soon.
        usable = (model.agreement >= _HOPEFUL) & jnp.isfinite(proposal).all(axis=0)
        normals = self.normals(state, clock)
        normals = normals.at[-1].set(jnp.where(usable, proposal, normals[-1]))
        points = self.generations.place(state.search, normals).points
        offer = replace(state.offer, normals=normals)
        return self._sorted(offer, clock, _predict(model, whiten(points)))


def _predict(model: Model, whitened: jax.Array) -> jax.Array:
    scores = lanes.each(Model.__call__, model, whitened)
    return jnp.where(jnp.isfinite(scores), scores, 0)
