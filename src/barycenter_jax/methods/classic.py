"""The randomized barycenter search, as published."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes
from barycenter_jax.base.pytrees import Closure, PyTree, pytree, static
from barycenter_jax.formula import summary as formula
from barycenter_jax.formula.summary import Interference, Summary
from barycenter_jax.methods.cloud import Cloud, Draws, Stored
from barycenter_jax.methods.protocol import Method, Rule, widened
from barycenter_jax.space import Box, Space, as_scales, clip, scales

# Below this coherence, complex weights have cancelled and eta is mostly rounding.
_LEAST_COHERENCE = 1e-4


class ClassicState(NamedTuple):
    stream: jax.Array
    step: jax.Array
    summary: Summary
    last_move: jax.Array
    reach: jax.Array


@pytree
class ClassicRule(Rule):
    """Test at the estimate plus a curiosity, and merge what was found."""

    nu: jax.Array
    momentum: jax.Array
    forgetting: jax.Array
    sigma: jax.Array | Closure
    factor: jax.Array | None  # the transposed Cholesky factor of the covariance
    box: Box | None
    space: Space
    population: int = static()

    learns_from_part: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.population

    def is_valid(self) -> jax.Array:
        valid = (
            checks.TEMPERATURE.holds(self.nu)
            & checks.MOMENTUM.holds(self.momentum)
            & checks.FORGETTING.holds(self.forgetting)
            & checks.POSITIVE.holds(self.sigma_at(jnp.int32(0))).all(axis=0)
        )
        return valid & (
            self.factor is None or jnp.isfinite(self.factor).all(axis=(0, 1))
        )

    def begin(self, stream: jax.Array, x0: jax.Array) -> ClassicState:
        zero = jnp.zeros_like(x0[0])
        interference = None
        if jnp.iscomplexobj(self.nu):
            phase, moment = (jnp.zeros_like(x, self.nu.dtype) for x in (zero, x0))
            interference = Interference(phase, moment, self._origin(x0))
        # m_0 = 0: the start carries no weight.
        summary = Summary(self.nu, zero + jnp.inf, zero, zero, x0, interference)
        return ClassicState(stream, jnp.int32(0), summary, jnp.zeros_like(x0), zero + 1)

    def sigma_at(self, step: jax.Array) -> jax.Array:
        if not isinstance(self.sigma, Closure):
            return self.sigma
        return lanes.each(lambda f: self.space.spread("sigma", f(step)), self.sigma)

    def curiosity(self, state: ClassicState, rows: jax.Array) -> jax.Array:
        """z ~ N(xi (xhat_{n-1} - xhat_{n-2}), Sigma)."""
        noise = sampling.normal(state.stream, state.step, rows, self.space.dimension)
        noise = noise.astype(state.reach.dtype)
        if self.factor is not None:
            noise = lanes.matmul(noise, self.factor)
        deviation = state.reach * self.sigma_at(state.step)
        return (self.momentum * state.last_move)[None] + deviation[None] * noise

    def draw(self, state: ClassicState, rows: jax.Array) -> Draws:
        points = self.estimate(state)[None] + self.curiosity(state, rows)
        return Draws(lanes.materialize(clip(points, self.box)))

    def learn(self, state: ClassicState, cloud: Cloud) -> ClassicState:
        origin = self._origin(state.last_move)

        def digest(draws: Draws, values: jax.Array) -> Summary:
            weighing = formula.weigh(values, self.nu)
            return formula.summarize_points(draws.points, weighing, self.nu, origin)

        found = cloud.fold(digest, cloud.values, jnp.nan)
        # nu may follow a schedule, through optax.inject_hyperparams.
        known = dataclasses.replace(state.summary, nu=self.nu)
        summary = formula.merge_pair(formula.forget(known, self.forgetting), found)
        after = state._replace(
            summary=dataclasses.replace(summary, nu=state.summary.nu)
        )
        return after._replace(
            last_move=self.estimate(after) - self.estimate(state),
            reach=jnp.where(summary.least < jnp.inf, 1, widened(state.reach)),
        )

    def absorb(
        self, state: ClassicState, points: jax.Array, values: jax.Array
    ) -> ClassicState:
        return self.learn(state, Stored(Draws(points), values))

    def estimate(self, state: ClassicState) -> jax.Array:
        summary, x = state.summary, state.summary.mean
        if summary.interference is not None:
            x = jnp.where(
                summary.coherence > _LEAST_COHERENCE, formula.position(summary), x
            )
        return clip(x, self.box)

    def moved_to(self, state: ClassicState, x: jax.Array) -> ClassicState:
        mean = x + (state.summary.mean - self.estimate(state))
        return state._replace(summary=dataclasses.replace(state.summary, mean=mean))

    def temperature(self, state: ClassicState) -> jax.Array:
        return self.nu

    def _origin(self, like: jax.Array) -> jax.Array:
        return (
            jnp.full_like(like[:, :1], -jnp.inf) if self.box is None else self.box.lower
        )


@pytree
class Classic(Method):
    nu: Any
    sigma: Any
    covariance: Any
    momentum: Any
    forgetting: Any
    population: int = static()

    def _rule(self, space: Space, box: Box | None, foreign: bool) -> ClassicRule:
        sigma, factor = self.sigma, None
        if self.covariance is not None:
            if self.covariance.shape[0] != space.dimension:
                raise ValueError(
                    f"covariance must have shape {(space.dimension,) * 2} for this x0, "
                    f"got {self.covariance.shape}."
                )
            factor = jnp.linalg.cholesky(jnp.asarray(self.covariance, space.dtype)).T
            sigma = 1.0 if sigma is None else sigma
        return ClassicRule(
            formula.as_nu(self.nu, space.dtype),
            jnp.asarray(self.momentum, space.dtype),
            jnp.asarray(self.forgetting, space.dtype),
            sigma if isinstance(sigma, Closure) else scales(space, sigma, box),
            factor,
            box,
            dataclasses.replace(space, fixed=()),
            self.population,
        )


def classic(
    *,
    nu: ArrayLike = 1.0,
    sigma: PyTree | Callable[[jax.Array], PyTree] = None,
    covariance: ArrayLike | None = None,
    momentum: ArrayLike = 0.0,
    population: int = 1,
    forgetting: ArrayLike = 1.0,
) -> Method:
    """The paper's search: test around the estimate, and merge every point into it.

    x_n = xhat_{n-1} + z_n, with z_n ~ N(momentum (xhat_{n-1} - xhat_{n-2}), Sigma), and
    xhat_n is the barycenter of all test points so far. Points are clipped to the bounds.

    Args:
      nu: The weights are exp(-nu f). With a complex nu the estimate is
        lower + |eta - lower|, or Re(eta) where there is no lower bound.
      sigma: The curiosity's standard deviation: a number, a pytree like x0, or a
        schedule from the number of earlier asks to either. The default is a quarter of
        the bounds' range, or 1.
      covariance: A (d, d) matrix over the flattened x0. `sigma` then scales it.
      momentum: The paper's xi, in [0, 1).
      population: The number of points that one ask returns.
      forgetting: Each tell multiplies the earlier mass by this factor in (0, 1].
    """
    checks.check_number("nu", nu, checks.TEMPERATURE)
    checks.check_number("momentum", momentum, checks.MOMENTUM)
    checks.check_number("forgetting", forgetting, checks.FORGETTING)
    return Classic(
        checks.as_float(nu),
        as_schedule(sigma),
        None if covariance is None else as_covariance(covariance),
        checks.as_float(momentum),
        checks.as_float(forgetting),
        checks.check_size("population", population),
    )


def as_schedule(sigma: Any) -> Any:
    """Checks a sigma that may be a schedule, and makes a pytree of it."""
    if not (callable(sigma) and jax.tree_util.all_leaves([sigma])):
        return as_scales(sigma)
    schedule = Closure.of(sigma, np.int32(0)).by_content()
    checks.check_values("sigma", sigma(np.int32(0)), checks.POSITIVE)
    return schedule


def as_covariance(covariance: Any) -> Any:
    """Checks that a matrix is square and, if concrete, symmetric positive definite."""
    matrix = covariance if hasattr(covariance, "shape") else jnp.asarray(covariance)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"covariance must be a square matrix, got shape {matrix.shape}."
        )
    checks.check_fits(
        "covariance and its factor", 8 * matrix.size, "Give sigma for each coordinate."
    )
    if not checks.is_traced(matrix):
        host = np.asarray(matrix, float)
        checks.check_values("covariance", host, checks.FINITE)
        symmetric = np.allclose(host, host.T, rtol=1e-4, atol=1e-6 * abs(host).max())
        try:
            np.linalg.cholesky(host if symmetric else -np.eye(1))
        except np.linalg.LinAlgError:
            raise ValueError(
                f"covariance must be symmetric and positive definite, got {matrix}."
            ) from None
    return matrix
