"""The trust region that opens a search with the surrogate."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import barycenter_jax as bj
from barycenter_jax.methods.adaptive.trust import fit

RANDOM = np.random.default_rng(0)


def test_repeated_fits_find_a_quadratic_and_say_what_they_do_not_know():
    hessian, gradient = (
        np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]),
        np.array([1, -2, 3]),
    )
    points = RANDOM.normal(size=(14, 3)) / 2
    changes = (points @ gradient + np.sum(points @ hessian * points, axis=1) / 2)[
        :, None
    ]
    changes[3] = np.nan
    models, refit = (
        fit.Quadratics(np.zeros((1, 3)), np.zeros((1, 3, 3))),
        jax.jit(fit.fit),
    )
    for _ in range(6):
        models, _ = refit(models, points, changes, np.zeros(3, bool))
    assert_allclose(models.gradients[0], gradient, atol=1e-3)
    assert_allclose(models.hessians[0], hessian, atol=1e-2)
    _, precision = refit(models, points * [1, 1, 0], changes, np.zeros(3, bool))
    sureness, directions = np.linalg.eigh(precision)
    assert sureness[0] < 0.01 < sureness[1] and abs(directions[2, 0]) > 0.999


def test_a_long_narrow_valley_in_odd_units_is_followed_to_its_end():
    kelvin = np.linspace(300, 420, 30)

    def misfit(p):
        return np.sum(
            (p[0] * np.exp(-p[1] / kelvin) - 2e5 * np.exp(-4200 / kelvin)) ** 2
        )

    result = bj.minimize_blackbox(misfit, [1e5, 3000], max_evals=1000)
    assert result.converged
    assert_allclose(result.x, [2e5, 4200], 1e-5)
    assert not bj.minimize_blackbox(misfit, [1e5, 3000], max_evals=25).converged


@pytest.mark.slow
def test_a_kink_is_left_to_populations():
    result = bj.minimize_blackbox(
        lambda x: abs(x[0] - x[1]) + 0.01 * abs(x[0] - 3), [1, 1]
    )
    assert result.fun < 1e-6


@pytest.mark.slow
def test_noise_is_averaged_and_its_luckiest_point_is_not_the_estimate():
    random = np.random.default_rng(0)
    result = bj.minimize_blackbox(lambda x: x @ x + 0.1 * random.normal(), [2, 2])
    assert result.estimate @ result.estimate < 0.03 and not result.converged
