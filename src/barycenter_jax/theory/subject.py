"""The user's function around a point, and the real search step on it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes
from barycenter_jax.base.pytrees import Packed, PyTree, pytree
from barycenter_jax.methods.classic import ClassicRule, ClassicState, classic
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.protocol import Method, make_rule
from barycenter_jax.objective import call_traced, check_callable
from barycenter_jax.space import Space, as_scales, check_start

_SEGMENTS, _HALVINGS = 256, 16


class Terms(NamedTuple):
    """What a prediction may use of one draw. Vectors are flat."""

    share: jax.Array  # F = w / (m + w)
    gradient: jax.Array
    hessian: jax.Array
    nu: jax.Array
    covariance: jax.Array
    drift: jax.Array  # the curiosity's mean


@pytree
class Subject:
    """A function, as seen from the estimate: its argument is the curiosity z."""

    functions: Packed  # the user's, and the prediction's
    space: Space
    x: jax.Array
    method: Method
    mass: Any
    drift: jax.Array

    @classmethod
    def of(
        cls,
        fun: Callable,
        x: PyTree,
        formula: Callable,
        nu: Any,
        sigma: Any,
        covariance: Any,
        mass: Any = None,
        drift: PyTree = 0.0,
    ) -> "Subject":
        check_callable("fun", fun)
        check_callable("formula", formula)
        space, free = Space.of(x, name="x")
        check_start("x", space, free, None)
        if mass is not None:
            checks.check_number("mass", mass, checks.POSITIVE)
        drift = space.spread("drift", drift)
        checks.check_values("drift", drift, checks.FINITE)
        method = classic(nu=nu, sigma=as_scales(sigma), covariance=covariance, momentum=0.5)
        return cls(Packed.of((fun, formula)), space, space.ravel(free), method, mass, drift)

    @property
    def formula(self) -> Callable:
        return self.functions.unpack()[1]

    @property
    def rule(self) -> ClassicRule:
        return make_rule(self.method, self.space, None, foreign=False)  # type: ignore[return-value]

    @property
    def covariance(self) -> jax.Array:
        rule = lanes.drop_lane(self.rule)
        factor = jnp.eye(len(self.x), dtype=self.x.dtype) if rule.factor is None else rule.factor
        factor = factor * rule.sigma[None]  # type: ignore[index]
        return jnp.matmul(factor.T, factor, precision="highest")

    def value(self, z: jax.Array) -> jax.Array:
        fun = self.functions.unpack()[0]
        return call_traced("fun", fun, self.space.unravel(self.x + z)).astype(z.dtype)

    def gradient(self, z: jax.Array) -> jax.Array:
        jax.eval_shape(self.value, z)  # so that errors of its own keep their message
        try:
            return jax.grad(self.value)(z)
        except (ValueError, TypeError, NotImplementedError) as error:
            raise TypeError(
                f"fun is not differentiable by JAX, and this check needs it to be: {error}"
            ) from error

    def state(self, stream: jax.Array, step: jax.Array) -> ClassicState:
        """A search in each lane that stands at z = 0, with the given mass and drift."""
        rule = self.rule
        state = rule.begin(stream, jnp.zeros((len(self.x), stream.shape[-1]), self.x.dtype))
        zero = state.summary.mass
        least = self.value(jnp.zeros_like(self.x)) if self.mass is None else 0
        mass = 1 if self.mass is None else self.mass
        summary = dataclasses.replace(state.summary, least=zero + least, mass=zero + mass)
        last_move = state.last_move + self.drift[:, None] / rule.momentum
        return state._replace(step=step, summary=summary, last_move=last_move)

    def curiosity(self, stream: jax.Array, step: jax.Array) -> jax.Array:
        return self.rule.draw(self.state(stream, step), jnp.arange(1)).points[0]

    def step(self, stream: jax.Array, step: jax.Array) -> tuple[jax.Array, ...]:
        """One real step in each lane, with the formula's prediction and F (1 - F)."""
        rule, state = self.rule, self.state(stream, step)
        z = self.curiosity(stream, step)
        values = lanes.materialize(lanes.each(self.value, z))
        move = rule.learn(state, Stored(Draws(z[None]), values[None])).last_move

        excess = rule.nu * (values - state.summary.least) + jnp.log(state.summary.mass)
        # The search shrugs off a failed value, but the theorem does not cover one.
        share = lanes.materialize(jnp.where(jnp.isfinite(values), jax.nn.sigmoid(-excess), jnp.nan))

        def predict(z: jax.Array, share: jax.Array) -> jax.Array:
            # Under jit, a Hessian that the formula does not use is never computed.
            derivatives = self.gradient(z), jax.jacfwd(self.gradient)(z)
            return self.formula(Terms(share, *derivatives, rule.nu[0], self.covariance, self.drift))

        with jax.default_matmul_precision("highest"):
            predicted = lanes.materialize(lanes.each(predict, z, share))
        return lanes.materialize(move), predicted, share * (1 - share)

    def is_smooth(self, words: jax.Array, order: int, draw: Callable | None = None) -> jax.Array:
        """Looks for jumps in the function and, for order 2, in its slope."""
        stream = sampling.stream(sampling.split(words, jnp.arange(2 * _SEGMENTS)).T, 2)
        z = (draw or self.curiosity)(stream, jnp.int32(0)).T
        starts, directions = z[:_SEGMENTS], z[_SEGMENTS:] - z[:_SEGMENTS]

        def value(t: jax.Array, start: jax.Array, direction: jax.Array) -> jax.Array:
            return self.value(start + t * direction)

        def slope(t: jax.Array, start: jax.Array, direction: jax.Array) -> jax.Array:
            return jnp.sum(self.gradient(start + t * direction) * direction)

        # What rounding the argument does to a function that varies by 1 over the cloud.
        coarse = jnp.finfo(z.dtype).eps * jnp.max(jnp.abs(self.x) / (z.std(axis=0) + 1e-30))
        curves = (value, slope)[:order]
        return jnp.stack([_is_continuous(c, starts, directions, coarse) for c in curves]).all()


def _is_continuous(
    curve: Callable, starts: jax.Array, directions: jax.Array, coarse: jax.Array
) -> jax.Array:
    """Closes in on the place in each segment where the derivative explains the least.

    Where the curve is continuous, what is left unexplained vanishes with the interval.
    """

    def hunt(start: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        def at(t: jax.Array) -> Any:
            return jax.jvp(lambda t: curve(t, start, direction), (t,), (jnp.ones_like(t),))

        def halve(interval: Any, _: None) -> Any:
            low, width = interval
            heights, slopes = jax.vmap(at)(low + width * jnp.arange(3, dtype=low.dtype) / 2)
            missed = jnp.abs(jnp.diff(heights) - width / 4 * (slopes[1:] + slopes[:-1]))
            low += jnp.where(missed[1] > missed[0], width / 2, 0)
            return (low, width / 2), (missed.max(), heights[0])

        zero = start[0] * 0
        _, (missed, heights) = jax.lax.scan(halve, (zero, zero + 1), length=_HALVINGS)
        return missed[-1], heights[0]

    missed, heights = jax.vmap(hunt)(starts, directions)
    rounding = 100 * jnp.finfo(heights.dtype).eps * jnp.abs(heights).max()
    return ~(missed.max() > (2e-3 + 100 * coarse) * heights.std() + rounding)
