"""The real search step on the user's function, beside a prediction of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import checks, lanes, xp
from barycenter_jax.base.leaves import Partitioned
from barycenter_jax.base.precision import full_products
from barycenter_jax.base.pytrees import PyTree, pytree, replace
from barycenter_jax.base.types import Array
from barycenter_jax.methods.classic import ClassicRule, ClassicState, classic
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.method import Method, make_rule
from barycenter_jax.methods.protocol import Clock, Context
from barycenter_jax.problem.bounds import check_start, resolution
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.returns import check_callable
from barycenter_jax.problem.scales import as_scales
from barycenter_jax.problem.space import Space
from barycenter_jax.theory.function import LocalFunction

_ROUNDINGS = 4  # how many a value may have gathered


class Terms(NamedTuple):
    """What a prediction may use of one draw. Vectors are flat."""

    share: Array  # F = w / (m + w)
    gradient: Array
    hessian: Array
    nu: Array
    covariance: Array
    drift: Array  # the curiosity's mean


@pytree
class ClassicStep:
    """A search that is about to take one step."""

    function: LocalFunction
    prediction: Partitioned
    method: Method
    mass: Any
    drift: Array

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
    ) -> "ClassicStep":
        """Checks the arguments of a theorem's check."""
        check_callable("fun", fun)
        check_callable("formula", formula)
        space, free = Space.of(x, name="x")
        check_start("x", space, free, None)
        if mass is not None:
            checks.check_number("mass", mass, checks.POSITIVE)
        drift = space.spread("drift", drift)
        checks.check_values("drift", drift, checks.FINITE)
        method = classic(
            nu=nu, sigma=as_scales(sigma), covariance=covariance, momentum=0.5
        )
        x = space.ravel(free if checks.is_traced(free) else xp.to_numpy(free))
        function = LocalFunction(Partitioned.of(fun), space, x)
        mass = None if mass is None else checks.as_float(mass)
        return cls(function, Partitioned.of(formula), method, mass, drift)

    @property
    def formula(self) -> Callable:
        return self.prediction.unpack()

    @property
    def x(self) -> Array:
        return self.function.x

    @property
    def rule(self) -> ClassicRule:
        return make_rule(self.method, self.function.space, Domain(), Context())  # type: ignore[return-value]

    @property
    def covariance(self) -> Array:
        """Sigma, the curiosity's covariance, (d, d)."""
        rule = lanes.drop_lane(self.rule)
        factor = (
            jnp.eye(len(self.x), dtype=self.x.dtype)
            if rule.factor is None
            else rule.factor
        )
        factor = factor * rule.sigma[None]  # type: ignore[index]
        return jnp.matmul(factor.T, factor, precision="highest")

    def state(self, clock: Clock) -> ClassicState:
        """A search in each lane that stands at z = 0, with the given mass and drift."""
        rule = self.rule
        origin = jnp.zeros((len(self.x), clock.stream.shape[-1]), self.x.dtype)
        state, _ = rule.begin(clock, origin)
        zero = state.summary.mass
        least = self.function.value(jnp.zeros_like(self.x)) if self.mass is None else 0
        mass = 1 if self.mass is None else self.mass
        summary = replace(state.summary, least=zero + least, mass=zero + mass)
        last_move = state.last_move + self.drift[:, None] / rule.momentum
        return replace(state, summary=summary, last_move=last_move)

    def curiosity(self, stream: Array, step: Array) -> Array:
        """One draw of z in each lane, (d, lanes)."""
        clock = Clock(stream, step)
        return self.rule.draw(self.state(clock), clock, jnp.arange(1)).points[0]

    def step(self, stream: Array, step: Array) -> tuple[Array, ...]:
        """One real step in each lane, with the formula's prediction and F (1 - F)."""
        clock = Clock(stream, step)
        rule, state = self.rule, self.state(clock)
        z = self.curiosity(stream, step)
        values = lanes.materialize(lanes.each(self.function.value, z))
        cloud = Stored(Draws(z[None]), Outcome(values[None]))
        move = rule.learn(state, clock, cloud).last_move

        excess = rule.nu * (values - state.summary.least) + jnp.log(state.summary.mass)
        # The search shrugs off a failed value, but the theorem does not cover one.
        share = lanes.materialize(
            jnp.where(jnp.isfinite(values), jax.nn.sigmoid(-excess), jnp.nan)
        )

        def predict(z: Array, share: Array) -> Array:
            # Under jit, a Hessian that the formula does not use is never computed.
            derivatives = (
                self.function.gradient(z),
                jax.jacfwd(self.function.gradient)(z),
            )
            return self.formula(
                Terms(share, *derivatives, rule.nu[0], self.covariance, self.drift)
            )

        with full_products():
            predicted = lanes.materialize(lanes.each(predict, z, share))
        return lanes.materialize(move), predicted, share * (1 - share)

    def rounding(self, power: int = 1) -> Array:
        """The relative error that rounding could put into a mean of steps to that power."""
        return _rounding(self, power)

    def is_smooth(self, order: int, is_box: bool = False) -> Array:
        """Whether the function has that many derivatives where the curiosity goes."""
        return self.function.is_smooth(_probes(self, is_box), order)


@jax.jit(static_argnums=1)
def _probes(search: ClassicStep, is_box: bool) -> Array:
    """Fixed points, (512, d), that are spread as the curiosity is."""
    fixed = np.random.default_rng(0).standard_normal((512, len(search.x)))
    normals = jnp.asarray(fixed, search.x.dtype)
    if is_box:
        return search.rule.sigma_at(jnp.int32(0)).T * jax.lax.erf(normals / 2**0.5)
    factor = jnp.linalg.cholesky(search.covariance).T
    return search.drift[None] + jnp.matmul(normals, factor, precision="highest")


@jax.jit(static_argnums=1)
def _rounding(search: ClassicStep, power: int) -> Array:
    x, kind = search.x, jnp.finfo(search.x.dtype)
    eps = _ROUNDINGS * max(resolution(search.function.space), float(kind.eps))
    rule: Any = lanes.drop_lane(search.rule)
    widths = rule.sigma * (
        1 if rule.factor is None else jnp.linalg.norm(rule.factor, axis=0)
    )
    of_points = eps * jnp.max((jnp.abs(x) + jnp.abs(search.drift)) / widths)
    values = jax.vmap(search.function.value)(_probes(search, False))
    values = jnp.where(jnp.isfinite(values), values, jnp.nan)
    level = jnp.nanmin(jnp.abs(values))
    scatter = jnp.nanmax(values) - jnp.nanmin(values)
    # Values err in the weights, and in the slope that their differences show.
    of_weights = jnp.minimum(eps * level * jnp.abs(rule.nu), 1 / 2)
    of_values = of_weights + jnp.where(scatter > 0, eps * level / scatter, 0)
    squares = widths ** (2 * power)
    out_of_range = (squares < kind.tiny / kind.eps) | (squares > kind.max * kind.eps)
    return jnp.where(out_of_range.any(), 1, of_points + jnp.nan_to_num(of_values))
