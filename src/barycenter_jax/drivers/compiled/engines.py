"""Choosing between NumPy, which starts at once, and a compiled search, which runs faster.

The choice reads the arguments alone, so that the same call always gives the same bits. Its
seconds are a model of an ordinary CPU, and only their ratios matter.
"""

import collections
from typing import Any

import jax
import numpy as np

from barycenter_jax.base import checks, sizes
from barycenter_jax.methods.adaptive import Adaptive, default_population
from barycenter_jax.methods.adaptive.phase import LARGEST_FRAME
from barycenter_jax.problem.objective import TracedObjective
from barycenter_jax.search.options import Options

# The seconds that the compiler takes for `adaptive`: for one search, and for a batch.
_COMPILING, _COMPILING_TILES = 6.0, 11.0
# The seconds that NumPy takes:
_QUERY = 9e-4  # for an ask and its tell, however many searches make them together
_POINT, _COORDINATE = 3e-7, 3e-8  # for a test point, and for each of its coordinates
_MODEL = 1e-3  # for a step of one trust region
_WORK = 1e-10  # for a unit of `Cost.work`, beyond what a compiled search takes
# The usual evaluations for each dimension, to the first minimum and to the stopping rule.
_FIRST_MINIMUM, _UNTIL_SURE = 60, 400

# NumPy's seconds so far, for the latest functions. They only ever decide a warning.
_spent: collections.OrderedDict[int, float] = collections.OrderedDict()
_FUNCTIONS_KEPT = 64


def runs_on_host(
    jit: Any, options: Options, objective: TracedObjective, is_direct: bool
) -> bool:
    """Whether a call with that value of `jit` goes to the host runner."""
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
    if jit is not None or must_trace:
        return not (jit or must_trace)
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return True
    # `classic` compiles in half a second, and an accelerator would wait for each point.
    if not isinstance(options.method, Adaptive) or not sizes.is_cpu():
        return False
    evaluations = np.broadcast_to(options.max_evals, options.searches or 1)
    if options.method.runs_once and not options.stochastic:
        evaluations = np.minimum(evaluations, _FIRST_MINIMUM * options.space.dimension)
    elif (
        options.context.is_open_ended
        and not options.method.has_own_limit
        and not options.stochastic
    ):
        evaluations = np.minimum(evaluations, _UNTIL_SURE * options.space.dimension)
    return _host_seconds(options, objective, evaluations) < _compiling(options)


def note_host_call(options: Options, objective: TracedObjective, nfev: Any) -> None:
    """Warns once, when further calls of one function have cost more than compiling would."""
    if not isinstance(options.method, Adaptive):
        return
    function = hash(objective.program.program)
    before = _spent.pop(function, None)
    seconds = (
        0.0 if before is None else before + _host_seconds(options, objective, nfev)
    )
    _spent[function] = seconds
    if len(_spent) > _FUNCTIONS_KEPT:
        _spent.popitem(last=False)
    if before is not None and before < _compiling(options) <= seconds:
        checks.warn(
            "Repeated searches of this function have now taken longer than compiling the "
            "search would. Pass jit=True to compile it once, or give all of the searches to "
            "one call of minimize_many. jit=False keeps them as they are, with no warning."
        )


def _compiling(options: Options) -> float:
    """The seconds that compiling the search would take."""
    return _COMPILING_TILES if options.searches else _COMPILING


def _host_seconds(
    options: Options, objective: TracedObjective, evaluations: Any
) -> float:
    """The seconds that NumPy would take, for searches of so many evaluations each."""
    d, method = options.space.dimension, options.method
    point = _POINT + _COORDINATE * d + _WORK * objective.cost.work
    if getattr(method, "surrogate", False) and d <= LARGEST_FRAME:
        point += _MODEL
    rows = getattr(method, "population", None) or default_population(d)
    queries = np.max(evaluations) / max(rows, default_population(d))
    return float(queries * _QUERY + point * np.sum(evaluations, dtype=float))
