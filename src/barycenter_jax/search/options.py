"""The options of all drivers, checked in one place."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh

from barycenter_jax import sampling
from barycenter_jax.base import checks, labels, meshes, progress_bars, xp
from barycenter_jax.base.leaves import is_number_list
from barycenter_jax.base.pytrees import PyTree, pytree, replace, static
from barycenter_jax.methods.adaptive import Adaptive
from barycenter_jax.methods.errors.loss import KINDS, Loss, survey_cost
from barycenter_jax.methods.errors.survey import NARROW_PASSES, PASSES
from barycenter_jax.methods.method import Method, check_method
from barycenter_jax.methods.phase import FEW_DIMENSIONS, LARGEST_FRAME
from barycenter_jax.methods.protocol import Context
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.objective import Functions, ResidualFunctions
from barycenter_jax.problem.scales import check_addable
from barycenter_jax.problem.space import Space

MOST_EVALS = 2**31 - 2**24  # An int32 count leaves room for one more population.
_EVALS_PER_DIMENSION, _FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT = 1000, 2000, 100_000
# A descent in many dimensions takes up to so many for each. It gets them, if its points then
# have at most so many numbers, which is about a minute's arithmetic.
_FOR_A_DESCENT, _MOST_NUMBERS = 300, 10**10
_BUDGET = checks.Range(
    f"a whole number from 1 to {MOST_EVALS}",
    lambda x: (x >= 1) & (x <= MOST_EVALS) & (x == np.floor(x)),
)
_LITTLE = 5  # The wide passes of the error bars may take a fifth of the budget.
_TO_DESCEND = 5  # With fewer evaluations for each dimension, a population gets further.
_JACOBIANS = 3  # the copies that a search holds at most
_FEWEST_PASSES, _USUAL_PASSES = 2, 3  # of the error bars
_MATRICES = 30  # the arrays of d^2 numbers that they hold at once


class Given(NamedTuple):
    """The options that all drivers share, as the user gave them."""

    x0: PyTree
    method: Method
    key: Any
    bounds: Any
    max_evals: Any
    target: Any
    stochastic: bool
    history: bool
    progress: bool
    equality_tol: Any
    integers: PyTree
    categories: PyTree
    errors: str | None
    observations: Any
    mesh: Mesh | None = None
    # The shape of the batch, if x0 is a stack of starts on one leading axis.
    batch: tuple[int, ...] = ()
    rows: labels.Axis | None = None  # the labels of its searches
    reads_residuals: bool = (
        True  # whether a search may, or must take their sum of squares
    )
    keeps_points: bool = (
        False  # whether the driver holds every point that it has tested
    )


@pytree
class Options:
    """The checked options. In a batch, the starts and some other arrays lead with searches."""

    space: Space
    starts: list[Any]  # the searched leaves
    domain: Domain
    method: Method
    key_data: Any
    max_evals: Any
    budget: Any  # what the error bars leave of that for the search
    target: Any  # No target is -inf, the one value that always stops a search.
    equality_tol: Any
    loss: Loss | None  # if there are to be error bars
    bar_id: Any  # of the progress bar
    context: Context = static()
    searches: int | None = static()  # None for one search
    has_target: bool = static()
    stochastic: bool = static()
    history: int = static()  # its length, or 0
    mesh: Mesh | None = static()
    is_watched: bool = static(default=False)  # by a callback or a time limit

    @classmethod
    def of(cls, given: Given, functions: Functions, dtype: Any = None) -> Self:
        """Checks and converts the user's options. `dtype` overrides that of x0."""
        if callable(given.progress):
            raise TypeError(
                "progress must be True or False. Pass a function as callback."
            )
        batch = given.batch
        name, given = ("x0s", _aligned(given)) if batch else ("x0", given)
        space, starts = Space.of(given.x0, name=name, batched=bool(batch), dtype=dtype)
        space.check_unsearched(name, given.x0, given.integers)
        check_addable(space, starts, check_method(given.method).sigma)
        kinds = given.integers, given.categories
        is_squares = isinstance(functions, ResidualFunctions)
        loss = _loss(given.errors, given.observations, is_squares, batch)
        checks.check_number("equality_tol", given.equality_tol, checks.POSITIVE)
        domain = Domain.of(name, space, starts, given.bounds, *kinds, batch)
        has_residuals = (
            is_squares and given.reads_residuals and isinstance(given.method, Adaptive)
        )
        has_residuals &= space.dimension <= LARGEST_FRAME and domain.kinds is None
        has_survey = loss is not None and not has_residuals
        most = _budget(given, space.dimension, has_survey)
        if has_survey:
            _check_room_for_errors(most, space.dimension)
        context = Context(
            is_nonnegative=is_squares or given.errors in ("squares", "chi2"),
            has_residuals=has_residuals,
            is_noisy=True if given.stochastic else None,
            is_hurried=None
            if checks.is_traced(most)
            else bool(space.dimension > max(most.max() / _TO_DESCEND, FEW_DIMENSIONS)),
            is_open_ended=given.max_evals is None and given.target is None,
        )
        return cls(
            space=space,
            starts=starts,
            domain=domain,
            method=given.method,
            context=context,
            key_data=_key_data(given.key, batch),
            max_evals=most,
            budget=_less_errors(most, space.dimension) if has_survey else most,
            target=_target(given.target, batch),
            equality_tol=checks.as_float(given.equality_tol),
            loss=loss,
            bar_id=progress_bars.new_id() if given.progress else None,
            searches=math.prod(batch) if batch else None,
            has_target=given.target is not None,
            stochastic=bool(given.stochastic),
            history=_history(most) if given.history else 0,
            mesh=meshes.check_mesh(given.mesh),
        )

    @property
    def is_taken_as_exact(self) -> bool:
        """Whether f counts as exact until it shows otherwise. `classic` never looks."""
        return isinstance(self.method, Adaptive) or self.context.is_noisy is False

    @property
    def has_survey(self) -> bool:
        """Whether error bars must come from second differences of f."""
        return self.loss is not None and not self.context.has_residuals

    def observing(self, residuals: int) -> Self:
        """The options once the number of residuals is known, which counts the observations."""
        self.check_jacobian(residuals)
        loss = self.loss
        if loss is None or loss.kind != "squares" or loss.observations is not None:
            return self
        return replace(self, loss=Loss(np.asarray(residuals, np.float32), loss.kind))

    def check_jacobian(self, residuals: int) -> None:
        """Refuses so many residuals if the copies of one round's cannot fit."""
        d, size = self.space.dimension, self.space.dtype.itemsize
        checks.check_fits(
            f"A fit of {residuals} residuals and {d} parameters",
            _JACOBIANS * (d + 2) * residuals * size * self.context.has_residuals,
            "Return their sum of squares, without residuals=True.",
        )

    def check_memory(self, population: int, keeps_points: bool = False) -> None:
        """Refuses a history, or a population of that size, that cannot fit."""
        d, dtype = self.space.dimension, self.space.dtype
        check_history(self.history * (self.searches or 1), d, dtype)
        if self.has_survey:
            rows = survey_cost(d, NARROW_PASSES) if keeps_points else _MATRICES * d
            advice = "Leave out errors, or return residuals."
            checks.check_fits("The errors", rows * d * dtype.itemsize, advice)
        checks.check_fits(
            "One population", population * d * dtype.itemsize, "Lower population."
        )


