"""One search that goes on an ask or a tell at a time, on flat vectors and on either engine.

`Method`, the black box and the adapters all step a search through this.
"""

from typing import Any, Self

import jax

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, replace
from barycenter_jax.base.types import Array
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.protocol import Clock, Report, Rule
from barycenter_jax.problem.constraints import Outcome


@pytree
class Stepper:
    """A rule with its state. Those have one lane, while arguments and results have none."""

    rule: Rule
    clock: Clock
    state: Any

    @classmethod
    @xp.lenient()
    def begin(cls, rule: Rule, key_data: Array, x0: Array) -> tuple[Self, Array]:
        """The search at x0, (d,), and whether its settings, which may be traced, are valid."""
        clock = Clock.of(key_data[:, None])
        state, is_valid = rule.begin(clock, x0[:, None])
        return cls(rule, clock, state), is_valid

    @xp.lenient()
    def ask(self, asks: int = 1) -> tuple[Array, Self]:
        """The points of the next asks, (asks * size, d), and the search after them."""
        rows = xp.arange(asks * self.rule.size, self.clock.stream)
        points = self.rule.draw(self.state, self.clock, rows).points
        return points[..., 0], replace(self, clock=self.clock.advance(asks))

    @xp.lenient()
    def tell(self, points: Array, outcome: Outcome) -> Self:
        """The search once it has learned from points of shape (n, d)."""
        state = self.rule.learn(self.state, self.clock, _cloud(points, outcome))
        return replace(self, state=state)

    @xp.lenient()
    def warm_start(self, points: Array, outcome: Outcome) -> Self:
        """Takes in points that were evaluated before the first ask."""
        state = self.rule.warm_start(self.state, self.clock, _cloud(points, outcome))
        return replace(self, state=state)

    @xp.lenient()
    def retested(self, x: Array, values: Array) -> Self:
        """The search once it knows several values, (n,), at its best point."""
        state = self.rule.retested(self.state, self.clock, x[:, None], values[:, None])
        return replace(self, state=state)

    @xp.lenient()
    def report(self) -> Report:
        """The estimate, (d,), and how the search stands."""
        report = self.rule.report(self.state)
        return jax.tree.map(lambda x: x if isinstance(x, int) else x[..., 0], report)


def _cloud(points: Array, outcome: Outcome) -> Stored:
    outcome = jax.tree.map(lambda x: x[..., None], outcome)
    is_reduced = outcome.residuals is None
    return Stored(
        Draws(points[..., None]), outcome if is_reduced else outcome.reduced()
    )
