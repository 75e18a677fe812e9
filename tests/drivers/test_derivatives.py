"""Derivatives of a minimum, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import barycenter_jax as bj

ONCE = {"method": bj.adaptive(restarts=0)}
MODES = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
TIMES = np.linspace(0, 4, 20)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def rtol(request):
    with jax.enable_x64(request.param):
        yield 1e-6 if request.param else 1e-2


def of_cosh(a, **options):
    return bj.minimize(lambda x: jnp.cosh(x) - a * x, 0.0, **ONCE | options)


@MODES
@pytest.mark.long
def test_x_estimate_and_fun_follow_a_captured_value(mode, rtol):
    def parts(a):
        found = of_cosh(a)
        return jnp.stack([found.x, found.estimate, found.fun])

    assert_allclose(mode(parts)(2.0), [5**-0.5, 5**-0.5, -np.arcsinh(2)], rtol)


@pytest.mark.long
def test_second_derivatives_are_right(rtol):
    assert_allclose(jax.hessian(lambda a: of_cosh(a).x)(2.0), -2 * 5**-1.5, rtol)
    assert_allclose(jax.hessian(lambda a: of_cosh(a).fun)(2.0), -(5**-0.5), rtol)


@MODES
@pytest.mark.long
def test_a_fit_in_mixed_units_has_the_true_hessian(mode, rtol):
    """Its residuals are large, so Gauss and Newton's Hessian would be off by a tenth."""
    data = jnp.asarray(3e6 * np.exp(-0.7 * TIMES) + 1e6 * np.cos(2 * TIMES))

    def residuals(p, y):
        return p["counts"] * jnp.exp(-1e5 * p["rate"] * TIMES) - y

    def rate(y):
        start = {"counts": 1e6, "rate": 1e-5}
        return bj.minimize(residuals, start, args=(y,), residuals=True, **ONCE).x[
            "rate"
        ]

    def exact(y):
        def misfit(k):
            shape = jnp.exp(-k * TIMES)
            return -((shape @ y) ** 2) / (shape @ shape)

        k = 1e5 * jax.lax.stop_gradient(rate(y))
        for _ in range(3):
            k = k - jax.grad(misfit)(k) / jax.hessian(misfit)(k)
        return 1e-5 * k

    expected = jax.grad(exact)(data)
    assert_allclose(mode(rate)(data), expected, atol=rtol * np.abs(expected).max())


@MODES
@pytest.mark.long
def test_an_active_bound_carries_x_along(mode, rtol):
    def answer(upper):
        fun = lambda x: (x[0] - 3) ** 2 + (x[1] - x[0] / 2) ** 2  # noqa: E731
        found = bj.minimize(fun, jnp.zeros(2), bounds=(None, upper), **ONCE)
        return jnp.append(found.x, found.fun)

    expected = [[1, 0], [0.5, 0], [-4, 0]]
    assert_allclose(mode(answer)(jnp.array([1.0, 9.0])), expected, atol=4 * rtol)


@MODES
@pytest.mark.parametrize("kind", ["constraints", "equalities"])
@pytest.mark.long
def test_the_lowest_point_of_a_disc_moves_with_its_radius_and_tilt(mode, kind, rtol):
    def answer(p):
        options = {kind: lambda x: x @ x - p[2] ** 2, "equality_tol": rtol / 10}
        found = bj.minimize(lambda x: p[:2] @ x, jnp.ones(2), **options, **ONCE)
        return jnp.append(found.x, found.fun)

    def exact(p):
        length = jnp.linalg.norm(p[:2])
        return -p[2] * jnp.append(p[:2] / length, length)

    p = jnp.array([3.0, 4.0, 2.0])
    assert_allclose(mode(answer)(p), mode(exact)(p), atol=5 * rtol)


