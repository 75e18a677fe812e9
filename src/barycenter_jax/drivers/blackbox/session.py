"""One black-box search in progress: which calls to make next, and what to do with answers."""

import itertools
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from barycenter_jax.base import lanes
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive.claim import is_converged
from barycenter_jax.methods.method import make_rule
from barycenter_jax.methods.protocol import Report
from barycenter_jax.methods.stepper import Stepper
from barycenter_jax.problem.constraints import Counts
from barycenter_jax.search.options import Options
from barycenter_jax.search.record import Batch, Record
from barycenter_jax.status import Status

from . import cache, checkpoint
from .calls import Call, Ledger, Log, Purpose
from .known import Known
from .settings import Settings
from .task import Answer, Task

_FIRST_RETEST = 12  # evaluations


class Session:
    """The one mutable object of a search, which the loop drives.

    Until an evaluation shows how many constraints there are, `options` says one of each kind.
    """

    def __init__(
        self,
        options: Options,
        settings: Settings,
        task: Task,
        known: Known | None,
    ) -> None:
        self.options, self.settings, self.known = options, settings, known
        x0 = options.space.ravel(options.starts)[:, None]
        self.x0 = lanes.add_lane(options.domain).nearest(x0)[:, 0]
        self.counts = None if options.domain.counts.rows else Counts()
        self.counts = self.counts if known is None else known.counts
        self.ledger = self._new_ledger(self.counts or options.domain.counts)
        self.file = None
        self.residuals = 0  # their number, once an evaluation has shown it
        if settings.checkpoint is not None:
            rule = self.ledger.search.rule
            self.file = checkpoint.Checkpoint(
                settings.checkpoint, options, rule, task, known
            )
        self.ledger = self._resume() or self._first_ask()
        self.report, self.has_value = self.ledger.search.report(), self.ledger.nfev > 0
        # An interrupt may have come between the return of these calls and their record.
        for purpose in Purpose.ESTIMATE, Purpose.ERRORS:
            calls = self.ledger.of(purpose)
            self.ledger = self.ledger.recorded(calls, self._last_report().estimate)
        self.save()  # A path that cannot be written fails before anything is paid for.
        self.cache = None
        if cache.is_wanted(options):
            earlier = known.evaluations() if known else ()
            self.cache = cache.Cache(options, [*earlier, *self.ledger.evaluations()])

    @property
    def seconds_left(self) -> float:
        """The time that is left. Without workers, there is always time for the first value."""
        settings = self.settings
        is_timed = settings.workers or self.has_value
        return settings.watch.seconds_left if is_timed else np.inf

    @property
    def evals_left(self) -> int:
        """How many more test points may be evaluated."""
        record, options = self.ledger.record, self.options
        if self.report.status != Status.RUNNING or record.score() <= options.target:
            return 0
        if record.is_promising(self.report.noise, options.target):
            return 0
        evals_left = (
            int(record.evals_left(options.budget) + record.nfev) - self.ledger.nfev
        )
        return max(
            evals_left if self.cache is None else min(evals_left, self.cache.untried), 0
        )

    @property
    def _points_at_once(self) -> float:
        """The most points between two tells, each of which costs as much as dozens of calls.

        A search that is watched, or that spares single evaluations, is told after each ask.
        """
        options, size = self.options, self.ledger.search.rule.size
        is_watched = (
            self.settings.watch.callback is not None or options.bar_id is not None
        )
        return size if is_watched or (options.has_target and size == 1) else np.inf

    def test_points(self, running: Collection[Call]) -> Iterator[Call]:
        """The search's calls to start now. Each joins `running` before the next is asked for.

        Without workers it is one population at a time, so that a run can be repeated.
        """
        workers, in_turn = self.settings.workers, not self.options.context.runs_ahead
        if running and not workers:
            return
        seen, at_once = set(running), workers or self._points_at_once
        self.learn()
        while (
            len(running) < (most := min(at_once, self.evals_left))
            and self.seconds_left > 0
        ):
            asked = self.ledger.of(Purpose.SEARCH)
            calls = [
                call for call in asked if call.outcome is None and call not in seen
            ]
            worthwhile = calls if self.cache is None else self.cache.new(calls, running)
            yield from itertools.islice(worthwhile, int(most) - len(running))
            seen.update(calls)
            if running and in_turn:
                return
            if calls or self.learn():
                continue
            if self._is_retest_due():
                self.add([retest := Call(Purpose.RETEST, 0, self.ledger.record.x)])
                yield retest
                if in_turn:
                    return
            else:
                self.ledger = self.ledger.ask()

    def keep(self, answers: Iterable[tuple[Call, Answer]]) -> None:
        """Takes the answers to calls, and saves them. Calling this twice does no harm."""
        for call, answer in answers:
            self._expect(answer.counts)
            self._expect_residuals(answer.residuals)
            if self.ledger.has_residuals and call.purpose == Purpose.SEARCH:
                call.residuals = answer.residuals
            call.outcome, self.has_value = answer.outcome, True
            if self.cache is not None:
                self.cache.add(call.point, answer.outcome)
        self.save()

    def learn(self) -> bool:
        """Tells the search of the returned calls if they fill an ask, and says if it did."""
        self._take_retest()
        calls = self.ledger.of(Purpose.SEARCH)
        if self.cache is not None:
            self.cache.fill_in(calls)
        returned = [call for call in calls if call.outcome is not None]
        enough = min(len(calls), self.ledger.search.rule.size)
        if not returned or len(returned) < enough:
            return False
        search = self.ledger.tell(returned)
        report = search.report()
        told = set(returned)
        rest = (c for c in self.ledger.calls if c not in told)
        record = self.ledger.record.under(report.noise)
        ledger = self.ledger._replace(search=search, record=record, calls=tuple(rest))
        self.ledger, self.report = ledger.recorded(returned, report.estimate), report
        return True

    def retest(self, x: Array, values: Array, before: Record) -> bool:
        """Takes in new values at x, and says whether they are the first to show noise."""
        if (x == before.x).all():
            values = np.append(values, before.value)
        search = self.ledger.search.retested(x, values)
        if search.state is self.ledger.search.state:
            return False
        if self.known is not None:
            search = search.warm_start(self.known.points, self.known.outcome)
        report = search.report()
        record = self.ledger.record.under(report.noise)
        self.ledger, self.report = (
            self.ledger._replace(search=search, record=record),
            report,
        )
        return True

    def close(self) -> None:
        """Records the end of a population that was cut short. It stays, for a larger budget."""
        self.learn()
        self.report = self._last_report()
        self.record(Purpose.SEARCH)

    def add(self, calls: list[Call]) -> None:
        """Adds calls that the method did not ask for."""
        self.ledger = self.ledger._replace(calls=(*self.ledger.calls, *calls))

    def record(self, purpose: Purpose) -> None:
        """Counts the calls of that purpose that have returned."""
        self.ledger = self.ledger.recorded(
            self.ledger.of(purpose), self.report.estimate
        )

    def save(self, is_last: bool = False) -> None:
        """Writes the checkpoint, if there is one."""
        if self.file is not None:
            self.file.write(self.ledger, self.counts, self.residuals, is_last)

    def _is_retest_due(self) -> bool:
        """Whether to test the best point again, as it is whenever the evaluations have doubled.

        Noise may show only later than at x0, or only now and then, as in a count.
        """
        record, settled = self.ledger.record, self.report.minimum
        if (
            record.doubt is None
            or record.doubt.is_noisy
            or self.ledger.of(Purpose.RETEST)
        ):
            return False
        if (
            self.ledger.has_residuals
        ):  # That descent ends soon, and with a test for noise.
            return False
        is_open = not (settled and is_converged(settled, record.value, record.first))
        is_time = record.nfev >= max(record.doubt.next_try, _FIRST_RETEST)
        return bool(is_time and is_open and record.value < np.inf)

    def _take_retest(self) -> None:
        """Counts a retest that has returned, and lets the search judge it."""
        for call in self.ledger.of(Purpose.RETEST):
            if call.outcome is not None and self.ledger.record.doubt is not None:
                self.retest(call.point, call.outcome[:1], self.ledger.record)
                ledger = self.ledger.recorded([call], self.report.estimate)
                doubt = replace(ledger.record.doubt, next_try=2 * ledger.record.nfev)
                rest = tuple(c for c in ledger.calls if c.purpose != Purpose.RETEST)
                self.ledger = ledger._replace(
                    record=replace(ledger.record, doubt=doubt), calls=rest
                )

    def _last_report(self) -> Report:
        """The report if the search ends here, with what it can learn from part of an ask."""
        calls = self.ledger.of(Purpose.SEARCH)
        has_news = any(call.outcome is not None for call in calls)
        if has_news and self.ledger.search.rule.learns_from_part:
            return self.ledger.tell(calls).report()
        return self.report

    def _new_ledger(self, counts: Counts) -> Ledger:
        """The ledger of a search that has not begun, with so many constraints."""
        options, known = self.options, self.known
        domain = options.domain.constrained(counts)
        rule = make_rule(options.method, options.space, domain, options.context)
        search = Stepper.begin(rule, options.key_data, self.x0)[0]
        record = Record.begin(
            self.x0, np.float64, bool(counts.rows), search.report().noise
        )
        if known is not None:
            search = search.warm_start(known.points, known.outcome)
            record = replace(
                record.recorded(Batch.of(known.points, known.outcome)), nfev=record.nfev
            )
        logs = options.history or cache.is_wanted(options)
        log, has_residuals = Log([], 0) if logs else None, options.context.has_residuals
        return Ledger(search, record, (), log, 1 + counts.rows, has_residuals)

    def _resume(self) -> Ledger | None:
        """The ledger in the checkpoint, or None if there is none."""
        if self.file is None or (stored := self.file.read()) is None:
            return None
        self.residuals = stored[0].problem.get("number of residuals", 0)
        counts = stored[0].problem.get("number of constraints")
        if self.counts is None and counts:
            self.counts = Counts(*counts)
            self.ledger = self._new_ledger(self.counts)
        return self.file.resume(self.ledger, *stored)

    def _first_ask(self) -> Ledger:
        """The ledger with the first ask. Known points may move the search, but x0 is tested.

        A round of residuals needs all of its own points.
        """
        ledger = self.ledger.ask()
        known = None if self.ledger.has_residuals else self.known
        if known is not None and not (known.points == self.x0).all(axis=1).any():
            ledger.calls[0].point = self.x0
        return ledger

    def _expect_residuals(self, residuals: np.ndarray | None) -> None:
        """Holds `fun` to the number of residuals that it first gave."""
        if residuals is None:
            return
        if self.residuals not in (0, len(residuals)):
            raise ValueError(
                "fun must return as many residuals at every point, got "
                f"{self.residuals} and then {len(residuals)}."
            )
        if not self.residuals:
            self.options.check_jacobian(len(residuals))
        self.residuals = len(residuals)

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
            self.ledger = checkpoint.resize_constraints(
                self.ledger, self._new_ledger(counts)
            )
        self.counts = counts
