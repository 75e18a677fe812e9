"""Finishing in float64 the searches whose minimum, or whose errors, float32 could not show.

`jax.enable_x64` holds for one thread. It is safe in a direct call alone, since a
transformation lowers its program after the scope has closed.
"""

from typing import Any, cast

import jax
import numpy as np

from barycenter_jax.base import checks, cores, meshes, xp
from barycenter_jax.base.pytrees import replace
from barycenter_jax.methods.adaptive import Adaptive, adaptive
from barycenter_jax.methods.adaptive.schedule import FOR_A_RUN
from barycenter_jax.methods.errors.loss import Loss
from barycenter_jax.methods.errors.survey import NARROW_PASSES
from barycenter_jax.methods.phase import COARSEST, LARGEST_FRAME
from barycenter_jax.problem import narrowing
from barycenter_jax.problem.space import Space
from barycenter_jax.search.options import Options
from barycenter_jax.search.result import Result, map_points
from barycenter_jax.status import Status

from . import launch

_FLOAT32 = float(np.finfo(np.float32).eps)
_ANSWERS = Status.CONVERGED, Status.MAX_EVALS, Status.TARGET_REACHED
_PASSES = 3  # In float64 a survey seldom takes more.
_EXACT = 1e-25  # a rise that says that the data were matched exactly
_COARSE = 1e-3  # Rounding of this share of an error's rise can hide a curvature.


def run(
    options: Options, function: narrowing.BothPrecisions, jit: bool | None
) -> Result:
    """Runs the searches, and then once more in float64 those that need it."""
    inputs = options, function.objective
    is_direct = cores.is_direct(inputs) and jax.process_count() == 1
    if is_direct and _has_descents_in_float32(options) and function.is_repeatable:
        result = launch.run(_leaving_room(options), function.objective, jit)
        result = _finish(options, function, result)
    else:
        result = launch.run(options, function.objective, jit)
    if is_direct and options.loss is not None and result.fun.dtype == np.float32:
        _warn_of_rounding(options, result)
    return result


def _has_descents_in_float32(options: Options) -> bool:
    method, domain = options.method, options.domain
    if not isinstance(method, Adaptive) or method.noisy or options.stochastic:
        return False
    has_descents = options.space.dimension <= LARGEST_FRAME and not domain.is_discrete
    # Rounding an answer could take it outside an active constraint.
    return has_descents and domain.resolution == _FLOAT32 and not domain.counts.rows


