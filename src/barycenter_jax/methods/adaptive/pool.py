"""Collecting points that are told a few at a time into whole populations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, select, static, varying_like
from barycenter_jax.formula.summary import failures_last
from barycenter_jax.methods.adaptive.rule import AdaptiveRule, AdaptiveState, Notes
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Rule
from barycenter_jax.space import clip


class Archive(NamedTuple):
    """The latest evaluations, newest first. An empty or failed one has value inf."""

    points: jax.Array
    values: jax.Array

    @classmethod
    def empty(cls, capacity: int, like: jax.Array) -> "Archive":
        points = jnp.broadcast_to(like, (capacity, *like.shape))
        return cls(points, jnp.full_like(points[:, 0], jnp.inf))

    def push(self, points: jax.Array, values: jax.Array) -> "Archive":
        values = failures_last(values)
        points = jnp.where((values < jnp.inf)[:, None], points, 0)
        return jax.tree.map(
            lambda new, old: jnp.concatenate([new[::-1], old])[: len(old)],
            Archive(points, values),
            self,
        )


class PoolState(NamedTuple):
    inner: AdaptiveState
    archive: Archive
    waiting: jax.Array  # how many of its points have not been learned from
    leader: Archive  # the best of those
    plan: Any = None  # for a subclass that chooses what to ask


def recognize(points: jax.Array, draws: Draws) -> tuple[jax.Array, Notes]:
    """Which points are among `draws`, in any order, and the notes of their matches."""
    probe = jnp.sqrt(jnp.arange(2, points.shape[1] + 2, dtype=points.dtype))[
        None, :, None
    ]
    told, drawn = (
        jnp.sum((x - draws.points[:1]) * probe, 1) for x in (points, draws.points)
    )
    nearest = jnp.argmin(jnp.abs(told[:, None] - drawn[None]), axis=1)[:, None]
    match = jax.tree.map(lambda x: jnp.take_along_axis(x, nearest, axis=0), draws)
    scatter = jnp.ptp(draws.points, axis=0, keepdims=True)
    slack = 4 * jnp.finfo(points.dtype).eps * (jnp.abs(points) + scatter)
    return jnp.all(jnp.abs(points - match.points) <= slack, axis=1), match.notes


@pytree
class Pool(Rule):
    """Asks for `ask_size` points at a time, and takes any number back."""

    inner: AdaptiveRule
    ask_size: int = static()

    @property
    def size(self) -> int:
        return self.ask_size

    @property
    def capacity(self) -> int:
        return self.inner.size

    def is_valid(self) -> jax.Array:
        return self.inner.is_valid()

    def begin(self, stream: jax.Array, x0: jax.Array) -> PoolState:
        return PoolState(
            self.inner.begin(stream, x0),
            Archive.empty(self.capacity, x0),
            jnp.zeros_like(x0[0], jnp.int32),
            Archive.empty(1, x0),
        )

    def draw(self, state: PoolState, rows: jax.Array) -> Draws:
        step, turn = divmod(state.inner.step, self.inner.size // self.size)
        normals = self.inner.normals(state.inner, step, turn * self.size + rows)
        return self.inner.place(state.inner, normals)

    def advance(self, state: PoolState) -> PoolState:
        return state._replace(inner=self.inner.advance(state.inner))

    def reseeded(self, state: PoolState, stream: jax.Array) -> PoolState:
        return state._replace(inner=self.inner.reseeded(state.inner, stream))

    def offered(self, state: PoolState) -> Draws:
        """The whole population that the last ask came from."""
        step = (state.inner.step - 1) // (self.inner.size // self.size)
        normals = self.inner.normals(state.inner, step, jnp.arange(self.inner.size))
        return self.inner.place(state.inner, normals)

    def learn(self, state: PoolState, cloud: Cloud) -> PoolState:
        return self.absorb(state, cloud.points(), cloud.values)

    def absorb(
        self, state: PoolState, points: jax.Array, values: jax.Array
    ) -> PoolState:
        if len(values) >= self.inner.size:
            return self.pass_on(state, points, values)

        def take_one(state: PoolState, told: Any) -> tuple[PoolState, None]:
            state = self.store(state, told[0][None], told[1][None])
            due = self.is_complete(state)

            def settle(state: PoolState) -> PoolState:
                return self.settle(state, due, *self.latest(state))

            return jax.lax.cond(due.any(), settle, lambda s: s, state), None

        return jax.lax.scan(
            take_one, varying_like(state, state, values), (points, values)
        )[0]

    def store(
        self, state: PoolState, points: jax.Array, values: jax.Array
    ) -> PoolState:
        rivals = (
            Archive.empty(len(values) + 1, points[0])
            .push(*state.leader)
            .push(points, values)
        )
        best = jnp.argmin(rivals.values, axis=0)[None]
        return state._replace(
            archive=state.archive.push(points, values),
            waiting=state.waiting + len(values),
            leader=Archive(
                jnp.take_along_axis(rivals.points, best[None], axis=0),
                rivals.values.min(axis=0, keepdims=True),
            ),
        )

    def latest(self, state: PoolState) -> Archive:
        return jax.tree.map(lambda x: x[: self.inner.size], state.archive)

    def is_complete(self, state: PoolState, told: int = 1) -> jax.Array:
        """Failures alone must not move the estimate, so they cannot end a population."""
        usable = self.latest(state).values < jnp.inf
        return (state.waiting >= self.inner.size) & (
            usable[:told].any(0) | ~usable.any(0)
        )

    def settle(
        self, state: PoolState, due: jax.Array, points: jax.Array, values: jax.Array
    ) -> PoolState:
        """Learns from the waiting points, in the lanes where that is due."""
        learned = self.pass_on(state, points, jnp.where(due, values, jnp.nan))
        inner = select(due, learned.inner, state.inner)._replace(step=state.inner.step)
        spent = due & (values < jnp.inf).any(axis=0)
        leader = state.leader._replace(
            values=jnp.where(spent, jnp.inf, state.leader.values)
        )
        waiting = jnp.where(due, 0, state.waiting)
        return state._replace(inner=inner, waiting=waiting, leader=leader)

    def pass_on(
        self, state: PoolState, points: jax.Array, values: jax.Array
    ) -> PoolState:
        # Without bounds a point gives its draw away; a clipped one does not.
        known = (
            None if self.inner.box is None else recognize(points, self.offered(state))
        )
        return state._replace(
            inner=self.inner.absorb(state.inner, points, values, known)
        )

    def estimate(self, state: PoolState) -> jax.Array:
        """A waiting point that beats all before it stands in until its population ends."""
        inner = state.inner
        leads = state.leader.values[0] < jnp.minimum(
            inner.run.watch.best, inner.past.value
        )
        leader = clip(state.leader.points[0], self.inner.box)
        return jnp.where(leads, leader, self.inner.estimate(inner))

    def moved_to(self, state: PoolState, x: jax.Array) -> PoolState:
        shift = x - self.estimate(state)
        inner = self.inner.moved_to(
            state.inner, self.inner.estimate(state.inner) + shift
        )
        leader = state.leader._replace(points=state.leader.points + shift[None])
        return state._replace(inner=inner, leader=leader)

    def temperature(self, state: PoolState) -> jax.Array:
        return self.inner.temperature(state.inner)

    def status(self, state: PoolState) -> jax.Array:
        return self.inner.status(state.inner)
