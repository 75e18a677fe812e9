"""Calling a Python function on a population, here or through an executor."""

import concurrent.futures as futures
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from barycenter_jax.objective import as_value

Call = tuple[int, Any, dict[str, Any]]  # a row, its point, and keyword arguments


def as_catch(catch: Any) -> tuple[type[Exception], ...]:
    kinds = catch if isinstance(catch, tuple) else (catch,)
    if not all(
        isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds
    ):
        raise TypeError(
            f"catch must be an exception class or a tuple of them, got {catch!r}."
        )
    return kinds


@dataclasses.dataclass(frozen=True)
class Evaluator:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    executor: futures.Executor | None
    catch: tuple[type[Exception], ...]

    def _value(self, outcome: Callable[[], Any]) -> float:
        try:
            returned = outcome()
        except self.catch:
            return np.nan
        if isinstance(returned, float):
            return returned
        return float(as_value("fun", returned, np))

    def run(self, calls: Iterable[Call], keep: Callable[[int, float], None]) -> None:
        """Hands each value to `keep` as soon as it is known."""
        if self.executor is None:
            for row, x, keywords in calls:
                keep(
                    row,
                    self._value(functools.partial(self.fun, x, *self.args, **keywords)),
                )
            return
        rows = {
            self.executor.submit(self.fun, x, *self.args, **keywords): row
            for row, x, keywords in calls
        }
        try:
            for future in futures.as_completed(rows):
                keep(rows[future], self._value(future.result))
                del rows[future]
        except BaseException as error:
            self._salvage(rows, keep, wait=isinstance(error, Exception))
            raise

    def _salvage(
        self,
        rows: dict[futures.Future, int],
        keep: Callable[[int, float], None],
        wait: bool,
    ) -> None:
        """Keeps what is already paid for. An interrupt does not wait for running calls."""
        started = [future for future in rows if not future.cancel()]
        for future in futures.wait(started, timeout=None if wait else 0).done:
            try:
                value = self._value(future.result)
            except BaseException:  # The first error is the one that the caller gets.
                continue
            keep(rows[future], value)
