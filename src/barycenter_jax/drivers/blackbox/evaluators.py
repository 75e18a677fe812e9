"""Where calls are made: here, one at a time or all at once, or in an executor."""

import collections
import contextlib
import pickle
import queue
import threading
from collections.abc import Collection
from concurrent import futures
from typing import Any, Protocol

import jax
import numpy as np

from barycenter_jax.base import labels
from barycenter_jax.base.leaves import is_number_list

from . import remote, workers
from .calls import Call
from .task import FAILED, Answer, Keep, Task

# Errors of the workers or of the way to them, which say nothing about a point.
_BREAKDOWNS = futures.BrokenExecutor, futures.CancelledError, pickle.PicklingError


class Evaluator(Protocol):
    """Whatever makes the calls. The loop starts some, and then collects their answers."""

    @property
    def running(self) -> Collection[Call]:
        """The calls that were started and have not been collected."""

    def start(self, call: Call) -> None:
        """Starts a call, or queues it."""

    def collect(self, keep: Keep, seconds: float) -> None:
        """Hands the next answer to `keep`, unless it takes more than so many seconds."""

    def drain(self, keep: Keep, seconds: float) -> None:
        """Hands on the answers that have come or come within so long, and drops the rest."""


class Serial:
    """Makes one call after another, in this thread."""

    def __init__(self, task: Task) -> None:
        self.task, self.running = task, collections.deque[Call]()
        # The last calls and what `fun` returned for them, until that has been handed on.
        self.unreported: tuple[list[Call], Any] | None = None

    def start(self, call: Call) -> None:
        self.running.append(call)

    def collect(self, keep: Keep, seconds: float) -> None:
        calls, task = self._next(), self.task
        x, keywords = self._inputs(calls)
        try:
            with task.calling():
                self.unreported = calls, task.function(x, *task.args, **keywords)
        except task.catch:
            keep((call, FAILED) for call in calls)
        except Exception as error:
            task.explain(error, calls)
            raise
        self._report(keep)
        for _ in calls:
            self.running.popleft()

    def drain(self, keep: Keep, seconds: float) -> None:
        """Keeps an answer that Ctrl-C caught between its return and its record."""
        with contextlib.suppress(Exception):
            self._report(keep)
        self.running.clear()

    def _report(self, keep: Keep) -> None:
        """Hands on the answers of the last call, unless that has been done."""
        if self.unreported is not None:
            calls, returned = self.unreported
            answers = map(self.task.answer, self._rows(returned, len(calls)))
            keep(zip(calls, answers, strict=True))
            self.unreported = None

    def _next(self) -> list[Call]:
        """The calls to make together."""
        return [self.running[0]]

    def _inputs(self, calls: list[Call]) -> tuple[Any, dict[str, Any]]:
        """x and the keywords for those calls."""
        return self.task.inputs(calls[0].point, calls[0].number)

    def _rows(self, returned: Any, count: int) -> list[Any]:
        """What `fun` returned, for each of the calls."""
        return [returned]


class Vectorized(Serial):
    """Makes all waiting calls as one, with the points on a leading axis."""

    def _next(self) -> list[Call]:
        return list(self.running)

    def _inputs(self, calls: list[Call]) -> tuple[Any, dict[str, Any]]:
        points = np.array([call.point for call in calls])
        return self.task.inputs(points, [call.number for call in calls])

    def _rows(self, returned: Any, count: int) -> list[Any]:
        leaves, structure = jax.tree.flatten(returned, is_leaf=is_number_list)
        columns = [np.asarray(labels.unlabelled(leaf)) for leaf in leaves]
        if not columns or any(column.shape[:1] != (count,) for column in columns):
            raise ValueError(
                f"With vectorized, all that fun returns must have a leading axis of {count}, "
                f"one row for each point; got shapes {[c.shape for c in columns]}."
            )
        return [
            jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True)
        ]


class Concurrent:
    """Makes each call as a task of an executor."""

    def __init__(self, task: Task, executor: Any) -> None:
        self.task, self.executor = task, executor
        self.calls: dict[futures.Future, Call] = {}
        self.done = queue.SimpleQueue[futures.Future]()
        is_pickled = isinstance(executor, futures.ProcessPoolExecutor)
        self.guard = (remote.guarded, pickle.dumps) if is_pickled else ()

    @property
    def running(self) -> Collection[Call]:
        return self.calls.values()

    def start(self, call: Call) -> None:
        x, keywords = self.task.inputs(call.point, call.number)
        task = *self.guard, self.task.function, x, *self.task.args
        with self.task.calling():
            future = self.executor.submit(*task, **keywords)
        self.calls[future] = call
        future.add_done_callback(self.done.put)

    def collect(self, keep: Keep, seconds: float) -> None:
        try:
            future = self.done.get(timeout=_timeout(seconds))
        except queue.Empty:
            return
        if future in self.calls:  # and was not dropped by `drain`
            keep([(self.calls[future], self._answer(future))])
            del self.calls[future]

    def drain(self, keep: Keep, seconds: float) -> None:
        started = [future for future in self.calls if not future.cancel()]
        with contextlib.suppress(TimeoutError):
            for future in futures.as_completed(started, _timeout(seconds)):
                # The first error is the one that the caller gets.
                if future.exception() is None or self._is_caught(future.exception()):
                    with contextlib.suppress(Exception):
                        keep([(self.calls[future], self._answer(future))])
        self.calls.clear()

    def _answer(self, future: futures.Future) -> Answer:
        """The answer of a finished task. An error that is not to be caught is raised."""
        if (error := future.exception()) is None:
            return self.task.answer(future.result())
        if self._is_caught(error):
            return FAILED
        if self._is_death(error):
            point = self.task.shown([self.calls[future]])
            raise type(error)(
                f"A worker's process died while it evaluated x = {point}. To count such a "
                "point as a failed evaluation and go on, pass "
                f"catch=concurrent.futures.BrokenExecutor.\n{error}"
            ) from None
        if not self._is_breakdown(error):
            self.task.explain(error, [self.calls[future]])
        raise error

    def _is_death(self, error: Any) -> bool:
        """Whether the error says that one of our own worker processes has died."""
        return isinstance(self.executor, workers.Workers) and workers.has_died(error)

    def _is_caught(self, error: Any) -> bool:
        """Whether the error counts as a failed evaluation.

        A dead worker does only if `catch` names it: `Exception` would hide a broken
        installation.
        """
        catch = self.task.catch
        if self._is_death(error):
            return any(issubclass(kind, futures.BrokenExecutor) for kind in catch)
        return isinstance(error, catch) and not self._is_breakdown(error)

    def _is_breakdown(self, error: Any) -> bool:
        from_dask = type(error).__module__.startswith("distributed")
        return from_dask or isinstance(error, _BREAKDOWNS)


def _timeout(seconds: float) -> float | None:
    """The seconds as a wait takes them: None for no limit."""
    return None if seconds > threading.TIMEOUT_MAX else seconds
