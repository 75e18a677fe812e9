"""Fits with dead pixels, constraints, absent terms, ripples and noise, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy.optimize import least_squares

import barycenter_jax as bj
from benchmarks import constrained_fits

ONCE = bj.adaptive(restarts=0)
HOURS, GUESS = np.linspace(0, 12, 60), np.array([30.0, 0.5, 2.0])


def dose(p, xp=jnp):
    return p[0] * HOURS * xp.exp(-p[1] * HOURS) + p[2]


LEVELS = np.random.default_rng(0).normal(dose([42, 0.7, 3], np), 0.1)


def misses(p, xp=jnp):
    return (dose(p, xp) - LEVELS) / 0.1


def reference(residuals, x0):
    found = least_squares(residuals, x0, "3-point", xtol=1e-14, ftol=1e-14)
    return found.x, np.linalg.inv(found.jac.T @ found.jac)


BEST, COVARIANCE = reference(lambda p: misses(p, np), GUESS)
STD = np.sqrt(np.diag(COVARIANCE))


def fit(residuals, x0=GUESS, **options):
    options = {"method": ONCE, "errors": "chi2"} | options
    return bj.minimize(residuals, x0, residuals=True, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1e3, 1e6, 1e12])
@pytest.mark.parametrize("method", [ONCE, None])
def test_residuals_that_nothing_moves_hide_nothing(dtype, size, method):
    dead = np.array([size, -size / 3], dtype)
    found = fit(
        lambda p: jnp.append(misses(p), dead), GUESS.astype(dtype), method=method
    )
    assert found.converged
    assert_array_less(np.abs(found.x - BEST), 0.1 * STD)
    assert_allclose(found.std, STD, 0.02)


@pytest.mark.parametrize("weight, share", [(1e3, 1), (1e9, 0), (1e13, 0)])
def test_the_rounding_of_a_heavy_residual_makes_no_claim(weight, share):
    held, _ = reference(lambda q: misses([q[0], q[0] / 60, q[1]], np), [42, 3])
    least = np.sum(misses([held[0], held[0] / 60, held[1]], np) ** 2)
    starts = np.float32(GUESS * np.random.default_rng(0).lognormal(0, 0.3, (20, 3)))
    fits = bj.minimize_many(
        lambda p: jnp.append(misses(p), weight * (p[0] / p[1] - 60)),
        starts,
        residuals=True,
        method=ONCE,
    )
    assert not fits.converged[fits.fun > least + 1].any()
    assert fits.converged.mean() == share


@pytest.mark.parametrize("kind", ["equalities", "constraints"])
@pytest.mark.parametrize("residuals", [True, False])
@pytest.mark.parametrize("driver", [bj.minimize, bj.minimize_blackbox])
def test_errors_lie_in_the_tangent_space_of_a_constraint(kind, residuals, driver):
    ratio = 0.998 * BEST[0] / BEST[1]
    held, covariance = reference(lambda q: misses([ratio * q[0], *q], np), GUESS[1:])
    along = np.array([[ratio, 0], [1, 0], [0, 1]])
    xp = jnp if driver is bj.minimize else np
    found = driver(
        lambda p: misses(p, xp) if residuals else xp.sum(misses(p, xp) ** 2),
        GUESS,
        method=ONCE,
        residuals=residuals,
        errors="chi2",
        **{kind: lambda p: p[0] / p[1] - ratio},
    )
    expected = along @ covariance @ along.T
    std = np.sqrt(np.diag(expected))
    assert found.converged and found.violation == 0
    assert_array_less(np.abs(found.x - along @ held), 0.05 * std)
    assert_array_less(np.abs(found.covariance - expected), 0.03 * np.outer(std, std))
    assert np.abs(STD / std - 1).max() > 0.2  # The free errors would fail.


def test_a_curved_constraint_adds_its_curvature_to_the_errors():
    """On the unit circle, -50 x[0] is 25 x[1]^2 above its least: an error of 0.2."""
    found = bj.minimize(
        lambda x: -50 * x[0],
        [0.5, 0.5],
        constraints=lambda x: x @ x - 1,
        errors="chi2",
        method=ONCE,
    )
    assert_allclose(found.std, [0, 0.2], 0.02, 1e-3)


def test_each_equality_gives_a_degree_of_freedom_back():
    readings = np.array([50.3, 60.4, 70.2, 49.8, 59.7, 70.5])
    options = {"errors": "squares", "equalities": lambda p: p.sum() - 180}
    found = fit(lambda p: jnp.tile(p, 2) - readings, np.full(3, 60.0), **options)
    assert_allclose(found.std, np.sqrt(found.fun / (6 - 2) / 3), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(constrained_fits.FITS)[:4])
def test_errors_under_an_equality_cover_the_truth(name):
    case, count = constrained_fits.FITS[name], 2000
    found = constrained_fits.solve(
        case, constrained_fits.simulated(case, count, 1), np.float32
    )
    covered = np.mean(np.abs(found.x - np.array(case.truth)) < found.std, axis=0)
    assert_array_less(np.abs(covered - 0.683), 4 * np.sqrt(0.683 * 0.317 / count))


def test_an_idle_constraint_costs_nothing_and_changes_nothing():
    found, free = fit(misses, constraints=lambda p: p[0] * p[1] - 1e3), fit(misses)
    assert found.nfev == free.nfev
    assert_allclose(found.std, STD, 1e-3)


def test_an_absent_term_leaves_the_others_their_errors():
    def with_bump(p):
        return (
            misses(p[:3])
            + 3 * jnp.exp(-((HOURS - 8) ** 2))
            + p[3] * jnp.exp(-((HOURS - p[4]) ** 2))
        )

    bounds = [1, 0.1, 0, 0, 7.8], [99, 2, 9, 9, 8.2]
    found = fit(with_bump, [*GUESS, 1, 8.1], bounds=bounds, method=None)
    assert found.converged and found.x[3] == 0
    assert_allclose(found.std[:3], STD, 0.02)
    assert not np.isfinite(found.std[3:]).any() and "hold x[3]" in str(found)
    assert "leave x[3] open" in str(fit(lambda p: misses(p[:3]), [*GUESS, 1]))


def test_ripples_get_longer_differences():
    """They are a few errors long, as a solver's steps make them, and steeper than the trend."""
    waves = np.random.default_rng(1).normal(size=(60, 3)) @ np.linalg.inv(
        np.linalg.cholesky(COVARIANCE)
    )

    def rippled(p):
        return misses(p) + 0.5 * jnp.sin(waves @ (p - BEST) / 3)

    found = fit(rippled)
    with jax.enable_x64():
        jacobian = np.asarray(jax.jacfwd(rippled)(found.x))
    assert (np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))) < 0.9 * STD).all()
    assert_allclose(found.std, STD, 0.08)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"max_evals": 12}, "smooth minimum"),
        ({"errors": "squares", "observations": 3}, "no scatter"),
    ],
)
def test_the_printed_result_says_why_there_are_no_errors(options, words):
    assert words in str(fit(misses, **options)) and "none" not in str(fit(misses))
    options = {"errors": "chi2", "residuals": True} | options
    assert words in str(bj.minimize_many(misses, np.stack([GUESS] * 2), **options))
    assert words in str(bj.minimize_blackbox(lambda p: misses(p, np), GUESS, **options))


