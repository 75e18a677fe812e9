"""What is remembered from run to run, and where and how wide the next run starts."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.methods.adaptive.archive import Archive
from barycenter_jax.methods.adaptive.centre import LARGEST_MASS
from barycenter_jax.methods.adaptive.watch import Watch, resolution
from barycenter_jax.methods.protocol import Settled
from barycenter_jax.problem.bounds import Box, clip
from barycenter_jax.problem.domain import Domain

_MARGIN = 10  # blurs by which a run must end lower to have found something better
# resolutions by which rounding may put a value below where a run settled
_ROUNDED = 100
_CYCLE = 3  # one heavy run, then two light ones
_LIGHT_SIGMA = 0.5  # A light run is meant to stay in the basin where it starts.
_ROOMY = 100  # Bounds wider than so many scales do not say where to look.


@pytree
class Scales:
    """The coordinates' scales, where no sigma was given."""

    present: jax.Array = saved("scales/present")
    first: jax.Array = saved("scales/first")  # as the probe found them
    wide: jax.Array = saved("scales/wide")  # for a look further afield


class Opening(NamedTuple):
    """What the probe has found, or what was known beforehand."""

    best: Archive
    scales: Scales | None
    noisy: jax.Array
    radius: jax.Array | None = None  # of the first steps, in scales, if that is known


class Start(NamedTuple):
    x: jax.Array
    sigma: jax.Array
    mass: jax.Array


class Ending(NamedTuple):
    """How a run ended."""

    estimate: jax.Array
    value: jax.Array
    blur: jax.Array  # the scatter of its last values
    is_settled: jax.Array
    ran_away: jax.Array

    @property
    def settled(self) -> Settled:
        margin = _MARGIN * self.blur + _ROUNDED * resolution(self.value)
        return Settled(
            jnp.where(self.is_settled, self.value - margin, jnp.inf),
            self.value + margin,
        )


@pytree
class Past:
    """The finished runs."""

    x0: jax.Array = saved("past/start")
    # The `Ending` of the best one.
    estimate: jax.Array = saved("past/estimate")
    value: jax.Array = saved("past/value", level=True)
    blur: jax.Array = saved("past/blur")
    is_settled: jax.Array = saved("past/settled")
    ran_away: jax.Array = saved("past/ran away")

    runs: jax.Array = saved("past/runs")
    fruitless: jax.Array = saved("past/fruitless")  # in a row, with nothing better
    varied: jax.Array = saved("past/varied")  # whether two finite values ever differed

    @classmethod
    def begin(cls, x0: jax.Array) -> Self:
        zero, count = jnp.zeros_like(x0[0]), jnp.zeros_like(x0[0], jnp.int32)
        no = count > 0
        return cls(x0, x0, zero + jnp.inf, zero, no, no, count, count, no)

    @property
    def best(self) -> Ending:
        return Ending(
            self.estimate, self.value, self.blur, self.is_settled, self.ran_away
        )

    def best_estimate(self, estimate: jax.Array, watch: Watch) -> jax.Array:
        leads = (watch.least < self.value) | (self.value == jnp.inf)
        return jnp.where(leads, estimate, self.estimate)

    def is_beaten_by(self, ending: Ending) -> jax.Array:
        rounding = jnp.finfo(ending.value.dtype).eps * jnp.abs(ending.value)
        return ending.value < self.value - _MARGIN * (ending.blur + rounding)

    def including(self, ending: Ending) -> Self:
        lower = ending.value < self.value
        # Where values near 0, a run along a ridge may end lower by nothing that matters.
        plunges = ending.value < self.value - 2 * jnp.abs(self.value) - self.blur
        ran_away = ending.ran_away & (plunges | ~self.is_settled)
        confirms = self.best.settled.low <= ending.value
        return dataclasses.replace(
            self,
            estimate=jnp.where(lower, ending.estimate, self.estimate),
            value=jnp.minimum(self.value, ending.value),
            blur=jnp.where(lower, ending.blur, self.blur),
            is_settled=jnp.where(
                lower,
                ending.is_settled | confirms | ending.ran_away & ~ran_away,
                self.is_settled,
            ),
            ran_away=jnp.where(lower, ran_away, self.ran_away),
            fruitless=jnp.where(self.is_beaten_by(ending), 0, self.fruitless),
        )

    def closed(self, ending: Ending) -> Self:
        """Adds a run that counts towards the limit on restarts."""
        counted = dataclasses.replace(
            self, runs=self.runs + 1, fruitless=self.fruitless + 1
        )
        return counted.including(ending)

    @property
    def looks_wide(self) -> jax.Array:
        """Whether the next run takes the wide scales. One light run in two does not."""
        return self.runs % _CYCLE != 0

    def elsewhere(
        self, normals: jax.Array, scale: jax.Array, box: Box | None
    ) -> jax.Array:
        """A random start: anywhere between bounds that mean something, or else near x0."""
        near = self.x0 + scale * normals
        if box is None:
            return near
        share = jax.scipy.special.ndtr(normals)
        anywhere = (1 - share) * box.lower + share * box.upper
        return clip(
            jnp.where(box.upper - box.lower < _ROOMY * scale, anywhere, near), box
        )

    def next_start(self, elsewhere: jax.Array, domain: Domain) -> Start:
        """Two kinds of run take turns, as in BIPOP-CMA-ES (Hansen, 2009).

        A heavy run averages ever more points around the best estimate, which finds a trend
        under local minima. Light ones start afresh, which finds basins that follow no trend.
        """
        heavy = (self.runs % _CYCLE == 1) & ~self.ran_away
        turn = ((self.runs + _CYCLE - 1) // _CYCLE).astype(elsewhere.dtype)
        # In very few dimensions, more runs do more than heavier ones.
        # So they do with discrete variables, where a run soon commits to its choices.
        first_mass = min(len(elsewhere) / 3, 2) if domain.kinds is None else 1 / 4
        heavy_mass = jnp.clip(first_mass * 2**turn, 1, LARGEST_MASS)
        return Start(
            jnp.where(heavy, self.estimate, elsewhere),
            jnp.where(heavy, 1, _LIGHT_SIGMA).astype(elsewhere.dtype),
            jnp.where(heavy, heavy_mass, 1),
        )
