"""The black-box loop: one population at a time, so that a run can be repeated."""

from typing import Any

import numpy as np

from barycenter_jax.drivers.blackbox.evaluator import Evaluator
from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status


def run(session: Session, evaluator: Evaluator, bar: Any) -> Result:
    executor = session.options.executor
    while True:
        pending, stepper = session.progress.pending, session.progress.stepper
        first = (stepper.asks - 1) * stepper.rule.size
        rows = np.flatnonzero(~pending.evaluated)[: session.room()]
        calls = (session.call(row, pending.points[row], first + row) for row in rows)
        evaluator.run(calls, session.keep, executor)
        complete = session.progress.pending.evaluated.all()
        session.tell()
        if bar is not None:
            bar.update(session.nfev - bar.n)
        if not complete:
            break
        if is_stopped(session):
            return session.result(Status.STOPPED)

    if session.owes_estimate:
        last = session.call(0, session.learned.estimate, session.nfev)
        evaluator.run([last], session.close, executor)
    return session.result()


def is_stopped(session: Session) -> bool:
    callback = session.options.callback
    try:
        return callback is not None and bool(callback(session.so_far()))
    except StopIteration:
        return True
