"""One evaluation: what is called, and how to read what it returns."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import precision
from barycenter_jax.base.types import Array
from barycenter_jax.problem import constraints
from barycenter_jax.problem.constraints import Counts
from barycenter_jax.problem.objective import Functions
from barycenter_jax.problem.space import Space
from barycenter_jax.search import watching

from .calls import Call


class Answer(NamedTuple):
    """What one evaluation gave."""

    outcome: np.ndarray  # the value, and then the constraints
    counts: Counts | None  # None if the evaluation failed before it could show them
    residuals: np.ndarray | None = None


FAILED = Answer(np.array([np.nan]), None)
# What takes answers. An interrupt may make it get the same ones twice.
Keep = Callable[[Iterable[tuple[Call, Answer]]], None]


@dataclasses.dataclass(frozen=True)
class _Together:
    """`fun` and the functions of its constraints as one task for a worker."""

    functions: Functions

    def __call__(self, x: Any, /, *args: Any, **keywords: Any) -> dict[str, Any]:
        return {
            name: copy.deepcopy(function(copy.deepcopy(x), *args, **keywords))
            for name, function in self.functions._asdict().items()
            if callable(function)
        }


class Task(NamedTuple):
    """The user's functions with their arguments, and the way to and from flat vectors."""

    functions: Functions
    args: tuple[Any, ...]
    tolerance: float
    catch: tuple[type[Exception], ...]
    space: Space
    key_data: Array | None  # the search's, if `fun` takes keys
    errstate: dict[str, Any]  # NumPy's, as the user has set it

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        """The context in which the user's functions are called."""
        with precision.full_products(), np.errstate(**self.errstate):
            yield

    @property
    def is_one_function(self) -> bool:
        """Whether `fun` is all that must be called."""
        return not any(map(callable, self.functions[1:]))

    @property
    def function(self) -> Callable[..., Any]:
        """What is called. If possible it is `fun` itself, which needs no import of ours."""
        return self.functions.fun if self.is_one_function else _Together(self.functions)

    def inputs(self, points: Array, numbers: Any) -> tuple[Any, dict[str, Any]]:
        """x and the keywords, for the point and the number of a call, or for stacks of them."""
        if self.key_data is None:
            return self.space.unravel(points), {}
        key_data = sampling.evaluation_key(self.key_data, numbers).T
        return self.space.unravel(points), {"key": sampling.typed_key(key_data)}

    def shown(self, calls: list[Call]) -> str:
        """The points of those calls, as text."""
        return ", ".join(watching.in_full(self.space.unravel(c.point)) for c in calls)

    def explain(self, error: BaseException, calls: list[Call]) -> None:
        """Notes on an error from `fun` where it came, and how to go on past it."""
        error.add_note(
            f"fun raised this at x = {self.shown(calls)}. To count such a point as a failed "
            f"evaluation and go on, pass catch={type(error).__name__}."
        )

    def answer(self, returned: Any) -> Answer:
        """The flat outcome of what `function` returned."""
        is_plain = type(self.functions) is Functions and self.functions[1:] == (
            None,
            None,
        )
        if is_plain and isinstance(returned, float):
            return Answer(np.array([returned]), Counts())
        named = {"fun": returned} if self.is_one_function else returned
        parts = self.functions.call(lambda name, _: named[name])
        inequalities, equalities = self.functions.flat(parts, (), np)
        rows = constraints.as_rows(inequalities, equalities, self.tolerance)
        value, residuals = self.functions.read(parts[0], np)
        return Answer(
            np.append(float(value), () if rows is None else rows),
            constraints.count(inequalities, equalities),
            residuals,
        )
