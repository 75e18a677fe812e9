import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import barycenter_jax as bj

POINTS = np.array([[1, 2], [3, 1], [2, 4], [0.5, 0.5]], np.float32)
VALUES = np.array([1, 0.5, 2, 3], np.float32)
N = 6

points = arrays(np.float32, (N, 2), elements=st.floats(0, 128, width=32))
# Eighths stay exact when they are shifted.
values = arrays(np.int32, N, elements=st.integers(-400, 400)).map(
    lambda v: np.float32(v / 8)
)
nus = st.floats(0.01, 20)
barycenter, summarize = jax.jit(bj.barycenter), jax.jit(bj.summarize)


def exact(points, values, nu, forgetting=1):
    with mpmath.workdps(50):
        w = [
            mpmath.exp(-nu * mpmath.mpf(float(f))) * forgetting ** (len(values) - 1 - i)
            for i, f in enumerate(values)
        ]
        eta = [
            mpmath.fdot(w, map(float, column)) / mpmath.fsum(w) for column in points.T
        ]
        return np.array(eta, complex)


def one_by_one(points, values, nu, order, **options):
    first, *rest = (summarize(points[[i]], values[[i]], nu) for i in order)
    for summary in rest:
        first = bj.merge(first, summary, **options)
    return first


@pytest.mark.parametrize(
    "nu, expected",
    [(2, [2.436683300, 1.360762472]), (2 + 3j, [2.825376380, 1.074080074])],
)
@pytest.mark.long
def test_reference_values(nu, expected):
    assert_allclose(bj.barycenter(POINTS.tolist(), VALUES.tolist(), nu), expected, 1e-6)
    assert_allclose(
        one_by_one(POINTS, VALUES, nu, [3, 0, 2, 1]).estimate, expected, 1e-6
    )
    assert_allclose(abs(np.dot(bj.weights(VALUES, nu), POINTS)), expected, 1e-6)


@given(points, values, nus, st.permutations(range(N)))
def test_batch_recursive_and_merged_agree(points, values, nu, order):
    expected = exact(points, values, nu).real
    halves = [summarize(points[i], values[i], nu) for i in (order[:3], order[3:])]
    for estimate in (
        barycenter(points, values, nu),
        one_by_one(points, values, nu, order).estimate,
        bj.merge(*halves).estimate,
        bj.merge(*halves[::-1]).estimate,
    ):
        assert_allclose(estimate, expected, atol=2e-4)


@given(points, values, nus, st.floats(0, 6.3))
def test_estimate_is_in_the_convex_hull(points, values, nu, angle):
    direction = np.array([np.cos(angle), np.sin(angle)])
    assert (
        np.dot(barycenter(points, values, nu), direction)
        <= (points @ direction).max() + 1e-4
    )


@given(points, values, nus, st.sampled_from([1e6, -1e6, 17]))
def test_shifting_the_values_changes_nothing(points, values, nu, shift):
    shifted = barycenter(points, values + np.float32(shift), nu)
    assert_array_equal(shifted, barycenter(points, values, nu))


@pytest.mark.parametrize("nu", [2.0, 2 + 1j])
def test_forgetting(nu):
    expected = abs(exact(POINTS, VALUES, nu, 0.5))
    assert_allclose(bj.barycenter(POINTS, VALUES, nu, forgetting=0.5), expected, 1e-5)
    merged = one_by_one(POINTS, VALUES, nu, range(4), forgetting=0.5)
    assert_allclose(merged.estimate, expected, 1e-5)


def test_forgetting_outlasts_underflow():
    # exp(-200) against 0.5^n: the old point rules until n = 289, and then yields.
    def step(summary, _):
        new = bj.summarize(jnp.ones(1, "float32"), jnp.full(1, 200, "float32"), 1.0)
        summary = bj.merge(summary, new, forgetting=0.5)
        return summary, summary.estimate

    old = bj.summarize(jnp.zeros(1, "float32"), jnp.zeros(1, "float32"), 1.0)
    _, path = jax.lax.scan(step, old, length=400)
    assert path[270] < 1e-3 and path[310] > 0.999


@pytest.mark.slow
def test_ten_million_points_in_float32():
    random = np.random.default_rng(0)
    x = (1000 + random.standard_normal((10_000, 1000, 1))).astype(np.float32)
    x += np.linspace(0, 1, 10_000, dtype=np.float32)[:, None, None]
    f = random.standard_normal((10_000, 1000)).astype(np.float32)

    def add(total, chunk):
        return bj.merge(total, bj.summarize(*chunk, 1.0)), None

    total, _ = jax.lax.scan(add, bj.summarize(x[0], f[0], 1.0), (x[1:], f[1:]))
    expected = np.average(
        x.ravel().astype(float), weights=np.exp(-f.ravel().astype(float))
    )
    assert total.estimate.dtype == np.float32
    assert abs(float(total.estimate[0]) - expected) < 1e-4 * x.std()


def test_gradients_match_the_closed_form_despite_failures():
    x, f = np.append(POINTS[:, 0], [np.nan, 1]), np.append(VALUES, [np.nan, np.inf])
    by_x, by_f, by_nu = jax.jit(jax.grad(bj.barycenter, (0, 1, 2)))(x, f, 2.0)
    p = np.exp(-2 * VALUES) / np.exp(-2 * VALUES).sum()
    pull = p * (x[:4] - p @ x[:4])
    assert_allclose(by_x, [*p, 0, 0], atol=1e-6)
    assert_allclose(by_f, [*(-2 * pull), 0, 0], atol=1e-6)
    assert_allclose(by_nu, -pull @ VALUES, atol=1e-6)