def check_history(rows: int, dimension: int, dtype: Any) -> None:
    """Raises if a history of so many rows would not fit in memory."""
    checks.check_fits(
        "The history",
        rows * (2 * dimension + 1) * dtype.itemsize,
        "Pass history=False, or lower max_evals or the number of searches.",
    )


def _aligned(given: Given) -> Given:
    """Puts what is labelled by search in the order of the searches."""
    if (rows := given.rows) is None:
        return given

    def align(name: str, leaf: Any) -> Any:
        by_search = labels.is_pandas(leaf) and (
            name != "bounds" or leaf.ndim == 2 or set(leaf.index) == set(rows.labels)
        )
        shown = "x0s" if name == "x0" else name
        return labels.by_rows(shown, leaf, rows) if by_search else leaf

    names = "x0", "bounds", "max_evals", "target", "key", "observations"
    return given._replace(
        **{
            n: jax.tree.map(functools.partial(align, n), getattr(given, n))
            for n in names
        }
    )


def _key_data(key: Any, batch: tuple[int, ...]) -> Any:
    """The data of one key, or of one for each search."""
    if not batch:
        return sampling.single_key_data(key)
    key_data = sampling.key_data(labels.unlabelled(key))
    if key_data.shape[:-1] not in ((), batch):
        raise ValueError(
            f"key must be one key, or have the shape {batch} for one in each search; got shape "
            f"{key_data.shape[:-1]}."
        )
    return key_data.reshape(-1, key_data.shape[-1]) if key_data.ndim > 2 else key_data


