"""What the rules of `adaptive` have in common: they can begin again from an opening."""

import abc
from typing import Any

import jax

from barycenter_jax.base.pytrees import select
from barycenter_jax.methods.adaptive import known
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.restarts import Opening
from barycenter_jax.methods.cloud import Cloud
from barycenter_jax.methods.protocol import Clock, Rule
from barycenter_jax.problem.domain import Domain


class Opened(Rule):
    @property
    @abc.abstractmethod
    def setting(self) -> tuple[jax.Array, Domain]:
        """sigma for each coordinate, and the domain."""

    @abc.abstractmethod
    def opened(self, state: Any, clock: Clock, opening: Opening, told: Archive) -> Any:
        """The search as it would begin from that opening, after those points."""

    def informed(self, state: Any, clock: Clock, cloud: Cloud) -> Any:
        told = Archive.of(cloud.points(), cloud.outcome)
        opening, told, _ = known.opening(told, *self.setting, keeps_scales=True)
        usable = told.outcome.is_informative().any(axis=0)
        return select(usable, self.opened(state, clock, opening, told), state)
