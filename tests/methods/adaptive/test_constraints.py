"""Constraints, against optima that are known in closed form."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import barycenter_jax as bj
from barycenter_jax import Status

STARTS = np.random.default_rng(0).uniform(-4, 4, (48, 3)).astype("float32")

# Three constraints each, and the least sum of x that they allow.
CASES = {
    "ball": (lambda x: jnp.array([x @ x - 3, -1, -1]), -3),
    "vertex": (lambda x: jnp.array([[-2.0, 1, 0], [0, -2, 1], [1, 0, -2]]) @ x - 1, -3),
    "tiny": (lambda x: jnp.array([jnp.sum((x - 2) ** 2) - 3e-2, -1, -1]), 5.7),
    "pieces": (lambda x: jnp.array([1 - jnp.abs(x[0]), x @ x - 1.5, -1]), -2),
    "NaN outside": (
        lambda x: jnp.array(
            [jnp.sqrt(x @ x * jnp.where(x[0] > -2, 1, -1)) - 3**0.5, -1, -1]
        ),
        -3,
    ),
    "contradiction": (lambda x: jnp.array([x[0] + 1, 1 - x[0], -1]), np.nan),
}


def limits(x, index, scale):
    found = jax.lax.switch(
        index, [lambda x, f=f: f(x).astype(x.dtype) for f, _ in CASES.values()], x
    )
    return {"first": scale * found[0], "others": found[1:]}


def total(x, *_):
    return x.sum()


def run(name, scale=1.0, **options):
    args = list(CASES).index(name), scale
    return bj.minimize_many(
        total, STARTS, args=args, bounds=(-5, 5), constraints=limits, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CASES)[:-1])
def test_the_best_feasible_point_is_found_from_anywhere(name):
    result, (function, least) = run(name, max_evals=6000), CASES[name]
    assert_array_equal(result.violation, 0)
    assert (
        np.max(jax.vmap(function)(result.x)) < 1e-5 and result.fun.min() > least - 1e-4
    )
    assert np.mean(result.fun < least + 1e-3) > 0.8 and result.success.all()


@pytest.mark.slow
def test_constraints_that_contradict_end_as_infeasible():
    result = run("contradiction", target=1e9)
    assert (result.status == Status.INFEASIBLE).all() and not result.success.any()
    assert_allclose(result.violation, 1, atol=0.05)
    assert np.isfinite(result.estimate).all() and "violation" in repr(result.best())


def test_the_units_of_a_constraint_do_not_matter():
    plain, *scaled = (
        np.log(run("vertex", s, target=-2.999).nfev) for s in (1.0, 1e6, 1e-6)
    )
    assert all(stats.ttest_ind(plain, other).pvalue > 0.01 for other in scaled)


def on_a_sphere(x):
    return x.sum(), 0.5 - x[0], x @ x - 2.25


@pytest.mark.slow
@pytest.mark.parametrize("driver", [bj.minimize, bj.minimize_blackbox])
def test_fun_may_return_constraints_and_equalities(driver):
    result = driver(
        on_a_sphere, [3.0, 3, 3], constraints=True, equalities=True, history=True
    )
    assert_allclose(result.x, [0.5, -1, -1], atol=2e-2)
    values, points = result.history.values, result.history.points
    misses = np.maximum(
        0.5 - points[:, 0], abs(np.sum(points**2, axis=1) - 2.25) - 1e-4
    )
    assert_allclose(result.history.violations, np.maximum(misses, 0), atol=1e-4)
    assert result.fun == values[result.history.violations == 0].min()


def test_a_checkpoint_learns_the_number_of_constraints_after_failures(tmp_path):
    def search(stop, path):
        calls = []

        def fun(x):
            calls.append(x)
            if len(calls) == stop:
                raise KeyboardInterrupt
            if (x == 3).all():
                raise ArithmeticError
            return x @ x

        return bj.minimize_blackbox(
            fun,
            [3, 3],
            method=bj.classic(nu=5, population=3),
            bounds=(-3, 3),
            constraints=lambda x: [1 - x[0], 1 - x[1]],
            catch=ArithmeticError,
            max_evals=200,
            history=True,
            checkpoint=path,
        )

    for stop in 1, 2, 9:
        with pytest.raises(KeyboardInterrupt):
            search(stop, tmp_path / "run")
    chex.assert_trees_all_equal(result := search(0, tmp_path / "run"), search(0, None))
    assert result.violation == 0 and result.fun < 3 and np.all(result.estimate >= 1)


def test_ask_and_tell_take_constraints():
    method = bj.adaptive(sigma=1.0)
    state = method.init(0, np.float32([3, 3]), constraints=1)
    for _ in range(80):
        x, state = method.ask(state)
        state = method.tell(state, x, jnp.sum(x**2, axis=1), constraints=1 - x[:, 0])
    assert_allclose(method.estimate(state), [1, 0], atol=1e-2)
    with pytest.raises(ValueError, match="constraints must have 1"):
        method.tell(state, x, x[:, 0])


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"constraints": [total]}, TypeError, "constraints must be one function"),
        ({"constraints": lambda x: x > 0}, TypeError, "a - b"),
        ({"constraints": True}, TypeError, r"return \(value, constraints\)"),
        ({"equalities": total, "equality_tol": 0}, ValueError, "equality_tol"),
        ({"equalities": total, "method": bj.classic()}, ValueError, "adaptive"),
        ({"categories": 3, "method": bj.classic()}, ValueError, "adaptive"),
    ],
)
def test_what_cannot_work_is_named(options, error, words):
    with pytest.raises(error, match=words):
        bj.minimize(total, [0.0, 0.0], **options)


def test_a_linear_cost_with_equalities_ends_at_the_vertex_that_linprog_finds():
    prices, *contents = np.random.default_rng(3).uniform(1, 6, (3, 9))
    mixes, needs = np.array([np.ones(9), *contents]), np.array([10, 36, 33])
    result = bj.minimize_many(
        lambda x: x @ prices,
        np.random.default_rng(4).uniform(0, 3, (16, 9)),
        bounds=(0, 10),
        equalities=lambda x: mixes @ x - needs,
        equality_tol=1e-3,
        method=bj.adaptive(restarts=0),
    )
    assert_array_equal(result.violation, 0)
    assert_allclose(
        result.fun, optimize.linprog(prices, A_eq=mixes, b_eq=needs).fun, 1e-3
    )
    assert result.converged.all()
