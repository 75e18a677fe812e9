"""Error bars for a black box. Their evaluations go into the checkpoint like any others."""

import itertools
from collections.abc import Callable
from typing import cast

import numpy as np

from barycenter_jax.base import lanes
from barycenter_jax.base.types import Array
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.errors.bars import Errors, Reason
from barycenter_jax.methods.errors.loss import Loss, are_due
from barycenter_jax.methods.errors.survey import Survey
from barycenter_jax.methods.phase import Goal, Handover, Phase
from barycenter_jax.methods.protocol import StateT
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.search.result import Result

from .calls import Call, Purpose, outcomes_of
from .session import Session


def measure(
    session: Session, result: Result, evaluate: Callable[[list[Call]], None]
) -> Errors:
    """The errors at the best point, without lanes.

    `evaluate` makes new calls. A resumed search takes the earlier ones from its checkpoint.
    """
    options = session.options.observing(session.residuals)
    x, clock = result.x[:, None], session.ledger.search.clock
    domain = options.domain.constrained(session.counts or Counts())
    is_due, numbers = are_due(result.code, domain), itertools.count(-1, -1)
    domain, loss = lanes.add_lane((domain, options.loss))
    if (bars := session.report.bars) is not None:
        known = lanes.add_lane((bars, result.x, result.fun, result.converged))
        return lanes.drop_lane(cast(Loss, loss).errors(*known, domain.box))
    earlier = {
        (c.number, c.point.tobytes()): c for c in session.ledger.of(Purpose.ERRORS)
    }

    def call_at(point: Array) -> Call:
        call = Call(Purpose.ERRORS, next(numbers), point)
        return earlier.get((call.number, point.tobytes()), call)

    def outcomes_at(points: Array, needed: Array) -> np.ndarray | None:
        """(points, functions), or None if the budget or the time runs out."""
        calls = list(map(call_at, points[needed]))
        new = [call for call in calls if call.outcome is None]
        if new and len(new) <= options.max_evals - session.ledger.nfev:
            evaluate(new)
        table = np.full((len(points), session.ledger.functions), np.nan)
        table[needed] = outcomes_of(calls, session.ledger.functions)
        return None if any(call.outcome is None for call in new) else table

    def run(phase: Phase[StateT], state: StateT) -> StateT:
        for query in itertools.cycle(phase.queries):
            if not is_due or not phase.is_running(state):
                break
            points = query.draw(state, clock, np.arange(query.size)).points
            table = outcomes_at(points[..., 0], query.needs(state)[:, 0])
            if table is None:
                break
            cloud = Stored(Draws(points), lanes.add_lane(Outcome.of_table(table)))
            state = query.learn(state, clock, cloud)
        return state

    survey = Survey(domain, cast(Loss, loss), len(x))
    scale = survey.scale
    scaled = run(
        scale, scale.start(Handover.at(x, 0 * x, False), Goal.leading(x), clock)
    )
    errors = lanes.drop_lane(survey.errors(run(survey, survey.after(scaled))))
    return (
        errors
        if is_due
        else errors._replace(reason=np.array(Reason.NO_MINIMUM, np.int32))
    )
