"""`minimize_blackbox`: the search of a function that JAX cannot trace."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import checks
from barycenter_jax.base import progress as bars
from barycenter_jax.base.pytrees import PyTree
from barycenter_jax.drivers.blackbox import loop, workers
from barycenter_jax.drivers.blackbox.evaluator import Evaluator
from barycenter_jax.drivers.blackbox.known import Known
from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.drivers.blackbox.vectorized import Vectorized
from barycenter_jax.methods.adaptive import adaptive, default_population
from barycenter_jax.methods.method import Method
from barycenter_jax.methods.protocol import Caller
from barycenter_jax.problem.arguments import as_args
from barycenter_jax.problem.constraints import EQUALITY_TOL, Counts
from barycenter_jax.problem.objective import Functions
from barycenter_jax.search.options import Options
from barycenter_jax.search.result import Result
from barycenter_jax.storage import lock


def minimize_blackbox(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    method: Method | None = None,
    key: Any = 0,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    max_evals: int | None = None,
    target: float | None = None,
    stochastic: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Result], Any] | None = None,
    executor: Executor | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    checkpoint: str | os.PathLike | None = None,
    constraints: Callable[..., PyTree] | bool | None = None,
    equalities: Callable[..., PyTree] | bool | None = None,
    equality_tol: float = EQUALITY_TOL,
    integers: PyTree = None,
    categories: PyTree = None,
    workers: int | None = None,
    time_limit: float | timedelta | None = None,
    known: tuple[Any, ...] | None = None,
    vectorized: bool = False,
) -> Result:
    """Minimizes any Python function. It gets, and the result holds, float64 NumPy arrays.

    >>> result = minimize_blackbox(lambda x: float((x - 3) @ (x - 3)), [0, 0], target=1e-9)
    >>> result.x.round(3).tolist(), bool(result.nfev < 30)
    ([3.0, 3.0], True)

    The options are those of `minimize`, and these:

    Args:
      method: `adaptive(surrogate=True)` by default, which asks for one point at a time.
      callback: Called with the `Result` so far after each population. Returning True or
        raising `StopIteration` stops the search at once.
      executor: Where to evaluate. Without `workers` it takes one population at a time, with
        the same result as without it.
      catch: Exceptions from `fun` that count as a failed evaluation. Others propagate.
      checkpoint: A file that takes every evaluation as it ends. If it exists, the
        search resumes from it; `max_evals` and `target` may differ from before.
      workers: Keep so many evaluations running, in `executor` or else in new processes.
        The points then depend on the order in which they return.
      time_limit: Seconds from the call, after which the search ends as `TIME_LIMIT`.
      known: Earlier evaluations, as (points, values) with a row for each; then their
        constraints and equalities, if there are any. They cost no budget.
      vectorized: `fun` takes a population on a leading axis, and returns a row for each.
    """
    return _run(locals())


def _run(given: dict[str, Any]) -> Result:
    functions = Functions.of(given["fun"], given["constraints"], given["equalities"])
    with jax.enable_x64():
        options = _options(given, functions)
        known = Known.of(given["known"], options)
    args = as_args(given["args"])
    with contextlib.ExitStack() as stack:
        if options.checkpoint is not None:
            stack.enter_context(lock.exclusive(Path(options.checkpoint)))
        executor, bar = options.executor, None
        if options.workers and executor is None:
            executor = stack.enter_context(workers.own_pool(options.workers))
        if options.ticket is not None:
            bar = stack.enter_context(bars.open_bar(int(options.budget)))
        session = Session(options, args, known, bar)
        stack.callback(session.save)
        how = functions, args, options.equality_tol, options.catch, executor
        evaluator = (
            Vectorized(*how, options.space) if options.vectorized else Evaluator(*how)
        )
        return (workers if options.workers else loop).run(session, evaluator)


def _options(given: dict[str, Any], functions: Functions) -> Options:
    options = Options.of(given, default=adaptive(surrogate=True), dtype=np.float64)
    space, method = options.space, options.method
    if options.vectorized and given["method"] is None:
        method = adaptive(
            surrogate=True, population=default_population(space.dimension)
        )
    in_turn = not options.workers
    method = method._for(
        Caller(
            is_anyone=False,
            runs_ahead=not in_turn,
            skips_nan=in_turn and not options.vectorized,
            singly=not in_turn,
        )
    )
    domain = options.domain.constrained(
        Counts(*(int(f is not None) for f in functions[1:]))
    )
    size = jax.eval_shape(lambda: method._rule(space, domain, True)).size
    options.check_memory(size)
    if options.executor is not None and size == 1 and not options.workers:
        checks.warn(
            "This method asks for one point at a time, so the executor cannot help. Pass "
            "workers=<its number of workers> too."
        )
    return replace(options, method=method, domain=domain)
