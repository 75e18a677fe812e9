"""`converged` and `FLAT` are said only where they are true, by independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize

import barycenter_jax as bj
from barycenter_jax.base.pytrees import replace
from barycenter_jax.integrations.scipy import barycenter_method
from barycenter_jax.methods.adaptive import claim, cuts
from barycenter_jax.methods.adaptive.stages import Stage
from barycenter_jax.methods.errors.bars import Bars
from barycenter_jax.methods.errors.loss import Loss
from barycenter_jax.methods.phase import Handover
from barycenter_jax.problem.domain import Domain
from benchmarks.claims import problems
from benchmarks.claims.__main__ import judge, solve

ONCE = bj.adaptive(restarts=0)


def minimax(d, dtype=np.float32, method=ONCE):
    case = problems.DEVELOPED["minimax"][0](d, 32, np.random.default_rng(1))
    case = case._replace(starts=case.starts.astype(dtype))
    return judge(case, solve(case, method, mapped=False))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_ridges_are_followed_to_their_end_and_only_there_claimed(dtype):
    counts = minimax(6, dtype)
    assert counts.false_claims == 0 and counts.claims >= 0.9 * counts.runs


@pytest.mark.slow
def test_without_a_second_population_those_claims_would_be_false(monkeypatch):
    monkeypatch.setattr(claim, "WITNESSES", 1)
    assert minimax(10, method=replace(ONCE, without=(Stage.CUTS,))).false_claims >= 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_kinks_in_a_box_are_claimed_where_a_linear_program_ends(dtype):
    tables = np.random.default_rng(0).normal(size=(8, 20, 6)).astype(dtype)
    fits = bj.minimize_many(
        lambda x, table: jnp.abs(table[:, 1:] @ x - table[:, 0]).max(),
        np.zeros((8, 5), dtype),
        args=(tables,),
        in_axes=0,
        bounds=(-0.15, 0.15),
        method=ONCE,
    )
    assert (
        fits.nfev.mean() < 1000
    )  # It takes 1500 if the frame stretches through the bounds.
    rows = np.concatenate([tables, -tables], axis=1)
    bounds = [(-0.15, 0.15)] * 5 + [(0, None)]
    least = [
        linprog(np.eye(6)[5], np.c_[r[:, 1:], -np.ones(40)], r[:, 0], bounds=bounds).fun
        for r in rows
    ]
    assert fits.converged.all()
    np.testing.assert_allclose(fits.fun, least, 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_minimum_of_0_where_large_terms_cancel_is_claimed(dtype):
    starts = np.random.default_rng(0).uniform(-0.2, 0.2, (20, 6)).astype(dtype)
    fits = bj.minimize_many(
        lambda x: 60 + jnp.sum(x**2 - 10 * jnp.cos(6 * x)), starts, method=ONCE
    )
    is_down = fits.fun < 1e-4
    assert is_down.mean() >= 0.9 and fits.converged[is_down].all()


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1000, 8192])
def test_counted_shots_are_noise(shots):
    def share(x):
        return random.binomial(shots, 0.999 - 0.997 * np.prod(np.cos(x) ** 2)) / shots

    for seed in range(10):
        random = np.random.default_rng(seed)
        x0 = random.uniform(-1.5, 1.5, 2)
        assert not bj.minimize_blackbox(share, x0, max_evals=150, key=seed).converged
        found = minimize(
            share, x0, method=barycenter_method, tol=0.01, options={"maxfev": 150}
        )
        assert not found.success and found.fun_std > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "start", "unit"),
    [(110, 1e-9, 1.0), (210, 0.0, 1e7)],
)
def test_a_tiny_or_zero_start_does_not_freeze_its_axis(d, start, unit):
    x0 = np.where(np.arange(d) % 50 == 7, start, 1.5 * unit)
    found = bj.minimize(lambda x: 1 + jnp.sum((x / unit - 2) ** 2), x0, method=ONCE)
    assert found.converged
    assert_allclose(found.x, 2 * unit, rtol=0.01)


def decays(span):
    """A lifetime that is far from its guess of 1: the loss, the data, and a fitted value."""
    t = np.linspace(0, span, 40)
    data = np.random.default_rng(4).normal(
        2 * np.exp(-4 * t / span) + 5, 0.03, (24, 40)
    )
    return lambda p, y: jnp.sum((p[0] * jnp.exp(-t / p[1]) + p[2] - y) ** 2), data, 0.1


@pytest.mark.parametrize("span", [3e-7, 0.02], ids=["plateau", "runaway valley"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_level_ground_far_from_the_fit_is_no_minimum(span, dtype):
    loss, data, fitted = decays(span)
    starts = np.ones((len(data), 3), dtype)
    fits = bj.minimize_many(loss, starts, args=(data,), in_axes=0, method=ONCE)
    assert fits.converged.mean() > 0.5 and (fits.fun[fits.converged] < fitted).all()


@pytest.mark.slow
def test_nor_is_it_one_under_jit_and_vmap():
    loss, data, fitted = decays(3e-7)
    fits = jax.jit(jax.vmap(lambda y: bj.minimize(loss, np.ones(3), args=(y,))))(data)
    assert fits.converged.mean() > 0.5 and (fits.fun[fits.converged] < fitted).all()


@pytest.mark.parametrize(
    "fun",
    [
        pytest.param(lambda p: 1 + (p[0] - 3) ** 2, id="an unused parameter"),
        pytest.param(lambda p: 1 + (p[0] * p[1] - 3) ** 2, id="a product"),
        pytest.param(lambda p: 1 + jnp.sum(jnp.floor(abs(p - 3))), id="steps"),
    ],
)
def test_a_floor_that_is_truly_level_is_a_minimum(fun):
    found = bj.minimize(fun, [0.7, 1.5])
    assert found.converged and found.fun == pytest.approx(1)


def in_order(x):
    """Defined in one part in 120 of the box."""
    return (
        np.sum((x - [0.1, 0.3, 0.4, 0.6, 0.9]) ** 2)
        if (np.diff(x) > 0).all()
        else np.nan
    )


@pytest.mark.parametrize("key", range(3))
@pytest.mark.long
def test_a_search_descends_from_its_first_finite_value(key):
    options = {"bounds": (0, 1), "max_evals": 1500, "target": 1e-3, "key": key}
    assert bj.minimize_blackbox(in_order, [0.5] * 5, **options).success


def test_one_finite_value_among_single_tells_is_not_forgotten():
    method = bj.adaptive(sigma=1.0, population=1)
    state = method.init(0, np.zeros(2))
    asked = []
    for count in range(40):
        points, state = method.ask(state)
        asked.append(points[0])
        state = method.tell(state, points, np.array([1 if count == 2 else np.nan]))
    assert_allclose(method.estimate(state), asked[2], rtol=1e-5)


def test_flat_is_true_of_the_history_at_every_budget():
    """The one value that differs may fall in a population that the budget cuts short."""
    budgets = np.arange(100, 900, 7)
    found = bj.minimize_many(
        lambda x: jnp.where(jnp.abs(x + 2).max() < 0.4, 2.0, 1.0),
        np.ones((len(budgets), 2)),
        max_evals=budgets,
        history=True,
        jit=False,
    )
    differ = np.nanmax(found.history.values, axis=1) > 1
    is_flat = np.asarray(found.status == bj.Status.FLAT)
    assert differ.any() and is_flat.any() and not (differ & is_flat).any()


@pytest.mark.long
def test_peaks_keep_their_places_and_errors_when_a_restart_finds_another_order():
    """If rounding decided such ties, about a fifth of the float32 fits would be swapped."""
    case = problems.DEVELOPED["Gaussian peaks"][0](3, 40, np.random.default_rng(0))
    case = case._replace(starts=np.float32(case.starts))
    fits = solve(case, bj.adaptive(), mapped=False, residuals=True)
    counts = judge(case, fits, residuals=True)
    assert (np.diff(fits.x[:, 1::3]) < 0).any(axis=1).mean() <= 0.1
    assert counts.with_errors >= 0.9 * counts.runs and counts.wrong_errors == 0


def test_errors_are_not_given_away_from_where_they_were_measured():
    here, no = np.zeros((2, 1)), np.zeros((2, 1), bool)
    bars, loss = Bars.of(here, np.diag([1.0, 2])[..., None], no, no), Loss(None, "chi2")
    near, far = (
        loss.errors(bars, here + a, here[0], ~no[0], None)[0] for a in (0.3, 1.5)
    )
    assert near.ravel().tolist() == [1, 2] and np.isnan(far).all()


def test_residuals_with_a_kink_are_claimed():
    def kinked(x):
        return 1 + jnp.abs(x - jnp.array([0.3, -2]))

    found = bj.minimize(kinked, [1.0, 1.0], residuals=True)
    assert found.converged
    assert_allclose(found.x, [0.3, -2], atol=1e-4)


def test_a_fall_that_the_test_of_a_claim_meets_refutes_it_though_rounding_is_coarse():
    """Far out, a charging curve is a line in float32. One test shrinks its life 100 times."""
    times = np.linspace(0, 2e-3, 80)
    volts = 4.7 * (1 - np.exp(-times / 3e-4)) + 0.2
    lives = jnp.linspace(6, 12, 200)
    fits = bj.minimize_many(
        lambda p: p[0] * (1 - jnp.exp(-times / p[1])) + p[2] - volts,
        jnp.stack([1500 * lives, lives, 2.65 + 0 * lives], axis=1),
        residuals=True,
        method=bj.adaptive(restarts=0),
    )
    ends_at_the_test = (fits.fun > 1) & (abs(fits.x[:, 1]) < 0.2)
    assert np.mean(fits.converged & ends_at_the_test) < 0.03
    assert np.mean(fits.fun < 1) > 0.2


def bent_valley(dtype):
    make, _ = problems.HELD_OUT["five fits from ones"]
    case = make("road congestion", 100, np.random.default_rng(5))
    case = case._replace(starts=case.starts.astype(dtype))
    return judge(case, solve(case, bj.adaptive(), mapped=False))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bent_valley_of_kinks_is_not_claimed_halfway(dtype):
    counts = bent_valley(dtype)
    assert counts.minima < 50 and counts.false_claims == 0


def test_a_leap_is_sized_by_x_where_the_widths_are_stale():
    x, widths = np.array([[15.0], [25.0], [0.0]]), np.array([[135.0], [310.0], [2.0]])
    sizes = cuts.CuttingPlanes(Domain(), 3)._own_sizes(Handover.at(x, widths, False))
    np.testing.assert_allclose(sizes[:, 0], [15, 31, 0.2])


@pytest.mark.slow
def test_without_a_leap_that_valley_would_be_claimed(monkeypatch):
    monkeypatch.setattr(cuts, "_SUSPECT", np.inf)
    jax.clear_caches()
    assert bent_valley(np.float32).false_claims >= 5
    jax.clear_caches()


@pytest.mark.slow
def test_a_smooth_valley_that_defeats_the_trust_region_is_not_taken_for_a_kink():
    def trough(x):
        return np.sum(20 * (x[1:] - np.sin(x[:-1])) ** 2) + (x[0] - 1) ** 2

    x0 = np.random.default_rng(0).uniform(-2, 2, 20)
    assert bj.minimize_blackbox(trough, x0, target=1e-12, max_evals=8000).success
