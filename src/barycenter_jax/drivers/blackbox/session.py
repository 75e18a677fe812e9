"""One black-box search in progress: it takes in answers, and saves after each one."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.drivers.blackbox import memory
from barycenter_jax.drivers.blackbox.checkpoint import Checkpoint, arrays_of
from barycenter_jax.drivers.blackbox.evaluator import Answer, Call
from barycenter_jax.drivers.blackbox.progress import Ledger, Log, Pending, Progress
from barycenter_jax.drivers.blackbox.stepper import Stepper
from barycenter_jax.methods.protocol import Settled
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.search.options import Options
from barycenter_jax.search.record import Record
from barycenter_jax.search.result import Result, Rows, map_points
from barycenter_jax.status import Status
from barycenter_jax.storage.names import restore


@jax.jit
def _key_words(words: jax.Array, index: jax.Array) -> jax.Array:
    return sampling.fresh_key(sampling.stream(words, sampling.OBJECTIVE), index)


class Session:
    """Until an evaluation shows how many constraints there are, `options` says one of each."""

    def __init__(self, options: Options, args: tuple[Any, ...], bar: Any) -> None:
        self.options, self.bar, self.checkpoint = options, bar, None
        self.counts = None if options.domain.counts.rows else Counts()
        self.progress = self._fresh(options.domain.counts)
        stored = None
        if options.checkpoint is not None:
            rule = self.progress.stepper.rule
            self.checkpoint = Checkpoint(Path(options.checkpoint), options, rule, args)
            stored = self.checkpoint.read()
        if self.checkpoint is not None and stored is not None:
            if self.counts is None and (
                counts := stored[0].problem["number of constraints"]
            ):
                self.counts = Counts(*counts)
                self.progress = self._fresh(self.counts)
            self.progress = self.checkpoint.resumed(self.progress, *stored)
        else:
            stepper = self.progress.stepper.asked()
            pending = self.progress.blank(stepper.points)
            self.progress = self.progress._replace(stepper=stepper).with_pending(
                pending
            )
            self.save()  # A path that cannot be written fails before anything is paid for.
        self.learned = self.progress.stepper
        self.memory = None
        if memory.is_wanted(options):
            self.memory = memory.Memory(options, self.progress.evaluations())

    @property
    def nfev(self) -> int:
        return int(self.progress.record.nfev) + self.progress.unbooked

    def room(self) -> int:
        """How many more test points may be evaluated."""
        progress, options = self.progress, self.options
        if self._is_used_up or not progress.record.wants_more(
            options.target, progress.stepper.status, np
        ):
            return 0
        return max(int(progress.record.room(options.budget)) - progress.unbooked, 0)

    def call(self, row: int, flat: np.ndarray, index: int) -> Call:
        """The call for evaluation number `index`."""
        keywords = {}
        if self.options.stochastic:
            keywords["key"] = sampling.typed_key(
                _key_words(self.options.words, np.uint32(index))
            )
        return Call(row, flat, self.options.space.unravel(flat), keywords)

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
        if not pending.evaluated[call.row]:
            pending = pending.filled(call.row, call.flat, answer.outcome)
            self.progress = self.progress.with_pending(pending)
        if self.memory is not None:
            self.memory.note(call.flat, answer.outcome)
        self.save()

    def keep_repeats(self) -> None:
        """Fills in the pending points that are known, at no cost."""
        if self.memory is None:
            return
        pending = self.progress.pending
        for row in np.flatnonzero(~pending.evaluated):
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

    def result(self, status: int | None = None) -> Result:
        """The verdict. `status` is the caller's reason for ending, if it has one."""
        report = self.learned.report
        report = report if status is None else report._replace(status=np.int32(status))
        record = self.progress.record
        if self._is_used_up:  # No point is left that could be better.
            settled = Settled(record.value, record.value)
            report = report._replace(status=np.int32(Status.CONVERGED), settled=settled)
        if self.bar is not None:
            self.bar.update(self.bar.total - self.bar.n)
        result = record.result(report, self.options.target, self._history(), np)
        result = jax.tree.map(lambda x: np.asarray(x)[()], result)
        return map_points(self.options.space.unravel, result)

    def so_far(self) -> Result:
        record, unravel = self.progress.record, self.options.space.unravel
        return Result(
            x=unravel(record.x),
            fun=np.float64(record.value),
            estimate=unravel(self.learned.estimate),
            nfev=np.int32(record.nfev),
            code=np.int32(Status.RUNNING),
            success=np.False_,
            converged=np.False_,
            violation=np.float64(record.violation or 0),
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
        options = self.options
        x0, domain = options.space.ravel(options.starts, xp=np), options.domain
        stepper = Stepper.begin(
            options.method, options.space, domain.constrained(counts), options.words, x0
        )
        record = Record.begin(stepper.points[0], np.float64, bool(counts.rows), np)
        ledger = Ledger(record, Pending.of(stepper.points, counts.rows), np.int32(-1))
        logs = options.history or memory.is_wanted(options)
        return Progress(stepper, ledger, Log([], 0) if logs else None)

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
        stepper, restore(arrays, jax.tree.map(np.asarray, fresh.ledger)), log
    )
