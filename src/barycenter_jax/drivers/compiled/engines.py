"""Choosing between NumPy, which starts at once, and a compiled search, which runs faster.

Where the arguments do not say how long a search will take, it starts on NumPy, and starts
again compiled once it has cost nearly what compiling does. Work is counted and never timed, so
the same call always gives the same bits. The seconds are a model of an ordinary CPU, and only
their ratios matter.
"""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import checks, sizes
from barycenter_jax.methods.adaptive import Adaptive, default_population
from barycenter_jax.methods.adaptive.population.shape import LARGEST_FULL
from barycenter_jax.methods.phase import LARGEST_FRAME
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.search.options import Options

# The seconds that the compiler takes for all phases of one search, and for a population alone.
_COMPILING, _COMPILING_POPULATION = 7.0, 3.0
_FOR_ONE_RUN, _FOR_A_BATCH, _FOR_AN_ACCELERATOR = 0.75, 1.5, 5  # factors on those
_FOR_ONE_FIT = 0.45  # the same, for one run on residuals
# The seconds that NumPy takes beyond a compiled search:
_QUERY = 1.2e-3  # for an ask and its tell, however many searches make them together
_POINT, _COORDINATE = 3.5e-7, 4e-8  # for a test point, and for each of its coordinates
_MATRIX = 2e-8  # for each entry of a search's frame or shape, in a query
_MODEL = 1e-3  # for a step of one trust region
_WORK = 1e-10  # for a unit of `Cost.work`
# The usual evaluations for each dimension, to the first minimum and to the stopping rule.
_FIRST_MINIMUM, _UNTIL_SURE = 60, 300
_WITH_RESIDUALS = 0.2  # a factor on those
# NumPy gets this share of the compiler's seconds, unless it surely needs less than this one.
_TRIAL, _BEARABLE = 0.65, 1.5

# NumPy's seconds so far, for the latest functions. They only ever decide a warning.
_spent: collections.OrderedDict[int, float] = collections.OrderedDict()
_FUNCTIONS_KEPT = 64


class OverLimit(Exception):
    """NumPy has had its share of the time."""


@dataclasses.dataclass
class Meter:
    """The seconds that a call has taken on NumPy, by the model."""

    point: float = 0  # for each test point
    search: float = 0  # for each search in a query
    limit: float = np.inf
    seconds: float = 0

    def add(self, rows: int, searches: int) -> None:
        """Counts a query, and raises `OverLimit` if it is one too many."""
        self.seconds += _QUERY + searches * (self.search + rows * self.point)
        if self.seconds > self.limit:
            raise OverLimit


def host_meter(
    jit: Any, options: Options, objective: TracedObjective, is_direct: bool
) -> Meter | None:
    """The meter for a run on NumPy; or None if a call with that `jit` is compiled at once."""
    if jit is not None and not isinstance(jit, bool | np.bool_):
        raise TypeError(f"jit must be None, True or False, got {jit!r}.")
    must_trace = not is_direct or options.mesh is not None
    if must_trace and jit is not None and not jit:
        cause = (
            "with a mesh" if is_direct else "under jit, vmap or another transformation"
        )
        raise ValueError(
            f"jit=False runs the search on NumPy, so it cannot be used {cause}."
        )
    if jit or must_trace:
        return None
    if jit is not None or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return Meter()
    if not isinstance(options.method, Adaptive):  # `classic` compiles in half a second.
        return None
    return _trial(options, options.method, objective)


def note_host_call(options: Options, objective: TracedObjective, meter: Meter) -> None:
    """Warns once, when further calls of one function have cost more than compiling would."""
    function = hash(objective.program.program)
    before = _spent.pop(function, None)
    _spent[function] = seconds = 0.0 if before is None else before + meter.seconds
    if len(_spent) > _FUNCTIONS_KEPT:
        _spent.popitem(last=False)
    if before is not None and before < _compiling(options) <= seconds:
        together = ", or give all of the searches to one call of minimize_many"
        checks.warn(
            "Repeated searches of this function have now taken longer than compiling the "
            f"search would. Pass jit=True to compile it once{together * (not options.searches)}"
            ". jit=False keeps them as they are, with no warning."
        )


def _compiling(options: Options) -> float:
    """The seconds that compiling the search would take."""
    is_small = options.space.dimension <= LARGEST_FRAME
    seconds = _COMPILING if is_small else _COMPILING_POPULATION
    if getattr(options.method, "runs_once", False):
        seconds *= _FOR_ONE_FIT if options.context.has_residuals else _FOR_ONE_RUN
    seconds *= _FOR_A_BATCH if options.searches else 1
    return seconds if sizes.is_cpu() else seconds * _FOR_AN_ACCELERATOR


def _trial(
    options: Options, method: Adaptive, objective: TracedObjective
) -> Meter | None:
    """The meter for as long as NumPy is worth trying, or None if it is not."""
    d = options.space.dimension
    count = options.searches or 1
    compiling = _compiling(options)
    point = _POINT + _COORDINATE * d + _WORK * objective.cost.work * sizes.is_cpu()
    rows = max(method.population or 0, default_population(d))
    search = _MATRIX * d**2 * (d <= LARGEST_FULL)
    if method.surrogate and d <= LARGEST_FRAME:
        point += _MODEL

    def seconds(most: float) -> float:
        """Those of searches that take their budget, or `most` evaluations if that is less."""
        evaluations = np.minimum(np.broadcast_to(options.max_evals, count), float(most))
        return evaluations.max() / rows * _QUERY + evaluations.sum() * (
            point + search / rows
        )

    usual = np.inf
    if method.runs_once or options.has_target:
        usual = _FIRST_MINIMUM * d
    elif options.context.is_open_ended or method.has_own_limit:
        usual = _UNTIL_SURE * d
    usual *= _WITH_RESIDUALS if options.context.has_residuals else 1
    if seconds(np.inf if options.stochastic else usual) > compiling:
        return None
    can_be_seen = objective.has_side_effects or options.bar_id is not None
    if can_be_seen or seconds(np.inf) < _BEARABLE * compiling:
        return Meter(point, search)
    return Meter(
        point, search, compiling * min(sizes.CPU.most_searches / count, _TRIAL)
    )
