"""Exploring coarsely, polishing last, and stopping when sure."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import barycenter_jax as bj
from barycenter_jax.methods.adaptive.restarts import chance_of_lower_minimum

X0 = [3.0, -2.0]


def bowl(x):
    return 1 + (x[0] - 1) ** 2 + 10 * (x[0] + x[1]) ** 2


def rastrigin(x):
    return (x**2 + 10 - 10 * x.__array_namespace__().cos(2 * np.pi * x)).sum()


@pytest.mark.parametrize("n, r", [(1, 0), (1, 1), (4, 4), (9, 5), (30, 2), (200, 7)])
def test_the_doubt_is_that_of_snyman_and_fatti(n, r):
    f = math.factorial
    published = f(n + 1) * f(2 * n - r) / (f(2 * n + 1) * f(n - r))
    assert_allclose(
        chance_of_lower_minimum(np.array([n]), np.array([r])), published, 1e-6
    )


@pytest.mark.parametrize("driver", [bj.minimize, bj.minimize_blackbox])
@pytest.mark.parametrize("bounds", [None, (-5, 5)])
def test_a_search_with_one_minimum_ends_by_itself(driver, bounds):
    found = driver(bowl, X0, bounds=bounds)
    assert found.status == bj.Status.CONVERGED and found.converged
    assert found.nfev < 700
    assert_allclose(found.x, [1, -1], atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [{"max_evals": 2000}, {"target": 0}, {"method": bj.adaptive(restarts=20)}],
)
@pytest.mark.long
def test_a_search_goes_on_if_the_user_has_said_when_to_stop(options):
    found = bj.minimize(bowl, X0, **options)
    assert found.nfev == 2000 and found.status == bj.Status.MAX_EVALS


def test_a_spent_budget_reads_as_a_failure_only_if_x_has_not_converged():
    starts = np.array([X0, X0])
    early, late = bj.minimize_many(bowl, starts, max_evals=np.array([20, 900])).message
    assert "Raise max_evals" in early and "converged" not in early
    assert late.startswith("x has converged") and "Raise" not in late


@pytest.mark.slow
def test_a_search_that_was_sure_resumes_with_a_budget(tmp_path):
    options = {"checkpoint": tmp_path / "search", "method": bj.adaptive()}
    first = bj.minimize_blackbox(bowl, X0, **options)
    assert bj.minimize_blackbox(bowl, X0, **options).nfev == first.nfev < 1000
    assert bj.minimize_blackbox(bowl, X0, max_evals=1000, **options).nfev == 1000


@pytest.mark.slow
def test_a_search_is_not_sure_too_soon_among_many_minima():
    starts = np.random.default_rng(0).uniform(-4, 6, (32, 3))
    found = bj.minimize_many(rastrigin, starts, bounds=(-4, 6))
    assert np.mean(found.fun < 1e-4) > 0.9


def test_within_bounds_other_minima_are_tried_before_the_first_is_polished():
    starts = np.random.default_rng(1).uniform(-4, 6, (32, 3))
    options = {"bounds": (-4, 6), "max_evals": 360}
    first = bj.minimize_many(
        rastrigin, starts, method=bj.adaptive(restarts=0), **options
    )
    assert first.converged.all() and np.median(first.fun) > 10
    assert np.median(bj.minimize_many(rastrigin, starts, **options).fun) < 3


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", [False, True])
@pytest.mark.parametrize("restarts", [1, 2])
def test_the_last_restart_does_not_leave_the_best_point_unpolished(surrogate, restarts):
    method = bj.adaptive(restarts=restarts, surrogate=surrogate)
    for key in range(3):
        found = bj.minimize_blackbox(
            lambda x: 50 + rastrigin(x),
            X0,
            bounds=(-4, 6),
            method=method,
            key=key,
            max_evals=9000,
        )
        assert found.status == bj.Status.CONVERGED and found.converged


@pytest.mark.parametrize("level", [0.0, 3.0])
def test_constant_data_ends_early_without_errors_too(level):
    t = np.linspace(0, 1, 40)
    found = bj.minimize(lambda p: ((p[0] * t + p[1] - level) ** 2).sum(), [1.0, 1.0])
    assert found.fun < 1e-9 and found.nfev < 1500


@pytest.mark.slow
def test_right_fits_on_a_high_baseline_say_that_they_have_converged():
    """The residuals lose four digits, which the points closest to x often fail to show."""
    times, random = np.linspace(0, 2e-3, 50), np.random.default_rng(5)
    decays = np.exp(-times / random.uniform(2e-4, 6e-4, (100, 1)))
    data = random.normal(295 + 4 * decays, 0.05)

    def residuals(p, row, exp=jnp.exp):
        return p[0] + p[1] * exp(-times / p[2]) - row

    with jax.enable_x64():
        fits = bj.minimize_many(
            lambda p, row: jnp.sum(residuals(p, row) ** 2),
            [300, 1, 1e-3],
            x0_axes=None,
            args=(data,),
            in_axes=0,
        )
    solved = (
        optimize.least_squares(
            residuals, [295, 4, 4e-4], args=(row, np.exp), method="lm"
        )
        for row in data
    )
    assert_allclose(fits.fun, [2 * each.cost for each in solved], rtol=1e-6)
    assert fits.converged.sum() >= 97


def test_a_trust_region_within_bounds_sees_past_ripples():
    """At the scale of the nearest ripple, it would stop in the first dip that it met."""

    def rippled(x):
        return np.sum((x - 1) ** 2 + 0.5 * np.sin(8 * (x - 1)) ** 2)

    starts = np.random.default_rng(0).uniform(-5, -2, (8, 4))
    values = [
        bj.minimize_blackbox(rippled, x0, bounds=(-5, 5), max_evals=80).fun
        for x0 in starts
    ]
    assert max(values) < 3


@pytest.mark.parametrize("surrogate", [False, True])
@pytest.mark.parametrize("power", [1, 2], ids=["kink", "smooth"])
def test_one_run_goes_on_until_some_phase_has_shown_a_minimum(surrogate, power):
    found = bj.minimize_blackbox(
        lambda x: 1 + np.sum(np.abs([x[0] - 1, 3 * (x[0] + x[1])]) ** power),
        X0,
        method=bj.adaptive(restarts=0, surrogate=surrogate),
    )
    assert found.status == bj.Status.CONVERGED and found.converged
    assert_allclose(found.x, [1, -1], atol=1e-5)


@pytest.mark.parametrize("steepness", [10, 40, 100])
@pytest.mark.long
def test_a_start_on_a_kinked_ridge_is_not_taken_for_a_minimum(steepness):
    """Every axis climbs from x0, but f falls by 1.21 along the diagonal."""
    x0 = np.array([0.3, -1.2, 0.8])

    def ridge(x):
        along = np.mean(x - x0)
        return steepness * np.abs(np.diff(x - x0)).sum() + along**2 - 2.2 * along

    method = bj.adaptive(restarts=0, surrogate=False)
    found = bj.minimize_blackbox(ridge, x0, method=method, max_evals=10_000)
    assert found.status == bj.Status.CONVERGED
    assert_allclose(found.x, x0 + 1.1, atol=1e-3)
