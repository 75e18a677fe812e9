"""Where every variable is an integer or a category, no point is paid for twice."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from barycenter_jax.problem.constraints import Outcome
from barycenter_jax.search.options import Options

# Known points in a row, for each variable, after which an untried one is put in. A search
# that only revisits would otherwise never spend its budget.
_PATIENCE = 30


def is_wanted(options: Options) -> bool:
    kinds = options.domain.kinds
    return kinds is not None and all(kinds.whole) and not options.stochastic


def _key(x: np.ndarray) -> bytes:
    return (x + 0.0).tobytes()  # -0.0 is 0.0


class Memory:
    def __init__(
        self, options: Options, known: Iterable[tuple[np.ndarray, Outcome]]
    ) -> None:
        self.outcomes = {_key(x): outcome for x, outcome in known}
        self.box, self.repeats = options.domain.box, 0
        self.size = (
            math.inf
            if self.box is None
            else math.prod((self.box.upper - self.box.lower + 1).tolist())
        )

    @property
    def is_used_up(self) -> bool:
        return len(self.outcomes) >= self.size

    def recall(self, x: np.ndarray) -> Outcome | None:
        return self.outcomes.get(_key(x))

    def note(self, x: np.ndarray, outcome: Outcome) -> None:
        self.outcomes[_key(x)] = outcome

    def vetted(
        self, x: np.ndarray, is_taken: Callable[[np.ndarray], bool]
    ) -> np.ndarray | None:
        """x if it is new, None if it is a repeat, or after many repeats a new point near it."""

        def is_new(x: np.ndarray) -> bool:
            return _key(x) not in self.outcomes and not is_taken(x)

        self.repeats += 1
        if not is_new(x) and self.repeats <= _PATIENCE * len(x):
            return None
        self.repeats = 0
        # A random walk, seeded by the count so that a resumed search takes it too.
        random, x = np.random.default_rng(len(self.outcomes)), x.copy()
        for steps in range(_PATIENCE * (len(self.outcomes) + len(x))):
            if is_new(x):
                return x
            x[random.integers(len(x))] += random.choice([-1, 1]) * random.integers(
                1, 2 + steps // _PATIENCE
            )
            x = x if self.box is None else np.clip(x, self.box.lower, self.box.upper)
        return None
