"""Integers and categories."""

import itertools

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import barycenter_jax as bj
from barycenter_jax.methods.adaptive.population import discrete
from barycenter_jax.methods.adaptive.population.discrete import Categories

COSTS = np.float32([3, 0.5, 2, 0, 1])
KINDS = {"integers": [False, True, True, False], "categories": [0, 0, 0, 5]}


def mixed(x, costs):
    is_whole = jnp.all(x[1:] == jnp.round(x[1:]))
    value = (x[0] - 0.3) ** 2 + (x[1] - 7.2) ** 2 + 1e-4 * (x[2] + 2) ** 2
    return jnp.where(is_whole, value + costs[x[3].astype(int)], -jnp.inf)


def run(costs, start, **options):
    starts = np.tile(np.float32([2, 0.4, 5, start]), (96, 1))
    return bj.minimize_many(mixed, starts, args=(costs,), **KINDS, **options)


@pytest.mark.slow
def test_even_an_integer_that_hardly_matters_does_not_freeze():
    result = run(COSTS, 0)
    assert_allclose(result.x, np.tile([0.3, 7, -2, 3], (96, 1)), atol=1e-3)
    assert result.x.dtype == np.float32 and np.mean(result.converged) > 0.8
    assert_array_equal(result.estimate[:, 1:], np.round(result.estimate[:, 1:]))


def test_the_numbering_of_categories_does_not_matter():
    order = np.array([3, 0, 2, 1, 4])
    first, second = (
        run(c, s, target=0.041, key=s).nfev for c, s in ((COSTS, 0), (COSTS[order], 1))
    )
    assert stats.ttest_ind(np.log(first), np.log(second)).pvalue > 0.01


def test_a_settled_run_changes_its_share_of_the_points():
    draws = discrete.least_deviation(7) * np.random.default_rng(0).normal(
        size=(40_000, 7)
    )
    assert np.round(draws).any(axis=1).mean() == pytest.approx(0.2, abs=4 * 0.4 / 200)


def test_categories_are_drawn_by_their_chances_and_move_to_the_barycenter():
    chances = np.float32([0.5, 0, 0.2, 0.3])
    categories = Categories(chances[None, :, None], (4,))
    normals = np.random.default_rng(0).normal(size=(40_000, 1, 1)).astype("float32")
    shares = np.bincount(np.ravel(categories.pick(normals)).astype(int)) / 40_000
    assert_allclose(shares, chances, atol=4 * 0.5 / 200)
    found = categories.barycenter(
        np.float32([[0.25], [0.75]]), np.float32([[[3]], [[2]]])
    )
    moved = categories.merge(found, jnp.ones(1), 1).chances
    assert_allclose(np.ravel(moved), (chances + np.array([0, 0, 0.75, 0.25])) / 2)


def test_a_black_box_is_not_called_twice_and_a_used_up_space_ends(tmp_path):
    seen, stops = [], [7]

    def search():
        def fun(x):
            if len(seen) in stops:
                raise KeyboardInterrupt(stops.pop())
            seen.append(tuple(x))
            return COSTS[int(x[1])] + (x[0] - 1.8) ** 2

        options = {
            "bounds": ([-1.5, 0], [3.9, 9]),
            "integers": True,
            "categories": [0, 5],
        }
        return bj.minimize_blackbox(
            fun, [-1.4, 0], checkpoint=tmp_path / "run", **options
        )

    with pytest.raises(KeyboardInterrupt):
        search()
    result = search()
    assert seen[0] == (-1, 0) and sorted(seen) == list(
        itertools.product(range(-1, 4), range(5))
    )
    assert (result.nfev, result.status, result.converged) == (
        25,
        bj.Status.CONVERGED,
        True,
    )
    assert_array_equal(result.x, [2, 3])
    chex.assert_trees_all_equal(search().x, result.x)
    assert len(seen) == 25


@pytest.mark.parametrize("solve", [bj.minimize, bj.minimize_blackbox])
def test_all_variables_may_be_categories(solve):
    table = jnp.stack([COSTS, COSTS[::-1], np.roll(COSTS, 1)])
    result = solve(
        lambda x: table[np.arange(3), x.astype(int)].sum(),
        np.zeros(3),
        categories=5,
        target=0,
    )
    assert_array_equal(result.x, [3, 1, 4])
    assert result.estimate.shape == (3,)


@pytest.mark.slow
def test_classic_rounds_its_test_points():
    options = {"method": bj.classic(), "integers": [True, False], "history": True}
    points = bj.minimize(
        jnp.linalg.norm, [2.4, 2.4], max_evals=50, **options
    ).history.points
    assert_array_equal(np.all(points == np.round(points), axis=0), [True, False])


@pytest.mark.parametrize(
    "x0, options, words",
    [
        (0.5, {"integers": True, "bounds": (0.2, 0.8)}, "no integer"),
        (4.0, {"categories": 4}, "categories 0 to 3"),
        (0.0, {"categories": 2.5}, "categories"),
        ([0.0, 0.0], {"integers": [True] * 3}, "integers"),
        (np.float32(1e9), {"integers": True}, "neighbours"),
    ],
)
def test_what_cannot_be_whole_is_named(x0, options, words):
    with pytest.raises(ValueError, match=words):
        bj.minimize(jnp.sum, x0, **options)


@pytest.mark.slow
def test_most_runs_pack_the_best_knapsack():
    worth, weight = np.random.default_rng(1).uniform(1, 9, (2, 11))
    choices = np.array(list(itertools.product((0, 1), repeat=11)))
    result = bj.minimize_many(
        lambda x: -x @ worth,
        np.zeros((64, 11)),
        bounds=(0, 1),
        integers=True,
        constraints=lambda x: x @ weight - 22,
        max_evals=3000,
    )
    best = (choices @ worth)[choices @ weight <= 22].max()
    assert np.mean(-result.fun > best - 1e-3) > 0.85
