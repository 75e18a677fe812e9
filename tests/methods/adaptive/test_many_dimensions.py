"""Hundreds of parameters: both descents, claims, errors, and the search under noise."""

import itertools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose
from scipy import optimize

import barycenter_jax as bj
from barycenter_jax.base import sizes
from barycenter_jax.drivers.compiled import tile
from barycenter_jax.methods.adaptive.residuals import linear

ONCE = bj.adaptive(restarts=0)


def rotated(d, seed=0):
    rng = np.random.default_rng(seed)
    return np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(1, 5, d)[:, None]


def bowl(x, matrix, units=1.0):
    return ((matrix @ (x / units - 2)) ** 2).sum()


@pytest.mark.parametrize("d", [30, 100, 101, 400])
@pytest.mark.parametrize("spread", [1, 1e3])
def test_a_quadratic_takes_evaluations_in_proportion_in_any_units(d, spread):
    args = rotated(d), np.geomspace(1 / spread, spread, d)
    found = bj.minimize(bowl, args[1], args=args, target=1e-6 * bowl(args[1], *args))
    assert found.converged and found.nfev < (25 if d > 100 else 30) * d


@pytest.mark.parametrize(
    "driver", ["host", "black box", pytest.param("jit", marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_a_bounded_minimum_is_found_and_claimed(driver):
    matrix, bounds = rotated(120), (-1, np.linspace(1.5, 4, 120))
    options = {"args": (matrix,), "bounds": bounds, "method": ONCE}
    if driver == "black box":
        found = bj.minimize_blackbox(bowl, np.zeros(120), **options)
    else:
        found = bj.minimize(bowl, np.zeros(120), jit=driver == "jit", **options)
    truth = optimize.lsq_linear(matrix, 2 * matrix.sum(axis=1), bounds, "bvls").x
    assert found.converged and 10 < np.sum(truth == bounds[1]) < 110
    assert_allclose(found.x, truth, atol=1e-5)


def test_a_batch_keeps_its_searches_apart():
    centres = np.linspace(-3, 3, 3 * 110).reshape(3, 110) ** 3
    found = bj.minimize_many(
        lambda x, centre: jnp.sqrt(1 + (x - centre) ** 2).sum(),
        np.ones((3, 110)),
        args=(centres,),
        in_axes=0,
        method=ONCE,
    )
    assert found.converged.all()
    assert_allclose(found.x, centres, atol=1e-5)


def test_a_minimum_is_claimed_where_each_term_rounds_its_fall_away():
    def fun(x, centre):
        miss = x - centre + jnp.roll(x - centre, 1) / 2
        return 1 + jnp.sum(jnp.sqrt(1 + miss**2) - 1)

    centre = np.random.default_rng(0).normal(size=300)
    found = bj.minimize(fun, np.zeros(300), args=(centre,), method=ONCE)
    assert found.converged and found.nfev < 100 * 300
    assert_allclose(found.x, centre, atol=1e-6)


def test_a_saddle_that_no_axis_shows_is_not_claimed():
    def saddle(x):
        return 1 + x @ x - 2 * x.sum() ** 2 / len(x) + (x @ x) ** 2

    found = bj.minimize(saddle, np.zeros(150), method=ONCE)
    assert found.converged and abs(found.fun - 0.75) < 1e-9


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_a_stall_at_kinks_is_not_claimed(dtype):
    matrix = rotated(110).astype(dtype)
    found = bj.minimize(
        lambda x: 1 + jnp.abs(matrix @ (x - 1)).sum(), np.zeros(110, dtype), method=ONCE
    )
    assert found.fun < 1.001 or not found.converged
    assert found.fun < 0.05 * np.abs(matrix.sum(axis=1)).sum()


@pytest.mark.long
def test_a_parameter_without_effect_stays_and_a_slope_diverges():
    found = bj.minimize(lambda x: jnp.sum((x[1:] - 3) ** 2), np.ones(120), method=ONCE)
    assert found.converged and found.x[0] == 1
    assert bj.minimize(jnp.sum, np.ones(120)).status == bj.Status.DIVERGED


def test_a_constraint_holds_in_many_dimensions():
    found = bj.minimize(
        lambda x: jnp.sum((x - 1) ** 2), np.zeros(110), constraints=jnp.sum, method=ONCE
    )
    assert found.converged and abs(found.fun - 110) < 1e-6


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_large_fit_has_the_errors_of_the_normal_equations(jit):
    rng, units = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 130)
    design, data = rng.normal(size=(400, 130)) / units, rng.normal(size=400)
    options = {"residuals": True, "errors": "chi2", "method": ONCE, "jit": jit}
    found = bj.minimize(lambda x: design @ x - data, units, **options)
    errors = np.diag(np.linalg.inv(design.T @ design)) ** 0.5
    assert found.converged and found.nfev < 12 * 130
    assert_allclose(found.std, errors, rtol=1e-4)
    assert (np.abs(found.x - np.linalg.lstsq(design, data)[0]) < 0.01 * errors).all()


@np.errstate(all="ignore")
def test_elimination_by_halves_is_that_row_by_row(monkeypatch):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(2, 23, 40))
    columns[:, 7] = columns[:, 2]  # Its pivot is under the limit.
    table = np.moveaxis(columns @ columns.swapaxes(1, 2), 0, -1)
    held = rng.random((23, 2)) < 0.3
    case = table, 0, np.where(held, np.inf, 1e-6), held
    frame = np.moveaxis(np.tril(columns[..., :23]), 0, -1)
    whole = linear._eliminated(*case), linear._inverse(frame)
    monkeypatch.setattr(linear, "_BLOCK", 3)
    assert_allclose(linear._eliminated(*case), whole[0], atol=1e-9)
    assert_allclose(linear._inverse(frame), whole[1], 1e-6, 1e-9)


def test_a_fit_holds_three_copies_of_its_jacobian():
    grid = np.linspace(0, 1, 100_000)
    tracemalloc.start()
    bj.minimize(
        lambda x: jnp.repeat(x, 2500) - grid, np.ones(40), residuals=True, max_evals=130
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.5 * 42 * grid.nbytes


def test_the_default_budget_has_room_for_a_large_descent_and_its_errors():
    matrix = rotated(300)
    found = bj.minimize(
        lambda x: bowl(x, matrix) + 300, np.ones(300), errors="chi2", jit=False
    )
    truth = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)))
    assert found.converged and found.nfev > 100_000
    assert_allclose(found.std, truth, rtol=1e-3)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_errors_from_chunks_of_points_are_those_of_the_hessian(monkeypatch, jit):
    monkeypatch.setattr(tile, "_HELD_NUMBERS", 0)
    monkeypatch.setattr(sizes, "CPU", sizes.CPU._replace(chunk_of_points=7 * 9 * 2))
    matrix, weights = rotated(9), np.array([1.0, 4.0])
    found = bj.minimize_many(
        lambda x, weight: weight * bowl(x, matrix) + 9,
        np.ones((2, 9)),
        args=(weights,),
        in_axes=0,
        errors="chi2",
        method=ONCE,
        jit=jit,
    )
    truth = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)))
    assert_allclose(found.std, [truth, truth / 2], rtol=1e-3)


