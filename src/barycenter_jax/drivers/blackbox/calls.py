"""The table of calls: each point that a black-box search wants evaluated, and what it gave.

A call gets its outcome in one assignment, and all else changes by replacing the one
`Ledger`. So an interrupt at any line neither loses nor repeats an evaluation.
"""

import dataclasses
import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Array
from barycenter_jax.methods.stepper import Stepper
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.search.record import Batch, Record


class Purpose(enum.IntEnum):
    """Why a point is evaluated. Files keep these numbers."""

    SEARCH = 0
    ESTIMATE = 1
    ERRORS = 2
    RETEST = 3


@dataclasses.dataclass(eq=False)
class Call:
    """One evaluation of `fun`, from when it is wanted."""

    purpose: Purpose
    number: int  # A stochastic function's key is made from it.
    point: Array
    # The value and then the constraints, once it has returned. One NaN stands for all.
    outcome: np.ndarray | None = None
    is_recorded: bool = False  # whether the record includes it, or it was free
    residuals: np.ndarray | None = None  # until the search has learned from them


def outcomes_of(calls: Sequence[Call], functions: int) -> np.ndarray:
    """The table of their outcomes, (calls, functions), with NaN where none has come."""
    table = np.full((len(calls), functions), np.nan)
    for row, call in enumerate(calls):
        if call.outcome is not None:
            table[row] = call.outcome
    return table


def residuals_of(calls: Sequence[Call]) -> np.ndarray:
    """The table of their residuals, (calls, count), with NaN where there are none."""
    count = max((len(c.residuals) for c in calls if c.residuals is not None), default=1)
    blank = np.full(count, np.nan)
    rows = [blank if call.residuals is None else call.residuals for call in calls]
    return np.reshape(rows, (-1, count))


class Log(NamedTuple):
    """The history: a row of value, point, estimate and constraints for each evaluation.

    Later logs share the list, so that adding a row copies nothing.
    """

    shared: list[np.ndarray]
    length: int

    def extended(
        self, points: np.ndarray, outcomes: np.ndarray, estimate: Array
    ) -> Self:
        """The log with a row for each of the points, (n, d), and outcomes, (n, functions)."""
        estimates = np.broadcast_to(estimate, points.shape)
        self.shared[self.length :] = np.hstack(
            [outcomes[:, :1], points, estimates, outcomes[:, 1:]]
        )
        return self._replace(length=len(self.shared))

    def table(self, width: int, start: int = 0) -> np.ndarray:
        """The rows from `start` on, as one array."""
        return np.reshape(self.shared[start : self.length], (-1, width))


class Ledger(NamedTuple):
    """All that a search has paid for and learned."""

    search: Stepper
    record: Record
    # The calls that the search has yet to learn from, and those for the estimate and errors.
    calls: tuple[Call, ...]
    log: Log | None
    functions: int  # the numbers in an outcome: f, and the rows of its constraints
    has_residuals: bool  # whether the search reads them

    @property
    def nfev(self) -> int:
        """The evaluations so far, whether or not the record includes them yet."""
        unrecorded = (
            c for c in self.calls if c.outcome is not None and not c.is_recorded
        )
        return int(self.record.nfev) + sum(1 for _ in unrecorded)

    @property
    def width(self) -> int:
        """The length of a row of the log."""
        return self.functions + 2 * len(self.record.x)

    def of(self, purpose: Purpose) -> list[Call]:
        """The calls of that purpose."""
        return [call for call in self.calls if call.purpose == purpose]

    def evaluations(self) -> Iterator[tuple[Array, np.ndarray]]:
        """Each point in the log or evaluated since, with its outcome."""
        d = len(self.record.x)
        for row in self.log.table(self.width) if self.log else ():
            yield row[1 : d + 1], np.delete(row, slice(1, 2 * d + 1))
        for call in self.of(Purpose.SEARCH):
            if call.outcome is not None:
                yield call.point, call.outcome

    def ask(self) -> Self:
        """The ledger with a call for each point that is ready. NaN rows get none."""
        rule, state, clock = self.search.rule, self.search.state, self.search.clock
        points, search = self.search.ask(rule.asks_ready(state))
        rows = np.flatnonzero(~np.isnan(points[:, 0]))
        numbers = int(clock.step) * rule.size + rows
        if not self.has_residuals:  # Those need the numbers to find their rows.
            numbers = numbers - rule.shared_keys(state, clock, rows)
        pairs = zip(numbers.tolist(), points[rows], strict=True)
        calls = (Call(Purpose.SEARCH, *pair) for pair in pairs)
        return self._replace(search=search, calls=(*self.calls, *calls))

    def tell(self, calls: Sequence[Call]) -> Stepper:
        """The search once it has learned from those calls."""
        if self.has_residuals:  # A row that was not needed stands at the first point.
            size = self.search.rule.size
            rows = {call.number % size: call for call in calls}
            calls = [rows.get(row, calls[0]) for row in range(size)]
        outcome = Outcome.of_table(outcomes_of(calls, self.functions))
        if self.has_residuals:
            outcome = replace(outcome, residuals=residuals_of(calls))
        return self.search.tell(np.array([call.point for call in calls]), outcome)

    def recorded(self, calls: Sequence[Call], estimate: Array) -> Self:
        """The ledger with those calls counted that have returned and are new.

        They must all have one purpose.
        """
        new = [c for c in calls if c.outcome is not None and not c.is_recorded]
        if not new:
            return self
        points, purpose = np.array([call.point for call in new]), new[0].purpose
        outcomes = outcomes_of(new, self.functions)
        record = self.record.recorded(Batch.of(points, Outcome.of_table(outcomes)))
        if purpose in (Purpose.ERRORS, Purpose.RETEST):  # x stays as it is.
            record = replace(self.record, nfev=record.nfev)
        stale = Purpose.ESTIMATE if purpose == Purpose.SEARCH else None
        counted = set(new)
        kept = (
            replace(call, is_recorded=True) if call in counted else call
            for call in self.calls
            if call.purpose != stale
        )
        log = self.log and self.log.extended(points, outcomes, estimate)
        return self._replace(record=record, calls=tuple(kept), log=log)
