"""The barycenter's step as a stand-in for the gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.formula.summary import weigh
from barycenter_jax.formula.temperature import solve_nu
from barycenter_jax.methods.classic import as_schedule
from barycenter_jax.methods.cloud import Draws
from barycenter_jax.problem.scales import scales
from barycenter_jax.problem.space import Space
from barycenter_jax.transforms.step import (
    BarycenterState,
    Outcome,
    Step,
    transformation,
)

# Even weights use every loss, which makes the least noisy direction.
_EFFECTIVE_SHARE = 0.7


@pytree
class _Settings:
    sigma: Any
    nu: Any
    population: int = static()


def pseudo_gradient(
    *,
    sigma: PyTree | optax.Schedule = 0.05,
    population: int = 64,
    nu: ArrayLike | None = None,
    value_fn: Callable[..., Any] | None = None,
    key: Any = 0,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Replaces incoming updates by params - barycenter, to chain with any optimizer.

    By theorem 1 its mean is a positive multiple of sigma^2 times a smoothed gradient.
    It is in the units of the parameters, whatever the scale of the loss: followed by
    `optax.sgd(1.0)` it moves to the barycenter. Test points come in mirrored pairs.

    >>> opt, params = pseudo_gradient(sigma=0.1), jnp.array([5.0, -5.0])
    >>> stairs = lambda p: jnp.floor(20 * jnp.abs(p)).sum()
    >>> direction, _ = opt.update(None, opt.init(params), params, value_fn=stairs)
    >>> jnp.sign(direction).tolist()
    [1.0, -1.0]

    Args:
      sigma: The test points' standard deviation: a number, a pytree like the
        parameters, or a schedule.
      population: The number of losses evaluated in a step, at least 2.
      nu: Real and positive. By default each step takes the nu at which the effective
        sample size is 70% of the population.
      value_fn, key, chunk_size, mesh: As for `as_optax`.
    """
    if nu is not None:
        checks.check_number("nu", nu, checks.POSITIVE)
    if sigma is None:
        raise TypeError("sigma must be a number, a pytree or a schedule, got None.")
    size = checks.check_size("population", population, least=2)
    settings = _Settings(as_schedule(sigma), nu, size)
    return transformation(settings, _begin, _advance, value_fn, key, chunk_size, mesh)


def _begin(settings: _Settings, space: Space, words: jax.Array, x: jax.Array) -> Any:
    return jnp.ones((), space.dtype), ()


def _advance(settings: _Settings, step: Step, state: BarycenterState) -> Outcome:
    space, x, sigma = step.space, step.x, settings.sigma
    sigma = scales(
        space, sigma(state.steps) if isinstance(sigma, Closure) else sigma, None
    )
    stream = sampling.stream(state.words)[:, None]

    def draw(rows: jax.Array) -> Draws:
        pairs, signs = sampling.mirror(rows)
        noise = signs * sampling.normal(stream, state.steps, pairs, space.dimension)
        curiosity = sigma[None, :, None] * noise.astype(x.dtype)
        return Draws(x[None] + curiosity, curiosity)

    cloud = step.evaluate(draw, settings.population)
    values = cloud.outcome.values
    if settings.nu is None:
        usable = jnp.sum(values < jnp.inf, axis=0, dtype=x.dtype)
        nu = solve_nu(values, _EFFECTIVE_SHARE * usable)
    else:
        nu = jnp.full(1, settings.nu, x.dtype)
    weights = weigh(values, nu).moduli
    # Whole pairs sum to 0, so taking off the even share changes nothing but rounding:
    # equal losses give exactly no step. It also centres the odd point out.
    excess = (weights - weights.mean(axis=0)) / jnp.maximum(weights.sum(axis=0), 1)

    def digest(draws: Draws, excess: jax.Array) -> jax.Array:
        return lanes.matmul(excess[None], draws.notes)[0]

    return Outcome(-cloud.fold(digest, excess, 0), values, nu, ())
