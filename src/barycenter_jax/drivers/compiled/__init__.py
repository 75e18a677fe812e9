"""`minimize` and `minimize_many`: searches of a JAX function."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from barycenter_jax.base import checks, labels, meshes
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.base.types import Bounds, Constraints, Key, Numbers, Objective
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.errors.loss import LossKind
from barycenter_jax.methods.method import Method
from barycenter_jax.problem import batches, returns
from barycenter_jax.problem.arguments import Arguments, batch_shapes, mapped_rows
from barycenter_jax.problem.constraints import EQUALITY_TOL
from barycenter_jax.problem.objective import Functions, functions_of
from barycenter_jax.problem.space import Space
from barycenter_jax.search.options import Given
from barycenter_jax.search.result import Result, map_points
from barycenter_jax.search.watching import Watch

from . import launch, precision

_DEFAULT = adaptive()
_IMAGE_HINT = (
    "One leading axis counts searches. For each pixel of an image, pass batch_dims=2."
)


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
    errors: LossKind | None = None,
    observations: ArrayLike | None = None,
    jit: bool | None = None,
    residuals: bool = False,
    callback: Callable[[Result], object] | None = None,
    time_limit: float | timedelta | None = None,
) -> Result:
    """Minimizes a JAX function without its derivatives.

    >>> import jax.numpy as jnp, numpy as np
    >>> result = minimize(lambda x: jnp.sum((x - 3) ** 2), [0.0, 0.0], target=1e-6)
    >>> result.status.name, np.round(result.x, 1).tolist()
    ('TARGET_REACHED', [3.0, 3.0])

    Args:
      fun: Called as `fun(x, *args)`, with `x` like `x0`; returns one number.
      x0: The start: a number, a list of numbers, an array, a pytree or a model. Python
        numbers and NumPy float64 are searched in float64, and give NumPy results. 32-bit
        arrays are searched in float32, unless that would blur the data or the errors.
      method: `adaptive()` by default, or `classic(...)`.
      key: An int or a JAX key.
      args: Further arguments of `fun`. Arrays and numbers among them are traced.
      bounds: `(lower, upper)`, each a number or a pytree like `x0`, perhaps infinite.
      max_evals: The budget. Unless the target is met first, the last evaluation goes to the
        estimate, or under noise several. The default is 1000 per dimension, from 2000 to
        100,000. A large exact search that keeps no points gets 300 per dimension, and errors
        what they need. `adaptive` ends sooner if its restarts keep returning to one minimum.
      target: Stop at a value this low or lower.
      stochastic: Call `fun(x, *args, key=key)`, and look for the least mean. Points that
        are compared may get one key.
      history: Record every value, test point and estimate.
      progress: Show a bar on standard error.
      mesh: Split each population over these devices.
      constraints: Called like `fun`. It returns a number, an array or a pytree, and x is
        feasible where all of it is <= 0. True says that `fun` returns `(value, g)`.
      equalities: The same for numbers that must be 0. True says that `fun` returns
        `(value, h)` or, with `constraints=True`, `(value, g, h)`.
      equality_tol: How far from 0 an equality may be.
      integers: Which coordinates are whole numbers: one bool, or a pytree like `x0`.
        False also holds fixed any integer array that `x0` has beside floats.
      categories: For each coordinate 0, or its number n of unordered values 0 to n - 1.
      errors: Measure error bars at the answer, for this kind of loss. One standard error
        raises `"chi2"` (or a deviance) by 1, `"nll"` by 1/2, and unweighted `"squares"` by
        `fun / (observations - free parameters)`. Their evaluations come out of `max_evals`.
      observations: For `errors="squares"`, the number of squares that `fun` adds up. With
        `residuals` it is their number, unless you say that fewer count.
      jit: True compiles the whole search, which takes seconds and repays itself over many
        calls. False compiles `fun` alone, and runs the search on NumPy. None chooses by the
        size of the job. Under a transformation or with a mesh, the search is always compiled.
      residuals: `fun` returns an array or a pytree of residuals, and the loss is their sum of
        squares. That takes far fewer evaluations, and `errors` then seldom cost any.
      callback: Called with the `Result` so far: on NumPy after each round, and compiled a few
        times a second. Returning True or raising `StopIteration` stops the search.
      time_limit: Seconds from the call, after which the search ends as `TIME_LIMIT`. Like
        `callback`, it needs a direct call.

    Returns:
      A `Result`. Read `converged` before you trust `x`. Its `x`, `estimate` and `fun` have
      derivatives with respect to `args`, captured values and bounds. Those are NaN unless x is
      a smooth minimum.
    """
    watch = Watch.of(callback, time_limit)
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
    return _run(
        functions_of(fun, constraints, equalities, residuals),
        given,
        args,
        None,
        jit,
        x0,
        watch,
    )


def minimize_many(
    fun: Objective,
    x0s: PyTree,
    *,
    method: Method | None = None,
    key: Key | Sequence[Key] = 0,
    args: tuple[object, ...] = (),
    in_axes: int | Sequence[PyTree] | None = None,
    x0_axes: PyTree = 0,
    batch_dims: int = 1,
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
    errors: LossKind | None = None,
    observations: Numbers | None = None,
    jit: bool | None = None,
    residuals: bool = False,
    callback: Callable[[Result], object] | None = None,
    time_limit: float | timedelta | None = None,
) -> Result:
    """Runs many independent searches, each with its own start, its own data, or both.

    >>> import jax.numpy as jnp, numpy as np
    >>> rows = np.array([[1.0, 2.0, 3.0], [5.0, 7.0, 9.0]])
    >>> squares = lambda x, row: jnp.sum((x - row) ** 2)
    >>> fits = minimize_many(squares, 0.0, x0_axes=None, args=(rows,), in_axes=0)
    >>> np.round(fits.x, 1).tolist()
    [2.0, 7.0]

    The options are those of `minimize`, with these differences:

    Args:
      x0s: The starts: like an `x0`, with a leading axis on every array, or as `x0_axes` says.
      in_axes: For each of `args`, None if all searches share it, or the axis along which
        each has its own, as in `jax.vmap`.
      x0_axes: The same for `x0s`: None, an axis, or a tree of them like `x0s`.
      batch_dims: How many axes count searches, from each of those axes on: 2 for an image.
      key: One key to split, or one for each search.
      bounds: A side that leads with the axes of the searches is one for each search.
      max_evals: One number, or one for each search.
      target: Likewise.
      observations: Likewise.
      mesh: Split the searches over these devices.

    Returns:
      A `Result` whose every field leads with the axes of the searches.
    """
    dims = checks.check_size("batch_dims", batch_dims)
    others = itertools.chain(batch_shapes(args, in_axes, dims), batches.of_keys(key))
    starts, batch = batches.starts(x0s, x0_axes, dims, others)
    watch = Watch.of(callback, time_limit)
    given = Given(
        x0=starts,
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
        batch=batch,
        rows=labels.first_rows(starts) or mapped_rows(args, in_axes),
    )
    functions = functions_of(fun, constraints, equalities, residuals)
    try:
        return _run(functions, given, args, in_axes, jit, x0s, watch)
    except (TypeError, ValueError) as error:
        is_image = dims == 1 and batches.looks_like_an_image(x0s, args)
        if is_image and len(error.args) == 1:
            error.args = (f"{error.args[0]}\n{_IMAGE_HINT}",)
        raise


def _run(
    functions: Functions,
    given: Given,
    args: Any,
    in_axes: Any,
    jit: bool | None,
    x0: PyTree,
    watch: Watch,
) -> Result:
    """Runs `_search`, once any inputs with a sharding in their types are replicated."""
    arrays = [x for x in jax.tree.leaves((given.x0, args)) if isinstance(x, jax.Array)]
    if (explicit := meshes.explicit_mesh(arrays)) is None:
        return _search(functions, given, args, in_axes, jit, x0, watch)
    mesh = given.mesh
    if given.batch and mesh is None and not checks.is_traced(arrays):
        mesh = meshes.devices_of(arrays)
    if isinstance(mesh, Mesh):
        mesh = Mesh(mesh.devices, mesh.axis_names)
    with meshes.auto_axes(explicit) as replicate:
        functions, given, args = replicate((functions, given._replace(mesh=mesh), args))
        return _search(functions, given, args, in_axes, jit, x0, watch)


def _search(
    functions: Functions,
    given: Given,
    args: Any,
    in_axes: Any,
    jit: bool | None,
    x0: PyTree,
    watch: Watch,
) -> Result:
    """Checks the options, traces `fun`, runs the searches, and shapes the result like x0."""
    arguments = Arguments.of(args, in_axes, given.batch, given.rows)
    options, objective, is_wide = precision.choose(functions, given, arguments, x0)

    def shape(result: Result) -> Result:
        result, space = precision.as_numpy(result) if is_wide else result, options.space
        if len(given.batch) > 1:
            result, space = jax.tree.map(
                lambda x: _unflatten_batch(x, given.batch), (result, space)
            )
        rows = labels.first_rows(given.x0) if given.batch else None
        return labels.with_rows(map_points(Space.assemble, space, result), rows)

    is_float64 = options.space.dtype == float
    scope = jax.enable_x64() if is_float64 else contextlib.nullcontext()
    with scope, returns.callbacks_explained():
        result = launch.run(options, objective, jit, watch, shape)
    if options.bar_id is not None and not checks.is_traced(result):
        jax.block_until_ready(result)
        jax.effects_barrier()
    return shape(result)


def _unflatten_batch(leaf: Any, batch: tuple[int, ...]) -> Any:
    """The leaf with its axis of searches, if it has one, in the shape of the batch."""
    is_stacked = leaf.shape[:1] == (math.prod(batch),)
    return leaf.reshape(*batch, *leaf.shape[1:]) if is_stacked else leaf
