"""What to evaluate next, and where its answer goes."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.drivers.blackbox.task import Answer, Call, Keep


class Proposer(Protocol):
    def calls(self, running: Collection[Call]) -> Iterator[Call]:
        """Those to start now. Each joins `running` before the next is asked for."""
        ...

    def keep(self, call: Call, answer: Answer, /) -> None: ...

    def has_learned(self, running: Collection[Call]) -> bool:
        """Once an answer is kept, learns what it can. A callback is due if that is true."""
        ...


class InTurn(NamedTuple):
    """One population at a time, so that a run can be repeated."""

    session: Session

    def calls(self, running: Collection[Call]) -> Iterator[Call]:
        session = self.session
        while not running and session.has_time:
            room, pending = session.room(), session.progress.pending
            stepper = session.progress.stepper
            first = (stepper.asks - 1) * stepper.rule.size
            for row in np.flatnonzero(~pending.evaluated).tolist():
                if len(running) < room:
                    x = session.vetted(pending.points[row], running)
                    if x is not None:
                        yield session.call(row, x, first + row)
            # All of its points may be known already.
            if running or not self._has_moved_on(fills_in=bool(room)):
                return

    def keep(self, call: Call, answer: Answer) -> None:
        self.session.keep(call, answer)

    def has_learned(self, running: Collection[Call]) -> bool:
        return not running and self._has_moved_on(fills_in=True)

    def _has_moved_on(self, fills_in: bool) -> bool:
        if fills_in:
            self.session.keep_repeats()
        return self.session.catch_up()


class Ahead(NamedTuple):
    """For workers: as soon as one returns, it is told, and gets a new point."""

    session: Session

    def calls(self, running: Collection[Call]) -> Iterator[Call]:
        session, memory = self.session, self.session.memory
        session.catch_up()
        while len(running) < min(session.settings.workers or 0, session.room()):
            if (
                memory is not None
                and len(memory.outcomes) + len(running) >= memory.size
            ):
                return
            taken = {id(call.slot) for call in running}
            awaited = session.progress.awaited or ()
            asked = next((x for x in awaited if id(x) not in taken), None)
            if asked is None:
                session.progress = session.progress.ahead()
            elif (x := session.vetted(asked, running)) is not None:
                yield session.call(asked, x, session.nfev + len(running))
            elif memory is not None and (outcome := memory.recall(asked)):
                session.take(
                    Call(asked, asked, None, {}), Answer(outcome, None), paid=False
                )
            else:  # Another worker has that very point.
                session.progress = session.progress.without(asked)

    def keep(self, call: Call, answer: Answer) -> None:
        self.session.take(call, answer)

    def has_learned(self, running: Collection[Call]) -> bool:
        return True


class Listed(NamedTuple):
    """Points that are settled in advance."""

    waiting: Iterator[Call]
    keep: Keep
    at_once: int | None

    def calls(self, running: Collection[Call]) -> Iterator[Call]:
        while len(running) != self.at_once and (call := next(self.waiting, None)):
            yield call

    def has_learned(self, running: Collection[Call]) -> bool:
        return False
