"""Running the error bars' survey for a batch of searches, on either runner."""

from typing import cast

import numpy as np

from barycenter_jax.base import lanes, meshes, progress_bars, xp
from barycenter_jax.base.bundles import Bundle
from barycenter_jax.base.pytrees import replace
from barycenter_jax.base.types import Array, Integer, Vector
from barycenter_jax.methods.errors.bars import Errors, Reason
from barycenter_jax.methods.errors.loss import Loss, are_due
from barycenter_jax.methods.errors.survey import Survey, SurveyState
from barycenter_jax.methods.phase import End, Goal, Handover
from barycenter_jax.search.result import History, Result, with_errors
from barycenter_jax.status import Status

from .tile import Part, Runner, Running, Tally, Tile

# What the loop carries: each survey's `End`, and a bundle of its state, tally and estimate.
_Surveys = tuple[Array, Bundle]


def measure(runner: Runner, result: Result, last: Handover | None) -> Result:
    """The result with its errors. x stays as it is.

    `last` is where each search's last phase ended, if it had phases. Both lead with searches.
    """
    problem = runner.problem
    if problem.loss is None or result.std is not None:
        return result
    # They may use all that is left, whatever the target.
    budget, target = problem.max_evals + 1, xp.full_like(problem.target, -np.inf)
    runner = runner.with_problem(replace(problem, budget=budget, target=target))
    survey = _survey(runner)

    def turn(old: _Surveys) -> _Surveys:
        """Finds scales for the surveys that lack them, and runs a round of the unfinished."""
        old = xp.cond(
            (is_stuck := old[0] == End.STUCK.value).any(),
            lambda old: runner.update(
                _find_scales, survey.scale.queries, old, is_stuck
            ),
            lambda old: old,
            old,
        )
        return runner.update(
            _run_round, survey.queries, old, old[0] == End.NOT_YET.value
        )

    def goes_on(now: _Surveys) -> Array:
        return ((now[0] == End.NOT_YET.value) | (now[0] == End.STUCK.value)).any()

    first = meshes.varying_like(runner.map(_begin, (), (result, last)), problem)
    nfev, history, errors = runner.map(
        _conclude, (), xp.while_loop(goes_on, turn, first)
    )
    return with_errors(replace(result, nfev=nfev, history=history), errors)


def _survey(holder: Runner | Tile) -> Survey:
    problem = holder.problem
    return Survey(problem.domain, cast(Loss, problem.loss), problem.layout.dimension)


def _pack(tile: Tile, state: SurveyState, tally: Tally, estimate: Vector) -> _Surveys:
    """Packs the surveys for the loop. One whose budget is spent has ended, without errors."""
    end = xp.where(tile.evals_left(tally, np.True_) > 0, state.end, End.ROUGH.value)
    return end, Bundle.of((state, tally, estimate), tile.lanes)


def _begin(tile: Tile, given: tuple[Result, Handover | None]) -> _Surveys:
    """The surveys at their start, from the search's last frame where that is at x."""
    result, last = given
    tally = tile.tally(are_due(result.code, tile.problem.domain))
    record = replace(tally.record, nfev=result.nfev)
    tally = tally._replace(
        record=record,
        history=result.history,
        ticks=tally.ticks + progress_bars.TICKS,
    )
    if tally.stop is not None:  # A search that was cut short spends nothing more.
        is_cut = (result.code == Status.STOPPED.value) | (
            result.code == Status.TIME_LIMIT.value
        )
        tally = tally._replace(stop=xp.where(is_cut, result.code, tally.stop))
    start = Handover.at(result.x, 0 * result.x, False)
    if last is not None and last.curvature is not None:
        value = result.fun.astype(result.x.dtype)
        slack = last.rounding_error / last.precision ** (1 / 3)
        curvature = xp.where(xp.abs(last.value - value) <= slack, last.curvature, 0)
        start = replace(last, x=result.x, value=value, curvature=curvature)
    state = _survey(tile).start(start, Goal.leading(start.x), tile.clock)
    state = replace(state, start=replace(state.start, frame=None, curvature=None))
    failed = replace(
        state,
        end=0 * state.end + End.ROUGH.value,
        reason=0 * state.end + Reason.NO_MINIMUM.value,
    )
    state = lanes.select(tally.is_valid, state, failed)
    return _pack(tile, state, tally, result.estimate)


def _find_scales(tile: Tile, old: _Surveys) -> _Surveys:
    """The surveys after a scale phase, for those that had no frame to start from."""
    (state, tally, estimate), survey = old[1].unpack(), _survey(tile)
    scale, x = survey.scale, state.start.x
    first = scale.start(Handover.at(x, 0 * x, False), Goal.leading(x), tile.clock)
    part = Part(scale, tile.clock, lambda _: estimate, searches=False)
    scaled, _, tally = tile.run(part, Running(first, tile.clock.step, tally))
    return _pack(tile, survey.after(scaled), tally, estimate)


def _run_round(tile: Tile, old: _Surveys) -> _Surveys:
    """The surveys after one more pass and its check."""
    state, tally, estimate = old[1].unpack()
    part = Part(_survey(tile), tile.clock, lambda _: estimate, searches=False)
    state, _, tally = tile.once(part, Running(state, tile.clock.step, tally))
    return _pack(tile, state, tally, estimate)


def _conclude(tile: Tile, last: _Surveys) -> tuple[Integer, History | None, Errors]:
    """The evaluations, the history, and the errors."""
    state, tally, _ = last[1].unpack()
    return tally.record.nfev, tally.history, _survey(tile).errors(state)
