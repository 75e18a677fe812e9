"""A study's trials as one search. It follows from them and the seed, so none is stored."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from barycenter_jax import sampling
from barycenter_jax.base import lanes
from barycenter_jax.base.checks import needs_extra
from barycenter_jax.base.types import Array
from barycenter_jax.methods.adaptive import adaptive
from barycenter_jax.methods.method import make_rule
from barycenter_jax.methods.protocol import ASK_AND_TELL
from barycenter_jax.methods.stepper import Stepper
from barycenter_jax.problem.constraints import Counts, Outcome
from barycenter_jax.problem.domain import Domain
from barycenter_jax.problem.space import Space

with needs_extra("optuna"):
    from optuna.distributions import BaseDistribution, CategoricalDistribution
    from optuna.trial import FrozenTrial, TrialState

Distributions = dict[str, BaseDistribution]

_FINE_GRID = 32  # A logarithmic grid with more values is searched as a real number.
_FINEST_GRID = 2**50  # So is any grid whose numbers float64 cannot count by ones.
_ENDLESS = 2**30  # restarts: a study ends when its user says so


class Coordinate(NamedTuple):
    """A parameter as a share of its range, the number of a grid value, or of a category."""

    distribution: Any

    @property
    def categories(self) -> int:
        is_category = isinstance(self.distribution, CategoricalDistribution)
        return len(self.distribution.choices) if is_category else 0

    @property
    def steps(self) -> int:
        """The last number on its grid, or 0 for a share."""
        if self.categories:
            return self.categories - 1
        given = self.distribution
        steps = round((given.high - given.low) / given.step) if given.step else 0
        return 0 if steps > (_FINE_GRID if given.log else _FINEST_GRID) else steps

    def encode(self, value: Any) -> float:
        """The coordinate of a parameter's value; NaN if that is not in the distribution."""
        given = self.distribution
        if self.categories:
            return given.to_internal_repr(value) if value in given.choices else math.nan
        if not given.low <= value <= given.high:
            return math.nan
        if self.steps:
            return round((value - given.low) / given.step)
        low, high = self._ends()
        return ((math.log(value) if given.log else value) - low) / (high - low)

    def decode(self, x: float) -> Any:
        """The parameter's value at that coordinate."""
        given = self.distribution
        if self.categories:
            return given.choices[int(x)]
        if self.steps:
            value = given.low + int(x) * given.step
        else:
            low, high = self._ends()
            value = (
                math.exp(low + x * (high - low))
                if given.log
                else low + x * (high - low)
            )
            if given.step:
                value = given.low + round((value - given.low) / given.step) * given.step
        return min(max(value, given.low), given.high)

    def _ends(self) -> tuple[float, float]:
        given, margin = self.distribution, (self.distribution.step or 0) / 2
        low, high = given.low - margin, given.high + margin
        return (math.log(low), math.log(high)) if given.log else (low, high)


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """The trial's constraints, by name."""
    named = getattr(trial, "constraints", None)  # from Optuna 5 on
    listed = trial.system_attrs.get("constraints") or ()
    return dict(named) if named else {str(n): value for n, value in enumerate(listed)}


