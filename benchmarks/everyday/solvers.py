"""Running the everyday fits, and judging the answers in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import barycenter_jax as bj
from benchmarks.everyday.models import MODELS, Sample

CLOSE = 1.001


@functools.cache
def traced(name: str, residuals: bool = False) -> Callable:
    model = MODELS[name]
    return functools.partial(model.residuals if residuals else model.loss, xp=jnp)


def compiled(
    name: str, drawn: Sample, method: bj.Method, residuals: bool = False, **options: Any
) -> bj.Result:
    options |= {"args": (drawn.data,), "in_axes": 0, "method": method}
    return bj.minimize_many(
        traced(name, residuals), drawn.guesses, residuals=residuals, **options
    )


def black_box(name: str, drawn: Sample, count: int, residuals: bool) -> float:
    """The share fitted. The best value never rises, so a search may stop once it has fitted."""
    fun = MODELS[name].residuals if residuals else MODELS[name].loss
    results = [
        bj.minimize_blackbox(
            fun, guess, args=(data,), target=CLOSE * least, residuals=residuals
        )
        for guess, data, least in zip(*(part[:count] for part in drawn), strict=True)
    ]
    return float(np.mean([result.success for result in results] or np.nan))


def scores(name: str, drawn: Sample, result: bj.Result) -> list[float]:
    """The shares that are fitted; of those, converged; and converged where a solver gains."""
    model, points = MODELS[name], np.asarray(result.x, float)
    losses = np.array(list(map(model.loss, points, drawn.data)))
    fitted, converged = losses <= CLOSE * drawn.least, np.asarray(result.converged)
    wrong = [
        CLOSE * model.polished(points[k], drawn.data[k]) < losses[k]
        for k in np.flatnonzero(converged)
    ]
    return [fitted.mean(), converged[fitted].mean(), np.sum(wrong) / len(points)]
