"""Choosing between NumPy, which starts at once, and a compiled search, which runs faster.

A search runs on NumPy if its usual evaluations take less time there than compiling would. If it
turns out far longer, it starts again compiled. Work is counted and never timed, so the same
call always gives the same bits. The seconds are a model of a CPU, and only their ratios matter.
"""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import checks, sizes
from barycenter_jax.methods.adaptive import Adaptive, default_population
from barycenter_jax.methods.adaptive.blocks import block_rows
from barycenter_jax.methods.phase import FEW_DIMENSIONS
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.search.options import Options
from barycenter_jax.search.watching import Watch

_COMPILING, _FOR_A_PHASE = 5.0, 1.5  # the compiler's seconds, and more for each phase
# The seconds that NumPy takes beyond a compiled search:
_QUERY = 1.2e-3  # for an ask and its tell, however many searches make them together
_POINT, _COORDINATE = 3.5e-7, 4e-8  # for a test point, and for each of its coordinates
_IN_BLOCKS = 0.05  # a factor on the latter
_WORK = 1e-10  # for a unit of `Cost.work`, which a compiled batch shares out over cores
# The usual evaluations for each dimension, to the first minimum and to the stopping rule.
_FIRST_MINIMUM, _UNTIL_SURE = 60, 300
_WITH_RESIDUALS = 0.2  # a factor on those
_PATIENCE = (
    2  # A start on NumPy is given up after so many times the compiler's seconds.
)

# NumPy's seconds so far, for the latest functions. They only ever decide a warning.
_spent: collections.OrderedDict[int, float] = collections.OrderedDict()
_FUNCTIONS_KEPT = 64


class OverLimit(Exception):
    """NumPy has had its share of the time."""


@dataclasses.dataclass
class Meter:
    """The seconds that a call has taken on NumPy, by the model."""

    point: float = 0  # for each test point
    limit: float = np.inf
    seconds: float = 0

    def add(self, rows: int, searches: int) -> None:
        """Counts a query, and raises `OverLimit` if it is one too many."""
        self.seconds += _QUERY + searches * rows * self.point
        if self.seconds > self.limit:
            raise OverLimit


def check_jit(jit: Any, compiled: str | None) -> None:
    """Checks that option. `compiled` says where the call is, if NumPy cannot run it."""
    if jit is not None and not isinstance(jit, bool | np.bool_):
        raise TypeError(f"jit must be None, True or False, got {jit!r}.")
    if compiled and jit is not None and not jit:
        raise ValueError(
            f"jit=False runs the search on NumPy, so it cannot be used {compiled}."
        )


def host_meter(
    jit: Any, options: Options, objective: TracedObjective, watch: Watch
) -> Meter | None:
    """The meter for a direct call on NumPy; or None if it is compiled at once."""
    check_jit(jit, None if options.mesh is None else "with a mesh")
    if jit or options.mesh is not None:
        return None
    if jit is not None or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return Meter()
    if not isinstance(options.method, Adaptive):  # `classic` compiles in half a second.
        return None
    if watch.seconds_left < _PATIENCE * _compiling(options):
        return Meter()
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
    rule = options.method._rule(options.space, options.domain, options.context)
    return _COMPILING + _FOR_A_PHASE * len(getattr(rule, "phases", ()))


def _trial(
    options: Options, method: Adaptive, objective: TracedObjective
) -> Meter | None:
    """The meter for as long as NumPy is worth trying, or None if it is not."""
    d, count, most = options.space.dimension, options.searches or 1, np.inf
    if method.runs_once or options.has_target:
        most = _FIRST_MINIMUM * d
    elif options.context.is_open_ended or method.has_own_limit:
        most = _UNTIL_SURE * d
    most *= _WITH_RESIDUALS if options.context.has_residuals else 1
    budgets = np.broadcast_to(options.max_evals, count).astype(float)
    usual = budgets if options.stochastic else np.minimum(budgets, most)

    # In many dimensions a descent's points cost little more on NumPy, and come in blocks.
    is_noisy = options.stochastic or method.noisy
    in_blocks = d > FEW_DIMENSIONS and not (is_noisy or options.context.is_hurried)
    coordinates = d * (_IN_BLOCKS if in_blocks else 1)
    point = (
        _POINT + _COORDINATE * coordinates + _WORK * objective.cost.work * (count > 1)
    )
    point += _QUERY * method.surrogate  # Each search fits a model for each point.
    rows = max(method.population or 0, default_population(d))
    rows = max(rows, block_rows(d) * in_blocks)
    compiling = _compiling(options)
    if usual.max() / rows * _QUERY + usual.sum() * point > compiling:
        return None
    # A second start would show.
    if objective.has_side_effects or options.bar_id is not None or options.is_watched:
        return Meter(point)
    return Meter(point, _PATIENCE * compiling * min(sizes.CPU.most_searches / count, 1))