def test_a_jacobian_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"1000000000 residuals and 2 param.* GiB"):
        bj.minimize(lambda x: jnp.full(10**9, x[0]), [1.0, 2.0], residuals=True)


def lucky(x, key):
    """Its noise is a thousand times its signal, but the same for any x."""
    return jnp.mean((x - 1) ** 2) + 1000 * jax.random.normal(key)


@pytest.mark.parametrize("driver", [bj.minimize, bj.minimize_blackbox])
@pytest.mark.long
def test_the_luck_of_a_key_cancels_but_is_in_the_reported_error(driver):
    found = driver(lucky, np.zeros(40), stochastic=True, max_evals=2000)
    assert np.mean((found.x - 1) ** 2) < 0.01 and not found.converged
    assert 70 < found.fun_std < 130 and abs(found.fun) < 4 * found.fun_std


@pytest.mark.parametrize("distance", [0.1, 300])
@pytest.mark.long
def test_under_noise_the_search_finds_its_own_scale(distance):
    rng, centre = np.random.default_rng(0), 1 + distance * np.cos(np.arange(60))

    def excess(x):
        return np.mean((x - centre) ** 2) / np.mean((1 - centre) ** 2)

    found = bj.minimize_blackbox(
        lambda x: rng.normal(excess(x), 0.02), np.ones(60), max_evals=8000
    )
    assert excess(found.x) < 0.02


