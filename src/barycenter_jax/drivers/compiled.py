"""`minimize` and `minimize_many`: from the user's arguments to the loop, and back."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import checks, cores, meshes
from barycenter_jax.base import progress as bars
from barycenter_jax.base.pytrees import (
    Closure,
    Packed,
    PyTree,
    pytree,
    static,
    varying_like,
)
from barycenter_jax.drivers import record, tiles
from barycenter_jax.drivers.loop import Plan, Problem
from barycenter_jax.drivers.result import Result, map_points
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.protocol import Method, check_method
from barycenter_jax.objective import as_args, call_traced, check_callable
from barycenter_jax.space import Box, Space, check_start, make_box

_FEWEST_PER_CORE = 64


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    method: Method | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    max_evals: Any = None,
    target: Any = None,
    stochastic: bool = False,
    history: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Minimizes a JAX function without its derivatives.

    >>> result = minimize(lambda x: jnp.sum((x - 3) ** 2), [0.0, 0.0], target=1e-6)
    >>> result.status.name, np.round(result.x, 1).tolist()
    ('TARGET_REACHED', [3.0, 3.0])

    Args:
      fun: Called as `fun(x, *args)`, with `x` like `x0`; returns one number.
      x0: The start: a number, a list of numbers, an array, a pytree or a model.
      method: `adaptive()` by default, or `classic(...)`.
      key: An int or a JAX key.
      args: Further arguments of `fun`. Arrays and numbers among them are traced.
      bounds: `(lower, upper)`, each a number or a pytree like `x0`, perhaps infinite.
      max_evals: The budget; by default 1000 per dimension, from 2000 to 100,000. Unless
        the target is met first, the last evaluation goes to the estimate.
      target: Stop at a value this low or lower.
      stochastic: Call `fun(x, *args, key=key)`, with a fresh key each time.
      history: Record every value, test point and estimate.
      progress: Show a bar on standard error.
      mesh: Split each population over these devices.
    """
    space, free = Space.of(x0)
    options = (method, args, bounds, max_evals, target, stochastic, history, progress)
    request = _request(fun, "x0", space, free, sampling.single_key_data(key), *options)
    result = _solve_one(request, meshes.check_mesh(mesh))
    return _assemble(space, result, progress)


