"""The last evaluations of a black box: of its estimate, or of a value that meets the target."""

from collections.abc import Callable

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Array
from barycenter_jax.formula.sample import Sample

from .calls import Call, Purpose, outcomes_of
from .session import Session


def owed(session: Session) -> tuple[Array, int]:
    """The point to evaluate, and how many times more. A resumed search may have begun."""
    ledger, options = session.ledger, session.options
    paid = sum(call.is_recorded for call in ledger.of(Purpose.ESTIMATE))
    record = replace(ledger.record, nfev=np.int32(ledger.nfev - paid))
    x, count = record.owed(session.report.estimate, options.budget, options.target)
    is_known = session.cache is not None and session.cache.get(x) is not None
    return x, 0 if is_known else max(int(count) - paid, 0)


def measure(session: Session, evaluate: Callable[[list[Call]], None]) -> bool:
    """Makes those evaluations through `evaluate`, and says whether the search goes on."""
    (x, count), before = owed(session), session.ledger.record
    if count:
        first = sampling.ESTIMATES + session.ledger.nfev
        evaluate([Call(Purpose.ESTIMATE, first + k, x) for k in range(count)])
    tests = [c for c in session.ledger.of(Purpose.ESTIMATE) if (c.point == x).all()]
    if not tests:
        return False
    outcomes, has_shown = outcomes_of(tests, session.ledger.functions), False
    record = session.ledger.record
    if before.doubt is not None:
        has_shown = session.retest(x, outcomes[:, 0], before)
        sample = Sample.empty(outcomes[0]).added(outcomes)
        record = session.ledger.record.measured(x, sample, session.report.noise)
    if record.score() > session.options.target:
        record = record.preferring(session.report, outcomes[0])
    if (
        record is not session.ledger.record
    ):  # A new ledger would be written to the file.
        session.ledger = session.ledger._replace(record=record)
    goes_on = before.doubt is not None and (has_shown or session.evals_left)
    return bool(session.seconds_left and goes_on)
