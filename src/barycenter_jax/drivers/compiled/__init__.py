"""`minimize` and `minimize_many`: searches of a JAX function, compiled whole."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax.base import checks, labels, lanes, meshes
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.drivers.compiled import launch
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.method import Method
from barycenter_jax.problem.arguments import Arguments
from barycenter_jax.problem.constraints import EQUALITY_TOL
from barycenter_jax.problem.objective import Functions, trace
from barycenter_jax.search.options import Options
from barycenter_jax.search.result import Result, map_points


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
    constraints: Callable[..., PyTree] | bool | None = None,
    equalities: Callable[..., PyTree] | bool | None = None,
    equality_tol: ArrayLike = EQUALITY_TOL,
    integers: PyTree = None,
    categories: PyTree = None,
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
    """
    return _run(locals())


def minimize_many(
    fun: Callable[..., Any],
    x0s: PyTree,
    *,
    method: Method | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
    in_axes: Any = None,
    bounds: Any = None,
    max_evals: Any = None,
    target: Any = None,
    stochastic: bool = False,
    history: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
    constraints: Callable[..., PyTree] | bool | None = None,
    equalities: Callable[..., PyTree] | bool | None = None,
    equality_tol: ArrayLike = EQUALITY_TOL,
    integers: PyTree = None,
    categories: PyTree = None,
) -> Result:
    """Runs one independent search from each start along the leading axis of `x0s`.

    >>> import jax.numpy as jnp, numpy as np
    >>> rows = np.array([[1.0, 2.0, 3.0], [5.0, 7.0, 9.0]])
    >>> squares = lambda x, row: jnp.sum((x - row) ** 2)
    >>> fits = minimize_many(squares, np.zeros(2), args=(rows,), in_axes=(0,))
    >>> np.round(fits.x, 1).tolist()
    [2.0, 7.0]

    Every field of the result has a leading search axis; `result.best()` picks one. The
    options are those of `minimize`, with these differences:

    Args:
      in_axes: For each of `args`, None if all searches share it, or the axis along which
        each has its own, as in `jax.vmap`.
      key: One key to split, or one for each search.
      bounds: A side that is shaped like `x0s` is one for each search.
      max_evals, target: One number, or one for each search.
      mesh: Split the searches over these devices.
    """
    return _run(locals())


def _run(given: dict[str, Any]) -> Result:
    """Lanes carry no sharding in their types, so inputs that do are made whole first."""
    start = given.get("x0s", given.get("x0"))
    arrays = [
        x for x in jax.tree.leaves((start, given["args"])) if isinstance(x, jax.Array)
    ]
    if (mesh := meshes.explicit_mesh(arrays)) is None:
        return _search(given)
    if "x0s" in given and given["mesh"] is None and not checks.is_traced(arrays):
        given["mesh"] = meshes.devices_of(arrays)
    if isinstance(own := given["mesh"], Mesh):
        given["mesh"] = Mesh(own.devices, own.axis_names)
    with meshes.untyped(mesh) as whole:
        return _search({name: whole(value) for name, value in given.items()})


def _search(given: dict[str, Any]) -> Result:
    functions = Functions.of(given["fun"], given["constraints"], given["equalities"])
    options = Options.of(given, default=adaptive())
    rows = labels.first_rows(given.get("x0s"))
    arguments = Arguments.of(
        given["args"], given.get("in_axes"), options.searches, rows
    )
    with meshes.left_for(options.mesh):
        objective = trace(
            functions,
            options.space,
            arguments,
            options.stochastic,
            options.equality_tol,
            options.searches,
        )
    options = replace(options, domain=options.domain.constrained(objective.counts))
    with lanes.broadcasting():
        result = launch.run(options, objective)
    if options.ticket is not None and not checks.is_traced(result):
        jax.block_until_ready(result)
        jax.effects_barrier()
    return labels.with_rows(map_points(options.space.assemble, result), rows)