def test_gradient_through_a_merge_of_single_points():
    def merged(f):
        return bj.merge(
            *(bj.summarize(POINTS[[i], 0], f[i : i + 1], 2.0) for i in (0, 1))
        ).estimate

    tied = jax.jit(jax.grad(merged))(jnp.ones(2))
    assert_allclose(tied, [1, -1], 1e-6)


def test_pytrees_dtypes_and_vmap():
    tree = {"a": POINTS[:, 0].astype(jnp.bfloat16), "b": POINTS[:, 1:]}
    stacked = jax.vmap(lambda nu: bj.summarize(tree, VALUES, nu))(
        jnp.array([1.0, 2.0, 3.0])
    )
    estimate = bj.merge(stacked, stacked).estimate
    assert (estimate["a"].dtype, estimate["b"].dtype) == (jnp.bfloat16, np.float32)
    assert_allclose(estimate["b"][1], [1.360762472], 1e-6)


@pytest.mark.parametrize(
    "values, nu, expected",
    [
        ([1e30, 2e30, 1e30, 3e38], 1e10, [0.5, 0, 0.5, 0]),
        ([-3e38, 3e38, 0, 0], 1 + 1j, [1, 0, 0, 0]),
        ([np.nan, 1, np.inf, 1], 1, [0, 0.5, 0, 0.5]),
        ([-np.inf, 0, -np.inf, np.nan], 1, [0.5, 0, 0.5, 0]),
        ([7, 7, 7, 7], 5, [0.25] * 4),
    ],
)
def test_odd_values(values, nu, expected):
    values = np.float32(values)
    points = np.where(np.array(expected)[:, None] > 0, POINTS, np.nan)
    assert_allclose(bj.weights(values, nu), expected)
    assert_allclose(bj.barycenter(points, values, nu), expected @ POINTS)
    points = np.where((values < np.inf)[:, None], POINTS, np.float32(np.nan))
    assert_allclose(
        one_by_one(points, values, nu, range(4)).estimate, expected @ POINTS
    )


def test_float64_values_keep_their_differences():
    assert_allclose(bj.weights([1e9, 1e9 + np.log(3)], 1), [0.75, 0.25], 1e-6)


def test_no_finite_value_gives_nan_and_merges_as_empty():
    empty, full = (
        bj.summarize(POINTS, VALUES * np.nan, 2),
        bj.summarize(POINTS, VALUES, 2),
    )
    assert (
        np.isnan(empty.estimate).all()
        and np.isnan(bj.merge(empty, empty).estimate).all()
    )
    assert_array_equal(bj.merge(empty, full).estimate, full.estimate)
    assert_array_equal(bj.merge(full, empty).estimate, full.estimate)


def test_complex_nu_never_mirrors():
    eta = exact(POINTS - 2, VALUES, 2 + 3j)
    with pytest.raises(ValueError, match="origin"):
        bj.barycenter(POINTS - 2, VALUES, 2 + 3j)
    assert np.isnan(barycenter(POINTS - 2, VALUES, 2 + 3j)).all()
    for origin, expected in (
        (-5, abs(eta + 5) - 5),
        (-1e9, eta.real),
        (-np.inf, eta.real),
    ):
        assert_allclose(
            barycenter(POINTS - 2, VALUES, 2 + 3j, origin=origin), expected, 1e-5
        )


def test_weights_that_cancel_still_merge():
    values = np.float32([0, 1, 0.3, 0.6])
    nu = 1e-6 + np.pi * 1j
    assert summarize(POINTS[:2], values[:2], nu).coherence < 1e-5
    merged = one_by_one(POINTS, values, nu, range(4))
    assert_allclose(merged.estimate, abs(exact(POINTS, values, nu)), 1e-4)


@pytest.mark.parametrize("nu", [2.0, 2 + 3j])
def test_merge_across_a_vmap_axis(nu):
    def share(x, f):
        return bj.merge_across(bj.summarize(x, f, nu), "shares").estimate

    x = np.append(POINTS, POINTS[:2], axis=0).reshape(3, 2, 2)
    f = np.append(VALUES, np.float32([np.nan, np.inf])).reshape(3, 2)
    found = jax.jit(jax.vmap(share, axis_name="shares"))(x, f)
    assert_allclose(found, [abs(exact(POINTS, VALUES, nu))] * 3, 1e-5)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_choose_nu_meets_the_size_at_any_scale_and_despite_outliers(scale):
    values = np.append(scale * np.random.default_rng(0).random(20), [1e38, np.nan])
    for size in 1.5, 6, 19:
        nu = float(bj.choose_nu(values, size))
        w = np.exp(-nu * (values[:-1] - values[:-1].min()))
        assert w.sum() ** 2 / (w @ w) == pytest.approx(size, 1e-3)
    assert bj.choose_nu(np.ones(22), 3) == 1


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: bj.barycenter(POINTS, VALUES, 0), ValueError, "nu"),
        (lambda: bj.barycenter(POINTS, VALUES, -1 + 1j), ValueError, "nu"),
        (lambda: bj.barycenter(POINTS, VALUES, "1"), TypeError, "nu"),
        (lambda: bj.barycenter(POINTS, VALUES[:3], 1), ValueError, "points"),
        (lambda: bj.weights(POINTS, 1), ValueError, "values"),
        (lambda: bj.weights(VALUES, 1, forgetting=0), ValueError, "forgetting"),
        (lambda: bj.choose_nu(VALUES, 5), ValueError, "effective_size"),
        (
            lambda: bj.merge(*(bj.summarize(POINTS, VALUES, nu) for nu in (1, 2))),
            ValueError,
            "same nu",
        ),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
