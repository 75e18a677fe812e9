"""All that a black-box search has paid for and learned, as one value that never changes.

A search goes on by replacing it in one assignment, so an interrupt finds it whole.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple, Self

import jax
import numpy as np

from barycenter_jax.base.pytrees import pytree, saved
from barycenter_jax.drivers.blackbox.stepper import Stepper
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.search.record import Batch, Record


@pytree
class Pending:
    """The population that waits for its values."""

    points: np.ndarray = saved("pending/points")
    values: np.ndarray = saved("pending/values")
    constraints: np.ndarray | None = saved("pending/constraints")
    evaluated: np.ndarray = saved("pending/evaluated")
    booked: np.ndarray = saved("pending/booked")  # which of those the record includes

    @classmethod
    def of(cls, points: np.ndarray, constraints: int) -> Self:
        count = len(points)
        rows = np.full((count, constraints), np.nan) if constraints else None
        spare = np.isnan(points[:, 0])  # The method has no use for these rows.
        return cls(points, np.full(count, np.nan), rows, spare, spare)

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.values, self.constraints)

    @property
    def batch(self) -> Batch:
        return Batch(
            self.outcome, self.evaluated & ~self.booked, self.points.__getitem__
        )

    def filled(
        self, row: int, x: np.ndarray, outcome: Outcome, paid: bool = True
    ) -> Self:
        """With one outcome. One that was not `paid` for is never booked."""

        def put(array: np.ndarray, entry: object) -> np.ndarray:
            array = array.copy()
            array[row] = entry
            return array

        rows = self.constraints
        if rows is not None and outcome.constraints is not None:
            rows = put(rows, outcome.constraints)
        values, evaluated = put(self.values, outcome.values), put(self.evaluated, True)
        booked = self.booked if paid else put(self.booked, True)
        return type(self)(put(self.points, x), values, rows, evaluated, booked)


@pytree
class Ledger:
    record: Record
    pending: Pending
    # nfev just after the estimate's evaluation
    closed_at: np.ndarray = saved("closed at")


class Log(NamedTuple):
    """Rows of value, point, estimate and constraints, in a list that later logs share."""

    shared: list[np.ndarray]
    length: int

    def extended(self, batch: Batch, points: np.ndarray, estimate: np.ndarray) -> Self:
        values, constraints = batch.outcome
        columns = [values, points, np.broadcast_to(estimate, points.shape)]
        table = np.column_stack(
            columns + ([] if constraints is None else [constraints])
        )
        self.shared[self.length :] = table[batch.counted]
        return self._replace(length=len(self.shared))

    def table(self, width: int, start: int = 0) -> np.ndarray:
        return np.reshape(self.shared[start : self.length], (-1, width))


class Progress(NamedTuple):
    stepper: Stepper
    ledger: Ledger
    log: Log | None
    # With workers: the points that were asked for and have not returned, oldest first.
    # `pending` then only collects what does return.
    awaited: tuple[np.ndarray, ...] | None = None
    # For the error bars: the value and the constraints, under a number and the point.
    surveyed: Mapping[tuple[float, ...], np.ndarray] = MappingProxyType({})

    @property
    def record(self) -> Record:
        return self.ledger.record

    @property
    def pending(self) -> Pending:
        return self.ledger.pending

    @property
    def unbooked(self) -> int:
        return int(np.count_nonzero(self.pending.evaluated > self.pending.booked))

    @property
    def width(self) -> int:
        """That of the log."""
        return self.stepper.columns - 1 + len(self.record.x)

    def evaluations(self) -> Iterator[tuple[np.ndarray, Outcome]]:
        """Each point in the log or evaluated since, with its outcome."""
        d, pending = len(self.record.x), self.pending
        for row in self.log.table(self.width) if self.log else ():
            yield (
                row[1 : d + 1],
                Outcome(row[0], row[2 * d + 1 :] if len(row) > 2 * d + 1 else None),
            )
        for k in np.flatnonzero(pending.evaluated & ~np.isnan(pending.points[:, 0])):
            yield pending.points[k], pending.outcome.row(k)

    def with_pending(self, pending: Pending) -> Self:
        return self._replace(ledger=replace(self.ledger, pending=pending))

    def told(self) -> tuple[Self, Stepper]:
        """Books the new values, and moves on if the population is complete.

        An incomplete one stays, for a larger budget. The stepper returned has learned
        what it can all the same.
        """
        pending, stepper = self.pending, self.stepper
        complete = pending.evaluated.all()
        if complete or (stepper.rule.learns_from_part and pending.evaluated.any()):
            stepper = stepper.asked(pending.points, pending.outcome)
        booked = self._booked(pending, stepper.estimate)
        if not complete:
            return booked.with_pending(
                replace(pending, booked=pending.evaluated)
            ), stepper
        return booked._moved_on(stepper).with_pending(
            self.blank(stepper.points)
        ), stepper

    def returned(
        self, asked: np.ndarray, x: np.ndarray, outcome: Outcome, paid: bool
    ) -> Self:
        """With the outcome at x, which was evaluated for one of the awaited points."""
        row = int(np.argmin(self.pending.evaluated))
        return self.without(asked).with_pending(
            self.pending.filled(row, x, outcome, paid)
        )

    def awaits(self, asked: np.ndarray) -> bool:
        return any(x is asked for x in self.awaited or ())

    def without(self, asked: np.ndarray) -> Self:
        return self._replace(
            awaited=tuple(x for x in self.awaited or () if x is not asked)
        )

    def ahead(self) -> Self:
        """Asks for more points, with nothing to tell."""
        return self._moved_on(self.stepper.asked())

    def _moved_on(self, stepper: Stepper) -> Self:
        awaited = None if self.awaited is None else (*self.awaited, *stepper.points)
        return self._replace(stepper=stepper, awaited=awaited)

    def closed(self, estimate: np.ndarray, outcome: Outcome) -> Self:
        """Books the evaluation of the estimate."""
        booked = self._booked(
            self.blank(estimate[None]).filled(0, estimate, outcome), estimate
        )
        return booked._replace(
            ledger=replace(booked.ledger, closed_at=booked.record.nfev)
        )

    def with_surveyed(
        self, slot: tuple[float, ...], outcome: Outcome, estimate: np.ndarray
    ) -> Self:
        """Books an evaluation for the error bars. It counts, but x stays as it is."""
        x, old = np.array(slot[1:]), self.ledger
        one = self.blank(x[None]).filled(0, x, outcome)
        record = replace(old.record, nfev=old.record.nfev + np.int32(1))
        closed_at = old.closed_at + (old.closed_at == old.record.nfev)
        return self._booked(one, estimate)._replace(
            ledger=replace(old, record=record, closed_at=closed_at),
            surveyed={
                **self.surveyed,
                slot: np.hstack(jax.tree.leaves(one.outcome.row(0))),
            },
        )

    def blank(self, points: np.ndarray) -> Pending:
        rows = self.pending.constraints
        return Pending.of(points, 0 if rows is None else rows.shape[1])

    def _booked(self, pending: Pending, estimate: np.ndarray) -> Self:
        batch = pending.batch
        ledger = replace(self.ledger, record=self.record.booked(batch, np))
        log = self.log and self.log.extended(batch, pending.points, estimate)
        return self._replace(ledger=ledger, log=log)
