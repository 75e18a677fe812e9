"""Calling a Python function on test points, here or through an executor."""

import concurrent.futures as futures
import contextlib
import copy
import dataclasses
import pickle
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from barycenter_jax.problem import constraints
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.problem.objective import Functions
from barycenter_jax.problem.returns import as_value

# Errors of the workers or of the way to them, which say nothing about a point.
_BREAKDOWNS = futures.BrokenExecutor, futures.CancelledError, pickle.PicklingError


class Call(NamedTuple):
    row: int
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

    def run(self, calls: Iterable[Call], keep: Keep) -> None:
        """Hands each answer to `keep` as soon as it is known."""
        if self.executor is None:
            for call in calls:
                self._run_here(call, keep)
            return
        running: dict[futures.Future, Call] = {}
        try:
            for call in calls:
                running[self.submit(call)] = call
            for future in futures.as_completed(running):
                keep(running[future], self.answer_of(future))
        except BaseException as error:
            self.salvage(running, keep, wait=isinstance(error, Exception))
            raise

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
        self, running: dict[futures.Future, Call], keep: Keep, wait: bool
    ) -> None:
        """Keeps what is already paid for. An interrupt does not wait for running calls."""
        started = [future for future in running if not future.cancel()]
        for future in futures.wait(started, timeout=None if wait else 0).done:
            # The first error is the one that the caller gets.
            with contextlib.suppress(Exception, KeyboardInterrupt):
                keep(running[future], self.answer_of(future))

    def _run_here(self, call: Call, keep: Keep) -> None:
        paid = []
        try:
            try:
                paid.append(self.task(call.x, *self.args, **call.keywords))
            except self.catch:
                keep(call, Answer(Outcome(np.nan), None))
            else:
                keep(call, self.answer(paid[0]))
        except KeyboardInterrupt:
            if paid:
                keep(call, self.answer(paid[0]))
            raise
