"""Right answers with no settings, in any units, and an honest `converged`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj
from barycenter_jax import Status
from barycenter_jax.problems import rosenbrock

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 4, 20, dtype="float32")
COUNT = 32


def bowl(x):
    return jnp.sum((x - 1) ** 2)


# Each has its minimum at (1, 1), unless its name says otherwise.
PLANAR = {
    "decay": lambda x: jnp.sum((x[0] * jnp.exp(-TIMES * x[1]) - np.exp(-TIMES)) ** 2),
    "banana": rosenbrock,
    "saturating": lambda x: jnp.sum(jnp.tanh(x - 1) ** 2),
    "NaN outside": lambda x: jnp.where(bowl(x) < 1e-4, bowl(x), jnp.nan),
    "wall outside": lambda x: jnp.where(bowl(x) < 1e-4, bowl(x), 1e10),
    "on an edge": lambda x: jnp.where(x[0] <= 2, bowl(x), jnp.nan),
    "ridge": lambda x: jnp.minimum(100 * bowl(x), 0.5 + 1 / jnp.log(3 + jnp.sum(x**2))),
    "constant": lambda x: 0 * x[0],
    "bowl": bowl,
}


def planar(x, index, units, noise, key):
    value = jax.lax.switch(index, list(PLANAR.values()), x / units)
    return value + noise * jax.random.normal(key, dtype=value.dtype)


def run(name, x0, units=(1, 1), noise=0.0, bound=1e30, **options):
    units = np.float32(units)
    result = bj.minimize_many(
        planar,
        np.tile(np.float32(x0) * units, (COUNT, 1)),
        args=(list(PLANAR).index(name), units, noise),
        bounds=(-bound, bound),
        stochastic=True,
        method=bj.adaptive(noisy=noise > 0),
        **options,
    )
    return result, np.asarray(result.x) / units


@pytest.mark.parametrize(
    "name, x0, units",
    [
        ("decay", (0.5, 2), (2e6, 1e-9)),
        ("decay", (2, 0), (1e-4, 1e-7)),
        ("decay", (0, 0), (1e5, 1e3)),
        ("banana", (-1.2, 1), (1e-12, 1e12)),
        ("banana", (1e-8, 1e-8), (1, 1)),
        ("saturating", (0.7, 1.2), (4e-16, 4e-16)),
        ("NaN outside", (1.003, 0.998), (1, 1)),
        ("wall outside", (1.003, 0.998), (1, 1e6)),
        ("on an edge", (2, 3), (1, 1e-5)),
    ],
)
def test_units_starts_and_failures_do_not_matter(name, x0, units):
    result, x = run(name, x0, units)
    solved = np.abs(x - 1).max(axis=1) < 2e-3
    assert solved.mean() > 0.9 and np.mean(result.converged[solved]) > 0.8
    assert not np.any(result.converged & ~solved)


def test_noise_does_not_shrink_the_search():
    result, _ = run("bowl", (1e-6, 1e-6), noise=0.1)
    assert np.median(np.sum((result.estimate - 1) ** 2, axis=1)) < 0.02
    assert not result.converged.any()


def test_a_search_that_is_still_moving_has_not_converged():
    result, _ = run("banana", (-1.2, 1), max_evals=150)
    assert result.success.all() and not result.converged.any()
    assert f"{COUNT} succeeded and 0 converged" in repr(result)
    assert run("banana", (-1.2, 1), target=1.0)[0].converged.all()


def test_a_constant_gives_the_start_back():
    result, x = run("constant", (0.25, 0.5), bound=1.0, max_evals=300)
    assert (result.status == Status.FLAT).all() and not result.converged.any()
    assert_array_equal(x, [[0.25, 0.5]] * COUNT)


def test_a_run_that_follows_a_ridge_does_not_end_the_search():
    result, _ = run("ridge", (1, 1.01), max_evals=20_000)
    assert result.success.all() and result.fun.max() < 1e-6


@pytest.mark.parametrize("sigma", [None, 1e-3])
def test_the_first_point_is_x0_and_a_given_sigma_is_respected(sigma):
    method = bj.adaptive(sigma=sigma)
    points, _ = method.ask(method.init(0, np.float32([50, 60])))
    assert_array_equal(points[0], [50, 60])
    assert (np.ptp(points, axis=0).max() < 0.01) == (sigma is not None)


def test_ask_and_tell_find_the_scales_from_points_in_any_order():
    method, units = bj.adaptive(), np.float32([1e-7, 1e5])
    state = method.init(0, np.float32([0, 3e5]))
    for _ in range(50):
        points, state = method.ask(state)
        points = np.asarray(points)[::-1]
        state = method.tell(state, points, np.sum((points / units - 1) ** 2, axis=1))
    assert_allclose(method.estimate(state) / units, 1, atol=1e-3)


def test_in_many_dimensions_the_start_tells_units_apart():
    """Above 100 dimensions no scales are measured, so the widths come from x0 alone."""
    units = np.where(np.arange(400) % 2, 1e-6, 1e6).astype("float32")
    result = bj.minimize(lambda x: bowl(x / units), 3 * units, max_evals=4000)
    errors = (np.asarray(result.x) / units - 1).reshape(-1, 2) ** 2
    assert (errors.mean(axis=0) < 0.6 * 4).all()  # Each kind of axis began at 4.


WAVELENGTHS = np.linspace(5885, 5895, 90, dtype="float32")
DOSES = np.geomspace(1e-11, 1e-6, 14, dtype="float32")


def absorption(p):
    return p[0] - p[1] / (1 + ((WAVELENGTHS - p[2]) / 0.4) ** 2)


def binding(p):
    return p[0] * DOSES / (DOSES + p[1]) + p[2]


def misfit(p, which, data):
    return jax.lax.switch(
        which,
        [lambda f=f: jnp.sum((f(p) - f(data)) ** 2) for f in (absorption, binding)],
    )


def test_a_narrow_line_far_from_zero_and_a_tiny_answer_beside_a_bound():
    truths = np.float32([[1, 0.6, 5890], [55, 2e-9, 0]])
    guesses = np.float32([[1.2, 0.4, 5890.3], [90, 0, 0]])
    args = np.arange(2), truths
    fits = bj.minimize_many(misfit, guesses, args=args, in_axes=0, bounds=(0, np.inf))
    assert fits.converged.all()
    assert_allclose(fits.x[:, :2], truths[:, :2], 1e-3)
    assert_allclose(fits.x[:, 2], truths[:, 2], atol=5e-3)


@pytest.mark.parametrize("x0", [(1e-30, 3), (-1, -1), (4, 4)])
def test_a_start_that_is_tiny_by_accident_or_in_a_corner(x0):
    result, x = run("bowl", x0, bound=4.0)
    assert result.converged.all()
    assert_allclose(x, 1, atol=1e-5)


def test_a_black_box_that_computes_in_float32_under_a_large_constant():
    result = bj.minimize_blackbox(
        lambda x: np.float32(1e3) + np.float32(rosenbrock(np.float32(x))),
        [-1.2, 1],
        max_evals=600,
    )
    assert result.fun <= 1000.0002
