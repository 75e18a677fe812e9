"""Error bars for the results of a batch of searches, on both runners."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from barycenter_jax.base import meshes, xp
from barycenter_jax.base.types import Array
from barycenter_jax.drivers.compiled.tile import Part, Runner, Running, Tally, Tile
from barycenter_jax.methods.adaptive.phase import End, Handover
from barycenter_jax.methods.adaptive.scale import Scale
from barycenter_jax.methods.errors import bars
from barycenter_jax.methods.errors.loss import Loss
from barycenter_jax.methods.errors.survey import Survey, SurveyState
from barycenter_jax.search.result import Result, Rows


class _Surveys(NamedTuple):
    state: SurveyState
    tally: Tally
    estimate: Array


def added(runner: Runner, result: Result) -> Result:
    """The result, which leads with searches, with its errors. x stays as it is."""
    problem = runner.problem
    if problem.loss is None:
        return result
    # They may use all that is left, whatever the target.
    target = xp.full_like(problem.target, -np.inf)
    runner = runner.with_problem(
        replace(problem, budget=problem.max_evals + 1, target=target)
    )
    survey = Survey(problem.domain, problem.loss, problem.x0.shape[-1])

    def due(surveys: _Surveys) -> Array:
        return survey.is_running(surveys.state)

    # A pass is run for those alone that need another.
    surveys = xp.while_loop(
        lambda surveys: due(surveys).any(),
        lambda surveys: runner.update(_passed, survey.queries, surveys, due(surveys)),
        meshes.varying_like(runner.map(_begun, survey.queries, result), problem),
    )
    std, covariance = runner.map(_concluded, survey.queries, surveys.state)
    record, history = surveys.tally[:2]
    history = history and history.as_history()
    return replace(
        result, nfev=record.nfev, history=history, std=std, covariance=covariance
    )


def _parts(tile: Tile) -> tuple[Scale, Survey]:
    problem = tile.problem
    d, loss = len(problem.x0), cast(Loss, problem.loss)
    return Scale(problem.domain, d), Survey(problem.domain, loss, d)


def _begun(tile: Tile, result: Result) -> _Surveys:
    scale, survey = _parts(tile)
    tile.problem = replace(tile.problem, bar_id=None)
    tally = tile.tally(bars.are_due(result.code, tile.problem.domain))
    record = replace(tally.record, nfev=result.nfev)
    tally = tally._replace(record=record, history=Rows.of(result.history))
    first = scale.start(Handover.at(result.x, 0 * result.x, False), tile.clock)
    part = Part(scale, tile.clock, lambda _: result.estimate)
    scaled, _, tally = tile.run(part, Running(first, tile.clock.step, tally))
    return _Surveys(survey.after(scale.finding(scaled)), tally, result.estimate)


def _passed(tile: Tile, old: _Surveys) -> _Surveys:
    survey = _parts(tile)[1]
    tile.due = fits = tile.room(old.tally, np.True_) >= survey.size
    part = Part(survey, tile.clock, lambda _: old.estimate)
    state, _, tally = tile.once(part, Running(old.state, tile.clock.step, old.tally))
    end = xp.where(fits, state.end, End.SLOW.value)
    return _Surveys(replace(state, end=end), tally, old.estimate)


def _concluded(tile: Tile, state: SurveyState) -> Any:
    return bars.of(_parts(tile)[1], state)
