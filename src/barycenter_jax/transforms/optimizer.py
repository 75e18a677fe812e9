"""A method as a whole optax optimizer."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from barycenter_jax.base import xp
from barycenter_jax.base.pytrees import pytree, static
from barycenter_jax.base.types import Array, Key, Objective
from barycenter_jax.methods.method import Method, check_method, make_rule
from barycenter_jax.methods.protocol import Clock, Context, Rule
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.scales import check_addable
from barycenter_jax.problem.space import Space
from barycenter_jax.transforms.step import (
    BarycenterState,
    OnEachDevice,
    Step,
    Update,
    transformation,
)


@pytree
class _Settings:
    method: Method
    restarts: bool = static()

    def rule(self, space: Space) -> Rule:
        context = Context(is_noisy=False, is_step=True, may_restart=self.restarts)
        return make_rule(self.method, space, Domain(), context)


def as_optax(
    method: Method,
    *,
    value_fn: Objective | None = None,
    key: Key = 0,
    restarts: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer whose update is the move to the method's next barycenter.

    Each `update` asks, evaluates `value_fn` on the population, and tells. Incoming
    updates are ignored. The result is ready to add, so chain no learning rate after it.

    >>> from barycenter_jax import adaptive
    >>> opt, params = as_optax(adaptive()), jnp.zeros(2)
    >>> state = opt.init(params)
    >>> for _ in range(40):
    ...     loss = lambda p: jnp.abs(p - 3).sum()
    ...     updates, state = opt.update(None, state, params, value_fn=loss)
    ...     params = optax.apply_updates(params, updates)
    >>> bool(jnp.abs(params - 3).max() < 0.1)
    True

    Args:
      method: From `adaptive` or `classic`.
      value_fn: `value_fn(params, **extra_args)`, unless `update` is given one. It gets
        the extra arguments that it accepts, and a `key` for the step if it needs one.
      key: An int or a JAX key.
      restarts: Let `adaptive` restart. The parameters then stay with its best run.
      chunk_size: How many test points to evaluate at once. Lower it to save memory.
      mesh: Split each population over these devices.

    Returns:
      An optax transformation. Its state shows the last step's `loss`, `nu` and
      `effective_size`.
    """
    settings = _Settings(check_method(method), bool(restarts))
    return transformation(settings, _begin, _advance, value_fn, key, chunk_size, mesh)


@jax.jit
@xp.lenient()
def _start(settings: _Settings, space: Space, key_data: Array, x: Array) -> Any:
    rule = settings.rule(space)
    search, _ = rule.begin(Clock.of(key_data[:, None]), x)
    return rule.report(search).nu[0], search


def _swapped(search: Any, to_finite: bool) -> tuple[Array, ...]:
    """The state's leaves, with inf as the largest number or back, for `jax_debug_infs`."""

    def swap(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        most = jnp.finfo(x.dtype).max
        return jnp.where(
            jnp.abs(x) >= most, jnp.copysign(most if to_finite else jnp.inf, x), x
        )

    return tuple(map(swap, jax.tree.leaves(search)))


def _begin(settings: _Settings, space: Space, key_data: Array, free: list[Any]) -> Any:
    check_addable(space, free, settings.method.sigma)
    nu, search = _start(settings, space, key_data, space.ravel(free)[:, None])
    return nu, _swapped(search, to_finite=True)


@OnEachDevice
def _advance(settings: _Settings, step: Step, state: BarycenterState) -> Update:
    """One ask and tell of the method, from the given parameters."""
    space, x = step.space, step.x
    rule = settings.rule(space)
    _, layout = jax.eval_shape(_start, settings, space, state.words, x)
    search = jax.tree.unflatten(
        jax.tree.structure(layout), _swapped(state.search, to_finite=False)
    )

    def rounded(vector: Array) -> Array:
        return space.rounded(vector[:, 0])[:, None]

    # Others may have moved the parameters. Where they have not, the estimate keeps the
    # digits that a narrow dtype drops.
    estimate = rule.report(search).estimate
    search = rule.moved_to(search, jnp.where(rounded(estimate) == x, estimate, x))
    clock = Clock.of(state.words[:, None]).advance(state.steps)
    cloud = step.evaluate(lambda rows: rule.draw(search, clock, rows), rule.size)
    after = rule.learn(search, clock.advance(), cloud)
    report, leaves = rule.report(after), _swapped(after, to_finite=True)
    moves = (rounded(report.estimate) - x)[:, 0]
    return Update(moves, cloud.outcome.values, report.nu, leaves)
