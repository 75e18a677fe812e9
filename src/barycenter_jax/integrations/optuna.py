"""An Optuna sampler."""

import secrets
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

from barycenter_jax.base.checks import needs_extra
from barycenter_jax.integrations.optuna_search import Distributions, Search, TrialReader

with needs_extra("optuna"):
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.study import Study, StudyDirection
    from optuna.trial import FrozenTrial, TrialState

__all__ = ["BarycenterSampler"]

_SEED = "barycenter-jax:seed"  # the study's attribute


class BarycenterSampler(BaseSampler):
    """Samples floats, integers and categories jointly, with `adaptive(surrogate=True)`.

    Failed and pruned trials get no weight. A resumed study goes on as the unbroken one would.

    >>> import optuna
    >>> study = optuna.create_study(sampler=BarycenterSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -5, 5) - 2) ** 2, n_trials=12)
    >>> round(study.best_params["x"], 2)
    2.0

    Args:
      seed: Fixes the search, and the default independent sampler. Without one, a fresh
        seed is kept with the study.
      independent_sampler: For the first trial, and for conditional parameters. The default
        draws at random.
      constraints_func: Gives a trial's constraints, which are met where they are <= 0.
        Those of `trial.set_constraint` need no function.
      noisy: As for `adaptive`. Optuna's best trial is then a lucky one, so use `estimate`.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        independent_sampler: BaseSampler | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        noisy: bool | None = None,
    ) -> None:
        self._seed, self._independent = seed, independent_sampler
        self._constraints_func, self._noisy = constraints_func, noisy
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.RLock()
        self._readers: dict[bool, tuple[Any, TrialReader]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_readers")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_constraints_func": None, "_noisy": None} | state)
        self._forget()

    def estimate(self, study: Study) -> dict[str, Any]:
        """The search's estimate of the best parameters, among those that all trials share."""
        trials = len(study.get_trials(deepcopy=False))
        with self._lock:
            search = self._reader(study, trials, frozenset()).search if trials else None
            return {} if search is None else search.estimate()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> Distributions:
        with self._lock:
            return dict(self._reader(study, trial.number, None).space or {})

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            # A sampler that wraps this one, as `PartialFixedSampler` does, keeps some back.
            shared = self._reader(study, trial.number, None).space or {}
            reader = self._reader(
                study, trial.number, frozenset(shared.keys() - search_space)
            )
            search = reader.search
            if search is None or search.space != search_space:
                search = Search(search_space, [], reader.seed, self._noisy)
            return search.propose(trial.number)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        _check_objectives(study)
        sampler = self._independent
        if sampler is None:
            # A draw of its own for each, so that a resumed study repeats it.
            name = f"{self._seed_of(study)} {trial.number} {param_name}"
            sampler = RandomSampler(seed=zlib.crc32(name.encode()))
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def reseed_rng(self) -> None:
        if self._independent is not None:
            self._independent.reseed_rng()

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if self._independent is not None:
            self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Any
    ) -> None:
        if self._constraints_func is not None and state == TrialState.COMPLETE:
            limits = list(map(float, self._constraints_func(trial)))
            study._storage.set_trial_system_attr(trial._trial_id, "constraints", limits)
        if self._independent is not None:
            self._independent.after_trial(study, trial, state, values)

    def _seed_of(self, study: Study) -> int:
        """The user's seed, or else one that is kept with the study."""
        if self._seed is not None:
            return self._seed
        with self._lock:
            if _SEED not in study._storage.get_study_system_attrs(study._study_id):
                study._storage.set_study_system_attr(
                    study._study_id, _SEED, secrets.randbits(32)
                )
            return study._storage.get_study_system_attrs(study._study_id)[_SEED]

    def _reader(
        self, study: Study, trials: int, held: frozenset[str] | None
    ) -> TrialReader:
        """The study's search, brought up to so many trials.

        It reads the storage itself, since a study copies all trials and a pruner hides some.
        """
        _check_objectives(study)
        storage = study._storage

        def read(number: int) -> FrozenTrial:
            return storage.get_trial(
                storage.get_trial_id_from_study_id_trial_number(study._study_id, number)
            )

        identity, role = (study.study_name, read(0).datetime_start, held), held is None
        if role not in self._readers or self._readers[role][0] != identity:
            sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
            self._readers[role] = (
                identity,
                TrialReader(self._seed_of(study), sign, held, self._noisy),
            )
        reader = self._readers[role][1]
        reader.catch_up(read, trials)
        return reader


def _check_objectives(study: Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(
            f"BarycenterSampler needs one objective, got {len(study.directions)}."
        )
