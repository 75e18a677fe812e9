"""Sparing evaluations with a quadratic model, after lq-CMA-ES (Hansen, 2019).

A population is evaluated in the model's order, and a fair model's own minimizer is one
of its points. As soon as the model ranks the latest evaluations well, the barycenter
of the whole population is taken under the model's values.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, select, varying_like
from barycenter_jax.methods.adaptive import model as models
from barycenter_jax.methods.adaptive import shape
from barycenter_jax.methods.adaptive.model import Model
from barycenter_jax.methods.adaptive.pool import Pool, PoolState
from barycenter_jax.methods.adaptive.rule import AdaptiveState
from barycenter_jax.methods.cloud import Draws

_TRUSTED = 0.85  # Kendall's tau
_HOPEFUL = 0.6  # Below it, the model proposes nothing and is fitted once a population.
_EXACT = 1e-3  # the misfit under which the model's minimizer is tried however far away


class Plan(NamedTuple):
    """The population on offer."""

    normals: jax.Array
    scores: jax.Array  # the model's values
    asked: jax.Array
    hopeful: jax.Array


@pytree
class Surrogate(Pool):
    @property
    def capacity(self) -> int:
        terms = models.terms(self.inner.dimension)
        return max(2 * terms, 2 * self.inner.size, models.RANKED)

    def begin(self, stream: jax.Array, x0: jax.Array) -> PoolState:
        state = super().begin(stream, x0)
        return state._replace(plan=self._unscored(state.inner))

    def _unscored(self, inner: AdaptiveState) -> Plan:
        normals = self.inner.normals(inner, inner.step, jnp.arange(self.inner.size))
        scores = jnp.zeros_like(normals[:, 0])
        return Plan(normals, scores, scores > 0, scores[0] == 0)

    def _queue(self, plan: Plan) -> jax.Array:
        """The rows in the order in which to ask for them."""
        return jnp.argsort(jnp.where(plan.asked, jnp.inf, plan.scores), axis=0)

    def draw(self, state: PoolState, rows: jax.Array) -> Draws:
        chosen = self._queue(state.plan)[rows][:, None]
        normals = jnp.take_along_axis(state.plan.normals, chosen, axis=0)
        return self.inner.place(state.inner, normals)

    def advance(self, state: PoolState) -> PoolState:
        state, plan = super().advance(state), state.plan
        rows = jnp.arange(self.inner.size)[:, None, None]
        asked = plan.asked | (rows == self._queue(plan)[None, : self.size]).any(axis=1)
        # Asks may run ahead of tells, and must not repeat themselves.
        plan, spent = plan._replace(asked=asked), asked.all(axis=0)
        plan = jax.lax.cond(
            spent.any(),
            lambda: select(spent, self._unscored(state.inner), plan),
            lambda: plan,
        )
        return state._replace(plan=plan)

    def offered(self, state: PoolState) -> Draws:
        return self.inner.place(state.inner, state.plan.normals)

    def absorb(
        self, state: PoolState, points: jax.Array, values: jax.Array
    ) -> PoolState:
        state = self.store(state, points, values)
        complete = self.is_complete(state, len(values))
        refit = complete | (state.plan.hopeful & (values < jnp.inf).any(axis=0))

        def consult(state: PoolState) -> PoolState:
            after = self._consult(state, refit, complete)
            return after._replace(plan=select(refit, after.plan, state.plan))

        return jax.lax.cond(
            refit.any(), consult, lambda s: s, varying_like(state, state)
        )

    def _consult(
        self, state: PoolState, refit: jax.Array, complete: jax.Array
    ) -> PoolState:
        """Fits the model, and ends the population if it is trusted or all is evaluated."""
        frame = state.inner
        inverse = shape.inverse(frame.run.factor) / self.inner.deviation(frame)[:, None]

        def whiten(points: jax.Array) -> jax.Array:
            return lanes.matmul(points - frame.run.estimate[None], inverse)

        model = lanes.each(
            models.fit, whiten(state.archive.points), state.archive.values
        )
        offered = self.offered(state).points
        scores = _predict(model, whiten(offered))
        hopeful = (model.agreement >= _HOPEFUL) | ~model.full
        state = state._replace(plan=state.plan._replace(scores=scores, hopeful=hopeful))

        trusted = refit & ~complete & (model.agreement >= _TRUSTED)
        # The model's values are pinned to the best true one, so progress is not imagined.
        guesses = state.leader.values + model.unit * (scores - scores.min(axis=0))
        told = select(trusted, (offered, guesses), tuple(self.latest(state)))
        due = complete | trusted

        def next_population(state: PoolState) -> PoolState:
            state = self.settle(state, due, *told)
            same_run = state.inner.past.runs == frame.past.runs
            plan = self._propose(state.inner, frame, model, whiten, same_run)
            plan = plan._replace(hopeful=hopeful | ~same_run)
            kept = jnp.where(same_run, state.archive.values, jnp.inf)
            archive = state.archive._replace(values=kept)
            return state._replace(archive=archive, plan=select(due, plan, state.plan))

        return jax.lax.cond(due.any(), next_population, lambda s: s, state)

    def _propose(
        self,
        inner: AdaptiveState,
        frame: AdaptiveState,
        model: Model,
        whiten: Callable[[jax.Array], jax.Array],
        same_run: jax.Array,
    ) -> Plan:
        """Fresh draws, the last replaced by the minimizer of a model fitted in `frame`."""
        guided = same_run & jnp.isfinite(model.misfit)
        radius = self.inner.longest * jnp.where(model.misfit < _EXACT, 100, 1)
        centre = whiten(inner.run.estimate[None])[0]
        step = lanes.each(models.minimizer, model, centre, radius.astype(centre.dtype))
        step = shape.color(frame.run.factor, step[None])[0] * self.inner.deviation(
            frame
        )
        step += inner.run.estimate - self.inner.centre(inner)
        step /= self.inner.deviation(inner)
        proposal = shape.color(shape.inverse(inner.run.factor), step[None])[0]

        plan = self._unscored(inner)
        # A poor model's minimizer is a short step, which would shrink sigma too soon.
        usable = guided & (model.agreement >= _HOPEFUL)
        usable &= jnp.isfinite(proposal).all(axis=0)
        normals = plan.normals.at[-1].set(jnp.where(usable, proposal, plan.normals[-1]))
        scores = _predict(model, whiten(self.inner.place(inner, normals).points))
        return plan._replace(normals=normals, scores=jnp.where(guided, scores, 0))


def _predict(model: Model, whitened: jax.Array) -> jax.Array:
    scores = lanes.each(Model.__call__, model, whitened)
    return jnp.where(jnp.isfinite(scores), scores, 0)
