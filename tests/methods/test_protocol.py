"""What every method promises through ask and tell."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj

METHODS = {
    "classic": bj.classic(nu=30, sigma=0.3, population=6),
    "adaptive": bj.adaptive(sigma=0.3),
    "surrogate": bj.adaptive(sigma=0.3, surrogate=True, population=6),
}
X0, BOUNDS = {"a": np.float32(1), "b": np.float32([1])}, (-20, 20)
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def flat(points):
    return (
        np.column_stack([points["a"], points["b"]])
        if points["a"].ndim
        else np.hstack([points["a"], points["b"]])
    )


def tree(rows):
    rows = np.float32(rows)
    return {"a": rows[:, 0], "b": rows[:, 1:]}


def bowl(rows):
    return np.sum(np.float32(rows) ** 2, axis=1)


@each_method
@pytest.mark.slow
def test_results_may_come_late_and_out_of_order(method):
    state, waiting = method.init(0, X0, BOUNDS), []
    for _ in range(60):
        points, state = method.ask(state)
        waiting.append(flat(points)[::-1])
        if len(waiting) > 1:
            assert not np.array_equal(*waiting) or not bowl(waiting[0]).any()
            late = waiting.pop(0)
            state = method.tell(state, tree(late), bowl(late))
    assert np.linalg.norm(flat(method.estimate(state))) < 0.1
    assert method.status(state) == bj.Status.RUNNING


@each_method
@pytest.mark.slow
def test_an_excellent_foreign_point_is_followed(method):
    points, state = method.ask(method.init(0, X0, BOUNDS))
    state = method.tell(state, points, bowl(flat(points)))
    points, state = method.ask(state)
    told = np.append(flat(points)[1:], [[15, -15]], axis=0)
    state = method.tell(state, tree(told), np.append(bowl(told[:-1]), np.float32(-5)))
    assert_allclose(flat(method.estimate(state)), [15, -15], atol=1e-3)


@each_method
def test_failures_keep_the_estimate_and_widen_the_search(method):
    state = method.init(0, X0, BOUNDS)
    for _ in range(24):
        points, state = method.ask(state)
        state = method.tell(
            state, tree(flat(points) * np.nan), np.full(6, np.nan, "float32")
        )
    assert_array_equal(flat(method.estimate(state)), [1, 1])
    assert flat(points).std() > 1.5
    assert all(not np.isnan(leaf).any() for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize("name", ["classic", "adaptive"])
def test_equal_values_give_the_plain_mean(name):
    method, told = METHODS[name], 1 + np.random.default_rng(0).random((6, 2)) / 3
    state = method.tell(
        method.init(0, X0, BOUNDS), tree(told), np.full(6, 1e6, "float32")
    )
    assert_allclose(flat(method.estimate(state)), told.mean(axis=0), 1e-6)


def test_points_told_one_at_a_time_and_in_any_order_make_the_same_population():
    method = METHODS["adaptive"]
    points, start = method.ask(method.init(0, X0, (0.9, 1.2)))
    rows = flat(points)
    whole, single = method.tell(start, points, bowl(rows)), start
    for row in rows[::-1]:
        single = method.tell(single, tree([row]), bowl([row]))
    assert_allclose(flat(method.ask(single)[0]), flat(method.ask(whole)[0]), 1e-5)


def test_bad_tells_are_named():
    method = METHODS["classic"]
    points, state = method.ask(method.init(0, X0, BOUNDS))
    with pytest.raises(ValueError, match="points must have shape"):
        method.tell(state, points, np.zeros(5))
    with pytest.raises(ValueError, match="structure"):
        method.tell(state, flat(points), np.zeros(6))
    with pytest.raises(ValueError, match="values"):
        method.tell(state, points, np.zeros((6, 2)))


@pytest.mark.slow
def test_a_shape_that_has_overflowed_asks_for_no_nan():
    """The black box skips such a point at no cost, so it would never end."""
    method = bj.adaptive(sigma=1.0)
    state = jax.tree.map_with_path(
        lambda path, x: x * np.nan if "factor" in jax.tree_util.keystr(path) else x,
        method.init(0, np.ones(3)),
    )
    assert (method.ask(state)[0] == 1).all()
