"""`minimize_blackbox`: the search of a function that JAX cannot trace."""

import contextlib
import os
from collections.abc import Callable
from concurrent.futures import Executor
from datetime import timedelta

import jax
import numpy as np

from barycenter_jax.base import checks, progress_bars, xp
from barycenter_jax.base.pytrees import PyTree, replace
from barycenter_jax.base.types import Bounds, Constraints, Key, Objective
from barycenter_jax.methods.adaptive import Adaptive, adaptive, default_population
from barycenter_jax.methods.errors.loss import LossKind
from barycenter_jax.methods.method import Method
from barycenter_jax.problem.arguments import as_args
from barycenter_jax.problem.constraints import EQUALITY_TOL, Counts
from barycenter_jax.problem.objective import Functions, functions_of
from barycenter_jax.search import watching
from barycenter_jax.search.options import Given, Options
from barycenter_jax.search.result import Result

from . import cache, loop, results
from . import checkpoint as checkpoints
from .evaluators import Concurrent, Evaluator, Serial, Vectorized
from .known import Known
from .session import Session
from .settings import Settings
from .task import Task
from .workers import Workers


def minimize_blackbox(
    fun: Objective,
    x0: PyTree,
    *,
    method: Method | None = None,
    key: Key = 0,
    args: tuple[object, ...] = (),
    bounds: Bounds = None,
    max_evals: int | None = None,
    target: float | None = None,
    stochastic: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Result], object] | None = None,
    executor: Executor | None = None,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    constraints: Constraints = None,
    equalities: Constraints = None,
    equality_tol: float = EQUALITY_TOL,
    integers: PyTree = None,
    categories: PyTree = None,
    workers: int | None = None,
    time_limit: float | timedelta | None = None,
    known: tuple[PyTree, ...] | None = None,
    vectorized: bool = False,
    errors: LossKind | None = None,
    observations: int | None = None,
    residuals: bool = False,
) -> Result:
    """Minimizes any Python function. It gets, and the result holds, float64 NumPy arrays.

    >>> result = minimize_blackbox(lambda x: float((x - 3) @ (x - 3)), [0, 0], target=1e-9)
    >>> result.x.round(3).tolist(), bool(result.nfev < 30)
    ([3.0, 3.0], True)

    The options are those of `minimize` but for `mesh` and `jit`, and these:

    Args:
      method: `adaptive(surrogate=True)` by default, which asks for one point at a time.
      callback: Called after each ask, which by default is each evaluation.
      executor: Where to evaluate. Without `workers` it takes one population at a time, with
        the same result as without it.
      catch: Exceptions from `fun` that count as a failed evaluation. Others propagate.
        `BrokenExecutor` counts the death of a process that `workers` started.
      checkpoint: A file that takes every evaluation as it ends. If it exists, the
        search resumes from it; `max_evals` and `target` may differ from before.
      workers: Keep so many evaluations running, in `executor` or else in new processes.
        The points then depend on the order in which they return.
      known: Earlier evaluations, as (points, values) with a row for each; then their
        constraints and equalities, if there are any. They cost no budget.
      vectorized: `fun` takes a population on a leading axis, and returns a row for each.

    Returns:
      A `Result` of NumPy arrays.
    """
    functions = functions_of(fun, constraints, equalities, residuals)
    settings = Settings.of(
        callback=callback,
        executor=executor,
        catch=catch,
        checkpoint=checkpoint,
        workers=workers,
        time_limit=time_limit,
        vectorized=vectorized,
    )
    given = Given(
        x0=x0,
        method=adaptive(surrogate=True) if method is None else method,
        key=key,
        keeps_points=True,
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
        reads_residuals=not (
            residuals and checkpoints.is_of_a_sum(settings.checkpoint)
        ),
    )
    with jax.enable_x64(), xp.lenient():
        options = Options.of(given, functions, np.float64)
        if vectorized and method is None and not options.context.has_residuals:
            size = default_population(options.space.dimension)
            options = replace(options, method=adaptive(surrogate=True, population=size))
        options = _for_caller(xp.to_numpy(options), settings, functions)
        earlier = Known.of(known, options)
    task = Task(
        functions,
        as_args(args),
        options.equality_tol,
        settings.catch,
        options.space,
        options.key_data if stochastic else None,
        np.geterr(),  # type: ignore[arg-type]
    )
    return _run(task, options, settings, earlier)


def _for_caller(options: Options, settings: Settings, functions: Functions) -> Options:
    """The options, with how the method will be asked."""
    # Residuals are reduced a whole round at a time, so workers share out one round.
    in_turn = not settings.workers or options.context.has_residuals
    context = options.context._replace(
        asks_and_tells=True,
        runs_ahead=not in_turn,
        skips_nan=in_turn and not settings.vectorized,
        singly=not in_turn,
    )
    if cache.is_wanted(options) and isinstance(options.method, Adaptive):
        # No point is tested twice, so noise could not show.
        context = context._replace(is_noisy=False)
    domain = options.domain.constrained(
        Counts(*(int(f is not None) for f in functions[1:]))
    )
    rule = options.method._rule(options.space, domain, context)
    options.check_memory(rule.size, keeps_points=True)
    if settings.executor is not None and rule.size == 1 and in_turn:
        checks.warn(
            "This method asks for one point at a time, so the executor cannot help. Pass "
            "workers=<its number of workers> too."
        )
    return replace(options, context=context, domain=domain)


@np.errstate(all="ignore")
def _run(
    task: Task, options: Options, settings: Settings, known: Known | None
) -> Result:
    """Takes the checkpoint's lock, starts the workers and the bar, and runs the loop."""
    with contextlib.ExitStack() as stack:
        if settings.checkpoint is not None:
            stack.enter_context(checkpoints.exclusive(settings.checkpoint))
        executor, bar = settings.executor, None
        if settings.workers and executor is None:
            executor = stack.enter_context(Workers(settings.workers))
        if options.bar_id is not None:
            bar = stack.enter_context(progress_bars.open_bar(int(options.max_evals)))
        evaluator: Evaluator = (
            Serial(task) if executor is None else Concurrent(task, executor)
        )
        if settings.vectorized:
            evaluator = Vectorized(task)
        session = Session(options, settings, task, known)
        stack.callback(session.save, is_last=True)
        try:
            return loop.run(session, evaluator, bar)
        except BaseException as error:
            watching.note_best(error, results.so_far(session))
            raise
