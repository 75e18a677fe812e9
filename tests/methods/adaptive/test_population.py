"""Each part of the self-tuning search, against a closed form or a peer."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from barycenter_jax import sampling
from barycenter_jax.methods.adaptive.population import (
    curiosity,
    noise,
    selection,
    shape,
    stagnation,
    step_size,
)

select = jax.jit(selection.weigh_population)


def column(*numbers):
    return np.float32(numbers)[:, None]


@pytest.fixture(scope="module")
def draws():
    stream = sampling.stream(sampling.key_data(np.arange(20_000)).T)
    return np.asarray(
        jax.jit(curiosity.normals, static_argnums=(3, 4, 5))(
            stream, 0, np.arange(6), 6, 3, True
        )
    )


def test_curiosity_is_mirrored_orthogonal_and_still_normal(draws):
    assert_array_equal(draws[1::2], -draws[::2])
    assert np.quantile(abs(np.sum(draws[0] * draws[4], axis=0)), 0.999) < 1e-3
    assert stats.kstest(draws[4, 1], "norm").pvalue > 1e-3
    assert stats.kstest(np.sum(draws[4] ** 2, axis=0), "chi2", (3,)).pvalue > 1e-3


@pytest.mark.parametrize("count", [10, 100])
def test_selection_has_the_effective_size_and_ranks(count):
    values = np.random.default_rng(0).random(count).astype("float32")
    values[:3] = 1e30, values[-1], np.nan
    seen = select(values[:, None])
    assert seen.size[0] == pytest.approx(0.28 * count + 0.7, rel=0.01)
    assert_array_equal(
        seen.ranks[:, 0], np.nan_to_num(stats.rankdata(values, nan_policy="omit"))
    )
    assert seen.weights[2] == 0 and seen.penalties.argmax() == 2
    assert seen.penalties[values < np.nanmedian(values)].sum() == 0


def test_blind_selection_leaves_a_heavy_runs_steps_standard(draws):
    weights = np.random.default_rng(0).permuted(
        np.tile(column(0.5, 0.3, 0.2, 0, 0, 0), 20_000), axis=0
    )
    step = np.sum(weights[:, None] * draws, axis=0)
    standard = step_size.standardized(step, draws.sum(axis=0), 1 / 0.38, 6, 1e6)
    squares = np.mean(np.square(standard), axis=0)
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)
    assert abs(np.mean(step**2) / 0.38 - 1) > 4 * stats.sem(squares)


def test_step_size_grows_on_a_straight_path_and_shrinks_on_a_zigzag():
    path, one = jnp.ones((4, 1)), jnp.ones(1)
    step = step_size.StepSize(one, path)
    # CMA-ES's rule in 4 dimensions, with an effective size of 3.
    rate, blind = 5 / 12, stats.chi(4).mean()
    for sign in 1, -1:
        length = 2 * abs(1 - rate + sign * (rate * (2 - rate)) ** 0.5)
        expected = np.exp(rate / (1 + rate) * (length / blind - 1))
        assert step.adapt(sign * path, 3 * one, one).sigma == pytest.approx(
            expected, 1e-5
        )


def test_shape_update_is_the_covariance_update_to_first_order():
    random, rate = np.random.default_rng(0), 2e-3
    factor, z, path = (
        random.normal(size=(3, 3)),
        random.normal(size=(5, 3)),
        random.normal(size=3),
    )
    weights = np.array([0.6, 0.4, 0, -0.1, -0.2])
    lane = lambda x: jnp.asarray(x)[..., None]  # noqa: E731
    full = shape.Full(lane(factor), lane(path))
    sums = full.moments(*map(lane, (z, z @ factor, weights)))
    rates = shape.Rates(*map(lane, (0.0, rate, rate, 0.0, 0.0)))
    new, scale = full.adapt(lane(path), sums, rates)
    new = np.asarray(new.factor * scale, float)[..., 0]
    spread = (z.T * weights) @ z
    change = np.outer(path, path) + spread - (1 + np.trace(spread) / 3) * np.eye(3)
    assert_allclose(
        (new.T @ new - factor.T @ factor) / rate, factor.T @ change @ factor, atol=0.02
    )


def test_a_low_rank_shape_is_linear_in_size_and_matches_its_matrix():
    assert isinstance(shape.round_like(jnp.ones((200, 1))), shape.Full)
    ball, random = (
        shape.round_like(jnp.ones((201, 1), "float32")),
        np.random.default_rng(0),
    )
    assert sum(x.size for x in jax.tree.leaves(ball)) < 8 * 201
    diagonal, lengths = random.uniform(1, 2, 201), np.array([9, 5, 2, 1])
    form = replace(ball, diagonal=column(*diagonal), lengths=column(*lengths))
    axes, z = (
        np.asarray(ball.axes[..., 0]),
        random.normal(size=(3, 201, 1)).astype("float32"),
    )
    factor = (np.eye(201) + axes.T * (lengths - 1) @ axes) * diagonal
    assert_allclose(form.color(z)[..., 0], z[..., 0] @ factor, atol=1e-4)
    assert_allclose(form.whiten(form.color(z)), z, atol=1e-4)
    assert_allclose(form.deviations()[:, 0], np.linalg.norm(factor, axis=0), 1e-5)


@pytest.mark.parametrize(
    "level, width, sigma, record, expected",
    [
        (lambda n: -n, 1, 1, np.inf, "is_fast"),
        (lambda n: 5, 1, 1, np.inf, "stalled"),
        (lambda n: 5, 0, 1e-3, np.inf, "converged"),
        (lambda n: 5 - n / 1e4, 2e-3, 1e-2, 1, "outdone"),
    ],
)
def test_stagnation_tells_the_cases_apart(level, width, sigma, record, expected):
    state, sigma = (
        stagnation.Stagnation.begin(jnp.ones(1, "float32")),
        jnp.full(1, sigma, "float32"),
    )
    for n in range(10):
        seen = select(level(n) + width * column(0, 0.3, 0.6, 1, 2, 3))
        pace = stagnation.Pace(2, 5, np.finfo(np.float32).eps)
        state, found = state.observe(seen, sigma, 1e-7, record, pace)
    assert [name for name, flag in found._asdict().items() if flag] == [expected]


@pytest.mark.parametrize(
    "ranks, goes_on, grows",
    [((1, 5), True, True), ((2, 3), True, False), ((1.5, 1.5), False, False)],
)
def test_reevaluations_measure_noise(ranks, goes_on, grows):
    reevaluations = noise.find_reevaluations(
        column(0, 2, 0), column(ranks[0], 4, ranks[1])
    )
    probing, lift = noise.respond(reevaluations, jnp.array([True]), 6, jnp.ones(1))
    assert (probing.item(), lift.item() > 1) == (goes_on, grows)