@pytest.mark.parametrize("population", [None, 110])
@pytest.mark.long
def test_a_rare_costly_key_counts_in_full(population):
    """The least mean is at 1. For nine keys in ten, and so for ranks, the minimum is at 0."""

    def cost(x, key):
        is_rare = jax.random.uniform(key) < 0.1
        return jnp.where(is_rare, jnp.mean((x - 2) ** 2) / 0.1, jnp.mean(x**2) / 0.9)

    options = {"stochastic": True, "max_evals": 40_000, "jit": False}
    method = bj.adaptive(population=population)
    found = bj.minimize_many(cost, np.zeros((4, 32)), method=method, **options)
    assert abs(found.x.mean() - 1) < 0.3


def test_a_generation_shares_a_key_that_no_test_of_the_estimate_gets():
    keys = []

    def cost(x, key):
        keys.append(jax.random.key_data(key).tobytes())
        return x @ x + jax.random.normal(key)

    bj.minimize_blackbox(cost, np.ones(40), stochastic=True, max_evals=100)
    runs = [len(list(run)) for _, run in itertools.groupby(keys)]
    assert runs[:10] == [1, 1, 2, 2, 26] * 2 and len(set(keys)) == len(runs)


@pytest.mark.long
def test_weights_do_not_run_away_where_only_their_signs_matter():
    def mistakes(w, key):
        rows = jax.random.normal(key, (16, len(w)))
        return jnp.mean((rows @ w > 0) != (rows.sum(axis=1) > 0))

    start = np.random.default_rng(0).normal(size=50).astype(np.float32)
    found = bj.minimize(mistakes, start, stochastic=True, max_evals=30_000, jit=False)
    assert found.fun < 0.1 and np.abs(found.x).max() < 1000


def test_under_noise_failures_and_bounds_are_respected():
    def fun(x, key):
        return jnp.where(x.mean() < 1.5, lucky(x, key), jnp.nan)

    options = {"stochastic": True, "max_evals": 4000, "history": True}
    found = bj.minimize(fun, np.zeros(40), bounds=(-1, np.r_[0.5, [9] * 39]), **options)
    assert found.history.points[:, 0].max() == 0.5
    assert_allclose(found.x, np.r_[0.5, [1] * 39], atol=0.2)


@pytest.mark.parametrize("shift", [0, 1e-3], ids=["its own points", "other points"])
def test_ask_and_tell_go_on_under_noise(shift):
    method, rng = bj.adaptive(noisy=True), np.random.default_rng(0)
    state = method.init(0, np.zeros(32))
    for _ in range(200):
        points, state = method.ask(state)
        points = np.asarray(points) + shift
        state = method.tell(
            state, points, rng.normal(((points - 1) ** 2).mean(1), 0.05)
        )
    assert method.status(state) == bj.Status.RUNNING
    assert np.mean((method.estimate(state) - 1) ** 2) < 0.1


@pytest.mark.slow
def test_pairs_run_under_vmap_and_over_a_mesh(cpus):
    def search(key, **options):
        options |= {"stochastic": True, "max_evals": 3000, "key": key}
        return bj.minimize(lucky, jnp.zeros(40), **options).x

    mapped = jax.jit(jax.vmap(search))(jnp.arange(3))
    for x in *mapped, search(0, mesh=Mesh(cpus[:4], "points")):
        assert np.mean((x - 1) ** 2) < 0.01
