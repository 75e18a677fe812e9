"""The black-box loop: one population at a time, so that a run can be repeated."""

import numpy as np

from barycenter_jax.drivers.blackbox.evaluator import Call, Evaluator
from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.search.result import Result
from barycenter_jax.status import Status


def run(session: Session, evaluator: Evaluator) -> Result:
    while True:
        room = session.room()
        calls = _calls(session, room)
        evaluator.run(
            calls,
            session.keep,
            lambda: session.seconds_left if session.nfev else np.inf,
        )
        if room:
            session.keep_repeats()
        complete = session.progress.pending.evaluated.all()
        session.tell()
        if complete and calls and session.is_stopped():
            return session.result(Status.STOPPED)
        if not complete or not session.seconds_left:
            return finish(session, evaluator)


def _calls(session: Session, room: int) -> list[Call]:
    pending, stepper = session.progress.pending, session.progress.stepper
    first, calls = (stepper.asks - 1) * stepper.rule.size, list[Call]()
    for row in np.flatnonzero(~pending.evaluated).tolist():
        if (
            len(calls) < room
            and (x := session.vetted(pending.points[row], calls)) is not None
        ):
            calls.append(session.call(row, x, first + row))
    return calls


def finish(session: Session, evaluator: Evaluator) -> Result:
    """Spends the last evaluation on the estimate if there is time, and gives the verdict."""
    if session.owes_estimate and session.seconds_left:
        call = session.call(0, session.learned.estimate, session.nfev)
        evaluator.run([call], session.close, lambda: session.seconds_left)
    is_cut_short = not session.seconds_left and (
        session.room() or session.owes_estimate
    )
    return session.result(Status.TIME_LIMIT if is_cut_short else None)
