"""The run in float64 that ends a direct call, and what stands in its place elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from benchmarks.claims import problems
from benchmarks.claims.__main__ import judge, solve

ONCE = bj.adaptive(restarts=0)
COUNTS = np.array([3e6, 5e6])


def poisson(mean, counts=COUNTS):
    """Its minimum is at the counts, and their roots are the errors."""
    return jnp.sum(mean - counts * jnp.log(mean))


def peaks(mapped):
    case = problems.DEVELOPED["Gaussian peaks"][0](3, 10, np.random.default_rng(2))
    return judge(case, solve(case, ONCE, mapped))


def test_overlapping_peaks_get_the_errors_of_the_exact_hessian():
    counts = peaks(mapped=False)
    assert counts.with_errors == counts.claims == 10
    assert counts.wrong_errors == counts.false_claims == 0


@pytest.mark.slow
def test_under_jit_and_vmap_they_get_no_wrong_ones():
    assert peaks(mapped=True).wrong_errors == 0


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_result_keeps_its_types_and_counts_every_evaluation(jit):
    options = {"errors": "nll", "history": True, "method": ONCE, "jit": jit}
    found = bj.minimize(lambda p: poisson(p["mean"]), {"mean": COUNTS / 2}, **options)
    assert not jax.config.jax_enable_x64
    assert {x.dtype.name for x in jax.tree.leaves(found)} == {
        "float32",
        "int32",
        "bool",
    }
    assert_allclose(found.std["mean"], COUNTS**0.5, rtol=0.01)
    assert (abs(found.x["mean"] - COUNTS) < 0.01 * COUNTS**0.5).all()
    values, points = found.history.values, found.history.points["mean"]
    assert_array_equal(np.isfinite(points[:, 0]), np.arange(len(values)) < found.nfev)
    assert_allclose(values, jax.vmap(poisson)(points), rtol=1e-6)


def test_only_the_searches_that_need_it_are_finished_within_their_own_bounds_and_budgets():
    counts, budgets = (
        np.array([[30.0, 50.0], COUNTS, COUNTS]),
        np.array([900, 800, 700]),
    )
    upper = counts * [[2, 2], [2, 2], [2, 0.9]]
    options = {"args": (counts,), "in_axes": 0, "errors": "nll", "max_evals": budgets}
    fits = bj.minimize_many(poisson, counts / 2, bounds=(1, upper), **options)
    assert_allclose(fits.std, counts**0.5 * [[1, 1], [1, 1], [1, np.nan]], rtol=0.02)
    assert fits.x[2, 1] == upper[2, 1] and (fits.nfev <= budgets).all()


def test_a_function_that_insists_on_float32_gets_no_errors_and_a_warning_with_figures():
    def narrow(mean):
        return poisson(jax.lax.add(mean, np.zeros(2, np.float32)))

    with pytest.warns(
        UserWarning, match="are 8 apart.*raises it by 0.5.*float64"
    ) as said:
        found = bj.minimize(narrow, COUNTS / 2, errors="nll", method=ONCE)
    assert said[0].filename == __file__ and np.isnan(found.std).all()


def test_an_error_that_float32_cannot_hold_x_to_is_not_given():
    def chi_squared(x):
        return 100 + (1000 * (x - 32768) - 1.5) ** 2

    with pytest.warns(UserWarning, match="by 0.0015, and its error is 0.001"):
        found = bj.minimize(chi_squared, 32760.0, errors="chi2", method=ONCE)
    assert np.isnan(found.std) and found.x == 32768
    assert found.fun == pytest.approx(102.25)


@pytest.mark.parametrize("name", ["charging", "parabola in years"])
def test_residuals_whose_terms_cancel_are_fitted_and_only_then_claimed(name):
    """Float32 alone lets the first run away, and stops up to 0.25% short in the second."""
    case = problems.DEVELOPED["cancelling terms"][0](name, 16, np.random.default_rng(3))
    counts = judge(case, solve(case, ONCE, mapped=False, residuals=True))
    assert counts.claimed_minima == counts.claims == 16


def test_a_run_from_x0_is_counted_and_kept_in_the_history():
    case = problems.DEVELOPED["cancelling terms"][0](
        "charging", 1, np.random.default_rng(3)
    )
    fun = lambda p: case.residuals(p, case.data[0], jnp)  # noqa: E731
    found = bj.minimize(fun, [1, 1, 1], residuals=True, method=ONCE, history=True)
    points = np.asarray(found.history.points)
    assert_array_equal(np.isfinite(points[:, 0]), np.arange(len(points)) < found.nfev)
    assert (points == 1).all(axis=1).sum() >= 2
    assert_array_equal(points[found.nfev - 1], found.x)


def test_an_answer_that_float32_cannot_hold_is_not_taken():
    found = bj.minimize(
        lambda x: jnp.abs(x) ** -0.01, [2.0], residuals=True, method=ONCE
    )
    assert np.isfinite(found.x).all() and not found.converged
    assert found.fun == pytest.approx(abs(found.x.item()) ** -0.02, rel=1e-4)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_given_budget_is_spent_unless_float64_needs_some_of_it(jit):
    case = problems.DEVELOPED["Gaussian peaks"][0](3, 6, np.random.default_rng(2))
    options = {"args": (case.data,), "in_axes": 0, "max_evals": 8000, "jit": jit}
    fits = bj.minimize_many(lambda *a: case.loss(*a, jnp), case.starts, **options)
    assert judge(case._replace(errors=None), fits).claimed_minima >= 5
    assert (fits.nfev <= 8000).all()
    if not jit:
        assert bj.minimize(bj.problems.rosenbrock, [0, 0], max_evals=2000).nfev == 2000


@pytest.mark.parametrize("is_jitted", [False, True])
def test_arrays_that_another_trace_holds_in_float32_still_serve(is_jitted):
    counts = COUNTS.copy()

    def fun(mean):
        return poisson(mean, counts)

    held = jax.jit(lambda mean: fun(mean))
    held(jnp.ones(2))
    found = bj.minimize(
        held if is_jitted else fun, COUNTS / 2, errors="nll", method=ONCE
    )
    assert_allclose(found.std, COUNTS**0.5, rtol=0.01)


def test_inside_a_loop_they_cost_the_errors_and_raise_nothing():
    counts = COUNTS.copy()

    def fun(mean):
        return jax.lax.fori_loop(0, 1, lambda _, f: poisson(mean, counts), mean[0])

    held = jax.jit(lambda mean: fun(mean))
    held(jnp.ones(2))
    with pytest.warns(UserWarning, match="no error bars"):
        found = bj.minimize(fun, COUNTS / 2, errors="nll", method=ONCE)
    assert_allclose(found.x, COUNTS, rtol=0.01)
