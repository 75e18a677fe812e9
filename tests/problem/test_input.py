"""Input as people have it. Nothing is silently frozen, stale, wrapped or narrowed."""

import array
import decimal
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import barycenter_jax as bj
from barycenter_jax.problem.bounds import make_box
from barycenter_jax.problem.space import Space

METHOD = bj.classic(nu=100.0, sigma=lambda n: 0.5 * 0.99**n, forgetting=0.9)
narrow = pytest.mark.skipif(jax.config.jax_enable_x64, reason="needs float32")


def sides(x0, bounds):
    box = make_box(Space.of(x0)[0], bounds)
    return np.array([box.lower, box.upper], float)


@pytest.mark.parametrize(
    "bounds",
    [
        ([2, None], [None, 5]),
        (np.array([2, None]), (np.inf, 5)),
        optimize.Bounds([2, -np.inf], [np.inf, 5]),
    ],
)
def test_spellings_of_bounds(bounds):
    assert_array_equal(sides([3.0, 3.0], bounds), [[2, -np.inf], [np.inf, 5]])


def test_two_pairs_are_read_in_the_one_valid_way_or_refused():
    x0 = [1.0, 1.0]
    with pytest.raises(
        ValueError, match=r"\(\(0, 1\), \(2, 9\)\).*\(\(0, 2\), \(1, 9\)\)"
    ):
        sides(x0, [(0, 1), (2, 9)])
    assert_array_equal(sides(x0, ((0, 1), (2, 9))), [[0, 1], [2, 9]])
    assert_array_equal(sides(x0, [(0, 9), (-2, 2)]), [[0, -2], [9, 2]])
    assert_array_equal(sides(x0, [(1, 0), (2, 9)]), [[1, 0], [2, 9]])
    assert_array_equal(sides(x0, [(0, 1), (1, 9)]), [[0, 1], [1, 9]])
    with pytest.raises(ValueError, match="zip"):
        sides(np.ones(3), [(0, 1)] * 3)


@pytest.mark.long
def test_bounds_round_inward_and_a_start_may_lie_on_one():
    lower = np.append(np.random.default_rng(0).normal(size=50), [1e-300, -1e300])
    found = sides(np.zeros(52, "float32"), (lower, lower + 1e300))
    assert np.all(found[0] >= lower) and found[0, 50] > 1e-38
    assert_allclose(found[0, :50], lower[:50], 2e-7)
    for x0 in np.float32([1e-4]), [1e-4]:
        result = bj.minimize(jnp.sum, x0, bounds=(1e-4, 1), method=METHOD, history=True)
        assert np.nanmin(np.asarray(result.history.points, float)) >= 1e-4


@pytest.mark.parametrize("driver", [bj.minimize, bj.minimize_blackbox])
@pytest.mark.long
def test_labels_are_kept_and_matched(driver):
    def fun(p, goal):
        return ((p["rates"] - goal) ** 2).sum() + (p["gain"] - p["rates"]["b"]) ** 2

    result = driver(
        fun,
        {"rates": pd.Series({"a": 0, "b": 0}), "gain": 0.0},
        args=(pd.Series({"b": 2.0, "a": 1.0}),),
        bounds=(None, {"rates": pd.Series({"b": 9, "a": 0.5}), "gain": None}),
        method=METHOD,
        max_evals=600,
        history=True,
    )
    assert result.x["rates"].to_dict() == pytest.approx({"a": 0.5, "b": 2}, abs=0.02)
    assert list(result.history.points["rates"].columns) == ["a", "b"]
    assert "'a':" in repr(result)


def test_other_labels_are_an_error():
    with pytest.raises(ValueError, match="lower of bounds must have the labels"):
        sides(pd.Series({"a": 0.0}), (pd.Series({"c": 0.0}), 1))


def test_the_formula_and_tell_match_values_to_points_by_label():
    points = pd.DataFrame({"a": [0.0, 2.0], "b": [1.0, 5.0]}, ["p", "q"])
    values = pd.Series({"q": 0.0, "p": 100.0})
    assert bj.barycenter(points, values, 1).to_dict() == {"a": 2, "b": 5}
    assert bj.weights(values, 1)["q"] == 1
    state = METHOD.tell(METHOD.init(0, pd.Series({"b": 0.0, "a": 0.0})), points, values)
    assert METHOD.estimate(state).to_dict() == {"a": 2, "b": 5}
    assert list(METHOD.ask(state)[0].columns) == ["b", "a"]


@pytest.mark.parametrize(
    "leaf",
    [
        array.array("d", [1]),
        np.array([1.0], object),
        decimal.Decimal(1),
        pd.Index([1.0]),
    ],
)
def test_other_holders_of_floats_are_searched(leaf):
    assert Space.of({"leaf": leaf, "b": np.zeros(1)})[0].dimension == 2


def test_floats_that_cannot_be_searched_are_refused():
    with pytest.raises(TypeError, match="floats inside a SimpleNamespace"):
        Space.of({"leaf": types.SimpleNamespace(rate=0.1), "b": 0.0})


def test_a_changed_object_is_read_again_and_compiles_nothing(no_compiles):
    def fun(x, settings):
        return jnp.sum((x - settings.centre) ** 2)

    def run():
        return bj.minimize(fun, [0.0], args=(settings,), method=METHOD, max_evals=600).x

    settings = types.SimpleNamespace(centre=np.ones(1))
    assert_allclose(run(), 1, atol=0.02)
    settings.centre += 1
    with no_compiles():
        again = run()
    assert_allclose(again, 2, atol=0.02)


@narrow
@pytest.mark.parametrize(
    "argument", [np.array([3 * 10**9]), np.array([1e50]), 1e-60, 2**40]
)
def test_arguments_that_32_bits_would_ruin_arrive_whole(argument):
    found = bj.minimize(
        lambda x, a: 0 * x + a, jnp.ones(()), args=(argument,), max_evals=1
    )
    assert found.fun == argument


@pytest.mark.parametrize("offset", [1e9 + 0.5, 3 * 10**9, -(2**60)])
def test_wide_values_lose_nothing_to_an_offset(offset):
    points, rises = np.arange(4.0), np.array([3, 0, 1, 2])
    expected, values = special.softmax(-rises) @ points, offset + rises
    assert np.dot(bj.weights(values, 1), points) == pytest.approx(expected, 1e-6)
    method, state = bj.classic(), bj.classic().init(0, np.float32(0))
    for row in range(4):
        state = method.tell(state, points[row, None], values[row, None])
    assert method.estimate(state) == pytest.approx(expected, 1e-5)
    if abs(offset) < 2**40:
        halves = (bj.summarize(points[k::2], values[k::2], 1) for k in (0, 1))
        assert bj.merge(*halves).estimate == pytest.approx(expected, 1e-4)


@pytest.mark.slow
def test_told_values_may_fall_from_far_above_to_far_below_their_offset():
    method = bj.adaptive()
    state = method.init(0, np.float32([3, 3]))
    for _ in range(80):
        points, state = method.ask(state)
        state = method.tell(
            state, points, 1e9 + 1e6 * np.sum(np.asarray(points, float) ** 2, 1)
        )
    assert_allclose(method.estimate(state), 0, atol=1e-4)