def _leaving_room(options: Options) -> Options:
    """The options for float32. Only its end shows whether a search gets its errors."""
    if options.loss is not None:
        most = np.asarray(options.max_evals)
        wanted = FOR_A_RUN * options.space.dimension
        kept = np.clip(most - wanted, 0, np.minimum(most // 3, wanted))
        options = options.with_evals(most - kept, NARROW_PASSES)
    return replace(options, context=options.context._replace(has_float64=True))


@xp.lenient()
def _finish(
    options: Options, function: narrowing.BothPrecisions, result: Result
) -> Result:
    """The result, with what a run in float64 has found from each answer that is due."""
    if not len(rows := _due(options, result)):
        return result
    space, lead = options.space, result.code.shape
    flat = map_points(Space.ravel_each, space, xp.to_numpy(result))
    flat = jax.tree.map(lambda x: np.array(x, ndmin=x.ndim + (not lead)), flat)
    with jax.enable_x64():
        wide = function.widened(options.searches) or function

        def once(options: Options, starts: Any, evals: Any) -> Result:
            """One more run for each of the rows, from its start and with its evaluations."""
            points, budgets = flat.x.copy(), flat.nfev.copy()
            points[rows], budgets[rows] = starts, evals
            run = _from_points(options, wide.space, points, budgets)
            return launch.on_numpy(run, wide.objective, rows)

        old = jax.tree.map(lambda x: x[rows], flat)
        most = np.broadcast_to(options.max_evals, flat.nfev.shape)[rows] - 1
        aimless, starts = replace(options, target=-np.inf), old.x
        if options.context.has_residuals:
            # Rounding may have led the descent astray, and another costs little.
            x0 = np.atleast_2d(space.ravel_each(xp.to_numpy(options.starts)))[rows]
            again = once(aimless, x0, (most - old.nfev) // 2)
            is_lower = again.fun < (1 - COARSEST) * old.fun
            starts = np.where(is_lower[:, None], again.x, starts)
            old = _followed_by(old, again)
        new = _without_lost_errors(once(aimless, starts, most - old.nfev))
        # x is returned in float32, so that is the point whose value counts.
        rounded = once(replace(options, loss=None), new.x, 1)
    new = _at_rounded(_followed_by(old, new), new, rounded)
    for leaf, part in zip(*map(jax.tree.leaves, (flat, new)), strict=True):
        leaf[rows] = part
    flat = flat if lead else jax.tree.map(lambda x: x[0], flat)
    result = map_points(Space.split, space, flat)
    return jax.device_put(
        result, meshes.committed_device((options, function.objective))
    )


def _due(options: Options, result: Result) -> np.ndarray:
    """The searches that have evaluations left, and lack a sure claim or their errors."""
    found = xp.to_numpy(replace(result, history=None))
    is_due = ~found.converged | np.isnan(found.fun_std)
    if options.loss is not None:
        std = options.space.ravel_each(found.std)
        is_open = np.isinf(std).any(axis=-1) & (not options.context.has_residuals)
        rises, has_none = _rises(options, found)
        is_due = is_due | (has_none | is_open) & (rises > _EXACT)
    has_room = np.isin(found.code, _ANSWERS[:2]) & (found.nfev + 3 < options.max_evals)
    return np.flatnonzero(is_due & has_room)


def _rises(options: Options, found: Result) -> tuple[Any, Any]:
    """For each search, how far f rises at one error, and whether it got no errors."""
    std = options.space.ravel_each(found.std)
    has_none = np.isnan(std).any(axis=-1) & ~(std > 0).any(axis=-1)
    loss = xp.to_numpy(cast(Loss, options.loss))
    return loss.rise(found.fun, np.int32(std.shape[-1])), has_none


def _from_points(options: Options, space: Space, points: Any, evals: Any) -> Options:
    """The options of one run from each of the flat points, with so many evaluations."""
    lead = (options.searches,) if options.searches else ()
    box = jax.tree.map(lambda side: np.array(side, space.dtype), options.domain.box)
    options = xp.to_numpy(options)
    return replace(
        options.with_evals(evals.reshape(lead), _PASSES),
        space=space,
        starts=space.split(points.reshape(*lead, -1)),
        domain=replace(
            options.domain, box=box, resolution=float(np.finfo(space.dtype).eps)
        ),
        method=adaptive(restarts=0),
        bar_id=None,
        mesh=None,
    )


def _without_lost_errors(new: Result) -> Result:
    """The result without the errors that are too small for x to be held in float32."""
    if new.std is None or new.covariance is None:
        return new
    moves = np.abs(new.x.astype(np.float32) - new.x)
    is_lost = (moves > new.std / 2).any(axis=1)
    if is_lost.any():
        worst = np.unravel_index(np.nanargmax(moves / new.std), moves.shape)
        checks.warn(
            f"{is_lost.sum()} searches have no error bars. Rounding to float32 moves a "
            f"parameter near {new.x[worst]:.6g} by {moves[worst]:.2g}, and its error is "
            f"{new.std[worst]:.2g}. {narrowing.REMEDY}, or fit its offset from that value."
        )
    return replace(
        new,
        std=np.where(is_lost[:, None], np.nan, new.std),
        covariance=np.where(is_lost[:, None, None], np.nan, new.covariance),
    )


def _at_rounded(old: Result, new: Result, rounded: Result) -> Result:
    """The `new` answer as it is `rounded`. That may cost it its claim, or undo its gain."""
    is_reached = rounded.code == Status.TARGET_REACHED
    slack = COARSEST * np.abs(new.fun)
    survives = rounded.fun - new.fun <= slack
    # A `fun_std` of NaN marks a claim that waits for float64 to confirm it.
    was_sure = old.converged & (old.fun_std == 0)
    holds = survives | was_sure
    # At a kink, no descent settles. It is enough there that float64 finds the same value.
    stands = survives & old.converged & (np.abs(new.fun - old.fun) <= slack)
    is_wanted = holds | (rounded.fun - old.fun <= slack)
    is_wanted &= np.isin(new.code, _ANSWERS) & np.isin(rounded.code, _ANSWERS)
    code = np.where(new.code == Status.CONVERGED, old.code, new.code)
    last = replace(
        rounded,
        code=np.where(is_reached, rounded.code, code),
        converged=new.converged & holds | stands | is_reached,
        std=new.std,
        covariance=new.covariance,
    )
    old = replace(old, converged=was_sure, fun_std=last.fun_std)
    answers = (replace(r, history=None) for r in (last, old))
    answer = jax.tree.map(lambda a, b: np.where(is_wanted, a.T, b.T).T, *answers)
    every = _followed_by(old, rounded)
    return replace(answer, nfev=every.nfev, history=every.history)


def _followed_by(old: Result, new: Result) -> Result:
    """The `old` answer, with the evaluations of the `new` run after its own."""

    def appended(before: Any, after: Any) -> Any:
        places = np.arange(before.shape[1]) - old.nfev[:, None]
        shifted = after[np.arange(len(after))[:, None], np.maximum(places, 0)]
        return np.where((places < 0).T, before.T, shifted.T).T

    history = jax.tree.map(appended, old.history, new.history)
    return replace(old, nfev=old.nfev + new.nfev, history=history)


@xp.lenient()
def _warn_of_rounding(options: Options, result: Result) -> None:
    """Says so where the spacing of f's values explains why a search has no errors."""
    found = xp.to_numpy(replace(result, history=None))
    (rises, has_none), spacings = _rises(options, found), np.spacing(np.abs(found.fun))
    if (is_coarse := has_none & (rises > _EXACT) & (spacings > _COARSE * rises)).any():
        checks.warn(
            f"{is_coarse.sum()} of {rises.size} searches have no error bars. In float32 "
            f"the values of fun are {spacings[is_coarse][0]:.2g} apart, where one error "
            f"raises it by {rises[is_coarse][0]:.2g}. {narrowing.REMEDY}, or take large "
            "constants out of fun."
        )