def minimize_many(
    fun: Callable[..., Any],
    x0s: PyTree,
    *,
    method: Method | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    max_evals: Any = None,
    target: Any = None,
    stochastic: bool = False,
    history: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Runs one independent search from each start along the leading axis of `x0s`.

    The options are those of `minimize` and hold for every search, but `key` is one key
    to split or one key for each search, and `mesh` splits the searches over its devices.
    Every field of the result has a leading search axis; `result.best()` picks one.
    """
    space, free = Space.of(x0s, name="x0s", batched=True)
    counts = {np.shape(leaf)[:1] for leaf in free}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "x0s must have one leading axis of searches, got shapes "
            f"{[np.shape(leaf) for leaf in free]}."
        )
    count, words = len(free[0]), sampling.key_data(key)
    if words.shape[:-1] not in ((), (count,)):
        raise ValueError(
            f"key must be one key or {count}, one for each search, got shape "
            f"{words.shape[:-1]}."
        )
    options = (method, args, bounds, max_evals, target, stochastic, history, progress)
    request = _request(fun, "x0s", space, free, words, *options)

    if meshes.check_mesh(mesh) is None:
        shares = cores.on_each(_solve_share, request, count // _FEWEST_PER_CORE)
        result = _join(shares, count) if len(shares) > 1 else shares[0]
    else:
        result = _solve_share(request, 0, 1, mesh)
    return _assemble(space, result, progress)


@pytree
class _Request:
    """A driver's checked arguments, in a form that `jit` takes."""

    method: Method
    function: Packed  # of (fun, args)
    space: Space
    free: list[Any]
    box: Box | None
    words: Any
    budget: Any
    target: Any
    ticket: Any
    stochastic: bool = static()
    history: int = static()


def _request(
    fun: Any,
    name: str,
    space: Space,
    free: list[Any],
    words: Any,
    method: Method | None,
    args: Any,
    bounds: Any,
    max_evals: Any,
    target: Any,
    stochastic: bool,
    history: bool,
    progress: bool,
) -> _Request:
    check_callable("fun", fun)
    box = make_box(space, bounds)
    check_start(name, space, free, box)
    budget = record.budget(max_evals, space.dimension)
    return _Request(
        adaptive() if method is None else check_method(method),
        Packed.of((fun, as_args(args))),
        space,
        free,
        box,
        words,
        budget,
        record.goal(target),
        bars.new_ticket() if progress else None,
        bool(stochastic),
        checks.check_size("With history, max_evals", budget) if history else 0,
    )


def _pose(
    request: _Request, fixed: tuple[Any, ...], x0: jax.Array, plan: Plan
) -> Problem:
    """The problem, with `fun` traced on one search's `x0` and `fixed` leaves."""
    space = request.space

    def objective(x: jax.Array, fixed: tuple[Any, ...], words: jax.Array) -> jax.Array:
        fun, args = request.function.unpack()
        point = dataclasses.replace(space, fixed=fixed).unravel(x)
        key = {"key": sampling.typed_key(words)} if request.stochastic else {}
        return call_traced("fun", fun, point, *args, **key)

    request = varying_like(request, request)
    examples = varying_like((x0, fixed, jnp.zeros(2, jnp.uint32)), request)
    closure = Closure.of(objective, *examples)
    if jax.sharding.get_abstract_mesh().manual_axes:
        # What `fun` captures may vary over more devices than any argument does.
        request, examples = varying_like((request, examples), closure.captured)
        closure = Closure.of(lambda *inputs: objective(*inputs), *examples)
    return Problem(
        request.method._rule(space, request.box, foreign=False),
        closure,
        *examples[:2],
        request.box,
        request.words,
        request.budget,
        request.target,
        request.ticket,
        plan,
    )


@functools.partial(jax.jit, static_argnums=1)
def _solve_one(request: _Request, mesh: Mesh | None) -> Result:
    space = request.space
    plan = Plan(request.history, mesh)
    problem = _pose(request, space.fixed, space.ravel(request.free), plan)
    return map_points(space.split, tiles.run_one(jax.lax.stop_gradient(problem)))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _solve_share(
    request: _Request, index: Any, shares: int, mesh: Mesh | None = None
) -> Result:
    """Runs share number `index` of the batch. The last may repeat the final search."""
    space, count = request.space, len(request.free[0])
    size = math.ceil(count / shares)
    searches = jnp.minimum(index * size + jnp.arange(size), count - 1)
    x0s = space.ravel(request.free, (count,))
    own = [leaf.shape[:1] == (count,) for leaf in space.fixed]
    pairs = list(zip(space.fixed, own, strict=True))
    example = tuple(leaf[0] if mark else leaf for leaf, mark in pairs)
    problem = _pose(request, example, x0s[0], Plan(request.history))

    words = problem.words
    words = words[searches] if words.ndim == 2 else sampling.split(words, searches)
    stacked = jax.tree.map(lambda _: False, problem)
    stacked = dataclasses.replace(stacked, x0=True, words=True, fixed=tuple(own))
    fixed = tuple(leaf[searches] if mark else leaf for leaf, mark in pairs)
    problem = dataclasses.replace(problem, x0=x0s[searches], words=words, fixed=fixed)
    result = tiles.run_batch(
        jax.lax.stop_gradient(problem), stacked, size, mesh, shares
    )
    return map_points(space.split, result)


@jax.jit(static_argnums=1)
def _join(shares: list[Result], count: int) -> Result:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *shares)


def _assemble(space: Space, result: Result, progress: bool) -> Result:
    if progress and not checks.is_traced(result):
        jax.block_until_ready(result)
        jax.effects_barrier()
    return map_points(space.assemble, result)
