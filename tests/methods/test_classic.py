import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import barycenter_jax as bj
from barycenter_jax.problems import EXPERIMENTS

QUANTILES = {
    "banana": (0.081, 0.643, 8.2),
    "perturbed quadratic": (0.035, 0.0817, 0.209),
    "canoe": (0.0027, 0.0204, 2514),
}


@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.long
def test_the_papers_experiments(name):
    def deviation(experiment):
        """How many standard errors the shares under the reference quantiles are off."""
        result = bj.minimize_many(
            experiment.fun,
            np.tile(experiment.x0, (4000, 1)),
            method=experiment.method,
            max_evals=experiment.max_evals,
        )
        finals = np.asarray(jax.vmap(experiment.fun)(result.estimate))
        levels = np.array([0.1, 0.5, 0.9])
        shares = (finals[:, None] < QUANTILES[name]).mean(axis=0)
        return abs(
            (shares - levels) / np.sqrt(levels * (1 - levels) * (1 / 4000 + 1 / 20000))
        ).max()

    assert deviation(EXPERIMENTS[name]) < 4
    assert deviation(EXPERIMENTS[name]._replace(nu=0.01)) > 4


@pytest.mark.parametrize("nu", [0.5, 0.5 + 0.4j])
def test_the_estimate_is_the_barycenter_of_all_that_was_told(nu):
    method = bj.classic(nu=nu, momentum=0.5, population=3, forgetting=0.8)
    state = method.init(0, [1.0, 1.0], bounds=(-4, 9))
    points, weights = np.empty((0, 2)), np.empty(0)
    for step in range(6):
        asked, state = method.ask(state)
        told = np.append(asked, [[step, 0.5]], axis=0)
        values = np.sum(told**2, axis=1)
        state = method.tell(state, told, values)
        points, weights = (
            np.append(points, told, 0),
            np.append(0.8 * weights, np.exp(-nu * values)),
        )
        eta = weights @ points / weights.sum()
        assert_allclose(method.estimate(state), abs(eta + 4) - 4, atol=1e-5)


def test_curiosity_has_the_momentum_covariance_and_schedule():
    covariance, count = np.array([[4, -1], [-1, 0.5]]), 40_000
    schedule = optax.linear_schedule(1, 0.5, 1)
    method = bj.classic(
        sigma=schedule, covariance=covariance, momentum=0.25, population=count
    )
    _, state = method.ask(method.init(0, [0, 0]))
    points, _ = method.ask(method.tell(state, [[4, -8]], [0]))
    white = np.linalg.solve(
        np.linalg.cholesky(covariance / 4), (points - np.array([5, -10])).T
    )
    assert_allclose(white.mean(axis=1), 0, atol=4 / count**0.5)
    assert_allclose(np.cov(white), np.eye(2), atol=4 * (2 / count) ** 0.5)


def test_cancelling_weights_leave_the_search_finite_and_near():
    method = bj.classic(nu=1e-9 + np.pi * 1j)
    state = method.tell(method.init(0, 0.0), [1.0, 3.0], [0.0, 1.0])
    assert method.estimate(state) == pytest.approx(2)


@pytest.mark.parametrize(
    "options",
    [
        {"nu": 0},
        {"sigma": 0},
        {"sigma": [1, -1]},
        {"sigma": lambda n: 0.0 * n},
        {"momentum": 1},
        {"forgetting": 1.5},
        {"population": 0},
        {"covariance": [[1, 2], [2, 1]]},
        {"covariance": jnp.ones(3)},
        {"covariance": np.broadcast_to(1.0, (10**5, 10**5))},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bj.classic(**options)