def _numbers(
    name: str, value: Any, expected: checks.Range, batch: tuple[int, ...]
) -> Any:
    """Checks an option that is one number, or in a batch perhaps one for each search."""
    value = labels.unlabelled(value)
    if is_number_list(value):
        value = xp.on_host_unless_traced(value)
    if not batch or not getattr(value, "ndim", 0):
        checks.check_number(name, value, expected)
        return value
    if value.shape != batch:
        raise ValueError(
            f"{name} must be one number, or have the shape {batch} for one in each search; "
            f"got shape {value.shape}."
        )
    checks.check_values(name, value, expected)
    return value.reshape(-1)


def _budget(given: Given, d: int, has_survey: bool) -> Any:
    """`max_evals` as int32, or its default."""
    if given.max_evals is not None:
        budget = _numbers("max_evals", given.max_evals, _BUDGET, given.batch)
        return xp.on_host_unless_traced(budget).astype(np.int32)
    budget = min(max(_EVALS_PER_DIMENSION * d, _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT)
    # More is only for a search that ends by itself, and whose memory does not grow.
    ends = isinstance(given.method, Adaptive) and not given.method.noisy
    if ends and not (given.stochastic or given.history or given.keeps_points):
        descent = min(_FOR_A_DESCENT * d, _MOST_NUMBERS // d)
        budget = max(budget, descent, 2 * survey_cost(d, _USUAL_PASSES) * has_survey)
    return np.int32(min(budget, MOST_EVALS))


def _target(target: Any, batch: tuple[int, ...]) -> Any:
    if target is None:
        return -np.inf
    return checks.as_float(_numbers("target", target, checks.NOT_NAN, batch))


def _history(budget: Any) -> int:
    return checks.check_size("With history, max_evals", budget.max())


def _loss(
    errors: Any, observations: Any, is_squares: bool, batch: tuple[int, ...]
) -> Loss | None:
    """Checks `errors` and `observations`. Returns None if no error bars are wanted."""
    if errors is not None and not (isinstance(errors, str) and errors in KINDS):
        raise ValueError(
            "errors must say what kind of loss fun is: 'squares' for unweighted ones, "
            f"'chi2', or 'nll' for a negative log-likelihood; got {errors!r}."
        )
    if is_squares and errors == "nll":
        raise ValueError(
            "With residuals=True, errors must be 'squares', or 'chi2' if each residual is "
            "divided by its standard deviation; got 'nll'."
        )
    is_counted = is_squares and observations is None
    if (observations is None) == (errors == "squares") and not is_counted:
        raise ValueError(
            "observations, the number of squares that fun adds up, goes with "
            f"errors='squares' and with no other; got errors={errors!r} and "
            f"observations={observations!r}."
        )
    if observations is not None:
        count = _numbers("observations", observations, checks.COUNT, batch)
        observations = xp.on_host_unless_traced(count, np.float32)
    return None if errors is None else Loss(observations, errors)


def _check_room_for_errors(max_evals: Any, dimension: int) -> None:
    least = 2 * survey_cost(dimension, _FEWEST_PASSES)
    if not checks.is_traced(max_evals) and max_evals.min() < least:
        checks.warn(
            f"max_evals={max_evals.min()} may leave too little for the errors, which are "
            f"then NaN. In {dimension} dimensions, give at least {least}."
        )


def _less_errors(max_evals: Any, dimension: int) -> Any:
    """The budget of the search, once some of `max_evals` is set aside for the errors.

    They get enough for the narrow passes, and for the wide ones if that costs the search
    little. The search keeps half at least, and what it leaves unspent goes to them too.
    """
    narrow, every = (
        min(survey_cost(dimension, n), MOST_EVALS) for n in (NARROW_PASSES, PASSES)
    )
    wanted = (max_evals // _LITTLE).clip(narrow, every)
    return max_evals - (max_evals // 2).clip(None, wanted)