class Search:
    """The search of one space with one set of constraints."""

    def __init__(
        self,
        space: Distributions,
        limits: list[str],
        seed: int,
        noisy: bool | None,
        start: FrozenTrial | None = None,
    ) -> None:
        self.space, self.limits = space, limits
        self.coordinates = {name: Coordinate(given) for name, given in space.items()}
        steps = np.array([each.steps for each in self.coordinates.values()])
        upper = np.maximum(steps, 1).astype(float)
        x0 = upper / 2
        if start is not None:
            x0 = np.where(np.isnan(known := self._encode(start)), x0, known)
        categories = np.array([each.categories for each in self.coordinates.values()])
        method = adaptive(
            sigma=upper / 4, surrogate=True, restarts=_ENDLESS, noisy=noisy
        )
        with jax.enable_x64():
            layout, free = Space.of(x0)
            domain = Domain.of("x0", layout, free, (0, upper), steps > 0, categories)
        domain = domain.constrained(Counts(len(limits)))
        rule = make_rule(method, layout, domain, ASK_AND_TELL)
        x0 = lanes.add_lane(domain).nearest(x0[:, None])
        self.stepper = Stepper.begin(rule, sampling.key_data(seed), x0[:, 0])[0]
        self.asked: dict[int, Array] = {}
        self.untried: list[Array] = []  # proposals of which a trial took nothing

    def propose(self, number: int) -> dict[str, Any]:
        """The parameters for the trial of that number. Asking again gives the same."""
        if number not in self.asked and self.untried:
            self.asked[number] = self.untried.pop(0)
        elif number not in self.asked:
            (self.asked[number],), self.stepper = self.stepper.ask()
        return self._decode(self.asked[number])

    def estimate(self) -> dict[str, Any]:
        """The parameters at the search's estimate."""
        return self._decode(self.stepper.report().estimate)

    def tell(self, trial: FrozenTrial, value: float) -> None:
        """Learns from the point that the trial had, whatever was proposed."""
        point = self._encode(trial)
        if trial.number in self.asked:
            # Where the trial took our proposal, tell it as it was before any rounding.
            proposed = self.propose(trial.number).items()
            took = [trial.params.get(name, own) == own for name, own in proposed]
            asked = self.asked.pop(trial.number)
            point = np.where(took, asked, point)
            self.untried += [] if any(took) else [asked]
        if np.isfinite(point).all():  # It may lie outside today's ranges.
            given = constraints_of(trial)
            rows = np.array([[given.get(name, math.nan) for name in self.limits]])
            outcome = Outcome(np.array([value]), rows if self.limits else None)
            self.stepper = self.stepper.tell(point[None], outcome)

    def _decode(self, point: Array) -> dict[str, Any]:
        pairs = zip(self.coordinates.items(), point.tolist(), strict=True)
        return {name: coordinate.decode(x) for (name, coordinate), x in pairs}

    def _encode(self, trial: FrozenTrial) -> np.ndarray:
        return np.array(
            [
                each.encode(trial.params[name]) if name in trial.params else math.nan
                for name, each in self.coordinates.items()
            ]
        )


class TrialReader:
    """Reads each trial once it has ended, and begins anew where the space has changed.

    The space is what all complete trials share, with its latest ranges. A range that
    changes twice in a row depends on the trial, and is left to the independent sampler.
    It searches all of that but what another sampler holds; with `held=None`, nothing.
    """

    def __init__(
        self, seed: int, sign: int, held: frozenset[str] | None, noisy: bool | None
    ) -> None:
        self.seed, self.sign, self.held, self.noisy = seed, sign, held, noisy
        self.search: Search | None = None
        self.space: Distributions | None = None
        self.changed: set[str] = set()
        self.best: tuple[tuple[float, float], FrozenTrial] | None = None
        self.seen = 0
        self.open: list[int] = []

    def catch_up(self, read: Any, number: int) -> None:
        """Takes in all that has ended of the trials before `number`, by `read(number)`."""
        waiting, self.open = self.open, []
        for each in (*waiting, *range(self.seen, number)):
            if each >= self.seen and self.search is not None:
                self.search.propose(each)
            if (trial := read(each)).state.is_finished():
                self._take(trial)
            else:
                self.open.append(each)
        self.seen = max(self.seen, number)

    def _take(self, trial: FrozenTrial) -> None:
        """Takes in a finished trial, and starts a new search if it changes the space."""
        value = (
            self.sign * trial.values[0]
            if trial.state == TrialState.COMPLETE
            else math.nan
        )
        if trial.state == TrialState.COMPLETE:
            is_first, limits = self.best is None, constraints_of(trial)
            rank = max([0, *limits.values()]), value
            if self.best is None or rank < self.best[0]:
                self.best = rank, trial
            space = self._shared(trial)
            names = sorted({*limits, *(self.search.limits if self.search else ())})
            if self.search is None or (space, names) != (
                self.space,
                self.search.limits,
            ):
                start = None if is_first else self.best[1]
                seed = self.seed + trial.number
                own = {n: d for n, d in space.items() if n not in (self.held or ())}
                is_wanted = own and self.held is not None
                self.search = (
                    Search(own, names, seed, self.noisy, start) if is_wanted else None
                )
            self.space = space
        if self.search is not None:
            self.search.tell(trial, value)

    def _shared(self, trial: FrozenTrial) -> Distributions:
        """The distributions that this trial shares with all complete ones before it."""
        latest = {
            n: d for n, d in sorted(trial.distributions.items()) if not d.single()
        }
        known = latest if self.space is None else self.space
        before = self.changed
        self.changed = {n for n in known if latest.get(n) != known[n]}
        return {
            n: latest[n]
            for n in known
            if n in latest and n not in before & self.changed
        }
