"""The black-box loop: start calls, collect their answers, and learn from them."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np

from barycenter_jax.base import progress_bars
from barycenter_jax.base.types import Array
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status

from . import answers, errors, results
from .calls import Call, Purpose
from .evaluators import Evaluator
from .session import Session
from .task import Answer


def run(session: Session, evaluator: Evaluator, bar: Any) -> Result:
    """Runs the search, evaluates its estimate, and measures the error bars."""
    workers, watch, is_stopped = session.settings.workers, session.settings.watch, False

    def test_points(running: Collection[Call]) -> Iterable[Call]:
        return () if is_stopped else session.test_points(running)

    def learn() -> None:
        nonlocal is_stopped
        if (workers or not evaluator.running) and (session.learn() or workers):
            is_stopped = is_stopped or watch.stops(lambda: results.so_far(session))
            if bar is not None:
                best = results.record_of(session).value
                progress_bars.move(bar, session.ledger.nfev - bar.n, best)

    def evaluate(calls: list[Call]) -> None:
        """Makes calls that are settled in advance, all for one purpose."""
        waiting = iter(calls)

        def due(running: Collection[Call]) -> Iterable[Call]:
            return itertools.islice(waiting, workers and workers - len(running))

        session.add(calls)
        _loop(session, evaluator, due)
        session.record(calls[0].purpose)

    if session.file is not None:
        session.file.confirm(
            session.ledger.record, session.report, functools.partial(_value, evaluator)
        )
    goes_on = True
    while goes_on:  # Tests of the answer may show noise, or that it misses the target.
        _loop(session, evaluator, test_points, learn)
        session.close()
        goes_on = not is_stopped and answers.measure(session, evaluate)

    status = Status.STOPPED if is_stopped else None
    has_more = session.evals_left or answers.owed(session)[1]
    if has_more and not is_stopped and not session.seconds_left:
        status = Status.TIME_LIMIT
    measured = None
    if session.options.loss is not None:
        measured = errors.measure(session, results.verdict(session, status), evaluate)
    if bar is not None:
        bar.update(bar.total - bar.n)
    return results.final(session, status, measured)


def _value(evaluator: Evaluator, x: Array, number: int) -> float:
    """One more value of `fun`, which is not counted or kept."""
    found: dict[Call, Answer] = {}
    evaluator.start(Call(Purpose.RETEST, number, x))
    evaluator.collect(found.update, np.inf)
    return found.popitem()[1].outcome[0]


def _loop(
    session: Session,
    evaluator: Evaluator,
    due: Callable[[Collection[Call]], Iterable[Call]],
    after_answer: Callable[[], None] = lambda: None,
) -> None:
    """Starts the calls that `due(running)` gives, until no call or no time is left."""
    patience = 0.0
    try:
        while session.seconds_left > 0:
            for call in due(evaluator.running):
                evaluator.start(call)
            if not evaluator.running:
                break
            evaluator.collect(session.keep, session.seconds_left)
            after_answer()
    except Exception:
        patience = (
            session.settings.watch.seconds_left
        )  # Others' work is still worth having.
        raise
    finally:
        evaluator.drain(session.keep, patience)