@pytest.mark.long
def test_a_constraint_that_is_near_but_slack_and_an_integer_hold_nothing(rtol):
    def answer(a):
        limit = {"constraints": lambda x: x[0] - 1.005, "integers": [False, True]}
        fun = lambda x: (x[0] - a) ** 2 + (x[1] - 2.2 * a) ** 2  # noqa: E731
        return bj.minimize(fun, jnp.zeros(2), **limit, **ONCE).x

    assert_allclose(jax.jacfwd(answer)(1.0), [1, 0], atol=rtol)


@MODES
@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x, a: jnp.abs(x - a).sum(), {}),
        (lambda x, a: (x - a) @ (x - a) + 5 * jnp.abs(x).sum(), {}),
        (lambda x, a: (x.sum() - a) ** 2, {}),
        (lambda x, a: jnp.floor(9 * jnp.abs(x - a)).sum(), {}),
        (lambda x, a: (x - a) @ (x - a), {"max_evals": 5}),
        (
            lambda x, a, key: (x - a) @ (x - a) + jax.random.normal(key) / 99,
            {"stochastic": True, "max_evals": 300},
        ),
    ],
    ids=["kink", "lasso", "level valley", "steps", "unfinished", "noise"],
)
@pytest.mark.long
def test_where_the_theorem_does_not_hold_the_derivative_is_nan(mode, fun, options):
    def answer(a):
        found = bj.minimize(fun, jnp.array([3.0, -4.0]), args=(a,), **ONCE, **options)
        return jnp.append(found.x, found.fun)

    assert np.isnan(mode(answer)(1.3)).all()


@pytest.mark.long
def test_the_start_and_stopped_data_get_zero_and_errors_get_nan():
    def fit(a, x0=0.0):
        return bj.minimize(lambda x: a * (x - 1) ** 2, x0, errors="chi2", **ONCE)

    assert jax.grad(lambda x0: fit(2.0, x0).x)(0.5) == 0
    assert jax.grad(lambda a: fit(jax.lax.stop_gradient(a)).fun)(2.0) == 0
    assert np.isnan(jax.grad(lambda a: fit(a).std)(2.0))


@pytest.mark.long
def test_a_failed_search_spoils_the_gradient_only_if_it_is_used():
    def total(a, used):
        found = bj.minimize_many(
            lambda x, weight: weight * jnp.abs(x - a) + (x - 2 * a) ** 2,
            jnp.zeros(3),
            args=(jnp.array([0.0, 0.1, 50.0]),),
            in_axes=0,
            **ONCE,
        )
        return found.x[:used].sum()

    assert_allclose(jax.grad(total)(1.0, 2), 4, 1e-3)
    assert np.isnan(jax.grad(total)(1.0, 3))


@pytest.mark.long
def test_an_edited_custom_rule_is_used():
    def slope(rule):
        shift = jax.custom_jvp(lambda a: a + 1)
        shift.defjvp(rule)
        fun = lambda x, a: (x - shift(a)) ** 2  # noqa: E731
        return jax.grad(lambda a: bj.minimize(fun, 0.0, args=(a,), **ONCE).x)(1.0)

    assert_allclose(slope(lambda a, t: (a[0] + 1, t[0])), 1, 1e-3)
    assert_allclose(slope(lambda a, t: (a[0] + 1, 3 * t[0])), 3, 1e-3)


@pytest.mark.parametrize("order", ["vmap(grad)", "grad(vmap)"])
@pytest.mark.long
def test_it_works_under_jit_and_vmap(order):
    def x(a):
        return of_cosh(a, method=bj.classic(nu=3e4, sigma=0.05), max_evals=3000).x

    mapped = {
        "vmap(grad)": jax.vmap(jax.grad(x)),
        "grad(vmap)": jax.grad(lambda a: jax.vmap(x)(a).sum()),
    }
    a = jnp.array([0.5, 1.0, 2.0])
    assert_allclose(jax.jit(mapped[order])(a), (1 + a**2) ** -0.5, 1e-2)
