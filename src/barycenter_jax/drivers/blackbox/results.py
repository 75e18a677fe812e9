"""What a black-box search returns at its end, and shows to a callback on its way."""

from typing import Any

import jax
import numpy as np

from barycenter_jax.base.pytrees import replace
from barycenter_jax.methods.errors.bars import Errors
from barycenter_jax.methods.protocol import Minimum
from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.problem.space import Space
from barycenter_jax.search.record import Record
from barycenter_jax.search.result import History, Result, Rows, map_points, with_errors
from barycenter_jax.status import Status

from .calls import Purpose
from .session import Session


def _record(session: Session) -> Record:
    """The record. Under noise and with no measurement, it has the search's own running mean."""
    record, report = session.ledger.record, session.report
    if record.doubt is None or report.noise is None or not report.noise.is_present:
        return record
    if record.value == -np.inf or any(
        c.is_recorded for c in session.ledger.of(Purpose.ESTIMATE)
    ):
        return record
    doubt = replace(record.doubt, std=np.float64(np.nan))
    return replace(record, x=report.estimate, value=report.noise.level, doubt=doubt)


def verdict(session: Session, status: Status | None) -> Result:
    """The result on flat vectors. `status` is the caller's reason for ending, if any."""
    record, report = _record(session), session.report
    report = report._replace(
        status=np.int32(report.status if status is None else status)
    )
    if session.cache is not None and not session.cache.untried:
        # No point is left that could be better.
        settled = Minimum(np.array(True), record.value, record.value, 0 * record.x)
        report = report._replace(status=np.int32(Status.CONVERGED), minimum=settled)
    result = record.result(
        report, session.options.target, None, session.options.is_taken_as_exact
    )
    if status == Status.TIME_LIMIT and not record.nfev and session.known is None:
        return replace(result, code=np.int32(status))  # type: ignore[arg-type]
    return result


def final(session: Session, status: Status | None, errors: Errors | None) -> Result:
    """The result for the user, shaped like x0."""
    result = verdict(session, status)
    result = replace(result, history=_history(session))
    result = result if errors is None else with_errors(result, errors)
    result = jax.tree.map(lambda x: np.asarray(x)[()], result)
    return map_points(Space.unravel, session.options.space, result)


def so_far(session: Session) -> Result:
    """The result for a callback."""
    record, unravel = _record(session), session.options.space.unravel
    is_exact = session.options.is_taken_as_exact and not (
        record.doubt and record.doubt.is_noisy
    )
    numbers: dict[str, Any] = {
        "fun": np.float64(record.value),
        "nfev": np.int32(record.nfev),
        "code": np.int32(Status.RUNNING),
        "success": np.False_,
        "converged": np.False_,
        "fun_std": np.float64(0 if is_exact else np.nan),
        "violation": np.float64(record.violation or 0),
    }
    return Result(
        unravel(record.x), estimate=unravel(session.report.estimate), **numbers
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
    if violations is not None:
        violations[log.length :] = np.nan
    return Rows(values[:, 0], points, estimates, violations).as_history()
