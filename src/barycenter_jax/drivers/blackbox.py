"""`minimize_blackbox`: the loop over a function that JAX cannot trace."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from barycenter_jax import sampling, storage
from barycenter_jax.base import progress as bars
from barycenter_jax.base.pytrees import PyTree, is_array, is_number
from barycenter_jax.drivers import record
from barycenter_jax.drivers.evaluator import Call, Evaluator, as_catch
from barycenter_jax.drivers.host import HostSearch, digest
from barycenter_jax.drivers.result import History, Result, map_points
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.protocol import Method, check_method
from barycenter_jax.objective import as_args, check_callable
from barycenter_jax.space import Space, check_start, make_box
from barycenter_jax.status import Status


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
      executor: Evaluates each population in parallel, with the same result. Give the
        method a `population` of at least the number of workers.
      catch: Exceptions from `fun` that count as a failed evaluation. Others propagate.
      checkpoint: A file that is rewritten after every evaluation. If it exists, the
        search resumes from it; `max_evals` and `target` may differ from before.
    """
    check_callable("fun", fun)
    if callback is not None:
        check_callable("callback", callback)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {executor!r}."
        )
    evaluator = Evaluator(fun, as_args(args), executor, as_catch(catch))
    method = adaptive(surrogate=True) if method is None else check_method(method)
    words = sampling.single_key_data(key)
    with jax.enable_x64():
        space, free = Space.of(x0, dtype=np.float64)
        box = make_box(space, bounds)
        check_start("x0", space, free, box)
        start = space.ravel(free, xp=np)
        size = jax.eval_shape(lambda: method._rule(space, box, foreign=False)).size
    budget = int(record.budget(max_evals, space.dimension))
    goal = float(record.goal(target))
    record.check_memory(budget * history, size, space.dimension, space.dtype)

    search = HostSearch(method, space, box, words, start)
    if executor is not None and size == 1:
        warnings.warn(
            "This method asks for one point at a time, so the executor cannot help. Pass "
            "method=adaptive(surrogate=True, population=<number of workers>).",
            stacklevel=2,
        )
    if history:
        search.history = []
    if checkpoint is not None:
        numeric = [
            x for x in jax.tree.leaves(evaluator.args) if is_array(x) or is_number(x)
        ]
        search.attach(
            checkpoint,
            {
                "shape of x0": storage.describe(space),
                "x0": digest(start),
                "bounds": digest(box),
                "method": [type(method).__name__, size, digest(method)],
                "key": digest(words),
                "args": digest(numeric),
                "stochastic option": bool(stochastic),
                "history option": bool(history),
            },
        )
    with bars.open_bar(budget) if progress else contextlib.nullcontext() as bar:
        return _Loop(search, evaluator, space, budget, goal, stochastic).run(
            callback, bar
        )


@dataclasses.dataclass
class _Loop:
    search: HostSearch
    evaluator: Evaluator
    space: Space
    budget: int
    goal: float
    stochastic: bool

    def run(self, callback: Callable[[Result], Any] | None, bar: Any) -> Result:
        search, ledger = self.search, self.search.ledger
        while True:
            rows = self.due_rows()
            first, points = ledger.turns * search.rule.size, search.points
            self.evaluator.run(
                (self.call(r, points[r], first + r) for r in rows), search.keep
            )
            complete = ledger.evaluated.all()
            estimate = search.tell()
            if bar is not None:
                bar.update(ledger.nfev - bar.n)
            if not complete:
                break
            if callback is not None and self.is_stopped_by(callback, estimate):
                return self.result(estimate, Status.STOPPED)

        if (
            ledger.best_value > self.goal
            and ledger.closed_at != ledger.nfev < self.budget
        ):
            last = self.call(0, estimate, ledger.nfev)
            self.evaluator.run([last], lambda _, value: search.close(estimate, value))
        if bar is not None:
            bar.update(bar.total - bar.n)
        return self.result(estimate, search.status)

    def due_rows(self) -> np.ndarray:
        """The rows to evaluate now. One evaluation is kept for the estimate."""
        ledger = self.search.ledger
        is_on = ledger.best_value > self.goal and self.search.status == Status.RUNNING
        room = max(self.budget - 1 - ledger.nfev, 0) if is_on else 0
        return np.flatnonzero(~ledger.evaluated)[:room]

    def call(self, row: int, x: np.ndarray, index: int) -> Call:
        keywords = {"key": self.search.key(index)} if self.stochastic else {}
        return row, self.space.unravel(x), keywords

    def is_stopped_by(
        self, callback: Callable[[Result], Any], estimate: np.ndarray
    ) -> bool:
        so_far = self.result(estimate, Status.RUNNING, final=False)
        try:
            return bool(callback(so_far))
        except StopIteration:
            return True

    def result(self, estimate: np.ndarray, ending: int, final: bool = True) -> Result:
        ledger, rows, history = self.search.ledger, self.search.history, None
        value = np.float64(ledger.best_value)
        code, success = np.int32(ending), np.False_
        if final:
            code, success = record.conclude(value, self.goal, code, np)
        if final and rows is not None:
            table = np.full(
                (max(self.budget, len(rows)), 2 * len(estimate) + 1), np.nan
            )
            table[: len(rows)] = np.reshape(rows, (-1, table.shape[1]))
            history = History(table[:, 0], *np.split(table[:, 1:], 2, axis=1))
        flat = Result(
            ledger.best_x,
            value,
            estimate,
            np.int32(ledger.nfev),
            code,
            success,
            history,
        )
        return map_points(self.space.unravel, flat)
