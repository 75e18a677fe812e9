"""An Optuna sampler."""

import math
import secrets
import threading
from typing import Any

import jax
import numpy as np

from barycenter_jax.base.extras import needs_extra
from barycenter_jax.methods.adaptive import adaptive

with needs_extra("optuna"):
    from optuna.distributions import (
        BaseDistribution,
        FloatDistribution,
        IntDistribution,
    )
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.search_space import intersection_search_space
    from optuna.study import Study, StudyDirection
    from optuna.trial import FrozenTrial, TrialState

__all__ = ["BarycenterSampler"]

Numeric = FloatDistribution | IntDistribution


def _ends(distribution: Numeric) -> tuple[float, float]:
    """The range that maps to [0, 1]. Each value of a grid gets a whole cell."""
    margin = (distribution.step or 0) / 2
    low, high = distribution.low - margin, distribution.high + margin
    return (math.log(low), math.log(high)) if distribution.log else (low, high)


def _encode(distribution: Numeric, value: float) -> float:
    low, high = _ends(distribution)
    return ((math.log(value) if distribution.log else value) - low) / (high - low)


def _decode(distribution: Numeric, share: float) -> float:
    low, high = _ends(distribution)
    value = low + share * (high - low)
    value = math.exp(value) if distribution.log else value
    if step := distribution.step:
        value = distribution.low + step * round((value - distribution.low) / step)
    return min(max(value, distribution.low), distribution.high)


class _Search:
    """A search on the unit cube whose ask number n belongs to trial number n.

    It is a function of the seed and the study's trials, so nothing needs storing.
    """

    def __init__(self, space: dict[str, Any], seed: int) -> None:
        self.space, self.method = space, adaptive(surrogate=True)
        self.state = self.method.init(seed, np.full(len(space), 0.5), bounds=(0, 1))
        self.asked: list[np.ndarray] = []
        self.told: set[int] = set()

    def propose(self, number: int) -> dict[str, Any]:
        while len(self.asked) <= number:
            points, self.state = self.method.ask(self.state)
            self.asked.append(np.asarray(points)[0])
        pairs = zip(self.space.items(), self.asked[number].tolist(), strict=True)
        return {name: _decode(distribution, x) for (name, distribution), x in pairs}

    def tell(self, trial: FrozenTrial, value: float) -> None:
        self.told.add(trial.number)
        proposed = self.propose(trial.number)
        # Where the trial took our proposal, tell it as it was before any rounding.
        point = self.asked[trial.number].copy()
        for index, (name, distribution) in enumerate(self.space.items()):
            taken = trial.params.get(name, math.nan)
            if trial.distributions.get(name) != distribution:
                value = math.nan
            elif (
                taken != proposed[name]
                and distribution.low <= taken <= distribution.high
            ):
                point[index] = _encode(distribution, taken)
            elif taken != proposed[name]:  # enqueued outside its range
                value = math.nan
        self.state = self.method.tell(self.state, point[None], np.array([value]))


class BarycenterSampler(BaseSampler):
    """Samples float and integer parameters jointly, with `adaptive(surrogate=True)`.

    Failed and pruned trials get no weight. A resumed study replays its trials, and with
    the same seed goes on as the unbroken one would.

    Args:
      seed: Fixes the search, and the default independent sampler.
      independent_sampler: For the first trial, and for categorical and conditional
        parameters. The default is Optuna's `RandomSampler`.
    """

    def __init__(
        self, *, seed: int | None = None, independent_sampler: BaseSampler | None = None
    ) -> None:
        self._seed = secrets.randbits(32) if seed is None else seed
        self._independent = independent_sampler or RandomSampler(seed=seed)
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._study: Any = None
        self._search: _Search | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_seed": self._seed, "_independent": self._independent}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise ValueError(
                f"BarycenterSampler needs one objective, got {len(study.directions)}."
            )
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {
            n: d for n, d in shared.items() if isinstance(d, Numeric) and not d.single()
        }

    def sample_relative(
        self,
        study: Study,
        trial: FrozenTrial,
        search_space: dict[str, BaseDistribution],
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        with self._lock, jax.enable_x64():
            trials, search = study.get_trials(deepcopy=False), self._search
            identity = study.study_name, trials[0].datetime_start
            if search is None or (self._study, search.space) != (
                identity,
                search_space,
            ):
                search = self._search = _Search(search_space, self._seed)
                self._study = identity
            for past in trials:
                if past.state.is_finished() and past.number not in search.told:
                    complete = past.state == TrialState.COMPLETE
                    search.tell(past, sign * past.values[0] if complete else math.nan)
            return search.propose(trial.number)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        return self._independent.sample_independent(
            study, trial, param_name, param_distribution
        )

    def reseed_rng(self) -> None:
        self._independent.reseed_rng()

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Any
    ) -> None:
        self._independent.after_trial(study, trial, state, values)
