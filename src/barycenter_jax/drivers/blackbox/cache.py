"""A cache of outcomes for searches of integers and categories, which often repeat a point."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from barycenter_jax.base.types import Array
from barycenter_jax.search.options import Options

from .calls import Call

# Known points in a row, for each variable, after which an untried one is put in. A search
# that only revisits would otherwise never spend its budget.
_PATIENCE = 30


def is_wanted(options: Options) -> bool:
    """Whether a search repeats points with the same outcome, so that a cache pays."""
    is_noisy = options.stochastic or getattr(options.method, "noisy", False)
    return options.domain.is_discrete and not is_noisy


def _key(x: Array) -> bytes:
    return (x + 0.0).tobytes()  # -0.0 is 0.0


class Cache:
    """The outcome at each point so far, and the calls that repeat one of those points."""

    def __init__(self, options: Options, known: Iterable[tuple[Array, Any]]) -> None:
        self.outcomes = {_key(x): outcome for x, outcome in known}
        self.box, self.repeats = options.domain.box, 0
        self.repeated: set[Call] = set()  # those that wait for an outcome from here
        self.size = math.inf  # the number of points in the domain
        if self.box is not None:
            self.size = math.prod((self.box.upper - self.box.lower + 1).tolist())

    @property
    def untried(self) -> int:
        """How many points are left, up to more than any budget."""
        return int(min(self.size - len(self.outcomes), 2**31))

    def get(self, x: Array) -> np.ndarray | None:
        """The outcome at x, if it has been evaluated."""
        return self.outcomes.get(_key(x))

    def add(self, x: Array, outcome: np.ndarray) -> None:
        """Stores the outcome at x."""
        self.outcomes[_key(x)] = outcome

    def fill_in(self, calls: Iterable[Call]) -> None:
        """Answers the calls whose points are known, at no cost."""
        for call in calls:
            if call in self.repeated and (outcome := self.get(call.point)) is not None:
                call.is_recorded, call.outcome = True, outcome
                self.repeated.remove(call)

    def new(self, calls: list[Call], running: Collection[Call]) -> Iterator[Call]:
        """Those of the calls that are worth making, beside the `running` ones."""
        taken = {_key(other.point) for other in running}
        for call in calls:
            if self._admits(call, taken):
                taken.add(_key(call.point))
                yield call

    def _admits(self, call: Call, taken: set[bytes]) -> bool:
        """Whether a call is worth making. After many repeats, it is moved to a new point."""

        def is_new(x: Array) -> bool:
            return _key(x) not in self.outcomes and _key(x) not in taken

        self.repeats += 1
        self.repeated.add(call)
        if not is_new(call.point) and self.repeats <= _PATIENCE * len(call.point):
            return False
        self.repeats = 0
        # A random walk, seeded by the count so that a resumed search takes it too.
        random, x = np.random.default_rng(len(self.outcomes)), np.array(call.point)
        for steps in range(_PATIENCE * (len(self.outcomes) + len(x))):
            if is_new(x):
                call.point = x
                self.repeated.remove(call)
                return True
            axis, sign = random.integers(len(x)), random.choice([-1, 1])
            x[axis] += sign * random.integers(1, 2 + steps // _PATIENCE)
            x = x if self.box is None else np.clip(x, self.box.lower, self.box.upper)
        return False
