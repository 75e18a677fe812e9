"""The black-box loop: one population at a time, so that a run can be repeated."""

import numpy as np

from barycenter_jax.drivers.blackbox.evaluator import Call, Evaluator
from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status


def run(session: Session, evaluator: Evaluator) -> Result:
    while True:
        pending, stepper = session.progress.pending, session.progress.stepper
        first = (stepper.asks - 1) * stepper.rule.size
        calls: dict[int, Call] = {}
        rows, room = np.flatnonzero(~pending.evaluated), session.room()
        for row in rows:
            if (
                len(calls) < room
                and (x := session.vetted(pending.points[row], calls.values()))
                is not None
            ):
                calls[row] = session.call(row, x, first + row)
        evaluator.run(calls.values(), session.keep)
        if room:
            session.keep_repeats()
        complete = session.progress.pending.evaluated.all()
        session.tell()
        if not complete:
            return finish(session, evaluator)
        if calls and is_stopped(session):
            return session.result(Status.STOPPED)


def finish(session: Session, evaluator: Evaluator) -> Result:
    """Spends the last evaluation on the estimate, and gives the verdict."""
    if session.owes_estimate:
        evaluator.run(
            [session.call(0, session.learned.estimate, session.nfev)], session.close
        )
    return session.result()


def is_stopped(session: Session) -> bool:
    callback = session.options.callback
    try:
        return callback is not None and bool(callback(session.so_far()))
    except StopIteration:
        return True
