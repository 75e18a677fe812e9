"""The peers on bbob, each with its own defaults and restarts."""

import contextlib
import functools
import warnings
from collections.abc import Callable

import numpy as np

from benchmarks.bbob.trial import BOX, SIGMA, Finished, Trial


def _pycma_options(trial: Trial) -> dict:
    return {"seed": trial.seed + trial.starts, "verbose": -9}


def ipop_cma_es(trial: Trial) -> None:
    import cma

    cma.fmin2(trial, trial.start, SIGMA, _pycma_options(trial), restarts=20)


def lq_cma_es(trial: Trial) -> None:
    import cma

    cma.fmin_lq_surr2(trial, trial.start, SIGMA, _pycma_options(trial), restarts=20)


@functools.cache
def _evosax_strategy(dimension: int, population: int) -> tuple:
    import jax
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population, np.zeros(dimension))
    params = strategy.default_params.replace(std_init=SIGMA)

    @jax.jit
    def ask(seed, state):
        key = jax.random.fold_in(jax.random.key(seed), state.generation_counter)
        return strategy.ask(key, state, params)

    @jax.jit
    def tell(points, values, state):
        return strategy.tell(jax.random.key(0), points, values, state, params)[0]

    return functools.partial(strategy.init, params=params), ask, tell


def evosax_cma_es(trial: Trial) -> None:
    """evosax's CMA_ES has no stopping rule: restart it once its values are flat."""
    import jax

    population = 4 + int(3 * np.log(trial.dimension))
    with jax.enable_x64():
        init, ask, tell = _evosax_strategy(trial.dimension, population << trial.starts)
        state = init(jax.random.key(0), trial.start())
        while True:
            points, state = ask(trial.seed + trial.starts, state)
            values = np.array([trial(point) for point in np.asarray(points)])
            if not np.ptp(values) > 1e-11:
                return
            state = tell(points, values, state)


def nelder_mead(trial: Trial) -> None:
    from scipy.optimize import minimize

    x0 = trial.start()
    options = {
        "initial_simplex": np.vstack([x0, x0 + SIGMA * np.eye(len(x0))]),
        "adaptive": True,
        "xatol": 1e-9,
        "fatol": 1e-11,
        "maxfev": trial.budget,
    }
    minimize(trial, x0, method="Nelder-Mead", options=options)


def differential_evolution(trial: Trial) -> None:
    """The default relative tolerance would stop it early, as bbob's optima are not 0."""
    from scipy.optimize import differential_evolution

    box = [BOX] * trial.dimension
    differential_evolution(
        trial, box, x0=trial.start(), tol=0, atol=1e-11, rng=trial.random
    )


def amm(trial: Trial) -> None:
    """amm-optimizer needs the box, and plans for the budget."""
    import amm_optimizer

    left = trial.budget - trial.evaluations
    box = [BOX] * trial.dimension
    seed = trial.seed + trial.starts
    amm_optimizer.minimize(trial, x0=trial.start(), bounds=box, budget=left, seed=seed)


PEERS: dict[str, Callable[[Trial], None]] = {
    "IPOP-CMA-ES": ipop_cma_es,
    "lq-CMA-ES": lq_cma_es,
    "evosax CMA_ES": evosax_cma_es,
    "Nelder-Mead": nelder_mead,
    "differential evolution": differential_evolution,
    "amm-optimizer": amm,
}


def with_restarts(peer: Callable[[Trial], None], trial: Trial) -> np.ndarray:
    with contextlib.suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while not trial.finished:
            peer(trial)
    return trial.hits
