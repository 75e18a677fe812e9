"""What a black-box search returns at its end, and shows to a callback on its way."""

import jax
import numpy as np

from barycenter_jax.base.pytrees import replace
from barycenter_jax.methods.errors.bars import Errors
from barycenter_jax.methods.protocol import Minimum
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.space import Space
from barycenter_jax.search import watching
from barycenter_jax.search.record import Record
from barycenter_jax.search.result import History, Result, map_points, with_errors
from barycenter_jax.status import Status

from .calls import Purpose
from .session import Session


def record_of(session: Session) -> Record:
    """The record of all that has returned. Unmeasured under noise, it has the running mean."""
    ledger, report = session.ledger, session.report
    record = ledger.recorded(ledger.of(Purpose.SEARCH), report.estimate).record
    if any(call.is_recorded for call in ledger.of(Purpose.ESTIMATE)):
        return record
    return record.unmeasured(report.estimate, report.noise)


def verdict(session: Session, status: Status | None) -> Result:
    """The result on flat vectors. `status` is the caller's reason for ending, if any."""
    record, report = record_of(session), session.report
    report = report._replace(
        status=np.int32(report.status if status is None else status)
    )
    if session.cache is not None and not session.cache.untried:
        # No point is left that could be better.
        settled = Minimum(np.array(True), record.value, record.value, 0 * record.x)
        report = report._replace(status=np.int32(Status.CONVERGED), minimum=settled)
    return record.result(
        report, session.options.target, None, session.options.is_taken_as_exact
    )


def final(session: Session, status: Status | None, errors: Errors | None) -> Result:
    """The result for the user, shaped like x0."""
    result = verdict(session, status)
    result = replace(result, history=_history(session))
    result = result if errors is None else with_errors(result, errors)
    result = jax.tree.map(lambda x: np.asarray(x)[()], result)
    return map_points(Space.unravel, session.options.space, result)


def so_far(session: Session) -> Result:
    """The result for a callback."""
    record, unravel = record_of(session), session.options.space.unravel
    return watching.running(
        unravel(record.x),
        unravel(session.report.estimate),
        fun=np.float64(record.value),
        fun_std=np.float64(record.fun_std(session.options.is_taken_as_exact)),
        nfev=np.int32(record.nfev),
        violation=np.float64(record.missed),
    )


def _history(session: Session) -> History | None:
    """The log as a `History`, padded with NaN to the budget."""
    log = session.ledger.log
    width = session.ledger.width
    d = session.options.space.dimension
    if log is None or not session.options.history:
        return None
    table = np.full((max(session.options.history, log.length), width), np.nan)
    table[: log.length] = log.table(width)
    values, points, estimates, rows = np.split(table, [1, d + 1, 2 * d + 1], axis=1)
    violations = Outcome.of_table(np.hstack([values, rows])).violations()
    violations = np.zeros(len(table)) if violations is None else violations
    violations[log.length :] = np.nan
    return History(values[:, 0], points, estimates, violations)