@pytest.mark.filterwarnings("ignore:max_evals")
def test_a_survey_says_that_its_budget_ran_out():
    found = bj.minimize(
        lambda p: misses(p) @ misses(p), BEST, errors="chi2", max_evals=40
    )
    assert "too few evaluations" in str(found)


def test_under_noise_residuals_descend_sooner_than_their_sum():
    def excess(residuals):
        def fun(p, key):
            found = misses(p) + 0.1 * jax.random.normal(key, (60,))
            return found if residuals else found @ found

        fits = bj.minimize_many(
            fun,
            np.tile(GUESS, (12, 1)),
            residuals=residuals,
            stochastic=True,
            max_evals=70,
        )
        assert not fits.converged.any() and (fits.fun_std > 0).all()
        return np.median(
            [np.sum(misses(x, np) ** 2 - misses(BEST, np) ** 2) for x in fits.x]
        )

    assert excess(True) < excess(False) / 10


@pytest.mark.parametrize("key", range(3))
def test_of_many_roots_one_near_the_start_is_kept(key):
    start = np.array([1.0, 2.0, 1.5, 0.5])
    found = fit(
        lambda p: jnp.array([p @ p - 7.7, p.prod() - 1.55]), start, method=None, key=key
    )
    assert found.converged and found.nfev < 200  # Nothing beats 0, so no restart runs.
    assert_array_less(np.abs(found.x - start), 0.1)


@pytest.mark.parametrize("residuals", [True, False])
@pytest.mark.long
def test_an_unused_parameter_stays_though_a_restart_wins(residuals):
    def wave(p):
        found = (
            p[0] * jnp.sin(p[1] * HOURS)
            - 2 * np.sin(2.1 * HOURS)
            + 0.05 * np.cos(9 * HOURS)
        )
        return found if residuals else found @ found

    options = {"bounds": ([0, 0.1, 0], [5, 4, 10]), "residuals": residuals}
    assert bj.minimize(wave, [1, 0.8, 7.0], method=ONCE, **options).fun > 10
    fits = bj.minimize_many(wave, np.tile([1, 0.8, 7.0], (6, 1)), **options)
    assert (fits.fun < 1).all()
    assert_array_equal(fits.x[:, 2], 7)
