"""A search that opens with the probe."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import pytree, static
from barycenter_jax.methods.adaptive import known
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.opened import Opened
from barycenter_jax.methods.adaptive.probe import Probe
from barycenter_jax.methods.cloud import Cloud, Draws
from barycenter_jax.methods.protocol import Clock, Report, Rule
from barycenter_jax.problem.domain import Domain


@pytree
class ProbedState:
    probe: Probe
    rest: Any


@pytree
class Probed(Rule):
    """While the probe is on, the rest of the search is begun anew from what it has found.

    That fills the rows for which the probe has no point.
    """

    rest: Opened
    domain: Domain
    is_over: bool = static(default=False)  # in every lane

    @property
    def size(self) -> int:
        return self.rest.size

    @property
    def family(self) -> str:  # type: ignore[override]
        return self.rest.family

    def begin(self, clock: Clock, x0: jax.Array) -> tuple[ProbedState, jax.Array]:
        probe, (rest, valid) = Probe.begin(x0, self.domain), self.rest.begin(clock, x0)
        opening = probe.guess(self.domain)
        return ProbedState(
            probe, self.rest.opened(rest, clock, opening, opening.best)
        ), valid

    def draw(self, state: ProbedState, clock: Clock, rows: jax.Array) -> Draws:
        probe, draws = state.probe, self.rest.draw(state.rest, clock, rows)
        if self.is_over:
            return draws

        def probing(points: jax.Array) -> jax.Array:
            places = (clock.step - probe.since)[None] * self.size + rows[:, None]
            own, present = probe.points(places, self.domain)
            return jnp.where(present[:, None], own, points)

        return draws._replace(points=lanes.if_any(probe.on, probing, draws.points))

    def learn(self, state: ProbedState, clock: Clock, cloud: Cloud) -> ProbedState:
        if self.is_over:
            return replace(state, rest=self.rest.learn(state.rest, clock, cloud))
        on, before = state.probe.on, state.rest

        def probing(state: ProbedState) -> ProbedState:
            told = Archive.of(cloud.points(), cloud.outcome)
            probe = state.probe.observed(told, clock.step, self.domain)
            rest = self.rest.opened(before, clock, probe.opening(self.domain), told)
            return ProbedState(probe, rest)

        others = cloud._replace(outcome=cloud.outcome.where(~on[None]))  # type: ignore[attr-defined]
        state = replace(state, rest=self.rest.learn(state.rest, clock, others))
        return lanes.if_any(on, probing, state)

    def informed(self, state: ProbedState, clock: Clock, cloud: Cloud) -> ProbedState:
        """Points that span the space show the scales, and then no probe is needed."""
        probe, told = state.probe, Archive.of(cloud.points(), cloud.outcome)
        guess = probe.guess(self.domain).scales.first  # type: ignore[union-attr]
        opening, told, spans = known.opening(
            told, guess, self.domain, keeps_scales=False
        )
        probe = replace(probe, on=~spans, best=probe.best.best(told))
        opening = opening._replace(best=probe.best)
        return ProbedState(probe, self.rest.opened(state.rest, clock, opening, told))

    def foresee(self, clock: Clock) -> jax.Array | None:
        return self.rest.foresee(clock)

    def shortcut(self, state: ProbedState) -> tuple[jax.Array, Rule]:
        return ~state.probe.on.any(), replace(self, is_over=True)

    def report(self, state: ProbedState) -> Report:
        return self.rest.report(state.rest)

    def moved_to(self, state: ProbedState, x: jax.Array) -> ProbedState:
        return replace(state, rest=self.rest.moved_to(state.rest, x))
