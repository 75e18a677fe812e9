"""`minimize` and `minimize_many`: searches of a JAX function."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax.base import checks, labels, meshes
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.base.types import Bounds, Constraints, Key, Numbers, Objective
from barycenter_jax.drivers.compiled import launch
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.errors.loss import Kind
from barycenter_jax.methods.method import Method
from barycenter_jax.problem import narrowing, returns
from barycenter_jax.problem.arguments import Arguments
from barycenter_jax.problem.constraints import EQUALITY_TOL
from barycenter_jax.problem.objective import Functions, trace
from barycenter_jax.search.options import Given, Options
from barycenter_jax.search.result import Result, map_points

_DEFAULT = adaptive()


def minimize(
    fun: Objective,
    x0: PyTree,
    *,
    method: Method | None = None,
    key: Key = 0,
    args: tuple[object, ...] = (),
    bounds: Bounds = None,
    max_evals: ArrayLike | None = None,
    target: ArrayLike | None = None,
    stochastic: bool = False,
    history: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    constraints: Constraints = None,
    equalities: Constraints = None,
    equality_tol: ArrayLike = EQUALITY_TOL,
    integers: PyTree = None,
    categories: PyTree = None,
    errors: Kind | None = None,
    observations: ArrayLike | None = None,
    jit: bool | None = None,
) -> Result:
    """Minimizes a JAX function without its derivatives.

    >>> import jax.numpy as jnp, numpy as np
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
      constraints: Called like `fun`. It returns a number, an array or a pytree, and x is
        feasible where all of it is <= 0. True says that `fun` returns `(value, g)`.
      equalities: The same for numbers that must be 0. True says that `fun` returns
        `(value, h)` or, with `constraints=True`, `(value, g, h)`.
      equality_tol: How far from 0 an equality may be.
      integers: Which coordinates are whole numbers: one bool, or a pytree like `x0`.
      categories: For each coordinate 0, or its number n of unordered values 0 to n - 1.
      errors: Measure error bars at the answer, for this kind of loss. One standard error
        raises `"chi2"` (or a deviance) by 1, `"nll"` by 1/2, and unweighted `"squares"` by
        `fun / (observations - free parameters)`. Their evaluations come out of `max_evals`.
      observations: For `errors="squares"`, the number of squares that `fun` adds up.
      jit: True compiles the whole search, which takes seconds and repays itself over many
        calls. False compiles `fun` alone, and runs the search on NumPy. None chooses by the
        size of the job. Under a transformation or with a mesh, the search is always compiled.

    Returns:
      A `Result`. Read `converged` before you trust `x`.
    """
    given = Given(
        x0=x0,
        method=_DEFAULT if method is None else method,
        key=key,
        bounds=bounds,
        max_evals=max_evals,
        target=target,
        stochastic=stochastic,
        history=history,
        progress=progress,
        equality_tol=equality_tol,
        integers=integers,
        categories=categories,
        errors=errors,
        observations=observations,
        mesh=mesh,
    )
    return _run(Functions.of(fun, constraints, equalities), given, args, None, jit)


def minimize_many(
    fun: Objective,
    x0s: PyTree,
    *,
    method: Method | None = None,
    key: Key | Sequence[Key] = 0,
    args: tuple[object, ...] = (),
    in_axes: int | Sequence[PyTree] | None = None,
    bounds: Bounds = None,
    max_evals: Numbers | None = None,
    target: Numbers | None = None,
    stochastic: bool = False,
    history: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    constraints: Constraints = None,
    equalities: Constraints = None,
    equality_tol: ArrayLike = EQUALITY_TOL,
    integers: PyTree = None,
    categories: PyTree = None,
    errors: Kind | None = None,
    observations: Numbers | None = None,
    jit: bool | None = None,
) -> Result:
    """Runs one independent search from each start along the leading axis of `x0s`.

    >>> import jax.numpy as jnp, numpy as np
    >>> rows = np.array([[1.0, 2.0, 3.0], [5.0, 7.0, 9.0]])
    >>> squares = lambda x, row: jnp.sum((x - row) ** 2)
    >>> fits = minimize_many(squares, np.zeros(2), args=(rows,), in_axes=(0,))
    >>> np.round(fits.x, 1).tolist()
    [2.0, 7.0]

    The options are those of `minimize`, with these differences:

    Args:
      x0s: The starts: like an `x0`, with a leading axis on every array.
      in_axes: For each of `args`, None if all searches share it, or the axis along which
        each has its own, as in `jax.vmap`.
      key: One key to split, or one for each search.
      bounds: A side that is shaped like `x0s` is one for each search.
      max_evals: One number, or one for each search.
      target: Likewise.
      observations: Likewise.
      mesh: Split the searches over these devices.

    Returns:
      A `Result` whose every field has a leading axis of searches. `best()` picks one, and
      `to_frame()` makes a table.
    """
    given = Given(
        x0=x0s,
        method=_DEFAULT if method is None else method,
        key=key,
        bounds=bounds,
        max_evals=max_evals,
        target=target,
        stochastic=stochastic,
        history=history,
        progress=progress,
        equality_tol=equality_tol,
        integers=integers,
        categories=categories,
        errors=errors,
        observations=observations,
        mesh=mesh,
        is_batch=True,
    )
    return _run(Functions.of(fun, constraints, equalities), given, args, in_axes, jit)


def _run(
    functions: Functions, given: Given, args: Any, in_axes: Any, jit: bool | None
) -> Result:
    """Lanes carry no sharding in their types, so inputs that do are made whole first."""
    arrays = [x for x in jax.tree.leaves((given.x0, args)) if isinstance(x, jax.Array)]
    if (explicit := meshes.explicit_mesh(arrays)) is None:
        return _search(functions, given, args, in_axes, jit)
    mesh = given.mesh
    if given.is_batch and mesh is None and not checks.is_traced(arrays):
        mesh = meshes.devices_of(arrays)
    if isinstance(mesh, Mesh):
        mesh = Mesh(mesh.devices, mesh.axis_names)
    with meshes.untyped(explicit) as whole:
        return _search(
            whole(functions),
            whole(given._replace(mesh=mesh)),
            whole(args),
            in_axes,
            jit,
        )


def _search(
    functions: Functions, given: Given, args: Any, in_axes: Any, jit: bool | None
) -> Result:
    options = Options.of(given)
    space, searches = options.space, options.searches
    rows = labels.first_rows(given.x0) if given.is_batch else None
    arguments = Arguments.of(args, in_axes, searches, rows)
    with meshes.left_for(options.mesh):
        objective = trace(
            functions,
            space,
            arguments,
            options.stochastic,
            options.equality_tol,
            searches,
        )
    options = replace(options, domain=options.domain.constrained(objective.counts))
    with returns.callbacks_explained():
        result = launch.run(options, objective, jit)
    if options.bar_id is not None and not checks.is_traced(result):
        jax.block_until_ready(result)
        jax.effects_barrier()
    if not options.stochastic and options.mesh is None:
        narrowing.check(
            functions, space, arguments, objective, options.starts, result.x
        )
    return labels.with_rows(map_points(space.assemble, result), rows)
