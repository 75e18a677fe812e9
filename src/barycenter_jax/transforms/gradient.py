"""The barycenter's step as a stand-in for the gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax import sampling
from barycenter_jax.base import checks, lanes, xp
from barycenter_jax.base.closures import Closure
from barycenter_jax.base.pytrees import PyTree, pytree, static
from barycenter_jax.base.types import Array, Key, Objective
from barycenter_jax.formula import steps
from barycenter_jax.methods.classic import as_schedule
from barycenter_jax.methods.cloud import Draws
from barycenter_jax.problem.scales import check_addable, leaf_scales, scales
from barycenter_jax.problem.space import Space
from barycenter_jax.transforms.low_rank.plan import Plan
from barycenter_jax.transforms.low_rank.population import Population
from barycenter_jax.transforms.step import (
    BarycenterState,
    OnEachDevice,
    Step,
    Update,
    trace,
    transformation,
)


@pytree
class _Settings:
    sigma: Any
    nu: Any
    population: int = static()
    rank: int | None = static()

    def sigma_at(self, count: Array) -> PyTree:
        return self.sigma(count) if isinstance(self.sigma, Closure) else self.sigma


def pseudo_gradient(
    *,
    sigma: PyTree | optax.Schedule = 0.05,
    population: int = 64,
    nu: ArrayLike | None = None,
    value_fn: Objective | None = None,
    key: Key = 0,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    rank: int | None = None,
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
      nu: Real and positive. By default it follows the scatter of each step's losses, and a
        step is longer the more they scatter beside the last hundred steps'. That minimizes
        the mean loss.
      value_fn: As for `as_optax`.
      key: As for `as_optax`.
      chunk_size: As for `as_optax`.
      mesh: As for `as_optax`.
      rank: Give each matrix a curiosity of this rank, so that a step costs little more
        than inference. 1 serves well. By default every entry has a draw of its own.

    Returns:
      An optax transformation. Its state shows the last step's `loss`, `nu` and
      `effective_size`.
    """
    if nu is not None:
        checks.check_number("nu", nu, checks.POSITIVE)
    if sigma is None:
        raise TypeError("sigma must be a number, a pytree or a schedule, got None.")
    size = checks.check_size("population", population, least=2)
    rank = None if rank is None else checks.check_size("rank", rank)
    settings = _Settings(as_schedule(sigma), nu, size, rank)
    advance = _full_rank if rank is None else _low_rank
    return transformation(settings, _begin, advance, value_fn, key, chunk_size, mesh)


def formed_leaves(
    value_fn: Objective, params: PyTree, /, *, rank: int = 1, **extra_args: Any
) -> dict[str, str]:
    """The matrices that `pseudo_gradient(rank=rank)` must form for each test point, and why.

    They are still trained rightly, but at the cost of full rank. Nothing is evaluated.

    >>> params = {"lazy": jnp.ones((8, 8)), "signs": jnp.ones((8, 4))}
    >>> formed_leaves(lambda p: (jnp.ones(8) @ p["lazy"] @ jnp.sign(p["signs"])).sum(), params)
    {"['signs']": 'sign needs an array of shape (8, 4)'}

    Args:
      value_fn: The loss.
      params: Its parameters.
      rank: That of the curiosity.
      **extra_args: Those that `update` would get.

    Returns:
      For the path of each such leaf, the operation that needs it.
    """
    space, free = Space.of(params, name="params", model=True)
    state = pseudo_gradient().init(params)
    loss = trace(value_fn, extra_args, space, free, state)
    with xp.lenient():
        plan = Plan.of(loss, free, [1.0] * len(free), checks.check_size("rank", rank))
    paths = space.searched([path for path, _ in jax.tree.leaves_with_path(params)])
    return {
        jax.tree_util.keystr(paths[leaf]): f"{cause} needs an array of shape {shape}"
        for leaf, (cause, shape) in sorted(plan.notes.formed.items())
    }


def _begin(settings: _Settings, space: Space, key_data: Array, free: list[Any]) -> Any:
    check_addable(space, free, settings.sigma)
    return jnp.full((), steps.UNKNOWN_NU, space.dtype), ()


def _excess(
    settings: _Settings, values: Array, state: BarycenterState
) -> tuple[Array, Array]:
    """The barycenter's weights less their mean, and their nu."""
    if settings.nu is None:
        return steps.steady_excess(values, state.nu, state.steps)
    nu = jnp.full(1, settings.nu, values.dtype)
    return steps.excess(values, nu), nu


@OnEachDevice
def _full_rank(settings: _Settings, step: Step, state: BarycenterState) -> Update:
    """One step, in which every entry has a draw of its own."""
    space, x = step.space, step.x
    sigma = scales(space, settings.sigma_at(state.steps), None)
    stream = sampling.stream(state.words)[:, None]

    def draw(rows: Array) -> Draws:
        pairs, signs = sampling.mirror(rows)
        noise = signs * sampling.normal(stream, state.steps, pairs, space.dimension)
        curiosity = sigma[None, :, None] * noise.astype(x.dtype)
        return Draws(x[None] + curiosity, curiosity)

    def digest(draws: Draws, excess: Array) -> Array:
        return lanes.matmul(excess[None], draws.notes)[0]

    cloud = step.evaluate(draw, settings.population)
    excess, nu = _excess(settings, cloud.outcome.values, state)
    direction = -cloud.fold(digest, excess, 0)
    return Update(direction[:, 0], cloud.outcome.values, nu, ())


def _low_rank(settings: _Settings, step: Step, state: BarycenterState) -> Update:
    """One step, in which each matrix has a curiosity of low rank."""
    assert settings.rank is not None
    sigmas = leaf_scales(step.space, settings.sigma_at(state.steps))
    plan = Plan.of(step.loss, step.free, sigmas, settings.rank)
    stream = jnp.asarray(sampling.stream(state.words))[:, None]
    population = Population(plan, sigmas, stream, state.steps, settings.population)
    values = population.losses(step).astype(step.space.dtype)[:, None]
    excess, nu = _excess(settings, values, state)
    return Update(population.mean(step, -jnp.asarray(excess)[:, 0]), values, nu, ())
