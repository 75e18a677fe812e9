"""What is remembered from run to run, and where and how wide the next run starts."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.methods.adaptive.centre import LARGEST_MASS
from barycenter_jax.methods.adaptive.watch import Watch
from barycenter_jax.problem.bounds import Box, clip

_MARGIN = 10  # spreads by which a run must end lower to have found something better
_CYCLE = 3  # one heavy run, then two light ones
_LIGHT_SIGMA = 0.5  # A light run is meant to stay in the basin where it starts.


class Start(NamedTuple):
    x: jax.Array
    sigma: jax.Array
    mass: jax.Array


@pytree
class Past:
    """The finished runs."""

    x0: jax.Array = saved("past/start")
    estimate: jax.Array = saved("past/estimate")  # of the best one
    value: jax.Array = saved("past/value", level=True)  # where that one ended
    runs: jax.Array = saved("past/runs")
    fruitless: jax.Array = saved("past/fruitless")  # in a row, with nothing better
    varied: jax.Array = saved("past/varied")  # whether two finite values ever differed

    @classmethod
    def begin(cls, x0: jax.Array) -> Self:
        zero = jnp.zeros_like(x0[0], jnp.int32)
        return cls(x0, x0, jnp.full_like(x0[0], jnp.inf), zero, zero, zero > 0)

    def best_estimate(self, estimate: jax.Array, watch: Watch) -> jax.Array:
        leads = (watch.least < self.value) | (self.runs == 0)
        return jnp.where(leads, estimate, self.estimate)

    def closed(self, estimate: jax.Array, watch: Watch) -> Self:
        """Adds a finished run."""
        blur = watch.spread + jnp.finfo(estimate.dtype).eps * jnp.abs(watch.least)
        better = watch.least < self.value - _MARGIN * blur
        return dataclasses.replace(
            self,
            estimate=self.best_estimate(estimate, watch),
            value=jnp.minimum(self.value, watch.least),
            runs=self.runs + 1,
            fruitless=jnp.where(better, 0, self.fruitless + 1),
        )

    def next_start(
        self, normals: jax.Array, scale: jax.Array, box: Box | None
    ) -> Start:
        """Two kinds of run take turns, as in BIPOP-CMA-ES (Hansen, 2009).

        A heavy run averages ever more points around the best estimate, which finds a trend
        under local minima. Light ones start afresh at random places, which finds basins
        that follow no trend. sigma is in units of `scale`.
        """
        heavy = self.runs % _CYCLE == 1
        turn = ((self.runs + _CYCLE - 1) // _CYCLE).astype(scale.dtype)
        # In very few dimensions, more runs do more than heavier ones.
        heavy_mass = jnp.clip(min(len(scale) / 3, 2) * 2**turn, 1, LARGEST_MASS)
        elsewhere = self.x0 + scale * normals
        if box is not None:
            share = jax.scipy.special.ndtr(normals)
            inside = (1 - share) * box.lower + share * box.upper
            elsewhere = clip(jnp.where(jnp.isfinite(inside), inside, elsewhere), box)
        return Start(
            jnp.where(heavy, self.estimate, elsewhere),
            jnp.where(heavy, 1, _LIGHT_SIGMA).astype(scale.dtype),
            jnp.where(heavy, heavy_mass, 1),
        )
