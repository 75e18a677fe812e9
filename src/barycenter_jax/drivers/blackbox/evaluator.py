"""Calling a Python function on test points, here or through an executor."""

import concurrent.futures as futures
import contextlib
import copy
import dataclasses
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from barycenter_jax.problem import constraints
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.problem.objective import Functions
from barycenter_jax.problem.returns import as_value

# Errors of the workers or of the way to them, which say nothing about a point.
_BREAKDOWNS = futures.BrokenExecutor, futures.CancelledError, pickle.PicklingError


class Call(NamedTuple):
    slot: Any  # its row in the pending population, or with workers its awaited point
    flat: np.ndarray
    x: Any
    keywords: dict[str, Any]


class Answer(NamedTuple):
    outcome: Outcome
    counts: Counts | None  # None if the evaluation failed before it could show them


Keep = Callable[[Call, Answer], None]  # It must bear being called twice.


@dataclasses.dataclass(frozen=True)
class _Together:
    """`fun` and the functions of its constraints as one task for a worker."""

    functions: Functions

    def __call__(self, x: Any, *args: Any, **keywords: Any) -> dict[str, Any]:
        return {
            name: copy.deepcopy(function(copy.deepcopy(x), *args, **keywords))
            for name, function in self.functions._asdict().items()
            if callable(function)
        }


def finished(
    running: Iterable[futures.Future], seconds: float
) -> Iterator[futures.Future]:
    """The futures as they end, for so long."""
    with contextlib.suppress(TimeoutError):
        yield from futures.as_completed(running, None if seconds == np.inf else seconds)


def _is_breakdown(error: BaseException) -> bool:
    from_dask = type(error).__module__.startswith("distributed")
    return from_dask or isinstance(error, _BREAKDOWNS)


@dataclasses.dataclass(frozen=True)
class Evaluator:
    functions: Functions
    args: tuple[Any, ...]
    tolerance: float
    catch: tuple[type[Exception], ...]
    executor: Any

    @property
    def is_one_function(self) -> bool:
        return not any(map(callable, self.functions[1:]))

    @property
    def task(self) -> Callable[..., Any]:
        """Where it can, `fun` itself, so that workers need not have this package."""
        return self.functions.fun if self.is_one_function else _Together(self.functions)

    def answer(self, returned: Any) -> Answer:
        if isinstance(returned, float) and self.functions[1:] == (None, None):
            return Answer(Outcome(returned), Counts())
        named = {"fun": returned} if self.is_one_function else returned
        parts = self.functions.call(lambda name, _: named[name])
        flat = self.functions.flat(parts, (), np)
        rows = constraints.as_rows(*flat, self.tolerance, xp=np)  # type: ignore[call-arg, misc]
        value = float(as_value("fun", parts[0], np))
        return Answer(Outcome(value, rows), constraints.count(*flat))

    def run(
        self, calls: list[Call], keep: Keep, seconds_left: Callable[[], float]
    ) -> None:
        """Hands each answer to `keep` as soon as it is known."""
        if self.executor is None:
            for call in calls:
                if seconds_left():
                    self._run_here([call], keep)
            return
        running: dict[futures.Future, Call] = {}
        try:
            for call in calls:
                running[self.submit(call)] = call
            for future in finished(running, seconds_left()):
                keep(running[future], self.answer_of(future))
                del running[future]
        except BaseException as error:
            self.salvage(
                running, keep, seconds_left() if isinstance(error, Exception) else 0
            )
            raise
        self.salvage(running, keep, 0)

    def submit(self, call: Call) -> futures.Future:
        return self.executor.submit(self.task, call.x, *self.args, **call.keywords)

    def answer_of(self, future: futures.Future) -> Answer:
        try:
            returned = future.result()
        except self.catch as error:
            if _is_breakdown(error):
                raise
            return Answer(Outcome(np.nan), None)
        return self.answer(returned)

    def salvage(
        self, running: dict[futures.Future, Call], keep: Keep, seconds: float
    ) -> None:
        """Keeps what is already paid for, and waits so long for the calls that have begun."""
        started = [future for future in running if not future.cancel()]
        for future in finished(started, seconds):
            # The first error is the one that the caller gets.
            with contextlib.suppress(Exception, KeyboardInterrupt):
                keep(running[future], self.answer_of(future))

    def _called(self, calls: list[Call]) -> Any:
        (call,) = calls
        return self.task(call.x, *self.args, **call.keywords)

    def _rows(self, returned: Any, count: int) -> list[Any]:
        """What `_called` returned, for each of its calls."""
        return [returned]

    def _run_here(self, calls: list[Call], keep: Keep) -> None:
        paid: list[Any] = []

        def keep_paid() -> None:
            for returned in paid:
                for call, row in zip(
                    calls, self._rows(returned, len(calls)), strict=True
                ):
                    keep(call, self.answer(row))

        try:
            try:
                paid.append(self._called(calls))
            except self.catch:
                for call in calls:
                    keep(call, Answer(Outcome(np.nan), None))
            keep_paid()
        except KeyboardInterrupt:
            keep_paid()
            raise
