"""Sparing evaluations with a quadratic model, after lq-CMA-ES (Hansen, 2019).

A population is evaluated in the model's order, and the model's own minimizer is one
of its points. As soon as the model ranks the latest evaluations well, the barycenter
of the whole population is taken under the model's values.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, select
from barycenter_jax.methods.adaptive import model as models
from barycenter_jax.methods.adaptive import shape
from barycenter_jax.methods.adaptive.model import Model
from barycenter_jax.methods.adaptive.pool import Pool, PoolState
from barycenter_jax.methods.adaptive.rule import AdaptiveState
from barycenter_jax.methods.adaptive.tune import T
from barycenter_jax.methods.cloud import Draws


class Plan(NamedTuple):
    """The population on offer."""

    normals: jax.Array
    scores: jax.Array  # the model's values
    asked: jax.Array


@pytree
class Surrogate(Pool):
    @property
    def capacity(self) -> int:
        return max(int(T['arch'] * models.terms(self.inner.dimension)), 2 * self.inner.size, T['ntau'])

    def begin(self, stream: jax.Array, x0: jax.Array) -> PoolState:
        state = super().begin(stream, x0)
        return state._replace(plan=self._unscored(state.inner))

    def _unscored(self, inner: AdaptiveState) -> Plan:
        normals = self.inner.normals(inner, inner.step, jnp.arange(self.inner.size))
        scores = jnp.zeros_like(normals[:, 0])
        return Plan(normals, scores, scores > 0)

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
            spent.any(), lambda: select(spent, self._unscored(state.inner), plan), lambda: plan
        )
        return state._replace(plan=plan)

    def offered(self, state: PoolState) -> Draws:
        return self.inner.place(state.inner, state.plan.normals)

    def absorb(self, state: PoolState, points: jax.Array, values: jax.Array) -> PoolState:
        state, frame = self.store(state, points, values), state.inner
        model = lanes.each(models.fit, self._whitened(frame, state.archive.points), state.archive.values)
        offered = self.offered(state).points
        scores = self._predict(model, frame, offered)
        state = state._replace(plan=state.plan._replace(scores=scores))

        complete = self.is_complete(state, len(values))
        trusted = ~complete & (model.agreement >= T['tau']) & (values < jnp.inf).any(axis=0) & (state.waiting >= T['minev'])
        # The model's values are pinned to the best true one, so progress is not imagined.
        guesses = state.leader.values + model.unit * (scores - scores.min(axis=0))
        due = complete | trusted
        state = self.settle(state, due, *select(trusted, (offered, guesses), tuple(self.latest(state))))
        return jax.lax.cond(
            due.any(), lambda: self._renew(state, due, model, frame), lambda: state
        )

    def _whitened(self, frame: AdaptiveState, points: jax.Array) -> jax.Array:
        steps = (points - frame.run.estimate[None]) / self.inner.deviation(frame)[None]
        return shape.whiten(frame.run.factor, steps)

    def _predict(self, model: Model, frame: AdaptiveState, points: jax.Array) -> jax.Array:
        scores = lanes.each(Model.__call__, model, self._whitened(frame, points))
        return jnp.where(jnp.isfinite(scores), scores, 0)

    def _renew(
        self, state: PoolState, due: jax.Array, model: Model, frame: AdaptiveState
    ) -> PoolState:
        """Folds the model's curvature into the shape, and offers the next population."""
        inner = state.inner
        same_run = inner.past.runs == frame.past.runs
        guided = due & same_run & jnp.isfinite(model.misfit)
        power = jnp.where(guided & model.full & (model.misfit < T['foldr']), T['fold'], 0).astype(model.unit.dtype)
        rounder = lanes.matmul(lanes.each(models.rounding_map, model, power), inner.run.factor)
        factor, scale = shape.normalized(rounder)
        run = inner.run._replace(factor=factor, sigma=inner.run.sigma * scale)
        inner = inner._replace(run=select(power > 0, run, inner.run))

        exact = model.misfit < T['clipr']
        radius = (self.inner.longest * jnp.where(exact, 100, T['rad'])).astype(scale.dtype)
        centre = self._whitened(frame, inner.run.estimate[None])[0]
        step = shape.color(frame.run.factor, lanes.each(models.minimizer, model, centre, radius)[None])
        step *= (self.inner.deviation(frame) / self.inner.deviation(inner))[None]
        proposal = shape.whiten(inner.run.factor, step)[0]
        plan = self._unscored(inner)
        last = jnp.where(guided & jnp.isfinite(proposal).all(axis=0), proposal, plan.normals[-1])
        normals = plan.normals.at[-1].set(last)
        scores = self._predict(model, frame, self.inner.place(inner, normals).points)
        plan = Plan(normals, jnp.where(guided, scores, 0), plan.asked)

        archive = state.archive._replace(values=jnp.where(same_run, state.archive.values, jnp.inf))
        return state._replace(inner=inner, archive=archive, plan=select(due, plan, state.plan))
