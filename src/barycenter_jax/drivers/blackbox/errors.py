"""Error bars for a black box. Their evaluations go into the checkpoint like any others."""

import itertools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from barycenter_jax.base import lanes, xp
from barycenter_jax.drivers.blackbox.calls import Call, Purpose, as_outcome, outcomes_of
from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.methods.adaptive.phase import Handover
from barycenter_jax.methods.adaptive.scale import Scale
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.errors import bars
from barycenter_jax.methods.errors.loss import Loss
from barycenter_jax.methods.errors.survey import Survey
from barycenter_jax.problem.constraints import Counts
from barycenter_jax.search.result import Result


def measured(
    session: Session, result: Result, evaluate: Callable[[list[Call]], None]
) -> Any:
    """The errors at the best point, and the covariance. A resumed run replays its calls."""
    options, x, clock = session.options, result.x[:, None], session.ledger.search.clock
    domain = options.domain.constrained(session.counts or Counts())
    is_due, numbers = bars.are_due(result.code, domain), itertools.count(-1, -1)
    domain, loss = lanes.add_lane((domain, options.loss))
    paid = {(c.number, c.point.tobytes()): c for c in session.ledger.of(Purpose.ERRORS)}

    def call_at(point: np.ndarray) -> Call:
        call = Call(Purpose.ERRORS, next(numbers), point)
        return paid.get((call.number, point.tobytes()), call)

    def run(part: Any, state: Any) -> Any:
        while is_due and state.end == 0:
            with xp.lenient():
                points = part.draw(state, clock, np.arange(part.size)).points
            needed = part.needs(state)[:, 0]
            calls = list(map(call_at, points[needed, :, 0]))
            new = [call for call in calls if call.outcome is None]
            if new and len(new) <= options.max_evals - session.ledger.nfev:
                evaluate(new)
            if any(call.outcome is None for call in new):
                break
            table = np.full((len(points), session.ledger.functions), np.nan)
            table[needed] = outcomes_of(calls, session.ledger.functions)
            cloud = Stored(Draws(points), lanes.add_lane(as_outcome(table)))
            state = xp.lenient()(part.learn)(state, clock, cloud)
        return state

    scale, survey = Scale(domain, len(x)), Survey(domain, cast(Loss, loss), len(x))
    scaled = run(scale, scale.start(Handover.at(x, 0 * x, False), clock))
    surveyed = run(survey, xp.lenient()(lambda: survey.after(scale.finding(scaled)))())
    return lanes.drop_lane(xp.lenient()(bars.of)(survey, surveyed))
