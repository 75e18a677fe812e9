"""Error bars for a black box. Their evaluations go into the checkpoint like any others."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from barycenter_jax.base import lanes
from barycenter_jax.drivers.blackbox.session import Session
from barycenter_jax.drivers.blackbox.stepper import exactly
from barycenter_jax.drivers.blackbox.task import Call, Keep
from barycenter_jax.methods.adaptive.phase import Handover
from barycenter_jax.methods.adaptive.scale import Scale
from barycenter_jax.methods.cloud import Draws, Stored
from barycenter_jax.methods.errors import bars
from barycenter_jax.methods.errors.survey import Survey
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.status import Status

Evaluate = Callable[[list[Call], Keep], None]


def _step(function: Callable) -> Callable:
    program = jax.jit(lanes.broadcasting()(function))
    return exactly()(lambda *inputs: jax.device_get(program(*inputs)))


@_step
def _begun(scale: Any, x: jax.Array) -> Any:
    return scale.start(Handover.at(x[:, None], 0 * x[:, None], False), None)


@_step
def _asked(part: Any, state: Any) -> Any:
    points = part.draw(state, None, jnp.arange(part.size)).points
    return lanes.drop_lane((points, part.needs(state), part.is_running(state)))


@_step
def _told(part: Any, state: Any, points: jax.Array, outcome: Outcome) -> Any:
    return part.learn(state, None, lanes.add_lane(Stored(Draws(points), outcome)))


_scaled = _step(lambda survey, scale, state: survey.after(scale.finding(state)))
_concluded = _step(lambda survey, state: lanes.drop_lane(bars.of(survey, state)))


def measured(session: Session, status: Status | None, evaluate: Evaluate) -> Any:
    """The errors at the best point, and the covariance."""
    options, result = session.options, session.verdict(status)
    domain = options.domain.constrained(session.counts or Counts())
    is_due, numbers = bars.are_due(result.code, domain), itertools.count()
    domain, loss = jax.tree.map(
        lambda x: np.asarray(x)[..., None], (domain, options.loss)
    )

    def run(part: Any, state: Any) -> Any:
        points, needed, is_running = _asked(part, state)
        while is_due and is_running:
            slots = {
                row: (next(numbers), *points[row]) for row in np.flatnonzero(needed)
            }
            new = [
                slot for slot in slots.values() if slot not in session.progress.surveyed
            ]
            if len(new) > options.max_evals - session.nfev:
                break
            calls = (session.call(s, np.array(s[1:]), -1 - s[0]) for s in new)
            evaluate(list(calls), session.keep_surveyed)
            if not all(slot in session.progress.surveyed for slot in new):
                break
            table = np.full((len(points), 1 + domain.counts.rows), np.nan)
            table[needed] = [session.progress.surveyed[slot] for slot in slots.values()]
            outcome = Outcome(table[:, 0], table[:, 1:] if domain.counts.rows else None)
            state = _told(part, state, points, outcome)
            points, needed, is_running = _asked(part, state)
        return state

    scale, survey = Scale(domain, len(result.x)), Survey(domain, loss, len(result.x))
    scaled = run(scale, _begun(scale, result.x))
    return _concluded(survey, run(survey, _scaled(survey, scale, scaled)))
