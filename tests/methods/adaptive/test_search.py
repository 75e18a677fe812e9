"""The self-tuning search as a whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import barycenter_jax as bj
from barycenter_jax.problems import EXPERIMENTS, canoe, rosenbrock

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
STARTS = np.random.default_rng(1).uniform(-1, 1, (16, 10)).astype("float32")

PLANAR = {
    "banana": rosenbrock,
    "canoe": canoe,
    "constant": lambda x: 0 * x[0] + 3,
    "plateau": lambda x: jnp.minimum(jnp.sum((x - 6) ** 2), 4),
    "slope": jnp.sum,
    "nan region": lambda x: jnp.where(x[0] < 3, jnp.nan, x @ x),
    "rastrigin": lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)),
}


def planar(x, index):
    return jax.lax.switch(index, list(PLANAR.values()), x)


def run_planar(name, x0=(0, 0), **options):
    starts = np.tile(np.float32(x0), (128, 1))
    return bj.minimize_many(planar, starts, args=(list(PLANAR).index(name),), **options)


def ellipsoid(x, scale, noise, key):
    conditioning = jnp.where(noise > 0, 1, 10 ** np.linspace(0, 6, 10))
    value = conditioning @ (ROTATION @ x) ** 2 + noise * jax.random.normal(key)
    return (scale * value).astype(x.dtype)


def run_ellipsoid(scale=1.0, noise=0.0, sigma=1.0, **options):
    method = bj.adaptive(sigma=sigma)
    return bj.minimize_many(
        ellipsoid,
        STARTS,
        method=method,
        args=(scale, noise),
        stochastic=True,
        **options,
    )


@pytest.mark.parametrize("name", ["banana", "canoe"])
@pytest.mark.long
def test_no_settings_solve_the_papers_functions(name):
    runs = [
        run_planar(name, EXPERIMENTS[name].x0, max_evals=1000, key=k) for k in range(4)
    ]
    assert np.mean([r.fun < 1e-6 for r in runs]) >= 0.99


@pytest.mark.slow
def test_troubles_end_with_finite_results_and_true_statuses():
    ends = {
        n: run_planar(n, max_evals=20_000)
        for n in ("constant", "plateau", "slope", "nan region")
    }
    assert all(np.isfinite([r.x, r.estimate]).all() for r in ends.values())
    assert (ends["constant"].status == bj.Status.FLAT).all()
    assert_allclose(ends["constant"].estimate, 0, atol=0.05)
    assert np.median(ends["plateau"].fun) < 1e-6
    assert (ends["slope"].status == bj.Status.DIVERGED).all() and not ends[
        "slope"
    ].success.any()
    assert_allclose(ends["nan region"].fun, 9, atol=1e-2)


@pytest.mark.slow
def test_restarts_escape_local_minima_and_keep_the_best_run():
    once = run_planar(
        "rastrigin", (3, 3), method=bj.adaptive(restarts=0), max_evals=8000
    )
    often = run_planar("rastrigin", (3, 3), max_evals=8000)
    assert (once.status == bj.Status.CONVERGED).all() and once.converged.all()
    assert np.mean(once.fun < 0.5) < 0.3 and np.mean(often.fun < 0.5) > 0.8
    assert np.mean(jax.vmap(PLANAR["rastrigin"])(often.estimate) < 0.5) > 0.75


@pytest.mark.long
def test_the_units_of_f_do_not_matter():
    counts = np.array(
        [run_ellipsoid(s, target=1e-6 * s).nfev for s in (1.0, 1e-12, 1e12)], float
    )
    error = np.sqrt(2 * counts[0].var() / len(STARTS))
    assert counts.max() < 5000
    assert_allclose(counts.mean(axis=1), counts[0].mean(), atol=4 * error)


@pytest.mark.parametrize("sigma", [1e-3, 1e3])
@pytest.mark.long
def test_a_bad_sigma_still_solves_an_ellipsoid(sigma):
    assert run_ellipsoid(sigma=sigma, target=1e-6).success.all()


@pytest.mark.slow
def test_the_estimate_keeps_improving_under_noise():
    errors = [
        np.median(np.sum(run_ellipsoid(noise=1.0, max_evals=n).estimate ** 2, axis=1))
        for n in (5000, 50_000)
    ]
    assert errors[1] < min(errors[0] / 3, 0.05)


def test_an_optimum_on_faces_and_edges_is_reached():
    centre = np.float32([3, -3, 3, 3, -3, 0.5, -0.2, 0.1, 0, 0.7])
    lower, upper = np.float32([-1] * 9 + [0.25]), np.float32([1] * 9 + [0.25])

    def fun(x):
        return jnp.where(
            jnp.all((lower <= x) & (x <= upper)), jnp.sum((x - centre) ** 2), -jnp.inf
        )

    result = bj.minimize(
        fun, np.clip(STARTS[0], lower, upper), bounds=(lower, upper), max_evals=3000
    )
    assert result.success
    assert_allclose(result.x, np.clip(centre, lower, upper), atol=5e-3)


@pytest.mark.long
def test_many_dimensions_take_linear_memory_and_make_progress():
    method = bj.adaptive(sigma=0.1, surrogate=True)
    state = jax.eval_shape(method.init, 0, np.ones(100_000, "float32"))
    # That is one population of 50, ten pairs of a local run, and the phases' vectors.
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 170 * 100_000
    result = bj.minimize(lambda x: x @ x, np.ones(250), method=method, max_evals=10_000)
    assert result.fun < 1


@pytest.mark.slow
def test_the_surrogate_spares_evaluations_in_a_batch():
    options = {"max_evals": 1000, "target": 1e-6}
    starts, method = np.tile(np.float32([-1.2, 1]), (4, 1)), bj.adaptive(surrogate=True)
    spared = bj.minimize_many(rosenbrock, starts, method=method, **options)
    assert spared.success.all()
    assert np.median(spared.nfev) < 0.7 * np.median(
        run_planar("banana", (-1.2, 1), **options).nfev
    )


@pytest.mark.slow
def test_above_200_dimensions_a_batch_learns_a_rotated_valley():
    axes = np.random.default_rng(0).normal(size=(2, 210)).astype("float32")
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)

    def cigar(x, axis):
        return (x @ axis) ** 2 + 1e4 * jnp.sum((x - (x @ axis) * axis) ** 2)

    result = bj.minimize_many(
        cigar,
        1 + 9 * axes,
        args=(axes,),
        in_axes=(0,),
        method=bj.adaptive(sigma=1.0),
        target=1e-3,
        max_evals=40_000,
    )
    assert result.success.all()


@pytest.mark.parametrize("asks", [1, 4, 8])
def test_a_better_point_from_near_by_is_not_dropped(asks):
    """It lies in a well so narrow that the search would never find it."""

    def tell(state, points):
        values = np.sum((np.asarray(points) - 1) ** 2, axis=1) + 1
        return method.tell(state, points, np.where(is_in_well(points), -5, values))

    def is_in_well(points):
        return np.abs(points - well).max(axis=1) < 1e-5

    method, well = bj.adaptive(), np.float32([np.inf, np.inf])
    state = method.init(0, [3.0, -2.0])
    for _ in range(asks):
        points, state = method.ask(state)
        state = tell(state, points)
    well = np.asarray(method.estimate(state)) + np.float32(2e-3)
    state = tell(state, well[None])
    assert_allclose(method.estimate(state), well)
    for _ in range(60):
        points, state = method.ask(state)
        state = tell(state, points)
    assert_allclose(method.estimate(state), well, atol=1e-5)
