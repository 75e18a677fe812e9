"""Error bars for the results of compiled searches."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from barycenter_jax.base import meshes
from barycenter_jax.base.interrupts import Alarm
from barycenter_jax.drivers.compiled.loop import Books, Leg, Loop, Problem
from barycenter_jax.drivers.compiled.tiles import Share
from barycenter_jax.methods.adaptive.phase import End, Handover
from barycenter_jax.methods.adaptive.scale import Scale
from barycenter_jax.methods.errors import bars
from barycenter_jax.methods.errors.loss import Loss
from barycenter_jax.methods.errors.survey import Survey, Surveying
from barycenter_jax.search.result import Result, Rows


class _Surveys(NamedTuple):
    state: Surveying
    books: Books
    estimate: jax.Array


def added(share: Share, result: Result) -> Result:
    """The result, which leads with searches, with its errors. x stays as it is."""
    problem = share.problem
    if problem.loss is None:
        return result
    # They may use all that is left, whatever the target.
    budget, target = (
        problem.max_evals + 1,
        jnp.full_like(problem.target, -jnp.inf, float),
    )
    share = replace(share, problem=replace(problem, budget=budget, target=target))
    survey = Survey(problem.domain, problem.loss, problem.x0.shape[-1])
    share, width, alarm = share.planned(survey.beats)

    def due(surveys: _Surveys) -> jax.Array:
        return survey.is_running(surveys.state)

    # A pass is run for those alone that need another.
    surveys = jax.lax.while_loop(
        lambda surveys: due(surveys).any(),
        lambda surveys: share.update(_passed, width, surveys, due(surveys)),
        meshes.varying_like(share.map(_begun, width, result, alarm), problem),
    )
    std, covariance = share.map(_concluded, width, surveys.state)
    record, history = surveys.books[:2]
    history = history and history.as_history()
    return replace(
        result, nfev=record.nfev, history=history, std=std, covariance=covariance
    )


def _parts(problem: Problem) -> tuple[Scale, Survey]:
    """For a tile."""
    d, loss = len(problem.x0), cast(Loss, problem.loss)
    return Scale(problem.domain, d), Survey(problem.domain, loss, d)


def _begun(
    problem: Problem, result: Result, alarm: Alarm | None
) -> tuple[_Surveys, Any]:
    loop, (scale, survey) = Loop(replace(problem, ticket=None)), _parts(problem)
    due = bars.are_due(result.code, problem.domain)
    books = loop.books(due)
    record = replace(books.record, nfev=result.nfev)
    books = books._replace(record=record, history=Rows.of(result.history))
    first = scale.start(Handover.at(result.x, 0 * result.x, False), loop.clock)
    leg = Leg(scale, loop.clock, lambda _: result.estimate)
    scaled, books, alarm = loop.run(leg, first, books, alarm)
    state = survey.after(scale.finding(scaled))
    return _Surveys(state, books, result.estimate), alarm


def _passed(problem: Problem, tile: Any, _: Any) -> tuple[_Surveys, None]:
    (old, due), survey = tile, _parts(problem)[1]
    loop = Loop(replace(problem, ticket=None))
    fits = loop.room(old.books, due) >= survey.size
    leg = Leg(survey, loop.clock, lambda _: old.estimate, fits)
    state, books = loop.once(leg, old.state, old.books)
    end = jnp.where(due & ~fits, End.SLOW.value, state.end)
    return _Surveys(replace(state, end=end), books, old.estimate), None


def _concluded(problem: Problem, state: Surveying, _: Any) -> tuple[Any, None]:
    return bars.of(_parts(problem)[1], state), None
