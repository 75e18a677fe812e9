"""One black-box search in progress: it takes in answers, and saves after each one."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.drivers.blackbox import memory
from barycenter_jax.drivers.blackbox.checkpoint import Checkpoint, arrays_of
from barycenter_jax.drivers.blackbox.known import Known
from barycenter_jax.drivers.blackbox.progress import Ledger, Log, Pending, Progress
from barycenter_jax.drivers.blackbox.settings import Settings
from barycenter_jax.drivers.blackbox.stepper import Stepper
from barycenter_jax.drivers.blackbox.task import Answer, Call
from barycenter_jax.methods.protocol import Settled
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.search.options import Options
from barycenter_jax.search.record import Batch, Record
from barycenter_jax.search.result import Result, Rows, map_points
from barycenter_jax.status import Status
from barycenter_jax.storage.names import restore


@jax.jit
def _key_words(words: jax.Array, index: jax.Array) -> jax.Array:
    return sampling.fresh_key(sampling.stream(words, sampling.OBJECTIVE), index)


class Session:
    """Until an evaluation shows how many constraints there are, `options` says one of each."""

    def __init__(
        self,
        options: Options,
        settings: Settings,
        args: tuple[Any, ...],
        known: Known | None,
        bar: Any,
    ) -> None:
        self.settings = settings
        self.options, self.known, self.bar, self.checkpoint = options, known, bar, None
        self.counts = None if options.domain.counts.rows else Counts()
        self.counts = self.counts if known is None else known.counts
        self.progress = self._fresh(self.counts or options.domain.counts)
        if settings.checkpoint is not None:
            rule = self.progress.stepper.rule
            self.checkpoint = Checkpoint(
                settings.checkpoint, options, rule, args, known
            )
        self.progress = self._with_awaited(self._resumed() or self._begun())
        self.save()  # A path that cannot be written fails before anything is paid for.
        self.learned, self.memory = self.progress.stepper, None
        if memory.is_wanted(options):
            earlier = known.evaluations() if known else ()
            self.memory = memory.Memory(
                options, [*earlier, *self.progress.evaluations()]
            )

    @property
    def nfev(self) -> int:
        return int(self.progress.record.nfev) + self.progress.unbooked

    @property
    def seconds_left(self) -> float:
        """Without workers, which can be left behind, there is always time for one value."""
        is_timed = self.nfev or self.settings.workers
        return self.settings.seconds_left if is_timed else np.inf

    @property
    def has_time(self) -> bool:
        return self.settings.deadline == np.inf or self.seconds_left > 0

    def room(self) -> int:
        """How many more test points may be evaluated."""
        progress, options = self.progress, self.options
        if self._is_used_up or not progress.record.wants_more(
            options.target, progress.stepper.status, np
        ):
            return 0
        return max(int(progress.record.room(options.budget)) - progress.unbooked, 0)

    def call(self, slot: Any, flat: np.ndarray, index: int) -> Call:
        """The call for evaluation number `index`."""
        keywords = {}
        if self.options.stochastic:
            keywords["key"] = sampling.typed_key(
                _key_words(self.options.words, np.uint32(index % 2**32))
            )
        return Call(slot, flat, self.options.space.unravel(flat), keywords)

    def vetted(self, x: np.ndarray, calls: Iterable[Call]) -> np.ndarray | None:
        """The point to evaluate for x, beside those `calls`; None if that would be a repeat."""
        if self.memory is None:
            return x
        return self.memory.vetted(
            x, lambda x: any((x == call.flat).all() for call in calls)
        )

    def keep(self, call: Call, answer: Answer) -> None:
        """Takes the answer for one row of the pending population, unless it has."""
        self._expect(answer.counts)
        pending = self.progress.pending
        if not pending.evaluated[call.slot]:
            pending = pending.filled(call.slot, call.flat, answer.outcome)
            self.progress = self.progress.with_pending(pending)
        if self.memory is not None:
            self.memory.note(call.flat, answer.outcome)
        self.save()

    def take(self, call: Call, answer: Answer, paid: bool = True) -> None:
        """Takes the answer for an awaited point, unless it has, and learns if it can."""
        self._expect(answer.counts)
        if self.progress.awaits(call.slot):
            self.catch_up()
            self.progress = self.progress.returned(
                call.slot, call.flat, answer.outcome, paid
            )
        if self.memory is not None:
            self.memory.note(call.flat, answer.outcome)
        self.catch_up()
        self.save()

    def keep_surveyed(self, call: Call, answer: Answer) -> None:
        """Takes an answer for the error bars, unless it has."""
        self._expect(answer.counts)
        if call.slot not in self.progress.surveyed:
            self.progress = self.progress.with_surveyed(
                call.slot, answer.outcome, self.learned.estimate
            )
        self.save()

    def catch_up(self) -> bool:
        """Moves on to the next population if this one is complete, and says if it was."""
        if is_complete := bool(self.progress.pending.evaluated.all()):
            self.tell()
        return is_complete

    def keep_repeats(self) -> None:
        """Fills in the pending points that are known, at no cost."""
        if self.memory is None:
            return
        pending = self.progress.pending
        for row in np.flatnonzero(~pending.evaluated).tolist():
            if outcome := self.memory.recall(x := pending.points[row]):
                pending = pending.filled(row, x, outcome, paid=False)
        self.progress = self.progress.with_pending(pending)

    def tell(self) -> None:
        self.progress, self.learned = self.progress.told()
        if self.bar is not None:
            self.bar.update(self.nfev - self.bar.n)

    @property
    def owes_estimate(self) -> bool:
        """Whether the last evaluation, which goes to the estimate, is still to come."""
        ledger, options = self.progress.ledger, self.options
        if self.memory is not None and self.memory.recall(self.learned.estimate):
            return False
        unmet = ledger.record.score(np) > options.target
        return unmet and ledger.closed_at != ledger.record.nfev < options.budget

    def close(self, call: Call, answer: Answer) -> None:
        self._expect(answer.counts)
        if self.owes_estimate:
            self.progress = self.progress.closed(call.flat, answer.outcome)
        self.save()

    def save(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.write(self.progress, self.counts)

    def verdict(self, status: int | None, history: Any = None) -> Result:
        """On flat vectors. `status` is the caller's reason for ending, if it has one."""
        report = self.learned.report
        report = report if status is None else report._replace(status=np.int32(status))
        record = self.progress.record
        if self._is_used_up:  # No point is left that could be better.
            settled = Settled(record.value, record.value)
            report = report._replace(status=np.int32(Status.CONVERGED), settled=settled)
        result = record.result(report, self.options.target, history, np)
        if status == Status.TIME_LIMIT and not record.nfev and self.known is None:
            result = replace(
                result, code=np.array(status, np.int32)
            )  # Nothing has failed yet.
        return result

    def result(self, status: int | None, errors: Any = (None, None)) -> Result:
        if self.bar is not None:
            self.bar.update(self.bar.total - self.bar.n)
        result = self.verdict(status, self._history())
        result = replace(result, std=errors[0], covariance=errors[1])
        result = jax.tree.map(lambda x: np.asarray(x)[()], result)
        return map_points(self.options.space.unravel, result)

    def is_stopped(self) -> bool:
        """Asks the callback."""
        callback = self.settings.callback
        try:
            return callback is not None and bool(callback(self._so_far()))
        except StopIteration:
            return True

    def _so_far(self) -> Result:
        record, unravel = self.progress.record, self.options.space.unravel
        numbers: dict[str, Any] = {
            "fun": np.float64(record.value),
            "nfev": np.int32(record.nfev),
            "code": np.int32(Status.RUNNING),
            "success": np.False_,
            "converged": np.False_,
            "violation": np.float64(record.violation or 0),
        }
        return Result(
            unravel(record.x), estimate=unravel(self.learned.estimate), **numbers
        )

    @property
    def _is_used_up(self) -> bool:
        return self.memory is not None and self.memory.is_used_up

    def _history(self) -> Any:
        log, d = self.progress.log, self.options.space.dimension
        if log is None or not self.options.history:
            return None
        table = np.full(
            (max(self.options.history, log.length), self.progress.width), np.nan
        )
        table[: log.length] = log.table(self.progress.width)
        values, points, estimates, rows = np.split(table, [1, d + 1, 2 * d + 1], axis=1)
        violations = Outcome(values, rows if rows.size else None).violations(np)
        if violations is not None:
            violations[log.length :] = np.nan
        return Rows(values[:, 0], points, estimates, violations).as_history()

    def _fresh(self, counts: Counts) -> Progress:
        options, known = self.options, self.known
        x0, domain = (
            options.space.ravel(options.starts, xp=np),
            options.domain.constrained(counts),
        )
        cloud = known and known.cloud
        budget = 0 if options.may_end_early else int(options.budget)
        stepper = Stepper.begin(
            options.method, options.space, domain, options.words, x0, cloud, budget
        )
        record = Record.begin(stepper.points[0], np.float64, bool(counts.rows), np)
        if known is not None:
            batch = Batch(
                known.outcome,
                np.ones(len(known.points), bool),
                known.points.__getitem__,
            )
            record = replace(record.booked(batch, np), nfev=record.nfev)
        ledger = Ledger(
            record, Pending.of(stepper.points, counts.rows), np.array(-1, np.int32)
        )
        logs = options.history or memory.is_wanted(options)
        return Progress(stepper, ledger, Log([], 0) if logs else None)

    def _resumed(self) -> Progress | None:
        if self.checkpoint is None or (stored := self.checkpoint.read()) is None:
            return None
        if self.counts is None and (
            counts := stored[0].problem["number of constraints"]
        ):
            self.counts = Counts(*counts)
            self.progress = self._fresh(self.counts)
        return self.checkpoint.resumed(self.progress, *stored)

    def _begun(self) -> Progress:
        """With the first ask. Known points may move the search, but x0 gets its test."""
        x0, stepper = self.progress.stepper.points[0], self.progress.stepper.asked()
        points = stepper.points.copy()
        if self.known is not None and not (self.known.points == x0).all(axis=1).any():
            points[0] = x0
        return self.progress._replace(stepper=stepper).with_pending(
            self.progress.blank(points)
        )

    def _with_awaited(self, progress: Progress) -> Progress:
        """A file may have been written with workers or without."""
        if self.settings.workers is None:
            return (
                progress
                if progress.awaited is None
                else progress._replace(awaited=None)
            )
        if progress.awaited is not None:
            return progress
        return progress._replace(
            awaited=tuple(progress.pending.points[~progress.pending.evaluated])
        )

    def _expect(self, counts: Counts | None) -> None:
        """Makes room for the constraints when they first show, and then holds `fun` to them."""
        if counts is None or counts == self.counts:
            return
        if self.counts is not None:
            raise ValueError(
                "constraints and equalities must give as many numbers at every point, got "
                f"{tuple(self.counts)} and then {tuple(counts)}."
            )
        if counts != self.options.domain.counts:
            self.progress = _carried_over(self.progress, self._fresh(counts))
        self.counts = counts


def _carried_over(old: Progress, fresh: Progress) -> Progress:
    """`old` in the shapes of `fresh`. Only failures can be lost, as all so far were."""
    shapes = {name: array.shape for name, array in arrays_of(fresh).items()}
    arrays = {
        n: array for n, array in arrays_of(old).items() if array.shape == shapes.get(n)
    }
    log = old.log
    if log is not None:
        shared = 1 + 2 * len(old.record.x)
        table = np.full((log.length, fresh.width), np.nan)
        table[:, :shared] = log.table(old.width)[:, :shared]
        log = log._replace(shared=list(table))
    stepper = fresh.stepper.with_core(restore(arrays, fresh.stepper.core))
    return Progress(
        stepper,
        restore(arrays, jax.tree.map(np.asarray, fresh.ledger)),
        log,
        old.awaited,
    )
